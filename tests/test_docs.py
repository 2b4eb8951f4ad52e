"""The examples in the README and the manual run, and their links lead somewhere."""

import json
import re
import sys
import types
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import fgjax as fg
from docs import build_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name_of(path):
    return path.name


def prose(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return FENCED.sub("", text)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [p for p in PAGES if p != build_reference.PAGE], ids=name_of)
def test_the_examples_run(page, tmp_path, monkeypatch, unchecked_leaks):
    text, module = page.read_text(encoding="utf-8"), types.ModuleType(f"page_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # dataclasses look their module up
    monkeypatch.chdir(tmp_path)
    x64 = jax.config.jax_enable_x64
    try:
        for block in FENCED.finditer(text):
            if block[1] == "python":
                # Blank lines in front make a traceback point at the page's own line.
                source = "\n" * text.count("\n", 0, block.start(2)) + block[2]
                exec(compile(source, str(page), "exec"), vars(module))
    finally:
        jax.config.update("jax_enable_x64", x64)
        plt.close("all")


@pytest.mark.parametrize("page", PAGES + sorted(ROOT.glob("notebooks/*.ipynb")), ids=name_of)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        has_sections = anchor and target.suffix == ".md"
        if not target.exists() or (has_sections and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_reference_has_signatures_methods_and_properties():
    page = build_reference.build()
    for part in "fg.batch(fn, in_axes=0, *, ", "### `fg.sets.Simplex`", ".lmo(g)", "`.converged`":
        assert part in page


class Bare(fg.sets.Simplex):
    pass


class HalfDocumented:
    """A class whose method has no docstring."""

    def method(self):
        pass


@pytest.mark.parametrize(
    "member, name", [(name_of, "new"), (Bare, "new"), (HalfDocumented, "new.method")]
)
def test_an_undocumented_name_fails_the_build(member, name, monkeypatch):
    monkeypatch.setattr(fg.sets, "__all__", [*fg.sets.__all__, "new"])
    monkeypatch.setattr(fg.sets, "new", member, raising=False)
    with pytest.raises(SystemExit, match=f"need a docstring: fg.sets.{name}$"):
        build_reference.main(["--check"])


def test_the_check_fails_on_a_stale_page(tmp_path, monkeypatch):
    monkeypatch.setattr(build_reference, "PAGE", tmp_path / "reference.md")
    build_reference.main([])
    build_reference.main(["--check"])
    build_reference.PAGE.write_text("# API reference\n")
    with pytest.raises(SystemExit, match="out of date"):
        build_reference.main(["--check"])
