"""The projection on the doubly stochastic matrices.

The projection of y is max(yᵢⱼ − aᵢ − bⱼ, 0) for the multipliers a, b that make all rows and columns
sum to 1. They are kept in one vector, rows first, and found by a semismooth Newton method.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.precision import matmul
from fgjax.base.vectors import inner, largest, take, where
from fgjax.numerics.custom_rules import keeping_rule
from fgjax.numerics.factors import solve_definite
from fgjax.numerics.roots import decreasing_root

_NEWTON_STEPS = 200  # a stage takes about ten
_BITS = 3  # of the input that each stage reveals
_GRID = 1024  # sums of multiples of 1/_GRID are exact
_DAMPING = 8  # the damping is the excess over this, and at least this many roundings
_LONGEST = 1e4  # multiple of a damped step that the line search may take
_FLATTER = 8  # the line search ends when the slope has fallen by this factor
_STAGE_TOLERANCE = 1 / 16  # the excess at which a stage before the last may end


def _sums(matrix: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.sum(matrix, axis=1), jnp.sum(matrix, axis=0)])


def _spread(multipliers: jax.Array) -> jax.Array:
    rows, columns = jnp.split(multipliers, 2)
    return rows[:, None] + columns[None, :]


def _hessian(support: jax.Array) -> jax.Array:
    """The map from multipliers to the sums of their spread over a support of zeros and ones."""
    zeros = jnp.zeros_like(support)
    return jnp.block([[zeros, support], [support.T, zeros]]) + jnp.diag(_sums(support))


def _tolerance(matrix: jax.Array) -> float:
    """The rounding error of a sum."""
    return float(jnp.finfo(matrix.dtype).eps) * (4 + len(matrix) ** 0.5)


def _excess(reduced: jax.Array) -> jax.Array:
    return _sums(jnp.maximum(reduced, 0)) - 1


def _balance(reduced: jax.Array, tolerance: Any) -> tuple[jax.Array, jax.Array]:
    """The matrix less the shifts that balance its positive part, and their multipliers."""
    dtype = reduced.dtype

    def step(state: Any) -> Any:
        reduced, multipliers, excess, steps = state
        hessian = _hessian((reduced > 0).astype(dtype))
        # The Hessian is singular along each connected piece of the support.
        floor = _DAMPING * _tolerance(reduced) * jnp.diagonal(hessian)
        damped = hessian + jnp.diag(floor + jnp.minimum(largest(excess), 1) / _DAMPING)
        direction = solve_definite(damped, excess)
        shifts = _spread(direction)

        def slope(length: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = reduced - length * shifts
            return inner(direction, _excess(moved)), -inner(shifts * (moved > 0), shifts)

        one = jnp.ones((), dtype)
        length = decreasing_root(
            slope, one, 0 * one, _LONGEST * one, inner(direction, excess) / _FLATTER
        )
        reduced -= length * shifts
        return reduced, multipliers + length * direction, _excess(reduced), steps + 1

    def unbalanced(state: Any) -> jax.Array:
        return (largest(state[2]) > tolerance) & (state[3] < _NEWTON_STEPS)

    start = (reduced, jnp.zeros(2 * len(reduced), dtype), _excess(reduced), jnp.int32(0))
    return jax.lax.while_loop(unbalanced, step, start)[:2]


def with_finite_entries(matrix: jax.Array) -> jax.Array:
    """NaN as 0, and infinities as numbers that outweigh any assignment of the other entries."""
    matrix = where(jnp.isnan(matrix), 0, matrix)
    infinite = jnp.isinf(matrix)
    heavy = 4 * len(matrix) * (1 + largest(where(infinite, 0, matrix)))
    heavy = jnp.minimum(heavy, jnp.finfo(matrix.dtype).max)
    return where(infinite, jnp.sign(matrix) * heavy, matrix)


@jax.custom_jvp
def project_doubly_stochastic(matrix: jax.Array) -> jax.Array:
    """Solve for the input's leading bits first, and reveal a few more in each stage.

    Newton's method then always starts nearby, and large multipliers cancel without rounding.
    """
    y, tolerance = with_finite_entries(matrix), _tolerance(matrix)
    scales = jnp.asarray(np.exp2(np.arange(0, jnp.finfo(y.dtype).minexp - 1, -_BITS)), y.dtype)

    def snapped(values: jax.Array) -> jax.Array:
        coarse = jnp.abs(values) * jnp.finfo(y.dtype).eps >= 1
        return where(coarse, values, jnp.round(values * _GRID) / _GRID)

    def leading(stage: jax.Array) -> jax.Array:
        return where(stage <= 0, y, snapped(y * take(scales, stage)))

    def refine(state: Any) -> Any:
        stage, reduced, _ = state
        balanced, multipliers = _balance(reduced, where(stage == 0, tolerance, _STAGE_TOLERANCE))
        revealed = leading(stage - 1) - 2**_BITS * leading(stage)
        return stage - 1, 2**_BITS * (reduced - _spread(snapped(multipliers))) + revealed, balanced

    first = jnp.sum(largest(y) * scales[1:] >= 1, dtype=jnp.int32)
    reduced = jax.lax.while_loop(lambda state: state[0] >= 0, refine, (first, leading(first), y))[2]
    solved = (largest(_excess(reduced)) <= 2 * tolerance) & ~jnp.isnan(matrix).any()
    return where(solved, jnp.maximum(reduced, 0), jnp.nan)


@project_doubly_stochastic.defjvp
def _project_jvp(primals: Any, tangents: Any) -> Any:
    """On its face the projection is affine: keep the support, and take out the sums."""
    point = keeping_rule(project_doubly_stochastic, *primals)
    fixed = jax.lax.stop_gradient(point)
    support = where(jnp.isnan(fixed), fixed, fixed > 2 * _tolerance(fixed))
    hessian = _hessian(support)
    # Each connected piece leaves one multiplier free. Squaring the adjacency finds the pieces.
    joined = jax.lax.fori_loop(
        0, len(hessian).bit_length(), lambda _, a: jnp.sign(matmul(a, a)), jnp.sign(hessian)
    )
    signs = jnp.repeat(jnp.array([1, -1], point.dtype), len(point))
    free = joined * jnp.outer(signs, signs) / jnp.sum(joined, axis=1, keepdims=True)
    change = support * tangents[0]
    multipliers = solve_definite(hessian + free, _sums(change))
    return point, change - support * _spread(multipliers)
