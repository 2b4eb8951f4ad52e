"""A whole solve: one attempt, and more if f's curvature shows that its answer cannot be trusted.

A residual that is small beside the first gradient can hide a large error in two ways. Some entries
may be far flatter than others, or the start may have been far steeper than the end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import worst_member
from fgjax.base.node import is_valid
from fgjax.base.vectors import PyTree, all_finite, inner, largest, norm, ratio, ravel, select
from fgjax.game.match import Match
from fgjax.game.method import Method
from fgjax.methods.default import Auto
from fgjax.mirrors import Euclidean
from fgjax.penalties.terms import SetAlone
from fgjax.players import mirror_of
from fgjax.problem import Problem
from fgjax.solve import survey
from fgjax.solve.inspection import Candidate
from fgjax.solve.judge import RUNNING, Judge, Standing
from fgjax.solve.loop import attempt
from fgjax.solve.metric import Metric
from fgjax.solve.progress import Bar
from fgjax.solve.solution import Scales, Solution, Status
from fgjax.solve.start import begin
from fgjax.solve.stopping import Stopping
from fgjax.weights.adaptive import SmoothnessSearch

_ATTEMPTS = 4
_PAUSE = 512  # rounds after which a slow first attempt is worth a survey
_STEEP = 8  # how many times the local model's descent the true one may be


def solve(
    problem: Problem, method: Method, x0: PyTree, warm: Any, stopping: Stopping, progress: bool
) -> tuple[Solution, PyTree]:
    """Solve from `x0` or a warm (point, scales). Also give the metric's units, if it has one."""
    rough = _roughened(problem, method, x0)
    # A search's restarts leave it little use for the mean of all tangents.
    match = Match(rough or problem, method, x0, keeps_ledger=not method.weights.searches)
    objective, term = match.problem.objective, problem.term
    is_default = isinstance(method, Auto) and type(mirror_of(method.x_player)) is Euclidean
    fits = is_default and term.is_entrywise
    if fits:
        known = objective._knows_hessian
        metric = survey.fitted(objective, x0) if known else Metric(optax.tree.ones_like(x0))
        match = match.in_mirror(metric)
    start, scales = begin(match, x0, warm)
    judge = Judge(match, stopping, start, scales, warm is not None, rough is not None)
    valid = is_valid((problem, method, stopping))
    finite = all_finite((x0 if warm is None else warm[0], start.x, start.value, start.gradient))
    status = jnp.where(finite, RUNNING, Status.NON_FINITE.value)
    standing = judge.first(jnp.where(valid, status, Status.INVALID_INPUT.value))
    bar = Bar("minimize") if progress else None
    units = metric.units if fits else None
    if start.by_prox and term.has_cheap_prox and optax.tree.size(x0) and not (fits and known):
        standing, residual, units = _until_trusted(judge, standing, units, bar)
    else:
        standing = attempt(judge, standing, bar)
        residual = judge.relative(standing.candidate, standing.scales)
    at, gap, scales, *_, rounds, status = standing
    gap, residual = jnp.where(valid, gap, jnp.inf), jnp.fmin(residual, jnp.inf)
    if bar is not None:
        figure = {"residual": residual} if stopping.max_gap is None else {"gap": gap}
        count = worst_member(rounds)
        bar.show(count, count, True, **jax.tree.map(worst_member, figure))
    return Solution(at.x, at.value + at.penalty, gap, residual, rounds, status, None, scales), units


def _roughened(problem: Problem, method: Method, x0: PyTree) -> Problem | None:
    """The problem with cheap, inexact steps, if its set has them. Only a search can afford them."""
    term = problem.term
    if not (isinstance(method.weights, SmoothnessSearch) and isinstance(term, SetAlone)):
        return None
    rough = term.constraint._roughened(x0)
    return rough and problem._replace(term=term._replace(constraint=rough))


class _Review(NamedTuple):
    """What the curvature by entry says of a point."""

    curvatures: jax.Array
    residual: jax.Array  # the subgradient less its rounding, flat
    error: jax.Array  # the root of what a Newton step on each entry would gain, over the descent
    is_uneven: jax.Array
    is_steep: jax.Array


