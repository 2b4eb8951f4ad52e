"""A penalty's weights: what is known of them before the run, and what an infinite one means."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import every, is_traced, matching
from fgjax.base.node import Condition
from fgjax.base.programs import inlined
from fgjax.base.vectors import PyTree, where
from fgjax.sets.variables import is_scalar


def check_fit(parameter: PyTree, x: PyTree, name: str) -> None:
    """Raise unless `parameter` is a scalar or matches `x`, without computing anything."""
    if not is_scalar(parameter):
        jax.eval_shape(lambda: matching(parameter, x, name))


def assuming(guess: float, parameter: PyTree) -> PyTree:
    """The parameter in NumPy, with `guess` for each traced leaf."""

    def known(leaf: Any) -> Any:
        return np.asarray(guess if is_traced(leaf) else leaf)

    return jax.tree.map(known, parameter)


def may_be_positive(weight: PyTree) -> bool:
    """Whether no entry is known to be 0."""
    return bool(every(lambda weight: weight > 0, assuming(1.0, weight)))


def valid_weight(weight: PyTree, name: str) -> Condition:
    """The condition 0 ≤ weight ≤ ∞."""
    return Condition(every(lambda w: w >= 0, weight), f"`{name}` must be at least 0.", weight)


def forbids(weight: jax.Array) -> jax.Array:
    """Where a weight is infinite. The largest float counts too, so that it can stand in for ∞."""
    return weight >= jnp.finfo(weight.dtype).max


def finite_part(weight: jax.Array) -> jax.Array:
    """The weight, with 0 where it is infinite."""
    return where(forbids(weight), 0, weight)


@inlined
def weighted(weight: jax.Array, size: jax.Array) -> jax.Array:
    """weight·size for a size of at least 0, where ∞·0 is 0. Its derivatives are finite."""
    return finite_part(weight) * size + where(forbids(weight) & (size > 0), jnp.inf, 0)


@inlined
def threshold_for(weight: jax.Array, step: jax.Array) -> jax.Array:
    """weight·step, where ∞·0 is ∞: what is forbidden stays so at any step."""
    return where(forbids(weight), jnp.inf, finite_part(weight) * step)
