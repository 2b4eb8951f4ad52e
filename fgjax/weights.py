"""Weight rules: how much each round counts.

A rule never holds α_t or the total A_t, which can overflow, but the share α_t/A_t and 1/A_t.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import as_floats, as_scalar, every, non_negative, positive
from fgjax.base.node import Condition, Node
from fgjax.base.vectors import PyTree, Scalar, inner, ratio

__all__ = [
    "Outcome",
    "Verdict",
    "Weight",
    "WeightRule",
    "geometric",
    "inverse_squared_distance",
    "linear",
    "polynomial",
    "sequence",
    "short_step_search",
    "smoothness_search",
    "uniform",
]


class Weight(NamedTuple):
    """The weight of round t, as `share` = α_t/A_t and `inverse_total` = 1/A_t."""

    share: Scalar
    inverse_total: Scalar

    @property
    def inverse(self) -> Scalar:
        """1/α_t."""
        return self.inverse_total / self.share


class Outcome(NamedTuple):
    """What a rule may look at once both players have moved.

    Attributes:
        round: t, from 1.
        last: the weight of round t − 1.
        move: x_t.
        last_move: x_{t−1}.
        average: the weighted average before this round.
        gradient: y_t.
        gain: a function that gives the x-player's loss at the average less that at x_t.
        curvature: a function of (share, from_average) that makes one trial evaluation at the new
            average, and gives f's curvature between the query and there, or NaN outside f's
            domain. The direction is x_t less the average or the last move.
    """

    round: jax.Array
    last: Weight
    move: PyTree
    last_move: PyTree
    average: PyTree
    gradient: PyTree
    gain: Callable[[], jax.Array]
    curvature: Callable[[Scalar, bool], tuple[jax.Array, jax.Array]]


class Verdict(NamedTuple):
    """A round's final weight and the rule's next state.

    A rule that searches may void the round with a share of 0, and with `restart` may move the
    x-player to the average.
    """

    weight: Weight
    state: Any
    restart: Any = False


class WeightRule(Node):
    """The base of weight rules. Subclass it, declare numbers as fields, and write `propose`.

    >>> class Harmonic(fg.weights.WeightRule):
    ...     def propose(self, round, last, state):
    ...         total = jnp.where(round == 1, 0, 1 / last.inverse_total) + 1 / round
    ...         return fg.weights.Weight(1 / round / total, 1 / total)
    """

    searches: ClassVar[bool] = False  # whether `settle` makes trials, voids rounds or restarts

    @property
    def adapts(self) -> bool:
        """Whether the rule writes `settle`, and so looks at the moves."""
        return type(self).settle is not WeightRule.settle

    def init(self, curvature: jax.Array) -> Any:
        """The rule's own state, given a rough guess at f's curvature."""
        return None

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """The weight that the players see in round `round`, a float from 1. The first share is 1."""
        raise NotImplementedError

    def settle(self, weight: Weight, state: Any, outcome: Outcome) -> Verdict:
        """The weight that counts, chosen after the moves."""
        return Verdict(weight, state)


class Uniform(WeightRule):
    """α_t = 1."""

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t = t."""
        return Weight(1 / round, 1 / round)


class Linear(WeightRule):
    """α_t = t."""

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t = t(t + 1)/2."""
        share = 2 / (round + 1)
        return Weight(share, share / round)


class Polynomial(WeightRule):
    """α_t = t^power."""

    power: Scalar

    def _conditions(self) -> Iterator[Condition]:
        yield non_negative(self.power, "power")

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t/α_t = 1 + (1 − 1/t)^power·A_{t−1}/α_{t−1}."""
        decay = jnp.expm1(self.power * jnp.log1p(-1 / jnp.maximum(round, 2)))
        share = jnp.where(round == 1, 1, last.share / (1 + (last.share + decay)))
        return Weight(share, _above_zero(share * round**-self.power))


