"""Can `converged` and `gap` be trusted? Random problems with known optima say.

Each problem is built from its optimality conditions: x* = prox(v) makes v − x* a subgradient of the
penalty or a normal of the set, and f is given minus that as its gradient at x*.

    python -m bench.soundness [family ...]
"""

import collections
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np

import fgjax as fg
from bench.report import save, table
from fgjax.penalties.joint import join

S, P = fg.sets, fg.penalties
VECTOR, MATRIX = (16,), (4, 4)
_FIXED = np.random.default_rng(0).integers(-4, 5, size=(24, 16)) / 4  # exact in both precisions

# name: (shape, function of x's unit r and F's unit s that gives the constraint and the penalty)
FAMILIES = {
    "free": (VECTOR, lambda r, s: (None, None)),
    "Simplex": (VECTOR, lambda r, s: (S.Simplex(2 * r), None)),
    "CappedSimplex": (VECTOR, lambda r, s: (S.CappedSimplex(3 * r, r / 2), None)),
    "Box": (VECTOR, lambda r, s: (S.Box(-r, r / 2), None)),
    "NonNegative": (VECTOR, lambda r, s: (S.NonNegative(), None)),
    "L1Ball": (VECTOR, lambda r, s: (S.L1Ball(3 * r), None)),
    "L2Ball": (VECTOR, lambda r, s: (S.L2Ball(3 * r), None)),
    "LpBall": (VECTOR, lambda r, s: (S.LpBall(1.5, 3 * r), None)),
    "SchattenBall": (MATRIX, lambda r, s: (S.SchattenBall(1.5, 3 * r), None)),
    "GroupBall": (MATRIX, lambda r, s: (S.GroupBall(2.0, 1.5, 3 * r), None)),
    "NuclearBall": (MATRIX, lambda r, s: (S.NuclearBall(3 * r), None)),
    "Spectraplex": (MATRIX, lambda r, s: (S.Spectraplex(2 * r), None)),
    "Birkhoff": (MATRIX, lambda r, s: (S.Birkhoff(), None)),
    "ConvexHull": (VECTOR, lambda r, s: (S.ConvexHull(r * _FIXED), None)),
    "Halfspace": (VECTOR, lambda r, s: (S.Halfspace(_FIXED[0], -r), None)),
    "Affine": (VECTOR, lambda r, s: (S.Affine(_FIXED[:3], r * _FIXED[:3, 0]), None)),
    "SecondOrderCone": (VECTOR, lambda r, s: (S.SecondOrderCone(), None)),
    "PSDCone": (MATRIX, lambda r, s: (S.PSDCone(), None)),
    "Product": (VECTOR, lambda r, s: (S.Product(S.L1Ball(2 * r)), None)),
    "Custom set": (VECTOR, lambda r, s: (S.Custom(project=lambda x: jnp.clip(x, -r, r)), None)),
    "L1": (VECTOR, lambda r, s: (None, P.L1(s / r))),
    "SquaredL2": (VECTOR, lambda r, s: (None, P.SquaredL2(s / r / r / 64))),
    "ElasticNet": (VECTOR, lambda r, s: (None, P.ElasticNet(s / r, s / r / r / 64))),
    "LInf": (VECTOR, lambda r, s: (None, P.LInf(2 * s / r))),
    "GroupLasso": (MATRIX, lambda r, s: (None, P.GroupLasso(2 * s / r))),
    "Nuclear": (MATRIX, lambda r, s: (None, P.Nuclear(s / r))),
    "TotalVariation": (VECTOR, lambda r, s: (None, P.TotalVariation(s / r / 2))),
    "Entropy, Simplex": (VECTOR, lambda r, s: (S.Simplex(), P.Entropy(s / 4))),
    "L1, NonNegative": (VECTOR, lambda r, s: (S.NonNegative(), P.L1(s / r))),
    "ElasticNet, Box": (
        VECTOR,
        lambda r, s: (S.Box(-r, r), P.ElasticNet(s / r / 2, s / r / r / 8)),
    ),
}
_UNIT_SIZED = ("Birkhoff", "Entropy, Simplex")
FORMS = ("function", "least squares")
ERROR_LIMIT = {"float32": 1e-4, "float64": 1e-7}
ROUNDINGS = 8  # the allowance, in roundings of the terms that make up F


