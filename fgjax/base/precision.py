"""The one rule for matrix products: the user's `jax.default_matmul_precision`, else "highest".

GPUs and TPUs otherwise round float32 factors to about three digits, which is more than the
certificate and the step-size test can bear.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from fgjax.base.warning import warn

Decorated = TypeVar("Decorated", bound=Callable[..., Any])

# The settings that keep every digit of a float32 factor.
_FULL = ("highest", "float32", "F32_F32_F32", "F64_F64_F64", "BF16_BF16_F32_X6", "BF16_BF16_F32_X9")


def warn_if_rounded(dtype: Any) -> None:
    """Warn if the user's setting lets a device round the products that a certificate rests on."""
    setting = jax.default_matmul_precision.value or "highest"
    # An algorithm, which is named in capitals, applies to float64 too. A level does not.
    if setting not in _FULL and (setting.isupper() or dtype != "float64"):
        warn(
            f"`jax_default_matmul_precision` is {setting!r}, so an accelerator rounds the solver's "
            "matrix products. Then `gap` or a regret can be too small, and a status can be "
            'wrong. Solve inside `with jax.default_matmul_precision("highest"):`.'
        )


def at_full_precision(function: Decorated) -> Decorated:
    """Trace the function's matrix products at full precision, unless the user has set another."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return precise  # type: ignore[return-value]


@at_full_precision
def matmul(a: Any, b: Any) -> jax.Array:
    """a @ b for dense or sparse factors, at full precision unless the user has set another."""
    return a @ b
