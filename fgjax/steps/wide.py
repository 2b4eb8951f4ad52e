"""The problem as Newton steps see it: on one vector, in float64, inside an island."""

import copy

import jax
import jax.numpy as jnp

from fgjax.base.islands import widened_for_island
from fgjax.base.vectors import inner, ravel
from fgjax.game.multipliers import Pair
from fgjax.linear.hessian import Hessian, Smoothness, hessian_at
from fgjax.linear.lagrangian import lagrangian
from fgjax.optimality.scaling import equilibrate
from fgjax.optimality.splitting import Splitting
from fgjax.penalties.joint import join
from fgjax.solve.plan import Factorise
from fgjax.solve.setting import Setting
from fgjax.solve.state import Point


class WideProblem:
    """A setting's problem. A ridge alone is as smooth as f, so it is counted as part of f.

    Attributes:
        dtype: the caller's precision, which is that of the data and of the answer.
        eps: its machine epsilon.
        start: the start, in the own set.
        columns: the scale of each entry, from the coupled operators.
        is_quadratic: whether f is its own quadratic model.
    """

    def __init__(self, setting: Setting) -> None:
        self.plan, self.dtype = setting.plan, setting.start.residual.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        given = setting.given, setting.x0, ravel(setting.start.point.x)[0]
        problem, x0, self.start = widened_for_island(given, self.dtype)
        self.objective, self.unravel = problem.objective.prepared(self.start.dtype), ravel(x0)[1]
        self.is_quadratic = self.plan.smoothness is Smoothness.QUADRATIC

        self.term, self.ridge, net = problem.term, None, problem.term.elastic(x0)
        if not self.plan.has_face and net is not None and net.l2 is not None:
            self.ridge = jnp.minimum(net.l2, jnp.finfo(self.start.dtype).max ** 0.5)
            problem = problem._replace(term=join(None, None, x0))
        self.sparsity = problem.sparsity
        is_dense = self.plan.factorise is Factorise.ALWAYS and self.sparsity is None
        self.problem, x0 = problem, self.unravel(self.start) if problem.couplings.are_curved else x0
        self.splitting = Splitting(problem, x0, self.plan.splits, is_dense).by_entry()
        self.columns = equilibrate(self.splitting).columns

    def at(self, x: jax.Array) -> "WideProblem":
        """The problem with the tangents of its curved constraints taken at x."""
        problem = copy.copy(self)
        problem.splitting = self.splitting.at(x)
        return problem

    def with_curves(self, x: jax.Array, multipliers: jax.Array) -> Hessian:
        """The Hessian of the Lagrangian."""
        at = self.unravel(x)
        return hessian_at(lagrangian(self.problem, at, multipliers), at, self.plan.smoothness)

    def linearised(self, x: jax.Array) -> tuple[Point, Hessian]:
        """The point, evaluated, and f's Hessian there."""
        hessian = hessian_at(self.objective, self.unravel(x), self.plan.smoothness)
        hessian = hessian if self.ridge is None else hessian.with_ridge(self.ridge, x)
        return self._point(x, hessian.value, hessian.gradient), hessian

    def rounded(self, x: jax.Array) -> jax.Array:
        """The nearest vector that the caller's precision holds."""
        kind = jnp.finfo(self.dtype)
        return jax.lax.reduce_precision(x, kind.nexp, kind.nmant)

    def returned(self, at: Point, pair: Pair, curved: jax.Array) -> tuple[Point, Pair]:
        """The rounded point in the setting's terms, given H times the move that rounds it."""
        x, gradient = self.rounded(at.x), at.gradient + curved
        value = at.value + inner(at.gradient + curved / 2, x - at.x)
        if self.ridge is None:
            return self._point(x, value, gradient), pair
        inside, slopes = self.term.nearest(self.unravel(x)), self.ridge * x
        smooth = value - inner(slopes, x) / 2, gradient - slopes
        point = Point(ravel(inside)[0], *smooth, self.term.value(inside), at.violations)
        return point, Pair(slopes, point.x)

    def _point(self, x: jax.Array, value: jax.Array, gradient: jax.Array) -> Point:
        coupled, violations = self.splitting.coupled_value(x)
        return Point(x, value, gradient, self.splitting.own_term.value(x) + coupled, violations)
