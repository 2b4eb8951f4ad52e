"""What every penalty offers."""

import inspect
from typing import TYPE_CHECKING, Any, NoReturn, Self

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import as_scalar, is_traced
from fgjax.base.convert import as_point, is_complex
from fgjax.base.node import Node
from fgjax.base.pairing import Pairing, through_pairs
from fgjax.base.vectors import (
    PyTree,
    Scalar,
    all_finite,
    inner,
    select,
    where,
    widened,
    working_dtype,
)
from fgjax.numerics.affine_maps import AffineMap
from fgjax.numerics.cones import Limit
from fgjax.sets.base import Slack
from fgjax.sets.subclassing import Method, checked_point, converted_fields, wrap_methods

if TYPE_CHECKING:
    from fgjax.penalties.entrywise import Entrywise


def as_step(step: Scalar, x: PyTree) -> jax.Array:
    """A checked step in the working dtype of `x`, kept finite so that step·0 is 0."""
    step, dtype = as_scalar(step, "step"), working_dtype(x)
    if not is_traced(step) and not float(step) >= 0:
        raise ValueError(f"prox: `step` must be at least 0. Found {step}.")
    most = float(jnp.finfo(dtype).max)
    if isinstance(step, float):
        return jnp.asarray(min(step, most), dtype)
    return jnp.minimum(jnp.asarray(step, dtype), most)


def _accepted(penalty: "Penalty", step: jax.Array) -> jax.Array:
    """The step, or in place of 0 one that is lost in rounding and yet safe to divide by."""
    if penalty.accepts_zero_step:
        return step
    limits = jnp.finfo(step.dtype)
    return where(step < limits.tiny, limits.eps**2, step)


def _checked_value(value: Method) -> Method:
    def checked(self: "Penalty", x: PyTree) -> jax.Array:
        x = widened(as_point(x, allows_complex=True))
        if is_complex(x):
            return self.on_pairs(x).value(Pairing.of(x).real(x))
        result = jnp.asarray(value(self, x), working_dtype(x))
        if result.shape:
            raise ValueError(
                f"{type(self).__name__}: `value` must return a scalar. Found the shape "
                f"{result.shape}. Sum over the entries."
            )
        return result

    return checked


def _checked_prox(prox: Method) -> Method:
    def checked(self: "Penalty", x: PyTree, step: Scalar) -> PyTree:
        x = as_point(x, allows_complex=True)
        if is_complex(x):
            return through_pairs(lambda v: self.on_pairs(x).prox(v, step), x)
        step = _accepted(self, as_step(step, x))
        return checked_point(self, "prox", prox(self, widened(x), step), x)

    return checked


def _checked_prox_by_entry(prox: Method) -> Method:
    def checked(self: "Penalty", x: PyTree, steps: PyTree) -> PyTree:
        def accepted(leaf: jax.Array, step: Any) -> jax.Array:
            step = jnp.asarray(step, working_dtype(leaf))
            return _accepted(self, jnp.minimum(step, jnp.finfo(step.dtype).max))

        x = as_point(x)
        steps = jax.tree.map(accepted, x, steps)
        return checked_point(self, "prox_by_entry", prox(self, widened(x), steps), x)

    return checked


