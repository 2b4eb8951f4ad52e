"""What every optimizer promises to an optax training loop."""

import functools
import inspect
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fgjax as fg

BALL = fg.sets.L2Ball(10.0)
# Each takes one number, so that `inject_hyperparams` has something to trace.
OPTIMIZERS = {
    "transform": lambda rate: fg.optim.transform(fg.methods.accelerated_optimistic(1 / rate), BALL),
    "accelerate": lambda rate: fg.optim.accelerate(optax.adagrad(4 * rate), optimism=rate),
    "sgd": lambda rate: fg.optim.accelerated_sgd(rate, 1 - rate, warmup_steps=8 * rate),
    "adamw": lambda rate: fg.optim.accelerated_adamw(rate, b2=1 - rate, weight_decay=rate / 1e4),
    "parameter_free": lambda rate: fg.optim.parameter_free(optimism=rate),
    "muon": lambda rate: fg.optim.accelerated_muon(rate, 1 - rate, weight_decay=rate / 1e4),
    "shampoo": lambda rate: fg.optim.accelerated_shampoo(rate, momentum=rate, b2=1 - rate),
}
RATE, STEPS = 0.25, 300
MATRIX = np.float32([[1, -2, 0.5], [0, 1, 1]])
TARGET = {"w": MATRIX, "b": np.float32(3), "none": None, "empty": np.zeros((0, 2), "f")}
every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)


def zeros():
    return jax.tree.map(jnp.zeros_like, TARGET)


def gradient_at(params):
    return jax.tree.map(lambda x, c: (x - c).astype(x.dtype), params, TARGET)


def stepped(optimizer, params, state, spoilt=False):
    gradient = jax.tree.map(lambda g: jnp.where(spoilt, jnp.nan, g), gradient_at(params))
    updates, state = optimizer.update(gradient, state, params, unknown="ignored")
    chex.assert_trees_all_equal_dtypes(updates, params)
    return optax.apply_updates(params, updates), state


def trained(optimizer, params, steps=STEPS, spoilt_step=-1):
    @jax.jit
    def run(params):  # a scan refuses a state whose structure or dtypes change
        def step(carry, count):
            return stepped(optimizer, *carry, count == spoilt_step), None

        carry = params, optimizer.init(params)
        (params, state), _ = jax.lax.scan(step, carry, jnp.arange(steps))
        return fg.optim.eval_params(state, params), state

    return run(params)


@functools.cache
def bare(name):
    return trained(OPTIMIZERS[name](RATE), zeros())[0]


OWNED = {"w": True, "b": True, "none": None, "empty": False}
WRAPPERS = {
    "chain": (lambda make: optax.chain(optax.clip(1e6), make(RATE)), {}),
    "inject_hyperparams": (lambda make: optax.inject_hyperparams(make)(RATE), {}),
    "masked": (lambda make: optax.masked(make(RATE), OWNED), {}),
    "partition": (lambda make: optax.partition({True: make(RATE), False: make(RATE)}, OWNED), {}),
    "MultiSteps": (lambda make: optax.MultiSteps(make(RATE), 2), {"steps": 2 * STEPS}),
    "apply_if_finite": (
        lambda make: optax.apply_if_finite(make(RATE), 1),
        {"steps": STEPS + 1, "spoilt_step": 3},
    ),
}


@every_optimizer
def test_converges(name):
    chex.assert_trees_all_close(bare(name), TARGET, atol=2e-2)


# Muon's state is a part of Shampoo's, so the quick tests wrap only Shampoo.
SWEPT = [pytest.param(n, marks=pytest.mark.slow if n == "muon" else ()) for n in OPTIMIZERS]


@pytest.mark.parametrize("name", SWEPT)
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.slow
def test_a_wrapper_leaves_the_run_as_it_is(name, wrapper):
    wrap, options = WRAPPERS[wrapper]
    result, _ = trained(wrap(OPTIMIZERS[name]), zeros(), **options)
    chex.assert_trees_all_close(result, bare(name), atol=1e-5)


@every_optimizer
def test_map_params_reaches_exactly_the_parameter_shaped_state(name):
    optimizer = OPTIMIZERS[name](RATE)
    state = jax.eval_shape(optimizer.init, jnp.zeros(3))
    marks = optax.tree.map_params(
        optimizer, lambda _: (3,), state, transform_non_params=lambda _: ()
    )
    assert marks == jax.tree.map(lambda leaf: leaf.shape, state)


@every_optimizer
def test_donation_changes_nothing(name):
    optimizer, params = OPTIMIZERS[name](RATE), zeros()
    state = optimizer.init(params)
    kept = fg.optim.eval_params(state, params)
    step = jax.jit(functools.partial(stepped, optimizer), donate_argnums=(0, 1))
    for _ in range(STEPS):
        params, state = step(params, state)
    assert step._cache_size() == 1
    chex.assert_trees_all_close(fg.optim.eval_params(state, params), bare(name), atol=1e-5)
    chex.assert_trees_all_equal(kept, zeros())


@every_optimizer
@pytest.mark.parametrize("wide", [False, True])
def test_half_precision_has_float32_state(name, wide):
    optimizer = OPTIMIZERS[name](RATE)
    params = zeros() | {"w": jnp.zeros(MATRIX.shape, jnp.bfloat16)}
    with jax.enable_x64(wide):
        state = jax.eval_shape(optimizer.init, params)
        after = jax.eval_shape(functools.partial(stepped, optimizer), params, state)
        chex.assert_trees_all_equal_shapes_and_dtypes(after, (params, state))
        chex.assert_trees_all_equal_dtypes(
            jax.eval_shape(fg.optim.eval_params, state, params), params
        )
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"float32", "int32"}


