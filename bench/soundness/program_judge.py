"""The truth about a solution of a program, in NumPy and float64.

Every allowance comes from the data and the true optimum, so a bad answer cannot buy its own excuse.
"""

import jax
import numpy as np
import scipy.linalg
import scipy.special

import fgjax as fg
from bench.soundness.claims import (
    PROMISE,
    ROUNDINGS,
    Findings,
    excess,
    expected_of,
    multipliers_of,
)
from bench.soundness.programs import HAS_TARGETS

CLEAR = 1 / 8  # a slack or a multiplier of this size is clearly not 0; planted ones are ¼ or more
CONDITION = 1e4  # of the Hessian on the face, up to which derivatives are judged
DERIVATIVE_ERROR = 0.02
OFF_BOUND = 1e-3  # of its unit, by which an entry that is pushed against a bound may miss it


def _penalty(p, x):
    above = np.maximum(p["A"] @ x - p["high"], 0)
    hinges = np.where(np.isfinite(p["weights"]), p["weights"], 0) @ above
    return (
        hinges
        + p["l1"] @ abs(x)
        + (p["entropy"] and p["entropy"] * scipy.special.xlogy(x, x).sum())
    )


def minimum(p):
    misfit = p["B"] @ p["best"] - p["b"]
    return misfit @ misfit / 2 + p["q"] @ p["best"] + p["c"] + _penalty(p, p["best"])


def _rise(p, x):
    """F(x) − F(x*), without cancellation, and without the price of a simplex's rounded total."""
    way, misfit = x - p["best"], p["B"] @ p["best"] - p["b"]
    smooth = (misfit + p["B"] @ way / 2) @ (p["B"] @ way) + (p["q"] + p["price"]) @ way
    return smooth + _penalty(p, x) - _penalty(p, p["best"])


def _size(p):
    """Of the terms of F that depend on x."""
    misfit, best = p["B"] @ p["best"] - p["b"], p["best"]
    return misfit @ misfit / 2 + abs(p["q"] + p["price"]) @ abs(best) + abs(_penalty(p, best))


def _push(p, multipliers):
    """What the bounds and the L1 norm must absorb at x*, and the interval that they can."""
    best = p["best"]
    gradient = (p["B"] @ best - p["b"]) @ p["B"] + p["q"] + p["price"] + multipliers @ p["A"]
    gradient += p["entropy"] * (1 + np.log(best, where=best > 0, out=np.zeros_like(best)))
    least = np.where(best == p["lower"], -np.inf, np.where(best > 0, p["l1"], -p["l1"]))
    most = np.where(best == p["upper"], np.inf, np.where(best < 0, -p["l1"], p["l1"]))
    return -gradient, least, most


def _prices(p):
    """The interval in which each row's multiplier must lie."""
    image, weights = p["A"] @ p["best"], p["weights"]
    least = np.where(image > p["high"], weights, np.where(image == p["low"], -weights, 0))
    return least, np.where(image >= p["high"], weights, 0)


def stationarity(p, multipliers):
    """The relative error in the optimality conditions at x*. Any valid multipliers give 0."""
    allowed = np.clip(multipliers, *_prices(p))
    push, least, most = _push(p, allowed)
    errors = abs(push - np.clip(push, least, most)) + abs(multipliers - allowed) @ abs(p["A"])
    curved = abs(p["B"]) @ (abs(p["best"]) + p["unit"]) @ abs(p["B"])
    sizes = curved + abs(p["q"]) + abs(p["multipliers"]) @ abs(p["A"])
    return excess((errors * p["unit"]).max(), max((sizes * p["unit"]).max(), 1))


def with_truth(p):
    """Add what no transformation changes: the face, the derivative (NaN if none), F's size."""
    n = len(p["best"])
    unknown = {"derivative": np.full(n, np.nan), "size": _size(p) + abs(p["c"])}
    unknown |= {"is_unique": False, "is_held": np.zeros(n, bool)}
    if expected_of(p["kind"]) != fg.Status.CONVERGED:
        return p | unknown
    push, least, most = _push(p, p["multipliers"])
    is_held = np.minimum(push - least, most - push) * p["unit"] >= CLEAR
    low, high = _prices(p)
    is_active = np.minimum(p["multipliers"] - low, high - p["multipliers"]) >= CLEAR
    rows = np.vstack([p["A"][is_active], np.eye(n)[is_held], np.full((1, n), p["total"] > 0)])
    sides = np.r_[p["A"][is_active] @ p["u"], np.zeros(is_held.sum() + 1)]
    rows, B = rows * p["unit"], p["B"] * p["unit"]
    hessian = B.T @ B + np.diag(p["entropy"] / np.where(p["best"] > 0, p["best"], np.inf))
    face = scipy.linalg.null_space(rows)
    reduced = face.T @ hessian @ face
    is_unique = bool(np.all(np.linalg.eigvalsh(reduced) * CONDITION > np.linalg.norm(hessian, 2)))
    known = p | unknown | {"is_unique": is_unique, "is_held": is_held}

    is_touching = (least < most) & ~is_held, (low < high) & ~is_active
    step = np.linalg.lstsq(rows, sides)[0]
    if not is_unique or any(map(np.any, is_touching)) or not np.allclose(rows @ step, sides):
        return known
    force = p["dq"] * p["unit"] - p["db"] @ B + hessian @ step
    return known | {
        "derivative": p["unit"] * (step - face @ np.linalg.solve(reduced, force @ face))
    }


