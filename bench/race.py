"""Timing solvers side by side, each at the loosest setting that meets one accuracy."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Sequence

import jax

TOLERANCES = [float(f"{m}e{e}") for e in range(-1, -10, -1) for m in (5, 2, 1)]
STRIDE = 3  # of the coarse search: a factor of ten in a tolerance
HOPELESS = 2  # times the fastest peer; still short of the accuracy by then, a peer cannot win
PATIENCE = 5  # seconds for one call, after which nobody's setting is tightened
REPEATS = 5
REPEAT_SECONDS = 1.5  # for each solver, doubled for fgjax's first entry and the leading peer
SPIN = 0.15  # seconds for which the last solver's idle threads may still take up the cores


@dataclasses.dataclass
class Entry:
    name: str
    run: Callable  # of one setting
    settings: Sequence = tuple(TOLERANCES)  # loosest first
    role: str = "peer"  # or "ours", or "listed" for a solver that is shown but not counted


@dataclasses.dataclass
class Workload:
    size: str
    error: Callable  # of a result
    target: float
    entries: list[Entry]  # fgjax's headline first; fast peers before slow ones, to save time
    least_flops: float  # what any solver must do, if only to check an answer that it was given
    least_bytes: float


def timed(function, *args):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def fastest(function, *args, seconds=1.0, least=3):
    """The best of several calls."""
    times = []
    while len(times) < least or sum(times) < seconds:
        times.append(timed(function, *args)[0])
    return min(times)


def tune(workload, entry, limit):
    """Tighten in strides until the target is met, then try the settings that were skipped.

    If a call misses the target and takes over `limit`, the row's time is only a lower bound.
    """
    tried, first_calls = {}, []

    def meets_target(index):
        seconds, result = timed(entry.run, entry.settings[index])
        error = float(workload.error(result))
        error = error if math.isfinite(error) else None
        met = error is not None and error <= workload.target
        first_calls.append(seconds)
        if not tried or (seconds > limit and not met):  # it may have been compiling
            seconds = min(seconds, timed(entry.run, entry.settings[index])[0])
        tried[index] = seconds, error
        return met

    last, missed = len(entry.settings) - 1, -1
    for index in [*range(0, last, STRIDE if last > 2 * STRIDE else 1), last]:
        if meets_target(index):
            index = next(filter(meets_target, range(missed + 1, index)), index)
            outcome = "reached"
            break
        outcome, missed = "missed" if index == last else "slower", index
        if tried[index][0] > limit:
            break
    return {
        "solver": entry.name,
        "role": entry.role,
        "outcome": outcome,
        "setting": entry.settings[index],
        "seconds": tried[index][0],
        "error": tried[index][1],
        "first call": max(first_calls[0] - tried[0][0], 0.0),
        "curve": [tried[each] for each in sorted(tried) if each <= index],
    }


def race(workload):
    """One row a solver. Repeats are interleaved, so that the machine's moods fall on all alike."""
    rows, best = [], math.inf
    for entry in workload.entries:
        row = tune(workload, entry, min(HOPELESS * best, PATIENCE))
        if entry.role == "peer" and row["outcome"] == "reached":
            best = min(best, row["seconds"])
        print("  ", {k: v for k, v in row.items() if k != "curve"}, flush=True)
        rows.append(row)
    for repeat in range(REPEATS):
        for entry, row in zip(workload.entries, rows, strict=True):
            leads = row is rows[0] or (entry.role == "peer" and row["seconds"] < 1.2 * best)
            spent = row["seconds"] * repeat / (2 if leads else 1)
            is_cheap = spent < REPEAT_SECONDS and row["seconds"] < PATIENCE
            if row["outcome"] == "reached" and is_cheap:
                # The second call begins after the spin, however long a call is.
                for seconds in (SPIN, 0):
                    best_call = fastest(entry.run, row["setting"], seconds=seconds, least=1)
                    row["seconds"] = min(row["seconds"], best_call)
    return rows
