"""Every player in either seat against its definition, and players that users write."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fgjax as fg
from fgjax import players, weights

pytestmark = pytest.mark.usefixtures("x64")

ROUNDS, STEP, SHRINK = 12, 0.3, 0.5
CURVATURE, CENTRE, X0 = (
    np.array([2.0, 0.5, 1.0]),
    np.array([0.3, 4, -0.6]),
    np.array([-1, 0.2, 0.9]),
)
SETTING = {"constraint": fg.sets.Box(-1, 1), "penalty": fg.penalties.SquaredL2(SHRINK)}
PRESCIENT = ["best_response", "ftl_plus", "ftrl_plus", "omd_plus"]
PAIRS = [
    ("best_response", "ftrl"),
    ("ftl_plus", "omd"),
    ("ftrl_plus", "optimistic_ftrl"),
    ("omd_plus", "optimistic_omd"),
    ("ftl", "optimistic_ftl"),
]


def f(x):
    return jnp.sum(CURVATURE * (x - CENTRE) ** 2) / 2


def conjugate(y):
    return np.sum(y * CENTRE + y**2 / (2 * CURVATURE))


def stock(name):
    return getattr(players, name)(*[STEP] * ("ftrl" in name or "omd" in name))


def best_x(loss, weight, centre=0, pull=0):
    """The minimiser of ⟨loss, x⟩ + weight·ψ(x) + pull·‖x − centre‖²/2 on the box."""
    return np.clip((pull * centre - loss) / (weight * SHRINK + pull), -1, 1)


def best_y(loss, weight, centre=0, pull=0):
    """The minimiser of ⟨loss, y⟩ + weight·f*(y) + pull·D(y, centre), in the divergence of f*."""
    return (pull * centre - CURVATURE * (loss + weight * CENTRE)) / (weight + pull)


def defined_move(name, best, start, first_hint, losses, t):
    """Round t's move under α_t = t, from sums. `losses` has this round's only if it may be seen."""
    seen = list(enumerate(losses[: t if name in PRESCIENT else t - 1], 1))
    if "optimistic" in name:
        seen.append((t, losses[t - 2] if t > 1 else first_hint))
    if "omd" in name:
        for alpha, loss in seen:
            start = best(alpha * loss, alpha, start, 1 / STEP)
        return start
    if not seen:
        return start
    seen = seen[-1:] if name == "best_response" else seen
    summed, total = sum(alpha * loss for alpha, loss in seen), sum(alpha for alpha, _ in seen)
    return best(summed, total, start, ("ftrl" in name) / STEP)


@pytest.mark.parametrize("x_name, y_name", PAIRS + [pair[::-1] for pair in PAIRS])
def test_moves_and_regrets_follow_the_definitions(x_name, y_name):
    xs, ys, y0 = [], [], CURVATURE * (X0 - CENTRE)
    for t in range(1, ROUNDS + 1):
        for seat in "yx" if x_name in PRESCIENT else "xy":
            if seat == "x":
                xs.append(defined_move(x_name, best_x, X0, y0, ys, t))
            else:
                ys.append(defined_move(y_name, best_y, y0, -X0, [-x for x in xs], t))
    method = fg.Method(stock(x_name), stock(y_name), weights.linear())
    run = fg.play(f, X0, method=method, rounds=ROUNDS, record=["regret_x", "regret_y"], **SETTING)

    def payoff(x, y):
        return x @ y - conjugate(y) + SHRINK / 2 * x @ x

    def mean(values):
        return np.average(list(values), axis=0, weights=np.arange(1, ROUNDS + 1))

    x, y, paid = mean(xs), mean(ys), mean(map(payoff, xs, ys))
    regret_x = paid - mean(payoff(best_x(y, 1), each) for each in ys)
    regret_y = mean(payoff(each, best_y(-x, 1)) for each in xs) - paid
    found = [
        *np.asarray(run.x),
        *np.asarray(run.y),
        *(np.asarray(h)[-1] for h in run.history.values()),
    ]
    np.testing.assert_allclose(found, [*x, *y, regret_x, regret_y], atol=1e-9)
    least = np.clip(CURVATURE * CENTRE / (CURVATURE + SHRINK), -1, 1)
    error = float(run.value) - payoff(least, best_y(-least, 1))
    assert 0 <= error <= float(run.gap) <= regret_x + regret_y + 1e-9


def test_a_comparator_gives_a_regret_where_there_is_no_best_move():
    method, record = fg.methods.nesterov(2.0), ["value", "regret_x", "regret_y"]
    history = fg.play(f, X0, method=method, rounds=ROUNDS, record=record, comparator=CENTRE).history
    error, regret_x, regret_y = (np.asarray(history[key]) for key in record)
    assert np.isfinite(regret_x).all() and np.all(error <= regret_x + regret_y + 1e-12)


class Momentum(players.Player):
    """OMD+ again, but with a state of its own."""

    step_size: float
    prescient = True

    def init(self, start):
        return start

    def move(self, seat, view, state):
        return seat.step(view.loss, state, view.weight.inverse / self.step_size)

    def update(self, seat, view, state):
        return self.move(seat, view, state)


STRUCTURED = fg.objectives.LeastSquares(np.diag(np.sqrt(CURVATURE)), np.sqrt(CURVATURE) * CENTRE)


@pytest.mark.parametrize("seat", [1, -1], ids=["x", "y"])
def test_a_users_player_sits_in_either_seat(seat):
    def run(player, fun):
        method = fg.Method(*[player, players.optimistic_omd(STEP)][::seat], weights.linear())
        return fg.play(fun, X0, method=method, rounds=ROUNDS, **SETTING).x

    np.testing.assert_allclose(run(Momentum(STEP), STRUCTURED), run(stock("omd_plus"), f))


def test_hints_see_plain_points_even_with_a_structured_objective():
    def hint(view):
        return jnp.clip(2 * view.last_loss - view.mean_loss, -0.5, 0.5)

    method = fg.Method(players.optimistic_omd(STEP, hint=hint), players.optimistic_ftl(hint),
                       weights.linear())  # fmt: skip
    plain, structured = (fg.play(fun, X0, method=method, rounds=9).x for fun in (f, STRUCTURED))
    np.testing.assert_allclose(plain, structured)


def test_a_hint_of_zero_makes_optimistic_omd_plain_omd():
    def run(player):
        method = fg.Method(player, players.best_response(), weights.uniform())
        return fg.play(f, X0, method=method, rounds=ROUNDS).x

    blind = players.optimistic_omd(STEP, hint=lambda view: optax.tree.zeros_like(view.last_loss))
    np.testing.assert_allclose(run(blind), run(players.omd(STEP)))


def test_a_warm_up_from_a_step_of_zero_moves_nothing():
    method = fg.Method(players.omd_plus([0.0, STEP]), players.ftrl([0.0, STEP]), weights.linear())
    path = np.asarray(fg.play(f, X0, method=method, rounds=3, record="x").history["x"])
    assert np.array_equal(path[0], X0) and np.isfinite(path).all() and np.all(path[1] != X0)


@pytest.mark.parametrize("total", [1e6, 0.0])
def test_an_entropic_move_comes_back_from_underflow(total):
    with jax.enable_x64(False):
        player, losses = players.omd_plus(1.0, fg.mirrors.Entropy()), [[-1000, 0], [1000, 0]]
        run = fg.online.play(
            player, [1, 1], losses, constraint=fg.sets.Simplex(total), record="move"
        )
    expected = total * np.array([[1, 0], [0.5, 0.5]])
    np.testing.assert_allclose(run.history["move"], expected, rtol=1e-4, atol=1e-30)


BEST, FTL, LAZY, OMD = players.best_response(), players.ftl(), players.lazy_ftl(), players.omd(0.1)
PLUS, LINEAR = players.omd_plus(1.0), weights.linear()
ONLY_ORACLE = {"constraint": fg.sets.Custom(lmo=lambda g: -jnp.sign(g))}


@pytest.mark.parametrize(
    "parts, setting, message",
    [
        ((BEST, PLUS, LINEAR), SETTING, "both players are prescient"),
        ((BEST, FTL, LINEAR), {}, "bounded `constraint`"),
        ((FTL, BEST, LINEAR), {"constraint": fg.sets.NonNegative()}, "bounded `constraint`"),
        ((OMD, BEST, LINEAR), ONLY_ORACLE, "only a linear oracle"),
        ((LAZY, BEST, LINEAR), SETTING, "only be the `y_player`"),
        ((BEST, LAZY, LINEAR), SETTING, "FiniteSum"),
        ((BEST, players.omd(0.1, fg.mirrors.Entropy()), LINEAR), SETTING, "Leave its `mirror` out"),
        ((players.ftl, BEST, LINEAR), SETTING, "`x_player` must be like"),
        ((BEST, FTL, weights.linear), SETTING, "`weights` must be like"),
        ((OMD, FTL, weights.inverse_squared_distance()), SETTING, "best_response.*against.*ftl"),
        ((BEST, LAZY, weights.short_step_search()), SETTING, "best_response.*against.*ftl"),
        ((PLUS, FTL, weights.smoothness_search()), SETTING, "omd_plus.*against.*optimistic_ftl"),
        ((PLUS, players.optimistic_ftl(lambda view: 0.0), LINEAR), {}, "hint.*shapes"),
    ],
)
def test_a_pairing_that_cannot_be_played_says_why(parts, setting, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fg.play(f, X0, method=fg.Method(*parts), rounds=1, **setting)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: players.omd(-1.0), "at least 0"),
        (lambda: players.omd(optax.constant_schedule(0.1)), "is a function"),
        (lambda: players.omd(np.ones((2, 2))), "one a round"),
        (lambda: players.omd(None), "one a round"),
        (lambda: players.optimistic_omd(0.1, hint=X0), "function of the view"),
    ],
)
def test_a_player_checks_its_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
