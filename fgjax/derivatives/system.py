"""The optimality conditions, linearised on the solution's face, and their solves.

In x and the multipliers λ they read

    H·dx + Mᵀ·dλ = first,      N·M·dx − J·dλ/ρ = second,

for the prox's Jacobian J and N = I − J. A singular system gets the least-squares answer of least
norm, and one that cannot be resolved gets NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import Scalar, inner, largest, norm, ratio, select, where
from fgjax.derivatives.refinement import Accuracy, Refined, Refinement
from fgjax.model.face import Face, System, dense_if, preconditioner
from fgjax.model.hessian import EVEN, Hessian
from fgjax.model.scaling import penalties_for
from fgjax.model.splitting import Block, Splitting
from fgjax.numerics.conjugate_gradients import NOISY_CURVATURE, NULL_CURVATURE

Pair = tuple[jax.Array, jax.Array]

_DOUBT = 0.02  # the largest share of an answer that rounding may be seen to have made
_JOINED_MARGIN = 4  # ρ over the largest curvature, where a higher ρ would only add rounding
_PLAIN_STEPS = 50  # of conjugate gradients, besides two for each variable, before a factorisation

# What an attempt does. A failure leads further on, or to a looser try, so the sequence ends.
_DIRECT, _FACTORISED, _FIND_RANGE, _IN_RANGE, _DONE = range(5)


class _Attempt(NamedTuple):
    stage: jax.Array
    first: jax.Array
    second: jax.Array
    is_trimmed: jax.Array  # whether `second` has lost the part that dependent rows cannot meet
    blur: jax.Array  # the relative error of `first`, once it has been moved into the range
    steps_left: jax.Array
    answer: Pair


class Linearised(NamedTuple):
    """The system at a solution.

    Attributes:
        hessian: f's.
        face: the prox's Jacobian, taken with the penalties `gentle`.
        gentle: penalties at which the multipliers move the prox's argument visibly.
        metric: a positive curvature for each entry.
        factorises: True to factorise at once, None to do so if need be, False never to.
        tol: the relative accuracy to reach.
        max_steps: the most conjugate-gradient steps, along the longest solve of each attempt.
    """

    hessian: Hessian
    face: Face
    gentle: jax.Array
    metric: jax.Array
    factorises: bool | None
    tol: Scalar
    max_steps: Scalar

    def apply(self, x: jax.Array, multipliers: jax.Array) -> Pair:
        """The left-hand sides."""
        splitting, face = self.face.splitting, self.face
        first = self.hessian.product(x) + splitting.adjoint(multipliers)
        return first, face.normal(splitting.linear(x)) - face.tangent(multipliers / self.gentle)

    def solve(self, first: jax.Array, second: jax.Array) -> Pair:
        """The solution."""
        system, factors = self._firm()
        return self._solve(system, first, factors * second, transposed=False)

    def solve_transposed(self, first: jax.Array, second: jax.Array) -> Pair:
        """The solution of the transposed system."""
        system, factors = self._firm()
        x, multipliers = self._solve(system, first, second, transposed=True)
        return x, factors * multipliers

    def _firm(self) -> tuple[System, jax.Array]:
        """The same equations with penalties so large that few refinements are needed.

        Multiplying a separable row by a factor turns it into that of a larger ρ.
        """
        splitting, slopes, metric = self.face.splitting, self.face.slopes, self.metric
        large = jnp.finfo(metric.dtype).eps ** -(1 / 2 if splitting.coupled else 1 / 3)
        plain = penalties_for(splitting, metric)
        if splitting.has_own and splitting.blocks[0].term.is_separable:
            metric *= 1 + large * (1 - slopes[: len(metric)])  # a row is met by the free entries
        soft = jnp.minimum(penalties_for(splitting, metric).soft, plain.stiff)
        is_separable = splitting.where(lambda block: block.term.is_separable)
        rho = where(is_separable, jnp.maximum(large * soft, self.gentle), self.gentle)
        factors = where(is_separable, 1 / (1 - slopes + slopes * (rho / self.gentle)), 1)
        face = self.face.with_slopes(1 - (1 - slopes) * factors)
        return System(self.hessian.product, face, rho, jnp.zeros_like(metric)), factors

    def _solve(self, system: System, first: jax.Array, second: jax.Array, transposed: bool) -> Pair:
        # Entries of like curvature share one scale, so that "least norm" is the Euclidean one.
        diagonal = _levelled(system.diagonal(self.metric), largest(self.metric))
        sizes = first / jnp.sqrt(diagonal), second * jnp.sqrt(system.penalties)
        size = largest(sizes)

        def advance(last: _Attempt) -> _Attempt:
            found = self._attempt(system, diagonal, last, transposed)
            return select(
                is_live(last.stage < _DONE), self._next(system, diagonal, last, found), last
            )

        steps, unknown = jnp.asarray(self.max_steps, jnp.int32), (first + jnp.nan, second + jnp.nan)
        targets, zero = (ratio(first, size), ratio(second, size)), jnp.zeros_like(size)
        start = _Attempt(jnp.int32(_DIRECT), *targets, jnp.asarray(False), zero, steps, unknown)
        end = jax.lax.while_loop(lambda last: worst_member(last.stage < _DONE), advance, start)
        return size * end.answer[0], size * end.answer[1]

    def _attempt(
        self, system: System, diagonal: jax.Array, at: _Attempt, transposed: bool
    ) -> Refined:
        eps, zeros = jnp.finfo(diagonal.dtype).eps, jnp.zeros_like(diagonal)
        finds_range, is_singular = at.stage == _FIND_RANGE, at.stage >= _FIND_RANGE
        factorises: Any = self.factorises
        limit = where(at.stage < _DONE, at.steps_left, 0)
        if factorises is None:
            factorises = worst_member(at.stage == _FACTORISED)
            plain = jnp.minimum(limit, 2 * len(zeros) + _PLAIN_STEPS)
            limit = where(at.stage == _DIRECT, plain, limit)
        # A larger shift keeps the factor's rounding out of the null space.
        shift = where(is_singular, eps**0.25, NOISY_CURVATURE * eps * len(zeros) ** 0.5)
        matrix = dense_if(factorises, self.hessian.matrix, zeros)
        precondition = preconditioner(system, matrix, diagonal, shift, factorises)[0]

        # Solving K·y = K·b leaves the part of b in K's range, for which there is a solution.
        image = jax.lax.cond(
            worst_member(finds_range), lambda: system.product(at.first / diagonal)[0], lambda: zeros
        )
        targets = select(finds_range, (image, 0 * at.second), (at.first, at.second))
        accuracy = Accuracy(
            tol=where(finds_range, 0, self.tol),
            blur=where(finds_range, NOISY_CURVATURE * eps, at.blur),
            flat=where(is_singular, NOISY_CURVATURE * eps, NULL_CURVATURE * eps**2),
            steps=limit,
            refines=~finds_range,
        )
        return Refinement(system, precondition, self.metric, accuracy, transposed).run(*targets)

    def _next(
        self, system: System, diagonal: jax.Array, last: _Attempt, found: Refined
    ) -> _Attempt:
        """Keep the answer, or choose what to try."""
        eps, root = jnp.finfo(diagonal.dtype).eps, jnp.sqrt(system.penalties)
        stage, finds_range = last.stage, last.stage == _FIND_RANGE
        # An answer that is mostly a null direction has a curvature that no fresh product repeats.
        doubt = abs(inner(found.x, self.hessian.product(found.x) - found.curved))
        pushed = inner(system.face.splitting.linear(found.x), found.multipliers)
        is_null = doubt > _DOUBT * (abs(inner(found.x, found.curved)) + abs(pushed))
        is_null = found.singular | (is_null & (found.flattest < eps**0.5) & (stage < _FIND_RANGE))
        # Finding the range magnifies rounding along the flattest direction, and so does the solve.
        gathered = NOISY_CURVATURE * eps * jnp.sqrt(found.steps.astype(root.dtype) + 1)
        blur = ratio(gathered, jnp.minimum(found.flattest, 1), jnp.inf)
        is_solved = ~found.failed & ~is_null & (~finds_range | (blur < _DOUBT))
        sizes = norm(last.second * root) + norm(found.multipliers / root)
        is_met = norm(found.excess * root) <= eps**0.5 * sizes
        trims = is_solved & ~is_met & ~last.is_trimmed & ~finds_range

        may_factorise = self.factorises is None and stage == _DIRECT
        after_failure = where(may_factorise, _FACTORISED, _DONE)
        after_failure = where(is_null & (stage < _FIND_RANGE), _FIND_RANGE, after_failure)
        # The blur was only an estimate. If a solve has met the null space, it was too low.
        is_blurred = (stage == _IN_RANGE) & is_null & (2 * last.blur < _DOUBT)
        after_failure = where(is_blurred, _IN_RANGE, after_failure)
        after_success = where(finds_range, _IN_RANGE, where(trims, stage, _DONE))
        steps_left = last.steps_left - found.steps
        stage = where(is_solved, after_success, where(steps_left > 0, after_failure, _DONE))
        return _Attempt(
            stage.astype(jnp.int32),
            where(finds_range, diagonal * found.x, last.first),
            where(trims, last.second - found.excess, last.second),
            last.is_trimmed | trims,
            where(finds_range, blur, last.blur * (1 + is_blurred)),
            steps_left,
            select(is_solved & ~finds_range, (found.x, found.multipliers), last.answer),
        )


def gentle_penalties(splitting: Splitting, metric: jax.Array) -> jax.Array:
    """For each row, a penalty of about the size of the curvature that it meets."""

    def of_block(block: Block, soft: jax.Array, stiff: jax.Array) -> jax.Array:
        return soft if block.term.is_separable else _JOINED_MARGIN * stiff

    return splitting.map(of_block, *penalties_for(splitting, metric))


def _levelled(diagonal: jax.Array, top: jax.Array) -> jax.Array:
    """Each entry rounded to `top` times a whole power of `EVEN`, mostly upward."""
    powers = jnp.ceil(jnp.log(diagonal / top) / jnp.log(EVEN) - 1 / 4)
    return top * jnp.asarray(EVEN, diagonal.dtype) ** powers
