"""LAPACK's factorisations and solves, taken one matrix at a time under `vmap` on a CPU.

jaxlib hands a batch of matrices to XLA's thread pool and blocks until it is done. If every thread
of the pool does that at once, as the blocks of `fg.batch` can, none is left to do the work.
JAX's own derivative rules would batch their solves, so the functions that need one have it here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.platforms import by_platform
from fgjax.base.precision import matmul
from fgjax.base.unstable import custom_vmap
from fgjax.base.vectors import row_major, where
from fgjax.numerics.custom_rules import lasting

# With more entries OpenBLAS wakes its own threads, which then spin for 0.1 s on XLA's cores.
_UNTHREADED_QR, _UNTHREADED_SOLVE = 8192, 1023
_UNTHREADED_CHOLESKY = 63  # the same, in rows
_PANEL = 31  # rows factorised at once, so that their inverse is one unthreaded solve
_STAGES = 2  # each works on a smaller matrix than the last, and is compiled apart


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(matrix, *others)`, with no derivative, and looped over a batch of matrices."""
    single = custom_vmap(lambda *arrays: function(*arrays))  # so that no default is traced

    @single.def_vmap
    def over_members(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if is_mapped else None for is_mapped in batched])

        def looped(*arrays: jax.Array) -> Any:
            def one(own: dict[int, jax.Array]) -> Any:
                return single(*(own.get(i, shared) for i, shared in enumerate(arrays)))

            return _looped(one, {i: x for i, x in enumerate(arrays) if batched[i]})

        on_cpu = looped if batched[0] else in_turn(together)  # an outer `vmap` may map the matrix
        # Not `by_platform`: a CPU must not deadlock when it tries an accelerator's forms.
        results = jax.lax.platform_dependent(*arrays, cpu=on_cpu, default=together)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *arrays: single(*jax.lax.stop_gradient(arrays))


def _looped(function: Callable[..., Any], stacks: dict[int, jax.Array]) -> Any:
    """`lax.map`, also along an axis that is split over an explicit mesh, which that refuses."""
    shardings = [jax.typeof(stack).sharding for stack in stacks.values()]
    split = next((sharding for sharding in shardings if any(sharding.spec[:1])), None)
    if split is None:
        return jax.lax.map(function, stacks)
    whole = jax.sharding.reshard(stacks, jax.NamedSharding(split.mesh, jax.P()))
    results = jax.lax.map(function, whole)
    return jax.sharding.reshard(results, jax.NamedSharding(split.mesh, jax.P(split.spec[0])))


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


def solve_triangle(factor: jax.Array, target: jax.Array, lower: bool) -> jax.Array:
    """T⁻¹·target for the lower or upper triangle T of `factor`, with derivatives."""
    triangle = jnp.tril(factor) if lower else jnp.triu(factor)

    def solve(trans: str, _: Any, right_side: jax.Array) -> jax.Array:
        one = functools.partial(jax.scipy.linalg.solve_triangular, trans=trans, lower=lower)
        return in_turn(one)(factor, right_side)

    solves = (functools.partial(solve, trans) for trans in "NT")
    return jax.lax.custom_linear_solve(functools.partial(matmul, triangle), target, *solves)


def solve_definite(matrix: jax.Array, target: jax.Array) -> jax.Array:
    """A⁻¹·target for a positive definite A, with derivatives."""
    factor = cholesky(matrix)
    return jax.lax.custom_linear_solve(
        functools.partial(matmul, matrix),
        target,
        lambda _, right_side: solve_factorised(factor, right_side),
        symmetric=True,
    )


def differentiable_cholesky(matrix: jax.Array) -> jax.Array:
    """`cholesky` of a matrix's symmetric part, with derivatives."""
    return lasting(_cholesky, matrix / 2 + matrix.T / 2)


_cholesky = jax.custom_jvp(cholesky)


@_cholesky.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """L⁻¹·dL is lower triangular, and with its transpose adds up to L⁻¹·dA·L⁻ᵀ."""
    factor = lasting(_cholesky, *primals)
    both = solve_triangle(factor, solve_triangle(factor, tangents[0], lower=True).T, lower=True)
    return factor, matmul(factor, jnp.tril(both) - jnp.diag(jnp.diagonal(both)) / 2)


