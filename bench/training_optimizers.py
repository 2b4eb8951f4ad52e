"""The optimizers that the training benchmark compares, and what is tuned in each."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax

import fgjax as fg

STEPS = 600
TRIALS = 7
RATE_TRIALS = 4  # where only the rate is tuned


class Entry(NamedTuple):
    """`make(rate, **setting)`, where tuning starts, and the changes that it tries in order."""

    make: Callable
    rate: float | None  # None if there is nothing to tune
    setting: dict = {}
    changes: tuple = ()
    evaluated: Callable = fg.optim.eval_params
    scheduled: bool = False  # if so, only the end of a run counts
    steps: int = STEPS
    trials: int = TRIALS


def decayed(rate, steps, warmup, cosine=0.0):
    """A linear warm-up, then a linear or cosine decay to 0. Any argument may be traced."""

    def schedule(count):
        progress = jnp.clip((count - warmup * steps) / ((1 - warmup) * steps), 0, 1)
        decay = jnp.where(cosine, (1 + jnp.cos(jnp.pi * progress)) / 2, 1 - progress)
        return rate * jnp.minimum((count + 1) / (warmup * steps), 1) * decay

    return schedule


def adamw(rate, warmup, cosine, **setting):
    return optax.adamw(decayed(rate, STEPS, warmup, cosine), **setting)


def schedule_free(rate, warmup, **setting):
    def warmed(count):  # as its `warmup_steps`, which cannot be traced
        return rate * jnp.minimum((count + 1) / (warmup * STEPS), 1)

    return optax.contrib.schedule_free_adamw(warmed, **setting)


def scheduled(make, rate, setting, changes, steps=STEPS, trials=TRIALS):
    return Entry(make, rate, setting, changes, lambda state, params: params, True, steps, trials)


def muon(steps):
    """optax's Muon, with the same leaves given to Adam as in `accelerated_muon`."""

    def make(rate, warmup, adam_scale, **setting):
        return optax.contrib.muon(
            decayed(rate, steps, warmup),
            adam_learning_rate=decayed(adam_scale * rate, steps, warmup),
            adam_b2=0.99,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=fg.optim.matrix_axes,
            **setting,
        )

    setting = {"warmup": 0.05, "adam_scale": 3.0, "beta": 0.9, "weight_decay": 0.1}
    changes = {"beta": 0.8}, {"adam_scale": 1.5}, {"adam_b1": 0.6}, {"adam_scale": 1.0}
    changes += {"weight_decay": 0.01}, {"warmup": 0.15}
    return scheduled(make, 0.025, setting | {"adam_b1": 0.9}, changes, steps, TRIALS + 2)


def matrix_optimizer(make, **options):
    """Its defaults, and the weight decay that the manual advises. Only the rate is tuned."""
    return Entry(functools.partial(make, weight_decay=0.1, **options), 0.05, trials=RATE_TRIALS)


def nesterov(rate, warmup, cosine, momentum):
    return optax.sgd(decayed(rate, STEPS, warmup, cosine), momentum, nesterov=True)


def wrapped_muon(rate):
    """The manual's way to wrap a learner."""

    def schedule(count):
        return rate * jnp.minimum((count + 1) / 20, 1) / jnp.sqrt(1 + count / 100)

    inner = optax.contrib.muon(
        schedule,
        beta=0.8,
        weight_decay=0.1,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=fg.optim.matrix_axes,
    )
    return fg.optim.accelerate(inner, optimism=0.4, weight_power=3)


MAIN = {
    "AdamW with decay": scheduled(
        adamw,
        0.0125,
        {"warmup": 0.1, "cosine": 0.0, "b1": 0.9, "b2": 0.99, "weight_decay": 0.1},
        ({"warmup": 0.3}, {"b1": 0.8}, {"cosine": 1.0}, {"weight_decay": 0.01}),
    ),
    "Schedule-free AdamW": Entry(
        schedule_free,
        0.025,
        {"warmup": 0.1, "b1": 0.9, "b2": 0.99, "weight_decay": 0.1},
        ({"warmup": 0.3}, {"b1": 0.8}, {"weight_decay": 0.01}, {"b2": 0.95}),
        optax.contrib.schedule_free_eval_params,
    ),
    "Muon with decay": muon(STEPS),
    "Muon with decay, 300 steps": muon(STEPS // 2),
    "`accelerated_adamw`": Entry(
        fg.optim.accelerated_adamw,
        0.025,
        {"warmup_steps": 100.0, "b1": 0.75, "b2": 0.99, "weight_decay": 0.1},
        ({"warmup_steps": 30.0}, {"b1": 0.85}, {"weight_decay": 0.01}, {"b2": 0.95}),
    ),
    "`accelerated_muon`": matrix_optimizer(fg.optim.accelerated_muon),
    "`accelerated_shampoo`": matrix_optimizer(fg.optim.accelerated_shampoo),
}
# Left off the tasks on text, whose runs are the long ones.
OTHERS = {
    "Nesterov SGD with decay": scheduled(
        nesterov,
        0.2,
        {"warmup": 0.1, "cosine": 0.0, "momentum": 0.9},
        ({"warmup": 0.3}, {"momentum": 0.8}, {"cosine": 1.0}, {"momentum": 0.95}),
    ),
    "`accelerated_sgd`": Entry(
        fg.optim.accelerated_sgd,
        1.6,
        {"warmup_steps": 60.0, "b1": 0.9, "weight_power": 1.0},
        ({"warmup_steps": 180.0}, {"b1": 0.8}, {"weight_power": 3.0}, {"b1": 0.95}),
    ),
    "Prodigy with decay": scheduled(
        lambda rate: optax.contrib.prodigy(decayed(1.0, STEPS, 0.05, 1.0), safeguard_warmup=True),
        None,
        {},
        (),
    ),
    "`parameter_free`": Entry(lambda rate: fg.optim.parameter_free(), None),
}
WRAPPED = {
    "`accelerate(muon(0.02))`": Entry(
        lambda rate: fg.optim.accelerate(optax.contrib.muon(0.02)), None
    ),
    "`accelerate` as in the manual": Entry(lambda rate: wrapped_muon(0.05), None),
}

_SHORT = {"mu_dtype": jnp.bfloat16, "root_dtype": jnp.bfloat16}
# Each runs at the rate that was found for the optimizer named before its comma.
BFLOAT16 = {
    "`accelerated_muon`, bfloat16": matrix_optimizer(
        fg.optim.accelerated_muon, mu_dtype=jnp.bfloat16
    ),
    "`accelerated_shampoo`, bfloat16": matrix_optimizer(fg.optim.accelerated_shampoo, **_SHORT),
}
ENTRIES = {
    "transformer": MAIN | WRAPPED | BFLOAT16,
    "cnn": MAIN | OTHERS | BFLOAT16,
    "mlp": MAIN | OTHERS | BFLOAT16,
    "wide transformer": MAIN,
    "gru": MAIN,
}
