"""A large sparse matrix stored by columns, for products that a CPU runs well and can cut short.

Each column is cut into slices of equal length and padded with zeros, as in the sliced ELLPACK
format. The layout is made inside the program, so the pattern may be traced.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.convert import is_sparse
from fgjax.base.kernels import in_one_kernel
from fgjax.base.platforms import has_one_cpu
from fgjax.base.programs import isolated
from fgjax.base.unstable import SymbolicZero, sparse
from fgjax.base.vectors import take, where

_MANY = 2**16  # stored entries: with fewer, a product is little of a round
_LONGEST = 8  # entries in a slice: longer ones are no faster, and have more padding
_MOST = 2**29  # stored entries, rows or columns, so that padded positions fit 32 bits


class _Pattern(NamedTuple):
    rows: jax.Array  # of each entry of each slice; unsigned, which spares each read a comparison
    columns: jax.Array  # of each slice
    starts: jax.Array  # each column's first slice
    stops: jax.Array  # one past the last that is read


@jax.tree_util.register_pytree_node_class
class Slices(sparse.JAXSparse):
    """The matrix. It has `@` on either side, with a vector or a dense matrix."""

    n_sparse = 2

    def __init__(self, data: jax.Array, indices: _Pattern, shape: tuple[int, ...]) -> None:
        self.data, self.indices, self.shape = data, indices, shape

    @property
    def nse(self) -> int:  # type: ignore[override]
        """How many entries are stored, with the padding."""
        return self.data.size

    @property
    def dtype(self) -> Any:  # type: ignore[override]
        """That of the entries."""
        return self.data.dtype

    def tree_flatten(self) -> tuple[Any, Any]:
        """The entries and the pattern, as for a BCOO."""
        return (self.data, self.indices), self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], children: Any) -> Self:
        """The inverse of `tree_flatten`."""
        return cls(children[0], children[1], shape)

    def transpose(self, axes: Any = None) -> Any:
        """Refused, since the layout is one of columns."""
        raise NotImplementedError("Multiply from the other side instead.")

    def todense(self) -> jax.Array:
        """With its zeros written out."""
        return self @ jnp.eye(self.shape[1], dtype=self.dtype)

    def within(self, is_kept: jax.Array) -> "Slices":
        """The matrix whose products skip all other columns. Their derivatives still read all."""
        stops = where(is_kept, self.indices.stops, self.indices.starts)
        return Slices(self.data, self.indices._replace(stops=stops), self.shape)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return _product(self, jnp.asarray(x, jnp.result_type(x, self.dtype)))

    def __rmatmul__(self, y: jax.Array) -> jax.Array:
        return _adjoint(self, jnp.asarray(y, jnp.result_type(y, self.dtype)).T).T


def is_worth_slicing(matrix: Any) -> bool:
    """Whether it is a large sparse matrix on a CPU, where JAX's own products are slow."""
    if not (is_sparse(matrix) and has_one_cpu()):
        return False
    return matrix.n_sparse == 2 and matrix.nse > _MANY and max(matrix.nse, *matrix.shape) < _MOST


def sliced(matrix: Any) -> Slices:
    """A BCOO, whose entries may be in any order, in parts, or out of bounds as padding."""
    return _sliced(matrix) if isinstance(matrix, sparse.BCOO) else matrix


