"""Sparse matrices whose pattern is known on the host, so that only their entries are traced."""

import functools
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fgjax.base.node import Keyed, Node, static
from fgjax.base.programs import Map
from fgjax.base.vectors import where

_SCATTER = 4  # gathers that take as long as one scattered addition
_COLOURS_AT_ONCE = 32  # so that memory stays that of so many products
_CROWDED = 10  # times the root of the size: a row with more entries is dense (Davis, 2006)
_UNROLLED = 4  # terms of a row's sum that are written out, since XLA is slow at short sums


def gather(values: jax.Array, places: Any) -> jax.Array:
    """`values[places]`, for places that are known to exist."""
    return jnp.asarray(values).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added(values: jax.Array, places: Any, changes: jax.Array) -> jax.Array:
    """`values` with `changes` added at such places."""
    return values.at[places].add(changes, mode="promise_in_bounds", wrap_negative_indices=False)


def runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each element's run, and its rank in it."""
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    starts = (np.cumsum(counts) - counts).astype(np.int32)
    return owners, np.arange(len(owners), dtype=np.int32) - starts[owners]


def is_crowded(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """Which rows of a square matrix count as dense."""
    return np.diff(matrix.indptr) > _CROWDED * matrix.shape[0] ** 0.5


class _Slices(NamedTuple):
    """Rows cut into padded slices of one length."""

    places: np.ndarray  # among the entries; one past the end for padding
    columns: np.ndarray
    rows: np.ndarray | None  # of each slice; None if each row is one slice


class _Colouring(NamedTuple):
    """Groups of columns that share no row, so that one product shows all their entries."""

    of_column: np.ndarray
    of_entry: np.ndarray
    place: np.ndarray  # of each entry, in the product with its colour

    @property
    def colours(self) -> int:
        return int(self.of_entry.max(initial=-1)) + 1


class Pattern(Keyed):
    """Where a matrix may be nonzero. Entries are listed row by row. Equal patterns hash alike."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.csr_array(matrix, dtype=bool, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        self.shape, self.size = self.matrix.shape, self.matrix.nnz
        self.rows = runs(np.diff(self.matrix.indptr))[0]
        self.columns = self.matrix.indices.astype(np.int32)
        self.key = self.shape, hashlib.sha256(np.r_[self.rows, self.columns]).digest()

    def __repr__(self) -> str:
        return f"Pattern({self.size} of {self.shape})"

    def places(self, rows: jax.Array, columns: jax.Array) -> jax.Array:
        """Where these entries stand in the list, by bisection within their rows."""
        starts, listed = jnp.asarray(self.matrix.indptr, jnp.int32), jnp.asarray(self.columns)
        ends = starts.at[rows + 1].get(mode="clip")

        def halved(bit: jax.Array, places: jax.Array) -> jax.Array:
            trial = places + (jnp.int32(1) << (bits - 1 - bit).astype(jnp.int32))
            return where(
                (trial < ends) & (listed.at[trial].get(mode="clip") <= columns), trial, places
            )

        bits = int(np.diff(self.matrix.indptr).max()).bit_length()
        return jax.lax.fori_loop(0, bits, halved, starts.at[rows].get(mode="clip"))

    @functools.cached_property
    def slices(self) -> tuple[_Slices, _Slices]:
        """For products with the matrix and with its transpose."""
        height, width = self.shape
        return _sliced(self.rows, self.columns, height), _sliced(self.columns, self.rows, width)

    @functools.cached_property
    def colouring(self) -> _Colouring:
        """For reading the entries from products (Curtis, Powell and Reid, 1974)."""
        colours = _greedy_colours(self.matrix)
        return _Colouring(colours, colours[self.columns], self.rows)

    @functools.cached_property
    def transposed_colouring(self) -> _Colouring:
        """The same from products with the transpose."""
        colours = _greedy_colours(self.matrix.T)
        return _Colouring(colours, colours[self.rows], self.columns)

    @functools.cached_property
    def symmetric_colouring(self) -> _Colouring:
        """The same for a symmetric matrix, whose dense rows are read from its columns."""
        is_dense = is_crowded(self.matrix)
        colours = _greedy_colours(self.matrix[~is_dense])
        colours[is_dense] = colours.max(initial=0) + 1 + np.arange(is_dense.sum())
        ends = self.columns, self.rows
        probed, read = np.where(is_dense[self.rows], ends[::-1], ends)
        return _Colouring(colours, colours[probed], read)


def _sliced(rows: np.ndarray, columns: np.ndarray, height: int) -> _Slices:
    counts = np.bincount(rows, minlength=height)
    longest = int(counts.max(initial=1))

    def cost(length: int) -> int:
        return height * length if length == longest else (length + _SCATTER) * pieces(length).sum()

    def pieces(length: int) -> np.ndarray:
        return np.ones_like(counts) if length == longest else -(-counts // length)

    length = min([longest, *(2**k for k in range((longest - 1).bit_length()))], key=cost)
    owners, ranks = runs(pieces(length))
    within, starts = ranks[:, None] * length + np.arange(length), np.cumsum(counts) - counts
    listed = np.where(within < counts[owners, None], starts[owners, None] + within, -1)
    places = np.r_[np.argsort(rows, kind="stable"), len(rows)][listed].astype(np.int32)
    # Padding reads a column of its own row, so that no other entry's NaN or ∞ can reach the sum.
    read = np.r_[columns, 0][np.where(listed < 0, places[:, :1], places)].astype(np.int32)
    return _Slices(places, read, None if length == longest else owners)


def _greedy_colours(matrix: Any) -> np.ndarray:
    """For each column, the first colour that none of its rows has seen. A set is an integer."""
    matrix = scipy.sparse.csc_array(matrix)
    seen, colours, rows = [0] * matrix.shape[0], [], matrix.indices.tolist()
    for start, end in zip(matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist(), strict=True):
        taken = 0
        for row in rows[start:end]:
            taken |= seen[row]
        free = ~taken & (taken + 1)
        for row in rows[start:end]:
            seen[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, np.int32)


def _probed(products: Map, colouring: _Colouring, dtype: Any) -> jax.Array:
    """The entries, from a function that multiplies with each row of a matrix."""
    count = min(colouring.colours, _COLOURS_AT_ONCE)

    def read(entries: jax.Array, first: Any) -> tuple[jax.Array, None]:
        colours = first + jnp.arange(count, dtype=jnp.int32)
        images = products((colours[:, None] == colouring.of_column[None]).astype(dtype))
        ranks = colouring.of_entry - first
        found = images.at[ranks, colouring.place].get(mode="clip")
        return where((ranks >= 0) & (ranks < count), found, entries), None

    zeros = jnp.zeros(len(colouring.place), dtype)
    if count == colouring.colours:
        return read(zeros, 0)[0] if count else zeros
    return jax.lax.scan(read, zeros, np.arange(0, colouring.colours, count, dtype=np.int32))[0]


def _dots(u: jax.Array, v: jax.Array) -> jax.Array:
    """The inner product of each pair of rows. `sum` would take a CPU several times as long."""
    is_short = u.shape[1] <= _UNROLLED
    return functools.reduce(jnp.add, (u * v).T) if is_short else jnp.vecdot(u, v)


class SparseMatrix(Node):
    """The entries of a matrix on a pattern."""

    entries: jax.Array
    pattern: Pattern = static()

    @staticmethod
    def of_triplets(matrix: Any, pattern: Pattern) -> "SparseMatrix":
        """A BCOO matrix within this pattern. Repeated entries add up, and padding is dropped."""
        (rows, columns), entries = matrix.indices.T, jnp.zeros(pattern.size, matrix.dtype)
        if pattern.size:
            is_inside = (rows < pattern.shape[0]) & (columns < pattern.shape[1])
            places = where(is_inside, pattern.places(rows, columns), pattern.size)
            entries = entries.at[places].add(matrix.data, mode="drop")
        return SparseMatrix(entries, pattern)

    @staticmethod
    def of_map(linear: Map, pattern: Pattern, dtype: Any) -> "SparseMatrix":
        """The matrix of a linear function, from as few products as its pattern allows."""
        colouring = min(pattern.colouring, pattern.transposed_colouring, key=lambda c: c.colours)
        if colouring is pattern.colouring:
            return SparseMatrix(_probed(jax.vmap(linear), colouring, dtype), pattern)
        adjoint = jax.linear_transpose(linear, jax.ShapeDtypeStruct(pattern.shape[1:], dtype))
        return SparseMatrix(_probed(lambda ys: jax.vmap(adjoint)(ys)[0], colouring, dtype), pattern)

    @staticmethod
    def of_symmetric(products: Map, pattern: Pattern, dtype: Any) -> "SparseMatrix":
        """The same for a symmetric matrix, given its products with each row of a matrix."""
        return SparseMatrix(_probed(products, pattern.symmetric_colouring, dtype), pattern)

    def product(self, transposed: bool = False) -> Map:
        """The product with a vector. It gathers, which is faster than to scatter every term."""
        slices, height = self.pattern.slices[transposed], self.pattern.shape[transposed]
        entries = gather(jnp.pad(self.entries, (0, 1)), slices.places)

        def times(v: jax.Array) -> jax.Array:
            sums = _dots(entries, gather(v, slices.columns))
            zeros = jnp.zeros(height, v.dtype)
            return sums if slices.rows is None else added(zeros, slices.rows, sums)

        return times

    def diagonal_places(self) -> np.ndarray:
        """Where the diagonal stands among the entries, if the pattern has all of it."""
        return np.flatnonzero(self.pattern.rows == self.pattern.columns).astype(np.int32)
