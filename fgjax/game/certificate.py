"""Upper bounds on F(x) − min F, from linear functions that lie below a convex f."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import worst_member
from fgjax.base.vectors import PyTree, Scalar, inner, mix, norm, ratio, where
from fgjax.game.method import Method
from fgjax.game.oracles import Reply
from fgjax.game.round import Played
from fgjax.game.seats import PointSeat
from fgjax.objectives.base import point_of
from fgjax.problem import Problem

# Rounding in a running mean, in units of the machine epsilon.
_EPSILONS_AT_START = 4  # each term is itself the result of a few rounded operations
_EPSILONS_PER_ROUND = 1 / 4  # an update rounds by up to 1/2, so by about 1/4 on average
_VALUE_EPSILONS = 16  # f may seem this far below its lower bound before the bound is called false
_STRADDLE = 1 / 16  # of ‖x‖: far enough to pass a near minimum, near enough for a tight tangent


def can_certify(problem: Problem) -> bool:
    """Whether anything that is known before the run can give a finite gap."""
    known = (problem.lower_bound, problem.objective.lower_bound, problem.strong_convexity)
    return (
        any(fact is not None for fact in known)
        or _always_bounded(problem)
        or problem.objective.has_hessian_gap
    )


def mean_can_certify(problem: Problem, method: Method) -> bool:
    """Whether the mean of all tangents can add to the last one's gap, and so is worth keeping."""
    term = problem.term
    free = term.constraint is None and term.penalty is None
    return method.strong_convexity is not None or (not free and can_certify(problem))


def _always_bounded(problem: Problem) -> bool:
    """Whether every linear function has a finite minimum with the set and the penalty."""
    term = problem.term
    return term.has_response or not (term.constraint is None or term.constraint.is_unbounded())


def _above_bound(problem: Problem, value: jax.Array) -> Scalar:
    """f less its best known lower bound."""
    bounds = [b for b in (problem.lower_bound, problem.objective.lower_bound) if b is not None]
    return value - jnp.max(jnp.array(bounds, value.dtype)) if bounds else jnp.inf


def _portion(share: jax.Array, amount: Scalar) -> jax.Array:
    """share·amount, which is 0 at share 0 even for an infinite amount."""
    finite = jnp.isfinite(amount)
    return where(finite | (share == 0), share * where(finite, amount, 0), jnp.inf)


def gap_at(
    problem: Problem, x: PyTree, value: jax.Array, gradient: PyTree, subgradient: PyTree = None
) -> jax.Array:
    """The gap from f's tangent at `x`. A `subgradient` of F there lets f's curvature count."""
    objective, term, convexity = problem.objective, problem.term, problem.strong_convexity
    # Where the gradient is outside the dual domain, it is mixed with 0, whose conjugate is known.
    scale, amount = term.slack(x, gradient)
    above = _above_bound(problem, value)
    gap = amount + jnp.fmin(_portion(1 - scale, above), objective.conjugate_gap(x, value, scale))
    is_free = term.constraint is None and term.penalty is None
    if not is_free and (balanced := objective.balanced_tangent(x)) is not None:
        # An intercept that nothing holds needs a tangent that is level along it.
        scale, amount = term.slack(x, balanced[0])
        mixed = scale * balanced[1] + _portion(1 - scale, above)
        gap = jnp.fmin(
            gap, amount + jnp.fmin(mixed, objective.conjugate_gap(x, value, scale, True))
        )
    if term.penalty is None:
        gap = jnp.fmin(gap, above)
    if (blind := term.blind_direction(x)) is not None:
        gap = jnp.fmin(gap, _straddled_gap(problem, x, gradient, blind, above))
    if subgradient is not None:
        subgradient = gradient if is_free else subgradient  # known even where no step was taken
        if convexity is not None:
            size = norm(subgradient)
            gap = jnp.fmin(gap, size * ratio(size, 2 * convexity, jnp.inf))
        bounded_below = problem.lower_bound is not None or objective.lower_bound is not None
        suffices = _always_bounded(problem) or (term.certifies and bounded_below)
        if objective.has_hessian_gap:
            # A factorisation is paid for only where the tangent certifies under half the digits.
            is_loose = ~(gap <= jnp.finfo(value.dtype).eps ** 0.5 * abs(value + term.value(x)))
            objective, x, subgradient = jax.lax.stop_gradient((objective, x, subgradient))
            wanted = worst_member(jax.lax.stop_gradient(is_loose)) | (not suffices)
            curved = jax.lax.cond(
                wanted,
                lambda: objective.hessian_gap(x, subgradient) + jnp.zeros_like(gap),
                lambda: gap,
            )
            gap = where(is_loose | (not suffices), jnp.fmin(gap, curved), gap)
    elif convexity is not None and term.has_prox:
        gap = jnp.fmin(gap, _model_gap(problem, x, gradient))
    rounding = _VALUE_EPSILONS * jnp.finfo(value.dtype).eps * (abs(value) + abs(inner(gradient, x)))
    return believable(gap, jnp.isfinite(value) & ~(above < -rounding))


