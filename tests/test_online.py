"""The online protocol. The players' regret bounds are in `test_regrets.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax import online, players, weights

pytestmark = pytest.mark.usefixtures("x64")

ROUNDS = 20
T = np.arange(1, ROUNDS + 1)
LOSSES = np.random.default_rng(0).normal(size=(ROUNDS, 2))
Z0, BOX = np.array([0.5, -0.2]), fg.sets.Box(-1, 1)
OMD, OPTIMIST, BEST = players.omd(0.1), players.optimistic_omd(0.1), players.best_response()


def distance(z, target):
    return jnp.sum((z - target) ** 2) / 2


def test_steps_under_jit_are_the_scan_and_the_default_hint_is_the_last_loss():
    setting = {"constraint": BOX, "weights": weights.linear()}
    run = online.play(OPTIMIST, Z0, LOSSES, record=["move", "regret"], **setting)
    state, moves, traces = online.init(OPTIMIST, Z0, **setting), [], []
    assert state.regret == 0

    @jax.jit
    def round(state, loss, hint):
        traces.append(None)
        return online.move(state, hint=hint), online.step(state, loss, hint=hint)

    for loss, hint in zip(LOSSES, np.vstack([0 * Z0, LOSSES]), strict=False):
        move, state = round(state, loss, hint)
        moves.append(np.asarray(move))
    assert len(traces) == 1 and state.rounds == ROUNDS
    np.testing.assert_allclose(moves, run.history["move"])
    np.testing.assert_allclose(state.average, np.average(moves, 0, T))
    regret = T @ np.sum(LOSSES * moves, 1) + abs(T @ LOSSES).sum()
    np.testing.assert_allclose([state.regret, run.regret, run.average_regret * T.sum()], regret)


def test_a_hint_function_is_the_same_as_its_hints():
    by_function = players.optimistic_omd(0.1, hint=lambda view: jnp.array(LOSSES)[view.round - 1])
    runs = online.play(by_function, Z0, LOSSES), online.play(OPTIMIST, Z0, LOSSES, hints=LOSSES)
    np.testing.assert_allclose(*(run.average for run in runs))
    assert runs[0].regret == np.inf  # there is no best fixed move


def test_a_loss_function_is_linearised_and_its_regret_is_the_true_one():
    best, z, moves = LOSSES.mean(0), Z0, []
    for target in LOSSES:
        moves.append(z)
        z = z - 0.1 * (z - target)
    regret = (np.sum((moves - LOSSES) ** 2) - np.sum((best - LOSSES) ** 2)) / 2
    run = online.play(OMD, Z0, LOSSES[:-1], loss=distance, comparator=best, constraint=BOX)
    state = online.step(run.state, LOSSES[-1].tolist())
    np.testing.assert_allclose(state.last_move, moves[-1])
    np.testing.assert_allclose(state.regret, regret)
    assert regret <= online.play(OMD, Z0, LOSSES, loss=distance, constraint=BOX).regret < np.inf


def test_ftl_on_quadratic_losses_plays_the_mean():
    run = online.play(
        players.ftl(), Z0, -LOSSES, penalty=fg.penalties.SquaredL2(1.0), record="move"
    )
    np.testing.assert_allclose(run.history["move"][1:], (LOSSES.cumsum(0) / T[:, None])[:-1])


def test_a_prescient_player_takes_a_loss_that_is_linear_and_data_of_integers():
    run = online.play(BEST, Z0, [0, 1, 1], loss=lambda z, i: 3 + z[i], constraint=fg.sets.Simplex())
    np.testing.assert_allclose([*run.average, run.regret], [2 / 3, 1 / 3, -1])


def test_a_gauge_player_starts_at_the_centre_and_calls_the_oracle():
    player = players.ftrl(0.5, fg.mirrors.SquaredGauge())
    run = online.play(player, Z0, [[3, 4], [0, 0]], constraint=fg.sets.L2Ball(1.0), record="move")
    np.testing.assert_allclose(run.history["move"], [[0, 0], [-0.6, -0.8]])


def test_pytrees_keep_their_dtypes():
    z0 = {"half": jnp.zeros(2, jnp.bfloat16), "single": np.float32(0), "none": None}
    losses = {"half": LOSSES, "single": LOSSES[:, 0], "none": None}
    run = online.play(OMD, z0, losses, constraint=BOX, weights=weights.geometric(np.float64(0.1)))
    assert jax.tree.map(jnp.result_type, run.average) == jax.tree.map(jnp.result_type, z0)
    assert run.regret.dtype == np.float32


def test_step_sizes_can_be_batched_and_differentiated():
    def regret(step):
        return online.play(players.omd(step), Z0, LOSSES, loss=distance, comparator=Z0).regret

    steps = np.array([0.1, 0.1 + 1e-5, 0.1 - 1e-5, -1])
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(regret)))(steps))
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 2e-5, rtol=1e-6)
    assert np.isnan(values[3])


def test_an_empty_stream_has_no_regret():
    run = online.play(OMD, [2, 0], LOSSES[:0], constraint=BOX)
    np.testing.assert_array_equal([*run.average, run.regret], [1, 0, 0])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: online.init(players.lazy_ftl(), Z0, constraint=BOX), "FiniteSum"),
        (lambda: online.init(players.ftl(), Z0), "bounded `constraint` or a strongly convex"),
        (lambda: online.init(players.omd, Z0), "`player` must be like"),
        (lambda: online.init(OMD, Z0, weights=weights.smoothness_search()), "fixed in advance"),
        (lambda: online.init(OMD, Z0, comparator=0.0), "`comparator` must have the shapes of `z0`"),
        (lambda: online.move(online.init(BEST, Z0, constraint=BOX)), "only after it has seen"),
        (lambda: online.step(online.init(OMD, Z0), 1.0), "`data` must have the shapes"),
        (
            lambda: online.play(BEST, Z0, LOSSES, loss=distance, constraint=BOX),
            "prescient.*penalty",
        ),
        (lambda: online.play(OMD, Z0, LOSSES, loss=jnp.subtract), "must return a scalar"),
        (lambda: online.play(OMD, Z0, LOSSES.T), "must have the shapes"),
        (lambda: online.play(OMD, Z0, 1.0), "one row a round"),
        (lambda: online.play(OMD, Z0, LOSSES, hints=LOSSES), "only an optimistic player"),
        (lambda: online.play(OPTIMIST, Z0, LOSSES, hints=LOSSES[1:]), "19 rows"),
        (lambda: online.play(OMD, Z0, LOSSES, record="x"), "unknown keys"),
        (lambda: online.play(OMD, Z0, LOSSES, record="move", max_bytes=10), "max_bytes"),
    ],
)
def test_what_cannot_be_played_says_why(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
