"""The point of the central path at a given μ, and the linear solve behind its derivative.

With the multipliers λ of the cones, and each cone's curvature W, the linearised conditions read

    H·dx + Mᵀ·dλ = first,      dλ − W·(M·dx + δ·dλ) = second.

An equation has W = 1/δ, so that δ drops out of its row. Elsewhere δ·W is lost in rounding.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import PyTree, Scalar, inner, largest, ratio, ravel, select, total, where
from fgjax.derivatives.system import MOST_REFINEMENTS, Layout
from fgjax.linear.hessian import Smoothness, hessian_at
from fgjax.linear.lagrangian import lagrangian
from fgjax.linear.solvers import primal_dual_solver_for
from fgjax.linear.system import Part, System, curvature_of
from fgjax.numerics.cones import Cone, Iterate
from fgjax.objectives.base import Objective
from fgjax.optimality.scaling import equilibrate, x_scale_for
from fgjax.optimality.splitting import Splitting
from fgjax.problem import Problem
from fgjax.steps.barriers import part_of
from fgjax.steps.interior_point import FAILURE, InteriorPoint, PathPoint
from fgjax.steps.model import Model

Unknowns = tuple[jax.Array, list[jax.Array]]  # like x with the extras, and like each cone's image

_MOST_STEPS = 100  # five times what the path usually takes
_QUIET_STEPS = 2  # in a row: where x is right by symmetry, the duals need the second
_CURVED = 0.9  # of the model's curvature, by which f may exceed its tangent; a quadratic needs 0.5
_HALVINGS = 30
_NOISE = 1e-6  # relative: a change that rounding explains, once it has stopped shrinking
_TO_BOUNDARY = 0.95  # the share of the longest step that is taken
_LEAST_SHARE = 0.05  # of the present μ, at which a step aims
_TIGHT = 0.25  # δ·W, which is 1 for an equation
# Powers of eps: the path's dual and primal regularisation, in the metric; the same for the
# derivative's δ, which is refined away; and the most for its δ·W where W is finite.
_PROXIMAL, _SHIFT, _DELTA, _NEGLIGIBLE = 0.6, 0.75, 0.5, 0.75


class Centre(NamedTuple):
    """A central point. The lists have an item for each cone."""

    point: PathPoint
    multipliers: list[jax.Array]
    deltas: list[jax.Array]
    prices: jax.Array  # of the curved constraints, as `Splitting` lays them out


def newton_direction(cone: Cone, at: Iterate, y: jax.Array, mu: Scalar, delta: Any) -> Iterate:
    """The cone's step towards the central point at μ, if its image is y."""
    zero = jax.tree.map(jnp.zeros_like, at)
    return cone.direction(at, cone.scaling(at), y, cone.barrier_weight * mu, zero, delta)


def extras_in(problem: Problem, x: PyTree) -> int:
    """How many variables the barriers add to x."""
    extras = (each.term.barrier_extras(each.like) for each in problem.couplings.terms)
    return problem.term.barrier_extras(x) + sum(extras)


