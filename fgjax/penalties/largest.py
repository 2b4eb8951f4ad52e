"""The sum of the largest entries."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.checks import as_scalar, non_negative, positive
from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree, Scalar, clip, inner, ratio, ravel, total, where
from fgjax.numerics.cones import Limit, kinked
from fgjax.numerics.thresholds import SUM_ROUNDING, project_capped_simplex
from fgjax.penalties.base import Penalty, above_zero
from fgjax.sets.base import Slack
from fgjax.sets.variables import require_entries


class SumLargest(Penalty):
    """weight × the sum of the `k` largest entries. Its prox takes some O(n) passes, with no sort.

    k = 1 gives the maximum. A fractional `k` counts that part of the next entry, and a `k` above
    the number of entries counts them all. With weight 1/k, this is the conditional value at risk
    of n equally likely losses, at the level 1 − k/n.

    >>> print(fg.penalties.SumLargest(2).value([1.0, 5.0, -7.0, 3.0]))
    8.0
    """

    has_exact_derivative = True

    k: Scalar
    weight: Scalar = 1.0
    accepts_zero_step = True
    has_domain = False
    is_homogeneous = True

    def normalised(self) -> dict[str, Any]:
        return {"k": as_scalar(self.k, "k"), "weight": as_scalar(self.weight, "weight")}

    def conditions(self) -> Iterator[Condition]:
        yield positive(self.k, "k")
        yield non_negative(self.weight, "weight")

    def bind(self, x: PyTree) -> Self:
        require_entries(self, x)
        return self

    def _numbers(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """k, at most the number of entries, and the weight."""
        k = jnp.asarray(self.bind(v).k, v.dtype)
        return where(k > v.size, v.size, k), jnp.asarray(self.weight, v.dtype)

    def value(self, x: PyTree) -> jax.Array:
        v = ravel(x)[0]
        k, weight = self._numbers(v)
        shares = clip(k - jnp.arange(v.size, dtype=v.dtype), 0, 1)
        return weight * inner(shares, jnp.sort(v)[::-1])

    def nearest(self, x: PyTree) -> PyTree:
        return x

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """The top entries fall by step·weight, and the next ones fall to one level."""
        v, restore = ravel(x)
        (k, weight), limits = self._numbers(v), jnp.finfo(v.dtype)
        fall = jnp.minimum(step * weight, limits.max * limits.eps / v.size)
        # The conjugate is the indicator of a capped simplex, so the falls are a projection on it.
        cap = jnp.maximum(fall, limits.tiny / limits.eps**2)
        falls = project_capped_simplex(*jax.lax.stop_gradient((v, jnp.full_like(v, cap), k * cap)))
        top = falls >= cap
        tied = ~top & (falls != 0)
        # On those entries the prox is affine. Measured from one of them, the level is exact.
        base = jax.lax.stop_gradient(v[jnp.argmax(tied)])
        rest = total(where(tied, v - base, 0)) - fall * (k - jnp.sum(top, dtype=v.dtype))
        level = base + ratio(rest, jnp.sum(tied, dtype=v.dtype))
        # With no fall, equal entries must not be coupled.
        level = where(fall == 0, v - fall * (falls / jax.lax.stop_gradient(cap)), level)
        return restore(where(tied, level, where(top, v - fall, v)))

    def barrier_extras(self, x: PyTree) -> int:
        return 1

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        """The least over t of k·t + Σ max(x − t, 0) (Rockafellar and Uryasev, 2000)."""
        v = ravel(x)[0]
        k, weight = self._numbers(v)
        return [kinked(v - extras, 0, weight), kinked(extras, k * weight, k * weight)]

    def certifies(self, x: PyTree) -> bool:
        return False

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        """Finite only where a multiple of −g is, to rounding, in the domain of the conjugate."""
        dual = -ravel(g)[0]
        k, weight = self._numbers(dual)
        rounding = SUM_ROUNDING * jnp.finfo(dual.dtype).eps
        wanted, found = k * weight, total(dual)
        scale = where(found > wanted * (1 + rounding), ratio(wanted, found), 1)
        fits = jnp.all((dual >= -rounding * weight) & (scale * dual <= weight * (1 + rounding)))
        fits &= found >= wanted * (1 - rounding)
        amount = above_zero(self, ravel(x)[0], -scale * dual)
        unscaled = where(weight == 0, 0, jnp.inf)
        return Slack(where(fits, scale, 0), where(fits, amount, unscaled))
