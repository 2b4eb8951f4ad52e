"""What every set in the catalogue must satisfy.

Compiling takes most of the time, so each set is compiled twice: once in float64 with its
derivatives, and once in float32 under `vmap`.
"""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from fgjax import sets
from fgjax.base.node import is_valid
from tests.catalogue_sets import CASES

pytestmark = pytest.mark.usefixtures("x64")
STEP = 1e-5


def cases(*operations):
    offered = [c for c in CASES if all(hasattr(c.set, name) for name in operations)]
    return pytest.mark.parametrize("case", offered, ids=lambda case: case.name)


def points(case, seed=0):
    rng = np.random.default_rng(seed)
    return [scale * rng.normal(size=case.shape) for scale in (0.1, 0.5, 1, 1, 3)]


def operations(set_, x, g):
    set_ = set_.bind(x)
    results = {"valid": is_valid(set_), "slack": set_.slack(x, g)}
    for name, argument in (("project", x), ("lmo", g), ("gauge", x)):
        if hasattr(set_, name):
            results[name] = getattr(set_, name)(argument)
    return results


@jax.jit
def _probe(set_, x, g, direction):
    """Every operation, and the projection's derivatives along a direction in (set, x)."""
    results = operations(set_, x, g)
    if "project" in results:

        def slope(set_, x):
            _, push = jax.linearize(lambda s, x: s.bind(x).project(x), set_, x)
            return push(*direction), jax.linear_transpose(push, set_, x)(g)

        firsts, seconds = jax.jvp(slope, (set_, x), direction)
        results.update(forward=firsts[0], reverse=firsts[1], second=seconds)
    return results


_batched = jax.jit(jax.vmap(lambda set_, x: operations(set_, x, x), in_axes=(None, 0)))


def probe(set_, x, g=None, direction=None):
    set_ = jax.tree.map(lambda leaf: np.asarray(leaf, float), set_)
    direction = direction or jax.tree.map(np.zeros_like, (set_, x))
    return jax.device_get(_probe(set_, x, x if g is None else g, direction))


def dot(a, b):
    return sum(map(np.vdot, jax.tree.leaves(a), jax.tree.leaves(b)))


def solve(case, objective):
    x = cp.Variable(case.shape)
    problem = cp.Problem(cp.Minimize(objective(x)), case.constraints(x))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY remarks on how it represents p-norms
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return x.value, problem.value


def hull_weights(vertices, point):
    return scipy.optimize.nnls(np.c_[vertices, np.ones(len(vertices))].T, np.r_[point, 1])[0]


def violation(case, point):
    if case.miss:
        return case.miss(np.asarray(point, float))
    x = cp.Variable(case.shape)
    x.value = np.asarray(point, float)
    constraints = case.constraints(x)
    hidden = [v for constraint in constraints for v in constraint.variables() if v is not x]
    if hidden:  # the weights of a hull: the constraints are linear in them
        hidden[0].value = hull_weights(case.set.vertices, x.value)
    return max(np.max(constraint.violation()) for constraint in constraints)


def feasible(case, x):
    return probe(case.set, x)["project" if hasattr(case.set, "project") else "lmo"]


def test_the_catalogue_has_every_set():
    assert {type(case.set).__name__ for case in CASES} == set(sets.__all__) - {
        *("ConvexSet", "Limits", "LinearRows", "Slack"),
        *("Polyhedron", "Sublevel"),  # which have no operation of their own
    }


@cases("project")
@pytest.mark.slow
def test_projection_agrees_with_cvxpy(case):
    for x in points(case)[::2]:
        expected, distance = solve(case, lambda z, x=x: cp.sum_squares(z - x))
        found = feasible(case, x)
        assert np.sum((found - x) ** 2) == pytest.approx(distance, rel=1e-8, abs=1e-8)
        np.testing.assert_allclose(found, expected, atol=1e-4)  # the root of CVXPY's accuracy


@cases("project")
def test_projection_is_feasible_idempotent_and_firmly_non_expansive(case):
    for x, y in zip(points(case), points(case, 1), strict=True):
        px, py = feasible(case, x), feasible(case, y)
        assert violation(case, px) <= 1e-12
        np.testing.assert_allclose(feasible(case, px), px, atol=1e-12)
        assert np.sum((px - py) ** 2) <= np.vdot(px - py, x - y) + 1e-12


