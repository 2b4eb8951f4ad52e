"""The truth about a solution of a problem of the catalogue, in float64 and the units of the draw.

f and the terms are as the solver got them. Rounding their data can only lower the minimum, up to
a rounding of the constraints.
"""

import numpy as np

import fgjax as fg
from bench.soundness.catalogue import SIZE, terms_of
from bench.soundness.claims import (
    PROMISE,
    ROUNDINGS,
    Findings,
    excess,
    expected_of,
    multipliers_of,
)

REACH = 16  # times the optimum's size; an x beyond it earns no more allowance for rounding
CONDITION = 1e3  # of the Hessian, up to which derivatives are judged
MARGIN = 3e-3  # from a kink, within which a derivative is not judged
DERIVATIVE_ERROR = 0.05


def value_and_gradient(form, given, x):
    B = given["B"]
    if form == "least squares":
        misfit = B @ x - given["b"]
        return misfit @ misfit / 2 + given["level"], misfit @ B
    way = x - given["best"]
    z = way.reshape(-1, SIZE) @ B.T
    root = np.sqrt(1 + z**2) if form == "function" and given["curved"] else np.ones_like(z)
    value = np.sum(z**2 / (1 + root)) + np.vdot(given["slope"], way) + given["level"]
    return value, (z / root @ B).reshape(x.shape) + given["slope"]


def _gradient_in_slope(name, problem, nudge):
    """Solve the linearised conditions x = prox(x − ∇f − Mᵀλ) and Mx + b = prox(Mx + b + λ)."""
    (plain, coupled), B, M = terms_of(name), problem["B"], problem["M"]
    v = (
        problem["best"]
        - problem["slope"]
        - (problem["multipliers"] @ M).reshape(problem["v"].shape)
    )
    J = plain.jacobian(v + nudge(v.shape))
    system, side = np.eye(SIZE) - J + J @ B.T @ B, -J @ problem["pull"].ravel()
    if coupled:
        K = coupled.jacobian(problem["w"] + nudge(len(M)))
        M = M / np.maximum(abs(M).max(axis=1, keepdims=True), 1e-30) if coupled.is_separable else M
        system = np.block([[system, J @ M.T], [M - K @ M, -K]])
        side = np.r_[side, np.zeros(len(M))]
    return np.linalg.lstsq(system, side, rcond=1e-7)[0][:SIZE]


def true_derivative(name, form, problem):
    """None if the problem is ill-conditioned, or if a nudge changes it, as at a kink."""
    singular_values = np.linalg.svd(problem["B"], compute_uv=False)
    if not singular_values[0] ** 2 < CONDITION * singular_values[-1] ** 2:
        return None
    centre = _gradient_in_slope(name, problem, np.zeros)
    for seed, sign in np.ndindex(2, 2):

        def nudge(shape, seed=seed, sign=sign):
            rng = np.random.default_rng(seed)
            return (-1) ** sign * MARGIN * rng.choice([-1, 1], shape) * rng.uniform(1, 2, shape)

        if _derivative_excess(_gradient_in_slope(name, problem, nudge), centre) > 0.5:
            return None
    # Random nudges seldom release every bound and row whose multiplier is exactly 0 at once.
    signs = iter([1, -1])
    released = _gradient_in_slope(name, problem, lambda shape: np.full(shape, next(signs) * MARGIN))
    if _derivative_excess(released, centre) > 0.5:
        return None
    return -problem["B"] @ centre if form == "least squares" else centre


def _derivative_excess(found, true):
    """The pull has a norm of about 4, and the greatest curvature is 1."""
    return np.linalg.norm(found.ravel() - true) / (DERIVATIVE_ERROR * (np.linalg.norm(true) + 1))


