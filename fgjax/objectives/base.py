"""What the solvers ask of f, and the answers for a function of no known structure."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import optax

from fgjax.base.closures import Closure, arrays_of, trace
from fgjax.base.convert import as_data, as_pytree
from fgjax.base.node import Node, static
from fgjax.base.precision import warn_if_rounded
from fgjax.base.vectors import PyTree, Scalar, inner, ratio, where, working_dtype


class Located(NamedTuple):
    """A point with its image under the objective's linear map, such as Ax."""

    point: PyTree
    image: PyTree


def point_of(located: PyTree) -> PyTree:
    """The point, whether or not it comes with an image."""
    return located.point if isinstance(located, Located) else located


class Tangent(NamedTuple):
    """The linear function u ↦ f(x) − offset + ⟨gradient, u − x⟩, which lies below f."""

    gradient: PyTree
    offset: jax.Array


class Columns(Protocol):
    """The columns of a large matrix, of which a sparse solution needs few: a working set."""

    @property
    def width(self) -> int:
        """How many columns there are."""

    def scores(self, tree: PyTree) -> jax.Array:
        """For each column, the largest absolute entry that a pytree like x has for it."""

    def restricted(self, indices: jax.Array) -> "Objective":
        """f on the points that are 0 outside these distinct columns. It reads no others."""

    def mask(self, indices: jax.Array) -> PyTree:
        """A pytree like x that is True where those points may be nonzero."""


class Objective(Node):
    """A smooth convex function f that holds its data. Subclass it, and write `__call__`.

    Declare the data as fields, as in a dataclass. They are converted as `args` are, and a list of
    numbers becomes an array. They can be traced, mapped and differentiated.

    Every other member is optional: it lets a solver go faster or certify more, and the default
    claims nothing. Those members should read their data only from the fields.

    Attributes:
        lower_bound: a number that f never goes below, or None. It may be a property.
        keeps_images: whether f has an `image`. If so, `evaluate` and `curvature` are given points
            with their images, as the pair `(point, image)`.

    >>> class Distance(fg.objectives.Objective):
    ...     target: jax.Array
    ...     def __call__(self, x):
    ...         return jnp.sum((x - self.target) ** 2)
    >>> fg.minimize(Distance([1.0, 2.0]), jnp.zeros(2)).x.round(3)
    Array([1., 2.], dtype=float32)
    """

    keeps_images: ClassVar[bool] = False
    lower_bound: ClassVar[Scalar] = None

    def normalised(self) -> dict[str, Any]:
        """The fields as they are stored: data as arrays, and functions as pytrees."""

        def read(value: Any, name: str) -> Any:
            return as_pytree(value, name) if callable(value) else as_data(value, name, True)

        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = [field.name for field in fields if field.init and not field.metadata.get("static")]
        return {name: read(getattr(self, name), name) for name in names}

    def __call__(self, x: PyTree) -> jax.Array:
        """f(x)."""
        raise NotImplementedError(f"`{type(self).__name__}` must define `__call__(self, x)`.")

    def bind(self, x: PyTree, args: tuple[Any, ...]) -> "Objective":
        """Check that f fits variables like `x`, and return it with `args` and any code traced."""
        try:
            inspect.signature(self.__call__).bind(x, *args)
        except TypeError:
            refuse_args(self, args)
        kind = type(self)
        changed = {
            name for name in _OPTIONAL if getattr(kind, name) is not getattr(Objective, name)
        }
        if self.keeps_images or changed & {"evaluate", "curvature", "prepared"}:
            refuse_args(self, args)
            return self
        name = f"{kind.__name__}.__call__"
        function = traced_function(lambda x, f, *args: f(x, *args), x, (self, *args), name)
        is_plain = not changed and self.lower_bound is None
        return function if is_plain else _Traced(function, self)

    def prepared(self, dtype: Any) -> Self:
        """The same function, with any work that serves every round done once."""
        return self

    def image(self, x: PyTree) -> PyTree:
        """An affine map of x from which f is cheap to compute, if `keeps_images`."""
        raise NotImplementedError

    def locate(self, x: PyTree) -> PyTree:
        """The point as `evaluate` takes it: with its image, if `keeps_images`."""
        return Located(x, self.image(x)) if self.keeps_images else x

    def evaluate(self, located: PyTree) -> tuple[jax.Array, PyTree]:
        """The value and the gradient."""
        return jax.value_and_grad(self)(point_of(located))

    def curvature(
        self, query: PyTree, gradient: PyTree, trial: PyTree, direction: PyTree, share: Scalar
    ) -> jax.Array:
        """⟨direction, H·direction⟩, averaged from the query to trial = query + share·direction."""
        return secant(self.evaluate(trial), gradient, point_of(direction), share)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        """The diagonal of the Hessian at `x`, as a pytree like it; None if that is not cheap."""
        return None

    def hessian_matrix(self, x: PyTree) -> jax.Array | None:
        """The Hessian at `x` as a dense matrix, if f holds one already; or None."""
        return None

    def formed_hessian(self, x: PyTree) -> jax.Array | None:
        """The Hessian at `x` as a matrix, if f can form it faster than by products; or None."""
        return self.hessian_matrix(x)

    def columns(self, x: PyTree) -> Columns | None:
        """The columns of f's matrix, if it is so large that a few are worth copying; or None."""
        return None

    def is_convex(self) -> jax.Array:
        """False if f's data show that it is not convex, so that no gap holds."""
        return jnp.asarray(True)

    def balanced_tangent(self, x: PyTree) -> Tangent | None:
        """A linear function below f that is level along every intercept; None if there is none."""
        return None

    def conjugate_gap(
        self, x: PyTree, value: jax.Array, scale: jax.Array, balanced: bool = False
    ) -> Scalar:
        """A bound on f(x) + f*(scale·g) − ⟨scale·g, x⟩, for 0 ≤ scale ≤ 1; inf if none is known.

        `value` is f(x). g is ∇f(x), or the gradient of `balanced_tangent(x)` if `balanced`.
        """
        return jnp.inf

    @property
    def has_hessian_gap(self) -> bool:
        """Whether `hessian_gap` can be finite."""
        return False

    def hessian_gap(self, x: PyTree, subgradient: PyTree) -> Scalar:
        """A bound on the error from f's own curvature, given a subgradient of f + ψ at x."""
        return jnp.inf


