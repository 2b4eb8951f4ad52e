"""The top of a symmetric spectrum, from matrix-vector products."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.members import unless
from fgjax.base.precision import matmul
from fgjax.base.vectors import inner, largest, norm, ratio, where
from fgjax.numerics.custom_rules import keeping_rule
from fgjax.numerics.factors import in_turn, is_definite
from fgjax.numerics.frames import decompose, scaled
from fgjax.numerics.generic import generic_vector

Product = Callable[[jax.Array, jax.Array], jax.Array]

LARGE = 200  # below this side, a full decomposition is as cheap as trying to avoid one
_BASIS = 48  # Lanczos vectors between restarts
_CYCLES = 25  # restarts, after which the best vector so far is returned
_ESTIMATE_CYCLES = 4  # more would cost as much as the decomposition that they might save
_CONVERGED = 4  # roundings of the operator's norm that a residual may keep
_TIED = 64  # roundings within which the top two eigenvalues count as one
_MARGIN = 16  # roundings above an estimate at which Cholesky can prove it a bound


def gram_product(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """matrixᵀ·matrix·vector."""
    return matmul(matmul(matrix, vector), matrix)


def exceeds_spectrum(level: jax.Array, matrix: jax.Array) -> jax.Array:
    """Whether `level` is above every eigenvalue, as proved by a Cholesky factorisation."""
    return is_definite(level * jnp.eye(len(matrix), dtype=matrix.dtype) - matrix)


def _lanczos(product: Product, matrix: jax.Array, cycles: int) -> tuple[jax.Array, jax.Array]:
    """The top eigenvector and an estimate of the operator's norm, by restarted Lanczos."""
    side, dtype = matrix.shape[1], matrix.dtype
    size, eps = min(side, _BASIS), jnp.finfo(dtype).eps

    def extend(state: Any, index: jax.Array) -> Any:
        basis, vector = state
        basis = basis.at[index].set(vector)
        image = product(matrix, vector)
        column = matmul(basis, image)
        rest = image - matmul(column, basis)
        rest -= matmul(matmul(basis, rest), basis)  # twice is enough for orthogonality
        length = jnp.linalg.norm(rest)
        alive = length > eps * jnp.linalg.norm(image)  # or else the span is invariant
        return (basis, where(alive, rest / length, 0)), (column, length * alive)

    def cycle(state: Any) -> Any:
        start = (jnp.zeros((size, side), dtype), state[0])
        (basis, _), (columns, lengths) = jax.lax.scan(extend, start, jnp.arange(size))
        scale = largest(columns)
        unused = jnp.all(basis == 0, axis=1) * (4 * scale + (scale == 0))  # sent to the bottom
        small = columns + jnp.tril(columns, -1).T - jnp.diag(unused)
        weights = in_turn(jnp.linalg.eigh)(small)[1][:, -1]
        vector = matmul(weights, basis)
        moving = (lengths[-1] * jnp.abs(weights[-1]) > _CONVERGED * eps * scale) & (
            state[3] + 1 < cycles
        )
        return vector / jnp.linalg.norm(vector), scale, moving, state[3] + 1

    start = generic_vector((side,), dtype)
    state = (start / jnp.linalg.norm(start), jnp.zeros((), dtype), jnp.asarray(True), jnp.int32(0))
    return jax.lax.while_loop(lambda state: state[2], cycle, state)[:2]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def top_eigenvector(product: Product, matrix: jax.Array) -> jax.Array:
    """A unit vector for the top eigenvalue of `product(matrix, ·)`, for entries of order 1.

    Where that eigenvalue is repeated the vector jumps, and its derivative is taken as 0.
    """
    return _lanczos(product, matrix, _CYCLES)[0]


@top_eigenvector.defjvp
def _top_eigenvector_jvp(product: Product, primals: Any, tangents: Any) -> Any:
    (matrix,), eps = primals, jnp.finfo(primals[0].dtype).eps
    vector = keeping_rule(functools.partial(top_eigenvector, product), matrix)
    image, change = jax.jvp(lambda matrix: product(matrix, vector), primals, tangents)
    value = inner(vector, image)

    def shifted(v: jax.Array) -> jax.Array:  # positive definite if the top value is simple
        return value * v - product(matrix, v) + (1 + jnp.abs(value)) * inner(vector, v) * vector

    def solve(operator: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
        size, steps = norm(target), min(4 * len(target), _BASIS * _CYCLES)
        x, _ = jax.scipy.sparse.linalg.cg(operator, ratio(target, size), tol=eps, maxiter=steps)
        return size * where(norm(x) * (1 + jnp.abs(value)) * _TIED * eps < 1, x, 0)

    across = change - inner(vector, change) * vector
    return vector, jax.lax.custom_linear_solve(shifted, across, solve, symmetric=True)


@jax.custom_jvp
def top_eigenvalue(matrix: jax.Array) -> jax.Array:
    """The top eigenvalue of a symmetric matrix: to rounding, and never a mere estimate."""
    matrix, unit = scaled(matrix)

    def exact() -> jax.Array:
        return decompose(matrix, symmetric=True).values[-1]

    if len(matrix) < LARGE:
        return unit * exact()
    vector, scale = _lanczos(matmul, matrix, _ESTIMATE_CYCLES)
    level = inner(vector, matmul(matrix, vector)) + _MARGIN * jnp.finfo(matrix.dtype).eps * scale
    return unit * unless(exceeds_spectrum(level, matrix), level, exact)


@top_eigenvalue.defjvp
def _top_eigenvalue_jvp(primals: Any, tangents: Any) -> Any:
    vector = keeping_rule(functools.partial(top_eigenvector, matmul), scaled(*primals)[0])
    return keeping_rule(top_eigenvalue, *primals), inner(vector, matmul(tangents[0], vector))
