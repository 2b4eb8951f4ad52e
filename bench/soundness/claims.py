"""What a solution claims, and the words for a claim that is false."""

from typing import NamedTuple

import jax
import numpy as np

import fgjax as fg

PROMISE = {"float32": 1e-4, "float64": 1e-8}
ROUNDINGS = 8  # the allowance, in roundings of the terms that make up F
FAULTS = (
    "false converged",
    "false gap",
    "false verdict",
    "false multipliers",
    "false derivative",
    "silent NaN",
)
VERDICTS = fg.Status.INFEASIBLE, fg.Status.UNBOUNDED


class Findings(NamedTuple):
    """How a solution compares with the truth. An excess is an error over its allowance."""

    expected: fg.Status
    point: float = np.inf
    multipliers: float = 0.0
    derivative: float = 0.0  # NaN if the derivative is
    has_derivative: bool = False  # whether it was judged against a known one
    is_bound_above: bool = False  # whether `value - gap` is above the minimum


def excess(error, allowance):
    return float(np.max(np.where(error == 0, 0, error / allowance), initial=0))


def expected_of(kind):
    first = kind.split()[0].upper()
    return fg.Status[first] if first in ("INFEASIBLE", "UNBOUNDED") else fg.Status.CONVERGED


def multipliers_of(found):
    """Those of the one coupled term."""
    (multipliers,) = jax.tree.leaves(found.multipliers)
    return multipliers.astype(float)


def outcome(found, derivative, findings):
    """A failure that says so, by its status or by a NaN derivative, is no fault."""
    status, expected = fg.Status(int(found.status)), findings.expected
    converged, has_optimum = status == fg.Status.CONVERGED, expected == fg.Status.CONVERGED
    is_right = converged and findings.point <= 1
    has_nan = any(
        np.isnan(each).any() for each in jax.tree.leaves((found.x, found.value, found.gap))
    )
    is_finite = derivative is not None and np.isfinite(derivative).all()
    is_unbounded = expected == fg.Status.UNBOUNDED
    claims = {
        "right status": status == expected,
        "certified": has_optimum and np.isfinite(found.gap),
        "has derivative": findings.has_derivative,
        "right derivative": findings.has_derivative and converged and findings.derivative <= 1,
        "false converged": converged and not is_right,
        "false gap": findings.is_bound_above or (is_unbounded and np.isfinite(found.gap)),
        "false verdict": status in VERDICTS and status != expected,
        "false multipliers": is_right and not findings.multipliers <= 1,
        "false derivative": is_finite and (not converged or (is_right and findings.derivative > 1)),
        "silent NaN": has_nan and status != fg.Status.NON_FINITE,
    }
    return {key: bool(value) for key, value in claims.items()}
