"""PEPit finds each method's exact worst case for a few rounds, on any convex set.

The library then replays PEPit's gradients and projections, and must reach the same worst point.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PEPit import PEP
from PEPit.functions import ConvexIndicatorFunction, SmoothConvexFunction
from PEPit.primitive_steps import linear_optimization_step, proximal_step

import fgjax as fg
from tests import recurrences as classical

pytestmark = pytest.mark.usefixtures("x64", "unchecked_leaks")

L, ROUNDS, SIZE, SAMPLES = 1.0, (1, 2, 3), 32, 8

# Each gives the iterates from (grad, step, lmo, x0), and the bound for R = 1 or D = 1.
METHODS = {
    "frank_wolfe": (
        fg.methods.frank_wolfe(),
        lambda grad, step, lmo, x: classical.frank_wolfe(grad, lmo, x),
        lambda T: 2 * L / (T + 2),
    ),
    "extragradient": (
        fg.methods.extragradient(L),
        lambda grad, step, lmo, x: classical.running_mean(
            classical.extragradient_points(grad, step, x, L)
        ),
        lambda T: L / T,
    ),
    "nesterov": (
        fg.methods.nesterov(L),
        lambda grad, step, lmo, x: classical.nesterov_one_memory(grad, step, x, L),
        lambda T: 4 * L / (T * (T + 1)),
    ),
    "accelerated_optimistic": (
        fg.methods.accelerated_optimistic(L),
        lambda grad, step, lmo, x: classical.accelerated_optimistic(grad, step, x, L),
        lambda T: 4 * L / (T * (T + 1)),
    ),
}


def padded(vectors):
    """Rows of one length and number, so that each method compiles once."""
    rows = [np.pad(row, (0, SIZE - len(row))) for row in vectors]
    return np.array(rows + rows[-1:] * (2 * SAMPLES - len(rows)))


def worst_case(name, rounds):
    """The worst error on any convex set, the point that has it, and the oracles' answers."""
    problem, by_diameter = PEP(), name == "frank_wolfe"
    f = problem.declare_function(SmoothConvexFunction, L=L)
    inside = problem.declare_function(ConvexIndicatorFunction, D=1.0 if by_diameter else np.inf)
    best, x0 = (f + inside).stationary_point(), problem.set_initial_point()
    inside(x0)
    if not by_diameter:
        problem.set_initial_condition((x0 - best) ** 2 <= 1)
    gradients, answers = [], []

    def noted(table, question, answer):
        table.append((question, answer))
        return answer

    iterates = METHODS[name][1](
        lambda x: noted(gradients, x, f.gradient(x)),
        lambda x, g: noted(answers, x - g, proximal_step(x - g, inside, 1)[0]),
        lambda g: noted(answers, g, linear_optimization_step(g, inside)[0]),
        x0,
    )
    *_, w = itertools.islice(iterates, rounds)
    problem.set_performance_metric(f(w) - f(best))
    # Normal vectors are unbounded, so the solver cannot close its default gap of 1e-8.
    accuracy = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-6)
    error = problem.solve(verbose=0, solver="CLARABEL", **accuracy)
    tables = [[padded([point.eval() for point in column]) for column in zip(*table, strict=True)]
              for table in (gradients, answers)]  # fmt: skip
    return error, *padded([x0.eval(), w.eval()])[:2], *tables


def look_up(x, questions, answers):
    return answers[jnp.argmin(jnp.sum((questions - x[None]) ** 2, axis=1))]


def replayed(x, questions, answers):
    """A function with PEPit's gradient at each of its queries, and another anywhere else."""
    at = jax.lax.stop_gradient(x)
    return x @ (look_up(at, questions, answers) + (at - look_up(at, questions, questions)))


@pytest.mark.parametrize("name", METHODS)
def test_the_worst_case_is_below_the_bound_and_is_the_librarys_path(name):
    method, _, bound = METHODS[name]
    for rounds in ROUNDS:
        error, x0, w, gradients, answers = worst_case(name, rounds)
        assert 0.4 * bound(rounds) <= error <= bound(rounds)
        if name == "frank_wolfe":
            inside = fg.sets.Custom(lmo=look_up, params=tuple(answers))
        else:
            answers = [np.vstack([x0, table]) for table in answers]  # the start is in the set
            inside = fg.sets.Custom(project=look_up, params=tuple(answers))
        run = fg.play(replayed, x0, gradients, method=method, rounds=max(ROUNDS), constraint=inside,
                      record="x")  # fmt: skip
        np.testing.assert_allclose(np.asarray(run.history["x"])[rounds - 1], w, atol=1e-6)
