"""A plain function's large products, which the default method's rounds carry along."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from sklearn.linear_model import Lasso

import fgjax as fg
from fgjax.base.products import cut_at_products
from fgjax.base.programs import equations
from fgjax.objectives.matrices import LARGE

RNG = np.random.default_rng(0)
A, B = (jnp.asarray(RNG.normal(size=shape), "f") for shape in ((6, 4), (5, 6)))
X = jnp.asarray(RNG.normal(size=4), "f")
SPARSE = BCOO.fromdense(A)


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda x: jax.nn.softplus(A @ x).sum() + x @ x, [A @ X]),
        (jax.jit(lambda x: jnp.cosh(jnp.einsum("ij,j", A, 2 * x + 1)).sum()), [A @ (2 * X + 1)]),
        (lambda x: jnp.sum((B @ jnp.tanh(A @ x)) ** 2), [A @ X]),
        (lambda x: jnp.sum((SPARSE @ x) ** 2), [A @ X]),
        (lambda x: jax.nn.relu(A @ x).sum() + jnp.sum((B[:, :4] @ x) ** 2), [A @ X, B[:, :4] @ X]),
    ],
)
def test_the_two_parts_make_up_the_function(function, expected):
    cut = cut_at_products(function, X, least=10)
    for found, product in zip(cut.products(X), expected, strict=True):
        np.testing.assert_allclose(found, product, atol=1e-5)
    np.testing.assert_allclose(cut.rest(X, expected), function(X), rtol=1e-5)
    assert cut.rest(X, [2 * product for product in expected]) != cut.rest(X, expected)


def printing(x):
    jax.debug.print("{}", x)
    return jnp.sum((A @ x) ** 2)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sum(A @ x**2),
        lambda x: jnp.sum(A @ jnp.round(x)),
        lambda x: jnp.sum((A[:2] @ x) ** 2),
        lambda x: jnp.sum((A.astype("bfloat16") @ x.astype("bfloat16")) ** 2).astype("f"),
        printing,
    ],
    ids=["nonlinear", "jumps", "small", "coarse", "effect"],
)
def test_what_cannot_be_averaged_is_not_cut(function):
    assert cut_at_products(function, X, least=10) is None


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    features = rng.normal(size=(LARGE // 50 + 1, 50)) + 0.3
    return features, features[:, :5].sum(axis=1) + 2 + rng.normal(size=len(features))


def misfit(x, features, targets):
    residual = features @ x["coef"] + x["intercept"] - targets
    return jnp.mean(residual**2) / 2, residual.mean()


def lasso(features, targets, weight):
    start = {"coef": jnp.zeros(50), "intercept": 0.0}
    penalty = fg.penalties.L1({"coef": weight, "intercept": 0.0})
    data = features, targets
    return fg.minimize(misfit, start, data, penalty=penalty, has_aux=True, route="rounds")


def test_a_round_reads_the_matrix_twice(data):
    program = jax.make_jaxpr(lasso)(*data, 0.1).jaxpr
    loops = [
        eqn.params["body_jaxpr"] for eqn in equations(program) if eqn.primitive.name == "while"
    ]
    (body,) = (
        loop
        for loop in loops
        if any(eqn.primitive.name == "exp2" for eqn in loop.eqns)  # of the step size's search
    )
    needed = jax.interpreters.partial_eval.dce_jaxpr(body.jaxpr, [True] * len(body.out_avals))[0]
    products = [eqn for eqn in equations(needed) if eqn.primitive.name == "dot_general"]
    assert sum(any(x.aval.shape == data[0].shape for x in eqn.invars) for eqn in products) == 2


@pytest.mark.slow
def test_a_lasso_and_its_derivative(data, x64):
    features, targets = data
    found, slopes = jax.jvp(lambda weight: lasso(*data, weight).x["coef"], (0.1,), (1.0,))
    expected = Lasso(0.1, tol=1e-12).fit(features, targets).coef_
    np.testing.assert_allclose(found, expected, atol=1e-6)
    used = expected != 0
    covariance = np.cov(features[:, used].T, bias=True)
    np.testing.assert_allclose(slopes[used], -np.linalg.solve(covariance, np.sign(expected[used])))


@pytest.mark.slow
def test_a_batch_of_functions_with_a_domain(data):
    features = jnp.asarray(data[0], "f")

    def centre(limit):
        return fg.minimize(lambda x: -jnp.log(limit - features @ x).mean(), jnp.zeros(50))

    found = jax.vmap(centre)(jnp.array([1.0, 3.0]))
    assert found.converged.all()
    # The centre grows with the limit, and the value falls by its logarithm.
    np.testing.assert_allclose(found.value[0] - found.value[1], np.log(3), atol=1e-3)
    assert (data[0] @ np.asarray(found.x[0]) < 1).all()
