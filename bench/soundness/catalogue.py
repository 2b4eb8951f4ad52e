"""Random problems with known optima, for every set and nearly every penalty.

Each is built from its optimality conditions. x* = prox(v) makes v − x* a subgradient of the penalty
or a normal of the set. For a term h(Mx + b), z = prox(w) makes w − z a multiplier, and b is chosen
so that Mx* + b = z. Then f is given the gradient at x* that balances them.
"""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fgjax as fg
from bench.soundness.proximal import Term

S, P = fg.sets, fg.penalties
SIZE, ROWS = 16, 20
MATRIX, LARGE = (4, 4), (128, SIZE)  # each row of a large variable meets the same matrices
_FIXED = np.random.default_rng(0).integers(-4, 5, size=(24, 16)) / 4  # exact in both precisions
_LIMITS = S.Box(np.where(np.arange(ROWS) < 3, 0, -np.inf), 0)  # three equations, then inequalities
_ALPHAS = np.array([8, 1, 15, 4, 11, 6]) / 16

BOTH_FORMS = ("function", "least squares")
KINDS = ("mild", "nearly dependent", "uneven columns", "large offsets", "extreme units")
FORBIDDING = (*KINDS, "forbidden entries")
PROGRAMMES = (*KINDS, "linear", "infeasible", "unbounded")
_ONES = np.ones(SIZE)


class Family(NamedTuple):
    """Problems that share one compiled program for each form of f.

    `plain` and `coupled` take x's unit r and F's unit s, and give a constraint and a penalty.
    """

    plain: Callable
    coupled: Callable | None = None
    shape: tuple = (SIZE,)
    forms: tuple = ("function",)
    kinds: tuple = KINDS
    has_unit: bool = True  # whether x can be scaled
    count: int = 24  # of each kind; fewer where a solve is slow
    summed: np.ndarray | None = None  # a direction along which the set has no width
    is_squared: bool = False  # whether a coupled ball is given as a `Sublevel` of its squared norm

    @property
    def group(self):
        return "large" if self.shape == LARGE else "coupled" if self.coupled else "plain"


class _Triples(S.ConvexSet):
    """A vector's entries in a cone three at a time. The one or two left over are not negative."""

    cone: S.ConvexSet

    has_exact_derivative = True

    def _apart(self, x):
        whole = len(x) - len(x) % 3
        return x[:whole].reshape(-1, 3), x[whole:]

    def _both(self):
        return S.Product((S.Rows(self.cone), S.NonNegative()))

    def project(self, x):
        return jnp.concatenate([part.ravel() for part in self._both().project(self._apart(x))])

    def barrier(self, x, extras=None):
        return self._both().barrier(self._apart(x))

    def slack(self, x, g):
        return self._both().slack(self._apart(x), self._apart(g))


def _programmes(plain, limits=_LIMITS, **settings):
    settings = {"forms": ("quadratic",), "kinds": PROGRAMMES} | settings
    return Family(plain, lambda r, s: (limits, None), **settings)


def _free(r, s):
    return None, None


def _simplex(r, s):
    return S.Simplex(2 * r), None


def _box(r, s):
    return S.Box(-r, r), None


