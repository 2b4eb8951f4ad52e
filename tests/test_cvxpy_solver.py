"""`Solver` passes the cases that CVXPY sets for its own solvers, and honours CVXPY's options."""

import os

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers
from numpy.testing import assert_allclose

from fgjax.cvxpy import Solver

pytestmark = pytest.mark.usefixtures("unchecked_leaks")

STANDARD = {
    name.removeprefix("test_"): getattr(group, name)
    for title, group in vars(solver_test_helpers).items()
    for name in (vars(group) if title.startswith("StandardTest") else ())
    if name.startswith("test_") and "_mi_" not in name and name != "test_lp_7"  # which imports SDPA
}
# Each case compiles for some seconds. FGJAX_ALL_CVXPY_CASES=1 runs them all.
SAMPLE = """lp_3 lp_4 lp_bound_attr qp_bound_attr socp_3ax1 sdp_batched exp_soc_1 pcp_2
    lp_eq_constraints soc""".split()  # noqa: SIM905


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::cvxpy")
@pytest.mark.parametrize("name", STANDARD if os.environ.get("FGJAX_ALL_CVXPY_CASES") else SAMPLE)
def test_cvxpys_own_cases(name):
    STANDARD[name](Solver())


@pytest.fixture(scope="module")
def model():
    x, weights, cap = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    limits = [x >= 0.1, x <= cap, weights @ x >= 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 2), limits), x, weights, cap


def test_new_parameters_give_float64_answers_and_compile_nothing(model, caplog):
    problem, x, weights, cap = model
    weights.value, cap.value = np.ones(3), 1.0
    problem.solve(solver=Solver())
    weights.value = np.array([1.0, 0, 1])  # a zero does not change the pattern
    with jax.log_compiles():
        problem.solve(solver=Solver(), warm_start=True)
    assert "Compiling" not in caplog.text and not jax.config.jax_enable_x64
    assert problem.status == cp.OPTIMAL
    assert_allclose([*x.value, problem.solution.opt_val], [0.5, 0.1, 0.5, 2.51], atol=1e-12)
    duals = np.hstack([each.dual_value for each in problem.constraints])
    assert_allclose(duals, [0, 0.2, 0, 0, 0, 0, 1], atol=1e-10)


def test_a_warm_start_saves_steps_and_a_limit_stops_them(model, capsys):
    problem, _, weights, cap = model
    weights.value, cap.value = np.array([1.0, 2, 3]), 0.2
    problem.solve(solver=Solver(), warm_start=False)
    cold = problem.solver_stats.num_iters
    problem.solve(solver=Solver(), warm_start=True)
    assert problem.solver_stats.num_iters < cold and not capsys.readouterr().out
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(), warm_start=False, max_iters=1, solver_verbose=True)
    assert problem.status == cp.USER_LIMIT and "MAX_ROUNDS" in capsys.readouterr().out


@pytest.mark.parametrize("limit", [0.2, 0.0], ids=["a row", "crossed bounds"])
def test_an_infeasible_problem_has_a_proof_for_its_duals(model, limit):
    problem, x, weights, cap = model
    weights.value, cap.value = np.ones(3), limit
    assert problem.solve(solver=Solver()) == np.inf and problem.status == cp.INFEASIBLE
    low, high, row = (each.dual_value for each in problem.constraints)
    assert x.value is None and min(*low, *high, row) >= 0
    assert_allclose(low - high + row, 0, atol=1e-9)
    assert 0.1 * low.sum() - limit * high.sum() + row > 0.01


def test_what_it_cannot_do_is_refused(model):
    problem, _, weights, cap = model
    weights.value, cap.value = np.ones(3), 1.0
    with pytest.raises(ValueError, match="no option `alpha`"):
        problem.solve(solver=Solver(), alpha=1.5)
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=Solver())
