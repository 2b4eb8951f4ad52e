"""Loops and branches that the members of a `vmap` take together."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.unstable import custom_vmap
from fgjax.base.vectors import select


@custom_vmap
def worst_member(x: jax.Array) -> jax.Array:
    """An array as it is; under `vmap`, its maximum over the batch, as one unbatched array.

    A loop on a batched condition selects its whole state at every turn, and makes every counter in
    it batched too. On this one it does neither.
    """
    return x


@worst_member.def_vmap
def _over_members(size: int, batched: Any, x: jax.Array) -> tuple[jax.Array, bool]:
    return worst_member(jnp.max(x, axis=0) if size else jnp.zeros(x.shape[1:], x.dtype)), False


@custom_vmap
def is_live(active: jax.Array) -> jax.Array:
    """`active` under `vmap`, and otherwise True, for code that runs only if some member is active.

    A lone solve then compiles none of the selections that protect the finished members of a batch.
    """
    return jnp.ones_like(active)


@is_live.def_vmap
def _each_member(size: int, batched: Any, active: jax.Array) -> tuple[jax.Array, bool]:
    return active, batched[0]


@custom_vmap
def for_each_member(flag: jax.Array, *data: jax.Array) -> jax.Array:
    """`flag`. A `vmap` over any of the `data` maps it too, although it is the same for all."""
    return flag


@for_each_member.def_vmap
def _spread(size: int, batched: Any, flag: jax.Array, *data: jax.Array) -> tuple[jax.Array, bool]:
    flags = flag if batched[0] else jnp.broadcast_to(flag, (size, *flag.shape))
    return for_each_member(flags, *data), True


@custom_vmap
def _counted(count: jax.Array, shared: jax.Array, own: jax.Array) -> jax.Array:
    return count


@_counted.def_vmap
def _count_members(size: int, batched: Any, count: jax.Array, *arrays: jax.Array) -> Any:
    pairs = zip(arrays, batched[1:], strict=True)
    examples = (x.sum(axis=0) if is_mapped else x for x, is_mapped in pairs)
    return _counted(count * (0 if batched[1] else size), *examples), False


def sharing(shared: jax.Array, own: jax.Array) -> jax.Array:
    """How many members of a `vmap` over `own` have one and the same `shared`; 0 if it is mapped.

    The compiler sees a constant, so it computes neither array and drops a branch that is not taken.
    """
    return _counted(jnp.int32(1), shared, own)


def unless(done: jax.Array, result: Any, route: Callable[[], Any]) -> Any:
    """`result` if `done`, else `route()`. Unlike `cond`, a batch skips what no member needs."""

    def routed() -> Any:
        return select(is_live(~done), route(), result)

    return jax.lax.cond(worst_member(~done), routed, lambda: result)
