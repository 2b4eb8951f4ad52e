"""The base of every immutable pytree object whose numbers are leaves."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.labels import check_labels
from fgjax.base.unstable import Tracer


class Condition(NamedTuple):
    """A fact about parameter values, and what to tell the user when it is false."""

    holds: Any
    message: str
    found: Any = None


class Keyed:
    """A static value that is equal to another with its `key`, and so shares a compilation."""

    key: Any

    def __eq__(self, other: object) -> bool:
        return self.key == getattr(other, "key", None)

    def __hash__(self) -> int:
        return hash(self.key)


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of the pytree's structure, so a new value compiles again."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def inherit_no_default(cls: type, *names: str) -> None:
    """Keep a base's members of these names from becoming the defaults of a subclass's fields."""
    for name in names:
        if name in inspect.get_annotations(cls) and name not in vars(cls):
            setattr(cls, name, dataclasses.field())


def enforce(owner: str, conditions: Iterator[Condition]) -> None:
    """Raise for the first condition that is known to be false; traced ones wait for run time."""
    for holds, message, found in (Condition(*each) for each in conditions):
        if not isinstance(holds, Tracer) and not np.all(holds):
            with np.printoptions(threshold=8):
                detail = "" if found is None else f" Found {found}."
            raise ValueError(f"{owner}: {message}{detail}")


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """A frozen dataclass and a pytree. Only the user's own call runs the constructor's checks."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(node)
            return [values[name] for name in traced], tuple(values[name] for name in fixed)

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            keys = map(jax.tree_util.GetAttrKey, traced)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + traced, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        check_labels(vars(self), owner=self)
        vars(self).update(self.normalised())
        enforce(type(self).__name__, self.conditions())

    def normalised(self) -> dict[str, Any]:
        """The fields to rewrite on construction, such as a list of numbers as an array."""
        return {}

    def conditions(self) -> Iterator[Condition]:
        """Yields pairs (holds, message): an error when concrete, a status when traced."""
        return iter(())

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def is_valid(tree: Any) -> jax.Array:
    """Whether every node in a pytree, at any depth, meets its conditions."""
    valid = jnp.asarray(True)
    for node in jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, Node)):
        if isinstance(node, Node):
            for holds, *_ in node.conditions():
                valid &= jnp.all(holds)
            valid &= is_valid(list(vars(node).values()))
    return valid
