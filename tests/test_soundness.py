"""A quick, seeded slice of the campaign in bench/soundness.py."""

import pytest

from bench import soundness


@pytest.mark.parametrize(
    ("name", "form", "dtype"),
    [
        ("free", "least squares", "float32"),
        ("Simplex", "function", "float32"),
        ("L1", "least squares", "float64"),
        ("ElasticNet, Box", "function", "float64"),
        ("NuclearBall", "function", "float32"),
    ],
)
def test_no_false_claim(name, form, dtype):
    found = soundness.trial(name, form, dtype, count=32, seed=1)
    for fault in ("false converged", "false gap", "silent NaN"):
        assert not found[fault].any(), fault
    assert found["converged"][found["condition"] <= 1e4].all() and found["certified"].any()
