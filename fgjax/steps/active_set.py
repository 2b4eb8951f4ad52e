"""Pivoting for a quadratic f: the fully corrective response on a small support.

It ends the solve only if a fresh gradient confirms it. Otherwise Newton steps take over.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.members import sharing, worst_member
from fgjax.base.vectors import (
    ROUNDINGS,
    clip,
    inner,
    largest,
    ratio,
    ravel,
    select,
    take,
    total,
    where,
)
from fgjax.linear import pivoting
from fgjax.linear.hessian import hessian_at
from fgjax.linear.pivoting import Kinks
from fgjax.optimality.error import Sizes, residual_of, rounding_floor
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Point, State
from fgjax.solve.termination import RUNNING, Measurements, status_of

_FEW_FREE = 8  # entries of a cold start; more would mostly have to leave the support again
_ATTEMPTS = 4  # each goes on from the last, with an empty tableau and none of its rounding

Attempt = Callable[[Incumbent, jax.Array, jax.Array], tuple[Incumbent, pivoting.Result]]


def attempted(
    setting: Setting, attempt: Attempt, first: State, is_active: jax.Array, goal: Any
) -> State:
    """Repeat `attempt(incumbent, rounds left, active)` until the residual is within a goal."""

    def again(last: tuple[State, jax.Array, jax.Array]) -> tuple[State, jax.Array, jax.Array]:
        before, active, count = last
        best, found = attempt(before.best, setting.stopping.max_rounds - before.rounds, active)
        now = before._replace(best=best, rounds=before.rounds + found.rounds, factors=found.support)
        goes_on = active & ~found.has_failed & ~(best.residual <= goal)
        return select(active, now, before), goes_on, count + 1

    return jax.lax.while_loop(
        lambda last: worst_member(last[1]) & (last[2] < _ATTEMPTS),
        again,
        (first, is_active, jnp.int32(0)),
    )[0]


def judged(setting: Setting, end: State, is_kept: jax.Array) -> State:
    """The state with its status, at the start again unless its point `is_kept`."""
    best = end.best._replace(gap=setting.gap(end.best)) if setting.plan.follows_gap else end.best
    best = select(is_kept, best, setting.start)
    measured = Measurements(residual=best.residual, gap=best.gap, is_final=False)
    status = where(end.status == RUNNING, status_of(measured, 0, setting.stopping), end.status)
    # The other steps measure anew what pivoting has not settled.
    best = best._replace(residual=where(status == RUNNING, jnp.inf, best.residual))
    return end._replace(best=best, status=status)


class ActiveSet:
    """Pivoting steps from the start, and the check of where they end."""

    def __init__(self, setting: Setting) -> None:
        self.setting, start = setting, setting.start.point
        self.vector, self.unravel = ravel(start.x)
        net, objective = setting.problem.term.elastic(start.x), setting.problem.objective
        assert net is not None
        parts = zip((net.l1, net.lower, net.upper), (0, -jnp.inf, jnp.inf), strict=True)
        l1, lower, upper = (jnp.asarray(b if a is None else a, start.value.dtype) for a, b in parts)
        self.kinks = Kinks(-l1, l1, lower, upper)
        self.least_pivot = float(jnp.finfo(l1.dtype).eps) ** 0.5  # so that half the digits last
        self.l2, self.total = net.l2, net.total
        self.hessian = hessian_at(objective, start.x, setting.plan.smoothness)
        self.quadratic = self._quadratic()
        self.empty = pivoting.no_support(self.vector, self.quadratic.has_sum)

    def _ridge(self, x: jax.Array) -> jax.Array | float:
        return 0.0 if self.l2 is None else self.l2 * x

    def _gradient(self, at: Point) -> jax.Array:
        return ravel(at.gradient)[0] + self._ridge(ravel(at.x)[0])

    def _quadratic(self) -> pivoting.Quadratic:
        """The Hessian's rows: read from f's own matrix or one that a tile shares, or multiplied."""
        hessian, ones = self.hessian, jnp.ones_like(self.vector)
        matrix = self.setting.problem.objective.hessian_matrix(self.setting.start.point.x)
        diagonal, formed = hessian.known_diagonal(), None
        roots = None if diagonal is None else jnp.sqrt(abs(diagonal + self._ridge(ones)))

        def unit(j: jax.Array) -> jax.Array:
            return jax.nn.one_hot(j, len(ones), dtype=ones.dtype)

        def with_ridge(row: pivoting.Row) -> pivoting.Row:
            return lambda j: row(j) + self._ridge(unit(j))

        if matrix is None:
            members = sharing(hessian.product(ones), hessian.gradient + self.kinks.above)
            is_formed, read = pivoting.formed_if_shared(hessian.matrix, ones, members)
            formed = is_formed, with_ridge(read)
        row = with_ridge(lambda j: hessian.product(unit(j)) if matrix is None else take(matrix, j))
        has_sum = self.total is not None
        return pivoting.Quadratic(row, roots, self.kinks, has_sum, self.least_pivot, formed=formed)

    def _first(self) -> jax.Array:
        """The start if few of its entries are free, or else a corner near it."""
        x, kinks, start = self.vector, self.kinks, self.setting.start.point
        is_free, gradient = kinks.is_free(x), self._gradient(start)
        if self.total is None:
            downhill, uphill = select(
                gradient > 0, (kinks.lower, kinks.upper), (kinks.upper, kinks.lower)
            )
            bound = where(jnp.isfinite(downhill), downhill, uphill)
            corner = where(kinks.above > 0, clip(0, kinks.lower, kinks.upper), bound)
            corner = where(is_free & jnp.isfinite(corner), corner, x)
        else:
            constraint = self.setting.problem.term.constraint
            assert constraint is not None
            corner = ravel(constraint.lmo(self.unravel(gradient)))[0]
        few = where(self.setting.is_warm, self.empty.tableau.room - 2, _FEW_FREE)
        return where(total(is_free) < few, x, corner)

    def run(self, state: State, budget: jax.Array) -> State:
        """Step until no entry is violated, and measure the point that is reached."""
        setting, start, valid = self.setting, self.setting.start, state.status == RUNNING

        def attempt(last: Incumbent, limit: jax.Array, active: jax.Array) -> Any:
            x, gradient = ravel(last.point.x)[0], self._gradient(last.point)
            found = pivoting.minimise(self.quadratic, x, gradient, limit, active)
            return self._measured(found), found

        first = setting.unmeasured(setting.evaluate(self.unravel(self._first())), start.scales)
        state = state._replace(best=first, factors=self.empty)
        end = attempted(
            setting, attempt, state, valid, ROUNDINGS * jnp.finfo(self.vector.dtype).eps
        )
        at = end.best.point
        # A point that rounding has kept from being confirmed may lie far out in a flat valley.
        tableau = end.factors.tableau
        is_unfinished = (tableau.room <= 0) | (end.rounds >= budget) | (tableau.count <= 2)
        is_kept = (end.best.residual <= setting.stopping.tol) | (
            is_unfinished & (start.point.fall_to(at) > 0)
        )
        is_kept &= valid & at.is_finite(start.point) & self._has_its_sum(ravel(at.x)[0])
        return judged(setting, end, is_kept)

    def _has_its_sum(self, x: jax.Array) -> jax.Array | bool:
        eps = jnp.finfo(x.dtype).eps
        return self.total is None or abs(total(x) - self.total) <= 2 * ROUNDINGS * eps * self.total

    def _measured(self, found: pivoting.Result) -> Incumbent:
        """The point with its Newton decrement, if its support is right and well conditioned."""
        setting, support, x, kinks = self.setting, found.support, found.x, self.kinks
        at, eps = setting.evaluate(self.unravel(x)), jnp.finfo(x.dtype).eps
        raw, is_free, has_sum = self._gradient(at), support.is_free, self.total is not None
        level = support.mean(raw + found.slopes) if has_sum else jnp.zeros((), x.dtype)
        gradient = raw - level
        residual = where(is_free, gradient + found.slopes, 0)
        move = -support.solve(residual)
        change = self.hessian.product(move) + self._ridge(move)
        decrement = jnp.maximum(abs(inner(residual, move)), abs(inner(move, change))) / 2

        # The fixed entries are judged where that Newton step would end.
        change -= support.mean(residual + change) if has_sum else 0
        violation = where(is_free, 0, kinks.violation(x, gradient + change))
        sizes, spread = where(is_free, abs(x), 0), found.roots * x
        magnitude = found.roots * inner(found.roots, sizes) + abs(gradient)
        # A constant in every cost adds rounding to the slopes, which must still show their signs.
        noise = ROUNDINGS * eps * abs(level)
        worst = largest(
            where(is_free | (violation + noise <= 0), 0, (violation + noise) / magnitude)
        )
        is_right = (worst <= ROUNDINGS * eps) & found.is_finished
        is_right &= found.inflation * self.least_pivot <= 1
        curved = inner(support.diagonal * sizes, sizes)
        error = decrement + worst**2 * curved / self.least_pivot + inner(eps * spread, eps * spread)
        error += found.inflation * noise * total(ratio(noise, support.diagonal))

        curvature = abs(inner(x, self.hessian.product(x) + self._ridge(x)))
        linear = inner(abs(found.slopes), sizes)
        scale = Sizes(
            at.value + at.penalty,
            curved + curvature + linear,
            rounding_floor(linear, curvature, eps),
        )
        # Amounts of F so small that their errors underflow are left to float64.
        is_right &= (scale.tolerance(eps) * eps >= jnp.finfo(x.dtype).tiny) | (largest(x) == 0)
        subgradient = gradient + clip(-gradient, *kinks.slopes(x))
        relative = residual_of(error, scale, setting.stopping.tol, eps)
        return setting.unmeasured(at, setting.start.scales)._replace(
            subgradient=self.unravel(subgradient), residual=where(is_right, relative, jnp.inf)
        )
