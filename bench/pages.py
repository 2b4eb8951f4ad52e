"""Write docs/performance.md and the README's table of speeds from bench/results/.

python -m bench.pages [--check]

The page's sentences are in bench/performance_template.md. This imports no solver, and not JAX.
"""

import argparse
import re
import string
from pathlib import Path

from bench.cases import AT_DEFAULTS, CASES
from bench.report import load, table
from bench.standings import (
    BATCH,
    VMAP,
    fastest_peer,
    figure,
    has_reached,
    least_favourable,
    lines_of,
    speed,
    speed_text,
)

ROOT = Path(__file__).parents[1]
PAGE, README = ROOT / "docs" / "performance.md", ROOT / "README.md"
TEMPLATE = ROOT / "bench" / "performance_template.md"
MARKED = re.compile(r"(?<=<!-- speed -->\n).*?(?=<!-- /speed -->)", re.DOTALL)
OTHERS = "overhead", "scaling", "large", "game_cost", "compile_times"
NOT_MEASURED = "Not measured."


def table_of(rows):
    def cell(value):
        if isinstance(value, float):
            return figure(value, 3)
        return f"{value:,}" if isinstance(value, int) else value

    rows = [{key: cell(value) for key, value in row.items()} for row in rows]
    return table(rows) if rows else NOT_MEASURED


def shown(results):
    return {name: case for name, case in CASES.items() if results[name] or name not in AT_DEFAULTS}


def races(results):
    """The title, the machine's limits and the race, for each size of each measured workload."""
    for name, case in CASES.items():
        for size in results[name]["sizes"] if results[name] else ():
            yield f"{case.title}, {size['size']}", results[name]["limits"], size


def machines(results):
    """One line for each machine and set of versions, naming its results if there are several."""
    found = {}
    for name, result in results.items():
        if result:
            m = result["machine"]
            versions = ", ".join(f"{package} {v}" for package, v in m["versions"].items())
            hardware = f"{m['cores']} cores of {m['processor']}, JAX's {m['backend']} backend"
            found.setdefault(f"{hardware}; Python {m['python']}, {versions}", []).append(name)
    if len(found) > 1:
        return "\n".join(f"- {', '.join(names)}: {text}." for text, names in found.items())
    return f"Measured on {next(iter(found))}." if found else "Nothing has been measured yet."


def headline(results):
    def line(name):
        if not results[name]:
            return None, None, "not measured", None, None
        size = least_favourable(results[name]["sizes"])
        peer, ratio = fastest_peer(size["rows"]), speed(size["rows"][0], size["rows"])
        verdict = " (slower)" if 0 < ratio < 1 else ""
        ours, against = size["rows"][0], peer and peer["solver"]
        tol = "default" if ours["setting"] is None else f"{ours['setting']:g}"
        return size["size"], against, speed_text(ratio) + verdict, tol, figure(ours["first call"])

    columns = "Workload", "Least favourable size", "Fastest peer", "fgjax's speed"
    columns += "Its `tol`", "Its first call, s"
    return table_of(
        dict(zip(columns, (case.title, *line(name)), strict=True))
        for name, case in shown(results).items()
    )


def workloads(results):
    parts = []
    for name, case in shown(results).items():
        parts += [f"### {case.title}", case.description]
        if not results[name]:
            parts.append(NOT_MEASURED)
            continue
        for size in results[name]["sizes"]:
            parts.append(f"{size['size']}, to an error of {size['target']:g}:")
            parts.append(table(lines_of(size["rows"])))
    return "\n\n".join(parts)


def losses_in(rows):
    """Each of fgjax's entries that any other solver beats, counted as a peer or not."""
    rivals = [row for row in rows if row["role"] != "ours" and has_reached(row)]
    for ours in (row for row in rows if row["role"] == "ours"):
        if not has_reached(ours):
            yield f"{ours['solver']} did not reach the accuracy."
            continue
        winners = {}  # the best way of each library
        for row in sorted(rivals, key=lambda row: row["seconds"]):
            if row["seconds"] < ours["seconds"]:
                winners.setdefault(row["solver"].split(",")[0], ours["seconds"] / row["seconds"])
        if winners:
            listed = ", ".join(f"{name} ({figure(ratio)}×)" for name, ratio in winners.items())
            yield f"{ours['solver']} is slower than {listed}."


