"""The cones of the interior-point method: for each, a start, a Newton direction and a step length.

A cone holds an image y by a slack s and a dual z, whose product is driven to a target μ. Leading
axes are a stack of like cones. The symmetric ones use the scaling of Nesterov and Todd (1998), in
the notation of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.node import Node
from fgjax.base.vectors import Scalar, clip, peak, total, where
from fgjax.numerics.factors import cholesky, in_turn

Array = jax.Array


class Iterate(NamedTuple):
    """A cone's variables, or a direction in them."""

    s: Array
    z: Array
    free: Array  # a multiplier that has no sign, as an equation's


class Cone(Node):
    """What the interior-point method asks of a cone."""

    axes: ClassVar[int] = 0  # the last axes of y that one cone joins
    barrier_weight: ClassVar[int] = 1  # s·z over μ, where μ times the standard barrier is least

    def start(self, y: Array, size: Array, mu: Array) -> Iterate:
        """A point inside with s·z = μ, whose slacks are at least of this `size`."""
        raise NotImplementedError

    def degree(self, y: Array) -> Scalar:
        """The number of products s·z."""
        raise NotImplementedError

    def multiplier(self, at: Iterate) -> Array:
        """The multiplier of y, which is linear in the iterate."""
        raise NotImplementedError

    def anchored(self, at: Iterate) -> Iterate:
        """The iterate, with what `start` tied to the cone's own numbers computed from them."""
        return at

    def scaling(self, at: Iterate) -> Any:
        """What all directions from an iterate share."""
        return None

    def direction(
        self, at: Iterate, scaling: Any, y: Array, mu: Array, predictor: Iterate, delta: Array
    ) -> Iterate:
        """The Newton direction if the image moves to `y`, with the dual regularisation `delta`."""
        raise NotImplementedError

    def speed(self, at: Iterate, scaling: Any, way: Iterate) -> Array:
        """One over the longest step that stays in the cone."""
        return peak(-jnp.minimum(way.s / at.s, where(at.z > 0, way.z / at.z, 0)), 0)


Limit = tuple[Cone, Array]  # a cone, and the image that it holds


def _sides(lower: Array, upper: Array) -> Array:
    return jnp.stack([lower, -upper])


class Interval(Cone):
    """lower ≤ y ≤ upper, entry by entry. A bound may be infinite; equal ones are an equation."""

    lower: Array
    upper: Array

    def _slacks(self, y: Array) -> tuple[Array, Array]:
        """Which sides have a slack, and how far y is inside them."""
        lower, upper = (jnp.broadcast_to(end, y.shape) for end in (self.lower, self.upper))
        has_slack = jnp.isfinite(_sides(lower, upper)) & (lower < upper)[None]
        return has_slack, where(has_slack, _sides(y - lower, y - upper), 1)

    def start(self, y: Array, size: Array, mu: Array) -> Iterate:
        has_slack, slacks = self._slacks(y)
        s = where(has_slack, jnp.maximum(slacks, size[None]), 1)
        return Iterate(s, where(has_slack, mu / s, 0), jnp.zeros_like(y))

    def degree(self, y: Array) -> Scalar:
        return total(self._slacks(y)[0])

    def multiplier(self, at: Iterate) -> Array:
        return at.free + at.z[1] - at.z[0]

    def direction(
        self, at: Iterate, scaling: Any, y: Array, mu: Array, predictor: Iterate, delta: Array
    ) -> Iterate:
        (s, z, _), (has_slack, slacks) = at, self._slacks(y)
        dz = (mu - predictor.s * predictor.z - z * slacks) / (s + delta[None] * z)
        dz = where(has_slack, dz, 0)
        free = where(self.lower == self.upper, (y - self.lower) / delta, 0)
        return Iterate(slacks - s + delta[None] * dz, dz, free)


