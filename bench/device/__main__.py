"""Check every route on JAX's default device against stored answers, and then time it.

python -m bench.device [workload ...]

Each result is saved at once. The exit status is 1 if fgjax failed a check or made none.
"""

import argparse
import concurrent.futures
import functools
import json
import os
import pathlib
import threading
import time
from typing import NamedTuple

import jax
import numpy as np

import fgjax as fg
from bench import machine
from bench.device.page import OURS, right
from bench.device.peers import TOLERANCES, peers_for
from bench.device.workloads import WORKLOADS, error
from bench.race import fastest, timed
from bench.report import RESULTS

SIZES = 1_000, 10_000, 100_000
SECONDS = 460  # with Python's start, under eight minutes
LONGEST_CALL = 15  # seconds; a batch that would take longer is left out
REPEAT_SECONDS = 0.2


class Job(NamedTuple):
    workload: str
    solver: str
    problems: int


@functools.cache
def workload_for(name):
    return WORKLOADS[name]()


def rounds_of(names, sizes):
    """The jobs, most wanted first: our checks, the peers at that size, and then longer batches."""
    for size in sizes:
        ours, theirs = [], []
        for name in names:
            workload = workload_for(name)
            if not workload.is_single or size == sizes[0]:
                count = 1 if workload.is_single else size
                ours.append(Job(name, OURS, count))
                theirs += [Job(name, peer, count) for peer in peers_for(name, workload)]
        yield from (ours, theirs)


def is_worth_trying(job, rows):
    """Whether the shorter batches were right, and the last leaves time for this one."""
    earlier = [row for row in rows if (row["workload"], row["solver"]) == job[:2]]
    if not earlier:
        return True
    last = earlier[-1]
    return right(last) and last["seconds"] * job.problems / last["problems"] <= LONGEST_CALL


def started(job, pool):
    """Trace here, and compile in the pool, since XLA releases Python's lock."""
    workload = workload_for(job.workload)
    solver = workload.ours if job.solver == OURS else peers_for(job.workload, workload)[job.solver]
    settings, start = () if job.solver == OURS else (np.float32(0),), time.perf_counter()
    over = jax.vmap if job.solver == "jaxopt" else fg.batch  # the others need tiles to fit
    try:
        with jax.default_matmul_precision(None if job.solver == OURS else "highest"):
            function = workload.batched(solver, len(settings), over)
            lowered = function.lower(*workload.shapes(job.problems), *settings)
    except Exception as failure:
        failed = concurrent.futures.Future()
        failed.set_exception(failure)
        return failed
    tracing = time.perf_counter() - start

    def compiled():
        seconds, program = timed(lowered.compile)
        return program, tracing + seconds

    return pool.submit(compiled)


def measured(job, program, compiling):
    """fgjax runs at its defaults, and a peer at the loosest tolerance that is accurate enough."""
    workload = workload_for(job.workload)
    arguments = jax.block_until_ready(workload.arguments(job.problems))
    for tol in [None] if job.solver == OURS else TOLERANCES:
        given = arguments if tol is None else (*arguments, np.float32(tol))
        seconds, (answers, converged) = timed(program, *given)
        found = error(job.workload, answers[0])
        if found <= workload.limit or seconds > LONGEST_CALL / len(TOLERANCES):
            break
    if seconds < LONGEST_CALL / len(TOLERANCES):
        seconds = fastest(program, *given, seconds=REPEAT_SECONDS, least=1)
    memory = program.memory_analysis()
    return {
        "seconds": seconds,
        "error": found if np.isfinite(found) else None,
        "limit": workload.limit,
        "tol": tol,
        "not converged": int(np.sum(~converged)) if job.solver == OURS else 0,
        "compiling": compiling,
        "working bytes": memory and memory.temp_size_in_bytes,
    }


def rows_of(names, sizes, rows):
    """Each job's row. Nothing compiles while a job is timed, and one failure stops no other."""
    with concurrent.futures.ThreadPoolExecutor(machine.CORES) as pool:
        for jobs in rounds_of(names, sizes):
            jobs = [job for job in jobs if is_worth_trying(job, rows)]
            for first in range(0, len(jobs), machine.CORES):
                wave = {job: started(job, pool) for job in jobs[first : first + machine.CORES]}
                concurrent.futures.wait(wave.values())
                for job, future in wave.items():
                    try:
                        yield job._asdict() | measured(job, *future.result())
                    except Exception as failure:
                        yield job._asdict() | {"failure": repr(failure)[:500]}


def parsed(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, help="of the batches")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="after which it stops")
    default = RESULTS / f"device_{jax.default_backend()}.json"
    parser.add_argument("--output", type=pathlib.Path, default=default)
    options = parser.parse_args(arguments)
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no workload is called {', '.join(unknown)}. See --help")
    if min(options.sizes) < 1:
        parser.error("a batch needs at least one problem")
    return options


def main(arguments=None):
    options, rows, saving = parsed(arguments), [], threading.Lock()
    names = options.workloads or list(WORKLOADS)
    setting = {"device": jax.devices()[0].device_kind, "jax": jax.__version__, "rows": rows}

    def verdict():
        ours = [row for row in rows if row["solver"] == OURS]
        wrong = sorted({row["workload"] for row in ours if not right(row)})
        missing = [name for name in names if name not in {row["workload"] for row in ours}]
        print(f"Failed: {', '.join(wrong) or 'none'}. Not reached: {', '.join(missing) or 'none'}.")
        print(f"{len(rows)} results are in {options.output}.", flush=True)
        return int(bool(wrong) or not ours)

    def stop():  # a running compilation or kernel cannot be interrupted
        with saving:
            os._exit(verdict())

    watchdog = threading.Timer(options.seconds, stop)
    watchdog.daemon = True
    watchdog.start()
    for row in rows_of(names, sorted(options.sizes), rows):
        with saving:
            rows.append(row)
            options.output.write_text(json.dumps(setting, indent=1) + "\n")
        print("ok   " if right(row) else "WRONG", row, flush=True)
    watchdog.cancel()
    return verdict()


if __name__ == "__main__":
    raise SystemExit(main())
