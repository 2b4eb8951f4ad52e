"""Inputs at the edge of the ordinary: no rows, parameters by row, shares and rows left out."""

import contextlib
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from flax import nnx
from numpy.testing import assert_allclose

import fgjax as fg
from fgjax.base.node import is_valid
from fgjax.penalties.joint import join
from fgjax.problem import pose

S, O, P = fg.sets, fg.objectives, fg.penalties
RNG = np.random.default_rng(0)
FORMS = [np.asarray, scipy.sparse.csr_array]
TARGET = np.array([0.6, -0.2, 2.0])
NONE = np.zeros((0, 3))

pytestmark = pytest.mark.usefixtures("unchecked_leaks")


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def nearest(target, **terms):
    return fg.minimize(distance, jnp.zeros(target.shape), (target,), **terms)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_terms_with_no_rows_change_nothing(form):
    A = form(NONE)
    limits = [S.Affine(A, []), S.Polyhedron(A, upper=[]), S.L2Ball().of(A), S.Affine(A, 1)]

    def solve(target):
        found = nearest(target, constraint=limits, penalty=[P.L1(0.5), P.Hinge(1).of(A)])
        return found.x, found

    slopes, found = jax.jacfwd(solve, has_aux=True)(TARGET)
    assert found.converged
    assert_allclose(found.x, [0.1, 0, 1.5], atol=1e-5)
    assert_allclose(slopes, np.diag([1.0, 0, 1]), atol=1e-5)
    assert found.multipliers.constraint[1].shape == found.multipliers.penalty[1].shape == (0,)


@pytest.mark.parametrize("limit", [S.Affine(NONE, np.zeros(0)), S.Polyhedron(NONE, upper=1)])
def test_a_set_with_no_rows_alone(limit):
    found = nearest(TARGET, constraint=limit)
    assert found.converged
    assert_allclose(found.x, TARGET, atol=1e-5)
    again = jax.eval_shape(lambda: nearest(TARGET, constraint=limit, warm_start=found))
    chex.assert_trees_all_equal_shapes(again.multipliers, found.multipliers)


def test_a_box_with_one_side():
    assert_allclose(S.Box(upper=1).project(TARGET), np.minimum(TARGET, 1))
    assert_allclose(S.Box(lower=0).project(TARGET), np.maximum(TARGET, 0))


SIZES, BY_ENTRY = np.array([0.5, 1.0, 3.0]), RNG.uniform(0.5, 2, (3, 4))
EQUATIONS = RNG.normal(size=(2, 4))
BY_ROW = {  # a set, its parameters with a leading axis, and the shape of a row
    "simplex": (S.Simplex, [SIZES], (4,)),
    "l1": (S.L1Ball, [SIZES], (4,)),
    "l2": (S.L2Ball, [SIZES, BY_ENTRY], (4,)),
    "lp": (S.LpBall, [1 + SIZES, SIZES], (4,)),
    "box": (S.Box, [-SIZES[:, None], BY_ENTRY], (4,)),
    "capped": (S.CappedSimplex, [SIZES / 2, BY_ENTRY], (4,)),
    "one cap": (lambda total: S.CappedSimplex(total, 0.9), [SIZES], (4,)),
    "halfspace": (S.Halfspace, [BY_ENTRY, -SIZES], (4,)),
    "affine": (lambda b: S.Affine(EQUATIONS, b), [BY_ENTRY[:, :2]], (4,)),
    "hull": (S.ConvexHull, [RNG.normal(size=(3, 5, 4))], (4,)),
    "group": (lambda radius: S.GroupBall(2, 1, radius), [SIZES], (2, 2)),
    "nuclear": (S.NuclearBall, [SIZES], (2, 2)),
    "schatten": (S.SchattenBall, [1 + SIZES, SIZES], (2, 2)),
    "spectraplex": (S.Spectraplex, [SIZES], (2, 2)),
    "rows": (lambda total: S.Rows(S.Simplex(total)), [BY_ENTRY[:, :2]], (2, 2)),
}
SLOW = {"lp", "hull", "group", "schatten", "nuclear"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in BY_ROW]
)
def test_parameters_by_row_are_a_set_for_each_row(name, x64):
    make, numbers, shape = BY_ROW[name]
    x, g = np.random.default_rng(1).normal(size=(2, 3, *shape))
    rows = S.Rows(make(*numbers))
    project = jax.jit(lambda x, *numbers: make(*numbers).project(x))

    def one_by_one(numbers):
        return np.stack([project(*each) for each in zip(x, *numbers, strict=True)])

    whole = jax.jit(lambda *n: jax.jvp(lambda *n: S.Rows(make(*n)).project(x), n, n))
    found, slope = whole(*numbers)
    ends = [one_by_one([n * (1 + step) for n in numbers]) for step in (1e-6, -1e-6)]
    assert_allclose(found, one_by_one(numbers), atol=1e-9)
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, atol=1e-5)
    assert is_valid(rows.bind(jnp.asarray(x)))
    if rows.has_lmo:
        vertex = jax.jit(lambda g, *numbers: make(*numbers).lmo(g))
        best = np.stack([vertex(*each) for each in zip(g, *numbers, strict=True)])
        assert_allclose(jax.jit(rows.slack)(found, g).amount, np.sum(g * (found - best)), atol=1e-6)


