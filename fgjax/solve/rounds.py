"""Stretches of the game's rounds, and the phase in which they bring the default method near."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import worst_member
from fgjax.base.programs import once
from fgjax.base.vectors import PyTree, Scalar, inner, norm, ratio, select, where
from fgjax.game.match import REFRESH_EVERY, MatchState
from fgjax.mirrors import Euclidean
from fgjax.objectives.base import point_of
from fgjax.solve import working_set
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Outcome, Point
from fgjax.solve.termination import Measurements

_LEAST_STRETCH = 8  # rounds, so that a look at the average, worth two or three, costs little
_LEAST_NARROW_STRETCH = 16  # on a working set, where rounds are cheap and each look copies columns
_NEAR = 1e-3  # of the first residual: by then the face has mostly been found
_BUDGET = 16, 512  # the fewest and the most rounds before a Newton step is tried anyway
_BUDGET_GROWTH = 4  # each time that Newton steps hand back


def stretch(setting: Setting, rounds: jax.Array, active: jax.Array) -> jax.Array:
    """Rounds until the next look, for a whole tile. 2√rounds balances looking against overshoot."""
    length = jnp.sqrt(4 * rounds.astype(jnp.float32)).astype(jnp.int32)
    least = _LEAST_NARROW_STRETCH if setting.plan.narrows else _LEAST_STRETCH
    length = jnp.maximum(length, max(least, setting.match.oracle.rounds_per_pass))
    length = jnp.minimum(length, setting.stopping.max_rounds - rounds)
    return -worst_member(-where(active, length, jnp.iinfo(jnp.int32).max))


def played(
    setting: Setting,
    game: MatchState,
    best: Incumbent,
    rounds: jax.Array,
    length: jax.Array,
    active: jax.Array,
) -> MatchState:
    """The game after `length` more rounds."""
    match = setting.match
    if setting.plan.narrows:
        game = working_set.played(match, game, best, length, active)
    else:
        game = jax.lax.fori_loop(0, length, lambda _, game: match.round(game), game)
    is_due = jax.lax.rem(rounds, jnp.int32(REFRESH_EVERY)) + length >= REFRESH_EVERY
    return match.refreshed(game, worst_member(is_due & active))


class _Memory(NamedTuple):
    game: MatchState
    is_fresh: jax.Array  # whether the game is to start anew from the incumbent
    budget: jax.Array  # what is left of it
    allowance: jax.Array  # the next budget
    played: jax.Array  # in the last stretch; −1 before the first
    normal: PyTree  # a subgradient of the set and the penalty at the trial point, or None


class Approach:
    """The default method's rounds. They hand over to Newton steps, which alone measure the error.

    On a large problem a certified gap can end the solve first.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    def _game(self, best: Incumbent) -> MatchState:
        at = best.point
        return self.setting.match.init(at.x, at.value, at.gradient, best.scales.curvature)

    def _curvature(self, game: MatchState) -> jax.Array:
        return jnp.asarray(self.setting.match.smoothness(game))

    def _stepped(self, x: PyTree, gradient: PyTree, curvature: jax.Array) -> tuple[PyTree, PyTree]:
        return Euclidean().forward_backward(self.setting.problem.term, gradient, x, curvature)

    def init(self, best: Incumbent) -> _Memory:
        """A budget of about as many rounds as a Newton step costs."""
        x = best.point.x
        budget = jnp.int32(min(max(optax.tree.size(x) // 2, _BUDGET[0]), _BUDGET[1]))
        normal = optax.tree.zeros_like(x) if self.setting.plan.follows_gap else None
        game = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._game, best))
        return _Memory(game, jnp.asarray(True), budget, budget, jnp.int32(-1), normal)

    def propose(
        self, best: Incumbent, memory: _Memory, rounds: jax.Array, active: jax.Array
    ) -> tuple[PyTree, _Memory]:
        """Play a stretch. The trial is the average, or for a gap a proximal step from it."""
        setting, match = self.setting, self.setting.match
        game = jax.lax.cond(
            worst_member(memory.is_fresh & active),
            lambda: select(memory.is_fresh, self._game(best), memory.game),
            lambda: memory.game,
        )
        length = stretch(setting, rounds, active)
        if setting.is_warm:  # the warm point may be good as it is
            length = where(worst_member(active & (memory.played < 0)), 0, length)
        game = played(setting, game, best, rounds, length, active)
        x, normal = point_of(game.game.average), None
        if setting.plan.follows_gap:  # the step makes zeros exact, and comes with a subgradient
            x, normal = self._stepped(x, match.at_average(game)[1], self._curvature(game))
        return x, memory._replace(game=game, played=length, normal=normal)

    def assess(self, best: Incumbent, memory: _Memory, rounds: jax.Array, trial: Point) -> Outcome:
        """Keep a point that is no worse, and hand over when it is near or the budget is spent."""
        setting, start = self.setting, self.setting.start.point
        curvature = self._curvature(memory.game)
        now = setting.unmeasured(trial, best.scales._replace(curvature=curvature))
        near: Scalar = _NEAR
        if memory.normal is None:
            x = self._stepped(trial.x, trial.gradient, curvature)[0]
            residual = curvature * norm(optax.tree.sub(trial.x, x))
        else:
            now = now._replace(subgradient=optax.tree.add(trial.gradient, memory.normal))
            now, residual = now._replace(gap=setting.gap(now)), norm(now.subgradient)
        if setting.plan.stops_on_gap:
            # A constant in F must not loosen the test, so its size counts only up to its terms'.
            terms = curvature * inner(trial.x, trial.x) + norm(trial.gradient) * norm(trial.x)
            size = jnp.minimum(abs(trial.value + trial.penalty), terms)
            now = now._replace(residual=ratio(now.gap, size, jnp.inf))
            near = jnp.maximum(setting.stopping.tol * _NEAR, jnp.finfo(size.dtype).eps ** 0.75)
        is_finite = trial.is_finite(start)
        is_better = is_finite & (best.point.fall_to(trial) >= -best.point.rounding_to(trial))
        best = select(once(is_better), now, best)
        budget = memory.budget - memory.played
        hands_over = ~is_finite | (budget <= 0) | (residual <= near * best.scales.gradient)
        # With no rounds left, a Newton step may still show that the point is right.
        is_out = rounds + memory.played >= setting.stopping.max_rounds
        allowance = where(hands_over, _BUDGET_GROWTH * memory.allowance, memory.allowance)
        memory = memory._replace(
            is_fresh=hands_over,
            budget=where(hands_over, allowance, budget),
            allowance=allowance,
        )
        measured = Measurements(residual=best.residual, gap=best.gap, is_final=False)
        return Outcome(best, memory, rounds + memory.played, measured, hands_over | is_out)
