"""The prox of total variation in one dimension.

The running sum of the prox is a taut string: the shortest path that stays within ±level of the
running sum of the input. An edge where the string touches a wall is a knot, and the prox jumps
only there. `signs` holds ±1 at each knot, the sign of the fall across it, and 0 elsewhere.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import where

_ATTEMPTS = 16  # one finds the knots, and the others replace any that rounding misplaced
_ROUNDING = 4  # units in the last place by which a knot may bend the wrong way


def _means(v: jax.Array, segments: jax.Array) -> jax.Array:
    """Each entry's mean over its segment."""
    sums = jax.ops.segment_sum(v, segments, v.size, indices_are_sorted=True)
    sizes = jax.ops.segment_sum(jnp.ones_like(segments), segments, v.size, indices_are_sorted=True)
    return sums[segments] / sizes[segments].astype(v.dtype)


def _peaks(v: jax.Array, segments: jax.Array) -> jax.Array:
    """The largest value in each entry's segment."""
    return jax.ops.segment_max(v, segments, v.size, indices_are_sorted=True)[segments]


def _numbered(cuts: jax.Array) -> jax.Array:
    """The number of each entry's piece, given where neighbours are cut apart."""
    return jnp.cumsum(jnp.pad(cuts, (1, 0)), dtype=jnp.int32)


@jax.jit
def fit_string(v: jax.Array, levels: jax.Array, signs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The string that is straight between these knots: its slopes, and what is left of `v`."""
    cuts = (signs != 0) | (levels == 0)
    segments = _numbered(cuts)
    v = v - jnp.diff(jnp.pad(signs * where(cuts, levels, 0), 1))
    rough = _means(v, segments)
    correction = _means(v - rough, segments)  # a long sum loses digits
    return rough + correction, (v - rough) - correction


def _new_knots(
    heights: jax.Array, levels: jax.Array, cuts: jax.Array, halfway: jax.Array
) -> jax.Array:
    """The signs of further knots: the worst edge in each stretch where a line passes one wall.

    The taut string crosses any line between two places where the line passes opposite walls.
    Between crossings it is farthest from the line at a knot, where the line passes the wall most.
    The line is the present string, or if `halfway` its parallel halfway to the worst edge;
    without the latter, a damped oscillation would give up one knot at a time.
    """
    segments = _numbered(cuts[:-1])
    up, down = (_peaks(where(cuts, 0, h - levels), segments) for h in (heights, -heights))
    shifted = heights - where(halfway, jnp.maximum(up, 0) - jnp.maximum(down, 0), 0) / 2
    beyond = where(cuts, 0, jnp.abs(shifted) - levels)
    kinds = where(cuts, 2, where(beyond > 0, jnp.sign(shifted), 0))
    edges = jnp.arange(levels.size, dtype=jnp.int32)
    latest = kinds[jax.lax.cummax(where(kinds != 0, edges, 0))]
    worst = _peaks(beyond, _numbered(latest[1:] != latest[:-1]))
    # Next to an old knot there is no crossing, so the string itself must pass the wall too.
    is_knot = (beyond > 0) & (beyond == worst) & (kinds * heights > levels)
    return where(is_knot, kinds, 0)


class _Search(NamedTuple):
    signs: jax.Array
    slopes: jax.Array
    halfway: jax.Array
    attempts: jax.Array  # that are left


@jax.jit
def _taut_string(v: jax.Array, levels: jax.Array) -> _Search:
    """Add knots until the string is inside the walls. Edges run out, so any input ends."""

    def advance(search: _Search) -> _Search:
        signs = search.signs
        slopes, rest = fit_string(v, levels, signs)
        heights, cuts = jnp.cumsum(rest)[:-1], (signs != 0) | (levels == 0)
        inside = ~jnp.any(~cuts & (jnp.abs(heights) > levels))
        found = _new_knots(heights, levels, cuts, search.halfway)
        stuck = inside | ~(search.halfway | jnp.any(found != 0))
        # A knot that bends the wrong way was placed by the rounding of a long sum.
        noise = _ROUNDING * jnp.finfo(v.dtype).eps * (jnp.abs(slopes[1:]) + levels)
        wrong = stuck & (signs * jnp.diff(slopes) > noise) & (search.attempts > 1)
        attempts = where(stuck, (search.attempts - 1) * wrong.any(), search.attempts)
        return _Search(where(wrong, 0, signs + found), slopes, ~search.halfway, attempts)

    start = _Search(jnp.zeros_like(levels), v, jnp.asarray(False), jnp.int32(_ATTEMPTS))
    return jax.lax.while_loop(lambda search: search.attempts > 0, advance, start)


def denoised(v: jax.Array, levels: jax.Array) -> jax.Array:
    """The minimiser of Σ levels·|u[i+1] − u[i]| + ½‖u − v‖²."""
    signs, slopes, *_ = _taut_string(*jax.lax.stop_gradient((v, levels)))
    # An edge of level 0 is always cut. Its sign only gives the derivative in that level.
    signs = where(levels == 0, -jnp.sign(jnp.diff(slopes)), signs)
    return fit_string(v, levels, signs)[0]
