"""Count the kernels and loop turns of each workload's GPU forms on a CPU, and predict an H100.

python -m bench.launches [workload ...]
"""

import concurrent.futures
import functools
import multiprocessing
import os
import sys

import jax

from bench import machine
from bench.device import kernels
from bench.device.page import BATCH, H100
from bench.device.workloads import WORKLOADS, error
from bench.report import load, save
from fgjax.base.platforms import tracing_for
from fgjax.batching.tiles import member_of, tile_for

COUNT = 13  # problems that are run. No workload has a size that it divides
# Where XLA still has its older emitters, they compile the same kernels three times sooner.
QUICK = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true"


def predicted(found, waits, width):
    """The seconds for one tile. A kernel takes the longest of its launch, bytes and flops."""

    def seconds(kernel):
        moved, flops = (shared + width * own for shared, own in (kernel.bytes, kernel.flops))
        rate = H100["float64 flops" if kernel.is_double else "float32 flops"]
        return max(H100["launch"], moved / H100["bytes"], flops / rate)

    return waits * H100["wait"] + sum(kernel.launches * seconds(kernel) for kernel in found)


def tile_of(workload, size):
    """The width of the tiles in which a GPU takes so many problems."""
    member = functools.partial(workload.member, workload.ours)
    return tile_for(member_of(member, (None, 0), workload.arguments(1), {})[0], size, "gpu")


def measure(name):
    workload = WORKLOADS[name]()
    size = 1 if workload.is_single else BATCH
    arguments = workload.arguments(min(size, COUNT))

    with tracing_for("gpu"):
        width = tile_of(workload, size)
        compiled = workload.batched(workload.ours).lower(*arguments).compile(kernels.OPTIONS)
    (answers, converged), found, turns, branches = kernels.counted(compiled, COUNT, *arguments)
    jax.clear_caches()
    tiles = -(-size // width)
    row = {
        "problems": size,
        "tiles": tiles,
        "kernels": sum(kernel.launches for kernel in found),
        "turns": turns,
        "branches": branches,
        "seconds for one": predicted(found, turns + branches, 1),
        "seconds": tiles * predicted(found, turns + branches, width),
        "error": error(name, answers[0]),
        "limit": workload.limit,
        "not converged": int((~converged).sum()),
    }
    print(name, row, flush=True)
    return row


def main(names):
    if unknown := set(names) - set(WORKLOADS):
        sys.exit(f"No workload is called {', '.join(unknown)}. Choose from {', '.join(WORKLOADS)}.")
    rows, names = load("launches")["rows"] if names else {}, names or list(WORKLOADS)
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {QUICK}"
    fresh = multiprocessing.get_context("spawn")  # a process has one profiler
    with concurrent.futures.ProcessPoolExecutor(machine.CORES, fresh) as pool:
        for name, row in zip(names, pool.map(measure, names), strict=True):
            rows[name] = row
            save("launches", {"jax": jax.__version__, "members": COUNT, "rows": rows})


if __name__ == "__main__":
    main(sys.argv[1:])
