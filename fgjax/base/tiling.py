"""How many members fit in the cache, and a batching rule that runs so many at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.limits import size_in_bytes
from fgjax.base.platforms import has_one_cpu, lazily_by_platform
from fgjax.base.programs import opened
from fgjax.base.unstable import custom_vmap
from fgjax.base.vectors import PyTree

CACHE_BYTES = 2**19  # half of a typical core's L2 cache
COPIES = 12  # vectors like its result that a solver's loop keeps
WIDEST_CPU_TILE = 256  # wider tiles gain nothing, and wait longer for their slowest
_NARROWEST = 16  # members under `vmap`, where XLA can share a tile's kernels among the cores
_FEWEST_TILES = 3  # with fewer, one more loop costs what tiles save


def width_for(size: int, member_bytes: int, budget: int, least: int, most: float) -> int:
    """The widest tile that fits a budget of bytes, evened out over a batch of `size`."""
    widest = max(budget // max(member_bytes, 1), least)
    widest = int(min(2 ** (widest.bit_length() - 1), most))
    return max(-(-size // max(-(-size // widest), 1)), 1)


def in_tiles(function: Callable[[], PyTree], x: PyTree) -> PyTree:
    """`function()`, a solve for variables like `x`. A wide `vmap` on a CPU runs it in tiles.

    A tile stays in the cache, and waits only for its own slowest member.
    """
    if not has_one_cpu():  # tiles would take a sharded batch in turn
        return function()
    program, arrays, restore = opened(function)
    if program.jaxpr.effects:  # such as a sum over the batch, or a progress bar
        return restore(program(*arrays))
    state_bytes = COPIES * size_in_bytes(x)

    def over_members(size: int, is_mapped: Sequence[bool], *arrays: jax.Array) -> Any:
        pairs, mapped = list(zip(arrays, is_mapped, strict=True)), _Mapped(program, is_mapped)
        if not all(isinstance(length, int) for array in arrays for length in array.shape):
            return mapped(*arrays), mapped.varies  # `jax.export` has left a size open
        own = max(size_in_bytes(array) // max(size, 1) for array, flag in pairs if flag)
        # Each tile reads all that is shared, which must not outweigh its own data.
        budget = max([CACHE_BYTES] + [size_in_bytes(array) for array, flag in pairs if not flag])
        most = WIDEST_CPU_TILE * budget / CACHE_BYTES
        width = width_for(size, own + state_bytes, budget, _NARROWEST, most)
        if size <= (_FEWEST_TILES - 1) * width:
            return mapped(*arrays), mapped.varies
        on_cpu = functools.partial(mapped.in_tiles, size, width)
        return lazily_by_platform(on_cpu, mapped, *arrays), mapped.varies

    tiled = custom_vmap(program)
    tiled.def_vmap(over_members)
    return restore(tiled(*arrays))


def tile_starts(size: int, width: int) -> jax.Array:
    """The first member of each tile. The last tile is moved back to fit, so it overlaps."""
    return jnp.minimum(jnp.arange(0, size, width), size - width)


def untiled(tiles: jax.Array, size: int) -> jax.Array:
    """The members of such tiles, in order."""
    count, width = tiles.shape[:2]
    rows, whole = tiles.reshape(count * width, *tiles.shape[2:]), size - size % width
    return jnp.concatenate([rows[:whole], rows[whole : whole + width][width - size + whole :]])


class _Mapped:
    """`vmap` of a program. Results that all members share, such as factors, are not repeated."""

    def __init__(self, program: Callable[..., list[jax.Array]], is_mapped: Sequence[bool]) -> None:
        self.program, self.axes = program, tuple(0 if flag else None for flag in is_mapped)
        self.varies: list[bool] = []  # for each result, once it has been called

    def __call__(self, *arrays: jax.Array) -> list[jax.Array]:
        def sorted_out(*arrays: jax.Array) -> list[list[jax.Array]]:
            results = self.program(*arrays)
            self.varies = _are_mapped(results)
            pairs = list(zip(results, self.varies, strict=True))
            return [[each for each, flag in pairs if flag == kind] for kind in (False, True)]

        groups = [iter(group) for group in jax.vmap(sorted_out, self.axes, [None, 0])(*arrays)]
        return [next(groups[flag]) for flag in self.varies]

    def in_tiles(self, size: int, width: int, *arrays: jax.Array) -> list[jax.Array]:
        """The same results, `width` members at a time."""

        def one_tile(start: jax.Array) -> list[jax.Array]:
            def part(array: jax.Array, axis: int | None) -> jax.Array:
                return array if axis is None else jax.lax.dynamic_slice_in_dim(array, start, width)

            return self(*map(part, arrays, self.axes))

        tiles = jax.lax.map(one_tile, tile_starts(size, width))
        results = zip(tiles, self.varies, strict=True)
        return [untiled(each, size) if flag else each[0] for each, flag in results]


def _are_mapped(arrays: list[jax.Array]) -> list[bool]:
    """Which arrays the innermost `vmap` maps."""
    seen: list[list[bool]] = []

    def note(size: int, is_mapped: Sequence[bool], *arrays: jax.Array) -> Any:
        seen.append(list(is_mapped))
        return [], []

    probe = custom_vmap(lambda *_: [])
    probe.def_vmap(note)
    probe(*arrays)
    return seen[0] if seen else [False] * len(arrays)