def _point_excess(p, x, value, dtype, has_targets):
    """The excess of x and of its reported value, and one rounding of a value."""
    eps, best, B, A = float(np.finfo(dtype).eps), p["best"], p["B"], p["A"]
    # Of many solutions, one near the start will do, or near where an earlier solve should end.
    start = p.get("beside", abs(p["start"]))
    extent = abs(best) + p["unit"] + (0 if p["is_unique"] else start)
    rows, data = abs(A) @ extent, abs(B) @ extent + abs(p["b"])
    is_limit = np.isinf(p["weights"])
    prices = np.where(is_limit, abs(p["multipliers"]), p["weights"])
    floor = eps * (prices @ rows + abs(p["c"])) + eps**2 * data @ data
    size = max(p["size"], _size(p), min(abs(p["c"]), data @ data))
    allowance = PROMISE[dtype] * size + ROUNDINGS * floor

    # A value is rounded by the terms at x*. One that a far point blurs more must not be claimed.
    near = abs(best) + p["unit"] * ~p["is_held"]
    curved = abs(B @ best - p["b"]) @ data if has_targets else np.sum((abs(B) @ near) ** 2)
    rounding = floor + eps * (curved + abs(p["q"]) @ near + abs(_penalty(p, best)))

    image = A @ x
    misses = np.maximum(np.maximum(p["low"] - image, image - p["high"]), 0) * is_limit
    outside = np.maximum(np.maximum(p["lower"] - x, x - p["upper"]), 0)
    is_free = np.minimum(best - p["lower"], p["upper"] - best) >= CLEAR * p["unit"]
    is_stuck = (x == p["lower"]) | (x == p["upper"]) | ((x == 0) & (best != 0) & (p["l1"] > 0))
    excesses = [
        excess(abs(_rise(p, x)), allowance),
        excess(abs(value - minimum(p)), allowance + ROUNDINGS * rounding),
        excess(misses, PROMISE[dtype] * rows),
        excess(outside, 0.0),
        excess(abs(x.sum() - p["total"]) * (p["total"] > 0), PROMISE[dtype] * p["total"]),
        excess(abs(x - best) * p["is_held"], OFF_BOUND * p["unit"] + ROUNDINGS * eps * abs(best)),
        excess(np.sum(is_free & is_stuck) * p["is_unique"], 0.0),
    ]
    return np.max(excesses), rounding


def _derivative_excess(p, derivative):
    """Where there is no derivative, whatever stands for it must still keep the equations."""
    true, unit = p["derivative"], p["unit"]
    if np.isfinite(true).all():
        allowance = DERIVATIVE_ERROR * (abs(true / unit).max() + 0.25)
        return excess(abs(derivative - true) / unit, allowance)
    equations = p["A"][p["low"] == p["high"]]
    sizes = abs(equations) @ unit * max(abs(derivative / unit).max(), 1)
    return excess(abs(equations @ (derivative - p["u"])), DERIVATIVE_ERROR * sizes)


def _face_survives_rounding(p, dtype):
    """Whether two nearly dependent rows stay apart by more than the rounding of their terms.

    Otherwise a change in the last digits of one limit gives another face, and another derivative.
    """
    if p["kind"] != "nearly dependent rows":
        return True
    rows = p["A"][:2] * p["unit"]
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    terms = (abs(rows) @ abs(p["best"] / p["unit"])).max()
    return CLEAR * np.linalg.norm(rows.sum(axis=0)) > ROUNDINGS * np.finfo(dtype).eps * terms


def judge(name, form, dtype, p, given, found, derivative):
    expected = expected_of(p["kind"])
    if expected != fg.Status.CONVERGED:
        return Findings(expected)
    x, value = np.hstack(jax.tree.leaves(found.x)).astype(float), float(found.value)
    point, rounding = _point_excess(p, x, value, dtype, form in HAS_TARGETS)
    rounding += float(np.finfo(dtype).eps) * abs(value)  # `gap` cannot cancel it any closer
    errors = stationarity(p, multipliers_of(found)) if len(p["A"]) else 0.0
    if not _face_survives_rounding(p, dtype):
        derivative = None
    return Findings(
        expected,
        point=point,
        multipliers=errors / PROMISE[dtype] ** 0.5,
        derivative=0.0 if derivative is None else _derivative_excess(p, derivative),
        has_derivative=derivative is not None and np.isfinite(p["derivative"]).all(),
        is_bound_above=value - float(found.gap) > minimum(p) + ROUNDINGS * rounding,
    )
