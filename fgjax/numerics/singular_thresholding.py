"""Soft thresholding of a large matrix's singular values, by the cheapest route that is exact.

1. A matrix too small in norm for any threshold to apply is returned as it is.
2. Subspace iteration splits off the leading singular triplets that it finds to rounding. They are
   the answer if a Cholesky factorisation proves that the rest of the spectrum is cut away.
3. Otherwise the rest is decomposed through its Gram matrix. That squares its condition number, so
   the result is kept only if the threshold is high enough for the error to stay at rounding.
4. Otherwise a full SVD decides. Derivatives always come from that.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.members import unless
from fgjax.base.precision import matmul
from fgjax.base.vectors import Scalar, inner, norm, ratio, row_major, where
from fgjax.numerics.factors import in_turn, thin_qr
from fgjax.numerics.frames import Frame, decompose, scaled
from fgjax.numerics.generic import generic_vector
from fgjax.numerics.lanczos import LARGE, exceeds_spectrum
from fgjax.numerics.scaling import unit_for
from fgjax.numerics.spectral import map_singular_values
from fgjax.numerics.spectral_derivatives import SpectrumMap

_BLOCK = 32  # triplets that subspace iteration follows; low-rank answers seldom have more
_SWEEPS = 24  # each shrinks the error at least fourfold, so these reach double precision
_POWER_STEPS = 3  # an inexact step needs only the rough span of the leading vectors
_BULK = 1.3  # values within this factor of the block's last have not parted from the rest
_ROUNDING = 16  # errors up to this many units in the last place of σ₁ match those of an SVD


def _pulled_back(matrix: jax.Array, image: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An orthonormal basis of the image, and matrixᵀ·basis."""
    basis = thin_qr(scaled(image)[0])[0]
    # XLA's fast kernel takes a product only if it has no transposes to fold in.
    return basis, row_major(matmul(row_major(basis.T), matrix)).T


def _triplets(matrix: jax.Array, basis: jax.Array, pulled: jax.Array) -> tuple[Frame, jax.Array]:
    """The best singular triplets with left vectors in the basis's span, and matrix·right."""
    part, unit = scaled(pulled)
    right, triangle = thin_qr(part)
    own, values, turn = in_turn(jnp.linalg.svd)(triangle)
    right = matmul(right, own)
    return Frame(matmul(basis, turn.T), unit * values, right), matmul(matrix, right)


def _misses(block: Frame, image: jax.Array) -> jax.Array:
    """How far each triplet is from being exact."""
    return jnp.linalg.norm(image - block.left * block.values[None, :], axis=0)


def _leading(matrix: jax.Array) -> tuple[Frame, jax.Array]:
    """Leading singular triplets of a matrix of order 1, and which of them have converged."""
    tolerance = _ROUNDING * jnp.finfo(matrix.dtype).eps

    def improved(state: Any) -> Any:
        *_, image, _, sweeps = state
        block, image = _triplets(matrix, *_pulled_back(matrix, image))
        found = _misses(block, image) <= tolerance * block.values[0]
        # Only triplets well above the block's last converge fast enough to be worth waiting for.
        moving = jnp.any(~found & (block.values > 2 * block.values[-1])) | (sweeps == 0)
        return block, found, image, moving & (sweeps < _SWEEPS), sweeps + 1

    right = generic_vector((matrix.shape[1], _BLOCK), matrix.dtype)
    image, none = matmul(matrix, right), jnp.zeros(_BLOCK, bool)
    start = (Frame(image, right[0], right), none, image, jnp.asarray(True), jnp.int32(0))
    return jax.lax.while_loop(lambda state: state[3], improved, start)[:2]