def qr(tall: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The thin QR factors, with derivatives where the columns are independent."""
    return lasting(_qr, tall)


@jax.custom_jvp
def _qr(tall: jax.Array) -> tuple[jax.Array, jax.Array]:
    return tuple(in_turn(jnp.linalg.qr)(tall))


@_qr.defjvp
def _qr_jvp(primals: Any, tangents: Any) -> Any:
    """Qᵀ·dA·R⁻¹ is the sum of the skew Qᵀ·dQ and the upper triangular dR·R⁻¹."""
    basis, triangle = qr(*primals)
    change = solve_triangle(triangle.T, tangents[0].T, lower=True).T
    within = matmul(basis.T, change)
    upper = jnp.triu(within) + jnp.tril(within, -1).T
    return (basis, triangle), (change - matmul(basis, upper), matmul(upper, triangle))


def inverse_lower(factor: jax.Array) -> jax.Array:
    """L⁻¹; on a CPU, a few columns at a time."""
    size = len(factor)
    count = -(-size // max(_UNTHREADED_SOLVE // size, 1))

    def in_parts() -> jax.Array:
        units = jnp.eye(size + -size % count, size, dtype=factor.dtype).reshape(count, -1, size)
        parts = jax.lax.map(lambda part: solve_lower(factor, part.T).T, units)
        return parts.reshape(-1, size)[:size].T

    def at_once() -> jax.Array:
        return solve_lower(factor, jnp.eye(size, dtype=factor.dtype))

    return at_once() if count == 1 else by_platform(in_parts, at_once)


def is_definite(matrix: jax.Array) -> jax.Array:
    """Whether a symmetric matrix has a Cholesky factor; on a CPU, found a few rows at a time."""
    matrix = jax.lax.stop_gradient(matrix)
    if len(matrix) <= _UNTHREADED_CHOLESKY:
        return _has_factor(matrix)
    return by_platform(_has_factor_by_panels, _has_factor, matrix)


def _has_factor(matrix: jax.Array) -> jax.Array:
    return jnp.all(jnp.diagonal(cholesky(matrix)) > 0)


def _has_factor_by_panels(matrix: jax.Array) -> jax.Array:
    size, spare = len(matrix), -len(matrix) % _PANEL
    matrix = jnp.pad(matrix, (0, spare)) + jnp.diag(jnp.arange(size + spare) >= size)
    height, flags = _PANEL * -(-size // (_PANEL * _STAGES)), []
    while len(matrix):
        upper, pivots = _factorised_rows(matrix[:height])
        rest = upper[:, height:]
        matrix = matrix[height:, height:] - matmul(row_major(rest.T), rest)
        flags.append(jnp.all(pivots > 0))
    return jnp.all(jnp.stack(flags))


def _factorised_rows(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first rows of the upper Cholesky factor and their pivots, from those of the matrix."""

    def extended(rows: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        def part(array: jax.Array, axis: int) -> jax.Array:
            return jax.lax.dynamic_slice_in_dim(array, start, _PANEL, axis)

        done = where(jnp.arange(len(rows)) < start, part(rows, 1).T, 0)
        panel = part(rows, 0) - matmul(row_major(done), rows)
        factor = cholesky(row_major(part(panel, 1)))
        factor, inverse = row_major(factor), row_major(inverse_lower(factor))
        solved = matmul(inverse, panel)
        solved += matmul(inverse, panel - matmul(factor, solved))  # undoes the inverse's rounding
        return jax.lax.dynamic_update_slice_in_dim(rows, solved, start, 0), jnp.diagonal(factor)

    return jax.lax.scan(extended, rows, jnp.arange(0, len(rows), _PANEL))


def thin_qr(tall: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The QR factors of a matrix of few columns; on a CPU, from those of blocks of its rows."""
    height, width = tall.shape
    count = -(-height // max(_UNTHREADED_QR // width, 4 * width))
    return _qr(tall) if count == 1 else by_platform(functools.partial(_tall_qr, count), _qr, tall)


def _tall_qr(count: int, tall: jax.Array) -> tuple[jax.Array, jax.Array]:
    height, width = tall.shape
    blocks = jnp.pad(tall, ((0, -height % count), (0, 0))).reshape(count, -1, width)
    bases, triangles = jax.lax.map(_qr, blocks)
    turns, triangle = thin_qr(triangles.reshape(-1, width))
    return matmul(bases, turns.reshape(count, width, width)).reshape(-1, width)[:height], triangle
