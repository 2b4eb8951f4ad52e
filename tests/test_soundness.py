"""A seeded slice of the campaign in bench/soundness.py, and a check that its judge can object."""

import numpy as np
import pytest

import fgjax as fg
from bench import report, soundness

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
OPTIMISED = pytest.mark.slow, pytest.mark.accuracy


@pytest.mark.parametrize(
    ("name", "form", "dtype"),
    [
        ("free", "least squares", "float32"),
        ("Simplex", "function", "float32"),
        ("L1", "least squares", "float64"),
        ("ElasticNet, Box", "function", "float64"),
        ("NuclearBall", "function", "float32"),
        pytest.param("NonNegative, Polyhedron", "quadratic", "float32", marks=OPTIMISED),
        pytest.param("Simplex, SumLargest of", "function", "float32", marks=OPTIMISED),
    ],
)
@pytest.mark.slow
def test_no_false_claim(name, form, dtype):
    found = soundness.trial(name, form, dtype, count=8, seed=1)
    for fault in soundness.FAULTS:
        assert not found[fault].any(), fault
    assert found["right status"][found["kind"] == "mild"].all() and found["certified"].any()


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
    found = soundness.trial(name, "function", "float32", 24, seed, as_plain_call=True)
    assert not found["false converged"].any()
    assert found["right status"][found["kind"] == kind].all()


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_flat_column_does_not_excuse_a_missed_row():
    found = soundness.trial("Polyhedron", "quadratic", "float32", 24, as_plain_call=True)
    assert not found["false converged"].any()


@pytest.mark.parametrize(
    ("fault", "lie"),
    [
        (None, lambda p: {}),
        ("false converged", lambda p: {"x": p["r"] * (p["best"] + 0.25)}),
        ("false gap", lambda p: {"value": p["s"] * (p["level"] + 0.01)}),
        ("false verdict", lambda p: {"status": fg.Status.INFEASIBLE.value}),
        ("silent NaN", lambda p: {"value": np.nan}),
    ],
)
def test_the_judge_sees_each_false_claim(monkeypatch, fault, lie):
    def solve(name, form, p):
        truth = {"x": p["r"] * p["best"], "value": p["s"] * p["level"], "gap": 0.0, "status": 0}
        unread = ("residual", "rounds", "aux", "scales", "multipliers", "violation")
        return fg.Solution(**truth | lie(p), **dict.fromkeys(unread))

    monkeypatch.setattr(soundness, "solve", solve)
    found = soundness.trial("Polyhedron", "quadratic", "float32", count=8, seed=1)
    for each in soundness.FAULTS:
        assert (found[each][found["kind"] == "mild"] == (each == fault)).all(), each


def test_the_page_shows_the_stored_counts():
    results, text = report.load("soundness"), soundness.PAGE.read_text("utf-8")
    assert soundness.page(results) == text
    results["by kind"][0]["false converged"] += 1
    assert soundness.page(results) != text
