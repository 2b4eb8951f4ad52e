"""Examples of every set, each with the same set written for CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from fgjax import sets
from fgjax.sets.base import ConvexSet


class Case(NamedTuple):
    name: str
    set: ConvexSet
    shape: tuple[int, ...]
    constraints: Callable[[cp.Variable], list]
    miss: Callable[[np.ndarray], float] | None = None  # where CVXPY's own measure is a rough solve


_rng = np.random.default_rng(0)
_CENTER, _NORMAL = _rng.normal(size=(2, 6))
_LOWER, _UPPER = -_rng.uniform(0.1, 1, 6), _rng.uniform(0.1, 1, 6)
_OPEN = np.array([np.inf, 1, np.inf, 0.5, 2, np.inf])
_CAPS = np.array([0.3, 0.9, 0.2, np.inf, 0.45, 0.65])
_A, _B = _rng.normal(size=(3, 6)), _rng.normal(size=3)
_VERTICES = _rng.normal(size=(7, 4))


def _lp(p):
    return Case(f"lp_{p}", sets.LpBall(p, 1.3), (6,), lambda x: [cp.norm(x, p) <= 1.3])


def _group(s, p):
    def constraints(x):
        return [cp.norm(cp.hstack([cp.norm(row, s) for row in x]), p) <= 1.3]

    return Case(f"group_{s}_{p}", sets.GroupBall(s, p, 1.3), (3, 2), constraints)


def _clip(x, bound):
    return jnp.where(jnp.abs(x) < bound, x, bound * jnp.sign(x))


def _in_hull(x):
    weights = cp.Variable(len(_VERTICES))
    return [weights >= 0, cp.sum(weights) == 1, weights @ _VERTICES == x]


@np.errstate(all="ignore")
def exponential_miss(v):
    """At least the distance to the cone: the least of three ways to reach it."""
    x, y, z = np.moveaxis(v, -1, 0)
    to_face = np.maximum(x, 0) + abs(y) + np.maximum(-z, 0)
    to_curve = np.where(y > 0, np.fmin(y * np.exp(x / y) - z, x - y * np.log(z / y)), np.inf)
    return np.maximum(np.fmin(to_face, to_curve), 0).max()


@np.errstate(all="ignore")
def power_miss(v, alpha):
    """The same, by changing one entry once x and y are not negative."""
    (x, y), z = np.moveaxis(np.maximum(v[..., :2], 0), -1, 0), abs(v[..., 2])
    in_x, in_y = y * (z / y) ** (1 / alpha) - x, x * (z / x) ** (1 / (1 - alpha)) - y
    to_curve = np.fmin(z - x**alpha * y ** (1 - alpha), np.fmin(in_x, in_y))
    return max(to_curve.max(), -v[..., :2].min(), 0)


_ALPHAS = np.array([0.2, 0.5, 0.9])

CASES = [
    Case("simplex", sets.Simplex(2.0), (6,), lambda x: [x >= 0, cp.sum(x) == 2]),
    Case(
        "capped_simplex",
        sets.CappedSimplex(1.7, _CAPS),
        (6,),
        lambda x: [x >= 0, x <= np.minimum(_CAPS, 2), cp.sum(x) == 1.7],
    ),
    Case("box", sets.Box(_LOWER, _UPPER), (6,), lambda x: [x >= _LOWER, x <= _UPPER]),
    Case(
        "open_box",
        sets.Box(-0.5, _OPEN),
        (6,),
        lambda x: [x >= -0.5, x[np.isfinite(_OPEN)] <= _OPEN[np.isfinite(_OPEN)]],
    ),
    Case("non_negative", sets.NonNegative(), (6,), lambda x: [x >= 0]),
    Case("l1", sets.L1Ball(1.5, _CENTER), (6,), lambda x: [cp.norm(x - _CENTER, 1) <= 1.5]),
    Case("l2", sets.L2Ball(1.5, _CENTER), (6,), lambda x: [cp.norm(x - _CENTER, 2) <= 1.5]),
    *(_lp(p) for p in (1, 1.5, 4, np.inf)),
    *(_group(s, p) for s, p in ((2, 1), (2, 1.5), (1.5, 1.5), (1, np.inf), (1.5, 3))),
    Case("halfspace", sets.Halfspace(_NORMAL, -0.4), (6,), lambda x: [_NORMAL @ x <= -0.4]),
    Case("affine", sets.Affine(_A, _B), (6,), lambda x: [_A @ x == _B]),
    Case("cone", sets.SecondOrderCone(), (4,), lambda x: [cp.norm(x[:-1]) <= x[-1]]),
    Case("exponential", sets.ExponentialCone(), (3,), lambda x: [cp.ExpCone(*x)], exponential_miss),
    Case(
        "power",
        sets.PowerCone(0.3),
        (3,),
        lambda x: [cp.PowCone3D(*x, 0.3)],
        lambda v: power_miss(v, 0.3),
    ),
    Case(
        "power_rows",
        sets.Rows(sets.PowerCone(_ALPHAS)),
        (3, 3),
        lambda x: [cp.PowCone3D(*x.T, _ALPHAS)],
        lambda v: power_miss(v, _ALPHAS),
    ),
    Case("nuclear", sets.NuclearBall(1.5), (3, 2), lambda x: [cp.normNuc(x) <= 1.5]),
    Case("schatten", sets.SchattenBall(np.inf, 0.8), (2, 3), lambda x: [cp.sigma_max(x) <= 0.8]),
    Case(
        "spectraplex", sets.Spectraplex(2), (3, 3), lambda x: [x == x.T, x >> 0, cp.trace(x) == 2]
    ),
    Case("psd_cone", sets.PSDCone(), (3, 3), lambda x: [x == x.T, x >> 0]),
    Case(
        "birkhoff",
        sets.Birkhoff(),
        (3, 3),
        lambda x: [x >= 0, cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1],
    ),
    Case("hull", sets.ConvexHull(_VERTICES), (4,), _in_hull),
    Case("product", sets.Product(sets.L2Ball(0.8)), (6,), lambda x: [cp.norm(x) <= 0.8]),
    Case("rows", sets.Rows(sets.Simplex(1.5)), (2, 3), lambda x: [x >= 0, cp.sum(x, 1) == 1.5]),
    Case(
        "custom",
        sets.Custom(_clip, lambda g, bound: -bound * jnp.sign(g), params=(0.7,)),
        (6,),
        lambda x: [cp.abs(x) <= 0.7],
    ),
]
