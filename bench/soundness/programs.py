"""Small programs on which a solver is easily wrong in silence, with answers that owe it nothing.

Each minimises ½‖Bx − b‖² + q·x + c + l1·|x| + entropy·Σ x log x, for lower ≤ x ≤ upper and
low ≤ Ax ≤ high. A row with a finite weight is a hinge instead of a limit. Most are built from
their optimality conditions. Their data have so few bits that float32 holds them exactly.
"""

import zlib
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import fgjax as fg

S, P = fg.sets, fg.penalties
SPARE = -1  # a row of zeros that a transformation may fill
CURVED = ("strictly convex", "singular", "degenerate")
ROWS = (*CURVED, "linear", "nearly dependent rows", "thin wedge")
NO_OPTIMUM = ("infeasible", "infeasible with a ray", "unbounded")
BOXED = (*ROWS, "equation on a bound", "big M", *NO_OPTIMUM)
HAS_TARGETS = ("least squares", "intercept", "function")  # the other forms have b = 0
HAS_CONSTANT = ("function", "kernel")


class Family(NamedTuple):
    """Problems that share one compiled program."""

    forms: tuple
    terms: tuple  # among "box", "simplex", "rows", "hinge", "l1" and "entropy"
    kinds: tuple
    size: int
    rows: int = 0
    height: int | None = None  # of B; by default, an identity and three more rows
    count: int = 8  # of each kind
    group = "programs"


FAMILIES = {
    "QP": Family(("quadratic",), ("rows",), (*ROWS, *NO_OPTIMUM), 4, 6),
    "QP in a box": Family(("kernel",), ("box", "rows"), BOXED, 5, 6),
    "hinges": Family(("function",), ("hinge",), CURVED, 4, 5),
    "wide least squares": Family(("least squares",), ("box",), ("exact fit", "Gaussian"), 12, 0, 6),
    "valley": Family(("function",), ("box",), ("exact fit",), 3, 0, 1, count=24),
    "quadratic valley": Family(("quadratic",), ("box",), ("exact fit",), 3, 0, 1, count=24),
    "line": Family(("intercept",), (), ("timestamps",), 2, 0, 40, count=24),
    "SVM dual": Family(("kernel",), ("box",), ("raw features",), 96, 0, 6, count=4),
    "softmax": Family(("kernel",), ("simplex", "entropy"), ("even costs", "huge cost"), 5),
    # Each has from half to all of its entries free, on both sides of pivoting's capacity.
    "full simplex": Family(("quadratic",), ("simplex",), ("strictly convex",), 100),
    "full lasso": Family(("least squares",), ("l1",), ("strictly convex",), 100),
    "full QP": Family(("quadratic",), ("box", "rows"), ("strictly convex",), 100, 90, count=3),
}


def single(array):
    return np.asarray(array, np.float32).astype(float)


def _quarters(rng, low, high, size=None):
    return rng.integers(4 * low, 4 * high + 1, size) / 4


def _blank(family):
    n, m, height = family.size, family.rows, family.height or family.size + 3
    zeros = ("q", n), ("l1", n), ("best", n), ("start", n), ("b", height), ("multipliers", m)
    return {key: np.zeros(size) for key, size in zeros} | {
        "B": np.zeros((height, n)),
        "A": np.zeros((m, n)),
        "lower": np.full(n, -np.inf),
        "upper": np.full(n, np.inf),
        "low": np.full(m, -np.inf),
        "high": np.ones(m),
        "weights": np.full(m, 1.0 if "hinge" in family.terms else np.inf),
        "unit": np.ones(n),  # of each entry of x
        "c": 0.0,
        "entropy": 0.0,
        "total": 0.0,  # of a simplex
        "price": 0.0,  # the multiplier of that total
    }


