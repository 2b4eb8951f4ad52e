"""Functions of a matrix that act on its singular values or eigenvalues alone.

`function(values, *params)` must be a prox, a projection or another gradient of a function that
ignores the order of the values (and for singular values their signs), and must take everything
traced through `params`. First and second derivatives are then exact at equal and zero values too,
where those of `jnp.linalg.svd` and `eigh` are not finite. Third derivatives are NaN there.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.vectors import inner
from fgjax.numerics.custom_rules import keeping_rule, lasting
from fgjax.numerics.factors import in_turn
from fgjax.numerics.frames import decompose, follow, scaled
from fgjax.numerics.spectral_derivatives import SpectrumMap, mapped


def _map(function: SpectrumMap, matrix: jax.Array, params: Any, symmetric: bool) -> jax.Array:
    if matrix.size == 0:
        return matrix
    params = jax.tree.map(lambda value: jnp.asarray(value, matrix.dtype), params)
    return mapped(function, matrix, decompose(matrix, symmetric), params)


def map_singular_values(function: SpectrumMap, matrix: jax.Array, *params: Any) -> jax.Array:
    """U·diag(function(σ, *params))·Vᵀ, by one thin SVD."""
    if matrix.shape[0] < matrix.shape[1]:
        return map_singular_values(function, matrix.T, *params).T
    return _map(function, matrix, params, symmetric=False)


def map_eigenvalues(function: SpectrumMap, matrix: jax.Array, *params: Any) -> jax.Array:
    """Q·diag(function(λ, *params))·Qᵀ for the matrix's symmetric part, by one `eigh`."""
    return _map(function, matrix, params, symmetric=True)


def singular_values(matrix: jax.Array) -> jax.Array:
    """The singular values, largest first, with finite derivatives everywhere."""
    return lasting(_singular_values, matrix)


@jax.custom_jvp
def _singular_values(matrix: jax.Array) -> jax.Array:
    matrix, unit = scaled(matrix)
    return unit * in_turn(jnp.linalg.svdvals)(matrix)


@_singular_values.defjvp
def _singular_values_jvp(primals: Any, tangents: Any) -> Any:
    def values(matrix: jax.Array) -> jax.Array:
        tall = matrix.T if matrix.shape[0] < matrix.shape[1] else matrix
        return follow(tall, decompose(tall, symmetric=False))[0].values

    return jax.jvp(values, primals, tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def spectral_value(function: Callable[..., jax.Array], matrix: jax.Array, *params: Any) -> Any:
    """The number `function(singular_values(matrix), *params)`, for floating `params`.

    Written out, that expression has incomplete second derivatives at equal values. This has not.
    """
    return function(singular_values(matrix), *params)


@spectral_value.defjvp
def _spectral_value_jvp(function: Callable[..., jax.Array], primals: Any, tangents: Any) -> Any:
    values = keeping_rule(_singular_values, primals[0])
    _, change = jax.jvp(functools.partial(function, values), primals[1:], tangents[1:])
    gradient = keeping_rule(functools.partial(map_singular_values, jax.grad(function)), *primals)
    value = keeping_rule(functools.partial(spectral_value, function), *primals)
    return value, change + inner(gradient, tangents[0])
