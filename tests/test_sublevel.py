"""Limits on smooth convex functions: values, multipliers, statuses and derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fgjax as fg
from fgjax.sets import Polyhedron, Simplex, Sublevel

N = 6
slow = pytest.mark.slow


def on_ellipsoid(c, R, upper, start=None, **settings):
    limit = Sublevel(lambda x: jnp.sum((R @ x) ** 2), upper)
    start = jnp.zeros(N) if start is None else start
    return fg.minimize(lambda x: c @ x, start, constraint=limit, **settings)


def closed_form(c, R, upper):
    """The minimiser and the multiplier."""
    way = jnp.linalg.solve(R.T @ R, c)
    multiplier = jnp.sqrt(c @ way / upper) / 2
    return -way / (2 * multiplier), multiplier


def ellipsoid(seed):
    rng = np.random.default_rng(seed)
    return jnp.asarray(rng.normal(size=N)), jnp.asarray(rng.normal(size=(2 * N, N)))


def test_a_linear_cost_on_an_ellipsoid_in_any_units_and_from_any_start():
    solve = jax.jit(on_ellipsoid)
    for seed, (upper, far) in enumerate([(1.0, 0), (1e-4, 1), (1e4, 0), (2.0, 1e3)]):
        c, R = ellipsoid(seed)
        found, (x, multiplier) = (
            solve(c, R, upper, jnp.full(N, far * 1.0)),
            closed_form(c, R, upper),
        )
        assert found.converged
        assert_allclose(found.x, x, atol=1e-3 * abs(x).max())
        assert_allclose(found.multipliers.constraint, multiplier, rtol=1e-3)
    assert solve(c, R, -1.0, jnp.ones(N)).status == fg.Status.INFEASIBLE
    assert solve(c, R, np.nan, jnp.ones(N)).status == fg.Status.INVALID_INPUT


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_limit_and_in_what_g_closes_over(mode):
    def outputs(*data):
        found = on_ellipsoid(*data)
        return jnp.r_[found.x, found.multipliers.constraint, found.value]

    def expected(c, *data):
        x, multiplier = closed_form(c, *data)
        return jnp.r_[x, multiplier, c @ x]

    data = *ellipsoid(0), 2.0
    found, wanted = (jax.jit(mode(f, (0, 1, 2)))(*data) for f in (outputs, expected))
    for a, b in zip(found, wanted, strict=True):
        assert_allclose(a, b, atol=2e-3 * abs(b).max())


@slow
def test_a_second_derivative(x64):
    c, R = ellipsoid(1)
    found = jax.jit(jax.hessian(lambda upper: on_ellipsoid(c, R, upper).x[0]))(2.0)
    assert_allclose(found, jax.hessian(lambda u: closed_form(c, R, u)[0][0])(2.0), rtol=1e-6)


@slow
def test_a_warm_start_saves_steps():
    c, R = ellipsoid(2)
    cold = on_ellipsoid(c, R, 1.0)
    warm = on_ellipsoid(c, R, 1.01, warm_start=cold)
    assert warm.converged and warm.rounds < cold.rounds / 2
    assert_allclose(warm.x, closed_form(c, R, 1.01)[0], atol=1e-4)


def agrees(found, x, cost, limits):
    """Whether a solution has CVXPY's status and value, and a true gap."""
    problem = cp.Problem(cp.Minimize(cost), limits)
    best = problem.solve(cp.CLARABEL)
    if problem.status == cp.INFEASIBLE:
        return found.status == fg.Status.INFEASIBLE
    is_true = found.value - found.gap <= best + 1e-6 * abs(best)
    return found.converged and is_true and abs(found.value - best) <= 1e-4 * abs(best)


def members(solutions):
    return [jax.tree.map(lambda v, i=i: v[i], solutions) for i in range(len(solutions.value))]


@slow
def test_a_batch_of_entropy_floors_on_a_simplex():
    """With a low floor, some entries of the solution are too small for float32."""
    costs, floors = np.random.default_rng(3).normal(size=(6, N)), np.linspace(0.1, 2.0, 6)

    def solve(c, floor):
        limit = Sublevel(lambda x: x @ jnp.log(x), -floor)
        return fg.minimize(lambda x: c @ x, jnp.zeros(N), constraint=[Simplex(), limit])

    found, x = fg.batch(solve)(costs, floors), cp.Variable(N)
    for member, c, floor in zip(members(found), costs, floors, strict=True):
        assert agrees(member, x, c @ x, [cp.sum(x) == 1, cp.sum(cp.entr(x)) >= floor])
    assert found.status[-1] == fg.Status.INFEASIBLE


