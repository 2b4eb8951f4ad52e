"""The simplex with an upper bound on each entry."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.checks import every, non_negative
from fgjax.base.convert import as_parameter, as_point
from fgjax.base.node import Condition, enforce
from fgjax.base.vectors import PyTree, Scalar, inner, where
from fgjax.numerics.thresholds import SUM_ROUNDING, project_box, project_capped_simplex
from fgjax.sets.base import ConvexSet, Limits, LinearRows, Slack
from fgjax.sets.box import Box
from fgjax.sets.simplex import with_fixed_sum
from fgjax.sets.variables import as_numbers, flatten, require_entries, require_numbers, spread


class CappedSimplex(ConvexSet):
    """The points whose entries lie between 0 and `cap` and sum to `total`.

    `cap` is a scalar, or a pytree with a number for each leaf or each entry; it may be infinite.
    The projection takes some O(n) passes, with no sort. The oracle sorts.

    >>> print(fg.sets.CappedSimplex(1, cap=0.5).project([3.0, 0.25, 0.0, -1.0]))
    [0.5   0.375 0.125 0.   ]
    """

    has_exact_derivative = True

    total: Scalar
    cap: PyTree
    _capacity: Scalar = dataclasses.field(init=False, repr=False)  # Σ cap, once the size is known

    def normalised(self) -> dict[str, Any]:
        total, cap = as_numbers(self.total, "total"), as_parameter(self.cap, "cap")
        return {"total": total, "cap": cap, "_capacity": None}

    def conditions(self) -> Iterator[Condition]:
        yield non_negative(self.total, "total")
        yield Condition(every(lambda c: c >= 0, self.cap), "`cap` must be at least 0.", self.cap)
        if self._capacity is not None:
            allowance = 1 + SUM_ROUNDING * jnp.finfo(self._capacity.dtype).eps
            yield Condition(
                every(lambda room, total: total <= room * allowance, self._capacity, self.total),
                "the sum of `cap` over all entries must reach `total`, or the set is empty. "
                "Raise `cap` or lower `total`.",
                f"a sum of {self._capacity} and a total of {self.total}",
            )

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"total": 0, "cap": axes}

    def bind(self, x: PyTree) -> Self:
        require_numbers(self)
        require_entries(self, x)
        with jax.ensure_compile_time_eval():  # concrete caps are checked even under jit
            capacity = jnp.sum(jax.lax.stop_gradient(spread(self.cap, x, "cap")))
        bound = self._replace(_capacity=capacity)
        enforce(type(self).__name__, bound.conditions())
        return bound

    def as_limits(self) -> Limits:
        return Limits(0.0, self.cap, self.total)

    def as_rows(self, x: PyTree) -> LinearRows:
        return with_fixed_sum(Box(0.0, self.cap), self.total, x)

    def _limits(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """The caps and the total, for a flat vector."""
        cap = spread(self.bind(x).cap, x, "cap")
        return cap, jnp.asarray(self.total, cap.dtype)

    def _fill(self, g: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Fill the cheapest entries first: the result, the caps, and the last cost paid."""
        costs, (cap, total) = flatten(g)[0], self._limits(g)
        cap = where(cap > total, total, cap)
        order = jnp.argsort(costs)
        before = jnp.cumulative_sum(cap[order], include_initial=True)[:-1]
        filled = jnp.zeros_like(cap).at[order].set(project_box(total - before, 0, cap[order]))
        price = jnp.max(where(filled > 0, costs, jnp.min(costs)))
        return where(jnp.isnan(price), jnp.nan, filled), cap, price

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        v, restore = flatten(x)
        return restore(project_capped_simplex(v, *self._limits(as_point(x))))

    def lmo(self, g: PyTree) -> PyTree:
        """The vertex that fills the entries with the smallest `g` to their caps."""
        return flatten(g, "g")[1](self._fill(as_point(g))[0])

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        _, cap, price = self._fill(as_point(g))
        v, premium = flatten(x)[0], flatten(g)[0] - price  # any price gives a valid bound
        amount = inner(jnp.abs(premium), jnp.abs(where(premium > 0, v, cap - v)))
        return Slack(jnp.ones_like(amount), amount)