FAMILIES = {
    "free": Family(lambda r, s: (None, None), forms=BOTH_FORMS),
    "Simplex": Family(lambda r, s: (S.Simplex(2 * r), None), kinds=FORBIDDING, summed=_ONES),
    "CappedSimplex": Family(
        lambda r, s: (S.CappedSimplex(3 * r, r / 2), None), kinds=FORBIDDING, summed=_ONES
    ),
    "Box": Family(lambda r, s: (S.Box(-r, r / 2), None), kinds=FORBIDDING),
    "NonNegative": Family(lambda r, s: (S.NonNegative(), None), kinds=FORBIDDING),
    "L1Ball": Family(lambda r, s: (S.L1Ball(3 * r), None)),
    "L2Ball": Family(lambda r, s: (S.L2Ball(3 * r), None)),
    "LpBall": Family(lambda r, s: (S.LpBall(1.5, 3 * r), None)),
    "SchattenBall": Family(lambda r, s: (S.SchattenBall(1.5, 3 * r), None), shape=MATRIX),
    "GroupBall": Family(lambda r, s: (S.GroupBall(2.0, 1.5, 3 * r), None), shape=MATRIX),
    "NuclearBall": Family(lambda r, s: (S.NuclearBall(3 * r), None), shape=MATRIX),
    "Spectraplex": Family(
        lambda r, s: (S.Spectraplex(2 * r), None), shape=MATRIX, summed=np.eye(4)
    ),
    "Birkhoff": Family(
        lambda r, s: (S.Birkhoff(), None), shape=MATRIX, has_unit=False, summed=np.ones(MATRIX)
    ),
    "ConvexHull": Family(lambda r, s: (S.ConvexHull(r * _FIXED), None), count=2),
    "Halfspace": Family(lambda r, s: (S.Halfspace(_FIXED[0], -r), None)),
    "Affine": Family(lambda r, s: (S.Affine(_FIXED[:3], r * _FIXED[:3, 0]), None)),
    "SecondOrderCone": Family(lambda r, s: (S.SecondOrderCone(), None)),
    "ExponentialCone": Family(lambda r, s: (_Triples(S.ExponentialCone()), None)),
    "PowerCone": Family(lambda r, s: (_Triples(S.PowerCone(_ALPHAS[:5])), None)),
    "PSDCone": Family(lambda r, s: (S.PSDCone(), None), shape=MATRIX),
    "Product": Family(lambda r, s: (S.Product(S.L1Ball(2 * r)), None)),
    "Custom set": Family(
        lambda r, s: (S.Custom(project=lambda x: jnp.clip(x, -r, r)), None), kinds=FORBIDDING
    ),
    "L1": Family(lambda r, s: (None, P.L1(s / r)), forms=BOTH_FORMS),
    "SquaredL2": Family(lambda r, s: (None, P.SquaredL2(s / r / r / 64))),
    "ElasticNet": Family(lambda r, s: (None, P.ElasticNet(s / r, s / r / r / 64))),
    "LInf": Family(lambda r, s: (None, P.LInf(2 * s / r))),
    "GroupLasso": Family(lambda r, s: (None, P.GroupLasso(2 * s / r)), shape=MATRIX),
    "Nuclear": Family(lambda r, s: (None, P.Nuclear(s / r)), shape=MATRIX),
    "TotalVariation": Family(lambda r, s: (None, P.TotalVariation(s / r / 2))),
    "Entropy, Simplex": Family(
        lambda r, s: (S.Simplex(), P.Entropy(s / 4)), has_unit=False, summed=_ONES
    ),
    "L1, NonNegative": Family(lambda r, s: (S.NonNegative(), P.L1(s / r)), kinds=FORBIDDING),
    "ElasticNet, Box": Family(
        lambda r, s: (S.Box(-r, r), P.ElasticNet(s / r / 2, s / r / r / 8)), kinds=FORBIDDING
    ),
    "Polyhedron": _programmes(_free),
    "NonNegative, Polyhedron": _programmes(lambda r, s: (S.NonNegative(), None)),
    "Simplex, Polyhedron": _programmes(
        _simplex, forms=("function",), kinds=(*FORBIDDING, "linear", "infeasible"), summed=_ONES
    ),
    "Simplex, L2Ball of": Family(_simplex, lambda r, s: (S.L2Ball(3 * r), None), summed=_ONES),
    "Sublevel": Family(_box, lambda r, s: (S.L2Ball(3 * r), None), count=8, is_squared=True),
    "SecondOrderCone of": Family(_free, lambda r, s: (S.SecondOrderCone(), None)),
    "ExponentialCone of": Family(_free, lambda r, s: (_Triples(S.ExponentialCone()), None)),
    "PowerCone of": Family(
        _free,
        lambda r, s: (_Triples(S.PowerCone(_ALPHAS)), None),
        forms=("quadratic",),
    ),
    "Hinge of": Family(_free, lambda r, s: (None, P.Hinge(s / r))),
    "L1, Pinball of": Family(
        lambda r, s: (None, P.L1(s / r)), lambda r, s: (None, P.Pinball(0.75, s / r))
    ),
    "Simplex, SumLargest of": Family(
        _simplex, lambda r, s: (None, P.SumLargest(4, s / r / 4)), summed=_ONES
    ),
    "Box, L2 of": Family(_box, lambda r, s: (None, P.L2(4 * s / r)), kinds=FORBIDDING),
    "large NonNegative, Polyhedron": _programmes(
        lambda r, s: (S.NonNegative(), None),
        S.Box(np.broadcast_to(_LIMITS.lower, (LARGE[0], ROWS)), 0),
        shape=LARGE,
        count=4,
    ),
    "large Box, L1 of": Family(
        _box, lambda r, s: (None, P.L1(s / r)), LARGE, kinds=FORBIDDING, count=4
    ),
}


