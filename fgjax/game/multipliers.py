"""The third seat, whose moves are the multipliers λ of a term h(Mx + b).

Such a term adds ⟨Mx + b, λ⟩ − h*(λ) to the payoff. Moreau's identity turns a step against h* into
a prox of h, so any set or penalty can be played against, and h* is never formed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.node import Node, static
from fgjax.base.vectors import ROUNDINGS, PyTree, Scalar, where
from fgjax.penalties.joint import Term

NEEDS_STEPS = (
    "the `multiplier_player` must take Euclidean steps, since its best response to a violated "
    "constraint is infinite. Use one such as `omd_plus(step_size)`, with no `mirror`."
)


class Pair(NamedTuple):
    """A multiplier, and the point at which it is a subgradient of h."""

    multiplier: jax.Array
    point: jax.Array


class ThirdSeat(Node):
    """Every coupled term of a problem as one seat, whose moves are one vector.

    Attributes:
        start: the first multipliers.
        image: x ↦ Mx + b.
        adjoint: λ ↦ Mᵀλ, shaped like x.
        blockwise: `MultiplierSeat.step` of each term, on the whole vector.
        metric: what each entry's inverse step is multiplied by.
    """

    start: jax.Array
    image: Callable[[PyTree], jax.Array] = static()
    adjoint: Callable[[jax.Array], PyTree] = static()
    blockwise: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] = static()
    metric: jax.Array

    def respond(self, loss: jax.Array) -> jax.Array:
        """There is no best response: against a violated constraint it is infinite."""
        raise ValueError(NEEDS_STEPS)

    def step(self, loss: jax.Array, centre: jax.Array, inverse_step: Scalar) -> jax.Array:
        """A proximal step against h*."""
        return self.blockwise(loss, centre, inverse_step * self.metric)


class ThirdState(NamedTuple):
    """What is carried for the multiplier player. A part that it does not read is None."""

    average: jax.Array
    last_move: jax.Array
    last_loss: jax.Array | None
    mean_loss: jax.Array | None
    own: Any


class MultiplierSeat(Node):
    """The seat whose h is the conjugate of `term`, on vectors. Its loss is −(Mx + b).

    A separable term takes a step size for each entry. Any other needs them all equal, unless
    `by_entry` is set.
    """

    term: Term
    by_entry: bool = static(default=False)

    @property
    def has_one_step(self) -> bool:
        """Whether all entries must have the same step size."""
        return not (self.term.is_separable or self.by_entry)

    def step(self, loss: jax.Array, centre: jax.Array, inverse_step: Scalar) -> jax.Array:
        """The minimiser of ⟨loss, λ⟩ + h*(λ) + inverse_step/2·‖λ − centre‖²."""
        return self.pair(-loss, centre, inverse_step).multiplier

    def prox(self, v: jax.Array, steps: Scalar) -> jax.Array:
        """The prox of h."""
        steps = jnp.broadcast_to(steps, v.shape)
        if self.has_one_step:
            return self.term.prox(v, steps[0])
        return self.term.prox_by_entry(v, steps)

    @jax.jit  # so that it is traced once for its many uses
    def pair(
        self, image: jax.Array, centre: jax.Array, inverse_step: Scalar, change: Scalar = 0.0
    ) -> Pair:
        """The step at Mx + b = image + change, with its prox point.

        A small `change` that is given apart keeps its digits, and so does the multiplier.
        """
        v = image + (change + inverse_step * centre)
        z = self.prox(v, inverse_step)
        multiplier = centre + ((image - z) + change) / inverse_step
        if not self.term.is_separable:
            return Pair(where(z == v, 0, multiplier), z)
        # Away from kinks the multiplier is h's gradient, which a difference only approximates.
        gradient = jax.grad(self.term.value)(z)
        sizes = abs(centre) + (abs(z) + abs(change)) / inverse_step
        is_smooth = abs(gradient - multiplier) <= ROUNDINGS * jnp.finfo(v.dtype).eps * sizes
        return Pair(where(is_smooth, gradient, multiplier), z)
