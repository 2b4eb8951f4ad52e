"""Ordinary problems on which a solver is easily wrong in silence, or slow.

Each right value is a closed form, or comes from SciPy or CVXPY.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from sklearn.datasets import load_breast_cancer, load_wine

import fgjax as fg
from fgjax import Status

S, P = fg.sets, fg.penalties
pytestmark = [
    pytest.mark.filterwarnings("ignore::fgjax.ConvergenceWarning"),
    pytest.mark.usefixtures("unchecked_leaks"),
]
FEW_ROUNDS = 2_000  # a fifth of the default limit


@pytest.fixture(params=["plain", pytest.param("jit", marks=pytest.mark.slow)])
def call(request):
    """The solver may take another route under a transformation."""
    return jax.jit if request.param == "jit" else lambda function: function


def single(array):
    """The numbers that the solver sees in float32, held in float64."""
    return np.asarray(array, np.float32).astype(float)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def linear(x, cost):
    return jnp.vdot(cost, x)


def quadratic(x, Q, cost):
    return x @ Q @ x / 2 + cost @ x


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_derivative_at_the_origin_under_rows(call, dtype):
    def first(q):
        rows = S.Polyhedron(jnp.array([[-1.0, 3, 2], [-2, -1, -3]]), upper=0)
        Q = jnp.diag(jnp.array([1.0, 1, 0]))
        return fg.minimize(quadratic, jnp.zeros(3), (Q, q), constraint=rows).x[0]

    with jax.enable_x64(dtype == "float64"):
        slope = call(jax.grad(first))(jnp.array([5.0, -1, 4]))
    np.testing.assert_allclose(slope, [-0.5, -0.5, 0.5], atol=1e-3)


def test_a_derivative_at_the_origin_under_a_hinge(call):
    def first(c):
        hinge = P.Hinge(2.0).of(jnp.array([[1.0, -1, -2], [3, -2, -1]]), jnp.array([0.0, 1]))
        return fg.minimize(distance, jnp.zeros(3), (c,), penalty=hinge).x[0]

    slope = call(jax.grad(first))(jnp.array([7.0, -5, -4]))
    np.testing.assert_allclose(slope, [5 / 6, 1 / 6, 1 / 3], atol=1e-3)


def test_nearly_dependent_active_rows_give_the_derivative_or_nan(call):
    def second(q):
        rows = S.Polyhedron(jnp.array([[3.0, -2, 0], [-3, 2 + 1 / 256, 0]]), upper=0)
        return fg.minimize(distance, jnp.zeros(3), (-q,), constraint=rows).x[1]

    slope = np.asarray(call(jax.grad(second))(jnp.array([0.0, -1, -2])))
    assert np.isnan(slope).all() or abs(slope).max() < 1e-3


def test_a_derivative_keeps_an_equation_that_repeats_an_active_bound(call):
    def solve(b):
        def f(x):
            return jnp.array([1.0, 2, 4]) @ (x - jnp.array([-3, 0.5, 0.5])) ** 2 / 2

        sides = jnp.array([b, 1.0])
        limits = [S.Box(0, 1), S.Polyhedron(jnp.array([[1.0, 0, 0], [1, 1, 1]]), sides, sides)]
        return fg.minimize(f, jnp.zeros(3), constraint=limits).x

    np.testing.assert_allclose(call(jax.jacobian(solve))(0.0), [1, -2 / 3, -1 / 3], atol=1e-3)


def test_a_derivative_beside_a_huge_cost(call):
    def second(c):
        terms = {"constraint": S.Simplex(), "penalty": P.Entropy(0.2)}
        return fg.minimize(linear, jnp.full(4, 0.25), (c,), **terms).x[1]

    cost = np.array([0.3, 0.1, 1e6, 0.6])
    x = scipy.special.softmax(-cost / 0.2)
    slope = call(jax.grad(second))(jnp.asarray(cost))
    np.testing.assert_allclose(slope, x[1] * (x - np.eye(4)[1]) / 0.2, atol=2e-3)


@pytest.mark.accuracy
def test_huge_bounds_do_not_spoil_least_squares(call):
    @call
    def solve(A, b):
        f = fg.objectives.LeastSquares(A, b)
        return fg.minimize(f, jnp.zeros(12), constraint=S.Box(-1e9, 1e9))

    rng = np.random.default_rng(0)
    for _ in range(20):
        A, b = single(rng.normal(size=(6, 12))), single(rng.normal(size=6))
        found = solve(A, b)
        assert found.converged and found.value < 1e-6
        assert np.sum((A @ np.asarray(found.x, float) - b) ** 2) / 2 < 1e-6


def test_huge_bounds_do_not_hide_a_conflict(call):
    def solve(cost):
        rows = S.Polyhedron([[1.0, -1], [1, -1]], np.array([-np.inf, 1]), np.array([0, np.inf]))
        return fg.minimize(linear, jnp.zeros(2), (cost,), constraint=[S.Box(-1e6, 1e6), rows])

    assert call(solve)(-jnp.ones(2)).status == Status.INFEASIBLE


def test_a_big_m_row_is_kept(call):
    @call
    def solve(big):
        box = S.Box(0, np.array([np.inf, np.inf, 0]))
        rows = S.Polyhedron(jnp.array([[-1, -1, 0], [1, 0, -big]]), upper=np.array([-100.0, 0]))
        return fg.minimize(linear, jnp.zeros(3), (jnp.array([2.0, 3, 0]),), constraint=[box, rows])

    for big in (1e5, 1e6, 1e7, 1e8):
        found = solve(big)
        assert found.converged, big
        np.testing.assert_allclose(found.value, 300, rtol=1e-4)
        np.testing.assert_allclose(found.x, [0, 100, 0], atol=0.02)


def test_a_warm_start_from_an_infeasible_solve_does_not_change_the_answer(call):
    target = jnp.array([-1.0, 3, -1])

    def solve(lower, earlier):
        rows = S.Polyhedron([[2.0, 2, 1], [-2, -2, -1]], upper=jnp.array([3, -lower]))
        return fg.minimize(distance, jnp.zeros(3), (target,), constraint=rows, warm_start=earlier)

    failed = call(solve)(4.0, None)
    assert failed.status == Status.INFEASIBLE
    found = call(solve)(3.0, failed)
    assert found.converged
    np.testing.assert_allclose(found.x, target, atol=1e-3)


@pytest.mark.accuracy
@pytest.mark.parametrize("form", ["objective", "function"])
def test_a_constant_added_to_every_cost_on_a_simplex_changes_nothing(call, form):
    # The numbers have so few bits that float32 holds the shifted costs exactly.
    rng = np.random.default_rng(0)
    factors, shifts = rng.integers(-2, 3, (80, 10)) / 4, rng.integers(0, 4, 30) / 4
    Q, best = factors @ factors.T + np.eye(80), np.r_[1 + shifts, 1 - shifts, np.zeros(20)]
    cost = np.where(best > 0, 0, rng.integers(2, 9, 80) / 8) - Q @ best

    @call
    def solve(cost):
        is_plain = form == "function"
        f, args = (quadratic, (Q, cost)) if is_plain else (fg.objectives.Quadratic(Q, cost), ())
        return fg.minimize(f, jnp.zeros(80), args, constraint=S.Simplex(60.0))

    for constant in (0, 16384):
        found = solve(cost + constant)
        assert found.converged
        np.testing.assert_array_equal(found.x > 0, best > 0)
        np.testing.assert_allclose(found.x, best, atol=0.01)


@pytest.mark.accuracy
def test_a_line_through_timestamps_has_its_slope_or_stalls(call):
    k = np.arange(40.0)
    t, y = 1.7e9 + 256 * k, single(3 + k + np.random.default_rng(0).normal(size=40))
    line = np.polyfit(k, y, 1)
    least = np.sum((np.polyval(line, k) - y) ** 2) / 2

    def solve(t, y):
        f = fg.objectives.LeastSquares(t[:, None], y, intercept=True)
        return fg.minimize(f, {"coef": jnp.zeros(1), "intercept": 0.0})

    found = call(solve)(t, y)
    assert int(found.status) in (Status.CONVERGED, Status.STALLED)
    if found.converged:  # float32 rounds an intercept of 6.6e6, so each prediction, by up to ½
        assert abs(found.value - least) < 40 * 0.5**2 / 2
        np.testing.assert_allclose(256 * found.x["coef"], line[0], rtol=0.02)


@pytest.mark.accuracy
@pytest.mark.parametrize("has_bias", [False, True])
@pytest.mark.parametrize(
    "load", [load_wine, pytest.param(load_breast_cancer, marks=pytest.mark.slow)]
)
def test_rounding_does_not_pass_for_convergence_in_the_dual_of_an_svm(call, load, has_bias):
    features, classes = load(return_X_y=True)
    signs = np.where(classes == 0, 1.0, -1.0)
    rows = signs[:, None] * features
    w, bias = cp.Variable(rows.shape[1]), cp.Variable() if has_bias else 0
    primal = cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - rows @ w - signs * bias))
    least = -cp.Problem(cp.Minimize(primal)).solve(cp.CLARABEL)

    def solve(kernel):
        limits = [S.Box(0, 1), *[S.Polyhedron(signs[None], 0, 0)] * has_bias]
        ones = jnp.ones(len(kernel))
        return fg.minimize(quadratic, 0 * ones, (kernel, -ones), constraint=limits)

    found = call(solve)(rows @ rows.T)
    assert int(found.status) in (Status.CONVERGED, Status.STALLED)
    if found.converged:
        x = np.asarray(found.x, float)
        np.testing.assert_allclose(np.sum((x @ rows) ** 2) / 2 - x.sum(), least, rtol=1e-3)


@pytest.mark.accuracy
@pytest.mark.parametrize("form", ["objective", "function"])
def test_a_far_start_does_not_excuse_an_error(call, form):
    row = np.array([3.0, -1])
    data = np.outer(row, row), -row  # t²/2 − t, for t = row·x
    f, args = (quadratic, data) if form == "function" else (fg.objectives.Quadratic(*data), ())
    found = call(lambda x0: fg.minimize(f, x0, args, constraint=S.NonNegative()))(jnp.full(2, 1e4))
    assert int(found.status) not in (Status.INFEASIBLE, Status.UNBOUNDED)
    if found.converged:
        values = found.value, quadratic(np.asarray(found.x, float), *data)
        np.testing.assert_allclose(values, -0.5, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_falling_ray_without_a_feasible_point_is_infeasible(call, dtype):
    def solve(cost):
        rows = S.Polyhedron([[-1.0, -1, 0], [1, 1, 0]], upper=np.array([-3.0, 1]))
        return fg.minimize(linear, jnp.zeros(3), (cost,), constraint=rows)

    with jax.enable_x64(dtype == "float64"):
        assert call(solve)(jnp.array([-1.0, -2, -3])).status == Status.INFEASIBLE


@pytest.mark.accuracy
def test_nearly_parallel_rows_are_neither_unbounded_nor_infeasible(call):
    A = single([[1, -1], [-1, 1.00001]])
    solve = call(lambda A: fg.minimize(lambda x: x[0], jnp.zeros(2), constraint=S.Polyhedron(A, 1)))
    found = solve(A)
    assert int(found.status) in (Status.CONVERGED, Status.STALLED)
    if found.converged:  # one rounding of x is a hundredth of a row's limit
        np.testing.assert_allclose(found.value, np.linalg.solve(A, np.ones(2))[0], rtol=0.05)


def bags_of_words():
    """1,000 unit rows of 50 words, drawn from 5,000 with chances 1/rank, and random labels."""
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, 5001)
    counts = rng.multinomial(50, chances / chances.sum(), 1000)
    rows = single(counts / np.linalg.norm(counts, axis=1, keepdims=True))
    return scipy.sparse.csr_array(rows), rng.choice([-1.0, 1.0], 1000)


def least_with_l1(loss, A, weight):
    """The minimum of loss(Ax) + weight·‖x‖₁, over x's positive and negative parts."""
    both = scipy.sparse.hstack([A, -A], format="csr")

    def value_and_gradient(parts):
        value, slopes = loss(both @ parts)
        return value + weight * parts.sum(), slopes @ both + weight

    start, options = np.zeros(both.shape[1]), {"ftol": 1e-13, "gtol": 1e-10}
    settings = {"jac": True, "bounds": scipy.optimize.Bounds(0), "options": options}
    return scipy.optimize.minimize(value_and_gradient, start, method="L-BFGS-B", **settings).fun


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize("storage", ["sparse", "dense"])
@pytest.mark.parametrize("name", ["Logistic", "LeastSquares"])
def test_a_wide_and_lightly_penalised_fit(name, storage):
    A, labels = bags_of_words()

    def loss(z):
        if name == "LeastSquares":
            return np.mean((z - labels) ** 2) / 2, (z - labels) / len(z)
        slopes = -labels * scipy.special.expit(-labels * z) / len(z)
        return np.logaddexp(0, -labels * z).mean(), slopes

    least = least_with_l1(loss, A, 3e-5)
    matrix = A.toarray() if storage == "dense" else A
    f = getattr(fg.objectives, name)(matrix, labels, reduction="mean")
    found = fg.minimize(f, jnp.zeros(5000), penalty=P.L1(3e-5))
    assert found.converged
    np.testing.assert_allclose(found.value, least, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("points", [39, 40])
def test_transport_on_either_side_of_a_change_of_route(points):
    here, there = np.random.default_rng(0).normal(size=(2, points, 2))
    cost = single(np.sum((here[:, None] - there) ** 2, axis=-1))
    least = cost[scipy.optimize.linear_sum_assignment(cost)].mean()

    share = S.Box(1 / points, 1 / points)
    limits = [S.NonNegative(), share.of(lambda x: x.sum(0)), share.of(lambda x: x.sum(1))]
    found = fg.minimize(linear, jnp.zeros_like(cost), (cost,), constraint=limits)
    assert found.converged and found.rounds <= FEW_ROUNDS
    np.testing.assert_allclose(found.value, least, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [30, 40])
def test_max_cut_on_either_side_of_a_change_of_route(nodes):
    edges = np.triu(np.random.default_rng(0).random((nodes, nodes)) < 0.5, 1) * 1.0
    cost = (edges + edges.T - np.diag((edges + edges.T).sum(axis=1))) / 4
    X = cp.Variable((nodes, nodes), PSD=True)
    least = cp.Problem(cp.Minimize(cp.trace(cost @ X)), [cp.diag(X) == 1]).solve(cp.SCS, eps=1e-7)

    limits = [S.PSDCone(), S.Box(1, 1).of(jnp.diag)]
    found = fg.minimize(linear, jnp.eye(nodes), (cost,), constraint=limits)
    assert found.converged and found.rounds <= FEW_ROUNDS
    np.testing.assert_allclose(found.value, least, rtol=2e-4)


@pytest.mark.usefixtures("x64")
def test_a_median_line_through_timestamps(call):
    k = np.arange(40.0)
    A = np.column_stack([1.7e9 + 600 * k, np.ones(40)])
    y = 3 + k + np.random.default_rng(0).normal(size=40)
    # The dual program, with columns of the same span in good units.
    span = np.stack([k, np.ones(40)])
    least = -scipy.optimize.linprog(-y, A_eq=span, b_eq=[0, 0], bounds=(-0.5, 0.5)).fun

    def solve(A, y):
        return fg.minimize(lambda x: 0.0, jnp.zeros(2), penalty=P.Pinball(0.5).of(-A, y))

    found = call(solve)(A, y)
    assert found.converged
    np.testing.assert_allclose(abs(y - A @ np.asarray(found.x)).sum() / 2, least, rtol=1e-7)


@pytest.mark.accuracy
def test_the_largest_ellipsoid_inside_two_others(call):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0] * np.array([1, 0.12, 0.014])
    roots = axes @ rng.normal(size=(2, 3, 12))
    A, B = (single((each + each.T) / 2) for each in roots @ roots.mT / 12)
    # Where B is the identity and A is diagonal, X is the lesser of the two in each entry.
    ratios = scipy.linalg.eigvalsh(A, B)
    least = -np.linalg.slogdet(B)[1] - np.log(np.minimum(ratios, 1)).sum()

    def solve(*covariances):
        below = [S.PSDCone().of(jnp.negative, each) for each in covariances]
        return fg.minimize(lambda X: 0.0, jnp.eye(3), constraint=below, penalty=P.LogDet(1.0))

    found = call(solve)(A, B)
    assert found.converged
    np.testing.assert_allclose(found.value, least, rtol=2e-4)


