"""Variables and parameters read as one vector or one matrix, of at least float32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import as_scalar, matching
from fgjax.base.convert import as_parameter, as_point
from fgjax.base.vectors import PyTree, largest, ravel, where, widened, working_dtype
from fgjax.sets.base import ConvexSet, Slack

Restore = Callable[[jax.Array], PyTree]


def flatten(x: PyTree, name: str = "x") -> tuple[jax.Array, Restore]:
    """A user's point as one vector, and the map back to its shapes and dtypes."""
    return ravel(as_point(x, name))


def spread(parameter: PyTree, x: PyTree, name: str) -> jax.Array:
    """A parameter given as a scalar, by leaf or by entry, laid out like `flatten(x)`."""
    x = as_point(x)
    dtype = working_dtype(x)  # so that a half-precision leaf does not round its parameter
    layout = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), x)
    return ravel(matching(parameter, layout, name))[0]


def require_entries(owner: object, x: PyTree) -> int:
    """The number of entries in `x`, for a set that has no point without any."""
    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    if size == 0:
        raise ValueError(
            f"{type(owner).__name__}: the variable has no entries. Pass one with at least one."
        )
    return size


def as_numbers(value: Any, name: str) -> Any:
    """One number, or an array of them for `Rows`. `require_numbers` refuses an array elsewhere."""
    value = as_parameter(value, name)
    return value if isinstance(value, jax.Array | np.ndarray) else as_scalar(value, name)


def require_numbers(owner: ConvexSet) -> None:
    """Refuse an array for a parameter that is one number, even beside a vector."""
    for name, axes in owner.parameter_axes(1).items():
        if axes == 0 and (shape := np.shape(getattr(owner, name))):
            raise ValueError(
                f"{type(owner).__name__}: `{name}` must be one number. Found {shape} as its shape. "
                "For a number for each row of a matrix, put the set in `fg.sets.Rows`. To try many "
                "values, map over them with `fg.batch` or `jax.vmap`."
            )


def slack_where(bounded: jax.Array, amount: jax.Array) -> Slack:
    """The slack of an unbounded set: `amount` if ⟨g, ·⟩ has a minimum on it, else nothing."""
    return Slack(bounded.astype(amount.dtype), where(bounded, amount, 0))


def free_slack(x: PyTree, g: PyTree) -> Slack:
    """The slack of the whole space, which bounds that of any set: only g = 0 is certified."""
    return slack_where(largest(g) == 0, jnp.zeros((), working_dtype(x)))


def one_matrix(x: PyTree, owner: str, square: bool = False) -> tuple[jax.Array, Restore]:
    """The one matrix in a pytree, as at least float32, and the map back to that pytree."""
    leaves, structure = jax.tree.flatten(as_point(x))
    shapes = [leaf.shape for leaf in leaves]
    if len(shapes) != 1 or len(shapes[0]) != 2:
        raise ValueError(
            f"{owner}: the variable must be exactly one 2-D array. Found the shapes {shapes}. "
            "Reshape it, or use `fg.sets.Product` to give each leaf a set of its own."
        )
    if square and shapes[0][0] != shapes[0][1]:
        raise ValueError(
            f"{owner}: the variable must be a square matrix. Found the shape {shapes[0]}. "
            "Pass an n×n array."
        )
    dtype = leaves[0].dtype
    return widened(leaves[0]), lambda matrix: jax.tree.unflatten(structure, [matrix.astype(dtype)])


def is_scalar(parameter: PyTree) -> bool:
    """Whether one number serves the whole variable."""
    return isinstance(parameter, float | int) or getattr(parameter, "shape", None) == ()


def listed(parameter: PyTree, x: PyTree) -> PyTree:
    """A number for each item of a list `x`, which was read as one array, as a list again."""
    is_by_item = isinstance(x, list) and getattr(parameter, "shape", None) == (len(x),)
    return list(parameter) if is_by_item else parameter


def by_leaf(parameter: PyTree, x: PyTree) -> PyTree:
    """A fitting parameter with one leaf for each of `x`, its scalars left as scalars."""
    return jax.tree.broadcast(listed(parameter, x), x)