def _roughly_leading(matrix: jax.Array) -> tuple[Frame, jax.Array]:
    """`_triplets` after a few power steps, which turn the span as sweeps do at less cost."""

    def turned(_: int, last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return _pulled_back(matrix, matmul(matrix, scaled(last[1])[0]))

    right = generic_vector((matrix.shape[1], _BLOCK), matrix.dtype)
    start = jnp.zeros((len(matrix), _BLOCK), matrix.dtype), right
    return _triplets(matrix, *jax.lax.fori_loop(0, _POWER_STEPS, turned, start))


def _threshold(function: SpectrumMap, values: jax.Array) -> jax.Array:
    """How much is cut from the values that survive; no more than that if none does."""
    return jnp.max(values - function(values))


def _weighted(matrix: jax.Array, vectors: jax.Array, weights: jax.Array) -> jax.Array:
    """matrix·vectors·diag(weights)·vectorsᵀ, sparing the leading weights if they are zero."""

    def last(count: int) -> jax.Array:
        kept = vectors[:, -count:]
        return matmul(matmul(matrix, kept) * weights[None, -count:], kept.T)

    few = len(weights) // 4
    return unless(jnp.all(weights[:-few] == 0), last(few), lambda: last(len(weights)))


def _by_gram(
    function: SpectrumMap, matrix: jax.Array, top: Frame, rest: jax.Array, gram: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Route 3, for matrix = top + rest: whether it is exact, and its result."""
    eps, frame = jnp.finfo(matrix.dtype).eps, decompose(gram, symmetric=True)
    squares, peak = jnp.maximum(frame.values, 0), frame.values[-1]
    values = jnp.concatenate([top.values, jnp.sqrt(squares)])
    kept = function(values)
    shares = ratio(kept[_BLOCK:], values[_BLOCK:])
    result = top.rebuild(kept[:_BLOCK]) + _weighted(rest, frame.left, shares)
    # An error of eps·peak in the Gram matrix becomes one of eps·peak/cut in the result.
    cut = jnp.maximum(_threshold(function, values), jnp.sqrt(eps * peak))
    accurate = peak <= _ROUNDING * jnp.max(values) * cut
    ceilings = jnp.concatenate([top.values, jnp.sqrt(squares + _ROUNDING * eps * peak)])
    inside = _threshold(function, ceilings) == 0
    return accurate | inside, where(inside, matrix, result)


def _without_svd(function: SpectrumMap, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Routes 2 and 3 for a matrix of order 1: whether they are exact, and their result."""
    block, found = _leading(matrix)
    top = block._replace(values=block.values * found)
    rest = matrix - top.rebuild(top.values)
    level = _threshold(function, top.values)  # more values can only raise it
    low_rank = top.rebuild(function(top.values))

    def with_gram() -> tuple[jax.Array, jax.Array]:
        gram = matmul(rest.T, rest)
        hopeless = jnp.any(~found & (block.values > level))
        proved = unless(hopeless, ~hopeless, lambda: exceeds_spectrum(level**2, gram))
        by_gram = functools.partial(_by_gram, function, matrix, top, rest, gram)
        return unless(proved, (proved, low_rank), by_gram)

    negligible = norm(rest) <= level
    return unless(negligible, (negligible, low_rank), with_gram)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shrink_large(function: SpectrumMap, matrix: jax.Array, limit: jax.Array) -> jax.Array:
    def shrunk() -> jax.Array:
        small, unit = scaled(matrix)
        exact, result = _without_svd(lambda values: function(values, limit / unit), small)
        exact &= limit / unit >= jnp.finfo(matrix.dtype).tiny ** 0.5  # or else it may underflow
        return unless(exact, unit * result, lambda: map_singular_values(function, matrix, limit))

    side = matrix.shape[1]
    even = jnp.full(side, norm(matrix) / side**0.5)  # the largest sum at this Frobenius norm
    return unless(jnp.all(function(even, limit) == even), matrix, shrunk)


@_shrink_large.defjvp
def _shrink_large_jvp(function: SpectrumMap, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(map_singular_values, function), primals, tangents)


def shrink_singular_values(function: SpectrumMap, matrix: jax.Array, limit: Scalar) -> jax.Array:
    """`map_singular_values`, faster on large matrices, where function(σ, limit) = max(σ − θ, 0).

    Either θ is `limit`, or it is the least that brings the sum of the result within `limit`.
    """
    if min(matrix.shape) < LARGE:
        return map_singular_values(function, matrix, limit)
    if matrix.shape[0] < matrix.shape[1]:
        return shrink_singular_values(function, matrix.T, limit).T
    return _shrink_large(function, matrix, jnp.asarray(limit, matrix.dtype))


def shrink_inexactly(
    function: SpectrumMap, matrix: jax.Array, limit: jax.Array, near: jax.Array
) -> jax.Array:
    """A projection that keeps only the leading values, if that is nearly as good as the exact one.

    The result is always feasible. It serves if what the other values could add, by an estimate, is
    less than it has gained in squared distance over the feasible point `near`.
    """
    block, image = _roughly_leading(matrix)
    unit = unit_for(block.values[0])
    block, image = block._replace(values=block.values / unit), image / unit
    # Values near the block's last have not parted from the bulk, and stand for all of it.
    bulk, radius = _BULK * block.values[-1], limit / unit
    values = where(block.values > bulk, block.values, 0)
    kept = function(values, radius)
    level = jnp.max(values - kept)
    shortfall = jnp.maximum(bulk - level, 0)
    missed = jnp.sum(where(kept > 0, shortfall**2 + _misses(block, image) ** 2, 0))
    missed += 2 * shortfall * jnp.maximum(radius - jnp.sum(kept), 0)
    missed += _ROUNDING * jnp.finfo(matrix.dtype).eps * level * jnp.sum(kept)  # no gain is so exact
    point = block.rebuild(unit * kept)
    serves = missed <= inner((point - near) / unit, (2 * matrix - point - near) / unit)
    return unless(serves, point, lambda: shrink_singular_values(function, matrix, limit))
