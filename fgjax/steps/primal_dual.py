"""Rounds of `primal_dual`, for coupled problems where a factorisation is dear or impossible.

They serve a problem that is too large to factorise, and come first where they are cheaper than
Newton steps. Each round starts from the last one's reflection, averaged with an anchor (Halpern,
1967). The anchor moves up when the distance between rounds has fallen, and the steps of x and of
the multipliers are then balanced anew (Lu and Yang, 2024; Lu, Peng and Yang, 2025).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import unless, worst_member
from fgjax.base.vectors import (
    ROUNDINGS,
    PyTree,
    Scalar,
    all_finite,
    clip,
    inner,
    largest,
    norm,
    ratio,
    ravel,
    root,
    select,
    where,
)
from fgjax.game.multipliers import Pair, ThirdSeat
from fgjax.game.round import Game
from fgjax.linear.hessian import Smoothness, hessian_at
from fgjax.methods import primal_dual
from fgjax.mirrors import Euclidean
from fgjax.optimality.duality import balanced
from fgjax.optimality.first_order_error import Candidate, Errors, errors_at, rows_at
from fgjax.optimality.proofs import is_infeasible, is_ray
from fgjax.optimality.scaling import contracting, equilibrate, reaching, x_scale_for
from fgjax.penalties.joint import Term
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Point, State
from fgjax.solve.termination import Measurements
from fgjax.steps.rounds import Outcome, Rounds

_INTERVAL = 8, 64  # rounds between two measurements, each of which costs about as much as ten
_SUFFICIENT, _NECESSARY = 0.2, 0.8  # falls that restart: at once, and when the distance rises again
_LONGEST = 0.36  # of all rounds so far, after which a restart comes anyway
_REFLECTION = 1.9  # at 2 nothing damps the fast modes, and rounding piles up in them
_DRIFT = 32  # roundings of x's loss a round, that its way must exceed to count
_MOST_CHANGE = 30.0  # of the weight at one restart
_EXCESS = 1.2  # of a secant over the smoothness, that the rounds bear without diverging
_BACKTRACK = 4.0  # the smoothness grows by this when f is not finite, and falls by at most this
_LEAST_CURVATURE = 1e-3  # of the mean, for entries that are flat now and need not stay so
_LONG_STEP = 16  # times the rounds' own, so that a measurement barely moves the multipliers
_RESTING = 16  # roundings of the moves, within which they have stopped
_PATIENCE = 1024, 1 / 2  # rounds without a record: so many, and this share of all so far
_CLEAR_FALL = 0.9  # of a record, which rounding alone does not bring about


class Moves(NamedTuple):
    """A move of each player, or a mix of such moves. Only a true move of x is in its set."""

    x: jax.Array
    gradient: jax.Array
    multipliers: jax.Array


class InverseSteps(NamedTuple):
    """One over the step of each entry. They are equal within a term that is not separable."""

    x: jax.Array
    multipliers: jax.Array


class _Diagonal(Euclidean):
    """The Euclidean mirror on vectors, with a weight for each entry."""

    metric: jax.Array

    def step(
        self, term: Term, loss: jax.Array, centre: jax.Array, inverse_step: Scalar
    ) -> jax.Array:
        inverse_step = inverse_step * self.metric
        if term.is_separable:
            return term.prox_by_entry(centre - loss / inverse_step, 1 / inverse_step)
        return super().step(term, loss, centre, inverse_step[0])


class _Tuning(NamedTuple):
    """What the steps are made of."""

    weight: jax.Array  # the multipliers' step over x's, as a root, in equilibrated units
    diagonal: jax.Array  # the shape of f's curvature
    smoothness: jax.Array  # times `diagonal`, a bound on the curvature that has been met
    is_probe: jax.Array  # whether f is left out: F has a ray, so only feasibility is in question


class _Run(NamedTuple):
    """The rounds since the last restart."""

    anchor: Moves
    offset: Moves  # to the next round's start; stored apart, or rounding loses the anchor
    source: Moves  # where the last round started
    moves: Moves
    age: jax.Array
    secant: jax.Array  # the largest smoothness met; inf if f was not finite


class _Memory(NamedTuple):
    run: _Run
    tuning: _Tuning
    is_fresh: jax.Array  # whether the last measurement restarted
    distances: jax.Array  # moved in a round: the run's first, the last but one measured, the last
    played: jax.Array  # since the last check
    violation: jax.Array  # the largest scaled one, at the last restart
    record: jax.Array  # the error when it last fell clearly
    improved_at: jax.Array


class PrimalDual(Rounds):
    """The step of primal-dual rounds. Nothing in it forms a matrix."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.splitting = setting, setting.splitting
        self.coupled = setting.splitting.without_own()
        gradient = ravel(setting.start.point.gradient)[0]
        self.scales = contracting(setting.splitting, equilibrate(setting.splitting), gradient)
        self.rows = self.splitting.of_coupled(self.scales.rows)
        self.unravel = ravel(setting.start.point.x)[1]
        self.is_quadratic = setting.plan.smoothness is Smoothness.QUADRATIC

    def _round(self, source: Moves, steps: InverseSteps, is_probe: jax.Array) -> Moves:
        """The first round of a game that starts from these moves."""
        coupled, method = self.coupled, primal_dual(1.0, 1.0)
        method = method._replace(x_player=method.x_player._replace(mirror=_Diagonal(steps.x)))
        blockwise = functools.partial(coupled.map, lambda block, *at: block.seat.step(*at))
        third = ThirdSeat(
            source.multipliers, coupled.image, coupled.adjoint, blockwise, steps.multipliers
        )
        game = Game(method, self.splitting.own_term, third=third)
        state = game.init(source.x, source.gradient)
        question = game.ask(state)
        gradient = ravel(self.setting.match.evaluate(self.unravel(question.query))[1])[0]
        state, played = game.tell(
            state, question, where(is_probe, 0, gradient.astype(source.x.dtype))
        )
        assert state.multipliers is not None
        return Moves(played.x, played.y, state.multipliers.last_move)

    def _distance(self, a: Moves, b: Moves, steps: InverseSteps) -> jax.Array:
        """The distance that no round increases, if the steps are short enough."""
        dx, dy, dual = jax.tree.map(jnp.subtract, a, b)
        dx -= dy / steps.x
        primal = inner(dx, steps.x * dx - 2 * self.coupled.adjoint(dual))
        return root(abs(primal + inner(dual, steps.multipliers * dual)))

    def init(self, state: State) -> _Memory:
        """The memory at the incumbent."""
        return self._first(state.best)

    def _first(self, best: Incumbent) -> _Memory:
        """A weight from the sizes of the start's slopes and of its way, or a warm start's own."""
        at, columns = best.point, self.scales.columns
        x, gradient = ravel(at.x)[0], ravel(at.gradient)[0]
        multipliers = self._known(best)
        image = self.splitting.image(x)
        terms = jax.grad(self.splitting.value)(self.splitting.nearest(image))
        slope = norm(columns * gradient) + norm(jnp.nan_to_num(terms, posinf=0) / self.scales.rows)
        way = norm(x / columns) + norm(self.rows * at.violations)
        weight = ratio(slope, where(way > 0, way, norm(self.scales.rows * image)), slope)
        weight = where(self.setting.is_warm, best.scales.curvature, weight)
        weight = where((weight > 0) & (weight < jnp.inf), weight, 1)
        zero, count = jnp.zeros_like(weight), jnp.int32(0)
        # Where the curvature is unknown, the first secant that matters sets it.
        is_known = self.setting.plan.smoothness is not Smoothness.NONE
        tuning = _Tuning(weight, self._even(columns**-2), zero + is_known, jnp.asarray(False))
        run, never = _run_from(Moves(x, gradient, multipliers)), zero + jnp.inf
        return _Memory(
            run, tuning, jnp.asarray(True), jnp.full(3, never), count, zero, never, count
        )

    def _even(self, values: jax.Array) -> jax.Array:
        """Values for each entry of x, made equal if the own term needs that."""
        is_separable = self.splitting.own_term.is_separable
        return values if is_separable else jnp.full_like(values, largest(values))

    def _steps(self, tuning: _Tuning) -> InverseSteps:
        x = jnp.maximum(tuning.weight / self.scales.columns**2, tuning.smoothness * tuning.diagonal)
        return InverseSteps(x, 1 / (tuning.weight * self.rows**2))

    def _diagonal(self, x: PyTree) -> jax.Array:
        plan, squares = self.setting.plan, self.scales.columns**2
        hessian = hessian_at(self.setting.problem.objective, x, plan.smoothness)
        diagonal = jnp.nan_to_num(abs(hessian.diagonal()), posinf=0)
        if not self.is_quadratic:
            least = _LEAST_CURVATURE * jnp.mean(diagonal * squares)
            diagonal = jnp.maximum(diagonal, least / squares)
        return self._even(diagonal)

    def _retuned(self, best: Incumbent, memory: _Memory, rounds: jax.Array) -> _Tuning:
        """The tuning with f's curvature at the anchor, and no weight so low that it is wasted."""
        tuning, squares = memory.tuning, self.scales.columns**2
        if self.setting.plan.smoothness is not Smoothness.NONE:
            is_due = memory.is_fresh & ((rounds == 0) | (not self.is_quadratic))
            diagonal = jax.lax.cond(
                worst_member(is_due), lambda: self._diagonal(best.point.x), lambda: tuning.diagonal
            )
            is_due &= self.is_quadratic or largest(diagonal) > 0
            tuning = tuning._replace(diagonal=where(is_due, diagonal, tuning.diagonal))
        least = tuning.smoothness * jnp.min(tuning.diagonal * squares)
        return tuning._replace(weight=jnp.maximum(tuning.weight, least))

    def propose(
        self, best: Incumbent, memory: _Memory, rounds: jax.Array, active: jax.Array
    ) -> tuple[PyTree, _Memory]:
        """Play until the next check. The trial is the x-player's last move."""
        tuning, before = self._retuned(best, memory, rounds), memory.run
        steps, left = self._steps(tuning), self.setting.stopping.max_rounds - rounds
        length = where(active, jnp.minimum(clip(rounds // 4, *_INTERVAL), left), 0)

        def play(run: _Run, count: jax.Array) -> tuple[_Run, jax.Array]:
            run = self._played(run, tuning, steps, before.age + count)
            return run, self._distance(run.moves, run.source, steps)

        run, moved = jax.lax.scan(play, before, jnp.stack([jnp.minimum(length, 1), length]))
        first, last = moved[0], moved[1]
        first, previous = (where(memory.is_fresh, first, memory.distances[i]) for i in (0, 2))
        return self.unravel(run.moves.x), memory._replace(
            run=run,
            tuning=tuning,
            distances=jnp.stack([first, previous, last]),
            played=run.age - before.age,
        )

    def _played(self, run: _Run, tuning: _Tuning, steps: InverseSteps, until: jax.Array) -> _Run:
        """The run at the age `until`, or at the first round that meets too much curvature."""
        eps, bound = jnp.finfo(steps.x.dtype).eps, tuning.smoothness * tuning.diagonal
        # More than this would let a round expand distances.
        reflection = jnp.minimum(2 - largest(bound / steps.x) / 2, _REFLECTION)
        roots = jnp.sqrt(tuning.diagonal)
        inverse_roots = ratio(1, roots)

        def advance(run: _Run) -> _Run:
            source = jax.tree.map(jnp.add, run.anchor, run.offset)
            last, moves = run.moves, self._round(source, steps, tuning.is_probe)
            noise = ROUNDINGS * eps * (abs(moves.gradient) + bound * abs(moves.x))
            change = jnp.maximum(abs(moves.gradient - last.gradient) - noise, 0) * inverse_roots
            way = (moves.x - last.x) * roots
            secant = jnp.sqrt(ratio(inner(change, change), inner(way, way)))
            secant = where(jnp.isfinite(inner(change, change)), secant, jnp.inf)
            share = 1 / (run.age + 2).astype(secant.dtype)

            def averaged(offset: jax.Array, start: jax.Array, move: jax.Array) -> jax.Array:
                reflected = offset + reflection * (move - start)
                return reflected - share * reflected

            offset = jax.tree.map(averaged, run.offset, source, moves)
            secant = jnp.maximum(run.secant, secant)
            return _Run(run.anchor, offset, source, moves, run.age + 1, secant)

        return jax.lax.while_loop(
            lambda run: (run.age < until) & ~_is_too_curved(run, tuning), advance, run
        )

    def _measured(
        self, trial: Point, moves: Moves, tuning: _Tuning, steps: InverseSteps
    ) -> tuple[Candidate, Pair, Errors]:
        """The last moves as a candidate, exact multipliers near theirs, and the errors of both."""
        setting, splitting = self.setting, self.splitting
        x, gradient = moves[:2]
        curvature = tuning.smoothness * tuning.diagonal
        x_scale = x_scale_for(
            splitting,
            self.scales.columns,
            x - ratio(gradient, curvature, x),
            ravel(setting.start.point.x)[0],
        )
        total = trial.value + trial.penalty
        at = Candidate(x, gradient, total, trial.penalty, trial.violations, curvature, x_scale)
        own = [1 / steps.x] * splitting.has_own
        if splitting.is_split:  # as it is where Newton steps follow
            own.append(splitting.blocks[splitting.has_own].operator.squares(1 / steps.x))
        long_steps = _LONG_STEP * jnp.concatenate([*own, steps.multipliers])
        centre = balanced(splitting, x, gradient, splitting.padded(moves.multipliers))
        pair = splitting.pair(splitting.image(x), centre, long_steps)
        errors = errors_at(splitting, at, pair, setting.stopping.tol)
        return at, *self._if_level(at, pair, errors, long_steps)

    def assess(self, best: Incumbent, memory: _Memory, rounds: jax.Array, trial: Point) -> Outcome:
        """Measure the optimality conditions, and restart if that is due."""
        setting, splitting, run, tuning = self.setting, self.splitting, memory.run, memory.tuning
        rounds, tol, steps = rounds + memory.played, setting.stopping.tol, self._steps(tuning)
        at, pair, errors = self._measured(trial, run.moves, tuning, steps)
        error = where(tuning.is_probe, jnp.inf, jnp.max(jnp.stack(errors)))
        now = setting.unmeasured(trial, best.scales._replace(curvature=tuning.weight))
        subgradient = self.unravel(at.gradient + splitting.adjoint(pair.multiplier))
        now = now._replace(subgradient=subgradient, pair=pair, residual=error)
        if setting.plan.follows_gap:
            now = now._replace(gap=setting.gap(now))
        is_finite = trial.is_finite(setting.start.point) & all_finite(run.moves)
        is_sound = is_finite & ~_is_too_curved(run, tuning)
        best = select(is_sound, now, best)

        first, previous, last = memory.distances
        restarts = (last <= _SUFFICIENT * first) | (run.age >= _LONGEST * rounds) | ~is_sound
        restarts |= (last <= _NECESSARY * first) & (last > previous)
        feasible = errors.rows <= jnp.maximum(tol, ROUNDINGS * jnp.finfo(at.x.dtype).eps)
        violation = largest(self.rows * trial.violations)
        is_stuck = restarts & is_sound & ~feasible
        is_stuck &= (2 * violation > memory.violation) & (memory.violation > 0)
        # Far along a ray, x can meet the rows only as well as it is rounded.
        rounded = ROUNDINGS * reaching(at.x_scale, at.x)
        is_adrift = feasible | (rows_at(splitting, at, pair, tol, rounded) <= tol)
        is_adrift &= restarts & is_sound & (errors.balance > tol**0.5) & ~tuning.is_probe
        improves = is_sound & (error < _CLEAR_FALL * memory.record)
        improved_at = where(improves, rounds, memory.improved_at)
        is_idle = rounds - improved_at >= _PATIENCE[0] + _PATIENCE[1] * rounds
        is_resting = is_idle & self._is_resting(run, steps, last)
        is_last = len(setting.plan.steps) == 1
        measured = Measurements(
            residual=where(is_sound, error, jnp.inf),
            gap=best.gap,
            feasible=feasible & is_sound,
            stalled=is_resting & is_last,
            # Shorter steps may avoid what is not finite, until they are too short to move x.
            finite=is_finite | (_is_too_curved(run, tuning) & all_finite(_BACKTRACK**2 * steps.x)),
            infeasible=self._is_infeasible(at, run, pair, is_stuck),
            unbounded=tuning.is_probe & feasible & is_sound,
            is_final=is_last,
        )
        kept = Moves(ravel(best.point.x)[0], ravel(best.point.gradient)[0], self._known(best))
        anchor = select(is_sound, run.moves, kept)
        restarted = _run_from(anchor), self._rebalanced(run, tuning, errors, is_sound), violation
        later, tuning, violation = select(restarts, restarted, (run, tuning, memory.violation))
        record = where(improves, error, memory.record)
        memory = _Memory(
            later, tuning, restarts, memory.distances, memory.played, violation, record, improved_at
        )
        if self.is_quadratic and setting.problem.objective.lower_bound is None:
            memory = select(self._has_ray(at, run, is_adrift), self._probe(rounds), memory)
        return Outcome(best, memory, rounds, measured, is_resting)

    def _probe(self, rounds: jax.Array) -> _Memory:
        """Start again without f. Far along a ray, rounding would hide that the rows conflict."""
        first = self._first(self.setting.start)
        x, gradient, multipliers = first.run.anchor
        run = _run_from(Moves(x, jnp.zeros_like(gradient), jnp.zeros_like(multipliers)))
        tuning = first.tuning._replace(is_probe=jnp.asarray(True))
        return first._replace(run=run, tuning=tuning, improved_at=rounds)

    def _known(self, best: Incumbent) -> jax.Array:
        return jnp.nan_to_num(self.splitting.of_coupled(best.pair.multiplier))

    def _if_level(
        self, at: Candidate, pair: Pair, errors: Errors, steps: jax.Array
    ) -> tuple[Pair, Errors]:
        """No multipliers, at a feasible point that minimises f and each term on its own.

        Relative errors cannot show that, since the multipliers then only tend to 0.
        """

        def checked() -> tuple[Pair, Errors]:
            inside = self.splitting.nearest(self.splitting.image(at.x))
            least = self.splitting.prox(inside, steps / jnp.finfo(steps.dtype).eps)
            level = Pair(0 * inside, inside), Errors(errors.rows, *[0 * errors.rows] * 2)
            return select(jnp.all(least == inside), level, (pair, errors))

        is_due = (largest(at.gradient) == 0) & (errors.rows <= self.setting.stopping.tol)
        return unless(~is_due, (pair, errors), checked)

    def _weight_change(self, run: _Run, weight: jax.Array, errors: Errors) -> jax.Array:
        """The geometric mean of the factors that would even out the ways, and the errors."""
        (x, _, multipliers), columns = run.moves, self.scales.columns
        eps = jnp.finfo(x.dtype).eps
        primal = norm((x - run.anchor.x) / columns)
        dual = norm((multipliers - run.anchor.multipliers) / self.rows)
        # Rounding alone makes a player drift along a face of solutions. Such a way says nothing.
        terms = norm(where(x == run.anchor.x, 0, columns * self.coupled.adjoint(multipliers)))
        is_real = primal >= _DRIFT * eps * run.age * terms / weight
        is_real &= dual > ROUNDINGS * eps * run.age * norm(x / columns) * weight
        by_ways = where(is_real, ratio(dual, primal * weight, jnp.inf), 1)
        tol = jnp.maximum(self.setting.stopping.tol, eps)
        of_terms = jnp.maximum(errors.rows, errors.slackness)
        by_errors = clip(of_terms, tol, 1) / clip(errors.balance, tol, 1)
        change = jnp.nan_to_num(jnp.sqrt(by_ways * by_errors), nan=1)
        return clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)

    def _rebalanced(
        self, run: _Run, tuning: _Tuning, errors: Errors, is_sound: jax.Array
    ) -> _Tuning:
        """The weight and the smoothness for the next run."""
        change = where(is_sound, self._weight_change(run, tuning.weight, errors), 1)
        least = tuning.smoothness / (1 if self.is_quadratic else _BACKTRACK)
        used = largest(ratio(self._steps(tuning).x, tuning.diagonal))
        met = where(run.secant < jnp.inf, run.secant, _BACKTRACK * used)
        smoothness = jnp.maximum(where(is_sound, met, _EXCESS * met), least)
        return tuning._replace(weight=change * tuning.weight, smoothness=smoothness)

    def _is_resting(self, run: _Run, steps: InverseSteps, distance: jax.Array) -> jax.Array:
        """Whether a round moves the players by no more than rounding would."""
        x, _, multipliers = run.moves
        size = inner(steps.x * x, x) + inner(steps.multipliers * multipliers, multipliers)
        return distance <= _RESTING * jnp.finfo(x.dtype).eps * jnp.sqrt(size)

    def _is_infeasible(self, at: Candidate, run: _Run, pair: Pair, is_due: jax.Array) -> jax.Array:
        """Whether the multipliers' way since the anchor is a Farkas direction."""
        splitting, eps = self.splitting, float(jnp.finfo(at.x.dtype).eps)
        way = splitting.padded(run.moves.multipliers - run.anchor.multipliers)
        noise = ROUNDINGS * eps * splitting.adjoint_magnitude(pair.multiplier)
        completed = functools.partial(balanced, splitting, at.x, 0 * at.x)
        return is_infeasible(
            splitting, at.x, pair.point, way, at.x_scale, eps, is_due, completed, noise
        )

    def _has_ray(self, at: Candidate, run: _Run, is_due: jax.Array) -> jax.Array:
        """Whether x's way since the anchor is a ray on which a quadratic F falls."""
        objective, eps = self.setting.problem.objective, float(jnp.finfo(at.x.dtype).eps)
        product = hessian_at(objective, self.unravel(at.x), Smoothness.QUADRATIC).product
        way, x_scale = at.x - run.anchor.x, reaching(at.x_scale, at.x)
        return is_ray(self.splitting, at.gradient, product, at.curvature, way, x_scale, eps, is_due)


def _run_from(anchor: Moves) -> _Run:
    offset = jax.tree.map(jnp.zeros_like, anchor)
    return _Run(anchor, offset, anchor, anchor, jnp.int32(0), jnp.zeros((), anchor.x.dtype))


def _is_too_curved(run: _Run, tuning: _Tuning) -> jax.Array:
    return run.secant > _EXCESS * tuning.smoothness
