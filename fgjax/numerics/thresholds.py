"""Clipping and thresholding, and the projections that find their threshold without a sort."""

import jax
import jax.numpy as jnp

from fgjax.base import vectors
from fgjax.base.programs import inlined
from fgjax.base.vectors import Scalar, clip, peak, ratio, where
from fgjax.numerics.roots import decreasing_root

_State = tuple[jax.Array, jax.Array, jax.Array]


SUM_ROUNDING = 8  # the error allowed in a capped sum, in units of the last place of the total
_CAUTION = 32  # roundings by which a threshold is held back, so that it never passes the true one
_EXACT_COUNT = 2**24  # float32 counts exactly up to here
_OVERSHOOT = 1024  # a bracket is widened by one part in this, more than any rounding
_HEADROOM = 8  # entries are kept this far below the largest float, so that differences are finite


def corner(scores: jax.Array) -> jax.Array:
    """The unit vector at the first largest score; NaN if any score is."""
    if scores.size == 0:
        return scores
    chosen = (jnp.arange(scores.size) == jnp.argmax(scores)).astype(scores.dtype)
    return where(jnp.isnan(scores).any(), jnp.nan, chosen)


def clamped(v: jax.Array, lower: jax.Array | float, upper: jax.Array | float) -> jax.Array:
    """`clip` with the derivative of `v`, for values that only rounding has put out of range."""
    fixed = jax.lax.stop_gradient(v)
    return jax.lax.stop_gradient(clip(v, lower, upper)) + (v - fixed)


def project_box(v: jax.Array, lower: Scalar, upper: Scalar) -> jax.Array:
    """`clip`, with slope 0 rather than ½ at a bound, so that its Jacobian is a projector."""
    return where(v <= lower, lower, where(v >= upper, upper, v))


@inlined
def soft_threshold(x: jax.Array, level: jax.Array, below: jax.Array | None = None) -> jax.Array:
    """Move towards 0 by `level`, or by `below` from below, and stop there.

    Level 0 has derivative 1 everywhere.
    """
    stops = jnp.abs(x) < level if below is None else (-below < x) & (x < level)
    below = level if below is None else below
    return where(stops, 0, where(x < 0, x + below, where(x > 0, x - level, x)))


