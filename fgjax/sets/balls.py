"""Balls of vector norms."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.checks import finite, matching, non_negative
from fgjax.base.convert import as_parameter, as_point, is_complex
from fgjax.base.node import Condition, static
from fgjax.base.pairing import Pairing
from fgjax.base.vectors import PyTree, Scalar, inner, norm, ratio, ravel, where
from fgjax.numerics import lp
from fgjax.numerics.cones import Limit, between, bounded_norm
from fgjax.numerics.moduli import bounded_moduli, count_moduli, moduli, with_moduli
from fgjax.numerics.thresholds import project_l1_ball, project_l1_ball_by_entry
from fgjax.sets.base import ConvexSet, Slack
from fgjax.sets.variables import as_numbers, flatten, require_numbers, spread


class Ball(ConvexSet):
    """What all norm balls share. A subclass has the fields `radius` and `center`.

    It works about 0 on flat vectors; `like` is the pytree that the vector came from.
    """

    has_exact_derivative = True

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        """The projection on the ball of this radius."""
        raise NotImplementedError

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        """The oracle of the unit ball."""
        raise NotImplementedError

    @property
    def length_scale(self) -> Scalar:
        return self.radius

    def normalised(self) -> dict[str, Any]:
        return {
            "radius": as_numbers(self.radius, "radius"),
            "center": as_parameter(self.center, "center", allows_complex=True),
        }

    def conditions(self) -> Iterator[Condition]:
        yield non_negative(self.radius, "radius")
        yield finite(self.center, "center")

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"radius": 0, "center": axes}

    def bind(self, x: PyTree) -> Self:
        require_numbers(self)
        if self.center is not None:
            spread(self.center, x, "center")
        return self

    def paired_center(self, x: PyTree) -> PyTree:
        """`center` for the real view of variables like `x`."""
        if self.center is None:
            return None
        by_row = getattr(self.center, "ndim", 0) == getattr(x, "ndim", -2) + 1  # under `Rows`
        like = jax.ShapeDtypeStruct((len(self.center), *x.shape), x.dtype) if by_row else x
        return Pairing.of(x).real(matching(self.center, like, "center"))

    def by_modulus(self, x: PyTree) -> ConvexSet:
        """`on_pairs`, for a norm that ignores the signs of the entries."""
        if not is_complex(x):
            return self
        unit = self._replace(radius=1.0, center=None)
        require_numbers(unit)
        ball = _ModulusBall(unit, Pairing.of(x))
        return ball._replace(radius=self.radius, center=self.paired_center(x))

    def shifted(self, v: jax.Array, like: PyTree, sign: int) -> jax.Array:
        require_numbers(self)
        return v if self.center is None else v + sign * spread(self.center, like, "center")

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        v, restore = flatten(x)
        nearest = self.project_centred(self.shifted(v, x, -1), jnp.asarray(self.radius, v.dtype), x)
        return restore(self.shifted(nearest, x, 1))

    def lmo(self, g: PyTree) -> PyTree:
        """A minimiser of ⟨g, ·⟩ over the set; the centre at g = 0."""
        require_numbers(self)
        v, restore = flatten(g)
        return restore(self.shifted(jnp.asarray(self.radius, v.dtype) * self.unit_lmo(v, g), g, 1))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        v, costs = self.shifted(flatten(x)[0], x, -1), flatten(g, "g")[0]
        best = jnp.asarray(self.radius, v.dtype) * self.unit_lmo(costs, x)
        amount = jnp.maximum(inner(costs, v - best), 0)
        return Slack(jnp.ones_like(amount), amount)


class _ModulusBall(Ball):
    """The ball of a norm of the moduli. Each operation keeps the phases of its argument."""

    unit: Ball
    pairing: Pairing = static()
    radius: Scalar = 1.0
    center: PyTree = None

    @property
    def project(self) -> Any:
        """The nearest point of the set, if the real ball has one."""
        if not self.unit.has_projection:
            raise AttributeError
        return super().project

    def _mapped(self, function: Any, v: jax.Array, like: PyTree, is_linear: bool) -> jax.Array:
        def flat(sizes: PyTree) -> PyTree:
            vector, restore = ravel(sizes)
            return restore(function(vector, like=sizes))

        return ravel(with_moduli(flat, self.pairing, ravel(like)[1](v), is_linear))[0]

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        project = functools.partial(self.unit.project_centred, radius=radius)
        return self._mapped(project, v, like, is_linear=True)

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        return self._mapped(self.unit.unit_lmo, g, like, is_linear=False)

    def barrier_extras(self, x: PyTree) -> int:
        sizes = jax.eval_shape(functools.partial(moduli, self.pairing), x)
        return count_moduli(self.pairing, x) + self.unit.barrier_extras(sizes)

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        v, restore = flatten(x)
        ball = self.unit._replace(radius=self.radius)
        return bounded_moduli(ball.barrier, self.pairing, restore(self.shifted(v, x, -1)), extras)


class GaugeBall(Ball):
    """A ball with a gauge and known moduli of convexity."""

    has_gauge = True

    def own_norm(self, v: jax.Array, like: PyTree) -> jax.Array:
        raise NotImplementedError

    def unit_modulus(self) -> jax.Array:
        """The strong convexity of the unit ball in its own norm."""
        raise NotImplementedError

    def gauge(self, x: PyTree) -> jax.Array:
        """‖x − center‖ / radius, which is at most 1 on the set; its derivative at 0 is 0."""
        x = as_point(x)
        size = self.own_norm(self.shifted(flatten(x)[0], x, -1), x)
        outside = where(size == 0, 0, jax.lax.stop_gradient(size) * jnp.inf)
        return ratio(size, jnp.asarray(self.radius, size.dtype), outside)

    @property
    def strong_convexity(self) -> jax.Array:
        """The set's modulus of strong convexity in its own norm; 0 if it has none."""
        modulus = self.unit_modulus()
        return ratio(modulus, self.radius, where(modulus > 0, jnp.inf, 0))

    @property
    def gauge_convexity(self) -> jax.Array:
        """The modulus of strong convexity of gauge² in the gauge norm; 0 if it has none."""
        return 2 * self.unit_modulus()


