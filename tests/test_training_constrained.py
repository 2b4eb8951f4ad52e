"""What the manual claims of training under constraints holds in the stored results, and again."""

import numpy as np
import pytest

from bench import training_constrained as bench
from bench.report import load
from bench.training_constrained_report import ASCENT, OURS, losses, working
from bench.training_constrained_tasks import TASKS, exact_optimum

STORED = load("training_constrained")


@pytest.mark.parametrize("title", ["equal rates", "worst digit"])
def test_on_a_network_it_ends_as_low_over_ten_times_the_range_of_rates(title):
    task = STORED["tasks"][title]
    least = {
        method: min(losses(task, figures).min() for figures in runs.values())
        for method, runs in task["runs"].items()
    }
    assert least[OURS] == min(least.values()) < np.inf
    ours, theirs = (np.array(STORED["rates"])[working(task, name)] for name in (OURS, ASCENT))
    assert ours[-1] / ours[0] >= 10 * theirs[-1] / theirs[0]


@pytest.mark.slow
@pytest.mark.usefixtures("unchecked_leaks")
@pytest.mark.parametrize("learner", bench.LEARNERS)
def test_minibatches_come_within_two_percent_of_cvxpy(learner):
    task, rates = TASKS["missed tumours"](), np.array([0.1, 1.0])
    figures = bench.sweep(task, bench.ours, bench.LEARNERS[learner], rates, seeds=(3, 4))
    np.testing.assert_allclose(figures["train loss"], exact_optimum(task), rtol=0.02)
    assert np.max(figures["train value"]) <= task.limit


@pytest.mark.slow
@pytest.mark.usefixtures("unchecked_leaks")
def test_a_network_ends_feasible_at_a_rate_where_descent_ascent_diverges():
    task, learner = TASKS["equal rates"](), list(bench.LEARNERS.values())[-1]
    ours, theirs = (
        bench.sweep(task, method, learner, np.array([0.1, 10.0]), seeds=(3,))
        for method in (bench.ours, bench.descent_ascent)
    )
    assert np.max(ours["train value"]) <= task.limit < theirs["train value"][1][0]
    assert np.max(ours["train loss"]) <= 1.01 * theirs["train loss"][0][0]