@pytest.mark.slow
def test_solves_with_a_number_for_each_row():
    costs = BY_ENTRY.astype(np.float32)

    def plan(totals):
        limit = S.Rows(S.Simplex(totals))
        start = jnp.ones((3, 4))
        return fg.minimize(jnp.vdot, start, (costs,), constraint=limit, penalty=P.Entropy(0.5)).x

    def closest(totals):
        return nearest(costs, constraint=S.Rows(S.CappedSimplex(totals + 6, 9))).x

    shares = scipy.special.softmax(-costs / 0.5, axis=1)
    chex.assert_trees_all_close(
        jax.jvp(plan, [SIZES], [np.ones(3)]), (SIZES[:, None] * shares, shares), atol=1e-3
    )
    shifted = costs + (SIZES + 6 - costs.sum(axis=1))[:, None] / 4
    chex.assert_trees_all_close(
        jax.jvp(closest, [SIZES], [np.ones(3)]), (shifted, np.full((3, 4), 0.25)), atol=1e-4
    )


def test_a_penalty_keeps_its_exact_step_with_a_number_for_each_row():
    x = jnp.asarray(BY_ENTRY)
    shrunk = BY_ENTRY - 0.25
    lengths = np.linalg.norm(shrunk, axis=1)
    expected = shrunk * np.minimum(SIZES / lengths, 1)[:, None]
    assert_allclose(join(S.Rows(S.L2Ball(SIZES)), P.L1(0.25), x).prox(x, 1.0), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("`radius` must be one number.*Rows", lambda: S.L2Ball(SIZES)),
        ("`total` must be one number.*Rows", lambda: S.Simplex(SIZES)),
        ("`radius` has the shape.*3 rows", lambda: S.Rows(S.L2Ball([1, 2]))),
        ("must reach `total`", lambda: S.Rows(S.CappedSimplex(SIZES, 0.5))),
        ("some row is empty", lambda: S.Rows(S.Halfspace(np.eye(3, 4) * [1, 1, 0, 0], -SIZES))),
        ("no solution", lambda: S.Rows(S.Affine(np.ones((2, 4)), [[1, 1], [2, 2], [1, 2]]))),
    ],
)
def test_bad_parameters_by_row_are_named(message, make):
    with pytest.raises(ValueError, match=message):
        make().project(BY_ENTRY)


def test_a_traced_empty_row_is_invalid():
    def check(totals):
        return is_valid(S.Rows(S.CappedSimplex(totals, 0.5)).bind(jnp.zeros((3, 4))))

    assert list(jax.jit(jax.vmap(check))(np.stack([SIZES / 2, SIZES]))) == [True, False]


def test_logistic_on_shares_gives_their_logits():
    shares = np.array([0.25, 0.8, 0.5])

    def solve(shares):
        found = fg.minimize(O.Logistic(np.eye(3), shares), jnp.zeros(3))
        return found.x, found

    slopes, found = jax.jacfwd(solve, has_aux=True)(shares)
    assert found.converged and found.gap < 1e-4
    assert_allclose(found.x, scipy.special.logit(shares), atol=1e-3)
    assert_allclose(slopes, np.diag(1 / (shares * (1 - shares))), rtol=1e-3, atol=1e-5)
    assert_allclose(found.value, np.mean(scipy.special.entr([shares, 1 - shares])) * 2, rtol=1e-5)


FEATURES, COUNTS = RNG.normal(size=(12, 2)), np.arange(12.0) % 3
WEIGHTS = np.r_[np.zeros(4), RNG.uniform(0.5, 2, 8)]


def finite_sum(A, counts, weights, intercept):
    def term(x, row):
        z = row[0] @ x["coef"] + x["intercept"]
        return jnp.exp(z) - z * jnp.sqrt(row[1])

    return O.FiniteSum(term, (A, counts), weights=weights)


