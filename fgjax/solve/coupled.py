"""The coupled terms of a problem as `play` needs them: a third seat, and a certificate."""

import jax
import jax.numpy as jnp

from fgjax.base.vectors import PyTree, largest, ratio, ravel, where
from fgjax.game.multipliers import ThirdSeat
from fgjax.optimality.duality import coupled_gap
from fgjax.optimality.splitting import Splitting
from fgjax.problem import Problem
from fgjax.solve.pace import row_scales

_LONG_STEP = 16  # times the images' size over the multipliers', so that these barely move


class Coupled:
    """The terms, over variables like `x`. With `scales`, a step of 1 suits an x-step of 1."""

    def __init__(self, problem: Problem, x: PyTree, scales: bool) -> None:
        self.splitting = splitting = Splitting(problem, x, splits=False, dense=False)
        self.terms = terms = splitting.without_own()
        ones = jnp.ones(terms.size, splitting.vector.dtype)
        self.rows = row_scales(splitting) if scales else ones
        self.seat = ThirdSeat(
            start=0 * ones,
            image=lambda x: terms.image(ravel(x)[0]),
            adjoint=lambda multipliers: splitting.unravel(terms.adjoint(multipliers)),
            blockwise=self._step,
            metric=self.rows**-2,
        )

    def _step(self, loss: jax.Array, centre: jax.Array, inverse_steps: jax.Array) -> jax.Array:
        """Moreau's identity as it stands, which JAX differentiates correctly.

        `MultiplierSeat.step` keeps more digits, but chooses between formulas that have the same
        value at a tie and not the same derivative.
        """
        v = inverse_steps * centre - loss
        return (v - self.terms.prox(v, inverse_steps)) / inverse_steps

    def gap(
        self,
        problem: Problem,
        x: PyTree,
        value: jax.Array,
        gradient: PyTree,
        multipliers: jax.Array,
    ) -> jax.Array:
        """The duality gap, at the multipliers that one step from these gives."""
        splitting = self.splitting
        if not problem.term.has_prox:
            return jnp.full_like(value, jnp.inf)
        image = splitting.image(ravel(x)[0])
        step = ratio(
            largest(self.rows * splitting.of_coupled(image)), largest(multipliers / self.rows)
        )
        steps = _LONG_STEP * where(step > 0, step, 1) * self.seat.metric
        steps = jnp.pad(steps, (splitting.own_size, 0), constant_values=1)
        pair = splitting.pair(image, splitting.padded(multipliers), steps)
        return coupled_gap(problem, splitting, x, value, gradient, pair)
