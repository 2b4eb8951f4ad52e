"""Time to accuracy, drawn from the results of bench.speed.

python -m bench.picture
"""

import json

import matplotlib.pyplot as plt
import numpy as np

from bench.report import RESULTS

NAMES = ("portfolios", "codes", "logistic", "completion")
LIBRARIES = ("jaxopt", "moreau", "qpax", "scikit-learn", "skglm", "liblinear", "copt")
PEERS = {name: f"C{index}" for index, name in enumerate(LIBRARIES)}


def best_of_each_library(rows):
    best = {}
    for row in sorted(rows, key=lambda row: (not row["reached"], row["seconds"])):
        best.setdefault(row["solver"].split(",")[0], row)
    return best


def main():
    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    for name, ax in zip(NAMES, axes.flat, strict=True):
        results = json.loads((RESULTS / f"{name}.json").read_text())
        for library, row in best_of_each_library(results["rows"]).items():
            # Each point is one setting; the last was repeated, and has its best time.
            seconds, errors = np.array([*row["curve"][:-1], (row["seconds"], row["error"])]).T
            # A tighter setting that ran faster shows that the time was noise, or a late compile.
            seconds = np.minimum.accumulate(seconds[::-1])[::-1]
            style = (
                {"color": "black", "linewidth": 2.5}
                if library == "fgjax"
                else {"color": PEERS[library]}
            )
            ax.loglog(seconds, errors, marker="o", markersize=3, label=library, **style)
        ax.axhline(results["target"], color="grey", linestyle=":")
        ax.set(title=results["title"], xlabel="seconds", ylabel="worst relative error")
        ax.xaxis.set_minor_formatter(plt.NullFormatter())
        ax.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(RESULTS.parent.parent / "docs" / "time_to_accuracy.png", dpi=100)


if __name__ == "__main__":
    main()
