"""Limits on linear functions of the variable."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from fgjax.base.checks import finite
from fgjax.base.convert import as_array, as_parameter
from fgjax.base.node import Condition
from fgjax.numerics.affine_maps import AffineMap, as_row_matrix, stored_entries
from fgjax.sets.base import ConvexSet
from fgjax.sets.box import Box, ordered_bounds


def _as_bound(bound: Any, name: str) -> Any:
    return as_array(bound, name) if isinstance(bound, list | tuple) else as_parameter(bound, name)


class Polyhedron(ConvexSet):
    """The points with `lower` ≤ `A` x ≤ `upper`: `Box(lower, upper).of(A)`.

    `A` is dense or sparse, and may have no rows, zero rows or dependent rows. A bound is a scalar
    or has a number for each row; it may be infinite, and None means that there is none. Equal
    bounds make an equation. There is no projection: `fg.minimize` holds the rows with multipliers.

    >>> box, (rows,) = fg.sets.Polyhedron([[1, 1], [1, -1]], upper=[1, 0]).as_composition()
    >>> print(rows(jnp.array([2.0, 1.0])), box.upper)
    [3. 1.] [1. 0.]
    """

    A: Any
    lower: Any = None
    upper: Any = None

    def normalised(self) -> dict[str, Any]:
        A = as_row_matrix(self.A, "A")
        fields = {"A": A}
        for name, absent in ("lower", -np.inf), ("upper", np.inf):
            given = getattr(self, name)
            bound = fields[name] = _as_bound(absent if given is None else given, name)
            rows = np.shape(bound)[:1]
            if not jax.tree_util.all_leaves([bound]) or rows not in ((), (1,), A.shape[:1]):
                raise ValueError(
                    f"Polyhedron: `{name}` has the shape {jax.tree.map(np.shape, bound)}, but `A` "
                    f"has {A.shape[0]} rows. Pass a scalar, or a number for each row."
                )
        return fields

    def conditions(self) -> Iterator[Condition]:
        yield finite(stored_entries(self.A), "A")
        yield from ordered_bounds(self.lower, self.upper)

    def as_composition(self) -> tuple[ConvexSet, tuple[AffineMap, ...]]:
        return Box(self.lower, self.upper), (AffineMap(self.A),)
