"""Newton steps on the face: they give exact zeros and exact multipliers for f's quadratic model.

The optimality conditions are ∇f + Mᵀλ = 0 and Mx + b = prox(Mx + b + λ/ρ). A step reads the face
from the prox and solves the conditions on it. The dual regularisation is 1/ρ, and the primal one σ.
Near the right face two or three steps do. Further off, a line search on the Moreau envelopes makes
them the steps of a proximal method of multipliers (Rockafellar, 1976; Li, Sun and Toh, 2018), which
needs no barrier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import ROUNDINGS, all_finite, inner, largest, ratio, select, where
from fgjax.game.multipliers import Pair
from fgjax.linear.face import Face
from fgjax.linear.solvers import Answer, Effort, least_shift, solver_for
from fgjax.linear.system import System
from fgjax.optimality.error import Sizes, row_error
from fgjax.optimality.proofs import is_infeasible, is_ray
from fgjax.optimality.scaling import longest_step, reaching, shortest_steps, steps_for
from fgjax.steps.line_search import FLAT, SHORT, level_length
from fgjax.steps.model import Goal, Model, ModelSolution

_NEAR = 1e4, 1e-10  # ρ and σ over the metric, where the face is thought to be right
_FAR = 1e0, 1e-3  # the same once a short step has shown that it is not
_FIRST_READING = 10.0  # a ρ at which a slack and its multiplier weigh about alike
_FACTOR = 100.0  # by which either changes; also what rounding takes from a non-separable prox
_RIGID = 1e16  # a ρ that closes any rows which float64 can tell from dependent ones
_DIGITS = 1e-9  # the relative error to reach whatever `tol` is, since zeros need more than F does
_ROUGH = 1e-3  # of its gain, that a solution may miss if it cannot be the last
_PATIENCE = 8  # updates of the multipliers in which the error must halve
_SHORTEST = 0.75  # a power of eps: a shorter prox step would be lost in the rounding of its image
_REACH = 1e3  # times `x_scale`: after a longer move the model and its scaling are stale


class _Iterate(NamedTuple):
    move: jax.Array
    centre: jax.Array  # the multipliers at the last update
    rho: jax.Array  # ρ over the metric
    sigma: jax.Array  # σ over the metric
    least_sigma: jax.Array  # that the rounding of the data has made necessary
    is_hopeful: jax.Array  # whether the first face may still be right
    decrement: jax.Array  # of the last step
    kept_face: jax.Array
    is_stuck: jax.Array  # whether the last update of the multipliers left the rows as they were
    primal_residual: jax.Array  # the squared primal residual at the last update
    record: jax.Array  # the error when it last halved
    idle: jax.Array
    solution: ModelSolution
    goes_on: jax.Array


class _Step(NamedTuple):
    """A Newton step, and where it ends."""

    answer: Answer
    length: jax.Array
    move: jax.Array
    curved: jax.Array  # H·move
    pair: Pair
    violations: jax.Array  # Mx + b less the prox points
    steps: jax.Array  # 1/ρ
    decrement: jax.Array
    error: jax.Array  # the decrement, with all that the regularisation could hide
    sizes: Sizes
    keeps_face: jax.Array  # whether the face was the same at both ends
    has_failed: jax.Array  # whether the matrix was not definite


class Polish:
    """The steps for one model, from a point near which the scaling is taken.

    The point `is_near` its face if a wrong face sends the solve along the central path: it is then
    the path's end, or a start that is only being tried.
    """

    def __init__(self, model: Model, x: jax.Array, goal: Goal, is_near: bool = False) -> None:
        self.is_near = is_near
        self.model, self.goal, self.splitting, self.start = model, goal, model.splitting, x
        self.image = self.splitting.image(x)
        self.curved = model.hessian.product(x - model.x)
        self.x_scale = reaching(model.x_scale, x)
        self.metric = model.metric(x, model.gradient + self.curved, self.x_scale)
        self.steps = self.splitting.map(
            lambda block, steps: jnp.minimum(steps, longest_step(block, x)),
            steps_for(self.splitting, self.metric),
        )
        self.shortest = shortest_steps(self.splitting, self.metric, model.hessian.diagonal)
        self.shortest *= jnp.finfo(x.dtype).eps ** _SHORTEST
        self.tol = jnp.minimum(goal.tol / ROUNDINGS, _DIGITS)
        self.has_gap = False  # whether the start comes with a duality gap

    def run(
        self, multipliers: jax.Array, gap: jax.Array | None = None, is_brief: bool = False
    ) -> ModelSolution:
        """The model's minimiser, from these multipliers.

        With a finite duality `gap`, the start is itself a solution. If that is good enough and the
        polish `is_brief`, only a few steps try to better it.
        """
        zero, no, count = jnp.zeros_like(self.model.value), jnp.asarray(False), jnp.int32(0)
        never = zero + jnp.inf
        none = ModelSolution.none(self.model.x, Pair(multipliers, self.image))
        self.has_gap = gap is not None
        if gap is not None:
            none = self._at_start(multipliers, gap, none)
            most = where(none.is_solved & is_brief, _PATIENCE, self.goal.steps)
            self.goal = self.goal._replace(steps=jnp.minimum(self.goal.steps, most))
        start = _Iterate(
            move=0 * self.start,
            centre=multipliers,
            rho=zero + _NEAR[0],
            sigma=zero + _NEAR[1],
            least_sigma=zero,
            is_hopeful=~no,
            decrement=never,
            kept_face=no,
            is_stuck=no,
            primal_residual=never,
            record=never,
            idle=count,
            solution=none,
            goes_on=self.goal.steps > 0,
        )

        def advance(last: _Iterate) -> _Iterate:
            return select(is_live(last.goes_on), self._reviewed(last, self._step(last)), last)

        end = jax.lax.while_loop(lambda at: worst_member(at.goes_on), advance, start)
        found = self._if_rigid(end) if self.splitting.coupled else end.solution
        return found._replace(x=self.splitting.closed(found.x))

    def _if_rigid(self, end: _Iterate) -> ModelSolution:
        """The solution, judged again if its rows are met to their rounding and no ρ closes them.

        Large multipliers then magnify what is left. If that is the rounding of the arithmetic, no
        point can do better. If it is more, the rounding of the data has made the rows conflict.
        """
        found, splitting, tol = end.solution, self.splitting, self.goal.tol
        (multipliers, points), sizes = found.pair, found.sizes
        is_rigid = end.is_stuck & (end.rho >= _RIGID) & (found.rows <= tol)
        slack = abs(inner(multipliers, splitting.image(found.x) - points))
        terms = inner(abs(multipliers), splitting.magnitude(reaching(self.x_scale, found.x)))
        is_noise = slack <= ROUNDINGS * jnp.finfo(slack.dtype).eps * terms
        is_excused = is_rigid & is_noise & (slack <= sizes.size)  # or the multipliers only cancel
        # The slack counts in the error, and again in the gain of the step.
        sizes = sizes._replace(floor=sizes.floor + where(is_excused, 2 * slack, 0))
        is_solved = found.is_solved | (is_excused & (found.error <= sizes.tolerance(tol)))
        return found._replace(sizes=sizes, is_solved=is_solved, conflicts=is_rigid & ~is_noise)

    def _at_start(
        self, multipliers: jax.Array, gap: jax.Array, none: ModelSolution
    ) -> ModelSolution:
        """The start as a solution. Its error is the gap, and what the residuals could hide."""
        model, splitting, tol = self.model, self.splitting, self.goal.tol
        pair = Pair(multipliers, splitting.nearest(self.image))
        x = splitting.own_point(self.start, pair)
        residual = model.gradient + self.curved + splitting.adjoint(multipliers)
        error = gap + inner(abs(multipliers), abs(self.image - pair.point))
        error += inner(abs(residual), abs(x)) + inner(residual / self.metric, residual)
        rows = self._rows(x, pair.point, splitting.image(x))
        sizes = model.sizes(x, self.curved, splitting.value(pair.point))
        is_solved = (error <= sizes.tolerance(tol)) & (rows <= tol)
        found = none._replace(x=x, pair=pair, error=error, rows=rows, sizes=sizes)
        return select(jnp.isfinite(error + rows), found._replace(is_solved=is_solved), none)

    def _rows(self, x: jax.Array, point: jax.Array, image: jax.Array) -> jax.Array:
        """The primal residual for the limits as they were given, on the scale of `tol`."""
        model, splitting, strict = self.model, self.splitting, jnp.minimum(self.goal.tol, _DIGITS)
        violations = abs(splitting.violations(image)) + abs(model.excess)
        rows = row_error(splitting, x, point, violations, model.x_scale, strict, model.eps)
        return rows * (self.goal.tol / strict)

    def _linearised(self, at: _Iterate, steps: jax.Array, change: jax.Array) -> tuple[Pair, Face]:
        """The multipliers and the face from which a step starts.

        A start near its face may lie just inside active bounds, which a large ρ takes for inactive.
        So its face is read with a small ρ, and the multipliers are extended along that face.
        """
        splitting, v = self.splitting, self.image + (change + steps * at.centre)
        if not self.is_near:
            return splitting.pair(self.image, at.centre, steps, change), Face(splitting, v, steps)
        is_first = (at.solution.steps == 0) & splitting.mask(lambda block: block.term.is_separable)
        long = jnp.maximum(is_first * self.steps / _FIRST_READING, steps)
        multiplier, point = splitting.pair(self.image, at.centre, long, change)
        face = Face(splitting, where(long > steps, point + steps * multiplier, v), steps)
        multiplier += (1 - face.slopes) * (self.image - point) * (1 / steps - 1 / long)
        return Pair(multiplier, point), face

    def _step(self, at: _Iterate) -> _Step:
        model, splitting, hessian = self.model, self.splitting, self.model.hessian
        is_separable = splitting.mask(lambda block: block.term.is_separable)
        steps = self.steps * where(is_separable, 1, _FACTOR) / at.rho
        steps = jnp.maximum(steps, self.shortest)
        change, curved = splitting.linear(at.move), self.curved + hessian.product(at.move)
        before, face = self._linearised(at, steps, change)
        residual = model.gradient + curved + splitting.adjoint(before.multiplier)
        x = splitting.own_point(self.start + at.move, before)
        sizes = model.sizes(x, curved, splitting.value(before.point))
        tolerance = sizes.tolerance(self.tol)

        eps = jnp.finfo(steps.dtype).eps
        floor = at.least_sigma * hessian.diagonal + eps**2 * self.metric
        system = System(hessian, face.parts(), floor)
        least = system.shift + least_shift(system.diagonal())
        shift = least + at.sigma * self.metric
        products = self.goal.products - at.solution.products
        effort = Effort(products, max(model.eps, _DIGITS) * tolerance, _ROUGH**2, tolerance)
        answer = solver_for(system._replace(shift=shift))(-residual, effort)
        has_failed = ~jnp.isfinite(inner(residual, answer.solution))
        way = where(has_failed, 0, answer.solution)
        decrement, image, bend = -inner(residual, way), splitting.linear(way), hessian.product(way)

        def along(length: jax.Array) -> tuple[jax.Array, Pair]:
            pair = splitting.pair(self.image, at.centre, steps, change + length * image)
            rise = inner(pair.multiplier - before.multiplier, image)
            return rise + length * inner(way, bend + shift * way) - decrement, pair

        flat = FLAT * decrement + _ROUGH * tolerance
        if splitting.size:
            length, slope, pair = level_length(along, -decrement, flat, before)
            error = inner(abs(residual * way), shift / least)
            error += inner(residual / self.metric, residual)
        else:  # then the step leaves only what the shift has held back
            length, slope, pair = 1.0 + 0 * flat, 0 * flat, before
            error = inner((shift * way) / least, shift * way)
        if splitting.coupled:  # a large ρ turns the step's rounding into noise in the multipliers
            left = model.gradient + curved + length * bend + splitting.adjoint(pair.multiplier)
            error += inner(left / self.metric, left)
        # A slope that only the least shift has stopped may go on for as far as x is large.
        error += inner(abs(least * way), abs(x))
        violations = (self.image - pair.point) + (change + length * image)
        error = where(answer.is_solved & ~has_failed, error, jnp.inf)
        # So little may be left that the multipliers can move all the same (Rockafellar's test).
        keeps_face = (length == 1) & (abs(slope) <= flat)
        keeps_face |= decrement <= _ROUGH * inner(violations / steps, violations)
        keeps_face &= ~has_failed
        ends = at.move + length * way, curved + length * bend, pair, violations, steps
        verdict = decrement, error, sizes, keeps_face, has_failed
        return _Step(answer._replace(solution=way), length, *ends, *verdict)

    def _solution(self, step: _Step, last: ModelSolution) -> tuple[ModelSolution, jax.Array]:
        """The point at the end of a step, and whether its rows are met."""
        model, splitting, pair, tol = self.model, self.splitting, step.pair, self.goal.tol
        x = splitting.own_point(self.start + step.move, pair)
        snap = step.violations[: len(x)] if splitting.has_own else 0 * x
        image = splitting.image(x)
        slack = abs(inner(pair.multiplier, image - pair.point))
        slack += inner(model.hessian.diagonal * snap, snap)
        rows = jnp.zeros_like(slack)
        if splitting.size > splitting.has_own * len(x):
            is_row = splitting.mask(lambda block: block.is_row)
            slack += inner((image - pair.point) / self.steps, is_row * (image - pair.point))
            rows = self._rows(x, pair.point, image)
        solution = last._replace(
            x=x,
            pair=pair,
            error=step.error + slack,
            rows=rows,
            sizes=step.sizes,
            steps=last.steps + 1,
            products=last.products + step.answer.products,
        )
        return solution, (rows <= tol) & (slack <= step.sizes.tolerance(tol / _FACTOR))

    def _proofs(self, step: _Step, x: jax.Array, is_stuck: jax.Array) -> tuple[jax.Array, ...]:
        """Whether the step proves that there is no point, or a ray; and whether it went too far."""
        model, splitting, reach = self.model, self.splitting, largest(step.move / self.x_scale)
        growth = step.violations / step.steps
        if self.has_gap:  # a large multiplier pins its face, and may itself be the better proof

            def imbalance(v: jax.Array) -> jax.Array:
                terms = abs(splitting.adjoint(v)), splitting.adjoint_magnitude(v)
                return ratio(
                    inner(terms[0], model.x_scale), inner(terms[1], model.x_scale), jnp.inf
                )

            multiplier = step.pair.multiplier
            growth = where(imbalance(multiplier) < imbalance(growth), multiplier, growth)
        claim = x, step.pair.point, growth
        infeasible = is_infeasible(splitting, *claim, model.x_scale, model.eps, is_stuck)
        if not self.goal.seeks_ray:
            return infeasible, jnp.asarray(False), reach > _REACH
        ray = model.gradient, *model.hessian[:2], step.answer.solution
        has_ray = is_ray(splitting, *ray, self.x_scale, model.eps, reach > _REACH)
        return infeasible, has_ray, reach > _REACH**4

    def _reviewed(self, at: _Iterate, step: _Step) -> _Iterate:
        """Keep the best solution, move the multipliers if the face has stayed, and retune."""
        model, goal, splitting, last = self.model, self.goal, self.splitting, at.solution
        now, is_met = self._solution(step, last)
        # A row that a step releases shows only in the next, so two steps must be small. For
        # the same reason, the error of a point that is not solved includes the step before.
        are_small = jnp.maximum(at.decrement, step.decrement) <= step.sizes.tolerance(goal.tol)
        is_solved = (are_small & at.kept_face & step.keeps_face) | (not splitting.size)
        is_solved &= is_met & (step.error <= step.sizes.tolerance(self.tol))
        if not model.is_quadratic:
            gain = inner(now.x - model.x, step.curved)
            is_solved |= step.keeps_face & is_met & (step.decrement <= _ROUGH * gain)

        total = now.distance(goal.tol)
        primal_residual = inner(step.violations / self.steps, step.violations)
        is_stuck = step.keeps_face & ~is_met & (primal_residual > at.primal_residual / 2)
        infeasible, has_ray, is_far = self._proofs(step, now.x, is_stuck)
        error = now.error + where(is_solved, 0, at.decrement)
        now = now._replace(
            error=error, is_solved=is_solved, is_infeasible=infeasible, has_ray=has_ray
        )
        is_final = is_solved | infeasible | has_ray | is_far
        is_lost = at.is_hopeful & (step.length < SHORT)
        is_lost &= step.decrement > step.sizes.tolerance(_DIGITS**0.5)
        gives_way = is_lost & goal.gives_way
        # A step along a wrong face can end very far off, and no search checks a quadratic's steps.
        is_worse = last.distance(goal.tol) < now.distance(goal.tol)
        is_worse |= gives_way & model.is_quadratic
        earlier = last._replace(steps=now.steps, products=now.products)
        now = select(is_worse & ~is_final, earlier, now)

        idle = where(total < at.record / 2, 0, at.idle + (step.keeps_face | step.has_failed))
        goes_on = ~(is_final | gives_way)
        goes_on &= (idle < _PATIENCE) & (now.steps < goal.steps) & step.answer.is_solved

        # Rounded data can be slightly concave, and f may be so off the set, which ρ makes up for.
        sigma = where(step.keeps_face, at.sigma / _FACTOR, at.sigma)
        sigma = where(step.has_failed, _FACTOR * jnp.maximum(at.sigma, model.eps), sigma)
        rounding = ROUNDINGS * len(now.x) ** 0.5 * model.eps
        is_slow = step.keeps_face & ~is_met & (primal_residual > at.primal_residual / _FACTOR**2)
        is_slow |= step.has_failed & (at.least_sigma > 0)
        return _Iterate(
            move=step.move,
            centre=where(step.keeps_face, step.pair.multiplier, at.centre),
            rho=where(is_lost, _FAR[0], at.rho * where(is_slow, _FACTOR, 1)),
            sigma=where(is_lost, _FAR[1], sigma),
            least_sigma=where(step.has_failed, rounding, at.least_sigma),
            is_hopeful=at.is_hopeful & ~is_lost & ~step.keeps_face,
            decrement=step.decrement,
            kept_face=step.keeps_face,
            is_stuck=is_stuck,
            primal_residual=where(step.keeps_face, primal_residual, at.primal_residual),
            record=where(idle == 0, jnp.minimum(total, at.record), at.record),
            idle=idle,
            solution=now,
            goes_on=goes_on,
        )


def newton_step(model: Model, pair: Pair, goal: Goal) -> ModelSolution:
    """The solution where there is no set or penalty, and another will follow: one linear solve."""
    x, gradient, hessian = model.x, model.gradient, model.hessian
    eps, sizes = jnp.finfo(x.dtype).eps, model.sizes(x, 0 * x, 0.0)
    tolerance = sizes.tolerance(jnp.minimum(goal.tol, _DIGITS))
    effort = Effort(goal.products, max(model.eps, _DIGITS) * tolerance, _ROUGH**2, tolerance)
    # An entry with no curvature moves far, and the search brings it back.
    flat = eps * abs(gradient) / (model.x_scale + abs(x)) + jnp.finfo(x.dtype).tiny ** 0.5
    least = least_shift(hessian.diagonal) + where(hessian.diagonal > 0, 0, flat)

    def solved(last: tuple[jax.Array, Answer]) -> tuple[jax.Array, Answer]:
        boost = _FACTOR * last[0]
        return boost, solver_for(System(hessian, (), boost * least))(-gradient, effort)

    def has_failed(last: tuple[jax.Array, Answer]) -> jax.Array:
        return ~all_finite(last[1].solution) & (last[0] * eps < 1) & (goal.steps > 0)

    first = jnp.ones_like(model.value), Answer(x * jnp.nan, jnp.int32(0), jnp.asarray(False))
    boost, (move, products, is_solved) = jax.lax.while_loop(has_failed, solved, first)
    left = _FACTOR * least * move
    error = where(is_solved, inner(left, _FACTOR * move), jnp.inf)
    no = jnp.asarray(False)
    verdict = is_solved, no, no, no
    return ModelSolution(x + move, pair, error, 0 * boost, sizes, jnp.int32(1), products, *verdict)
