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

from fgjax.base.vectors import norm, ratio
from fgjax.sets.frames import Frame, decompose, matmul, scaled
from fgjax.sets.lanczos import LARGE, exceeds_spectrum, generic, unless
from fgjax.sets.spectral import map_singular_values
from fgjax.sets.spectral_derivatives import SpectrumMap

_BLOCK = 32
_SWEEPS = 24
_ROUNDING = 16  # errors up to this many units in the last place of σ₁ match those of an SVD


def _leading(matrix: jax.Array) -> Frame:
    """Leading singular triplets, with a value of 0 in place of each that has not converged."""
    tolerance = _ROUNDING * jnp.finfo(matrix.dtype).eps

    def sweep(state: Any) -> Any:
        _, image, _, sweeps = state
        basis = jnp.linalg.qr(image)[0]
        right, values, turn = jnp.linalg.svd(matmul(basis.T, matrix).T, full_matrices=False)
        left, image = matmul(basis, turn.T), matmul(matrix, right)
        errors = jnp.linalg.norm(image - left * values[None, :], axis=0)
        found = errors <= tolerance * values[0]
        # Only triplets well above the block's last converge fast enough to be worth waiting for.
        moving = jnp.any(~found & (values > 2 * values[-1])) | (sweeps == 0)
        frame = Frame(left, values * found, right)
        return frame, image, moving & (sweeps < _SWEEPS), sweeps + 1

    right = generic((matrix.shape[1], _BLOCK), matrix.dtype)
    image = matmul(matrix, right)
    start = (Frame(image, right[0], right), image, jnp.asarray(True), jnp.int32(0))
    return jax.lax.while_loop(lambda state: state[2], sweep, start)[0]


def _threshold(function: SpectrumMap, values: jax.Array) -> jax.Array:
    """How much is cut from the values that survive; no more than that if none does."""
    return jnp.max(values - function(values))


def _without_svd(function: SpectrumMap, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Routes 2 and 3 for a matrix that is not wide: whether they are exact, and their result."""
    eps = jnp.finfo(matrix.dtype).eps
    small, unit = scaled(matrix)

    def shrink(values: jax.Array) -> jax.Array:
        return function(values * unit) / unit

    top = _leading(small)
    rest = small - top.rebuild(top.values)
    level = _threshold(shrink, top.values)  # more values can only raise it
    low_rank = top.rebuild(function(top.values * unit))

    def by_gram() -> tuple[jax.Array, jax.Array]:
        gram = matmul(rest.T, rest)

        def by_eigenvalues() -> tuple[jax.Array, jax.Array]:
            frame = decompose(gram, symmetric=True)
            squares, peak = jnp.maximum(frame.values, 0), frame.values[-1]
            values = jnp.concatenate([top.values, jnp.sqrt(squares)])
            kept = function(values * unit)
            shares = ratio(kept[_BLOCK:], values[_BLOCK:])
            # Weights on the rest are at most 1, so they are applied before the unit is.
            weights = matmul(frame.left * (shares / unit)[None, :], frame.left.T)
            result = top.rebuild(kept[:_BLOCK]) + unit * matmul(rest, weights)
            cut = jnp.maximum(_threshold(shrink, values), jnp.sqrt(eps * peak))
            accurate = peak <= _ROUNDING * jnp.max(values) * cut
            ceilings = jnp.concatenate([top.values, jnp.sqrt(squares + _ROUNDING * eps * peak)])
            inside = _threshold(function, ceilings * unit) == 0
            return accurate | inside, jnp.where(inside, matrix, result)

        proved = exceeds_spectrum(level**2, gram)
        return unless(proved, (proved, low_rank), by_eigenvalues)

    negligible = norm(rest) <= level
    return unless(negligible, (negligible, low_rank), by_gram)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shrink_large(function: SpectrumMap, matrix: jax.Array, params: Any) -> jax.Array:
    def bound(values: jax.Array) -> jax.Array:
        return function(values, *params)

    def shrunk() -> jax.Array:
        exact, result = _without_svd(bound, matrix)
        return unless(exact, result, lambda: map_singular_values(function, matrix, *params))

    side = matrix.shape[1]
    even = jnp.full(side, norm(matrix) / side**0.5)  # the largest sum at this Frobenius norm
    return unless(_threshold(bound, even) == 0, matrix, shrunk)


@_shrink_large.defjvp
def _shrink_large_jvp(function: SpectrumMap, primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda x, params: map_singular_values(function, x, *params), primals, tangents)


def shrink_singular_values(function: SpectrumMap, matrix: jax.Array, *params: Any) -> jax.Array:
    """`map_singular_values`, faster on large matrices, for a function max(σ − θ, 0).

    The threshold θ is either fixed or the least that brings the sum of the result within a limit.
    """
    if min(matrix.shape) < LARGE:
        return map_singular_values(function, matrix, *params)
    if matrix.shape[0] < matrix.shape[1]:
        return shrink_singular_values(function, matrix.T, *params).T
    return _shrink_large(function, matrix, tuple(jnp.asarray(p, matrix.dtype) for p in params))
