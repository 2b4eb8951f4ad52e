"""fgjax against its peers at equal accuracy.

python -m bench.speed [workload ...]
"""

import sys

import jax

from bench.race import race
from bench.report import save, table
from bench.workloads import codes, completion, logistic, portfolios

WORKLOADS = {
    each.__name__: each
    for each in (
        portfolios.portfolios,
        portfolios.gradients,
        codes.codes,
        logistic.logistic,
        completion.completion,
        portfolios.stiff_portfolios,
        logistic.sparse_logistic,
    )
}


def main(names):
    for name in names or WORKLOADS:
        workload = WORKLOADS[name]()
        print(f"\n{workload.title}, to {workload.target:g}, on {jax.devices()[0].device_kind}\n")
        rows = race(workload)
        print(table([{k: v for k, v in row.items() if k != "curve"} for row in rows]))
        save(name, {"title": workload.title, "target": workload.target, "rows": rows})


if __name__ == "__main__":
    main(sys.argv[1:])
