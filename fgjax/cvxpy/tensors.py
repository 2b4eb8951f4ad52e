"""Arrays whose entries are affine in a problem's inputs, with a pattern that is fixed.

A *tensor* is a SciPy matrix with a row for each entry of the array, a column for each entry of the
inputs, and a last column for the constant.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

Tensor: TypeAlias = scipy.sparse.csr_array

_DENSE_SHARE = 0.25  # of the entries: with more, a dense product is faster than following indices


def constant_tensor(values: np.ndarray, width: int) -> Tensor:
    """The tensor of a constant vector, for inputs with `width` − 1 entries."""
    return scipy.sparse.hstack([Tensor((len(values), width - 1)), Tensor(values[:, None])], "csr")


def constants(tensor: Tensor, otherwise: float) -> np.ndarray:
    """Each entry's value, or `otherwise` where it depends on the inputs."""
    varies = np.diff(tensor[:, :-1].indptr) > 0
    return np.where(varies, otherwise, tensor[:, [-1]].toarray()[:, 0])


def selection(sources: np.ndarray, size: int, weights: Any = 1.0) -> Tensor:
    """The matrix that takes v to `weights * v[sources]`, with 0 where a source is negative."""
    sources, weights = (a.ravel() for a in np.broadcast_arrays(sources, weights))
    (rows,) = np.nonzero(sources >= 0)
    return Tensor((weights[rows], (rows, sources[rows])), (len(sources), size))


@dataclasses.dataclass(frozen=True)
class Matrix:
    """A sparse matrix: the places of its entries, and their tensor."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    tensor: Tensor

    def selected(self, left: Tensor, columns: np.ndarray) -> Self:
        """`left @ self[:, columns]`, for a `selection` on the left."""
        numbers = Tensor((np.arange(len(self.rows)) + 1, (self.rows, self.columns)), self.shape)
        found = (left.astype(bool) @ numbers)[:, columns].sorted_indices().tocoo()
        entries = selection(found.data - 1, len(self.rows), left.sum(axis=1)[found.row])
        return type(self)(found.shape, found.row, found.col, entries @ self.tensor)

    def constants(self) -> np.ndarray:
        """Each entry's value, or 0 where it depends on the inputs."""
        return constants(self.tensor, 0)


class Affine:
    """An array as a function of the inputs.

    It reads only the inputs on which it depends, so a batch shares it unless one of those varies.
    """

    def __init__(self, tensor: Tensor, sizes: Sequence[int], shape: Any = (-1,)) -> None:
        self.tensor, self.shape = tensor, shape
        self.constant = tensor[:, [-1]].toarray()[:, 0]
        ends = itertools.pairwise(np.cumsum([0, *sizes]))
        parts = {index: tensor[:, start:end] for index, (start, end) in enumerate(ends)}
        self.parts = {index: part for index, part in parts.items() if part.nnz}

    def __call__(self, inputs: Sequence[jax.Array], dtype: Any) -> jax.Array:
        """The array, computed by JAX from one vector for each input."""
        terms = (product(part, inputs[index]) for index, part in self.parts.items())
        return sum(terms, jnp.asarray(self.constant, dtype)).reshape(self.shape)

    def on_host(self, inputs: np.ndarray) -> np.ndarray:
        """The array, computed by SciPy from all the inputs in one vector."""
        return (self.tensor @ np.append(inputs, 1.0)).reshape(self.shape)


def product(matrix: Any, vector: jax.Array) -> jax.Array:
    """The product of a SciPy matrix and a JAX vector."""
    matrix = matrix.tocsr().tocoo()
    rows, columns, height = matrix.row, matrix.col, matrix.shape[0]
    if not matrix.nnz:
        return jnp.zeros(height, vector.dtype)
    if matrix.nnz > max(matrix.shape) and matrix.nnz >= _DENSE_SHARE * np.prod(matrix.shape):
        return jnp.matmul(matrix.toarray().astype(vector.dtype), vector, precision="highest")
    # Most parameters are copied as they are, which needs neither a gather nor a scatter.
    terms = vector[columns[0] : columns[-1] + 1] if _is_run(columns) else vector[columns]
    terms = terms * matrix.data.astype(vector.dtype)
    if _is_run(rows):
        return jnp.pad(terms, (rows[0], height - 1 - rows[-1]))
    return jax.ops.segment_sum(terms, rows, height, indices_are_sorted=True)


def _is_run(indices: np.ndarray) -> bool:
    return bool(np.all(np.diff(indices) == 1))


class Storage:
    """How a `Matrix` is handed to JAX: as a dense array, or as a BCOO with concrete indices."""

    def __init__(
        self, matrix: Matrix, sizes: Sequence[int], is_traced: bool, is_dense: bool = False
    ) -> None:
        self.shape, self.indices = matrix.shape, None
        count, size = len(matrix.rows), int(np.prod(matrix.shape))
        # The zeros of a concrete dense matrix count as its pattern, and a new pattern compiles.
        may_be_dense = is_traced or not matrix.tensor[:, :-1].nnz
        if is_dense or not size or (may_be_dense and count >= _DENSE_SHARE * size):
            places = np.ravel_multi_index((matrix.rows, matrix.columns), matrix.shape)
            spread = selection(places, size).T.tocsr()
            self.entries = Affine(spread @ matrix.tensor, sizes, matrix.shape)
            return
        self.entries = Affine(matrix.tensor, sizes)
        with jax.ensure_compile_time_eval():  # the solver analyses a pattern only if it is concrete
            self.indices = jnp.asarray(np.stack([matrix.rows, matrix.columns], 1), jnp.int32)

    def __call__(self, entries: jax.Array) -> Any:
        """The matrix with these values of `entries`."""
        if self.indices is None:
            return entries
        return BCOO(
            (entries, self.indices), shape=self.shape, indices_sorted=True, unique_indices=True
        )
