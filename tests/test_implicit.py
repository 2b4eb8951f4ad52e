"""Implicit derivatives of `minimize`: closed forms, composition, hard problems and failure."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import fgjax as fg

C = np.array([0.6, 0.2, -0.9], np.float32)
ON_EDGE = np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])


def distance(x, c):
    return jnp.sum((x - c) ** 2) / 2


def nearest(c, constraint=None, **options):
    constraint = constraint or fg.sets.Simplex()
    return fg.minimize(distance, jnp.zeros_like(c), (c,), constraint=constraint, **options)


def both_modes(function):
    """The Jacobian by forward and by reverse mode, from one compiled solve."""

    @jax.jit
    def jacobians(at, *rest):
        result, push = jax.linearize(lambda at: function(at, *rest), at)
        pull = jax.linear_transpose(push, at)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(at.size, dtype=at.dtype))
        return jnp.stack([forward, jax.vmap(pull)(jnp.eye(result.size, dtype=result.dtype))[0]])

    return jacobians


def close(found, expected, tol):
    assert_allclose(found, np.broadcast_to(expected, np.shape(found)), rtol=0, atol=tol)


def data(rows, columns, dtype=np.float32):
    rng = np.random.default_rng(0)
    return rng.normal(size=(rows, columns)).astype(dtype), rng.normal(size=rows).astype(dtype)


@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.slow
def test_every_output_has_two_derivatives_in_a_closed_over_number():
    def outputs(theta):
        def fun(x):
            return (x - theta**2) ** 2 / 2 + theta**3, theta * x

        solution = fg.minimize(fun, 0.0, has_aux=True)
        return jnp.stack([solution.x, solution.value, solution.aux])

    for outer, inner in ((jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.jacrev)):
        twice = outer(lambda t, inner=inner: (inner(outputs)(t),) * 2, has_aux=True)
        second, first = jax.jit(twice)(3.0)
        assert_allclose(first, [6, 27, 27], rtol=1e-4)
        assert_allclose(second, [2, 18, 18], rtol=1e-4)


@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.slow
def test_hessian_in_the_objective_and_a_curved_set(x64):
    def solved(p):
        solution = nearest(p[:2], fg.sets.L2Ball(p[2]))
        return jnp.append(solution.x, solution.value)

    def exact(p):
        length = jnp.linalg.norm(p[:2])
        return jnp.append(p[2] * p[:2] / length, (length - p[2]) ** 2 / 2)

    found, expected = jax.jit(lambda p: (jax.hessian(solved)(p), jax.hessian(exact)(p)))(
        np.array([3.0, -1.0, 0.7])
    )
    close(found, expected, 1e-8)


@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.slow
def test_entropy_on_the_simplex_keeps_tiny_probabilities_accurate():
    @both_modes
    def logarithms(c, weight):
        on_simplex = {"constraint": fg.sets.Simplex(), "penalty": fg.penalties.Entropy(weight)}
        return jnp.log(fg.minimize(lambda x: -weight * c @ x, jnp.ones(2), **on_simplex).x)

    close(0.75 * logarithms(np.log(np.float32([1, 3])), 1.0)[:, 1, 1], 3 / 16, 1e-5)
    for weight in (1e-8, 1.0, 1e8):
        close(logarithms(np.float32([0, 0]), weight), ON_EDGE[:2, :2], 1e-4)
        close(logarithms(np.float32([0, 25]), weight), [[1, -1], [0, 0]], 1e-4)


@pytest.mark.parametrize(
    "method",
    [fg.methods.frank_wolfe(), fg.methods.auto(fg.mirrors.Entropy())],
    ids=["frank_wolfe", "entropy_mirror"],
)
@pytest.mark.slow
def test_the_method_does_not_matter(method):
    close(both_modes(lambda c: nearest(c, method=method).x)(C), ON_EDGE, 1e-5)


@pytest.mark.slow
def test_scales_vertices_and_annulled_cotangents_on_the_simplex():
    @both_modes
    def outputs(c, curvature, scale):
        objective = fg.objectives.Quadratic(scale * curvature * jnp.eye(3), -scale * c)
        x = fg.minimize(objective, jnp.zeros(3), constraint=fg.sets.Simplex()).x
        return jnp.append(x, 0.3 * x.sum())

    for scale in (1e-8, 1.0, 1e8):
        close(outputs(C, 1.0, scale), np.r_[ON_EDGE, np.zeros((1, 3))], 1e-5)
        close(outputs(C + 100, 1.0, scale), np.r_[ON_EDGE, np.zeros((1, 3))], 1e-5)
        close(outputs(C, 0.0, scale), 0, 1e-5)


@pytest.mark.slow
def test_a_one_point_box_follows_its_bound():
    jacobians = both_modes(lambda p: nearest(p[:1], fg.sets.Box(p[1], p[1])).x)
    close(jacobians(np.float32([2, 2])), [[0, 1]], 1e-6)


@pytest.mark.parametrize(
    ("options", "slope"),
    [
        ({"constraint": fg.sets.L2Ball(1.0)}, 1),
        ({"constraint": fg.sets.NuclearBall(1.0)}, 1),
        ({"penalty": fg.penalties.GroupLasso(1.0)}, 0),
    ],
    ids=["ball", "nuclear", "groups"],
)
@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.slow
def test_at_the_origin_and_at_equal_singular_values(options, slope):
    @both_modes
    def solved(c):
        return fg.minimize(distance, jnp.zeros((2, 2)), (c.reshape(2, 2),), **options).x.ravel()

    close(solved(np.zeros(4, np.float32)), slope * np.eye(4), 1e-5)
    if isinstance(options.get("constraint"), fg.sets.NuclearBall):
        # At 2I the trace is fixed, symmetric changes pass, and rotations shrink by 0.5/2.
        exact = np.array([[4, 0, 0, -4], [0, 5, 3, 0], [0, 3, 5, 0], [-4, 0, 0, 4]]) / 8
        close(solved(np.float32([2, 0, 0, 2])), exact, 1e-5)


def test_singular_hessian_in_two_variables():
    def solved(theta):
        x = fg.minimize(lambda x: (x.sum() - theta[0]) ** 2 / 2, jnp.zeros(2)).x
        return jnp.append(x, x.sum())

    close(both_modes(solved)(np.float32([2])), [[0.5], [0.5], [1]], 1e-5)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 2e-4), (np.float64, 1e-9)])
@pytest.mark.slow
def test_singular_least_squares_and_lasso_give_the_pseudoinverse(x64, dtype, tol):
    @jax.jit
    def gradient(b, A, weight, cotangent):
        def solved(b):
            objective, x0 = fg.objectives.LeastSquares(A, b), jnp.zeros(120, dtype)
            return fg.minimize(objective, x0, penalty=fg.penalties.L1(weight)).x

        x, pull = jax.vjp(solved, b)
        return x, pull(cotangent)[0]

    wide, b = data(80, 120, dtype)
    for A, weight in ((wide, 0.0), (np.tile(wide[:, :60], 2), 4.0)):
        x, found = gradient(b, A, dtype(weight), wide[0] + wide[1] ** 2)
        support = np.asarray(x) != 0
        assert np.linalg.matrix_rank(A) < 120 and support.sum() > 20
        expected = (wide[0] + wide[1] ** 2)[support] @ np.linalg.pinv(A[:, support], 1e-5)
        close(found, expected, tol * np.abs(expected).max())


@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 1e4), (np.float64, 1e8)])
@pytest.mark.slow
def test_ill_conditioned_problems(x64, dtype, condition):
    square, c = data(12, 12)
    basis = np.linalg.qr(square.astype(float))[0]
    Q = basis * np.geomspace(1, 1 / condition, 12) @ basis.T

    def solved(c):
        objective = fg.objectives.Quadratic(Q.astype(dtype), -c)
        return fg.minimize(objective, jnp.zeros(12, dtype), max_rounds=10**6).x

    exact = np.linalg.inv(Q)
    accuracy = 4 * condition * np.finfo(dtype).eps
    close(both_modes(solved)((Q @ c).astype(dtype)), exact, accuracy * np.abs(exact).max())


def _ridge(kind, A, b):
    matrix = sparse.BCOO((A.ravel(), np.argwhere(np.ones(A.shape))), shape=A.shape)
    return {
        "sparse": lambda: fg.objectives.LeastSquares(matrix, b),
        "composed": lambda: fg.objectives.Composed(lambda z: distance(z, b), lambda x: A @ x),
        "sum": lambda: fg.objectives.FiniteSum(
            lambda x, i: distance(A[i] @ x, b[i]), np.arange(len(b)), "sum"
        ),
    }[kind]()


@pytest.mark.parametrize("kind", ["sparse", "composed", "sum"])
def test_an_objectives_data_and_closures(x64, kind):
    def solved(A, b):
        solution = fg.minimize(_ridge(kind, A, b), jnp.zeros(3))
        return solution.x.sum() + solution.value

    def exact(A, b):
        x = jnp.linalg.solve(A.T @ A, A.T @ b)
        return x.sum() + distance(A @ x, b)

    gradients = jax.jit(lambda *at: [jax.grad(f, (0, 1))(*at) for f in (solved, exact)])
    jax.tree.map(functools.partial(close, tol=1e-8), *gradients(*data(7, 3, float)))


@pytest.mark.slow
def test_a_constraint_closed_over_in_a_custom_penalty():
    def outputs(floor):
        above = fg.penalties.Custom(lambda x: 0 * x.sum(), lambda x, _: jnp.maximum(x, floor))
        solution = fg.minimize(distance, jnp.ones(1), (-1.0,), penalty=above)
        return jnp.append(solution.x, solution.value)

    close(both_modes(outputs)(np.float32([0.5])), [[1], [1.5]], 1e-5)


def test_pytrees_mixed_dtypes_integers_and_keys(x64):
    x0 = {"a": jnp.zeros(2, jnp.bfloat16), "b": np.float32(0), "c": None, "d": np.float32([])}

    def fun(x, c, index, key):
        weight = 1 + jax.random.uniform(key)
        return weight * distance(x["a"], c[index]) + distance(x["b"], 3 * c[1])

    def loss(c, index, key):
        x = fg.minimize(fun, x0, (c, index, key), constraint=fg.sets.Box(-0.7, 0.7)).x
        return x["a"].sum() + x["b"]

    gradient = jax.jit(jax.grad(loss))(C.astype(float), np.array([0, 2]), jax.random.key(0))
    assert gradient.dtype == np.float64
    close(gradient, [1, 3, 0], 1e-4)


@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.slow
def test_under_batch_checkpoint_and_scan_with_warm_starts():
    def chain(c):
        def link(last, _):
            return nearest(last.x / 2 + c, warm_start=last), None

        return jax.lax.scan(jax.checkpoint(link), start, length=2)[0].x[0]

    start = nearest(C)
    members = np.stack([C, C[::-1], C])
    found = jax.grad(lambda members: fg.batch(chain, tile=2)(members).sum())(members)
    close(found, [1.5 * ON_EDGE[0], np.zeros(3), 1.5 * ON_EDGE[0]], 1e-5)


@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.slow
def test_a_solve_inside_an_objective(x64):
    def outer(theta):
        def fun(y):
            inner = fg.minimize(lambda x: (x - y) ** 2 + (x - theta**2) ** 2, 0.0)
            return inner.value + (inner.x - 1) ** 2

        return fg.minimize(fun, 0.0).x  # (2 + θ²)/3

    close(jax.jit(jax.value_and_grad(outer))(3.0), [11 / 3, 2], 1e-8)


@pytest.mark.usefixtures("unchecked_leaks")
def test_failure_is_nan_for_that_member_only():
    A, b = data(12, 6)

    def outputs(p, max_rounds, max_steps):
        limits = {"max_rounds": max_rounds, "backward_max_steps": max_steps}
        objective, penalty = fg.objectives.LeastSquares(A, p[0] * b), fg.penalties.L1(p[1])
        solution = fg.minimize(objective, jnp.zeros(6), penalty=penalty, **limits)
        return jnp.stack([solution.x.sum(), solution.value])

    @jax.jit
    def jacobians(p, *limits):
        batched = jax.vmap(outputs, (None, 0, 0))
        return both_modes(lambda p: batched(p, *limits).ravel())(p).reshape(2, 3, 2, 2)

    found = jacobians(np.float32([1, 0.1]), np.array([999, 2, 999]), np.array([99, 99, 1]))
    # Reverse mode gives the failed members a zero cotangent, which must not spoil `p`.
    assert np.isfinite(found[:, 0]).all()
    assert np.isnan(found[:, 1]).all()
    assert np.isnan(found[:, 2, 0]).all()
    close(found[:, 2, 1], found[:, 0, 1], 0)


@pytest.mark.slow
def test_failure_is_nan_even_where_the_projection_has_slope_zero():
    def solved(c):
        return nearest(c, fg.sets.Box(0.0, 1.0), tol=c[0]).x  # a negative `tol` is invalid

    assert np.isnan(both_modes(solved)(np.float32([-3]))).all()


def test_the_value_needs_no_linear_solve():
    def loops(function):
        return jax.jit(function).lower(C).as_text().count("stablehlo.while")

    def solved(c):
        return nearest(c, fg.sets.Box(0.0, 1.0))

    forward = loops(lambda c: solved(c).value)
    assert loops(jax.grad(lambda c: solved(c).value)) == forward
    assert loops(jax.grad(lambda c: solved(c).x[0])) > forward


def test_with_only_an_oracle_the_value_is_differentiated_and_the_rest_refused():
    def solved(c, radius=0.1):
        return nearest(c, fg.sets.Custom(lmo=lambda g: -radius * jnp.sign(g)))

    close(jax.grad(lambda c: solved(c).value)(C), C - 0.1 * np.sign(C), 1e-5)
    refused = [
        jax.jacrev(lambda c: solved(c).x),
        jax.jacfwd(lambda c: solved(c).x),
        jax.hessian(lambda c: solved(c).value),
        jax.grad(lambda c: solved(C, c[0]).value),
    ]
    for derivative in refused:
        with pytest.raises(TypeError, match="only a linear oracle"):
            jax.jit(derivative).lower(C)


@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.slow
def test_a_portfolios_gradient_takes_few_hessian_products():
    factors, returns = data(100, 10)
    Q = factors @ factors.T / 10 + np.diag(np.linspace(0.5, 2, 100, dtype=np.float32))

    def weights(returns):
        objective, simplex = fg.objectives.Quadratic(Q, -0.1 * returns), fg.sets.Simplex()
        solution = fg.minimize(objective, jnp.zeros(100), constraint=simplex, backward_max_steps=25)
        return solution.x @ factors[:, 0], solution

    gradient, solution = jax.jit(jax.grad(weights, has_aux=True))(returns)
    face = np.asarray(solution.x) > 0
    ones = np.ones((face.sum(), 1))
    system = np.block([[Q[face][:, face], ones], [ones.T, np.zeros((1, 1))]])
    expected = np.zeros(100)
    expected[face] = 0.1 * np.linalg.solve(system, np.append(factors[face, 0], 0))[:-1]
    close(gradient, expected, 1e-4 * np.abs(expected).max())
