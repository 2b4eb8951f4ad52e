"""The second-order cone."""

from typing import Self

import jax.numpy as jnp

from fgjax.base.vectors import PyTree, inner, norm, where
from fgjax.numerics.lp import l2_lmo
from fgjax.sets.base import ConvexSet, Slack
from fgjax.sets.variables import flatten, require_entries, slack_where


class SecondOrderCone(ConvexSet):
    """The points with ‖x[:-1]‖ ≤ x[-1], such as the pairs (u, t) with ‖u‖ ≤ t.

    The projection is O(n).

    >>> print(fg.sets.SecondOrderCone().project([0, 4, 2]))
    [0. 3. 3.]
    """

    has_exact_derivative = True

    def bind(self, x: PyTree) -> Self:
        require_entries(self, x)
        return self

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        v, restore = flatten(x)
        self.bind(v)
        length, bound = norm(v[:-1]), v[-1]
        ray = jnp.append(-l2_lmo(v[:-1]), 1)
        height = length / 2 + bound / 2
        onto = where(jnp.isinf(height) & (ray == 0), 0, height * ray)
        return restore(where(length <= bound, v, where(length <= -bound, 0, onto)))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        costs = flatten(g, "g")[0]
        in_dual = norm(costs[:-1]) <= costs[-1]  # the cone is its own dual
        return slack_where(in_dual, jnp.maximum(inner(costs, flatten(x)[0]), 0))
