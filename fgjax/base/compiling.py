"""How a plain call, one outside every JAX transformation, is compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from fgjax.base.unstable import eval_context, get_opaque_trace_state

# A solve is a hundred small kernels. XLA's older CPU emitters compile them in half the time, and
# run them as fast or faster.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# On short arrays the time goes into starting kernels, and optimising them doubles the first call.
_SMALL_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,"
    "while-loop-trip-count-annotator,cpu-parallel-task-assigner",
    "xla_cpu_parallel_codegen_split_count": 1,  # splitting costs more than a second core saves
}
# When every core has its own tile, handing kernels or parts of them to another only loses time.
# This schedule reuses buffers, so the kernels run in order and their data stay in the cache.
_ONE_CORE_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# LLVM leaves a CPU's widest registers unused unless asked. It still keeps to those that exist.
_WIDE_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def is_plain_call() -> bool:
    """Whether no transformation is tracing this code."""
    here = get_opaque_trace_state()
    with eval_context():
        return here == get_opaque_trace_state()


@functools.cache
def plain_options(
    is_small: bool = False, is_one_core: bool = False, is_wide: bool = False
) -> dict[str, Any]:
    """The compiler options for a plain call, as far as this platform and this XLA have them."""
    if jax.default_backend() != "cpu":
        return {}
    own = (_ONE_CORE_OPTIONS if is_one_core else {}) | (_SMALL_OPTIONS if is_small else {})
    own |= _WIDE_OPTIONS if is_wide else {}
    return next(filter(_are_accepted, (_CPU_OPTIONS | own, own, _CPU_OPTIONS)), {})


def _are_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def solver_jit(
    *static_argnums: int, is_small: Callable[..., bool] = lambda *_: False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, with `plain_options` where JAX allows them: at the top level.

    `is_small` tells from the arguments whether the arrays are too short to be worth optimising for.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static_argnums)

        @functools.cache
        def plain(small: bool) -> Callable[..., Any]:
            options = plain_options(small)
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        return lambda *args: (plain(is_small(*args)) if is_plain_call() else nested)(*args)

    return decorate
