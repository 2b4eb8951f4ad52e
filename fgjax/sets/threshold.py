"""Projections on the simplex and the l1 ball, by a threshold iteration that needs no sort."""

import jax
import jax.numpy as jnp

from fgjax.base import vectors
from fgjax.base.vectors import Scalar, peak, ratio
from fgjax.sets.flat import clamped

_State = tuple[jax.Array, jax.Array, jax.Array]


def _count(mask: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """The number of true entries, exact at any length."""
    return vectors.total(mask.astype(dtype)) if mask.size < 2**24 else jnp.sum(mask)


def _below(v: jax.Array, top: jax.Array, total: jax.Array, guess: jax.Array | None) -> jax.Array:
    """A start for the threshold. That of any guessed support is no higher than the true one."""
    if guess is None:
        return top - total
    level = (vectors.total(jnp.where(guess, v, 0)) - total) / _count(guess, v.dtype)
    return jnp.fmax(top - total, level - 32 * jnp.finfo(v.dtype).eps * (abs(level) + total))


def _threshold(v: jax.Array, start: jax.Array, total: jax.Array) -> jax.Array:
    """The τ with Σ max(v − τ, 0) = total, by Newton's method from below (Michelot's algorithm).

    The support shrinks in every pass but the last, so the loop ends on any input.
    """
    caution = 1 - 32 * jnp.finfo(v.dtype).eps  # so that rounding never steps over small entries

    def step(state: _State) -> _State:
        level, previous, _ = state
        count = _count(v > level, v.dtype).astype(jnp.int32)
        excess = vectors.total(jnp.maximum(v - level, 0)) - total
        level += caution * ratio(excess, count.astype(v.dtype))
        return level, count, (count < previous) & (count > 1)

    first = (start, jnp.int32(v.size + 1), jnp.asarray(True))
    return jax.lax.while_loop(lambda state: state[2], step, first)[0]


@jax.jit  # or each eager call would compile the loop again
def project_simplex(vector: jax.Array, total: Scalar, guess: jax.Array | None = None) -> jax.Array:
    """The nearest point to a flat `vector` whose entries are at least 0 and sum to `total`.

    A `guess` at which entries stay positive saves passes.
    """
    if vector.size == 0:
        return vector
    total = jnp.asarray(total, vector.dtype)
    top = peak(jax.lax.stop_gradient(vector))
    # Far from 0, subtracting the top is exact on the support. Near 0 it would round small entries.
    shift = jnp.where(jnp.abs(top) > 2 * total, top, 0)
    v = jnp.where(jnp.isinf(top) & (vector == top), 0, vector - shift)
    top = jnp.where(shift == 0, top, 0)
    start = _below(v, top, total, guess)
    level = _threshold(*jax.lax.stop_gradient((v, start, total)))

    # On a known support the projection is affine, which gives derivatives of every order.
    support = (v > level) | (v == top)
    kept = jnp.where(support & (total != 0), v - level, 0)
    excess = (vectors.total(kept) - total) / _count(support, v.dtype)
    return clamped(jnp.where(support | jnp.isnan(level), kept - excess, 0), 0, jnp.inf)


def project_l1_ball(vector: jax.Array, radius: Scalar) -> jax.Array:
    """The nearest point to a flat `vector` whose absolute entries sum to at most `radius`."""
    sizes = jnp.abs(vector)
    inside = (jnp.sum(sizes) <= radius) & (radius > 0)
    return jnp.where(inside, vector, jnp.sign(vector) * project_simplex(sizes, radius))
