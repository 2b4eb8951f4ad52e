"""The game's rounds with checks, and the step in which they bring the default method near."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import PyTree, Scalar, inner, norm, select, where
from fgjax.game.match import REFRESH_EVERY, MatchState
from fgjax.mirrors import Euclidean, Mirror
from fgjax.objectives.base import point_of
from fgjax.optimality.error import Sizes, residual_of
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Point, State
from fgjax.solve.termination import RUNNING, Measurements, status_of
from fgjax.steps import working_set

_LEAST_INTERVAL = 8  # rounds, so that a check of the average, worth two or three, costs little
_LEAST_NARROW_INTERVAL = 16  # on a working set, where rounds are cheap and a check copies columns
_NEAR = 1e-3  # of the first residual: by then the face has mostly been found


class Outcome(NamedTuple):
    """What a check makes of its trial point."""

    best: Incumbent
    memory: Any
    rounds: jax.Array  # in all
    measurements: Measurements
    hands_over: Any = False  # whether the plan's next step should take over


class Rounds:
    """A step that plays rounds, and checks a point at intervals."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    def init(self, state: State) -> Any:
        """The step's own memory."""
        raise NotImplementedError

    def propose(self, best: Incumbent, memory: Any, rounds: jax.Array, active: jax.Array) -> Any:
        """A trial point and the memory. In a batch, only the `active` members' results are kept."""
        raise NotImplementedError

    def assess(self, best: Incumbent, memory: Any, rounds: jax.Array, trial: Point) -> Outcome:
        """Keep or reject the evaluated trial point, and measure what is left to gain."""
        raise NotImplementedError

    def run(self, state: State, budget: jax.Array) -> State:
        """Play until there is a status, or the budget is spent."""
        setting, stopping, end = self.setting, self.setting.stopping, state.rounds + budget

        def turn(last: tuple[State, Any, jax.Array]) -> tuple[State, Any, jax.Array]:
            state, memory, active = last
            x, memory = self.propose(state.best, memory, state.rounds, active)
            best, memory, rounds, measured, hands_over = self.assess(
                state.best, memory, state.rounds, setting.evaluate(x)
            )
            status = status_of(measured, rounds, stopping)
            state = state._replace(
                best=best, rounds=jnp.minimum(rounds, stopping.max_rounds), status=status
            )
            goes_on = (
                (status == RUNNING)
                & (rounds < jnp.minimum(end, stopping.max_rounds))
                & jnp.logical_not(hands_over)
            )
            now = select(is_live(active), (state, memory, goes_on), last)
            setting.show(now[0])
            return now

        def goes_on(last: tuple[State, Any, jax.Array]) -> jax.Array:
            # The rounds always pass. With a test on one number, XLA would copy the whole loop many
            # times over in search of a trip count.
            return worst_member(last[2] & (last[0].rounds >= 0))

        def play() -> State:
            return jax.lax.while_loop(goes_on, turn, (state, self.init(state), is_active))[0]

        is_active = state.status == RUNNING
        if setting.plan.pivoting is None:
            return play()
        return jax.lax.cond(worst_member(is_active), play, lambda: state)


def check_interval(setting: Setting, rounds: jax.Array, active: jax.Array) -> jax.Array:
    """Rounds until a tile's next check. 2√rounds balances checking against overshoot."""
    length = jnp.sqrt(4 * rounds.astype(jnp.float32)).astype(jnp.int32)
    least = _LEAST_NARROW_INTERVAL if setting.plan.narrows else _LEAST_INTERVAL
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
    mirror: Mirror | None = None,
) -> MatchState:
    """The game after `length` more rounds, in the method's own mirror or in this one."""
    match = setting.match if mirror is None else setting.match.in_mirror(mirror)
    if setting.plan.narrows:
        game = working_set.played(match, game, best, length, active)
    else:
        game = jax.lax.fori_loop(0, length, lambda _, game: match.round(game), game)
    is_due = jax.lax.rem(rounds, jnp.int32(REFRESH_EVERY)) + length >= REFRESH_EVERY
    return match.refreshed(game, worst_member(is_due & active))


