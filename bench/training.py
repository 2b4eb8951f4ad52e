"""`fg.optim` against optax's optimizers, on held-out loss: `python -m bench.training`.

Pin it to one core (`taskset -c 0`). docs/training_benchmarks.md gives the method and the results.
"""

import argparse
import json
import math
import platform
import time
from pathlib import Path

import jax
import numpy as np
import optax

from bench import training_report
from bench.report import load, save
from bench.training_optimizers import BFLOAT16, ENTRIES, RATE_TRIALS
from bench.training_report import STRETCH, TIMED
from bench.training_tasks import TASKS

SEEDS = (0, 1, 2)  # tuning uses the first


class Runs:
    """The training runs of one task. Each optimizer compiles once, and each run is kept."""

    def __init__(self, title, cache):
        self.title, self.task, self.cache = title, TASKS[title](), cache
        self.init, self.loss = jax.jit(self.task.init), jax.jit(self.task.loss)
        self.entries = ENTRIES[title]
        self.programs = {name: self._programs(entry) for name, entry in self.entries.items()}
        self.done = json.loads(cache.read_text()) if cache and cache.exists() else {}

    def _programs(self, entry):
        def start(params, rate, setting):
            return params, entry.make(rate, **setting).init(params)

        def stretch(carry, batches, rate, setting):
            def step(carry, batch):
                params, state = carry
                gradient = jax.grad(self.task.loss)(params, batch)
                updates, state = entry.make(rate, **setting).update(gradient, state, params)
                return (optax.apply_updates(params, updates), state), None

            (params, state), _ = jax.lax.scan(step, carry, batches)
            return (params, state), entry.evaluated(state, params)

        return jax.jit(start), jax.jit(stretch)

    def batches(self, seed):
        """Endless stretches of batches, the same for every optimizer."""
        random, data = np.random.default_rng(seed), jax.device_get(self.task.train)
        while True:
            rows = random.integers(len(data[0]), size=(STRETCH, self.task.batch_size))
            yield [part[rows] for part in data]

    def run(self, name, rate, setting, seed):
        """The last validation loss, and the held-out loss by step."""
        key = json.dumps([self.title, name, rate, setting, seed], sort_keys=True)
        if key not in self.done:
            entry, (start, stretch) = self.entries[name], self.programs[name]
            carry, curve = start(self.init(jax.random.key(seed)), rate, setting), {}
            batches = self.batches(seed)
            for step in range(STRETCH, entry.steps + 1, STRETCH):
                carry, params = stretch(carry, next(batches), rate, setting)
                if step == entry.steps or not entry.scheduled:
                    curve[str(step)] = round(float(self.loss(params, self.task.held_out)), 4)
            validation = float(self.loss(params, self.task.validation))
            validation = round(validation, 4) if math.isfinite(validation) else math.inf
            self.done[key] = {"validation": validation, "held_out": curve}
            print(key, validation, f"{time.process_time():.0f} s", flush=True)
            if self.cache:
                self.cache.write_text(json.dumps(self.done))
        return self.done[key]

    def result(self, name, trials):
        """The best of the trials on every seed."""
        best = min(trials, key=lambda trial: trial["validation"])
        curves = [self.run(name, best["rate"], best["setting"], seed)["held_out"] for seed in SEEDS]
        held_out = {step: [curve[step] for curve in curves] for step in curves[0]}
        return best | {"held_out": held_out, "trials": trials}

    def trial(self, name, rate, setting):
        validation = self.run(name, rate, setting, SEEDS[0])["validation"]
        return {"rate": rate, "setting": setting, "validation": validation}

    def tuned(self, name, rate, setting, changes, budget):
        """Double or halve the rate until the best has a neighbour on each side, then try changes.

        Trials that are left go to the rate between the best and its better neighbour.
        """
        if rate is None:
            return self.result(name, [self.trial(name, 0.0, setting)])
        trials, changes = [self.trial(name, rate, setting)], list(changes)
        while len(trials) < budget:
            best = min(trials, key=lambda trial: trial["validation"])
            rate, setting = best["rate"], best["setting"]
            rates = [trial["rate"] for trial in trials]
            if rate in (min(rates), max(rates)):
                rate = rate / 2 if rate == min(rates) else rate * 2
            elif changes:
                setting = setting | changes.pop(0)
            else:
                others = (trial for trial in trials if trial["rate"] != rate)
                rate = math.sqrt(rate * min(others, key=lambda trial: trial["validation"])["rate"])
            trials.append(self.trial(name, rate, setting))
        return self.result(name, trials)

    def copies(self, name, result):
        """The size of the optimizer's state over that of the model."""
        params = jax.eval_shape(self.init, jax.random.key(0))
        _, state = self.programs[name][0].eval_shape(params, result["rate"], result["setting"])
        return size_of(state) / size_of(params)

    def times(self, results, repeats):
        """The least CPU seconds a step, gradient included, in the first stretch and the second.

        The optimizers take turns, so that a change in the machine's load reaches all alike.
        """
        params, batches = self.init(jax.random.key(0)), self.batches(0)
        stretches = {"first_step_seconds": next(batches), "step_seconds": next(batches)}
        runs, least = {}, {name: dict.fromkeys(stretches, math.inf) for name in results}
        for name, result in results.items():
            (start, stretch), tuning = self.programs[name], (result["rate"], result["setting"])
            carry = jax.block_until_ready(start(params, *tuning))
            runs[name] = stretch.lower(carry, next(batches), *tuning).compile(), carry, tuning
        for _ in range(repeats):
            for name, (stretch, carry, tuning) in runs.items():
                for key, batch in stretches.items():
                    began = time.process_time()
                    carry, _ = jax.block_until_ready(stretch(carry, batch, *tuning))
                    seconds = (time.process_time() - began) / STRETCH
                    least[name][key] = min(least[name][key], seconds)
        return least