@pytest.mark.slow
def test_a_derivative_at_the_origin_between_nearly_opposite_rows():
    """Three of the four slopes at the solution are only rounding, and must set no scale."""
    extra = np.array([[1, 0.5, 0, -0.5], [1, 0.5, 0, -0.5], [-1, 1, 0, 1]])
    P, q = np.eye(4) + extra.T @ extra, np.array([-1.0, 0, 0, 0])
    rows = np.array([[2, 2, -1, 2], [-1.9375, -2, 1, -2], [-3, -2, 1, -1], [-3, 0, 0, -3]])

    def solve(q):
        limits = S.Polyhedron(rows, upper=np.array([0, 0, 0.5, 0.5]))
        return fg.minimize(quadratic, jnp.zeros(4), (P, q), constraint=limits, route="dense").x

    system = np.block([[P, rows[:2].T], [rows[:2], np.zeros((2, 2))]])
    np.testing.assert_allclose(jax.jacfwd(solve)(q), -np.linalg.inv(system)[:4, :4], atol=1e-3)


def test_the_value_keeps_its_digits_where_f_and_a_penalty_cancel():
    def f(x):
        return jnp.sum((x - 1e6) ** 2) / 2 - 3 * jnp.sum(x) + 0.3

    found = fg.minimize(f, jnp.zeros(2), penalty=P.L1(3.0).of(np.eye(2)))
    assert found.converged and np.all(found.x == 1e6)
    assert found.value == pytest.approx(0.3, rel=1e-6)


