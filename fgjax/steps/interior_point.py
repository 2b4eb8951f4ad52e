"""A primal-dual interior-point method on f's quadratic model.

It is Mehrotra's predictor and corrector (1992), with the proximal regularisation of PIQP (Schwan,
Jiang, Kuhn and Jones, 2023). It only has to find the face: the polish gives the last digits.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, unless, worst_member
from fgjax.base.vectors import ROUNDINGS, Scalar, clip, largest, ratio, select, total, where
from fgjax.linear.solvers import primal_dual_solver_for
from fgjax.linear.system import Curvature, System
from fgjax.numerics.cones import Iterate
from fgjax.optimality.duality import balanced
from fgjax.optimality.proofs import is_infeasible
from fgjax.optimality.scaling import longest_step, reaching, typical
from fgjax.optimality.splitting import Block
from fgjax.steps.barriers import cone_constraints, extras_of, part_of
from fgjax.steps.model import Model

_REGULARISATION = 0.6  # a power of eps: the weight of both proximal terms, in the metric
_FACE_GAP = 1e-9  # the relative gap at which the central path has shown the face in float64
_LEAST_GAP = 1e-11  # below this, the dual residual grows faster than the gap falls
_MARGIN = 10  # by which the gap stays under a tolerance, to leave room for the residuals
_DRIFT = 16  # the most that a conflict of one rounding may move a multiplier in a step
_SPARE = 5e-4, 0.05  # of the longest step, that is not taken: at least and at most
_CAUTION = 0.3  # between those, it is this times the share of the gap that the step would leave
_PATIENCE = 24  # steps in which the error must halve
_SUSPICIOUS = 2  # such steps, after which the multipliers are tried as a proof of infeasibility
_SHORT, _WIDENING, _MOST_STARTS = 0.05, 30.0, 4  # a step that calls for a start this much wider
_SPARSE_DUAL = 40, 2  # a sparse factor bears so much less dual weight; in roundings where f curves
_DIVERGENCE = 1e8  # of the gap: the rows conflict, which the polish can still prove from here
FAILURE = 100.0  # the growth of the regularisation when the matrix is not definite
_RECOVERY = 0.3  # the share of that which outlasts a step, since the failure may not come again

Remodel = Callable[[jax.Array, jax.Array], Model]


class PathPoint(NamedTuple):
    """An iterate of the method, or a direction."""

    x: jax.Array  # with the extra variables
    cones: Sequence[Iterate]

    def moved(self, length: jax.Array, way: "PathPoint") -> "PathPoint":
        """The point this far along a direction."""
        return jax.tree.map(lambda old, change: old + length * change, self, way)

    def complementarity(self) -> jax.Array:
        """The sum of the products s·z."""
        return total([each.s * each.z for each in self.cones])


class PathEnd(NamedTuple):
    """Where the method has stopped."""

    x: jax.Array
    multipliers: jax.Array
    steps: jax.Array
    gap: jax.Array | None  # of duality, with what is left of the start's residuals
    is_infeasible: jax.Array


class _Carry(NamedTuple):
    point: PathPoint
    first_gap: jax.Array
    infeasibility: jax.Array  # the share of the start's residuals that is left
    boost: jax.Array  # of the regularisation
    record: jax.Array  # the error when it last halved
    idle: jax.Array
    steps: jax.Array
    starts: jax.Array
    goes_on: jax.Array
    restarts: jax.Array
    is_infeasible: jax.Array


class InteriorPoint:
    """The method for one model, whose terms must all have a barrier."""

    def __init__(self, model: Model) -> None:
        self.model, splitting, hessian = model, model.splitting, model.hessian
        self.extras = sum(map(extras_of, splitting.blocks))
        size = len(model.x) + self.extras
        self.constraints = cone_constraints(splitting, model.x, size, hessian.sparsity is None)
        self.longest = [longest_step(block, model.x) for block in splitting.blocks]
        padding = 0, self.extras
        self.start, self.gradient = jnp.pad(model.x, padding), jnp.pad(model.gradient, padding)
        self.hessian = hessian
        if self.extras:
            matrix, diagonal = jnp.pad(hessian.matrix, padding), jnp.pad(hessian.diagonal, padding)
            self.hessian = Curvature(functools.partial(jnp.matmul, matrix), diagonal, matrix, True)
        degrees = [each.cone.degree(each.image(self.start)) for each in self.constraints]
        self.degree = jnp.maximum(sum(degrees), 1)

    def metric(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """The model's metric. An extra variable has the units of its block's image."""
        splitting, size = self.model.splitting, len(self.model.x)
        x_scale = reaching(self.model.x_scale, x[:size])
        if self.hessian.sparsity is not None:
            # In a large program some entries drift far along an unbounded face of solutions. If the
            # scales of the others grew with them, the rows would close ever more slowly.
            x_scale = jnp.maximum(self.model.x_scale, abs(x[:size]))
        metric = self.model.metric(x[:size], gradient[:size], x_scale)

        def of_extras(block: Block) -> jax.Array:
            step = jnp.mean(block.operator.squares(1 / metric))
            return jnp.full(extras_of(block), ratio(1, step, 1))

        return jnp.concatenate([metric, *map(of_extras, filter(extras_of, splitting.blocks))])

    def first(self, x: jax.Array | None = None, width: Scalar = 1.0) -> PathPoint:
        """A point on the central path of a shifted problem, far from every boundary."""
        model, metric = self.model, self.metric(self.start, self.gradient)
        x = self.start if x is None else x
        x_scale = model.x_scale + abs(model.x)
        mu = width**2 * typical(metric[: len(x_scale)] * x_scale * x_scale)
        starts = [
            each.cone.start(each.image(x), jnp.sqrt(mu * each.steps(metric)), mu)
            for each in self.constraints
        ]
        return PathPoint(x, starts)

    def cone_multipliers(self, cones: Sequence[Iterate]) -> list[jax.Array]:
        """Each cone's λ."""
        return [
            c.cone.multiplier(at).ravel() for c, at in zip(self.constraints, cones, strict=True)
        ]

    def adjoint(self, cones: Sequence[Iterate]) -> jax.Array:
        """Mᵀλ."""
        pairs = zip(self.constraints, self.cone_multipliers(cones), strict=True)
        return functools.reduce(jnp.add, [c.operator.adjoint(v) for c, v in pairs])

    def _regularisation(
        self, metric: jax.Array, boost: jax.Array
    ) -> tuple[jax.Array, list[jax.Array]]:
        """The primal shift ρ, and each cone's dual regularisation δ."""
        eps, weight = self.model.eps, jnp.finfo(metric.dtype).eps ** _REGULARISATION
        dual_metric, dual_weight = metric, weight
        if self.hessian.sparsity is not None:
            curvature = weight / (_SPARSE_DUAL[1] * eps) * self.hessian.diagonal
            dual_metric = _SPARSE_DUAL[0] * metric + curvature
            boost = jnp.sqrt(boost)  # on each, since a saddle factor fails if ρ·δ is too small
            dual_weight *= boost
        if eps > weight:  # rounded rows may conflict by eps, and their multipliers drift by eps/δ
            dual_metric = metric * (weight / eps * _DRIFT)
        deltas = [
            dual_weight * jnp.minimum(each.steps(dual_metric, weight**2), self.longest[each.block])
            for each in self.constraints
        ]
        return boost * weight * metric, deltas

    def step(
        self, at: PathPoint, gradient: jax.Array, boost: jax.Array
    ) -> tuple[PathPoint, jax.Array]:
        """The direction of predictor and corrector, and the step along it."""
        shift, deltas = self._regularisation(self.metric(at.x, gradient), boost)
        mu = at.complementarity() / self.degree
        pairs = list(zip(self.constraints, at.cones, strict=True))
        scalings = [each.cone.scaling(own) for each, own in pairs]
        images = [each.image(at.x) for each in self.constraints]
        zero = jax.tree.map(jnp.zeros_like, at)

        def direction(i: int, y: jax.Array, target: jax.Array, predictor: PathPoint) -> Iterate:
            cone, own = self.constraints[i].cone, at.cones[i]
            return cone.direction(own, scalings[i], y, target, predictor.cones[i], deltas[i])

        # A direction is affine in the image, and its linear part is the same for every target.
        linear = [
            jax.linearize(functools.partial(direction, i, target=0 * mu, predictor=zero), y)[1]
            for i, y in enumerate(images)
        ]
        parts = list(map(part_of, self.constraints, linear, images))
        solve = primal_dual_solver_for(System(self.hessian, parts, shift))
        residual = gradient + self.adjoint(at.cones)

        def improved(index: Any, last: tuple[PathPoint, jax.Array, jax.Array]) -> Any:
            predictor, target, _ = last
            still = [direction(i, y, target, predictor) for i, y in enumerate(images)]
            dx, moves = solve(-residual, self.cone_multipliers(still))
            cones, speed = [], 0 * mu
            for i, (each, own) in enumerate(pairs):
                moved = linear[i](moves[i].reshape(each.shape))
                cones.append(jax.tree.map(jnp.add, still[i], moved))
                speed = jnp.maximum(speed, each.cone.speed(own, scalings[i], cones[i]))
            way = PathPoint(dx, cones)
            reached = at.moved(1 / jnp.maximum(speed, 1), way).complementarity() / self.degree
            left = clip(ratio(reached, mu), 0, 1)
            return way, mu * left**3, jnp.minimum((1 - clip(_CAUTION * left, *_SPARE)) / speed, 1)

        way, _, length = jax.lax.fori_loop(0, 2, improved, (zero, 0 * mu, 0 * mu))
        return way, length

    def run(
        self, limit: jax.Array, goal: jax.Array | None = None, remodel: Remodel | None = None
    ) -> PathEnd:
        """The point at which the face shows, after at most `limit` steps.

        With a `goal`, it goes on until the point itself may meet that tolerance. With `remodel`,
        each step has a new model, at its own point and multipliers.
        """
        model, size = self.model, len(self.model.x)
        tol: Any = max(_FACE_GAP, ROUNDINGS * model.eps)
        if goal is not None:
            tol = clip(goal / _MARGIN, max(_LEAST_GAP, ROUNDINGS * model.eps), tol)

        def begun(last: _Carry) -> _Carry:
            first = self.first(last.point.x, _WIDENING**last.starts)
            progress = one * jnp.inf, count, last.steps, last.starts + 1
            return _Carry(first, first.complementarity(), one, last.boost, *progress, ~no, no, no)

        def advance(given: _Carry) -> _Carry:
            last, method = unless(~given.restarts, given, lambda: begun(given)), self
            if remodel is not None:
                method = InteriorPoint(remodel(last.point.x[:size], self.multipliers(last.point)))
            return select(is_live(last.goes_on), method._advanced(last, tol, limit), last)

        one, count, no = jnp.ones((), model.x.dtype), jnp.int32(0), jnp.asarray(False)
        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.first))._replace(x=self.start)
        start = _Carry(none, one, one, one, one, count, count, 0 * one, limit > 0, limit > 0, no)
        end = jax.lax.while_loop(lambda carry: worst_member(carry.goes_on), advance, start)
        gap = end.point.complementarity() + end.infeasibility * end.first_gap
        x, multipliers = end.point.x[: len(model.x)], self.multipliers(end.point)
        # Along a ray x runs off too far for the polish, which finds the ray from the start.
        has_run_off = (gap > end.first_gap) & (largest(x / model.x_scale) > _DIVERGENCE)
        x, multipliers, gap = select(
            has_run_off & ~end.is_infeasible,
            (model.x, 0 * multipliers, gap + jnp.inf),
            (x, multipliers, gap),
        )
        found = x, multipliers, end.steps
        return PathEnd(*found, None if goal is None else gap, end.is_infeasible)

    def _advanced(self, last: _Carry, tol: Scalar, limit: jax.Array) -> _Carry:
        """One step, and whether to go on, to start again or to stop."""
        model, size, at = self.model, len(self.model.x), last.point
        curved = self.hessian.product(at.x - self.start)
        way, length = self.step(at, self.gradient + curved, last.boost)
        is_sound = jnp.isfinite(length + total(way.x))
        point = at.moved(length, way)
        diverges = is_sound & (point.complementarity() > _DIVERGENCE * last.first_gap)
        point = select(is_sound & ~diverges, point, at)
        infeasibility = last.infeasibility * where(is_sound, 1 - length, 1)
        error = point.complementarity() + infeasibility * last.first_gap
        idle = where(error <= last.record / 2, 0, last.idle + 1)
        aim = tol * model.sizes(at.x[:size], curved[:size], 0.0).size + tol**3 * last.first_gap
        is_infeasible = self._is_infeasible(point, (idle >= _SUSPICIOUS) | diverges)
        may_go_on = (error > aim) & (last.steps + 1 < limit) & ~is_infeasible
        # Short steps while the residuals last show that the solution lies far beyond the start.
        creeps = (length < _SHORT) | (idle >= _PATIENCE)
        restarts = creeps & (infeasibility > tol) & (last.starts < _MOST_STARTS)
        return last._replace(
            point=point,
            infeasibility=infeasibility,
            boost=jnp.maximum(last.boost * where(is_sound, _RECOVERY, FAILURE), 1),
            record=where(idle == 0, error, last.record),
            idle=idle,
            steps=last.steps + 1,
            goes_on=may_go_on & (restarts | (~diverges & (idle < _PATIENCE))),
            restarts=may_go_on & restarts,
            is_infeasible=is_infeasible,
        )

    def _is_infeasible(self, at: PathPoint, is_due: jax.Array) -> jax.Array:
        """Whether the multipliers, which grow without end where rows conflict, prove that."""
        model, splitting, x = self.model, self.model.splitting, at.x[: len(self.model.x)]

        def checked() -> jax.Array:
            claim = x, splitting.nearest(splitting.image(x)), self.multipliers(at)
            completed = functools.partial(balanced, splitting, x, 0 * x)
            return is_infeasible(splitting, *claim, model.x_scale, model.eps, True, completed)

        if not splitting.coupled:
            return jnp.asarray(False)
        return is_due & jax.lax.cond(worst_member(is_due), checked, lambda: False)

    def multipliers(self, at: PathPoint) -> jax.Array:
        """The multipliers of the blocks, from those of their cones."""
        splitting = self.model.splitting
        parts = [jnp.zeros(size, at.x.dtype) for size in splitting.sizes]
        for each, own in zip(self.constraints, at.cones, strict=True):
            parts[each.block] += each.to_block(each.cone.multiplier(own).ravel())
        return splitting.joined(parts)