MODELS = {
    "least squares": (O.LeastSquares, COUNTS, ()),
    "huber": (O.Huber, COUNTS, ()),
    "poisson": (O.Poisson, COUNTS, ()),
    "logistic": (O.Logistic, np.sign(COUNTS - 0.5), ()),
    "multinomial": (O.Multinomial, COUNTS, (3,)),
    "finite sum": (finite_sum, COUNTS, ()),
}


def spoilt(targets):
    A, targets = FEATURES.copy(), targets.copy()
    A[0, 0], A[1], A[2, 1], targets[2], targets[3] = np.nan, (np.inf, 1e30), -999, np.nan, -999
    return A, targets


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MODELS)
def test_rows_of_weight_zero_are_left_out(name, form):
    model, targets, shape = MODELS[name]
    x = {"coef": jnp.full((2, *shape), -0.3), "intercept": jnp.full(shape, 0.1)}
    A, bad = spoilt(targets)

    def figures(A, targets, weights):
        f = model(form(A), targets, weights=weights, intercept=True).bind(x, ())

        def of(f):
            ready = f.prepared(jnp.float32)
            return f(x), ready.evaluate(ready.locate(x)), ready.hessian_diagonal(x), f.lower_bound

        assert is_valid(f)
        return jax.jit(of)(f)

    expected = figures(FEATURES[4:], targets[4:], WEIGHTS[4:])
    chex.assert_trees_all_close(figures(A, bad, WEIGHTS), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("logistic", "finite sum")))
        for name in MODELS
    ],
)
def test_a_solve_and_its_derivatives_leave_those_rows_out(name):
    model, targets, shape = MODELS[name]
    start = {"coef": jnp.zeros((2, *shape)), "intercept": jnp.zeros(shape)}

    def solve(A, weights, targets):
        f = model(A, targets, weights=weights, intercept=True)
        found = fg.minimize(f, start, penalty=P.SquaredL2(0.1))
        return found.x["coef"].ravel()[0] + found.value, found.converged

    run = jax.jit(jax.value_and_grad(solve, (0, 1), has_aux=True))
    A, bad = spoilt(targets)
    (value, converged), slopes = run(A, WEIGHTS, bad)
    (expected, _), clean = run(FEATURES, WEIGHTS, targets)
    assert converged and np.all(slopes[0][:4] == 0) and np.all(slopes[1][:3] == 0)
    assert_allclose(value, expected, rtol=1e-4)
    for found, wanted in zip(slopes, clean, strict=True):
        assert_allclose(found[4:], wanted[4:], atol=1e-3)
    # A row that can be read keeps the derivative in its weight of 0.
    more = run(FEATURES, WEIGHTS + 0.02 * np.eye(12)[0], targets)[0][0]
    assert_allclose(clean[1][0], (more - expected) / 0.02, rtol=0.1)


def test_a_row_that_counts_may_not_hold_nan():
    A, _ = spoilt(COUNTS)
    with pytest.warns(UserWarning, match=r"`A` has NaN or infinite entries \(1 of"):
        f = O.LeastSquares(A, COUNTS, weights=WEIGHTS + np.eye(12)[0])
    assert np.isnan(f(np.ones(2)))
    with pytest.raises(ValueError, match="`labels` must be"):
        O.Logistic(np.eye(2), [1, -999], weights=[0, 1])


@pytest.mark.slow
def test_flax_parameters_are_arrays():
    G, h = nnx.Param(jnp.eye(3)), nnx.Param(jnp.full(3, 0.5))

    def total(G, h):
        return nearest(TARGET, constraint=S.Polyhedron(G, upper=h)).x.sum()

    assert_allclose(jax.grad(total, 1)(G, h)[...], [1, 0, 1], atol=1e-4)
    for limit in S.Box(upper=h), S.Affine(G, h), S.L2Ball(center=h), S.Halfspace(h, 0):
        assert jax.eval_shape(limit.project, TARGET).shape == (3,)
    assert_allclose(S.Box(upper=h).project(nnx.Param(TARGET))[...], np.minimum(TARGET, 0.5))
    assert_allclose(S.NonNegative().of(G, h).as_composition()[1][0](TARGET), TARGET + 0.5)
    assert_allclose(P.L1(h).value(TARGET), 1.4, rtol=1e-6)
    for f in O.LeastSquares(G, h), O.Composed(lambda z: distance(z, 0.5), G):
        assert_allclose(f(jnp.zeros(3)), 3 / 8)