def _plant_entries(rng, family, kind, p):
    """Choose x* and its bounds, and give the subgradient with which they push on it."""
    n = family.size
    best = p["best"] = _quarters(rng, 0.25, 2, n) * rng.choice([-1, 1], n)
    is_held = rng.random(n) < rng.uniform(0, 0.5)
    push = (
        _quarters(rng, 0.25, 2, n) * is_held * (rng.random(n) < 0.5 if kind == "degenerate" else 1)
    )
    if "simplex" in family.terms:
        p["best"], p["lower"] = abs(best) * ~is_held, np.zeros(n)
        p["total"] = p["best"].sum()
        return -push
    if "l1" in family.terms:
        p["best"], p["l1"] = best * ~is_held, np.full(n, 3.0)
        return np.sign(best) * np.where(is_held, push, 3)
    if "box" not in family.terms:
        return np.zeros(n)
    side = rng.choice([-1, 1], n)
    room = np.where(rng.random((2, n)) < 0.5, np.inf, _quarters(rng, 0.25, 2, (2, n)))
    p["lower"] = best - np.where(is_held & (side < 0), 0, room[0])
    p["upper"] = best + np.where(is_held & (side > 0), 0, room[1])
    return side * push


def _plant_rows(rng, family, kind, p, push):
    n, m = family.size, family.rows - 1
    A = rng.integers(-3, 4, (m, n)) * 1.0
    A[~A.any(axis=1), 0] = 1
    free = n - np.count_nonzero(push)
    most = {"degenerate": m, "linear": free}.get(kind) or rng.integers(1, max(free, 2))
    side = np.where(np.arange(m) < most, rng.choice([-1, 1], m), 0)
    multipliers = side * _quarters(rng, 0.25, 2, m)
    if kind == "degenerate":
        multipliers *= rng.random(m) < 0.5
    if kind == "nearly dependent rows":
        A[1], steep = -A[0], 2.0 ** rng.integers(4, 10)
        A[1, rng.integers(n)] += 1 / steep
        side[:2], multipliers[:2] = 1, steep
    if kind == "equation on a bound":
        A[0], p["lower"][0], p["upper"][0], push[0] = np.eye(n)[0], p["best"][0], np.inf, -1
    image, slack = A @ p["best"], _quarters(rng, 0.25, 2, m)
    low, high = np.where(side < 0, image, -np.inf), np.where(side > 0, image, image + slack)
    high[side < 0] = np.inf
    if "hinge" in family.terms:  # each is on its kink, above it or below it
        is_above = (side == 0) & (rng.random(m) < 0.5)
        low[:], high = -np.inf, image + (side == 0) * np.where(is_above, -slack, slack)
        p["weights"][:m], multipliers = 3, np.where(is_above, 3, abs(multipliers))
    elif kind == "equation on a bound" or (kind != "nearly dependent rows" and rng.random() < 0.5):
        low[0] = high[0] = image[0]
    p["A"][:m], p["low"][:m], p["high"][:m], p["multipliers"][:m] = A, low, high, multipliers


def _planted(rng, family, kind, p):
    n = family.size
    push = _plant_entries(rng, family, kind, p)
    if family.rows:
        _plant_rows(rng, family, kind, p, push)
    p["B"] = np.vstack([np.eye(n), rng.integers(-2, 3, (3, n)) / 2])
    if kind == "singular":
        p["B"][rng.integers(n) :] = 0
    if kind in ("linear", "infeasible with a ray") or (kind in NO_OPTIMUM and rng.random() < 0.5):
        p["B"][:] = 0
    gradient = -push - p["multipliers"] @ p["A"]
    if family.forms == ("least squares",):
        p["b"] = p["B"] @ p["best"] - np.r_[gradient, np.zeros(3)]
    else:
        p["q"] = gradient - p["B"].T @ p["B"] @ p["best"]
    if kind in ("unbounded", "infeasible with a ray"):
        # Nothing resists raising the first and the last entry together.
        before = p["A"] @ p["best"]
        p["B"][:, -1], p["A"][:, -1], p["q"][-1] = -p["B"][:, 0], -p["A"][:, 0], -p["q"][0] - 1
        moved = p["A"] @ p["best"] - before
        p["low"], p["high"], p["upper"][[0, -1]] = p["low"] + moved, p["high"] + moved, np.inf
    if kind.startswith("infeasible"):  # three rows add up to 0 ≤ −1
        p["A"][2], p["low"][:3] = -p["A"][0] - p["A"][1], -np.inf
        p["high"][:3] = p["A"][:3] @ p["best"] - [0, 0, 1]


