"""Who won a race and by how much, from its rows. It imports no solver."""

import math

BATCH, VMAP, PLAIN = "fgjax, `fg.batch`", "fgjax, `jax.vmap`", "fgjax, plain `fun`"


def figure(value, digits=2):
    """Rounded to significant digits, with no exponent."""
    rounded = float(f"{value:.{digits}g}")
    places = digits - 1 - math.floor(math.log10(abs(rounded))) if rounded else 0
    return f"{rounded:,.{max(places, 0)}f}"


def has_reached(row):
    return row["outcome"] == "reached"


def fastest_peer(rows):
    peers = [row for row in rows if row["role"] == "peer" and has_reached(row)]
    return min(peers, key=lambda row: row["seconds"], default=None)


def speed(row, rows):
    """Relative to the fastest peer: 0 short of the accuracy, and infinite if no peer reached it."""
    if not has_reached(row):
        return 0.0
    peer = fastest_peer(rows)
    return peer["seconds"] / row["seconds"] if peer else math.inf


def speed_text(ratio):
    return {0.0: "not accurate", math.inf: "no peer is accurate"}.get(ratio) or f"{figure(ratio)}×"


def our_speed(size):
    """That of fgjax's first entry."""
    return speed(size["rows"][0], size["rows"])


def ranked(results):
    """Each workload's name and the size at which fgjax does worst, from the best speed down."""
    worst = [(name, min(result["sizes"], key=our_speed)) for name, result in results.items()]
    return sorted(worst, key=lambda each: -our_speed(each[1]))


def best_rivals(rows):
    """The fastest accurate row of each other library, the fastest first."""
    best = {}
    for row in sorted(filter(has_reached, rows), key=lambda row: row["seconds"]):
        if row["role"] != "ours":
            best.setdefault(row["solver"].split(",")[0], row)
    return best


def lines_of(rows):
    """A race as the lines of a table."""

    def line(row):
        seconds = figure(row["seconds"], 3)
        times = {"reached": seconds, "slower": f"slower than {seconds}", "missed": "not accurate"}
        return {
            "Solver": row["solver"] + (" (not counted)" if row["role"] == "listed" else ""),
            "Seconds": times[row["outcome"]],
            "Speed": speed_text(speed(row, rows)) if has_reached(row) else None,
            "Setting": row["setting"],
            "Error": "not finite" if row["error"] is None else f"{row['error']:.1e}",
            "First call adds, s": f"{row['first call']:.1f}",
        }

    return [line(row) for row in rows]
