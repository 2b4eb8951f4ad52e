"""Pivoting for strictly convex QPs, against CVXPY, and its hand-over to Newton steps."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.problem import pose
from fgjax.solve.plan import Kind, plan_for
from fgjax.solve.setting import Setting
from fgjax.solve.state import State
from fgjax.solve.termination import RUNNING, stopping_for
from fgjax.steps.dual_active_set import DualActiveSet

SIZE, ROWS = 6, 14


def programs(count):
    """More rows than variables, so that some enter as dependent. One row repeats another."""
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(count, 2 * SIZE, SIZE)), rng.normal(size=(count, ROWS, SIZE))
    A[:, 1] = 2 * A[:, 2]
    inside = np.matvec(A, rng.dirichlet(np.ones(SIZE), count))
    lower, upper = inside - rng.random(inside.shape) / 2, inside + rng.random(inside.shape) / 2
    lower[:, 0], upper[:, 0], lower[:, 3:8] = inside[:, 0], inside[:, 0], -np.inf
    upper[:, 1] = 2 * upper[:, 2]
    arrays = root.mT @ root, 30 * rng.normal(size=(count, SIZE)), A, lower, upper
    return [array.astype("f") for array in arrays]


def terms(Q, c, A, lower, upper):
    limits = [fg.sets.Simplex(), fg.sets.Polyhedron(A, lower, upper)]
    return fg.objectives.Quadratic(Q, c), limits


@jax.jit
@jax.vmap
def pivoted(*data):
    """Pivoting alone, which compiles much faster than a solve."""
    (f, limits), x, method = terms(*data), jnp.zeros(SIZE), fg.methods.auto()
    problem = pose(f, x, (), limits, None, couples=True)
    stopping = stopping_for(problem, method, x.dtype, None, None, 1000, None, 1)
    plan = plan_for(problem, method, x, is_transformed=True)
    assert plan.pivoting is Kind.DUAL_ACTIVE_SET
    setting = Setting(problem, method, plan, stopping.prepared(x.dtype), x, None)
    state = State(setting.start, jnp.int32(0), jnp.int32(RUNNING), jnp.inf)
    best = DualActiveSet(setting).run(state, 1000).best
    return best.point.x, best.residual <= stopping.tol


def reference(Q, c, A, lower, upper):
    x, is_bounded = cp.Variable(SIZE, nonneg=True), np.isfinite(lower)
    limits = [cp.sum(x) == 1, A @ x <= upper, A[is_bounded] @ x >= lower[is_bounded]]
    objective = cp.quad_form(x, Q.astype(float), assume_PSD=True) / 2 + c @ x
    cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL, tol_gap_rel=1e-11)
    return x.value


def test_it_ends_at_the_minimum():
    data = programs(24)
    x, is_confirmed = pivoted(*data)
    assert is_confirmed.all() and (x >= 0).all()
    np.testing.assert_allclose(x, list(map(reference, *data)), atol=2e-5)


def test_units_change_nothing():
    Q, c, A, lower, upper = programs(24)
    rows = 2.0 ** np.arange(-21, 21, 3, dtype="f")
    x, is_confirmed = pivoted(Q / 2**30, c / 2**30, A * rows[:, None], lower * rows, upper * rows)
    assert is_confirmed.all()
    np.testing.assert_allclose(x, pivoted(Q, c, A, lower, upper)[0], atol=1e-5)


def spoilt(count):
    """Member 1 is linear, member 2 is infeasible, and member 3 has a NaN."""
    Q, c, A, lower, upper = programs(count)
    Q[1], upper[2, 4], c[3, 0] = 0, A[2, 4].min() - 1, np.nan
    return Q, c, A, lower, upper


def test_what_it_cannot_solve_is_not_confirmed():
    assert np.flatnonzero(~pivoted(*spoilt(24))[1]).tolist() == [1, 2, 3]


@pytest.mark.slow
def test_a_tile_finishes_what_pivoting_leaves_and_has_the_right_derivatives(x64):
    def score(*data):
        f, limits = terms(*data)
        found = fg.minimize(f, jnp.zeros(SIZE), constraint=limits)
        return found.x @ jnp.arange(SIZE), found

    data = [array.astype(float) for array in spoilt(6)]
    gradients = jax.jit(jax.vmap(jax.grad(score, (1, 4), has_aux=True)))
    (in_cost, in_upper), found = gradients(*data)
    S = fg.Status
    assert found.status.tolist() == [0, 0, S.INFEASIBLE, S.NON_FINITE, 0, 0]
    for i in 0, 1, 4, 5:
        np.testing.assert_allclose(found.x[i], reference(*(a[i] for a in data)), atol=1e-6)

    # The repeated rows move together, and the equation stays, so the change is smooth.
    rng = np.random.default_rng(1)
    cost, upper = rng.normal(size=data[1].shape), rng.normal(size=data[4].shape)
    upper[:, 0], upper[:, 1] = 0, 2 * upper[:, 2]
    ends = [
        gradients(data[0], data[1] + t * cost, *data[2:4], data[4] + t * upper)[1].x
        for t in (1e-6, -1e-6)
    ]
    expected = (ends[0] - ends[1]) @ np.arange(SIZE) / 2e-6
    slopes = np.sum(in_cost * cost, axis=1) + np.sum(in_upper * upper, axis=1)
    np.testing.assert_allclose(np.delete(slopes, [2, 3]), np.delete(expected, [2, 3]), atol=1e-4)
