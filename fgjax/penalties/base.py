"""What every penalty offers."""

from typing import Self

import jax

from fgjax.base.node import Node
from fgjax.base.vectors import PyTree, Scalar
from fgjax.sets.base import Slack


class Penalty(Node):
    """A closed convex function ψ of a pytree, with a proximal map."""

    def value(self, x: PyTree) -> jax.Array:
        """ψ(x), a scalar of at least float32."""
        raise NotImplementedError

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """The minimiser of step·ψ(u) + ½‖u − x‖², with the structure and dtypes of `x`."""
        raise NotImplementedError

    def _bind(self, x: PyTree) -> Self:
        """Check that the penalty fits variables like `x`, and trace any function that it holds."""
        return self

    def _slack(self, x: PyTree, g: PyTree) -> Slack:
        """The penalty's part of the certificate. It must never be too small."""
        raise NotImplementedError
