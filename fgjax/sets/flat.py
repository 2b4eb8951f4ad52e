"""Variables and parameters as flat vectors of at least float32."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from fgjax.base.checks import as_point, matching
from fgjax.base.vectors import PyTree, largest, ravel, working_dtype
from fgjax.sets.base import Slack


def flatten(x: PyTree, name: str = "x") -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """A user's point as one vector, and the map back to its shapes and dtypes."""
    return ravel(as_point(x, name))


def spread(parameter: PyTree, x: PyTree, name: str) -> jax.Array:
    """A parameter given as a scalar, by leaf or by entry, laid out like `flatten(x)`."""
    x = as_point(x)
    dtype = working_dtype(x)  # so that a half-precision leaf does not round its parameter
    layout = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), x)
    return ravel(matching(parameter, layout, name))[0]


@jax.jit
def rescaled(v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`v / unit` and `unit`, a constant of the size of the largest entry, or 1 at 0.

    Infinite entries become ±1 and the rest 0, which is the limit of the direction.
    """
    limits = jnp.finfo(v.dtype)
    peak = jax.lax.stop_gradient(largest(v))
    unit = jnp.where(peak == 0, 1, jnp.clip(peak, limits.tiny, 1 / limits.tiny))
    infinite = jnp.isinf(peak)
    direction = jnp.where(infinite, jnp.sign(v) * jnp.isinf(v), v / unit)
    return direction, jnp.where(infinite, peak, unit)


def infinities(v: jax.Array) -> jax.Array:
    """±1 at the infinite entries, and 0 elsewhere."""
    return jnp.where(jnp.isinf(v), jnp.sign(v), 0)


def corner(scores: jax.Array) -> jax.Array:
    """The unit vector at the first largest score; NaN if any score is."""
    if scores.size == 0:
        return scores
    chosen = (jnp.arange(scores.size) == jnp.argmax(scores)).astype(scores.dtype)
    return jnp.where(jnp.isnan(scores).any(), jnp.nan, chosen)


def clamped(v: jax.Array, lower: jax.Array | float, upper: jax.Array | float) -> jax.Array:
    """`clip` with the derivative of `v`, for values that only rounding has put out of range."""
    fixed = jax.lax.stop_gradient(v)
    return jax.lax.stop_gradient(jnp.clip(v, lower, upper)) + (v - fixed)


def require_entries(owner: object, x: PyTree) -> int:
    """The number of entries in `x`, for a set that has no point without any."""
    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    if size == 0:
        raise ValueError(
            f"{type(owner).__name__}: the variable has no entries. Pass one with at least one."
        )
    return size


def slack_where(bounded: jax.Array, amount: jax.Array) -> Slack:
    """The slack of an unbounded set: `amount` if ⟨g, ·⟩ has a minimum on it, else nothing."""
    return Slack(bounded.astype(amount.dtype), jnp.where(bounded, amount, 0))


def free_slack(x: PyTree, g: PyTree) -> Slack:
    """The slack of the whole space, which bounds that of any set: only g = 0 is certified."""
    return slack_where(largest(g) == 0, jnp.zeros((), working_dtype(x)))
