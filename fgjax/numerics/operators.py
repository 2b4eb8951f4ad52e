"""Affine maps between vectors, with the sizes of their entries, which scaling and rounding need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.platforms import platform
from fgjax.base.vectors import largest, where
from fgjax.numerics.patterns import Map, SparseMatrix

PROBES = 8  # random signs estimate a sum of squares to within about half with this many
_SHARP = 8  # times as many, which leave no row of a large operator wrong by more than that
# A CPU multiplies by the columns that do not fill a register one entry at a time. In a small matrix
# that takes most of the time, so it is given columns of zeros. The copy pays only in float64, where
# Newton steps take many products.
_REGISTER, _MOST_PADDED = 8, 2**12  # entries


def signs(count: int, like: jax.Array, seed: Any = 0) -> jax.Array:
    """`count` rows of scrambled ±1. A multiplicative hash compiles far faster than `jax.random`."""
    index = jnp.arange(count * like.size, dtype=jnp.uint32).reshape(count, like.size)
    bits = (index + 1) * jnp.uint32(0x9E3779B1) + jnp.uint32(seed) * jnp.uint32(0x85EBCA6B)
    for factor in (0xC2B2AE35, 0x27D4EB2F):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    return where(bits >> 31 == 0, 1, -1).astype(like.dtype)


class Operator(NamedTuple):
    """x ↦ Mx + b."""

    rows: int
    apply: Map
    adjoint: Map
    squares: Map  # the product with M's entries squared
    adjoint_squares: Map
    offset: jax.Array | None = None  # None only for the identity
    matrix: jax.Array | None = None  # M, if it is at hand as a dense array
    is_probed: bool = False  # whether the products with squared entries are estimates
    # If M's entries are at hand: the two products of the matrix with a function applied to each.
    entrywise: Callable[[Map], tuple[Map, Map]] | None = None
    stored: SparseMatrix | None = None  # M, if its pattern is known

    @property
    def is_identity(self) -> bool:
        """Whether Mx + b is x."""
        return self.offset is None

    def sharpened(self) -> "Operator":
        """The same map, with more probes behind any estimates."""
        if not self.is_probed:
            return self
        squares, adjoint_squares = _probed(self.apply, _SHARP), _probed(self.adjoint, _SHARP)
        return self._replace(squares=squares, adjoint_squares=adjoint_squares)

    def image(self, x: jax.Array) -> jax.Array:
        """Mx + b."""
        return x if self.offset is None else self.apply(x) + self.offset

    def magnitude(self, x: jax.Array) -> jax.Array:
        """The norm of the terms that add up to each entry of Mx + b."""
        return abs(x) if self.offset is None else _norms(self.squares, x) + abs(self.offset)

    def adjoint_magnitude(self, y: jax.Array) -> jax.Array:
        """The norm of the terms that add up to each entry of Mᵀy."""
        return abs(y) if self.offset is None else _norms(self.adjoint_squares, y)


def _norms(squares: Map, v: jax.Array) -> jax.Array:
    unit = largest(v)
    return unit * jnp.sqrt(squares((v / where(unit == 0, 1, unit)) ** 2))


def identity(like: jax.Array) -> Operator:
    """The identity on vectors like this one."""
    return Operator(like.size, jnp.asarray, jnp.asarray, jnp.asarray, jnp.asarray)


def matrix_operator(matrix: Any, offset: jax.Array, dense: bool) -> Operator:
    """The operator of a dense or BCOO matrix. With `dense`, a sparse one is filled in."""
    is_sparse, (height, width) = hasattr(matrix, "todense"), matrix.shape
    if is_sparse and not dense and matrix.n_sparse == 2:
        (rows, columns), entries, M = matrix.indices.T, matrix.data.astype(offset.dtype), None

        def product(data: jax.Array, read: jax.Array, write: jax.Array, size: int) -> Map:
            return lambda v: jax.ops.segment_sum(data * v.at[read].get(fill_value=0), write, size)

        def products(data: jax.Array) -> tuple[Map, Map]:
            return product(data, columns, rows, height), product(data, rows, columns, width)

    else:
        M = jnp.asarray(matrix.todense() if is_sparse else matrix, offset.dtype)
        is_small = height > 1 and M.size <= _MOST_PADDED
        spare = (is_small and M.dtype == jnp.float64 and platform() == "cpu") * (-width % _REGISTER)
        entries = jax.lax.pad(M, M.dtype.type(0), [(0, 0, 0), (0, spare, 0)]) if spare else M

        def products(data: jax.Array) -> tuple[Map, Map]:
            def apply(v: jax.Array) -> jax.Array:
                return data @ (jax.lax.pad(v, v.dtype.type(0), [(0, spare, 0)]) if spare else v)

            return apply, (lambda v: (v @ data)[:width])

    maps = *products(entries), *products(entries**2)
    return Operator(
        height, *maps, offset, M, entrywise=lambda function: products(function(entries))
    )


def stored_operator(matrix: SparseMatrix, offset: jax.Array) -> Operator:
    """The operator of a matrix with a known pattern."""

    def entrywise(function: Map) -> tuple[Map, Map]:
        changed = matrix._replace(entries=function(matrix.entries))
        return changed.product(), changed.product(transposed=True)

    maps = *entrywise(jnp.asarray), *entrywise(jnp.square)
    return Operator(len(offset), *maps, offset, entrywise=entrywise, stored=matrix)


def composed(function: Map, like: jax.Array, inner: Operator) -> Operator:
    """An affine function of an operator's image, which has few terms in each entry."""
    outer = function_operator(function, like, False)
    return Operator(
        outer.rows,
        lambda x: outer.apply(inner.apply(x)),
        lambda y: inner.adjoint(outer.adjoint(y)),
        lambda weights: outer.squares(inner.squares(weights)),
        lambda weights: inner.adjoint_squares(outer.adjoint_squares(weights)),
        function(like),
    )


