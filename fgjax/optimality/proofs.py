"""Proofs that a problem has no solution. Each is checked in full, whatever its source."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from fgjax.base.members import worst_member
from fgjax.base.vectors import ROUNDINGS, Scalar, inner, largest, ratio, total, where
from fgjax.numerics.operators import Map
from fgjax.optimality.error import row_sizes
from fgjax.optimality.splitting import Splitting

_MARGIN = 64  # roundings by which a proof must hold
_SMALL_ENTRIES = 1, 3 / 4, 1 / 2, 1 / 4  # powers of eps: shares of a direction's largest entry


def _resolution(x: jax.Array, eps: Scalar) -> Scalar:
    """The share of a proof's terms that may fail to cancel: less than the data can express."""
    return max(eps / ROUNDINGS**2, float(jnp.finfo(x.dtype).eps) ** 0.75)


def _proved(
    proves: Callable[[jax.Array], jax.Array], direction: jax.Array, sizes: jax.Array, is_due: Scalar
) -> jax.Array:
    """Whether a direction is a proof, once the entries of small `sizes` are dropped as noise."""

    def without_small(least: jax.Array) -> jax.Array:
        return proves(where(sizes >= least * largest(sizes), direction, 0))

    def check() -> jax.Array:
        shares = jnp.finfo(sizes.dtype).eps ** jnp.array(_SMALL_ENTRIES, sizes.dtype)
        return jax.lax.map(without_small, shares).any()

    if is_due is True:
        return check()
    return is_due & jax.lax.cond(worst_member(is_due), check, lambda: False)


def is_infeasible(
    splitting: Splitting,
    x: jax.Array,
    points: jax.Array,
    growth: jax.Array,
    x_scale: jax.Array,
    eps: Scalar,
    is_due: Scalar,
    completed: Map = jnp.asarray,
    noise: Scalar = 0.0,
) -> jax.Array:
    """Whether the multipliers' `growth` at their prox `points` proves that no x is feasible.

    Normals δ of the sets with Mᵀδ = 0 add up to an inequality that no x changes (Banjac, Goulart,
    Stellato and Boyd, 2019). It must be violated by more than x could mend in very many `x_scale`.
    `completed` may fill in a direction, and `noise` is what rounding has left of Mᵀ·growth.
    """
    if not splitting.coupled:
        return jnp.asarray(False)
    own, image = jnp.finfo(x.dtype).eps, splitting.image(x)
    data = row_sizes(splitting, points, x_scale * jnp.minimum(largest(x / x_scale), 1))
    x_scale = x_scale * (1 + largest(x / x_scale))
    sizes = splitting.magnitude(x_scale) + abs(points)
    is_separable = splitting.mask(lambda block: block.term.is_separable)

    def proves(growth: jax.Array) -> jax.Array:
        growth = completed(growth)
        reach = ratio(splitting.pooled(sizes, largest), splitting.pooled(abs(growth), largest))
        # Projecting from far along the growth gives exact normals, whatever the growth was.
        # Any multiple of a bound's normal is one, so it is sought as far as the proof can see.
        outside = points + where(is_separable, 1 / _resolution(x, eps), 1) * reach * growth
        point = splitting.nearest(outside)
        normals = where(is_separable | (point == points), growth, ratio(outside - point, reach))
        normals = where(point == outside, 0, normals)
        rounding = ROUNDINGS * own * splitting.adjoint_magnitude(normals) + noise
        imbalance = inner(jnp.maximum(abs(splitting.adjoint(normals)) - rounding, 0), x_scale)
        margin = _MARGIN * (inner(abs(normals), own * sizes) + inner(rounding, x_scale))
        margin += ROUNDINGS * eps * inner(abs(normals), data)
        is_proved = inner(normals, image - point) > margin + imbalance / _resolution(x, eps)
        return is_proved | _is_out_of_reach(splitting, x, normals, point, sizes, eps)

    weights = abs(growth) * sizes
    return _proved(proves, growth, splitting.pooled(weights, largest), is_due)


def _is_out_of_reach(
    splitting: Splitting,
    x: jax.Array,
    normals: jax.Array,
    point: jax.Array,
    sizes: jax.Array,
    eps: Scalar,
) -> Scalar:
    """Within a bounded set the normals need not balance, since x can only mend so much."""
    if splitting.own_set is None or splitting.own_set.is_unbounded():
        return False
    normals = where(splitting.mask(lambda block: block.is_coupled), normals, 0)
    x, adjoint = splitting.own_term.nearest(x), splitting.adjoint(normals)
    scale, mended = splitting.own_set.slack(splitting.unravel(x), splitting.unravel(adjoint))
    margin = _MARGIN * eps * (inner(abs(normals), sizes) + mended)
    return (scale == 1) & (inner(normals, splitting.image(x) - point) > mended + margin)


def is_ray(
    splitting: Splitting,
    gradient: jax.Array,
    hessian: Map,
    diagonal: jax.Array,
    direction: jax.Array,
    x_scale: jax.Array,
    eps: Scalar,
    is_due: jax.Array,
) -> jax.Array:
    """Whether a quadratic F falls for ever along a direction, from any feasible point."""
    proves = functools.partial(_falls, splitting, gradient, hessian, diagonal, x_scale, eps)
    return _proved(proves, direction, abs(direction / x_scale), is_due)


def _falls(
    splitting: Splitting,
    gradient: jax.Array,
    hessian: Map,
    diagonal: jax.Array,
    x_scale: jax.Array,
    eps: Scalar,
    ray: jax.Array,
) -> jax.Array:
    limits, ray = jnp.finfo(ray.dtype), ratio(ray, largest(ray / x_scale))
    # Only a projection shows where a set ends, so the ray is followed to beyond any finite bound.
    reach = ratio(limits.max**0.75, largest(ray))
    image = splitting.image(reach * ray)
    inside = splitting.nearest(image)
    sizes = splitting.pooled(splitting.magnitude(reach * ray), largest)
    stays = jnp.all(abs(image - inside) <= _resolution(ray, eps) * sizes + limits.max**0.5)
    fall = -inner(gradient, ray) - ratio(total(splitting.value(inside)), reach)
    is_flat = inner(ray, hessian(ray)) <= ROUNDINGS * limits.eps * inner(diagonal * ray, ray)
    margin = max(ROUNDINGS * eps, float(limits.eps) ** 0.5)
    return stays & is_flat & (fall > margin * inner(abs(gradient), abs(ray)))
