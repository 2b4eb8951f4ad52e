"""Working sets: a linear model that reads only some columns of its matrix."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fgjax.base.node import Node, static
from fgjax.base.vectors import PyTree, Scalar
from fgjax.objectives.base import Located, Objective


class ModelColumns(Node):
    """The `Columns` of a linear model."""

    model: Any
    shape: tuple[int, ...] = static()  # of the coefficients

    @property
    def width(self) -> int:
        """How many columns there are."""
        return self.shape[0]

    def scores(self, tree: PyTree) -> jax.Array:
        """For each column, the largest absolute entry that a pytree like x has for it."""
        return jnp.max(abs(self.model.parts(tree)[0]).reshape(self.width, -1), axis=1)

    def restricted(self, indices: jax.Array) -> Objective:
        """f on the points that are 0 outside these distinct columns. It reads no others."""
        # Row by row. XLA would gather `A[:, indices]` column by column, and then transpose it.
        places = jnp.broadcast_to(indices, (len(self.model.A), len(indices)))
        A = jnp.take_along_axis(self.model.A, places, axis=1, mode="promise_in_bounds")
        return _Restricted(self.model._replace(A=A), indices)

    def mask(self, indices: jax.Array) -> PyTree:
        """A pytree like x that is True where those points may be nonzero."""
        coef = jnp.zeros(self.shape, bool).at[indices].set(True)
        return self.model.joined(coef, jnp.ones(self.shape[1:], bool))


class _Restricted(Objective):
    """`part`, a model of some columns, as a function of all the coefficients."""

    keeps_images: ClassVar[bool] = True
    part: Any
    indices: jax.Array

    def _gathered(self, x: PyTree) -> PyTree:
        coef, intercept = self.part.parts(x)
        return self.part.joined(coef[self.indices], intercept)

    def _scattered(self, few: PyTree, x: PyTree) -> PyTree:
        coef, intercept = self.part.parts(few)
        zeros = jnp.zeros_like(self.part.parts(x)[0])
        return self.part.joined(zeros.at[self.indices].set(coef, unique_indices=True), intercept)

    def __call__(self, x: PyTree) -> jax.Array:
        return self.part(self._gathered(x))

    @property
    def lower_bound(self) -> Scalar:  # type: ignore[override]
        return self.part.lower_bound

    def image(self, x: PyTree) -> jax.Array:
        return self.part.image(self._gathered(x))

    def evaluate(self, located: Located) -> tuple[jax.Array, PyTree]:
        value, gradient = self.part.evaluate(Located(self._gathered(located.point), located.image))
        return value, self._scattered(gradient, located.point)

    def curvature(
        self, query: Located, gradient: PyTree, trial: Located, direction: Located, share: Scalar
    ) -> jax.Array:
        return self.part.curvature(query, gradient, trial, direction, share)  # it reads the images

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        return self._scattered(self.part.hessian_diagonal(self._gathered(x)), x)
