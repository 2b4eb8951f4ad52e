"""Default calls on real data, against CVXPY and scikit-learn."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import ElasticNet

import fgjax as fg
from tests import datasets
from tests.datasets import optimum

S, P, O = fg.sets, fg.penalties, fg.objectives


def squares(A, b):
    return lambda x: jnp.sum((A @ x - b) ** 2) / 2


def lasso(structured):
    A, b = datasets.diabetes()
    x = cp.Variable(10)
    f = O.LeastSquares(A, b) if structured else squares(A, b)
    settings = {"penalty": P.L1(20.0), "lower_bound": None if structured else 0}
    return f, x, cp.sum_squares(A @ x - b) / 2 + 20 * cp.norm1(x), [], settings


def logistic(order, structured):
    A, labels = datasets.cancer()
    x = cp.Variable(30)

    def loss(x):
        return optax.sigmoid_binary_cross_entropy(A @ x, labels).mean()

    f = O.Logistic(A, labels) if structured else loss
    ball = S.L1Ball(4.0) if order == 1 else S.L2Ball(2.0)
    limit = [cp.norm(x, order) <= ball.radius]
    return f, x, datasets.logistic_loss(A, labels, x), limit, {"constraint": ball}


def svm_dual(structured):
    A, labels = datasets.cancer()
    Z = ((2 * labels - 1)[:, None] * A)[:200]
    x = cp.Variable(200)
    f = (
        O.Quadratic(Z @ Z.T, -np.ones(200))
        if structured
        else lambda x: squares(Z.T, 0)(x) - x.sum()
    )
    objective = cp.sum_squares(Z.T @ x) / 2 - cp.sum(x)
    return f, x, objective, [x >= 0, x <= 1], {"constraint": S.Box(0, 1)}


def simplex_fit(structured):
    pixels, _ = datasets.digits()
    A, b, x = pixels[:100].T, pixels[500], cp.Variable(100)
    f = O.LeastSquares(A, b) if structured else squares(A, b)
    limits = [x >= 0, cp.sum(x) == 1]
    return f, x, cp.sum_squares(A @ x - b) / 2, limits, {"constraint": S.Simplex()}


def non_negative_least_squares():
    A, b = datasets.diabetes()
    x = cp.Variable(10)
    settings = {"constraint": S.NonNegative()}
    return O.LeastSquares(A, b), x, cp.sum_squares(A @ x - b) / 2, [x >= 0], settings


def logistic_with_intercept():
    features, labels = datasets.cancer()
    A, weights = np.c_[features[:, :8], np.ones(len(labels))], np.r_[np.full(8, 0.01), 0]
    x = cp.Variable(9)
    objective = datasets.logistic_loss(A, labels, x) + weights @ cp.abs(x)
    return O.Logistic(A, labels), x, objective, [], {"penalty": P.L1(weights)}


def group_lasso():
    pixels, labels = (each[:150] for each in datasets.digits())
    x = cp.Variable((64, 10))
    scores = pixels @ x
    chosen = cp.sum(cp.multiply(np.eye(10)[labels], scores))
    objective = (cp.sum(cp.log_sum_exp(scores, axis=1)) - chosen) / 150
    f = O.Composed(
        lambda z: optax.softmax_cross_entropy_with_integer_labels(z, labels).mean(), pixels
    )
    settings = {"penalty": P.GroupLasso(0.02), "lower_bound": 0}
    return f, x, objective + 0.02 * cp.sum(cp.norm(x, axis=1)), [], settings


def matrix_completion():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 10))
    seen, radius = rng.random(truth.shape) < 0.6, 0.7 * np.linalg.norm(truth, "nuc")
    x = cp.Variable(truth.shape)
    objective = cp.sum_squares(cp.multiply(seen, x - truth)) / 2

    def f(x):
        return jnp.sum(seen * (x - truth) ** 2) / 2

    return f, x, objective, [cp.normNuc(x) <= radius], {"constraint": S.NuclearBall(radius)}


def capped_portfolio():
    rng = np.random.default_rng(1)
    factors = rng.normal(size=(40, 5)) / 3
    risk, mean = factors @ factors.T + np.diag(rng.uniform(0.02, 0.2, 40)), rng.normal(0, 0.05, 40)
    x = cp.Variable(40)
    limits = [x >= 0, x <= 0.1, cp.sum(x) == 1]
    settings = {"constraint": S.CappedSimplex(1, 0.1)}
    return O.Quadratic(risk, -mean), x, cp.quad_form(x, risk) / 2 - mean @ x, limits, settings


def denoising():
    noisy = np.repeat([0.0, 2, -1, 1], 50) + np.random.default_rng(2).normal(0, 0.3, 200)
    x = cp.Variable(200)
    objective = cp.sum_squares(x - noisy) / 2 + 2 * cp.norm1(cp.diff(x))
    settings = {"penalty": P.TotalVariation(2.0), "strong_convexity": 1}
    return squares(np.eye(200), noisy), x, objective, [], settings


def entropic_portfolio():
    f, x, objective, _, _ = capped_portfolio()
    settings = {"constraint": S.Simplex(), "penalty": P.Entropy(0.01)}
    return f, x, objective - 0.01 * cp.sum(cp.entr(x)), [cp.sum(x) == 1], settings


BOTH_FORMS = {
    "lasso": lasso,
    "l1 logistic": functools.partial(logistic, 1),
    "l2 logistic": functools.partial(logistic, 2),
    "svm dual": svm_dual,
    "simplex fit": simplex_fit,
}
PROBLEMS = {
    **{f"{name}, plain": functools.partial(build, False) for name, build in BOTH_FORMS.items()},
    **{name: functools.partial(build, True) for name, build in BOTH_FORMS.items()},
    **{
        build.__name__: build
        for build in (
            non_negative_least_squares,
            logistic_with_intercept,
            group_lasso,
            matrix_completion,
            capped_portfolio,
            denoising,
            entropic_portfolio,
        )
    },
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_default_call_is_accurate_and_certified(name):
    f, x, objective, constraints, settings = PROBLEMS[name]()
    best = optimum(objective, constraints)
    # The same arrays serve both modes in turn.
    for dtype, accuracy, useful in ((np.float32, 1e-4, 2e-2), (np.float64, 1e-7, 1e-6)):
        with jax.enable_x64(dtype == np.float64):
            found = fg.minimize(f, np.zeros(x.shape, dtype), **settings)
            assert found.converged and found.x.dtype == dtype
            found = jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
        x.value = found.x
        rounding = max(16 * np.finfo(dtype).eps, 1e-9) * abs(best)
        assert abs(objective.value - best) <= accuracy * abs(best)
        assert abs(found.value - objective.value) <= rounding
        assert objective.value - best - rounding <= found.gap <= useful * abs(best)
        assert all(np.max(each.violation()) <= 100 * np.finfo(dtype).eps for each in constraints)


@pytest.mark.parametrize("name", ["lasso", "simplex fit, plain"])
def test_zeros_are_exact(name):
    f, x, objective, constraints, settings = PROBLEMS[name]()
    optimum(objective, constraints)
    found = fg.minimize(f, np.zeros(x.shape), **settings)
    np.testing.assert_array_equal(found.x == 0, abs(x.value) < 1e-6)
    assert (found.x == 0).any()


def test_elastic_net_with_an_intercept_matches_scikit_learn(x64):
    A, b = datasets.diabetes()
    model = ElasticNet(alpha=0.1, l1_ratio=0.7, tol=1e-14).fit(A + 1, b + 3)
    found = fg.minimize(
        lambda p: jnp.mean(((A + 1) @ p["w"] + p["b"] - b - 3) ** 2) / 2,
        {"w": np.zeros(10), "b": 0.0},
        penalty=P.ElasticNet({"w": 0.07, "b": 0}, {"w": 0.03, "b": 0}),
    )
    np.testing.assert_allclose(found.x["w"], model.coef_, atol=1e-7)
    np.testing.assert_allclose(found.x["b"], model.intercept_, atol=1e-7)


@pytest.mark.parametrize("name", ["lasso, plain", "l2 logistic", "denoising"])
@pytest.mark.slow
def test_max_gap_stops_on_the_certificate(name, x64):
    f, x, objective, constraints, settings = PROBLEMS[name]()
    best = optimum(objective, constraints)
    for max_gap in (1e-1, 1e-4, 1e-8):
        found = fg.minimize(f, np.zeros(x.shape), max_gap=max_gap, **settings)
        assert found.converged and found.value - best - 1e-9 <= found.gap <= max_gap


@pytest.mark.parametrize("name", ["lasso", "l1 logistic"])
@pytest.mark.slow
def test_an_early_stop_still_describes_its_point(name, x64):
    f, x, objective, constraints, settings = PROBLEMS[name]()
    best = optimum(objective, constraints)
    for max_rounds in (0, 1, 5, 13):
        with pytest.warns(fg.ConvergenceWarning, match="MAX_ROUNDS"):
            found = fg.minimize(f, np.zeros(x.shape), max_rounds=max_rounds, **settings)
        x.value = np.asarray(found.x)
        assert found.rounds == max_rounds and float(found.value) == pytest.approx(objective.value)
        assert 0 < found.value - best <= found.gap


def test_a_warm_start_saves_rounds():
    A, b = datasets.diabetes()

    def solve(weight, scale=1.0, **settings):
        f = O.LeastSquares(scale * A, scale * b)
        return fg.minimize(f, np.zeros(10), penalty=P.L1(weight * scale**2), **settings)

    first, cold = solve(2.0), solve(2.01)
    assert solve(2.0, warm_start=first).rounds <= 8
    warm = solve(2.01, warm_start=first)
    assert warm.rounds < cold.rounds and np.isclose(warm.value, cold.value, rtol=1e-6)
    # The old residual scale would pass any point of this much smaller problem.
    np.testing.assert_allclose(solve(20.0, 1e-4, warm_start=first).x, solve(20.0).x, atol=1e-3)


def test_an_oracle_alone_reaches_its_looser_default():
    f, x, objective, constraints, _ = simplex_fit(True)
    best = optimum(objective, constraints)
    found = fg.minimize(f, np.zeros(100), constraint=S.Custom(lmo=S.Simplex().lmo))
    assert found.converged and found.value - best <= min(found.gap, 2e-3 * best)


@pytest.mark.parametrize(
    "method",
    [fg.methods.nesterov(1800.0), fg.methods.extragradient(1800.0), fg.methods.heavy_ball(1800.0)],
)
def test_recipes_reach_the_default_tolerance(method, x64):
    f, x, objective, constraints, settings = PROBLEMS["lasso"]()
    found = fg.minimize(f, np.zeros(x.shape), method=method, **settings)
    assert found.converged and np.isclose(found.value, optimum(objective), rtol=1e-9)