def losses(results):
    lines = []
    for title, _, size in races(results):
        if found := list(losses_in(size["rows"])):
            lines += [f"- {title}:", *(f"  - {each}" for each in found)]
    calls = results["overhead"]["first_calls"] if results["overhead"] else []
    calls = {(row["Problem"], row["Solver"]): row for row in calls}
    columns = {"First call, s": "First call", "With a filled cache, s": "First call with a cache"}
    for (problem, solver), ours in calls.items():
        for column, title in columns.items() if solver == "fgjax" else ():
            ratio = ours[column] / calls[problem, "jaxopt"][column]
            if ratio > 1:
                lines.append(
                    f"- {problem}. {title}: fgjax is slower than jaxopt ({figure(ratio)}×)."
                )
    return "\n".join(lines) or ("None was found." if calls or any(races(results)) else NOT_MEASURED)


def vmap_ratios(results):
    for title, _, size in races(results):
        rows = {row["solver"]: row for row in size["rows"]}
        both = has_reached(rows[VMAP]) and has_reached(rows[BATCH])
        ratio = rows[VMAP]["seconds"] / rows[BATCH]["seconds"] if both else 0.0
        yield {"Workload": title, "`jax.vmap`'s time over `fg.batch`'s": speed_text(ratio)}


def distances(results):
    for title, limits, size in races(results):
        bounds = {
            f"memory, {figure(limits['bytes a second'] / 1e9)} GB/s": (
                size["least bytes"] / limits["bytes a second"]
            ),
            f"arithmetic, {figure(limits['flops a second'] / 1e9)} GFLOP/s": (
                size["least flops"] / limits["flops a second"]
            ),
        }
        reason, ours = max(bounds, key=bounds.get), size["rows"][0]
        ratio = ours["seconds"] / bounds[reason] if has_reached(ours) else 0.0
        yield {
            "Workload": title,
            "Limit, ms": 1e3 * bounds[reason],
            "Set by": reason,
            "fgjax's time over it": speed_text(ratio),
        }


def growth(rows, per_problem):
    for row in rows:
        each = {"µs a problem": 1e6 * row["seconds"] / row["size"]} if per_problem else {}
        yield {
            "Job": row["job"],
            "Size": row["size"],
            "Seconds": row["seconds"],
            **each,
            "Peak, MiB": f"{row['peak MiB']:.1f}",
            "Result, MiB": f"{row['result MiB']:.1f}",
            "Not converged": row["not converged"],
        }


def compile_times(results):
    if not results["compile_times"]:
        return ""
    lead = "`make bench-compile_times` times five more first calls, beside an earlier commit's."
    return f"\n\n{lead}\n\n{table_of(results['compile_times']['rows'])}"


def page(results):
    def stored(name, key):
        return results[name][key] if results[name] else []

    return string.Template(TEMPLATE.read_text(encoding="utf-8")).substitute(
        machines=machines(results),
        headline=headline(results),
        losses=losses(results),
        workloads=workloads(results),
        vmap=table_of(vmap_ratios(results)),
        distances=table_of(distances(results)),
        first_calls=table_of(stored("overhead", "first_calls")) + compile_times(results),
        repeated_calls=table_of(stored("overhead", "repeated_calls")),
        scaling=table_of(growth(stored("scaling", "rows"), per_problem=True)),
        large=table_of(growth(stored("large", "rows"), per_problem=False)),
        hand_written=table_of(stored("game_cost", "against_hand_written")),
        progress_bars=table_of(stored("game_cost", "progress_bars")),
    )


def readme(results):
    text, count = MARKED.subn(lambda _: headline(results) + "\n", README.read_text("utf-8"))
    if count != 1:
        raise SystemExit("The README needs the lines <!-- speed --> and <!-- /speed -->, once.")
    return text


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if a page is out of date")
    check = parser.parse_args(arguments).check
    results = {name: load(name) for name in (*CASES, *OTHERS)}
    for path, text in ((PAGE, page(results)), (README, readme(results))):
        if not check:
            path.write_text(text, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            raise SystemExit(f"{path.name} is out of date. Run `python -m bench.pages`.")


if __name__ == "__main__":
    main()
