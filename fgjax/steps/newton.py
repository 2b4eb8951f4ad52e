"""Newton steps in float64: minimise f's quadratic model, and search on the way to its minimiser.

The polish alone minimises a model whose face is likely to be known. Otherwise the interior-point
method goes first. A quadratic f is its own model, so one subproblem usually ends the solve.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.islands import island
from fgjax.base.members import for_each_member, is_live, worst_member
from fgjax.base.vectors import ROUNDINGS, cast, clip, inner, largest, ratio, ravel, select, where
from fgjax.game.multipliers import Pair
from fgjax.linear.hessian import Hessian
from fgjax.optimality.duality import balanced
from fgjax.optimality.error import residual_of
from fgjax.solve.plan import Factorise
from fgjax.solve.setting import Setting
from fgjax.solve.solution import Status
from fgjax.solve.state import Point, State
from fgjax.solve.termination import RUNNING, Measurements, status_of
from fgjax.steps.curved_path import follow
from fgjax.steps.curves import (
    Curves,
    adjoint_of,
    are_finite,
    is_level,
    is_nearer,
    reach_of,
    rows_at,
)
from fgjax.steps.line_search import CLOSE, SHORT, SUFFICIENT, above_tangent, backtracked
from fgjax.steps.model import Goal
from fgjax.steps.subproblem import Request, Subproblem, solve_subproblem
from fgjax.steps.wide import WideProblem

_MOST_TRIES = 48  # of shorter and shorter steps, which then span float32's range of lengths
_PATIENCE = 3  # subproblems in a row without progress
_STEPS = 4, 200  # that a subproblem may take beyond `max_rounds`, to check a point; and at most


class Newton:
    """The step. After rounds it has a budget of products, and hands back to them if it fails."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    def run(self, state: State, budget: jax.Array) -> State:
        """Take Newton steps from the incumbent until there is a status."""
        setting, before, is_active = self.setting, state.best, state.status == RUNNING
        # Members that differ only in an operator start alike, but each has its own solve.
        is_active = for_each_member(is_active, before.point.violations, before.point.penalty)
        options = setting.plan.width, setting.plan.pivoting is not None
        found = island(lambda: _Search(setting, state, budget).run(), is_active, *options)
        (x, value, gradient, *rest), total, subgradient, pair, rounds, measured = found
        unravel = ravel(before.point.x)[1]
        point = Point(unravel(x), value, unravel(gradient), *rest)
        best = before._replace(point=point, subgradient=unravel(subgradient), pair=pair)
        best = best._replace(residual=measured.residual)
        if setting.plan.follows_gap:
            best = best._replace(gap=setting.gap(best))

        failed_at = state.failed_at
        if setting.plan.alternates:  # then only a failure after which nothing gains is the end
            gains = ~(failed_at - total <= setting.stopping.tol * abs(total))
            failed_at = where(measured.stalled, total, failed_at)
            measured = measured._replace(stalled=measured.stalled & ~gains)
            measured = measured._replace(finite=measured.finite | gains)
        status = status_of(measured._replace(gap=best.gap), rounds, setting.stopping)
        if setting.plan.alternates:
            is_worse = (before.point.fall_to(point) < 0) & (status != Status.CONVERGED.value)
            best = select(is_worse, before, best)
        remainder = where(status == Status.CONVERGED.value, total - (value + point.penalty), 0)
        rounds = jnp.minimum(rounds, setting.stopping.max_rounds)
        return select(is_active, State(best, rounds, status, failed_at, remainder), state)


class _Memory(NamedTuple):
    point: Point
    subgradient: jax.Array
    pair: Pair
    rounds: jax.Array
    measured: Measurements
    subproblem: Subproblem
    length: jax.Array  # the share of the way to the subproblem's solution that is being tried
    tries: jax.Array  # of shorter and shorter steps; −1 before the first subproblem
    damping: jax.Array
    was_small: jax.Array  # whether the last undamped gain was within the tolerance
    record: jax.Array  # the least error so far
    idle: jax.Array
    products: jax.Array  # that conjugate gradients have taken
    seeks_face: jax.Array
    has_ray: jax.Array  # along which F falls without end
    is_probe: jax.Array
    goes_on: jax.Array
    curves: Curves | None


