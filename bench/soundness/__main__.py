"""Can the status, the gap, the multipliers and the derivatives be trusted?

Random problems with known answers say. With no arguments, this runs the campaign and stores its
counts. It ends with status 1 if any claim was false.
"""

import argparse
import collections
import itertools
import shlex
import sys
import time

import jax
import numpy as np

from bench.report import load, save, table
from bench.soundness import counts
from bench.soundness.calls import CALLS
from bench.soundness.claims import FAULTS, PROMISE
from bench.soundness.trial import FAMILIES, Trial, run

# Every family runs in a batch in float32. Each other way compiles again, so only these get it.
IN_FLOAT64 = (
    "free",
    "NonNegative",
    "L1",
    "NuclearBall",
    "NonNegative, Polyhedron",
    "Hinge of",
    "QP",
)
PLAIN = (
    "Simplex",
    "Hinge of",
    "QP in a box",
    "wide least squares",
    "line",
    "SVM dual",
    "full simplex",
)
UNDER_JIT = ("QP", "quadratic valley")
WARM = ("L1Ball", "QP", "QP in a box", "hinges", "wide least squares", "full simplex")
SHOWN = 3  # false claims of a trial for which a command is printed


def trials(options):
    for name in options.families or FAMILIES:
        ways = [("float32", "batch"), *[("float64", "batch")] * (name in IN_FLOAT64)]
        ways += [("float32", "plain")] * (name in PLAIN) + [("float32", "jit")] * (
            name in UNDER_JIT
        )
        if options.precision or options.call:
            ways = itertools.product(options.precision or ["float32"], options.call or ["batch"])
        forms = [form for form in FAMILIES[name].forms if options.form in (None, form)]
        for (dtype, call), form in itertools.product(ways, forms):
            is_warm = options.warm or (name in WARM and dtype == "float32" and call != "jit")
            yield Trial(name, form, dtype, call, is_warm, options.count, options.seed)


def command(trial, index):
    words = [trial.name, "--form", trial.form, "--precision", trial.dtype, "--call", trial.call]
    words += ["--count", trial.count] * bool(trial.count) + ["--seed", trial.seed, "--only", index]
    return "python -m bench.soundness " + shlex.join(map(str, words))


def faults_of(result):
    return [fault for fault in FAULTS if result.outcome[fault]]


def report(trial, results, seconds):
    sums = collections.Counter(key for each in results for key, v in each.outcome.items() if v)
    faults = ", ".join(f"{sums[fault]} {fault}" for fault in FAULTS if sums[fault])
    print(
        f"{trial.name} ({trial.form}), {trial.dtype}, {trial.call}, {seconds:.0f} s:",
        f"{sums['right status']}/{len(results)} statuses and",
        f"{sums['right derivative']}/{sums['has derivative']} derivatives right;",
        faults or "no false claim",
    )
    cases = collections.defaultdict(list)
    for each in filter(faults_of, results):
        cases[each.problem["transformation"], *faults_of(each)].append(each)
    for place, ((transformation, *faults), alike) in enumerate(cases.items()):
        listed = ", ".join(f"{each.index} ({each.problem['kind']})" for each in alike[:SHOWN])
        print(f"    {len(alike)} {' and '.join(faults)}, with {transformation}: {listed}")
        if place == len(cases) - 1:
            print("   ", command(trial, alike[0].index))
    sys.stdout.flush()


def show(result):
    with np.printoptions(linewidth=100, threshold=200):
        for key, value in result.problem.items():
            print(f"{key}: {value}")
        print(f"\n{result.found}\n{result.found.multipliers}\nderivative: {result.derivative}")
        print(result.findings)


def parse():
    parser = argparse.ArgumentParser(prog="python -m bench.soundness", description=__doc__)
    parser.add_argument("families", nargs="*", help="groups, or any of: " + "; ".join(FAMILIES))
    parser.add_argument("--form", help="of f, where a family has several")
    parser.add_argument("--precision", nargs="+", choices=PROMISE)
    parser.add_argument("--call", nargs="+", choices=CALLS)
    parser.add_argument("--warm", action="store_true", help="try warm starts in every trial")
    parser.add_argument("--count", type=int, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, help="solve and print the problem of this index")
    options, names = parser.parse_args(), []
    for word in options.families:
        found = [name for name, family in FAMILIES.items() if word in (name, family.group)]
        names += found or parser.error(f"no family or group is called {word}")
    options.families = names
    return options


def main():
    options, rows = parse(), []
    for trial in trials(options):
        start = time.perf_counter()
        results = run(trial, options.only)
        report(trial, results, time.perf_counter() - start)
        if options.only is not None:
            show(*results)
        rows += counts.rows_of(trial, results)
        jax.clear_caches()
    summary = counts.summary(rows)
    if options.only is None:
        print("", *(table(summary[name]) for name in counts.TABLES), sep="\n\n")
    if options.seed == 0 and (pairs := counts.against(load("soundness"), rows)):
        now, stored = (sum(pair[key] for pair in pairs) for key in ("now", "stored"))
        print(f"\nAs drawn, {now} have the right status, and {stored} in the stored results.")
        if changed := [pair for pair in pairs if pair["now"] != pair["stored"]]:
            print(table(changed))
    if not sys.argv[1:]:
        save("soundness", summary)
        counts.PAGE.write_text(counts.page(summary), "utf-8")
    return any(row[fault] for row in rows for fault in FAULTS)


if __name__ == "__main__":
    sys.exit(main())
