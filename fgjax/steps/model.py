"""f's quadratic model at a point, and its minimiser with every set and penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import ROUNDINGS, Scalar, inner, where
from fgjax.game.multipliers import Pair
from fgjax.linear.system import Curvature
from fgjax.optimality.error import Sizes, rounding_floor
from fgjax.optimality.scaling import metric_for, typical
from fgjax.optimality.splitting import Splitting


class Model(NamedTuple):
    """f(x + d) ≈ value + ⟨gradient, d⟩ + ½⟨d, Hd⟩."""

    splitting: Splitting
    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    hessian: Curvature
    penalty: jax.Array  # the sum of the penalties at x
    x_scale: jax.Array  # that the data lead one to expect of a solution
    eps: float  # the machine epsilon of the data and of the answer
    is_quadratic: bool  # whether f is its own model
    excess: Scalar = 0.0  # by which `splitting` has moved each row's limits

    def metric(self, x: jax.Array, gradient: jax.Array, x_scale: jax.Array) -> jax.Array:
        """A positive curvature for each entry, near a point with this gradient and these scales."""
        return metric_for(x, gradient, self.hessian.diagonal, x_scale, self.penalty)

    def sizes(self, x: jax.Array, curved: jax.Array, penalty: Scalar) -> Sizes:
        """What an error is relative to at a point with this penalty, and H·move = `curved`."""
        gradient = self.gradient + curved
        value = self.value + inner(self.gradient + curved / 2, x - self.x) + penalty
        curvature = inner(x, self.hessian.product(x))
        linear = inner(abs(gradient), abs(x)) + abs(penalty)
        # At the origin the terms vanish with x, but its rounding is that of the data.
        of_data = len(x) * typical(abs(gradient) * self.x_scale)
        is_at_origin = linear <= ROUNDINGS**4 * jnp.finfo(x.dtype).eps * of_data
        floor = rounding_floor(
            ROUNDINGS**2 * (linear + is_at_origin * of_data), curvature, self.eps
        )
        # Where all that tends to 0, x is right once it is far below the digits of its scale.
        least = jnp.finfo(x.dtype).eps ** 1.5 * self.x_scale
        floor += inner(self.hessian.diagonal * least, least)
        if self.is_quadratic and all(b.term.penalty is None for b in self.splitting.blocks):
            # A constant F has no units, so the rows' rounding is weighed in a metric of 1.
            floor = where(floor == 0, self.eps * inner(self.x_scale, self.x_scale), floor)
        return Sizes(value, linear + abs(curvature), floor)


class Goal(NamedTuple):
    """How exact a solution must be, and what it may cost."""

    tol: jax.Array
    steps: jax.Array
    products: Scalar
    gives_way: Scalar  # whether to stop at a wrong face, which the interior-point method will find
    seeks_ray: bool


class ModelSolution(NamedTuple):
    """A minimiser of the model, as far as it was found."""

    x: jax.Array  # in the own set
    pair: Pair
    error: jax.Array  # an estimate of how far the model is above its minimum
    rows: jax.Array  # the primal residual, on the scale of `tol`
    sizes: Sizes
    steps: jax.Array
    products: jax.Array
    is_solved: jax.Array
    is_infeasible: jax.Array
    has_ray: jax.Array  # along which the model falls for ever
    conflicts: jax.Array  # whether x meets the rows to their rounding, and no point does better

    def distance(self, tol: jax.Array) -> jax.Array:
        """The error and the primal residual as one amount of F."""
        return self.error + self.rows / tol * self.sizes.tolerance(tol) / ROUNDINGS

    @staticmethod
    def none(x: jax.Array, pair: Pair) -> "ModelSolution":
        """A stand-in until there is a solution."""
        zero, no, count = jnp.zeros((), x.dtype), jnp.asarray(False), jnp.int32(0)
        never, sizes = zero + jnp.inf, Sizes(zero, zero, zero)
        return ModelSolution(x, pair, never, never, sizes, count, count, no, no, no, no)
