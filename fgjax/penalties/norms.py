"""The Euclidean norm, the max norm and the nuclear norm."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.checks import as_scalar
from fgjax.base.convert import is_complex
from fgjax.base.node import Condition
from fgjax.base.pairing import embedded, unembedded
from fgjax.base.vectors import PyTree, Scalar, largest, norm, ravel, total, where
from fgjax.numerics.cones import Limit, between, bounded_norm, kinked
from fgjax.numerics.lp import l2_lmo
from fgjax.numerics.singular_thresholding import shrink_singular_values
from fgjax.numerics.spectral import singular_values
from fgjax.numerics.thresholds import project_simplex, soft_threshold
from fgjax.penalties.base import Norm, Penalty, share_within
from fgjax.penalties.parameters import (
    forbids,
    may_be_positive,
    threshold_for,
    valid_weight,
    weighted,
)
from fgjax.sets.variables import one_matrix


class ScaledNorm(Norm):
    """One number times a norm."""

    weight: Scalar

    def own_norm(self, x: PyTree) -> jax.Array:
        raise NotImplementedError

    def dual_norm(self, g: PyTree) -> jax.Array:
        raise NotImplementedError

    def normalised(self) -> dict[str, Any]:
        return {"weight": as_scalar(self.weight, "weight")}

    def conditions(self) -> Iterator[Condition]:
        yield valid_weight(self.weight, "weight")

    def level(self, step: jax.Array) -> jax.Array:
        """step·weight."""
        return threshold_for(jnp.asarray(self.weight, step.dtype), step)

    def value(self, x: PyTree) -> jax.Array:
        size = self.own_norm(x)
        return weighted(jnp.asarray(self.weight, size.dtype), size)

    def nearest(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda v: where(forbids(jnp.asarray(self.weight, v.dtype)), 0, v), x)

    def certifies(self, x: PyTree) -> bool:
        return may_be_positive(self.weight)

    def dual_scale(self, g: PyTree) -> jax.Array:
        size = self.dual_norm(g)
        return share_within(size, jnp.asarray(self.weight, size.dtype))


class L2(ScaledNorm):
    """weight·‖x‖, the Euclidean norm without a square. Its prox is O(n), and can give exactly 0.

    >>> print(fg.penalties.L2(2.5).prox([3.0, 4.0], step=1.0).round(3))
    [1.5 2. ]
    """

    weight: Scalar = 1.0
    ignores_signs = True

    def own_norm(self, x: PyTree) -> jax.Array:
        return norm(x)

    def dual_norm(self, g: PyTree) -> jax.Array:
        return norm(g)

    def on_pairs(self, x: PyTree) -> Penalty:
        return self

    def barrier_extras(self, x: PyTree) -> int:
        return 1

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        return [bounded_norm(ravel(x)[0], extras[0]), kinked(extras, self.weight, self.weight)]

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        (v, restore), level = ravel(x), self.level(step)
        erased = norm(v) < level
        return restore(where(erased, 0, v + where(erased, 0, level) * l2_lmo(v)))


class LInf(ScaledNorm):
    """weight·max|x|. Its prox clips the largest entries to one level: a few O(n) passes, no sort.

    >>> print(fg.penalties.LInf(2.0).prox([4.0, -3.0, 1.0], step=1.0))
    [ 2.5 -2.5  1. ]
    """

    ignores_signs = True

    def own_norm(self, x: PyTree) -> jax.Array:
        return largest(x)

    def dual_norm(self, g: PyTree) -> jax.Array:
        return total(jax.tree.map(jnp.abs, g))

    def barrier_extras(self, x: PyTree) -> int:
        return 1

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        v = ravel(x)[0]
        sizes = between(jnp.stack([extras - v, extras + v]), 0, jnp.inf)
        return [sizes, kinked(extras, self.weight, self.weight)]

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        v, restore = ravel(x)
        sizes, budget = jnp.abs(v), self.level(step)
        erased = jnp.sum(sizes) < budget
        budget = where(erased, 0, budget)
        cuts = project_simplex(*jax.lax.stop_gradient((sizes, budget)))
        clipped = (cuts > 0) | (sizes == largest(v))
        # Measured from the top, the level is exact when there is little to cut.
        top = jax.lax.stop_gradient(largest(v))
        drop = jnp.sum(where(clipped, top - sizes, 0)) + budget
        count = jnp.maximum(jnp.sum(clipped, dtype=v.dtype), 1)
        level = top - drop / count
        # With no budget, tied entries must not be coupled.
        moved = where(budget == 0, v - jnp.sign(v) * budget / count, jnp.sign(v) * level)
        return restore(where(erased, 0, where(clipped, moved, v)))


class Nuclear(ScaledNorm):
    """weight·Σσ(X) for one matrix X. Its prox soft-thresholds the singular values: at most an SVD.

    >>> print(fg.penalties.Nuclear(1.0).prox([[3.0, 0.0], [0.0, 0.5]], step=1.0).round(3))
    [[2. 0.]
     [0. 0.]]
    """

    def on_pairs(self, x: PyTree) -> Penalty:
        if not is_complex(x):
            return self
        one_matrix(jax.tree.map(lambda z: jnp.zeros(z.shape), x), "Nuclear")
        return _ComplexNuclear(self.weight)

    def as_trace(self) -> Scalar:
        return self.weight

    def bind(self, x: PyTree) -> Self:
        one_matrix(x, "Nuclear")
        return self

    def own_norm(self, x: PyTree) -> jax.Array:
        return jnp.sum(singular_values(one_matrix(x, "Nuclear")[0]))

    def dual_norm(self, g: PyTree) -> jax.Array:
        return largest(singular_values(one_matrix(g, "Nuclear")[0]))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        matrix, restore = one_matrix(x, "Nuclear")
        return restore(shrink_singular_values(soft_threshold, matrix, self.level(step)))


class _ComplexNuclear(ScaledNorm):
    """`Nuclear` on pairs, through the real matrix that has each singular value twice."""

    def own_norm(self, x: PyTree) -> jax.Array:
        return jnp.sum(singular_values(embedded(*jax.tree.leaves(x)))) / 2

    def dual_norm(self, g: PyTree) -> jax.Array:
        return largest(singular_values(embedded(*jax.tree.leaves(g))))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        def shrunk(pairs: jax.Array) -> jax.Array:
            matrix = shrink_singular_values(soft_threshold, embedded(pairs), self.level(step))
            return unembedded(matrix)

        return jax.tree.map(shrunk, x)
