"""Timing solvers side by side, each at the loosest setting that meets one accuracy."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence

import jax

TOLERANCES = [m * 10.0**e for e in range(-1, -10, -1) for m in (5, 2, 1)]
PATIENCE = 15  # seconds for one call, after which tighter settings cannot win


@dataclasses.dataclass
class Entry:
    name: str
    run: Callable  # of one setting
    settings: Sequence = tuple(TOLERANCES)  # loosest first

    @property
    def is_ours(self):
        return self.name.startswith("fgjax")


@dataclasses.dataclass
class Workload:
    title: str
    error: Callable  # of a result
    target: float
    entries: list[Entry]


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


def tune(workload, entry):
    """Tighten until the target is met. Keep the way there, for the plot."""
    first, _ = timed(entry.run, entry.settings[0])
    curve = []
    for setting in entry.settings:
        seconds, result = timed(entry.run, setting)
        curve.append((seconds, float(workload.error(result))))
        if curve[-1][1] <= workload.target or seconds > PATIENCE:
            break
    return {
        "solver": entry.name,
        "setting": setting,
        "seconds": seconds,
        "error": curve[-1][1],
        "reached": curve[-1][1] <= workload.target,
        "first call": max(first - curve[0][0], 0.0),
        "curve": curve,
    }


def race(workload, repeats=5):
    """One row a solver. Repeats are interleaved, so that the machine's moods fall on all alike."""
    rows = []
    for entry in workload.entries:
        rows.append(tune(workload, entry))
        print("  ", {k: v for k, v in rows[-1].items() if k != "curve"}, flush=True)
    for repeat in range(repeats):
        for entry, row in zip(workload.entries, rows, strict=True):
            if row["reached"] and row["seconds"] * (repeat + 1) < 6:
                row["seconds"] = min(row["seconds"], timed(entry.run, row["setting"])[0])
    peers = [row for entry, row in zip(workload.entries, rows, strict=True) if not entry.is_ours]
    best = min((row["seconds"] for row in peers if row["reached"]), default=None)
    for row in rows:
        row["speed"] = best / row["seconds"] if best and row["reached"] else None
    return rows
