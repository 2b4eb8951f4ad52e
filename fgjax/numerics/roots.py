"""The root of a decreasing function of one number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import clip, where

_NEWTON_STEPS = 24  # after these, only bisection, which ends within one step for each bit
_NUDGE = 0.625  # this share of eps·|x| is between a half and one and a half spacings of the floats


class _Search(NamedTuple):
    point: jax.Array
    lower: jax.Array
    upper: jax.Array
    steps: jax.Array
    done: jax.Array


def _median_float(lower: jax.Array, upper: jax.Array) -> jax.Array:
    """A number with about as many floats on either side. It reads no bits, which a TPU may lack."""
    limits = jnp.finfo(lower.dtype)
    a, b = (clip(jnp.abs(end), limits.tiny, limits.max) for end in (lower, upper))
    size = where((a > 2 * b) | (b > 2 * a), jnp.sqrt(a) * jnp.sqrt(b), a + (b - a) / 2)
    return where(upper <= 0, -size, where(lower < 0, 0, size))


def decreasing_root(
    function: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    start: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    tolerance: jax.Array | float,
) -> jax.Array:
    """A point where |value| ≤ `tolerance`, or else the first float beyond the root.

    `function` returns its value and its slope. Newton's method is kept inside a shrinking
    bracket, so the loop ends on any input. It is not differentiable.
    """
    nudge = _NUDGE * jnp.finfo(jnp.result_type(start)).eps

    def step(search: _Search) -> _Search:
        point = search.point
        value, slope = function(point)
        lower = where(value > 0, point, search.lower)
        upper = where(value > 0, search.upper, point)

        def within(trial: jax.Array) -> jax.Array:
            return (lower < trial) & (trial < upper)

        newton = point - value / slope
        trial = where(within(newton), newton, lower / 2 + upper / 2)
        # A step too small to change the point has found the root to rounding: close the bracket.
        neighbour = point + where(value > 0, nudge, -nudge) * jnp.abs(point)
        trial = where(newton == point, neighbour, trial)
        usable = within(trial) & (search.steps < _NEWTON_STEPS)
        trial = where(usable, trial, _median_float(lower, upper))
        found = ~(jnp.abs(value) > tolerance)
        point = where(found, point, where(within(trial), trial, upper))
        return _Search(point, lower, upper, search.steps + 1, found | ~within(trial))

    first = _Search(start, lower, upper, jnp.int32(0), jnp.asarray(False))
    return jax.lax.while_loop(lambda search: ~search.done, step, first).point