class L1Ball(Ball):
    """The points with Σ|x − center| ≤ `radius`.

    The projection takes a few O(n) passes, with no sort, and gives exact zeros. The oracle is O(n).

    >>> print(fg.sets.L1Ball(1).project([1.0, -0.5, 0.125]))
    [ 0.75 -0.25  0.  ]
    """

    radius: Scalar = 1.0
    center: PyTree = None

    @property
    def ball_exponent(self) -> int | None:
        return 1 if self.center is None else None

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        return project_l1_ball(v, radius)

    @property
    def has_projection_by_entry(self) -> bool:
        return True

    def project_by_entry(self, x: PyTree, steps: PyTree) -> PyTree:
        v, restore = flatten(x)
        radius, steps = jnp.asarray(self.radius, v.dtype), spread(steps, x, "steps")
        nearest = project_l1_ball_by_entry(self.shifted(v, x, -1), radius, steps)
        return restore(self.shifted(nearest, x, 1))

    def on_pairs(self, x: PyTree) -> ConvexSet:
        return self.by_modulus(x)

    def barrier_extras(self, x: PyTree) -> int:
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(x))

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        v = self.shifted(flatten(x)[0], x, -1)
        sizes = between(jnp.stack([extras - v, extras + v]), 0, jnp.inf)
        return [sizes, between(extras.sum(), -jnp.inf, self.radius)]

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        return lp.l1_lmo(g)


class L2Ball(GaugeBall):
    """The points within Euclidean distance `radius` of `center`. Every operation is O(n).

    >>> print(fg.sets.L2Ball(5).project([6, 8]).round())
    [3. 4.]
    """

    radius: Scalar = 1.0
    center: PyTree = None

    @property
    def ball_exponent(self) -> int | None:
        return 2 if self.center is None else None

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        return lp.project_l2_ball(v, radius)

    def on_pairs(self, x: PyTree) -> ConvexSet:
        return self._replace(center=self.paired_center(x))

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        return [bounded_norm(self.shifted(flatten(x)[0], x, -1), self.radius)]

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        return lp.l2_lmo(g)

    def own_norm(self, v: jax.Array, like: PyTree) -> jax.Array:
        return norm(v)

    def unit_modulus(self) -> jax.Array:
        return lp.modulus(2.0)


class LpBall(GaugeBall):
    """The points with ‖x − center‖_p ≤ `radius`, for 1 ≤ p ≤ ∞; strongly convex for 1 < p ≤ 2.

    The oracle and the gauge are O(n). The projection nests two Newton iterations, some tens of
    O(n) passes in all, so prefer `L2Ball` for p = 2.

    >>> print(fg.sets.LpBall(1.5, radius=4).project([9, 9, 9, 9, 9, 9, 9, 9]).round())
    [1. 1. 1. 1. 1. 1. 1. 1.]
    """

    p: Scalar
    radius: Scalar = 1.0
    center: PyTree = None

    def normalised(self) -> dict[str, Any]:
        return super().normalised() | {"p": as_numbers(self.p, "p")}

    def conditions(self) -> Iterator[Condition]:
        yield lp.exponent(self.p, "p")
        yield from super().conditions()

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return super().parameter_axes(axes) | {"p": 0}

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        return lp.project_lp_ball(v, self.p, radius)

    def on_pairs(self, x: PyTree) -> ConvexSet:
        return self.by_modulus(x)

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        return lp.lp_lmo(g, self.p)

    def own_norm(self, v: jax.Array, like: PyTree) -> jax.Array:
        return lp.lp_norm(v, self.p)

    def unit_modulus(self) -> jax.Array:
        return lp.modulus(self.p)
