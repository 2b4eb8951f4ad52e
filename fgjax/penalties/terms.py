"""A penalty ψ and the indicator of a set K as one function h, as the players see it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from fgjax.base.convert import as_point
from fgjax.base.node import Node, enforce, static
from fgjax.base.vectors import PyTree, Scalar, widened, working_dtype
from fgjax.numerics.cones import Limit
from fgjax.penalties.base import Penalty, as_step
from fgjax.sets.base import ConvexSet, Limits, Slack
from fgjax.sets.subclassing import in_dtypes_of
from fgjax.sets.variables import is_scalar, spread


def pair_name(constraint: ConvexSet | None, penalty: Penalty | None) -> str:
    """How messages refer to the two."""
    return f"The constraint {type(constraint).__name__} with the penalty {type(penalty).__name__}"


class Split(NamedTuple):
    """h as a separable `term`, on the points with lower ≤ rows @ ravel(x) ≤ upper."""

    term: "Term"
    rows: jax.Array
    lower: jax.Array
    upper: jax.Array


class Elastic(NamedTuple):
    """h as Σ l1·|x| + l2/2·x² for lower ≤ x ≤ upper and Σx = total.

    Each part is a scalar, a vector like ravel(x), or None if it is absent. An infinite weight is
    given as the largest float, so that its product with 0 is 0.
    """

    l1: jax.Array | None
    l2: jax.Array | None
    lower: jax.Array | None
    upper: jax.Array | None
    total: jax.Array | None


class Term(Node):
    """The non-smooth term h, with an exact step. Either part may be None. Made by `join`.

    `certifies` is False if it is known before the run that `slack` has scale 0 near an optimum.
    Each kind of exact pair is a subclass that writes the `joint_` methods, which are given
    floating arrays of at least float32.
    """

    constraint: ConvexSet | None
    penalty: Penalty | None
    has_prox: bool = static(default=True)
    has_response: bool = static(default=False)
    certifies: bool = static(default=False)

    def __post_init__(self) -> None:
        enforce(pair_name(self.constraint, self.penalty), self.conditions())

    def value(self, x: PyTree) -> jax.Array:
        """ψ(x), or 0 without a penalty. The indicator is not evaluated."""
        return jnp.zeros((), working_dtype(x)) if self.penalty is None else self.penalty.value(x)

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        """The minimiser of step·h(u) + ½‖u − x‖²."""
        x = as_point(x)
        return in_dtypes_of(x, self.joint_prox(widened(x), as_step(step, x)))

    def prox_near(self, x: PyTree, step: Scalar, near: PyTree) -> PyTree:
        """`prox(x, step)`, which may be quicker if the answer is like the feasible point `near`."""
        return self.prox(x, step)

    def inexact(self, x: PyTree) -> Self | None:
        """The same h with a cheap `prox_near` that is feasible but inexact, if it has one."""
        return None

    def nearest(self, x: PyTree) -> PyTree:
        """A point near `x` where h is finite; `x` itself if the set has no projection."""
        x = as_point(x)
        return in_dtypes_of(x, self.joint_nearest(widened(x))) if self.has_prox else x

    def respond(self, g: PyTree) -> PyTree:
        """A minimiser of ⟨g, ·⟩ + h, if `has_response`."""
        if not self.has_response:
            raise ValueError(
                "A best response needs a bounded constraint or a strongly convex penalty, in "
                "closed form. Use a method that takes prox steps, such as the default."
            )
        g = as_point(g, "g")
        return in_dtypes_of(g, self.joint_response(widened(g)))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        """How far a feasible `x` is from minimising ⟨scale·g, ·⟩ + h; never too small."""
        parts = self.joint_slack(widened(as_point(x)), widened(as_point(g, "g")))
        return Slack(*(jnp.asarray(part, working_dtype((x, g))) for part in parts))

    def blind_direction(self, x: PyTree) -> PyTree:
        """A unit vector in ψ's null space, as of an intercept, that stops `slack`; or None."""
        if self.certifies or self.constraint is not None or self.penalty is None:
            return None
        return self.penalty.blind_direction(x)

    def slack_across(self, x: PyTree, g: PyTree) -> Slack:
        """`slack` for a `g` that has no part along the blind direction, but for rounding."""
        return self.slack(x, g) if self.penalty is None else self.penalty.slack_across(x, g)

    @property
    def is_separable(self) -> bool:
        """Whether h acts on each entry alone."""
        return all(part is None or part.is_separable for part in (self.constraint, self.penalty))

    @property
    def has_prox_by_entry(self) -> bool:
        """Whether each entry may take a step of its own size, even if h joins them."""
        if self.penalty is None and self.constraint is not None:
            return self.constraint.has_projection_by_entry
        return self.is_separable

    @property
    def has_exact_derivative(self) -> bool:
        """Whether JAX's derivative of the prox is known to be right."""
        parts = self.constraint, self.penalty
        return all(part is None or part.has_exact_derivative for part in parts)

    def prox_by_entry(self, x: PyTree, steps: PyTree) -> PyTree:
        """The prox with a step for each entry; `steps` is a pytree like `x`.

        In one dimension, clipping the free minimiser is exact.
        """
        if not self.has_prox_by_entry:
            raise ValueError(f"{pair_name(self.constraint, self.penalty)} is not separable.")
        x = as_point(x)
        moved = widened(x)
        moved = moved if self.penalty is None else self.penalty.prox_by_entry(moved, steps)
        if self.constraint is not None:
            moved = self.constraint.project_by_entry(moved, steps)
        return in_dtypes_of(x, moved)

    def split(self, x: PyTree) -> Split | None:
        """An h that is not separable as one that is, and a few dense rows; or None."""
        from fgjax.penalties.joint import exact_pair  # which builds on this module

        if self.constraint is None or self.constraint.is_separable:
            return None
        if self.penalty is not None and not self.penalty.is_separable:
            return None
        x = widened(as_point(x))
        form = self.constraint.as_rows(x)
        term = None if form is None else exact_pair(form.separable, self.penalty, x)
        return None if form is None or term is None else Split(term, *form[1:])

    def barrier_extras(self, x: PyTree) -> int:
        """How many variables of its own `barrier` needs."""
        return sum(p.barrier_extras(x) for p in (self.constraint, self.penalty) if p is not None)

    def barrier(self, x: PyTree, extras: jax.Array) -> list[Limit] | None:
        """The cones of the set and of the penalty; None unless each has some.

        Those of a separable term hold ravel(x) itself.
        """
        limits = []
        for part in [part for part in (self.constraint, self.penalty) if part is not None]:
            own, extras = jnp.split(extras, [part.barrier_extras(x)])
            if (found := part.barrier(x, own)) is None:
                return None
            limits += found
        return limits

    def elastic(self, x: PyTree) -> Elastic | None:
        """h as an elastic net on a box, perhaps with a fixed sum; or None."""
        weights = (None, None) if self.penalty is None else self.penalty.as_elastic()
        limits = Limits() if self.constraint is None else self.constraint.as_limits()
        if weights is None or limits is None:
            return None
        dtype = working_dtype(x)

        def flat(part: PyTree) -> jax.Array:
            return jnp.asarray(part, dtype) if is_scalar(part) else spread(part, x, "parameter")

        most = jnp.finfo(dtype).max
        l1, l2 = (None if part is None else jnp.minimum(flat(part), most) for part in weights)
        return Elastic(l1, l2, *(None if part is None else flat(part) for part in limits))

    def settled(self, x: PyTree) -> Self:
        """A copy with the static facts filled in, while the parameters may still be concrete."""
        return self

    def joint_prox(self, x: PyTree, step: jax.Array) -> PyTree:
        """`prox`: by default the penalty's, and then the projection."""
        x = x if self.penalty is None else self.penalty.prox(x, step)
        return x if self.constraint is None else self.constraint.project(x)

    def joint_nearest(self, x: PyTree) -> PyTree:
        """`nearest`: by default the penalty's, and then the projection."""
        x = x if self.penalty is None else self.penalty.nearest(x)
        return x if self.constraint is None else self.constraint.project(x)

    def joint_response(self, g: PyTree) -> PyTree:
        """`respond`."""
        raise NotImplementedError

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        """`slack`."""
        raise NotImplementedError
