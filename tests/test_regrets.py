"""Each player's regret bound, as its docstring states it, at every round of hard sequences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax import players
from tests.recurrences import soft_threshold

pytestmark = pytest.mark.usefixtures("x64", "unchecked_leaks")

ROUNDS, STEP = 60, 0.05
T = np.arange(1.0, ROUNDS + 1)
START = np.array([0.5, 0.3, 0.2])
STEPPERS = ["ftrl", "omd", "ftrl_plus", "omd_plus", "optimistic_ftrl", "optimistic_omd"]


def sequences():
    """Constant, alternating (which defeats the leader), turning late, rotating, and random."""
    direction, noise = np.array([1.0, -0.5, 0.0]), np.random.default_rng(0).normal(size=(ROUNDS, 3))
    for signs in (T**0, np.where(T == 1, 0.5, (-1) ** (T + 1)), np.sign(ROUNDS / 2.1 - T)):
        yield np.outer(signs, direction)
    yield np.stack([np.cos(T), np.sin(T), T**0], axis=1)
    yield from (noise, 30 * noise, noise / 100 + direction)


def weighted_sequences():
    return [(losses, alpha) for losses in sequences() for alpha in (T**0, T / 10)]


def played(player, losses, alpha, **setting):
    weights, record = fg.weights.sequence(alpha), ["move", "regret"]
    run = fg.online.play(player, START, losses, weights=weights, record=record, **setting)
    return (np.asarray(run.history[key]) for key in record)


def hints_for(name, losses):
    if "optimistic" not in name:
        return [None]
    return [np.vstack([0 * losses[:1], losses[:-1]]), losses, -losses, 0 * losses]


def stated_bound(name, moves, losses, hints, alpha, norm, dual):
    """The bound, less D(z*, start)/step."""
    if name.endswith("plus"):
        travelled = np.linalg.norm(np.diff(moves, axis=0, prepend=START[None]), norm, axis=1)
        return -np.cumsum(travelled**2) / (2 * STEP)
    surprise = losses if hints is None else losses - hints
    return STEP / 2 * np.cumsum((alpha * np.linalg.norm(surprise, dual, axis=1)) ** 2)


@pytest.mark.parametrize("name", STEPPERS)
def test_euclidean_bound_against_the_worst_comparator(name):
    for side, weight in [(1e6, 0.0), (0.6, 0.0), (0.6, 0.7), (1e6, 0.7)]:
        setting = {"constraint": fg.sets.Box(-side, side), "penalty": fg.penalties.L1(weight)}
        for losses, alpha in weighted_sequences():
            for hints in hints_for(name, losses):
                z, _ = played(getattr(players, name)(STEP), losses, alpha, hints=hints, **setting)
                total, summed = alpha.cumsum(), (alpha[:, None] * losses).cumsum(0)
                worst = soft_threshold(START - STEP * summed, STEP * weight * total[:, None])
                worst, psi = worst.clip(-side, side), weight * abs(z).sum(1)
                regret = np.cumsum(alpha * (np.sum(losses * z, 1) + psi))
                regret -= np.sum(summed * worst, 1) + total * weight * abs(worst).sum(1)
                bound = np.sum((worst - START) ** 2, 1) / (2 * STEP)
                bound += stated_bound(name, z, losses, hints, alpha, 2, 2)
                if name in ("ftrl", "omd"):
                    bound[:-1] -= np.cumsum(alpha[:-1] * np.diff(psi))
                assert np.all((regret <= bound + 1e-8)[:-1])
                if (side, weight) == (1e6, 0) and (hints is None or not hints.any()):
                    np.testing.assert_allclose(regret, bound, atol=1e-7)


@pytest.mark.parametrize("name", ["ftrl", "omd"])
def test_without_its_penalty_term_the_bound_is_false(name):
    setting = {"constraint": fg.sets.Box(-1.0, 1.0), "penalty": fg.penalties.L1(100.0)}
    _, regret = played(getattr(players, name)(STEP), np.zeros((ROUNDS, 3)), T**0, **setting)
    assert regret[-1] > 10 * START @ START / (2 * STEP)


@pytest.mark.parametrize("name", STEPPERS)
def test_entropic_bound_against_the_worst_comparator(name):
    player, ratios = getattr(players, name)(STEP, fg.mirrors.Entropy()), []
    even = np.outer((-1) ** T, [1.0, -1.0, -1.0])  # splits the start's mass in two
    for losses, alpha in [*weighted_sequences(), (even, T**0)]:
        for hints in hints_for(name, losses):
            z, _ = played(player, losses, alpha, hints=hints, constraint=fg.sets.Simplex())
            logs = np.log(START) - STEP * (alpha[:, None] * losses).cumsum(0)
            excess = np.cumsum(alpha * np.sum(losses * z, 1)) + np.logaddexp.reduce(logs, 1) / STEP
            bound = stated_bound(name, z, losses, hints, alpha, 1, np.inf)
            assert np.all(excess <= bound + 1e-9)
            if losses is even and (hints is None or not hints.any()):
                ratios.append(excess[-1] / bound[-1])
    np.testing.assert_allclose(ratios, 1, atol=0.01)


def test_ftl_on_strongly_convex_losses():
    convexity = 0.7
    for side in (1e6, 0.6):
        setting = {"constraint": fg.sets.Box(-side, side), "penalty": fg.penalties.SquaredL2(0.7)}
        for losses, alpha in weighted_sequences():
            z, regret = played(players.ftl(), losses, alpha, **setting)
            squares = np.sum((losses + convexity * z) ** 2, 1)
            bound = np.cumsum(alpha**2 * squares / (2 * convexity * alpha.cumsum()))
            assert np.all(regret <= bound + 1e-8)
            if side == 1e6:
                np.testing.assert_allclose(regret, bound)


def test_ftl_on_a_strongly_convex_set():
    radius, ratios = np.linalg.norm(START), []
    for losses in [*sequences(), np.tile(START, (ROUNDS, 1))]:
        _, regret = played(players.ftl(), losses, T**0, constraint=fg.sets.L2Ball(radius))
        G = np.maximum.accumulate(np.linalg.norm(losses, axis=1))
        least = np.minimum.accumulate(np.linalg.norm(losses.cumsum(0), axis=1) / T)
        ratios.append(np.max(regret * least / (2 * G**2 * (1 + np.log(T) / 2) * radius)))
    assert 0.99 <= max(ratios) <= 1 + 1e-9


@pytest.mark.parametrize("player", [players.best_response(), players.ftl_plus()], ids=repr)
def test_prescient_leaders_have_no_regret(player):
    box = fg.sets.Box(-1, 1)
    regrets = [[*played(player, *pair, constraint=box)][1] for pair in weighted_sequences()]
    assert abs(np.max(regrets)) <= 1e-9


def test_optimistic_ftl_in_the_gradient_seat():
    class Script(players.Player):
        moves: jax.Array

        def move(self, seat, view, state):
            return self.moves[view.round - 1]

    def huber(x, width):
        return smoothness * jnp.where(abs(x) < width, x**2 / 2, width * (abs(x) - width / 2)).sum()

    smoothness, ratios = 3.0, []
    for moves, alpha in weighted_sequences():
        method = fg.Method(Script(moves), players.optimistic_ftl(), fg.weights.sequence(alpha))
        squares = np.sum(np.diff(moves, axis=0, prepend=START[None]) ** 2, 1)
        bound = smoothness / 2 * np.cumsum(alpha**2 / alpha.cumsum() * squares)
        for width in (0.2, 1e6):
            run = fg.play(huber, START, (width,), method=method, rounds=ROUNDS, record="regret_y")
            ratios.append(np.max(np.asarray(run.history["regret_y"]) * alpha.cumsum() / bound))
    assert 0.99 <= max(ratios) <= 1 + 1e-9
