"""One answer for all members of a `vmap`, so that they share loop counters and branches."""

from typing import Any

import jax
import jax.numpy as jnp


@jax.custom_batching.custom_vmap
def worst_member(x: jax.Array) -> jax.Array:
    """A scalar as it is; under `vmap`, its maximum over the batch, as one unbatched scalar.

    A loop on a batched condition selects its whole state at every turn, and makes every counter in
    it batched too. On this one it does neither.
    """
    return x


@worst_member.def_vmap
def _over_members(size: int, batched: Any, x: jax.Array) -> tuple[jax.Array, bool]:
    return worst_member(jnp.max(x) if size else jnp.zeros((), x.dtype)), False
