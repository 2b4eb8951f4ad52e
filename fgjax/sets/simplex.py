"""Non-negative entries with a fixed sum."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp

from fgjax.base.checks import non_negative
from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree, Scalar, inner
from fgjax.numerics.thresholds import corner, project_simplex
from fgjax.sets.base import ConvexSet, Limits, LinearRows, Slack
from fgjax.sets.box import NonNegative
from fgjax.sets.variables import as_numbers, flatten, require_entries, require_numbers


def with_fixed_sum(box: ConvexSet, total: Scalar, x: PyTree) -> LinearRows:
    """The points of `box` whose entries sum to `total`."""
    v = flatten(x)[0]
    value = jnp.full(1, total, v.dtype)
    return LinearRows(box, jnp.ones((1, v.size), v.dtype), value, value)


class Simplex(ConvexSet):
    """The points whose entries are at least 0 and sum to `total`.

    The projection takes a few O(n) passes, with no sort, and gives exact zeros. The oracle is O(n).

    >>> print(fg.sets.Simplex().project([1.0, 0.5, -1.0]))
    [0.75 0.25 0.  ]
    """

    has_exact_derivative = True

    total: Scalar = 1.0

    def normalised(self) -> dict[str, Any]:
        return {"total": as_numbers(self.total, "total")}

    def conditions(self) -> Iterator[Condition]:
        yield non_negative(self.total, "total")

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"total": 0}

    def bind(self, x: PyTree) -> Self:
        require_numbers(self)
        require_entries(self, x)
        return self

    def as_limits(self) -> Limits:
        return Limits(lower=0.0, total=self.total)

    def as_rows(self, x: PyTree) -> LinearRows:
        return with_fixed_sum(NonNegative(), self.total, x)

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        v, restore = flatten(x)
        return restore(project_simplex(v, self.bind(v).total))

    def project_near(self, x: PyTree, near: PyTree) -> PyTree:
        v, restore = flatten(x)
        return restore(project_simplex(v, self.total, flatten(near)[0] > 0))

    def lmo(self, g: PyTree) -> PyTree:
        """The vertex at the smallest entry of `g`."""
        v, restore = flatten(g, "g")
        return restore(jnp.asarray(self.bind(v).total, v.dtype) * corner(-v))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        costs = flatten(g, "g")[0]
        amount = inner(flatten(x)[0], costs - jnp.min(costs))
        return Slack(jnp.ones_like(amount), amount)