def _short(array):
    """Numbers that are exact in both precisions."""
    return np.asarray(array, np.float32).astype(float)


def _columns(rng, kind):
    """The matrix B of f's curved part, a function of B(x − x*)."""
    left, right = np.linalg.qr(rng.normal(size=(2, SIZE, SIZE)))[0]
    condition = 10 ** (rng.uniform(4, 8) if kind == "nearly dependent" else rng.uniform(0, 4))
    levels = np.r_[0, rng.uniform(0, 1, SIZE - 2), 1]
    B = left * condition ** (-levels / 2) @ right
    if kind == "uneven columns":
        B *= 10 ** rng.uniform(-3, 3, SIZE)
    return _short(B)


def _rows(rng, is_separable):
    """The matrix M. One row repeats another, and one is a sum of two."""
    M = rng.integers(-8, 9, (ROWS, SIZE)) * (rng.random((ROWS, SIZE)) < 0.5) / 8
    M[5], M[6] = M[4], M[3] + M[4]
    return M * 2.0 ** (rng.integers(-4, 5, (ROWS, 1)) * is_separable)


@functools.cache
def terms_of(name):
    """The exact term and the coupled one, in the units of the draw."""
    family = FAMILIES[name]
    return Term(*family.plain(1.0, 1.0)), family.coupled and Term(*family.coupled(1.0, 1.0))