@jax.jit
def _sliced(matrix: Any) -> Slices:
    # XLA would otherwise lay out a constant matrix while it compiles, which is very slow.
    data, indices = jax.lax.optimization_barrier((matrix.data, matrix.indices))
    data, pattern = _laid_out(matrix.shape, data, indices.astype(jnp.int32))
    return Slices(data, pattern, matrix.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _laid_out(shape: tuple[int, int], data: jax.Array, indices: jax.Array) -> Any:
    """The entries in their slices, and the pattern, by a counting sort."""
    (height, width), count = shape, len(data)
    length = min(max(count // width, 1), _LONGEST)  # so that the padding never outweighs the rest
    size = (count + width * (length - 1)) // length

    def entry(index: jax.Array) -> list[jax.Array]:
        pairs = [(_at(indices, index, axis), limit) for axis, limit in enumerate(shape)]
        row, column = (where(place < 0, place + limit, place) for place, limit in pairs)
        is_inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        return [where(is_inside, each, 0) for each in (column, row, take(data, index))]

    def counted(index: jax.Array, totals: jax.Array) -> jax.Array:
        return _added(totals, entry(index)[0], jnp.int32(1))

    def placed(index: jax.Array, state: list[jax.Array]) -> list[jax.Array]:
        column, row, value = entry(index)
        ends = _added(state[0], column, jnp.int32(1))  # were it read first, XLA would copy it
        place = take(ends, column) - 1
        return [ends, _put(state[1], place, row.astype(jnp.uint32)), _put(state[2], place, value)]

    def over_entries(body: Any, first: Callable[[], Any]) -> Any:
        return _kernel(lambda: jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), body, first()))

    slices = (over_entries(counted, lambda: jnp.zeros(width, jnp.int32)) + length - 1) // length
    stops = jnp.cumsum(slices, dtype=jnp.int32)
    starts, kinds = stops - slices, (jnp.uint32, data.dtype)
    _, rows, values = over_entries(
        placed, lambda: [starts * length, *(jnp.zeros(size * length, kind) for kind in kinds)]
    )
    owners = jnp.repeat(jnp.arange(width, dtype=jnp.int32), slices, total_repeat_length=size)
    return values.reshape(size, -1), _Pattern(rows.reshape(size, -1), owners, starts, stops)


@_laid_out.defjvp
def _laid_out_as_a_gather(shape: tuple[int, int], primals: Any, tangents: Any) -> Any:
    data, indices = primals
    sources, pattern = _laid_out(shape, jnp.arange(1, len(data) + 1, dtype=jnp.int32), indices)
    values, changes = (_gathered(jnp.pad(each, (1, 0)), sources) for each in (data, tangents[0]))
    still = jax.tree.map(lambda part: np.zeros(part.shape, jax.dtypes.float0), pattern)
    return (values, pattern), (changes, still)


def _kernel(loop: Callable[[], Any]) -> Any:
    with jax.disable_jit(False):  # Python would take minutes
        return in_one_kernel(loop)


def _added(array: jax.Array, index: jax.Array, amount: jax.Array) -> jax.Array:
    return _put(array, index, take(array, index) + amount)


def _put(array: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _at(array: jax.Array, row: jax.Array, column: int) -> jax.Array:
    corner = row, jnp.int32(column)
    return jax.lax.dynamic_slice(array, corner, (1, 1), allow_negative_indices=False)[0, 0]


def _entries(matrix: Slices, index: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """The row and the value of each entry in one slice."""
    rows, data = matrix.indices.rows, matrix.data
    return [(_at(rows, index, k), _at(data, index, k)) for k in range(data.shape[1])]


@jax.custom_jvp
@jax.jit
def _product(matrix: Slices, x: jax.Array) -> jax.Array:
    """matrix @ x, by a loop that skips the columns where x is 0."""

    def add_column(image: jax.Array, column: Any) -> tuple[jax.Array, None]:
        def add_slice(index: jax.Array, image: jax.Array) -> jax.Array:
            for row, value in _entries(matrix, index):
                image = _added(image, row, value * factor)
            return image

        start, stop, factor = column
        return jax.lax.fori_loop(start, stop, add_slice, image), None

    _, _, starts, stops = matrix.within((x != 0).reshape(len(x), -1).any(axis=1)).indices
    shape, columns = (matrix.shape[0], *x.shape[1:]), (starts, stops, x)
    return _kernel(lambda: jax.lax.scan(add_column, jnp.zeros(shape, x.dtype), columns)[0])


@jax.custom_jvp
@jax.jit
def _adjoint(matrix: Slices, y: jax.Array) -> jax.Array:
    """matrixᵀ @ y, by a loop."""

    def add_slice(index: jax.Array, total: jax.Array) -> jax.Array:
        return total + sum(value * take(y, row) for row, value in _entries(matrix, index))

    def of_column(span: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jax.lax.fori_loop(*span, add_slice, jnp.zeros(y.shape[1:], y.dtype))

    _, _, starts, stops = matrix.indices
    return _kernel(lambda: jax.lax.map(of_column, (starts, stops)))


def _gathered(array: jax.Array, indices: jax.Array) -> jax.Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _summed(values: jax.Array, indices: jax.Array, size: int) -> jax.Array:
    spots = jnp.zeros((size, *values.shape[indices.ndim :]), values.dtype).at[indices]
    return spots.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _product_at_once(matrix: Slices, data: jax.Array, x: jax.Array) -> jax.Array:
    terms = data * _gathered(x, matrix.indices.columns)[:, None]
    return _summed(terms, matrix.indices.rows, matrix.shape[0])


def _adjoint_at_once(matrix: Slices, data: jax.Array, y: jax.Array) -> jax.Array:
    # XLA fuses a sum of gathers into one pass, where a reduction would store them first.
    rows = matrix.indices.rows
    sums = sum(data[:, k] * _gathered(y, rows[:, k]) for k in range(rows.shape[1]))
    return _summed(jnp.asarray(sums), matrix.indices.columns, matrix.shape[1])


def _derive(loop: Any, at_once: Callable[..., jax.Array]) -> None:
    """A loop of unknown length cannot be transposed, so derivatives take whole arrays at once."""

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        def times(data: jax.Array, vector: jax.Array) -> jax.Array:
            data = data.reshape(data.shape + (1,) * (vector.ndim - 1))
            return isolated(lambda vector: at_once(matrix, data, vector), vector)

        matrix, vector = primals
        pairs = (tangents[0].data, vector), (matrix.data, tangents[1])
        parts = [times(*p) for p in pairs if not any(isinstance(v, SymbolicZero) for v in p)]
        return times(matrix.data, vector), sum(parts[1:], parts[0])

    loop.defjvp(rule, symbolic_zeros=True)


_derive(_product, _product_at_once)
_derive(_adjoint, _adjoint_at_once)