class Kink(Cone):
    """The cost max(lower·y, upper·y), whose multiplier lies between these two slopes.

    This is `Interval` with the roles exchanged: the slacks are the multiplier's, and the duals are
    the negative and positive parts of y. So the epigraph needs no variable in the Newton matrix.
    """

    lower: Array
    upper: Array

    def _has_slack(self, y: Array) -> Array:
        lower, upper = (jnp.broadcast_to(end, y.shape) for end in (self.lower, self.upper))
        return jnp.isfinite(_sides(lower, upper)) & (lower < upper)[None]

    def start(self, y: Array, size: Array, mu: Array) -> Iterate:
        margin, has_slack = (
            jnp.minimum(mu / size, (self.upper - self.lower) / 2),
            self._has_slack(y),
        )
        slope = clip(0, self.lower + margin, self.upper - margin)
        s = where(
            has_slack, jnp.maximum(_sides(slope - self.lower, slope - self.upper), margin[None]), 1
        )
        return Iterate(s, where(has_slack, mu / s, 0), slope)

    def degree(self, y: Array) -> Scalar:
        return total(self._has_slack(y))

    def anchored(self, at: Iterate) -> Iterate:
        slope = where(self.lower < self.upper, at.free, self.lower)
        slacks = _sides(slope - self.lower, slope - self.upper)
        return Iterate(where(self._has_slack(slope), slacks, 1), at.z, slope)

    def multiplier(self, at: Iterate) -> Array:
        return at.free

    def direction(
        self, at: Iterate, scaling: Any, y: Array, mu: Array, predictor: Iterate, delta: Array
    ) -> Iterate:
        (s, z, _), has_slack = at, self._has_slack(y)
        aim, give = where(has_slack, (mu - predictor.s * predictor.z) / s, 0), z / s
        slope = (y + aim[0] - aim[1]) / (give[0] + give[1] + delta)
        slope = where(self.lower < self.upper, slope, 0)
        ds = where(has_slack, _sides(slope, slope), 0)
        return Iterate(ds, aim - z - give * ds, slope)


class Ridge(Cone):
    """The cost weight/2·y², which needs no slack. An infinite weight holds y at 0."""

    weight: Array

    def start(self, y: Array, size: Array, mu: Array) -> Iterate:
        return Iterate(jnp.ones(0, y.dtype), jnp.ones(0, y.dtype), jnp.zeros_like(y))

    def degree(self, y: Array) -> Scalar:
        return 0

    def multiplier(self, at: Iterate) -> Array:
        return at.free

    def direction(
        self, at: Iterate, scaling: Any, y: Array, mu: Array, predictor: Iterate, delta: Array
    ) -> Iterate:
        holds = jnp.isinf(self.weight)
        weight = where(holds, 0, self.weight)
        change = where(holds, y / delta, (weight * y - at.free) / (1 + weight * delta))
        return Iterate(at.s, at.z, change)


class _Symmetric(Cone):
    """A self-dual cone. Its scaling W maps s and z to one point: W⁻ᵀs = Wz."""

    def _unit(self, like: Array) -> Array:
        raise NotImplementedError

    def _least(self, y: Array) -> Array:
        """The least eigenvalue, with the cone's axes kept."""
        raise NotImplementedError

    def _inverse(self, u: Array) -> Array:
        raise NotImplementedError

    def start(self, y: Array, size: Array, mu: Array) -> Iterate:
        s = y + jnp.maximum(size - 2 * self._least(y), 0) * self._unit(y)
        return Iterate(s, mu * self._inverse(s), jnp.zeros(0, y.dtype))

    def degree(self, y: Array) -> Scalar:
        return total(self._unit(y))

    def multiplier(self, at: Iterate) -> Array:
        return -at.z


def _dot(u: Array, v: Array) -> Array:
    return jnp.vecdot(u, v)[..., None]  # XLA's CPU backend is slow at such short sums


class SecondOrder(_Symmetric):
    """‖y[:-1]‖ ≤ y[-1]."""

    axes = 1
    barrier_weight = 2  # for −log(y[-1]² − ‖y[:-1]‖²), which has a term for each eigenvalue

    def _unit(self, like: Array) -> Array:
        return jnp.zeros_like(like).at[..., -1].set(1)

    def _reflected(self, u: Array) -> Array:
        return where(self._unit(u) > 0, u, -u)

    def _least(self, y: Array) -> Array:
        return y[..., -1:] - jnp.sqrt(_dot(y[..., :-1], y[..., :-1]))

    def _determinant(self, u: Array) -> Array:
        return self._least(u) * (2 * u[..., -1:] - self._least(u))

    def _inverse(self, u: Array) -> Array:
        return self._reflected(u) / self._determinant(u)

    def _rotated(self, w: Array, u: Array) -> Array:
        """The hyperbolic rotation that takes the unit to w, whose determinant is 1."""
        v = w + self._unit(w)
        return v * (_dot(v, u) / v[..., -1:]) - self._reflected(u)

    def scaling(self, at: Iterate) -> tuple[Array, Array, Array]:
        roots = [jnp.sqrt(self._determinant(u)) for u in at[:2]]
        s, z = at.s / roots[0], at.z / roots[1]
        w, size = (
            (s + self._reflected(z)) / jnp.sqrt(2 + 2 * _dot(s, z)),
            jnp.sqrt(roots[0] / roots[1]),
        )
        return w, size, size * self._rotated(w, at.z)

    def direction(
        self, at: Iterate, scaling: Any, y: Array, mu: Array, predictor: Iterate, delta: Array
    ) -> Iterate:
        (w, size, point), is_axis = scaling, self._unit(y) > 0

        def unscaled(u: Array) -> Array:
            return self._rotated(self._reflected(w), u) / size

        a, b = unscaled(predictor.s), size * self._rotated(w, predictor.z)
        aim = where(is_axis, mu - _dot(a, b), -a[..., -1:] * b - b[..., -1:] * a)
        height = _dot(self._inverse(point), aim)  # of the quotient of `aim` by `point`
        quotient = where(is_axis, height, (aim - height * point) / point[..., -1:])
        return Iterate(y - at.s, unscaled(quotient - unscaled(y)), at.free)

    def speed(self, at: Iterate, scaling: Any, way: Iterate) -> Array:
        u, du = jnp.stack(at[:2]), jnp.stack(way[:2])
        root = jnp.sqrt(self._determinant(u))
        return peak(-self._least(self._rotated(self._reflected(u) / root, du) / root), 0)


