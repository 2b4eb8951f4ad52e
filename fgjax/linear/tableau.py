"""A symmetric matrix H swept on some of its entries (Goodnight, 1979), kept in product form.

Column j of the tableau says what happens when entry j, if it is outside the support, is raised by
1 while the support stays at its minimum: there it holds minus the move, and elsewhere the change in
the gradient. On the support the tableau is minus the inverse of H's block. An entry comes or goes
by a rank-one update, which is only stored, since a step reads one column.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.members import worst_member
from fgjax.base.node import Node, static
from fgjax.base.platforms import by_platform
from fgjax.base.vectors import take, where

_BLOCK = 8  # rows that a CPU reads at a time, so that it skips the empty ones


def _put(array: jax.Array, index: jax.Array, part: jax.Array, axis: int = 0) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, part, index, axis, allow_negative_indices=False
    )


class Tableau(Node):
    """What has been taken from H: Σ weights·rows·rowsᵀ. H counts only in entries never swept.

    With a fixed sum, the first two rows eliminate one entry, and are each paired with the other.
    The last row stays empty, to take the update of a member that has none.
    """

    rows: jax.Array
    weights: jax.Array
    count: jax.Array  # of the rows in use
    has_sum: bool = static()

    @property
    def room(self) -> jax.Array:
        """How many more updates fit."""
        return len(self.weights) - 1 - self.count

    def _weighted(self, amounts: jax.Array) -> jax.Array:
        """An amount of each row, as the amounts of their partners."""
        if self.has_sum:
            places = jnp.arange(len(amounts))
            amounts = where(places > 1, amounts, where(places == 0, amounts[1], amounts[0]))
        return self.weights * amounts

    def _combined(self, amounts: jax.Array, of: Callable[[Any], Any], first: Any) -> jax.Array:
        """first + Σ amounts·of(rows)."""

        def add_block(block: jax.Array, partial: jax.Array) -> jax.Array:
            places = (_BLOCK * block + i for i in range(_BLOCK))
            return partial + sum(take(amounts, i) * of(take(self.rows, i)) for i in places)

        def in_blocks() -> jax.Array:
            blocks = jax.lax.div(worst_member(self.count) + _BLOCK - 1, jnp.int32(_BLOCK))
            return jax.lax.fori_loop(jnp.int32(0), blocks, add_block, first)

        return by_platform(in_blocks, lambda: first + amounts @ of(self.rows))

    def column(self, j: jax.Array, unswept: jax.Array) -> jax.Array:
        """Column j, given H's share in it."""
        return self._combined(-self._weighted(take(self.rows, j, 1)), lambda row: row, unswept)

    def inverse_times(self, vector: jax.Array) -> jax.Array:
        """On the support, the inverse times a vector that is 0 elsewhere."""
        return self._weighted(self.rows @ vector) @ self.rows

    def inverse_diagonal(self) -> jax.Array:
        """All that is taken from the diagonal; on the support, the inverse's diagonal."""
        if not self.has_sum:
            return self._combined(self.weights, jnp.square, jnp.zeros_like(self.rows[0]))
        weights = where(jnp.arange(len(self.weights)) < 2, 0, self.weights)
        return self._combined(weights, jnp.square, 2 * self.rows[0] * self.rows[1])

    def updated(self, sweeps: jax.Array, j: jax.Array, row: jax.Array, weight: Any) -> "Tableau":
        """With one more row, if it `sweeps`. Its entry j replaces the others', lest they cancel."""
        rows = _put(self.rows, j, where(sweeps, 0, take(self.rows, j, 1)), 1)
        rows, weights = _put(rows, self.count, row), _put(self.weights, self.count, weight)
        return self._replace(rows=rows, weights=weights, count=self.count + sweeps)


def unswept(like: jax.Array, steps: int, has_sum: bool) -> Tableau:
    """H itself, with room for at least so many updates."""
    capacity = (steps // _BLOCK + 1) * _BLOCK
    rows = jnp.zeros((capacity, len(like)), like.dtype)
    return Tableau(rows, jnp.zeros(capacity, like.dtype), jnp.int32(0), has_sum)


def with_sum(empty: Tableau, j: jax.Array, row: jax.Array) -> Tableau:
    """H once entry j, whose row is given, has been left to keep the sum."""
    is_first = jnp.arange(len(row)) == j
    pair = where(is_first, -1, row - take(row, j) / 2), (~is_first).astype(row.dtype)
    rows = jax.lax.dynamic_update_slice(empty.rows, jnp.stack(pair), (0, 0))
    weights = (jnp.arange(len(rows)) < len(pair)).astype(row.dtype)
    return empty._replace(rows=rows, weights=weights, count=jnp.int32(len(pair)))
