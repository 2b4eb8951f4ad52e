"""Negative entropy."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.checks import non_negative
from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree, ratio, where
from fgjax.numerics.entropic import entropic_level, entropic_prox, kl_terms, x_log_x
from fgjax.numerics.thresholds import project_box
from fgjax.penalties.entrywise import Bounds, Coefficients, Entrywise

Array = jax.Array


class Entropy(Entrywise):
    """Negative entropy, Σ weight·x·log x, which is infinite if any entry is below 0.

    `weight` is a scalar, or a pytree with a scalar or an array for each leaf. The prox is O(n) and
    keeps the relative accuracy of tiny entries. At 0, where the slope is −∞, the derivative of
    `value` is that at the smallest normal number. On a `Simplex` the best response is a softmax.

    >>> print(fg.penalties.Entropy(1.0).prox([2.0, -5.0], step=1.0).round(4))
    [1.     0.0025]
    """

    weight: PyTree
    floor = 0.0
    has_domain = True

    def conditions(self) -> Iterator[Condition]:
        yield non_negative(self.weight, "weight")

    def as_entropy(self) -> PyTree:
        return self.weight

    def coefficients(self, *fields: Any) -> Coefficients:
        (weight,) = fields
        return Coefficients(curvature=weight)

    def entry_value(self, x: Array, c: Coefficients) -> Array:
        return where(x < 0, jnp.inf, c.curvature * x_log_x(x))

    def entry_prox(self, x: Array, step: Array, c: Coefficients) -> Array:
        return entropic_prox(x, entropic_level(step, c.curvature))

    def entry_response(self, g: Array, bounds: Bounds, c: Coefficients) -> Array:
        curved = project_box(jnp.exp(-ratio(g, c.curvature) - 1), *bounds)
        return where(c.curvature == 0, super().entry_response(g, bounds, c), curved)

    def entry_excess(self, x: Array, g: Array, bounds: Bounds, c: Coefficients) -> Array:
        free = -ratio(g, c.curvature) - 1
        log_best = project_box(free, jnp.log(bounds[0]), jnp.log(bounds[1]))
        bound = where(log_best > free, *bounds)
        push = where(log_best == free, 0, (g + c.curvature * (log_best + 1)) * (x - bound))
        curved = c.curvature * kl_terms(x, log_best) + jnp.abs(push)
        linear = super().entry_excess(x, g, bounds, c._replace(curvature=0 * c.curvature))
        # Where the box allows only 0 there is no logarithm, and nothing to gain.
        return where((c.curvature == 0) | (bounds[1] == 0), linear, curved)
