"""Checking what users pass in."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.convert import ComplexError, as_parameter, is_complex
from fgjax.base.convert import as_args as as_args
from fgjax.base.convert import as_data as as_data
from fgjax.base.convert import as_floats as as_floats
from fgjax.base.convert import as_point as as_point
from fgjax.base.convert import was_narrowed as was_narrowed
from fgjax.base.node import Condition
from fgjax.base.unstable import Tracer
from fgjax.base.vectors import PyTree

MAX_ROUNDS = 2**31 - 1  # rounds are counted in 32 bits


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def same_shapes(a: PyTree, b: PyTree) -> bool:
    """Whether two pytrees have one structure, and leaves of the same shapes."""
    try:
        chex.assert_trees_all_equal_comparator(
            lambda x, y: np.shape(x) == np.shape(y), lambda x, y: "", a, b
        )
    except AssertionError:
        return False
    return True


def like(tree: PyTree, x: PyTree, name: str, of: str = "x0") -> PyTree:
    """A point that must have the structure and shapes of `x`, in its dtypes."""
    tree = as_point(tree, name, is_complex(x))
    if not same_shapes(tree, x):
        found, wanted = (jax.tree.map(jnp.shape, each) for each in (tree, x))
        raise ValueError(f"`{name}` must have the shapes of `{of}`, {wanted}. Found {found}.")
    return optax.tree.cast_like(tree, x)


def as_count(value: Any, name: str, least: int = 0) -> int:
    """A concrete whole number, such as one that sets a shape."""
    whole = isinstance(value, float) and value.is_integer()
    if isinstance(value, Tracer) or not (whole or hasattr(value, "__index__")):
        raise TypeError(f"`{name}` must be a Python integer (static under jit). Found {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}. Found {value}.")
    return int(value)


def as_rounds(value: Any) -> int:
    """The `rounds` argument of a driver that plays them all."""
    rounds = as_count(value, "rounds")
    if rounds > MAX_ROUNDS:
        raise ValueError(f"`rounds` must be at most {MAX_ROUNDS}. Found {rounds}. Play fewer.")
    return rounds


def every(test: Callable[..., Any], *trees: PyTree) -> Any:
    """Whether `test`, written with operators alone, holds at every entry; concrete if they are."""
    if is_traced(trees):
        holds = jax.tree.map(lambda *x: jnp.all(test(*map(jnp.asarray, x))), *trees)
        return functools.reduce(jnp.logical_and, jax.tree.leaves(holds))
    with np.errstate(all="ignore"):
        return jax.tree.all(jax.tree.map(lambda *x: np.all(test(*map(np.asarray, x))), *trees))


def non_negative(value: PyTree, name: str) -> Condition:
    """The condition 0 ≤ value < ∞."""
    holds = every(lambda x: (x >= 0) & (x < np.inf), value)
    return Condition(holds, f"`{name}` must be finite and at least 0.", value)


def positive(value: PyTree, name: str) -> Condition:
    """The condition 0 < value < ∞."""
    holds = every(lambda x: (x > 0) & (x < np.inf), value)
    return Condition(holds, f"`{name}` must be finite and above 0.", value)


def finite(value: PyTree, name: str) -> Condition:
    """The condition that no entry is NaN or infinite."""
    return Condition(every(lambda x: abs(x) < np.inf, value), f"`{name}` must be finite.", value)


def as_scalar(value: Any, name: str) -> Any:
    """One real number, which may be traced."""
    value = as_parameter(value, name)
    if not isinstance(value, float) and getattr(value, "shape", None) != ():
        raise ValueError(
            f"`{name}` must be one number. Found {jax.tree.map(np.shape, value)} as its shape. "
            "To try many values, map over them with `fg.batch` or `jax.vmap`."
        )
    return value


def matching(parameter: PyTree, x: PyTree, name: str) -> PyTree:
    """A parameter given as a scalar, by leaf or by entry, in the shapes and dtypes of `x`."""

    def spread(value: Any, leaf: jax.Array) -> jax.Array:
        if np.iscomplexobj(value) and not np.iscomplexobj(leaf):
            raise ComplexError(
                f"`{name}` is complex, but what it applies to is real. Take its `.real`, or make "
                "`x0` or the operator complex."
            )
        try:
            return jnp.broadcast_to(jnp.asarray(value, leaf.dtype), leaf.shape)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"`{name}` has shape {np.shape(value)}, which does not fit the shape "
                f"{leaf.shape} of the variable. Pass a scalar or an array of that shape."
            ) from error

    if isinstance(x, list) and getattr(parameter, "shape", None) == (len(x),):
        parameter = list(parameter)  # one number for each leaf, which was read as an array
    structure: Any = jax.tree.structure(parameter)
    try:
        parts = structure.flatten_up_to(x)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` has the structure {structure}, but the variable has "
            f"{jax.tree.structure(x)}. Pass a scalar or a pytree that matches."
        ) from error
    pairs = zip(jax.tree.leaves(parameter), parts, strict=True)
    leaves = [spread(value, leaf) for value, part in pairs for leaf in jax.tree.leaves(part)]
    return jax.tree.unflatten(jax.tree.structure(x), leaves)
