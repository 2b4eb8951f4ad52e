"""What the losses of a linear predictor share: weights, an intercept, curvature and dual bounds.

The dual point is the vector of the rows' slopes. It is scaled into the dual domain as in
Ndiaye, Fercoq, Gramfort and Salmon, "Gap safe screening rules for sparsity enforcing penalties".
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.checks import every
from fgjax.base.convert import as_array, as_matrix, is_sparse, unboxed, warn_unless_finite
from fgjax.base.node import Condition, static
from fgjax.base.precision import matmul
from fgjax.base.vectors import PyTree, Scalar, cast, ratio, total, where
from fgjax.objectives import matrices
from fgjax.objectives.base import Columns, Tangent, refuse_args
from fgjax.objectives.columns import ModelColumns, SparseColumns
from fgjax.objectives.composed import ImageLoss
from fgjax.objectives.rows import as_weights, is_missing, row_conditions, row_factors
from fgjax.objectives.slices import is_worth_slicing, sliced

_WIDE = 64  # columns of A: with fewer, a working set saves less than it costs to choose


class Region(NamedTuple):
    """Where a loss is as curved as `curvatures` say: within `room` of each prediction.

    If no Newton step can leave it, the error is at most `factor` times the squared decrement.
    """

    curvatures: jax.Array
    room: Scalar
    factor: float


class LinearModel(ImageLoss):
    """A loss of the predictions z = Ax, or A·coef + intercept, summed or averaged over the rows.

    A subclass declares its targets and `reduction`, and describes the loss of one row.
    """

    lower_bound: ClassVar[Scalar] = 0.0
    target_name: ClassVar[str]  # the field that the predictions are compared with
    A: Any
    weights: Any = dataclasses.field(default=None, kw_only=True)
    intercept: bool = static(default=False, kw_only=True)

    def row_losses(self, z: jax.Array) -> jax.Array:
        """Each row's loss."""
        raise NotImplementedError

    def row_curvatures(self, z: jax.Array) -> jax.Array:
        """The second derivative of each row's loss in each of its predictions."""
        raise NotImplementedError

    def row_gaps(self, z: jax.Array, change: jax.Array) -> jax.Array:
        """Each row's Fenchel-Young gap at the dual point that is its slope plus `change`."""
        raise NotImplementedError

    def is_target(self, targets: Any) -> Any:
        """Which entries the loss is defined for, written with operators alone."""
        return abs(targets) < np.inf

    def region(self, z: jax.Array) -> Region:
        """By default, for a loss whose third derivative is at most its second, as exp's is.

        Then curvature decays no faster than exp(−|change in z|), which bounds the error (Bach,
        "Self-concordant analysis for logistic regression").
        """
        return Region(self.row_curvatures(z), room=1.0, factor=1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        data = {name: getattr(self, name) for name in ("A", self.target_name)}
        warn_unless_finite(data, self.weights)

    def normalised(self) -> dict[str, Any]:
        name = self.target_name
        data = {"A": as_matrix(self.A, "A"), name: as_array(getattr(self, name), name)}
        return {**data, "weights": as_weights(self.weights)}

    def conditions(self) -> Iterator[Condition]:
        message = "`intercept` must be True or False. Its start goes in `x0`."
        yield Condition(isinstance(self.intercept, bool | np.bool_), message)
        # A stack of problems may be built first and mapped later.
        weights = self.weights if np.ndim(self.A) == 2 and np.ndim(self.weights) < 2 else None
        yield from row_conditions(self._reduction, weights, self._rows)

    def every_target(self, test: Callable[[Any], Any]) -> Any:
        """Whether a test holds for the targets of every row whose weight is not 0."""
        targets, weights = getattr(self, self.target_name), self.weights
        if weights is not None:
            spare = targets.ndim - weights.ndim
            if np.ndim(self.A) == 2 and weights.shape == targets.shape[: weights.ndim]:
                weights = weights.reshape(weights.shape + (1,) * spare)
            elif spare >= 0 and weights.shape == targets.shape[spare:]:  # a stack of problems
                weights = weights.reshape((1,) * spare + weights.shape)
            else:
                weights = None  # `bind` refuses these shapes
        if weights is None:
            return every(test, targets)
        return every(lambda target, weight: test(target) | (weight == 0), targets, weights)

    def cleaned(self) -> Self:
        """The same f, with zeros for what it cannot read in the rows of weight 0.

        Other rows of weight 0 keep their data, and so the derivative in their weight. A is cleaned
        whatever the weights are, so that a batch of weights still shares it.
        """
        if self.weights is None:
            return self
        targets, is_out = jnp.asarray(getattr(self, self.target_name)), self.weights == 0
        lacks_target = matrices.rows_with(lambda v: is_missing(v) | ~self.is_target(v), targets)
        lacks_feature = matrices.rows_with(is_missing, self.A)
        is_dropped = is_out & (lacks_target | lacks_feature)
        return self._replace(
            A=matrices.mapped(lambda entries: where(is_missing(entries), 0, entries), self.A),
            weights=where(is_dropped, 0, where(lacks_feature, jnp.nan, self.weights)),
            **{self.target_name: where(by_row(is_dropped, targets), 0, targets)},
        )

    @property
    def _reduction(self) -> str:
        return vars(self)["reduction"]

    @property
    def _rows(self) -> int:
        return self.A.shape[0] if self.A.shape else 0

    def parts(self, x: PyTree) -> tuple[Any, Any]:
        """The coefficients and the intercept, or None, of a pytree like x."""
        return (x["coef"], x["intercept"]) if self.intercept else (x, None)

    def joined(self, coef: Any, intercept: Any) -> PyTree:
        """The inverse of `parts`."""
        return {"coef": coef, "intercept": intercept} if self.intercept else coef

    def __call__(self, x: PyTree) -> jax.Array:
        """f(x)."""
        x = _as_variables(x)
        model = self.bind(x, ()).cleaned()
        return model._loss(model.image(x))

    def predict(self, x: PyTree, A: Any = None) -> jax.Array:
        """The predictions z = Ax, or A·coef + intercept, for the model's own rows or those of `A`.

        They are on the loss's own scale: logits for labels, and logarithms for counts. `A` may be
        any matrix that the constructor takes, and `x` may be traced.

        >>> f = fg.objectives.LeastSquares([[1.0], [2.0]], [3.0, 5.0], intercept=True)
        >>> print(f.predict({"coef": [2.0], "intercept": 1.0}, [[10.0]]))
        [21.]
        """
        model, x = self if A is None else self._replace(A=as_matrix(A, "A")), _as_variables(x)
        model._predicted_shape(x)
        return model.image(x)

    def bind(self, x: PyTree, args: tuple[Any, ...]) -> Self:
        refuse_args(self, args)
        shape = self._predicted_shape(x)
        if self.weights is not None:
            matrices.check_shape(self.weights, shape[:1], "weights")
        return self.for_predictions(shape)

    def _predicted_shape(self, x: PyTree) -> tuple[int, ...]:
        """The shape of the predictions, after a check that `x` fits A."""
        matrices.check_matrix(self.A, "A")
        if self.intercept != (type(x) is dict and x.keys() == {"coef", "intercept"}):
            start = f'{{"coef": jnp.zeros({self.A.shape[1]}), "intercept": 0.0}}'
            raise ValueError(
                f"With `intercept=True`, and only then, `x0` is a dict such as {start}. Found "
                f"`intercept={self.intercept}` and {jax.tree.map(np.shape, x)} as its shape."
            )
        coef, intercept = self.parts(x)
        shape = matrices.check_product(
            self.A, coef, "A", '`x0["coef"]`' if self.intercept else "`x0`"
        )
        if self.intercept:
            matrices.check_shape(intercept, shape[1:], 'x0["intercept"]')
        return shape

    def for_predictions(self, shape: tuple[int, ...]) -> Self:
        """The model, after a check that its targets fit predictions of this shape."""
        matrices.check_shape(getattr(self, self.target_name), shape, self.target_name)
        return self

    def prepared(self, dtype: Any) -> Self:
        model = cast(self, dtype)
        model = (model._replace(A=sliced(model.A)) if is_worth_slicing(self.A) else model).cleaned()
        if self.weights is None:
            return model
        factors = row_factors(self._reduction, model.weights, self._rows)
        return model._replace(weights=factors, reduction="sum")

    def weighted(self, rows: jax.Array) -> jax.Array:
        """An array with each row multiplied by that row's share of f."""
        factors = row_factors(self._reduction, self.weights, self._rows)
        return rows * (factors if self.weights is None else by_row(factors, rows))

    def reduced(self, rows: jax.Array) -> jax.Array:
        """The weighted sum or mean of all entries."""
        return self.weighted(total(rows)) if self.weights is None else total(self.weighted(rows))

    def image(self, x: PyTree) -> jax.Array:
        coef, intercept = self.parts(x)
        z = matmul(self.A, coef)
        return z + intercept[None] if self.intercept else z

    def pulled_back(self, x: PyTree, slope: PyTree) -> PyTree:
        gradient = self.joined(matrices.adjoint(self.A, slope), slope.sum(axis=0))
        return optax.tree.cast_like(gradient, x)

    def _loss(self, image: jax.Array) -> jax.Array:
        return self.reduced(self.row_losses(image))

    def row_slopes(self, z: jax.Array) -> jax.Array:
        """The derivative of each row's loss: the dual point that goes with `z`."""
        return jax.grad(lambda z: jnp.sum(self.row_losses(z)))(z)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        curvatures = self.weighted(self.row_curvatures(self.image(x)))
        coef = matrices.squared_adjoint(self.A, curvatures)
        return self.joined(coef, curvatures.sum(axis=0))

    def formed_hessian(self, x: PyTree) -> jax.Array | None:
        if is_sparse(self.A) or self.parts(x)[0].ndim > 1:
            return None
        curvatures = self.weighted(self.row_curvatures(self.image(x)))
        design = jnp.column_stack([self.A, jnp.ones_like(curvatures)]) if self.intercept else self.A
        return matrices.weighted_gram(design, curvatures)

    def columns(self, x: PyTree) -> Columns | None:
        is_large = is_worth_slicing(self.A) if is_sparse(self.A) else self.A.size > matrices.LARGE
        if not is_large or self.A.shape[1] < _WIDE:
            return None
        return (SparseColumns if is_sparse(self.A) else ModelColumns)(self, self.parts(x)[0].shape)

    def balancing(self, z: jax.Array) -> jax.Array:
        """A change after which the weighted slopes sum to 0 and are still a valid dual point.

        Any slope may shrink towards 0, so the side that outweighs the other does.
        """
        slopes = self.row_slopes(z)
        excess = self.weighted(slopes).sum(axis=0, keepdims=True)
        heavy = where((slopes > 0) == (excess > 0), slopes, 0)
        share = ratio(excess, self.weighted(heavy).sum(axis=0, keepdims=True))
        return -jnp.minimum(share, 1) * heavy

    def balanced_tangent(self, x: PyTree) -> Tangent | None:
        if not self.intercept:
            return None
        z = self.image(x)
        change = self.balancing(z)
        gradient = self.pulled_back(x, self.weighted(self.row_slopes(z) + change))
        level = self.joined(gradient["coef"], jnp.zeros_like(gradient["intercept"]))
        return Tangent(level, self._gap(z, change))

    def conjugate_gap(
        self, x: PyTree, value: jax.Array, scale: jax.Array, balanced: bool = False
    ) -> Scalar:
        z = self.image(x)
        change = (scale - 1) * self.row_slopes(z)
        return self._gap(z, change + scale * self.balancing(z) if balanced else change)

    def _gap(self, z: jax.Array, change: jax.Array) -> jax.Array:
        return self.reduced(jnp.maximum(self.row_gaps(z, change), 0))

    @property
    def has_hessian_gap(self) -> bool:
        size = self.A.shape[1] + self.intercept
        return not is_sparse(self.A) and 0 < size <= min(self._rows, matrices.HESSIAN_LIMIT)

    def design(self, gradient: PyTree, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A with the intercept as one more column, and a gradient as one array that goes with it.

        The other columns are centred, which changes no Newton step and keeps its digits.
        """
        coef, intercept = self.parts(gradient)
        if not self.intercept:
            return jnp.asarray(self.A), coef
        mean = ratio(matrices.adjoint(self.A, weights), weights.sum())
        design = jnp.column_stack([self.A - mean[None], jnp.ones_like(weights)])
        return design, jnp.concatenate(
            [coef - by_row(mean, coef) * intercept[None], intercept[None]]
        )

    def hessian_gap(self, x: PyTree, subgradient: PyTree) -> Scalar:
        z = self.image(x)
        curvatures, room, factor = self.region(z)

        def of_output(gradient: PyTree, curvatures: jax.Array, room: jax.Array) -> jax.Array:
            design, gradient = self.design(gradient, curvatures)
            form = matrices.inverse_form(matmul(design.T, curvatures[:, None] * design))
            square = form(gradient)[0]
            # By Cauchy-Schwarz, this bounds how far a Newton step moves each prediction.
            stays = (square * form(design.T) < room**2) | (curvatures == 0)
            return where(jnp.all(stays), factor * square, jnp.inf)

        each = subgradient, self.weighted(curvatures), jnp.broadcast_to(room, z.shape)
        if z.ndim == 1:
            return matrices.inf_if_nan(of_output(*each))
        bounds = jax.lax.map(lambda one: of_output(*one), jax.tree.map(jnp.transpose, each))
        return matrices.inf_if_nan(bounds.sum())


def _as_variables(x: PyTree) -> PyTree:
    if isinstance(x, dict):
        return {name: jnp.asarray(unboxed(part)) for name, part in x.items()}
    return jnp.asarray(unboxed(x))


def by_row(vector: jax.Array, like: jax.Array) -> jax.Array:
    """A vector shaped to multiply the rows of an array."""
    return vector.reshape(len(vector), *(1,) * (like.ndim - 1))


def divergence(log_base: jax.Array, change: jax.Array) -> jax.Array:
    """q·log(q/p) − q + p for p = exp(log_base) and q = p + change, without cancelling digits."""
    base = jnp.exp(log_base)
    moved = jnp.maximum(base + change, 0)
    is_near = abs(change) < base / 2
    near = jnp.log1p(where(is_near, change, 0) / where(is_near, base, 1))
    far = jnp.log(where(moved > 0, moved, 1)) - log_base
    return moved * where(is_near, near, far) - change
