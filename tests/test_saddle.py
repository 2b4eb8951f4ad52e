"""Two players on a convex-concave payoff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import fgjax as fg
from fgjax import players, saddle, weights

pytestmark = pytest.mark.usefixtures("x64")

A = np.random.default_rng(0).normal(size=(5, 7))
X0, Y0 = np.full(5, 1 / 5), np.full(7, 1 / 7)
SIMPLICES = {"x_constraint": fg.sets.Simplex(), "y_constraint": fg.sets.Simplex()}
BOXES = {"x_constraint": fg.sets.Box(-1, 1), "y_constraint": fg.sets.Box(-1, 1)}
OMD, OPTIMIST, BEST = players.omd(0.05), players.optimistic_omd(0.1), players.best_response()
FIGURES = ["x", "y", "value", "gap", "regret_x", "regret_y"]


def bilinear(x, y, A):
    return x @ A @ y


def both(player):
    return {"x_player": player, "y_player": player}


def game_value(A):
    """The least v with Aᵀx ≤ v for a mixed strategy x."""
    m, n = A.shape
    below = {"A_ub": np.c_[A.T, -np.ones(n)], "b_ub": np.zeros(n)}
    mixed = {"A_eq": [[1] * m + [0]], "b_eq": [1], "bounds": [(0, None)] * m + [(None, None)]}
    return linprog(np.eye(m + 1)[m], **below, **mixed).fun


@pytest.mark.parametrize(
    "player, divergence",
    [
        (players.optimistic_omd(1 / (2 * np.linalg.norm(A, 2))), 1.0),
        (players.optimistic_ftrl(1 / (2 * abs(A).max()), fg.mirrors.Entropy()), np.log(A.size)),
    ],
    ids=["optimistic_omd", "optimistic hedge"],
)
def test_optimists_solve_a_matrix_game_at_the_rate_one_over_t(player, divergence):
    t = np.arange(1, 50_001)
    run = saddle.play(bilinear, X0, Y0, (A,), rounds=len(t), record=FIGURES, **both(player),
                      **SIMPLICES)  # fmt: skip
    x, y, value, gap, regret_x, regret_y = (np.asarray(run.history[key]) for key in FIGURES)
    np.testing.assert_allclose(gap, (x @ A).max(1) - (y @ A.T).min(1), atol=1e-12)
    np.testing.assert_allclose(gap, regret_x + regret_y, atol=1e-11)
    assert np.all(gap <= divergence / (player.step_size * t))
    assert np.all(abs(value - game_value(A)) <= gap)
    np.testing.assert_allclose(run.value, game_value(A), atol=1e-5)


@pytest.mark.parametrize("seat", [1, -1], ids=["x", "y"])
def test_a_prescient_player_answers_this_rounds_move(seat):
    x_player, y_player = [BEST, OMD][::seat]
    run = saddle.play(bilinear, X0, Y0, (A,), x_player=x_player, y_player=y_player, rounds=50,
                      record=["move_x", "move_y"], **BOXES)  # fmt: skip
    x, y = (np.asarray(run.history[key]) for key in ("move_x", "move_y"))
    answer, leader, gain = (x, y, -y @ A.T) if seat == 1 else (y, x, x @ A)
    np.testing.assert_array_equal(answer, np.sign(gain))
    slope = -x @ A if seat == 1 else y @ A.T
    np.testing.assert_allclose(leader[1:], np.clip(leader - 0.05 * slope, -1, 1)[:-1])


def test_the_fenchel_game_is_a_saddle_game():
    def payoff(x, y):  # of f = (x − 3)²/2, whose conjugate is 3y + y²/2
        return x * y - 3 * y

    method, conjugate = fg.methods.accelerated_optimistic(1.0), fg.penalties.SquaredL2(1.0)
    run = saddle.play(payoff, 0.0, -3.0, x_player=method.x_player, y_player=method.y_player,
                      weights=method.weights, y_penalty=conjugate, rounds=7)  # fmt: skip
    direct = fg.play(lambda x: (x - 3) ** 2 / 2, 0.0, method=method, rounds=7)
    np.testing.assert_allclose([run.x, run.y], [direct.x, direct.y])
    assert run.gap == np.inf  # x is free


def test_the_gap_is_an_upper_bound_that_vanishes_with_kinks_and_penalties():
    def payoff(x, y):
        return abs(x - 0.3) + x * y - abs(y + 0.2)

    def whole(x, y):
        return payoff(x, y) + 0.1 * x**2 - 0.2 * abs(y)

    player, grid = players.omd(0.5 / np.arange(1, 2001) ** 0.5), np.linspace(-1, 1, 201)[None]
    penalties = {"x_penalty": fg.penalties.SquaredL2(0.2), "y_penalty": fg.penalties.L1(0.2)}
    run = saddle.play(
        payoff, 1, 1, rounds=2000, record=FIGURES, **both(player), **BOXES, **penalties
    )
    x, y, value, gap, regret_x, regret_y = (np.asarray(run.history[key]) for key in FIGURES)
    assert np.all(whole(x[:, None], grid).max(1) - whole(grid, y[:, None]).min(1) <= gap + 1e-12)
    assert np.all(gap <= regret_x + regret_y + 1e-9) and gap[-1] < 0.05
    np.testing.assert_allclose(value, whole(x, y))


def test_pytrees_keep_their_dtypes():
    x0, y0 = {"a": jnp.ones(2, jnp.bfloat16), "b": np.float32(1)}, (np.float32(0), None)
    run = saddle.play(lambda x, y: (x["a"].sum() + x["b"]) * y[0], x0, y0, rounds=300,
                      **both(OPTIMIST), **BOXES)  # fmt: skip
    assert jax.tree.map(jnp.result_type, (run.x, run.y)) == jax.tree.map(jnp.result_type, (x0, y0))
    assert run.gap.dtype == np.float32 and run.gap < 0.2


def test_runs_can_be_batched_and_differentiated():
    def value(shift, step):
        def payoff(x, y):
            return (x - shift) ** 2 / 2 + x * y - y**2 / 2

        player = players.optimistic_omd(step)
        return saddle.play(
            payoff, 0, 0, rounds=2000, weights=weights.uniform(), **both(player)
        ).value

    found = jax.jit(jax.vmap(jax.value_and_grad(value)))(
        np.array([1.0, 2, 1]), np.array([0.3, 0.3, -1])
    )
    np.testing.assert_allclose(np.array(found)[:, :2], [[0.25, 1], [0.5, 1]], atol=1e-4)
    assert np.isnan(found[0][2])


@pytest.mark.parametrize(
    "changes, message",
    [
        (both(BEST), "both players are prescient"),
        ({"x_player": BEST, "payoff": lambda x, y, A: x @ x * y.sum()}, "`x_player` is prescient"),
        ({"y_player": BEST, "payoff": lambda x, y, A: -abs(y).sum()}, "`y_player` is prescient"),
        ({"y_player": BEST, "y_constraint": None}, "`y_player` does not fit.*bounded"),
        ({"y_player": players.lazy_ftl()}, "FiniteSum"),
        ({"weights": weights.inverse_squared_distance()}, "fixed in advance"),
        ({"payoff": lambda x, y, A: x @ A}, "must return a scalar"),
        ({"payoff": A}, "must be a function"),
        ({"args": A}, "must be a tuple"),
        ({"record": "regret"}, "unknown keys"),
        ({"rounds": -1}, "at least 0"),
    ],
)
def test_what_cannot_be_played_says_why(changes, message):
    call = {"payoff": bilinear, "x0": X0, "y0": Y0, "args": (A,), "rounds": 1, **both(OMD), **BOXES}
    with pytest.raises((TypeError, ValueError), match=message):
        saddle.play(**call | changes)