def draw(name, count, seed):
    """Problems in units in which x and F are about 1, and the units as powers of two."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    shape, size = FAMILIES[name][0], 16
    condition = 10 ** rng.uniform(0, 8, count)
    levels = np.sort(rng.uniform(0, 1, (count, size)), axis=1)
    levels[:, 0], levels[:, -1] = 0, 1
    basis = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    basis[rng.random(count) < 0.25] = np.eye(size)  # badly scaled variables
    v = rng.normal(size=(count, *shape))
    on_grid = rng.random(count) < 0.3  # ties, and multipliers that are exactly 0
    v[on_grid] = np.round(2 * v[on_grid]) / 2
    start = rng.normal(size=v.shape) * rng.choice([0, 1, 10], count).reshape(-1, *[1] * len(shape))
    r = 2.0 ** rng.integers(-20, 21, count) * (name not in _UNIT_SIZED) + (name in _UNIT_SIZED)
    return {
        "B": condition[:, None, None] ** (-levels[:, :, None] / 2) * basis,
        "v": v,
        "start": start,
        "r": r,
        "s": 2.0 ** rng.integers(-40, 41, count),
        "touching": rng.random(count) < 0.15,  # the optimum is on the boundary, with no push
        "flat": rng.random(count) < 0.25,  # the start is far out along the flat directions
        "curved": rng.random(count) < 0.5,
        "condition": condition,
    }


def with_optimum(name, problem):
    """Add x* and f's gradient there."""
    constraint, penalty = FAMILIES[name][1](1.0, 1.0)
    best = join(constraint, penalty, problem["v"]).prox(problem["v"], 1.0)
    slope = jnp.where(problem["touching"] & (penalty is None), 0, best - problem["v"])
    far = jnp.linalg.solve(problem["B"], problem["start"].ravel() / 10).reshape(best.shape)
    start = jnp.where(problem["flat"], best + far, problem["start"])
    return {**problem, "best": best, "slope": slope, "start": start}


def objective(form, problem):
    """f, in the problem's own units."""
    B, r, s, best, slope = (problem[key] for key in ("B", "r", "s", "best", "slope"))

    def function(x):
        offset = (x / r - best).ravel()
        z = B @ offset
        bowl = jnp.where(problem["curved"], z**2 / (1 + jnp.sqrt(1 + z**2)), z**2 / 2)
        return s * (bowl.sum() + slope.ravel() @ offset)

    if form == "function":
        return function
    return fg.objectives.LeastSquares(problem["A"], problem["b"])


def as_least_squares(problem):
    """Add A and b with the same optimum. The residual there gives the slope."""
    B, r, s, best, slope = (problem[key] for key in ("B", "r", "s", "best", "slope"))
    residual = jnp.linalg.solve(B.T, slope)
    return {**problem, "A": jnp.sqrt(s) / r * B, "b": jnp.sqrt(s) * (B @ best - residual)}


def solve(name, form, problem):
    constraint, penalty = FAMILIES[name][1](problem["r"], problem["s"])
    start = problem["r"] * problem["start"]
    # The smallest curvature is known only for the quadratics, and is used for half of them.
    convexity = problem["s"] / problem["r"] / problem["r"] / problem["condition"] / 2
    convexity = jnp.where(problem["curved"], 0, convexity)
    f = objective(form, problem)
    return fg.minimize(f, start, constraint=constraint, penalty=penalty, strong_convexity=convexity)


