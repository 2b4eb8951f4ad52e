"""Each barrier, solved by the interior-point method with no polish, against the term's own prox."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import fgjax as fg
from fgjax.linear.hessian import Smoothness, hessian_at
from fgjax.linear.system import curvature_of
from fgjax.optimality.splitting import Splitting
from fgjax.problem import pose
from fgjax.steps.interior_point import InteriorPoint
from fgjax.steps.model import Model

pytestmark = pytest.mark.usefixtures("unchecked_leaks", "x64")
S, P = fg.sets, fg.penalties
RNG = np.random.default_rng(0)
TARGET = 2 * RNG.normal(size=(3, 3))
SETS = {
    "box": S.Box(np.array([[-1, 0.5, -np.inf]] * 3), 0.5),
    "ball": S.L2Ball(1.5, center=0.25),
    "cones": S.Rows(S.SecondOrderCone()),
    "spectraplex": S.Spectraplex(2.0),
    "l1 ball": S.L1Ball(2.0),
    "capped simplex": S.CappedSimplex(2.0, 0.75),
    "halfspace": S.Halfspace(TARGET, -1.0),
    "psd": S.PSDCone(),
    "birkhoff": S.Birkhoff(),
    "hull": S.ConvexHull(RNG.normal(size=(5, 3, 3))),
}
PENALTIES = {
    "net": P.ElasticNet(np.array([[1, 0, np.inf]] * 3), 0.5),
    "largest": P.SumLargest(2.5, 0.75),
    "pinball": P.Pinball(0.25, 2.0),
    "l2": P.L2(2.0),
    "linf": P.LInf(3.0),
    "groups": P.GroupLasso(1.5),
}
QUICK = "box", "cones", "spectraplex", "net", "largest"


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in SETS | PENALTIES],
)
def test_the_central_path_ends_at_the_prox(name):
    x = jnp.zeros((3, 3))
    problem = pose(
        lambda x: jnp.sum((x - TARGET) ** 2) / 2, x, (), SETS.get(name), PENALTIES.get(name)
    )

    @jax.jit
    def followed():
        at, zeros = hessian_at(problem.objective, x, Smoothness.QUADRATIC), x.ravel()
        parts = zeros, at.value, at.gradient, curvature_of(at, True), 0.0, zeros + 1
        model = Model(Splitting(problem, x, False, True), *parts, eps=1e-16, is_quadratic=True)
        return InteriorPoint(model).run(jnp.int32(50))[:3]

    found, multipliers, steps = followed()
    exact = problem.term.prox(jnp.asarray(TARGET), 1.0).ravel()
    assert steps <= 20
    np.testing.assert_allclose(found, exact, atol=1e-4)
    np.testing.assert_allclose(multipliers, TARGET.ravel() - exact, atol=1e-4)


@pytest.mark.parametrize("route", ["dense", pytest.param("rounds", marks=pytest.mark.slow)])
def test_a_route_changes_the_steps_and_not_the_answer(route):
    limits = [S.Simplex(), S.Polyhedron([[1, 1, 0]], upper=0.7)]
    found = fg.minimize(
        lambda x: jnp.sum((x - np.array([0.6, 0.3, -1])) ** 2),
        np.zeros(3),
        constraint=limits,
        route=route,
    )
    assert found.converged and (found.rounds <= 15) == (route == "dense")
    np.testing.assert_allclose(found.x, [0.5, 0.2, 0.3], atol=1e-8)


@pytest.mark.slow
def test_near_ties_do_not_mislead_the_polish():
    """The path ends furthest from the bounds whose multipliers are small."""

    @fg.batch
    def assigned(costs):
        sums = [S.Box(1.0, 1.0).of(lambda X, axis=axis: X.sum(axis)) for axis in (0, 1)]
        limits = [S.NonNegative(), *sums]
        return fg.minimize(
            lambda X: jnp.vdot(costs, X), 0 * costs, constraint=limits, route="sparse"
        )

    costs = np.random.default_rng(1).random((16, 12, 12), "f")
    found = assigned(costs)
    exact = [np.eye(12)[scipy.optimize.linear_sum_assignment(each)[1]] for each in costs]
    np.testing.assert_allclose(found.x, exact, atol=1e-6)
    assert found.rounds.mean() <= 9