def size_of(tree):
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def trained(runs, name, tasks):
    """One optimizer's result. The wide transformer takes a peer's settings from the narrow one."""
    entry = runs.entries[name]
    if name in BFLOAT16:
        rate = tasks[runs.title]["optimizers"][name.split(",")[0]]["rate"]
        return runs.result(name, [runs.trial(name, rate, entry.setting)])
    if runs.title == "wide transformer" and entry.changes:
        narrow = tasks["transformer"]["optimizers"][name]
        return runs.tuned(name, narrow["rate"], narrow["setting"], (), RATE_TRIALS)
    return runs.tuned(name, entry.rate, entry.setting, entry.changes, entry.trials)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument(
        "--train",
        nargs="*",
        default=[""],
        metavar="WORD",
        help="train only the optimizers with one of these words in their name; none to only time",
    )
    parser.add_argument("--keep-times", action="store_true", help="do not time the steps")
    parser.add_argument("--cache", type=Path, help="a file that keeps finished runs, to resume")
    return parser.parse_args()


def main():
    """Replace the chosen parts of the stored results, and keep the others."""
    options, tasks = arguments(), (load("training") or {"tasks": {}})["tasks"]
    versions = {"Python": platform.python_version(), "JAX": jax.__version__}
    stored = {"versions": versions | {"optax": optax.__version__}, "tasks": tasks}
    for title in options.tasks:
        runs = Runs(title, options.cache)
        task = tasks.setdefault(title, {"optimizers": {}})
        task["parameters"] = optax.tree.size(jax.eval_shape(runs.init, jax.random.key(0)))
        results = task["optimizers"]
        for name in runs.entries:
            if any(word in name for word in options.train):
                result = trained(runs, name, tasks)
                result["copies"] = runs.copies(name, result)
                results[name] = results.get(name, {}) | result
                save("training", stored)
        if not options.keep_times:
            timed = {name: results[name] for name in TIMED}
            for name, times in runs.times(timed, 3 if "transformer" in title else 7).items():
                results[name] |= times
            save("training", stored)
    training_report.main()


if __name__ == "__main__":
    main()
