"""Dense and sparse matrices, as objectives take them."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.convert import is_sparse
from fgjax.base.members import sharing
from fgjax.base.platforms import platform
from fgjax.base.precision import matmul
from fgjax.base.programs import isolated
from fgjax.base.vectors import PyTree, where
from fgjax.numerics.factors import cholesky, solve_lower
from fgjax.numerics.patterns import gather

LARGE = 2**21  # entries: beyond the cache, so that reading the matrix is most of a round
_LEAST_BLOCK = 256  # rows: XLA multiplies with lower blocks up to twice as slowly
_MOST_PARTS = 8  # entries of those results for each row, which bounds their memory under `vmap`
_MOST_PAIRED = 64  # columns: few batches have members enough to share the pairs of more
HESSIAN_LIMIT = 512  # the most variables for which a certificate factorises the Hessian
_CHOLESKY_EPSILONS = 8  # times √size: more than forming and factorising a matrix can round away


def check_matrix(matrix: Any, name: str) -> None:
    """Refuse an array that does not have two axes."""
    if np.ndim(matrix) != 2:
        raise ValueError(
            f"`{name}` must be a matrix. Found the shape {np.shape(matrix)}. Give one feature as a "
            "column. For many problems, build the objective inside a function given to `fg.batch`."
        )


def check_product(matrix: Any, x: PyTree, name: str, of: str = "`x0`") -> tuple[int, ...]:
    """The shape of matrix @ x, or an error that says why there is none."""
    check_matrix(matrix, name)
    rows, columns = matrix.shape
    if not isinstance(x, jax.Array) or x.ndim not in (1, 2) or len(x) != columns:
        raise ValueError(
            f"`{name}` has {columns} columns, so {of} must be one array with {columns} rows. "
            f"Found {jax.tree.map(np.shape, x)} as its shape. For a pytree, use `Composed`."
        )
    return (rows, *x.shape[1:])


def check_shape(array: Any, shape: tuple[int, ...], name: str) -> None:
    """Refuse what would broadcast."""
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        message = f"`{name}` must have the shape {shape}. Found {np.shape(array)}. Reshape it."
        raise ValueError(message) from None


def mapped(function: Callable[[jax.Array], jax.Array], matrix: Any) -> Any:
    """A function of each stored entry. A sparse entry that is in parts counts part by part."""
    if not is_sparse(matrix):
        return function(matrix)
    (data, *pattern), structure = jax.tree.flatten(matrix)
    return jax.tree.unflatten(structure, [function(data), *pattern])


def _squared(matrix: Any) -> Any:
    return mapped(jnp.square, matrix)


def rows_with(test: Callable[[jax.Array], jax.Array], matrix: Any) -> jax.Array:
    """Which rows store an entry that passes a test."""
    if not is_sparse(matrix):
        return jnp.any(test(matrix), axis=tuple(range(1, matrix.ndim)))
    marks = mapped(lambda entries: test(entries).astype(jnp.float32), matrix)
    return matmul(marks, jnp.ones(matrix.shape[1], jnp.float32)) > 0


def _blocks(matrix: Any) -> int:
    """Into how many equal blocks of rows to cut a large matrix, so that a CPU can cache each."""
    height, width = matrix.shape
    if is_sparse(matrix) or matrix.size <= LARGE or platform() != "cpu":
        return 1
    most = max(int(height / max(_LEAST_BLOCK, width / _MOST_PARTS)), 1)
    return next(count for count in range(most, 0, -1) if height % count == 0)


def adjoint(matrix: Any, rows: jax.Array) -> jax.Array:
    """matrixᵀ @ rows, without forming the transpose. A CPU runs down a few columns at a time."""
    count = _blocks(matrix)
    if count == 1 or rows.ndim > 1:
        return matmul(rows.T, matrix).T
    blocks = matrix.reshape(count, -1, matrix.shape[1])
    return matmul(rows.reshape(count, 1, -1), blocks).sum(axis=(0, 1))


def squared_adjoint(matrix: Any, rows: jax.Array) -> jax.Array:
    """`adjoint` of the squares of the entries, of which only one block is formed at a time."""
    count = _blocks(matrix)
    if count == 1:
        return adjoint(_squared(matrix), rows)
    blocks = [jnp.reshape(each, (count, -1, *each.shape[1:])) for each in (matrix, rows)]
    return jax.lax.map(lambda pair: adjoint(_squared(pair[0]), pair[1]), blocks).sum(axis=0)


def diagonal(matrix: Any) -> jax.Array:
    """The diagonal of a square matrix."""
    if not is_sparse(matrix):
        return jnp.diagonal(matrix)
    if matrix.n_sparse != 2:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    rows, columns = matrix.indices.T
    return jax.ops.segment_sum(where(rows == columns, matrix.data, 0), rows, matrix.shape[0])


def inverse_form(hessian: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """A function that bounds vᵀH⁻¹v for each column v; NaN unless H is definite beyond rounding."""
    size = len(hessian)
    margin = _CHOLESKY_EPSILONS * jnp.finfo(hessian.dtype).eps * size**0.5
    factor = cholesky(hessian - margin * jnp.diag(jnp.diag(hessian)))

    def bounds(vectors: jax.Array) -> jax.Array:
        whitened = solve_lower(factor, vectors.reshape(size, -1))
        return jnp.sum(whitened**2, axis=0)

    return bounds


def inf_if_nan(bound: jax.Array) -> jax.Array:
    """A bound that could not be computed is no bound."""
    return where(jnp.isnan(bound), jnp.inf, bound)


def weighted_gram(design: jax.Array, weights: jax.Array) -> jax.Array:
    """Aᵀ·diag(weights)·A. Members of a batch that share A share the products of its columns."""
    size = design.shape[1]

    def by_scaling(factors: tuple[jax.Array, jax.Array]) -> jax.Array:
        return matmul(factors[0] * factors[1][None], design)

    def by_pairs(factors: tuple[jax.Array, jax.Array]) -> jax.Array:
        (first, second), places = np.triu_indices(size), np.zeros((size, size), np.int32)
        places[first, second] = places[second, first] = np.arange(len(first))
        entries = matmul(gather(factors[0], first) * gather(factors[0], second), factors[1])
        # Without the barrier, XLA would transpose the larger factor.
        return gather(jax.lax.optimization_barrier(entries), places)

    def gram(factors: tuple[jax.Array, jax.Array]) -> jax.Array:
        if size > _MOST_PAIRED:
            return by_scaling(factors)
        are_fewer = size < 2 * sharing(design, weights)  # the pairs, than the scaled columns
        return jax.lax.cond(are_fewer, by_pairs, by_scaling, factors)

    # Under `vmap` a CPU would fuse the transposes into the scaling, which is then much slower.
    factors = design.T, weights
    return isolated(gram, factors) if platform() == "cpu" else gram(factors)
