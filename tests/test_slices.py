"""Regressions on large sparse matrices, which are laid out by columns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from scipy.special import expit, softmax
from sklearn.linear_model import Lasso, LogisticRegression

import fgjax as fg
from bench.workloads.data import text_data
from fgjax.objectives.slices import is_worth_slicing, sliced

ROWS, COLUMNS = 700, 3000


def untidy(shape, count, seed=0):
    """A BCOO in no order, with entries in parts, a negative index and padding; and its array."""
    rng = np.random.default_rng(seed)
    indices, data = rng.integers(0, shape, (count, 2)), rng.normal(size=count)
    indices[: count // 3, 1], indices[-1] = 1, -1
    dense = np.zeros(shape)
    np.add.at(dense, tuple(indices[1:].T), data[1:])
    indices[0] = shape
    return sparse.BCOO((jnp.asarray(data), jnp.asarray(indices)), shape=shape), dense


@pytest.fixture(scope="module")
def text():
    A, signs = text_data(ROWS, COLUMNS, 0)
    assert is_worth_slicing(fg.objectives.Logistic(A, signs).A)
    return A.astype(float), signs.astype(float)


@pytest.mark.parametrize("shape, count, outputs", [((9, 6), 70, ()), ((5, 40), 30, (2,))])
def test_products_are_those_of_the_dense_matrix(shape, count, outputs):
    (matrix, dense), rng = untidy(shape, count), np.random.default_rng(1)
    x, y = rng.normal(size=(shape[1], *outputs)), rng.normal(size=(*outputs, shape[0]))
    x[2], is_kept = 0, np.arange(shape[1]) % 3 > 0

    @jax.jit
    def products(matrix, x, y):
        whole = sliced(matrix)
        return [(each @ x, y @ each) for each in (whole, whole.within(is_kept))]

    for found, A in zip(products(matrix, x, y), (dense, dense * is_kept), strict=True):
        np.testing.assert_allclose(found[0], A @ x, atol=1e-5)
        np.testing.assert_allclose(found[1], y @ A, atol=1e-5)


def test_second_derivatives_for_a_batch_of_patterns():
    matrices = [untidy((9, 6), 70, seed)[0] for seed in range(2)]
    data, indices = (
        jnp.stack([getattr(m, name) for m in matrices]) for name in ("data", "indices")
    )

    def derivatives(layout):
        def loss(data, x, indices):
            A = layout(sparse.BCOO((data, indices), shape=(9, 6)))
            return jnp.sum(jnp.sin(jnp.tanh(A @ x) @ A))

        def twice(data, indices):
            at = data, jnp.arange(6.0) / 9
            return jax.jvp(lambda *at: jax.grad(loss, (0, 1))(*at, indices), at, at)

        return jax.tree.leaves(jax.jit(jax.vmap(twice))(data, indices))

    for found, expected in zip(derivatives(sliced), derivatives(sparse.BCOO.todense), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_warm_path_agrees_with_liblinear_in_few_rounds(text):
    A, signs = text
    f, start = fg.objectives.Logistic(A, signs), np.zeros(COLUMNS)

    @jax.jit
    def fit(f, weight, last):
        return fg.minimize(f, start, penalty=fg.penalties.L1(weight), warm_start=last)

    found = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit, f, 1.0, None))
    found = found._replace(status=jnp.int32(fg.Status.NON_FINITE))  # so the first start is cold
    for weight in 3e-3, 1e-3, 3e-4:
        found = fit(f, weight, found)
        settings = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "tol": 1e-9}
        settings |= {"max_iter": 10_000, "random_state": 0}
        x = LogisticRegression(C=1 / weight / ROWS, **settings).fit(A, signs).coef_[0]
        best = np.logaddexp(0, -signs * (A @ x)).mean() + weight * abs(x).sum()
        assert found.converged and found.rounds < 300
        assert found.value - found.gap - 1e-6 <= best <= found.value + 1e-6
        np.testing.assert_allclose(A @ found.x, A @ x, atol=5e-3)


@pytest.mark.slow
def test_a_batch_of_lassos_with_a_spoilt_member_and_its_derivative(text, x64):
    A, b = text
    pull = np.random.default_rng(0).normal(size=COLUMNS)

    def pulled(weight, b):
        f = fg.objectives.LeastSquares(A, b, "mean")
        found = fg.minimize(f, jnp.zeros(COLUMNS), penalty=fg.penalties.L1(weight))
        return found.x @ pull, found

    weights, targets = np.array([6e-3, 2e-3, 2e-3]), np.array([b, b, b * np.nan])
    slopes, found = jax.jit(jax.vmap(jax.grad(pulled, has_aux=True)))(weights, targets)
    assert found.status.tolist() == [fg.Status.CONVERGED] * 2 + [fg.Status.NON_FINITE]
    for x, slope, weight in zip(found.x[:2], slopes, weights, strict=False):
        expected = Lasso(weight, fit_intercept=False, tol=1e-12).fit(A, b).coef_
        np.testing.assert_allclose(x, expected, atol=1e-5)
        used = np.flatnonzero(expected)
        gram = (A[:, used].T @ A[:, used]).toarray() / ROWS
        expected_slope = -pull[used] @ np.linalg.solve(gram, np.sign(expected[used]))
        np.testing.assert_allclose(slope, expected_slope, rtol=1e-6)


@pytest.mark.slow
def test_classes_with_an_intercept_bounds_and_rows_that_are_left_out(text):
    A, rng = text[0], np.random.default_rng(0)
    labels = np.where(text[1] > 0, 2, rng.integers(0, 2, ROWS))
    shares, weight = rng.integers(0, 3, ROWS) * 1.0, 1e-3
    spoilt = scipy.sparse.diags_array(np.where(shares == 0, np.nan, 1)) @ A
    found = fg.minimize(
        fg.objectives.Multinomial(spoilt, labels, weights=shares, intercept=True),
        {"coef": np.ones((COLUMNS, 3)), "intercept": np.zeros(3)},
        constraint=fg.sets.Product({"coef": fg.sets.Box(-np.inf, 5.0), "intercept": None}),
        penalty=fg.penalties.L1({"coef": weight, "intercept": 0.0}),
    )
    coef, intercept = (np.array(found.x[name], float) for name in ("coef", "intercept"))
    slopes = (softmax(A @ coef + intercept, axis=1) - np.eye(3)[labels]) * shares[:, None]
    shifted = coef - A.T @ slopes / shares.sum()
    stepped = np.minimum(np.sign(shifted) * np.maximum(abs(shifted) - weight, 0), 5)
    assert found.converged and coef.max() == 5
    np.testing.assert_allclose(coef, stepped, atol=weight / 100)
    np.testing.assert_allclose(slopes.mean(axis=0), 0, atol=weight / 100)


@pytest.mark.slow
def test_a_ridge_fit_and_its_derivative_in_the_entries(text, x64):
    A, signs = text
    matrix = sparse.BCOO.from_scipy_sparse(A)

    def least(data):
        f = fg.objectives.Logistic(sparse.BCOO((data, matrix.indices), shape=A.shape), signs)
        found = fg.minimize(f, jnp.zeros(COLUMNS), penalty=fg.penalties.SquaredL2(1e-4))
        return found.value, found.x

    slopes, x = jax.jit(jax.grad(least, has_aux=True))(matrix.data)
    peer = LogisticRegression(C=1e4 / ROWS, fit_intercept=False, tol=1e-10, solver="newton-cg")
    expected, (rows, columns) = peer.fit(A, signs).coef_[0], np.array(matrix.indices).T
    np.testing.assert_allclose(x, expected, atol=1e-3)
    in_image = -signs * expit(-signs * (A @ expected)) / ROWS
    np.testing.assert_allclose(slopes, in_image[rows] * expected[columns], atol=1e-6)
