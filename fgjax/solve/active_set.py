"""The opening for a quadratic f: the fully corrective response on a small support.

It ends the solve only if a fresh gradient confirms it. Otherwise the other phases go on from there.
"""

import jax
import jax.numpy as jnp

from fgjax.base.members import sharing, worst_member
from fgjax.base.vectors import clip, inner, largest, ratio, ravel, select, take, total, where
from fgjax.model import pivoting
from fgjax.model.hessian import hessian_at
from fgjax.model.pivoting import MOST_STEPS, ROUNDINGS, Kinks
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Opening, Point

_FEW_LOOSE = 8  # entries of a cold start; more would mostly have to leave the support again
ATTEMPTS = 4  # each goes on from the last, with an empty tableau and none of its rounding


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
        """The start if few of its entries are loose, or else a corner near it."""
        x, kinks, start = self.vector, self.kinks, self.setting.start.point
        is_loose, gradient = kinks.is_loose(x), self._gradient(start)
        if self.total is None:
            downhill, uphill = select(
                gradient > 0, (kinks.lower, kinks.upper), (kinks.upper, kinks.lower)
            )
            bound = where(jnp.isfinite(downhill), downhill, uphill)
            corner = where(kinks.above > 0, clip(0, kinks.lower, kinks.upper), bound)
            corner = where(is_loose & jnp.isfinite(corner), corner, x)
        else:
            constraint = self.setting.problem.term.constraint
            assert constraint is not None
            corner = ravel(constraint.lmo(self.unravel(gradient)))[0]
        few = MOST_STEPS - 2 if self.setting.is_warm else _FEW_LOOSE
        return where(total(is_loose) < few, x, corner)

    def run(self, valid: jax.Array) -> Opening:
        """Step until no entry is violated, and measure the point that is reached."""
        setting, eps = self.setting, jnp.finfo(self.vector.dtype).eps
        start, stopping = setting.start, setting.stopping

        def attempt(
            last: tuple[Opening, jax.Array, jax.Array],
        ) -> tuple[Opening, jax.Array, jax.Array]:
            before, active, count = last
            at, limit = before.best.point, stopping.max_rounds - before.rounds
            found = pivoting.minimise(
                self.quadratic, ravel(at.x)[0], self._gradient(at), limit, active
            )
            now = Opening(self._measured(found), before.rounds + found.rounds, found.support)
            again = active & ~found.has_failed & ~(now.best.residual <= ROUNDINGS * eps)
            return select(active, now, before), again, count + 1

        first = setting.unmeasured(setting.evaluate(self.unravel(self._first())), start.scales)
        nothing = Opening(
            first, jnp.int32(0), pivoting.no_support(self.vector, self.quadratic.has_sum)
        )
        end = jax.lax.while_loop(
            lambda last: worst_member(last[1]) & (last[2] < ATTEMPTS),
            attempt,
            (nothing, valid, jnp.int32(0)),
        )[0]
        best, at = end.best, end.best.point
        is_kept = (best.residual <= stopping.tol) | (start.point.fall_to(at) > 0)
        is_kept &= valid & at.is_finite(start.point) & self._has_its_sum(ravel(at.x)[0])
        if setting.plan.follows_gap:
            best = best._replace(gap=setting.gap(best))
        return end._replace(best=select(is_kept, best, start))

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

        # The held entries are judged where that Newton step would end.
        change -= support.mean(residual + change) if has_sum else 0
        violation = where(is_free, 0, kinks.violation(x, gradient + change))
        magnitude = found.magnitude + abs(raw) + abs(level)
        violation = where(violation <= 0, 0, violation / magnitude)
        worst, sizes = largest(violation), where(is_free, abs(x), 0)
        is_right = (worst <= ROUNDINGS * eps) & found.is_finished
        is_right &= found.inflation * self.least_pivot <= 1
        curved = inner(support.diagonal * sizes, sizes)
        error = decrement + worst**2 * curved / self.least_pivot

        # A constant in F, or a gradient that a bound absorbs, must not loosen the test.
        size = jnp.minimum(abs(at.value + at.penalty), curved + inner(abs(found.slopes), sizes))
        floor = ROUNDINGS * eps * (inner(where(is_free, abs(raw), 0), sizes) + eps * curved)
        room = size + floor / jnp.maximum(setting.stopping.tol, eps)
        # Amounts of F so small that their errors underflow are left to the scaled Newton steps.
        is_right &= (room * eps**2 >= jnp.finfo(x.dtype).tiny) | (largest(residual) == 0)
        is_right &= jnp.isfinite(room + error)
        subgradient = gradient + clip(-gradient, *kinks.slopes(x))
        error = jnp.maximum(error, where(largest(subgradient) == 0, 0, eps * size))
        relative = where(error == 0, 0, ratio(error, room, jnp.inf))
        return setting.unmeasured(at, setting.start.scales)._replace(
            subgradient=self.unravel(subgradient), residual=where(is_right, relative, jnp.inf)
        )
