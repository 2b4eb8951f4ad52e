"""Weights that are chosen from the moves."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.node import static
from fgjax.base.vectors import clip, inner, largest, ratio, where
from fgjax.weights.base import Outcome, Verdict, Weight, WeightRule, above_zero, within_range

FRANK_WOLFE = "best_response", "ftl"
NESTEROV = "omd_plus", "optimistic_ftl"

# The factors by which backtracking changes its Lipschitz estimate L_t.
_DECREASE = 0.9  # after an accepted round: about one round in eight is then rejected
_LEAST_INCREASE = 2  # after a rejected round, so that rejections number the logarithm of L/L_0
_BLIND_INCREASE = 4  # after leaving f's domain, where nothing is measured: about half the step
# One measured curvature holds along one direction only, so it may move L_t only so far.
_MOST_DECREASE, _MOST_INCREASE = 1 / 16, 1024

# A quotient's derivative squares its divisor, so keep that above the root of the smallest number.
_LEAST_DIVISOR_POWER = 0.49


class InverseSquaredDistance(WeightRule):
    """α_t = 1/‖x_t − average‖².

    With `waits`, which needs the gradient to be taken at the average, the game does not begin
    while the start is itself a best response to a zero gradient.
    """

    derived_for = FRANK_WOLFE
    waits: bool = static(default=False)

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """Repeat the last weight, since this round's is known only after the moves."""
        return last

    def settle(self, weight: Weight, state: Any, outcome: Outcome) -> Verdict:
        """Weigh the move by its distance. At distance 0 the average is optimal, and stays."""
        offset = optax.tree.sub(outcome.move, outcome.average)
        square = inner(offset, offset)
        last = outcome.last.inverse_total
        # By this size the average has long stopped.
        negligible = last + square < jnp.finfo(square.dtype).tiny ** _LEAST_DIVISOR_POWER
        share = where(negligible, 0, last / where(negligible, 1, last + square))
        first = outcome.round == 1
        if self.waits:
            first |= (outcome.last.share == 0) & (last > 0)
        share = where(first, 1, share)
        weight = Weight(share, share * square)
        if self.waits:
            # Leaving an interior optimum starts a chaotic path, whose derivative overflows.
            idle = first & (largest(outcome.gradient) == 0) & (outcome.gain() == 0)
            weight = Weight(where(idle, 0, share), where(idle, last, weight.inverse_total))
        return Verdict(weight, state)


class Search(NamedTuple):
    """The state of backtracking on the local Lipschitz constant of the gradient."""

    curvature: jax.Array  # the estimate L_t
    fresh: jax.Array  # the next round is the first since a restart
    bracketed: jax.Array  # some L_t has been too small
    moved: jax.Array  # some round has moved


class _Backtracking(WeightRule):
    """Try one L_t a round and accept or reject the round, so that a batch needs no inner loop.

    L_t falls as well as rises, as in Nesterov, "Gradient methods for minimizing composite
    functions" (2013).
    """

    searches: ClassVar[bool] = True

    def init(self, curvature: jax.Array) -> Search:
        """Start from the guess."""
        return Search(curvature, jnp.asarray(True), jnp.asarray(False), jnp.asarray(False))

    def smoothness(self, state: Search) -> jax.Array:
        """The L_t that the next round will try."""
        return state.curvature

    def _backtrack(
        self, state: Search, curvature: jax.Array, square: jax.Array
    ) -> tuple[jax.Array, Search]:
        """Test whether L_t covers `curvature / square`, and choose the next L_t.

        The test compares gradients, not values, which near the optimum differ by rounding alone.
        L_t changes by fixed factors, so that a run has exact derivatives almost everywhere.
        """
        moving = square != 0
        needed = jax.lax.stop_gradient(ratio(curvature, square) / state.curvature)
        holds = needed <= 1
        jump = jnp.exp2(jnp.ceil(jnp.log2(clip(needed, _MOST_DECREASE, _MOST_INCREASE))))
        shrink = where(state.bracketed, _DECREASE, jnp.minimum(jump, _DECREASE))
        grow = jnp.maximum(where(jnp.isfinite(needed), jump, _BLIND_INCREASE), _LEAST_INCREASE)
        factor = where(holds, where(moving, shrink, 1), grow)
        estimate = within_range(state.curvature * factor)
        moved = state.moved | moving
        return holds & moved, Search(estimate, state.fresh, state.bracketed | ~holds, moved)