def test_predictions_on_sparse_data_in_a_batch():
    A, coefs = scipy.sparse.csr_array(FEATURES), RNG.normal(size=(5, 2))
    f = O.Poisson(A, COUNTS, intercept=True)

    def predictions(coef):
        x = {"coef": coef, "intercept": 1.0}
        return f.predict(x), f.predict(x, A[:3])

    own, new = fg.batch(predictions)(coefs)
    assert_allclose(own, coefs @ FEATURES.T + 1, atol=1e-5)
    assert_allclose(new, own[:, :3], atol=1e-5)


def test_the_digits_of_a_time_stamp_are_kept():
    k = np.arange(40.0)
    A, y = np.c_[2.0**24 + 256 * k, RNG.normal(size=40)], 3 + k + RNG.normal(size=40)
    weights = 1.0 * (k > 0)
    f = O.LeastSquares(np.where(k[:, None] > 0, A, np.nan), y, weights=weights, intercept=True)
    found = fg.minimize(f, {"coef": jnp.zeros(2), "intercept": jnp.zeros(())})
    least = np.linalg.lstsq(np.c_[k, A[:, 1], k**0][1:], y[1:])[1][0] / 2
    assert found.converged
    assert_allclose(found.value, least, rtol=1e-4)


@pytest.mark.parametrize(
    ("x", "axis"),
    [
        ({"u": [3, 4], "t": 10}, "x['u'][1]"),
        ({"u": (3, 4), "t": 10}, "x['u'][1]"),
        ({"u": 3, "t": 10}, "x['u']"),
        ((10, [3, 4]), "x[1][1]"),
        (np.ones((2, 3)), "x[1, 2]"),
    ],
)
def test_a_cone_names_a_doubtful_axis(x, axis):
    with pytest.warns(UserWarning, match=f"takes {re.escape(axis)} as its axis.*Rows"):
        S.SecondOrderCone().project(x)


def test_a_cone_with_a_plain_axis_is_quiet_and_a_solve_warns_once():
    cone = S.SecondOrderCone()
    for x in ([3, 4], 10), (3, 4, 10), {"force": [3, 4], "limit": 10}, {"x": [3, 4, 10]}:
        cone.project(x)
    S.Rows(cone).project(BY_ENTRY)
    with pytest.warns(UserWarning, match="as its axis") as caught:
        jax.eval_shape(lambda: nearest(BY_ENTRY, constraint=cone))
    assert len(caught) == 1


@pytest.mark.parametrize("setting", ["bfloat16", "tensorfloat32", "highest", "float32"])
def test_a_setting_that_rounds_products_is_reported(setting):
    start, player = jnp.zeros(2), fg.players.optimistic_omd(0.1)
    calls = [
        lambda: pose(O.LeastSquares(FEATURES, COUNTS), start, (), None, None),
        lambda: pose(jnp.sum, start, (), None, None),
        lambda: fg.saddle.play(jnp.dot, start, start, x_player=player, y_player=player, rounds=1),
    ]
    for call in calls:
        rounds = pytest.warns(UserWarning, match=f"`jax_default_matmul_precision` is '{setting}'")
        expected = contextlib.nullcontext() if setting in ("highest", "float32") else rounds
        with jax.default_matmul_precision(setting), expected:
            jax.eval_shape(call)


def test_products_inside_a_linearised_solve_are_at_full_precision():
    Q = jnp.diag(jnp.arange(1.0, 4.0))

    def solved(b):
        return jax.lax.custom_linear_solve(lambda v: Q @ v, b, lambda _, b: Q @ b, symmetric=True)

    linear = jax.linearize(lambda x: jnp.tanh(solved(Q @ x)), jnp.ones(3))[1]
    solve = jax.jit(lambda b: fg.minimize(lambda x: distance(linear(x), b), jnp.zeros(3)).x)
    text = jax.export.export(solve, platforms=["cuda"])(TARGET).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("tile", [1, 2, None])
def test_debug_nans_names_the_operation_and_the_member(tile):
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="member 5 .* in log"):
        fg.batch(jnp.log, tile=tile)(np.where(np.arange(9) == 5, -1.0, 1.0))


def test_a_batch_needs_no_execution_streams_and_a_kernel_no_mark():
    script = """
import jax, jax.experimental.xla_metadata, jaxlib.xla_client, numpy as np
vars(jax.experimental.xla_metadata).pop("set_xla_metadata", None)
vars(jaxlib.xla_client).pop("execution_stream_id", None)
import fgjax
assert (fgjax.batch(lambda x: 2 * x, tile=2)(np.arange(99.0)) == 2 * np.arange(99)).all()
assert jax.jit(lambda x: fgjax.base.kernels.in_one_kernel(lambda: 2 * x))(3.0) == 6
"""
    subprocess.run([sys.executable, "-c", script], check=True)
