"""Losses for numbers and counts: least squares, Huber and Poisson."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fgjax.base.checks import as_scalar, positive
from fgjax.base.convert import as_array, as_matrix, as_point, is_complex, is_sparse
from fgjax.base.node import Condition, static
from fgjax.base.pairing import Pairing
from fgjax.base.precision import matmul
from fgjax.base.vectors import PyTree, Scalar, inner, where
from fgjax.objectives import matrices
from fgjax.objectives.base import Located, Objective
from fgjax.objectives.linear_model import LinearModel, Region, by_row, divergence
from fgjax.objectives.rows import as_weights

_INSIDE = 0.9  # of Huber's delta: a residual nearer the kink leaves a Newton step too little room


class LeastSquares(LinearModel):
    """f(x) = ½‖Ax − b‖², divided by the number of rows if `reduction` is "mean".

    A round costs one product with A and one with Aᵀ, and the certificate needs no `lower_bound`.
    A, b and x may each be complex, and the norm then takes the moduli of the residuals.

    Args:
        A: a dense, pandas, SciPy or JAX sparse matrix, with one row for each observation.
        b: the targets. If it is a matrix, so is x.
        reduction: "sum" or "mean".
        weights: a number of at least 0 for each row, by which its loss is multiplied. A mean
            divides by their sum.
        intercept: whether a constant is added to Ax. Then x is `{"coef": ..., "intercept": ...}`.

    >>> f = fg.objectives.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5]))
    >>> fg.minimize(f, jnp.zeros(2), penalty=fg.penalties.L1(1.0)).x.round(3)
    Array([2., 0.], dtype=float32)
    """

    target_name: ClassVar[str] = "b"
    b: Any
    reduction: str = static(default="sum")

    def normalised(self) -> dict[str, Any]:
        A, b = as_matrix(self.A, "A", allows_complex=True), as_array(self.b, "b", True)
        return {"A": A, "b": b, "weights": as_weights(self.weights)}

    def __call__(self, x: PyTree) -> jax.Array:
        """f(x)."""
        if not is_complex((self, x)):
            return super().__call__(x)
        # JAX's sparse product has no gradient in a real factor of a complex one.
        x = jax.tree.map(lambda leaf: leaf + 0j, as_point(x, allows_complex=True))
        model = super().bind(x, ()).cleaned()
        residual = model.predict(x) - model.b
        return model.reduced(residual.real**2 + residual.imag**2) / 2

    def predict(self, x: PyTree, A: Any = None) -> jax.Array:
        """The predictions Ax, or A·coef + intercept, for the model's own rows or those of `A`."""
        model = self if A is None else self._replace(A=as_matrix(A, "A", allows_complex=True))
        return LinearModel.predict(model, x)

    def bind(self, x: PyTree, args: tuple[Any, ...]) -> Any:
        model = super().bind(x, args)
        return self.on_pairs(x).bind(x, args) if is_complex(self) else model

    def on_pairs(self, x: PyTree) -> Objective:
        """The same f, where each complex leaf of variables like `x` is given as a real one."""
        return _OnPairs(self, Pairing.of(x)) if is_complex((self, x)) else self

    def row_losses(self, z: jax.Array) -> jax.Array:
        return (z - self.b) ** 2 / 2

    def row_curvatures(self, z: jax.Array) -> jax.Array:
        return jnp.ones(z.shape, z.dtype)

    def row_gaps(self, z: jax.Array, change: jax.Array) -> jax.Array:
        return change**2 / 2

    def curvature(
        self, query: Located, gradient: PyTree, trial: Located, direction: Located, share: Scalar
    ) -> jax.Array:
        return inner(self.weighted(direction.image), direction.image)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        if self.weights is not None or is_sparse(self.A):
            return super().hessian_diagonal(x)
        coef = self.parts(x)[0]
        squares = jnp.sum(self.A**2, axis=0)  # one pass, where a product would store the squares
        sums = self.joined(by_row(squares, coef), len(self.A))
        return jax.tree.map(lambda total, part: jnp.full_like(part, self.weighted(total)), sums, x)

    def conjugate_gap(
        self, x: PyTree, value: jax.Array, scale: jax.Array, balanced: bool = False
    ) -> Scalar:
        return (
            super().conjugate_gap(x, value, scale, True) if balanced else (1 - scale) ** 2 * value
        )

    def hessian_gap(self, x: PyTree, subgradient: PyTree) -> Scalar:
        weights = self.weighted(jnp.ones(len(self.A), self.A.dtype))
        design, gradient = self.design(subgradient, weights)
        form = matrices.inverse_form(matmul(design.T, self.weighted(design)))
        return matrices.inf_if_nan(form(gradient).sum() / 2)


