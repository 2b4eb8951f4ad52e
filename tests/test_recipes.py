"""Each recipe is its classical recurrence, and works wherever a method can be used."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax import methods
from tests import recurrences as classical

pytestmark = pytest.mark.usefixtures("x64", "unchecked_leaks")

ROUNDS, STEP, SIDE, RADIUS, TOTAL, MU = 40, 0.07, 0.4, 0.8, 3.0, 0.3
_rng = np.random.default_rng(0)
A, B = _rng.normal(size=(6, 4)), 2 * _rng.normal(size=6)
L = np.linalg.norm(A, 2) ** 2 / len(A) + MU
X0, ZERO = np.array([0.3, -0.2, 0.1, 0.4]), np.zeros(4)
INSIDE_SIMPLEX = TOTAL * np.array([0.1, 0.2, 0.3, 0.4])


def term(x, row):
    return jnp.log(jnp.cosh(row[0] @ x - row[1])) + MU / 2 * x @ x


def term_grad(i, x):
    return np.tanh(A[i] @ x - B[i]) * A[i] + MU * x


def grad(x):
    return A.T @ np.tanh(A @ x - B) / len(A) + MU * x


F = fg.objectives.FiniteSum(term, (A, B))
TERM_GRADS = [partial(term_grad, i) for i in range(len(A))]
IN_BOX = {"x0": X0, "constraint": fg.sets.Box(-SIDE, SIDE)}
ON_BALL = {"x0": X0, "constraint": fg.sets.L2Ball(RADIUS)}
ON_LP_BALL = {"x0": X0, "constraint": fg.sets.LpBall(1.5, RADIUS)}
ON_SIMPLEX = {"x0": INSIDE_SIMPLEX, "constraint": fg.sets.Simplex(TOTAL)}
FREE, ENTROPY = {"x0": X0}, fg.mirrors.Entropy()
ball_lmo, lp_lmo = (partial(classical.lp_oracle, p=p, radius=RADIUS) for p in (2, 1.5))


def projected(centre, g):
    return np.clip(centre - g, -SIDE, SIDE)


def box_lmo(g):
    return -SIDE * np.sign(g)


def entropic(centre, g):
    """The step of total·entropy, which is 1-strongly convex."""
    return classical.entropic_step(centre, g / TOTAL, TOTAL)


def gauge(lmo, p):
    return partial(classical.gauge_leader, lmo=lmo, convexity=2 * (p - 1) / RADIUS**2)


CASES = {
    "frank_wolfe": (methods.frank_wolfe(), IN_BOX, classical.frank_wolfe(grad, box_lmo, X0)),
    "adaptive_frank_wolfe": (
        methods.adaptive_frank_wolfe(),
        ON_BALL,
        classical.adaptive_frank_wolfe(grad, ball_lmo, X0),
    ),
    "incremental_frank_wolfe": (
        methods.incremental_frank_wolfe(),
        IN_BOX,
        classical.incremental_frank_wolfe(TERM_GRADS, box_lmo, X0, lambda t: 2 / (t + 1)),
    ),
    "incremental_frank_wolfe, uniform": (
        methods.incremental_frank_wolfe(fg.weights.uniform()),
        IN_BOX,
        classical.incremental_frank_wolfe(TERM_GRADS, box_lmo, X0, lambda t: 1 / t),
    ),
    "averaged_gradient_descent": (
        methods.averaged_gradient_descent(10 * STEP),
        IN_BOX,
        classical.running_mean(classical.gradient_descent(grad, projected, X0, 10 * STEP)),
    ),
    "extragradient": (
        methods.extragradient(L),
        IN_BOX,
        classical.running_mean(classical.extragradient_points(grad, projected, X0, L)),
    ),
    "extragradient, entropy": (
        methods.extragradient(L, ENTROPY),
        ON_SIMPLEX,
        classical.running_mean(classical.extragradient_points(grad, entropic, INSIDE_SIMPLEX, L)),
    ),
    "cumulative_gradient_descent": (
        methods.cumulative_gradient_descent(10 * STEP),
        IN_BOX,
        classical.cumulative_gradient_descent(grad, projected, X0, 10 * STEP),
    ),
    "cumulative_gradient_descent, free": (
        methods.cumulative_gradient_descent(STEP),
        FREE,
        classical.cumulative_gradient_descent_as_momentum(grad, X0, STEP),
    ),
    "heavy_ball": (
        methods.heavy_ball(L),
        IN_BOX,
        classical.projected_heavy_ball(grad, projected, X0, L),
    ),
    "heavy_ball, free": (methods.heavy_ball(L), FREE, classical.heavy_ball(grad, X0, L)),
    "nesterov, free": (methods.nesterov(L), FREE, classical.nesterov_first(grad, X0, L)),
    "nesterov": (
        methods.nesterov(L),
        IN_BOX,
        classical.nesterov_one_memory(grad, projected, X0, L),
    ),
    "nesterov, entropy": (
        methods.nesterov(L, ENTROPY),
        ON_SIMPLEX,
        classical.nesterov_one_memory(grad, entropic, INSIDE_SIMPLEX, L),
    ),
    "nesterov_infinite_memory": (
        methods.nesterov_infinite_memory(L),
        IN_BOX,
        classical.nesterov_infinite_memory(grad, partial(projected, X0), X0, L),
    ),
    "accelerated_proximal": (
        methods.accelerated_proximal(L),
        {"x0": X0, "penalty": fg.penalties.L1(0.2)},
        classical.accelerated_proximal(
            grad, lambda x, s: classical.soft_threshold(x, s / 5), X0, L
        ),
    ),
    "nesterov_strongly_convex": (
        methods.nesterov_strongly_convex(L, MU),
        IN_BOX,
        classical.nesterov_strongly_convex(
            grad, lambda z: z - X0, partial(projected, X0), X0, L, MU
        ),
    ),
    "nesterov_strongly_convex, entropy": (
        methods.nesterov_strongly_convex(L, MU / 100, ENTROPY),
        ON_SIMPLEX,
        classical.nesterov_strongly_convex(
            grad,
            lambda z: TOTAL * np.log(z / INSIDE_SIMPLEX),
            partial(entropic, INSIDE_SIMPLEX),
            *(INSIDE_SIMPLEX, L, MU / 100),
        ),
    ),
    "boundary_frank_wolfe": (
        methods.boundary_frank_wolfe(),
        ON_BALL,
        classical.running_mean(classical.boundary_frank_wolfe_points(grad, ball_lmo, X0)),
    ),
    "gauge_frank_wolfe": (
        methods.gauge_frank_wolfe(L),
        ON_LP_BALL,
        classical.nesterov_infinite_memory(grad, gauge(lp_lmo, 1.5), ZERO, L),
    ),
    "gauge_frank_wolfe, strongly convex": (
        methods.gauge_frank_wolfe(L, MU),
        ON_BALL,
        classical.nesterov_strongly_convex(grad, lambda z: z, gauge(ball_lmo, 2), ZERO, L, MU),
    ),
    "accelerated_optimistic": (
        methods.accelerated_optimistic(L),
        IN_BOX,
        classical.accelerated_optimistic(grad, projected, X0, L),
    ),
}
RECIPES = sorted(set(methods.__all__) - {"auto", "primal_dual"})  # see test_three_seats.py


@pytest.mark.parametrize("name", CASES)
def test_recipe_is_its_recurrence_and_the_regrets_bound_the_gap(name):
    method, setting, iterates = CASES[name]
    record = ["x", "value", "gap", "regret_x", "regret_y"]
    history = fg.play(F, method=method, rounds=ROUNDS, record=record, **setting).history
    x, value, gap, regret_x, regret_y = (np.asarray(history[key]) for key in record)
    np.testing.assert_allclose(x, classical.first(iterates, ROUNDS), rtol=0, atol=1e-9)
    assert np.all(value - optimum(setting) <= gap + 1e-12)
    assert np.all(gap <= regret_x + regret_y + 1e-12)
    assert "constraint" not in setting or np.isfinite(regret_x + regret_y).all()


def optimum(setting):
    """By a long run of a recurrence in NumPy."""
    if setting is ON_SIMPLEX:
        iterates = classical.gradient_descent(grad, entropic, INSIDE_SIMPLEX, 1 / L)
    elif setting is ON_LP_BALL or setting is ON_BALL:
        iterates = classical.frank_wolfe(grad, ball_lmo if setting is ON_BALL else lp_lmo, X0)
    elif setting is IN_BOX:
        iterates = classical.gradient_descent(grad, projected, X0, 1 / L)
    else:
        level = 0.2 / L if "penalty" in setting else 0

        def step(x, g):
            return classical.soft_threshold(x - g, level)

        iterates = classical.gradient_descent(grad, step, X0, 1 / L)
    x = classical.first(iterates, 1500)[-1]
    penalty = 0.2 * abs(x).sum() if "penalty" in setting else 0
    return np.log(np.cosh(A @ x - B)).mean() + MU / 2 * x @ x + penalty


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.slow
def test_every_recipe_solves_in_minimize(name):
    method, setting, _ = CASES[name]
    solution = fg.minimize(F, method=method, max_gap=1e-3, strong_convexity=MU, **setting)
    assert solution.converged
    assert float(solution.value) - optimum(setting) <= float(solution.gap) + 1e-12 <= 1e-3


def test_constants_can_be_batched_and_differentiated():
    def error(smoothness, convexity):
        method = methods.nesterov_strongly_convex(smoothness, convexity)
        return fg.play(F, method=method, rounds=5, **IN_BOX).value

    step = 1e-5
    constants = np.array([L, L + step, L - step, -1.0, MU / 2]), np.full(5, MU)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(*constants)
    values = np.asarray(values)
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / (2 * step), rtol=1e-6)
    assert np.isnan(values[3:]).all()


@pytest.mark.parametrize("name", [name for name in RECIPES if "frank_wolfe" not in name])
def test_a_new_constant_changes_only_the_leaves_of_a_recipe(name):
    recipe, count = getattr(methods, name), 1 + ("strongly" in name)
    traced = jax.eval_shape(recipe, *[1.0] * count)
    assert jax.tree.structure(traced) == jax.tree.structure(recipe(*[2.0] * count))


@pytest.mark.parametrize("driver", [partial(fg.play, rounds=3), fg.minimize])
@pytest.mark.parametrize("convexity", [None, MU])
def test_gauge_frank_wolfe_never_projects(driver, convexity):
    class OracleOnly(fg.sets.L2Ball):
        def project(self, x):
            raise AssertionError("projected")

    method = methods.gauge_frank_wolfe(L, convexity)
    jax.eval_shape(lambda x0: driver(F, x0, method=method, constraint=OracleOnly(1.0)), X0)


def test_a_round_of_incremental_frank_wolfe_touches_one_row_of_its_table():
    rows, size = 1013, 7
    f = fg.objectives.FiniteSum(lambda x, row: (row @ x - 1) ** 2, jnp.ones((rows, size)))

    def run(f):
        method, box = methods.incremental_frank_wolfe(), fg.sets.Box(-1, 1)
        return fg.play(f, jnp.zeros(size), method=method, rounds=50, constraint=box).x

    program = jax.jit(run).lower(f).compile().as_text()
    bodies = set(re.findall(r"body=(%[\w.]+)", program))
    assert bodies
    for body in bodies:
        lines = program.split(f"\n{body} ")[1].split("\n}")[0].splitlines()[1:]
        work = [line for line in lines if re.match(rf"\s*\S+ = f\d+\[{rows}\b", line)]
        work = [line for line in work if "get-tuple-element(" not in line]
        assert work and all("dynamic-update-slice" in line for line in work), work


def test_a_table_too_large_is_refused_before_it_is_made():
    with pytest.raises(ValueError, match="table.*max_bytes"):
        fg.play(F, method=methods.incremental_frank_wolfe(max_bytes=100), rounds=1, **ON_BALL)


@pytest.mark.parametrize(
    "make, setting, message",
    [
        (lambda: methods.nesterov(0.0), FREE, "`smoothness` must be finite and above 0"),
        (lambda: methods.nesterov([1.0, 2.0]), FREE, "one number"),
        (lambda: methods.nesterov_strongly_convex(1.0, 2.0), FREE, "swapped"),
        (lambda: methods.nesterov(1.0, ENTROPY), ON_BALL, "Simplex"),
        (lambda: methods.nesterov(1.0, fg.mirrors.SquaredGauge()), ON_BALL, "FTRL"),
        (lambda: methods.nesterov(1.0, fg.mirrors.Entropy), ON_SIMPLEX, "`mirror` must be like"),
        (methods.frank_wolfe, FREE, "bounded `constraint`"),
        (lambda: methods.frank_wolfe, ON_BALL, "`method` must be like"),
        (lambda: methods.gauge_frank_wolfe(1.0), ON_SIMPLEX, "L2Ball"),
        (lambda: methods.gauge_frank_wolfe(1.0, 0.5), ON_LP_BALL, "p < 2"),
        (
            lambda: methods.gauge_frank_wolfe(1.0),
            {"x0": X0, "constraint": fg.sets.LpBall(3.0, 1.0)},
            "strongly convex ball",
        ),
    ],
)
def test_a_recipe_that_cannot_be_played_says_why(make, setting, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fg.play(F, method=make(), rounds=1, **setting)