def test_a_bfloat16_average_still_moves_after_ten_thousand_steps():
    optimizer = fg.optim.accelerated_sgd(1e-4)
    result, _ = trained(optimizer, optax.tree.cast(zeros(), jnp.bfloat16), steps=20_000)
    expected, _ = trained(optimizer, zeros(), steps=20_000)
    chex.assert_trees_all_close(optax.tree.cast(result, jnp.float32), expected, rtol=2**-8)


@every_optimizer
def test_lowers_for_accelerators(name):
    optimizer = OPTIMIZERS[name](RATE)
    step = jax.jit(functools.partial(stepped, optimizer))
    state = jax.eval_shape(optimizer.init, zeros())
    exported = jax.export.export(step, platforms=["cuda", "tpu"])(zeros(), state)
    assert "callback" not in exported.mlir_module()


@every_optimizer
@pytest.mark.slow
def test_params_are_required(name):
    optimizer = OPTIMIZERS[name](RATE)
    with pytest.raises(ValueError, match="needs the current `params`"):
        optimizer.update(zeros(), optimizer.init(zeros()))
    with pytest.raises(TypeError, match="`state` must come from.*in that order"):
        optimizer.update(zeros(), zeros(), optimizer.init(zeros()))


@pytest.mark.parametrize(
    ("factory", "arguments"),
    [
        (fg.optim.accelerate, [optax.sgd(0.1)]),
        (fg.optim.accelerated_sgd, [optax.linear_schedule(0.1, 0.2, 10)]),
        (fg.optim.accelerated_adamw, [0.1]),
        (fg.optim.accelerated_muon, [0.1]),
        (fg.optim.accelerated_shampoo, [0.1]),
        (fg.optim.parameter_free, []),
        (fg.optim.transform, [fg.methods.nesterov(1.0)]),
    ],
)
def test_every_default_can_be_injected(factory, arguments):
    problem = {"constraint": BALL} if "constraint" in inspect.signature(factory).parameters else {}
    optimizer = optax.inject_hyperparams(factory)(*arguments, **problem)
    params = optax.tree.cast(zeros(), jnp.bfloat16)
    state = optimizer.init(params)
    _, after = jax.eval_shape(functools.partial(stepped, optimizer), params, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(after.inner_state, state.inner_state)


SHARDED = """
import jax, jax.numpy as jnp
from fgjax import optim
for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
    rows = jax.NamedSharding(jax.make_mesh((2,), ("x",), (kind,)), jax.P("x"))
    params = jax.device_put(jnp.ones((4, 3)), rows)
    for optimizer in optim.accelerated_adamw(0.1), optim.parameter_free():
        state = optimizer.init(params)
        updates, after = jax.jit(optimizer.update)(params, state, params)
        leaves = jax.tree.leaves((state, updates, after, optim.eval_params(after, params)))
        assert all(leaf.sharding.is_equivalent_to(rows, 2) for leaf in leaves if leaf.ndim)
    kernel = jax.random.normal(jax.random.key(0), (4, 2, 3))
    for optimizer in optim.accelerated_muon(0.1), optim.accelerated_shampoo(0.1):
        params, update = jax.device_put(kernel, rows), jax.jit(optimizer.update)
        state = optimizer.init(params)
        updates, after = update(params, state, params)
        leaves = jax.tree.leaves((state, updates, after, optim.eval_params(after, params)))
        assert all(x.sharding.is_equivalent_to(rows, 3) for x in leaves if x.shape == kernel.shape)
        whole, _ = update(kernel, optimizer.init(kernel), kernel)
        assert abs(jax.device_get(updates) - jax.device_get(whole)).max() < 1e-6
"""


@pytest.mark.slow
def test_state_is_sharded_like_the_parameters():
    # The number of devices is fixed when JAX starts.
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)


AFTERWARDS = {
    "plateau": lambda tx: optax.chain(tx, optax.contrib.reduce_on_plateau()),
    "scale": lambda tx: optax.chain(optax.clip(1.0), tx, optax.scale(0.5)),
    "freeze": lambda tx: optax.chain(tx, optax.freeze({"w": True, "b": False})),
    "named": lambda tx: optax.named_chain(("z", tx), ("a", optax.clip(0.1))),
    "nested": lambda tx: optax.MultiSteps(optax.chain(optax.chain(tx), optax.ema(0.9)), 2),
    "partition": lambda tx: optax.chain(optax.partition({0: tx}, 0), optax.clip(0.1)),
    "overlap": lambda tx: optax.chain(tx, optax.masked(optax.ema(0.9), {"w": True, "b": False})),
    "mechanize": optax.contrib.mechanize,
}


@pytest.mark.parametrize("name", AFTERWARDS)
def test_changing_the_updates_afterwards_is_warned_of(name):
    optimizer = AFTERWARDS[name](fg.optim.accelerated_adamw(0.1))
    params = {"w": jnp.ones(2), "b": jnp.ones(())}
    with pytest.warns(UserWarning, match="optimizer last in the chain"):
        jax.eval_shape(lambda: fg.optim.eval_params(optimizer.init(params), params))


def test_a_chain_of_optimizers_for_different_leaves_needs_no_warning():
    params = {"w": jnp.ones(2), "b": jnp.ones(()), "c": jnp.ones(())}
    parts = {
        "w": fg.optim.accelerated_sgd(0.1, constraint=fg.sets.Box(2.0, 3.0)),
        "b": fg.optim.parameter_free(),
        "c": optax.adam(0.1),
    }
    masked = [optax.masked(tx, {key: key == name for key in params}) for name, tx in parts.items()]
    found = jax.jit(lambda: fg.optim.eval_params(optax.chain(*masked).init(params), params))()
    chex.assert_trees_all_close(found, params | {"w": jnp.full(2, 2.0)})