class Geometric(WeightRule):
    """α_1 = first, and α_t = share·A_t from then on."""

    share: Scalar
    first: Scalar

    def _conditions(self) -> Iterator[Condition]:
        inside = every(lambda share: (share > 0) & (share < 1), self.share)
        yield Condition(inside, "`share` must lie strictly between 0 and 1.", self.share)
        yield positive(self.first, "first")

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t = A_{t−1}/(1 − share)."""
        inverse_total = jnp.where(round == 1, 1 / self.first, (1 - self.share) * last.inverse_total)
        return Weight(jnp.where(round == 1, 1, self.share), _above_zero(inverse_total))


class Sequence(WeightRule):
    """α_t read from an array."""

    values: jax.Array

    def _conditions(self) -> Iterator[Condition]:
        listed = len(getattr(self.values, "shape", ())) == 1 and len(self.values) > 0
        yield Condition(listed, "`values` must be a list of one weight a round.", self.values)
        yield positive(self.values, "values")

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t = A_{t−1} + α_t."""
        weight = at_round(self.values, round)
        total = jnp.where(round == 1, 0, 1 / last.inverse_total) + weight
        return Weight(weight / total, 1 / total)


class InverseSquaredDistance(WeightRule):
    """α_t = 1/‖x_t − average‖²."""

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A stand-in: the weight is known only after the moves."""
        return last

    def settle(self, weight: Weight, state: Any, outcome: Outcome) -> Verdict:
        """At distance 0 the average is optimal, and stays."""
        offset = optax.tree.sub(outcome.move, outcome.average)
        square = inner(offset, offset)
        last = outcome.last.inverse_total
        # Below this size the quotient's derivative overflows, and the average has long stopped.
        negligible = last + square < jnp.finfo(square.dtype).tiny ** 0.49
        share = jnp.where(negligible, 0, last / jnp.where(negligible, 1, last + square))
        share = jnp.where(outcome.round == 1, 1, share)
        return Verdict(Weight(share, share * square), state)


class Search(NamedTuple):
    """The state of a search for the local smoothness L_t."""

    curvature: jax.Array
    fresh: jax.Array  # the next round is the first since a restart
    bracketed: jax.Array  # some L_t has been too small
    moved: jax.Array  # some round has moved


class _Searching(WeightRule):
    """Try one L_t a round and keep or void the round, so that a batch needs no inner loop."""

    searches: ClassVar[bool] = True

    def init(self, curvature: jax.Array) -> Search:
        """Start from the guess."""
        return Search(curvature, jnp.asarray(True), jnp.asarray(False), jnp.asarray(False))

    def _judge(self, state: Search, bend: jax.Array, square: jax.Array) -> tuple[jax.Array, Search]:
        """Whether L_t covered the curvature `bend / square`, and the next L_t.

        The test compares gradients, not values, which near the optimum differ by rounding alone.
        L_t changes by fixed factors, so that a run has exact derivatives almost everywhere.
        """
        moving = square != 0
        needed = jax.lax.stop_gradient(ratio(bend, square) / state.curvature)
        holds = needed <= 1
        jump = jnp.exp2(jnp.ceil(jnp.log2(jnp.clip(needed, 1 / 16, 1024))))
        shrink = jnp.where(state.bracketed, 0.9, jnp.minimum(jump, 0.9))
        grow = jnp.where(jnp.isfinite(needed), jump, 4)
        factor = jnp.where(holds, jnp.where(moving, shrink, 1), jnp.maximum(grow, 2))
        limits = jnp.finfo(square.dtype)
        curvature = jnp.clip(state.curvature * factor, 1e3 * limits.tiny, 1e-3 / limits.tiny)
        moved = state.moved | moving
        return holds & moved, Search(curvature, state.fresh, state.bracketed | ~holds, moved)


class SmoothnessSearch(_Searching):
    """L_t·α_t² = A_t, with restarts."""

    def propose(self, round: jax.Array, last: Weight, state: Search) -> Weight:
        """Solve L_t·share² = (1 − share)/A_{t−1}."""
        share = 2 / (1 + jnp.sqrt(1 + 4 * (state.curvature / last.inverse_total)))
        share = jnp.where(state.fresh, 1, share)
        return Weight(share, state.curvature * share**2)

    def settle(self, weight: Weight, state: Search, outcome: Outcome) -> Verdict:
        """Restart when the move opposes the average's progress, or leaves f's domain."""
        bend, square = outcome.curvature(weight.share, False)
        kept, state = self._judge(state, bend, square)
        step = optax.tree.sub(outcome.move, outcome.last_move)
        # A move that rests on a vertex counts too, or the average would only creep up to it.
        opposed = inner(step, optax.tree.sub(outcome.move, outcome.average)) <= 0
        restart = jnp.where(kept, opposed, ~jnp.isfinite(bend))
        weight = Weight(
            jnp.where(kept, weight.share, 0),
            jnp.where(kept, weight.inverse_total, outcome.last.inverse_total),
        )
        return Verdict(weight, state._replace(fresh=restart | (state.fresh & ~kept)), restart)


class ShortStepSearch(_Searching):
    """share = gain/(L_t·‖x_t − average‖²), at most 1."""

    def propose(self, round: jax.Array, last: Weight, state: Search) -> Weight:
        """A stand-in: the weight is known only after the moves."""
        return last

    def settle(self, weight: Weight, state: Search, outcome: Outcome) -> Verdict:
        """Minimise the quadratic upper model of f on the way to the move."""
        offset = optax.tree.sub(outcome.move, outcome.average)
        share = jnp.clip(ratio(outcome.gain() / state.curvature, inner(offset, offset)), 0, 1)
        bend, square = outcome.curvature(share, True)
        kept, state = self._judge(state, bend, jnp.where(share > 0, square, 0))
        share = jnp.where(kept, share, 0)
        return Verdict(Weight(share, _above_zero((1 - share) * weight.inverse_total)), state)


def _above_zero(inverse_total: jax.Array) -> jax.Array:
    """Stop 1/A_t short of underflow, so that a step that grows with A_t stays finite."""
    return jnp.maximum(inverse_total, jnp.finfo(inverse_total.dtype).tiny ** 0.75)


def at_round(values: Any, round: jax.Array) -> Scalar:
    """A number, or an array's entry for this round; the last entry lasts."""
    if jnp.ndim(values) == 0:
        return values
    return jnp.take(jnp.asarray(values), round.astype(jnp.int32) - 1, mode="clip")


