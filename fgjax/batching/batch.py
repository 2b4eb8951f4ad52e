"""`vmap` in cache-sized tiles, across the CPU's cores or across devices."""

import contextlib
import functools
import os
import re
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fgjax.base.checks import as_count, as_data
from fgjax.base.compiling import is_plain_call, plain_options, solver_jit
from fgjax.base.labels import check_labels
from fgjax.base.platforms import platform
from fgjax.base.progress import Bar, check_progress
from fgjax.base.sharding import on_auto_axes
from fgjax.base.tiling import tile_starts, untiled
from fgjax.base.unstable import execution_stream_id
from fgjax.base.vectors import PyTree
from fgjax.batching.deferring import may_defer, stop_deferring
from fgjax.batching.sparse import unpacked
from fgjax.batching.tiles import Member, has_long_vectors, member_of, tile_for

_BLOCKS_PER_CORE = 8  # at most: enough that a slow block leaves the other cores work to do
_TILES_PER_BLOCK = 32  # before there is a second one, since starting it costs about one tile
_BLOCKS_FOR_A_BAR = 50
_QUEUED_PER_CORE = 2  # blocks: none waits for Python, and an interrupt leaves few to run on
_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')  # see `numerics.factors`
_WAITS: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def batch(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    *,
    tile: int | None = None,
    devices: Sequence[Any] | Mesh | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """`jax.vmap(fn, in_axes)`, compiled, faster, and in bounded memory.

    The batch is cut into tiles that are solved one after another, so a tile's data stays in the
    cache and a slow member delays only its own tile. A plain call spreads the tiles over every CPU
    core. Under `jit` or `grad` they run in one loop; for gradients on every core, batch
    `jax.grad(fn)`. Each plain call traces `fn` anew, unless you pass `jax.jit(fn)`.

    Args:
        fn: the function of one member.
        in_axes: which axis of each argument is the batch, or None, as for `jax.vmap`.
        tile: members solved together. By default it is chosen from their size and the platform.
        devices: devices, or a mesh, to shard the batch over. Each runs its own tiles with no
            communication, and the result stays sharded if they divide the batch evenly.
        progress: whether to show a progress bar.

    >>> solve = lambda a: fg.minimize(lambda x: a * x**2 / 2 - x, 0.0)
    >>> fg.batch(solve)(jnp.array([1.0, 2.0, 4.0])).x.round(3)
    Array([1.  , 0.5 , 0.25], dtype=float32)
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of one member. Found {fn!r}.")
    tile = None if tile is None else as_count(tile, "tile", least=1)
    mesh, progress = _mesh(devices), check_progress(progress)

    def run(member: Member, mapped: list[Any], is_local: bool) -> PyTree:
        size = member.size(mapped)
        if mesh is not None and size:
            width = tile or tile_for(member, -(-size // mesh.size), mesh.devices.flat[0].platform)
            return _sharded(member, mapped, width, mesh, progress)
        cores = _cores() if is_local and platform() == "cpu" else 1
        width = min(tile or tile_for(member, -(-size // cores), platform()), size)
        if size > width and (cores > 1 or (progress and is_plain_call())):
            return _in_blocks(member, mapped, width, cores, progress)
        if size > width and is_local:
            return _in_place(member, mapped, width)
        return _tiled(member, mapped, width, progress)

    @on_auto_axes
    @functools.wraps(fn)
    def batched(*args: Any, **kwargs: Any) -> Any:
        check_labels({"args": args, **kwargs})
        args, kwargs = as_data(args, "args"), as_data(kwargs, "kwargs")
        member, mapped = member_of(fn, in_axes, args, kwargs)
        is_local = is_plain_call() and _on_one_device(jax.tree.leaves((member, mapped)))
        if is_local and mesh is None and not progress and may_defer(member.closure):
            results, needs_fallback = run(member._replace(defers=True), mapped, is_local)
            if not np.any(jax.device_get(needs_fallback)):
                return unpacked(results)
            stop_deferring(member.closure)
        try:
            return unpacked(run(member, mapped, is_local))
        except FloatingPointError as error:
            who, cause = _culprit(member, mapped) or ("a member", error)
            raise FloatingPointError(
                f"`fn` gave nan or inf for {who} of the batch, and `jax_debug_nans` or "
                f"`jax_debug_infs` is on ({cause}). Turn it off to find every such member by its "
                "result or its `status`, or call `fn` on that member alone."
            ) from cause

    return batched


def _culprit(member: Member, mapped: list[Any]) -> tuple[str, FloatingPointError] | None:
    """The first member that fails alone, and its error. In a loop, JAX names only the loop."""
    if not is_plain_call():
        return None
    pairs = list(zip(map(_copied_once, mapped), member.axes, strict=True))
    for index in range(member.size(mapped)):
        with jax.debug_nans(False), jax.debug_infs(False):
            alone = [jax.lax.dynamic_slice_in_dim(x, index, 1, axis) for x, axis in pairs]
        try:
            _tiled(member, alone, 1, False)
        except FloatingPointError as error:
            return f"member {index}", error
    return None


def _mesh(devices: Any) -> Mesh | None:
    if devices is None:
        return None
    listed = np.ravel(devices.devices if isinstance(devices, Mesh) else devices)
    if not listed.size or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"`devices` must be like `jax.devices()`, or a mesh. Found {devices!r}.")
    if isinstance(devices, Mesh):
        return Mesh(devices.devices, devices.axis_names)  # with automatic axes
    return Mesh(listed, ("batch",))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_one_device(arrays: list[Any]) -> bool:
    return all(len(x.devices()) == 1 for x in arrays if isinstance(x, jax.Array))


def _padded(x: jax.Array, length: int) -> jax.Array:
    """A longer batch. Padding repeats a real member, since zeros might never converge."""
    if len(x) == length:
        return x
    return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (length - len(x), *x.shape[1:]))])


def _solved(member: Member, tile: list[Any]) -> PyTree:
    """The results of a tile. A lone member is not mapped, so its branches stay branches."""
    if len(tile[0]) != 1:
        return jax.vmap(member)(tile)
    return jax.tree.map(lambda x: jnp.asarray(x)[None], member([x[0] for x in tile]))


@solver_jit(2, 3)
def _tiled(member: Member, mapped: list[Any], width: int, progress: bool) -> PyTree:
    """All tiles in one loop, which can be traced and differentiated."""
    mapped, bar = member.leading(mapped), _bar()
    size = len(mapped[0])
    count = -(-size // max(width, 1))
    if count <= 1 and not progress:
        return _solved(member, mapped)

    def one_tile(index: jax.Array, tile: list[Any]) -> PyTree:
        result = _solved(member, tile)
        if progress:
            solved = jnp.minimum((index + 1) * width, size)
            bar.show(solved, size, solved == size, **_figures(result))
        return result

    tiles = [_padded(x, count * width).reshape(count, width, *x.shape[1:]) for x in mapped]
    results = jax.lax.map(lambda each: one_tile(*each), (jnp.arange(count), tiles))
    return jax.tree.map(lambda x: x.reshape(count * width, *x.shape[2:])[:size], results)


@solver_jit(2, 3, 4)
def _sharded(member: Member, mapped: list[Any], width: int, mesh: Mesh, progress: bool) -> PyTree:
    """Each device runs the tiles of its own share."""
    mapped, split = member.leading(mapped), PartitionSpec(mesh.axis_names)
    size = len(mapped[0])
    share = -(-size // mesh.size)

    def run(member: Member, mapped: list[Any]) -> PyTree:
        return _tiled(member, mapped, min(width, share), progress)

    results = jax.shard_map(
        run, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )(member.with_leading_axes(), [_padded(x, share * mesh.size) for x in mapped])
    return jax.tree.map(lambda x: x[:size], results)


def _block(member: Member, mapped: list[Any], starts: jax.Array, width: int) -> PyTree:
    """Some tiles, read in place from the whole batch."""

    def one_tile(start: jax.Array) -> PyTree:
        pairs = zip(mapped, member.axes, strict=True)
        tile = [jax.lax.dynamic_slice_in_dim(x, start, width, axis) for x, axis in pairs]
        return _solved(member, member.leading(tile))

    results = jax.lax.map(one_tile, starts)
    return jax.tree.map(lambda x: x.reshape(len(starts) * width, *x.shape[2:]), results)


@functools.cache
def _jitted_block(is_one_core: bool, is_wide: bool) -> Any:
    options = plain_options(is_one_core=is_one_core, is_wide=is_wide)
    return jax.jit(_block, static_argnums=3, compiler_options=options)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _joined(blocks: list[PyTree], size: int, width: int) -> PyTree:
    """The tiles' results in order."""

    def join(*parts: jax.Array) -> jax.Array:
        shape, count = parts[0].shape[1:], len(parts[0]) // width
        tiles = jnp.stack([x.reshape(count, width, *shape) for x in parts], axis=1)
        return untiled(tiles.reshape(count * len(parts), width, *shape), size)

    return jax.tree.map(join, *blocks)


@solver_jit(2)
def _in_place(member: Member, mapped: list[Any], width: int) -> PyTree:
    """All tiles in one loop, with no padded copy of the batch. Its gradient would be slow."""
    size = member.size(mapped)
    return _joined([_block(member, mapped, tile_starts(size, width), width)], size, width)


def _dealt(size: int, width: int, cores: int, progress: bool) -> np.ndarray:
    """Where each tile starts, with a row for each block."""
    count = -(-size // width)
    per_core = min(max(count // (cores * _TILES_PER_BLOCK), 1), _BLOCKS_PER_CORE)
    per_block = -(-count // max(cores * per_core, progress * _BLOCKS_FOR_A_BAR))
    # Tiles are dealt out in turn, since neighbours are often alike in difficulty.
    starts = np.arange(-(-count // per_block) * per_block) * width
    return np.minimum(starts, size - width).astype(np.int32).reshape(per_block, -1).T


def _in_blocks(member: Member, mapped: list[Any], width: int, cores: int, progress: bool) -> PyTree:
    """Blocks of tiles, side by side: XLA runs such small loops on one core each.

    JAX runs the calls of one stream in order, and those of different streams at once.
    """
    size, bar = member.size(mapped), _bar()
    blocks = _dealt(size, width, cores, progress)
    run = _jitted_block(cores > 1, has_long_vectors(member))
    member, mapped = jax.tree.map(_copied_once, (member, mapped))
    results = [run(member, mapped, blocks[0], width)]
    streams = _QUEUED_PER_CORE * cores
    if _waits_for_pool(run.trace(member, mapped, blocks[0], width)):
        streams = max(cores - 1, 1)
        jax.block_until_ready(results)

    def finish(index: int) -> None:
        result = jax.block_until_ready(results[index])
        if progress:
            bar.draw(min((index + 1) * blocks[0].size * width, size), size, False, _figures(result))

    with contextlib.closing(bar):
        if progress:
            bar.draw(0, size, False, {})
        for index in range(1, len(blocks)):
            if index >= streams:
                finish(index - streams)
            with execution_stream_id(1 + index % streams):
                results.append(run(member, mapped, blocks[index], width))
        joined = _joined(results, size, width)
        for index in range(len(blocks))[-streams:]:
            finish(index)
    return joined


def _copied_once(x: Any) -> Any:
    return jax.device_put(x) if isinstance(x, np.ndarray) else x


def _waits_for_pool(traced: Any) -> bool:
    """Whether a program has a batched LAPACK call, for which a thread of XLA's must stay free."""
    program = traced.jaxpr.jaxpr
    if program not in _WAITS:
        _WAITS[program] = bool(_BATCHED_LAPACK.search(traced.lower().as_text()))
    return _WAITS[program]


def _bar() -> Bar:
    return Bar("batch", "problem", keeps_worst=True)


def _figures(result: Any) -> dict[str, Any]:
    """The residuals and gaps, if the members return solutions or runs."""
    return {name: getattr(result, name) for name in ("residual", "gap") if hasattr(result, name)}