class Penalty(Node):
    """The base of closed convex penalties ψ. Subclass it, declare fields, write `value` and `prox`.

    Both are given a pytree of arrays of at least float32, and must be traceable. The step is
    finite and above 0. Every number that can vary belongs in a field: fields are the pytree's
    leaves, which are batched and differentiated. The other members are optional. `slack` makes
    `gap` finite, and the rest let a solver use more of the penalty's structure.

    >>> class Length(fg.penalties.Penalty):
    ...     weight: float
    ...     def value(self, x):
    ...         return self.weight * jnp.linalg.norm(x)
    ...     def prox(self, x, step):
    ...         cut = step * self.weight
    ...         return x * (1 - cut / jnp.maximum(jnp.linalg.norm(x), cut))
    >>> print(Length(1).prox([3, 4], step=2.5))
    [1.5 2. ]
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "prox" in vars(cls) and "barrier" not in vars(cls):  # the parent's is another penalty's
            for name in ("barrier", "barrier_extras"):
                setattr(cls, name, vars(Penalty)[name])
        if "prox" in vars(cls) and "on_pairs" not in vars(cls):
            cls.on_pairs = Penalty.on_pairs  # type: ignore[method-assign]
        wrap_methods(
            cls, value=_checked_value, prox=_checked_prox, prox_by_entry=_checked_prox_by_entry
        )

    def normalised(self) -> dict[str, Any]:
        """The fields to rewrite on construction: by default, lists and tables as arrays."""
        return converted_fields(self)

    def value(self, x: PyTree) -> jax.Array:
        """ψ(x), a scalar of at least float32."""
        raise NotImplementedError(f"{type(self).__name__} must define `value(self, x)`.")

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """The minimiser of step·ψ(u) + ½‖u − x‖², with the structure and dtypes of `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define `prox(self, x, step)`.")

    def of(self, operator: Any, offset: PyTree = 0.0) -> "Penalty":
        """The penalty x ↦ ψ(`operator(x) + offset`).

        `operator` is a dense or sparse matrix, or an affine function from x's pytree to a pytree.
        `fg.minimize` handles such a penalty with a multiplier.

        >>> print(fg.penalties.L1(2.0).of(jnp.diff).value([1.0, 4.0, 3.0]))
        8.0
        """
        return Composition(self, AffineMap(operator, offset))

    def __add__(self, other: Any) -> NoReturn:
        raise TypeError("Penalties are summed by a list. Write `penalty=[first, second]`.")

    def __mul__(self, other: Any) -> NoReturn:
        raise TypeError("A `penalty` is scaled by its own weight. Write `L1(2.0)` for 2·‖x‖₁.")

    __radd__, __rmul__ = __add__, __mul__

    def as_composition(self) -> tuple["Penalty", tuple[AffineMap, ...]]:
        """The penalty without its operators, and those in the order in which they act on x."""
        return self, ()

    def bind(self, x: PyTree) -> Self:
        """Check that the penalty fits variables like `x`, and trace any function that it holds."""
        return self

    def on_pairs(self, x: PyTree) -> "Penalty":
        """The same ψ, where each complex leaf of variables like `x` is given as a real one.

        That leaf has a last axis of 2, for the real and imaginary parts. By default a penalty that
        `ignores_signs` acts on the moduli, and any other refuses.
        """
        from fgjax.penalties.by_modulus import ByModulus  # which builds on this module

        if not is_complex(x):
            return self
        if self.ignores_signs:
            return ByModulus(self, Pairing.of(x))
        raise TypeError(
            f"{type(self).__name__} has no meaning for complex entries. Put it on real ones, as "
            "with `.of(jnp.real)`, or use a norm of an image, such as `L1(weight).of(jnp.diff)`."
        )

    @property
    def accepts_zero_step(self) -> bool:
        """Whether `prox` may be given a step of 0. If not, a tiny step takes its place."""
        return False

    @property
    def has_exact_derivative(self) -> bool:
        """Whether JAX's derivative of `prox` is known to be right.

        If not, it is checked by finite differences, and a solution's derivative is NaN if it fails.
        """
        return False

    @property
    def has_domain(self) -> bool | None:
        """Whether ψ is infinite somewhere even if its weights are finite; None if not known."""
        return None

    def nearest(self, x: PyTree) -> PyTree:
        """A point near `x` where ψ is finite; `x` itself, to rounding, if it is one."""
        near = self.prox(x, 0.0)
        # A tiny step can round to the edge of an open domain.
        return select(all_finite((near, self.value(near))), near, self.prox(x, 1.0))

    # The certificate.

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        """The penalty's part of `gap`. It must never be too small, and by default is infinite."""
        zero = jnp.zeros((), working_dtype(x))
        return Slack(zero, zero + jnp.inf)

    def certifies(self, x: PyTree) -> bool:
        """False if it is known before the run that `slack` has scale 0 near an optimum."""
        return type(self).slack is not Penalty.slack

    def blind_direction(self, x: PyTree) -> PyTree:
        """The unit vector that spans ψ's null space, or 0 unless that is one line; or None."""
        return None

    def slack_across(self, x: PyTree, g: PyTree) -> Slack:
        """`slack` for a `g` whose part along the null space is known to be only rounding."""
        return self.slack(x, g)

    # The structure, from which `joint` finds the sets that have an exact step with this penalty.

    def prox_by_entry(self, x: PyTree, steps: PyTree) -> PyTree:
        """The prox with a step for each entry. Write it only if ψ is a sum over the entries."""
        raise NotImplementedError(f"{type(self).__name__} is not separable.")

    @property
    def is_separable(self) -> bool:
        """Whether ψ is a sum over the entries: whether it has its own `prox_by_entry`."""
        return inspect.unwrap(type(self).prox_by_entry) is not Penalty.prox_by_entry

    @property
    def is_homogeneous(self) -> bool:
        """Whether ψ(c·x) = c·ψ(x) for every c > 0, as for a norm."""
        return False

    @property
    def ignores_signs(self) -> bool:
        """Whether ψ(x) = ψ(|x|)."""
        return False

    @property
    def commutes_with_clipping(self) -> bool:
        """Whether ψ ≥ 0, and clipping all entries to one interval keeps its subgradients."""
        return False

    @property
    def keeps_psd(self) -> bool:
        """Whether ψ is finite only on positive semidefinite matrices."""
        return False

    def barrier_extras(self, x: PyTree) -> int:
        """How many variables of its own `barrier` needs, as for an epigraph."""
        return 0

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        """ψ as cones and costs of affine functions of x and `extras`; or None."""
        return None

    def as_entrywise(self) -> "Entrywise | None":
        """The penalty in the form that has a closed-form gap between bounds; or None."""
        return None

    def as_elastic(self) -> tuple[PyTree, PyTree] | None:
        """(l1, l2) if ψ is Σ l1·|x| + l2/2·x², with None for an absent weight; or else None."""
        return None

    def as_entropy(self) -> PyTree:
        """The weight if ψ is Σ weight·x·log x; or else None."""
        return None

    def as_trace(self) -> Scalar:
        """The weight if ψ is weight·trace on the positive semidefinite matrices; or else None."""
        return None


class Composition(Penalty):
    """A penalty of an affine map of the variable. Made by `Penalty.of`."""

    penalty: Penalty
    map: AffineMap

    def as_composition(self) -> tuple[Penalty, tuple[AffineMap, ...]]:
        plain, maps = self.penalty.as_composition()
        return plain, (self.map, *maps)

    def on_pairs(self, x: PyTree) -> Penalty:
        real, image = self.map.on_pairs(x)
        return Composition(self.penalty.on_pairs(image), real)

    def value(self, x: PyTree) -> jax.Array:
        return self.penalty.value(self.map(x))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        raise ValueError("A penalty with an operator has no prox. Pass it to `fg.minimize`.")


class Norm(Penalty):
    """A norm or seminorm, its weight included: ⟨g, ·⟩ + ψ has minimum 0 or none."""

    has_exact_derivative = True

    accepts_zero_step = True
    has_domain = False
    is_homogeneous = True

    def dual_scale(self, g: PyTree) -> jax.Array:
        """The largest number in [0, 1] that takes `g` into the dual ball."""
        raise NotImplementedError

    def nearest(self, x: PyTree) -> PyTree:
        return self.prox(x, 0.0)

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        scale = self.dual_scale(g)
        return Slack(scale, above_zero(self, x, optax.tree.scale(scale, g)))


def above_zero(penalty: Penalty, x: PyTree, g: PyTree) -> jax.Array:
    """⟨g, x⟩ + ψ(x), for a `g` with which that sum has the minimum 0."""
    return jnp.maximum(penalty.value(x) + inner(g, x), 0)


def share_within(size: jax.Array, limit: jax.Array) -> jax.Array:
    """The largest s in [0, 1] with s·size ≤ limit, entry by entry."""
    fits = size <= limit
    return where(fits, 1, limit / where(fits, 1, size))


def least_share(shares: PyTree) -> jax.Array:
    """The smallest entry, or 1 if that is less."""
    lows = [jnp.min(share, initial=1) for share in jax.tree.leaves(shares)]
    return jnp.min(jnp.array([1, *lows], working_dtype(shares)))
