"""What can be told about a penalty's weights before the run."""

from typing import Any

import jax
import numpy as np

from fgjax.base.checks import every, is_traced, matching
from fgjax.base.vectors import PyTree


def is_scalar(parameter: PyTree) -> bool:
    """Whether one number serves the whole variable."""
    return isinstance(parameter, float) or getattr(parameter, "shape", None) == ()


def check_fit(parameter: PyTree, x: PyTree, name: str) -> None:
    """Raise unless `parameter` is a scalar or matches `x`, without computing anything."""
    if not is_scalar(parameter):
        jax.eval_shape(lambda: matching(parameter, x, name))


def by_leaf(parameter: PyTree, x: PyTree) -> PyTree:
    """A fitting parameter with one leaf for each of `x`, its scalars left as scalars."""
    if isinstance(x, list) and getattr(parameter, "shape", None) == (len(x),):
        parameter = list(parameter)
    return jax.tree.broadcast(parameter, x)


def collapsed(parameter: PyTree) -> PyTree:
    """The one scalar that `by_leaf` has repeated, or else the parameter as it is."""
    first, *others = jax.tree.leaves(parameter) or [0.0]
    return first if is_scalar(first) and all(leaf is first for leaf in others) else parameter


def assuming(guess: float, parameter: PyTree) -> PyTree:
    """The parameter in NumPy, with `guess` for each traced leaf."""

    def known(leaf: Any) -> Any:
        return np.asarray(guess if is_traced(leaf) else leaf)

    return jax.tree.map(known, parameter)


def may_be_positive(weight: PyTree) -> bool:
    """Whether no entry is known to be 0."""
    return bool(every(lambda weight: weight > 0, assuming(1.0, weight)))
