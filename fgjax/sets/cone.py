"""The second-order, exponential and power cones."""

import collections
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.checks import every
from fgjax.base.convert import as_point, is_complex
from fgjax.base.node import Condition, static
from fgjax.base.vectors import PyTree, Scalar, inner, norm, where
from fgjax.base.warning import warn
from fgjax.numerics import cone_projections
from fgjax.numerics.cones import Limit, SecondOrder
from fgjax.numerics.lp import l2_lmo
from fgjax.numerics.nonsymmetric import Exponential, Power
from fgjax.sets.base import ConvexSet, Slack
from fgjax.sets.variables import (
    Restore,
    as_numbers,
    flatten,
    require_entries,
    require_numbers,
    slack_where,
)


def _entries(x: PyTree) -> list[tuple[Any, jax.Array]]:
    return [(path, leaf) for path, leaf in jax.tree.leaves_with_path(x) if leaf.size]


def _has_plain_axis(x: PyTree) -> bool:
    """Whether x is a vector, or ends in a number that its author must have meant to come last."""
    entries = _entries(x)
    if len(entries) == 1:
        return entries[0][1].size in (1, *entries[0][1].shape)
    paths = [path for path, _ in entries]
    depth = next(i for i, keys in enumerate(zip(*paths, strict=False)) if len(set(keys)) > 1)
    sizes: collections.Counter[Any] = collections.Counter()
    for path, leaf in entries:
        sizes[path[depth]] += leaf.size
    numbers, last = [key for key, size in sizes.items() if size == 1], paths[-1][depth]
    # A dict's keys are sorted, so their order says nothing.
    return numbers == [last] if isinstance(last, jax.tree_util.DictKey) else last in numbers


def _warn_of_axis(x: PyTree) -> None:
    path, leaf = _entries(x)[-1]
    index = str([length - 1 for length in leaf.shape]) if leaf.ndim else ""
    warn(
        "SecondOrderCone reads the whole variable as one vector, with a dict's keys sorted, and so "
        f"takes x{jax.tree_util.keystr(path)}{index} as its axis: the bound on the norm of all "
        "other entries. For a cone on each row of a matrix, use `Rows(SecondOrderCone())`. To "
        'choose the axis, write `SecondOrderCone().of(lambda x: (x["u"], x["t"]))`.'
    )


class SecondOrderCone(ConvexSet):
    """The points with ‖x[:-1]‖ ≤ x[-1], such as the pairs (u, t) with ‖u‖ ≤ t.

    The projection is O(n). The last entry is the cone's axis. A matrix, or a pytree that leaves in
    doubt which entry that is, gives a warning. For a cone on each row, use `Rows`.

    >>> print(fg.sets.SecondOrderCone().project([0, 4, 2]))
    [0. 3. 3.]
    """

    has_exact_derivative = True

    _is_bound: bool = static(init=False, repr=False)  # so that a solve warns only once

    def normalised(self) -> dict[str, Any]:
        return super().normalised() | {"_is_bound": False}

    def bind(self, x: PyTree) -> Self:
        require_entries(self, x)
        if not (self._is_bound or _has_plain_axis(x)):
            _warn_of_axis(x)
        return self._replace(_is_bound=True)

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        v, restore = flatten(x)
        self.bind(as_point(x))
        length, bound = norm(v[:-1]), v[-1]
        ray = jnp.append(-l2_lmo(v[:-1]), 1)
        height = length / 2 + bound / 2
        onto = where(jnp.isinf(height) & (ray == 0), 0, height * ray)
        return restore(where(length <= bound, v, where(length <= -bound, 0, onto)))

    def on_pairs(self, x: PyTree) -> ConvexSet:
        if is_complex([leaf for _, leaf in _entries(x)[-1:]]):
            raise TypeError(
                "SecondOrderCone: the last entry bounds the norm, so it must be real. Write "
                "`SecondOrderCone().of(lambda z: (z[:-1], z[-1].real))`."
            )
        return self

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        return [(SecondOrder(), flatten(x)[0])]

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        costs = flatten(g, "g")[0]
        in_dual = norm(costs[:-1]) <= costs[-1]  # the cone is its own dual
        return slack_where(in_dual, jnp.maximum(inner(costs, flatten(x)[0]), 0))


class _TripleCone(ConvexSet):
    """A cone of three numbers."""

    def read(self, x: PyTree, name: str = "x") -> tuple[jax.Array, Restore]:
        """The three numbers as a vector, and the map back."""
        require_numbers(self)
        v, restore = flatten(x, name)
        if len(v) != 3:
            kind, shapes = type(self).__name__, jax.tree.map(jnp.shape, as_point(x, name))
            raise ValueError(
                f"{kind}: the variable must have exactly 3 entries. Found {shapes} as its shape. "
                f"For a cone on each row of an m × 3 matrix, use `Rows({kind}(...))`. To pick the "
                "three, use `.of(operator)`."
            )
        return v, restore

    def is_in_dual(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        """Whether these costs have a minimum on the cone, which is then 0."""
        raise NotImplementedError

    def bind(self, x: PyTree) -> Self:
        self.read(x)
        return self

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        costs = self.read(g, "g")[0]
        amount = jnp.maximum(inner(costs, self.read(x)[0]), 0)
        return slack_where(self.is_in_dual(*costs), amount)


class ExponentialCone(_TripleCone):
    """The triples (x, y, z) with y·exp(x/y) ≤ z and y > 0, and their limits, in CVXPY's order.

    So (x, 1, t) lies in it if exp(x) ≤ t, and (t, x, 1) if t ≤ −x·log x. The projection takes a few
    Newton steps on one number. For a cone on each row of an m × 3 matrix, use `Rows`.

    >>> print(fg.sets.ExponentialCone().project([1, 2, 0]).round(3) + 0)
    [0. 1. 1.]
    """

    has_exact_derivative = True

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        v, restore = self.read(x)
        return restore(cone_projections.project_exponential(v))

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        return [(Exponential(), self.read(x)[0])]

    def is_in_dual(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        return cone_projections.in_exponential_dual(x, y, z)


class PowerCone(_TripleCone):
    """The triples (x, y, z) with x^alpha·y^(1 − alpha) ≥ |z| and x, y ≥ 0, for 0 < alpha < 1.

    So (t, 1, z) lies in it if |z|^(1/alpha) ≤ t. The projection takes a few Newton steps on one
    number. For a cone on each row of an m × 3 matrix use `Rows`, with one `alpha` or m of them.

    >>> print(fg.sets.PowerCone(0.5).project([1, 1, 4]).round(3))
    [2. 2. 2.]
    """

    alpha: Scalar

    has_exact_derivative = True

    def normalised(self) -> dict[str, Any]:
        return {"alpha": as_numbers(self.alpha, "alpha")}

    def conditions(self) -> Iterator[Condition]:
        yield Condition(
            every(lambda alpha: (alpha > 0) & (alpha < 1), self.alpha),
            "`alpha` must be above 0 and below 1. To bound |z|^p by t for p > 1, put (t, 1, z) in "
            "the cone with alpha = 1/p.",
            self.alpha,
        )

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"alpha": 0}

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        v, restore = self.read(x)
        return restore(cone_projections.project_power(v, jnp.asarray(self.alpha, v.dtype)))

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        v = self.read(x)[0]
        return [(Power(jnp.asarray(self.alpha, v.dtype)), v)]

    def is_in_dual(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        alpha = jnp.asarray(self.alpha, x.dtype)
        return cone_projections.in_power(x / alpha, y / (1 - alpha), z, alpha)
