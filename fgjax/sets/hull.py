"""The convex hull of given points."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import finite, same_shapes
from fgjax.base.convert import as_floats, as_point, unboxed
from fgjax.base.node import Condition
from fgjax.base.precision import matmul
from fgjax.base.vectors import PyTree, largest, ravel, where
from fgjax.numerics.cones import Limit, between
from fgjax.numerics.scaling import infinities, rescaled
from fgjax.numerics.thresholds import corner
from fgjax.numerics.wolfe import project_hull
from fgjax.sets.base import ConvexSet
from fgjax.sets.variables import require_entries


class ConvexHull(ConvexSet):
    """The weighted means of `vertices`, which are stacked on the leading axis of every leaf.

    They may repeat, or lie inside the hull. For N vertices in d dimensions the oracle is O(Nd).
    The projection is Wolfe's method: with k = min(N, d + 1), usually a few times k steps of
    O(Nd + dk²) each. It is NaN if they fail to reach the nearest point.

    >>> print(fg.sets.ConvexHull([[0, 0], [2, 0], [0, 2]]).project([2, 2]).round(3))
    [1. 1.]
    """

    has_exact_derivative = True

    vertices: PyTree

    def normalised(self) -> dict[str, Any]:
        vertices = as_floats(unboxed(self.vertices), "vertices")
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(vertices)]
        counts = {shape[0] if shape else 0 for shape in shapes}
        if len(counts) != 1 or 0 in counts:
            raise ValueError(
                "ConvexHull: every leaf of `vertices` must have the same number of vertices, at "
                f"least one, on its leading axis. Found the shapes {shapes}. Use `jnp.stack`."
            )
        return {"vertices": vertices}

    def conditions(self) -> Iterator[Condition]:
        yield finite(self.vertices, "vertices")

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"vertices": axes + 1}

    def _read(self, x: PyTree, name: str) -> tuple[jax.Array, jax.Array, Callable[..., PyTree]]:
        """The vertices as rows, `x` as a vector, and the map back."""
        x = as_point(x, name)
        found = jax.tree.map(lambda leaf: leaf.shape[1:], self.vertices)
        wanted = jax.tree.map(jnp.shape, x)
        one = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), self.vertices)
        if not same_shapes(one, x):
            raise ValueError(
                f"ConvexHull: each of `vertices` has the shape {found}, but the variable has "
                f"{wanted}. Stack points like the variable on the leading axis of every leaf."
            )
        require_entries(self, x)
        v, restore = ravel(x)
        stacks = [jnp.asarray(leaf, v.dtype) for leaf in jax.tree.leaves(self.vertices)]
        return jax.vmap(lambda vertex: ravel(vertex)[0])(stacks), v, restore

    def bind(self, x: PyTree) -> Self:
        self._read(x, "x")
        return self

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        vertices, v, restore = self._read(x, "x")
        # Infinite entries choose a face, and the others a point in it.
        heights = matmul(vertices, infinities(v))
        lower = heights < jnp.max(heights)
        face = where(lower[:, None], vertices[jnp.argmax(heights)][None, :], vertices)
        return restore(project_hull(face, where(jnp.isinf(v), 0, v)))

    def lmo(self, g: PyTree) -> PyTree:
        """A vertex that minimises ⟨g, ·⟩."""
        vertices, costs, restore = self._read(g, "g")
        return restore(matmul(corner(-matmul(vertices, rescaled(costs)[0])), vertices))

    def barrier_extras(self, x: PyTree) -> int:
        return len(jax.tree.leaves(self.vertices)[0])

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        vertices, v, _ = self._read(x, "x")
        size = largest(vertices)  # the weights sum to this, so that they have the units of x
        size = where(size > 0, size, 1)
        mean = between(matmul(extras, vertices) / size - v, 0, 0)
        return [mean, between(extras, 0, jnp.inf), between(extras.sum(), size, size)]
