"""Draw each peer's time over fgjax's, from the results of bench.speed.

python -m bench.picture
"""

import matplotlib.pyplot as plt

from bench import pages
from bench.cases import CASES
from bench.standings import best_rivals, has_reached, ranked


def draw(ax, place, rows):
    """One workload's line. The fastest peer is named, and red if it beats fgjax."""
    peers = best_rivals([row for row in rows if row["role"] == "peer"])
    if not (has_reached(rows[0]) and peers):
        note = "no peer is accurate" if has_reached(rows[0]) else "fgjax is not accurate"
        ax.annotate(note, (1, place), (6, 0), textcoords="offset points", va="center", size=8)
        return
    first, *others = (row["seconds"] / rows[0]["seconds"] for row in peers.values())
    color = "tab:red" if first < 1 else "tab:blue"
    ax.plot(others, [place] * len(others), "o", color="0.7", markersize=4)
    ax.plot(first, place, "o", color=color)
    style = {"textcoords": "offset points", "ha": "right", "va": "center", "size": 8}
    ax.annotate(next(iter(peers)), (first, place), (-6, 0), color=color, **style)


def main():
    lines = ranked(pages.races())
    if not lines:
        raise SystemExit("No race has a stored result. Run `python -m bench.speed`.")
    figure, ax = plt.subplots(figsize=(10, 1 + 0.27 * len(lines)), layout="constrained")
    ax.set_xscale("log")
    ax.axvline(1, color="black", linewidth=1)
    for place, (_, size) in enumerate(lines):
        draw(ax, place, size["rows"])
    ax.margins(x=0.25)
    ax.set_yticks(
        range(len(lines)), [CASES[name].title.replace("`", "") for name, _ in lines], size=9
    )
    ax.set(xlabel="the peer's time over fgjax's", ylim=(len(lines) - 0.5, -0.5))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.xaxis.set_minor_formatter(plt.NullFormatter())
    ax.grid(color="0.93")
    figure.savefig(pages.PICTURE, dpi=100)
    plt.close(figure)


if __name__ == "__main__":
    main()
