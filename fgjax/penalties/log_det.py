"""The logarithmic barrier of the positive definite matrices."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.checks import as_scalar, positive
from fgjax.base.node import Condition
from fgjax.base.precision import matmul
from fgjax.base.vectors import PyTree, Scalar, largest, ratio, root, where
from fgjax.numerics.factors import cholesky, differentiable_cholesky
from fgjax.numerics.scaling import unit_for
from fgjax.numerics.spectral import map_eigenvalues
from fgjax.numerics.thresholds import clamped
from fgjax.penalties.base import Penalty
from fgjax.sets.base import Slack
from fgjax.sets.variables import Restore, one_matrix

_NOISE = 2  # roundings of the top eigenvalue, for each root of the side, that rebuilding can lose


def _barrier_prox(values: jax.Array, level: jax.Array) -> jax.Array:
    """The u > 0 with u − level/u = value, written without cancellation."""
    unit = unit_for(jax.lax.stop_gradient(jnp.maximum(jnp.abs(values), jnp.sqrt(level))))
    value, small = values / unit, level / unit
    length = root(value * value + 4 * (small / unit))
    u = where(value > 0, unit * ((value + length) / 2), ratio(2 * small, length - value))
    # A smaller eigenvalue could come out negative in the matrix.
    least = _NOISE * len(u) ** 0.5 * jnp.finfo(u.dtype).eps * largest(jax.lax.stop_gradient(u))
    return clamped(u, least, jnp.inf)


def _factor(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether a symmetric matrix is positive definite, and its Cholesky factor if so, or else I."""
    is_definite = jnp.all(jnp.diag(cholesky(matrix)) > 0)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return is_definite, differentiable_cholesky(where(is_definite, matrix, identity))


class LogDet(Penalty):
    """−weight·log det Z for a symmetric matrix Z, which is infinite unless Z is positive definite.

    `value` and `prox` read the symmetric part of their argument. The prox costs one
    eigendecomposition, and is symmetric and positive definite. `weight` must be above 0.

    >>> print(fg.penalties.LogDet(2.0).prox([[1.0, 0.0], [0.0, -1.0]], step=1.0).round(3) + 0)
    [[2. 0.]
     [0. 1.]]
    """

    has_exact_derivative = True

    weight: Scalar = 1.0
    has_domain = True
    keeps_psd = True

    def normalised(self) -> dict[str, Any]:
        return {"weight": as_scalar(self.weight, "weight")}

    def conditions(self) -> Iterator[Condition]:
        yield positive(self.weight, "weight")

    def _read(self, x: PyTree) -> tuple[jax.Array, jax.Array, Restore]:
        """The symmetric part, the weight, and the map back to a pytree like `x`."""
        matrix, restore = one_matrix(x, "LogDet", square=True)
        return matrix / 2 + matrix.T / 2, jnp.asarray(self.weight, matrix.dtype), restore

    def bind(self, x: PyTree) -> Self:
        one_matrix(x, "LogDet", square=True)
        return self

    def value(self, x: PyTree) -> jax.Array:
        matrix, weight, _ = self._read(x)
        is_definite, factor = _factor(matrix)
        outside = where(jnp.isnan(matrix).any(), jnp.nan, jnp.inf)
        return where(is_definite, -2 * weight * jnp.sum(jnp.log(jnp.diag(factor))), outside)

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        matrix, weight, restore = self._read(x)
        level = jnp.minimum(step * weight, jnp.finfo(matrix.dtype).max)
        return restore(map_eigenvalues(_barrier_prox, matrix, level))

    def nearest(self, x: PyTree) -> PyTree:
        """The symmetric part if it is definite. The domain is open, so otherwise a point inside."""
        matrix, weight, restore = self._read(x)
        inside = map_eigenvalues(_barrier_prox, matrix, weight)
        return restore(where(_factor(matrix)[0], matrix, inside))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        """weight·(tr M − log det M − n) for M = XG/weight, as a sum of terms of one sign."""
        (point, weight, _), costs = self._read(x), self._read(g)[0]
        is_inside, factor = _factor(point)
        similar = matmul(factor.T, matmul(costs / weight, factor))
        is_bounded, half = _factor(similar / 2 + similar.T / 2)
        logs = 2 * jnp.log(jnp.diag(half))
        amount = weight * (jnp.sum(jnp.tril(half, -1) ** 2) + jnp.sum(jnp.expm1(logs) - logs))
        holds = is_inside & is_bounded
        return Slack(holds.astype(amount.dtype), where(holds, amount, jnp.inf))
