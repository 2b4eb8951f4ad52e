"""Measurements in, status out. Nothing else writes a status."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import as_count, as_scalar, is_traced, non_negative
from fgjax.base.node import Condition, Node
from fgjax.base.vectors import Scalar, cast, where
from fgjax.game.certificate import can_certify
from fgjax.game.method import Method
from fgjax.problem import Problem
from fgjax.solve.solution import Status

RUNNING = -1
# Under the 1e-4 and 1e-8 that CONVERGED promises, since errors are estimates.
_TOL = {"float32": 3e-5, "float64": 1e-10}
_PROJECTION_FREE_TOL = 1e-3  # such methods can be as slow as 1/T
_BACKWARD_TOL = {"float32": 1e-5, "float64": 1e-10}
MOST_ROUNDS = 2**30  # so that sums of counters fit 32 bits


class Stopping(Node):
    """The tolerances and the limits, all traceable."""

    tol: Scalar
    max_gap: Scalar
    max_rounds: Scalar
    backward_tol: Scalar
    backward_max_steps: Scalar

    def conditions(self) -> Iterator[Condition]:
        """Each is finite and at least 0."""
        for name, value in vars(self).items():
            yield non_negative(value, name)

    def prepared(self, dtype: Any) -> "Stopping":
        """As arrays of the precision of the run."""
        return cast(self, dtype)._replace(max_rounds=jnp.asarray(self.max_rounds, jnp.int32))


def stopping_for(
    problem: Problem,
    method: Method,
    dtype: Any,
    tol: Scalar,
    max_gap: Scalar,
    max_rounds: Any,
    backward_tol: Scalar,
    backward_max_steps: Any,
) -> Stopping:
    """The user's settings, checked, with the defaults filled in."""
    if tol is None:
        tol = _PROJECTION_FREE_TOL if method.is_projection_free else _TOL[jnp.dtype(dtype).name]
    if backward_tol is None:
        backward_tol = _BACKWARD_TOL[jnp.dtype(dtype).name]
    if max_gap is not None and not can_certify(problem):
        raise ValueError(
            "`max_gap` was given, but nothing can certify this problem. Pass `lower_bound` "
            "(0 for most losses), `strong_convexity` or a bounded `constraint`, or use `tol`."
        )
    return Stopping(
        as_scalar(tol, "tol"),
        None if max_gap is None else as_scalar(max_gap, "max_gap"),
        _limit(max_rounds, "max_rounds"),
        as_scalar(backward_tol, "backward_tol"),
        _limit(backward_max_steps, "backward_max_steps"),
    )


def _limit(count: Any, name: str) -> Any:
    return count if is_traced(count) else min(as_count(count, name), MOST_ROUNDS)


class Measurements(NamedTuple):
    """What is known of the incumbent. Each default claims nothing.

    Attributes:
        residual: the estimated error, on the scale of `tol`.
        gap: the certified error.
        feasible: whether the coupled constraints hold to the tolerance.
        at_floor: whether what is left of the error is explained by rounding.
        stalled: whether progress has stopped.
        finite: False once the run has met NaN or infinity that it cannot step back from.
        valid: False if a traced parameter is out of range.
        infeasible: whether a Farkas direction shows that no point meets the constraints.
        unbounded: whether F has been shown to fall without end along a feasible ray.
        is_final: False if another step can measure the point better, with no further round.
    """

    residual: Scalar = jnp.inf
    gap: Scalar = jnp.inf
    feasible: Scalar = True
    at_floor: Scalar = False
    stalled: Scalar = False
    finite: Scalar = True
    valid: Scalar = True
    infeasible: Scalar = False
    unbounded: Scalar = False
    is_final: Scalar = True


def status_of(measured: Measurements, rounds: Scalar, stopping: Stopping) -> jax.Array:
    """The status, or RUNNING. The first ending in the table that has been reached is given."""
    if stopping.max_gap is None:
        # A tolerance below the precision asks for more than rounding allows, so it is not forgiven.
        is_attainable = stopping.tol >= jnp.finfo(jnp.result_type(stopping.tol)).eps
        is_accurate = (measured.residual <= stopping.tol) | (measured.at_floor & is_attainable)
    else:
        is_accurate = measured.gap <= stopping.max_gap
    endings = {
        Status.INVALID_INPUT: jnp.logical_not(measured.valid),
        Status.NON_FINITE: jnp.logical_not(measured.finite),
        Status.CONVERGED: is_accurate & measured.feasible,
        Status.INFEASIBLE: measured.infeasible,
        Status.UNBOUNDED: measured.unbounded,
        Status.STALLED: measured.stalled | measured.at_floor,
        Status.MAX_ROUNDS: (rounds >= stopping.max_rounds) & measured.is_final,
    }
    status: Any = np.int32(RUNNING)
    for ending, reached in reversed(endings.items()):
        status = where(reached, np.int32(ending.value), status)
    return status