class _OnPairs(Objective):
    """Least squares over the complex numbers, as a function of real ones."""

    lower_bound: ClassVar[Scalar] = 0.0
    model: LeastSquares
    pairing: Pairing = static()

    def normalised(self) -> dict[str, Any]:
        return {}

    def __call__(self, x: PyTree) -> jax.Array:
        return self.model(self.pairing.complex(x))

    def conjugate_gap(
        self, x: PyTree, value: jax.Array, scale: jax.Array, balanced: bool = False
    ) -> Scalar:
        return (1 - scale) ** 2 * value


class Huber(LinearModel):
    """f(x) = the mean (or sum) of Huber's loss of the residuals r = Ax − b, which resists outliers.

    The loss is ½r² where |r| ≤ `delta`, and delta·(|r| − ½delta) beyond, so `delta` has the units
    of b. The other arguments are those of `LeastSquares`.

    >>> f = fg.objectives.Huber(jnp.ones((3, 1)), [1.0, 2.0, 100.0])
    >>> fg.minimize(f, jnp.zeros(1)).x.round(2)
    Array([2.], dtype=float32)
    """

    target_name: ClassVar[str] = "b"
    b: Any
    delta: Scalar = 1.0
    reduction: str = static(default="mean")

    def normalised(self) -> dict[str, Any]:
        return {**super().normalised(), "delta": as_scalar(self.delta, "delta")}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield positive(self.delta, "delta")

    def row_losses(self, z: jax.Array) -> jax.Array:
        residual = z - self.b
        inside = abs(residual) <= self.delta
        square = where(inside, residual, 0) ** 2 / 2
        return where(inside, square, self.delta * (abs(residual) - self.delta / 2))

    def row_curvatures(self, z: jax.Array) -> jax.Array:
        return (abs(z - self.b) <= self.delta).astype(z.dtype)

    def row_gaps(self, z: jax.Array, change: jax.Array) -> jax.Array:
        return change * (self.row_slopes(z) - (z - self.b) + change / 2)

    def region(self, z: jax.Array) -> Region:
        size = abs(z - self.b)
        return Region((size <= _INSIDE * self.delta).astype(z.dtype), self.delta - size, 1 / 2)


class Poisson(LinearModel):
    """f(x) = the mean (or sum) of exp(z) − count·z over the rows, for z = Ax: a model of counts.

    The expected count is exp(z). `counts` must be at least 0, and need not be whole: for rates,
    pass count/exposure, with the exposure as `weights`. The other arguments are those of
    `LeastSquares`.

    >>> f = fg.objectives.Poisson(jnp.ones((3, 1)), [0, 2, 7])
    >>> jnp.exp(fg.minimize(f, jnp.zeros(1)).x).round(3)
    Array([3.], dtype=float32)
    """

    target_name: ClassVar[str] = "counts"
    counts: Any
    reduction: str = static(default="mean")

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        message = "`counts` must be finite and at least 0."
        yield Condition(self.every_target(self.is_target), message, self.counts)

    def is_target(self, targets: Any) -> Any:
        return (targets >= 0) & (targets < math.inf)

    @property
    def lower_bound(self) -> Scalar:  # type: ignore[override]
        """The loss of a model that predicts every count exactly."""
        counts = jnp.asarray(self.counts)
        counts = where(self.is_target(counts), counts, 0)  # the others have the weight 0
        return self.reduced(counts - counts * jnp.log(where(counts > 0, counts, 1)))

    def _finite(self, z: jax.Array) -> jax.Array:
        """z, capped in the rows of weight 0, whose overflow would make the sum NaN."""
        if self.weights is None:
            return z
        cap = math.log(jnp.finfo(z.dtype).max) / 2
        return where((by_row(jnp.asarray(self.weights), z) == 0) & (z > cap), cap, z)

    def row_losses(self, z: jax.Array) -> jax.Array:
        return jnp.exp(self._finite(z)) - self.counts * z

    def row_curvatures(self, z: jax.Array) -> jax.Array:
        return jnp.exp(self._finite(z))

    def row_gaps(self, z: jax.Array, change: jax.Array) -> jax.Array:
        return divergence(self._finite(z), change)
