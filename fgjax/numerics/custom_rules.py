"""Custom derivative rules that survive into a second derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.vectors import ravel


def keeping_rule(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for use inside a derivative rule when `function` has such a rule itself.

    Reverse mode through `scan` replaces those functions by their bodies, and a second derivative
    would then be quietly wrong. It leaves the operator of a linear solve alone, so the rule is
    kept there, in a solve that is the identity.
    """
    value, unravel = ravel(function(*jax.lax.stop_gradient(args)))

    def operator(v: jax.Array) -> jax.Array:
        return v - (ravel(function(*args))[0] - value)

    return unravel(jax.lax.custom_linear_solve(operator, value, lambda _, b: b, symmetric=True))


def lasting(function: Callable[..., Any], *args: Any) -> Any:
    """`keeping_rule` for use anywhere, since derivatives of every order pass through it.

    That operator is affine, which is right for one derivative only. This one is linear.
    """
    value, unravel = ravel(function(*jax.lax.stop_gradient(args)))

    def operator(v: jax.Array) -> jax.Array:
        moving = ravel(function(*args))[0]
        return v / (1 + (moving - jax.lax.stop_gradient(moving)))

    ones = jnp.ones_like(value)
    grown = jax.lax.custom_linear_solve(operator, ones, lambda _, b: b, symmetric=True)
    return unravel(value + (grown - 1))
