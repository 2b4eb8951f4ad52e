"""The one loop: a phase proposes a point, f is evaluated there, and the phase assesses it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.progress import Bar
from fgjax.base.vectors import PyTree, all_finite, ravel, select, where
from fgjax.solve.active_set import ActiveSet
from fgjax.solve.dual_active_set import DualActiveSet
from fgjax.solve.first_order import FirstOrder
from fgjax.solve.newton import Newton
from fgjax.solve.plan import Step
from fgjax.solve.primal_dual import PrimalDual
from fgjax.solve.rounds import Approach
from fgjax.solve.setting import Setting
from fgjax.solve.solution import Status
from fgjax.solve.state import Incumbent, Phase, Point
from fgjax.solve.termination import RUNNING, Measurements, status_of

_PHASES: dict[Step, Callable[[Setting], Phase]] = {
    Step.FIRST_ORDER: FirstOrder,
    Step.APPROACH: Approach,
    Step.NEWTON: Newton,
    Step.PRIMAL_DUAL: PrimalDual,
}
_OPENINGS: dict[Step, Any] = {Step.ACTIVE_SET: ActiveSet, Step.DUAL_ACTIVE_SET: DualActiveSet}


class State(NamedTuple):
    """What the loop carries. A member's state stops changing when it has a status."""

    phase: jax.Array  # a place in the plan's phases
    best: Incumbent
    memories: tuple[Any, ...]
    rounds: jax.Array
    status: jax.Array
    factors: Any = None  # that the opening has left


def run(setting: Setting, given: PyTree, valid: jax.Array, bar: Bar | None) -> State:
    """Solve from the setting's start. `given` is the start as the user gave it."""
    plan, stopping, start, at = setting.plan, setting.stopping, setting.start, setting.start.point
    finite = all_finite((ravel(given)[0], at.x, at.value, at.gradient))
    measured = Measurements(valid=valid, finite=finite, is_final=False)
    status = status_of(measured, 0, stopping)
    first = State(jnp.int32(plan.starts_at), start, (), jnp.int32(0), status)
    finished = functools.partial(_finished, setting, bar)
    if plan.opening is None:
        end = finished(first)
    else:
        best, rounds, factors = _OPENINGS[plan.opening](setting).run(first.status == RUNNING)
        status = status_of(measured._replace(residual=best.residual, gap=best.gap), 0, stopping)
        # The phases measure anew what the opening has not settled.
        best = best._replace(residual=where(status == RUNNING, jnp.inf, best.residual))
        opened = first._replace(best=best, rounds=rounds, status=status)
        end = jax.lax.cond(worst_member(status == RUNNING), finished, lambda state: state, opened)
        end = end._replace(factors=factors)
    end = end._replace(best=_final(setting, end, valid))
    if bar is not None:
        _show(bar, setting, end, end.rounds, True)
    return end


def _finished(setting: Setting, bar: Bar | None, begun: State) -> State:
    """The state once the phases have given every member a status."""
    stopping, phases = setting.stopping, [_PHASES[step](setting) for step in setting.plan.phases]

    def propose(index: int, state: State, active: jax.Array) -> tuple[PyTree, State]:
        x, memory = phases[index].propose(state.best, state.memories[index], state.rounds, active)
        return x, _remembering(state, index, memory)

    def assess(index: int, state: State, trial: Point) -> State:
        outcome = phases[index].assess(state.best, state.memories[index], state.rounds, trial)
        successor = index + 1 if index + 1 < len(phases) else max(index - 1, 0)
        return _remembering(state, index, outcome.memory)._replace(
            phase=where(outcome.hands_over, successor, index).astype(jnp.int32),
            best=outcome.best,
            rounds=jnp.minimum(outcome.rounds, stopping.max_rounds),
            status=status_of(outcome.measurements, outcome.rounds, stopping),
        )

    def turn(state: State) -> State:
        # A batched switch would run every branch, so a tile plays its members' earliest phase.
        is_running = state.status == RUNNING
        phase = -worst_member(-where(is_running, state.phase, len(phases) - 1))
        active = is_running & (state.phase == phase)
        x, proposed = _switch(phase, propose, len(phases), state, active)
        now = _switch(phase, assess, len(phases), proposed, setting.evaluate(x))
        now = select(is_live(active), now, state)
        if bar is not None:
            _show(bar, setting, now, stopping.max_rounds, False)
        return now

    def goes_on(state: State) -> jax.Array:
        # The rounds always pass. Were the test on one number, XLA would copy the whole loop many
        # times over in search of a trip count.
        return worst_member((state.status == RUNNING) & (state.rounds >= 0))

    begun = begun._replace(memories=tuple(phase.init(begun.best) for phase in phases))
    return jax.lax.while_loop(goes_on, turn, begun)._replace(memories=())


def _final(setting: Setting, end: State, valid: jax.Array) -> Incumbent:
    """The incumbent with its gap. The default method gives back a start that it has not beaten."""
    best, start = end.best, setting.start
    if setting.match.game.method.is_default:
        is_worse = (start.point.fall_to(best.point) < 0) & jnp.all(start.point.misses == 0)
        best = select(is_worse & (end.status != Status.CONVERGED.value), start, best)
    if not setting.plan.follows_gap:
        by_prox = setting.mirror.is_euclidean and not setting.match.game.method.is_projection_free
        best = best._replace(gap=setting.gap(best, by_prox))
    return best._replace(
        gap=where(valid, best.gap, jnp.inf), residual=jnp.fmin(best.residual, jnp.inf)
    )


def _remembering(state: State, index: int, memory: Any) -> State:
    memories: Sequence[Any] = state.memories
    return state._replace(memories=(*memories[:index], memory, *memories[index + 1 :]))


def _switch(index: jax.Array, function: Callable[..., Any], count: int, *operands: Any) -> Any:
    return jax.lax.switch(index, [functools.partial(function, i) for i in range(count)], *operands)


def _show(bar: Bar, setting: Setting, state: State, total: jax.Array, done: bool) -> None:
    best = state.best
    figure = {"residual": best.residual} if setting.stopping.max_gap is None else {"gap": best.gap}
    count, total, figure = jax.tree.map(worst_member, (state.rounds, total, figure))
    bar.show(count, total, done, **figure)
