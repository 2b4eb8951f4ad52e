"""The exponential and power cones, stacks of cones, and semidefinite programs."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax import sets
from fgjax.base.programs import equations
from fgjax.numerics.cones import Iterate
from fgjax.numerics.nonsymmetric import Exponential, Power
from tests.catalogue_sets import exponential_miss, power_miss

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
INF = np.inf


def triples(*columns):
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)


@jax.jit
@jax.vmap
def with_jacobian(cone, v):
    return cone.project(v), jax.jacfwd(cone.project)(v)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["exponential", "power"])
def test_moreau_decomposition_holds_at_every_scale_and_on_the_boundary(kind, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    drawn = [rng.normal(size=(500, 3)) * 10 ** rng.uniform(-s, s, (500, 3)) for s in (0, 2, 6, 12)]
    v = np.vstack([*drawn, list(itertools.product([-1, 0, 1e-20, 1, 3], repeat=3))])
    alpha = rng.choice([0.5, 1 / 128, 127 / 128, 0.25, 0.75], len(v))
    with jax.enable_x64(dtype is np.float64):
        cone = sets.ExponentialCone() if kind == "exponential" else sets.PowerCone(alpha)
        for _ in range(2):
            v = v.astype(dtype)
            onto, J = (np.asarray(each, float) for each in with_jacobian(cone, v))
            size = abs(v).max(axis=1, keepdims=True).astype(float).clip(1e-30)
            inside, dual = onto / size, (onto - v) / size
            if kind == "exponential":  # a linear map takes the dual cone to the cone
                x, y, z = dual.T
                misses = exponential_miss(inside), exponential_miss(np.c_[x - y, -x, z])
            else:
                dual_point = dual / np.c_[alpha, 1 - alpha, np.ones_like(alpha)]
                misses = power_miss(inside, alpha), power_miss(dual_point, alpha) / 128
            assert max(*misses, abs(np.vecdot(inside, dual)).max()) <= 64 * eps
            assert abs(J - J.mT).max() <= 1e3 * eps
            assert abs(np.linalg.eigvalsh(J) - 0.5).max() <= 0.5 + 1e3 * eps
            v = np.where(rng.random((len(v), 1)) < 0.5, onto, v - onto)


@pytest.mark.parametrize(("alpha", "slope"), [(0.25, 0), (0.5, 1 / 5), (0.75, 1)])
def test_the_power_cones_derivative_across_its_edge(alpha, slope):
    found = jax.jacfwd(sets.PowerCone(alpha).project)(jnp.array([1.0, -2, 0]))
    np.testing.assert_allclose(found, np.diag([1, 0, slope]), atol=1e-4)


@pytest.mark.parametrize(
    ("cone", "barrier"),
    [
        (Exponential(), lambda x, y, z: -jnp.log((y * jnp.log(z / y) - x) * y * z)),
        (Power(0.3), lambda x, y, z: -jnp.log((x**0.6 * y**1.4 - z**2) * x**0.7 * y**0.3)),
    ],
    ids=["exponential", "power"],
)
def test_the_scaling_meets_both_secant_equations_and_the_step_ends_inside(x64, cone, barrier):
    def shadow(s):
        return -jax.grad(lambda s: barrier(*s))(s)

    @jax.jit
    def check(s, other):
        at, none = Iterate(s, shadow(other), jnp.zeros(0)), Iterate(0 * s, 0 * s, jnp.zeros(0))
        first = cone.start(s, jnp.ones(3), 1.0)

        def scaled(y):
            return -cone.direction(at, cone.scaling(at), y, 0.0, none, 0.0).z

        centred = first.z * jnp.vdot(shadow(first.s), first.s) / jnp.vdot(first.z, first.s)
        pairs = (scaled(s), at.z), (scaled(other), shadow(s)), (centred, shadow(first.s))
        return pairs, cone.speed(at, None, none._replace(s=-3 * s))

    s = np.array([0.4, 0.7, 1.9] if isinstance(cone, Exponential) else [0.5, 2, 1.1])
    for other in s, 3 * s, s * [0.7, 1.2, 1.05]:
        pairs, speed = check(s, other)
        for found, wanted in pairs:
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)
        assert 3 < speed < 3.5


@pytest.mark.parametrize("alpha", [0, 1, -0.5, np.nan, [0.5, 2]])
def test_an_alpha_outside_the_unit_interval_is_refused(alpha):
    with pytest.raises(ValueError, match="`alpha` must be above 0 and below 1"):
        sets.PowerCone(alpha)


@pytest.mark.parametrize(
    ("constraint", "shape", "message"),
    [
        (sets.ExponentialCone(), (4,), "exactly 3 entries"),
        (sets.PowerCone(0.5), (2, 3), r"Rows\(PowerCone"),
        (sets.ExponentialCone().of(np.ones((6, 2))), (2,), "exactly 3 entries"),
        (sets.Rows(sets.ExponentialCone()), (3, 2), "exactly 3 entries"),
        (sets.PowerCone([0.2, 0.3, 0.4]), (3,), "`alpha` must be one number"),
        (sets.Rows(sets.PowerCone([0.2, 0.3])), (4, 3), "`alpha` has the shape"),
    ],
)
def test_a_cone_of_the_wrong_length_is_refused(constraint, shape, message):
    with pytest.raises(ValueError, match=message):
        fg.minimize(jnp.sum, np.zeros(shape), constraint=constraint)


@pytest.mark.parametrize("cone", [sets.ExponentialCone(), sets.PowerCone(0.5)])
def test_complex_entries_are_refused(cone):
    with pytest.raises((TypeError, ValueError), match="complex"):
        fg.minimize(lambda x: jnp.sum(abs(x) ** 2), np.zeros(3, np.complex64), constraint=cone)


@pytest.mark.parametrize("kind", ["second order", "exponential", "power"])
@pytest.mark.slow
def test_the_program_does_not_grow_with_the_cones(kind):
    def length(count):
        def solve(A, alpha):
            cones = {"second order": sets.SecondOrderCone(), "exponential": sets.ExponentialCone()}
            rows = sets.Rows(cones.get(kind) or sets.PowerCone(alpha))
            limit = rows.of(lambda x: (A @ x + 1).reshape(-1, 3))
            return fg.minimize(jnp.sum, jnp.zeros(5), constraint=limit).x

        program = jax.make_jaxpr(solve)(np.ones((3 * count, 5)), np.full(count, 0.5))
        return len(list(equations(program.jaxpr)))

    assert length(900) <= length(300)


@pytest.mark.slow
def test_log_sum_exp_by_cones_in_a_batch_with_derivatives_and_a_warm_start():
    def solve(costs, earlier=None):
        # The least of ⟨costs, w⟩ less the entropy of w is at the softmax.
        entropy = sets.Rows(sets.ExponentialCone()).of(lambda x: triples(x[1], x[0], 1.0))
        return fg.minimize(
            lambda x: costs @ x[0] - x[1].sum(),
            jnp.zeros((2, len(costs))),
            constraint=[sets.Box(1, 1).of(lambda x: x[0].sum()), entropy],
            warm_start=earlier,
        )

    def all_of(costs, way):
        return jax.jvp(lambda c: ((found := solve(c)).x[0], found), (costs,), (way,), has_aux=True)

    costs, ways = np.random.default_rng(0).normal(size=(2, 4, 200)).astype(np.float32)
    w, change, found = fg.batch(all_of)(costs, ways)
    assert found.converged.all() and found.rounds.max() < 40
    np.testing.assert_allclose(found.value, -jax.nn.logsumexp(-costs, axis=1), rtol=1e-5)
    wanted = jax.jvp(lambda c: jax.nn.softmax(-c), (costs,), (ways,))
    np.testing.assert_allclose((w, change), wanted, rtol=1e-3, atol=1e-6)
    # The multiplier of (t, w, 1) is minus the dual (−1, −log w − 1, w).
    duals = triples(-1.0, -np.log(wanted[0]) - 1, wanted[0])
    np.testing.assert_allclose(-found.multipliers.constraint[1], duals, rtol=1e-3, atol=1e-5)
    again = solve(costs[0], jax.tree.map(lambda leaf: leaf[0], found))
    assert again.converged and again.rounds <= 5


@pytest.mark.slow
def test_a_power_for_each_row_against_cvxpy_and_its_gradient_against_the_envelope():
    rng = np.random.default_rng(0)
    A, b, alpha = rng.normal(size=(120, 6)), rng.normal(size=120), rng.uniform(0.25, 0.9, 120)

    def least(alpha):
        powers = sets.Rows(sets.PowerCone(alpha)).of(lambda x: triples(x[1], 1.0, A @ x[0] - b))
        found = fg.minimize(lambda x: x[1].sum(), (jnp.zeros(6), jnp.zeros(120)), constraint=powers)
        return found.x[1].sum(), found

    differentiated = jax.jit(jax.grad(least, has_aux=True))
    gradient, found = differentiated(alpha)
    x, t = cp.Variable(6), cp.Variable(120)
    problem = cp.Problem(cp.Minimize(cp.sum(t)), [cp.PowCone3D(t, np.ones(120), A @ x - b, alpha)])
    assert found.converged and found.rounds < 40
    assert found.value == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-5)
    misses = abs(A @ x.value - b)
    wanted = -(misses ** (1 / alpha)) * np.log(misses) / alpha**2
    np.testing.assert_allclose(gradient, wanted, rtol=2e-3, atol=2e-3)
    assert differentiated(alpha + 0.5)[1].status == fg.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("cone", "cases"),
    [
        (
            sets.ExponentialCone(),
            [
                ([0, 0, 1], [5, 1, -INF], [INF, 1, INF], np.exp(5)),
                ([-1, 0, 0], [-INF, 1, -INF], [INF, 1, 1e-3], np.log(1e3)),
                ([0, 0, 1], [1, 1, -INF], [INF, 1, 2], fg.Status.INFEASIBLE),
                ([-1, 0, 0.1], [-INF, 0, -INF], [INF] * 3, fg.Status.UNBOUNDED),
            ],
        ),
        (
            sets.PowerCone(0.25),
            [
                ([1, 0, 0], [-INF, 1, 3], [INF, 1, INF], 81),
                ([0, 0, 1], [-INF, -INF, 2], [1, 1, INF], fg.Status.INFEASIBLE),
                ([0.1, 0.1, 1], [-INF] * 3, [INF] * 3, fg.Status.UNBOUNDED),
            ],
        ),
    ],
    ids=["exponential", "power"],
)
@pytest.mark.slow
def test_values_and_proofs(cone, cases):
    @jax.jit
    def solve(costs, lower, upper):
        limits = [sets.Box(lower, upper), cone]
        return fg.minimize(lambda x: costs @ x, jnp.zeros(3), constraint=limits)

    for *data, wanted in cases:
        found = solve(*np.array(data, np.float32))
        if isinstance(wanted, fg.Status):
            assert found.status == wanted
        else:
            assert found.converged and found.value == pytest.approx(wanted, rel=1e-5)
            assert found.value - found.gap <= wanted * (1 + 1e-6)


@pytest.mark.slow
def test_a_semidefinite_program_takes_tens_of_steps():
    rng, order, size = np.random.default_rng(0), 100, 40
    frame, rank = np.linalg.qr(rng.normal(size=(order, order)))[0], int(size**0.5)
    dual, slack = (part @ part.T for part in np.split(frame, [rank], axis=1))
    A, best = rng.normal(size=(size, order, order)), rng.normal(size=size)
    A += A.mT
    costs, offset = np.tensordot(A, dual, 2), slack - np.tensordot(best, A, 1)
    limit = sets.PSDCone().of(lambda x: jnp.tensordot(x, A, 1) + (offset + offset.T) / 2)
    found = fg.minimize(lambda x: costs @ x, jnp.zeros(size), constraint=limit)
    assert found.converged and found.rounds < 30
    assert found.value == pytest.approx(costs @ best, rel=1e-4)


@pytest.mark.slow
def test_so_does_a_degenerate_one():
    """Lovász's number of a sparse graph, whose optimal matrices are far from unique."""
    rng, order = np.random.default_rng(2), 30
    edges = np.transpose(np.triu_indices(order, 1))[rng.permutation(435)[:100]]
    A = np.zeros((101, order, order))
    A[np.arange(100), *edges.T] = 1
    A += A.mT
    A[-1] = np.eye(order)
    limit = sets.PSDCone().of(lambda x: jnp.tensordot(x, A, 1) - 1)
    found = fg.minimize(lambda x: x[-1], jnp.zeros(101), constraint=limit)
    x = cp.Variable(101)
    matrix = cp.reshape(A.reshape(101, -1).T @ x, (order, order), "C") - 1
    wanted = cp.Problem(cp.Minimize(x[-1]), [matrix >> 0]).solve(cp.CLARABEL)
    assert found.converged and found.rounds < 30
    assert found.value == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("cone", [sets.ExponentialCone(), sets.PowerCone(0.3)])
@pytest.mark.slow
def test_second_derivatives_survive_reverse_mode_through_scan(x64, cone):
    def total(v):
        last = jax.lax.scan(lambda u, _: (cone.project(u * u - 2 * v), None), v, length=2)[0]
        return jnp.sum(jnp.sin(last))

    slope, v, step = jax.jit(jax.grad(total)), np.array([-0.5, 0.3, -0.9]), 1e-6
    wanted = [(slope(v + move) - slope(v - move)) / (2 * step) for move in step * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(slope))(v), wanted, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_a_conflict_through_a_chain_of_curved_cones_is_proved():
    """A geometric mean of three ones cannot reach 2."""
    rows, fixed = np.array([[1, 0, 4], [2, 4, 3]]), np.array([1.0, 1, 1, 2])
    chain = sets.Rows(sets.PowerCone([0.375, 0.2])).of(lambda x: x[rows])
    limits = [sets.Polyhedron(np.eye(5)[:4], fixed, fixed), chain]
    status = jax.jit(lambda x: fg.minimize(lambda x: 0 * x.sum(), x, constraint=limits).status)
    assert status(jnp.zeros(5)) == fg.Status.INFEASIBLE
