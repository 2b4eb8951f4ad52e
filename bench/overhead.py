"""The cost of a first call, with and without JAX's persistent cache, and of a repeated call.

python -m bench.overhead [--against CHECKOUT [--label NAME]]
"""

import argparse
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import fgjax as fg
from bench import machine
from bench.report import save, table

HERE = pathlib.Path(__file__).resolve().parent
PROBLEMS = {"lasso": "A lasso, 50 × 20", "leaves": "60 leaves, with an L1 penalty"}
TURNS = 7


def first_call(library, checkout, problem, cache):
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-P", HERE / "first_call.py", library, problem]
    found = json.loads(subprocess.check_output(command, env=environment))
    if library == "fgjax" and not pathlib.Path(found["file"]).is_relative_to(checkout):
        raise SystemExit(f"{checkout} is not a checkout of fgjax")
    return found


def cold_and_warm(library, checkout, problem):
    """The objective and two times. The first process fills an empty cache for the second."""
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (first_call(library, checkout, problem, cache) for _ in range(2))
    return cold["value"], cold["seconds"], warm["seconds"]


def first_calls(solvers):
    """Medians over turns. The solvers alternate, since a machine's speed drifts."""
    for problem, title in PROBLEMS.items():
        turns = [
            [cold_and_warm(*solver, problem) for solver in solvers.values()] for _ in range(TURNS)
        ]
        values, cold, warm = np.moveaxis(turns, -1, 0)
        assert np.allclose(values, values[0, 0], rtol=1e-3), "the answers differ"
        for place, name in enumerate(solvers):
            yield {
                "Problem": title,
                "Solver": name,
                "First call, s": np.median(cold[:, place]),
                "With a filled cache, s": np.median(warm[:, place]),
            }


def repeated_calls():
    """What a plain call spends on reading its problem anew, beside a call under `jit`."""
    rng = np.random.default_rng(0)
    A, b, start = (jnp.asarray(rng.normal(size=shape), "f") for shape in ((50, 5), 50, 5))

    def squares(b):
        return fg.minimize(lambda x: jnp.sum((A @ x - b) ** 2), start).x

    jitted = fg.batch(jax.jit(squares))
    calls = {
        "Under `jax.jit`": jax.jit(squares),
        "Plain, with `LeastSquares`": lambda b: (
            fg.minimize(fg.objectives.LeastSquares(A, b), start).x
        ),
        "Plain, with your own function": squares,
        "Plain, with `jax.nn.relu`, which has a hand-written rule": lambda b: (
            fg.minimize(lambda x: jnp.sum(jax.nn.relu(A @ x - b) ** 2), start).x
        ),
        "Plain, through `fg.batch` of 8": lambda b: fg.batch(squares)(jnp.tile(b, (8, 1))),
        "The same, with the member under `jax.jit`": lambda b: jitted(jnp.tile(b, (8, 1))),
    }

    def seconds(call):
        before = time.process_time()
        jax.block_until_ready(call(b))
        return time.process_time() - before

    for name, call in calls.items():
        yield {"Call": name, "CPU time, ms": 1e3 * np.median([seconds(call) for _ in range(50)])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=pathlib.Path, help="another checkout of fgjax")
    parser.add_argument("--label", default="another checkout", help="its name in the table")
    options = parser.parse_args()
    solvers = {name: (name, HERE.parent) for name in ("fgjax", "jaxopt")}
    if options.against:
        solvers[f"fgjax, {options.label}"] = "fgjax", options.against.resolve()
    results = {"machine": machine.describe()}
    for name, rows in (("first_calls", first_calls(solvers)), ("repeated_calls", repeated_calls())):
        results[name] = list(rows)
        print(table(results[name]), end="\n\n", flush=True)
    save("overhead", results)


if __name__ == "__main__":
    main()