def _stacked(function: Any, signature: str) -> Any:
    return jnp.vectorize(in_turn(function), signature=signature)


_eigenvalues = _stacked(jnp.linalg.eigvalsh, "(n,n)->(n)")
_svd = _stacked(jnp.linalg.svd, "(n,n)->(n,n),(n),(n,n)")
_cholesky = jnp.vectorize(cholesky, signature="(n,n)->(n,n)")


def _congruent(frame: Array, matrix: Array) -> Array:
    return frame @ matrix @ frame.mT


class Semidefinite(_Symmetric):
    """y, which must be symmetric, has no negative eigenvalue."""

    axes = 2

    def _unit(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)

    def _least(self, y: Array) -> Array:
        return _eigenvalues(y)[..., :1, None]

    def _inverse(self, u: Array) -> Array:
        return _stacked(jnp.linalg.inv, "(n,n)->(n,n)")(u)

    def scaling(self, at: Iterate) -> tuple[Array, Array, Array]:
        """The frames in which s and z are one diagonal matrix, and its diagonal."""
        of_s, of_z = _cholesky(jnp.stack(at[:2]))
        left, values, right = _svd(of_z.mT @ of_s)
        roots = jnp.sqrt(values)[..., None]
        return (of_z @ left).mT / roots, right @ of_s.mT / roots, values

    def direction(
        self, at: Iterate, scaling: Any, y: Array, mu: Array, predictor: Iterate, delta: Array
    ) -> Iterate:
        for_s, for_z, values = scaling
        product = _congruent(for_s, predictor.s) @ _congruent(for_z, predictor.z)
        aim = 2 * mu * self._unit(y) - product - product.mT
        quotient = aim / (values[..., None] + values[..., None, :])
        dz = _congruent(for_s.mT, quotient - _congruent(for_s, y))
        return Iterate(y - at.s, (dz + dz.mT) / 2, at.free)

    def speed(self, at: Iterate, scaling: Any, way: Iterate) -> Array:
        frames = jnp.stack(scaling[:2]) / jnp.sqrt(scaling[2])[None, ..., None]
        return peak(-self._least(_congruent(frames, jnp.stack(way[:2]))), 0)


def between(y: Array, lower: Scalar, upper: Scalar) -> Limit:
    """lower ≤ y ≤ upper."""
    return Interval(
        *(jnp.broadcast_to(jnp.asarray(b, y.dtype), y.shape) for b in (lower, upper))
    ), y


def kinked(y: Array, lower: Scalar, upper: Scalar) -> Limit:
    """The cost max(lower·y, upper·y)."""
    return Kink(*vars(between(y, lower, upper)[0]).values()), y


def bounded_norm(y: Array, bound: Scalar) -> Limit:
    """‖y‖ ≤ bound, along the last axis."""
    bound = jnp.broadcast_to(jnp.asarray(bound, y.dtype), y.shape[:-1])
    return SecondOrder(), jnp.concatenate([y, bound[..., None]], axis=-1)


def semidefinite(matrix: Array) -> list[Limit]:
    """The matrix is symmetric, and has no negative eigenvalue."""
    skew = (matrix - matrix.T)[jnp.triu_indices(len(matrix), 1)]
    return [(Semidefinite(), (matrix + matrix.T) / 2), between(skew, 0, 0)]
