"""`fg.optim` against optax's optimizers: `python -m bench.training [--timing]`."""

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fgjax as fg
from bench.report import save, table
from bench.training_tasks import TASKS

RATES = [2.0**power for power in range(-10, 8)]
SEEDS = (0, 1, 2)
WARMUPS = (100, 30)


class Entry(NamedTuple):
    """`make(rate, steps, **setting)` and the options to tune, each with its usual value first."""

    make: Callable
    options: dict[str, tuple] = {}
    evaluated: Callable = lambda state, params: params
    rates: list[float] = RATES

    def settings(self):
        rows = itertools.product(*self.options.values())
        return [dict(zip(self.options, row, strict=True)) for row in rows]


def cosine(rate, steps, warmup):
    # As `optax.warmup_cosine_decay_schedule`, whose rate and warm-up cannot be traced.
    def schedule(count):
        progress = jnp.clip((count - warmup) / (steps - warmup), 0, 1)
        return rate * jnp.minimum(count / warmup, 1) * (1 + jnp.cos(jnp.pi * progress)) / 2

    return schedule


def adamw(rate, steps, warmup, b2):
    return optax.adamw(cosine(rate, steps, warmup), b2=b2, weight_decay=0.0)


def nesterov(rate, steps, warmup):
    return optax.sgd(cosine(rate, steps, warmup), momentum=0.9, nesterov=True)


def schedule_free(rate, steps, warmup, b1, b2):
    def warmed(count):  # as its `warmup_steps`, which cannot be traced
        return rate * jnp.minimum(count / warmup, 1)

    return optax.contrib.schedule_free_adamw(warmed, b1=b1, b2=b2)


def prodigy(rate, steps, warmup):
    return optax.contrib.prodigy(cosine(rate, steps, warmup), safeguard_warmup=True)


def ours(optimizer, **fixed):
    return Entry(lambda rate, steps: optimizer(rate, **fixed), evaluated=fg.optim.eval_params)


ENTRIES = {
    "adamw, cosine": Entry(adamw, {"warmup": WARMUPS, "b2": (0.999, 0.99)}),
    "sgd, Nesterov, cosine": Entry(nesterov, {"warmup": WARMUPS}),
    "schedule_free_adamw": Entry(
        schedule_free,
        {"warmup": WARMUPS, "b1": (0.9, 0.8), "b2": (0.999, 0.99)},
        optax.contrib.schedule_free_eval_params,
    ),
    "accelerated_adamw": ours(fg.optim.accelerated_adamw),
    "accelerated_adamw, tuned": Entry(
        lambda rate, steps, **setting: fg.optim.accelerated_adamw(rate, **setting),
        {"warmup_steps": WARMUPS, "b1": (0.75, 0.85), "b2": (0.99, 0.999)},
        fg.optim.eval_params,
    ),
    "accelerated_adamw, step_decay=0": ours(fg.optim.accelerated_adamw, step_decay=0.0),
    "accelerated_sgd": ours(fg.optim.accelerated_sgd),
    "prodigy": Entry(lambda rate, steps: optax.contrib.prodigy(), rates=[1.0]),
    "prodigy, cosine": Entry(prodigy, {"warmup": (*WARMUPS, 1)}, rates=[1.0]),
    "parameter_free": ours(lambda rate: fg.optim.parameter_free())._replace(rates=[1.0]),
}


def start(task, seed):
    """The first parameters, and the rows of every batch."""
    model_key, batch_key = jax.random.split(jax.random.key(seed))
    batches = jax.random.randint(batch_key, (task.steps, task.batch_size), 0, len(task.train[0]))
    return task.init(model_key), batches


def train(task, entry, params, batches, rate, setting):
    optimizer = entry.make(rate, task.steps, **setting)

    def step(carry, rows):
        params, state = carry
        gradient = jax.grad(task.objective)(params, [part[rows] for part in task.train])
        updates, state = optimizer.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return entry.evaluated(state, params)


def tuned(task, entry, scores):
    """Every rate in the usual setting, then the other settings at and beside the best rate."""
    run = jax.jit(functools.partial(train, task, entry))
    starts = [start(task, seed) for seed in SEEDS]

    def trial(rate, setting):
        figures = np.array([scores(run(*each, rate, setting)) for each in starts], float)
        loss, held_out_loss, accuracy = np.nan_to_num(figures.mean(0), nan=np.inf).tolist()
        return {
            "rate": rate,
            "setting": setting,
            "loss": loss,
            "loss_by_seed": figures[:, 0].tolist(),
            "held_out_loss": held_out_loss,
            "held_out_accuracy": accuracy,
        }

    usual, *others = entry.settings()
    sweep = [trial(rate, usual) for rate in entry.rates]
    at = int(np.argmin([result["loss"] for result in sweep]))
    near = entry.rates[max(at - 1, 0) : at + 2]
    more = [trial(rate, setting) for setting in others for rate in near]
    best = min(sweep + more, key=lambda result: result["loss"])
    if len(entry.rates) > 1 and best["rate"] in (RATES[0], RATES[-1]):
        raise RuntimeError(f"The best rate, {best['rate']}, is at the edge of the grid.")
    by_rate = {result["rate"]: result["loss"] for result in sweep if result["loss"] < 1e30}
    return best | {"usual_setting_loss_by_rate": by_rate}


def scorer(task):
    @jax.jit
    def scores(params):
        held_out = task.loss(params, task.held_out), task.accuracy(params, task.held_out)
        return task.objective(params, task.train), *held_out

    return scores


def step_times(task, names, repeats=11):
    """Median microseconds a step, gradient included. Interleaved, so that load hits all alike."""
    task = task._replace(steps=200)
    inputs = (*start(task, 0), 2.0**-7)

    def compiled(name):
        entry = ENTRIES[name]
        run = jax.jit(functools.partial(train, task, entry, setting=entry.settings()[0]))
        return run.lower(*inputs).compile()

    with ThreadPoolExecutor(2) as pool:  # compiling takes longer than measuring
        runs = dict(zip(names, pool.map(compiled, names), strict=True))
    seconds = {name: [] for name in names}
    for _, (name, run) in itertools.product(range(repeats), runs.items()):
        began = time.perf_counter()
        jax.block_until_ready(run(*inputs))
        seconds[name].append(time.perf_counter() - began)
    return {name: 1e6 * statistics.median(times) / task.steps for name, times in seconds.items()}


def report(file, results, cell):
    save(file, results)
    rows = [
        {"Optimizer": name} | {title: cell(task, name) for title, task in results.items()}
        for name in next(iter(results.values()))
    ]
    print(table(rows))


def time_cell(times, name):
    return f"{times[name]:.0f} µs ({times[name] / times['adamw, cosine']:.2f}×)"


def loss_cell(results, name):
    return f"{results[name]['loss']:.4f} ({results[name]['held_out_accuracy']:.1%})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--timing", action="store_true", help="measure only the time of a step")
    if parser.parse_args().timing:
        names = [
            name for name in ENTRIES if not name.startswith(("accelerated_adamw,", "prodigy,"))
        ]
        times = {title: step_times(make(), names) for title, make in TASKS.items()}
        report("training_time", times, time_cell)
        return
    results = {}
    for title, make in TASKS.items():
        task = make()
        scores = scorer(task)
        results[title] = {name: tuned(task, entry, scores) for name, entry in ENTRIES.items()}
    report("training", results, loss_cell)


if __name__ == "__main__":
    main()
