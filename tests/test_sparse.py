"""The sparse route: patterns, the factorisation, and solves and derivatives through them."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse

import fgjax as fg
from fgjax.base.dependence import fact_of, reads_of
from fgjax.base.platforms import tracing_for
from fgjax.linear import elimination, ldl
from fgjax.numerics.patterns import Pattern, SparseMatrix
from fgjax.problem import pose
from fgjax.solve.costs import with_sparsity
from fgjax.solve.plan import plan_for

RNG = np.random.default_rng(0)
MATRIX = np.float32(RNG.normal(size=(7, 12)) * (RNG.random((7, 12)) < 0.2))
BCOO = sparse.BCOO.fromdense(MATRIX, nse=30)  # with padding
PLACES = np.array([3, 0, 3, 11, 5])


def random_sparse(height, width, density, seed=0):
    return scipy.sparse.random_array((height, width), density=density, rng=seed, format="csr")


@pytest.mark.parametrize(
    "function",
    [
        lambda v: MATRIX @ v,
        lambda v: BCOO @ v - 2 * (MATRIX @ v)[::-1],
        lambda v: v[:7] @ BCOO,
        lambda v: (BCOO.T @ v[:7, None] * jnp.ones((1, 2))).ravel(),
        lambda v: jnp.r_[v.reshape(3, 4).sum(0), v.reshape(3, 4).sum(1)],
        lambda v: jnp.diff(jnp.pad(v, 1), 2) / 3,
        lambda v: v[PLACES] - jnp.roll(v, 2)[:5],
        lambda v: jax.ops.segment_sum(v[:5], PLACES, 11),
        lambda v: v.at[PLACES[1:]].set(0),
        lambda v: (v.reshape(3, 4) @ MATRIX[:4, :5]).T.ravel(),
        lambda v: jnp.einsum("bij,bj->bi", MATRIX[:6, :4].reshape(3, 2, 4), v.reshape(3, 4))[:, 0],
        lambda v: jnp.where(np.arange(12) % 2 == 0, v, 0) + jnp.tril(v.reshape(3, 4)).ravel(),
        lambda v: jnp.diagonal(v.reshape(3, 4)),
    ],
)
def test_a_pattern_is_that_of_the_jacobian(function):
    like = jnp.zeros(12)
    found = reads_of(lambda v: jax.jvp(function, (like,), (v,))[1], like, [], [])
    np.testing.assert_array_equal(found.toarray(), jax.jit(jax.jacfwd(function))(like) != 0)


def test_a_pattern_holds_for_every_value_of_a_traced_array():
    def function(v, switch):
        return jnp.where(switch > 0, v, v[::-1])

    like = jnp.zeros(4)
    found = reads_of(function, like, [like], [fact_of(like)])
    np.testing.assert_array_equal(found.toarray(), np.eye(4) + np.eye(4)[::-1] > 0)
    loop = lambda v: jax.lax.fori_loop(0, 2, lambda _, u: u + u[::-1], v)  # noqa: E731
    assert reads_of(loop, like, [], []) is None


@pytest.mark.parametrize("shape", ["even", "dense row", "dense row and column"])
def test_entries_are_read_from_products(shape):
    dense = random_sparse(150, 150, 0.01).toarray().astype(np.float32)
    dense[0] += shape != "even"
    dense[:, 1] += shape.endswith("column")
    pattern, v = Pattern(dense), np.float32(RNG.normal(size=150))

    @jax.jit
    def run(v):
        stored = SparseMatrix.of_map(lambda u: dense @ u, pattern, v.dtype)
        given = sparse.BCOO.fromdense(dense, nse=pattern.size + 3)
        both = SparseMatrix.of_symmetric(lambda u: u @ whole, Pattern(whole), v.dtype)
        products = stored.product()(v), stored.product(True)(v), both.product()(v)
        return *products, SparseMatrix.of_triplets(given, pattern).entries

    whole = dense + dense.T
    expected = dense @ v, v @ dense, whole @ v, dense[dense != 0]
    for found, wanted in zip(run(v), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("has_tail", [False, True])
def test_the_factor_solves_a_quasi_definite_system(platform, has_tail, monkeypatch, x64):
    monkeypatch.setattr(ldl, "_TURN", 50)
    monkeypatch.setattr(elimination, "_TAIL_START", 0 if has_tail else 10**12)
    monkeypatch.setattr(elimination, "_TAIL_ENTRY", 100)
    A, root = random_sparse(30, 50, 0.1), random_sparse(50, 50, 0.03, 1)
    K = scipy.sparse.block_array([[root @ root.T, A.T], [A, None]], format="csr")
    plan = elimination.elimination_for(K, 50)
    assert (0 < plan.negative < plan.tail) if has_tail else not plan.tail
    K = K.toarray() + np.diag(np.r_[np.ones(50), -np.ones(30)])
    stack = np.stack([K, 2 * K + np.diag(np.diag(K)), K - 9 * np.eye(80)])
    rows, columns = np.tril(K).nonzero()
    values, target = np.zeros((3, plan.size)), RNG.normal(size=80)
    values[:, plan.places(rows, columns)] = stack[:, rows, columns]
    solve = jax.vmap(lambda values: ldl.factorised(plan, values)(target))
    with tracing_for(platform):
        found = jax.jit(jax.vmap(solve))(values[None])[0]
    for member in range(2):
        np.testing.assert_allclose(stack[member] @ found[member], target, atol=1e-11)
    assert np.isnan(found[2]).any()


def test_an_accelerator_factorises_a_long_chain_in_few_levels(x64):
    links = scipy.sparse.kron(scipy.sparse.eye_array(512, k=1), np.ones((3, 3)))
    K = scipy.sparse.csr_array(links + links.T + 9 * scipy.sparse.eye_array(1536))
    deep = elimination.elimination_for(K, 1536)
    plan = elimination.shallowest(K, 1536, deep)
    assert deep.depth > 256 and plan.depth <= 6 * 10 and plan.cost < 4 * deep.cost
    lower, values, target = scipy.sparse.tril(K), np.zeros(plan.size), np.arange(1536.0)
    values[plan.places(lower.row, lower.col)] = lower.data
    with tracing_for("gpu"):
        found = jax.jit(lambda values: ldl.factorised(plan, values)(target))(values)
    np.testing.assert_allclose(K @ found, target, atol=1e-9)


def control(horizon, states=4, inputs=2):
    """The equations of a trajectory, whose steps are rows [input, next state]."""
    rng = np.random.default_rng(1)
    A = np.eye(states) + 0.1 * rng.normal(size=(states, states))
    B = rng.normal(size=(states, inputs))
    now, before = np.c_[-B, np.eye(states)], np.c_[0 * B, -A]
    eye = functools.partial(scipy.sparse.eye_array, horizon)
    rows = scipy.sparse.kron(eye(), now, "csr") + scipy.sparse.kron(eye(k=-1), before, "csr")
    limit = np.tile(np.r_[np.full(inputs, 0.3), np.full(states, np.inf)], horizon)
    return rows, limit


def steered(rows, limit, first, route="auto"):
    target = jnp.zeros(rows.shape[0]).at[: len(first)].set(first)
    constraint = [fg.sets.Box(-limit, limit), fg.sets.Polyhedron(rows, target, target)]
    return fg.minimize(
        lambda x: x @ x / 2, 0 * jnp.isinf(limit), constraint=constraint, route=route
    )


def plan_of(fun, x, constraint, route="auto"):
    problem, method = pose(fun, x, (), constraint, None, couples=True), fg.methods.auto()
    return plan_for(with_sparsity(problem, method, x, route), method, x, route=route)


def test_the_plan_finds_the_pattern_however_a_matrix_is_given():
    rows, limit = control(60)
    dense, x = np.float32(rows.toarray()), jnp.zeros(len(limit))

    def is_sparse(operator):
        return "sparse" in str(plan_of(lambda x: x @ x, x, fg.sets.Box(1, 1).of(operator)))

    for operator in rows, dense, sparse.BCOO.fromdense(dense), lambda x: dense @ x:
        assert is_sparse(operator)
        jax.eval_shape(lambda operator=operator: np.testing.assert_(is_sparse(operator)))
    assert not is_sparse(dense + 1)
    for traced in dense, sparse.BCOO.fromdense(dense):
        jax.eval_shape(lambda operator: np.testing.assert_(not is_sparse(operator)), traced)


def test_a_factor_that_would_not_fit_is_left_to_the_rounds(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_BYTES", 2**20)
    monkeypatch.setattr(elimination, "_FIRST_PART", 500)
    rows, x = random_sparse(1500, 2000, 4e-3), jnp.zeros(2000)
    constraint = fg.sets.Polyhedron(rows, upper=1.0)
    assert "factorise: never" in str(plan_of(jnp.sum, x, constraint))
    with pytest.raises(ValueError, match='route="sparse".*would not fit'):
        fg.minimize(jnp.sum, x, constraint=constraint, route="sparse")


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_horizon():
    from fgjax.base.programs import equations

    def length(horizon):
        solve = functools.partial(steered, *control(horizon), route="sparse")
        return len(list(equations(jax.make_jaxpr(solve)(jnp.ones(4)).jaxpr)))

    assert length(4000) <= length(40)


def reference_trajectory(rows, limit, first):
    x, bounded = cp.Variable(len(limit)), np.isfinite(limit)
    target = np.r_[first, np.zeros(rows.shape[0] - len(first))]
    limits = [rows @ x == target, cp.abs(x[bounded]) <= limit[bounded]]
    accuracy = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    cp.Problem(cp.Minimize(cp.sum_squares(x) / 2), limits).solve(cp.CLARABEL, **accuracy)
    return x.value, limits[0].dual_value


def test_a_long_trajectory_and_its_multipliers():
    rows, limit = control(400)
    first = np.array([1.0, -2.0, 0.5, 1.0])
    found, (x, multipliers) = steered(rows, limit, first), reference_trajectory(rows, limit, first)
    assert found.converged and found.rounds < 40
    np.testing.assert_allclose(found.x, x, atol=1e-4)
    np.testing.assert_allclose(found.multipliers.constraint[1], multipliers, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_a_batch_of_trajectories(mode):
    rows, limit = control(30)
    firsts = np.random.default_rng(2).normal(size=(3, 4))
    found = fg.batch(mode(lambda first: steered(rows, limit, first, "sparse").x[20:26]))(firsts)
    for first, jacobian in zip(firsts, found, strict=True):
        ends = [
            [reference_trajectory(rows, limit, first + step * way)[0][20:26] for way in np.eye(4)]
            for step in (1e-4, -1e-4)
        ]
        np.testing.assert_allclose(jacobian, np.subtract(*ends).T / 2e-4, atol=2e-3)


@pytest.mark.slow
def test_the_derivative_in_the_entries_of_a_matrix(x64):
    A = sparse.BCOO.from_scipy_sparse(random_sparse(20, 60, 0.1) + scipy.sparse.eye_array(20, 60))
    b = np.linspace(-1, 1, 20)

    def matrix(data):
        return sparse.BCOO((data, A.indices), shape=A.shape)

    def solved(data):
        constraint = fg.sets.Polyhedron(matrix(data), b, b)
        return fg.minimize(lambda x: x @ x, jnp.zeros(60), constraint=constraint, route="sparse").x

    def closed_form(data):
        dense = matrix(data).todense()
        return dense.T @ jnp.linalg.solve(dense @ dense.T, b)

    found, expected = (
        jax.jit(jax.grad(lambda d, f=f: f(d).sum()))(A.data) for f in (solved, closed_form)
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
def test_derivatives_keep_their_digits_where_entries_have_no_curvature(x64):
    """At a vertex the transposed solve has an answer of 0, which rounding never reaches."""
    rng, rows = np.random.default_rng(0), random_sparse(60, 140, 0.04) + scipy.sparse.eye(60, 140)
    rows = 10 ** rng.uniform(-1, 1, (60, 1)) * rows.toarray() * 10 ** rng.uniform(-1, 1, 140)
    pull = rng.normal(size=140)

    def pulled(sums, cost, curvature):
        limits = [fg.sets.NonNegative(), fg.sets.Polyhedron(rows, sums, sums)]
        found = fg.minimize(
            lambda x: x @ (cost + curvature * x / 2), 0 * cost, constraint=limits, route="sparse"
        )
        return pull @ found.x, found.x > 0

    gradient = jax.jit(jax.grad(pulled, has_aux=True))
    for share in [0, 0.5] * 8:
        curvature = rng.random(140) * (rng.random(140) < share)
        found, is_free = gradient(rows @ rng.random(140), rng.random(140) + 0.1, curvature)
        free = rows[:, is_free]
        system = np.block([[np.diag(curvature[is_free]), free.T], [free, np.zeros((60, 60))]])
        expected = np.linalg.solve(system, np.r_[pull[is_free], np.zeros(60)])[-60:]
        assert np.linalg.norm(found - expected) <= 1e-9 * np.linalg.norm(expected)


@pytest.mark.slow
def test_transport_with_its_sums_as_functions():
    costs = np.random.default_rng(3).random((4, 14, 14))

    def solve(cost):
        sums = [fg.sets.Box(1, 1).of(functools.partial(jnp.sum, axis=axis)) for axis in (0, 1)]
        start, constraint = jnp.zeros_like(cost), [fg.sets.NonNegative(), *sums]
        return fg.minimize(lambda x: jnp.vdot(cost, x), start, constraint=constraint)

    found = jax.jit(jax.vmap(solve))(costs)
    assert found.converged.all() and found.rounds.max() < 25
    for cost, x in zip(costs, found.x, strict=True):
        expected = np.eye(14)[scipy.optimize.linear_sum_assignment(cost)[1]]
        np.testing.assert_allclose(x, expected, atol=1e-6)


@pytest.mark.slow
def test_many_small_cones_and_a_curved_objective():
    points = np.random.default_rng(4).normal(size=(60, 2))
    steps = fg.sets.Rows(fg.sets.L2Ball(0.3)).of(lambda x: x[1:] - x[:-1])

    def fun(x):
        return jnp.sum(jnp.logaddexp(x - points, points - x))

    found = fg.minimize(fun, jnp.zeros((60, 2)), constraint=steps, route="sparse")
    x = cp.Variable((60, 2))
    cost = cp.sum(cp.logistic(2 * (x - points)) - (x - points))
    best = cp.Problem(cp.Minimize(cost), [cp.norm(cp.diff(x), axis=1) <= 0.3]).solve(cp.CLARABEL)
    assert found.converged and found.violation < 1e-5
    np.testing.assert_allclose(found.value, best, rtol=1e-5)


@pytest.mark.slow
def test_each_member_gets_its_own_status():
    chain = scipy.sparse.eye_array(99, 100, k=1) - scipy.sparse.eye_array(99, 100)

    def solve(top):
        constraint = [fg.sets.Box(0, top), fg.sets.Polyhedron(chain, lower=1.0)]
        return fg.minimize(lambda x: -x.sum(), jnp.zeros(100), constraint=constraint)

    found = fg.batch(solve)(jnp.array([200.0, 50.0, jnp.inf]))
    statuses = fg.Status.CONVERGED, fg.Status.INFEASIBLE, fg.Status.UNBOUNDED
    np.testing.assert_array_equal(found.status, statuses)
    np.testing.assert_allclose(found.x[0], np.arange(101, 201), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_sparse_solve_and_its_derivative_are_exported_with_no_callback(platform):
    rows, limit = control(20)
    gradient = jax.jit(jax.grad(lambda first: steered(rows, limit, first, "sparse").x.sum()))
    text = jax.export.export(gradient, platforms=[platform])(jnp.ones(4)).mlir_module()
    assert "python_" not in text and "scatter" in text
