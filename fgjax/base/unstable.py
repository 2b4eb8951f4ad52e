"""Every part of JAX that the package uses and that JAX does not promise to keep.

When a new release of JAX moves one of these, this is the file to mend. The parameters of JAX's own
primitives are read only in `detaching.py`, `fingerprints.py`, `affine.py`, `products.py`,
`widening.py`, `dependence.py` and `batching/deferring.py`.
"""

import contextlib
from collections.abc import Callable
from typing import Any

from jax.core import Tracer, eval_context, eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental import sparse
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    get_opaque_trace_state,
    jaxprs_in_params,
    primitives,
)
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

try:
    from jaxlib.xla_client import execution_stream_id
except ImportError:  # the blocks of a batch then run in turn, with the same results
    execution_stream_id = contextlib.nullcontext  # type: ignore[assignment]

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # a short loop is then several kernels, with the same results

    def set_xla_metadata(x: Any, **_: str) -> Any:  # type: ignore[misc]
        """The arrays, with no mark."""
        return x


def add_cpu_pass(name: str, function: Callable[[bytes], bytes | None]) -> bool:
    """Have XLA hand each CPU program to a function, once it is scheduled. False if it cannot."""
    try:
        from jax.extend import xla

        stage = xla.PipelineStage.POST_SCHEDULER
        xla.register_hlo_module_transformation(function, name=name, stage=stage, platforms="cpu")
    except (ImportError, AttributeError, TypeError, NotImplementedError):
        return False  # a solve's kernels then stay apart, with the same results
    return True


def remove_cpu_pass(name: str) -> None:
    """Undo `add_cpu_pass`."""
    from jax.extend import xla

    xla.clear_hlo_module_transformation(name, xla.PipelineStage.POST_SCHEDULER, "cpu")


__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "SymbolicZero",
    "Tracer",
    "Var",
    "ad",
    "add_cpu_pass",
    "batching",
    "custom_vmap",
    "dce_jaxpr",
    "eval_context",
    "eval_jaxpr",
    "execution_stream_id",
    "get_opaque_trace_state",
    "ir",
    "jaxprs_in_params",
    "mlir",
    "primitives",
    "remove_cpu_pass",
    "set_xla_metadata",
    "sparse",
    "stablehlo",
]