class _Memory(NamedTuple):
    game: MatchState
    near: jax.Array  # the share of the first residual at which Newton steps take over
    played: jax.Array  # since the last check; −1 before the first
    normal: PyTree  # a subgradient of the set and the penalty at the trial point, or None


class Approach(Rounds):
    """The default method's rounds. They hand over to Newton steps, which alone measure the error.

    On a large problem a certified gap can end the solve first.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        problem, x = setting.problem, setting.start.point.x
        self.scaled = working_set.scaled_mirror(problem, x) if setting.plan.narrows else None
        self.mirror = self.scaled or Euclidean()

    def _curvature(self, game: MatchState) -> jax.Array:
        return jnp.asarray(self.setting.match.smoothness(game))

    def _stepped(self, x: PyTree, gradient: PyTree, curvature: jax.Array) -> tuple[PyTree, PyTree]:
        return self.mirror.forward_backward(self.setting.problem.term, gradient, x, curvature)

    def init(self, state: State) -> _Memory:
        """A new game. Once Newton steps have failed, the rounds have their whole budget."""
        at, setting = state.best.point, self.setting
        game = setting.match.init(at.x, at.value, at.gradient, state.best.scales.curvature)
        normal = optax.tree.zeros_like(at.x) if setting.plan.follows_gap else None
        near: Scalar = _NEAR
        if setting.plan.stops_on_gap:
            near = jnp.maximum(setting.stopping.tol * _NEAR, jnp.finfo(at.value.dtype).eps ** 0.75)
        return _Memory(game, where(state.rounds > 0, 0 * at.value, near), jnp.int32(-1), normal)

    def propose(
        self, best: Incumbent, memory: _Memory, rounds: jax.Array, active: jax.Array
    ) -> tuple[PyTree, _Memory]:
        """Play until the next check. The trial is the average, or for a gap a prox step from it."""
        setting, match = self.setting, self.setting.match
        length = check_interval(setting, rounds, active)
        if setting.is_warm is not False:  # the warm point may be good as it is
            length = where(worst_member(active & (memory.played < 0) & (rounds == 0)), 0, length)
        game = played(setting, memory.game, best, rounds, length, active, self.scaled)
        x, normal = point_of(game.game.average), None
        if setting.plan.follows_gap:  # the step makes zeros exact, and comes with a subgradient
            x, normal = self._stepped(x, match.at_average(game)[1], self._curvature(game))
        return x, memory._replace(game=game, played=length, normal=normal)

    def assess(self, best: Incumbent, memory: _Memory, rounds: jax.Array, trial: Point) -> Outcome:
        """Keep a point that is no worse, and hand over when it is near."""
        setting, start = self.setting, self.setting.start.point
        curvature = self._curvature(memory.game)
        now = setting.unmeasured(trial, best.scales._replace(curvature=curvature))
        if memory.normal is None:
            x = self._stepped(trial.x, trial.gradient, curvature)[0]
            residual = curvature * norm(self.mirror.apply_metric(optax.tree.sub(trial.x, x)))
        else:
            now = now._replace(subgradient=optax.tree.add(trial.gradient, memory.normal))
            now, residual = now._replace(gap=setting.gap(now)), norm(now.subgradient)
        if setting.plan.stops_on_gap:
            square = inner(self.mirror.apply_metric(trial.x), trial.x)
            terms = curvature * square + norm(trial.gradient) * norm(trial.x)
            sizes = Sizes(trial.value + trial.penalty, terms, 0 * terms)
            now = now._replace(
                residual=residual_of(
                    now.gap, sizes, setting.stopping.tol, jnp.finfo(terms.dtype).eps
                )
            )
        is_finite = trial.is_finite(start)
        is_better = is_finite & (best.point.fall_to(trial) >= -best.point.rounding_to(trial))
        is_near = residual <= memory.near * best.scales.gradient
        if setting.plan.stops_on_gap:  # while it falls, it ends the solve sooner than Newton would
            is_near &= ~(is_better & (now.gap < best.gap))
        best, hands_over = select(is_better, now, best), ~is_finite | is_near
        # With no rounds left, a Newton step may still show that the point is right.
        measured = Measurements(residual=best.residual, gap=best.gap, is_final=False)
        return Outcome(best, memory, rounds + memory.played, measured, hands_over)
