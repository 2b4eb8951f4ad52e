"""The second-order cone."""

import collections
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.convert import as_point
from fgjax.base.node import static
from fgjax.base.vectors import PyTree, inner, norm, where
from fgjax.base.warning import warn
from fgjax.numerics.cones import Limit, SecondOrder
from fgjax.numerics.lp import l2_lmo
from fgjax.sets.base import ConvexSet, Slack
from fgjax.sets.variables import flatten, require_entries, slack_where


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

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        return [(SecondOrder(), flatten(x)[0])]

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        costs = flatten(g, "g")[0]
        in_dual = norm(costs[:-1]) <= costs[-1]  # the cone is its own dual
        return slack_where(in_dual, jnp.maximum(inner(costs, flatten(x)[0]), 0))
