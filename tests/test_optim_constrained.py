"""`fg.optim.constrained`, against closed forms, a recurrence in NumPy and CVXPY."""

import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import fgjax as fg
from fgjax.optim import constrained, eval_params, multipliers

pytestmark = pytest.mark.usefixtures("unchecked_leaks")

# Users' checkpoints look like this one. Never write it again.
FIXTURE = Path(__file__).parent / "fixtures" / "constrained_after_3_steps"
TARGET = np.array([2.0, -1.0], "f")


def distance(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def stepper(optimizer, values=lambda x: x, loss=distance):
    def step(run, _=None):
        x, state = run
        gradient = jax.grad(lambda x: loss(x) + optax.tree.vdot(multipliers(state), values(x)))(x)
        updates, state = optimizer.update(gradient, state, x, constraints=values(x))
        return (optax.apply_updates(x, updates), state), None

    return step


def trained(optimizer, *problem, steps=2000):
    start = jnp.zeros(2), optimizer.init(jnp.zeros(2))
    (x, state), _ = jax.lax.scan(stepper(optimizer, *problem), start, length=steps)
    return eval_params(state, x), multipliers(state)


def around(optimizer, *args):
    return constrained(optimizer, jnp.zeros(2), 0.2, *args)


SGD = optax.sgd(0.1)
WRAPPED = {
    "optax": around(SGD),
    "ours": around(fg.optim.accelerated_sgd(0.3, b1=0.5, weight_power=3)),
    "in a chain": optax.chain(optax.clip(5.0), around(SGD)),
    "in MultiSteps": optax.MultiSteps(around(SGD), 2),
    "around MultiSteps": around(optax.MultiSteps(SGD, 2)),
    "injected": optax.inject_hyperparams(constrained)(SGD, jnp.zeros(2), rate=0.2),
    "scheduled": constrained(SGD, [0, 0], optax.linear_schedule(0.0, 0.2, 100)),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_it_finds_the_projection_and_its_multipliers(name):
    assert_allclose(trained(WRAPPED[name]), [[0, -1], [2, 0]], atol=2e-3)


@pytest.mark.parametrize("signs", [None, fg.sets.Box([0, -np.inf], np.inf)])
def test_equations_have_multipliers_of_either_sign(signs):
    assert_allclose(trained(around(SGD, signs)), [[0, 0], TARGET], atol=1e-4)


def test_constraints_may_be_a_pytree():
    optimizer = constrained(SGD, {"first": 0, "both": jnp.zeros((1, 2))}, 0.2)
    x, found = trained(optimizer, lambda x: {"first": x[0] - 1, "both": x[None] - 1.5})
    assert_allclose([*x, found["first"], *found["both"][0]], [1, -1, 1, 0, 0], atol=1e-4)


def test_the_simplex_gives_the_centre_of_the_smallest_circle():
    points = np.array([[0, 0], [2, 0], [1, 0.5]], "f")
    optimizer = constrained(SGD, jnp.zeros(3), 0.1, fg.sets.Simplex())
    x, shares = trained(optimizer, lambda x: ((x[None] - points) ** 2).sum(axis=1), lambda x: 0)
    assert_allclose([*x, *shares], [1, 0, 0.5, 0.5, 0], atol=1e-4)


def test_optimism_ends_the_circling_of_plain_ascent():
    def miss(optimism):
        optimizer = constrained(SGD, jnp.zeros(2), 0.2, None, optimism=optimism, jitter=None)
        return abs(trained(optimizer, lambda x: x, lambda x: x @ TARGET, steps=300)[0]).max()

    assert miss(10) < 1e-4 and miss(0) > 1


def fed(optimizer, values):
    """The multipliers after each row of constraint values."""

    def step(state, c):
        state = optimizer.update(0.0, state, 0.0, constraints=c)[1]
        return state, multipliers(state)

    return np.asarray(jax.lax.scan(step, optimizer.init(0.0), jnp.asarray(values, "float32"))[1])


@pytest.mark.parametrize("jitter", [None, 0.15])
def test_the_multipliers_follow_their_recurrence(jitter):
    values, expected = np.random.default_rng(0).normal(0.1, 1, (200, 2)), []
    centre, mean, last, gain = np.zeros(2), 0, np.zeros(2), 0.01 if jitter else 1
    for c in values:
        centre, mean = np.maximum(centre + 0.3 * gain * c, 0), (mean + c) / 2
        expected.append(np.maximum(centre + 10 * 0.3 * gain * mean, 0))
        if jitter:
            size = max(np.linalg.norm(last), np.linalg.norm(expected[-1]), 1e-30)
            jump, last = np.linalg.norm(expected[-1] - last) / size, expected[-1]
            gain = np.clip(gain * np.exp(0.1 * max(1 - (jump / jitter) ** 2, -2)), 1e-4, 1)
    found = fed(constrained(SGD, jnp.zeros(2), 0.3, jitter=jitter), values)
    assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_ignored(bad):
    clean, spoilt = [[1, 2], [2, 1], [1, 3]], [[1, 2], [bad, bad], [2, 1], [1, 3], [bad, 1]]
    for allowed in fg.sets.Simplex(), fg.sets.NonNegative():
        optimizer = around(SGD, allowed)
        found = fed(optimizer, spoilt)
        assert_allclose(found[[0, 2, 3]], fed(optimizer, clean), rtol=1e-6)
        assert np.isfinite(found).all() and (found[1] == found[0]).all()
    assert found[4, 0] == found[3, 0] and found[4, 1] != found[3, 1]


def test_a_value_that_would_overflow_is_ignored():
    assert fed(constrained(SGD, 1.0, 10.0, jitter=None), [3e38, 0]).tolist() == [1, 1]


def test_the_state_keeps_its_types_and_can_be_donated():
    optimizer = constrained(optax.adam(0.1), jnp.zeros(2, jnp.bfloat16), 0.2)
    x = jnp.ones(2, jnp.bfloat16)
    state = optimizer.init(x)
    types = jax.tree.map(jax.typeof, state)
    step = jax.jit(lambda state: optimizer.update(x, state, x, constraints=x)[1], donate_argnums=0)
    assert jax.tree.map(jax.typeof, step(step(state))) == types
    assert multipliers(optimizer.init(x)).dtype == jnp.float32
    zeroed = optax.tree.map_params(optimizer, lambda _: None, optimizer.init(x))
    assert zeroed.inner_state[0].mu is None and zeroed.multipliers.shape == (2,)


@pytest.mark.parametrize("inner", [SGD, fg.optim.accelerated_sgd(0.3, b1=0.5, weight_power=3)])
def test_a_flax_model_meets_its_limit(inner):
    model = nnx.Linear(1, 2, use_bias=False, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, constrained(inner, {"x": jnp.zeros(2)}, 0.2), wrt=nnx.Param)

    def step(_, carry):
        model, optimizer = carry
        prices = multipliers(optimizer.opt_state)

        def lagrangian(model):
            x = model(jnp.ones(1))
            return distance(x) + prices["x"] @ x, {"x": x}

        gradient, values = nnx.grad(lagrangian, has_aux=True)(model)
        optimizer.update(model, gradient, constraints=values)
        return carry

    model, optimizer = nnx.fori_loop(0, 2000, step, (model, optimizer))
    assert_allclose(eval_params(optimizer.opt_state, model)(jnp.ones(1)), [0, -1], atol=2e-3)
    assert isinstance(multipliers(optimizer.opt_state)["x"], jax.Array)


SAVED = {
    "ours": constrained(fg.optim.accelerated_sgd(0.1), jnp.ones(2), 5.0, optimism=10, jitter=0.15),
    "optax": constrained(
        optax.adam(0.1), jnp.ones(2), 5.0, fg.sets.Simplex(), optimism=10, jitter=0.15
    ),
}


def initial():
    return {
        name: (jnp.array([1.0, 2.0]), tx.init(jnp.array([1.0, 2.0]))) for name, tx in SAVED.items()
    }


@jax.jit
def advanced(runs, steps):
    def step(_, runs):
        return {name: stepper(SAVED[name])(run)[0] for name, run in runs.items()}

    return jax.lax.fori_loop(0, steps, step, runs)


def test_a_checkpoint_resumes(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", advanced(initial(), 3))
        checkpointer.wait_until_finished()
        fresh, committed = (
            checkpointer.restore(p, initial()) for p in (tmp_path / "saved", FIXTURE)
        )
    chex.assert_trees_all_equal(advanced(fresh, 4), advanced(initial(), 7))
    chex.assert_trees_all_close(advanced(committed, 4), advanced(initial(), 7), atol=1e-5)


def updated(state=None, **extra):
    optimizer = around(SGD)
    return optimizer.update(TARGET, state or optimizer.init(TARGET), TARGET, **extra)


CALL = r"update\(grads, state, params, constraints=c\)"


@pytest.mark.parametrize(
    "call, message",
    [
        (updated, f"is missing.*{CALL}"),
        (lambda: updated(constraint=TARGET), f"is missing.*{CALL}"),
        (lambda: updated(constraints=jnp.zeros(3)), rf"\(2,\). Found \(3,\).*{CALL}"),
        (lambda: updated(constraints=0.0), CALL),
        (lambda: updated(constraints={"c": TARGET}), CALL),
        (lambda: updated(constraints=distance), CALL),
        (lambda: updated(SGD.init(TARGET), constraints=TARGET), CALL),
        (lambda: around(optax.sgd), "`optimizer`"),
        (lambda: around(SGD, fg.sets.Simplex), "`multiplier_set`"),
        (lambda: around(SGD, fg.sets.Box(jnp.zeros(3), 1)), "`multiplier_set`"),
        (lambda: constrained(SGD, jnp.zeros(0), 0.1), "`first_multipliers`"),
        (lambda: constrained(SGD, [0, np.nan], 0.1), "`first_multipliers`"),
        (lambda: constrained(SGD, 0.0, -0.1), "`rate`"),
        (lambda: constrained(SGD, 0.0, 0.1, jitter=0), "`jitter`"),
        (lambda: multipliers(SGD.init(TARGET)), "holds 0"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, optax, fgjax as fg
jax.config.update("jax_num_cpu_devices", 2)
for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
    mesh = jax.make_mesh((2,), ("rows",), (kind,))
    x = jax.device_put(jnp.zeros(4), jax.NamedSharding(mesh, jax.P("rows")))
    optimizer = fg.optim.constrained(fg.optim.accelerated_sgd(0.3, weight_power=3), 0.0, 0.1)

    @jax.jit
    def step(x, state):
        gradient = x - 1 + fg.optim.multipliers(state)
        updates, state = optimizer.update(gradient, state, x, constraints=x.sum() - 2)
        return x + updates, state

    state, sharding = optimizer.init(x), x.sharding
    for _ in range(500):
        x, state = jax.block_until_ready(step(x, state))
    found = fg.optim.eval_params(state, x)
    assert found.sharding.is_equivalent_to(sharding, 1)
    np.testing.assert_allclose([*np.asarray(found), fg.optim.multipliers(state)], 0.5, atol=1e-3)
"""


@pytest.mark.slow
def test_parameters_stay_sharded():
    """In a process of its own, because devices are fixed when JAX starts."""
    subprocess.run([sys.executable, "-c", SHARDED], check=True, cwd=FIXTURE.parents[2], timeout=240)
