"""Training with Flax, and resuming from Orbax checkpoints."""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization

import fgjax as fg

# Users' checkpoints look like these. Never write them again: what breaks these breaks those.
FIXTURE = Path(__file__).parent / "fixtures" / "optimizers_after_3_steps"
MATRIX_FIXTURE = FIXTURE.with_name("matrix_optimizers_after_12_steps")
KERNEL_FIXTURE = FIXTURE.with_name("kernel_after_12_steps")

SETTINGS = {"weight_power": 1, "warmup_steps": 2, "step_decay": 0.25}
OPTIMIZERS = {
    "adamw": fg.optim.accelerated_adamw(0.1, 0.8, 0.99, **SETTINGS),
    "sgd": fg.optim.accelerated_sgd(0.1, 0.9, **SETTINGS),
    "accelerate": fg.optim.accelerate(optax.adagrad(0.1), 0.1, weight_power=1),
    "parameter_free": fg.optim.parameter_free(optimism=0.1, initial_distance=0.1),
    "frank_wolfe": fg.optim.transform(fg.methods.frank_wolfe(), fg.sets.L2Ball(1.0)),
    "extragradient": fg.optim.transform(fg.methods.extragradient(1.0)),
    "infinite_memory": fg.optim.transform(fg.methods.nesterov_infinite_memory(1.0)),
}


@jax.jit
def initial():
    params = {"w": jnp.array([0.5, -0.5])}
    return {name: (params, optimizer.init(params)) for name, optimizer in OPTIMIZERS.items()}


@jax.jit
def step(runs):
    def advanced(optimizer, params, state):
        updates, state = optimizer.update({"w": params["w"] - jnp.array([1, 2])}, state, params)
        return optax.apply_updates(params, updates), state

    return {name: advanced(OPTIMIZERS[name], *run) for name, run in runs.items()}


def after(steps, runs, step=step):
    for _ in range(steps):
        runs = step(runs)
    return runs


def save(directory, runs):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(directory, runs)


def restored(directory):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(directory, initial())


def test_a_resumed_run_equals_the_unbroken_run(tmp_path):
    save(tmp_path / "saved", after(3, initial()))
    chex.assert_trees_all_equal(after(4, restored(tmp_path / "saved")), after(7, initial()))


def test_the_committed_checkpoint_still_resumes():
    chex.assert_trees_all_close(after(4, restored(FIXTURE)), after(7, initial()), atol=1e-6)


MATRIX_SETTINGS = SETTINGS | {"b1": 0.6, "momentum": 0.8, "adam_scale": 3.0, "weight_decay": 0.1}
MATRIX_OPTIMIZERS = {
    "muon": fg.optim.accelerated_muon(0.1, **MATRIX_SETTINGS),
    "shampoo": fg.optim.accelerated_shampoo(0.1, b2=0.95, block_size=4, **MATRIX_SETTINGS),
}
SHAPES = {"embedding": (5, 2), "kernel": (6, 2, 2), "bias": (2,)}


def matrix_runs():
    """The two optimizers at step 0, the function that takes both a step further, and the loss."""
    random = np.random.default_rng(0)
    params, target = (
        {name: random.normal(size=shape).astype("f") for name, shape in SHAPES.items()}
        for _ in range(2)
    )

    def advanced(optimizer, params, state):
        updates, state = optimizer.update(optax.tree.sub(params, target), state, params)
        return optax.apply_updates(params, updates), state

    def loss(params, state):
        return optax.tree.norm(optax.tree.sub(state.average, target), squared=True)

    start = jax.jit(lambda: {k: (params, tx.init(params)) for k, tx in MATRIX_OPTIMIZERS.items()})
    step = jax.jit(lambda runs: {k: advanced(MATRIX_OPTIMIZERS[k], *runs[k]) for k in runs})
    return start(), step, jax.jit(lambda runs: {k: loss(*run) for k, run in runs.items()})


def test_the_committed_checkpoint_of_the_matrix_optimizers_resumes_with_no_jump():
    """The release that wrote it took slightly other steps, so today's own run is only near."""
    start, step, loss = matrix_runs()
    with ocp.StandardCheckpointer() as checkpointer:
        resumed = checkpointer.restore(MATRIX_FIXTURE, start)
    unbroken = after(12, start, step)
    for _ in range(20):
        before, resumed, unbroken = loss(resumed), step(resumed), step(unbroken)
        assert all(loss(resumed)[name] < before[name] for name in before)
        chex.assert_trees_all_close(loss(resumed), loss(unbroken), rtol=0.05)


