"""Structured objectives equal their formulas, and cost what they say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental import sparse

import fgjax as fg
from tests import datasets

O = fg.objectives
RNG = np.random.default_rng(0)
A = RNG.normal(size=(30, 8)) * (RNG.random((30, 8)) < 0.5)
B, LABELS = RNG.normal(size=30), RNG.random(30) < 0.5
Q = A.T @ A + np.triu(np.ones((8, 8)), 1) - np.tril(np.ones((8, 8)), -1)  # not symmetric


def squares(z):
    return jnp.sum((z - B) ** 2) / 2


def softplus(x):
    return jnp.logaddexp(0, -(2 * LABELS - 1) * (A @ x))


CASES = {
    "quadratic": (lambda m: O.Quadratic(m(Q), B[:8]), lambda x: x @ Q @ x / 2 + B[:8] @ x),
    "squares": (lambda m: O.LeastSquares(m(A), B), lambda x: squares(A @ x)),
    "mean squares": (lambda m: O.LeastSquares(m(A), B, "mean"), lambda x: squares(A @ x) / 30),
    "logistic": (lambda m: O.Logistic(m(A), LABELS), lambda x: softplus(x).mean()),
    "summed logistic": (lambda m: O.Logistic(m(A), LABELS, "sum"), lambda x: softplus(x).sum()),
    "composed": (lambda m: O.Composed(squares, m(A)), lambda x: squares(A @ x)),
    "affine": (lambda m: O.Composed(squares, lambda x: A @ x + 1), lambda x: squares(A @ x + 1)),
    "finite sum": (
        lambda m: O.FiniteSum(lambda x, row: (row[0] @ x - row[1]) ** 2 / 2, (A, B), "sum"),
        lambda x: squares(A @ x),
    ),
}
SPARSE = {
    "bcoo": sparse.BCOO.fromdense,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, "dense") for name in CASES),
        ("quadratic", "csr"),
        ("squares", "bcoo"),
        ("logistic", "csc"),
        ("composed", "csr"),
    ],
)
@pytest.mark.slow
def test_same_value_rounds_and_solution_as_the_formula(name, kind, x64):
    build, formula = CASES[name]
    f, start = build(SPARSE.get(kind, np.asarray)), np.linspace(-1, 1, 8)
    assert np.isclose(f(start), formula(start), rtol=1e-12, atol=0)
    settings = {"penalty": fg.penalties.L1(0.02)}
    method = fg.methods.accelerated_optimistic(60.0)
    run, plain = (fg.play(g, start, method=method, rounds=150, **settings) for g in (f, formula))
    np.testing.assert_allclose(run.x, plain.x, atol=1e-10)
    x = fg.minimize(f, start, **settings).x
    np.testing.assert_allclose(
        fg.penalties.L1(0.02).prox(x - jax.grad(formula)(x), 1), x, atol=1e-7
    )


def test_labels_in_any_coding_give_one_fit():
    codings = (LABELS, LABELS.astype(int), 2.0 * LABELS - 1, LABELS.tolist())
    fits = [fg.minimize(O.Logistic(A, labels), np.zeros(8)).x for labels in codings]
    np.testing.assert_array_equal(fits, [fits[0]] * 4)


def test_a_sparse_matrix_is_never_made_dense():
    size = 300_000  # 335 GiB if dense
    f = O.LeastSquares(2 * scipy.sparse.eye_array(size, format="csr"), np.ones(size))
    found = fg.minimize(f, np.zeros(size), penalty=fg.penalties.L1(1.0))
    np.testing.assert_allclose(found.x, 0.25, rtol=1e-3)


def test_a_convolution_of_a_pytree_with_args():
    kernel, signal = np.array([0.2, 1.0, 0.2]), np.array([0, 0, 2.0, 0, 1, 0])
    f = O.Composed(lambda z, b: jnp.sum((z - b) ** 2), lambda x: jnp.convolve(x["s"], kernel))
    found = fg.minimize(f, {"s": np.zeros(6)}, (np.convolve(signal, kernel),))
    np.testing.assert_allclose(found.x["s"], signal, atol=1e-3)


@pytest.mark.parametrize(("name", "products"), [("quadratic", 1), ("squares", 2), ("logistic", 2)])
def test_products_in_a_round_of_the_default_method(name, products):
    def run(f):
        return fg.play(f, jnp.zeros(8), method=fg.methods.auto(), rounds=9).x

    jaxpr = jax.make_jaxpr(run)(CASES[name][0](jnp.asarray)).jaxpr
    live, _ = jax.interpreters.partial_eval.dce_jaxpr(jaxpr, [True])
    (scan,) = (eqn for eqn in live.eqns[-1].params["jaxpr"].eqns if eqn.primitive.name == "scan")
    assert str(scan.params["jaxpr"]).count("dot_general") == products


def test_images_do_not_drift_over_a_long_float32_run():
    features, target = datasets.diabetes()
    settings = {"method": fg.methods.nesterov(1800.0), "rounds": 200_000}
    run = fg.play(O.LeastSquares(features, target), np.zeros(10), **settings)
    np.testing.assert_allclose(run.x, np.linalg.lstsq(features, target)[0], atol=2e-3)


@pytest.mark.parametrize("name", ["quadratic", "squares", "logistic"])
@pytest.mark.filterwarnings("ignore::fgjax.ConvergenceWarning")
def test_they_certify_themselves_without_a_set(name, x64):
    f = CASES[name][0](np.asarray)
    best = fg.minimize(f, np.zeros(8))
    assert best.gap < 1e-14
    for max_rounds in (0, 2, 5, 9):
        early = fg.minimize(f, np.zeros(8), max_rounds=max_rounds)
        assert early.value - best.value <= early.gap + 1e-14 < np.inf


def test_the_logistic_loss_and_its_derivatives_keep_every_digit_of_float64(x64):
    z = np.r_[0, np.outer([-1, 1], np.geomspace(1e-20, 700, 500)).ravel()]
    f = O.Logistic(np.ones((1, 1)), [0])
    slope = jax.grad(lambda z: f(z[None]))
    found = [jax.vmap(g)(z) for g in (lambda z: f(z[None]), slope, jax.grad(slope))]
    chance, other = scipy.special.expit(z), scipy.special.expit(-z)
    np.testing.assert_allclose(found, [np.logaddexp(0, z), chance, chance * other], rtol=2e-15)


@pytest.mark.parametrize("members", [1, 7])  # few scale the columns, and more share their pairs
@pytest.mark.parametrize("axis", [None, 0])
def test_the_hessians_of_a_batch(members, axis):
    rng = np.random.default_rng(0)
    tables, weights = rng.normal(size=(members, 9, 4)), rng.random((members, 9))
    given = tables if axis == 0 else tables[0]

    def hessian(A, weights):
        f = O.Logistic(A, np.arange(9) % 2, "sum", weights=weights)
        return f.formed_hessian(jnp.zeros(4))

    tables = np.broadcast_to(given, tables.shape)
    expected = np.einsum("mri,mr,mrj->mij", tables, weights / 4, tables)
    np.testing.assert_allclose(jax.vmap(hessian, (axis, 0))(given, weights), expected, atol=1e-5)
