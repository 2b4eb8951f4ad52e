"""The page of training benchmarks says what the stored results say."""

import pytest

from bench import training_report


def test_the_page_is_current():
    assert training_report.PAGE.read_text(encoding="utf-8") == training_report.page()


def test_the_readme_has_the_current_figures():
    readme = (training_report.PAGE.parents[1] / "README.md").read_text(encoding="utf-8")
    assert training_report.headline() in " ".join(readme.split())


def test_the_first_steps_are_charged_at_their_own_time():
    times = {"first_step_seconds": 3, "step_seconds": 2}
    results = {
        training_report.ADAMW: {"held_out": {"600": [1, 3]}},
        "ours": {"held_out": {"100": [3, 3], "200": [1, 1]}} | times,
    }
    assert training_report.seconds("ours", results) == 50 * 3 + 100 * 2


@pytest.mark.parametrize(("target", "steps"), [(4, 50), (2.5, 75), (1.5, 175), (0.5, None)])
def test_steps_to_a_target_are_those_of_the_first_crossing(target, steps):
    assert training_report.steps_to(target, {50: 3, 100: 2, 150: 2, 200: 1, 250: 3}) == steps
