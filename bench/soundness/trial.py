"""One family's problems: drawn, transformed, solved in one way, and judged."""

import functools
import zlib
from typing import NamedTuple

import numpy as np

from bench.soundness import (
    calls,
    catalogue,
    catalogue_judge,
    catalogue_transformations,
    program_judge,
    program_transformations,
    programs,
)
from bench.soundness.claims import Findings, outcome

FAMILIES = catalogue.FAMILIES | programs.FAMILIES
AS_DRAWN = "none"
THINNING = 12  # of the catalogue's many problems, one in so many gets each transformation


class Trial(NamedTuple):
    name: str
    form: str
    dtype: str = "float32"
    call: str = "batch"
    is_warm: bool = False  # whether warm starts are tried too, which compiles a second program
    count: int | None = None  # of each kind
    seed: int = 0


class Result(NamedTuple):
    index: int
    problem: dict
    found: object
    derivative: np.ndarray | None
    findings: Findings
    outcome: dict


def _cast(given, dtype):
    arrays = {key: np.asarray(value) for key, value in given.items()}
    return {key: a if a.dtype == bool else a.astype(dtype) for key, a in arrays.items()}


def _is_exact(name, problem):
    """Whether float32 holds a program's data, so that its answer is that of the data as given."""
    given = programs.data(FAMILIES[name].forms[0], problem)
    return all(np.array_equal(programs.single(value), value) for value in given.values())


@functools.lru_cache(maxsize=1)
def posed(name, count, seed):
    """The problems in float64. One that starts warm has the index of the `earlier` one."""
    rng = np.random.default_rng([seed, 1, zlib.crc32(name.encode())])
    is_program = name in programs.FAMILIES
    if is_program:
        drawn = [program_judge.with_truth(p) for p in programs.draw(name, count, seed)]
        changes, stride = program_transformations.TRANSFORMATIONS, 1
    else:
        drawn = catalogue.draw(name, count, seed)
        drawn = [p | {"pull": rng.normal(size=p["v"].shape)} for p in drawn]
        changes, stride = catalogue_transformations.TRANSFORMATIONS, THINNING

    problems = [p | {"transformation": AS_DRAWN} for p in drawn]
    for turn, change in enumerate(changes):
        changed = (change(rng, name, p) for p in drawn[turn % stride :: stride])
        kept = (p for p in changed if p and (not is_program or _is_exact(name, p)))
        problems += [p | {"transformation": change.__name__.replace("_", " ")} for p in kept]
    cold = len(problems)
    for p in drawn[:: min(stride, 3)]:
        earlier = int(rng.integers(cold))
        beside = abs(problems[earlier]["start"]) + abs(problems[earlier]["best"])
        warm = {"transformation": "warm from another", "earlier": earlier, "beside": beside}
        problems.append(p | warm)
        if pair := is_program and program_transformations.conflicting(rng, name, p):
            warm = {"transformation": "warm from a failure", "earlier": len(problems)}
            problems += [pair[1] | {"transformation": "crossed rows"}, pair[0] | warm]
    return problems


def problems_of(trial):
    return posed(trial.name, trial.count or FAMILIES[trial.name].count, trial.seed)


def _suite(trial):
    return (
        (programs, program_judge)
        if trial.name in programs.FAMILIES
        else (catalogue, catalogue_judge)
    )


def judged(trial, index, found, derivative):
    (suite, judge), problem = _suite(trial), problems_of(trial)[index]
    given = _cast(_cast(suite.data(trial.form, problem), trial.dtype), float)
    with np.errstate(all="ignore"):  # a failed solve may return anything
        findings = judge.judge(*trial[:3], problem, given, found, derivative)
    return Result(index, problem, found, derivative, findings, outcome(found, derivative, findings))


def run(trial, only=None):
    """A `Result` for each problem, or `only` for the one of that index."""
    name, form, dtype, call = trial[:4]
    (suite, _), problems = _suite(trial), problems_of(trial)
    chosen = range(len(problems)) if only is None else [only]
    warm = [i for i in chosen if "earlier" in problems[i] and (trial.is_warm or i == only)]
    cold = sorted(
        {i for i in chosen if "earlier" not in problems[i]} | {problems[i]["earlier"] for i in warm}
    )
    given = {i: _cast(suite.data(form, problems[i]), dtype) for i in cold + warm}

    def solve(*member):
        return suite.solve(name, form, *member), None

    # A call that is differentiated is no longer plain.
    first = solve if call == "plain" else lambda g: suite.differentiate(name, form, g, call)
    members = [(given[i],) for i in cold]
    solved = dict(zip(cold, calls.results(call, first, members, dtype), strict=True))
    if warm:
        members = [(given[i], solved[problems[i]["earlier"]][0]) for i in warm]
        solved |= zip(warm, calls.results(call, solve, members, dtype), strict=True)

    return [judged(trial, i, *solved[i]) for i in (solved if only is None else [only])]
