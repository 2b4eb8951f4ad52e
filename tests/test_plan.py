"""The static choices that each kind of problem gets. No solve is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fgjax as fg
from fgjax.game.method import suited
from fgjax.linear.hessian import Smoothness
from fgjax.problem import pose
from fgjax.solve.plan import Factorise, Kind, plan_for

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
S, P = fg.sets, fg.penalties
NEWTON, BOTH = (Kind.NEWTON,), (Kind.APPROACH, Kind.NEWTON)


def squares(x):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def curved(x):
    return jnp.cosh(x).sum()


def with_gradient(gradient):
    fun = jax.custom_vjp(curved)
    fun.defvjp(lambda x: (curved(x), x), lambda x, seed: (seed * gradient(x),))
    return fun


on_host = with_gradient(lambda x: jax.pure_callback(np.sinh, x, x))


def plan(fun=squares, x=16, constraint=None, penalty=None, method=None, lower_bound=None, **facts):
    x = jnp.asarray(np.zeros(x, np.float32)) if isinstance(x, int) else x
    problem = pose(fun, x, (), constraint, penalty, lower_bound, couples=True)
    return plan_for(problem, suited(method or fg.methods.auto(), problem.term, x), x, **facts)


@pytest.mark.parametrize(
    ("fun", "smoothness", "steps"),
    [
        (squares, Smoothness.QUADRATIC, NEWTON),
        (jnp.sum, Smoothness.QUADRATIC, NEWTON),
        (curved, Smoothness.FORWARD, NEWTON),
        (lambda x: squares(jnp.maximum(x, 0)), Smoothness.FORWARD, NEWTON),
        (on_host, Smoothness.NONE, (Kind.FIRST_ORDER,)),
    ],
)
def test_newton_steps_need_a_second_derivative(fun, smoothness, steps):
    chosen = plan(fun)
    assert (chosen.smoothness, chosen.steps) == (smoothness, steps)


def test_a_linear_program_does_not_try_pivoting():
    rows = S.Polyhedron(np.tri(16), upper=1.0)
    chosen = [plan(fun, constraint=rows, is_transformed=True) for fun in (squares, jnp.sum)]
    assert [each.pivoting for each in chosen] == [Kind.DUAL_ACTIVE_SET, None]


def test_a_hand_written_gradient_is_differentiated():
    assert plan(with_gradient(jnp.sinh)).steps == NEWTON


@pytest.mark.parametrize(
    "settings",
    [
        {"method": fg.methods.nesterov(2.0)},
        {"constraint": S.Custom(lmo=lambda g: -jnp.sign(g))},
        {"constraint": S.Custom(project=lambda x: jax.pure_callback(np.abs, x, x))},
    ],
    ids=["a named method", "no projection", "a projection on the host"],
)
def test_rounds_alone(settings):
    chosen = plan(**settings, is_transformed=True)
    assert (chosen.pivoting, chosen.steps) == (None, (Kind.FIRST_ORDER,))


def test_rounds_come_first_where_a_factorisation_is_dear():
    found = [
        (chosen.steps, chosen.factorise) for chosen in (plan(x=size) for size in (16, 700, 5000))
    ]
    assert found == [
        (NEWTON, Factorise.ALWAYS),
        (BOTH, Factorise.WHEN_SLOW),
        (BOTH, Factorise.NEVER),
    ]


def rows(count, size):
    return S.Polyhedron(scipy.sparse.eye_array(count, size, format="csr"), upper=1)


ROUNDS, ROUNDS_FIRST = (Kind.PRIMAL_DUAL,), (Kind.PRIMAL_DUAL, Kind.NEWTON)


@pytest.mark.parametrize(
    ("settings", "steps", "has_barrier"),
    [
        ({"constraint": rows(4, 16)}, NEWTON, True),
        ({"constraint": [S.Simplex(), S.L2Ball(1)]}, NEWTON, True),
        ({"constraint": [S.Simplex(), S.LpBall(1.5)]}, NEWTON, False),
        ({"fun": curved, "penalty": P.L1(1).of(jnp.diff)}, NEWTON, True),
        ({"x": 1500, "constraint": rows(80, 1500)}, ROUNDS_FIRST, True),
        ({"x": 5000, "constraint": rows(4, 5000)}, ROUNDS, False),
        ({"x": 500, "constraint": rows(10**5, 500)}, ROUNDS, False),
        ({"fun": on_host, "constraint": rows(4, 16)}, ROUNDS, False),
        ({"constraint": rows(4, 16), "route": "rounds", "is_transformed": True}, ROUNDS, False),
        ({"x": 5000, "constraint": rows(4, 5000), "route": "dense"}, NEWTON, True),
    ],
)
def test_the_steps_of_a_coupled_problem(settings, steps, has_barrier):
    chosen = plan(**settings)
    assert (chosen.pivoting, chosen.steps, chosen.has_barrier) == (None, steps, has_barrier)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"route": "fast"}, '`route` must be "auto"'),
        ({"route": "sparse", "method": fg.methods.nesterov(1.0)}, "a named `method`"),
        ({"route": "dense", "method": fg.methods.nesterov(1.0)}, "a named `method`"),
        ({"route": "dense", "fun": on_host}, "differentiate `fun` twice"),
        ({"route": "dense", "x0": np.zeros(10**5)}, "entries"),
    ],
)
def test_a_route_that_cannot_serve_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        fg.minimize(**{"fun": squares, "x0": np.zeros(3)} | settings)


def test_an_exact_pair_in_lists_has_no_third_player():
    listed = plan(constraint=[S.Box(0, 1)], penalty=[P.L1(1)])
    assert listed == plan(constraint=S.Box(0, 1), penalty=P.L1(1)) and listed.steps == NEWTON


def test_the_active_set_opens_a_transformed_quadratic_with_kinks():
    lasso = {"penalty": P.L1(1), "is_transformed": True}
    assert plan(**lasso).pivoting is Kind.ACTIVE_SET
    changes = {"is_transformed": False}, {"fun": curved}, {"penalty": None}, {"x": 2}, {"x": 5000}
    assert [plan(**lasso | change).pivoting for change in changes] == [None] * len(changes)


def test_a_simplex_is_split_into_bounds_and_a_row():
    assert plan(constraint=S.Simplex()).splits and not plan(constraint=S.L2Ball(1)).splits


def test_only_a_large_problem_with_a_tight_gap_stops_on_it():
    lasso = {"x": 5000, "penalty": P.L1(1), "lower_bound": 0.0}
    assert plan(**lasso).stops_on_gap and plan(**lasso).follows_gap
    for change in {"x": 16}, {"lower_bound": None}:
        chosen = plan(**lasso | change)
        assert not chosen.stops_on_gap and not chosen.follows_gap
    assert plan(constraint=S.Simplex(), has_max_gap=True).follows_gap


def test_only_the_default_method_flattens_a_pytree():
    few = [jnp.zeros(2)] * 2
    assert plan(x=few).flattens and not plan(x=few, method=fg.methods.nesterov(2.0)).flattens


def test_a_plan_prints():
    lines = str(plan(x=700, constraint=S.Simplex())).splitlines()
    assert lines[:2] == [f"1. {Kind.APPROACH.value}", f"2. {Kind.NEWTON.value}"]
    assert "second derivative: quadratic" in lines and "splits" in lines[-1]
