"""The method of multipliers on the linearised conditions, by solves with the Newton matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import Scalar, norm, select, where
from fgjax.model.face import System
from fgjax.numerics.conjugate_gradients import Iterate, conjugate_gradients
from fgjax.numerics.operators import Map

_ROUNDINGS = 2  # in each term of a residual
_STALLED_NOISE = 16  # times the noise: a residual that stalls below it in the null space is noise
_MOST_REFINEMENTS = 200  # enough for active rows that are dependent but for a thousandth


class Accuracy(NamedTuple):
    """What a run is to reach, and within what."""

    tol: Scalar
    blur: Scalar  # the relative error of the target, below which no residual can go
    flat: Scalar  # the curvature that counts as none
    steps: Scalar  # in one solve
    refines: Scalar  # or else one solve with the Newton matrix is all


class Refined(NamedTuple):
    """Where a run stands."""

    x: jax.Array
    multipliers: jax.Array
    curved: jax.Array  # H·x, as the steps have added it up
    excess: jax.Array  # what is left of the second equation
    change: jax.Array  # the size of the last step in x
    flattest: jax.Array
    steps: jax.Array  # in the longest solve
    refinements: jax.Array
    failed: jax.Array
    singular: jax.Array
    done: jax.Array


class Refinement(NamedTuple):
    """A solver of the system that `derivatives.system` states, or of its transpose."""

    system: System
    precondition: Map
    metric: jax.Array
    accuracy: Accuracy
    transposed: bool

    def run(self, first: jax.Array, second: jax.Array) -> Refined:
        """Refine until x stops changing."""

        def advance(last: Refined) -> Refined:
            return select(is_live(~last.done), self._step(first, second, last), last)

        zeros, count, no = jnp.zeros_like(first), jnp.int32(0), jnp.asarray(False)
        never = jnp.asarray(jnp.inf, first.dtype)
        start = Refined(zeros, 0 * second, zeros, second, never, never, count, count, no, no, no)
        return jax.lax.while_loop(lambda last: worst_member(~last.done), advance, start)

    def _length(self, x: jax.Array) -> jax.Array:
        return norm(jnp.sqrt(self.metric) * x)

    def _dual_length(self, residual: jax.Array) -> jax.Array:
        return norm(residual / jnp.sqrt(self.metric))

    def _pushes(self, multipliers: jax.Array) -> jax.Array:
        return self.system.face.normal(multipliers) if self.transposed else multipliers

    def _image(self, x: jax.Array) -> jax.Array:
        image = self.system.face.splitting.linear(x)
        return image if self.transposed else self.system.face.normal(image)

    def _step(self, first: jax.Array, second: jax.Array, last: Refined) -> Refined:
        face, rho, accuracy = self.system.face, self.system.penalties, self.accuracy
        splitting, tol, eps = face.splitting, accuracy.tol, jnp.finfo(first.dtype).eps
        pushes = self._pushes(rho * last.excess - last.multipliers)
        target = first - last.curved + splitting.adjoint(pushes)
        sizes = splitting.adjoint_magnitude(abs(pushes) + abs(self._pushes(last.multipliers)))
        noise = _ROUNDINGS * eps * (abs(first) + abs(last.curved) + sizes)
        given = accuracy.blur * self._dual_length(first)

        def is_solved(at: Iterate) -> jax.Array:
            # The error is about the residual over the least curvature.
            reach = self._length(last.x + at.solution)
            flattest = jnp.minimum(jnp.minimum(at.flattest, last.flattest), 1)
            allowed = (tol * flattest + jnp.minimum(accuracy.blur, eps) + eps**2) * reach + given
            return self._dual_length(jnp.maximum(abs(at.residual) - noise, 0)) <= allowed

        solve = conjugate_gradients(
            self.system.product,
            self.precondition,
            target,
            metric=self.metric,
            is_solved=is_solved,
            flat=accuracy.flat,
            noise=noise,
            limit=where(last.done, 0, accuracy.steps),
        )
        x, change = last.x + solve.solution, self._length(solve.solution)
        multipliers = last.multipliers + rho * (self._image(solve.solution) - last.excess)
        excess = second - self._image(x) + face.tangent(multipliers / rho)

        floor = _STALLED_NOISE * (self._dual_length(noise) + given)
        is_noise = solve.singular & (self._dual_length(solve.residual) <= floor)
        root = jnp.sqrt(rho)
        reach = self._length(x) + norm(multipliers / root)
        # What the last step changed is about the error before it, so the next would change less.
        is_settled = change <= tol * self._length(x) + _STALLED_NOISE * eps * reach
        drift = norm((excess - last.excess) * root)
        is_settled &= drift <= jnp.maximum(tol, eps**0.75) * (reach + norm(second * root))
        is_settled |= (change >= last.change) & (change <= eps**0.5 * reach)
        is_settled |= jnp.logical_not(accuracy.refines) | (splitting.size == 0)
        failed = ~(solve.solved | is_noise) | (
            ~is_settled & (last.refinements >= _MOST_REFINEMENTS)
        )
        return Refined(
            x,
            multipliers,
            last.curved + solve.tracked,
            excess,
            change,
            jnp.minimum(last.flattest, solve.flattest),
            jnp.maximum(last.steps, solve.steps),
            last.refinements + 1,
            failed,
            solve.singular & ~solve.solved & ~is_noise,
            is_settled | failed,
        )