def _thin_wedge(rng, family, kind, p):
    """The least x with x − y ≥ 1 and −x + (1 + 1/k)y ≥ 1."""
    k = 2.0 ** rng.integers(6, 18)
    p["A"][:2, :2], p["high"][:2], p["q"][0] = [[-1, 1], [1, -1 - 1 / k]], -1, 1
    p["best"][:2], p["multipliers"][:2] = (2 * k + 1, 2 * k), (k + 1, k)


def _big_m(rng, family, kind, p):
    """A demand is met by the dearer source, since a ≤ My and y = 0 shut the cheaper."""
    big, demand, cheap = single(10 ** rng.uniform(4, 9)), rng.integers(1, 200), rng.integers(1, 4)
    p["A"][:2, :3], p["high"][:2] = [[-1, -1, 0], [1, 0, -big]], (-demand, 0)
    p["lower"][:], p["upper"][2], p["unit"][2] = 0, 0, 2.0 ** -np.round(np.log2(big))
    p["q"][:], p["best"][1], p["multipliers"][:2] = cheap + 1, demand, (cheap + 1, 1)
    p["q"][[0, 2]] = cheap, 0


def _exact_fit(rng, family, kind, p):
    p["B"], p["best"] = (
        rng.integers(-3, 4, p["B"].shape) * 1.0,
        _quarters(rng, 0.25, 2, family.size),
    )
    p["b"], p["lower"] = p["B"] @ p["best"], rng.choice([0, -np.inf]) * np.ones(family.size)
    if family.forms == ("function",):
        p["c"] = -_quarters(rng, 0.25, 2)
    if family.forms == ("quadratic",):
        p["q"], p["b"] = -p["b"] @ p["B"], 0 * p["b"]


def _gaussian(rng, family, kind, p):
    p["B"], p["b"] = single(rng.normal(size=p["B"].shape)), single(rng.normal(size=len(p["b"])))
    p["best"] = np.linalg.lstsq(p["B"], p["b"])[0]


def _timestamps(rng, family, kind, p):
    k, first, step = np.arange(len(p["b"])), single(10 ** rng.uniform(3, 9.3)), 2.0**8
    times = single(first + step * k)
    p["B"], p["b"] = np.column_stack([times, k**0]), single(3 + k + rng.normal(size=len(k)))
    slope, level = np.polyfit(times - first, p["b"], 1)
    p["best"], p["unit"] = np.array([slope, level - slope * first]), np.array([1 / step, 1])


def _raw_features(rng, family, kind, p):
    """Whole numbers of very different sizes, whose kernel matrix float32 just holds."""
    signs, spreads = rng.choice([-1, 1], family.size), np.array([[300], [15], [3], [3], [2], [2]])
    noise = rng.normal(size=p["B"].shape) + signs * 0.6
    B = p["B"] = signs * np.round(spreads * (np.clip(noise, -4, 4) + 5))
    p["q"][:], p["lower"][:], p["upper"][:] = -1, 0, 1
    w, losses = cp.Variable(len(B)), cp.Variable(family.size, nonneg=True)
    margins = w @ B >= 1 - losses
    primal = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(losses)), [margins])
    primal.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    best = margins.dual_value
    free = abs(best - best.round()) > 1e-5
    best = p["best"] = np.where(free, best, best.round())
    best[free] -= np.linalg.lstsq(B[:, free].T @ B[:, free], B[:, free].T @ (B @ best) - 1)[0]


