"""Projections on the simplex and the l1 ball, by a threshold iteration that needs no sort."""

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, ratio
from fgjax.sets.flat import clamped

_State = tuple[jax.Array, jax.Array, jax.Array]


def _threshold(v: jax.Array, top: jax.Array, total: jax.Array) -> jax.Array:
    """The τ with Σ max(v − τ, 0) = total, by Newton's method from below (Michelot's algorithm).

    The support shrinks in every pass but the last, so the loop ends on any input.
    """
    caution = 1 - 32 * jnp.finfo(v.dtype).eps  # so that rounding never steps over small entries

    def step(state: _State) -> _State:
        level, previous, _ = state
        count = jnp.sum(v > level, dtype=jnp.int32)
        excess = jnp.sum(jnp.maximum(v - level, 0)) - total
        level += caution * ratio(excess, count.astype(v.dtype))
        return level, count, (count < previous) & (count > 1)

    start = (top - total, jnp.int32(v.size + 1), jnp.asarray(True))
    return jax.lax.while_loop(lambda state: state[2], step, start)[0]


@jax.jit  # or each eager call would compile the loop again
def project_simplex(vector: jax.Array, total: Scalar) -> jax.Array:
    """The nearest point to a flat `vector` whose entries are at least 0 and sum to `total`."""
    if vector.size == 0:
        return vector
    total = jnp.asarray(total, vector.dtype)
    top = jnp.max(jax.lax.stop_gradient(vector))
    # Far from 0, subtracting the top is exact on the support. Near 0 it would round small entries.
    shift = jnp.where(jnp.abs(top) > 2 * total, top, 0)
    v = jnp.where(jnp.isinf(top) & (vector == top), 0, vector - shift)
    top = jnp.where(shift == 0, top, 0)
    level = _threshold(*jax.lax.stop_gradient((v, top, total)))

    # On a known support the projection is affine, which gives derivatives of every order.
    support = (v > level) | (v == top)
    kept = jnp.where(support & (total != 0), v - level, 0)
    excess = (jnp.sum(kept) - total) / jnp.sum(support, dtype=v.dtype)
    return clamped(jnp.where(support | jnp.isnan(level), kept - excess, 0), 0, jnp.inf)


def project_l1_ball(vector: jax.Array, radius: Scalar) -> jax.Array:
    """The nearest point to a flat `vector` whose absolute entries sum to at most `radius`."""
    sizes = jnp.abs(vector)
    inside = (jnp.sum(sizes) <= radius) & (radius > 0)
    return jnp.where(inside, vector, jnp.sign(vector) * project_simplex(sizes, radius))
