"""Pivoting for a strictly convex quadratic under linear limits, on the multipliers.

It ends the solve only if the duality gap confirms it. Otherwise Newton steps go on from the start.
"""

from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.members import sharing
from fgjax.base.vectors import ROUNDINGS, inner, largest, norm, ravel, take, total, where
from fgjax.game.multipliers import Pair
from fgjax.linear import pivoting
from fgjax.linear.dual import ActiveRows, conjugate, whitened
from fgjax.linear.hessian import hessian_at
from fgjax.optimality.duality import balanced
from fgjax.optimality.error import Sizes, residual_of, rounding_floor, row_error
from fgjax.optimality.scaling import x_scale_for
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Point, State
from fgjax.solve.termination import RUNNING
from fgjax.steps.active_set import attempted, judged

_LEAST_PIVOT = 16  # roundings: the gap checks the answer, so the inverse need not be accurate


class DualActiveSet:
    """Pivoting steps on the dual, and the check of where they end."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.splitting = setting, setting.splitting
        x, objective = setting.start.point.x, setting.problem.objective
        self.unravel, self.kinks = ravel(x)[1], conjugate(self.splitting)
        self.hessian = hessian_at(objective, x, setting.plan.smoothness)
        matrix, vector = self.hessian.matrix(), ravel(x)[0]
        self.diagonal, self.whitened = jnp.diagonal(matrix), whitened(self.splitting, matrix)
        minimiser = (self.hessian.gradient - matrix @ vector) / self.diagonal
        self.x_scale = x_scale_for(self.splitting, jax.lax.rsqrt(self.diagonal), minimiser, vector)
        rows = self.whitened.rows
        self.norms = jnp.sqrt(jnp.sum(rows**2, axis=1))
        members = sharing(rows, self.hessian.gradient)
        self.gram = pivoting.formed_if_shared(lambda: rows @ rows.T, self.norms, members)

    def _first(self) -> jax.Array:
        """No multipliers, or a warm start's with those of the bounds that hold its point."""
        splitting, start = self.splitting, self.setting.start
        if self.setting.is_warm is False:
            return jnp.zeros_like(start.pair.multiplier)
        x, gradient = ravel(start.point.x)[0], ravel(start.point.gradient)[0]
        known = balanced(splitting, x, gradient, jnp.nan_to_num(start.pair.multiplier))
        bound = where(known > 0, self.kinks.above, self.kinks.below)
        is_row = splitting.mask(lambda block: block.is_row)
        return where(jnp.isfinite(bound) & (is_row | (splitting.image(x) == bound)), known, 0)

    def run(self, state: State, budget: jax.Array) -> State:
        """Step until no row is violated, and measure the point that is reached."""
        setting, start, tol = self.setting, self.setting.start, self.setting.stopping.tol

        def attempt(last: Incumbent, limit: jax.Array, active: jax.Array) -> Any:
            x, found = self._pivoted(last.point, last.pair.multiplier, limit, active)
            return self._measured(last.point, x, found), found

        first = start._replace(pair=start.pair._replace(multiplier=self._first()))
        state = state._replace(
            best=first, factors=pivoting.no_support(self.norms, False, len(self.diagonal))
        )
        end = attempted(
            setting, attempt, state, (state.status == RUNNING) & self.whitened.is_sound, tol
        )
        end = end._replace(factors=ActiveRows(self.whitened, end.factors))
        return judged(setting, end, end.best.residual <= tol)

    def _pivoted(
        self, at: Point, known: jax.Array, limit: jax.Array, active: jax.Array
    ) -> tuple[jax.Array, pivoting.Result]:
        """The dual's minimum, and x's best response to it."""
        (root, rows, _), x = self.whitened, ravel(at.x)[0]
        eps, image = jnp.finfo(x.dtype).eps, self.splitting.image(x)
        slope = root @ (ravel(at.gradient)[0] + self.splitting.adjoint(known))
        # A row that depends on active ones seems violated by rounding alone.
        noise = ROUNDINGS * eps * (self.norms * norm(slope) + abs(image))
        dual = pivoting.Quadratic(
            row=lambda j: rows @ take(rows, j),
            roots=self.norms,
            kinks=self.kinks,
            has_sum=False,
            least_pivot=_LEAST_PIVOT * eps,
            noise=noise,
            rank=len(x),
            formed=self.gram,
        )
        found = pivoting.minimise(dual, known, rows @ slope - image, limit, active)
        return x - (slope + (found.x - known) @ rows) @ root, found

    def _measured(self, last: Point, x: jax.Array, found: pivoting.Result) -> Incumbent:
        """The point after a step of refinement, with its duality gap if it is feasible."""
        setting, splitting, support = self.setting, self.splitting, found.support
        eps, tol = jnp.finfo(x.dtype).eps, setting.stopping.tol
        bounds = where(found.x > 0, self.kinks.above, self.kinks.below)
        bounds = where(found.x == 0, splitting.nearest(splitting.image(x)), bounds)
        gradient = ravel(last.gradient)[0] + self.hessian.product(x - ravel(last.x)[0])
        step, change = ActiveRows(self.whitened, support).solve(
            -(gradient + splitting.adjoint(found.x)), bounds - splitting.image(x)
        )
        x, multipliers = x + step, found.x + change
        is_equality = self.kinks.below == self.kinks.above
        multipliers = where(is_equality | (multipliers * found.x > 0), multipliers, 0)
        inside = where(multipliers == 0, splitting.nearest(splitting.image(x)), bounds)
        pair = Pair(multipliers, inside)
        x = splitting.closed(splitting.own_point(x, pair))

        at, image = setting.evaluate(self.unravel(x)), splitting.image(x)
        gradient = ravel(at.gradient)[0]
        subgradient = gradient + splitting.adjoint(multipliers)
        error = total((self.whitened.root @ subgradient) ** 2) / 2
        error += inner(abs(multipliers), abs(image - inside))
        violations = splitting.padded(at.violations)
        # A violated row with no multiplier adds nothing to the error, so only rounding may be left.
        strict = jnp.minimum(tol, ROUNDINGS**2 * eps)
        x_scale = jnp.minimum(self.x_scale, largest(x))  # a flat entry's scale can be far too large
        is_right = row_error(splitting, x, inside, violations, x_scale, strict, eps) <= strict
        is_right &= at.is_finite(setting.start.point) & found.is_finished

        # An equation's multiplier may only hold a constant, which must not loosen the test.
        linear = inner(where(is_equality, 0, abs(multipliers)), splitting.magnitude(x))
        curvature = abs(inner(x, self.hessian.product(x)))
        sizes = Sizes(
            at.value,
            curvature + linear,
            rounding_floor(jnp.minimum(linear, inner(abs(gradient), abs(x))), curvature, eps),
        )
        is_right &= sizes.tolerance(eps) * eps >= jnp.finfo(x.dtype).tiny
        return setting.unmeasured(at, setting.start.scales)._replace(
            subgradient=self.unravel(subgradient),
            pair=pair,
            residual=where(is_right, residual_of(error, sizes, tol, eps), jnp.inf),
        )
