"""A loss of a linear image."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.closures import trace
from fgjax.base.convert import as_matrix, as_pytree, unboxed, warn_unless_finite
from fgjax.base.node import static
from fgjax.base.precision import matmul
from fgjax.base.products import Cut, cut_at_products
from fgjax.base.vectors import PyTree, Scalar, working_dtype
from fgjax.objectives import matrices
from fgjax.objectives.base import Function, Located, Objective, secant, traced_function


class ImageLoss(Objective):
    """f(x) = loss(image(x)). A round costs one product with the map and one with its adjoint."""

    keeps_images: ClassVar[bool] = True

    def _loss(self, image: PyTree) -> jax.Array:
        raise NotImplementedError

    def pulled_back(self, x: PyTree, slope: PyTree) -> PyTree:
        """The adjoint of the map, applied to a pytree like the image."""
        # The map is linear, so the compiler drops this forward pass.
        return jax.vjp(self.image, x)[1](slope)[0]

    def evaluate(self, located: Located) -> tuple[jax.Array, PyTree]:
        value, slope = jax.value_and_grad(self._loss)(located.image)
        return value.astype(working_dtype(located.point)), self.pulled_back(located.point, slope)

    def curvature(
        self, query: Located, gradient: PyTree, trial: Located, direction: Located, share: Scalar
    ) -> jax.Array:
        at_trial = jax.value_and_grad(self._loss)(trial.image)
        curvature = secant(at_trial, jax.grad(self._loss)(query.image), direction.image, share)
        return curvature.astype(working_dtype(query.point))


class Composed(ImageLoss):
    """f(x, *args) = loss(operator(x), *args).

    `operator` is a linear (or affine) function of any pytree, such as a convolution, or a dense or
    sparse matrix. Its result may be complex, as an FFT's is. A round calls it once and its adjoint
    once. Pass `lower_bound` to the solver if a penalised problem is to be certified.

    >>> blur = lambda x: jnp.convolve(x, jnp.array([0.25, 0.5, 0.25]))
    >>> f = fg.objectives.Composed(lambda z: jnp.sum((z - blur(jnp.arange(3.0))) ** 2), blur)
    >>> abs(fg.minimize(f, jnp.zeros(3)).x).round(2)
    Array([0., 1., 2.], dtype=float32)
    """

    loss: Any
    operator: Any

    def normalised(self) -> dict[str, Any]:
        if callable(unboxed(self.operator)):
            operator = as_pytree(self.operator, "operator")
        else:
            operator = as_matrix(self.operator, "operator", allows_complex=True)
            warn_unless_finite({"operator": operator})
        return {"loss": as_pytree(self.loss, "loss"), "operator": operator}

    def __call__(self, x: PyTree, *args: Any) -> jax.Array:
        """f(x)."""
        return self.loss(_applied(self.operator, x), *args)

    def bind(self, x: PyTree, args: tuple[Any, ...]) -> Objective:
        operator = self.operator
        if callable(operator):
            operator = trace(operator, x)
            if not operator.is_affine(x):
                raise ValueError("`operator` must be linear. Move its nonlinear part into `loss`.")
        else:
            matrices.check_product(operator, x, "operator")
        loss = traced_function(self.loss, jax.eval_shape(_applied, operator, x), args, "loss")
        return self._replace(operator=operator, loss=jax.tree_util.Partial(_traced_loss, loss))

    def image(self, x: PyTree) -> PyTree:
        """The operator's result, with each complex leaf as its real and imaginary parts."""

        def real(z: jax.Array) -> Any:
            return _Parts(z.real, z.imag) if jnp.iscomplexobj(z) else z

        return jax.tree.map(real, _applied(self.operator, x))

    def _loss(self, image: PyTree) -> jax.Array:
        def joined(z: Any) -> jax.Array:
            return jax.lax.complex(*z) if isinstance(z, tuple) else z

        return self.loss(jax.tree.map(joined, image, is_leaf=lambda z: isinstance(z, _Parts)))


class _CutFunction(ImageLoss):
    """A function whose image is x itself, with its products with large matrices."""

    cut: Cut = static()

    def __call__(self, x: PyTree) -> jax.Array:
        return self._loss(self.image(x))

    def image(self, x: PyTree) -> PyTree:
        return x, self.cut.products(x)

    def _loss(self, image: PyTree) -> jax.Array:
        return self.cut.rest(*image)


def may_hide_images(objective: Objective) -> bool:
    """Whether f holds a large array, and has no way of its own to serve a round."""
    kind, sizes = type(objective), map(jnp.size, jax.tree.leaves(objective))
    is_plain = kind.evaluate is Objective.evaluate and kind.curvature is Objective.curvature
    return is_plain and not objective.keeps_images and max(sizes, default=0) > matrices.LARGE


def with_images(objective: Objective, x: PyTree) -> Objective | None:
    """The same f as a loss of its large products, which spares a search half of them; or None."""
    cut = cut_at_products(objective, x, matrices.LARGE)
    return None if cut is None else _CutFunction(cut)


class _Parts(NamedTuple):
    """A complex array as two real ones, so that inner products need no conjugate."""

    real: jax.Array
    imaginary: jax.Array


def _applied(operator: Any, x: PyTree) -> PyTree:
    return operator(x) if callable(operator) else matmul(operator, x)


def _traced_loss(loss: Function, image: PyTree) -> jax.Array:
    """The loss in the real precision of its argument, which may be complex."""
    return jnp.asarray(loss.closure(image, loss.args), jnp.finfo(working_dtype(image)).dtype)
