"""The one loop: the plan's steps take turns until every member has a status."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from fgjax.base.members import worst_member
from fgjax.base.vectors import all_finite, select, where
from fgjax.solve.plan import Kind
from fgjax.solve.setting import Setting
from fgjax.solve.solution import Status
from fgjax.solve.state import Incumbent, State, Step
from fgjax.solve.termination import MOST_ROUNDS, RUNNING, Measurements, status_of
from fgjax.steps.active_set import ActiveSet
from fgjax.steps.dual_active_set import DualActiveSet
from fgjax.steps.first_order import FirstOrder
from fgjax.steps.newton import Newton
from fgjax.steps.primal_dual import PrimalDual
from fgjax.steps.rounds import Approach

_STEPS: dict[Kind, Callable[[Setting], Step]] = {
    Kind.ACTIVE_SET: ActiveSet,
    Kind.DUAL_ACTIVE_SET: DualActiveSet,
    Kind.FIRST_ORDER: FirstOrder,
    Kind.APPROACH: Approach,
    Kind.PRIMAL_DUAL: PrimalDual,
    Kind.NEWTON: Newton,
}
_BUDGET_GROWTH = 4  # each time that Newton steps hand back to the rounds


def run(setting: Setting, valid: jax.Array) -> State:
    """Solve from the setting's start."""
    plan, at = setting.plan, setting.start.point
    finite = all_finite((setting.given_start, at.x, at.value, at.gradient))
    measured = Measurements(valid=valid, finite=finite, is_final=False)
    status = status_of(measured, 0, setting.stopping)
    never, zero = jnp.full_like(at.value, jnp.inf), jnp.zeros_like(at.value)
    state = State(setting.start, jnp.int32(0), status, never, zero)
    if plan.pivoting is not None:
        state = _STEPS[plan.pivoting](setting).run(state, setting.stopping.max_rounds)
    factors, state = state.factors, state._replace(factors=None)

    def turn(state: State, budget: jax.Array) -> State:
        for kind in plan.steps:
            state = _STEPS[kind](setting).run(state, budget)
        return state

    def again(last: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        return turn(*last), jnp.minimum(last[1], MOST_ROUNDS // _BUDGET_GROWTH) * _BUDGET_GROWTH

    def is_running(last: tuple[State, jax.Array]) -> jax.Array:
        return worst_member(last[0].status == RUNNING)

    budget = jnp.int32(min(plan.budget, MOST_ROUNDS))
    if plan.alternates:
        state, _ = jax.lax.while_loop(is_running, again, (state, budget))
    else:
        state = turn(state, budget)
    state = state._replace(best=_final(setting, state, valid), factors=factors)
    setting.show(state, is_done=True)
    return state


def _final(setting: Setting, end: State, valid: jax.Array) -> Incumbent:
    """The incumbent with its gap. The default method gives back a start that it has not beaten."""
    best, start = end.best, setting.start
    if setting.match.game.method.is_default:
        is_worse = (start.point.fall_to(best.point) < 0) & jnp.all(start.point.violations == 0)
        best = select(is_worse & (end.status != Status.CONVERGED.value), start, best)
    if not setting.plan.follows_gap:
        by_prox = setting.mirror.is_euclidean and not setting.match.game.method.is_projection_free
        best = best._replace(gap=setting.gap(best, by_prox))
    return best._replace(
        gap=where(valid, best.gap, jnp.inf), residual=jnp.fmin(best.residual, jnp.inf)
    )