class _Path(InteriorPoint):
    """The interior-point method's start and matrices, for a path that ends at μ and not at 0.

    Its steps have no corrector, which can jam at a cone's boundary: no polish stands behind them.
    """

    def __init__(self, model: Model, mu: jax.Array) -> None:
        super().__init__(model)
        self.mu, self.eps = mu, jnp.finfo(mu.dtype).eps
        self.images = [each.image(self.start) for each in self.constraints]
        pairs = zip(self.constraints, self.images, strict=True)
        self.weight = jnp.maximum(
            sum(c.cone.barrier_weight * c.cone.degree(y) for c, y in pairs), 1
        )

    def level(self, at: PathPoint) -> jax.Array:
        """The μ of a central point with the same gap."""
        return at.complementarity() / self.weight

    def parts(self, at: PathPoint, deltas: Sequence[jax.Array]) -> list[Part]:
        """Each cone's term of the Newton matrix."""

        def part(each: Any, own: Iterate, y: jax.Array, delta: jax.Array) -> Part:
            step = functools.partial(newton_direction, each.cone, own, mu=self.mu, delta=delta)
            return part_of(each, jax.linearize(step, y)[1], y)

        return list(map(part, self.constraints, at.cones, self.images, deltas))

    def towards(
        self, at: PathPoint, target: jax.Array, boost: jax.Array
    ) -> tuple[PathPoint, jax.Array, jax.Array]:
        """Newton's direction to the central point at `target`, its length and its decrement²."""
        gradient = self.gradient + self.hessian.product(at.x - self.start)
        metric, size = self.metric(at.x, gradient), len(self.model.x)
        deltas = [self.eps**_PROXIMAL * each.steps(metric) for each in self.constraints]
        parts = self.parts(at, deltas)

        def direction(each: Any, own: Iterate, delta: jax.Array, move: Any = None) -> Iterate:
            y = each.image(at.x) + (0 if move is None else move.reshape(each.shape))
            return newton_direction(each.cone, own, y, target, delta)

        directions = functools.partial(map, direction, self.constraints, at.cones, deltas)
        solve = primal_dual_solver_for(
            System(self.hessian, parts, boost * self.eps**_SHIFT * metric)
        )
        dx, moves = solve(
            -gradient - self.adjoint(at.cones), self.cone_multipliers([*directions()])
        )
        way = PathPoint(dx, list(directions(moves)))
        # Some cones look no further than a full step, so they are shown a double one.
        found = zip(self.constraints, at.cones, optax.tree.scale(2, way.cones), strict=True)
        speeds = [each.cone.speed(own, each.cone.scaling(own), d) for each, own, d in found]

        # Two things never settle, and x needs neither: an extra variable that costs nothing, and
        # the slack of an inequality that the others force to be tight, which is then an equation.
        def inequalities(part: Part, delta: jax.Array) -> Part:
            is_inequality = part.weights * delta.ravel() < _TIGHT
            return part._replace(weights=is_inequality * part.weights)

        dx = dx.at[size:].set(0)
        curved = System(self.hessian, list(map(inequalities, parts, deltas)), 0 * dx).product(dx)
        return way, jnp.minimum(2 * _TO_BOUNDARY / largest(speeds), 1), inner(dx, curved)

    def deltas(self, at: PathPoint) -> list[jax.Array]:
        """δ: small beside the row's step, and nothing to speak of where W is finite."""
        metric = self.metric(self.start, self.gradient)

        def delta(each: Any, part: Part) -> jax.Array:
            weights = part.weights.reshape(each.shape)
            most = where(jnp.isfinite(weights), self.eps**_NEGLIGIBLE / weights, jnp.inf)
            return jnp.minimum(self.eps**_DELTA * each.steps(metric), most) * (each.cone.axes == 0)

        parts = self.parts(at, [jnp.zeros_like(y) for y in self.images])
        return list(map(delta, self.constraints, parts))


class _Carry(NamedTuple):
    point: PathPoint
    length: jax.Array  # of the last step
    boost: jax.Array  # of the primal regularisation
    quiet: jax.Array  # full steps in a row that have hardly moved x
    steps: jax.Array
    goes_on: jax.Array


class _Refined(NamedTuple):
    answer: Unknowns
    change: jax.Array
    is_solved: jax.Array
    steps: jax.Array
    goes_on: jax.Array


