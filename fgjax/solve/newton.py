"""Newton steps: a search on the way to each proposal, and the error that is left after it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.programs import once
from fgjax.base.vectors import PyTree, clip, inner, largest, ratio, ravel, select, where
from fgjax.model.response import Tuning
from fgjax.solve.proposal import NOISY_ROUNDINGS, ROUNDINGS, Proposal, Proposer
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Outcome, Point
from fgjax.solve.termination import Measurements

_SUFFICIENT = 0.9  # of the first-order gain, that curvature may eat; an exact model eats half
_BACKTRACK, _MOST_TRIES = 1 / 8, 48  # together they span float32's range of lengths
_LEAST_BACKTRACK = 0.9  # so that a search always moves
_STEEP = 1 / 16  # the power of an overshoot by which a step is cut at least, as exp needs
_PARABOLA = 1 / 8  # of the change in slope along a step, that the model may have missed
_CLEARLY = 1 / 16  # of the tolerance: a larger error is believed only if the next one is less
_MOST_IDLE = 3  # steps in a row without progress; after one fewer, rounding may be the reason


class _Memory(NamedTuple):
    tuning: Tuning
    proposal: Proposal
    tries: jax.Array  # of shorter and shorter steps; 0 asks for a new response
    length: jax.Array  # the share of the way to the response that is being tried
    last_error: jax.Array
    least_error: jax.Array
    noise: jax.Array  # as measured in f's values
    idle: jax.Array
    was_faint: jax.Array  # whether a real gain has come from such a move
    set_back_at: jax.Array  # F when Newton steps last handed back


class _Shape(NamedTuple):
    """What f was seen to do on the way to a trial point."""

    is_still: jax.Array  # whether the step rounded to nothing
    has_held: jax.Array  # whether the model foretold the gradient
    remainder: jax.Array  # f's excess over its tangent
    slope: jax.Array  # of that excess, at the end of the step
    fall: jax.Array  # of F
    noise: jax.Array  # in the difference of f's values


class _Verdict(NamedTuple):
    """What the search makes of a trial point."""

    accepted: jax.Array
    gives_up: jax.Array
    is_finite: jax.Array
    has_rounds: jax.Array
    is_small: jax.Array  # whether the proposal's error is within the tolerance
    has_held: jax.Array  # whether the model foretold the gradient, so that its error is believed
    noise: jax.Array  # in the difference of f's values
    fall: jax.Array  # of F
    shorter: jax.Array  # the length to try next


class Newton:
    """The phase of Newton steps. When they fail it hands back to the rounds, if there are any."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.proposer = setting, Proposer(setting)

    def init(self, best: Incumbent) -> _Memory:
        """No proposal yet, and no history."""
        tuning, proposal = self.proposer.first_tuning(), self.proposer.nothing()
        zero, no, count = jnp.zeros_like(proposal.gain), jnp.asarray(False), jnp.int32(0)
        never = zero + jnp.inf
        return _Memory(tuning, proposal, count, zero + 1, never, never, zero, count, no, never)

    def propose(
        self, best: Incumbent, memory: _Memory, rounds: jax.Array, active: jax.Array
    ) -> tuple[PyTree, _Memory]:
        """The response to a new model, or a shorter step toward the last one."""
        is_due, last = active & (memory.tries == 0), (memory.tuning, memory.proposal)

        def responded() -> tuple[Tuning, Proposal]:
            found = self.proposer.respond(best, memory.tuning, rounds, is_due)
            return select(is_live(is_due), found, last)

        tuning, proposal = jax.lax.cond(worst_member(is_due), responded, lambda: last)
        x, unravel = ravel(best.point.x)
        shorter = x + memory.length * (proposal.target - x)
        trial = where(memory.tries == 0, proposal.target, shorter)
        return unravel(trial), memory._replace(tuning=tuning, proposal=proposal)

    def assess(self, best: Incumbent, memory: _Memory, rounds: jax.Array, trial: Point) -> Outcome:
        """Accept a step that gains enough, and report the decrement once the model has held."""
        proposal, stopping = memory.proposal, self.setting.stopping
        unit, tolerance = proposal.unit, proposal.tolerance(stopping.tol)
        verdict = self._verdict(best.point, memory, rounds, trial)
        accepted, eps = verdict.accepted, jnp.finfo(unit.dtype).eps
        memory = self._reviewed(best.point, memory, verdict, trial)

        now = self._incumbent(best, proposal, trial, memory.tries == 0)
        is_beyond = self._is_beyond_precision(memory, trial)
        residual = self._residual(proposal, now, is_beyond)
        best = select(accepted, now._replace(residual=residual), best)
        floor = proposal.floor + eps * proposal.size
        floor += ROUNDINGS * (memory.noise * unit + proposal.blur)
        at_floor = accepted & ~is_beyond & (memory.idle >= _MOST_IDLE - 1)
        at_floor &= (proposal.error <= floor) & ~proposal.is_blurred
        if stopping.max_gap is None:  # what rounding explains counts as within an attainable `tol`
            forgiven = where(at_floor & (stopping.tol >= eps), stopping.tol, jnp.inf)
            best = best._replace(residual=jnp.minimum(best.residual, forgiven))

        is_set_back = once(verdict.gives_up | (memory.idle >= _MOST_IDLE))
        total = best.point.value + best.point.penalty
        is_no_better = ~(memory.set_back_at - total > tolerance / unit)
        is_last_resort = is_no_better | (len(self.setting.plan.phases) == 1)
        feasible = jnp.all(trial.misses <= proposal.allowed)
        is_believed = accepted & verdict.has_held & ~proposal.is_blurred
        measured = Measurements(
            residual=where(is_believed, residual, jnp.inf),
            gap=best.gap,
            feasible=feasible & accepted if self.proposer.is_coupled else True,
            at_floor=at_floor,
            stalled=is_set_back & verdict.has_rounds & is_last_resort,
            finite=~(verdict.gives_up & verdict.has_rounds & ~verdict.is_finite & is_no_better),
            infeasible=proposal.infeasible,
            unbounded=proposal.unbounded,
        )
        # A step that only shows the point to be right is not counted.
        is_free = verdict.is_small & feasible & (measured.residual <= stopping.tol)
        is_free &= stopping.max_gap is None
        work = where(is_free, 0, where(memory.tries == 0, proposal.work, 1))
        memory = self._next(memory, verdict, is_set_back, total)
        return Outcome(best, memory, rounds + work, measured, is_set_back)

    def _shape(self, at: Point, memory: _Memory, trial: Point) -> _Shape:
        proposal, length, is_quadratic = memory.proposal, memory.length, self.proposer.is_quadratic
        unit, eps = proposal.unit, jnp.finfo(proposal.unit.dtype).eps
        step, gradient = ravel(trial.x)[0] - ravel(at.x)[0], unit * ravel(at.gradient)[0]
        change = unit * ravel(trial.gradient)[0] - gradient

        # A model can also promise little because its curvature is about to vanish.
        surprise = change - length * proposal.curved
        expected = length * inner(proposal.curved, step) / 4
        expected += (NOISY_ROUNDINGS * eps) ** 2 * proposal.scale
        has_held = inner(surprise / proposal.metric, surprise) <= expected
        has_held |= is_quadratic  # then only rounding can surprise

        # How far f is above its tangent. Along a parabola, gradients say so more exactly than
        # values, unless those contradict. Elsewhere they only bound it, by convexity.
        by_values = unit * (trial.value - at.value) - inner(gradient, step)
        most, bend = inner(change, step), abs(inner(surprise, step))
        is_parabola = (bend <= _PARABOLA * abs(most)) | is_quadratic
        noise = abs(by_values - most / 2)
        is_noise = noise <= NOISY_ROUNDINGS * eps * (unit * abs(at.value) + proposal.scale)
        is_noise |= is_quadratic
        remainder = where(is_parabola, most / 2, clip(by_values, 0, abs(most)))
        remainder = where(is_noise, remainder, by_values)

        # A large constant in f blinds the values, but not the gradients that steer the steps.
        blind, fall = unit * at.rounding_to(trial), length * proposal.first_order - remainder
        fall = where(fall <= blind, fall, unit * at.fall_to(trial))
        noise = where(is_parabola, noise, jnp.maximum(noise - abs(most) / 2, 0))
        noise = where(is_noise, jnp.maximum(noise - blind, 0), 0)
        noise = jnp.maximum(noise, bend / 2) if is_quadratic else noise
        return _Shape(largest(step) == 0, has_held, remainder, most, fall, noise)

    def _verdict(self, at: Point, memory: _Memory, rounds: jax.Array, trial: Point) -> _Verdict:
        proposal, stopping, length = memory.proposal, self.setting.stopping, memory.length
        error, tolerance = proposal.error, proposal.tolerance(stopping.tol)
        shape, promised = self._shape(at, memory, trial), length * proposal.first_order
        is_small, has_held = error <= tolerance, shape.has_held
        slack = is_small * where(has_held, tolerance, _CLEARLY * error)
        gains = shape.remainder <= _SUFFICIENT * promised + slack
        gains |= self.proposer.is_coupled and self.proposer.is_quadratic
        has_rounds = is_small | (rounds < stopping.max_rounds)
        is_finite = trial.is_finite(self.setting.start.point)
        accepted = once(is_finite & gains & has_rounds & ~proposal.unbounded)
        gives_up = ~accepted & ((memory.tries >= _MOST_TRIES) | shape.is_still | ~has_rounds)
        if not self.proposer.is_quadratic:
            last = memory.last_error * proposal.unit
            has_held &= error <= _CLEARLY * tolerance
            has_held |= (error <= last) & (last <= tolerance)

        shorter = _backtrack(promised, shape.remainder, shape.slope)
        # Where the response ends on the edge of f's domain, any shorter step will do.
        unknown = where(memory.tries == 0, 1 / 2, _BACKTRACK)
        shorter = length * where(is_finite, shorter, unknown)
        # A model with no curvature aims anywhere, so a second miss skips to the size of x.
        shorter = where(memory.tries > 0, jnp.minimum(shorter, proposal.near), shorter)
        flags = accepted, gives_up, is_finite, has_rounds, is_small, has_held
        return _Verdict(*flags, shape.noise, shape.fall, shorter)

    def _reviewed(self, at: Point, memory: _Memory, verdict: _Verdict, trial: Point) -> _Memory:
        """The memory, with the steps since the last progress and the noise that they have met."""
        proposal, unit = memory.proposal, memory.proposal.unit
        unclear = proposal.tolerance(self.setting.stopping.tol) + ROUNDINGS * verdict.noise
        progresses = verdict.fall > unclear
        progresses |= largest(trial.misses) < largest(at.misses) * (1 - memory.length / 2)
        progresses |= proposal.error < memory.least_error * unit / 2
        idle = memory.idle + (verdict.accepted | verdict.gives_up)
        idle = where(once(verdict.accepted & progresses), 0, idle)
        return memory._replace(
            idle=idle,
            noise=jnp.maximum(memory.noise * (idle > 0), verdict.noise / unit),
            was_faint=memory.was_faint | (verdict.accepted & proposal.is_faint & ~verdict.is_small),
        )

    def _next(
        self, memory: _Memory, verdict: _Verdict, is_set_back: jax.Array, total: jax.Array
    ) -> _Memory:
        """The memory for the next trial. A setback forgets the tuning, which may have caused it."""
        error = memory.proposal.error / memory.proposal.unit
        return memory._replace(
            tuning=select(is_set_back, self.proposer.first_tuning(), memory.tuning),
            tries=where(verdict.accepted | verdict.gives_up, 0, memory.tries + 1),
            length=where(verdict.accepted | verdict.gives_up, 1, verdict.shorter),
            last_error=where(verdict.accepted, error, jnp.inf),
            least_error=where(is_set_back, jnp.inf, jnp.fmin(memory.least_error, error)),
            idle=where(is_set_back, 0, memory.idle),
            set_back_at=where(is_set_back, total, memory.set_back_at),
        )

    def _is_beyond_precision(self, memory: _Memory, at: Point) -> jax.Array:
        """Whether directions too faint to see could hide more than `tol`.

        After a faint move there may be fainter ones. They show in F if x's own rounding does.
        """
        size, scale = memory.proposal.size, memory.proposal.scale
        blur = ROUNDINGS * jnp.finfo(size.dtype).eps ** 2 * scale
        start = self.setting.start.point
        has_shrunk = abs(at.value + at.penalty) <= abs(start.value + start.penalty)
        is_zero = has_shrunk & (size <= ROUNDINGS * blur)  # as at an exact fit
        return memory.was_faint & (self.setting.stopping.tol * size < blur) & ~is_zero

    def _residual(self, proposal: Proposal, now: Incumbent, is_beyond: jax.Array) -> jax.Array:
        """The error on the scale of `tol`."""
        tol, eps = self.setting.stopping.tol, jnp.finfo(proposal.size.dtype).eps
        # Rounding leaves at least eps of the error unknown, unless the point is exactly stationary.
        unknown = where(largest(now.subgradient) == 0, 0, eps * proposal.size)
        unknown = where(is_beyond, ROUNDINGS * proposal.tolerance(tol), unknown)
        error = jnp.maximum(proposal.error, unknown)
        room = proposal.size + proposal.floor / jnp.maximum(tol, eps)
        return where(error == 0, 0, ratio(error, room, jnp.inf))

    def _incumbent(
        self, best: Incumbent, proposal: Proposal, trial: Point, is_whole: Any
    ) -> Incumbent:
        """The trial point. The response's multipliers belong to it if the step was whole."""
        setting, (gradient, unravel) = self.setting, ravel(trial.gradient)
        subgradient = gradient + setting.splitting.adjoint(proposal.landing.multiplier)
        is_known = is_whole & (proposal.leftover < jnp.inf)
        now = setting.unmeasured(trial, best.scales)._replace(
            subgradient=unravel(where(is_known, subgradient, jnp.nan)), landing=proposal.landing
        )
        return now._replace(gap=setting.gap(now)) if setting.plan.follows_gap else now


def _backtrack(gain: jax.Array, remainder: jax.Array, slope: jax.Array) -> jax.Array:
    """The share of a rejected step to try, from f's excess over its tangent and that one's slope.

    The excess is fitted by a parabola that starts part of the way along. A step to its minimum ends
    just inside a stiff wall, whose curvature the next model then knows.
    """
    share = 1 - 2 * remainder / slope * (1 - gain / slope)
    share = jnp.minimum(share, jnp.minimum((gain / remainder) ** _STEEP, _LEAST_BACKTRACK))
    return jnp.fmax(share, _BACKTRACK)
