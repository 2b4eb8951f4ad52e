"""The doubly stochastic matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.vectors import PyTree, where
from fgjax.numerics.cones import Limit, between
from fgjax.numerics.doubly_stochastic import project_doubly_stochastic, with_finite_entries
from fgjax.numerics.scaling import rescaled
from fgjax.sets.square import SquareSet


class Birkhoff(SquareSet):
    """The square matrices with entries of at least 0 whose rows and columns each sum to 1.

    The oracle is the Hungarian algorithm, O(n³), and returns a permutation matrix. The projection
    takes some tens of O(n³) Newton steps, and is NaN if they fail to balance the sums to rounding.

    >>> print(fg.sets.Birkhoff().project([[1, 0], [0, 0]]).round(3))
    [[0.75 0.25]
     [0.25 0.75]]
    """

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        matrix, restore = self.read(x)
        return restore(project_doubly_stochastic(matrix))

    def lmo(self, g: PyTree) -> PyTree:
        """A permutation matrix that minimises ⟨g, ·⟩."""
        matrix, restore = self.read(g)
        costs = rescaled(with_finite_entries(jax.lax.stop_gradient(matrix)))[0]
        rows, columns = optax.assignment.hungarian_algorithm(costs)
        vertex = jnp.zeros_like(costs).at[rows, columns].set(1)
        return restore(where(jnp.isnan(matrix).any(), jnp.nan, vertex))

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        matrix = self.read(x)[0]
        sums = jnp.stack([matrix.sum(axis=0), matrix.sum(axis=1)])
        return [between(matrix, 0, jnp.inf), between(sums, 1, 1)]
