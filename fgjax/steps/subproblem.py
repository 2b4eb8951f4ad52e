"""A Newton step's subproblem: build f's model, minimise it, and say what the model expects."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, unless, worst_member
from fgjax.base.vectors import (
    ROUNDINGS,
    all_finite,
    inner,
    largest,
    ratio,
    select,
    where,
    with_diagonal,
)
from fgjax.game.multipliers import Pair
from fgjax.linear.hessian import Hessian
from fgjax.linear.solvers import least_shift
from fgjax.linear.system import curvature_of
from fgjax.numerics.factors import cholesky
from fgjax.optimality.error import row_sizes, slackness
from fgjax.optimality.scaling import x_scale_for
from fgjax.optimality.splitting import Block
from fgjax.solve.state import Point
from fgjax.steps.barriers import is_not_polyhedral
from fgjax.steps.interior_point import InteriorPoint, PathEnd
from fgjax.steps.model import Goal, Model, ModelSolution
from fgjax.steps.polish import Polish, newton_step
from fgjax.steps.wide import WideProblem


class Adjustments(NamedTuple):
    """What each subproblem learns about the problem, and hands to the next."""

    scaling: jax.Array  # the largest curvature that each entry has had (Moré, 1978)
    excess: jax.Array  # by which each row's limits are moved, so that rounded rows do not conflict


class Request(NamedTuple):
    """How the model is to be built and minimised."""

    is_formed: Any  # whether to factorise: Python's flag, or one for a whole tile
    seeks_face: jax.Array  # whether to begin with the interior-point method
    is_probe: jax.Array  # whether all that is left to find out is if any point is feasible
    damping: jax.Array  # of the model, over `scaling`, as in Levenberg and Marquardt's method
    adjustments: Adjustments


class Subproblem(NamedTuple):
    """The model's solution, and what the model expects on the way there."""

    solution: ModelSolution
    diagonal: jax.Array  # H's
    adjustments: Adjustments
    curved: jax.Array  # H times the move
    first_order: jax.Array  # the gain if f had no curvature
    gain: jax.Array
    rounding_curved: jax.Array  # H times the move that rounds the solution for the caller
    rounding_loss: jax.Array  # what that move adds to F

    @staticmethod
    def none(x: jax.Array, pair: Pair) -> "Subproblem":
        """A stand-in, whose solution is x itself."""
        zeros, never = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype)
        solution = ModelSolution.none(x, pair)
        adjustments = Adjustments(zeros, jnp.zeros_like(pair.point))
        return Subproblem(solution, zeros, adjustments, zeros, never, never, zeros, never)


def solve_subproblem(
    problem: WideProblem, at: Point, hessian: Hessian, pair: Pair, request: Request, goal: Goal
) -> Subproblem:
    """The subproblem at a point, solved from its multipliers."""
    splitting, (scaling, excess) = problem.splitting, request.adjustments
    if splitting.coupled:
        splitting = splitting.with_limits_moved(excess)
    curvature = curvature_of(hessian, request.is_formed, problem.sparsity)
    # Only a quadratic's curvature says how far away the solution is.
    minimiser = None
    if problem.is_quadratic:
        minimiser = ratio(at.gradient - curvature.product(at.x), curvature.diagonal)
    x_scale = x_scale_for(splitting, problem.columns, minimiser, problem.start)
    if not problem.is_quadratic:
        scaling = jnp.maximum(scaling, curvature.diagonal)
        scaling = where(scaling > 0, scaling, largest(at.gradient * x_scale) / x_scale**2)
        curvature = curvature.plus(request.damping * scaling)
    x, gradient, multipliers = at.x, at.gradient, pair.multiplier
    if splitting.coupled:  # far out, rounding would hide that the rows conflict
        probe = problem.start, 0 * gradient, 0 * multipliers
        x, gradient, multipliers = select(request.is_probe, probe, (x, gradient, multipliers))
    facts = x_scale, problem.eps, problem.is_quadratic, excess
    model = Model(splitting, x, at.value, gradient, curvature, at.penalty, *facts)

    if not (splitting.size or problem.is_quadratic):
        solution = newton_step(model, pair, goal)
    elif problem.plan.has_barrier:
        solution = _along_the_central_path(model, multipliers, request.seeks_face, goal)
    else:
        solution = Polish(model, x, goal).run(multipliers)
    if splitting.coupled:
        # Rounding can make dependent rows conflict, and their multipliers then grow without end.
        # So the next subproblem has its limits moved until this solution meets them.
        excess += where(solution.conflicts, splitting.image(solution.x) - solution.pair.point, 0)
    subproblem = _expected(problem, model, at, solution, Adjustments(scaling, excess), goal.tol)
    # The damping is no part of f, whose value and gradient this product is to correct.
    return subproblem._replace(rounding_curved=(request.damping == 0) * subproblem.rounding_curved)


