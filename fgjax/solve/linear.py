"""Conjugate gradients for a symmetric positive semidefinite system that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, inner, norm, ratio
from fgjax.solve.members import worst_member

Operator = Callable[[jax.Array], jax.Array]


class _Iterate(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    square: jax.Array
    steps: jax.Array
    flat: jax.Array  # a direction without curvature was met


def _conjugate_gradients(
    apply: Operator, target: jax.Array, tol: Scalar, limit: Scalar
) -> _Iterate:
    """For an operator of norm about 1. It stops at a direction that the operator annuls."""
    size = inner(target, target)
    eps = jnp.finfo(target.dtype).eps

    def unfinished(at: _Iterate) -> jax.Array:
        return (at.square > tol**2 * size) & (at.steps < limit) & ~at.flat

    def step(at: _Iterate) -> _Iterate:
        image = apply(at.direction)
        bend = inner(at.direction, image)
        flat = ~(bend > 2 * eps * inner(at.direction, at.direction))
        length = jnp.where(flat, 0, at.square / bend)
        residual = jnp.where(flat, at.residual, at.residual - length * image)
        square = inner(residual, residual)
        direction = residual + square / at.square * at.direction
        solution = at.solution + length * at.direction
        return _Iterate(solution, residual, direction, square, at.steps + 1, flat)

    start = _Iterate(jnp.zeros_like(target), target, target, size, jnp.int32(0), jnp.asarray(False))
    return jax.lax.while_loop(unfinished, step, start)


def least_squares(apply: Operator, target: jax.Array, tol: Scalar, limit: Scalar) -> jax.Array:
    """The solution, or the least-squares one if there is none; NaN if neither was found."""
    size = norm(target)
    unit = ratio(target, size)
    direct = _conjugate_gradients(apply, unit, tol, limit)
    solved = direct.square <= tol**2

    def within_range() -> jax.Array:
        # Solving A·y = A·b gives the part of b in A's range, for which there is a solution.
        image = apply(unit)
        noise = 16 * jnp.finfo(target.dtype).eps
        wanted = jnp.maximum(tol * norm(image), noise) * ~solved + solved
        first = _conjugate_gradients(apply, image, ratio(wanted, norm(image)), limit)
        second = _conjugate_gradients(apply, first.solution, tol, limit)
        # The normal equations hold, and what is left over is annulled to working precision.
        left = unit - apply(second.solution)
        slack = 8 * (wanted + noise * norm(second.solution))
        found = (norm(apply(left)) <= slack) & (jnp.maximum(first.steps, second.steps) < limit)
        return jnp.where(found & direct.flat, second.solution, jnp.nan)

    singular = worst_member(direct.flat & ~solved)
    fallback = jax.lax.cond(singular, within_range, lambda: jnp.full_like(target, jnp.nan))
    return jnp.where(size == 0, 0, size * jnp.where(solved, direct.solution, fallback))