@cases()
def test_oracle_is_optimal_and_slack_is_sound(case):
    x, g, y = feasible(case, points(case)[2]), *points(case, 1)[2:4]
    normal = feasible(case, y) - y if hasattr(case.set, "project") else y  # has a finite minimum
    for costs in (g, normal, np.zeros(case.shape)):
        found = probe(case.set, x, costs)
        scale, amount = found["slack"]
        assert found["valid"] and 0 <= scale <= 1
        if scale == 0:
            assert amount == 0 and case.set.is_unbounded()
            continue
        least = solve(case, lambda z, c=scale * costs: cp.sum(cp.multiply(c, z)))[1]
        assert amount == pytest.approx(scale * np.vdot(costs, x) - least, abs=1e-7)
        if "lmo" in found:
            assert violation(case, found["lmo"]) <= 1e-12
            assert np.vdot(costs, found["lmo"]) == pytest.approx(least, abs=1e-7)


@cases("gauge")
def test_gauge_is_one_on_the_boundary_and_homogeneous(case):
    center = 0 if case.set.center is None else case.set.center
    vertex = probe(case.set, points(case)[2])["lmo"]
    for factor in (0, 0.5, 1, 3):
        found = probe(case.set, center + factor * (vertex - center))["gauge"]
        assert found == pytest.approx(factor, abs=1e-12)


@cases("project")
def test_derivatives_agree_with_finite_differences(case):
    rng = np.random.default_rng(2)

    def change(path, leaf):
        at_end = path[-1:] in [(jax.tree_util.GetAttrKey(name),) for name in "sp"] and leaf == 1
        return rng.normal(size=np.shape(leaf)) * np.isfinite(leaf) * (not at_end)

    for x, g in zip(points(case), points(case, 1), strict=True):
        direction = jax.tree.map_with_path(change, (case.set, x))
        here = probe(case.set, x, g, direction)
        after, before = (
            probe(*optax.tree.add_scale((case.set, x), step, direction), g, direction)
            for step in (STEP, -STEP)
        )
        differences = {
            name: jax.tree.map(lambda a, b: (a - b) / (2 * STEP), after[name], before[name])
            for name in ("project", "forward", "reverse")
        }
        np.testing.assert_allclose(here["forward"], differences["project"], rtol=1e-6, atol=1e-6)
        assert dot(here["reverse"], direction) == pytest.approx(dot(here["forward"], g), abs=1e-10)
        expected = jax.tree.leaves((differences["forward"], differences["reverse"]))
        for found, wanted in zip(jax.tree.leaves(here["second"]), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5, equal_nan=False)


@cases("project")
def test_jacobian_is_finite_and_symmetric_at_kinks_too(case):
    x, g = points(case)[2], points(case, 1)[2]
    still = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), case.set)
    for point in (x, feasible(case, x), 0 * x, 0 * x + 1, np.where(x > 0, 3 * x, 0)):
        found = probe(case.set, point, g, (still, g))
        derivatives = jax.tree.leaves((found["forward"], found["reverse"], found["second"]))
        assert all(np.isfinite(leaf).all() for leaf in derivatives)
        np.testing.assert_allclose(found["forward"], found["reverse"][1], atol=1e-10)
        assert -1e-10 <= np.vdot(g, found["forward"]) <= np.vdot(g, g) + 1e-10


@cases()
@pytest.mark.slow
def test_float32_batches_of_hard_inputs(case):
    x = points(case)[2]
    spoiled = np.where(x == x.max(), np.nan, x)
    batch = np.array([*points(case), 0 * x, 0 * x + 1, 1e-30 * x, 1e30 * x, spoiled], np.float32)
    results = _batched(case.set, batch)
    assert np.all(results["valid"])
    for name in {"project", "lmo"} & set(results):
        found = np.asarray(results[name])
        assert found.dtype == np.float32 and np.isnan(found[-1]).any()
        for point, result in zip(batch[:-1].astype(float), found[:-1], strict=True):
            expected = probe(case.set, point)[name]
            if np.isinf(expected).any():
                np.testing.assert_array_equal(result, expected)
                continue
            size = max(1, np.abs(expected).max())
            assert violation(case, result) <= 1e-5 * size
            if name == "project":
                np.testing.assert_allclose(result, expected, atol=1e-5 * size)
            else:  # minimisers need not be unique
                assert abs(np.vdot(point, result - expected)) <= 1e-5 * np.abs(point).sum()


@cases()
def test_half_precision_is_kept_and_lowers_for_accelerators(case):
    x = jax.ShapeDtypeStruct(case.shape, jnp.bfloat16)
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(operations), platforms=("cuda", "tpu"))
        lowered = exported(case.set, x, x)
    results = lowered.out_tree.unflatten(lowered.out_avals)
    for name in {"project", "lmo"} & set(results):
        assert (results[name].shape, results[name].dtype) == (x.shape, x.dtype)
    assert results["slack"].amount.dtype == jnp.float32
    assert "callback" not in lowered.mlir_module()
