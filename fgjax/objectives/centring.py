"""A linear model with centred columns, and the change of intercept that goes with it."""

from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.node import Node
from fgjax.base.vectors import PyTree, where


class CentredModel(Node):
    """The `Centred` form of a linear model: `objective` has `means` taken from its columns."""

    objective: Any
    means: jax.Array

    def inward(self, x: PyTree) -> PyTree:
        """The point with the prediction at the mean row as its intercept."""
        return self._moved(x, self.means)

    def outward(self, u: PyTree) -> PyTree:
        """The inverse of `inward`."""
        return self._moved(u, -self.means)

    def _moved(self, x: PyTree, means: jax.Array) -> PyTree:
        coef, intercept = self.objective.parts(x)
        means = jnp.expand_dims(means, range(1, coef.ndim)).astype(coef.dtype)
        return self.objective.joined(coef, _shifted(intercept, means, coef))


def _halves(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two parts of half the digits each, whose products are therefore exact."""
    kind = jnp.finfo(x.dtype)
    high = jax.lax.reduce_precision(x, kind.nexp, (kind.nmant - 1) // 2)
    return high, x - high


@jax.custom_jvp
def _shifted(intercept: jax.Array, means: jax.Array, coef: jax.Array) -> jax.Array:
    """intercept + Σ means·coef, rounded about once however much of it cancels.

    The terms are cut at one grid, on which their sum is exact (Rump, Ogita and Oishi, "Accurate
    floating-point summation").
    """
    products = [a * b for a in _halves(means) for b in _halves(coef)]
    terms = jnp.concatenate([intercept[None], *products])
    kind, size = jnp.finfo(terms.dtype), jnp.sum(abs(terms), axis=0, keepdims=True)
    grid = jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - kind.nmant)
    coarse = where(grid > 0, jnp.round(terms / grid) * grid, 0)
    return coarse.sum(axis=0) + (terms - coarse).sum(axis=0)


_shifted.defjvps(
    lambda tangent, *_: tangent,
    lambda tangent, _, intercept, means, coef: jnp.sum(tangent * coef, axis=0),
    lambda tangent, _, intercept, means, coef: jnp.sum(means * tangent, axis=0),
)
