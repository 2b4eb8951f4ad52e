"""Losses for labels: logistic regression, for two classes and for many."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from fgjax.base.node import Condition, enforce, static
from fgjax.base.platforms import platform
from fgjax.base.precision import at_full_precision, matmul
from fgjax.base.vectors import PyTree, Scalar, ratio, where
from fgjax.objectives import matrices
from fgjax.objectives.linear_model import LinearModel, divergence

_SUM_EPSILONS = 16  # the rounding of a gradient's entry, relative to the size of its terms
_POWERS = range(31, 0, -2)  # of artanh's series, which then reaches float64's rounding at 1/3


class Logistic(LinearModel):
    """f(x) = the mean (or sum) of log(1 + exp(−s·aᵀx)) over the rows a of A, with signs s.

    Labels are 0/1, ±1 or booleans. A label between 0 and 1, such as a share of successes or a
    smoothed label, gives the cross-entropy with that chance. The other arguments are those of
    `LeastSquares`.

    >>> f = fg.objectives.Logistic(jnp.ones((3, 1)), [1, 1, 0])
    >>> jax.nn.sigmoid(fg.minimize(f, jnp.zeros(1)).x).round(3)
    Array([0.667], dtype=float32)
    """

    target_name: ClassVar[str] = "labels"
    labels: Any
    reduction: str = static(default="mean")

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        shares = self.every_target(lambda label: (label >= 0) & (label <= 1))
        signed = self.every_target(lambda label: abs(label) == 1)
        message = (
            "`labels` must be 0/1, ±1, booleans, or shares between 0 and 1. Pass "
            "`labels == positive_class`, or use `Multinomial` for more classes."
        )
        yield Condition(shares | signed, message, self.labels)

    def is_target(self, targets: Any) -> Any:
        return ((targets >= 0) & (targets <= 1)) | (targets == -1)

    def row_losses(self, z: jax.Array) -> jax.Array:
        # From the nearer class, so that a small loss keeps its digits with one softplus.
        share = where(self.labels < 0, 0, self.labels).astype(z.dtype)
        margin, other = where(share > 1 / 2, -z, z), where(share > 1 / 2, 1 - share, share)
        return _softplus(margin) - other * margin

    def row_curvatures(self, z: jax.Array) -> jax.Array:
        u = jnp.exp(-abs(z))
        return u / (1 + u) ** 2

    def row_gaps(self, z: jax.Array, change: jax.Array) -> jax.Array:
        return divergence(-_softplus(-z), change) + divergence(-_softplus(z), -change)


class Multinomial(LinearModel):
    """f(x) = the mean (or sum) of the softmax cross-entropy of the rows of Ax.

    x has one column for each class, and an intercept has one entry for each. `labels` are whole
    numbers from 0 to one less than the number of classes. The other arguments are those of
    `LeastSquares`. Adding a constant to every class changes nothing, so without a penalty the
    minimiser is not unique, although its probabilities are.

    >>> f = fg.objectives.Multinomial(jnp.ones((4, 1)), [0, 1, 2, 2])
    >>> jax.nn.softmax(fg.minimize(f, jnp.zeros((1, 3))).x).round(3)
    Array([[0.25, 0.25, 0.5 ]], dtype=float32)
    """

    target_name: ClassVar[str] = "labels"
    labels: Any
    reduction: str = static(default="mean")
    classes: int | None = static(init=False, repr=False)  # known once x is

    def normalised(self) -> dict[str, Any]:
        return {**super().normalised(), "classes": None}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield self._labels_fit()

    def is_target(self, targets: Any) -> Any:
        return (targets >= 0) & (targets < (self.classes or jnp.inf)) & (targets % 1 == 0)

    def _labels_fit(self) -> Condition:
        classes, fits = self.classes or jnp.inf, self.every_target(self.is_target)
        message = (
            f"`labels` must be whole numbers from 0 to {classes - 1}, since `x0` has {classes} "
            "columns. Give it one for each class."
            if self.classes
            else "`labels` must be whole numbers from 0 up. Number the classes with "
            "`np.unique(labels, return_inverse=True)[1]`."
        )
        return Condition(fits, message, self.labels)

    def for_predictions(self, shape: tuple[int, ...]) -> Self:
        if len(shape) != 2 or shape[1] < 2:
            raise ValueError(
                "`x0` must have a column of coefficients for each class, and at least two: "
                f"`jnp.zeros(({self.A.shape[1]}, classes))`. Found {(self.A.shape[1], *shape[1:])}."
            )
        matrices.check_shape(self.labels, shape[:1], "labels")
        model = self._replace(classes=shape[1])
        enforce("Multinomial", iter([model._labels_fit()]))
        return model

    def row_losses(self, z: jax.Array) -> jax.Array:
        # Against the other classes together, so that a small loss and its slopes keep their digits.
        is_label = jnp.asarray(self.labels)[:, None] == jnp.arange(z.shape[1], dtype=z.dtype)[None]
        others = where(is_label, -jnp.inf, z)
        top = jax.lax.stop_gradient(others.max(axis=1))
        rest = jnp.log(jnp.exp(others - top[:, None]).sum(axis=1))
        return _softplus((top - where(is_label, z, 0).sum(axis=1)) + rest)

    def row_curvatures(self, z: jax.Array) -> jax.Array:
        chances = jax.nn.softmax(z)
        is_top = jnp.argmax(z, axis=1)[:, None] == jnp.arange(z.shape[1])[None]
        rest = where(is_top, 0, chances).sum(axis=1, keepdims=True)  # 1 − p, where p is near 1
        return chances * where(is_top, rest, 1 - chances)

    def row_gaps(self, z: jax.Array, change: jax.Array) -> jax.Array:
        return divergence(jax.nn.log_softmax(z), change)

    def balancing(self, z: jax.Array) -> jax.Array:
        """In each row, move chance from the classes that are predicted too often to the others."""
        chances = jax.nn.softmax(z)
        excess = self.weighted(self.row_slopes(z)).sum(axis=0, keepdims=True)
        share = ratio(jnp.maximum(excess, 0), self.weighted(chances).sum(axis=0, keepdims=True))
        taken, lack = jnp.minimum(share, 1) * chances, jnp.maximum(-excess, 0)
        given = taken.sum(axis=1, keepdims=True) * ratio(lack, lack.sum())
        return where(lack.sum() > 0, given - taken, 0)

    @property
    def has_hessian_gap(self) -> bool:
        size = (self.A.shape[1] + self.intercept) * ((self.classes or 1) - 1)
        return super().has_hessian_gap and 0 < size <= matrices.HESSIAN_LIMIT

    @at_full_precision
    def hessian_gap(self, x: PyTree, subgradient: PyTree) -> Scalar:
        """The bound of `Logistic`, with the last class held, since f ignores a common shift."""
        z = self.image(x)
        chances, curvatures = jax.nn.softmax(z)[:, :-1], self.weighted(self.row_curvatures(z))
        design, gradient = self.design(subgradient, curvatures.sum(axis=1))
        (rows, width), free = design.shape, z.shape[1] - 1
        mixed = (chances[:, :, None] * design[:, None, :]).reshape(rows, free * width)
        across = -matmul(mixed.T, self.weighted(mixed)).reshape(free, width, free, width)
        within = jnp.einsum("ik,ia,ib->kab", curvatures[:, :-1], design, design)
        hessian = where(jnp.eye(free, dtype=bool)[:, None, :, None], within[:, :, None], across)
        form = matrices.inverse_form(hessian.reshape(free * width, free * width))
        square = form(gradient[:, :-1].T)[0]

        def reach(is_class: jax.Array) -> jax.Array:
            moves = form(is_class[:, None, None] * design.T[None])
            return jnp.max(where(curvatures.sum(axis=1) > 0, moves, 0))

        # Curvature decays with the spread of a row's changes, which is at most twice the largest.
        stays = 2**2 * square * jax.lax.map(reach, jnp.eye(free, dtype=z.dtype)).max() < 1
        return where(stays & self._is_level(z, subgradient), square, jnp.inf)

    def _is_level(self, z: jax.Array, subgradient: PyTree) -> jax.Array:
        """Whether a subgradient has no part along the common shift of all classes but rounding."""
        terms = self.weighted(abs(self.row_slopes(z))).sum(axis=1)
        sizes = self.joined(matrices.adjoint(abs(self.A), terms), terms.sum())
        rounding = _SUM_EPSILONS * jnp.finfo(z.dtype).eps
        level = jax.tree.map(lambda g, size: abs(g.sum(-1)) <= rounding * size, subgradient, sizes)
        return jnp.all(jnp.array([part.all() for part in jax.tree.leaves(level)]))


@jax.custom_jvp
def _softplus(x: jax.Array) -> jax.Array:
    """Softplus whose derivative does not need its value, which most rounds never use."""
    if x.dtype != jnp.float64 or platform() != "cpu":
        return jax.nn.softplus(x)
    # A CPU takes float64 logarithms one at a time. This is log(1 + u) = 2·artanh(u / (2 + u)).
    u = jnp.exp(-abs(x))
    s = u / (2 + u)
    square, series = s * s, jnp.zeros_like(s)
    for power in _POWERS:
        series = series * square + 1 / power
    return jnp.maximum(x, 0) + 2 * s * series


@jax.custom_jvp
def _sigmoid(x: jax.Array) -> jax.Array:
    """The sigmoid, with a derivative that keeps its digits where the value rounds to 1."""
    u = jnp.exp(-abs(x))  # the same as in softplus, so that it is computed once
    return where(x > 0, 1, u) / (1 + u)


_softplus.defjvps(lambda tangent, _, x: tangent * _sigmoid(x))
_sigmoid.defjvps(lambda tangent, value, x: tangent * (value * _sigmoid(-x)))
