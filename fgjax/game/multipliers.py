"""The third seat, whose moves are the multipliers λ of a term h(Mx + b).

Such a term adds ⟨Mx + b, λ⟩ − h*(λ) to the payoff. Moreau's identity turns a step against h* into
a prox of h, so any set or penalty can be played against, and h* is never formed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.node import Node, static
from fgjax.base.vectors import Scalar, clip, ratio, where
from fgjax.penalties.joint import Term

_ROUNDINGS = 16  # of the prox and of the difference, with room to spare


class Landing(NamedTuple):
    """A multiplier, and the point at which it is a subgradient of h."""

    multiplier: jax.Array
    point: jax.Array


class MultiplierSeat(Node):
    """The seat whose h is the conjugate of weight·`term`, on vectors. Its loss is −(Mx + b).

    A separable term takes a step size for each entry. Any other needs them all equal, unless
    `by_entry` is set.
    """

    term: Term
    weight: Scalar = 1.0
    by_entry: bool = static(default=False)

    @property
    def has_one_step(self) -> bool:
        """Whether all entries must have the same step size."""
        return not (self.term.is_separable or self.by_entry)

    def step(self, loss: jax.Array, centre: jax.Array, inverse_step: Scalar) -> jax.Array:
        """The minimiser of ⟨loss, λ⟩ + h*(λ) + inverse_step/2·‖λ − centre‖²."""
        return self.land(-loss, centre, inverse_step)[0].multiplier

    def prox(self, v: jax.Array, steps: Scalar) -> jax.Array:
        """The prox of h."""
        steps = jnp.broadcast_to(self.weight * steps, v.shape)
        if self.has_one_step:
            return self.term.prox(v, steps[0])
        return self.term.prox_by_entry(v, steps)

    @jax.jit  # so that it is traced once for its many uses
    def land(
        self, image: jax.Array, centre: jax.Array, inverse_step: Scalar, change: Scalar = 0.0
    ) -> tuple[Landing, jax.Array]:
        """The step at Mx + b = image + change, and for a separable h the slopes of its prox.

        A small `change` that is given apart keeps its digits, and so does the multiplier.
        """
        v = image + (change + inverse_step * centre)
        if not self.term.is_separable:
            z = self.prox(v, inverse_step)
            multiplier = centre + ((image - z) + change) / inverse_step
            return Landing(where(z == v, 0, multiplier), z), jnp.zeros_like(v)
        z, slopes = self._with_slopes(v, inverse_step)
        multiplier = centre + ((image - z) + change) / inverse_step
        # A pull too weak to show in v may point away from the bound. A longer step shows that.
        eps = jnp.finfo(v.dtype).eps
        longer = jnp.maximum(inverse_step, eps**0.5 * abs(ratio(z, multiplier)))
        pulled, longer = jax.lax.stop_gradient((z + longer * multiplier, longer))
        beyond, slopes_beyond = self._with_slopes(pulled, longer)
        is_released = (slopes == 0) & (slopes_beyond > 0)
        slopes = where(is_released, 1, slopes)
        # Away from kinks the multiplier is h's gradient, which a difference would only blur.
        gradient = self.weight * jax.grad(self.term.value)(where(is_released, beyond, z))
        # At the very edge of a kink the slope is 1, yet the gradient may be that of the other side.
        blur = _ROUNDINGS * eps * (abs(centre) + (abs(image) + abs(change) + abs(z)) / inverse_step)
        is_smooth = (slopes > 1 / 2) & (abs(gradient - multiplier) <= blur)
        return Landing(where(is_smooth, gradient, multiplier), z), slopes

    def land_moving(
        self, image: jax.Array, centre: jax.Array, steps: Scalar, change: jax.Array, way: jax.Array
    ) -> tuple[Landing, jax.Array]:
        """The step, and the rate at which its multiplier changes as the image moves along `way`."""
        land = functools.partial(self.land, image, centre, steps)
        if self.term.is_separable:
            landing, slopes = land(change)
            return landing, clip(1 - slopes, 0, 1) * way / steps
        (landing, _), (rates, _) = jax.jvp(land, (change,), (way,))
        return landing, rates.multiplier

    def _with_slopes(self, v: jax.Array, steps: Scalar) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda v: self.prox(v, steps), (v,), (jnp.ones_like(v),))