def _review(judge: Judge, standing: Standing, units: PyTree, needed: jax.Array) -> _Review:
    at, match = standing.candidate, judge.match
    x, gradient, subgradient = (ravel(part)[0] for part in (at.x, at.gradient, at.subgradient))
    stiffness = standing.scales.curvature * (1 if units is None else ravel(units)[0] ** 2)
    noise = abs(gradient) + jnp.where(subgradient == gradient, 0, stiffness * abs(x))
    noise *= 8 * jnp.finfo(x.dtype).eps
    residual = jnp.maximum(abs(jnp.where(jnp.isnan(subgradient), gradient, subgradient)) - noise, 0)
    way = jnp.maximum(abs(x - ravel(judge.start.x)[0]), abs(x))
    if match.problem.objective._knows_hessian:
        diagonal = match.problem.objective._hessian_diagonal()
        curvatures = jnp.repeat(diagonal, x.size // diagonal.size)
        answered = curvatures > 0
    else:
        curvatures, answered = survey.felt(match, at, way, residual, needed)
    if not match.problem.term.is_entrywise:
        residual = jnp.where(answered, residual, 0)  # others may hold such an entry in place
    roots = jnp.sqrt(curvatures)
    decrement = norm(ratio(residual, roots))
    local = norm(roots * way) ** 2 + 2 * inner(abs(gradient), way)
    descent = 2 * standing.scales.descent
    error = ratio(decrement, jnp.sqrt(jnp.minimum(descent, local)), jnp.inf)
    error = jnp.where(decrement > 4 * jnp.finfo(x.dtype).eps * local**0.5, error, 0)
    error = jnp.fmin(error, jnp.sqrt(ratio(2 * standing.gap, jnp.minimum(descent, local), jnp.inf)))
    is_uneven = decrement * largest(roots) > survey.UNEVEN**0.5 * norm(residual)
    return _Review(
        curvatures, residual, error, is_uneven, answered.any() & (descent > _STEEP * local)
    )


class _Attempts(NamedTuple):
    standing: Standing  # its status is RUNNING if there is to be another attempt
    residual: jax.Array
    units: PyTree
    reference: Scales  # for the next attempt
    first: Scales  # those that the first attempt ended with
    count: jax.Array


def _until_trusted(
    judge: Judge, standing: Standing, units: PyTree, bar: Bar | None
) -> tuple[Standing, jax.Array, PyTree]:
    """Attempts, each from the last one's answer, with a tighter test and in better units."""
    stopping, tol = judge.stopping, judge.stopping.tol

    def again(last: _Attempts) -> _Attempts:
        is_first, before = last.count == 0, last.standing.rounds
        limit = stopping.max_rounds - before
        if units is not None:
            limit = jnp.where(is_first, jnp.minimum(limit, _PAUSE), limit)
        now = judge._replace(
            match=judge.match if units is None else judge.match.in_mirror(Metric(last.units)),
            stopping=stopping._replace(max_rounds=limit),
            start_scales=last.reference,
            is_warm=judge.is_warm | ~is_first,
        )
        resumed = now.first(last.standing.status)._replace(candidate=_unjudged(last.standing))
        standing = attempt(now, resumed, bar, before)
        at, status, rounds = standing.candidate, standing.status, before + standing.rounds
        first = select(is_first, standing.scales, last.first)
        residual = now.relative(at, standing.scales)
        met = status == Status.CONVERGED.value
        is_short = (status == Status.MAX_ROUNDS.value) | (status == Status.STALLED.value)
        has_room = (rounds < stopping.max_rounds) & (last.count < _ATTEMPTS - 1)
        if stopping.max_gap is None:
            # A later attempt aims beyond the tolerance, and need not get there.
            plain = ratio(norm(at.subgradient), first.gradient, jnp.inf)
            met |= is_short & ~is_first & (plain <= tol)
            residual = jnp.where(is_first, residual, jnp.fmin(residual, plain))
            needed = met | (is_short & has_room & (units is not None))
        else:
            needed = is_short & has_room & (units is not None)
        review = _review(now, standing, last.units, needed)

        new_units, rescales = last.units, jnp.asarray(False)
        if units is not None:
            (old, unravel), new = ravel(last.units), survey.units_for(review.curvatures)
            rescales = review.is_uneven & (largest(new / old) * largest(old / new) > 8)
            new_units = select(rescales, unravel(new), last.units)
        is_suspect = needed & (review.is_uneven | review.is_steep)
        is_paused = is_first & (status == Status.MAX_ROUNDS.value)
        aim = jnp.where(rescales, tol / 8, jnp.where(is_first, tol**0.75, tol**0.5))
        tightens = is_suspect & (review.error > aim) & (met | rescales)
        goes_on = has_room & (tightens | is_paused)
        fails = met & is_suspect & (review.error > tol**0.5)
        short = jnp.where(rounds < stopping.max_rounds, Status.STALLED, Status.MAX_ROUNDS)
        status = jnp.where(fails, short, jnp.where(met, Status.CONVERGED.value, status))

        mirror = now.mirror if units is None else Metric(new_units)
        size = mirror._steepness(ravel(at.x)[1](review.residual))
        tighter = size / jnp.minimum(review.error, 1) / 8
        reference = judge.start_scales._replace(
            curvature=jnp.where(tightens, largest(review.curvatures), standing.scales.curvature),
            gradient=jnp.where(tightens, tighter, standing.scales.gradient),
        )
        status = jnp.where(goes_on, RUNNING, status).astype(jnp.int32)
        standing = standing._replace(rounds=rounds, status=status)
        after = standing, residual, select(goes_on, new_units, last.units), reference, first
        is_running = last.standing.status == RUNNING
        return _Attempts(*select(is_running, after, last[:-1]), last.count + 1)

    scales, none = judge.start_scales, standing.candidate.residual
    end = jax.lax.while_loop(
        lambda last: worst_member(last.standing.status == RUNNING),
        again,
        _Attempts(standing, none, units, scales, scales, jnp.int32(0)),
    )
    return end.standing._replace(scales=end.first), end.residual, end.units


def _unjudged(standing: Standing) -> Candidate:
    """The point, without a residual that was measured in other units."""
    return standing.candidate._replace(residual=jnp.full_like(standing.gap, jnp.inf))
