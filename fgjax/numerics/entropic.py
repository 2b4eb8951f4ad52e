"""The prox of x·log x, free and with a fixed sum, accurate for tiny entries too."""

import jax
import jax.numpy as jnp

from fgjax.base.vectors import clip, ratio, where
from fgjax.numerics.roots import decreasing_root

Array = jax.Array
_LOG_ROOM = 4096  # more than the size of any float's logarithm
_LEAST_EXPONENT = -80  # exp of it is a normal number in float32
_NEWTON_STEPS = 4  # from softplus, these reach full double precision
_ROUNDING = 4  # units in the last place that the sum may miss


def _log(x: Array) -> Array:
    """log x, held at that of the smallest normal number so that it is finite at 0."""
    tiny = jnp.finfo(x.dtype).tiny
    return jnp.log(where(x < tiny, tiny, x))


@jax.custom_jvp
def x_log_x(x: Array) -> Array:
    """x·log x, which is 0 at 0."""
    return x * _log(x)


# The product rule would divide by x² in the second derivative, which underflows.
x_log_x.defjvps(lambda dx, _, x: (_log(x) + 1) * dx)


def entropic_level(step: Array, weight: Array) -> Array:
    """step·weight, small enough to be multiplied by any logarithm."""
    return jnp.minimum(step * weight, jnp.finfo(weight.dtype).max / _LOG_ROOM)


def _rates(u: Array, level: Array) -> tuple[Array, Array]:
    """The derivatives of the prox `u` in its argument and in its level."""
    return ratio(u, u + level), -ratio(u, u + level) * (_log(u) + 1)


@jax.custom_jvp
@jax.jit
def entropic_prox(x: Array, level: Array) -> Array:
    """The u with u + level·(log u + 1) = x, which is level·ω(z) for Wright's omega."""
    far = jnp.finfo(x.dtype).eps ** -2  # beyond this, the logarithm is lost in rounding
    exponent = x / level - 1
    z = exponent - jnp.log(level)
    near = clip(z, _LEAST_EXPONENT, far)
    omega = jax.nn.softplus(near)
    for _ in range(_NEWTON_STEPS):  # on ω + log ω = z
        omega = (1 + near - jnp.log(omega)) * (omega / (1 + omega))
    # The first form keeps the relative accuracy of tiny results.
    u = where(z < 1, jnp.exp(exponent - omega), level * omega)
    return where((level == 0) | (z > far), jnp.maximum(x, 0), u)


@entropic_prox.defjvp
def _entropic_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    u = entropic_prox(*primals)
    in_x, in_level = _rates(u, primals[1])
    return u, in_x * tangents[0] + in_level * tangents[1]


@jax.custom_jvp
@jax.jit
def entropic_prox_with_sum(x: Array, level: Array, mass: Array) -> Array:
    """`entropic_prox(x − τ, level)` for the τ that makes it sum to `mass`."""
    top = jnp.max(x)
    x = where(x == top, 0, x - top)

    def excess(shift: Array) -> tuple[Array, Array]:
        u = entropic_prox(x - shift, level)
        return jnp.sum(u) - mass, -jnp.sum(_rates(u, level)[0])

    # The largest entry is between the mean and the whole.
    lower, upper = (-most - level * (_log(most) + 1) for most in (mass, mass / x.size))
    shift = decreasing_root(excess, lower, lower, upper, _ROUNDING * jnp.finfo(x.dtype).eps * mass)
    u = entropic_prox(x - shift, level)
    return u * ratio(mass, jnp.sum(u))


@entropic_prox_with_sum.defjvp
def _entropic_with_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    u = entropic_prox_with_sum(*primals)
    in_x, in_level = _rates(u, primals[1])
    free = in_x * tangents[0] + in_level * tangents[1]
    return u, free + ratio(in_x, jnp.sum(in_x)) * (tangents[2] - jnp.sum(free))


def kl_terms(x: Array, log_u: Array) -> Array:
    """x·log(x/u) − x + u for each entry, without cancellation where x is near u."""
    gap = log_u - _log(x)
    near = (x > 0) & (jnp.abs(gap) < 1)
    small = where(near, gap, 0)
    far = jnp.exp(log_u) - x * (1 + where(x > 0, gap, 0))
    return where(near, x * jnp.maximum(jnp.expm1(small) - small, 0), far)
