"""Problems whose residual alone misleads: uneven entries, steep starts and stale scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.datasets import load_digits, load_wine
from sklearn.linear_model import Lasso, LogisticRegression

import fgjax as fg

LeastSquares = fg.objectives.LeastSquares


def houses(rows=300):
    """An intercept, square feet, age and a dummy."""
    rng = np.random.default_rng(0)
    A = rng.normal([1, 2000, 45, 0], [0, 500, 12, 1], (rows, 4))
    A[:, 3] = A[:, 3] > 0
    return A, A @ [10, 0.1, 0.5, 8] + rng.normal(size=rows)


def misfit(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


FORMS = {
    "dense": lambda A, b: (LeastSquares(A, b), ()),
    "sparse": lambda A, b: (LeastSquares(scipy.sparse.csr_array(A), b), ()),
    "quadratic": lambda A, b: (fg.objectives.Quadratic(A.T @ A, -A.T @ b), ()),
    "plain": lambda A, b: (misfit, (A, b)),
}


@pytest.mark.parametrize("form", FORMS)
def test_regression_on_raw_features(form):
    A, b = houses()
    fun, args = FORMS[form](A, b)
    found = fg.minimize(fun, np.zeros(4), args)
    assert found.converged
    np.testing.assert_allclose(found.x, np.linalg.lstsq(A, b)[0], rtol=1e-3)


def test_a_line_through_years_and_its_derivative():
    A = np.c_[np.linspace(1990, 2020, 100), np.ones(100)]
    b = np.c_[A @ [0.1, -149], A @ [-0.2, 420]]
    fit, pull = jax.vjp(lambda b: fg.minimize(LeastSquares(A, b), np.zeros((2, 2))).x, b)
    np.testing.assert_allclose(fit, [[0.1, -0.2], [-149, 420]], rtol=1e-3)
    slope = pull(jnp.array([[1.0, 0], [0, 0]]))[0]
    np.testing.assert_allclose(slope[:, 0], np.linalg.pinv(A)[0], atol=4e-5)


def test_logistic_regression_on_incomes():
    rng = np.random.default_rng(0)
    A = rng.normal([1, 5e4, 0], [0, 2e4, 1], (300, 3))
    labels = rng.logistic(size=300) < A @ [-1, 3e-5, 1.3]
    model = LogisticRegression(C=np.inf, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    found = fg.minimize(fg.objectives.Logistic(A, labels), np.zeros(3))
    np.testing.assert_allclose(found.x, model.fit(A, labels).coef_[0], rtol=1e-3)


def test_raw_wine_between_bounds_as_a_pytree(x64):
    A, b = load_wine().data[:, 1:], load_wine().data[:, 0]
    sets = fg.sets.Product({"w": fg.sets.NonNegative(), "b": None})
    start = {"w": np.zeros(12), "b": 0.0}
    found = fg.minimize(lambda p: misfit(p["w"], A, b - p["b"]), start, constraint=sets)
    best = scipy.optimize.nnls(A - A.mean(0), b - b.mean())[1] ** 2 / 2
    assert found.converged
    np.testing.assert_allclose(found.value, best, rtol=1e-9)


@pytest.mark.slow
def test_a_common_factor_leaves_the_support_right():
    pixels = load_digits().data / 16
    atoms, digit = pixels[:256].T / np.linalg.norm(pixels[:256], axis=1), pixels[300]
    problem = {"x0": np.zeros(256), "penalty": fg.penalties.L1(0.1)}
    fitted = fg.minimize(LeastSquares(atoms, digit), **problem)
    plain = fg.minimize(misfit, args=(atoms, digit), **problem)
    best = Lasso(0.1 / 64, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(atoms, digit).coef_
    np.testing.assert_allclose(fitted.x, best, atol=1e-3)
    assert np.array_equal(fitted.x == 0, best == 0)
    assert np.array_equal(plain.x == 0, best == 0)


def test_a_set_that_joins_uneven_entries():
    A, b = houses()
    found = fg.minimize(LeastSquares(A, b), np.zeros(4), constraint=fg.sets.L1Ball(50.0))
    assert found.converged
    np.testing.assert_allclose(found.x, np.linalg.lstsq(A, b)[0], rtol=1e-3)


@pytest.mark.slow
def test_uneven_and_unbounded_members_of_a_batch():
    def solve(scales, tilt, centre):
        return fg.minimize(lambda x: jnp.sum((scales * (x - centre)) ** 2) + tilt * x[1], [0, 0])

    def summed(centre, scales, tilt):
        found = solve(scales, tilt, centre)
        return found.x.sum(), found

    scales, tilts = jnp.array([[1, 1], [1, 1e-4], [1, 0]]), jnp.array([0, 0, 1e-5])
    slopes, found = fg.batch(jax.grad(summed, has_aux=True))(jnp.ones((3, 2)), scales, tilts)
    assert found.converged.tolist() == [True, True, False]
    np.testing.assert_allclose([found.x[:2], slopes[:2]], 1, rtol=1e-4)


def test_poisson_regression_from_steep_starts():
    rng = np.random.default_rng(0)
    A = rng.random((60, 20))
    counts = rng.poisson(np.exp(A.sum(1) / 5))

    def loss(w, xp=jnp):
        return xp.sum(xp.exp(A @ w) - counts * (A @ w))

    def gradient(w):
        return A.T @ (np.exp(A @ w) - counts)

    best = scipy.optimize.minimize(lambda w: loss(w, np), np.zeros(20), jac=gradient).fun
    for start in (0.0, 1.0, 3.0):
        found = fg.minimize(loss, np.full(20, start))
        assert found.converged
        np.testing.assert_allclose(found.value, best, rtol=1e-5)


def test_a_warm_start_notices_that_f_has_shrunk_without_a_cold_start():
    rng = np.random.default_rng(0)
    A, (b, other) = rng.normal(size=(30, 6)), rng.normal(size=(2, 30))
    old = fg.minimize(LeastSquares(A, b), np.zeros(6))
    assert fg.minimize(LeastSquares(A, b), old.x, warm_start=old).rounds == 0
    new = fg.minimize(LeastSquares(A / 1000, other / 1000), old.x, warm_start=old)
    np.testing.assert_allclose(new.x, np.linalg.lstsq(A, other)[0], atol=1e-4)


def test_an_exact_fit_of_a_huge_function_is_recognised():
    """At the minimum only the start still shows how large f is."""
    found = fg.minimize(lambda x: 1e20 * jnp.sum((x - 2) ** 2), np.ones(2))
    assert found.converged
    np.testing.assert_allclose(found.x, 2, rtol=1e-6)
