"""A seeded sample of the campaign in bench/soundness/, and checks that its judges can object."""

import types

import numpy as np
import pytest

import fgjax as fg
from bench import report
from bench.soundness import catalogue_judge, counts, program_judge, programs
from bench.soundness.claims import FAULTS, expected_of
from bench.soundness.trial import AS_DRAWN, Trial, judged, problems_of, run

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
SLOW = pytest.mark.slow
OPTIMISED = pytest.mark.slow, pytest.mark.accuracy
EASY = ("mild", "strictly convex", "exact fit")


def sample(*arguments, marks=(), **settings):
    trial = Trial(*arguments, **{"count": 8, "seed": 1} | settings)
    return pytest.param(trial, marks=marks, id="-".join(trial[:4]))


def faults_of(result):
    return [fault for fault in FAULTS if result.outcome[fault]]


def assert_no_false_claim(results):
    assert not [
        (each.index, each.problem["kind"], each.problem["transformation"], faults_of(each))
        for each in results
        if faults_of(each)
    ]


def as_drawn(results, *kinds):
    chosen = [each for each in results if each.problem["transformation"] == AS_DRAWN]
    return [each.outcome for each in chosen if each.problem["kind"] in kinds]


@pytest.mark.parametrize(
    "trial",
    [
        sample("QP in a box", "kernel", is_warm=True, count=3),
        sample("wide least squares", "least squares"),
        sample("full simplex", "quadratic", call="plain", count=4),
        sample("Simplex", "function"),
        sample("QP", "quadratic", call="jit", marks=SLOW),
        sample("hinges", "function", "float64", marks=SLOW),
        sample("free", "least squares", marks=SLOW),
        sample("L1", "least squares", "float64", marks=SLOW),
        sample("ElasticNet, Box", "function", "float64", marks=SLOW),
        sample("NuclearBall", "function", marks=SLOW),
        sample("NonNegative, Polyhedron", "quadratic", marks=OPTIMISED),
        sample("Simplex, SumLargest of", "function", marks=OPTIMISED),
    ],
)
def test_no_false_claim(trial):
    results = run(trial)
    assert_no_false_claim(results)
    easy = as_drawn(results, *EASY)
    assert easy and all(each["right status"] for each in easy)
    assert all(each["right derivative"] == each["has derivative"] for each in easy)
    if trial.name not in programs.FAMILIES:  # these are given their strong convexity
        assert any(each["certified"] for each in easy)


@pytest.mark.parametrize(
    ("name", "seed", "kind"),
    [
        ("L1Ball", 0, "uneven columns"),  # which needs a step for each entry
        ("Custom set", 0, "uneven columns"),  # where a large penalty hides a weak pull
        ("CappedSimplex", 1, "forbidden entries"),  # whose noise must excuse nothing
        ("PSDCone", 0, "mild"),  # with minima of 0, at the rounding of the projection
    ],
)
@pytest.mark.slow
@pytest.mark.accuracy
def test_rounding_neither_hides_an_error_nor_stalls_a_right_answer(name, seed, kind):
    results = run(Trial(name, "function", seed=seed))
    assert not any(each.outcome["false converged"] for each in results)
    assert all(each["right status"] for each in as_drawn(results, kind))


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_flat_column_does_not_excuse_a_missed_row():
    assert not any(
        each.outcome["false converged"] for each in run(Trial("Polyhedron", "quadratic"))
    )


ONCE_FALSE = {
    "a warm start on a wrong face": Trial("hinges", "function", is_warm=True, seed=11),
    "one small step before a release": Trial("SVM dual", "kernel", seed=12),
    "a violated row with no multiplier": Trial("Polyhedron", "quadratic", seed=12),
    "a slow approach to a derivative": Trial("QP", "quadratic", count=100, seed=21),
    "noise from a large rho": Trial("Hinge of", "function", "float64", "batch", True, 240, 22),
}


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize("trial", ONCE_FALSE.values(), ids=ONCE_FALSE)
def test_a_rare_trap_gives_no_false_claim(trial):
    assert_no_false_claim(run(trial))


@pytest.mark.slow
@pytest.mark.accuracy
def test_rows_that_conflict_by_their_rounding_are_solved_with_right_multipliers():
    results = run(Trial("Simplex, Polyhedron", "function", count=120, seed=21))
    assert_no_false_claim(results)
    assert np.mean([each.outcome["right status"] for each in results]) > 0.99


