"""What constraints g(x) ≤ upper add to Newton's search, which makes it sequential quadratic
programming (Nocedal and Wright, 2006, chapter 18).

A model has each g's tangent, and g's curvature times a weight. Near the solution the weight is the
multiplier. Further off it is a guard that falls slowly, since a tangent which does not bind has the
multiplier 0, and the next step would then be blind to g.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, all_finite, inner, largest, ratio, where
from fgjax.optimality.error import row_error
from fgjax.optimality.scaling import x_scale_for
from fgjax.optimality.splitting import Splitting
from fgjax.solve.state import Point
from fgjax.steps.wide import WideProblem

_FALL = 0.1  # the least share that outlasts a step, of a guard and of the way to a domain's edge
_SOFTER = 0.25  # of the expected change in a slope; log x misses this once x nearly doubles


def _is_curved(splitting: Splitting) -> jax.Array:
    return jnp.asarray(splitting.mask(lambda block: block.curve is not None))


def _violations(splitting: Splitting, at: Point) -> jax.Array:
    return _is_curved(splitting) * splitting.padded(at.violations)


class Curves(NamedTuple):
    """The search's memory of the curved constraints."""

    guards: jax.Array
    is_exact: jax.Array  # whether the weights are the multipliers
    adjoint: jax.Array  # Jᵀλ, for the last model's tangents and its solution's multipliers

    @staticmethod
    def first(problem: WideProblem, at: Point, multipliers: jax.Array, is_warm: Scalar) -> "Curves":
        """Guards under which each g changes as much as f does, over a step of the expected size."""
        splitting = problem.splitting
        x_scale = x_scale_for(splitting, problem.columns, None, at.x)
        rows = splitting.magnitude(x_scale) + abs(
            where(jnp.isfinite(top := splitting.bounds()[1]), top, 0)
        )
        guess = ratio(inner(abs(at.gradient), x_scale), where(rows > 0, rows, 1))
        guess /= _is_curved(splitting).sum()
        return Curves(where(is_warm, multipliers, guess), jnp.asarray(is_warm), 0 * at.x)

    def weights(self, multipliers: jax.Array) -> jax.Array:
        """Those of the curvatures in the next model."""
        return jnp.maximum(where(self.is_exact, multipliers, self.guards), 0)

    def after(self, multipliers: jax.Array, is_near: jax.Array) -> "Curves":
        """The memory once a step has been accepted."""
        guards = jnp.maximum(multipliers, _FALL * self.guards)
        return self._replace(guards=guards, is_exact=is_near)

    def rise(
        self,
        splitting: Splitting,
        at: Point,
        trial: Point,
        length: Scalar,
        multipliers: jax.Array,
        metric: jax.Array,
    ) -> jax.Array:
        """What it costs that g is further above its limit than the tangents promised.

        The squared distance back to the limit counts too, for a g whose guard has fallen.
        """
        excess = jnp.maximum(
            _violations(splitting, trial) - (1 - length) * _violations(splitting, at), 0
        )
        prices = jnp.maximum(self.guards, multipliers)
        return inner(prices + ratio(excess, 2 * splitting.squares(1 / metric)), excess)


def adjoint_of(splitting: Splitting, multipliers: jax.Array) -> jax.Array:
    """Jᵀλ, over the curved constraints."""
    return splitting.adjoint(_is_curved(splitting) * multipliers)


def are_finite(splitting: Splitting, at: Point) -> jax.Array:
    """Whether each g and its tangent are."""
    return all_finite((at.violations, adjoint_of(splitting, jnp.ones(splitting.size, at.x.dtype))))


def reach_of(problem: WideProblem, target: jax.Array, length: jax.Array) -> jax.Array:
    """The length to try. A whole step stops short of the edge of g's domain, and still counts.

    The solution may lie too near that edge to be told from it, as with an entropy.
    """
    splitting = problem.splitting.at(target)
    is_inside = all_finite(splitting.image(target))
    return where((length == 1) & ~is_inside, 1 - _FALL, length)


def is_level(
    step: jax.Array, expected: jax.Array, surprise: jax.Array, x: jax.Array, tolerance: jax.Array
) -> jax.Array:
    """Whether no entry has met less curvature than expected, and so may have far to go.

    An entry that leaves the edge of the domain is so small that a sum over entries hides it.
    """
    is_softer = (surprise * step < 0) & (abs(surprise) > _SOFTER * abs(expected))
    return ~jnp.any(is_softer & (abs(surprise) * largest(x) > tolerance / _FALL))


def rows_at(problem: WideProblem, at: Point, tol: jax.Array) -> jax.Array:
    """The primal residual of the constraints themselves, on the scale of `tol`."""
    splitting = problem.splitting
    points = splitting.nearest(splitting.image(at.x))
    violations = splitting.padded(at.violations)
    x_scale = x_scale_for(splitting, problem.columns, None, problem.start)
    return row_error(splitting, at.x, points, violations, x_scale, tol, problem.eps)


def is_nearer(splitting: Splitting, at: Point, trial: Point, prices: jax.Array) -> jax.Array:
    """Whether a step has made a real gain in the violations."""
    before, after = (inner(prices, _violations(splitting, point)) for point in (at, trial))
    return after < (1 - _FALL**2) * before
