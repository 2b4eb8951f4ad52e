"""What the loop carries, and what a step of it is."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from fgjax.base.vectors import ROUNDINGS, PyTree, Scalar, all_finite, inner, largest
from fgjax.game.multipliers import Pair
from fgjax.solve.solution import Scales

_HEADROOM = 1e3  # below the size at which squares overflow


class Point(NamedTuple):
    """A point of the x-player's own set, evaluated."""

    x: PyTree
    value: jax.Array  # f
    gradient: PyTree
    penalty: jax.Array  # every penalty, coupled or not
    violations: jax.Array  # how far each entry of each coupled image is out of bounds

    def fall_to(self, other: "Point") -> jax.Array:
        """How far F falls from here to there."""
        return (self.value - other.value) + (self.penalty - other.penalty)

    def rounding_to(self, other: "Point") -> jax.Array:
        """What the rounding of the two values can do to `fall_to`."""
        sizes = abs(self.value) + abs(other.value) + abs(self.penalty) + abs(other.penalty)
        return ROUNDINGS * jnp.finfo(sizes.dtype).eps * sizes

    def is_finite(self, start: "Point") -> jax.Array:
        """Whether f and its gradient are finite, at a size that only a diverging run exceeds."""
        limit = jnp.finfo(self.value.dtype).max ** 0.5 / _HEADROOM
        limit = jnp.maximum(limit, _HEADROOM * largest(start.x))
        return all_finite(self.value + inner(self.gradient, self.x)) & (largest(self.x) < limit)


class Incumbent(NamedTuple):
    """The point that would be returned now, and what is known of it. NaN stands for unknown."""

    point: Point
    subgradient: PyTree  # of F, or with coupled terms of the Lagrangian
    pair: Pair  # the multipliers of every block, as `Splitting` lays them out
    residual: jax.Array  # on the scale of `tol`
    gap: jax.Array
    scales: Scales


class State(NamedTuple):
    """What passes from step to step. A member's state stops changing when it has a status."""

    best: Incumbent
    rounds: jax.Array
    status: jax.Array
    failed_at: jax.Array  # F when Newton steps last failed
    remainder: Scalar = 0.0  # what a solved F loses when f and the penalties are rounded apart
    factors: Any = None  # of the optimality conditions, that pivoting has left for the derivative


class Step(Protocol):
    """One way to make progress: pivoting, rounds of the game, or Newton steps."""

    def run(self, state: State, budget: jax.Array) -> State:
        """Go on from the incumbent, until there is a status or the next step should take over."""
