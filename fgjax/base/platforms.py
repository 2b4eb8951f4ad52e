"""The one switch between the forms that suit a CPU and those that suit an accelerator.

`by_platform` leaves the choice to the platform that a program is lowered for. A choice of shapes or
dtypes cannot wait so long, and asks `platform` while the program is traced.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from fgjax.base.unstable import Primitive, batching, mlir

Form = Callable[..., Any]

# `with tracing_for("gpu")` takes that platform's forms on any device, so a CPU can test them.
tracing_for = jax.make_user_context(None)


def platform() -> str:
    """Where the code being traced is expected to run: "cpu", "gpu" or "tpu"."""
    device = tracing_for.value or jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def has_one_cpu() -> bool:
    """Whether the code is expected to run on a lone CPU device, so that no array is sharded."""
    return platform() == "cpu" and jax.device_count("cpu") == 1


def by_platform(on_cpu: Form, elsewhere: Form, *arrays: jax.Array) -> Any:
    """`on_cpu(*arrays)` in a program that is lowered for a CPU, and else `elsewhere(*arrays)`."""
    if tracing_for.value is not None:
        return (on_cpu if tracing_for.value == "cpu" else elsewhere)(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=on_cpu, default=elsewhere)


def lazily_by_platform(on_cpu: Form, elsewhere: Form, *arrays: jax.Array) -> list[jax.Array]:
    """The same for long forms: `elsewhere` is traced only if it is lowered.

    Both give a list. `elsewhere` may close over no traced value, and has no derivative.
    """
    kinds: list[Any] = []

    def first(*arrays: jax.Array) -> list[jax.Array]:
        results = on_cpu(*arrays)
        kinds[:] = map(jax.typeof, results)
        return results

    def second(*arrays: jax.Array) -> list[jax.Array]:
        if not kinds:  # the platform is known already
            return elsewhere(*arrays)
        form = jax.enable_x64(jax.enable_x64.value)(elsewhere)
        return _later.bind(*jax.lax.stop_gradient(arrays), form=form, kinds=tuple(kinds))

    return by_platform(first, second, *arrays)


def _run(*arrays: jax.Array, form: Form, kinds: Any) -> list[jax.Array]:
    return form(*arrays)


def _batched(axis: Any, arrays: Any, axes: Any, *, form: Form, kinds: Any) -> Any:
    if all(at is None for at in axes):
        return _later.bind(*arrays, form=form, kinds=kinds), [None] * len(kinds)

    def blank(*_: jax.Array) -> list[jax.Array]:
        return [jax.lax.full(kind.shape, 0, kind.dtype) for kind in kinds]

    mapped = functools.partial(jax.vmap, in_axes=tuple(axes), spmd_axis_name=axis.spmd_name)
    wider = tuple(jax.make_jaxpr(mapped(blank))(*arrays).out_avals)
    return _later.bind(*arrays, form=mapped(form), kinds=wider), [0] * len(kinds)


_later = Primitive("later")
_later.multiple_results = True
_later.def_impl(_run)
_later.def_abstract_eval(lambda *_, form, kinds: kinds)
mlir.register_lowering(_later, mlir.lower_fun(_run, multiple_results=True))
batching.fancy_primitive_batchers[_later] = _batched
