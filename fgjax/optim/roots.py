"""The damped inverse roots of Shampoo's factors."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.precision import at_full_precision
from fgjax.base.vectors import ratio, where
from fgjax.numerics.factors import in_turn
from fgjax.optim.orthogonal import adjoint, identity

_MAGNIFICATION = 2**8  # of noise against the gradient, at most: bfloat16 rounds to 1 part in this
_DAMPING = 0.03  # of the mean eigenvalue: a fainter direction may wake before the next refresh


def inverse_roots(left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """L^−½ and R^−½ of each block, once they are scaled and damped."""
    factors = _damped(left), _damped(right)
    spectra = [_spectrum(factor) for factor in factors]
    more = _damping(*(values - _DAMPING for values, _ in spectra)) - _DAMPING
    left, right = (
        _inverse_root(factor + more[..., None] * identity(factor), values + more, vectors)
        for factor, (values, vectors) in zip(factors, spectra, strict=True)
    )
    return left, right


def _damped(factors: jax.Array) -> jax.Array:
    """Each factor scaled to a mean eigenvalue of 1, plus the least damping."""
    mean = jnp.trace(factors, axis1=-2, axis2=-1).real[..., None, None] / factors.shape[-1]
    floor = jnp.finfo(factors.dtype).eps ** 2  # the momenta have norm 1, so less is rounding
    return (factors + floor * identity(factors)) / (mean + floor) + _DAMPING * identity(factors)


def _spectrum(factors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues and eigenvectors of each factor, as constants."""
    stack = factors.reshape(-1, *factors.shape[-2:])
    values, vectors = jax.vmap(in_turn(jnp.linalg.eigh))(stack)
    return values.reshape(factors.shape[:-1]), vectors.reshape(factors.shape)


def _damping(left: jax.Array, right: jax.Array) -> jax.Array:
    """What to add to a block's eigenvalues: `_DAMPING`, doubled while rounding could take over.

    Rounding is spread over all directions, and the roots lengthen most those that the gradients
    lack. A gradient's dtype does not tell how it was rounded, so the coarsest is assumed.
    """
    rank_one = math.sqrt(left.shape[-1] * right.shape[-1]) / _MAGNIFICATION  # needs the most
    count = max(math.ceil(math.log2(rank_one / _DAMPING)), 0) + 1
    levels = jnp.asarray(_DAMPING * 2.0 ** np.arange(count), left.dtype).reshape(-1, 1, 1, 1)

    def magnification(values: jax.Array) -> jax.Array:
        """How much more one root lengthens noise than gradients, squared, at each level."""
        weights = 1 / (values[None] + levels)
        return ratio(weights.sum(-1), (weights * values[None]).sum(-1), jnp.inf)

    too_low = magnification(left) * magnification(right) > _MAGNIFICATION**2
    return jnp.max(where(too_low[..., None], 2 * levels, _DAMPING), axis=0)


@jax.custom_jvp
@at_full_precision
def _inverse_root(matrices: jax.Array, values: jax.Array, vectors: jax.Array) -> jax.Array:
    """A^−½ from A's spectrum, with a derivative that is finite at equal eigenvalues."""
    return (vectors * jax.lax.rsqrt(values)[..., None, :]) @ adjoint(vectors)


@_inverse_root.defjvp
@at_full_precision
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """P = A^−½ has P·dP + dP·P = −P²·dA·P², which is diagonal in A's eigenvectors."""
    power, scales = _inverse_root(*primals), jax.lax.rsqrt(primals[1])

    def solve(vectors: jax.Array, _: Any, right_side: jax.Array) -> jax.Array:
        rotated = adjoint(vectors) @ right_side @ vectors
        return vectors @ (rotated / (scales[..., None] + scales[..., None, :])) @ adjoint(vectors)

    inverse = power @ power
    return power, jax.lax.custom_linear_solve(
        lambda x: power @ x + x @ power,
        -inverse @ tangents[0] @ inverse,
        functools.partial(solve, primals[2]),
        functools.partial(solve, primals[2].conj()),
    )
