"""Lists of sets and penalties, and terms with an operator, in float32 with default settings.

Data is rounded to float32, and CVXPY judges the answer in float64.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets

import fgjax as fg
from tests.test_export import lowered

pytestmark = pytest.mark.usefixtures("unchecked_leaks")

S, P, Status = fg.sets, fg.penalties, fg.Status
PROMISE = 1e-4
ROUNDING = 1e-6  # of a value or a sum in float32


def rounded(array):
    return np.asarray(array, np.float32).astype(float)


def assert_solves(found, objective, constraints, points):
    """Check a solution's claims against a CVXPY model, and leave the duals in its constraints.

    `points` gives fgjax's value of each CVXPY variable. The constraints have sizes near 1.
    """
    problem = cp.Problem(cp.Minimize(objective), constraints)
    least = problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    assert found.converged, found
    for variable, point in points.items():
        variable.value = np.asarray(point, float)
    assert_allclose([objective.value, found.value], least, rtol=PROMISE)
    assert found.value - found.gap <= least + ROUNDING * abs(least)
    missed = max([0, *(np.max(constraint.violation()) for constraint in constraints)])
    assert found.violation <= PROMISE
    assert_allclose(found.violation, missed, atol=4 * ROUNDING)


def assert_duals(multipliers, duals):
    assert np.shape(multipliers) == np.shape(duals)
    assert_allclose(multipliers, duals, atol=1e-2 * np.abs(duals).max())


def assert_in_simplex(x):
    assert x.min() >= 0 and abs(np.asarray(x, float).sum() - 1) <= ROUNDING


def market(assets=30, days=120):
    """Daily returns with three common factors."""
    rng = np.random.default_rng(0)
    common = rng.normal(size=(days, 3)) @ rng.normal(0.004, 0.004, size=(3, assets))
    return rounded(
        5e-4 + common + rng.normal(size=(days, assets)) * rng.uniform(5e-3, 0.02, assets)
    )


@pytest.mark.accuracy
def test_rebalancing():
    returns, sectors = market(), np.kron(np.eye(5), np.ones(6))
    mean, Q = rounded(returns.mean(axis=0)), rounded(np.cov(returns.T))
    held, cost = rounded(np.random.default_rng(1).dirichlet(np.ones(30))), 2.0**-11
    found = fg.minimize(
        lambda w: w @ Q @ w - mean @ w,
        held,
        constraint=[
            S.Affine(np.ones((1, 30)), 1),
            S.L1Ball(1.5),
            S.Polyhedron(sectors, upper=0.25),
        ],
        penalty=[P.L1(cost).of(lambda w: w - held)],
    )
    w = cp.Variable(30)
    limits = [cp.sum(w) == 1, cp.norm1(w) <= 1.5, sectors @ w <= 0.25]
    objective = cp.quad_form(w, Q) - mean @ w + cost * cp.norm1(w - held)
    assert_solves(found, objective, limits, {w: found.x})
    assert abs(w.value.sum() - 1) <= ROUNDING
    (budget, gross, caps), (turnover,) = found.multipliers
    assert budget is None and caps.min() >= 0 and caps.max() > 0
    assert_duals(caps, limits[2].dual_value)
    assert_duals(abs(gross).max(), limits[1].dual_value)
    traded = abs(w.value - held) > 1e-3
    assert_allclose(turnover[traded], cost * np.sign(w.value - held)[traded], rtol=1e-4)


@pytest.mark.accuracy
@pytest.mark.slow
def test_conditional_value_at_risk():
    returns = market()
    mean = rounded(1e3 * returns.mean(axis=0))
    found = fg.minimize(
        lambda w: 0.0,
        np.full(30, 1 / 30),
        constraint=[S.Simplex(), S.Polyhedron(mean, lower=1.5)],
        penalty=P.SumLargest(8, 1 / 8).of(-returns),
    )
    w = cp.Variable(30)
    limits = [w >= 0, cp.sum(w) == 1, mean @ w >= 1.5]
    assert_solves(found, cp.sum_largest(-returns @ w, 8) / 8, limits, {w: found.x})
    assert_in_simplex(found.x)
    assert found.gap <= 1e-2 * found.value
    assert_duals(found.multipliers.constraint[1], [-limits[2].dual_value])
    days = found.multipliers.penalty  # the weights of the worst days
    assert days.shape == (120,) and days.min() >= 0 and days.max() <= (1 + PROMISE) / 8
    assert_allclose(days.sum(), 1, rtol=PROMISE)


@pytest.mark.accuracy
@pytest.mark.slow
def test_a_linear_objective_under_a_risk_limit():
    returns = market()
    mean, R = rounded(returns.mean(axis=0)), rounded(np.linalg.cholesky(252 * np.cov(returns.T)).T)
    found = fg.minimize(
        lambda w: -mean @ w, np.full(30, 1 / 30), constraint=[S.L2Ball(0.125).of(R), S.Simplex()]
    )
    w = cp.Variable(30)
    limits = [cp.norm(R @ w) <= 0.125, w >= 0, cp.sum(w) == 1]
    assert_solves(found, -mean @ w, limits, {w: found.x})
    assert_in_simplex(found.x)
    assert found.gap <= 1e-2 * abs(found.value) and found.multipliers.constraint[1] is None
    assert_duals(found.multipliers.constraint[0], limits[0].dual_value * R @ w.value / 0.125)


@pytest.mark.accuracy
@pytest.mark.slow
def test_a_hinge_svm_on_raw_features():
    X, labels = datasets.load_breast_cancer(return_X_y=True)
    X, y = rounded(X), 2.0 * labels - 1
    found = fg.minimize(
        lambda p: p["w"] @ p["w"] / 2,
        {"w": np.zeros(30), "b": 0.0},
        penalty=P.Hinge(1.0).of(lambda p: 1 - y * (X @ p["w"] + p["b"])),
    )
    w, b = cp.Variable(30), cp.Variable()
    objective = cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(y, X @ w + b)))
    assert_solves(found, objective, [], {w: found.x["w"], b: found.x["b"]})
    alpha, margins = np.asarray(found.multipliers.penalty, float), y * (X @ w.value + b.value)
    assert alpha.shape == y.shape and alpha.min() >= 0 and alpha.max() <= 1
    assert (alpha[margins > 1.01] == 0).all() and (alpha[margins < 0.99] == 1).all()
    assert abs(alpha @ y) <= PROMISE * alpha.sum()


@pytest.mark.accuracy
@pytest.mark.slow
def test_sparse_quantile_regression():
    X, y = map(rounded, datasets.load_diabetes(return_X_y=True, scaled=False))
    X, weights = np.column_stack([X, np.ones(len(X))]), np.append(np.full(10, 40.0), 0)
    found = fg.minimize(
        lambda w: 0.0, np.zeros(11), penalty=[P.Pinball(0.75).of(-X, y), P.L1(weights)]
    )
    w = cp.Variable(11)
    loss = cp.sum(cp.maximum(0.75 * (y - X @ w), -0.25 * (y - X @ w)))
    objective = loss + weights @ cp.abs(w)
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    zeros = abs(w.value) < 1e-6
    assert_solves(found, objective, [], {w: found.x})
    assert zeros.any()
    assert_array_equal(found.x == 0, zeros)
    slopes, plain = found.multipliers.penalty
    assert plain is None and slopes.shape == y.shape
    assert slopes.min() == -0.25 and slopes.max() == 0.75


@pytest.mark.accuracy
@pytest.mark.slow
@pytest.mark.parametrize("as_penalty", [False, True])
def test_maximum_entropy(as_penalty):
    t = np.linspace(-2, 2, 41)
    moments = rounded([t, t**2, t > 1])
    lower, upper = np.array([0.5, 0.25, 0.0]), np.array([0.5, 0.75, 0.125])
    found = fg.minimize(
        (lambda p: 0.0) if as_penalty else lambda p: p @ jnp.log(p),
        np.full(41, 1 / 41),
        constraint=[S.Simplex(), S.Polyhedron(moments, lower, upper)],
        penalty=P.Entropy(1.0) if as_penalty else None,
    )
    p = cp.Variable(41)
    limits = [p >= 0, cp.sum(p) == 1, moments @ p <= upper, moments @ p >= lower]
    assert_solves(found, -cp.sum(cp.entr(p)), limits, {p: found.x})
    assert_in_simplex(found.x)
    assert np.isfinite(found.gap)
    assert_duals(found.multipliers.constraint[1], limits[2].dual_value - limits[3].dual_value)


@pytest.mark.accuracy
@pytest.mark.slow
def test_optimal_transport():
    rng = np.random.default_rng(2)
    cost = rounded(((rng.normal(size=(12, 1, 2)) - rng.normal(size=(1, 15, 2))) ** 2).sum(axis=2))
    a, b = (rng.multinomial(1024, np.full(n, 1 / n)) / 1024 for n in cost.shape)
    marginals = S.Box(0, 0).of(lambda T: {"from": T.sum(axis=1) - a, "to": T.sum(axis=0) - b})
    found = fg.minimize(
        lambda T: jnp.vdot(cost, T), np.zeros(cost.shape), constraint=[S.NonNegative(), marginals]
    )
    T = cp.Variable(cost.shape)
    limits = [T >= 0, cp.sum(T, axis=1) == a, cp.sum(T, axis=0) == b]
    assert_solves(found, cp.sum(cp.multiply(cost, T)), limits, {T: found.x})
    assert found.x.min() == 0
    prices = found.multipliers.constraint[1]  # Kantorovich's potentials, negated
    assert (cost + prices["from"][:, None] + prices["to"][None, :]).min() >= -1e-3
    assert_allclose(-prices["from"] @ a - prices["to"] @ b, found.value, rtol=1e-3)


@pytest.mark.accuracy
@pytest.mark.slow
def test_the_nearest_correlation_matrix():
    G = np.triu(rounded(np.random.default_rng(3).uniform(-1, 1, (10, 10))), 1)
    G = G + G.T + np.eye(10)
    found = fg.minimize(
        lambda X: ((X - G) ** 2).sum() / 2,
        np.eye(10),
        constraint=[S.PSDCone(), S.Box(1, 1).of(jnp.diag)],
    )
    X = cp.Variable((10, 10), symmetric=True)
    limits = [X >> 0, cp.diag(X) == 1]
    assert_solves(found, cp.sum_squares(X - G) / 2, limits, {X: found.x})
    assert_array_equal(found.x, found.x.T)
    assert np.linalg.eigvalsh(X.value)[0] >= -4 * ROUNDING
    assert_duals(found.multipliers.constraint[1], limits[1].dual_value)


@pytest.mark.accuracy
@pytest.mark.slow
def test_the_graphical_lasso():
    C = rounded(np.corrcoef(datasets.load_wine().data.T))
    weights = (1 - np.eye(13)) / 8
    found = fg.minimize(lambda X: jnp.vdot(C, X), np.eye(13), penalty=[P.L1(weights), P.LogDet(1)])
    X = cp.Variable((13, 13), symmetric=True)
    objective = cp.trace(C @ X) - cp.log_det(X) + cp.sum(cp.multiply(weights, cp.abs(X)))
    assert_solves(found, objective, [], {X: found.x})
    assert np.linalg.eigvalsh(X.value)[0] > 0 and np.isfinite(found.gap)
    slopes, plain = found.multipliers.penalty
    assert plain is None and (abs(slopes) <= weights * (1 + ROUNDING)).all()
    assert_duals(slopes, np.linalg.inv(X.value) - C)


@pytest.mark.accuracy
@pytest.mark.slow
def test_control_with_input_and_state_limits():
    A, B, start = np.array([[1, 0.25], [0, 1]]), np.array([1 / 32, 0.25]), np.array([4.0, 0.0])

    def states(u):
        return jax.lax.scan(lambda x, u: (A @ x + B * u,) * 2, jnp.asarray(start), u)[1]

    found = fg.minimize(
        lambda u: (states(u) ** 2).sum() + u @ u / 8,
        np.zeros(30),
        constraint=[S.Box(-1, 1), S.Box(-1.125, 1.125).of(lambda u: states(u)[:, 1])],
    )
    u = cp.Variable(30)
    powers = [np.linalg.matrix_power(A, t) for t in range(31)]
    reach = np.array([[powers[t - s] @ B * (s <= t) for s in range(30)] for t in range(30)])
    position, speed = ((np.array(powers[1:]) @ start)[:, i] + reach[..., i] @ u for i in range(2))
    objective = cp.sum_squares(position) + cp.sum_squares(speed) + cp.sum_squares(u) / 8
    limits = [cp.abs(u) <= 1, speed <= 1.125, speed >= -1.125]
    assert_solves(found, objective, limits, {u: found.x})
    assert abs(found.x).max() == 1 and found.gap <= 1e-2 * found.value
    assert found.multipliers.constraint[1].min() < 0
    assert_duals(found.multipliers.constraint[1], limits[1].dual_value - limits[2].dual_value)


def programme(Q, c, A, lower, upper, warm_start=None):
    """A quadratic programme in x ≥ 0."""
    limits = [S.NonNegative(), S.Polyhedron(A, lower, upper)]
    return fg.minimize(
        lambda x: x @ Q @ x / 2 + c @ x, jnp.zeros(len(c)), constraint=limits, warm_start=warm_start
    )


def member(**changes):
    """The data of a small programme, whose solution is (0.5, 1.5, 0) unless it is changed."""
    data = {
        "Q": np.diag([1, 1, 0]),
        "c": [-2, -3, 1],
        "A": [[1, 1, 0], [1, -1, 0], [0, 1, -1]],
        "lower": [-np.inf, -5, -np.inf],
        "upper": [2, 5, 4],
    }
    return [np.asarray(value, np.float32) for value in (data | changes).values()]


LINEAR, FREE = np.zeros((3, 3)), [np.inf] * 3
# name: the data, the status and the minimum
MEMBERS = {
    "plain": (member(), Status.CONVERGED, -4.25),
    "rows against the set": (member(upper=[-1, 5, 4]), Status.INFEASIBLE, None),
    "rows against each other": (member(lower=[-np.inf, 3, -np.inf]), Status.INFEASIBLE, None),
    "a narrow miss": (member(lower=[-np.inf, 2.01, -np.inf]), Status.INFEASIBLE, None),
    "one feasible x₀, x₁": (member(lower=[-np.inf, 2, -np.inf]), Status.CONVERGED, -2),
    "a flat ray": (member(c=[-2, -3, -1]), Status.UNBOUNDED, None),
    "a linear ray": (member(Q=LINEAR, upper=[np.inf, 5, 4]), Status.UNBOUNDED, None),
    "a level ray": (member(c=[-2, -3, 0]), Status.CONVERGED, -4.25),
    "a far bound": (member(c=[0, 0, -1], lower=[0, 0, -1e6]), Status.CONVERGED, -1e6 - 1.5),
    "a far minimum": (member(Q=np.eye(3) / 2**20, c=[1, 1, -1]), Status.CONVERGED, -(2**19)),
    "linear": (member(Q=LINEAR), Status.CONVERGED, -6),
    "rows of zeros": (member(A=LINEAR), Status.CONVERGED, -6.5),
    "zeros out of bounds": (member(A=LINEAR, upper=[2, 5, -1]), Status.INFEASIBLE, None),
    "no limits": (member(lower=np.negative(FREE), upper=FREE), Status.CONVERGED, -6.5),
    "crossed bounds": (member(lower=[3, -5, 0]), Status.INVALID_INPUT, None),
    "NaN in a bound": (member(upper=[2, np.nan, 4]), Status.INVALID_INPUT, None),
    "NaN in a row": (member(A=np.diag([1, np.nan, 1])), Status.INVALID_INPUT, None),
    "NaN in f": (member(c=[-2, np.nan, 1]), Status.NON_FINITE, None),
}
STACKED = [np.stack(part) for part in zip(*(data for data, *_ in MEMBERS.values()), strict=True)]


@pytest.mark.parametrize("batched", [jax.vmap, pytest.param(fg.batch, marks=pytest.mark.slow)])
def test_each_member_of_a_batch_has_its_own_status(batched):
    found = batched(programme)(*STACKED)
    statuses = dict(zip(MEMBERS, map(Status, found.status.tolist()), strict=True))
    assert statuses == {name: status for name, (_, status, _) in MEMBERS.items()}
    for i, (name, (*_, least)) in enumerate(MEMBERS.items()):
        if least is not None:
            assert_allclose(found.value[i], least, rtol=PROMISE, err_msg=name)
            assert found.value[i] - found.gap[i] <= least + ROUNDING * abs(least), name
    assert np.isposinf(found.gap[found.status == Status.INFEASIBLE]).all()
    assert_allclose(found.x[0], [0.5, 1.5, 0], atol=1e-4)
    assert_allclose(found.multipliers.constraint[1][0], [1.5, 0, 0], atol=1e-4)
    # As the status's message says, the multipliers mark the rows that conflict.
    assert_array_equal(np.sign(found.multipliers.constraint[1][2]), [1, -1, 0])


def test_a_warm_start_carries_the_multipliers():
    rng = np.random.default_rng(4)
    root, A = rng.normal(size=(8, 20)), rng.normal(size=(25, 20))
    data = root.T @ root, rng.normal(size=20) - 1, np.vstack([A, np.ones(20)]), -np.inf
    cold = programme(*data, 1.0)
    assert_allclose(programme(*data, 1.0, cold).x, cold.x, atol=1e-4)
    forgetful = cold._replace(multipliers=jax.tree.map(jnp.zeros_like, cold.multipliers))
    moved = [programme(*data, 1.01, earlier) for earlier in (cold, forgetful, None)]
    assert moved[0].rounds < min(moved[1].rounds, moved[2].rounds)
    assert_allclose(moved[0].value, moved[2].value, rtol=PROMISE)
    # An infeasible problem leaves huge multipliers, which must not spoil the next solve.
    with pytest.warns(fg.ConvergenceWarning, match="INFEASIBLE"):
        failed = programme(*data, -1.0)
    assert_allclose(programme(*data, 1.0, failed).value, cold.value, rtol=PROMISE)


@pytest.mark.slow
def test_a_constant_fun_finds_a_feasible_point():
    A = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0]])
    limits = [S.Box(0, 1), S.Polyhedron(A, [2, 0.5], [3, 0.5])]
    found = fg.minimize(lambda x: 7.0, np.zeros(3), constraint=limits)
    x = cp.Variable(3)
    model = [x >= 0, x <= 1, A @ x >= [2, 0.5], A @ x <= [3, 0.5]]
    assert_solves(found, cp.Constant(7), model, {x: found.x})


@pytest.mark.slow
def test_a_constant_fun_tells_feasible_rows_from_conflicting_ones():
    @fg.batch
    def solve(A, b):
        limits = [S.Box(0, 1), S.Polyhedron(A, b, b)]
        return fg.minimize(lambda x: 0.0, jnp.zeros(8), constraint=limits)

    rng = np.random.default_rng(0)
    A, inside = rng.random((32, 3, 8), "f"), rng.random((32, 8, 1), "f")
    b = (A @ inside)[..., 0]
    found = solve(A, b)
    assert found.converged.all()
    np.testing.assert_allclose((A @ found.x[..., None])[..., 0], b, rtol=1e-5)
    assert (solve(A, b + 8).status == fg.Status.INFEASIBLE).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_polyhedron_with_no_rows(form):
    nothing = S.Polyhedron(form(np.zeros((0, 2))), upper=np.zeros(0))
    target = np.array([0.6, 0.2])
    found = fg.minimize(
        lambda x: ((x - target) ** 2).sum(), np.zeros(2), constraint=[nothing, S.Simplex()]
    )
    assert found.converged and found.violation == 0
    assert_allclose(found.x, [0.7, 0.3], atol=1e-5)
    assert found.multipliers.constraint[0].shape == (0,)


@pytest.mark.slow
def test_a_fun_with_no_second_derivative():
    target = np.array([1.0, 0.5, -1.0], np.float32)

    @jax.custom_vjp
    def on_host(x):
        return jnp.cosh(x - target).sum()

    def gradient(x, seed):
        return (seed * jax.pure_callback(lambda x: np.sinh(np.asarray(x) - target), x, x),)

    on_host.defvjp(lambda x: (on_host(x), x), gradient)
    A = np.array([[1.0, 1.0, 0.0], [1.0, 0.0, -1.0]])
    found = fg.minimize(on_host, np.zeros(3), constraint=S.Polyhedron(A, upper=[0.5, 0.25]))
    x = cp.Variable(3)
    limits = [A @ x <= [0.5, 0.25]]
    assert_solves(found, cp.sum(cp.exp(x - target) + cp.exp(target - x)) / 2, limits, {x: found.x})
    assert_duals(found.multipliers.constraint, limits[0].dual_value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"constraint": [S.Simplex(), S.Polyhedron(np.eye(2))]}, r"`constraint\[1\]`.* one column"),
        ({"penalty": [P.L1(1), P.L2(1).of(jnp.exp)]}, r"`penalty\[1\]`.* must be affine"),
        ({"penalty": P.Hinge(1).of(np.eye(3), np.ones(2))}, "`penalty`: `offset` has shape"),
        (
            {"constraint": S.Polyhedron(np.eye(3)), "method": fg.methods.nesterov(1.0)},
            "`constraint` .* Leave `method` out",
        ),
        (
            {"constraint": [S.Custom(lmo=jnp.sign), S.Box(0, 1)]},
            r"`constraint\[1\]` .* give a `Custom` set a `project`",
        ),
    ],
)
def test_minimize_names_the_term_and_the_cure(settings, message):
    with pytest.raises(ValueError, match=message):
        fg.minimize(jnp.sum, np.zeros(3), **settings)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 2000], ids=["factorised", "by products"])
def test_a_batch_of_derivatives_lowers_for_accelerators(size):
    def loss(A, upper):
        found = fg.minimize(
            lambda x: x @ x,
            jnp.zeros(size),
            constraint=[S.Simplex(), S.Polyhedron(A, upper=upper)],
            penalty=P.L2(1.0).of(jnp.diff),
        )
        return found.x[0] + found.value + found.multipliers.constraint[1].sum(), found.status

    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((2, size), (4, 2)))
    gradients = fg.batch(jax.grad(loss, (0, 1), has_aux=True), (None, 0), tile=2)
    assert "dot_general" in lowered(gradients, *shapes)
