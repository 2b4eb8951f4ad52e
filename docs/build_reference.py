"""Build docs/reference.md from the docstrings, and fail on an undocumented public name."""

import argparse
import enum
import functools
import inspect
import re
import sys
import textwrap
from pathlib import Path
from typing import Generic

import fgjax
import fgjax.cvxpy

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# API reference

`make docs` builds this page from the docstrings. The examples assume `import fgjax as fg`, `jax`,
`jax.numpy as jnp`, `numpy as np` and `optax`.

A built-in set, penalty, objective or mirror lists only its main operations. It also has every
member of its base class: [`ConvexSet`](#fgsetsconvexset), [`Penalty`](#fgpenaltiespenalty),
[`Objective`](#fgobjectivesobjective) or [`Mirror`](#fgmirrorsmirror)."""
BASES = (
    fgjax.sets.ConvexSet,
    fgjax.penalties.Penalty,
    fgjax.objectives.Objective,
    fgjax.mirrors.Mirror,
)
OPERATIONS = {"project", "lmo", "gauge", "gauge_convexity", "strong_convexity", "value", "prox"}
HOOKS = {"normalised", "conditions"}  # every pytree class has them, but only a subclass needs them


class UndocumentedError(Exception):
    """Some public names have no docstring."""


def public(module, name):
    """The module and its public objects by dotted name, and then those of its submodules."""
    members = [(f"{name}.{key}", getattr(module, key)) for key in module.__all__]
    yield name, module
    for dotted, member in members:
        if not inspect.ismodule(member):
            yield dotted, member
    for dotted, member in members:
        if inspect.ismodule(member):
            yield from public(member, dotted)
    if module is fgjax:  # it needs an extra, so it is imported by its full name
        yield from public(fgjax.cvxpy, "fgjax.cvxpy")


def methods(cls):
    """The public methods and properties that a class defines or inherits within its package."""
    package = cls.__module__.partition(".")[0]
    bases = [base for base in cls.__mro__ if base.__module__.partition(".")[0] == package]
    fields = getattr(cls, "__dataclass_fields__", {})
    for name in dict.fromkeys(name for base in bases for name in vars(base)):
        member = getattr(cls, name, None)
        is_code = inspect.isroutine(member) or is_property(member)
        if is_code and not name.startswith("_") and name not in fields and is_listed(cls, name):
            yield name, member


def is_listed(cls, name):
    """A base class lists its whole protocol, so that its subclasses need not repeat it."""
    if cls in BASES:
        return True
    if cls is fgjax.cvxpy.Solver:  # only CVXPY calls its methods
        return False
    return name in OPERATIONS if issubclass(cls, BASES) else name not in HOOKS


def is_property(member):
    return isinstance(member, property | functools.cached_property)


def docstring(member):
    """A method may inherit its docstring. A class may not, nor use the one a dataclass makes up."""
    if not inspect.isclass(member):
        return inspect.getdoc(member)
    text = vars(member).get("__doc__") or ""
    return None if text.startswith(f"{member.__name__}(") else inspect.cleandoc(text)


def call(name, member, is_method=False):
    """The name with its parameters and defaults, as it is called."""
    if is_property(member):
        return name
    signature = inspect.signature(member)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if not parameter.name.startswith("_") and not (is_method and parameter.name == "self")
    ]
    return f"{name}{inspect.Signature(parameters)}"


def markdown(text):
    """A docstring with its examples fenced, and its `Args:` and such as lists."""
    blocks = []
    for block in text.split("\n\n"):
        heading, _, body = block.partition("\n")
        if block.startswith(">>>"):
            blocks.append(f"```pycon\n{block}\n```")
        elif block.startswith("    "):
            blocks.append(block)
        elif re.fullmatch(r"\w+:", heading):
            items = re.sub(r"^    ([^\s:][^:\n]*):", r"- `\1`:", body, flags=re.MULTILINE)
            items = re.sub(r"\n +", " ", items)
            blocks += [f"**{heading}**", escaped(items)]
        else:
            blocks.append(escaped(block))
    return "\n\n".join(blocks)


def escaped(prose):
    """Outside backticks, a star is mathematics and not emphasis."""
    return re.sub(r"(`[^`]*`)|\*", lambda found: found[1] or r"\*", prose)


def is_result(cls):
    """Whether users are handed this class rather than calling it."""
    return "Attributes:" in (cls.__doc__ or "") or issubclass(cls, Exception | int | Generic)


def build(package=fgjax, alias="fg"):
    """The whole page."""
    parts, contents, undocumented = [], [], []

    def described(name, member):
        if not (text := docstring(member)):
            undocumented.append(name)
        return markdown(text or "")

    for name, member in public(package, alias):
        if inspect.ismodule(member):
            contents.append(f"[`{name}`](#{name.replace('.', '')})")
            parts += [f"## `{name}`", described(name, member)]
            continue
        is_class = inspect.isclass(member)
        parts.append(f"### `{name}`")
        if not (is_class and is_result(member)):
            parts.append(f"```text\n{wrapped(call(name, member))}\n```")
        parts.append(described(name, member))
        if isinstance(member, enum.EnumType):
            parts.append(", ".join(f"`{code.name} = {code.value}`" for code in member))
        for key, method in methods(member) if is_class else ():
            parts.append(f"**`.{call(key, method, True)}`** {described(f'{name}.{key}', method)}")
    if undocumented:
        raise UndocumentedError(f"These public names need a docstring: {', '.join(undocumented)}")
    return "\n\n".join([INTRODUCTION, " · ".join(contents), *parts]) + "\n"


def wrapped(signature):
    return textwrap.fill(signature, 96, subsequent_indent="    ", break_on_hyphens=False)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the page is out of date")
    options = parser.parse_args(arguments)
    try:
        page = build()
    except UndocumentedError as error:
        sys.exit(str(error))
    if not options.check:
        PAGE.write_text(page, encoding="utf-8")
    elif not PAGE.exists() or PAGE.read_text(encoding="utf-8") != page:
        sys.exit("docs/reference.md is out of date. Run `make docs`.")


if __name__ == "__main__":
    main()
