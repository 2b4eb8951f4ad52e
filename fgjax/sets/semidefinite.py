"""Sets of positive semidefinite matrices. They read any input as its symmetric part."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.checks import non_negative
from fgjax.base.node import Condition
from fgjax.base.precision import matmul
from fgjax.base.vectors import PyTree, Scalar, inner, largest, where
from fgjax.numerics.cones import Limit, between, semidefinite
from fgjax.numerics.frames import scaled
from fgjax.numerics.lanczos import top_eigenvalue, top_eigenvector
from fgjax.numerics.scaling import infinities
from fgjax.numerics.spectral import map_eigenvalues
from fgjax.numerics.thresholds import project_simplex
from fgjax.sets.base import Slack
from fgjax.sets.square import SquareSet
from fgjax.sets.variables import Restore, as_numbers, require_numbers, slack_where


def _symmetric(matrix: jax.Array) -> jax.Array:
    return matrix / 2 + matrix.T / 2


def _without(matrix: jax.Array, lines: jax.Array) -> jax.Array:
    """The matrix with these rows and columns cleared, but for NaN and ∞ off the diagonal."""
    cleared = (lines[:, None] | lines[None, :]) & jnp.isfinite(matrix)
    return where(cleared | jnp.diag(lines), 0, matrix)


def _finite_equivalent(matrix: jax.Array, trace: jax.Array) -> jax.Array:
    """A finite matrix whose projection on the spectraplex is the limit, where there is one."""
    barred = jnp.isneginf(jnp.diag(matrix))
    matrix = _without(matrix, barred)
    low = -2 * jax.lax.stop_gradient(largest(where(jnp.isinf(matrix), 0, matrix)) + trace)
    matrix = where(jnp.diag(barred), low, matrix)
    way = infinities(_symmetric(matrix))
    # An entry in a barred row competes with that row's −∞, so there is no limit.
    spoilt = jnp.isnan(_symmetric(matrix)) | (barred[:, None] & (way != 0))
    single = (jnp.count_nonzero(jnp.triu(way)) == 1) & ~jnp.any(spoilt)
    return where(single, 2 * trace * way, matrix)


class Spectraplex(SquareSet):
    """The symmetric positive semidefinite matrices of a given `trace`, such as density matrices.

    The oracle finds one eigenvector by Lanczos iteration, at O(n²) a step. The projection costs
    one eigendecomposition.

    >>> print(fg.sets.Spectraplex().project([[2, 1], [1, 2]]).round(3))
    [[0.5 0.5]
     [0.5 0.5]]
    """

    trace: Scalar = 1.0

    def normalised(self) -> dict[str, Any]:
        return {"trace": as_numbers(self.trace, "trace")}

    def conditions(self) -> Iterator[Condition]:
        yield non_negative(self.trace, "trace")

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"trace": 0}

    def read(self, x: PyTree) -> tuple[jax.Array, Restore]:
        require_numbers(self)
        return super().read(x)

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        matrix, restore = self.read(x)
        matrix = _finite_equivalent(matrix, jnp.asarray(self.trace, matrix.dtype))
        return restore(map_eigenvalues(project_simplex, matrix, self.trace))

    def lmo(self, g: PyTree) -> PyTree:
        """A minimiser of ⟨g, ·⟩ over the set, of rank one."""
        matrix, restore = self.read(g)
        matrix, unit = scaled(_symmetric(matrix))
        vector = top_eigenvector(matmul, -matrix)
        vertex = jnp.asarray(self.trace, matrix.dtype) * jnp.outer(vector, vector)
        return restore(where(jnp.isnan(unit), unit, vertex))

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        matrix = self.read(x)[0]
        return [*semidefinite(matrix), between(jnp.trace(matrix), self.trace, self.trace)]

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        point, costs = self.read(x)[0], _symmetric(self.read(g)[0])
        best = -jnp.asarray(self.trace, costs.dtype) * top_eigenvalue(-costs)
        amount = jnp.maximum(inner(costs, point) - best, 0)
        return Slack(jnp.ones_like(amount), amount)


class PSDCone(SquareSet):
    """The symmetric positive semidefinite matrices. The projection costs one eigendecomposition.

    >>> print(fg.sets.PSDCone().project([[0, 2], [2, 0]]).round(3))
    [[1. 1.]
     [1. 1.]]
    """

    is_psd_cone = True

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        matrix, restore = self.read(x)
        # An infinite diagonal entry splits off with its row and column: kept if +∞, else cleared.
        way = infinities(jnp.diag(matrix))
        rest = map_eigenvalues(jax.nn.relu, _without(matrix, way != 0))
        kept = (way[:, None] + way[None, :] > 0) & ~jnp.isnan(rest)
        return restore(where(kept, _symmetric(matrix), rest))

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        return semidefinite(self.read(x)[0])

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        point, costs = self.read(x)[0], _symmetric(self.read(g)[0])
        return slack_where(top_eigenvalue(-costs) <= 0, jnp.maximum(inner(costs, point), 0))
