"""Rounds until accurate: stretches of the game, with an inspection after each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.node import is_valid
from fgjax.base.vectors import PyTree, all_finite, inner, largest, norm, ratio, select
from fgjax.game.certificate import believable, gap_at
from fgjax.game.match import Match, MatchState
from fgjax.game.method import Method
from fgjax.game.seats import negative
from fgjax.mirrors import Euclidean
from fgjax.players import mirror_of
from fgjax.problem import Problem
from fgjax.solve import inspection
from fgjax.solve.inspection import Candidate
from fgjax.solve.members import worst_member
from fgjax.solve.progress import Bar
from fgjax.solve.solution import Scales, Solution, Status
from fgjax.solve.stopping import Stopping, is_projection_free
from fgjax.weights import SmoothnessSearch

_RUNNING = -1


class Standing(NamedTuple):
    """The latest inspection's findings. They stop changing when the status does."""

    candidate: Candidate
    gap: jax.Array
    scales: Scales
    best: jax.Array  # the lowest residual and gap so far
    improved_at: jax.Array
    rounds: jax.Array
    status: jax.Array


class Solver:
    """One solve, as it is traced."""

    def __init__(self, problem: Problem, method: Method, x0: PyTree, stopping: Stopping) -> None:
        # A search's own restarts leave it little use for the mean of all tangents.
        self.match = Match(problem, method, x0, keeps_ledger=not method.weights.searches)
        self.problem, self.term, self.stopping = self.match.problem, problem.term, stopping
        self.mirror = mirror_of(self.match.game.method.x_player)
        self.valid = is_valid((problem, method, stopping))
        self.uses_prox = isinstance(self.mirror, Euclidean) and not is_projection_free(method)
        self.searches_step = isinstance(method.weights, SmoothnessSearch) and self.uses_prox

    def feasible(self, x: PyTree) -> PyTree:
        """Where a run from `x` starts: at its projection, or failing that at a vertex."""
        if self.term.has_prox or self.mirror.anchored:
            return self.mirror.start(self.term, x)
        return self.term.respond(negative(x))

    def begin(self, x0: PyTree, warm: Any) -> tuple[MatchState, Standing]:
        """The state before any round."""
        x = x0 if warm is None else warm[0]
        start = self.feasible(x0) if warm is None else self.mirror.start(self.term, x)
        value, gradient = self.match.evaluate(start)
        zero = jnp.zeros_like(value)
        self.warm = warm is not None
        scales = Scales(self.match.guess_curvature(start, gradient), norm(gradient), zero)
        if warm is not None:
            scales = self.rescaled(warm[1], start, self.feasible(x0))
        unknown = optax.tree.full_like(start, jnp.nan) if self.uses_prox else None
        self.start = Candidate(start, value, gradient, unknown, zero + jnp.inf)
        self.start_scales, self.start_penalty = scales, self.term.value(start)
        finite = all_finite((x, start, value, gradient))
        status = jnp.where(finite, _RUNNING, Status.NON_FINITE.value)
        status = jnp.where(self.valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
        count, best = jnp.zeros((), jnp.int32), jnp.full(2, jnp.inf, value.dtype)
        standing = Standing(self.start, zero + jnp.inf, scales, best, count, count, status)
        return self.match.init(start, value, gradient, scales.curvature), standing

    def rescaled(self, scales: Scales, start: PyTree, cold: PyTree) -> Scales:
        """A warm start's scales, shrunk if the cold start shows that f has become much smaller."""
        is_cold = norm(optax.tree.sub(cold, start)) > norm(start) / 4
        shrink = ratio(norm(self.match.evaluate(cold)[1]), scales.gradient, 1.0)
        scales = optax.tree.scale(
            jnp.where(is_cold & (shrink > 0) & (shrink < 0.5), shrink, 1), scales
        )
        return scales

    def scales_at(self, at: Candidate, curvature: jax.Array) -> Scales:
        """What the residual at a point is relative to.

        That is the first gradient's size, but no more than thrice the mean slope of the descent.
        A small residual then means a small error also when the first gradient pushed mostly
        against the set, or the way was long and flat, or has no end.
        """
        start, known = self.start, self.start_scales
        way = optax.tree.sub(start.x, at.x)
        relief = self.start_penalty - self.term.value(at.x)
        # Gradients measure the descent, so that a constant in f changes nothing. Values only
        # overrule them where f is far from quadratic.
        descent = inner(optax.tree.add(start.gradient, at.gradient), way) / 2 + relief
        rounding = 4 * jnp.finfo(descent.dtype).eps * (abs(start.value) + abs(at.value))
        measured = (start.value - at.value) + relief + rounding
        descent = jnp.maximum(jnp.minimum(descent, (30 if self.uses_prox else 1) * measured), 0)
        gradient = known.gradient
        if not self.warm:
            # The start may minimise f alone, so that only the penalty's pull sets a scale.
            gradient = jnp.maximum(gradient, norm(at.gradient) / 10)
            gradient = jnp.minimum(gradient, ratio(3 * descent, norm(way), jnp.inf))
        return Scales(curvature, gradient, known.descent + descent)

    def relative(self, at: Candidate, scales: Scales) -> jax.Array:
        """The residual on the scale of `tol`."""
        scale = scales.gradient if self.uses_prox else scales.descent + at.residual
        return jnp.where(at.residual == 0, 0, ratio(at.residual, scale, jnp.inf))

    def gap(self, at: Candidate, state: MatchState) -> jax.Array:
        """The certificate, withdrawn if this point and the start show that f is not convex."""
        gap = gap_at(self.problem, at.x, at.value, at.gradient, at.subgradient)
        if state.ledger is not None:
            seat, rounds = self.match.game.seat(state.game), state.game.rounds
            gap = state.ledger.tightened(gap, self.problem, seat, at.x, at.value, rounds)
        return believable(gap, inspection.look_convex(self.start, at))

    def inspect(self, state: MatchState, last: Standing) -> Standing:
        """Judge the average."""
        stopping, rounds = self.stopping, state.game.rounds
        curvature = state.game.rule.curvature if self.searches_step else last.scales.curvature
        look = inspection.by_prox if self.uses_prox else inspection.by_oracle
        seen = look(self.match, state.game.average, curvature)
        scales = self.scales_at(seen.stepped, curvature)
        converged = self.relative(seen.stepped, scales) <= stopping.tol
        converged &= jnp.isfinite(seen.stepped.value)
        at, gap = inspection.preferred(seen, curvature, converged), last.gap
        if stopping.max_gap is not None or state.ledger is not None:
            gap = self.gap(at, state)
        if stopping.max_gap is not None:
            converged = gap <= stopping.max_gap
        if self.uses_prox and not self.searches_step:
            next_curvature = jnp.maximum(seen.curvature, curvature / 2)
            scales = scales._replace(curvature=jnp.fmin(next_curvature, 1024 * curvature))

        figures = jnp.stack([at.residual, gap])
        improved = figures < 0.95 * last.best
        improved_at = jnp.where(improved.any(), rounds, last.improved_at)
        idle = rounds - improved_at >= 24 + rounds // 4
        finite = all_finite((at.value, at.gradient)) & (largest(at.x) < self.too_far)
        status = jnp.select(
            [
                ~finite,
                converged,
                idle & self.at_rest(at, last, curvature),
                rounds >= stopping.max_rounds,
            ],
            [
                Status.NON_FINITE.value,
                Status.CONVERGED.value,
                Status.STALLED.value,
                Status.MAX_ROUNDS.value,
            ],
            _RUNNING,
        ).astype(jnp.int32)
        best = jnp.where(improved, figures, last.best)
        now = Standing(at, gap, scales, best, improved_at, rounds, status)
        running = last.status == _RUNNING
        ended = last._replace(
            status=jnp.where(running, status, last.status),
            rounds=jnp.where(running, rounds, last.rounds),
        )
        return select(running & finite, now, ended)

    @property
    def too_far(self) -> jax.Array:
        """A size at which squares are about to overflow, which only a diverging run reaches."""
        limit = jnp.finfo(self.start.value.dtype).max ** 0.5 / 1e3
        return jnp.maximum(limit, 1e3 * largest(self.start.x))

    def at_rest(self, at: Candidate, last: Standing, curvature: jax.Array) -> jax.Array:
        """Whether the point has stopped moving, or the residual could be rounding alone."""
        eps, size = jnp.finfo(at.value.dtype).eps, norm(at.x)
        still = norm(optax.tree.sub(at.x, last.candidate.x)) <= 16 * eps * size
        if not self.searches_step:
            return still
        noise = curvature * size + norm(at.gradient) + jnp.sqrt(curvature) * jnp.sqrt(abs(at.value))
        return still | (at.residual <= 16 * eps * noise)

    def stretch(self, rounds: jax.Array) -> jax.Array:
        """Rounds until the next inspection: √rounds balances its cost against running too long."""
        length = jnp.maximum(jnp.sqrt(4 * rounds.astype(jnp.float32)).astype(jnp.int32), 8)
        length = jnp.maximum(length, self.match.oracle.rounds_per_pass)
        left = self.stopping.max_rounds - rounds
        return -worst_member(-jnp.where(left > 0, jnp.minimum(length, left), length))

    def run(self, state: MatchState, standing: Standing, progress: bool) -> Standing:
        """Inspect, and play on while any member of the batch is running."""
        bar = Bar("minimize")

        def turn(carry: tuple[MatchState, Standing, jax.Array]) -> Any:
            state, standing, length = carry
            state = jax.lax.fori_loop(0, length, lambda _, state: self.match.round(state), state)
            state = state._replace(game=self.match.game.refreshed(state.game))
            standing = self.inspect(state, standing)
            if progress:
                by_gap = self.stopping.max_gap is not None
                residual = self.relative(standing.candidate, standing.scales)
                figure = {"gap": standing.gap} if by_gap else {"residual": residual}
                total = worst_member(self.stopping.max_rounds)
                done = ~worst_member(standing.status == _RUNNING)
                bar.show(state.game.rounds, total, done, **jax.tree.map(worst_member, figure))
            return state, standing, self.stretch(state.game.rounds)

        carry = (state, standing, jnp.zeros((), jnp.int32))
        state, standing, _ = jax.lax.while_loop(
            lambda carry: worst_member(carry[1].status == _RUNNING), turn, carry
        )
        if self.stopping.max_gap is None and state.ledger is None:
            standing = standing._replace(gap=self.gap(standing.candidate, state))
        return standing

    def forgive_rounding(self, standing: Standing) -> Standing:
        """Count a stalled point as converged if it is stationary to rounding."""
        at, tol = standing.candidate, self.stopping.tol
        stalled = (standing.status == Status.STALLED.value) & (tol >= jnp.finfo(tol.dtype).eps)
        if self.stopping.max_gap is not None:
            return standing
        if self.uses_prox:
            floor = jax.lax.cond(
                worst_member(stalled),
                lambda: inspection.rounding_floor(self.match, self.mirror, at),
                lambda: jnp.zeros_like(at.residual),
            )
        else:
            size = inner(*jax.tree.map(jnp.abs, (at.gradient, at.x)))
            floor = 16 * jnp.finfo(tol.dtype).eps * size
        scale = 1.001 * floor / tol
        scales = standing.scales._replace(**{"gradient" if self.uses_prox else "descent": scale})
        forgiven = standing._replace(scales=scales, status=jnp.int32(Status.CONVERGED.value))
        return select(stalled & (at.residual <= floor), forgiven, standing)


def solve(
    problem: Problem, method: Method, x0: PyTree, warm: Any, stopping: Stopping, progress: bool
) -> Solution:
    """Solve from `x0`, or from a warm (point, scales). The value is f alone."""
    solver = Solver(problem, method, x0, stopping)
    standing = solver.forgive_rounding(solver.run(*solver.begin(x0, warm), progress))
    at, scales = standing.candidate, standing.scales
    gap = jnp.where(solver.valid, standing.gap, jnp.inf)
    residual = jnp.nan_to_num(solver.relative(at, scales), nan=jnp.inf, posinf=jnp.inf)
    value = at.value + problem.term.value(at.x)
    return Solution(at.x, value, gap, residual, standing.rounds, standing.status, None, scales)
