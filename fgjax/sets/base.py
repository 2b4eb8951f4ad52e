"""What every convex set offers."""

from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import matching
from fgjax.base.convert import as_point, is_complex
from fgjax.base.node import Node
from fgjax.base.pairing import through_pairs
from fgjax.base.vectors import PyTree, Scalar, inner, ravel, widened, working_dtype
from fgjax.numerics.affine_maps import AffineMap
from fgjax.numerics.cones import Limit, between
from fgjax.sets.subclassing import Method, checked_point, converted_fields, wrap_methods

if TYPE_CHECKING:
    from fgjax.sets.blocks import Blocks

_OPERATIONS = {
    "project": "projection",
    "lmo": "linear oracle (only a bounded set has one)",
    "gauge": "gauge",
}
# These take the place of `project`, so a subclass that replaces it does not inherit them.
_STAND_INS = {
    "as_rows",
    "barrier",
    "has_exact_derivative",
    "has_projection_by_entry",
    "inexact",
    "on_pairs",
    "project_by_entry",
    "project_near",
}


class Slack(NamedTuple):
    """How far x is from minimising ⟨scale·g, ·⟩ + h, where h is a set's indicator or a penalty.

    `scale` is the largest number in [0, 1] for which that minimum is finite, and `amount` is an
    upper bound on ⟨scale·g, x⟩ + h(x) less the minimum: the Fenchel-Young gap.

    >>> scale, amount = fg.sets.Simplex().slack(jnp.array([0.5, 0.5]), jnp.array([1.0, 3.0]))
    >>> print(scale, amount)
    1.0 1.0
    """

    scale: jax.Array
    amount: jax.Array


class Limits(NamedTuple):
    """A set as lower ≤ x ≤ upper with Σx = total. A part that is None is absent.

    Each bound is a scalar, or a pytree with a number for each leaf or each entry.

    >>> fg.sets.Simplex(2).as_limits()
    Limits(lower=0.0, upper=None, total=2.0)
    """

    lower: PyTree = None
    upper: PyTree = None
    total: Scalar = None

    @property
    def starts_at_zero(self) -> bool:
        """Whether `lower` is the Python number 0."""
        return isinstance(self.lower, float | int) and self.lower == 0


class LinearRows(NamedTuple):
    """A set as the points of a separable set (or None) with lower ≤ rows @ ravel(x) ≤ upper.

    >>> box, rows, lower, upper = fg.sets.Simplex(2).as_rows(jnp.zeros(3))
    >>> print(box, rows, lower, upper)
    NonNegative() [[1. 1. 1.]] [2.] [2.]
    """

    separable: "ConvexSet | None"
    rows: jax.Array
    lower: jax.Array
    upper: jax.Array


def _checked_project(project: Method) -> Method:
    def checked(self: "ConvexSet", x: PyTree) -> PyTree:
        x = as_point(x, allows_complex=True)
        if is_complex(x):
            return through_pairs(self.on_pairs(x).project, x)
        return checked_point(self, "project", project(self, widened(x)), x)

    return checked


def _checked_lmo(lmo: Method) -> Method:
    def checked(self: "ConvexSet", g: PyTree) -> PyTree:
        g = as_point(g, "g", allows_complex=True)
        if is_complex(g):
            return through_pairs(self.on_pairs(g).lmo, g)
        return checked_point(self, "lmo", lmo(self, widened(g)), g)

    return checked


