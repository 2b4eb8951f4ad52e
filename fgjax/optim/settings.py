"""Checked hyperparameters. Any may be traced, as `optax.inject_hyperparams` traces them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import as_count, as_scalar, every, non_negative
from fgjax.base.node import Condition, enforce
from fgjax.base.vectors import Scalar, ratio, widened

Check = Callable[[Scalar, str], Condition]

_STEADY_STEPS = 100  # about how long the step keeps its size before it starts to shrink
_BLOCK_SIZE = 128  # the work for each parameter grows in proportion to a block's side


def fraction(value: Scalar, name: str) -> Condition:
    """The condition 0 ≤ value ≤ 1."""
    return Condition(
        every(lambda x: (x >= 0) & (x <= 1), value), f"`{name}` must be in [0, 1].", value
    )


def below_one(value: Scalar, name: str) -> Condition:
    """The condition 0 ≤ value < 1."""
    return Condition(
        every(lambda x: (x >= 0) & (x < 1), value), f"`{name}` must be in [0, 1).", value
    )


def number(value: Any, name: str, check: Check = non_negative) -> Scalar:
    """One checked number, of at least float32."""
    value = as_scalar(value, name)
    enforce("fg.optim", iter([check(value, name)]))
    return value if isinstance(value, float) else widened(value)


def schedule(value: Any, name: str, check: Check = non_negative) -> optax.Schedule:
    """A schedule as it is, or a number as a constant one."""
    return value if callable(value) else optax.constant_schedule(number(value, name, check))


def step_sizes(learning_rate: Any, warmup_steps: Any, step_decay: Any) -> optax.Schedule:
    """The learning rate, with a linear warm-up and a decay that needs no horizon."""
    rate = schedule(learning_rate, "learning_rate")
    warmup = number(0 if warmup_steps is None else warmup_steps, "warmup_steps")
    power = number(step_decay, "step_decay")

    def step_size(count: Any) -> Scalar:
        steps = jnp.asarray(count, float)
        warmth = jnp.minimum(ratio(steps + 1, warmup, 1.0), 1)
        return rate(count) * warmth * (1 + steps / _STEADY_STEPS) ** -power

    return step_size


def block_side(block_size: Any) -> int:
    """The longest side of a block. It sets the shapes of the state, so it cannot be traced."""
    if isinstance(block_size, jax.Array):
        raise TypeError(
            "`block_size` must be a Python integer. With `optax.inject_hyperparams`, pass "
            '`static_args="block_size"`.'
        )
    return _BLOCK_SIZE if block_size is None else as_count(block_size, "block_size", 1)


def storage(dtype: Any, name: str) -> Any:
    """The dtype to keep a part of the state in, or None for that of the rest."""
    if isinstance(dtype, jax.Array):
        raise TypeError(
            f"`{name}` must be a dtype. With `optax.inject_hyperparams`, pass "
            f'`static_args="{name}"`.'
        )
    if dtype is None:
        return None
    try:
        is_float = jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits >= 16
    except TypeError:
        is_float = False
    if not is_float:
        raise TypeError(
            f"`{name}` must be None or a float of 16 bits or more, such as `jnp.bfloat16`. "
            f"Found {dtype!r}."
        )
    return jax.dtypes.canonicalize_dtype(dtype)


def narrowed(array: jax.Array, dtype: Any) -> jax.Array:
    """The array in this dtype, if that is shorter. Complex numbers have no short form."""
    if dtype is None or jnp.iscomplexobj(array) or dtype.itemsize >= array.dtype.itemsize:
        return array
    return array.astype(dtype)