def function_operator(function: Map, like: jax.Array, dense: bool) -> Operator:
    """The operator of an affine function. Unless `dense`, its entries' sizes are estimates."""
    offset, apply = jax.linearize(function, jnp.zeros_like(like))
    transposed = jax.linear_transpose(apply, like)

    def adjoint(y: jax.Array) -> jax.Array:
        return transposed(y)[0]

    if dense:  # by rows or by columns, whichever are fewer
        read = jax.vmap(adjoint) if offset.size < like.size else jax.vmap(apply, out_axes=1)
        units = jnp.eye(min(offset.size, like.size), dtype=like.dtype)
        return matrix_operator(read(units), offset, dense)
    squares = _probed(apply), _probed(adjoint)
    return Operator(len(offset), apply, adjoint, *squares, offset, is_probed=True)


def tangent(function: Map, x: jax.Array, dense: bool) -> Operator:
    """The operator of a function's tangent at x."""
    value, linear = jax.linearize(function, x)
    return function_operator(lambda v: value + linear(v - x), x, dense)


def _probed(product: Map, batches: int = 1) -> Map:
    """Estimates products with the squared entries, from random signs (Bradley and Murray, 2011)."""

    def batch(weights: jax.Array, index: Any) -> jax.Array:
        # Uneven sizes, so that no row of equal entries can cancel in every probe.
        probes = signs(PROBES, weights, 2 * index) * (1 + signs(PROBES, weights, 2 * index + 1) / 4)
        return jnp.mean(jax.vmap(product)(probes * jnp.sqrt(weights)[None]) ** 2, axis=0)

    def squares(weights: jax.Array) -> jax.Array:
        if batches == 1:
            return batch(weights, 0)
        return jnp.mean(jax.lax.map(lambda i: batch(weights, i), jnp.arange(batches)), axis=0)

    return squares
