"""`CvxpyLayer` agrees with CVXPY's solvers and with cvxpylayers, and stays inside JAX."""

import subprocess
import sys

import cvxpy as cp
import cvxpylayers.jax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fgjax as fg
from fgjax.cvxpy import CvxpyLayer
from fgjax.cvxpy.canonical import Canonical
from fgjax.cvxpy.formulation import Formulation

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def by_clarabel(model, values, gp=False):
    problem, parameters, variables = model
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = np.asarray(value)
    problem.solve(cp.CLARABEL, gp=gp, **TIGHT)
    return [v.value.toarray() if scipy.sparse.issparse(v.value) else v.value for v in variables]


def assert_all_close(found, wanted, atol):
    for a, b in zip(found, wanted, strict=True):
        assert a.size == np.size(b)
        assert_allclose(a, np.reshape(b, a.shape), atol=atol, equal_nan=False)


def least_squares():
    """It has a definition, both kinds of bound, an equation and an inequality."""
    x, A, b, cap = cp.Variable(4), cp.Parameter((5, 4)), cp.Parameter(5), cp.Parameter(nonneg=True)
    y = cp.Variable()
    limits = [x >= 0, 2 * x <= cap, cp.sum(x) == 1, x[0] + x[1] <= 0.45, y == x[0] - x[2]]
    problem = cp.Problem(
        cp.Maximize(3 - cp.sum_squares(A @ x - b) - cp.quad_form(x, np.eye(4) + 1) - y**2), limits
    )
    return problem, [A, b, cap], [x, y, *(each.dual_variables[0] for each in limits)]


RNG = np.random.default_rng(0)
MATRIX, TARGETS = RNG.normal(size=(5, 4)), 3 * RNG.normal(size=(5, 5))
CAPS = np.array([0.9, 1.0, 0.8, 0.3, -1.0])  # the fourth is infeasible, and the last not `nonneg`


@pytest.fixture(scope="module")
def batch():
    """One program, with a shared matrix: the results, and their derivative along TARGETS."""
    layer = CvxpyLayer(*least_squares())

    def solved(b):
        result = layer.solve(MATRIX, b, CAPS)
        return result.variables, result

    def run(b):
        return jax.jvp(solved, (b,), (b[::-1],), has_aux=True)[1:]

    targets = jnp.asarray(TARGETS)
    lowered = jax.jit(run).lower(targets)
    return lowered.as_text(), *lowered.compile()(targets)


@pytest.mark.slow
def test_a_batch_has_cvxpys_values_and_duals(batch):
    result, model = batch[2], least_squares()
    assert result.variables[0].dtype == np.float32
    for i in range(3):
        wanted = by_clarabel(model, [MATRIX, TARGETS[i], CAPS[i]])
        assert_all_close([each[i] for each in result.variables], wanted, 1e-4)
        assert_allclose(result.value[i], model[0].value, rtol=1e-5)


@pytest.mark.slow
def test_forward_derivatives_are_the_finite_differences(batch):
    model, step = least_squares(), 1e-3
    for i in range(3):
        ends = [TARGETS[i] + sign * step * TARGETS[::-1][i] for sign in (1, -1)]
        up, down = (by_clarabel(model, [MATRIX, end, CAPS[i]]) for end in ends)
        wanted = [(a - b) / (2 * step) for a, b in zip(up, down, strict=True)]
        assert_all_close([each[i] for each in batch[1]], wanted, 1e-3)


@pytest.mark.slow
def test_a_member_that_fails_has_a_status_and_a_nan_derivative(batch):
    _, slopes, result = batch
    assert result.converged.tolist() == [True, True, True, False, False]
    assert result.status[3:].tolist() == [fg.Status.INFEASIBLE, fg.Status.INVALID_INPUT]
    assert np.isnan(slopes[0][3:]).all()


@pytest.mark.slow
def test_the_program_calls_no_host(batch):
    assert "callback" not in batch[0]


def test_cvxpys_added_variables_and_rows_are_removed():
    problem, parameters, _ = least_squares()
    formulation = Formulation(Canonical(problem, parameters, False).program, is_traced=True)
    assert len(formulation.kept) == 4 and len(formulation.rows) == 2


def test_entropies_become_a_penalty_only_if_every_variable_has_one():
    for build, is_penalty in (entropy, True), (other_cones, False), (geometric, False):
        (problem, parameters, _), _ = build(RNG)
        program = Canonical(problem, parameters, build is geometric).program
        assert (not Formulation(program, is_traced=True).cones) is is_penalty
        assert Formulation(program, is_traced=True, is_smoothed=True).cones


def test_building_a_layer_leaves_the_problem_as_it_was():
    model = least_squares()
    before = by_clarabel(model, [MATRIX, TARGETS[0], 1.0])
    CvxpyLayer(*model)
    assert_all_close([np.asarray(each.value) for each in model[2]], before, 0)