class _Verdict(NamedTuple):
    """What the search makes of a trial point."""

    is_accepted: jax.Array
    gives_up: jax.Array
    is_finite: jax.Array
    is_small: jax.Array  # whether the subproblem's gain is within the tolerance
    has_rounds: jax.Array
    error: jax.Array
    shorter: jax.Array  # the share of this step to try next


class _Search:
    """The loop inside the island."""

    def __init__(self, setting: Setting, state: State, budget: jax.Array) -> None:
        self.setting, self.plan, self.state, self.budget = setting, setting.plan, state, budget
        self.problem = problem = WideProblem(setting)
        self.stopping, self.is_coupled = setting.stopping, bool(problem.splitting.coupled)
        self.is_curved = bool(problem.splitting.curved)
        if self.stopping.max_gap is not None:  # the gap is judged outside, so go as far as possible
            finest = jnp.asarray(problem.eps, problem.dtype)
            self.stopping = self.stopping._replace(max_gap=None, tol=finest)
        self.tol = jnp.maximum(self.stopping.tol, problem.eps).astype(problem.start.dtype)

    def run(self) -> Any:
        """The point, its F, its subgradient and multipliers, the rounds and the measurements."""
        first = self._first()
        if self.is_curved and self.plan.has_barrier:
            first = self._from_the_path(first)
        end = jax.lax.while_loop(lambda at: worst_member(at.goes_on), self._turn, first)
        curved, measured = where(end.tries == 0, end.subproblem.rounding_curved, 0), end.measured
        point, pair = self.problem.returned(end.point, end.pair, curved)
        if self.setting.stopping.max_gap is not None:
            measured = measured._replace(at_floor=measured.residual <= self.tol)
        total = point.value + point.penalty
        found = point, total, end.subgradient + curved, pair, end.rounds, measured
        return cast(found, self.problem.dtype)

    def _first(self) -> _Memory:
        splitting, best = self.problem.splitting, cast(self.state.best, self.tol.dtype)
        x, gradient = ravel(best.point.x)[0], ravel(best.point.gradient)[0]
        known, points = (v[len(v) - splitting.size :] for v in best.pair)
        pair = Pair(balanced(splitting, x, gradient, jnp.nan_to_num(known)), points)
        zero, no, count = jnp.zeros_like(self.tol), jnp.asarray(False), jnp.int32(0)
        point, curves = best.point._replace(x=x, gradient=gradient), None
        if self.is_curved:
            curves = Curves.first(self.problem, point, pair.multiplier, self.setting.is_warm)
        return _Memory(
            point=point,
            subgradient=x * jnp.nan,
            pair=pair,
            rounds=self.state.rounds,
            measured=jax.tree.map(jnp.asarray, Measurements(zero + jnp.inf)),
            subproblem=Subproblem.none(x, pair),
            length=zero + 1,
            tries=count - 1,
            damping=zero,
            was_small=no,
            record=zero + jnp.inf,
            idle=count,
            products=count,
            seeks_face=jnp.logical_not(self.setting.is_warm),
            has_ray=no,
            is_probe=no,
            goes_on=self.state.status == RUNNING,
            curves=curves,
        )

    def _from_the_path(self, first: _Memory) -> _Memory:
        """Start from the end of the problem's own central path, as if that were a warm start."""
        assert first.curves is not None
        limit = (first.goes_on & first.seeks_face) * (self.stopping.max_rounds - first.rounds)
        end = follow(self.problem, first.point, first.curves.guards, self.tol, limit)
        pair = first.pair._replace(multiplier=end.multipliers)
        there = first._replace(
            subproblem=Subproblem.none(end.x, pair),
            seeks_face=jnp.asarray(False),
            curves=first.curves._replace(guards=end.multipliers, is_exact=jnp.asarray(True)),
        )
        return select(end.is_better, there, first)._replace(rounds=first.rounds + end.steps)

    def _turn(self, last: _Memory) -> _Memory:
        """Evaluate f at the trial point, judge it, and if it is kept solve the next subproblem."""
        x, target = last.point.x, last.subproblem.solution.x
        if self.is_curved:
            last = last._replace(length=reach_of(self.problem, target, last.length))
        x = where(last.length == 1, target, x + last.length * (target - x))
        (trial, hessian), here = self.problem.linearised(x), copy.copy(self)
        if self.is_curved:
            here.problem, solution = self.problem.at(x), last.subproblem.solution
            rows = jnp.maximum(solution.rows, rows_at(here.problem, trial, self.tol))
            last = last._replace(
                subproblem=last.subproblem._replace(solution=solution._replace(rows=rows))
            )
        now = here._reviewed(last, trial, here._verdict(last, trial))
        is_due = last.goes_on & now.goes_on & (now.tries == 0)

        def solved() -> _Memory:
            return select(is_live(is_due), here._solved(now, hessian, is_due), now)

        now = jax.lax.cond(worst_member(is_due), solved, lambda: now)
        return select(is_live(last.goes_on), now, last)

    def _solved(self, at: _Memory, hessian: Hessian, is_due: jax.Array) -> _Memory:
        problem, plan = self.problem, self.plan
        is_formed: Any = plan.factorise is Factorise.ALWAYS
        if plan.factorise is Factorise.WHEN_SLOW:
            is_formed = worst_member(is_due & (at.products >= self.budget))
        is_new_model = (at.rounds == self.state.rounds) | (not problem.is_quadratic)
        pair, adjustments = at.pair, at.subproblem.adjustments
        has_path: Any = plan.has_barrier
        if self.is_coupled:  # limits that have been moved have no interior
            pair, has_path = self._first_pair(at), has_path & (largest(adjustments.excess) == 0)
        goal = Goal(
            tol=self.tol,
            steps=where(is_due, clip(self.stopping.max_rounds - at.rounds, *_STEPS), 0),
            products=where(is_formed, _STEPS[1], self.budget - at.products),
            gives_way=has_path & is_new_model & ~at.seeks_face & ~at.is_probe,
            seeks_ray=problem.is_quadratic and problem.objective.lower_bound is None,
        )
        request = Request(is_formed, at.seeks_face, at.is_probe, at.damping, adjustments)
        if at.curves is not None:
            hessian = problem.with_curves(at.point.x, at.curves.weights(at.pair.multiplier))
        subproblem = solve_subproblem(problem, at.point, hessian, pair, request, goal)
        solution = subproblem.solution
        if at.curves is not None:
            adjoint = adjoint_of(problem.splitting, solution.pair.multiplier)
            at = at._replace(curves=at.curves._replace(adjoint=adjoint))
        return at._replace(
            subproblem=subproblem,
            products=at.products + where(is_formed, 0, solution.products),
            seeks_face=goal.gives_way & ~solution.is_solved & ~solution.conflicts,
        )

    def _first_pair(self, at: _Memory) -> Pair:
        """The last multipliers, unless a conflict has made them too large to survive rounding."""
        last, splitting = at.subproblem.solution, self.problem.splitting
        are_huge = last.conflicts & (last.error > self.problem.eps**0.5 * last.sizes.terms)
        fresh = balanced(splitting, at.point.x, at.point.gradient, 0 * at.pair.multiplier)
        return select(are_huge, at.pair._replace(multiplier=fresh), at.pair)

    def _verdict(self, last: _Memory, trial: Point) -> _Verdict:
        """Accept a step that gains enough. Its error is known once the model proves accurate."""
        problem, at, subproblem, length = self.problem, last.point, last.subproblem, last.length
        solution, is_first, is_whole = subproblem.solution, last.tries < 0, last.tries == 0
        tolerance = solution.sizes.tolerance(self.tol)
        is_small = is_whole & (subproblem.gain <= tolerance)
        is_affordable = last.rounds + solution.steps <= self.stopping.max_rounds
        has_rounds = ~is_whole | is_small | is_affordable
        is_finite = cast(trial, problem.dtype).is_finite(self.setting.start.point)
        surprise = trial.gradient - at.gradient - length * subproblem.curved
        is_undamped = last.damping == 0
        if last.curves is not None:
            surprise += (
                adjoint_of(problem.splitting, solution.pair.multiplier) - last.curves.adjoint
            )
            is_finite &= are_finite(problem.splitting, trial)
            is_undamped &= last.curves.is_exact
        if problem.is_quadratic:  # only rounding can surprise
            gains, is_hopeless, shorter = is_whole, jnp.asarray(True), length
            doubt = jnp.minimum(subproblem.gain, inner(abs(surprise), abs(trial.x)))
        else:
            promised = length * subproblem.first_order
            excess, slope = above_tangent(at, trial, surprise, problem.eps)
            if last.curves is not None:
                prices = solution.pair.multiplier, subproblem.adjustments.scaling
                rise = last.curves.rise(problem.splitting, at, trial, length, *prices)
                excess, slope = excess + rise, slope + 2 * rise
            gains = excess <= SUFFICIENT * promised + is_small * tolerance
            # Any step toward feasibility will do, if shorter ones have gained nothing either.
            is_closer = largest(trial.violations) < largest(at.violations) * (1 - length / 2)
            gains |= is_closer & (last.tries >= _PATIENCE)
            is_hopeless = (last.tries >= _MOST_TRIES) | jnp.all(trial.x == at.x)
            # Where the step ends on the edge of f's domain, any shorter step will do.
            shorter = where(is_finite, backtracked(promised, excess, slope), SHORT)
            shorter = where(is_whole & ~is_finite, 1 / 2, shorter)
            # A model can also promise little because its curvature is about to vanish.
            mismatch = inner(where(surprise == 0, 0, surprise / subproblem.diagonal), surprise)
            is_accurate = (mismatch <= CLOSE**2 * subproblem.gain) | last.was_small
            if last.curves is not None:
                is_accurate &= is_level(
                    trial.x - at.x, length * subproblem.curved, surprise, trial.x, tolerance
                )
            doubt = where(is_accurate & is_undamped, subproblem.gain, jnp.inf)
        is_accepted = is_finite & (gains | is_first) & has_rounds & ~solution.has_ray
        is_accepted = where(last.is_probe, last.has_ray | solution.is_infeasible, is_accepted)
        error = solution.error + subproblem.rounding_loss + doubt
        error = where(is_whole & ~last.is_probe, error, jnp.inf)
        gives_up = ~is_accepted & is_hopeless
        return _Verdict(is_accepted, gives_up, is_finite, is_small, has_rounds, error, shorter)

    def _measured(self, last: _Memory, trial: Point, verdict: _Verdict, is_stalled: Any) -> Any:
        """The measurements, and whether to ask next if any point is feasible."""
        solution, eps, is_whole = last.subproblem.solution, self.problem.eps, last.tries == 0
        has_ray, meets_rows = last.has_ray | solution.has_ray, solution.rows <= self.tol
        probes = (
            (self.is_coupled and not self.is_curved)
            & is_stalled
            & ~last.is_probe
            & (has_ray | ~meets_rows)
        )
        is_stalled &= ~probes
        # Parts of f or of a prox may have run in the caller's precision.
        noise = ROUNDINGS * eps * inner(abs(trial.gradient), abs(trial.x))
        at_floor = is_stalled & (verdict.error <= solution.sizes.tolerance(self.tol) + noise)
        residual = residual_of(verdict.error, solution.sizes, self.tol, eps)
        residual = where(at_floor, jnp.minimum(residual, self.tol), residual)
        feasible = verdict.is_accepted & is_whole & meets_rows
        measured = Measurements(
            residual=where(verdict.is_accepted, residual, last.measured.residual),
            feasible=feasible,
            at_floor=at_floor,
            stalled=is_stalled & verdict.has_rounds,
            finite=verdict.is_finite
            | ~verdict.gives_up
            | has_ray
            | probes
            | solution.is_infeasible,
            infeasible=solution.is_infeasible,
            unbounded=has_ray & (feasible | (not self.is_coupled)),
        )
        return jax.tree.map(jnp.asarray, measured), probes

    def _progresses(self, last: _Memory, trial: Point, distance: jax.Array) -> jax.Array:
        """Whether a trial point has halved the error, or has gained more than the tolerance."""
        solution, is_first = last.subproblem.solution, last.tries < 0
        tolerance, meets_rows = solution.sizes.tolerance(self.tol), solution.rows <= self.tol
        falls = last.point.fall_to(trial) > tolerance
        # Once the central path has failed to meet the rows, F can fall for ever outside them.
        is_outside = self.plan.has_barrier & self.problem.is_quadratic & (solution.rows > self.tol)
        progresses = is_first | (distance < last.record / 2) | (falls & ~is_outside)
        if not self.problem.is_quadratic:
            # Rounded rows that conflict leave the same slackness in every gain and in its error.
            unsure: Any = 0
            if self.is_coupled and not self.is_curved:
                unsure = 2 * solution.error
                unsure = where(meets_rows & (unsure < jnp.inf), unsure, 0)
            progresses |= last.length * last.subproblem.gain > CLOSE**2 * tolerance + unsure
            progresses |= (last.tries == 0) & (last.damping > 0)
        if last.curves is not None:  # where limits conflict, multipliers and gains grow for ever
            prices = jnp.maximum(last.curves.guards, solution.pair.multiplier)
            is_closer = is_nearer(self.problem.splitting, last.point, trial, prices)
            progresses &= is_first | is_closer | meets_rows | falls
        return progresses

    def _reviewed(self, last: _Memory, trial: Point, verdict: _Verdict) -> _Memory:
        """The memory after a trial."""
        solution, is_accepted = last.subproblem.solution, verdict.is_accepted
        is_first, is_whole = last.tries < 0, last.tries == 0
        distance = solution._replace(error=verdict.error).distance(self.tol)
        progresses = self._progresses(last, trial, distance)
        curves, was_small = last.curves, is_accepted & verdict.is_small & (last.damping == 0)
        if curves is not None:
            was_small &= curves.is_exact
            later = curves.after(solution.pair.multiplier, verdict.is_small)
            curves = select(is_first, curves, later)
        idle = where(is_accepted & progresses, 0, last.idle + is_accepted)
        is_stalled = verdict.gives_up | (idle >= _PATIENCE) | last.is_probe
        measured, probes = self._measured(last, trial, verdict, is_stalled)

        # A subproblem that only shows the point to be right is not counted.
        is_free = verdict.is_small & measured.feasible & (measured.residual <= self.tol)
        rounds = last.rounds + (is_whole & ~is_free) * solution.steps
        status = status_of(measured._replace(is_final=~is_first), rounds, self.stopping)
        hands_back = is_accepted & (last.products >= self.budget)
        hands_back &= self.plan.factorise is Factorise.NEVER

        # After a cut, so much damping would have given a step of about that length.
        move = solution.x - last.point.x
        scaling = last.subproblem.adjustments.scaling
        more = ratio(last.subproblem.first_order, inner(scaling * move, move))
        damping = where(is_whole, SHORT * last.damping, last.damping + more * (1 / last.length - 1))
        subgradient = trial.gradient + self.problem.splitting.adjoint(solution.pair.multiplier)
        kept = last._replace(
            point=trial,
            subgradient=where(is_whole, subgradient, jnp.nan),
            pair=solution.pair,
            damping=where(verdict.is_small | is_first, 0, damping),
            record=jnp.fmin(last.record, distance),
            curves=curves,
        )
        return select(is_accepted, kept, last)._replace(
            rounds=rounds,
            measured=measured,
            length=where(is_accepted | probes, 1, last.length * verdict.shorter),
            tries=where(is_accepted | probes, 0, last.tries + 1),
            was_small=was_small,
            idle=idle,
            seeks_face=last.seeks_face | probes,
            has_ray=last.has_ray | solution.has_ray,
            is_probe=probes,
            goes_on=(status == RUNNING) & ~hands_back,
        )