KERNEL_OPTIMIZERS = {
    "muon": fg.optim.accelerated_muon(0.05, warmup_steps=2),
    "shampoo": fg.optim.accelerated_shampoo(0.05, warmup_steps=2),
}
KERNEL = np.random.default_rng(0).normal(size=(5, 5, 2, 4)).astype("f") / 7


def kernel_start():
    params = {"Conv_0": {"kernel": jnp.asarray(KERNEL)}}
    return {name: (params, tx.init(params)) for name, tx in KERNEL_OPTIMIZERS.items()}


@jax.jit
def kernel_step(runs):
    def advanced(optimizer, params, state):
        noise = jax.random.normal(jax.random.key(state.rounds), KERNEL.shape)
        gradient = jax.tree.map(lambda x: x + noise, params)
        updates, state = optimizer.update(gradient, state, params)
        return optax.apply_updates(params, updates), state

    return {name: advanced(KERNEL_OPTIMIZERS[name], *run) for name, run in runs.items()}


@pytest.mark.parametrize("library", ["orbax", "flax"])
def test_a_checkpoint_of_a_kernel_in_its_squarest_cut_still_resumes(library):
    """The second release wrote it, with the moves that its own next four steps made."""
    start = jax.jit(kernel_start)()
    moves = {name: np.zeros((4, *KERNEL.shape), "f") for name in start}
    target = {"runs": start, "moves": moves}
    if library == "orbax":
        with ocp.StandardCheckpointer() as checkpointer:
            saved = checkpointer.restore(KERNEL_FIXTURE, target)
    else:
        saved = serialization.from_bytes(
            target, KERNEL_FIXTURE.with_suffix(".msgpack").read_bytes()
        )
    runs, expected = saved["runs"], saved["moves"]

    def move(name):
        return runs[name][1].memory["move"]["Conv_0"]["kernel"]

    for count in range(4):
        before = {name: move(name) for name in runs}
        runs = kernel_step(runs)
        # Shampoo keeps its factors and so their cut. Muon's state suits any, so it takes today's.
        for name, likeness in ("shampoo", 0.9), ("muon", 0.7):
            new, old = (move(name) - before[name]).ravel(), expected[name][count].ravel()
            assert likeness < np.linalg.norm(new) / np.linalg.norm(old) < 1 / likeness
            assert new @ old > likeness * np.linalg.norm(new) * np.linalg.norm(old)


def test_a_saved_run_keeps_its_choice_of_matrices():
    params = {"w": jnp.eye(2) + 1, "v": jnp.eye(2) + 2}
    before = fg.optim.accelerated_shampoo(0.05, matrices={"w": False})
    today = fg.optim.accelerated_shampoo(0.05, matrices={"v": False})
    state = before.init(params)
    chex.assert_trees_all_equal(
        *(jax.jit(tx.update)(params, state, params) for tx in (before, today))
    )
    with pytest.raises(ValueError, match="`matrices` and `block_size`"):
        fg.optim.accelerated_shampoo(0.05, block_size=1).update(params, state, params)


def test_eval_params_takes_an_nnx_model():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(2, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    )
    optimizer = nnx.Optimizer(model, fg.optim.accelerated_sgd(0.5), wrt=nnx.Param)
    start = np.array(model.layers[0].kernel[...])
    for _ in range(2):
        optimizer.update(model, jax.tree.map(jnp.ones_like, nnx.state(model, nnx.Param)))
    trained = fg.optim.eval_params(optimizer.opt_state, model)
    # The moves are 1/2 and 1 from the start, and have the weights 1 and 2.
    np.testing.assert_allclose(trained.layers[0].kernel[...], start - 5 / 6, atol=1e-6)
    assert not np.allclose(model.layers[0].kernel[...], start - 5 / 6)
    assert trained(jnp.ones((4, 2))).shape == (4, 3)


@pytest.mark.parametrize(
    "tx",
    [
        fg.optim.accelerated_adamw(0.05),
        fg.optim.parameter_free(),
        fg.optim.accelerated_muon(0.05),
        fg.optim.accelerated_shampoo(0.05),
    ],
)
@pytest.mark.slow
def test_a_flax_model_trains(tx):
    x = np.linspace(-1, 1, 32, dtype="f")[:, None]
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(x) - x**2) ** 2)

    @nnx.jit
    def train_step(model, optimizer):
        optimizer.update(model, nnx.grad(loss)(model))

    for _ in range(400):
        train_step(model, optimizer)
    trained = nnx.clone(model)
    nnx.update(trained, fg.optim.eval_params(optimizer.opt_state, nnx.state(model, nnx.Param)))
    assert loss(trained) < 1e-3 and loss(trained) != loss(model)
