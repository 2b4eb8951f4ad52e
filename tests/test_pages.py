"""The performance page and the README's table say what the stored results say."""

import subprocess
import sys

import pytest

from bench import pages, picture, report
from bench.cases import CASES, KINDS


def row(solver, seconds, role="peer", outcome="reached", setting=1e-3):
    rest = {"setting": setting, "error": 1e-5 if outcome == "reached" else 0.2, "first call": 7.0}
    return {"solver": solver, "seconds": seconds, "role": role, "outcome": outcome} | rest


def size(name, seconds, *others, outcome="reached", setting=None):
    rows = [row("fgjax", seconds, "ours", outcome, setting), *others]
    return {"size": name, "target": 1e-4, "least flops": 1e9, "least bytes": 1e6, "rows": rows}


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Store these workloads' sizes in an empty folder, and return the three pages."""
    monkeypatch.setattr(report, "RESULTS", tmp_path)
    for name in ("PAGE", "README", "DETAILS", "DEVICES"):
        monkeypatch.setattr(pages, name, tmp_path / name)
    monkeypatch.setattr(pages, "PICTURE", tmp_path / "speed.png")
    pages.DEVICES.touch()
    pages.README.write_text("before\n<!-- speed -->\nold\n<!-- /speed -->\nafter\n")

    def write(**workloads):
        machine = {"processor": "p", "cores": 2, "backend": "cpu", "python": "3", "versions": {}}
        limits = {"bytes a second": 1e10, "flops a second": 1e11}
        for name, sizes in workloads.items():
            report.save(name, {"machine": machine, "limits": limits, "sizes": sizes})
        pages.main([])
        return [path.read_text("utf-8") for path in (pages.PAGE, pages.README, pages.DETAILS)]

    return write


def test_the_pages_are_current_and_need_no_jax():
    script = "import sys; sys.modules['jax'] = None; from bench import pages; pages.main()"
    subprocess.run([sys.executable, "-c", script, "--check"], cwd=pages.ROOT, check=True)


def test_every_workload_has_a_kind():
    assert {case.module for case in CASES.values()} == set(KINDS)


def test_the_table_has_the_worse_size_against_the_fastest_accurate_peer(written):
    others = row("slow", 9.0), row("wrong", 0.1, outcome="missed"), row("extra", 0.5, "listed")
    others += (row("fgjax, another way", 0.2, "ours"),)
    sizes = size("small", 1.0, row("fast", 8.0)), size("large", 1.0, row("fast", 3.0), *others)
    page, readme, details = written(control=sizes)
    assert "| large | fast | 3.0× | 7.0 |" in readme and "small" not in readme
    assert readme.startswith("before\n") and readme.endswith("after\n") and "\nold\n" not in readme
    assert "| large | fast | 3,000 | 1,000 | 3.0× | 7.0 |" in page
    assert ".** large: extra (2.0×, not counted as a peer).\n" in page
    assert "small, to an error of 0.0001. The floor is 10 ms." in details
    assert "| fgjax, another way | 0.200 | 15× |" in details


def test_wins_and_losses_are_counted_and_what_was_not_run_is_named(written):
    peers = row("A, one way", 1.0), row("A, another", 0.5), row("B", 2.0), row("C", 9.0)
    page, readme, _ = written(
        control=[size("few", 1.0, row("A", 8.0))], transport=[size("one", 4.0, *peers)]
    )
    assert "fastest in 1 of the 2 workloads" in readme
    assert f"largest on {KINDS['control']}, and smallest on {KINDS['networks']}." in readme
    assert "| one | A, another | 0.12× (slower) |" in readme
    assert [line for line in page.splitlines() if ".** one" in line or ".** few" in line] == [
        f"- **{CASES['transport'].title}.** one: A (8.0×), B (2.0×)."
    ]
    assert "not measured: `portfolios`," in readme and "`control`" not in readme


def test_a_fast_wrong_answer_is_a_loss(written):
    wrong = size("large", 0.1, row("fast", 3.0), outcome="missed")
    page, readme, _ = written(control=[size("small", 1.0, row("fast", 8.0)), wrong])
    assert "| large | fast | not accurate |" in readme and "fastest in 0 of the 1" in readme
    assert "large: fgjax's error is 2.0e-01, where 0.0001 is asked for." in page


def test_a_tuned_setting_is_shown(written):
    _, readme, _ = written(completion=[size("one", 1.0, row("fast", 8.0), setting=4)])
    assert "| Matrix completion, with `max_rounds=4` |" in readme


def test_the_picture_is_shown_once_it_is_drawn(written):
    page, readme, _ = written()
    assert "No race has a stored result" in readme and "speed.png" not in page
    page, *_ = written(
        control=[size("one", 1.0, row("A", 8.0), row("B", 9.0))],
        codes=[size("one", 1.0, row("A", 8.0), outcome="missed")],
        max_cut=[size("one", 1.0, row("A", 8.0, outcome="slower"))],
    )
    assert "| one |  |  | 1,000 | no peer is accurate |" in page and "speed.png" not in page
    picture.main()
    assert "(speed.png)" in written()[0]


@pytest.mark.parametrize("name", ["PAGE", "README", "DETAILS"])
def test_the_check_fails_on_an_edited_figure(written, name):
    written(control=[size("small", 1.0, row("fast", 8.0))])
    pages.main(["--check"])
    path = getattr(pages, name)
    path.write_text(path.read_text("utf-8").replace("8.0×", "80×"), "utf-8")
    with pytest.raises(SystemExit, match=f"{name} is out of date"):
        pages.main(["--check"])
