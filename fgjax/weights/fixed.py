"""Weights that are known before the game begins."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.checks import as_floats, as_scalar, every, non_negative, positive
from fgjax.base.node import Condition
from fgjax.base.vectors import Scalar, where
from fgjax.weights.base import Weight, WeightRule, above_zero, at_round


class Uniform(WeightRule):
    """α_t = 1."""

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t = t."""
        return Weight(1 / round, 1 / round)


class Linear(WeightRule):
    """α_t = t."""

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t = t(t + 1)/2."""
        share = 2 / (round + 1)
        return Weight(share, share / round)


class Polynomial(WeightRule):
    """α_t = t^power."""

    power: Scalar

    def conditions(self) -> Iterator[Condition]:
        """The weights may not fall."""
        yield non_negative(self.power, "power")

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t/α_t = 1 + (1 − 1/t)^power·A_{t−1}/α_{t−1}."""
        decay = jnp.expm1(self.power * jnp.log1p(-1 / jnp.maximum(round, 2)))
        share = where(round == 1, 1, last.share / (1 + (last.share + decay)))
        return Weight(share, above_zero(share * round**-self.power))


class Geometric(WeightRule):
    """α_1 = first, and α_t = share·A_t from then on."""

    share: Scalar
    first: Scalar

    def conditions(self) -> Iterator[Condition]:
        """The total must grow, and stay finite."""
        inside = every(lambda share: (share > 0) & (share < 1), self.share)
        yield Condition(inside, "`share` must lie strictly between 0 and 1.", self.share)
        yield positive(self.first, "first")

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t = A_{t−1}/(1 − share)."""
        inverse_total = where(round == 1, 1 / self.first, (1 - self.share) * last.inverse_total)
        return Weight(where(round == 1, 1, self.share), above_zero(inverse_total))


class Sequence(WeightRule):
    """α_t read from an array."""

    values: jax.Array

    def conditions(self) -> Iterator[Condition]:
        """There must be one positive weight a round."""
        listed = len(getattr(self.values, "shape", ())) == 1 and len(self.values) > 0
        yield Condition(listed, "`values` must be a list of one weight a round.", self.values)
        yield positive(self.values, "values")

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t = A_{t−1} + α_t."""
        weight = at_round(self.values, round)
        total = where(round == 1, 0, 1 / last.inverse_total) + weight
        return Weight(weight / total, 1 / total)


def uniform() -> WeightRule:
    """α_t = 1: the plain average.

    >>> rule = fg.weights.uniform()
    >>> weight = rule.propose(jnp.array(3.0), fg.weights.Weight(1 / 2, 1 / 2), None)
    >>> print(f"α_3 = {1 / weight.inverse:.3g}, A_3 = {1 / weight.inverse_total:.3g}")
    α_3 = 1, A_3 = 3
    """
    return Uniform()


def linear() -> WeightRule:
    """α_t = t, so that round t has the share 2/(t + 1).

    >>> rule = fg.weights.linear()
    >>> weight = rule.propose(jnp.array(3.0), fg.weights.Weight(2 / 3, 1 / 3), None)
    >>> print(f"α_3 = {1 / weight.inverse:.3g}, A_3 = {1 / weight.inverse_total:.3g}")
    α_3 = 3, A_3 = 6
    """
    return Linear()


def polynomial(power: Scalar) -> WeightRule:
    """α_t = t^power, for a power of at least 0.

    >>> rule = fg.weights.polynomial(2.0)
    >>> weight = rule.propose(jnp.array(3.0), fg.weights.Weight(4 / 5, 1 / 5), None)
    >>> print(f"α_3 = {1 / weight.inverse:.3g}, A_3 = {1 / weight.inverse_total:.3g}")
    α_3 = 9, A_3 = 14
    """
    return Polynomial(as_scalar(power, "power"))


def geometric(share: Scalar, first: Scalar = 1.0) -> WeightRule:
    """α_1 = `first`; every later round has the same `share` α_t/A_t, so A_t grows geometrically.

    >>> rule = fg.weights.geometric(0.5)
    >>> weight = rule.propose(jnp.array(3.0), fg.weights.Weight(1 / 2, 1 / 2), None)
    >>> print(f"α_3 = {1 / weight.inverse:.3g}, A_3 = {1 / weight.inverse_total:.3g}")
    α_3 = 2, A_3 = 4
    """
    return Geometric(as_scalar(share, "share"), as_scalar(first, "first"))


def sequence(values: Any) -> WeightRule:
    """α_t = values[t − 1], and the last value from then on. The values can be learned.

    >>> rule = fg.weights.sequence([1.0, 2.0, 4.0])
    >>> weight = rule.propose(jnp.array(3.0), fg.weights.Weight(2 / 3, 1 / 3), None)
    >>> print(f"α_3 = {1 / weight.inverse:.3g}, A_3 = {1 / weight.inverse_total:.3g}")
    α_3 = 4, A_3 = 7
    """
    return Sequence(as_floats(values, "values"))