def _straddled_gap(
    problem: Problem, x: PyTree, gradient: PyTree, blind: PyTree, above: Scalar
) -> jax.Array:
    """The gap where ψ is blind to one direction, so that only a tangent level along it counts.

    A mix of the tangent at `x` with one from beyond the minimum on that line is level.
    """
    objective, slope = problem.objective, inner(gradient, blind)
    way = optax.tree.scale(-jnp.sign(slope) * norm(x) * _STRADDLE, blind)
    value, beyond = objective.evaluate(objective.locate(optax.tree.add(x, way)))
    opposite = inner(beyond, blind)
    share = ratio(slope, slope - opposite)
    scale, amount = problem.term.slack_across(x, mix(gradient, beyond, share))
    below = share * abs(inner(optax.tree.sub(beyond, gradient), way))  # the mix under f, at most
    straddles = jnp.isfinite(value) & ((slope == 0) | (jnp.sign(slope) == -jnp.sign(opposite)))
    return where(straddles, scale * below + amount + _portion(1 - scale, above), jnp.inf)


def _model_gap(problem: Problem, x: PyTree, gradient: PyTree) -> jax.Array:
    """The decrease of the quadratic below f that strong convexity gives."""
    term, convexity = problem.term, problem.strong_convexity
    best = term.prox(optax.tree.add_scale(x, -1 / convexity, gradient), 1 / convexity)
    step = optax.tree.sub(x, best)
    slope = optax.tree.add_scale(gradient, -convexity / 2, step)
    return inner(slope, step) + (term.value(x) - term.value(best))


def believable(gap: jax.Array, consistent: Scalar) -> jax.Array:
    """The gap, at least 0; inf if it is NaN or the assumptions behind it have been refuted."""
    return where(consistent & ~jnp.isnan(gap), jnp.maximum(gap, 0), jnp.inf)


def mean_rounding(rounds: jax.Array, size: jax.Array) -> jax.Array:
    """The error allowed in a running mean of terms of this size, after so many rounds."""
    epsilons = _EPSILONS_AT_START + _EPSILONS_PER_ROUND * rounds.astype(size.dtype)
    return jnp.finfo(size.dtype).eps * epsilons * size


class Ledger(NamedTuple):
    """The running dual averages: weighted means of y_t, of f*(y_t), of ⟨x_t, y_t⟩ and of h(x_t)."""

    y: PyTree
    conjugate: jax.Array
    payoff: jax.Array
    penalty: jax.Array

    @staticmethod
    def of_round(seat: PointSeat, query: PyTree, reply: Reply, played: Played) -> "Ledger":
        """One round's entries."""
        conjugate, query = reply.conjugate, point_of(query)
        if seat.strong_convexity is not None:
            moved = inner(optax.tree.sub(reply.gradient, played.y), query)
            conjugate = conjugate - moved + seat.split_value(query)
        return Ledger(played.y, conjugate, inner(played.x, played.y), seat.value(played.x))

    def including(self, entries: "Ledger", share: Scalar) -> "Ledger":
        """The means after one more round."""
        return mix(self, entries, share)

    def _offset(self, seat: PointSeat, x: PyTree, value: jax.Array) -> jax.Array:
        """How far the mean tangent lies below f at `x`."""
        return (value - seat.split_value(x) + self.conjugate) - inner(self.y, x)

    def _slack(self, seat: PointSeat, x: PyTree) -> tuple[Scalar, jax.Array]:
        if seat.strong_convexity is None:
            return seat.term.slack(x, self.y)
        best = seat.mirror.point(seat.respond(self.y))
        return 1.0, inner(self.y, optax.tree.sub(x, best)) + (seat.value(x) - seat.value(best))

    def tightened(
        self, gap: jax.Array, problem: Problem, seat: PointSeat, x: PyTree, value: jax.Array,
        rounds: jax.Array,
    ) -> jax.Array:  # fmt: skip
        """The smaller of `gap` and the game's own: the gap from the mean of all tangents."""
        scale, amount = self._slack(seat, x)
        offset = self._offset(seat, x, value)
        size = abs(value) + abs(self.conjugate) + inner(*jax.tree.map(jnp.abs, (self.y, x)))
        rounding = mean_rounding(rounds, size)
        shrinkage = _portion(1 - jnp.asarray(scale), _above_bound(problem, value))
        mean_gap = scale * (offset + rounding) + shrinkage + amount
        # A tangent above f refutes convexity, once it is too far above for rounding to explain.
        convex = ~(offset < -(jnp.finfo(value.dtype).eps ** 0.5) * size - rounding)
        return believable(jnp.fmin(gap, where(mean_gap < 0, jnp.inf, mean_gap)), convex)

    def regret_x(self, seat: PointSeat, average: PyTree, comparator: PyTree) -> jax.Array:
        """The x-player's average regret against `comparator`, or the best fixed move if None."""
        point = average if comparator is None else comparator
        regret = (self.payoff - inner(self.y, point)) + (self.penalty - seat.value(point))
        if comparator is not None:
            return regret
        scale, amount = self._slack(seat, average)
        return where(scale == 1, regret + amount, jnp.inf)

    def regret_y(self, seat: PointSeat, average: PyTree, value: jax.Array) -> jax.Array:
        """The y-player's average regret against its best fixed move, the gradient at `average`."""
        return (value - seat.split_value(average) + self.conjugate) - self.payoff
