"""Pivoting on a support, against CVXPY, and its hand-over to Newton steps."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.base.members import sharing
from fgjax.problem import pose
from fgjax.solve.plan import Kind, plan_for
from fgjax.solve.setting import Setting
from fgjax.solve.state import State
from fgjax.solve.termination import RUNNING, stopping_for
from fgjax.steps.active_set import ActiveSet

SIZE = 12
WEIGHTS = np.r_[0.0, np.linspace(0.5, 3, SIZE - 1)]
TERMS = {
    "lasso": (None, fg.penalties.L1(WEIGHTS), lambda x: (WEIGHTS @ cp.abs(x), [])),
    "net in a box": (
        fg.sets.Box(-0.1, 0.3),
        fg.penalties.ElasticNet(1.0, 2.0),
        lambda x: (cp.norm1(x) + cp.sum_squares(x), [x >= -0.1, x <= 0.3]),
    ),
    "capped simplex": (
        fg.sets.CappedSimplex(1.0, 0.25),
        None,
        lambda x: (0, [x >= 0, x <= 0.25, cp.sum(x) == 1]),
    ),
}


def data(count, rows, size):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, rows, size)) + rng.normal(size=(count, rows, 1))
    return A.astype("f"), rng.normal(size=(count, rows)).astype("f")


def pivoted(A, b, constraint=None, penalty=None, max_rounds=1000):
    """Pivoting alone, which compiles much faster than a solve."""
    x, method = jnp.zeros(A.shape[1], A.dtype), fg.methods.auto()
    problem = pose(fg.objectives.LeastSquares(A, b), x, (), constraint, penalty)
    stopping = stopping_for(problem, method, x.dtype, None, None, max_rounds, None, 1)
    plan = plan_for(problem, method, x, is_transformed=True)
    assert plan.pivoting is Kind.ACTIVE_SET
    setting = Setting(problem, method, plan, stopping.prepared(x.dtype), x, None)
    state = State(setting.start, jnp.int32(0), jnp.int32(RUNNING), jnp.inf)
    best, rounds = ActiveSet(setting).run(state, max_rounds)[:2]
    return best.point.x, best.residual <= stopping.tol, rounds


def reference(A, b, term):
    x = cp.Variable(A.shape[1])
    penalty, constraints = term(x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + penalty), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


@pytest.mark.parametrize("name", TERMS)
def test_it_ends_at_the_minimum(name):
    constraint, penalty, term = TERMS[name]
    A, b = data(6, 30, SIZE)
    solve = functools.partial(pivoted, constraint=constraint, penalty=penalty)
    x, is_confirmed, _ = jax.jit(jax.vmap(solve))(A, b)
    assert is_confirmed.all()
    np.testing.assert_allclose(x, [reference(*each, term) for each in zip(A, b)], atol=2e-5)  # noqa: B905


@jax.jit
def lasso(A, b, weight, max_rounds=1000):
    return pivoted(A, b, penalty=fg.penalties.L1(weight), max_rounds=max_rounds)


def test_a_support_is_confirmed_while_it_fits_the_tableau():
    (A,), (b,) = data(1, 200, 90)
    for weight, least in ((25.0, 1), (7.0, 33)):
        x, is_confirmed, rounds = lasso(A, b, weight)
        assert is_confirmed and least <= np.count_nonzero(x) <= rounds
        exact = reference(A, b, lambda x: (weight * cp.norm1(x), []))  # noqa: B023
        np.testing.assert_allclose(x, exact, atol=1e-5)


@pytest.mark.parametrize(("size", "is_pivoted"), [(90, True), (300, False)])
def test_a_full_support_takes_few_more_steps_than_it_has_entries(size, is_pivoted):
    (A,), (b,) = data(1, 400, size)
    assert lasso(A, b, 0.1)[1] == is_pivoted
    solve = jax.jit(lambda f: fg.minimize(f, jnp.zeros(size), penalty=fg.penalties.L1(0.1)))
    found = solve(fg.objectives.LeastSquares(A, b))
    assert found.converged and found.rounds <= 2 * size
    np.testing.assert_allclose(
        found.x, reference(A, b, lambda x: (0.1 * cp.norm1(x), [])), atol=1e-5
    )


def test_units_change_nothing():
    (A,), (b,) = data(1, 200, 90)
    x, _, rounds = lasso(A, b, 16.0)
    for columns, rows in ((2.0**-12, 2.0**-8), (2.0**12, 2.0**15), (2.0**10, 2.0**-10)):
        found = lasso(A * columns, b * rows, 16.0 * columns * rows)
        assert found[1] and found[2] == rounds
        np.testing.assert_allclose(found[0] * columns / rows, x, atol=1e-6)


def test_nearly_dependent_columns_are_not_confirmed():
    (A,), (b,) = data(1, 200, 90)
    A[:, 2:] = 0
    A[:, 1] = A[:, 0] + 1e-3 * b
    assert not lasso(A, b, 1e-3)[1]


def test_max_rounds_is_kept():
    (A,), (b,) = data(1, 200, 90)
    _, is_confirmed, rounds = lasso(A, b, 16.0, 5)
    assert rounds == 5 and not is_confirmed


def test_the_members_that_share_an_array_are_counted():
    ones = jnp.ones((3, 5, 2))
    assert sharing(ones, ones) == 1
    assert jax.vmap(sharing, (None, 0))(ones, ones)[0] == 3
    assert jax.vmap(sharing)(ones, ones)[0] == 0
    assert jax.vmap(jax.vmap(sharing, (None, 0)), (None, 0))(ones, ones)[0, 0] == 15


@pytest.mark.slow
def test_a_tile_finishes_what_pivoting_leaves_and_has_the_right_derivatives():
    A, b = data(3, 30, SIZE)
    b[::2] += A[::2, :, :3].sum(axis=-1) / 3  # so that their solutions are not 0
    A[1, :, 1] = -A[1, :, 0] + 0.02 * b[1] + 0.01 * A[1, :, 1]  # too dependent for pivoting
    solve = functools.partial(pivoted, constraint=fg.sets.NonNegative())
    assert jax.jit(jax.vmap(solve))(A, b)[1].tolist() == [True, False, True]

    def total(b, A):
        f = fg.objectives.LeastSquares(A, b)
        found = fg.minimize(f, jnp.zeros(SIZE), constraint=fg.sets.NonNegative())
        return found.x.sum(), found

    gradients = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))
    for members in ([0, 1, 2], [0, 2, 2]):
        slopes, found = gradients(b[members], A[members])
        assert found.converged.all()
        for i, x, slope in zip(members, found.x, slopes, strict=True):
            exact = reference(A[i], b[i], lambda x: (0, [x >= 0]))
            np.testing.assert_allclose(x, exact, atol=1e-3 * exact.max() + 1e-9)
            columns = A[i][:, exact > 1e-6].astype(float)
            exact, rounding = np.linalg.pinv(columns).sum(axis=0), np.finfo("f").eps
            allowed = 1e-5 + 4 * rounding * np.linalg.cond(columns) ** 2
            np.testing.assert_allclose(slope, exact, atol=allowed * abs(exact).max())
