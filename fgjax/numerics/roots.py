"""The root of a decreasing function of one number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import where

_NEWTON_STEPS = 24  # after these, only bisection, which ends within one step for each bit


class _Search(NamedTuple):
    point: jax.Array
    lower: jax.Array
    upper: jax.Array
    steps: jax.Array
    done: jax.Array


def _median_float(lower: jax.Array, upper: jax.Array) -> jax.Array:
    """The number with as many floats between it and `lower` as between it and `upper`."""
    integers = jnp.iinfo(f"int{8 * lower.dtype.itemsize}")

    def ordered(bits: jax.Array) -> jax.Array:  # its own inverse
        return where(bits < 0, bits ^ integers.max, bits)

    a, b = (ordered(jax.lax.bitcast_convert_type(end, integers.dtype)) for end in (lower, upper))
    return jax.lax.bitcast_convert_type(ordered((a & b) + ((a ^ b) >> 1)), lower.dtype)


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
        neighbour = jnp.nextafter(point, where(value > 0, upper, lower))
        trial = where(newton == point, neighbour, trial)
        usable = within(trial) & (search.steps < _NEWTON_STEPS)
        trial = where(usable, trial, _median_float(lower, upper))
        found = ~(jnp.abs(value) > tolerance)
        point = where(found, point, where(within(trial), trial, upper))
        return _Search(point, lower, upper, search.steps + 1, found | ~within(trial))

    first = _Search(start, lower, upper, jnp.int32(0), jnp.asarray(False))
    return jax.lax.while_loop(lambda search: ~search.done, step, first).point
