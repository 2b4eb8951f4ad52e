"""Time to accuracy, drawn from the results of bench.speed.

python -m bench.picture
"""

import matplotlib.pyplot as plt
import numpy as np

from bench.cases import CASES
from bench.report import RESULTS, load
from bench.standings import has_reached, least_favourable

PICTURE = RESULTS.parents[1] / "docs" / "time_to_accuracy.png"
PEERS = ("jaxopt", "moreau", "qpax", "SPAMS", "scikit-learn", "skglm", "liblinear", "copt", "DAQP")
PEERS += ("PIQP", "Clarabel", "CVXPY with SCS", "Newton by hand")
COLORS = plt.get_cmap("tab20").colors[::2] + plt.get_cmap("tab20").colors[1::2]
FLOOR = 1e-4  # of the target; exact solvers are drawn here


def best_of_each_library(rows):
    """fgjax is shown by its first entry, as in the headline."""
    best = {"fgjax": rows[0]}
    for row in sorted(rows, key=lambda row: (not has_reached(row), row["seconds"])):
        best.setdefault(row["solver"].split(",")[0], row)
    return best


def draw(ax, size):
    for library, row in best_of_each_library(size["rows"]).items():
        # Each point is one setting; the last was repeated, and has its best time.
        seconds, errors = np.array([*row["curve"][:-1], (row["seconds"], row["error"])], float).T
        # A tighter setting that ran faster shows that the time was noise, or a late compile.
        seconds = np.minimum.accumulate(seconds[::-1])[::-1]
        errors = np.maximum(errors, FLOOR * size["target"])
        color, width = ("black", 2.5) if library == "fgjax" else (COLORS[PEERS.index(library)], 1.5)
        ax.loglog(seconds, errors, "o-", markersize=4, label=library, color=color, linewidth=width)
    ax.axhline(size["target"], color="grey", linestyle=":")
    ax.set(xlabel="seconds", ylabel="error")
    ax.xaxis.set_minor_formatter(plt.NullFormatter())
    ax.legend(fontsize=8)


def main():
    lines = -(-len(CASES) // 3)
    figure, axes = plt.subplots(lines, 3, figsize=(12, 3 * lines), layout="constrained")
    for ax in axes.flat[len(CASES) :]:
        ax.set_axis_off()
    for (name, case), ax in zip(CASES.items(), axes.flat, strict=False):
        if results := load(name):
            size = least_favourable(results["sizes"])
            draw(ax, size)
            ax.set_title(f"{case.title}\n{size['size']}", fontsize=9, wrap=True)
        else:
            ax.set_title(f"{case.title}\nnot measured", fontsize=9)
            ax.set_axis_off()
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    main()
