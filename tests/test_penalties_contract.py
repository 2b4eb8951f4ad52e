"""One contract for every penalty, alone or joined with a set."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fgjax.penalties import Nuclear
from fgjax.penalties.joint import join
from fgjax.sets import PSDCone
from tests.catalogue_penalties import PAIRS, PENALTIES


def is_float(leaf):
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def along(node, factor):
    """The node with each finite floating number multiplied."""

    def change(leaf):
        if not is_float(leaf):
            return leaf
        finite = jnp.isfinite(leaf)
        return jnp.where(finite, factor * jnp.where(finite, leaf, 0), leaf)

    return jax.tree.map(change, node)


def scaled_weights(term, factor):
    """The term with its penalty multiplied."""

    def change(path, leaf):
        names = {getattr(key, "name", None) for key in path}
        is_weight = "penalty" in names and not names & {"k", "quantile"} and is_float(leaf)
        return leaf * factor if is_weight else leaf

    return jax.tree.map_with_path(change, term)


@jax.jit
def derivatives(term, x, step, dx, t):
    """The prox on a line through all of its inputs, and its derivatives."""

    def line(t):
        return along(term, 1 + t / 3).prox(x + t * dx, step * (1 + t))

    def with_slope(t):
        return jax.jvp(line, (t,), (1.0,))

    (point, slope), (_, bend) = jax.jvp(with_slope, (t,), (1.0,))
    return point, slope, bend


@jax.jit
def reverse(term, x, step, dx):
    """The reverse derivatives of ⟨dx, prox⟩ in x and along the line, and the gradient of ψ."""

    def paired(x, t):
        return jnp.vdot(dx, along(term, 1 + t / 3).prox(x, step * (1 + t)))

    return *jax.grad(paired, (0, 1))(x, 0.0), jax.grad(term.value)(x)


def evaluate(term, x, step, g):
    point = term.prox(x, step)
    response = term.respond(g) if term.has_response else point
    return point, term.value(point), term.slack(point, g), response


evaluate_many = jax.jit(jax.vmap(evaluate))


def solve(case, objective, reach=None):
    u = cp.Variable(case.shape)
    limits = [] if reach is None else [u <= reach, u >= -reach]
    problem = cp.Problem(cp.Minimize(objective(u)), case.constraints(u) + limits)
    problem.solve(solver=cp.CLARABEL)
    return problem.value, u.value


def least_tilted(case, tilt, reach=100):
    """The minimum of ⟨tilt, ·⟩ + h within reach."""
    # On the dual ball's edge these have a ray of minimisers, where a semidefinite solver may stall.
    if isinstance(case.penalty, Nuclear) and case.constraint is None:
        return reach * min(0, case.penalty.weight - np.linalg.norm(tilt, 2))
    if isinstance(case.penalty, Nuclear) and isinstance(case.constraint, PSDCone):
        return reach * min(0, case.penalty.weight + np.linalg.eigvalsh(tilt + tilt.T)[0] / 2)
    return solve(case, lambda u: cp.vdot(tilt, u) + case.expression(u), reach)[0]


def reference_value(case, x):
    u = cp.Variable(case.shape)
    u.value = np.asarray(x)
    return case.expression(u).value


def check_values(case, term, rng):
    """In float32, through jit and vmap: against CVXPY, then at extreme scales and steps."""
    x, g = 1.5 * rng.normal(size=(2, 3, *case.shape))
    g[0] /= 20  # inside any dual ball
    if case.penalty.keeps_psd:
        g[1] = g[1] @ g[1].T + np.eye(len(g[1]))
    steps = np.full(3, 0.8)

    def run(term=term, x=x, steps=steps, g=g):
        terms = jax.tree.map(lambda leaf: np.stack([leaf] * 3), term)
        return jax.device_get(evaluate_many(terms, x, steps, g))

    points, values, slacks, responses = run()
    for v, h, point, value, scale, amount, response in zip(
        x, g, points, values, *slacks, responses, strict=True
    ):
        _, nearest = solve(
            case, lambda u, v=v: 0.8 * case.expression(u) + cp.sum_squares(u - v) / 2
        )
        assert_allclose(point, nearest, atol=3e-4)  # CVXPY's own accuracy in x
        assert_allclose(value, reference_value(case, point), rtol=1e-5, atol=1e-6)
        if amount == np.inf:
            assert scale == 0 and not case.has_minimum
            continue
        tilt = float(scale) * h
        least = least_tilted(case, tilt)
        assert 0 <= scale <= 1
        assert_allclose(amount, np.vdot(tilt, point) + value - least, rtol=1e-5, atol=5e-5)
        if term.has_response:
            reached = np.vdot(h, response) + reference_value(case, response)
            assert scale == 1
            assert_allclose(reached, least, rtol=1e-5, atol=1e-5)

    move = points[0] - points[1]
    assert np.vdot(move, move) <= np.vdot(move, x[0] - x[1]) + 1e-6  # firmly non-expansive

    if (
        term.certifies or not case.has_minimum
    ):  # a prox is optimal for the linear term that it leaves over
        scale, amount = run(g=(points - x) / 0.8)[2]
        assert_allclose(scale, 1, atol=1e-5)
        assert_allclose(amount, 0, atol=2e-5)

    for c in (1e-12, 1e12):
        heavier = scaled_weights(term, c)
        same, _, (scale, amount), _ = run(heavier, x, steps / c, g * c)
        assert_allclose(same, points, rtol=1e-5, atol=2e-6)
        assert_allclose((scale, amount / c), slacks, rtol=2e-5, atol=1e-5)
        if case.constraint is None and case.penalty.is_homogeneous:
            larger, _, (scale, amount), _ = run(term, x * c, steps * c)
            assert_allclose(larger / c, points, rtol=1e-5, atol=2e-6)
            assert_allclose((scale, amount / c), slacks, rtol=2e-5, atol=1e-5)

    extremes = run(steps=np.array([0, 1e30, np.inf]), g=0 * g)
    assert all(np.isfinite(leaf).all() for leaf in extremes[:2])
    if case.has_minimum:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(extremes))
        assert_allclose(extremes[2].scale, 1)
        assert_allclose(extremes[2].amount[1:], 0, atol=1e-5)  # a huge step minimises h
        assert_allclose(run(x=extremes[0], steps=0 * steps)[0], extremes[0], atol=1e-6)

    broken = run(x=x * np.nan, g=g * np.nan)
    assert np.isnan(broken[0]).any()
    assert not (broken[2].scale > 0).any() or not np.isfinite(broken[2].amount).any()


def check_derivatives(case, term, rng):
    """In float64: against finite differences, then at zeros and ties."""
    x, dx, dy = 1.5 * rng.normal(size=(3, *case.shape))
    h = 1e-6
    (_, slope, bend), above, below = (derivatives(term, x, 0.8, dx, t) for t in (0.0, h, -h))
    assert_allclose(slope, (above[0] - below[0]) / (2 * h), atol=1e-7)
    assert_allclose(bend, (above[1] - below[1]) / (2 * h), atol=1e-7)

    in_x, in_t, _ = reverse(term, x, 0.8, dy)
    assert_allclose(np.vdot(in_x, dx) + in_t, np.vdot(dy, slope), atol=1e-11)
    assert_allclose(np.vdot(in_x, dx), np.vdot(reverse(term, x, 0.8, dx)[0], dy), atol=1e-11)

    point = np.asarray(derivatives(term, x, 0.8, dx, 0.0)[0])
    for at in (0 * x, 0 * x + 1, point):
        for step in (0.0, 0.8):
            results = derivatives(term, at, step, dx, 0.0), reverse(term, at, step, dx)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
        if case.penalty.keeps_psd and at is not point:
            continue  # outside the domain
        if case.constraint is None:
            gradient, near = results[1][2], at + 0.01 * np.abs(dx)
            rise = reference_value(case, near) - reference_value(case, at)
            assert rise >= np.vdot(gradient, near - at) - 1e-12
            if case.penalty.accepts_zero_step and not case.penalty.has_domain:
                assert_allclose(reverse(term, at, 0.0, dx)[0], dx, atol=1e-12)


def check_dtypes(case):
    """With 64-bit mode on and float64 parameters, results keep the argument's precision."""
    for dtype in (jnp.bfloat16, jnp.float32):
        x = np.zeros(case.shape, dtype)
        term = join(case.constraint, case.penalty, x)
        point, value, slack, response = jax.eval_shape(
            lambda term, x: evaluate(term, x, np.float64(1), x), term, x
        )
        assert point.dtype == response.dtype == dtype
        assert value.dtype == slack.scale.dtype == slack.amount.dtype == jnp.float32


@pytest.mark.parametrize("case", PENALTIES + PAIRS, ids=lambda case: case.name)
@pytest.mark.slow
def test_contract(case):
    rng = np.random.default_rng(0)
    term = join(case.constraint, case.penalty, np.zeros(case.shape))
    assert not callable(case.penalty)
    assert term.has_prox
    assert (term.certifies, term.has_response) == (case.certifies, case.has_response)
    check_values(case, term, rng)
    with jax.enable_x64():
        check_derivatives(case, join(case.constraint, case.penalty, np.zeros(case.shape)), rng)
        check_dtypes(case)
