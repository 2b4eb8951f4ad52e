"""How the losses of the rows of a data set add up: the `reduction` and `weights` arguments."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import every, non_negative
from fgjax.base.convert import as_array
from fgjax.base.node import Condition


def as_weights(weights: Any) -> Any:
    """The row weights as an array, or None."""
    return None if weights is None else as_array(weights, "weights")


def is_missing(entries: Any) -> jax.Array:
    """Where an entry is NaN, or a code so large that its square overflows. 0 cancels neither."""
    entries = jnp.asarray(entries)
    if not jnp.issubdtype(entries.dtype, jnp.inexact):
        return jnp.zeros(entries.shape, bool)
    return ~(abs(entries) <= jnp.finfo(jnp.promote_types(entries.dtype, jnp.float32)).max ** 0.5)


def row_conditions(reduction: str, weights: Any, rows: int) -> Iterator[Condition]:
    """What the two arguments must satisfy, for so many rows."""
    message = '`reduction` must be "sum" or "mean".'
    yield Condition(reduction in ("sum", "mean"), message, repr(reduction))
    if weights is None:
        return
    message = f"`weights` must have one number for each row, so the shape {(rows,)}."
    yield Condition(np.shape(weights) == (rows,), message, np.shape(weights))
    yield non_negative(weights, "weights")
    if reduction == "mean" and rows:
        message = "`weights` must not all be 0, since a mean divides by their sum."
        yield Condition(every(lambda weights: weights.max() > 0, weights), message)


def row_factors(reduction: str, weights: Any, rows: int) -> Any:
    """What each row's loss is multiplied by: one number, or a vector if there are weights."""
    if weights is None:
        return 1 / max(rows, 1) if reduction == "mean" else 1.0
    return weights / jnp.sum(weights) if reduction == "mean" else jnp.asarray(weights)
