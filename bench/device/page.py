"""The tables of docs/devices.md, and the performance page's summary of them. It imports no JAX."""

import re

from bench.cases import CASES
from bench.report import load, table
from bench.standings import figure

OURS = "fgjax"
BATCH = 10_000  # problems in a predicted batch
# The rates are the SXM card's published peaks. The two delays, in seconds, are assumptions.
H100 = {
    "bytes": 3.35e12,
    "float32 flops": 67e12,
    "float64 flops": 34e12,
    "launch": 4e-6,
    "wait": 10e-6,
}
TITLES = {name: case.title for name, case in CASES.items()} | {
    "named_method": "The bootstrap, by `nesterov`",
    "primal_dual_rounds": 'QPs with their own matrices, by `route="rounds"`',
    "text_path": "One L1 logistic regression on sparse text",
}
SHORT_LIST = "portfolios", "codes", "bootstrap", "qp_gradients", "dense_qps", "trajectories"
MARKED = re.compile(r"(?<=<!-- (\w{8}) -->\n).*?(?=<!-- /\1 -->)", re.DOTALL)


def right(row):
    """Whether a run ended, converged, and matched the stored answers."""
    return (
        row.get("error") is not None and row["error"] <= row["limit"] and not row["not converged"]
    )


def _milliseconds(seconds):
    return figure(1e3 * seconds)


def forecast(names=None):
    rows = (load("launches") or {"rows": {}})["rows"]
    lines = [
        {
            "Workload": TITLES[name] + ("" if right(row) else " (not solved)"),
            "Kernels": f"{row['kernels']:,}",
            "Loop turns": f"{row['turns']:,}",
            "Branches": f"{row['branches']:,}",
            "Predicted for one, ms": _milliseconds(row["seconds for one"]),
            f"Predicted for {BATCH:,}, ms": (
                _milliseconds(row["seconds"]) if row["problems"] == BATCH else None
            ),
        }
        for name, row in rows.items()
        if name in (names or rows)
    ]
    return table(lines) if lines else "Nothing has been counted."


def _outcome(row):
    if "failure" in row:
        return "failed"
    return _milliseconds(row["seconds"]) if right(row) else "not accurate"


def _measured_on(result, names):
    lines = {}
    for row in (row for row in result["rows"] if not names or row["workload"] in names):
        key = {"Workload": TITLES[row["workload"]], "Problems": f"{row['problems']:,}"}
        lines.setdefault(tuple(key.values()), key)[f"{row['solver']}, ms"] = _outcome(row)
    lead = f"Measured on one {result['device']}, with JAX {result['jax']}:"
    return f"{lead}\n\n{table(sorted(lines.values(), key=lambda line: line['Workload']))}"


def measured(names=None):
    results = filter(None, map(load, ("device_gpu", "device_tpu")))
    tables = "\n\n".join(_measured_on(result, names) for result in results)
    return tables or "No GPU or TPU has been measured."


def summary():
    return (
        f"{measured(SHORT_LIST)}\n\n"
        "The times below are a **prediction** for an H100, from counts that were made on a CPU.\n"
        "[GPUs and TPUs](devices.md#a-prediction-for-an-h100) has the method and every workload."
        f"\n\n{forecast(SHORT_LIST)}"
    )


def filled(text):
    """The page with its tables rebuilt."""
    tables = {"forecast": forecast, "measured": measured}
    return MARKED.sub(lambda found: tables[found[1]]() + "\n", text)
