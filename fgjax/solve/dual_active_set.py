"""The opening for a strictly convex quadratic under linear limits: pivoting on the multipliers.

It ends the solve only if the duality gap confirms it. Otherwise Newton steps go on from the start.
"""

import jax
import jax.numpy as jnp

from fgjax.base.members import sharing, worst_member
from fgjax.base.vectors import inner, norm, ratio, ravel, select, take, total, where
from fgjax.game.multipliers import Landing
from fgjax.model import pivoting
from fgjax.model.dual import ActiveRows, conjugate, whitened
from fgjax.model.duality import balanced
from fgjax.model.hessian import hessian_at
from fgjax.model.pivoting import ROUNDINGS
from fgjax.model.scaling import lengths_at, row_sizes
from fgjax.solve.active_set import ATTEMPTS
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Opening, Point

_LEAST_PIVOT = 16  # roundings: the gap checks the answer, so the inverse need not be accurate


class DualActiveSet:
    """Pivoting steps on the dual, and the check of where they end."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.splitting = setting, setting.splitting
        x, objective = setting.start.point.x, setting.problem.objective
        self.unravel, self.kinks = ravel(x)[1], conjugate(self.splitting)
        self.hessian = hessian_at(objective, x, setting.plan.smoothness)
        matrix = objective.hessian_matrix(x)
        matrix = self.hessian.matrix() if matrix is None else matrix
        self.diagonal, self.whitened = jnp.diagonal(matrix), whitened(self.splitting, matrix)
        rows = self.whitened.rows
        self.norms = jnp.sqrt(jnp.sum(rows**2, axis=1))
        members = sharing(rows, self.hessian.gradient)
        self.gram = pivoting.formed_if_shared(lambda: rows @ rows.T, self.norms, members)

    def _first(self) -> jax.Array:
        """No multipliers, or a warm start's with those of the bounds that hold its point."""
        splitting, start = self.splitting, self.setting.start
        if not self.setting.is_warm:
            return jnp.zeros_like(start.landing.multiplier)
        x, gradient = ravel(start.point.x)[0], ravel(start.point.gradient)[0]
        known = balanced(splitting, x, gradient, jnp.nan_to_num(start.landing.multiplier))
        bound = where(known > 0, self.kinks.above, self.kinks.below)
        is_row = splitting.where(lambda block: block.is_row)
        return where(jnp.isfinite(bound) & (is_row | (splitting.image(x) == bound)), known, 0)

    def run(self, valid: jax.Array) -> Opening:
        """Step until no row is violated, and measure the point that is reached."""
        setting, start, stopping = self.setting, self.setting.start, self.setting.stopping

        def attempt(
            last: tuple[Opening, jax.Array, jax.Array],
        ) -> tuple[Opening, jax.Array, jax.Array]:
            before, active, count = last
            at, known = before.best.point, before.best.landing.multiplier
            x, found = self._pivoted(at, known, stopping.max_rounds - before.rounds, active)
            now = Opening(self._measured(at, x, found), before.rounds + found.rounds, found.support)
            again = active & ~found.has_failed & ~(now.best.residual <= stopping.tol)
            return select(active, now, before), again, count + 1

        first = start._replace(landing=start.landing._replace(multiplier=self._first()))
        nothing = Opening(first, jnp.int32(0), pivoting.no_support(self.norms, False))
        end = jax.lax.while_loop(
            lambda last: worst_member(last[1]) & (last[2] < ATTEMPTS),
            attempt,
            (nothing, valid & self.whitened.is_sound, jnp.int32(0)),
        )[0]
        best = end.best
        if setting.plan.follows_gap:
            best = best._replace(gap=setting.gap(best))
        best = select(best.residual <= stopping.tol, best, start)
        return Opening(best, end.rounds, ActiveRows(self.whitened, end.factors))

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
        landing = Landing(multipliers, inside)
        x = splitting.point(x, landing)

        at, image = setting.evaluate(self.unravel(x)), splitting.image(x)
        gradient = ravel(at.gradient)[0]
        subgradient = gradient + splitting.adjoint(multipliers)
        error = total((self.whitened.root @ subgradient) ** 2) / 2
        error += inner(abs(multipliers), abs(image - inside))
        lengths = lengths_at(x, gradient, self.diagonal, None, setting.equilibration)
        sizes = row_sizes(splitting, x, lengths)
        is_right = jnp.all(at.misses <= tol * splitting.of_coupled(sizes))
        is_right &= at.is_finite(setting.start.point)

        # A constant in F must not loosen the test, and no error below F's rounding can be shown.
        by_rows = inner(abs(multipliers), sizes)
        terms = inner(self.diagonal * x + gradient * jnp.sign(gradient * x), x) + by_rows
        size = jnp.minimum(abs(at.value), terms)
        room = size + ROUNDINGS * eps * (by_rows + eps * terms) / jnp.maximum(tol, eps)
        is_right &= (room * eps**2 >= jnp.finfo(x.dtype).tiny) & found.is_finished
        relative = ratio(jnp.maximum(error, eps * size), room, jnp.inf)
        return setting.unmeasured(at, setting.start.scales)._replace(
            subgradient=self.unravel(subgradient),
            landing=landing,
            residual=where(is_right & jnp.isfinite(room), relative, jnp.inf),
        )
