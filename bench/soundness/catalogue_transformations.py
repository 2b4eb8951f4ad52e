"""Changes to a problem of the catalogue that leave its answer known, and its shapes as they are.

Each gives None where it makes no sense.
"""

import numpy as np

import fgjax as fg
from bench.soundness.catalogue import FAMILIES, with_optimum
from bench.soundness.claims import expected_of


def _along_its_ray(name, problem, factor):
    """Cones and norms have the same subgradients at every multiple of a point."""
    if expected_of(problem["kind"]) != fg.Status.CONVERGED or not problem["best"].any():
        return None
    best = factor * problem["best"]
    moved = with_optimum(name, problem | {"v": problem["v"] + best - problem["best"]})
    return moved if np.allclose(moved["best"], best, rtol=1e-12, atol=1e-12) else None


def to_the_origin(rng, name, problem):
    return _along_its_ray(name, problem, 0.0)


def far_from_the_origin(rng, name, problem):
    return _along_its_ray(name, problem, 2.0 ** rng.integers(6, 11))


def constant_in_f(rng, name, problem):
    return problem | {"constant": 2.0 ** rng.integers(8, 21)}


def constant_in_the_costs(rng, name, problem):
    if FAMILIES[name].summed is None:
        return None
    return problem | {
        "slope": problem["slope"] + 2.0 ** rng.integers(6, 15) * FAMILIES[name].summed
    }


def rescaled_rows(rng, name, problem):
    if not name.endswith("Polyhedron"):
        return None
    scales = 2.0 ** rng.integers(-10, 11, len(problem["M"]))  # every limit is 0
    rows = {"M": scales[:, None] * problem["M"], "offset": scales * problem["offset"]}
    multipliers = problem["multipliers"] / scales
    w = scales * (problem["w"] - problem["multipliers"]) + multipliers
    return problem | rows | {"multipliers": multipliers, "w": w}


def far_start(rng, name, problem):
    return problem | {"start": 10 ** rng.uniform(2, 5) * rng.normal(size=problem["v"].shape)}


TRANSFORMATIONS = (
    to_the_origin,
    far_from_the_origin,
    constant_in_f,
    constant_in_the_costs,
    rescaled_rows,
    far_start,
)
