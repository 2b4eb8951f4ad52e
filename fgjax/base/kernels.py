"""A loop over short vectors, compiled for a CPU as one kernel that takes the members in turn.

XLA otherwise starts a kernel for each line of the loop, and under `vmap` every member waits for the
slowest. It can compile a whole call as one function, but only from operations that need no library.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.platforms import has_one_cpu, lazily_by_platform
from fgjax.base.programs import isolated, opened
from fgjax.base.unstable import Jaxpr, JaxprEqn, custom_vmap, jaxprs_in_params, set_xla_metadata
from fgjax.base.vectors import PyTree, take

Function = Callable[..., list[jax.Array]]

_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}
_LONGEST_REDUCTION = 2048  # entries; XLA hands twice as many to a library
_ROWS = 16  # of the matrix that XLA is tried on
_INLINE = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim clamp concatenate cond
    convert_element_type copy custom_vmap_call div dynamic_slice dynamic_update_slice eq exp ge
    gt integer_pow iota is_finite jit le log lt max min mul ne neg not optimization_barrier or pad
    platform_index pow rem reshape rev scan select_n sign slice split sqrt square squeeze stack
    stop_gradient sub transpose while""".split()  # noqa: SIM905
)
_REDUCTIONS = {"dot_general", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}


def in_one_kernel(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, as one kernel if the platform and its operations allow."""
    if not (has_one_cpu() and _has_kernels()):  # a kernel cannot talk to another device
        return function()
    program, arrays, restore = opened(function)
    if not _needs_no_library(program.jaxpr):
        return restore(program(*arrays))
    return restore(_member_by_member(program, program)(*arrays))


def _needs_no_library(program: Jaxpr) -> bool:
    def on_cpu(equation: JaxprEqn) -> list[Jaxpr]:
        inner = list(jaxprs_in_params(equation.params))
        platforms = equation.params.get("branches_platforms") or [None]
        return inner[:1] if platforms[0] == ("cpu",) else inner

    return all(_is_inline(e) and all(map(_needs_no_library, on_cpu(e))) for e in program.eqns)


def _is_inline(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in _REDUCTIONS:
        return name in _INLINE
    inputs: list[Any] = [x.aval for x in equation.invars]
    result: Any = equation.outvars[0].aval
    if name == "dot_general" and any(x.dtype != result.dtype for x in inputs):
        return False
    is_matrix_vector = sorted(x.ndim for x in inputs) == [1, 2] and result.ndim == 1
    is_short = max(x.size for x in inputs) <= _LONGEST_REDUCTION
    return is_short or (is_matrix_vector and min(x.size for x in (*inputs, result)) > 1)


def _marked(program: Function) -> Function:
    """The program as a marked call, which reads every operand: XLA aborts on an unread one."""

    def call(*arrays: jax.Array) -> list[jax.Array]:
        @jax.jit
        def kernel(always: jax.Array, *given: jax.Array) -> list[jax.Array]:
            rest = iter(given)
            every = [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in arrays]
            for x in given:
                always |= x[(0,) * x.ndim] != 0
            return isolated(jax.jit(lambda every: program(*every)), every, always)

        operands = jax.lax.optimization_barrier([True, *(x for x in arrays if x.size)])
        return set_xla_metadata(kernel(*operands), **_MARKS)

    return call


def _member_by_member(program: Function, elsewhere: Function) -> Function:
    """The program as a kernel on a CPU. On other platforms its members step together."""

    def over_members(size: int, is_mapped: Sequence[bool], *arrays: jax.Array) -> Any:
        def in_turn(*arrays: jax.Array) -> list[jax.Array]:
            def one_member(index: jax.Array) -> list[jax.Array]:
                pairs = zip(arrays, is_mapped, strict=True)
                return program(*(_share(x, index) if flag else x for x, flag in pairs))

            return jax.lax.map(one_member, jnp.arange(size))

        # The rule is given anew, since there may be another `vmap` outside.
        together = jax.vmap(elsewhere, tuple(0 if flag else None for flag in is_mapped))
        has_members = isinstance(size, int) and size > 0  # `jax.export` may leave it open
        results = (_member_by_member(in_turn, together) if has_members else together)(*arrays)
        return results, [True] * len(results)

    kernel = custom_vmap(lambda *arrays: lazily_by_platform(_marked(program), elsewhere, *arrays))
    kernel.def_vmap(over_members)
    return kernel


def _share(batch: jax.Array, index: jax.Array) -> jax.Array:
    """One member's array, copied as one long row, since XLA copies short ones entry by entry."""
    return take(batch.reshape(len(batch), -1), index).reshape(batch.shape[1:])


@functools.cache
def _has_kernels() -> bool:
    """Whether this XLA, with the user's flags, compiles a marked call and keeps it whole."""

    def example(matrix: jax.Array) -> list[jax.Array]:
        return [(matrix[0, :_ROWS] @ matrix).sum(), matrix * matrix - matrix]

    matrix = jax.ShapeDtypeStruct((_ROWS, _LONGEST_REDUCTION), jnp.float32)
    try:
        with jax.disable_jit(False):
            return " call(" in (jax.jit(_marked(example)).lower(matrix).compile().as_text() or "")
    except jax.errors.JaxRuntimeError:
        return False