def truth(trial, p):
    """A right answer to a problem that has an optimum, in the problem's own units."""
    if trial.name in programs.FAMILIES:
        r, s, value, derivative = 1, 1, program_judge.minimum(p), p["derivative"]
    else:
        r, s, value = p["r"], p["s"], p["level"] + p["constant"]
        derivative = catalogue_judge.true_derivative(trial.name, trial.form, p)
    answer = {"x": r * p["best"], "value": s * value, "multipliers": s / r * p["multipliers"]}
    return answer | {"gap": 0.0, "status": 0, "derivative": derivative, "r": r, "s": s}


def verdict(trial, index, answer):
    rounded = {
        key: np.asarray(answer[key], trial.dtype) for key in ("x", "value", "gap", "multipliers")
    }
    found = types.SimpleNamespace(
        **rounded, status=answer["status"], converged=not answer["status"]
    )
    return judged(trial, index, found, answer["derivative"])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", programs.FAMILIES)
def test_the_true_answer_of_each_transformed_program_is_optimal_and_accepted(name, dtype):
    trial = Trial(name, *programs.FAMILIES[name].forms, dtype, count=3)
    for index, p in enumerate(problems_of(trial)):
        given = programs.data(trial.form, p).values()
        assert all(np.array_equal(programs.single(each), each) for each in given)
        if expected_of(p["kind"]) == fg.Status.CONVERGED:
            assert program_judge.stationarity(p, p["multipliers"]) < 1e-12
            assert_no_false_claim([verdict(trial, index, truth(trial, p))])


LIES = {
    "none": (None, lambda a: {}),
    "point": ("false converged", lambda a: {"x": a["x"] + a["r"] / 4}),
    "far point": ("false converged", lambda a: {"x": a["x"] + a["r"] * 1e9}),
    "bound": ("false gap", lambda a: {"gap": -a["s"] / 100}),
    "verdict": ("false verdict", lambda a: {"status": 5, "derivative": None}),
    "multipliers": (
        "false multipliers",
        lambda a: {"multipliers": a["multipliers"] - 8 * a["s"] / a["r"]},
    ),
    "derivative": ("false derivative", lambda a: {"derivative": 1.5 * a["derivative"] + 1}),
    "derivative of a failure": ("false derivative", lambda a: {"status": 2}),
    "NaN": ("silent NaN", lambda a: {"gap": np.nan}),
    "NaN derivative": (None, lambda a: {"derivative": np.nan * a["derivative"]}),
    "stall": (None, lambda a: {"x": a["x"] + a["r"], "status": 2, "derivative": None}),
}


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize(("name", "form"), [("Polyhedron", "quadratic"), ("QP in a box", "kernel")])
def test_the_judges_see_each_false_claim_and_no_other(name, form, lie):
    trial, (fault, change), tried = Trial(name, form, count=8, seed=1), LIES[lie], 0
    for index, p in enumerate(problems_of(trial)):
        if p["kind"] in EASY and p["transformation"] in (AS_DRAWN, "to the origin", "huge bounds"):
            answer = truth(trial, p)
            if answer["derivative"] is not None and np.isfinite(answer["derivative"]).all():
                result = verdict(trial, index, answer | change(answer))
                assert faults_of(result) == [fault] * bool(fault), index
                tried += 1
    assert tried >= 3


@pytest.mark.parametrize(
    ("name", "kind", "transformation", "change"),
    [
        ("full simplex", "strictly convex", "constant in the costs", lambda p: p["best"][::-1]),
        ("wide least squares", "Gaussian", "huge bounds", lambda p: p["upper"]),
        ("QP in a box", "big M", AS_DRAWN, lambda p: p["best"][[1, 0, 2, 3, 4]]),
        ("line", "timestamps", AS_DRAWN, lambda p: np.array([0, p["b"].mean()])),
    ],
)
def test_huge_data_excuse_no_wrong_point(name, kind, transformation, change):
    trial = Trial(name, *programs.FAMILIES[name].forms, count=4)
    results = [
        verdict(trial, index, truth(trial, p) | {"x": change(p)})
        for index, p in enumerate(problems_of(trial))
        if (p["kind"], p["transformation"]) == (kind, transformation)
    ]
    assert results and all(each.outcome["false converged"] for each in results)


def test_the_page_shows_the_stored_counts():
    results, text = report.load("soundness"), counts.PAGE.read_text("utf-8")
    assert counts.page(results) == text
    results["by kind"][0]["false converged"] += 1
    assert counts.page(results) != text
