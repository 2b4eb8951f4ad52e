"""Write the measured pages from bench/results/.

python -m bench.pages [--check]

They are docs/performance.md, whose sentences are in bench/performance_template.md; the README's
table of speeds; bench/results/README.md, which has every row; and the tables of docs/devices.md.
This does not import JAX.
"""

import argparse
import collections
import re
import statistics
import string
from pathlib import Path

from bench.cases import CASES, KINDS
from bench.device import page as devices
from bench.report import RESULTS, load, table
from bench.standings import (
    best_rivals,
    fastest_peer,
    figure,
    has_reached,
    lines_of,
    our_speed,
    ranked,
    speed_text,
)

ROOT = Path(__file__).parents[1]
PAGE, README, DETAILS = ROOT / "docs" / "performance.md", ROOT / "README.md", RESULTS / "README.md"
DEVICES = ROOT / "docs" / "devices.md"
PICTURE = ROOT / "docs" / "speed.png"
TEMPLATE = ROOT / "bench" / "performance_template.md"
MARKED = re.compile(r"(?<=<!-- speed -->\n).*?(?=<!-- /speed -->)", re.DOTALL)
OTHERS = {
    "compile_times": "First calls, each in a fresh process",
    "scaling": "Time and memory as a batch grows",
    "large": "Time and memory as one problem grows",
}


def races():
    """The results of the workloads that have some."""
    return {name: result for name in CASES if (result := load(name))}


def paragraphs(*parts):
    return "\n\n".join(filter(None, parts))


def summary(results):
    """How many races fgjax wins, and on which kind of problem it does best and worst."""
    speeds = collections.defaultdict(list)
    for name, size in ranked(results):
        speeds[KINDS[CASES[name].module]].append(our_speed(size))
    wins = sum(ratio > 1 for ratios in speeds.values() for ratio in ratios)
    text = f"fgjax is the fastest in {wins} of the {len(results)} workloads that were measured."
    kinds = sorted(speeds, key=lambda kind: statistics.median(speeds[kind]))
    if len(kinds) > 1:
        text += f"\nIts median ratio is largest on {kinds[-1]}, and smallest on {kinds[0]}."
    return text


def standings(results, with_times):
    def line(name, size):
        ours, peer, ratio = size["rows"][0], fastest_peer(size["rows"]), our_speed(size)
        tuned = "" if ours["setting"] is None else f", with `{CASES[name].knob}={ours['setting']}`"
        times = {
            "Its time, ms": peer and figure(1e3 * peer["seconds"]),
            "fgjax's time, ms": figure(1e3 * ours["seconds"]),
        }
        return {
            "Workload": CASES[name].title + tuned,
            "Size": size["size"],
            "Fastest peer": peer and peer["solver"],
            **(times if with_times else {}),
            "fgjax's speed": speed_text(ratio) + (" (slower)" if 0 < ratio < 1 else ""),
            "Its first call adds, s": figure(ours["first call"]),
        }

    if not results:
        return "No race has a stored result. `make bench` runs them."
    missing = [f"`{name}`" for name in CASES if name not in results]
    return paragraphs(
        summary(results),
        table([line(*each) for each in ranked(results)]),
        missing and f"These workloads of `make bench` were not measured: {', '.join(missing)}.",
    )


def loss_in(size):
    """Who beats fgjax in one race, counted as a peer or not; None if nobody does."""
    ours = size["rows"][0]
    if not has_reached(ours):
        error = "not finite" if ours["error"] is None else f"{ours['error']:.1e}"
        return f"fgjax's error is {error}, where {size['target']:g} is asked for"
    winners = [
        f"{library} ({figure(ours['seconds'] / row['seconds'])}×"
        + (", not counted as a peer)" if row["role"] == "listed" else ")")
        for library, row in best_rivals(size["rows"]).items()
        if row["seconds"] < ours["seconds"]
    ]
    return ", ".join(winners) or None


def losses(results):
    lines = []
    for name, _ in reversed(ranked(results)):
        found = [(size["size"], loss_in(size)) for size in results[name]["sizes"]]
        if found := [f"{size}: {loss}." for size, loss in found if loss]:
            lines.append(f"- **{CASES[name].title}.** {' '.join(found)}")
    return "\n".join(lines) or ("None was found." if results else "No race has a stored result.")


def hardware(result):
    return "{cores} cores of {processor} (JAX's {backend} backend)".format(**result["machine"])


def machines(results):
    found = sorted({hardware(result) for result in results.values()})
    return f" The races ran on {'; '.join(found)}." if found else ""


def page(results):
    picture = (
        f"![Each peer's time over fgjax's, for each workload]({PICTURE.name})\n\n"
        "Each dot is another library at its best. Right of the line, fgjax is the faster."
    )
    return string.Template(TEMPLATE.read_text(encoding="utf-8")).substitute(
        machines=machines(results),
        standings=paragraphs(standings(results, True), results and PICTURE.exists() and picture),
        losses=losses(results),
        devices=devices.summary(),
    )


def readme(results):
    block = standings(results, False) + "\n"
    text, count = MARKED.subn(lambda _: block, README.read_text("utf-8"))
    if count != 1:
        raise SystemExit("The README needs the lines <!-- speed --> and <!-- /speed -->, once.")
    return text


def device_page(_):
    return devices.filled(DEVICES.read_text("utf-8"))


def setting_of(result):
    versions = {"Python": result["machine"]["python"]} | result["machine"]["versions"]
    return f"On {hardware(result)}, with {', '.join(map(' '.join, versions.items()))}."


def race_in_full(size, limits):
    least = max(
        size["least bytes"] / limits["bytes a second"],
        size["least flops"] / limits["flops a second"],
    )
    lead = f"{size['size']}, to an error of {size['target']:g}."
    return paragraphs(
        f"{lead} The floor is {figure(1e3 * least)} ms.", table(lines_of(size["rows"]))
    )


def details(results):
    parts = [
        "# Every measured row",
        "<!-- Written by `python -m bench.pages` from the files in this folder. -->",
        "[Performance](../../docs/performance.md) has the method. A race's *floor* is the time in "
        "which this machine, at its best rates of reading and multiplying, could check an answer.",
    ]
    for name, case in CASES.items():
        parts += [f"## {case.title}", f"`make bench WORKLOADS={name}`. {case.description}"]
        if result := results.get(name):
            parts += [race_in_full(size, result["limits"]) for size in result["sizes"]]
        parts.append(setting_of(result) if result else "Not measured.")
    for name, title in OTHERS.items():
        result = load(name)
        parts += [f"## {title}", f"`make bench-{name}`.", result and table(result["rows"])]
        parts.append(setting_of(result) if result else "Not measured.")
    return paragraphs(*parts) + "\n"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if a page is out of date")
    check, results = parser.parse_args(arguments).check, races()
    builders = {PAGE: page, README: readme, DETAILS: details, DEVICES: device_page}
    for path, build in builders.items():
        text = build(results)
        if not check:
            path.write_text(text, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            raise SystemExit(f"{path} is out of date. Run `python -m bench.pages`.")


if __name__ == "__main__":
    main()
