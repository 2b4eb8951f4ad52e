"""The weight rules against their definitions, and over very long runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax import players, weights

T = np.arange(1.0, 51)


class Harmonic(weights.WeightRule):
    def propose(self, round, last, state):
        total = jnp.where(round == 1, 0, 1 / last.inverse_total) + 1 / round
        return weights.Weight(1 / round / total, 1 / total)


RULES = {
    "uniform": (weights.uniform(), T**0),
    "linear": (weights.linear(), T),
    "polynomial": (weights.polynomial(7.5), T**7.5),
    "geometric": (weights.geometric(0.2, 3.0), np.diff(3 / 0.8 ** (T - 1), prepend=0)),
    "sequence": (weights.sequence([2.0, 1.0, 5.0]), np.array([2.0, 1.0] + 48 * [5.0])),
    "a user's": (Harmonic(), 1 / T),
}


@jax.jit
def proposals(rule, rounds):
    def next_weight(last, round):
        weight = weights.Weight(
            *(jnp.asarray(x, round.dtype) for x in rule.propose(round, last, None))
        )
        return weight, weight

    one = jnp.ones_like(rounds[0])
    return jax.lax.scan(next_weight, weights.Weight(one, one), rounds)[1]


@pytest.mark.parametrize("name", RULES)
def test_a_rule_is_its_definition(name, x64):
    rule, alpha = RULES[name]
    expected = [alpha / alpha.cumsum(), 1 / alpha.cumsum()]
    np.testing.assert_allclose(proposals(rule, T), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "name, last_share",
    [("uniform", 1e-6), ("linear", 2e-6), ("polynomial", 8.5e-6), ("geometric", 0.2)],
)
def test_a_million_rounds_in_single_precision(name, last_share):
    found = np.array(proposals(RULES[name][0], np.arange(1, 10**6 + 1, dtype=np.float32)))
    assert np.all((found > 0) & (found <= 1))
    np.testing.assert_allclose(found[0, -1], last_share, rtol=1e-2)


@pytest.mark.parametrize(
    "method",
    [
        fg.methods.adaptive_frank_wolfe(),
        fg.methods.nesterov_strongly_convex(2.0, 2.0),
        fg.Method(players.best_response(), players.ftl(), weights.short_step_search()),
        fg.Method(players.omd_plus(1.0), players.optimistic_ftl(), weights.smoothness_search()),
        fg.Method(players.omd_plus(0.1), players.ftl(), weights.geometric(0.1)),
    ],
    ids=lambda method: type(method.weights).__name__,
)
def test_a_game_with_exploding_weights_stays_finite_for_a_million_rounds(method):
    box = fg.sets.Box(-1, 1)
    run = fg.play(lambda x: (x - 3) ** 2, 0.0, method=method, rounds=10**6, constraint=box)
    np.testing.assert_allclose([run.x, run.value, run.gap], [1, 4, 0], atol=1e-4)
    assert np.isfinite(run.y)


def test_a_users_rule_can_settle_after_the_moves(x64):
    class LineSearch(weights.WeightRule):
        smoothness: float

        def propose(self, round, last, state):
            return last

        def settle(self, weight, state, outcome):
            square = jnp.sum((outcome.move - outcome.average) ** 2)
            share = jnp.clip(outcome.gain() / (self.smoothness * square), 0, 1)
            return weights.Verdict(weight._replace(share=share), state)

    method = fg.Method(players.best_response(), players.ftl(), LineSearch(2.0))
    run = fg.play(
        lambda x: (x - 0.3) ** 2, -1.0, method=method, rounds=1, constraint=fg.sets.Box(-1, 1)
    )
    np.testing.assert_allclose(run.x, 0.3)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: weights.polynomial(-1.0), "at least 0"),
        (lambda: weights.geometric(1.0), "between 0 and 1"),
        (lambda: weights.geometric(0.5, first=0.0), "above 0"),
        (lambda: weights.sequence([1.0, 0.0]), "above 0"),
        (lambda: weights.sequence(1.0), "one weight a round"),
    ],
)
def test_a_rule_checks_its_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
