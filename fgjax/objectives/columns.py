"""Working sets: a linear model that reads only some columns of its matrix."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fgjax.base.node import Node, static
from fgjax.base.vectors import PyTree, Scalar, largest, ratio, where
from fgjax.objectives import matrices
from fgjax.objectives.base import Located, Objective
from fgjax.objectives.slices import sliced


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


class SparseColumns(ModelColumns):
    """Those of a sparse matrix. They are read where they lie, so a set may have any size."""

    def within(self, is_kept: jax.Array) -> tuple[Objective, PyTree]:
        """`restricted` and `mask`, for the columns that are marked."""
        coef = jnp.broadcast_to(self._by_column(is_kept), self.shape)
        part = self.model._replace(A=sliced(self.model.A).within(is_kept))
        return part, self.model.joined(coef, jnp.ones(self.shape[1:], bool))

    def metric(self) -> PyTree:
        """The columns' squared norms as a pytree like x, relative to the largest.

        They differ as widely as the frequencies of words do, so one step size would suit few.
        """
        A = self.model.A
        shares = self.model.weighted(jnp.ones(A.shape[0], A.dtype))
        coef = jnp.broadcast_to(self._by_column(matrices.squared_adjoint(A, shares)), self.shape)
        squares = self.model.joined(coef, jnp.broadcast_to(shares.sum(), self.shape[1:]))
        top, least = largest(squares), jnp.finfo(A.dtype).eps ** 2

        def relative(part: jax.Array) -> jax.Array:
            return where(jnp.isfinite(top), jnp.maximum(ratio(part, top, 1), least), 1)

        return jax.tree.map(relative, squares)

    def _by_column(self, vector: jax.Array) -> jax.Array:
        return vector.reshape(self.width, *(1,) * (len(self.shape) - 1))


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
