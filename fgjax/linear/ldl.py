"""The arithmetic of a sparse LDLᵀ without pivoting, for a quasi-definite matrix (Vanderbei, 1995).

Each stage is one loop over a list, so the program does not grow with the matrix. Under `vmap` the
members lie along the last axis, where one index serves them all.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.kernels import in_one_kernel
from fgjax.base.platforms import by_platform
from fgjax.base.unstable import custom_vmap
from fgjax.base.vectors import where
from fgjax.linear.elimination import Elimination, Schedule
from fgjax.numerics.factors import cholesky, solve_factorised, solve_lower
from fgjax.numerics.patterns import Map, added, gather, runs

# From a way to read a vector, the vector, the operation's number and its operands: where to
# subtract, and what.
Operation = Callable[..., tuple[jax.Array, jax.Array]]
_TURN = 2**19  # scattered updates that take an accelerator as long as starting a turn's kernels


def _read_one(values: jax.Array, place: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(values, place, 0, False, allow_negative_indices=False)


def one_by_one(
    operation: Operation, schedule: Schedule, reverse: bool, values: jax.Array, *others: jax.Array
) -> jax.Array:
    """The CPU's form: a loop over single operations, compiled as one kernel."""
    count = np.uint32(schedule.levels[-1])

    def step(index: jax.Array, values: jax.Array) -> jax.Array:
        index = count - 1 - index if reverse else index
        operands = (_read_one(jnp.asarray(each), index) for each in schedule.operands)
        place, amount = operation(_read_one, values, *others, index, *operands)
        return jax.lax.dynamic_update_index_in_dim(
            values, _read_one(values, place) - amount, place, 0, allow_negative_indices=False
        )

    return in_one_kernel(lambda: jax.lax.fori_loop(np.uint32(0), count, step, values))


def in_chunks(
    operation: Operation, schedule: Schedule, reverse: bool, values: jax.Array, *others: jax.Array
) -> jax.Array:
    """An accelerator's form: each turn takes many operations of one level."""
    sizes, members = np.diff(schedule.levels), math.prod(values.shape[1:])
    width = _width(sizes, members if isinstance(members, int) else 1)  # `jax.export` may not say
    levels, ranks = runs(-(-sizes // width))
    spans = np.c_[schedule.levels[levels] + width * ranks, schedule.levels[levels + 1]]

    def step(values: jax.Array, span: jax.Array) -> tuple[jax.Array, None]:
        wanted = span[0] + jnp.arange(width, dtype=jnp.int32)
        index = jnp.minimum(wanted, span[1] - 1)
        operands = (gather(jnp.asarray(each), index) for each in schedule.operands)
        places, amounts = operation(gather, values, *others, index, *operands)
        is_wanted = jnp.expand_dims(wanted == index, range(1, amounts.ndim))
        return added(values, places, where(is_wanted, -amounts, 0)), None

    return jax.lax.scan(step, values, spans.astype(np.int32), reverse=reverse)[0]


def _width(sizes: np.ndarray, members: int) -> int:
    """The operations in a turn. A narrow one means many turns, and a wide one is mostly padding."""
    widths = np.unique(-(-sizes.max() // 2 ** np.arange(int(sizes.max()).bit_length())))
    return int(min(widths, key=lambda w: np.sum(-(-sizes // w)) * (_TURN + float(w) * members)))


def _sweep(operation: Operation, schedule: Schedule, reverse: bool = False) -> Callable[..., Any]:
    """The function that carries out a schedule on its first argument."""

    @custom_vmap
    def run(values: jax.Array, *others: jax.Array) -> jax.Array:
        if not schedule.levels[-1]:
            return values
        forms = [
            functools.partial(f, operation, schedule, reverse) for f in (one_by_one, in_chunks)
        ]
        return by_platform(forms[0], forms[1], values, *others)

    @run.def_vmap
    def over_members(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        lanes = (
            jnp.moveaxis(x if flag else jnp.broadcast_to(x, (size, *x.shape)), 0, -1)
            for x, flag in zip(arrays, batched, strict=True)
        )
        return jnp.moveaxis(run(*lanes), -1, 0), True

    return run


def _forward(read: Any, x: jax.Array, lower: jax.Array, index: Any, row: Any, column: Any) -> Any:
    return row, read(lower, index) * read(x, column)


def _backward(read: Any, x: jax.Array, lower: jax.Array, index: Any, row: Any, column: Any) -> Any:
    return _forward(read, x, lower, index, column, row)


def factorised(plan: Elimination, values: jax.Array) -> Map:
    """The solve with a matrix laid out as its factor. A pivot of the wrong sign gives NaN."""

    def update(read: Any, factor: jax.Array, _: Any, target: Any, a: Any, b: Any) -> Any:
        pivot = read(factor, read(jnp.asarray(plan.pivots), b))
        return target, read(factor, a) * (read(factor, b) / pivot)

    factor = _sweep(update, plan.updates)(values)
    pivots, entries, tail = jax.lax.split(factor, [plan.listed, plan.entries, plan.tail**2])
    inverses = where(plan.signs * pivots > 0, 1 / pivots, jnp.nan)
    lower = entries * gather(inverses, plan.substitutions.operands[1])
    solve_tail = _dense(tail.reshape(plan.tail, plan.tail), plan.negative)

    def solve(target: jax.Array) -> jax.Array:
        x = _sweep(_forward, plan.substitutions)(gather(target, plan.order), lower)
        x = jnp.concatenate([x[: plan.listed] * inverses, solve_tail(x[plan.listed :])])
        return gather(_sweep(_backward, plan.substitutions, reverse=True)(x, lower), plan.ranks)

    return solve


def _dense(matrix: jax.Array, negative: int) -> Map:
    """The same for a lower triangle whose first block is negative, by two Cholesky factors."""
    if negative in (0, len(matrix)):
        sign = -1 if negative else 1
        factor = cholesky(sign * matrix) if len(matrix) else None
        return lambda v: v if factor is None else sign * solve_factorised(factor, v)
    first, coupling = cholesky(-matrix[:negative, :negative]), matrix[negative:, :negative]
    half = solve_lower(first, coupling.T)
    second = cholesky(matrix[negative:, negative:] + half.T @ half)

    def solve(target: jax.Array) -> jax.Array:
        top, bottom = target[:negative], target[negative:]
        x = solve_factorised(second, bottom + solve_lower(first, top) @ half)
        return jnp.concatenate([solve_factorised(first, x @ coupling - top), x])

    return solve