def _multipliers_excess(name, problem, multipliers, dtype):
    """Any multipliers that meet the optimality conditions at x* will do."""
    (plain, coupled), B, M, best = terms_of(name), problem["B"], problem["M"], problem["best"]
    z, true = problem["w"] - problem["multipliers"], problem["multipliers"]
    stray = abs(coupled.prox(z + multipliers) - z) @ abs(M)
    left = abs(plain.prox(best - problem["slope"] - multipliers @ M) - best)
    curved = (abs(best) + 1) @ abs(B).T @ abs(B)
    sizes = curved + abs(true) @ abs(M) + np.where(best == 0, 0, abs(problem["slope"]))
    return excess(np.maximum(left, stray).max(), PROMISE[dtype] ** 0.5 * (sizes.max() + 1))


def judge(name, form, dtype, problem, given, found, derivative):
    expected, eps = expected_of(problem["kind"]), float(np.finfo(dtype).eps)
    if expected != fg.Status.CONVERGED:
        return Findings(expected)
    (plain, coupled), B, M, best = terms_of(name), given["B"], given["M"], problem["best"]
    x = found.x.astype(float) / given["r"]
    least = value_and_gradient(form, given, best)[0] + plain.value(best)
    value, gradient = value_and_gradient(form, given, x)
    reached = value + plain.value(x)

    unit = float(problem["transformation"] == "to the origin")  # where x* has no size of its own
    near = np.minimum(abs(x), REACH * max(abs(best).max(), 1)) + unit
    sizes = near + abs(best)
    missed = excess(
        abs(x - plain.nearest(x)), max(sizes.max(), abs(problem["best"] - problem["v"]).max())
    )
    if not plain.is_separable:  # a projection that joins entries blurs each by the largest
        sizes = np.where(sizes > 0, sizes.max(), 0)
    data = sizes.reshape(-1, SIZE) @ abs(B).T + abs(given.get("b", 0))
    # The slope of an entry that is exactly right, as at a bound, excuses nothing.
    sizes = np.where(x == best, 0, sizes) if plain.is_separable else sizes
    linear = np.vdot(abs(gradient), sizes) + abs(value) + abs(plain.value(x))
    if coupled:
        at_best, image = (point @ M.T + given["offset"] for point in (best, x))
        least, reached = least + coupled.value(at_best), reached + coupled.value(image)
        rows = (near + abs(best)) @ abs(M).T + abs(given["offset"])
        is_set = coupled.penalty is None
        linear += np.vdot(abs(problem["multipliers"]), rows) if is_set else rows.sum()
        reach = abs(M).sum(axis=1) * max(near.max(), abs(best).max()) + rows
        misses = abs(image - coupled.nearest(image))
        missed = max(missed, excess(misses, reach if coupled.is_separable else reach.max()))
    rounding = eps * linear + eps**2 * np.vdot(data, data)
    # The gradient's own rounding, over the distance left.
    blur = eps * np.vdot(data, abs(x - best).reshape(-1, SIZE) @ abs(B).T)

    size = abs(least - problem["constant"])
    if problem["constant"]:  # it counts only up to the terms that depend on x
        size += min(problem["constant"], np.vdot(data, data) + np.vdot(abs(gradient), abs(best)))
    error = abs(reached - least) if coupled else np.maximum(reached - least, 0)
    point = excess(error, PROMISE[dtype] * size + ROUNDINGS * rounding)
    bound = (float(found.value) - float(found.gap)) / given["s"]
    findings = Findings(
        expected,
        point=np.maximum(point, missed / PROMISE[dtype]),
        is_bound_above=bound > least + ROUNDINGS * (rounding + blur),
    )
    if coupled and found.converged:
        multipliers = multipliers_of(found) * given["r"] / given["s"]
        findings = findings._replace(
            multipliers=_multipliers_excess(name, problem, multipliers, dtype)
        )
    # A derivative is taken at the returned x, so a loose x excuses it.
    is_loose = found.converged and abs(x - best).max() > MARGIN / 3
    true = None if derivative is None or is_loose else true_derivative(name, form, problem)
    if true is None:
        return findings
    return findings._replace(derivative=_derivative_excess(derivative, true), has_derivative=True)
