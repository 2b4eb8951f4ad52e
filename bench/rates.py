"""Each recipe's measured rate beside its proven one, as a Markdown table.

Run `python -m bench.rates`. A proven rate is for the worst problem at each horizon, while any one
problem is soon solved faster. So each recipe plays a family of problems, and the rate is fitted to
the family's largest error. Everything is in float64, with L = 1, G = 1 and R = 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fgjax as fg
from fgjax import methods

ROUNDS, MU, TERMS = 1000, 0.01, 10
T = np.arange(1, ROUNDS + 1)
HORIZONS = np.unique(np.geomspace(30, ROUNDS, 12).astype(int))
SCALES = np.geomspace(1e-6, 1, 121)
DISC = fg.sets.L2Ball(1.0)


class Row(NamedTuple):
    """A recipe on a family: the error and the proven bound of each member in each round."""

    recipe: str
    family: str
    proven: str
    errors: np.ndarray
    bounds: np.ndarray
    rounds: np.ndarray = T
    linear: bool = False


def errors(f, x0, method, family=SCALES, **setting):
    """Every f has the minimum 0, so its value is the error."""

    def play(member):
        run = fg.play(f, x0, (member,), method=method, rounds=ROUNDS, record="value", **setting)
        return run.history["value"]

    return np.asarray(jax.jit(jax.vmap(play))(family))


def huber(x, width):
    return jnp.where(abs(x) < width, x**2 / 2, width * (abs(x) - width / 2))


def slope_to_axis(x, slope, convexity=0.0):
    """Least at (1, 0) on every unit ball."""
    return slope * (1 - x[0]) + convexity / 2 * ((x[0] - 1) ** 2 + x[1] ** 2)


def smooth_rows():
    quadratic = 4 / (T * (T + 1))
    for name, method, proven, bound in [
        ("averaged_gradient_descent, smooth", methods.averaged_gradient_descent(0.5), "-1", 1 / T),
        ("extragradient", methods.extragradient(1.0), "-1", 1 / T),
        ("nesterov", methods.nesterov(1.0), "-2", quadratic),
        ("nesterov_infinite_memory", methods.nesterov_infinite_memory(1.0), "-2", quadratic),
        ("accelerated_optimistic", methods.accelerated_optimistic(1.0), "-2", quadratic),
    ]:
        yield Row(name, "Huber", f"T^{proven}", errors(huber, 1.0, method), bound)

    def lasso(weight):
        method, penalty = methods.accelerated_proximal(1.0), fg.penalties.L1(weight / 2)
        setting = {"method": method, "rounds": ROUNDS, "penalty": penalty, "record": "value"}
        return fg.play(huber, 1.0, (weight / 2,), **setting).history["value"]

    found = np.asarray(jax.jit(jax.vmap(lasso))(SCALES))
    yield Row("accelerated_proximal", "Huber + l1", "T^-2", found, quadratic)
    found = errors(slope_to_axis, np.zeros(2), methods.gauge_frank_wolfe(1.0),
                   constraint=fg.sets.LpBall(1.5, 1.0))  # fmt: skip
    yield Row("gauge_frank_wolfe", "linear, l1.5 ball", "T^-2", found, 2 * quadratic)
    found = errors(huber, 1.0, methods.heavy_ball(1.0), constraint=fg.sets.Box(-1.0, 1.0))
    yield Row("heavy_ball", "Huber, interval", "T^-1", found, 2 * quadratic + 8 / (T + 1))


def subgradient_rows():
    slopes = np.linspace(0.005, 1, 200)
    for recipe in (methods.averaged_gradient_descent, methods.cumulative_gradient_descent):
        # The step suits one horizon, so each horizon has its own run.
        runs = jax.vmap(
            lambda slope, step, recipe=recipe: fg.play(
                lambda x: slope * abs(x), 1.0, method=recipe(step), rounds=ROUNDS, record="value"
            ).history["value"]
        )
        grid = [axis.ravel() for axis in np.meshgrid(slopes, HORIZONS**-0.5, indexing="ij")]
        found = np.asarray(jax.jit(runs)(*grid)).reshape(len(slopes), len(HORIZONS), ROUNDS)
        found = found[:, np.arange(len(HORIZONS)), HORIZONS - 1]
        yield Row(recipe.__name__, "absolute value", "T^-0.5", found, HORIZONS**-0.5, HORIZONS)


def frank_wolfe_rows():
    # With more vertices than rounds, no combination of those visited is near the centre.
    def to_centre(x, size):
        inside = jnp.arange(len(x)) < size
        return jnp.sum(jnp.where(inside, (x - 1 / size) ** 2 / 2, x))

    start, sizes = np.eye(2 * ROUNDS)[0], 2.0 * HORIZONS
    found = errors(to_centre, start, methods.frank_wolfe(), sizes, constraint=fg.sets.Simplex())
    yield Row("frank_wolfe", "quadratic, simplex", "T^-1", found, 4 / (T + 2))
    terms = fg.objectives.FiniteSum(
        lambda x, tilt, size: to_centre(x, size) + tilt * x[0], np.linspace(-1, 1, TERMS)
    )
    method = methods.incremental_frank_wolfe()
    found = errors(terms, start, method, sizes, constraint=fg.sets.Simplex())
    family = f"{TERMS} quadratics, simplex"
    yield Row("incremental_frank_wolfe", family, "T^-1", found, 4 * TERMS / (T + 1))

    # Every subgradient has a first entry of −slope, so ν ≥ slope.
    def kinked(x, slope):
        return slope_to_axis(x, slope) + (1 - slope**2) ** 0.5 * abs(x[1])

    slopes, method = np.linspace(0.5, 1, 6), methods.boundary_frank_wolfe()
    found = errors(kinked, -np.eye(2)[0], method, slopes, constraint=DISC)
    bounds = 2 * (1 + np.log(T) / 2) / (slopes[:, None] * T)
    yield Row("boundary_frank_wolfe", "kinked, disc", "T^-1 ln T", found, bounds)


def linear_rows():
    def strongly_convex(x, slope):
        return slope_to_axis(x, slope, MU)

    beta = np.sqrt(MU / 8)
    for name in ("nesterov_strongly_convex", "gauge_frank_wolfe"):
        method = getattr(methods, name)(1.0, MU)
        found = errors(strongly_convex, np.zeros(2), method, constraint=DISC)
        label = name if "strongly" in name else f"{name}, strongly convex"
        bound, family = 2 * (1 - beta) ** (T - 1), f"quadratic, disc, μ = {MU}"
        yield Row(label, family, f"{1 - beta:.3f}^T", found, bound, linear=True)

    least, starts = 0.05, np.linspace(0.1, 3, 30)  # the least gradient on the disc, and angles

    def turned(x, angle):
        best = jnp.array([jnp.cos(angle), jnp.sin(angle)])
        return least * (1 - x @ best) + jnp.sum((x - best) ** 2) / 2

    found = errors(turned, np.eye(2)[0], methods.adaptive_frank_wolfe(), starts, constraint=DISC)
    rate, family = np.exp(-least / (1 + least)), f"quadratic, disc, B = {least}"
    bound = 2 * (1 + least) * rate**T
    yield Row("adaptive_frank_wolfe", family, f"{rate:.3f}^T", found, bound, linear=True)


def line(row):
    worst = row.errors.max(axis=0)
    resolved = worst > 1e-12
    fitted = resolved & (row.rounds >= (row.rounds[resolved].max() / 2 if row.linear else 30))
    rounds = row.rounds[fitted]
    slope = np.polyfit(rounds if row.linear else np.log(rounds), np.log(worst[fitted]), 1)[0]
    measured = f"{np.exp(slope):.3f}^T" if row.linear else f"T^{slope:.2f}"
    closest = np.max((row.errors / row.bounds)[:, resolved])
    return f"| {row.recipe} | {row.family} | {row.proven} | {measured} | {closest:.2f} |"


def main():
    print("| Recipe | Family | Proven | Measured | Largest error / bound |\n|---|---|---|---|---|")
    with jax.enable_x64():
        for rows in (subgradient_rows, smooth_rows, frank_wolfe_rows, linear_rows):
            for row in rows():
                print(line(row), flush=True)


if __name__ == "__main__":
    main()
