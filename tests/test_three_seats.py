"""`play` with coupled terms, against recurrences in NumPy, CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import fgjax as fg
from fgjax import players, weights
from fgjax.methods import primal_dual
from tests import recurrences as classical
from tests.datasets import optimum

pytestmark = pytest.mark.usefixtures("x64", "unchecked_leaks")

S, P = fg.sets, fg.penalties
RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(7, 5)), 3 * RANDOM.normal(size=7)
M, UPPER = RANDOM.normal(size=(3, 5)), np.array([-0.3, 0.1, -0.2])
D, WEIGHT = np.diff(np.eye(5), axis=0), 0.3
STACKED, X0 = np.vstack([M, D]), np.array([0.9, -0.5, 0.1, 0.7, -0.2])
L, NORM = np.linalg.norm(A, 2) ** 2, np.linalg.norm(STACKED, 2)
TERMS = {
    "constraint": [S.Box(-1, 1), S.Polyhedron(M, upper=UPPER)],
    "penalty": P.L1(WEIGHT).of(jnp.diff),
}
ROUNDS = 400


def f(x):
    return jnp.sum((A @ x - B) ** 2) / 2


def grad(x):
    return A.T @ (A @ x - B)


def in_box(x):
    return np.clip(x, -1, 1)


def dual_prox(step):
    return lambda v: np.append(np.maximum(v[:3] - step * UPPER, 0), np.clip(v[3:], -WEIGHT, WEIGHT))


def reference():
    x = cp.Variable(5)
    rows = M @ x <= UPPER
    least = optimum(
        cp.sum_squares(A @ x - B) / 2 + WEIGHT * cp.norm1(D @ x), [rows, cp.abs(x) <= 1]
    )
    return least, x.value, rows.dual_value


LEAST, BEST, PRICES = reference()


def played(method, fun=f):
    record = ["x", "multipliers", "value", "violation", "gap"]
    return fg.play(fun, X0, method=method, rounds=ROUNDS, record=record, **TERMS)


def end_to_end(history):
    multipliers = history["multipliers"]
    return np.hstack([history["x"], multipliers.constraint[1], multipliers.penalty])


def averaged(iterates, weight=lambda t: t * (t + 1)):
    return classical.first(classical.weighted_mean(iterates, weight), ROUNDS)


@pytest.mark.parametrize("step, product", [(1 / L, 1), (0.1 / L, 1), (1 / L, 0.05)])
def test_the_recipe_is_its_recurrence_and_meets_its_bound(step, product):
    dual_step = product / (step * NORM**2)
    run = played(primal_dual(step, dual_step))
    history = jax.tree.map(np.asarray, run.history)
    iterates = classical.pd3o(grad, in_box, STACKED, dual_prox(dual_step), X0, step, dual_step)
    assert_allclose(end_to_end(history), averaged(iterates), atol=1e-10)

    x, misses = history["x"], np.maximum(history["x"] @ M.T - UPPER, 0)
    value = ((x @ A.T - B) ** 2).sum(axis=1) / 2 + WEIGHT * abs(x @ D.T).sum(axis=1)
    assert_allclose(history["value"], value)
    assert_allclose(history["violation"], misses.max(axis=1), atol=1e-12)
    assert np.all(value - history["gap"] <= LEAST + 1e-9)
    assert run.violation == history["violation"][-1] and run.multipliers.constraint[0] is None

    G, R = np.sqrt(PRICES @ PRICES + len(D) * WEIGHT**2), np.linalg.norm(X0 - BEST)
    error = value - LEAST + np.linalg.norm(PRICES) * np.linalg.norm(misses, axis=1)
    bound = 3 * (R / step**0.5 + 3 * G / dual_step**0.5) ** 2 / (2 * np.arange(3, ROUNDS + 3))
    assert misses.any() and np.all(error <= bound)


@pytest.mark.slow
def test_for_a_linear_f_it_is_pdhg():
    run = played(primal_dual(0.5 / NORM, 2 / NORM), lambda x: A[0] @ x)
    iterates = classical.pdhg(A[0], in_box, STACKED, dual_prox(2 / NORM), X0, 0.5 / NORM, 2 / NORM)
    assert_allclose(end_to_end(run.history), averaged(iterates), atol=1e-10)


def test_it_finds_its_own_steps_whatever_the_units():
    @jax.jit
    def solved(of_f, of_x, of_rows):
        limits = [S.Box(-of_x, of_x), S.Polyhedron(of_rows * M, upper=of_rows[:, 0] * of_x * UPPER)]
        penalty = P.L1(of_f * WEIGHT / of_x).of(jnp.diff)
        settings = {"method": primal_dual(), "constraint": limits, "penalty": penalty}
        return fg.play(lambda x: of_f * f(x / of_x), jnp.zeros(5), rounds=1000, **settings)

    for of_f, of_x, of_rows in (
        (1, 1, [1, 1, 1]),
        (1e5, 1e-3, [1e-3, 1, 1e3]),
        (1e-4, 1e3, [9, 1, 1]),
    ):
        run = solved(float(of_f), float(of_x), np.array(of_rows, float)[:, None])
        assert_allclose(run.x / of_x, BEST, atol=1e-3)
        assert_allclose(
            run.multipliers.constraint[1] * of_x * np.array(of_rows) / of_f, PRICES, atol=1e-2
        )
        assert (run.value - run.gap) / of_f <= LEAST + 1e-9 and run.gap / of_f < 1e-2


@pytest.mark.slow
def test_it_takes_back_a_step_that_leaves_the_domain_of_f():
    t = np.linspace(-2, 2, 30)
    moments, upper, p = np.array([-t, t**2]), np.array([-0.5, 1.0]), cp.Variable(30)
    limits = [S.Simplex(), S.Polyhedron(moments, upper=upper)]
    settings = {"method": primal_dual(), "rounds": 5000, "constraint": limits}
    run = fg.play(lambda p: p @ jnp.log(p), np.full(30, 1 / 30), **settings)
    least = optimum(-cp.sum(cp.entr(p)), [cp.sum(p) == 1, moments @ p <= upper])
    assert_allclose(run.value, least, atol=1e-6)
    assert run.violation < 1e-6


STEP = 0.4 / L
THIRDS = {
    "omd": players.omd,
    "omd_plus": players.omd_plus,
    "optimistic_omd": players.optimistic_omd,
    "ftrl": players.ftrl,
    "ftrl_plus": players.ftrl_plus,
    "optimistic_ftrl": players.optimistic_ftrl,
}
PAIRS = {
    "x first": (players.omd(STEP), players.best_response()),
    "x first, on a hint": (players.optimistic_omd(STEP), players.best_response()),
    "x second": (players.omd_plus(STEP), players.optimistic_omd(1.0)),
}


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("third", THIRDS)
@pytest.mark.slow
def test_any_player_that_steps_can_take_the_third_seat(pair, third):
    method = fg.Method(*PAIRS[pair], weights.uniform(), multiplier_player=THIRDS[third](0.2))
    run = fg.play(f, X0, method=method, rounds=50_000, **TERMS)
    assert_allclose(run.x, BEST, atol=1e-2)
    assert_allclose(run.multipliers.constraint[1], PRICES, atol=2e-2)


@pytest.mark.slow
def test_two_mirror_descents_are_descent_ascent():
    def iterates(x, multipliers):
        while True:
            yield np.append(x, multipliers)
            raised = dual_prox(0.2)(multipliers + 0.2 * STACKED @ x)
            x, multipliers = in_box(x - STEP * (grad(x) + STACKED.T @ multipliers)), raised

    method = fg.Method(*PAIRS["x first"], weights.uniform(), multiplier_player=players.omd(0.2))
    expected = averaged(iterates(X0, np.zeros(7)), lambda t: 1)
    assert_allclose(end_to_end(played(method).history), expected, atol=1e-10)


@pytest.mark.parametrize("is_learned", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_unrolled_derivatives_match_finite_differences(is_learned):
    def outcome(target, matrix, weight, steps):
        run = fg.play(
            lambda x: jnp.sum((x["u"] - target) ** 2) + x["v"] ** 2,
            {"u": jnp.zeros(5), "v": 0.0},
            method=primal_dual(*steps) if is_learned else primal_dual(),
            rounds=9,
            constraint=S.Box(upper=UPPER, lower=-np.inf).of(lambda x: matrix @ x["u"] + x["v"]),
            penalty=P.L1(weight).of(lambda x: jnp.diff(x["u"])),
            checkpoint=True,
        )
        return run.x["u"] @ A[0] + run.value + run.violation + run.multipliers.penalty.sum()

    # Equal neighbours put the penalty's multiplier on a tie in the first rounds.
    at = np.array([1.0, 1.0, -2.0, 0.5, 0.5]), M, np.array(0.3), RANDOM.uniform(0.1, 0.3, (2, 9))
    way = jax.tree.map(lambda x: np.asarray(np.random.default_rng(1).normal(size=x.shape)), at)
    slopes = jax.jit(jax.value_and_grad(lambda at: outcome(*at)))
    up, down = (
        slopes(jax.tree.map(lambda x, d, h=h: np.asarray(x + h * d), at, way))[0]
        for h in (1e-6, -1e-6)
    )
    assert_allclose(optax.tree.vdot(slopes(at)[1], way), (up - down) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_with_no_coupled_term_the_third_player_sits_out():
    def program(method):
        run = jax.make_jaxpr(
            lambda x: fg.play(f, x, method=method, rounds=3, constraint=[S.Box(0, 1)])
        )
        return str(run(X0))

    two = fg.Method(*PAIRS["x first"], weights.uniform())
    three = fg.Method(*PAIRS["x first"], weights.uniform(), multiplier_player=players.omd(0.2))
    assert program(three).count("dot_general") == program(two).count("dot_general")
    run = fg.play(f, X0, method=primal_dual(), rounds=200, constraint=[S.Box(-9, 9)])
    assert_allclose(run.x, np.linalg.lstsq(A, B)[0], atol=1e-6)
    assert run.multipliers == ([None], None) and run.violation == 0


@pytest.mark.slow
def test_a_traced_step_that_is_invalid_gives_nan():
    def run(step):
        return fg.play(f, X0, method=primal_dual(STEP, step), rounds=3, **TERMS)

    runs = jax.vmap(run)(jnp.array([0.1, -0.1]))
    for figure in runs.x[:, 0], runs.violation, runs.multipliers.penalty[:, 0]:
        assert np.isnan(figure).tolist() == [False, True]


def seated(third, rule=None):
    pair = players.omd_plus(1.0), players.optimistic_ftl()
    return fg.Method(*pair, rule or weights.uniform(), multiplier_player=third)


class Responder(players.Player):
    def move(self, seat, view, state):
        return seat.respond(view.mean_loss)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: played(fg.methods.nesterov(L)), r"`constraint\[1\]`.*primal_dual\(\)"),
        (lambda: played(fg.methods.auto()), "no `multiplier_player`"),
        (lambda: played(seated(Responder())), "must take Euclidean steps"),
        (lambda: seated(players.ftl()), "must take Euclidean steps"),
        (lambda: seated(players.omd(1.0, fg.mirrors.Entropy())), "must take Euclidean steps"),
        (lambda: seated(players.omd(0.0)), r"multiplier_player\.step_size"),
        (lambda: seated(players.omd), "`multiplier_player` must be like"),
        (lambda: seated(players.omd(1.0), weights.smoothness_search()), "for two players"),
        (lambda: primal_dual(0.1), "or neither"),
        (lambda: fg.optim.transform(primal_dual()), r"fg\.optim\.constrained"),
        (
            lambda: fg.play(f, X0, method=primal_dual(), rounds=1, record="regret_x", **TERMS),
            "third",
        ),
        (
            lambda: fg.play(
                f,
                X0,
                method=primal_dual(),
                rounds=99,
                record="multipliers",
                max_bytes=5000,
                **TERMS,
            ),
            "`record`",
        ),
    ],
)
def test_what_cannot_be_played_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_minimize_plays_the_recipe_with_no_newton_step():
    found = fg.minimize(f, X0, method=primal_dual(), **TERMS)
    assert found.converged and found.rounds > 30
    assert_allclose(found.value, LEAST, rtol=1e-8)
    with pytest.raises(ValueError, match=r"`fg\.play` takes any method"):
        fg.minimize(f, X0, method=primal_dual(0.1, 0.1), **TERMS)