def _count(mask: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """The number of true entries, exact at any length."""
    return vectors.total(mask.astype(dtype)) if mask.size < _EXACT_COUNT else jnp.sum(mask)


def _below(v: jax.Array, top: jax.Array, total: jax.Array, guess: jax.Array | None) -> jax.Array:
    """A start for the threshold. That of any guessed support is no higher than the true one."""
    if guess is None:
        return top - total
    level = (vectors.total(where(guess, v, 0)) - total) / _count(guess, v.dtype)
    return jnp.fmax(top - total, level - _CAUTION * jnp.finfo(v.dtype).eps * (abs(level) + total))


def _threshold(v: jax.Array, start: jax.Array, total: jax.Array, steps: Scalar = None) -> jax.Array:
    """The τ with Σ max(v − τ·steps, 0) = total, by Newton's method from below (Michelot, 1986).

    The support shrinks in every pass but the last, so the loop ends on any input.
    """
    caution = 1 - _CAUTION * jnp.finfo(v.dtype).eps

    def step(state: _State) -> _State:
        level, previous, _ = state
        cut = level if steps is None else level * steps
        count = _count(v > cut, v.dtype).astype(jnp.int32)
        slope = count.astype(v.dtype) if steps is None else vectors.total((v > cut) * steps)
        level += caution * ratio(vectors.total(jnp.maximum(v - cut, 0)) - total, slope)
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
    shift = where(jnp.abs(top) > 2 * total, top, 0)
    v = where(jnp.isinf(top) & (vector == top), 0, vector - shift)
    top = where(shift == 0, top, 0)
    start = _below(v, top, total, guess)
    level = _threshold(*jax.lax.stop_gradient((v, start, total)))

    # On a known support the projection is affine, which gives derivatives of every order.
    support = (v > level) | (v == top)
    kept = where(support & (total != 0), v - level, 0)
    excess = (vectors.total(kept) - total) / _count(support, v.dtype)
    return clamped(where(support | jnp.isnan(level), kept - excess, 0), 0, jnp.inf)


def project_l1_ball(vector: jax.Array, radius: Scalar) -> jax.Array:
    """The nearest point to a flat `vector` whose absolute entries sum to at most `radius`."""
    sizes = jnp.abs(vector)
    inside = (jnp.sum(sizes) <= radius) & (radius > 0)
    return where(inside, vector, jnp.sign(vector) * project_simplex(sizes, radius))


@jax.jit
def project_l1_ball_by_entry(vector: jax.Array, radius: Scalar, steps: jax.Array) -> jax.Array:
    """The point of the ball that minimises Σ(u − vector)²/steps. Each entry shrinks by τ·step."""
    sizes, steps = jnp.abs(vector), steps / peak(steps)
    fixed, shares, target = jax.lax.stop_gradient((sizes, steps, radius))
    level = _threshold(fixed, jnp.zeros((), vector.dtype), target, shares)
    support = (fixed > level * shares) & (radius > 0)
    kept, steps = where(support, sizes - level * steps, 0), where(support, steps, 0)
    kept -= steps * ratio(vectors.total(kept) - radius, vectors.total(steps))
    inside = (jnp.sum(sizes) <= radius) & (radius > 0)
    return where(inside, vector, jnp.sign(vector) * clamped(kept, 0, jnp.inf))


def _capped_level(v: jax.Array, cap: jax.Array, total: jax.Array, start: jax.Array) -> jax.Array:
    """The τ with Σ clip(v − τ, 0, cap) = total."""
    cap = jnp.minimum(cap, 2 * total)

    def excess(level: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = v - level
        return jnp.sum(clip(y, 0, cap)) - total, -jnp.sum((y >= 0) & (y < cap), dtype=v.dtype)

    lowest = jnp.min(v) - 2 * total
    lower, upper = lowest - jnp.abs(lowest) / _OVERSHOOT, jnp.max(v)
    tolerance = SUM_ROUNDING * jnp.finfo(v.dtype).eps * total
    return decreasing_root(excess, clip(start, lower, upper), lower, upper, tolerance)


@jax.jit
def project_capped_simplex(v: jax.Array, cap: jax.Array, total: jax.Array) -> jax.Array:
    """The nearest point to a flat `v` whose entries lie in [0, `cap`] and sum to `total`."""
    limits = jnp.finfo(v.dtype)
    # Squeeze the largest entries, in their order, so that no difference overflows.
    y = project_box(v, limits.min / _HEADROOM, limits.max / _HEADROOM)
    y += jax.lax.stop_gradient(
        clip((v - y) / _HEADROOM, limits.min / _HEADROOM, limits.max / _HEADROOM)
    )
    # The level is only as fine as the entries near it, so move them to 0 and search again.
    for start in (jnp.sum((y - total / v.size) / v.size), jnp.zeros_like(total)):
        y -= _capped_level(*jax.lax.stop_gradient((y, cap, total, start)))

    capped = (y >= cap) & (total > 0)
    free = (y > 0) & ~capped & (total > 0)
    # Where the caps alone make up the total, entries within rounding of a bound are at it.
    room = jnp.sum(where(free, jnp.minimum(y, cap - y), 0))
    vertex = room <= 2 * SUM_ROUNDING * limits.eps * total
    capped, free = capped | (vertex & free & (y > cap / 2)), free & ~vertex

    # With the bounds that hold known, the projection is affine, which gives its derivatives.
    x = where(capped, cap, where(free, y, 0))
    x -= free * ratio(jnp.sum(x) - total, jnp.sum(free, dtype=v.dtype))
    return where(jnp.isnan(v).any(), jnp.nan, clamped(x, 0, cap))