X, P, Q = cp.Variable(2, name="x"), cp.Parameter(2, name="p"), cp.Parameter(name="q")
NEAREST = cp.Problem(cp.Minimize(cp.sum_squares(X - P)), [X <= Q])
WHOLE, POSITIVE = cp.Variable(2, integer=True), cp.Variable(pos=True)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((cp.Problem(cp.Minimize(Q * P @ X)), [P, Q], [X]), {}, "not DPP.*new parameter"),
        ((cp.Problem(cp.Maximize(cp.norm(X))), [], [X]), {}, "DCP rules"),
        ((cp.Problem(cp.Minimize(POSITIVE * POSITIVE**2)), [], []), {}, "gp=True"),
        ((cp.Problem(cp.Minimize(cp.norm(WHOLE))), [], [WHOLE]), {}, "integer"),
        ((NEAREST, [P], [X]), {}, r"`parameters` must list.*\[p, q\]"),
        ((NEAREST, [P, Q, Q], [X]), {}, "`parameters` must list"),
        ((NEAREST, [P, Q], X), {}, "`variables` must be a list"),
        ((NEAREST, [P, Q], [WHOLE]), {}, "which the problem does not"),
        ((NEAREST, [P, Q], [X], "MOREAU"), {}, "Remove the argument `solver`"),
        ((NEAREST, [P, Q], [X]), {"solver": "MOREAU"}, "Remove the argument `solver`"),
        ((NEAREST, [P, Q], [X]), {"solver_args": {"solve_method": "ECOS"}}, "`solve_method`"),
        ((NEAREST, [P, Q], [X]), {"solver_args": {"eps": -1}}, "`eps` must be"),
        ((NEAREST, [P, Q], [X]), {"solver_args": {"max_iters": 2.5}}, "`max_iters` must be"),
    ],
)
def test_a_layer_that_cannot_be_built_says_why(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CvxpyLayer(*arguments, **options)


@pytest.mark.parametrize(
    "values, options, message",
    [
        ([np.ones(2)], {}, "one value for each"),
        ([np.ones(3), 1], {}, r"`p` has the shape \(3,\)"),
        ([np.ones((3, 3, 2)), 1], {}, "`p` has the shape"),
        ([np.ones((3, 2)), np.ones(4)], {}, "3 for `p`, 4 for `q`"),
        ([np.ones(2), 1j], {}, "`q` is complex"),
        ([np.ones(2), None], {}, "`q` must be an array"),
        ([np.ones(2), 1], {"warm_start": True}, "earlier `Result`"),
        ([np.ones(2), 1], {"solver_args": {"mode": "dense"}}, "`mode`"),
    ],
)
def test_a_wrong_call_says_why(values, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CvxpyLayer(NEAREST, [P, Q], [X])(*values, **options)


def test_without_cvxpy_the_import_names_the_extra():
    script = "import sys; sys.modules['cvxpy'] = None; import fgjax.cvxpy"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError" in run.stderr and "fgjax[cvxpy]" in run.stderr


def symmetric_cones(rng):
    x, S = cp.Variable(4), cp.Variable((3, 3), symmetric=True)
    c, C, radius = cp.Parameter(4), cp.Parameter((3, 3), symmetric=True), cp.Parameter(nonneg=True)
    limits = [cp.SOC(radius, x[:3]), S >> 0, cp.trace(S) == x[0] + 2, cp.norm(x[2:]) <= 0.4]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c) + cp.sum_squares(S - C)), limits)
    duals = [dual for each in limits for dual in each.dual_variables]
    square = rng.normal(size=(3, 3))
    return (problem, [c, C, radius], [x, S, *duals]), [
        rng.normal(size=4) + 1,
        square + square.T,
        1.0,
    ]


def other_cones(rng):
    x, y, c, total = cp.Variable(3), cp.Variable(3), cp.Parameter(3), cp.Parameter()
    limits = [cp.sum(x) + cp.sum(y[:2]) == total, cp.PowCone3D(y[0], y[1], y[2], 0.3)]
    objective = cp.Maximize(c @ x + cp.sum(cp.entr(x)) + 2 * y[2] - cp.sum_squares(y))
    model = cp.Problem(objective, limits), [c, total], [x, y, limits[0].dual_variables[0]]
    return model, [rng.normal(size=3), 2.0]


def entropy(rng):
    x, s, c, heat = cp.Variable(4), cp.Variable(4), cp.Parameter(4), cp.Parameter(nonneg=True)
    limits = [cp.ExpCone(s, x, np.arange(1.0, 5)), cp.sum(x) == 1, x <= 0.4]
    problem = cp.Problem(cp.Maximize(c @ x + heat * cp.sum(s) - cp.square(x[0] - x[1])), limits)
    model = problem, [c, heat], [x, s, *(dual for each in limits for dual in each.dual_variables)]
    return model, [rng.normal(size=4), 0.7]


def geometric(rng):
    x, a, power = cp.Variable(3, pos=True), cp.Parameter(3, pos=True), cp.Parameter()
    limits = [a @ cp.multiply(x, x[::-1]) + x[0] + x[2] <= 4, x[0] >= x[1] ** power]
    problem = cp.Problem(cp.Maximize(x[0] * x[1] ** 2 * x[2] ** 1.5), limits)
    return (problem, [a, power], [x]), [rng.uniform(1, 2, 3), 0.5]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(inaccurate|Inaccurate)")
