"""The ball of a mixed norm over rows."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.checks import as_scalar, is_traced
from fgjax.base.node import Condition, static
from fgjax.base.vectors import PyTree, Scalar, norm, ratio, ravel, where
from fgjax.numerics import lp
from fgjax.numerics.scaling import rescaled
from fgjax.sets.balls import GaugeBall
from fgjax.sets.base import ConvexSet


@jax.tree_util.register_static
class _Fixed(float):
    """An exponent that picks the projection's algorithm, and so is not a leaf."""


def _rows(v: jax.Array, like: PyTree) -> list[jax.Array]:
    """A flat vector as one matrix for each leaf of `like`."""
    leaves = jax.tree.leaves(like)
    parts = jax.lax.split(v, [leaf.size for leaf in leaves]) if leaves else []
    pairs = zip(parts, leaves, strict=True)
    return [part.reshape(math.prod(x.shape[:1]), math.prod(x.shape[1:])) for part, x in pairs]


def _by_row(function: Callable[..., jax.Array], like: PyTree, v: jax.Array, *each: Any) -> Any:
    """`function(row, *numbers)` for every row, joined. `each` are vectors of one number a row."""
    results, first = [], 0
    for rows in _rows(v, like):
        results.append(jax.vmap(function)(rows, *(x[first : first + len(rows)] for x in each)))
        first += len(rows)
    return ravel(results)[0]


def _project_euclidean_rows(v: jax.Array, p: Scalar, radius: jax.Array, like: PyTree) -> jax.Array:
    """Each row keeps its direction, and the rows' lengths are projected on the l_p ball."""
    lengths = _by_row(norm, like, v)
    inside = lp.lp_norm(lengths, p) <= radius
    # A zero row has no direction, so its derivative is the limit of the shrinking factor.
    at_zero = where(inside | (p > 2), radius > 0, (p == 2) * ratio(radius, norm(lengths)))

    def resize(row: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        resized = where(old == 0, at_zero * where(old == 0, row, 0), -new * lp.l2_lmo(row))
        return where(inside & (radius > 0), row, resized)

    return _by_row(resize, like, v, lengths, lp.project_lp_ball(lengths, p, radius))


class GroupBall(GaugeBall):
    """The points where the l_p norm of the rows' l_s norms is at most `radius`; 1 ≤ s, p ≤ ∞.

    A row is a slice along the first axis of any leaf. The oracle and the gauge are O(n). There is
    a projection, at the cost of `LpBall`'s, if s = 2, if s = p or if p = ∞. The exponents in that
    equation must be concrete, and are then part of the pytree's structure rather than leaves.

    >>> print(fg.sets.GroupBall(2, 1, radius=5).project([[6, 8], [0, 1]]).round())
    [[3. 4.]
     [0. 0.]]
    """

    has_exact_derivative = True
    s: Scalar
    p: Scalar
    radius: Scalar = 1.0
    center: PyTree = None

    # Which of s = 2, p = ∞ and s = p gives the projection; None if none is known to hold.
    _case: str | None = static(init=False, repr=False)

    def normalised(self) -> dict[str, Any]:
        s, p, case = as_scalar(self.s, "s"), as_scalar(self.p, "p"), None
        known_s, known_p = (math.nan if is_traced(e) else float(e) for e in (s, p))
        if known_s == 2:
            s, case = _Fixed(s), "s = 2"
        elif known_p == math.inf:
            p, case = _Fixed(p), "p = ∞"
        elif known_s == known_p >= 1:
            s, p, case = _Fixed(p), _Fixed(p), "s = p"
        return super().normalised() | {"s": s, "p": p, "_case": case}

    def conditions(self) -> Iterator[Condition]:
        yield lp.exponent(self.s, "s")
        yield lp.exponent(self.p, "p")
        yield from super().conditions()

    def _exponents(self) -> list[Scalar]:
        return [float(e) if isinstance(e, float) else e for e in (self.s, self.p)]

    @property
    def project(self) -> Callable[[PyTree], PyTree]:  # type: ignore[override]
        """The nearest point of the set; offered if s = 2, s = p or p = ∞."""
        if self._case is None:
            raise AttributeError
        return super().project

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        s, p = self._exponents()
        if self._case == "p = ∞":
            return _by_row(lambda row: lp.project_lp_ball(row, s, radius), like, v)
        if self._case == "s = 2":
            return _project_euclidean_rows(v, p, radius, like)
        return lp.project_lp_ball(v, p, radius)

    def on_pairs(self, x: PyTree) -> ConvexSet:
        return self.by_modulus(x)

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        (s, p), u = self._exponents(), rescaled(g)[0]
        gains = _by_row(lambda row: lp.lp_norm(row, lp.dual_exponent(s)), like, u)
        return _by_row(lambda row, size: size * lp.lp_lmo(row, s), like, u, lp.lp_lmo(-gains, p))

    def own_norm(self, v: jax.Array, like: PyTree) -> jax.Array:
        s, p = self._exponents()
        return lp.lp_norm(_by_row(lambda row: lp.lp_norm(row, s), like, v), p)

    def unit_modulus(self) -> jax.Array:
        return jnp.minimum(*map(lp.modulus, self._exponents()))
