"""The linear solvers. Each turns a `System` into a function from a target to an `Answer`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import ROUNDINGS, Scalar, inner, ratio, select
from fgjax.linear.sparse import Saddle
from fgjax.linear.system import System, either
from fgjax.numerics.factors import cholesky, solve_factorised


class Answer(NamedTuple):
    """K⁻¹·target. It is not finite if K is not positive definite."""

    solution: jax.Array
    products: jax.Array  # with K
    is_solved: jax.Array  # False if the products ran out


class Effort(NamedTuple):
    """When an iterative solve may stop. Residuals are squares, in the norm of K's diagonal."""

    products: Scalar
    residual: Scalar = 0.0
    share: Scalar = 0.0  # of the first residual, that will also do ...
    gain: Scalar = 0.0  # ... once the quadratic has fallen by this much
    is_refined: Scalar = True  # whether a sparse factor's answer is to be refined


Solve = Callable[[jax.Array, Effort], Answer]


def least_shift(diagonal: jax.Array, terms: int | None = None) -> jax.Array:
    """The shift that outweighs the rounding in forming and factorising a K with this diagonal.

    An entry of the factor adds up so many `terms`, which in a dense one is K's size.
    """
    return ROUNDINGS * jnp.finfo(diagonal.dtype).eps * (terms or len(diagonal)) ** 0.5 * diagonal


def _direct(solution: jax.Array) -> Answer:
    return Answer(solution, jnp.int32(1), jnp.asarray(True))


def solver_for(system: System) -> Solve:
    """A sparse or a dense factor if the Hessian is formed, and otherwise conjugate gradients."""
    hessian = system.hessian
    if hessian.sparsity is not None:
        saddle = Saddle(system, hessian.sparsity)
        return lambda target, effort: _direct(saddle.solve(target, effort.is_refined))
    factor = either(hessian.is_formed, lambda: cholesky(system.matrix()), lambda: hessian.matrix)

    def solve(target: jax.Array, effort: Effort) -> Answer:
        return either(
            hessian.is_formed,
            lambda: _direct(solve_factorised(factor, target)),
            lambda: conjugate_gradients(system, target, effort),
        )

    return solve


def primal_dual_solver_for(system: System) -> Callable[..., tuple[jax.Array, list[jax.Array]]]:
    """From a target and a multiplier λ for each part: dx = K⁻¹(target − Σ Mᵀλ), and each M·dx."""
    if system.hessian.sparsity is not None:
        upper = [part for part in system.parts if part.block not in system.hessian.sparsity.rows]
        # An entry of a sparse factor adds up few terms, however many variables there are.
        shift = system.shift + least_shift(system._replace(parts=upper).diagonal(), terms=1)
        return Saddle(system._replace(shift=shift), system.hessian.sparsity).solve_primal_dual
    solve = solver_for(system._replace(shift=system.shift + least_shift(system.diagonal())))

    def primal_dual(
        target: jax.Array, multipliers: Sequence[jax.Array]
    ) -> tuple[jax.Array, list[jax.Array]]:
        for part, dual in zip(system.parts, multipliers, strict=True):
            target -= part.operator.adjoint(dual)
        dx = solve(target, Effort(1)).solution
        return dx, [part.operator.apply(dx) for part in system.parts]

    return primal_dual


class _Iterate(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    square: jax.Array  # of the residual
    gain: jax.Array
    products: jax.Array


def conjugate_gradients(system: System, target: jax.Array, effort: Effort) -> Answer:
    """The method of Hestenes and Stiefel (1952) from 0, preconditioned by K's diagonal."""
    diagonal = system.diagonal()
    first = inner(target / diagonal, target)

    def is_solved(at: _Iterate) -> jax.Array:
        is_rough = (at.square <= effort.share * first) & (at.gain >= effort.gain)
        return ~(at.square > effort.residual) | is_rough

    def goes_on(at: _Iterate) -> jax.Array:
        return ~is_solved(at) & (at.products < effort.products)

    def step(at: _Iterate) -> _Iterate:
        image = system.product(at.direction)
        curvature = inner(at.direction, image)
        length = select(curvature > 0, at.square / curvature, jnp.nan)
        residual = at.residual - length * image
        square = inner(residual / diagonal, residual)
        direction = residual / diagonal + ratio(square, at.square) * at.direction
        solution, gain = at.solution + length * at.direction, at.gain + length * at.square / 2
        now = _Iterate(solution, residual, direction, square, gain, at.products + 1)
        return select(is_live(goes_on(at)), now, at)

    zeros = jnp.zeros_like(target)
    start = _Iterate(zeros, target, target / diagonal, first, jnp.zeros_like(first), jnp.int32(0))
    end = jax.lax.while_loop(lambda at: worst_member(goes_on(at)), step, start)
    return Answer(end.solution, end.products, is_solved(end))
