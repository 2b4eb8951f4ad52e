"""The two line searches: backtracking on f along a Newton step, and an exact one on its model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import ROUNDINGS, Scalar, clip, inner, ratio, select, where
from fgjax.solve.state import Point

SUFFICIENT = 0.9  # of the first-order gain, that curvature may eat; an exact model eats half
SHORT = 1 / 8  # a short step, and so the most that one trial cuts a step to
CLOSE = 0.1  # of the change in the gradient, by which an accurate model may be wrong
FLAT = 0.01  # of the first slope: one that ends an exact search
_STEEP = 1 / 16  # the power of an overshoot by which a step is cut at least, as exp needs
_MOST_TRIALS = 24  # of an exact search


def above_tangent(
    at: Point, trial: Point, surprise: jax.Array, eps: Scalar
) -> tuple[jax.Array, jax.Array]:
    """How far f is above its tangent at the end of a step, and the slope of that excess.

    A large constant in f blinds its values, but not its gradients. Along a parabola those give the
    excess, and elsewhere they bound it, by convexity. `surprise` is what the model did not expect
    of the gradient.
    """
    step = trial.x - at.x
    by_values = trial.value - at.value - inner(at.gradient, step)
    slope = inner(trial.gradient - at.gradient, step)
    noise = ROUNDINGS**2 * eps * (abs(at.value) + inner(abs(at.gradient), abs(at.x)))
    is_parabola = abs(inner(surprise, step)) <= CLOSE * slope
    is_parabola &= abs(by_values - slope / 2) <= noise
    bounded = where(by_values - slope > noise, by_values, clip(by_values, 0, abs(slope)))
    return where(is_parabola, slope / 2, bounded), slope


def backtracked(gain: jax.Array, excess: jax.Array, slope: jax.Array) -> jax.Array:
    """The share of a rejected step to try, from f's excess over its tangent and that one's slope.

    The excess is fitted by a parabola that starts part of the way along. A step to its minimum ends
    just inside a steep wall, whose curvature the next model then knows.
    """
    share = 1 - 2 * excess / slope * (1 - gain / slope)
    share = jnp.minimum(share, jnp.minimum((gain / excess) ** _STEEP, SUFFICIENT))
    return jnp.fmax(share, SHORT)


class _Bracket(NamedTuple):
    length: jax.Array  # the last one tried
    slope: jax.Array
    found: Any
    lower: jax.Array
    upper: jax.Array
    trial: jax.Array
    trials: jax.Array


def level_length(
    along: Callable[[jax.Array], tuple[jax.Array, Any]],
    first: jax.Array,
    flat: jax.Array,
    like: Any,
) -> tuple[jax.Array, jax.Array, Any]:
    """A length up to 1 at which a rising slope is nearly 0, by safeguarded secants.

    `along(length)` gives the slope and more, in the shapes of `like`; both are returned with the
    length. The slope is `first` at 0. A whole step is kept if its slope is at most `flat`.
    """

    def goes_on(at: _Bracket) -> jax.Array:
        is_done = (abs(at.slope) <= -FLAT * first) | ((at.length == 1) & (at.slope <= flat))
        return (at.trials == 0) | (~is_done & (at.trials < _MOST_TRIALS))

    def narrow(at: _Bracket) -> _Bracket:
        slope, found = along(at.trial)
        lower, upper = select(slope < 0, (at.trial, at.upper), (at.lower, at.trial))
        # Past a kink the slope is steep and straight, so two trials there give the root.
        secant = at.trial - slope * ratio(at.trial - at.length, slope - at.slope, jnp.inf)
        middle = where(lower > 0, jnp.sqrt(lower * upper), upper * SHORT)
        trial = where((secant > lower) & (secant < upper) & (at.trials > 0), secant, middle)
        now = _Bracket(at.trial, slope, found, lower, upper, trial, at.trials + 1)
        return select(is_live(goes_on(at)), now, at)

    zero = jnp.zeros_like(first)
    start = _Bracket(zero, first, like, zero, zero + 1, zero + 1, jnp.int32(0))
    return jax.lax.while_loop(lambda at: worst_member(goes_on(at)), narrow, start)[:3]