def _along_the_central_path(
    model: Model, multipliers: jax.Array, seeks_face: jax.Array, goal: Goal
) -> ModelSolution:
    """The interior-point method where it `seeks_face`, and then the polish."""
    # The polish is slow on a degenerate face that is curved or large, so the path's end may do.
    has_cones = any(map(is_not_polyhedral, model.splitting.blocks))
    may_end = has_cones or model.hessian.sparsity is not None
    unknown = jnp.full_like(model.value, jnp.inf) if may_end else None
    as_given = PathEnd(model.x, multipliers, jnp.int32(0), unknown, jnp.asarray(False))

    def followed() -> PathEnd:
        found = InteriorPoint(model).run(
            seeks_face * goal.steps * 3 // 4, goal.tol if may_end else None
        )
        return select(is_live(seeks_face), found, as_given)

    is_due = worst_member(seeks_face & (goal.steps > 0))
    x, multipliers, steps, gap, is_infeasible = jax.lax.cond(is_due, followed, lambda: as_given)
    # The penalty at a far start says nothing of the scale here.
    splitting = model.splitting
    costs = [splitting.value(splitting.nearest(splitting.image(v))) for v in (x, 0 * x)]
    model = model._replace(penalty=jnp.minimum(abs(model.penalty), largest(costs)))
    left = where(is_infeasible, jnp.minimum(goal.steps, 1), goal.steps - steps)
    polish = Polish(model, x, goal._replace(steps=left), is_near=True)
    solution = polish.run(multipliers, gap, has_cones)
    is_infeasible |= solution.is_infeasible
    return solution._replace(steps=solution.steps + steps, is_infeasible=is_infeasible)


def _expected(
    problem: WideProblem,
    model: Model,
    at: Point,
    solution: ModelSolution,
    adjustments: Adjustments,
    tol: Any,
) -> Subproblem:
    splitting, hessian, pair = model.splitting, model.hessian, solution.pair
    move, rounded = solution.x - at.x, problem.rounded(solution.x)
    curved, rounding_curved = hessian.product(move), hessian.product(rounded - solution.x)
    curvature = abs(inner(move, curved))
    if not model.is_quadratic:  # where f is flat, the solver's own shift has ended the move
        residual = model.gradient + splitting.adjoint(pair.multiplier)
        curvature = jnp.maximum(curvature, -inner(residual, move))
    slack = slackness(splitting, at.penalty, splitting.image(at.x), pair)
    gain = abs(slack) + curvature / 2
    # Where x violates a constraint, F is too low by up to the multiplier times the violation.
    credit = inner(abs(splitting.of_coupled(pair.multiplier)), at.violations)
    first_order = gain + curvature / 2 + 2 * credit

    loss = abs(inner(rounded - solution.x, rounding_curved)) / 2
    off_kink = functools.partial(_off_kink, rounded, model.eps)
    loss += splitting.map(off_kink, pair.point, pair.multiplier).sum()
    if model.is_quadratic and hessian.is_formed is True and hessian.sparsity is None:
        loss += _hidden_by_concavity(model, solution.x, tol)
    if splitting.coupled and rounded.dtype != problem.dtype:
        rows = _rows_once_rounded(model, solution, rounded, tol)
        solution = solution._replace(rows=jnp.maximum(solution.rows, rows))
    expected = curved, first_order, gain, rounding_curved, loss
    return Subproblem(solution, hessian.diagonal, adjustments, *expected)


def _off_kink(
    rounded: jax.Array, eps: float, block: Block, z: jax.Array, multiplier: jax.Array
) -> jax.Array:
    """What a coupled penalty loses by the rounding, beyond that of its own data."""
    if not block.is_coupled or block.term.penalty is None:
        return jnp.zeros(1, z.dtype)
    h, image = block.term, block.operator.image
    y, offset = h.nearest(image(rounded)), h.nearest(image(0 * rounded))
    excess = h.value(y) - h.value(z) - inner(multiplier, y - z)
    explained = ROUNDINGS * eps * (abs(h.value(offset)) + abs(h.value(y)))
    return jnp.maximum(excess - explained, 0)[None]


def _hidden_by_concavity(model: Model, x: jax.Array, tol: jax.Array) -> jax.Array:
    """The error that a Hessian can hide if rounding has left it indefinite.

    A stationary point then need not be a minimum. That matters once the rounding of H's terms
    counts beside f's linear term; without one, the minimum is itself lost in that rounding.
    """
    hessian = model.hessian
    rounding = model.eps * inner(hessian.diagonal * x, x)
    linear = inner(abs(model.gradient - hessian.product(model.x)), abs(x))

    def checked() -> jax.Array:
        shift = least_shift(hessian.diagonal) + (hessian.diagonal == 0)
        return where(all_finite(cholesky(with_diagonal(hessian.matrix, shift))), 0, rounding)

    return unless((rounding <= tol * linear) | (linear <= model.eps * rounding), 0 * tol, checked)


def _rows_once_rounded(
    model: Model, solution: ModelSolution, rounded: jax.Array, tol: jax.Array
) -> jax.Array:
    """What a far point loses of its rows by the rounding, and of F with them, on `tol`'s scale."""
    splitting, (multipliers, points) = model.splitting, solution.pair
    sizes, moved = (
        row_sizes(splitting, points, model.x_scale),
        splitting.linear(rounded - solution.x),
    )
    lost = jnp.minimum(abs(splitting.violations(splitting.image(rounded))), abs(moved))
    prices = splitting.mask(lambda b: b.is_coupled and b.term.penalty is None) * multipliers
    allowed = solution.sizes.tolerance(tol) + ROUNDINGS * model.eps * inner(abs(prices), sizes)
    of_value = tol * ratio(abs(inner(prices, moved)), ROUNDINGS * allowed)
    return jnp.maximum(tol**0.5 * largest(ratio(lost, sizes)), of_value)
