"""What a weight rule is, and what it may see."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.node import Node, inherit_no_default
from fgjax.base.vectors import PyTree, Scalar, clip

# 1/A_t stops at this power of the smallest normal number. The last quarter of the exponent's range
# is left for the step size and the gradient that multiply A_t.
_LEAST_INVERSE_POWER = 0.75
# A Lipschitz estimate stays this factor inside the normal numbers, so that it and its inverse can
# still be multiplied by small constants.
_HEADROOM = 1e3


class Weight(NamedTuple):
    """The weight of round t, as `share` = α_t/A_t and `inverse_total` = 1/A_t.

    A_t is α_1 + … + α_t. The share is the coefficient with which x_t enters the average.
    """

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
        gain: a function that gives the x-player's loss at the average less that at x_t. After a
            best response, that is the Frank-Wolfe gap.
        curvature: a function of (share, from_average) that evaluates f at the average that this
            share would give. For d = x_t less the average or the last move, it returns ⟨d, Hd⟩,
            with H the mean Hessian between the query and that point, and ‖d‖² in the mirror's
            norm. The first is NaN outside f's domain.
        agreement: a function that gives the inner product of x_t less the last move with x_t less
            the average. Adaptive restart tests its sign.
    """

    round: jax.Array
    last: Weight
    move: PyTree
    last_move: PyTree
    average: PyTree
    gradient: PyTree
    gain: Callable[[], jax.Array]
    curvature: Callable[[Scalar, bool], tuple[jax.Array, jax.Array]]
    agreement: Callable[[], jax.Array]


class Verdict(NamedTuple):
    """The result of `settle`: a round's final weight, and the rule's next state.

    A rule that searches may reject the round with a share of 0, and with `restart` may move the
    x-player to the average.
    """

    weight: Weight
    state: Any
    restart: Any = False


class WeightRule(Node):
    """The base of weight rules. Subclass it, declare numbers as fields, and write `propose`.

    Attributes:
        searches: whether `settle` evaluates f at trial points, rejects rounds or restarts.
        derived_for: the x-player's and the y-player's algorithm, if the rule suits only one pair.

    >>> class Harmonic(fg.weights.WeightRule):
    ...     def propose(self, round, last, state):
    ...         total = jnp.where(round == 1, 0, 1 / last.inverse_total) + 1 / round
    ...         return fg.weights.Weight(1 / round / total, 1 / total)
    >>> run = fg.online.play(fg.players.omd(1.0), 0.0, [-3.0, 0.0], weights=Harmonic())
    >>> print(run.average.round(3))  # the moves 0 and 3, with the weights 1 and 1/2
    1.0
    """

    searches: ClassVar[bool] = False
    derived_for: ClassVar[tuple[str, str] | None] = None

    def __init_subclass__(cls) -> None:
        inherit_no_default(cls, "smoothness")
        super().__init_subclass__()

    @property
    def adapts(self) -> bool:
        """Whether the rule writes `settle`, and so looks at the moves."""
        return type(self).settle is not WeightRule.settle

    def init(self, curvature: jax.Array) -> Any:
        """The rule's own state, given a rough guess at the gradient's Lipschitz constant."""
        return None

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """The weight that the players see in `round`, a float from 1. The first share is 1."""
        raise NotImplementedError

    def settle(self, weight: Weight, state: Any, outcome: Outcome) -> Verdict:
        """The weight that counts, chosen after the moves."""
        return Verdict(weight, state)

    def smoothness(self, state: Any) -> jax.Array | None:
        """The rule's current estimate of the gradient's Lipschitz constant, or None.

        A subclass may hold a field of this name instead, so code that takes any rule asks
        `Match.smoothness`.
        """
        return None


def above_zero(inverse_total: jax.Array) -> jax.Array:
    """Stop 1/A_t short of underflow, so that a step that grows with A_t stays finite."""
    return jnp.maximum(inverse_total, jnp.finfo(inverse_total.dtype).tiny ** _LEAST_INVERSE_POWER)


def within_range(smoothness: jax.Array) -> jax.Array:
    """Clip a Lipschitz estimate, so that neither it nor the step that it gives can overflow."""
    least = _HEADROOM * jnp.finfo(smoothness.dtype).tiny
    return clip(smoothness, least, 1 / least)


def at_round(values: Any, round: jax.Array) -> Scalar:
    """A number, or an array's entry for this round; the last entry lasts."""
    if jnp.ndim(values) == 0:
        return values
    return jnp.take(jnp.asarray(values), round.astype(jnp.int32) - 1, mode="clip")
