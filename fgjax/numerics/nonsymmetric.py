"""The exponential and power cones of the interior-point method, which are not their own duals.

The scaling and the corrector are those of Dahl and Andersen, "A primal-dual interior-point
algorithm for nonsymmetric exponential-cone optimization" (2022). The barrier F has degree 3. Its
Hessian is never formed: near the boundary that would lose all but its largest eigenvalue.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.kernels import in_one_kernel
from fgjax.base.vectors import Scalar, where
from fgjax.numerics.cones import Cone, Iterate

Array = jax.Array
Triple = Sequence[Array]  # a vector, entry by entry, so that its algebra fuses

_NEWTON_STEPS = 4  # for the conjugate barrier's gradient, from a guess within a factor of 2
_SLOWEST = 0.99  # any slower way counts as this fast, so the search is finest near a whole step
_EXCESS = -8.0, 24.0  # the range that is searched, as logarithms of a speed less the slowest
_HALVINGS = 8  # of that range, which finds a short step to within an eighth


def _apart(u: Array) -> Triple:
    return u[..., 0], u[..., 1], u[..., 2]


def _dot(u: Triple, v: Triple) -> Array:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def _cross(u: Triple, v: Triple) -> Triple:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


def _plus(u: Triple, weight: Scalar, v: Triple) -> Triple:
    return u[0] + weight * v[0], u[1] + weight * v[1], u[2] + weight * v[2]


def _times(weight: Scalar, u: Triple) -> Triple:
    return weight * u[0], weight * u[1], weight * u[2]


def _combined(weights: Any, vectors: Any) -> Triple:
    return tuple(_dot(weights, entries) for entries in zip(*vectors, strict=True))


class _Scaling(NamedTuple):
    shadow: Array  # −F′(s), which z is μ times on the central path
    factor: Array  # three vectors whose outer products add up to the matrix that takes s to z
    inverse: Array  # the same for the inverse of F″(s)


class _Nonsymmetric(Cone):
    """A cone of three entries, given by its barrier."""

    axes = 1

    def _centre(self, like: Array) -> Triple:
        """The point e with −F′(e) = e."""
        raise NotImplementedError

    def _shadow(self, s: Triple) -> Triple:
        """−F′(s)."""
        raise NotImplementedError

    def _dual_shadow(self, z: Triple) -> Triple:
        """The s whose shadow is z."""
        raise NotImplementedError

    def _frame(self, s: Triple) -> tuple[list[Triple], list[Triple]]:
        """The rows of an R with F″(s) = RᵀR, and the columns of its inverse."""
        raise NotImplementedError

    def _is_inside(self, s: Triple, z: Triple) -> Array:
        """Whether s is inside the cone and z inside its dual."""
        raise NotImplementedError

    def start(self, y: Array, size: Array, mu: Array) -> Iterate:
        centre = jnp.stack(self._centre(y[..., 0]), axis=-1)
        # A large y raises s·z above μ. Shrinking z to make up for it would cost more steps.
        reach = size + jnp.sqrt(_dot(_apart(y), _apart(y)))[..., None]
        return Iterate(reach * centre, mu / size * centre, jnp.zeros(0, y.dtype))

    def degree(self, y: Array) -> int:
        return y.size

    def multiplier(self, at: Iterate) -> Array:
        return -at.z

    def scaling(self, at: Iterate) -> _Scaling:
        """The BFGS update of μF″ that takes s to z, and the shadow of z to that of s."""
        s, z = _apart(at.s), _apart(at.z)
        (rows, columns), mu = self._frame(s), _dot(s, z) / 3
        # In the frame F″ is the identity, and s is its own shadow.
        own, other = (tuple(_dot(row, u) for row in rows) for u in (s, self._dual_shadow(z)))
        ds = _plus(own, -mu, other)
        dz = _plus(tuple(_dot(column, z) / mu for column in columns), -1, own)
        # On the central path both differences vanish, and any direction across s will do.
        is_central = ~(_dot(ds, dz) > jnp.finfo(mu.dtype).eps ** 0.5)
        across = own[1], -own[0], 0 * mu
        ds, dz = (
            [where(is_central, *pair) for pair in zip(across, d, strict=True)] for d in (ds, dz)
        )
        axis = _cross(own, ds)
        second = _times(jnp.sqrt(mu / _dot(ds, dz)), dz)
        third = _times(jnp.sqrt(mu / _dot(axis, axis)), axis)
        factor = _times(jax.lax.rsqrt(3 * mu), z), _combined(second, rows), _combined(third, rows)
        shadow = jnp.stack(self._shadow(s))
        return _Scaling(shadow, jnp.array(factor), jnp.array(columns))

    def direction(
        self, at: Iterate, scaling: Any, y: Array, mu: Array, predictor: Iterate, delta: Array
    ) -> Iterate:
        def product(vectors: Array, u: Triple) -> Triple:
            parts = [tuple(each) for each in vectors]
            return _combined([_dot(part, u) for part in parts], parts)

        def slope(s: Triple) -> Triple:
            return jax.jvp(self._shadow, (s,), (_apart(predictor.s),))[1]

        bend = jax.jvp(slope, (_apart(at.s),), (product(scaling.inverse, _apart(predictor.z)),))[1]
        aim = _plus(_times(mu, tuple(scaling.shadow)), -0.5, bend)
        dz = _plus(aim, -1, product(scaling.factor, _apart(y)))
        return Iterate(y - at.s, jnp.stack(dz, axis=-1), at.free)

    def speed(self, at: Iterate, scaling: Any, way: Iterate) -> Array:
        """By bisection, which is finest for the long steps."""
        width = _EXCESS[1] - _EXCESS[0]

        def halved(index: Array, safe: Array) -> Array:
            trial = safe - width / 2 ** (index + 1)
            length = 1 / (_SLOWEST + jnp.exp(trial))
            s, z = (_apart(u + length * du) for u, du in zip(at[:2], way[:2], strict=True))
            return where(jnp.all(self._is_inside(s, z)), trial, safe)

        first = jnp.full((), _EXCESS[1], at.s.dtype)
        safe = in_one_kernel(lambda: jax.lax.fori_loop(0, _HALVINGS, halved, first))
        return _SLOWEST + jnp.exp(safe)


class Exponential(_Nonsymmetric):
    """y·exp(x/y) ≤ z, with F = −log(y·log(z/y) − x) − log y − log z."""

    def _centre(self, like: Array) -> Triple:
        x, y, z = -0.8278383990656786, 0.8051020015847954, 1.290927709856958
        return jnp.full_like(like, x), jnp.full_like(like, y), jnp.full_like(like, z)

    def _shadow(self, s: Triple) -> Triple:
        x, y, z = s
        log = jnp.log(z / y)
        pull = 1 / (y * log - x)
        return -pull, (log - 1) * pull + 1 / y, (y * pull + 1) / z

    def _dual_margin(self, z: Triple) -> Array:
        return 1 - z[1] / z[0] + jnp.log(-z[2] / z[0])

    def _dual_shadow(self, z: Triple) -> Triple:
        margin = self._dual_margin(z)
        share = margin / 2  # the primal margin over y, which solves share + log1p(share) = margin
        for _ in range(_NEWTON_STEPS):
            share += (margin - share - jnp.log1p(share)) * (1 + share) / (2 + share)
        y = -1 / (z[0] * share)
        height = (1 + 1 / share) / z[2]
        return y * (jnp.log(height / y) - share), y, height

    def _frame(self, s: Triple) -> tuple[list[Triple], list[Triple]]:
        x, y, z = s
        log = jnp.log(z / y)
        margin, zero, half = y * log - x, jnp.zeros_like(x), 0.5**0.5
        bend = jnp.sqrt(0.5 + y / margin)
        rows = [
            _times(1 / margin, (zero - 1, log - 1, y / z)),
            (zero, half / y, half / z),
            (zero, bend / y, -bend / z),
        ]
        columns = [
            (-margin, zero, zero),
            _times(half, (y * log, y, z)),
            _times(0.5 / bend, (y * (log - 2), y, -z)),
        ]
        return rows, columns

    def _is_inside(self, s: Triple, z: Triple) -> Array:
        # A CPU takes several exponentials at once, but one logarithm at a time.
        is_primal = (s[1] > 0) & (s[1] * jnp.exp(s[0] / s[1]) < s[2])
        return is_primal & (z[0] < 0) & (-z[0] * jnp.exp(z[1] / z[0] - 1) < z[2])


class Power(_Nonsymmetric):
    """x^α·y^β ≥ |z| for β = 1 − α, with F = −log((x^α·y^β)² − z²) − β·log x − α·log y."""

    alpha: Array

    def _height(self, x: Array, y: Array) -> Array:
        return y * jnp.exp(self.alpha * jnp.log(x / y))

    def _dual_height(self, z: Triple) -> Array:
        return self._height(z[0] / self.alpha, z[1] / (1 - self.alpha))

    def _centre(self, like: Array) -> Triple:
        zero = jnp.zeros_like(like)
        return jnp.sqrt(zero + 1 + self.alpha), jnp.sqrt(zero + 2 - self.alpha), zero

    def _shadow(self, s: Triple) -> Triple:
        (x, y, z), alpha, beta = s, self.alpha, 1 - self.alpha
        height = self._height(x, y)
        pull = 2 / ((height - z) * (height + z))
        lift = pull * height * height
        return (alpha * lift + beta) / x, (beta * lift + alpha) / y, -pull * z

    def _dual_shadow(self, z: Triple) -> Triple:
        alpha, beta, used = self.alpha, 1 - self.alpha, (z[2] / self._dual_height(z)) ** 2
        share = (1 - used) / (1 + used)  # 1 − (z/height)² at the shadow
        for _ in range(_NEWTON_STEPS):
            first, second = 1 + beta * share / (2 * alpha), 1 + alpha * share / (2 * beta)
            grown = used * self._height(first, second) ** 2
            share -= (grown + share - 1) / (1 + grown * (beta / first + alpha / second))
        x, y = (2 * alpha / share + beta) / z[0], (2 * beta / share + alpha) / z[1]
        return x, y, -z[2] * self._height(x, y) ** 2 * share / 2

    def _frame(self, s: Triple) -> tuple[list[Triple], list[Triple]]:
        """F″ is a sum of squares in dz, in the height's relative change, and in dx/x − dy/y."""
        (x, y, z), alpha, beta = s, self.alpha, 1 - self.alpha
        height, zero = self._height(x, y), jnp.zeros_like(x)
        room, both = (height - z) * (height + z), height * height + z * z
        lift, tilt = 2 * z * height * height / both, beta - alpha
        normal, radial = jnp.sqrt(2 * both) / room, jnp.sqrt(1 + 2 * height * height / both)
        shear = tilt / radial**2
        bend = jnp.sqrt(
            2 * alpha * beta * height * height / room + 1 - 3 * alpha * beta - tilt * shear
        )
        rows = [
            _times(normal, (-lift * alpha / x, -lift * beta / y, zero + 1)),
            _times(radial, ((alpha + shear) / x, (beta - shear) / y, zero)),
            (bend / x, -bend / y, zero),
        ]
        columns = [
            (zero, zero, 1 / normal),
            _times(1 / radial, (x, y, lift)),
            _times(1 / bend, ((beta - shear) * x, -(alpha + shear) * y, -shear * lift)),
        ]
        return rows, columns

    def _is_inside(self, s: Triple, z: Triple) -> Array:
        return (self._height(s[0], s[1]) > abs(s[2])) & (self._dual_height(z) > abs(z[2]))
