"""LAPACK's factorisations and solves, taken one matrix at a time under `vmap` on a CPU.

jaxlib hands a batch of matrices to XLA's thread pool and blocks until it is done. If every thread
of the pool does that at once, as the threads of `fg.batch` can, none is left to do the work.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.precision import matmul
from fgjax.base.unstable import custom_vmap

# With more entries OpenBLAS wakes its own threads, which then spin for 0.1 s on XLA's cores.
_UNTHREADED_QR, _UNTHREADED_SOLVE = 8192, 1023
_UNTHREADED_CHOLESKY = 63  # the same, in rows


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(matrix, *others)`, with no derivative, and looped over a batch of matrices."""
    single = custom_vmap(lambda *arrays: function(*arrays))  # so that no default is traced

    @single.def_vmap
    def over_members(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if is_mapped else None for is_mapped in batched])

        def looped(*arrays: jax.Array) -> Any:
            def one(own: dict[int, jax.Array]) -> Any:
                return single(*(own.get(i, shared) for i, shared in enumerate(arrays)))

            return jax.lax.map(one, {i: x for i, x in enumerate(arrays) if batched[i]})

        on_cpu = looped if batched[0] else together
        results = jax.lax.platform_dependent(*arrays, cpu=on_cpu, default=together)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *arrays: single(*jax.lax.stop_gradient(arrays))


@in_turn
def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor, from the lower triangle. It is NaN unless the matrix is definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@in_turn
def solve_lower(factor: jax.Array, target: jax.Array) -> jax.Array:
    """L⁻¹·target."""
    return jax.scipy.linalg.solve_triangular(factor, target, lower=True)


@in_turn
def solve_factorised(factor: jax.Array, target: jax.Array) -> jax.Array:
    """(LLᵀ)⁻¹·target."""
    return jax.scipy.linalg.cho_solve((factor, True), target)


def inverse_lower(factor: jax.Array) -> jax.Array:
    """L⁻¹; on a CPU, a few columns at a time."""
    size = len(factor)
    count = -(-size // max(_UNTHREADED_SOLVE // size, 1)) if jax.default_backend() == "cpu" else 1
    units = jnp.eye(size + -size % count, size, dtype=factor.dtype).reshape(count, -1, size)
    return jax.lax.map(lambda part: solve_lower(factor, part.T).T, units).reshape(-1, size)[:size].T


def is_definite(matrix: jax.Array) -> jax.Array:
    """Whether a symmetric matrix has a Cholesky factor; on a CPU, found a few rows at a time."""
    matrix, size = jax.lax.stop_gradient(matrix), len(matrix)
    if size <= _UNTHREADED_CHOLESKY or jax.default_backend() != "cpu":
        return jnp.all(jnp.diagonal(cholesky(matrix)) > 0)
    count = -(-size // _UNTHREADED_CHOLESKY)
    width = -(-size // count)
    spare = count * width - size
    matrix = jnp.pad(matrix, (0, spare)) + jnp.diag(jnp.arange(size + spare) >= size)

    def extended(upper: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        def part(array: jax.Array, axis: int) -> jax.Array:
            return jax.lax.dynamic_slice_in_dim(array, start, width, axis)

        rows = part(matrix, 0) - matmul(part(upper, 1).T, upper)
        factor = cholesky(part(rows, 1))
        inverse = inverse_lower(factor)
        solved = matmul(inverse, rows)
        solved += matmul(inverse, rows - matmul(factor, solved))  # as exact as a substitution
        return jax.lax.dynamic_update_slice_in_dim(upper, solved, start, 0), jnp.diagonal(factor)

    pivots = jax.lax.scan(extended, jnp.zeros_like(matrix), jnp.arange(count) * width)[1]
    return jnp.all(pivots > 0)


def thin_qr(tall: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The QR factors of a matrix of few columns; on a CPU, from those of blocks of its rows."""
    height, width = tall.shape
    count = -(-height // max(_UNTHREADED_QR // width, 4 * width))
    if count == 1 or jax.default_backend() != "cpu":
        return tuple(jnp.linalg.qr(tall))  # type: ignore[return-value]
    blocks = jnp.pad(tall, ((0, -height % count), (0, 0))).reshape(count, -1, width)
    bases, triangles = jax.lax.map(jnp.linalg.qr, blocks)
    turns, triangle = thin_qr(triangles.reshape(-1, width))
    return matmul(bases, turns.reshape(count, width, width)).reshape(-1, width)[:height], triangle