class SmoothnessSearch(_Backtracking):
    """L_t·α_t² = A_t, with adaptive restart.

    The test is the gradient scheme of O'Donoghue and Candès, "Adaptive restart for accelerated
    gradient schemes" (2015).
    """

    derived_for = NESTEROV

    def propose(self, round: jax.Array, last: Weight, state: Search) -> Weight:
        """Solve L_t·share² = (1 − share)/A_{t−1}."""
        share = 2 / (1 + jnp.sqrt(1 + 4 * (state.curvature / last.inverse_total)))
        share = where(state.fresh, 1, share)
        return Weight(share, state.curvature * share**2)

    def settle(self, weight: Weight, state: Search, outcome: Outcome) -> Verdict:
        """Restart when the move opposes the average's progress, or leaves f's domain."""
        curvature, square = outcome.curvature(weight.share, False)
        accepted, state = self._backtrack(state, curvature, square)
        # A move that rests on a vertex counts too, or the average would only creep up to it.
        restart = where(accepted, outcome.agreement() <= 0, ~jnp.isfinite(curvature))
        weight = Weight(
            where(accepted, weight.share, 0),
            where(accepted, weight.inverse_total, outcome.last.inverse_total),
        )
        return Verdict(weight, state._replace(fresh=restart | (state.fresh & ~accepted)), restart)


class ShortStepSearch(_Backtracking):
    """share = gain/(L_t·‖x_t − average‖²), at most 1.

    See Pedregosa, Negiar, Askari and Jaggi, "Linearly convergent Frank-Wolfe with backtracking
    line-search" (2020).
    """

    derived_for = FRANK_WOLFE

    def propose(self, round: jax.Array, last: Weight, state: Search) -> Weight:
        """Repeat the last weight, since this round's is known only after the moves."""
        return last

    def settle(self, weight: Weight, state: Search, outcome: Outcome) -> Verdict:
        """Minimise the quadratic upper model of f on the way to the move."""
        offset = optax.tree.sub(outcome.move, outcome.average)
        share = clip(ratio(outcome.gain() / state.curvature, inner(offset, offset)), 0, 1)
        curvature, square = outcome.curvature(share, True)
        accepted, state = self._backtrack(state, curvature, where(share > 0, square, 0))
        share = where(accepted, share, 0)
        return Verdict(Weight(share, above_zero((1 - share) * weight.inverse_total)), state)


def inverse_squared_distance() -> WeightRule:
    """α_t = 1/‖x_t − average‖², chosen after the moves: the rule of adaptive Frank-Wolfe.

    >>> rule = fg.weights.inverse_squared_distance()
    >>> method = fg.Method(fg.players.best_response(), fg.players.ftl(), rule)
    >>> run = fg.play(jnp.square, 0.5, method=method, rounds=2, constraint=fg.sets.Box(-1, 1))
    >>> print(f"{run.x:.2f}")  # the moves −1 and 1, with the weights 1/1.5² and 1/2²
    -0.28
    """
    return InverseSquaredDistance()


def smoothness_search() -> WeightRule:
    """L_t·α_t² = A_t, with the smoothness L_t found by backtracking: the rule of `auto()`.

    It is meant for `omd_plus(1.0)` against `optimistic_ftl()`. A round whose L_t proves too small
    is rejected, and L_t at least doubles; otherwise L_t shrinks by a tenth. The game restarts from
    the average when the move opposes the average's progress.

    >>> rule = fg.weights.smoothness_search()
    >>> first = rule.propose(1.0, fg.weights.Weight(1.0, 1.0), rule.init(jnp.array(4.0)))
    >>> print(1 / first.inverse)  # the first step is 1/L
    0.25
    """
    return SmoothnessSearch()


def short_step_search() -> WeightRule:
    """The share that minimises f's quadratic model, with the smoothness found by backtracking.

    It is meant for `best_response()` against `ftl()`: Frank-Wolfe with an adaptive step.

    >>> rule = fg.weights.short_step_search()
    >>> method = fg.Method(fg.players.best_response(), fg.players.ftl(), rule)
    >>> run = fg.play(jnp.square, 0.5, method=method, rounds=1, constraint=fg.sets.Box(-1, 1))
    >>> print(f"{abs(run.x):.2f}")  # a third of the way to the vertex −1
    0.00
    """
    return ShortStepSearch()