class Centring:
    """A problem with the barrier's weight μ, near its solution x. It is used inside an island."""

    def __init__(self, layout: Layout, problem: Problem, x: PyTree, mu: jax.Array) -> None:
        self.smoothness, self.mu, (self.x, self.unravel) = layout.smoothness, mu, ravel(x)
        self.problem = problem
        # A pattern has no place for extra variables.
        self.sparsity = None if extras_in(problem, x) else problem.sparsity
        self.splitting = splitting = Splitting(problem, x, layout.splits, self.sparsity is None)
        self.x_scale = x_scale_for(splitting, equilibrate(splitting).columns, None, self.x)
        # With this much, the metric is at least the barrier's curvature far from any bound.
        penalty = splitting.value(splitting.nearest(splitting.image(self.x)))
        self.penalty = abs(penalty) + 2 * mu * len(self.x)

    def _objective(self, prices: jax.Array) -> Objective:
        """f, with each curved constraint times its multiplier."""
        return lagrangian(self.problem, self.unravel(self.x), prices).prepared(self.mu.dtype)

    def _prices(self, path: _Path, at: PathPoint) -> jax.Array:
        """The multipliers of the curved blocks; 0 for the others."""
        return self.splitting.mask(lambda block: block.curve is not None) * path.multipliers(at)

    def _path(self, x: jax.Array, prices: jax.Array) -> _Path:
        """The path of the quadratic model at x, whose value and curvature are the Lagrangian's."""
        at = hessian_at(self._objective(prices), self.unravel(x), self.smoothness)
        splitting, gradient = self.splitting.at(x), at.gradient
        if splitting.curved:
            gradient -= splitting.adjoint(prices)
        facts = self.penalty, self.x_scale, float(jnp.finfo(x.dtype).eps), True
        hessian = curvature_of(at, True, self.sparsity)
        return _Path(Model(splitting, x, at.value, gradient, hessian, *facts), self.mu)

    def _damped(
        self, model: Model, prices: jax.Array, dx: jax.Array, length: jax.Array, mu: jax.Array
    ) -> jax.Array:
        """The length, halved until the Lagrangian is finite and near enough to its model."""
        objective, slope = self._objective(prices), inner(model.gradient, dx)
        if model.splitting.curved:
            slope += inner(prices, model.splitting.linear(dx))
        # The barrier's curvature makes up for an error that is small beside its weight.
        slope += _CURVED * inner(dx, model.hessian.product(dx)) + mu / 4

        def halve(last: Any) -> Any:
            t, count, _ = last
            fits = objective(self.unravel(model.x + t * dx)) <= model.value + t * slope
            return where(fits, t, t / 2), count + 1, ~fits & jnp.isfinite(t + slope)

        def goes_on(last: Any) -> jax.Array:
            return worst_member(last[2]) & (last[1] < _HALVINGS)

        return jax.lax.while_loop(goes_on, halve, (length, jnp.int32(0), jnp.asarray(True)))[0]

    def find(self, tol: jax.Array, is_needed: jax.Array) -> Centre:
        """The central point, to a Newton decrement of about `tol`; NaN if there is none."""
        first, size = self._path(self.x, jnp.zeros(self.splitting.size, self.mu.dtype)), len(self.x)
        is_quadratic = self.smoothness is Smoothness.QUADRATIC

        def advance(last: _Carry) -> _Carry:
            at, prices = last.point, self._prices(first, last.point)
            path = first if is_quadratic else self._path(at.x[:size], prices)
            # After a short step the point is off the path, so the next one mostly centres it.
            share = jnp.maximum((1 - last.length) ** 2, _LEAST_SHARE)
            target = jnp.maximum(share * path.level(at), self.mu)
            way, length, decrement = path.towards(at, target, last.boost)
            if not is_quadratic:
                length = self._damped(path.model, prices, way.x[:size], length, target)
            is_sound = jnp.isfinite(length + total(way.x))
            point = select(is_sound, at.moved(length, way), at)
            is_quiet = (target == self.mu) & (length == 1) & (decrement <= tol * self.mu)
            quiet = where(is_quiet, last.quiet + 1, 0)
            goes_on = (quiet < _QUIET_STEPS) & (last.steps + 1 < _MOST_STEPS)
            boost = last.boost * where(is_sound, 1, FAILURE)
            now = _Carry(point, where(is_sound, length, 0), boost, quiet, last.steps + 1, goes_on)
            return select(is_live(last.goes_on), now, last)

        one = jnp.ones_like(self.mu)
        start = _Carry(first.first(), one, one, jnp.int32(0), jnp.int32(0), is_needed)
        end = jax.lax.while_loop(lambda carry: worst_member(carry.goes_on), advance, start)
        at = end.point._replace(x=where(end.quiet == _QUIET_STEPS, end.point.x, jnp.nan))
        pairs = zip(first.constraints, at.cones, strict=True)
        multipliers = [each.cone.multiplier(own) for each, own in pairs]
        return Centre(at, multipliers, first.deltas(at), self._prices(first, at))

    def solve(self, centre: Centre, targets: Unknowns, transposed: bool, tol: Scalar) -> Unknowns:
        """The solution of the linearised conditions, or of their transpose; or NaN."""
        path = self._path(centre.point.x[: len(self.x)], centre.prices)
        parts = path.parts(centre.point, centre.deltas)
        metric = path.metric(path.start, path.gradient)
        solve = primal_dual_solver_for(System(path.hessian, parts, path.eps**_SHIFT * metric))
        deltas = [delta.ravel() for delta in centre.deltas]

        def each(function: Callable[..., jax.Array], *lists: Any) -> list[jax.Array]:
            return list(map(function, parts, *lists))

        def adjoint(multipliers: list[jax.Array]) -> jax.Array:
            return functools.reduce(jnp.add, each(lambda p, v: p.operator.adjoint(v), multipliers))

        # The transpose has W on the other side of the multipliers.
        def before(vectors: list[jax.Array]) -> list[jax.Array]:
            return each(lambda p, v: -p.weigh(v), vectors) if transposed else vectors

        def after(images: list[jax.Array]) -> list[jax.Array]:
            return each(lambda p, y: -y if transposed else p.weigh(y), images)

        def correction(answer: Unknowns) -> Unknowns:
            dx, multipliers = answer[0], before(answer[1])
            images = each(lambda p, delta, v: p.operator.apply(dx) + delta * v, deltas, multipliers)
            second = each(lambda _, t, v, w: t + (w - v), targets[1], answer[1], after(images))
            # A sparse factor passes on no multiplier from a row that has no weight.
            passed = each(lambda p, v: where(p.weights > 0, v, 0), before(second))
            rest = each(lambda _, v, w, u: v + (w - u), multipliers, before(second), passed)
            step, moves = solve(targets[0] - path.hessian.product(dx) - adjoint(rest), passed)
            return step, list(map(jnp.add, second, after(moves)))

        return _refined(correction, targets, metric, tol)


