"""Coupled problems that are too large for a dense factor, in float32 with default settings."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import fgjax as fg
from tests.test_constraints import PROMISE, ROUNDING, assert_in_simplex, assert_solves, rounded

pytestmark = [pytest.mark.slow, pytest.mark.accuracy, pytest.mark.usefixtures("unchecked_leaks")]

S, P, Status = fg.sets, fg.penalties, fg.Status
SIZE = 2000  # above the limit for factorising


def test_total_variation_of_an_image():
    i, j = np.mgrid[:128, :128]
    clean = (np.hypot(i - 50, j - 70) < 30) * 0.6 + ((i > 80) & (j < 60)) * 0.8 + j / 640
    noisy = rounded(clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape))
    found = fg.minimize(
        lambda X: ((X - noisy) ** 2).sum() / 2,
        noisy,
        constraint=S.Box(0, 1),
        penalty=P.L1(0.125).of(lambda X: (jnp.diff(X, axis=0), jnp.diff(X, axis=1))),
    )
    X = cp.Variable(noisy.shape)
    variation = sum(cp.sum(cp.abs(cp.diff(X, axis=axis))) for axis in range(2))
    assert_solves(
        found, cp.sum_squares(X - noisy) / 2 + variation / 8, [X >= 0, X <= 1], {X: found.x}
    )
    assert found.x.min() >= 0 and found.x.max() <= 1 and found.gap <= 1e-2 * found.value
    for axis, slopes in enumerate(found.multipliers.penalty):
        jumps = np.diff(X.value, axis=axis)
        edges = abs(jumps) > 0.01
        assert slopes.shape == jumps.shape and abs(slopes).max() <= 0.125 * (1 + ROUNDING)
        assert_allclose(slopes[edges], np.sign(jumps[edges]) / 8, rtol=1e-3)


def linear_programme(size, seed=0):
    """Minimise cᵀx for x ≥ 0 and lower ≤ Ax ≤ upper, built around a known x and multipliers.

    Every number is a short binary fraction, so the optimality conditions hold exactly. Rows and
    columns have units from 1/8 to 8.
    """
    rng, rows = np.random.default_rng(seed), size // 2
    places = rng.integers(rows, size=5 * size), np.repeat(np.arange(size), 5)
    by_row, by_column = (2.0 ** rng.integers(-3, 4, count) for count in (rows, size))
    entries = rng.integers(1, 17, 5 * size) * rng.choice([-1, 1], 5 * size) / 8
    entries *= by_row[places[0]] * by_column[places[1]]
    A = scipy.sparse.csr_array((entries, places), shape=(rows, size))
    x = rng.integers(1, 17, size) * (rng.random(size) < 0.25) / 8 / by_column
    is_equation, is_active = (rng.random(rows) < share for share in (0.3, 0.5))
    signs = np.where(is_equation, rng.choice([-1, 1], rows), is_active)
    multipliers = signs * rng.integers(1, 17, rows) / 8 / by_row
    c = (x == 0) * rng.integers(1, 17, size) / 8 * by_column - A.T @ multipliers
    upper = A @ x + (signs == 0) * rng.integers(1, 17, rows) / 8 * by_row
    return c, A, np.where(is_equation, upper, -np.inf), upper, c @ x


def solved(c, A, lower, upper, warm_start=None, route="rounds"):
    limits = [S.NonNegative(), S.Polyhedron(A, lower, upper)]
    settings = {"constraint": limits, "warm_start": warm_start, "route": route}
    return fg.minimize(jnp.vdot, jnp.zeros(len(c)), (c,), **settings)


def test_a_sparse_linear_programme():
    c, A, lower, upper, least = linear_programme(20_000)
    found = solved(c, A, lower, upper, route="auto")  # whose factor would not fit
    assert found.converged, found
    x, multipliers = (np.asarray(v, float) for v in (found.x, found.multipliers.constraint[1]))
    assert_allclose([c @ x, found.value, -multipliers @ upper], least, rtol=PROMISE)
    assert x.min() == 0 and found.value - found.gap <= least + ROUNDING * abs(least)
    misses = np.maximum(np.maximum(A @ x - upper, lower - A @ x), 0)
    terms = abs(A) @ x + abs(upper)
    assert (misses <= PROMISE * np.maximum(terms, 1)).all()
    assert_allclose(found.violation, misses.max(), atol=ROUNDING * terms.max())
    assert multipliers[lower == -np.inf].min() >= 0
    assert np.linalg.norm(np.minimum(c + A.T @ multipliers, 0)) <= PROMISE * np.linalg.norm(c)


def test_a_warm_start_carries_the_multipliers():
    *data, least = linear_programme(SIZE)
    cold = solved(*data)
    warm = solved(*data, cold)
    forgetful = cold._replace(multipliers=jax.tree.map(jnp.zeros_like, cold.multipliers))
    assert cold.converged and warm.converged
    assert 4 * warm.rounds < min(cold.rounds, solved(*data, forgetful).rounds)
    assert_allclose(warm.value, least, rtol=PROMISE)


@pytest.mark.parametrize("batched", [jax.vmap, fg.batch])
def test_each_member_of_a_batch_has_its_own_status(batched):
    c, A, lower, upper, least = linear_programme(SIZE)
    # One more row, the sum of two equations; and one more column, which undoes the first.
    pair = np.flatnonzero(lower == upper)[:2]
    A = scipy.sparse.vstack([A, A[pair[:1]] + A[pair[1:]]], format="csr")
    A, total = sparse.BCOO.from_scipy_sparse(scipy.sparse.hstack([A, -A[:, :1]])), upper[pair].sum()

    def member(price=1024, limit=total):
        return np.append(c, price - c[0]), np.append(lower, -np.inf), np.append(upper, limit)

    members = {
        Status.CONVERGED: member(),
        Status.INFEASIBLE: member(limit=total - 1),
        Status.UNBOUNDED: member(price=-1),
        Status.INVALID_INPUT: member(limit=np.nan),
        Status.NON_FINITE: member(price=np.nan),
    }
    c, lower, upper = map(np.stack, zip(*members.values(), strict=True))
    found = batched(solved, (0, None, 0, 0))(c, A, lower, upper)
    assert list(map(Status, found.status.tolist())) == list(members)
    assert_allclose(found.value[0], least, rtol=PROMISE)


def test_a_curved_fun_that_has_no_value_outside_the_simplex():
    t = np.linspace(-2, 2, SIZE)
    moments, upper = rounded([-t, t**2]), np.array([-0.25, 1.0])
    limits = [S.Simplex(), S.Polyhedron(moments, upper=upper)]
    found = fg.minimize(lambda p: p @ jnp.log(p), np.full(SIZE, 1 / SIZE), constraint=limits)
    p = cp.Variable(SIZE)
    model = [p >= 0, cp.sum(p) == 1, moments @ p <= upper]
    assert_solves(found, -cp.sum(cp.entr(p)), model, {p: found.x})
    assert_in_simplex(found.x)
    assert_allclose(found.multipliers.constraint[1], model[2].dual_value, rtol=1e-2)


def test_a_far_minimum_behind_huge_offsets():
    """At the start the penalty is so large that any short step looks like no gain."""
    far = 2.0**20 * rounded(np.random.default_rng(2).uniform(1, 2, SIZE))
    found = fg.minimize(
        lambda x: x @ x / 2**21, np.zeros(SIZE), penalty=P.L1(1.5).of(lambda x: x - far)
    )
    best = np.minimum(far, 1.5 * 2**20)
    assert found.converged, found
    assert_allclose(found.value, best @ best / 2**21 + 1.5 * (far - best).sum(), rtol=PROMISE)


def test_a_constant_fun_finds_a_feasible_point():
    _, A, lower, upper, _ = linear_programme(SIZE)
    limits = [S.NonNegative(), S.Polyhedron(A, lower, upper)]
    found = fg.minimize(lambda x: 0.0, np.zeros(SIZE), constraint=limits)
    x = np.asarray(found.x, float)
    assert found.converged and x.min() >= 0
    misses = np.maximum(A @ x - upper, lower - A @ x)
    assert (misses <= PROMISE * np.maximum(abs(A) @ x + abs(upper), 1)).all()


def test_the_derivative_of_an_isotonic_regression():
    """Each level of the fit is the mean of its stretch of the data."""
    rng, stretches = np.random.default_rng(1), np.arange(SIZE) // 4
    # The data falls within each stretch of four, and rises from one to the next.
    data = rounded(stretches / 100 - np.arange(SIZE) % 4 * rng.uniform(0.05, 0.052, 500)[stretches])
    change = rounded(rng.normal(size=SIZE))

    def fit(data):
        rising = S.NonNegative().of(jnp.diff)
        return fg.minimize(lambda x: ((x - data) ** 2).sum(), data, constraint=rising).x

    def means(v):
        return v.reshape(-1, 4).mean(axis=1)[stretches]

    x, pull = jax.vjp(fit, jnp.asarray(data))
    (derivative,) = pull(jnp.asarray(change))
    assert_allclose(x, means(data), atol=1e-3)
    assert_allclose(derivative, means(change), atol=1e-3)


@pytest.mark.slow
def test_rounds_before_newton_steps_on_a_simplex():
    rng = np.random.default_rng(0)
    A, target = rng.normal(size=(20, 600)), rng.normal(size=600) / 100

    def fun(x):
        return jnp.sum((x - target) ** 2) + x.sum() ** 2 / 600  # so that its Hessian is dense

    def nearest(upper):
        limits = [fg.sets.Simplex(), fg.sets.Polyhedron(A, upper=upper)]
        found = fg.minimize(fun, jnp.zeros(600), constraint=limits)
        return found.x @ found.x, found

    x, fine = cp.Variable(600, nonneg=True), dict.fromkeys(["tol_gap_abs", "tol_gap_rel"], 1e-12)
    limits = [cp.sum(x) == 1, A @ x <= -0.05]
    cp.Problem(cp.Minimize(1e4 * cp.sum_squares(x - target)), limits).solve(cp.CLARABEL, **fine)
    is_free, is_active = x.value > 1e-8, A @ x.value > -0.05 - 1e-8
    face = np.r_[np.ones((1, 600)), A[is_active]][:, is_free]
    motion = np.linalg.pinv(face) @ np.r_[0, np.ones(is_active.sum())]

    slope, found = jax.jit(jax.grad(nearest, has_aux=True))(-0.05)
    assert found.converged and found.rounds > 50
    assert_allclose(found.x, x.value, atol=1e-5)
    assert_allclose(slope, 2 * x.value[is_free] @ motion, rtol=2e-2)