def uniform() -> WeightRule:
    """α_t = 1: the plain average.

    >>> rule = fg.weights.uniform()
    """
    return Uniform()


def linear() -> WeightRule:
    """α_t = t, so that round t has the share 2/(t + 1).

    >>> rule = fg.weights.linear()
    """
    return Linear()


def polynomial(power: Scalar) -> WeightRule:
    """α_t = t^power, for a power of at least 0.

    >>> rule = fg.weights.polynomial(2.0)
    """
    return Polynomial(as_scalar(power, "power"))


def geometric(share: Scalar, first: Scalar = 1.0) -> WeightRule:
    """α_1 = `first`; every later round has the same `share` α_t/A_t, so A_t grows geometrically.

    >>> rule = fg.weights.geometric(0.1)
    """
    return Geometric(as_scalar(share, "share"), as_scalar(first, "first"))


def sequence(values: Any) -> WeightRule:
    """α_t = values[t − 1], and the last value from then on. The values can be learned.

    >>> rule = fg.weights.sequence([1.0, 2.0, 4.0])
    """
    return Sequence(as_floats(values, "values"))


def inverse_squared_distance() -> WeightRule:
    """α_t = 1/‖x_t − average‖², chosen after the moves: the rule of adaptive Frank-Wolfe.

    >>> rule = fg.weights.inverse_squared_distance()
    """
    return InverseSquaredDistance()


def smoothness_search() -> WeightRule:
    """L_t·α_t² = A_t for a local smoothness L_t that it finds: the rule of `fg.methods.auto`.

    It is meant for `omd_plus(1.0)` against `optimistic_ftl()`. A round whose L_t proves too small
    is void, and L_t at least doubles; otherwise L_t shrinks by a tenth. The game restarts from the
    average when the move opposes the average's progress.

    >>> rule = fg.weights.smoothness_search()
    """
    return SmoothnessSearch()


def short_step_search() -> WeightRule:
    """The share that minimises f's quadratic model, for a local smoothness that it finds.

    It is meant for `best_response()` against `ftl()`: Frank-Wolfe with an adaptive step.

    >>> rule = fg.weights.short_step_search()
    """
    return ShortStepSearch()
