"""A solver's options, as arguments of `minimize`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_OWN = "tol", "max_rounds", "route", "backward_smoothing", "backward_tol", "backward_max_steps"
_STEP_LIMITS = "max_iters", "max_iter"  # as SCS and Clarabel call them
_COUNTS = "max_rounds", "backward_max_steps", *_STEP_LIMITS
_TOLERANCES = "eps", "eps_abs", "eps_rel", "tol_gap_abs", "tol_gap_rel", "tol_feas"
# The defaults of `tol`. Another solver's tolerance is often set below what float32 can resolve.
_TIGHTEST = {"float32": 3e-5, "float64": 1e-10}


def translated(given: Mapping[str, Any], dtype: Any) -> dict[str, Any]:
    """The arguments of `minimize` for these options. One that has no counterpart is refused."""
    known = *_OWN, *_STEP_LIMITS, *_TOLERANCES
    options: dict[str, Any] = {}
    for name, value in given.items():
        if name not in known:
            raise ValueError(
                f"fgjax has no option `{name}`. Remove it, or use one of {', '.join(known)}."
            )
        if value is None:
            options |= {name: None} if name in ("tol", "backward_smoothing") else {}
            continue
        if name != "route":
            _check_number(name, value)
        if name == "backward_smoothing" and not isinstance(value, jax.Array) and value == 0:
            value = None
        if name in _COUNTS and not isinstance(value, jax.Array):
            value = min(int(value), np.iinfo(np.int32).max)
        if name in _TOLERANCES:
            tightest = min(
                float(given[each]) for each in _TOLERANCES if given.get(each) is not None
            )
            name, value = "tol", max(tightest, _TIGHTEST[np.dtype(dtype).name])
        options["max_rounds" if name in _STEP_LIMITS else name] = value
    return options


def _check_number(name: str, value: Any) -> None:
    """`minimize` gets the options traced, and so could give only a status."""
    is_count = name in _COUNTS
    holds = isinstance(value, int | float | np.number | np.ndarray | jax.Array) and not np.ndim(
        value
    )
    if holds and not isinstance(value, jax.Array):
        holds = 0 <= value < np.inf and not (is_count and value % 1)
    if not holds:
        kind = "whole number" if is_count else "number"
        raise ValueError(f"The option `{name}` must be one {kind}, at least 0. Found {value!r}.")
