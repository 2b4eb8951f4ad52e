"""fgjax as one of CVXPY's solvers."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import numpy as np

from fgjax import ConvergenceWarning, Solution, Status
from fgjax.cvxpy.canonical import Outcome, Target, inputs_of, program_of, source_of
from fgjax.cvxpy.formulation import Answer, Formulation
from fgjax.cvxpy.options import translated

_STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.MAX_ROUNDS: cp.USER_LIMIT,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
_INACCURATE = 1e-5  # the errors with which a solve that stalled still has an answer


@dataclasses.dataclass
class _Cached:
    """What one problem keeps between its solves."""

    source: Any
    formulation: Formulation
    answer: Callable[..., Answer]
    last: Solution | None = None


class Solver(Target):
    """A solver for `problem.solve(solver=Solver())`, for every continuous cone of CVXPY.

    It computes in float64, whatever JAX's mode. `problem.solve` takes `verbose`, `warm_start`, and
    the options `tol`, `max_iters` and `route`. New values of a DPP problem's parameters do not
    compile again. `problem.solver_stats.extra_stats` is the `Solution` of the cone program.

    >>> import cvxpy as cp
    >>> from fgjax.cvxpy import Solver
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, -2]))), [x >= 0])
    >>> print(round(problem.solve(solver=Solver()), 6), problem.status, x.value.round(6))
    4.0 optimal [1. 0.]
    """

    BOUNDED_VARIABLES = True

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Outcome:
        """Solve the cone program. CVXPY calls this."""
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options, began = translated(given, np.float64), time.perf_counter()
        source, cache = source_of(data), {} if solver_cache is None else solver_cache
        with jax.enable_x64(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # CVXPY has its own
            if self.name() not in cache or cache[self.name()].source is not source:
                formulation = Formulation(program_of(source), is_traced=False)
                cache[self.name()] = _Cached(source, formulation, jax.jit(formulation.answer))
            cached, inputs = cache[self.name()], inputs_of(source)
            numbers = jax.tree.map(lambda each: each.on_host(inputs), cached.formulation.data)
            if cached.last is None or not warm_start:  # cold, with the program of a warm start
                cached.last = Solution.blank(cached.formulation.solve, numbers)
            start = cached.last
            solution = cached.last = cached.formulation.solve(numbers, warm_start=start, **options)
            x, y, value, code = jax.device_get(cached.answer(numbers, solution))
            solution = jax.device_get(solution)
        status = _STATUSES.get(Status(int(code)), cp.SOLVER_ERROR)
        size = max(1, np.abs(x).max())
        if (
            code == Status.STALLED
            and max(solution.residual, solution.violation / size) <= _INACCURATE
        ):
            status = cp.OPTIMAL_INACCURATE
        if status == cp.INFEASIBLE:
            y = y / max(np.abs(y).max(), np.finfo(float).tiny)
        seconds = time.perf_counter() - began
        if verbose:
            print(f"fgjax: {len(x)} variables and {len(y)} rows, {status} in {seconds:.3g} s")
            print(solution)
        return Outcome(status, x, y, float(value), seconds, int(solution.rounds), solution)
