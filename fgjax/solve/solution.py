"""What `minimize` returns."""

import collections
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import is_traced
from fgjax.base.node import Node
from fgjax.base.vectors import PyTree
from fgjax.penalties.couplings import Multipliers


class Status(enum.IntEnum):
    """Why a solve stopped. `Solution.status` holds these codes, and compares equal to them.

    >>> print(fg.Status(1).name, "-", fg.Status.MAX_ROUNDS.message)
    MAX_ROUNDS - The rounds ran out. ...
    """

    CONVERGED = 0
    MAX_ROUNDS = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_INPUT = 4
    INFEASIBLE = 5
    UNBOUNDED = 6

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solution meets the tolerance.",
    Status.MAX_ROUNDS: "The rounds ran out. Raise `max_rounds`, loosen `tol`, or go on with "
    "`warm_start`. If `fun` has a kink, such as an absolute value, move that into `penalty`.",
    Status.STALLED: "Progress stopped short of the tolerance: this precision cannot resolve the "
    "answer, or `fun` is not smooth. Use float64, centre and rescale the variables, or loosen "
    "`tol` or `max_gap`. Move any kinks in `fun` into `penalty`.",
    Status.NON_FINITE: "A value or gradient was NaN or infinite, or the run diverged. Check the "
    "data, that `fun` is smooth at `x0` (a norm belongs in `penalty`), that the problem is bounded "
    "below, and that any `smoothness` given is large enough.",
    Status.INVALID_INPUT: "A traced parameter is out of range, such as a negative radius, weight "
    "or tolerance. Make the same call outside `jit` and `vmap` for an error that names it.",
    Status.INFEASIBLE: "No point meets all the constraints. The largest entries of `multipliers` "
    "mark those that conflict. Loosen or remove one of them.",
    Status.UNBOUNDED: "The objective falls without end along a feasible ray. Add the constraint or "
    "the penalty that is missing, or check the objective's sign.",
}


class ConvergenceWarning(UserWarning):
    """A plain call of `minimize` did not converge. Traced calls only set the status."""


class Scales(NamedTuple):
    """What a warm start reuses besides the point."""

    curvature: jax.Array
    gradient: jax.Array  # what the residual is relative to
    descent: jax.Array  # how far F has fallen since the cold start


class Solution(Node):
    """The result of `minimize`, a pytree. Under `vmap` or `batch` every field gains an axis.

    Attributes:
        x: the solution, with the structure and dtypes of `x0`.
        value: f + ψ at `x`.
        gap: an upper bound on `value` less the minimum, if f is convex; inf where none is known.
        residual: the figure that `tol` bounds. For the default method it is the estimated error of
            `value`, relative to its size.
        rounds: the number of rounds played and Newton steps taken.
        status: why it stopped, as a `Status` code.
        aux: the second result of `fun` at `x`, with `has_aux=True`.
        scales: step sizes for a later `warm_start` to reuse. Their layout may change.
        multipliers: `.constraint` and `.penalty`, each shaped like the argument of that name, with
            the multiplier of each term that has an operator. An active upper limit has one above 0.
        violation: the largest amount by which `x` misses a constraint.
    """

    x: PyTree
    value: jax.Array
    gap: jax.Array
    residual: jax.Array
    rounds: jax.Array
    status: jax.Array
    aux: Any
    scales: Scales
    multipliers: Multipliers
    violation: jax.Array

    @staticmethod
    def blank(solve: Callable[..., "Solution"], *args: Any, **kwargs: Any) -> "Solution":
        """A stand-in with the shapes of `solve(*args, **kwargs)`, which is traced and not run.

        As a `warm_start` it gives a cold start, so it can be the first carry of a `scan`.
        """
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: solve(*args, **kwargs)))
        return zeros._replace(status=zeros.status + Status.INVALID_INPUT.value)

    @property
    def converged(self) -> jax.Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def _summary(self) -> str:
        status = np.asarray(self.status)
        if status.ndim == 0:
            code = Status(int(status))
            with np.printoptions(threshold=8, edgeitems=3, precision=4):
                x = " ".join(str(jax.tree.map(np.asarray, self.x)).split())
            return (
                f"{code.name} after {self.rounds} rounds, value={self.value:.6g}, "
                f"gap={self.gap:.2g}, residual={self.residual:.2g},"
                f"{f' violation={self.violation:.2g},' if self.violation > 0 else ''}\n"
                f"         x={x if len(x) <= 160 else x[:157] + '...'}"
                + ("" if code is Status.CONVERGED else f"\n         {code.message}")
            )
        counts = collections.Counter(status.ravel().tolist())
        tally = "".join(f"{counts[code]} {Status(code).name}, " for code in sorted(counts))
        summary = f"batch of {'x'.join(map(str, status.shape))}: {tally}"
        if not (converged := status == Status.CONVERGED).any():
            return summary.rstrip(", :")
        figures = self.gap, self.residual, self.rounds, self.violation
        gap, residual, rounds, violation = (np.asarray(x)[converged].max() for x in figures)
        whose = "" if converged.all() else "where converged, "
        summary += f"{whose}rounds ≤ {rounds}, gap ≤ {gap:.2g}, residual ≤ {residual:.2g}"
        return summary + (f", violation ≤ {violation:.2g}" if violation > 0 else "")

    def __repr__(self) -> str:
        # Tracers, shapes and cotangents also travel in this pytree.
        kind = getattr(getattr(self.status, "dtype", None), "kind", None)
        if kind != "i" or is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        return f"Solution({self._summary()})"
