"""Large sparse regressions, whose rounds read only some columns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import fgjax as fg
from fgjax.objectives.columns import ModelColumns

ROWS, COLUMNS = 350, 6000


@pytest.fixture(scope="module")
def data():
    """Column 1 says nothing of b alone, and is needed once column 0 is in."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, COLUMNS))
    A[:, 0] += 2 * A[:, 1]
    b = A[:, 0] - 2 * A[:, 1] + A[:, 2:12] @ rng.normal(size=10) / 4
    A[:, 1] -= b * (b @ A[:, 1]) / (b @ b)
    return A, b


@pytest.mark.slow
def test_a_path_of_lassos_with_a_spoilt_member(data):
    A, b = data

    def lasso(b, weight):
        f = fg.objectives.LeastSquares(A, b, "mean")
        return fg.minimize(f, jnp.zeros(COLUMNS), penalty=fg.penalties.L1(weight))

    weights = np.array([0.3, 0.05, 0.01, 0.1])
    found = jax.vmap(lasso)(np.array([b, b, b, b * np.nan]), weights)
    assert found.status.tolist() == [fg.Status.CONVERGED] * 3 + [fg.Status.NON_FINITE]
    for x, weight in zip(found.x[:3], weights, strict=False):
        expected = Lasso(weight, fit_intercept=False, tol=1e-10).fit(A, b).coef_
        np.testing.assert_allclose(x, expected, atol=2e-3)
    assert found.x[2, 1] < -1


@pytest.mark.slow
def test_rounds_are_narrowed_under_bounds_and_uneven_weights(data, x64, monkeypatch):
    sizes, restricted = [], ModelColumns.restricted

    def counted(columns, indices):
        jax.debug.callback(lambda used: sizes.append(len(used)), indices)
        return restricted(columns, indices)

    monkeypatch.setattr(ModelColumns, "restricted", counted)
    A, labels = data[0] + 1, data[1] > 0
    weights, lower = np.full(COLUMNS, 0.03), np.full(COLUMNS, -np.inf)
    weights[-1], lower[-2], lower[1] = 0, 0.1, -0.05
    found = fg.minimize(
        fg.objectives.Logistic(A, labels),
        np.zeros(COLUMNS),
        constraint=fg.sets.Box(lower, np.inf),
        penalty=fg.penalties.L1(weights),
    )
    x = np.asarray(found.x)
    shifted = x - (1 / (1 + np.exp(-A @ x)) - labels) @ A / ROWS
    stepped = np.maximum(np.sign(shifted) * np.maximum(abs(shifted) - weights, 0), lower)
    np.testing.assert_allclose(x, stepped, atol=1e-8)
    assert x[-2] == 0.1 and x[-1] != 0 and min(sizes) < COLUMNS / 4


@pytest.mark.slow
def test_a_support_that_outgrows_every_working_set():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(8000, 300))
    b = A[:, :240] @ rng.choice([-1, 1], 240) + rng.normal(size=len(A))
    f = fg.objectives.LeastSquares(A, b, "mean")
    found = fg.minimize(f, jnp.zeros(300), penalty=fg.penalties.L1(0.1))
    expected = Lasso(0.1, fit_intercept=False, tol=1e-10).fit(A, b).coef_
    assert found.converged and np.count_nonzero(expected) >= 240
    np.testing.assert_allclose(found.x, expected, atol=5e-3)
