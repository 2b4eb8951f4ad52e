"""Bounds on each entry."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import every, is_traced, matching
from fgjax.base.convert import as_parameter
from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree, inner, where
from fgjax.numerics.thresholds import project_box
from fgjax.sets.base import ConvexSet, Limits, Slack
from fgjax.sets.variables import flatten, listed, slack_where, spread


def _pairs(lower: PyTree, upper: PyTree) -> Iterator[tuple[Any, Any]]:
    """The bounds that meet on some leaf, when either may cover a whole subtree."""
    if jax.tree_util.all_leaves([lower]) or jax.tree_util.all_leaves([upper]):
        yield from ((a, b) for a in jax.tree.leaves(lower) for b in jax.tree.leaves(upper))
        return
    structure: Any
    lows, structure = jax.tree.flatten(lower, is_leaf=lambda node: node is not lower)
    for low, high in zip(lows, structure.flatten_up_to(upper), strict=True):
        yield from _pairs(low, high)


def _in_order(lower: Any, upper: Any) -> Any:
    arrays = jnp if is_traced((lower, upper)) else np
    return every(lambda a, b: a <= b, *arrays.broadcast_arrays(lower, upper))


def ordered_bounds(lower: PyTree, upper: PyTree) -> Iterator[Condition]:
    """The conditions under which some real point lies between the bounds."""
    yield Condition(every(lambda a: a < np.inf, lower), "`lower` must not be NaN or +∞.", lower)
    yield Condition(every(lambda b: b > -np.inf, upper), "`upper` must not be NaN or −∞.", upper)
    try:
        checks = [(_in_order(*pair), pair) for pair in _pairs(lower, upper)]
    except ValueError as error:
        shapes = jax.tree.map(np.shape, (lower, upper))
        raise ValueError(
            f"`lower` and `upper` do not match. Found the shapes {shapes[0]} and "
            f"{shapes[1]}. Pass scalars, or pytrees shaped like the variable."
        ) from error
    for holds, pair in checks:
        yield Condition(holds, "`lower` must be at most `upper`, or the set is empty.", pair)


class Box(ConvexSet):
    """The points with `lower` ≤ x ≤ `upper`, entry by entry. Both operations are O(n).

    A bound is a scalar, or a pytree with a number for each leaf or each entry. It may be infinite,
    and a bound that is left out, or is `None`, means that there is none.

    >>> print(fg.sets.Box(0, [1, 2, np.inf]).project([-1, 3, 5]))
    [0. 2. 5.]
    """

    has_exact_derivative = True

    lower: PyTree = None
    upper: PyTree = None

    def normalised(self) -> dict[str, Any]:
        return {
            "lower": as_parameter(-np.inf if self.lower is None else self.lower, "lower"),
            "upper": as_parameter(np.inf if self.upper is None else self.upper, "upper"),
        }

    def conditions(self) -> Iterator[Condition]:
        return ordered_bounds(self.lower, self.upper)

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"lower": axes, "upper": axes}

    def as_limits(self) -> Limits:
        return Limits(self.lower, self.upper)

    def _bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return matching(self.lower, x, "lower"), matching(self.upper, x, "upper")

    def bind(self, x: PyTree) -> Self:
        self._bounds(x)
        return self._replace(lower=listed(self.lower, x), upper=listed(self.upper, x))

    def is_unbounded(self) -> bool:
        return any(not is_traced(end) and np.isinf(end).any() for end in jax.tree.leaves(self))

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        return jax.tree.map(project_box, x, *self._bounds(x))

    def lmo(self, g: PyTree) -> PyTree:
        """The bound opposite each sign of `g`, infinite or not; nearest to 0 where `g` is 0."""

        def choose(g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            level = project_box(jnp.zeros_like(g), lower, upper) + g  # g is 0 or NaN here
            return where(g > 0, lower, where(g < 0, upper, level))

        g = jax.lax.stop_gradient(g)
        return jax.tree.map(choose, g, *self._bounds(g))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        v, costs = flatten(x)[0], flatten(g, "g")[0]
        lower, upper = spread(self.lower, x, "lower"), spread(self.upper, x, "upper")
        best = where(costs > 0, lower, where(costs < 0, upper, v))
        bounded = ~jnp.isinf(best)
        # A bound rounded to half precision can leave x just outside; that earns no credit.
        distance = jnp.abs(v - where(bounded, best, v))
        return slack_where(bounded.all(), inner(jnp.abs(costs), distance))


class NonNegative(ConvexSet):
    """The points with no negative entry. The projection is O(n).

    >>> print(fg.sets.NonNegative().project([-1, 2]))
    [0. 2.]
    """

    has_exact_derivative = True

    def as_limits(self) -> Limits:
        return Limits(lower=0.0)

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        return jax.tree.map(lambda leaf: where(leaf <= 0, 0, leaf), x)

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        return Box(0.0, np.inf).slack(x, g)
