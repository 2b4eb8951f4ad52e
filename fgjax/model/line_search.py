"""The exact line search on an augmented Lagrangian, whose slope rises and has kinks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.programs import once
from fgjax.base.vectors import inner, select, total, where
from fgjax.game.multipliers import Landing

_LEVEL = 1e-2  # of the first slope: what is left then costs a ten-thousandth of the step's gain
_MOST_STEPS = 24  # enough to halve the logarithm of any length down to a few bits


class Line(NamedTuple):
    """The augmented Lagrangian along a direction."""

    slope: jax.Array  # at 0
    curvature: jax.Array  # of the model and the damping
    start: Landing
    image: jax.Array  # M·direction
    noise: jax.Array  # in the slope
    longest: jax.Array  # the length to try first, and at most


class _Bracket(NamedTuple):
    length: jax.Array  # the last that is known to lead downhill
    landing: Landing
    trial: jax.Array
    low: jax.Array
    high: jax.Array
    fall: jax.Array  # at least this much is gained on the way to `low`
    steps: jax.Array
    found: jax.Array


def best_length(
    line: Line, land: Callable[[jax.Array], tuple[Landing, jax.Array]]
) -> tuple[jax.Array, Landing]:
    """The best length and its landing, by Newton's method on the slope within a bracket.

    `land` gives the landing at a length, and the rate at which its multiplier changes there.
    Where rounding hides the minimum, a length just beyond it lets the next step see the kink.
    """
    zero, eps = jnp.zeros_like(line.slope), jnp.finfo(line.slope.dtype).eps

    def narrow(last: _Bracket) -> _Bracket:
        t = last.trial
        landing, rates = land(t)
        pushed = total((landing.multiplier - line.start.multiplier) * line.image)
        slope = line.slope + t * line.curvature + pushed
        is_level = abs(slope) <= _LEVEL * abs(line.slope) + line.noise
        is_short, is_downhill = slope < 0, slope * (t - last.low) <= last.fall
        is_kept = once(is_level | (is_downhill & (~is_short | (last.length <= t))))
        length, landing = select(is_kept, (t, landing), (last.length, last.landing))
        low, high = where(is_short, t, last.low), where(is_short, last.high, t)
        fall = last.fall - where(is_short, slope * (t - last.low), 0)
        guess = t - slope / (line.curvature + inner(rates, line.image))
        middle = where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high * eps**0.25)
        guess = where((guess > low) & (guess < high), guess, middle)
        found = is_level | (high - low <= 4 * eps * high)
        now = _Bracket(length, landing, guess, low, high, fall, last.steps, found)
        return select(is_live(~last.found), now, last)._replace(steps=last.steps + 1)

    is_flat = ~(line.slope < 0)
    # With no direction, any length is whole.
    length = where(line.slope == 0, line.longest, zero)
    first = _Bracket(
        length, line.start, line.longest, zero, line.longest, zero, jnp.int32(0), is_flat
    )
    end = jax.lax.while_loop(
        lambda at: worst_member(~at.found) & (at.steps < _MOST_STEPS), narrow, first
    )
    return end.length, end.landing
