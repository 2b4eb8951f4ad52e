"""Limits on smooth convex functions of the variable."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.closures import trace
from fgjax.base.convert import as_array, as_pytree, is_complex
from fgjax.base.node import Condition
from fgjax.base.pairing import Pairing
from fgjax.base.squares import with_smooth_squares
from fgjax.base.vectors import PyTree, working_dtype
from fgjax.numerics.affine_maps import AffineMap
from fgjax.sets.base import ConvexSet
from fgjax.sets.box import Box, ordered_bounds


class _CurvedMap(AffineMap):
    """A convex function in an operator's place. The solver works with its tangents."""

    is_curved: ClassVar[bool] = True

    def _traced(self, x: PyTree) -> Any:
        def value(x: PyTree) -> jax.Array:
            result = self.operator(x)
            if not jax.tree_util.all_leaves([result]):
                result = jnp.asarray(result) if isinstance(result, list | tuple) else None
            if result is None:
                raise TypeError("`g` must return a scalar or an array. Join its parts in one.")
            if not jnp.issubdtype(jnp.result_type(result), jnp.floating):
                raise TypeError(
                    f"`g` must return real floats. Found {jnp.result_type(result)}. "
                    "Return the smooth function itself, or its `.real`, and not a comparison."
                )
            return jnp.asarray(result, working_dtype(x))

        return trace(value, x)


class Sublevel(ConvexSet):
    """The points with `g`(x) ≤ `upper`, entry by entry, for a smooth convex JAX function `g`.

    `g` maps x's pytree to a scalar or an array, and may close over traced arrays. Like `fun`, it
    is evaluated only in the exact set. The start need not meet the limit. `fg.minimize` holds it
    with a multiplier shaped like g(x), and trusts that `g` is convex. `gap` does not: it is finite
    only where `g` is a quadratic that proves to be convex.

    >>> disc = fg.sets.Sublevel(lambda x: x @ x, upper=25)
    >>> fg.minimize(lambda x: -3 * x[0] - 4 * x[1], jnp.zeros(2), constraint=disc).x.round(3)
    Array([3., 4.], dtype=float32)
    """

    g: Any
    upper: Any = 0.0

    def normalised(self) -> dict[str, Any]:
        if not callable(self.g):
            raise TypeError(
                f"Sublevel: `g` must be a function of x. Found {type(self.g).__name__}. "
                "For a matrix, use `Polyhedron`."
            )
        return {"g": as_pytree(self.g, "g"), "upper": as_array(self.upper, "upper")}

    def conditions(self) -> Iterator[Condition]:
        yield from ordered_bounds(-np.inf, self.upper)

    def as_composition(self) -> tuple[ConvexSet, tuple[AffineMap, ...]]:
        return Box(-np.inf, self.upper), (_CurvedMap(self.g),)

    def on_pairs(self, x: PyTree) -> ConvexSet:
        pairing = Pairing.of(x)
        real = Sublevel(lambda v: with_smooth_squares(self.g, pairing.complex(v)), self.upper)
        return real if is_complex(x) else self
