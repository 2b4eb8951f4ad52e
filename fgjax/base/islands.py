"""Float64 arithmetic inside a float32 program, for those members of a batch that need it.

JAX narrows float64 whenever it traces, batches or lowers with its 64-bit mode off. An island is one
operation that turns the mode on for each of these. It has no derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.platforms import has_one_cpu, lazily_by_platform, platform
from fgjax.base.unstable import (
    JaxprEqn,
    Primitive,
    Tracer,
    batching,
    eval_jaxpr,
    ir,
    mlir,
    stablehlo,
)
from fgjax.base.vectors import PyTree, take
from fgjax.base.widening import wider


def island_dtype(dtype: Any) -> np.dtype:
    """The precision of an island in a run in `dtype`. A TPU has no fast float64."""
    return np.dtype(dtype if platform() == "tpu" else np.float64)


def widened_for_island(tree: PyTree, dtype: Any) -> PyTree:
    """The arrays of a run in `dtype`, in an island's precision."""
    return tree if dtype == island_dtype(dtype) else jax.tree.map(wider, tree)


def island(
    function: Callable[[], PyTree], is_needed: jax.Array, width: int = 1, is_rare: bool = False
) -> PyTree:
    """`function()` in 64-bit mode where `is_needed`; elsewhere the result is arbitrary.

    It must return the caller's dtypes. Under `vmap` on one CPU device, the members that need it
    are taken `width` at a time, and the others cost nothing. One that `is_rare` is a fallback,
    which `fg.batch` does not compile until it is needed.
    """
    with jax.enable_x64():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)()
        # Constants may be float64, so only traced values pass through the narrow world outside.
        # An empty one would make XLA misread the island's calls of LAPACK.
        values = [np.zeros(x.shape, x.dtype) if 0 in np.shape(x) else x for x in closed.consts]
        is_traced = [isinstance(value, Tracer) for value in values]
        traced = [value for value in values if isinstance(value, Tracer)]

        def of_traced(*arrays: jax.Array) -> list[jax.Array]:
            given, pairs = iter(arrays), zip(values, is_traced, strict=True)
            return eval_jaxpr(closed.jaxpr, [next(given) if flag else x for x, flag in pairs])

        program = jax.make_jaxpr(of_traced)(*traced)
    operands = jax.lax.stop_gradient((is_needed, *traced))
    results = _island.bind(*operands, body=program, width=width, is_rare=is_rare)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def is_rare_island(equation: JaxprEqn) -> bool:
    """Whether it is an island that `is_rare`. Its first operand says if it is needed."""
    return equation.primitive is _island and equation.params["is_rare"]


def _called(body: Any, *arrays: jax.Array) -> list[jax.Array]:
    return eval_jaxpr(body.jaxpr, body.consts, *arrays)


def _zeros(body: Any, *batch: int) -> list[jax.Array]:
    return [jnp.zeros_like(kind, shape=(*batch, *kind.shape)) for kind in body.out_avals]


def _run(is_needed: jax.Array, *arrays: jax.Array, body: Any, **_: Any) -> list[jax.Array]:
    with jax.enable_x64():
        run = functools.partial(_called, body)
        return jax.lax.cond(is_needed, run, lambda *_: _zeros(body), *arrays)


def _lowered(context: Any, *operands: Any, **params: Any) -> Any:
    if context.dim_var_values:
        # An exported program hands its sizes and platform to every call, as integers of the mode.
        # So the island widens them, and shares no lowered function with the program outside.
        wide = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
        sizes = [stablehlo.convert(wide, size) for size in context.dim_var_values]
        module = context.module_context.replace(lowering_cache={}, cached_primitive_lowerings={})
        context = context.replace(dim_var_values=sizes, module_context=module)
    with jax.enable_x64():
        return mlir.lower_fun(_run, multiple_results=True)(context, *operands, **params)


def _in_turn(
    body: Any, width: int, axes: Sequence[Any], is_needed: jax.Array, arrays: Sequence[jax.Array]
) -> list[jax.Array]:
    """The results of the members that need them. A short last group repeats a member."""
    size = len(is_needed)
    places = jnp.cumsum(is_needed, dtype=jnp.int32)
    count, width = places[-1], min(width, size)

    def group(index: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
        ranks = jnp.minimum(index * width + jnp.arange(width, dtype=jnp.int32), count - 1)
        members = jnp.sum(places[None] <= ranks[:, None], axis=1, dtype=jnp.int32)
        pairs = list(zip(arrays, axes, strict=True))
        if width == 1:  # not mapped, so that its branches stay branches
            found = _called(
                body, *(x if at is None else take(x, members[0], at) for x, at in pairs)
            )
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=members[0], axis=0)
            return list(map(put, results, found))
        own = (x if at is None else jnp.take(x, members, at, mode="clip") for x, at in pairs)
        found = jax.vmap(functools.partial(_called, body), tuple(axes), axis_size=width)(*own)
        return [old.at[members].set(new) for old, new in zip(results, found, strict=True)]

    return jax.lax.fori_loop(jnp.int32(0), (count + width - 1) // width, group, _zeros(body, size))


def _batched(axis: Any, operands: Any, axes: Any, **params: Any) -> Any:
    is_needed, size, body = operands[0], axis.size, params["body"]
    if all(at is None for at in axes) and not body.effects:
        return _island.bind(*operands, **params), [None] * len(body.out_avals)
    # Members that share the flag share the problem, as the columns of a Jacobian do.
    takes_turns = axes[0] is not None and isinstance(size, int) and size > 0
    takes_turns = takes_turns and has_one_cpu() and not body.effects

    def together(_: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        options = {"axis_size": size, "axis_name": axis.name, "spmd_axis_name": axis.spmd_name}
        return jax.vmap(functools.partial(_called, body), tuple(axes[1:]), **options)(*arrays)

    def in_turn(is_needed: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        return _in_turn(body, params["width"], axes[1:], is_needed, arrays)

    def of_batch() -> list[jax.Array]:
        if takes_turns:
            return lazily_by_platform(in_turn, together, *operands)
        return together(*operands)

    results = island(of_batch, jnp.any(is_needed), is_rare=params["is_rare"])
    return results, [0] * len(results)


_island = Primitive("island")
_island.multiple_results = True
_island.def_impl(_run)
_island.def_effectful_abstract_eval(lambda *_, body, **__: (body.out_avals, body.effects))
mlir.register_lowering(_island, _lowered)
batching.fancy_primitive_batchers[_island] = _batched
