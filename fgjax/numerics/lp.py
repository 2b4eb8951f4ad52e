"""The l_p norm of a flat vector, and the oracle and projection of its ball, for 1 ≤ p ≤ ∞.

The exponent may be traced, so p = 1 and p = ∞ are told apart at run time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from fgjax.base.checks import every, is_traced
from fgjax.base.node import Condition
from fgjax.base.vectors import Scalar, norm, ratio, where
from fgjax.numerics.custom_rules import keeping_rule
from fgjax.numerics.roots import decreasing_root
from fgjax.numerics.scaling import rescaled
from fgjax.numerics.thresholds import corner, project_box, project_l1_ball

_State = tuple[jax.Array, jax.Array, jax.Array]
_ENTRY_STEPS = 50  # Newton's method for one entry takes about five
_ROUNDING = 4  # units in the last place at which the Newton iterations stop


def exponent(p: Scalar, name: str) -> Condition:
    """The condition 1 ≤ p ≤ ∞."""
    message = f"`{name}` must be at least 1 (infinity is allowed), or the ball is not convex."
    return Condition(every(lambda p: p >= 1, p), message, p)


def modulus(p: Scalar) -> jax.Array:
    """The strong convexity of the unit l_p ball in its own norm: p − 1 up to p = 2, then 0."""
    return where(p <= 2, p - 1.0, 0.0)


def _by_exponent(
    p: Scalar,
    one: Callable[[], jax.Array],
    between: Callable[[jax.Array], jax.Array],
    infinity: Callable[[], jax.Array],
    dtype: jnp.dtype,
) -> jax.Array:
    """The case that `p` falls in. Only that one is compiled if `p` is concrete."""
    if not is_traced(p):
        return one() if p == 1 else infinity() if p == jnp.inf else between(jnp.asarray(p, dtype))
    p = jnp.asarray(p, dtype)
    case = where(p == 1, 0, where(p == jnp.inf, 2, 1))
    safe = where(case == 1, p, 2)  # vmap runs every branch
    return jax.lax.switch(case, [one, lambda: between(safe), infinity])


def _power(v: jax.Array, e: jax.Array) -> jax.Array:
    """|v|^e for e ≥ 0, with finite derivatives at 0."""
    return where(v == 0, e == 0, jnp.abs(where(v == 0, 1, v)) ** e)


def _odd_power(v: jax.Array, e: jax.Array) -> jax.Array:
    """sign(v)·|v|^e, with finite derivatives at 0."""
    return where((v == 0) & (e == 1), v, jnp.sign(v) * _power(v, e))


def _finite_norm(u: jax.Array, p: jax.Array) -> jax.Array:
    """‖u‖_p for finite p and a largest entry near 1."""
    return _power(jnp.sum(u * _odd_power(u, p - 1)), 1 / p)


@jax.jit
def lp_norm(v: jax.Array, p: Scalar) -> jax.Array:
    """‖v‖_p, safe from overflow and underflow, with derivative 0 at 0."""
    p = jnp.asarray(p, v.dtype)
    u, unit = rescaled(v)
    infinite = p == jnp.inf
    peak = jnp.max(u * jnp.sign(u), initial=0)
    return unit * where(infinite, peak, _finite_norm(u, where(infinite, 2, p)))


def dual_exponent(p: Scalar) -> jax.Array:
    """The q with 1/p + 1/q = 1."""
    return 1 + ratio(1.0, p - 1.0, jnp.inf)


def l1_lmo(g: jax.Array) -> jax.Array:
    """A minimiser of ⟨g, ·⟩ over the unit l1 ball; 0 at g = 0."""
    return -jnp.sign(g) * corner(jnp.abs(g))


@jax.jit
def l2_lmo(g: jax.Array) -> jax.Array:
    """The minimiser of ⟨g, ·⟩ over the unit Euclidean ball; 0 at g = 0."""
    u = rescaled(g)[0]
    return -ratio(u, norm(u))


def lp_lmo(g: jax.Array, p: Scalar) -> jax.Array:
    """A minimiser of ⟨g, ·⟩ over the unit l_p ball; 0 at g = 0."""

    def between(p: jax.Array) -> jax.Array:
        direction = _odd_power(rescaled(g)[0], 1 / (p - 1))
        return -ratio(direction, lp_norm(direction, p))

    return _by_exponent(p, lambda: l1_lmo(g), between, lambda: -jnp.sign(g), g.dtype)


def project_l2_ball(v: jax.Array, radius: Scalar) -> jax.Array:
    """The nearest point to `v` of Euclidean norm at most `radius`."""
    u, unit = rescaled(v)
    length = norm(u)
    inside = (unit * length <= radius) & (radius > 0)
    return where(inside, v, radius * ratio(u, length))


def _entries(b: jax.Array, reach: jax.Array, price: jax.Array, p: jax.Array) -> jax.Array:
    """log x, where reach·x + price·x^(p−1) = b > 0 entry by entry.

    In logarithms the equation is convex, so Newton's method from above never overshoots.
    """
    linear, curved = jnp.log(reach / b), jnp.log(price / b)
    accuracy = _ROUNDING * jnp.finfo(b.dtype).eps

    def step(state: _State) -> _State:
        t, _, steps = state
        first, second = jnp.exp(linear + t), jnp.exp(curved + (p - 1) * t)  # each at most 1
        error, share = jnp.log(first + second), second / (first + second)
        moving = jnp.any(error > accuracy * (1 + jnp.abs(t) + share * jnp.abs(curved)))
        return t - error / (1 + (p - 2) * share), moving & (steps < _ENTRY_STEPS), steps + 1

    start = (jnp.minimum(-linear, -curved / (p - 1)), jnp.asarray(True), jnp.int32(0))
    return jax.lax.while_loop(lambda state: state[1], step, start)[0]


@jax.custom_jvp
@jax.jit
def _on_sphere(u: jax.Array, reach: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The x and the price with reach·x + price·sign(x)·|x|^(p−1) = u and ‖x‖_p = 1.

    Then reach·x is the projection of `u` on the ball of radius `reach` < ‖u‖_p.
    """
    limits = jnp.finfo(u.dtype)
    b = jnp.maximum(jnp.abs(u), limits.tiny / limits.eps)

    def logarithms(price: jax.Array) -> jax.Array:
        return where(u == 0, -jnp.inf, _entries(b, reach, price, p))

    def log_norm(price: jax.Array) -> tuple[jax.Array, jax.Array]:
        t = logarithms(price)
        share = jax.nn.sigmoid(jnp.log(price / reach) + (p - 2) * t)
        rates = where(u == 0, 0, share / (1 + (p - 2) * share))
        terms = jnp.exp(p * (t - jnp.max(t)))
        mass = jnp.sum(terms)
        return jnp.max(t) + jnp.log(mass) / p, -jnp.sum(terms * rates) / (mass * price)

    # The price is the dual norm of u − reach·x. Shrinking u along its ray gives a first guess.
    upper = lp_norm(u, dual_exponent(p))
    start = upper * jnp.maximum(1 - reach / _finite_norm(u, p), limits.eps)
    price = decreasing_root(log_norm, start, upper * limits.eps**2, upper, _ROUNDING * limits.eps)
    t = logarithms(price)
    x = jnp.sign(u) * jnp.exp(t - jnp.max(t))
    return x / _finite_norm(x, p), price