class ConvexSet(Node):
    """The base of closed convex sets. Subclass it, declare fields, and write `project` or `lmo`.

    `project(x)` returns the nearest point of the set. `lmo(g)` returns a minimiser of ⟨g, ·⟩ over
    a bounded set, and makes `gap` finite. Each is given a pytree of arrays of at least float32,
    and must be traceable. Every number that can vary belongs in a field: fields are the pytree's
    leaves, which are batched and differentiated. The other members are optional, and let a solver
    use more of the set's structure.

    >>> class AtLeast(fg.sets.ConvexSet):
    ...     floor: float
    ...     def project(self, x):
    ...         return jnp.where(x > self.floor, x, self.floor)
    >>> print(AtLeast([1, 0]).project([0, 2]))
    [1. 2.]
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "project" in vars(cls) and any(hasattr(base, "project") for base in cls.__bases__):
            for name in _STAND_INS - vars(cls).keys():
                setattr(cls, name, vars(ConvexSet)[name])
        wrap_methods(cls, project=_checked_project, lmo=_checked_lmo)

    def normalised(self) -> dict[str, Any]:
        """The fields to rewrite on construction: by default, lists and tables as arrays."""
        return converted_fields(self)

    def __getattr__(self, name: str) -> Any:
        missing = _OPERATIONS.get(name, f"attribute {name!r}")
        raise AttributeError(f"This {type(self).__name__} has no {missing}.")

    def of(self, operator: Any, offset: PyTree = 0.0) -> "ConvexSet":
        """The points x for which `operator(x) + offset` lies in this set.

        `operator` is a dense or sparse matrix, or an affine function from x's pytree to a pytree.
        `fg.minimize` holds such a constraint with a multiplier.

        >>> near = fg.sets.L2Ball(1).of([[2, 0], [0, 1]], offset=[-2, 0])  # ‖(2x₀ − 2, x₁)‖ ≤ 1
        >>> near.has_projection
        False
        """
        return Preimage(self, AffineMap(operator, offset))

    def __and__(self, other: Any) -> NoReturn:
        raise TypeError("Sets are intersected by a list. Write `constraint=[first, second]`.")

    def as_composition(self) -> tuple["ConvexSet", tuple[AffineMap, ...]]:
        """The set without its operators, and those in the order in which they act on x."""
        return self, ()

    @property
    def has_projection(self) -> bool:
        """Whether the set has `project`."""
        return hasattr(self, "project")

    @property
    def has_lmo(self) -> bool:
        """Whether the set has the linear minimisation oracle `lmo`."""
        return hasattr(self, "lmo")

    @property
    def is_separable(self) -> bool:
        """Whether the set bounds each entry on its own."""
        limits = self.as_limits()
        return limits is not None and limits.total is None

    @property
    def has_projection_by_entry(self) -> bool:
        """Whether the set has `project_by_entry`, with which uneven units cost it no accuracy."""
        return self.is_separable

    @property
    def has_exact_derivative(self) -> bool:
        """Whether JAX's derivative of `project` is known to be right.

        If not, it is checked by finite differences, and a solution's derivative is NaN if it fails.
        """
        return False

    @property
    def length_scale(self) -> Scalar:
        """A rough size, such as a ball's radius, for the length of a first step; 0 if unknown."""
        return 0.0

    @property
    def has_gauge(self) -> bool:
        """Whether the set is a ball with `gauge`, `gauge_convexity`, `radius` and `center`."""
        return False

    @property
    def ball_exponent(self) -> int | None:
        """1 or 2 if the set is a ball about 0 of the l1 or the Euclidean norm; or else None."""
        return None

    @property
    def is_psd_cone(self) -> bool:
        """Whether the set is that of the positive semidefinite matrices."""
        return False

    def as_blocks(self) -> "Blocks | None":
        """The set as one set for each block of the variable; None if it is not such a product."""
        return None

    def parameter_axes(self, axes: int) -> dict[str, int]:
        """The most axes that each of these fields has, for a variable with so many.

        Under `Rows`, a field with one more holds a value for each row. Other fields are shared.
        """
        return {}

    def as_limits(self) -> Limits | None:
        """The set as a box, perhaps with a fixed sum; None if it is not one."""
        return None

    def as_rows(self, x: PyTree) -> LinearRows | None:
        """The set as a separable one and a few dense rows; None if it has no such form."""
        return None

    def barrier_extras(self, x: PyTree) -> int:
        """How many variables of its own `barrier` needs."""
        return 0

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        """The set as cones that hold affine functions of x and `extras`; or None.

        By default it is read from `as_limits` or `as_rows`.
        """
        vector, limits = ravel(x)[0], self.as_limits()
        if limits is not None and limits.total is None:
            ends = zip(limits[:2], (-jnp.inf, jnp.inf), strict=True)
            bounds = (matching(none if end is None else end, x, "bound") for end, none in ends)
            return [between(vector, *(ravel(bound)[0] for bound in bounds))]
        if (form := self.as_rows(x)) is None:
            return None
        box = [] if form.separable is None else form.separable.barrier(x)
        return None if box is None else [*box, between(form.rows @ vector, form.lower, form.upper)]

    def bind(self, x: PyTree) -> Self:
        """Check that the set fits variables like `x`, and trace any function that it holds."""
        return self

    def on_pairs(self, x: PyTree) -> "ConvexSet":
        """The same set, where each complex leaf of variables like `x` is given as a real one.

        That leaf has a last axis of 2, for the real and imaginary parts. By default this refuses.
        """
        if not is_complex(x):
            return self
        raise TypeError(
            f"{type(self).__name__} has no meaning for complex entries. Put it on real ones, as "
            "with `.of(jnp.real)` or `Product`. To bound each modulus, use `LpBall(jnp.inf)`, and "
            "for equations, `Affine`."
        )

    def project_by_entry(self, x: PyTree, steps: PyTree) -> PyTree:
        """The point u of the set that minimises Σ(u − x)²/steps, for a pytree of `steps` like x."""
        if not self.is_separable:
            raise NotImplementedError(f"This {type(self).__name__} has no `project_by_entry`.")
        return self.project(x)

    def project_near(self, x: PyTree, near: PyTree) -> PyTree:
        """`project(x)`, which may be quicker if the answer is like the point `near` of the set."""
        return self.project(x)

    def inexact(self, x: PyTree) -> "ConvexSet | None":
        """The same set with a cheap `project_near` that is feasible but inexact, if it has one."""
        return None

    def is_unbounded(self) -> bool:
        """Whether the set is known, before the run, to have no finite linear minimum."""
        return not self.has_lmo

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        """The set's part of `gap` at a feasible `x`: by default the Frank-Wolfe gap, from `lmo`."""
        zero = jnp.zeros((), working_dtype(x))
        if not self.has_lmo:
            return Slack(zero, zero)
        return Slack(zero + 1, inner(g, optax.tree.sub(x, self.lmo(g))))


class Preimage(ConvexSet):
    """The points that an affine map takes into a set. Made by `ConvexSet.of`."""

    set: ConvexSet
    map: AffineMap

    def as_composition(self) -> tuple[ConvexSet, tuple[AffineMap, ...]]:
        plain, maps = self.set.as_composition()
        return plain, (self.map, *maps)

    def on_pairs(self, x: PyTree) -> ConvexSet:
        real, image = self.map.on_pairs(x)
        return Preimage(self.set.on_pairs(image), real)
