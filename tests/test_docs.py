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
GALLERY = ROOT / "docs" / "gallery.md"
QUICK = ("solving.md",)  # the other pages compile too much for `make test`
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


def examples(page):
    """The page's Python blocks. Blank lines in front make a traceback point at its own line."""
    text = page.read_text(encoding="utf-8")
    blocks = [block for block in FENCED.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def programs():
    """The blocks of a page share their names, but those of the gallery must each run alone."""
    for page in PAGES:
        marks, sources = [] if page.name in QUICK else [pytest.mark.slow], examples(page)
        if page == GALLERY:
            titles = re.findall(r"^## (.*)", prose(page), re.MULTILINE)
            for title, source in zip(titles, sources, strict=True):
                yield pytest.param(page, [source], marks=marks, id=f"{page.name}: {title}")
        elif sources:
            yield pytest.param(page, sources, marks=marks, id=page.name)


@pytest.mark.parametrize("page, sources", list(programs()))
def test_the_examples_run(page, sources, tmp_path, monkeypatch, unchecked_leaks):
    module = types.ModuleType(f"page_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # dataclasses look their module up
    monkeypatch.chdir(tmp_path)
    x64 = jax.config.jax_enable_x64
    try:
        for source in sources:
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


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])]


def test_the_catalogue_lists_every_set_penalty_and_objective():
    protocols = {"ConvexSet", "Limits", "LinearRows", "Slack", "Penalty", "Objective"}
    names = {*fg.sets.__all__, *fg.penalties.__all__, *fg.objectives.__all__} - protocols
    assert not names - set(re.findall(r"`(\w+)[(`]", prose(ROOT / "docs" / "catalogue.md")))


def test_the_reference_has_signatures_methods_and_properties():
    page = build_reference.build()
    for part in "fg.batch(fn, in_axes=0, *, ", "### `fg.sets.Simplex`", ".lmo(g)", "`.converged`":
        assert part in page


@pytest.mark.parametrize("base", build_reference.BASES, ids=lambda base: base.__name__)
def test_the_reference_has_every_member_of_a_base_class(base):
    pattern = rf"^### `fg\.\w+\.{base.__name__}`$(.*?)^##"
    section = re.search(pattern, build_reference.build(), re.MULTILINE | re.DOTALL)[1]
    members = [name for name in dir(base) if not name.startswith("_")]
    assert not [name for name in members if not re.search(rf"`\.?{name}[`(]", section)]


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