@_on_sphere.defjvp
def _on_sphere_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate the two equations; the system is diagonal but for one row and column."""
    (_, reach, p), (du, dreach, dp) = primals, tangents
    x, price = keeping_rule(_on_sphere, *primals)
    normal = _odd_power(x, p - 1)
    turn = normal * jnp.log(jnp.abs(where(x == 0, 1, x)))  # of the normal, with p
    # 1 / (reach + price·(p−1)·|x|^(p−2)), written with no negative power of a zero entry
    above = _power(x, where(p < 2, 2 - p, 0))
    below = _power(x, where(p < 2, 0, p - 2))
    give = ratio(above, reach * above + price * (p - 1) * below)
    free = give * (du - x * dreach - price * turn * dp)
    dprice = (jnp.sum(normal * free) + jnp.sum(x * turn) / p * dp) / jnp.sum(give * normal**2)
    return (x, price), (free - give * normal * dprice, dprice)


def project_lp_ball(v: jax.Array, p: Scalar, radius: Scalar) -> jax.Array:
    """The nearest point to `v` of l_p norm at most `radius`."""
    if v.size == 0:
        return v
    radius = jnp.asarray(radius, v.dtype)

    def between(p: jax.Array) -> jax.Array:
        u, unit = rescaled(v)
        inside = unit * _finite_norm(u, p) <= radius
        # A point inside is swapped for an easy problem, whose derivatives are finite.
        reach = where(inside, 0.5, radius / unit)
        x = _on_sphere(where(inside, 1, u), reach, p)[0]
        return where(inside, v * (radius > 0), radius * x)

    def one() -> jax.Array:
        return project_l1_ball(v, radius)

    return _by_exponent(p, one, between, lambda: project_box(v, -radius, radius), v.dtype)