def _refined(
    correction: Callable[[Unknowns], Unknowns], targets: Unknowns, metric: jax.Array, tol: Scalar
) -> Unknowns:
    """The sum of corrections from 0, once they are within `tol`; NaN if they never are."""
    # What dx would be if no cone held it, since the answer itself may be 0.
    reach = inner(ratio(targets[0], metric), targets[0])

    def refine(last: _Refined) -> _Refined:
        step = correction(last.answer)
        answer = jax.tree.map(jnp.add, last.answer, step)
        change, size = (inner(metric * v[0], v[0]) for v in (step, answer))
        size += _NOISE**2 * reach
        is_noise = (change >= last.change) & (change <= _NOISE**2 * size)
        is_solved = (is_noise | (change <= (tol / 16) ** 2 * size)) & (last.steps > 0)
        goes_on = ~is_solved & (last.steps + 1 < MOST_REFINEMENTS) & jnp.isfinite(size)
        now = _Refined(answer, change, is_solved, last.steps + 1, goes_on)
        return select(is_live(last.goes_on), now, last)

    zeros, no = jax.tree.map(jnp.zeros_like, targets), jnp.asarray(False)
    start = _Refined(zeros, jnp.inf + reach, no, jnp.int32(0), ~no)
    end = jax.lax.while_loop(lambda last: worst_member(last.goes_on), refine, start)
    return jax.tree.map(lambda v: where(end.is_solved, v, jnp.nan), end.answer)
