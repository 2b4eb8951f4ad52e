"""Arrays brought to order 1, so that their squares neither overflow nor underflow."""

import jax
import jax.numpy as jnp

from fgjax.base.vectors import clip, largest, where


def unit_for(peak: jax.Array) -> jax.Array:
    """What to divide by, given the largest absolute entry: a normal number, and 1 for 0."""
    tiny = jnp.finfo(peak.dtype).tiny
    return where(peak == 0, 1, clip(peak, tiny, 1 / tiny))


@jax.jit
def rescaled(v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`v / unit` and `unit`, a constant of the size of the largest entry, or 1 at 0.

    Infinite entries become ±1 and the rest 0, which is the limit of the direction.
    """
    peak = jax.lax.stop_gradient(largest(v))
    unit, infinite = unit_for(peak), jnp.isinf(peak)
    direction = where(infinite, jnp.sign(v) * jnp.isinf(v), v / unit)
    return direction, where(infinite, peak, unit)


def infinities(v: jax.Array) -> jax.Array:
    """±1 at the infinite entries, and 0 elsewhere."""
    return where(jnp.isinf(v), jnp.sign(v), 0)