def _one(rng, name, kind):
    family, (_, coupled) = FAMILIES[name], terms_of(name)
    shape = family.shape
    v, w = rng.normal(size=shape), rng.normal(size=(np.prod(shape) // SIZE, ROWS)).squeeze()
    if rng.random() < 0.3:  # ties, and multipliers that are exactly 0
        v, w = np.round(2 * v) / 2, np.round(2 * w) / 2
    level = 10 ** rng.uniform(-4, 0) * (rng.random() < 0.9)
    r, s = rng.integers(-10, 11), rng.integers(-10, 11)
    if kind == "large offsets":
        v, level = v + 10 ** rng.uniform(2, 4), level + rng.choice([0, 1e6])
    if kind == "forbidden entries":
        v = np.where(np.arange(SIZE) % 4 == 0, -(10 ** rng.uniform(3, 9)), v)
    if kind == "extreme units":
        r, s = rng.choice([-1, 1], 2) * rng.integers([10, 20], [21, 36])
    B = _columns(rng, kind)
    M = _rows(rng, coupled is None or coupled.is_separable)
    far = np.linalg.solve(B, rng.normal(size=SIZE)).reshape(shape if shape == MATRIX else -1)
    # The least curvature is known only for the quadratics.
    is_curved = family.forms != ("quadratic",) and rng.random() < 0.5
    if kind == "linear" or (kind in ("infeasible", "unbounded") and rng.random() < 0.5):
        B = 0 * B
    if kind == "infeasible":  # a sum of three rows is 0
        M[-1] = -(M[0] + M[7])
    if kind == "unbounded":  # nothing resists raising the first and the last entry together
        B[:, -1], M[:, -1] = -B[:, 0], -M[:, 0]
    return {
        "B": B,
        "M": M,
        "v": v,
        "w": w,
        "level": _short(level),
        "start": rng.normal(size=shape) * rng.choice([0, 1, 10]),
        "far": far * (rng.random() < 0.25),  # a start far out along the flat directions
        "r": 2.0 ** (r * family.has_unit),
        "s": 4.0**s,
        "touching": rng.random() < 0.15,  # the optimum is on the boundary, with no push
        "curved": is_curved,
        "convexity": _least_curvature(B) / 2 * (not is_curved),
        "conflict": 10 ** rng.uniform(-2, 0) * (kind == "infeasible"),
        "descent": 10 ** rng.uniform(-2, 0) * (kind == "unbounded"),
    }


def _least_curvature(B):
    values = np.linalg.svd(B, compute_uv=False)
    return values[-1] ** 2 if values[-1] > 1e-12 * values[0] else 0.0


def draw(name, count, seed):
    """A list of problems, in units in which x and F are about 1."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    kinds = sorted(FAMILIES[name].kinds * count)
    problems = [_one(rng, name, kind) | {"kind": kind, "constant": 0.0} for kind in kinds]
    return [with_optimum(name, problem) for problem in problems]


def with_optimum(name, problem):
    """Add x*, f's gradient there, the multipliers and the offset b."""
    (plain, coupled), v, w, M = terms_of(name), problem["v"], problem["w"], problem["M"]
    best = plain.prox(v)
    slope = 0 * v if problem["touching"] and plain.penalty is None else best - v
    start = best + problem["far"] / 10 if problem["far"].any() else problem["start"]
    multipliers = offset = np.zeros_like(w)
    if coupled:
        z = coupled.prox(w)
        multipliers, offset = w - z, z - best @ M.T
        slope -= multipliers @ M
        if problem["conflict"]:
            conflict = problem["conflict"] * abs(M[-1]).sum()
            offset[..., -1] = conflict - offset[..., 0] - offset[..., 7]
        if problem["descent"]:
            slope[..., -1] = -slope[..., 0] - problem["descent"] * (1 + abs(slope[..., 0]))
    found = {"best": best, "slope": slope, "start": start, "multipliers": multipliers}
    return problem | found | {"offset": offset}


def data(form, problem):
    """What a solve reads. For least squares, b gives ½‖Bx − b‖² the same gradient at x*."""
    names = "B", "M", "r", "s", "best", "slope", "offset", "start", "curved", "convexity", "pull"
    given = {name: problem[name] for name in names}
    given["level"], B = problem["level"] + problem["constant"], problem["B"]
    if form == "least squares":
        given["b"] = B @ problem["best"] - np.linalg.solve(B.T, problem["slope"])
    return given


def objective(form, problem):
    """f, in the problem's own units."""
    B, r, s, best, slope = (problem[key] for key in ("B", "r", "s", "best", "slope"))
    if form == "least squares":  # a row of zeros carries the level
        A, b = jnp.pad(B, ((0, 1), (0, 0))), jnp.append(problem["b"], (2 * problem["level"]) ** 0.5)
        return fg.objectives.LeastSquares(jnp.sqrt(s) / r * A, jnp.sqrt(s) * b)

    def function(x):
        way = x / r - best
        z = way.reshape(-1, SIZE) @ B.T
        bowl = z**2 / 2
        if form == "function":
            bowl = jnp.where(problem["curved"], z**2 / (1 + jnp.sqrt(1 + z**2)), bowl)
        return s * (bowl.sum() + jnp.vdot(slope, way) + problem["level"])

    return function


def terms(name, problem):
    """The arguments `constraint` and `penalty`."""
    family, r, s = FAMILIES[name], problem["r"], problem["s"]
    plain = family.plain(r, s)
    if family.coupled is None:
        return plain
    M = problem["M"]
    if family.is_squared:
        radius = family.coupled(r, s)[0].radius
        limit = S.Sublevel(lambda x: jnp.sum((M @ x + r * problem["offset"]) ** 2), radius**2)
        return [plain[0], limit], []
    operator = (lambda x: x @ M.T) if family.shape == LARGE else M
    coupled = [
        h if h is None else h.of(operator, r * problem["offset"]) for h in family.coupled(r, s)
    ]
    return [[h for h in pair if h is not None] for pair in zip(plain, coupled, strict=True)]


def solve(name, form, given, earlier=None):
    (constraint, penalty), r, s = terms(name, given), given["r"], given["s"]
    if earlier is not None and FAMILIES[name].is_squared:  # undo the change below
        price = jnp.linalg.norm(earlier.multipliers.constraint[1]) / (
            2 * constraint[1].upper ** 0.5
        )
        earlier = earlier._replace(
            multipliers=earlier.multipliers._replace(constraint=[None, price])
        )
    found = fg.minimize(
        objective(form, given),
        r * given["start"],
        constraint=constraint,
        penalty=penalty,
        strong_convexity=s / r / r * given["convexity"],
        warm_start=earlier,
    )
    if not FAMILIES[name].is_squared:
        return found
    # The judge knows the ball's multiplier, which is the function's times its gradient.
    normal = 2 * found.multipliers.constraint[1] * (given["M"] @ found.x + r * given["offset"])
    return found._replace(multipliers=found.multipliers._replace(constraint=[None, normal]))


def differentiate(name, form, given, call):
    """The solution, and the gradient of pull·x in f's slope or in its targets."""
    if FAMILIES[name].shape == LARGE:  # the reference is a dense solve
        return solve(name, form, given), None
    key = "b" if form == "least squares" else "slope"

    def pulled(value):
        found = solve(name, form, given | {key: value})
        return jnp.vdot(given["pull"], found.x / given["r"]), found

    return jax.grad(pulled, has_aux=True)(given[key])[::-1]