_OPTIONAL = (
    *("prepared", "evaluate", "curvature", "hessian_diagonal", "columns", "is_convex"),
    *("balanced_tangent", "conjugate_gap", "has_hessian_gap", "hessian_gap", "conditions"),
)


def is_redefined(objective: Objective) -> bool:
    """Whether a subclass has changed the f of a built-in model, so that its shortcuts fail."""
    classes = type(objective).__mro__
    model = next(each for each in classes if "bind" in vars(each))
    written = {name for each in classes[: classes.index(model)] for name in vars(each)}
    has_shortcuts = objective.keeps_images and model is not Objective
    return has_shortcuts and not written.isdisjoint({"__call__", "image"})


def refuse_args(objective: Objective, args: tuple[Any, ...]) -> None:
    """Raise if an objective that takes no `args` was given some."""
    if args:
        name = type(objective).__name__
        raise TypeError(f"`{name}` holds its own data and takes no `args`. Leave them out.")


def secant(
    trial: tuple[jax.Array, PyTree], gradient: PyTree, direction: PyTree, share: Scalar
) -> jax.Array:
    """Curvature from the change in the gradient; NaN where the trial left f's domain."""
    value, trial_gradient = trial
    curvature = ratio(inner(optax.tree.sub(trial_gradient, gradient), direction), share)
    return where(jnp.isfinite(value), curvature, jnp.nan)


class Function(Objective):
    """A user's `fun`, traced, with its `args`."""

    closure: Closure
    args: list[Any]
    has_aux: bool = static(default=False)

    def normalised(self) -> dict[str, Any]:
        return {}

    @jax.jit  # so that its derivatives are traced once, and not at each use
    def __call__(self, x: PyTree) -> jax.Array:
        """f(x), in the precision of `x`."""
        result = self.closure(x, self.args)
        return jnp.asarray(result[0] if self.has_aux else result, working_dtype(x))

    def aux(self, x: PyTree) -> Any:
        """The second result of `fun`."""
        return self.closure(x, self.args)[1]


class _Traced(Objective):
    """A user's subclass: its `__call__` as it was traced for this solve, and its own abilities."""

    function: Function
    source: Objective

    def __call__(self, x: PyTree) -> jax.Array:
        return self.function(x)

    @property
    def lower_bound(self) -> Scalar:  # type: ignore[override]
        return self.source.lower_bound

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        return self.source.hessian_diagonal(x)

    def columns(self, x: PyTree) -> Columns | None:
        return self.source.columns(x)

    def is_convex(self) -> jax.Array:
        return self.source.is_convex()

    def balanced_tangent(self, x: PyTree) -> Tangent | None:
        return self.source.balanced_tangent(x)

    def conjugate_gap(
        self, x: PyTree, value: jax.Array, scale: jax.Array, balanced: bool = False
    ) -> Scalar:
        return self.source.conjugate_gap(x, value, scale, balanced)

    @property
    def has_hessian_gap(self) -> bool:
        return self.source.has_hessian_gap

    def hessian_gap(self, x: PyTree, subgradient: PyTree) -> Scalar:
        return self.source.hessian_gap(x, subgradient)


def traced_function(
    fun: Callable[..., Any], x: PyTree, args: tuple[Any, ...], name: str, has_aux: bool = False
) -> Function:
    """`fun(x, *args)` as an objective, after a check that it returns a real scalar."""
    if not callable(fun):
        raise TypeError(f"`{name}` must be a function that returns a scalar. Found {fun!r}.")
    warn_if_rounded(working_dtype(x))
    try:
        closure = trace(fun, x, *args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            f"JAX traces `{name}`, so write it with `jax.numpy` in place of NumPy and `math`, and "
            "with `jnp.where` in place of an `if` on an array."
        )
        raise
    result = closure.outputs
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if has_aux and not is_pair:
        raise TypeError(f"With `has_aux=True`, `{name}` must return a pair (value, aux).")
    value = result[0] if has_aux else result
    if getattr(value, "shape", None) != ():
        cure = "Pass `has_aux=True`" if is_pair and not has_aux else "Sum or average it"
        found = jax.tree.map(lambda leaf: leaf.shape, value)
        raise TypeError(f"`{name}` must return a scalar. Found the shape {found}. {cure}.")
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must return a real scalar. Found {value.dtype}. Take `.real`.")
    return Function(closure, arrays_of(args), has_aux)
