"""Rounds until accurate: stretches of the game, with an inspection after each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import worst_member
from fgjax.base.node import is_valid
from fgjax.base.vectors import PyTree, all_finite, norm, ratio
from fgjax.game.match import REFRESH_EVERY, Match, MatchState
from fgjax.game.method import Method
from fgjax.game.seats import negative
from fgjax.mirrors import Euclidean
from fgjax.penalties.terms import SetAlone
from fgjax.players import mirror_of
from fgjax.problem import Problem
from fgjax.solve.inspection import Candidate
from fgjax.solve.judge import RUNNING, Judge, Standing
from fgjax.solve.progress import Bar
from fgjax.solve.solution import Scales, Solution, Status
from fgjax.solve.stopping import Stopping, is_projection_free
from fgjax.weights.adaptive import SmoothnessSearch

_FIRST_RESTART = 128


class _Carry(NamedTuple):
    state: MatchState
    standing: Standing
    curvature: jax.Array  # for the inspection's step, where the method has no search of its own
    rounds: jax.Array
    stretch: jax.Array


def solve(
    problem: Problem, method: Method, x0: PyTree, warm: Any, stopping: Stopping, progress: bool
) -> Solution:
    """Solve from `x0`, or from a warm (point, scales)."""
    rough = _roughened(problem, method, x0)
    # A search's restarts leave it little use for the mean of all tangents.
    match = Match(rough or problem, method, x0, keeps_ledger=not method.weights.searches)
    start, scales = _begin(match, x0, warm)
    judge = Judge(match, stopping, start, scales, warm is not None, rough is not None)
    valid = is_valid((problem, method, stopping))
    finite = all_finite((x0 if warm is None else warm[0], start.x, start.value, start.gradient))
    status = jnp.where(finite, RUNNING, Status.NON_FINITE.value)
    standing = judge.first(jnp.where(valid, status, Status.INVALID_INPUT.value))
    state = match.init(start.x, start.value, start.gradient, scales.curvature)
    bar = Bar("minimize") if progress else None

    def turn(carry: _Carry) -> _Carry:
        state, standing, curvature, played, length = carry
        state = jax.lax.fori_loop(0, length, lambda _, state: match.round(state), state)
        rounds = played + length
        state = match.refreshed(state, rounds // REFRESH_EVERY > played // REFRESH_EVERY)
        state, standing, curvature = _inspect(judge, state, standing, curvature, rounds)
        if bar is not None:
            _show(bar, judge, standing, rounds)
        if not is_projection_free(method):
            state = _restarted(match, state, standing.candidate, rounds)
        return _Carry(state, standing, curvature, rounds, _stretch(judge, rounds))

    zero = jnp.zeros((), jnp.int32)
    state, standing, *_ = jax.lax.while_loop(
        lambda carry: worst_member(carry.standing.status == RUNNING),
        turn,
        _Carry(state, standing, scales.curvature, zero, zero),
    )
    at, gap, scales, *_, rounds, status = judge.forgive_rounding(standing)
    gap = jnp.where(valid, gap if judge.follows_gap else judge.gap(at, state), jnp.inf)
    residual = jnp.fmin(judge.relative(at, scales), jnp.inf)
    return Solution(at.x, at.value + at.penalty, gap, residual, rounds, status, None, scales)


def _roughened(problem: Problem, method: Method, x0: PyTree) -> Problem | None:
    """The problem with cheap, inexact steps, if its set has them. Only a search can afford them."""
    term = problem.term
    if not (isinstance(method.weights, SmoothnessSearch) and isinstance(term, SetAlone)):
        return None
    rough = term.constraint._roughened(x0)
    return rough and problem._replace(term=term._replace(constraint=rough))


def _begin(match: Match, x0: PyTree, warm: Any) -> tuple[Candidate, Scales]:
    """The start: the projection of `x0`, or failing that a vertex, unless there is a warm one."""
    method, term = match.game.method, match.problem.term
    mirror = mirror_of(method.x_player)
    cold = (
        mirror.start(term, x0) if term.has_prox or mirror.anchored else term.respond(negative(x0))
    )
    x = cold if warm is None else mirror.start(term, warm[0])
    value, gradient = match.evaluate(x)
    by_prox = isinstance(mirror, Euclidean) and not is_projection_free(method)
    unknown = optax.tree.full_like(x, jnp.nan) if by_prox else None
    start = Candidate(x, value, term.value(x), gradient, unknown, jnp.full_like(value, jnp.inf))
    if warm is None:
        curvature = match.guess_curvature(x, gradient)
        return start, Scales(curvature, norm(gradient), jnp.zeros_like(value))
    # If f has become much smaller, the old scales would pass any point. A cold `x0` shows that.
    is_cold = norm(optax.tree.sub(cold, x)) > norm(x) / 4
    shrink = ratio(norm(match.evaluate(cold)[1]), warm[1].gradient, 1.0)
    return start, optax.tree.scale(
        jnp.where(is_cold & (shrink > 0) & (shrink < 0.5), shrink, 1), warm[1]
    )


def _inspect(
    judge: Judge, state: MatchState, standing: Standing, curvature: jax.Array, rounds: jax.Array
) -> tuple[MatchState, Standing, jax.Array]:
    """Judge the average with a step that suits f, and learn from that step."""
    game = state.game
    if not (isinstance(judge.match.game.method.weights, SmoothnessSearch) and judge.start.by_prox):
        standing, met = judge.judge(state, standing, rounds, curvature, None)
        return state, standing, jnp.fmin(jnp.maximum(met, curvature / 2), 1024 * curvature)
    # Near the end, rounding can pass for curvature and drive the search's estimate up and up.
    searched, trusted = game.rule.curvature, 8 * standing.scales.curvature
    standing, met = judge.judge(state, standing, rounds, jnp.minimum(searched, trusted), searched)
    is_guess = (rounds == 0) & (met > 0) & (met < jnp.inf) & (not judge.is_warm)
    was_noise = standing.scales.curvature * 8 == trusted  # the older point has stayed
    searched = jnp.where(was_noise, jnp.minimum(searched, trusted), searched)
    searched = jnp.where(is_guess, jnp.clip(met, searched / 2**20, searched * 2**20), searched)
    scales = standing.scales._replace(
        curvature=jnp.where(is_guess, searched, standing.scales.curvature)
    )
    game = game._replace(rule=game.rule._replace(curvature=searched))
    return state._replace(game=game), standing._replace(scales=scales), curvature


def _restarted(match: Match, state: MatchState, at: Candidate, rounds: jax.Array) -> MatchState:
    """A new game from the best point: after the first inspection, and when the rounds have doubled.

    Early moves fade from an average too slowly for a tight tolerance, and doubling costs a recipe
    at most a constant factor of its proven rate. A search restarts by itself.
    """
    game = state.game
    if match.game.method.weights.searches:
        due, curvature = rounds == 0, getattr(game.rule, "curvature", 1.0)
    else:
        due, curvature = game.rounds >= jnp.maximum(rounds - game.rounds, _FIRST_RESTART), 1.0
    return jax.lax.cond(
        due, lambda: match.init(at.x, at.value, at.gradient, curvature), lambda: state
    )


def _stretch(judge: Judge, rounds: jax.Array) -> jax.Array:
    """Rounds until the next inspection: √rounds balances its cost against running too long."""
    length = jnp.sqrt(4 * rounds.astype(jnp.float32)).astype(jnp.int32)
    length = jnp.maximum(length, max(8, judge.match.oracle.rounds_per_pass))
    left = judge.stopping.max_rounds - rounds
    return -worst_member(-jnp.where(left > 0, jnp.minimum(length, left), length))


def _show(bar: Bar, judge: Judge, standing: Standing, rounds: jax.Array) -> None:
    figure = {"gap": standing.gap}
    if judge.stopping.max_gap is None:
        figure = {"residual": judge.relative(standing.candidate, standing.scales)}
    total, done = worst_member(judge.stopping.max_rounds), ~worst_member(standing.status == RUNNING)
    bar.show(rounds, total, done, **jax.tree.map(worst_member, figure))