def judge(name, form, problem, x, eps):
    """In float64: the error, the starting error, and what one rounding of F's terms comes to."""
    r, s, best, slope = (problem[key] for key in ("r", "s", "best", "slope"))
    term = join(*FAMILIES[name][1](r, s), x)
    f = objective("function", {**problem, "curved": problem["curved"] & (form == "function")})
    start = term.prox(r * problem["start"], 0.0)

    def error(x):
        if form != "function":  # with A and b as the solver got them, rounded
            image = problem["A"] @ (x - r * best)
            rise = image @ (image / 2 + (problem["A"] @ (r * best) - problem["b"]))
            return rise + (term.value(x) - term.value(r * best))
        return f(x) + (term.value(x) - term.value(r * best))

    size = jnp.linalg.norm(x / r) + jnp.linalg.norm(best)
    gradient = jnp.linalg.norm(jax.grad(f)(x)) * r / s + jnp.linalg.norm(slope)
    pull = eps * size  # the gradient that rounding x can cause
    if form != "function":
        pull = pull + eps * jnp.linalg.norm(problem["b"]) / jnp.sqrt(s)
    distance = jnp.linalg.norm(x / r - best) + eps * size
    rounding = s * (eps * gradient * size + pull**2) + eps * abs(term.value(x))
    if form != "function":
        rounding += eps * objective(form, problem)(x)
    return error(x), error(start), rounding, s * pull * distance


def trial(name, form, dtype, count, seed=0):
    """Solve `count` problems; for each, what happened."""
    with jax.enable_x64():
        exact = jax.jit(jax.vmap(lambda p: with_optimum(name, p)))(draw(name, count, seed))
        if form != "function":
            exact = jax.jit(jax.vmap(as_least_squares))(exact)
        exact = jax.tree.map(np.asarray, exact)
    given = jax.tree.map(lambda x: x.astype(dtype) if x.dtype == float else x, exact)
    with jax.enable_x64(dtype == "float64"):
        found = fg.batch(lambda p: solve(name, form, p), tile=min(count, 8))(given)
        found = jax.tree.map(np.asarray, found)
    with jax.enable_x64():
        eps = float(np.finfo(dtype).eps)
        exact |= {key: given[key].astype(float) for key in ("A", "b") if key in given}
        judged = jax.jit(jax.vmap(lambda p, x: judge(name, form, p, x, eps)))
        error, initial, rounding, blur = map(np.asarray, judged(exact, found.x.astype(float)))
    has_nan = np.isnan(found.x.reshape(count, -1)).any(axis=1) | np.isnan(found.value + found.gap)
    return {
        "status": found.status,
        "rounds": found.rounds,
        "condition": exact["condition"],
        "error": error,
        "starting error": initial,
        "converged": found.converged,
        "false converged": found.converged & (error > ERROR_LIMIT[dtype] * initial + 4 * rounding),
        "false gap": found.gap < error - ROUNDINGS * (rounding + blur),
        "certified": np.isfinite(found.gap),
        "silent NaN": has_nan & (found.status != fg.Status.NON_FINITE),
    }


def forms_of(name):
    return FORMS if FAMILIES[name][0] == VECTOR else FORMS[:1]


def main(names, count=104):
    tallies = collections.defaultdict(collections.Counter)
    for name in names or FAMILIES:
        for form in forms_of(name):
            for dtype in ERROR_LIMIT:
                found = trial(name, form, dtype, count)
                for mild in (True, False):
                    rows = (found["condition"] <= 1e4) == mild
                    tally = tallies[dtype, "≤ 1e4" if mild else "1e4 to 1e8"]
                    tally["problems"] += int(rows.sum())
                    for key in (
                        "converged",
                        "certified",
                        "false converged",
                        "false gap",
                        "silent NaN",
                    ):
                        tally[key] += int(found[key][rows].sum())
                missed = (found["condition"] <= 1e4) & ~found["converged"]
                faults = [
                    int(found[k].sum()) for k in ("false converged", "false gap", "silent NaN")
                ]
                print(
                    name,
                    form,
                    dtype,
                    np.bincount(found["status"]),
                    missed.sum(),
                    faults,
                    flush=True,
                )
        jax.clear_caches()
    rows = [
        {"precision": dtype, "condition": condition, **tally}
        for (dtype, condition), tally in sorted(tallies.items())
    ]
    print(table(rows))
    if not names:
        save("soundness", rows)


if __name__ == "__main__":
    main(sys.argv[1:])