@slow
def test_a_risk_limit_takes_about_as_many_steps_as_a_cone_would():
    rng, size = np.random.default_rng(5), 30
    roots, means = rng.normal(size=(8, size, size)), rng.normal(size=(8, size))
    risks = np.sum(roots.mean(axis=2) ** 2, axis=1)  # of even shares

    def solve(R, mean, risk):
        limits = [Simplex(), Sublevel(lambda w: jnp.sum((R @ w) ** 2), risk)]
        return fg.minimize(lambda w: -mean @ w, jnp.ones(size), constraint=limits)

    found, w = fg.batch(solve)(roots, means, risks), cp.Variable(size, nonneg=True)
    assert found.rounds.max() <= 30
    for member, R, mean, risk in zip(members(found), roots, means, risks, strict=True):
        assert agrees(member, w, -mean @ w, [cp.sum(w) == 1, cp.norm(R @ w) <= risk**0.5])


@slow
def test_several_limits_with_rows_and_a_penalty_on_a_pytree():
    rng = np.random.default_rng(4)
    A, target = rng.normal(size=(3, 4, N)), 3 * rng.normal(size=N)

    def solve(upper):
        limit = Sublevel(lambda x: jax.nn.logsumexp(A @ x["w"], axis=1), upper)
        return fg.minimize(
            lambda x: jnp.sum((x["w"] - target) ** 2),
            {"w": jnp.ones(N)},
            constraint=[limit, Polyhedron(np.ones(N), upper=0.5)],
            penalty=fg.penalties.L1(0.5),
        )

    uppers, x = np.array([[3, 2, 1.5], [9, 1, 2], [-9, -9, -9], [90, 90, 90]]), cp.Variable(N)
    found = jax.jit(jax.vmap(solve))(uppers)
    assert found.multipliers.constraint[0].shape == (4, 3)
    for member, upper in zip(members(found), uppers, strict=True):
        limits = [cp.log_sum_exp(A[k] @ x) <= upper[k] for k in range(3)]
        cost = cp.sum_squares(x - target) + 0.5 * cp.norm1(x)
        assert agrees(member, x, cost, [*limits, cp.sum(x) <= 0.5])


@slow
def test_only_a_convex_quadratic_gets_a_gap():
    @jax.jit
    def solve(sign):
        limit = Sublevel(lambda x: sign * (x @ x - 0.25))
        box = fg.sets.Box(-1, 1)
        return fg.minimize(
            lambda x: jnp.sum((x - 0.35 - sign / 4) ** 2), -jnp.ones(1), constraint=[box, limit]
        )

    convex, concave = solve(1.0), solve(-1.0)
    assert convex.converged and convex.gap < 1e-4
    assert_allclose(concave.x, -0.5, atol=1e-3)  # a local minimum, above the one at 0.5
    assert concave.gap == np.inf


@slow
def test_a_complex_variable():
    target = jnp.array([3 + 4j, 0])
    limit = Sublevel(lambda z: jnp.sum(abs(z) ** 2), 1.0)
    found = fg.minimize(lambda z: jnp.sum(abs(z - target) ** 2), 0 * target, constraint=limit)
    assert_allclose(found.x, target / 5, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"constraint": Sublevel(lambda x: x @ x + 0j)}, "`g` must return real"),
        ({"constraint": Sublevel(lambda x: jnp.sum(x > 0))}, "`g` must return real"),
        ({"constraint": Sublevel(lambda x: {"a": x})}, "`g` must return a scalar or an array"),
        ({"constraint": Sublevel(jnp.square, np.ones(5))}, "upper"),
        ({"constraint": lambda x: x @ x - 1}, "Sublevel"),
        ({"constraint": fg.sets.Box(0, 1).of(jnp.square)}, "Sublevel"),
        ({"route": "sparse"}, "`Sublevel` has no fixed sparse"),
        ({"method": fg.methods.primal_dual()}, "`Sublevel` is held by Newton steps"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fg.minimize(jnp.sum, jnp.zeros(2), **{"constraint": Sublevel(jnp.square, 1)} | settings)


def test_play_and_a_matrix_are_refused():
    with pytest.raises(TypeError, match="`g` must be a function"):
        Sublevel(np.eye(2))
    with pytest.raises(ValueError, match="Use `fg.minimize`"):
        fg.play(
            jnp.sum,
            jnp.zeros(2),
            method=fg.methods.primal_dual(),
            rounds=3,
            constraint=Sublevel(jnp.square, 1),
        )
