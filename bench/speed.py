"""fgjax against its peers at equal accuracy.

python -m bench.speed [workload ...] [--one-way] [--one-size]
"""

import argparse
import faulthandler
import importlib
import subprocess
import sys

import threadpoolctl

from bench import machine
from bench.cases import CASES
from bench.race import race
from bench.report import save, table
from bench.standings import lines_of

HUNG = 600  # seconds for one race, after which the run ends with each thread's traceback


def measure(name, size, one_way):
    faulthandler.dump_traceback_later(HUNG, exit=True)
    module = importlib.import_module(f"bench.workloads.{CASES[name].module}")
    workload = getattr(module, name)(**size)
    if one_way:
        workload.entries[1:] = [entry for entry in workload.entries[1:] if entry.role != "ours"]
    print(f"\n{CASES[name].title}: {workload.size}, to {workload.target:g}\n", flush=True)
    with threadpoolctl.threadpool_limits(machine.CORES):  # whatever the environment says
        rows = race(workload)
    faulthandler.cancel_dump_traceback_later()
    print(table(lines_of(rows)), flush=True)
    return {
        "size": workload.size,
        "target": workload.target,
        "least flops": float(workload.least_flops),
        "least bytes": float(workload.least_bytes),
        "rows": rows,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(CASES))
    parser.add_argument("--one-way", action="store_true", help="call fgjax in its first way only")
    parser.add_argument("--one-size", action="store_true", help="race at the first size only")
    options = parser.parse_args()
    names = options.workloads or CASES
    if unknown := set(names) - set(CASES):
        parser.error(f"no workload is called {', '.join(unknown)}. Choose from {', '.join(CASES)}")
    if len(names) > 1:  # a process each, or one would compile the next one's first call
        flags = [word for word in sys.argv[1:] if word not in CASES]
        command = [sys.executable, "-m", "bench.speed", *flags]
        failed = [name for name in names if subprocess.call([*command, name])]
        sys.exit(f"These races failed: {', '.join(failed)}" if failed else None)
    (name,) = names
    with threadpoolctl.threadpool_limits(machine.CORES):
        setting = {"machine": machine.describe(), "limits": machine.limits()}
    sizes = CASES[name].sizes[: 1 if options.one_size else None]
    save(name, setting | {"sizes": [measure(name, size, options.one_way) for size in sizes]})


if __name__ == "__main__":
    main()
