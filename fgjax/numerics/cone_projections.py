"""Projections on the exponential and power cones. Each needs the root of one equation.

The root is found without gradients and differentiated implicitly. The projection is a closed form
in it, chosen so that a point close to the boundary, or to an axis, keeps its digits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.precision import matmul
from fgjax.base.vectors import ROUNDINGS, clip, ravel, where
from fgjax.numerics.custom_rules import keeping_rule
from fgjax.numerics.roots import decreasing_root
from fgjax.numerics.scaling import rescaled

Array = jax.Array

# A power of eps. A smaller share of the largest entry is lost in the projection, and its inverse
# square, which a second derivative holds, would overflow.
_NEGLIGIBLE = 1.25


class _Equation(NamedTuple):
    """A function of one unknown and some data that changes sign once, from above 0 to below."""

    residual: Callable[..., tuple[Array, Array]]  # its value, and the size of its terms
    bracket: Callable[..., tuple[Array, Array, Array]]  # a first guess, and the two ends


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _root(equation: _Equation, *data: Array) -> Array:
    def relative(t: Array) -> tuple[Array, Array]:
        value, slope, size = jax.jvp(
            lambda t: equation.residual(t, *data), (t,), (jnp.ones_like(t),), has_aux=True
        )
        return value / size, slope / size

    tolerance = ROUNDINGS * jnp.finfo(data[0].dtype).eps
    return decreasing_root(relative, *equation.bracket(*data), tolerance)


@_root.defjvp
def _root_jvp(equation: _Equation, data: Any, changes: Any) -> tuple[Array, Array]:
    t = keeping_rule(functools.partial(_root, equation), *data)
    slope = jax.grad(lambda t: equation.residual(t, *data)[0])(t)
    return t, -jax.jvp(lambda *data: equation.residual(t, *data)[0], data, changes)[1] / slope


def _by_jacobian(projection: Callable[..., Array]) -> Callable[..., Array]:
    """The projection, whose derivative is a product with a Jacobian that is formed once.

    A Newton matrix needs that product for many vectors, and XLA would otherwise repeat the
    exponentials for each. It fuses nothing into a matrix product.
    """

    @jax.jit
    def linearised(*data: Array) -> tuple[Array, Array]:
        vector, unravel = ravel(data)
        along = functools.partial(jax.jvp, lambda v: projection(*unravel(v)), (vector,))
        units = jnp.eye(len(vector), dtype=vector.dtype)
        return jax.vmap(along, out_axes=(None, 1))((units,))

    def rule(data: Any, changes: Any) -> tuple[Array, Array]:
        value, jacobian = linearised(*data)
        return value, matmul(jacobian, ravel(changes)[0])

    wrapped = jax.custom_jvp(jax.jit(projection))
    wrapped.defjvp(rule)
    return wrapped


def _positive_part(x: Array) -> Array:
    return where(x > 0, x, 0)


def _steepest(like: Array) -> float:
    """The ρ at which exp(−ρ) is lost in rounding even beside a number as small as eps."""
    return -2 * math.log(jnp.finfo(like.dtype).eps)


def _exponential_residual(rho: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    """Whether the point lies in the plane of the ray (ρ, 1, exp ρ) and of the normal there."""
    fall = jnp.exp(-abs(rho))
    along, across = where(rho >= 0, 1, fall * fall), where(rho >= 0, fall * fall, 1)
    height = z * ((rho - 1) * rho + 1) * fall
    value = height + (x - rho * y) * across - ((rho - 1) * x + y) * along
    size = abs(x) * (across + abs(rho) * along) + abs(y) * (along + abs(rho) * across)
    return value, abs(height) + size


def _exponential_bracket(x: Array, y: Array, z: Array) -> tuple[Array, Array, Array]:
    """Where the point has positive parts along the ray and the normal (Friberg, 2023)."""
    most = 2 * _steepest(x)
    lower = clip(where(x > 0, 1 - y / x, -most), -most, most)
    upper = clip(where(y > 0, x / y, most), -most, most)
    guess = jnp.sign(z) * jnp.log1p(abs(z) / jnp.maximum(abs(x), abs(y)))
    return clip(guess, lower, upper), lower, upper


_EXPONENTIAL = _Equation(_exponential_residual, _exponential_bracket)


def in_exponential(x: Array, y: Array, z: Array) -> Array:
    """Whether y·exp(x/y) ≤ z with y > 0, or the point is a limit of such points."""
    is_on_face = (y == 0) & (x <= 0) & (z >= 0)
    return is_on_face | ((y > 0) & (z > 0) & (x <= y * jnp.log(z / y)))


def in_exponential_dual(x: Array, y: Array, z: Array) -> Array:
    """Whether the point has no negative product with any in the exponential cone."""
    return in_exponential(x - y, -x, z)


@_by_jacobian
def project_exponential(v: Array) -> Array:
    """The nearest point to three numbers in the exponential cone."""
    u, unit = rescaled(v)
    (x, y, z), steepest = jnp.unstack(u), _steepest(v)
    is_inside, is_polar = in_exponential(x, y, z), in_exponential_dual(-x, -y, -z)
    # Here the boundary is the quadrant y = 0 or the quadrant z = 0, to the last digit.
    is_flat = (steepest * y <= -x) & (x <= 0) | (steepest * x <= -y) & (y <= 0)
    is_flat |= jnp.maximum(abs(x), abs(y)) <= jnp.finfo(v.dtype).eps ** _NEGLIGIBLE
    flat = where(jnp.array([-1, 1, 1], v.dtype) * v <= 0, 0, v)
    # Any other point is swapped for an easy one, whose derivatives are finite.
    x, y, z = (where(is_inside | is_polar | is_flat, 1, each) for each in (x, y, z))
    rho = _root(_EXPONENTIAL, x, y, z)
    top = _positive_part(rho)
    low, high = jnp.exp(-top), jnp.exp(rho - top)
    length = ((x * rho + y) * low + z * high) / ((rho * rho + 1) * low * low + high * high)
    curved = unit * (where(length < 0, 0, length) * jnp.stack([rho * low, low, high]))
    onto = where(is_inside, v, where(is_polar, 0, where(is_flat, flat, curved)))
    return where(jnp.isnan(unit), unit, onto)


def _power_parts(t: Array, x: Array, z: Array, share: Array) -> tuple[Array, Array]:
    """For x or y: how far the projection moves it beyond its positive part, over z²; and its log.

    |z| splits into the projection's part and the polar cone's, whose ratio is exp(t). The entry of
    the projection then solves a quadratic (Hien, 2015). Its log is taken over the first part.
    """
    kept, lost = -jax.nn.softplus(-t), -jax.nn.softplus(t)
    product = share * jnp.exp(kept + lost)
    large = (abs(x) + jnp.sqrt(x * x + 4 * z * z * product)) / 2
    log = jnp.log(large / z)
    return product / large, where(x > 0, log - kept, jnp.log(share) + lost - log)


def _power_residual(t: Array, x: Array, y: Array, z: Array, alpha: Array) -> tuple[Array, Array]:
    first = alpha * _power_parts(t, x, z, alpha)[1]
    second = (1 - alpha) * _power_parts(t, y, z, 1 - alpha)[1]
    return first + second, 1 + abs(first) + abs(second)


def _power_excess(x: Array, y: Array, z: Array, alpha: Array) -> Array:
    """log z less that of the cone's height at x and y, or of the polar's if they are negative."""
    beta = 1 - alpha
    x, y = where(x > 0, x, -x / alpha), where(y > 0, y, -y / beta)
    return alpha * jnp.log(z / x) + beta * jnp.log(z / y)


def _power_bracket(x: Array, y: Array, z: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """Near the cone or its polar one part of z is tiny, and the guess is its linear estimate."""
    limits = jnp.finfo(x.dtype)
    stiffness = 1 + (alpha * z / x) ** 2 + ((1 - alpha) * z / y) ** 2
    guess = jnp.log1p(stiffness / jnp.maximum(_power_excess(x, y, z, alpha), limits.eps))
    # The root is no further out than that. Where rounding has taken it away, the end serves.
    near, far = guess + 1, limits.max**0.5
    lower, upper = -where((x < 0) & (y < 0), near, far), where((x > 0) & (y > 0), near, far)
    return where(x * y > 0, jnp.sign(x) * guess, 0), lower, upper


_POWER = _Equation(_power_residual, _power_bracket)


def in_power(x: Array, y: Array, z: Array, alpha: Array) -> Array:
    """Whether x^α·y^(1 − α) ≥ |z| with x, y ≥ 0."""
    return (x >= 0) & (y >= 0) & (x**alpha * y ** (1 - alpha) >= abs(z))


@_by_jacobian
def project_power(v: Array, alpha: Array) -> Array:
    """The nearest point to three numbers in the power cone."""
    u, unit = rescaled(v)
    least, signs = jnp.finfo(v.dtype).eps ** _NEGLIGIBLE, where(u > 0, 1, -jnp.ones_like(u))
    x, y, z = jnp.unstack(u + jax.lax.stop_gradient(where(abs(u) < least, signs * least - u, 0)))
    is_plain = (x * y > 0) & (_power_excess(x, y, abs(z), alpha) <= 0)
    plain = where(x > 0, v, 0)  # in the cone, or in its polar
    # Such a point is swapped for an easy one, whose derivatives are finite.
    x, y, z = where(is_plain, -1, x), where(is_plain, 1, y), where(is_plain, 1, abs(z))
    t, is_level = _root(_POWER, x, y, z, alpha), abs(u[2]) < least
    t, height = where(is_level, jax.lax.stop_gradient(t), t), where(is_level, 0, u[2])
    moves = [height * _power_parts(t, *each)[0] for each in ((x, z, alpha), (y, z, 1 - alpha))]
    curved = v[2] * jnp.stack([*moves, jnp.exp(-jax.nn.softplus(-t))])
    curved += where(jnp.arange(3) < 2, _positive_part(v), 0)
    return where(jnp.isnan(unit), unit, where(is_plain, plain, curved))
