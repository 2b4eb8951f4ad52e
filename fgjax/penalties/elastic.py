"""The lasso, ridge and elastic-net penalties."""

from typing import Any

import jax.numpy as jnp

from fgjax.base.checks import matching
from fgjax.base.pairing import Pairing
from fgjax.base.vectors import PyTree
from fgjax.penalties.base import Penalty
from fgjax.penalties.entrywise import Coefficients, Entrywise
from fgjax.sets.variables import is_scalar


class L1(Entrywise):
    """The lasso penalty Σ weight·|x|. Its prox is a soft threshold: O(n), with exact zeros.

    `weight` is a scalar, or a pytree with a scalar or an array for each leaf. An infinite weight
    holds its entry at 0.

    >>> fg.penalties.L1(1.0).prox([3.0, -0.5], step=1.0)
    Array([2., 0.], dtype=float32)
    >>> free_intercept = fg.penalties.L1({"w": 0.5, "b": 0.0})
    >>> float(free_intercept.value({"w": [1.0, -3.0], "b": 7.0}))
    2.0
    """

    weight: PyTree
    is_homogeneous = True
    ignores_signs = True

    def coefficients(self, *fields: Any) -> Coefficients:
        (weight,) = fields
        return Coefficients(weight, weight)

    def as_elastic(self) -> tuple[PyTree, PyTree]:
        return self.weight, None


class SquaredL2(Entrywise):
    """The ridge penalty Σ weight/2·x². Its prox is a division: O(n).

    `weight` is a scalar, or a pytree with a scalar or an array for each leaf.

    >>> fg.penalties.SquaredL2(3.0).prox([4.0, -2.0], step=1.0)
    Array([ 1. , -0.5], dtype=float32)
    """

    weight: PyTree

    def coefficients(self, *fields: Any) -> Coefficients:
        (weight,) = fields
        return Coefficients(curvature=weight)

    def as_elastic(self) -> tuple[PyTree, PyTree]:
        return None, self.weight

    def on_pairs(self, x: PyTree) -> Penalty:
        if is_scalar(self.weight):
            return self
        weights = matching(self.weight, x, "weight")
        both = Pairing.of(x).each(lambda w: jnp.stack([w.real, w.real], axis=-1), weights)
        return self._replace(weight=both)


class ElasticNet(Entrywise):
    """Σ l1·|x| + l2/2·x². Its prox is a soft threshold and a division: O(n), with exact zeros.

    Each weight is a scalar, or a pytree with a scalar or an array for each leaf.

    >>> fg.penalties.ElasticNet(l1=1.0, l2=1.0).prox([3.0, -0.5], step=1.0)
    Array([1., 0.], dtype=float32)
    """

    l1: PyTree
    l2: PyTree
    ignores_signs = True

    def coefficients(self, *fields: Any) -> Coefficients:
        l1, l2 = fields
        return Coefficients(l1, l1, l2)

    def as_elastic(self) -> tuple[PyTree, PyTree]:
        return self.l1, self.l2
