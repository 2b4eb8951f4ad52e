"""A method's rounds, until a first-order residual is small beside the one at the start.

This is the test for the paper's named methods, and for the default where it has no Newton step.
Unlike a Newton step, it cannot tell a flat valley from a minimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import worst_member
from fgjax.base.vectors import PyTree, Scalar, clip, inner, ratio, select, where
from fgjax.game.certificate import believable
from fgjax.game.match import MatchState
from fgjax.mirrors import Euclidean
from fgjax.objectives.base import point_of
from fgjax.solve.setting import Setting
from fgjax.solve.solution import Scales
from fgjax.solve.state import Incumbent, Point, State
from fgjax.solve.termination import Measurements
from fgjax.steps.rounds import Outcome, Rounds, check_interval, played

_FIRST_RESTART = 128  # rounds; early moves weigh too little before that to be worth a restart
_MEAN_SLOPES = 3  # a quadratic's first slope is twice its mean one, and the rest is margin
_LEAST_SCALE = 1 / 10  # of the gradient now: the least scale, where the start minimised f alone
_OVERRULE = 30  # times the measured descent, beyond which the gradients' account of it is wrong
_CLEAR_FALL = 0.95  # of a record, which rounding alone does not bring about
_PATIENCE = 24, 1 / 4  # rounds without a record: so many, and this share of all so far
_ROUNDINGS = 16  # of x, of a gradient, or of a projection
_MOST_GROWTH = 1024  # of the trial step's curvature at one check, so that NaN does not end a run
_MOST_CORRECTION = 2**20  # of the first guess at the curvature
_TRUSTED_GROWTH = 8  # of a search's estimate between two checks; more is rounding near the end
_LONG = 1 / 4  # rounds·√eps: beyond it, the condition number lets rounding hide a real error


class _Memory(NamedTuple):
    game: MatchState
    average: Point
    normal: PyTree  # a subgradient of the set and the penalty at the trial point
    curvature: jax.Array  # of the step to the trial point
    played: jax.Array  # since the last check; −1 before the first
    residual: jax.Array  # the incumbent's, in its own units
    records: jax.Array  # the residual and the gap when each last fell clearly
    improved_at: jax.Array


class FirstOrder(Rounds):
    """The residual is a subgradient's norm, or without Euclidean steps the Frank-Wolfe gap."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.match, self.mirror = setting, setting.match, setting.mirror
        self.method = setting.match.game.method
        self.by_prox = self.mirror.is_euclidean and not self.method.is_projection_free

    def init(self, state: State) -> _Memory:
        """The game at the start."""
        best = state.best
        at, curvature, never = best.point, best.scales.curvature, best.residual
        game = self.match.init(at.x, at.value, at.gradient, curvature)
        records, zero = jnp.full(2, never), jnp.int32(0)
        return _Memory(game, at, at.gradient, curvature, zero - 1, never, records, zero)

    def propose(
        self, best: Incumbent, memory: _Memory, rounds: jax.Array, active: jax.Array
    ) -> tuple[PyTree, _Memory]:
        """Play until the next check, or not at first. The trial is a prox step from the average.

        That step makes zeros exact. The penalty's share of the subgradient is read from what the
        prox did to the rounded point, so a step too short to register never looks like convergence.
        """
        setting, term = self.setting, self.match.problem.term
        is_first = worst_member(memory.played < 0)
        length = where(is_first, 0, check_interval(setting, rounds, active))
        game = played(setting, memory.game, best, rounds, length, active)
        memory, x = memory._replace(game=game, played=length), point_of(game.game.average)
        if not self.by_prox:
            return x, memory
        curvature = self.match.smoothness(game)
        if curvature is None:
            curvature = memory.curvature
        else:
            curvature = jnp.minimum(curvature, _TRUSTED_GROWTH * best.scales.curvature)
        value, gradient = self.match.at_average(game)
        average = Point(x, value, gradient, term.value(x), memory.average.violations)

        def step(exact: bool) -> tuple[PyTree, PyTree]:
            return Euclidean().forward_backward(term, gradient, x, curvature, exact)

        trial, normal = step(not setting.plan.inexact)
        if setting.plan.inexact:  # the exact step is dear, and needless while the end is far off
            residual = curvature * self.mirror.norm(optax.tree.sub(trial, x))
            is_near = worst_member(
                residual <= _MEAN_SLOPES * setting.stopping.tol * best.scales.gradient
            )
            rough = trial, optax.tree.full_like(x, jnp.nan)
            trial, normal = jax.lax.cond(is_near, lambda: step(True), lambda: rough)
        return trial, memory._replace(average=average, normal=normal, curvature=curvature)

    def assess(self, best: Incumbent, memory: _Memory, rounds: jax.Array, trial: Point) -> Outcome:
        """Measure the trial point, and keep it unless it differs by rounding alone and is worse."""
        setting, rounds = self.setting, rounds + memory.played
        now, residual, met = (self._by_prox if self.by_prox else self._by_oracle)(memory, trial)
        if setting.plan.follows_gap:
            now = now._replace(gap=self._gap(now, memory.game))
        figures = jnp.stack([residual, now.gap])
        improved = figures < _CLEAR_FALL * memory.records
        improved_at = where(improved.any(), rounds, memory.improved_at)
        resting = self._is_resting(now.point, best.point, residual, memory.game)
        stalled = resting & (rounds - improved_at >= _PATIENCE[0] + _PATIENCE[1] * rounds)
        is_finite = now.point.is_finite(setting.start.point)
        falls = best.point.fall_to(now.point) > best.point.rounding_to(now.point)
        is_better = ~resting | falls | ~(residual >= memory.residual) | (now.gap < best.gap)
        is_better |= now.residual <= setting.stopping.tol
        best, residual = select(is_finite & is_better, (now, residual), (best, memory.residual))

        at_floor = stalled & self._is_rounding(best, residual, rounds, stalled)
        curvature = jnp.fmin(
            jnp.maximum(met, memory.curvature / 2), _MOST_GROWTH * memory.curvature
        )
        if self.match.smoothness(memory.game) is not None:
            guess = memory.curvature  # the first step shows how good it was
            corrected = clip(met, guess / _MOST_CORRECTION, guess * _MOST_CORRECTION)
            corrected = where(
                (rounds == 0) & (met > 0) & jnp.logical_not(setting.is_warm),
                corrected,
                best.scales.curvature,
            )
            best = best._replace(scales=best.scales._replace(curvature=corrected))
        memory = memory._replace(
            game=self._restarted(memory.game, best, rounds),
            curvature=curvature,
            residual=residual,
            records=where(improved, figures, memory.records),
            improved_at=improved_at,
        )
        measured = Measurements(
            best.residual, best.gap, at_floor=at_floor, stalled=stalled, finite=is_finite
        )
        return Outcome(best, memory, rounds, measured)

    def _by_prox(self, memory: _Memory, trial: Point) -> tuple[Incumbent, jax.Array, jax.Array]:
        """The trial, or the average if the step went uphill; its residual; the curvature met."""
        average, step = memory.average, optax.tree.sub(trial.x, memory.average.x)
        met = ratio(
            inner(optax.tree.sub(trial.gradient, average.gradient), step), inner(step, step)
        )
        met = where(jnp.isfinite(trial.value), met, jnp.nan)
        subgradient = optax.tree.add(trial.gradient, memory.normal)
        by_step = memory.curvature * self.mirror.norm(step)
        residual = self.mirror.dual_norm(subgradient)
        scales = self._scales(trial, memory.curvature)
        relative = where(residual == 0, 0, ratio(residual, scales.gradient, jnp.inf))
        relative = where(jnp.isfinite(trial.value), relative, jnp.inf)
        stepped = self.setting.unmeasured(trial, scales)
        stepped = stepped._replace(subgradient=subgradient, residual=relative)
        # A step that met much more curvature than it allowed for may have gone uphill.
        is_downhill = (relative <= self.setting.stopping.tol) | (met <= 2 * memory.curvature)
        is_downhill |= (memory.played == 0) & (average.fall_to(trial) > 0) & (met >= 0)
        kept = stepped, where(jnp.isnan(residual), by_step, residual)
        now, residual = select(
            is_downhill, kept, (self.setting.unmeasured(average, scales), by_step)
        )
        return now, residual, met

    def _by_oracle(self, memory: _Memory, trial: Point) -> tuple[Incumbent, jax.Array, jax.Array]:
        """The same from the Frank-Wolfe gap, which needs no projection."""
        scale, amount = self.match.problem.term.slack(trial.x, trial.gradient)
        residual = where(scale == 1, jnp.maximum(amount, 0), jnp.inf)
        scales = self._scales(trial, memory.curvature)
        relative = ratio(residual, scales.descent + residual)
        now = self.setting.unmeasured(trial, scales)._replace(residual=relative)
        return now, residual, memory.curvature

    def _scales(self, at: Point, curvature: jax.Array) -> Scales:
        """What the residual at a point is relative to.

        That is the first gradient's size, but no more than a few times the descent's mean slope. A
        small residual then means a small error also when the first gradient pushed mostly against
        the set, or the way was long and flat, or has no end.
        """
        start, known = self.setting.start.point, self.setting.start.scales
        way = optax.tree.sub(start.x, at.x)
        # Gradients measure the descent, so that a constant in f changes nothing. Values only
        # overrule them where f is far from quadratic.
        descent = inner(optax.tree.add(start.gradient, at.gradient), way) / 2
        measured = (_OVERRULE if self.by_prox else 1) * (start.fall_to(at) + start.rounding_to(at))
        descent = jnp.maximum(jnp.minimum(descent + (start.penalty - at.penalty), measured), 0)
        gradient = jnp.maximum(known.gradient, _LEAST_SCALE * self.mirror.dual_norm(at.gradient))
        gradient = jnp.minimum(
            gradient, ratio(_MEAN_SLOPES * descent, self.mirror.norm(way), jnp.inf)
        )
        gradient = where(self.setting.is_warm, known.gradient, gradient)
        return Scales(curvature, gradient, known.descent + descent)

    def _gap(self, now: Incumbent, game: MatchState) -> jax.Array:
        gap = self.setting.gap(now, self.by_prox)
        if game.ledger is None:
            return gap
        at, seat = now.point, self.match.game.seat(game.game)
        gap = game.ledger.tightened(gap, self.match.problem, seat, at.x, at.value, game.game.rounds)
        return believable(gap, self.setting.looks_convex(at))

    def _is_resting(
        self, at: Point, last: Point, residual: jax.Array, game: MatchState
    ) -> jax.Array:
        """Whether the point has stopped moving, or its residual could be rounding alone."""
        eps, size = _ROUNDINGS * jnp.finfo(at.value.dtype).eps, self.mirror.norm(at.x)
        is_still = self.mirror.norm(optax.tree.sub(at.x, last.x)) <= eps * size
        curvature = self.match.smoothness(game)
        if curvature is None or not self.by_prox:
            return is_still
        noise = curvature * size + self.mirror.dual_norm(at.gradient)
        return is_still | (residual <= eps * (noise + curvature**0.5 * abs(at.value) ** 0.5))

    def _is_rounding(
        self, best: Incumbent, residual: jax.Array, rounds: jax.Array, wanted: jax.Array
    ) -> jax.Array:
        """Whether the rounding of x and of f can explain the residual.

        Its effect is measured with a step far above rounding and scaled down, because at the scale
        of rounding itself a kink in f looks just like noise.
        """
        at, eps, tol = best.point, jnp.finfo(residual.dtype).eps, self.setting.stopping.tol
        is_short = (rounds * eps**0.5 < _LONG) | (best.residual < _MEAN_SLOPES * tol)
        if not self.by_prox:
            floor = inner(*jax.tree.map(jnp.abs, (at.gradient, at.x)))
            return is_short & (residual <= _ROUNDINGS * eps * floor)

        def sensitivity() -> jax.Array:
            # Where x is 0, take the length over which the residual moves f by a rounding.
            length = eps * ratio(abs(at.value), residual) / max(optax.tree.size(at.x), 1) ** 0.5
            probe = jax.tree.map(
                lambda x, slope: x + where(slope < 0, -1, 1) * eps**0.25 * (abs(x) + length),
                at.x,
                best.subgradient,
            )
            gradient = self.match.evaluate(self.mirror.start(self.match.problem.term, probe))[1]
            change = self.mirror.dual_norm(optax.tree.sub(gradient, at.gradient))
            return jnp.nan_to_num(change / eps**0.25, posinf=0)

        floor = jax.lax.cond(worst_member(wanted), sensitivity, lambda: jnp.zeros_like(residual))
        roundings = _ROUNDINGS / (4 if self.match.problem.term.constraint is None else 1)
        return is_short & (
            residual <= roundings * eps * (floor + self.mirror.dual_norm(at.gradient))
        )

    def _restarted(self, game: MatchState, best: Incumbent, rounds: jax.Array) -> MatchState:
        """A new game from the incumbent: after the first check, and when the rounds have doubled.

        Early moves fade from an average too slowly for a tight tolerance, and doubling costs a
        recipe at most a constant factor of its proven rate. A search restarts by itself.
        """
        if self.method.is_projection_free:
            return game
        at, played = best.point, game.game.rounds
        due = played >= jnp.maximum(rounds - played, _FIRST_RESTART)
        curvature: Scalar = 1.0
        if self.method.weights.searches:
            due, curvature = rounds == 0, best.scales.curvature
        return jax.lax.cond(
            worst_member(due),
            lambda: self.match.init(at.x, at.value, at.gradient, curvature),
            lambda: game,
        )
