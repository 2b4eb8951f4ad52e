"""The two seats, which answer `respond` and `step` for whoever sits in them."""

import jax
import jax.numpy as jnp
import optax

from fgjax.base.node import Node
from fgjax.base.vectors import PyTree, Scalar, mix
from fgjax.mirrors import Mirror
from fgjax.penalties.joint import Term


class PointSeat(Node):
    """The x seat: h is the penalty and the set, and in the split game also μ·D(·, anchor).

    Moves and the anchor are held as the mirror holds them.
    """

    term: Term
    mirror: Mirror
    strong_convexity: Scalar = None
    anchor: PyTree = None

    def respond(self, loss: PyTree) -> PyTree:
        """The linear oracle."""
        if self.strong_convexity is None:
            return self.mirror.hold(self.term.respond(loss))
        return self.mirror.step(self.term, loss, self.anchor, self.strong_convexity)

    def step(self, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        """A projection, proximal or mirror step."""
        if self.strong_convexity is not None:
            # Two divergences add up to one, from a centre between theirs.
            inverse_step = inverse_step + self.strong_convexity
            centre = mix(centre, self.anchor, self.strong_convexity / inverse_step)
        move = self.mirror.step(self.term, loss, centre, inverse_step)
        return optax.tree.cast_like(move, centre)

    def split_value(self, point: PyTree) -> Scalar:
        """μ·D(point, anchor), the part of f that the split game gives to this seat."""
        if self.strong_convexity is None:
            return 0.0
        return self.strong_convexity * self.mirror.divergence(self.term, point, self.anchor)

    def value(self, point: PyTree) -> jax.Array:
        """h at a point of the set."""
        return self.term.value(point) + self.split_value(point)


class GradientSeat(Node):
    """The y seat: h is f's conjugate. A move ∇f(z) is held as z, so f* is never needed."""

    def respond(self, loss: PyTree) -> PyTree:
        """∇f at −loss."""
        return negative(loss)

    def step(self, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        """∇f at a point between the centre and −loss, which is inside the set."""
        return mix(centre, negative(loss), 1 / (1 + inverse_step))


def negative(tree: PyTree) -> PyTree:
    """−tree."""
    return jax.tree.map(jnp.negative, tree)
