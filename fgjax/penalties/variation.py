"""Total variation in one dimension.

The running sum of the prox is a taut string: the shortest path that stays within ±level of the
running sum of the input. An edge where the string touches a wall is a knot, and the prox jumps
only there. `signs` holds ±1 at each knot, the sign of the fall across it, and 0 elsewhere.
"""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import as_floats, non_negative
from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree, largest, ravel, working_dtype
from fgjax.penalties.base import Norm
from fgjax.penalties.weights import is_scalar

_PASSES = 3  # one to find the knots, and two to replace any that rounding misplaced


def _means(v: jax.Array, segments: jax.Array) -> jax.Array:
    """Each entry's mean over its segment."""
    stacked = jnp.stack([v, jnp.ones_like(v)], axis=1)
    sums = jax.ops.segment_sum(stacked, segments, v.size, indices_are_sorted=True)[segments]
    return sums[:, 0] / sums[:, 1]


def _fit(v: jax.Array, levels: jax.Array, signs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The string that is straight between these knots: its slopes, and what is left of `v`."""
    cuts = (signs != 0) | (levels == 0)
    segments = jnp.cumsum(jnp.pad(cuts, (1, 0)), dtype=jnp.int32)
    v = v - jnp.diff(jnp.pad(signs * jnp.where(cuts, levels, 0), 1))
    rough = _means(v, segments)
    correction = _means(v - rough, segments)  # a long sum loses digits
    return rough + correction, (v - rough) - correction


def _new_knots(v: jax.Array, levels: jax.Array, signs: jax.Array) -> jax.Array:
    """The signs of further knots: the worst edge in each stretch that passes one wall.

    Between passing opposite walls, the true string crosses this one. Between crossings it is
    farthest away where it touches a wall, and that is where this string passes the wall most.
    """
    heights = jnp.cumsum(_fit(v, levels, signs)[1])[:-1]
    cuts = (signs != 0) | (levels == 0)
    beyond = jnp.where(cuts, 0, jnp.abs(heights) - levels)
    kinds = jnp.where(cuts, 2, jnp.where(beyond > 0, jnp.sign(heights), 0))
    edges = jnp.arange(levels.size, dtype=jnp.int32)
    latest = kinds[jax.lax.cummax(jnp.where(kinds != 0, edges, 0))]
    stretches = jnp.cumsum(jnp.pad(latest[1:] != latest[:-1], (1, 0)), dtype=jnp.int32)
    worst = jax.ops.segment_max(beyond, stretches, levels.size, indices_are_sorted=True)
    return jnp.where((beyond > 0) & (beyond == worst[stretches]), kinds, 0)


def _knots(v: jax.Array, levels: jax.Array) -> jax.Array:
    """The signs of the taut string. Each round but the last adds a knot, so any input ends."""

    def split(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        found = _new_knots(v, levels, state[0])
        return state[0] + found, jnp.any(found != 0)

    def tighten(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        signs, wrong, passes = state
        start = (jnp.where(wrong, 0, signs), jnp.asarray(True))
        signs = jax.lax.while_loop(lambda state: state[1], split, start)[0]
        return signs, signs * jnp.diff(_fit(v, levels, signs)[0]) > 0, passes + 1

    start: tuple[jax.Array, ...]
    start = (jnp.zeros_like(levels), jnp.ones(levels.shape, bool), jnp.int32(0))
    return jax.lax.while_loop(lambda s: s[1].any() & (s[2] < _PASSES), tighten, start)[0]


class TotalVariation(Norm):
    """Σ weight·|x[i+1] − x[i]| along a vector, with one `weight` or one for each difference.

    The prox is exact and piecewise constant. It splits all segments at once in each O(n) pass,
    with no sort, and takes about log n passes. The leaves of a pytree are joined end to end.

    Adding a constant to x costs nothing, so this penalty alone certifies no gap: pass
    `strong_convexity` or a `Box`.

    >>> print(fg.penalties.TotalVariation(1.0).prox([0.0, 1.0, 5.0, 4.0], step=1.0))
    [1. 1. 4. 4.]
    """

    weight: PyTree

    def _normalised(self) -> dict[str, Any]:
        return {"weight": as_floats(self.weight, "weight")}

    def _conditions(self) -> Iterator[Condition]:
        yield non_negative(self.weight, "weight")

    def _bind(self, x: PyTree) -> Self:
        leaves = jax.tree.leaves(x)
        if any(leaf.size and leaf.size not in (1, *leaf.shape) for leaf in leaves):
            raise ValueError(
                "TotalVariation: the variable must be one-dimensional. Found the shape "
                f"{jax.tree.map(np.shape, x)}. For separate rows, map over them with `jax.vmap`."
            )
        edges = max(sum(leaf.size for leaf in leaves) - 1, 0)
        if not is_scalar(self.weight) and getattr(self.weight, "shape", None) != (edges,):
            raise ValueError(
                f"TotalVariation: `weight` has the shape {jax.tree.map(np.shape, self.weight)}. "
                f"Pass a scalar, or a vector with one number for each of the {edges} differences."
            )
        return self

    def _value(self, x: PyTree) -> jax.Array:
        v = ravel(x)[0]
        return jnp.sum(jnp.asarray(self._bind(x).weight, v.dtype) * jnp.abs(jnp.diff(v)))

    def _prox(self, x: PyTree, step: jax.Array) -> PyTree:
        v, restore = ravel(x)
        weight = jnp.asarray(self._bind(x).weight, v.dtype)
        if v.size < 2:
            return x
        levels = jnp.broadcast_to(step * weight, (v.size - 1,))
        fixed = jax.lax.stop_gradient((v, levels))
        signs = _knots(*fixed)
        # An edge of level 0 is always cut. Its sign only gives the derivative in that level.
        signs = jnp.where(levels == 0, -jnp.sign(jnp.diff(_fit(*fixed, signs)[0])), signs)
        return restore(_fit(v, levels, signs)[0])

    def _dual_scale(self, g: PyTree) -> jax.Array:
        # The dual ball lies in the plane Σg = 0, and a rounded sum cannot show that g is on it.
        return (largest(g) == 0).astype(working_dtype(g))