@pytest.mark.slow
def test_the_derivative_at_the_origin_sees_curvature_in_one_entry():
    A = np.array([[0, -1, -2, 3, 3], [1, 0, -2, 2, -1], [0, -1, 0, 2, -3], [-1, 0, 2, -3, 0.0]])
    Q, way = np.diag([1.0, 0, 0, 0, 0]), np.array([-1.0, 1, -2, -2, -1])
    q = -np.array([0.75, 1, 2, 1]) @ A

    def solution(q):
        limits = [S.Box(-1.0, 1.0), S.Polyhedron(A, upper=np.zeros(4))]
        return fg.minimize(lambda x: x @ Q @ x / 2 + q @ x, jnp.zeros(5), constraint=limits).x

    conditions = np.block([[Q, A.T], [A, np.zeros((4, 4))]])
    exact = np.linalg.solve(conditions, np.r_[-way, np.zeros(4)])[:5]
    x, change = jax.jvp(solution, (jnp.array(q),), (jnp.array(way),))
    assert abs(x).max() < 1e-6 and np.allclose(change, exact, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("room", "status"), [(-0.03, Status.INFEASIBLE), (1, Status.UNBOUNDED)])
def test_rounds_call_a_ray_unbounded_only_if_some_point_is_feasible(room, status):
    # The rows add up to 0, and so do the first two columns.
    A = np.array([[1, -1, 2.0], [-2, 2, 1], [1, -1, -3]])
    rows = S.Polyhedron(A, upper=np.array([1, 2, room - 3]))
    found = fg.minimize(lambda x: x[2] ** 2 - x[0], jnp.zeros(3), constraint=rows, route="rounds")
    assert found.status == status
