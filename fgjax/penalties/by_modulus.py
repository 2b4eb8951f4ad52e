"""A penalty that ignores signs, on complex entries."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.node import static
from fgjax.base.pairing import Pairing
from fgjax.base.vectors import PyTree, Scalar, total
from fgjax.numerics.cones import Limit
from fgjax.numerics.moduli import bounded_moduli, count_moduli, moduli, polar, with_moduli
from fgjax.penalties.base import Penalty
from fgjax.sets.base import Slack


class ByModulus(Penalty):
    """ψ of the moduli, where each complex leaf is given as pairs. Made by `Penalty.on_pairs`."""

    penalty: Penalty
    pairing: Pairing = static()
    accepts_zero_step = True  # the real penalty sees to that

    @property
    def has_exact_derivative(self) -> bool:
        return self.penalty.has_exact_derivative

    @property
    def has_domain(self) -> bool | None:
        return self.penalty.has_domain

    @property
    def is_homogeneous(self) -> bool:
        return self.penalty.is_homogeneous

    def _like(self, x: PyTree) -> PyTree:
        return self.pairing.each(lambda v: jnp.zeros(v.shape[:-1], v.dtype), x)

    def bind(self, x: PyTree) -> Self:
        return self._replace(penalty=self.penalty.bind(self._like(x)))

    def value(self, x: PyTree) -> jax.Array:
        return self.penalty.value(moduli(self.pairing, x))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        return with_moduli(functools.partial(self.penalty.prox, step=step), self.pairing, x)

    def nearest(self, x: PyTree) -> PyTree:
        return with_moduli(self.penalty.nearest, self.pairing, x)

    def certifies(self, x: PyTree) -> bool:
        return self.penalty.certifies(self._like(x))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        """That of an x whose phases oppose those of g, plus what its own phases lose."""

        def lost(_: jax.Array, x: jax.Array, g: jax.Array) -> jax.Array:
            (size, phase), (slope, against) = polar(x), polar(g)
            return size * slope * jnp.sum((phase + against) ** 2, axis=-1) / 2

        opposed = self.pairing.each(lambda pairs: -polar(pairs)[0], g)
        scale, amount = self.penalty.slack(moduli(self.pairing, x), opposed)
        losses = self.pairing.each(lost, jax.tree.map(jnp.zeros_like, x), x, g)
        return Slack(scale, amount + scale * total(losses))

    def barrier_extras(self, x: PyTree) -> int:
        like = jax.eval_shape(self._like, x)
        return count_moduli(self.pairing, x) + self.penalty.barrier_extras(like)

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        return bounded_moduli(self.penalty.barrier, self.pairing, x, extras)