@pytest.mark.parametrize("build", [symmetric_cones, other_cones, entropy, geometric])
def test_values_and_gradients_in_every_cone(build, x64):
    rng, gp = np.random.default_rng(0), build is geometric
    model, values = build(rng)
    values = list(map(jnp.asarray, values))
    pulls = [rng.normal(size=each.shape) for each in model[2]]

    def pulled(results):
        return sum(map(jnp.vdot, results, pulls)), results

    layer = CvxpyLayer(*model, gp=gp)
    gradients, results = jax.jit(jax.grad(lambda v: pulled(layer(*v)), has_aux=True))(values)
    assert results[0].dtype == np.float64
    assert_all_close(results, by_clarabel(model, values, gp), 2e-5)
    if build in (other_cones, entropy):  # by finite differences
        ways, step = [rng.normal(size=each.shape) for each in values], 1e-2
        up, down = (
            pulled(
                by_clarabel(model, [v + sign * step * w for v, w in zip(values, ways, strict=True)])
            )[0]
            for sign in (1, -1)
        )
        assert_allclose(sum(map(jnp.vdot, gradients, ways)), (up - down) / (2 * step), rtol=1e-3)
    else:
        options = {"eps": 1e-12, "mode": "dense"}
        peer = cvxpylayers.jax.CvxpyLayer(*model, "DIFFCP", gp=gp, solver_args=options)
        with jax.numpy_rank_promotion("allow"):
            assert_all_close(gradients, jax.grad(lambda v: pulled(peer(*v))[0])(values), 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY expression")
def test_variables_and_parameters_with_attributes(x64):
    rng, pattern = np.random.default_rng(0), ([0, 1, 1], [0, 0, 2])
    cap, metric = cp.Parameter(), cp.Parameter((3, 3), PSD=True)
    kinds = [
        ((2, 3), {"nonneg": True}, {}),
        ((2, 3), {"bounds": [-0.2, cap]}, {}),
        ((3, 3), {"symmetric": True}, {"diag": True}),
        ((2, 2), {"PSD": True}, {"symmetric": True}),
        ((2, 2), {"diag": True}, {}),
        ((2, 3), {"sparsity": pattern}, {}),
        ((2,), {"complex": True}, {"complex": True}),
    ]
    variables = [cp.Variable(shape, **own) for shape, own, _ in kinds]
    targets = [cp.Parameter(shape, **own) for shape, _, own in kinds]
    values = [rng.normal(size=shape) for shape, *_ in kinds]
    values[2], values[3] = np.diag([1.0, 2, 3]), np.array([[1.0, 2], [2, -1]])
    values[6] = values[6] + 1j * values[6][::-1]
    distance = sum(cp.sum_squares(v - t) for v, t in zip(variables, targets, strict=True))
    problem = cp.Problem(cp.Minimize(distance + cp.quad_form(variables[0][0], metric)))
    model, values = (problem, [*targets, cap, metric], variables), [*values, 0.3, np.eye(3) + 0.2]
    layer = CvxpyLayer(*model)
    assert_all_close(layer(*values), by_clarabel(model, values), 1e-5)
    with pytest.warns(fg.ConvergenceWarning, match="INVALID_INPUT"):
        assert np.isnan(layer(*values[:-1], np.eye(3) - 0.5)[0]).all()


@pytest.mark.slow
def test_under_vmap_batch_and_scan_with_warm_starts():
    layer = CvxpyLayer(NEAREST, [P, Q], [X])
    points = jnp.asarray(np.random.default_rng(0).normal(size=(3, 4, 2)))

    def total(cap):
        def step(last, group):
            result = layer.solve(group, cap, warm_start=last)
            return result, result.variables[0]

        first = jax.vmap(layer.solve, (0, None))(points[0], cap)
        found = jax.lax.scan(step, first, points)[1]
        return found.sum(), found

    slope, found = jax.jit(jax.grad(total, has_aux=True))(0.25)
    assert_allclose(found, np.minimum(points, 0.25), atol=1e-6)
    assert_allclose(slope, np.sum(points > 0.25), rtol=1e-5)
    assert_allclose(fg.batch(layer, (0, None))(points[0], 0.25)[0], found[0], atol=1e-6)


@pytest.mark.slow
def test_smoothing_gives_a_linear_program_a_gradient_in_its_costs():
    x, cost, mu = cp.Variable(), cp.Parameter(), 0.1
    problem = cp.Problem(cp.Minimize(cost * x), [x >= 0, x <= 1])
    layer = CvxpyLayer(problem, [cost], [x], solver_args={"backward_smoothing": mu})
    found, slope = jax.jvp(lambda cost: layer(cost)[0], (0.5,), (1.0,))
    centre = min(np.roots([0.5, -0.5 - 2 * mu, mu]))  # minimises x/2 − mu·log(x − x²)
    assert found == 0
    assert_allclose(slope, -1 / (mu / centre**2 + mu / (1 - centre) ** 2), rtol=1e-3)
