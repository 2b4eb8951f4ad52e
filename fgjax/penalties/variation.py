"""Total variation in one dimension."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.convert import as_parameter
from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree, Scalar, largest, ravel, working_dtype
from fgjax.numerics.cones import Limit, kinked
from fgjax.numerics.taut_string import denoised, fit_string
from fgjax.penalties.base import Norm, least_share, share_within
from fgjax.penalties.parameters import forbids, threshold_for, valid_weight, weighted
from fgjax.sets.base import Slack
from fgjax.sets.variables import is_scalar


class TotalVariation(Norm):
    """Σ weight·|x[i+1] − x[i]| along a vector, with one `weight` or one for each difference.

    The prox is exact and piecewise constant. Each O(n) pass splits all segments at once, with no
    sort; a long signal takes some tens of passes. The leaves of a pytree are joined end to end.
    An infinite weight ties its two entries together.

    >>> print(fg.penalties.TotalVariation(1.0).prox([0.0, 1.0, 5.0, 4.0], step=1.0))
    [1. 1. 4. 4.]
    """

    weight: PyTree
    commutes_with_clipping = True

    def normalised(self) -> dict[str, Any]:
        return {"weight": as_parameter(self.weight, "weight")}

    def conditions(self) -> Iterator[Condition]:
        yield valid_weight(self.weight, "weight")

    def bind(self, x: PyTree) -> Self:
        leaves = jax.tree.leaves(x)
        if any(leaf.size and leaf.size not in (1, *leaf.shape) for leaf in leaves):
            raise ValueError(
                "TotalVariation: the variable must be one-dimensional. Found the shape "
                f"{jax.tree.map(np.shape, x)}. For separate rows, map over them with `jax.vmap`."
            )
        edges = max(sum(leaf.size for leaf in leaves) - 1, 0)
        if not is_scalar(self.weight) and getattr(self.weight, "shape", None) != (edges,):
            raise ValueError(
                f"TotalVariation: `weight` has the shape {jax.tree.map(np.shape, self.weight)}. "
                f"Pass a scalar, or a vector with one number for each of the {edges} differences."
            )
        return self

    def _weights(self, x: PyTree) -> jax.Array:
        """The weight of each difference."""
        edges = max(sum(leaf.size for leaf in jax.tree.leaves(x)) - 1, 0)
        return jnp.broadcast_to(jnp.asarray(self.bind(x).weight, working_dtype(x)), (edges,))

    def value(self, x: PyTree) -> jax.Array:
        return jnp.sum(weighted(self._weights(x), jnp.abs(jnp.diff(ravel(x)[0]))))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        (v, restore), weights = ravel(x), self._weights(x)
        return restore(denoised(v, threshold_for(weights, step))) if weights.size else x

    def nearest(self, x: PyTree) -> PyTree:
        (v, restore), ties = ravel(x), forbids(self._weights(x)).astype(working_dtype(x))
        return restore(fit_string(v, ties, jnp.zeros_like(ties))[0]) if ties.size else x

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        return [kinked(jnp.diff(ravel(x)[0]), -self._weights(x), self._weights(x))]

    def certifies(self, x: PyTree) -> bool:
        return False

    def dual_scale(self, g: PyTree) -> jax.Array:
        # The dual ball lies in the plane Σg = 0, and a rounded sum cannot show that g is on it.
        return (largest(g) == 0).astype(working_dtype(g))

    def blind_direction(self, x: PyTree) -> PyTree:
        v, restore = ravel(x)
        return restore(jnp.full_like(v, max(v.size, 1) ** -0.5))

    def slack_across(self, x: PyTree, g: PyTree) -> Slack:
        jumps, sums = jnp.diff(ravel(x)[0]), jnp.cumsum(ravel(g)[0])[:-1]
        weight = self._weights(x)
        scale = least_share(share_within(abs(sums), weight))
        excess = weighted(weight, abs(jumps)) - scale * sums * jumps
        return Slack(scale, jnp.sum(jnp.maximum(excess, 0)))