def _softmax(rng, family, kind, p):
    p["q"], p["entropy"], p["total"] = rng.integers(0, 17, family.size) / 16, 0.25, 1.0
    if kind == "huge cost":
        p["q"][rng.integers(family.size)] = single(10 ** rng.uniform(3, 9)).round()
    logits = -p["q"] / p["entropy"]
    p["best"], p["lower"][:] = scipy.special.softmax(logits), 0
    p["price"] = p["entropy"] * (scipy.special.logsumexp(logits) - 1)


_BUILDERS = {
    "thin wedge": _thin_wedge,
    "big M": _big_m,
    "exact fit": _exact_fit,
    "Gaussian": _gaussian,
    "timestamps": _timestamps,
    "raw features": _raw_features,
    "even costs": _softmax,
    "huge cost": _softmax,
}


def _one(name, kind, index, seed):
    rng = np.random.default_rng([seed, index, zlib.crc32(f"{name} {kind}".encode())])
    family = FAMILIES[name]
    p = _blank(family) | {"kind": kind}
    _BUILDERS.get(kind, _planted)(rng, family, kind, p)
    # The derivative is along a change of the costs or the targets, and of the rows' limits by Au.
    has_costs = family.forms[0] not in ("least squares", "intercept")
    p["dq"] = rng.integers(-2, 3, family.size) / p["unit"] * has_costs
    p["db"] = rng.integers(-2, 3, len(p["b"])) * float(not has_costs)
    p["u"] = rng.integers(-2, 3, family.size) * p["unit"] * (rng.random() < 0.5)
    return p


def draw(name, count, seed):
    return [_one(name, kind, i, seed) for kind in FAMILIES[name].kinds for i in range(count)]


def data(form, problem):
    """What a solve reads."""
    names = "q", "c", "l1", "entropy", "total", "lower", "upper", "start", "dq", "db"
    names += "A", "low", "high", "weights"
    given = {name: problem[name] for name in names} | {"moves": problem["A"] @ problem["u"]}
    B = problem["B"]
    return given | ({"B": B, "b": problem["b"]} if form in HAS_TARGETS else {"Q": B.T @ B})


def _objective(form, given):
    Q, B, b, q, c = (given.get(key) for key in "QBbqc")
    return {
        "quadratic": lambda: fg.objectives.Quadratic(Q, q),
        "least squares": lambda: fg.objectives.LeastSquares(B, b),
        "intercept": lambda: fg.objectives.LeastSquares(B[:, :-1], b, intercept=True),
        "kernel": lambda: lambda x: x @ Q @ x / 2 + q @ x + c,
        "function": lambda: lambda x: jnp.sum((B @ x - b) ** 2) / 2 + q @ x + c,
    }[form]()


def solve(name, form, given, earlier=None):
    sets = {
        "box": lambda: S.Box(given["lower"], given["upper"]),
        "simplex": lambda: S.Simplex(given["total"]),
        "rows": lambda: S.Polyhedron(given["A"], given["low"], given["high"]),
    }
    penalties = {
        "hinge": lambda: P.Hinge(given["weights"]).of(given["A"], -given["high"]),
        "l1": lambda: P.L1(given["l1"]),
        "entropy": lambda: P.Entropy(given["entropy"]),
    }
    constraint, penalty = (
        [makers[term]() for term in FAMILIES[name].terms if term in makers]
        for makers in (sets, penalties)
    )
    start = given["start"]
    start = {"coef": start[:-1], "intercept": start[-1]} if form == "intercept" else start
    terms = {"constraint": constraint or None, "penalty": penalty or None}
    return fg.minimize(_objective(form, given), start, **terms, warm_start=earlier)


def differentiate(name, form, given, call):
    """The solution and x's derivative: in reverse mode under `jit`, and forward in a batch."""

    def moved(t):
        ways = {"q": "dq", "b": "db", "low": "moves", "high": "moves"}
        changes = {key: given[key] + t * given[way] for key, way in ways.items() if key in given}
        found = solve(name, form, given | changes)
        return jnp.hstack(jax.tree.leaves(found.x)), found

    jacobian = jax.jacrev if call == "jit" else jax.jacfwd
    return jacobian(moved, has_aux=True)(jnp.zeros_like(given["c"]))[::-1]
