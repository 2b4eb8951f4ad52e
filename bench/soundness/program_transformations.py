"""Changes to a program that leave its answer known, and its shapes as they are.

Each gives None where it makes no sense. One whose data float32 cannot hold is dropped later.
"""

import numpy as np

from bench.soundness.programs import FAMILIES, HAS_CONSTANT, HAS_TARGETS, SPARE, single


def _has(name, *terms):
    return bool(set(terms) & set(FAMILIES[name].terms))


def _with_row(p, row, **fields):
    changed = {key: p[key].copy() for key in fields}
    for key, value in fields.items():
        changed[key][row] = value
    return p | changed


def _moved(name, p, shift):
    form = FAMILIES[name].forms[0]
    if _has(name, "simplex", "l1"):
        return None
    B, image = p["B"], p["A"] @ shift
    f = {"b": p["b"] + B @ shift} if form in HAS_TARGETS else {"q": p["q"] - B.T @ B @ shift}
    points = {key: p[key] + shift for key in ("best", "lower", "upper")}
    return p | f | points | {"low": p["low"] + image, "high": p["high"] + image}


def to_the_origin(rng, name, p):
    return _moved(name, p, -p["best"])


def far_from_the_origin(rng, name, p):
    signs = rng.choice([-1, 1], len(p["best"]))
    return _moved(name, p, 2.0 ** rng.integers(6, 11) * signs * p["unit"])


def constant_in_f(rng, name, p):
    if FAMILIES[name].forms[0] not in HAS_CONSTANT:
        return None
    return p | {"c": p["c"] + 2.0 ** rng.integers(8, 21)}


def constant_in_the_costs(rng, name, p):
    constant = 2.0 ** rng.integers(8, 16)
    changes = {"q": p["q"] + constant, "price": p["price"] - constant}
    return p | changes if _has(name, "simplex") else None


def huge_bounds(rng, name, p):
    huge = single(10 ** rng.uniform(6, 9))
    keys = [*["lower", "upper"] * _has(name, "box"), *["low", "high"] * _has(name, "rows")]
    keys = [key for key in keys if np.isinf(p[key]).any()]
    if p["kind"] == "unbounded" or not keys:
        return None
    return p | {key: np.nan_to_num(p[key], posinf=huge, neginf=-huge) for key in keys}


def repeated_row(rng, name, p):
    if not _has(name, "rows", "hinge"):
        return None
    halves = {key: p[key][0] / 2 for key in ("multipliers", "weights")}
    copies = {key: p[key][0] for key in ("A", "low", "high")}
    return _with_row(p, [0, SPARE], **halves, **copies)


def split_equation(rng, name, p):
    if not _has(name, "rows") or p["low"][0] != p["high"][0]:
        return None
    signs = np.array([1, -1])
    sides = {"A": np.outer(signs, p["A"][0]), "low": -np.inf, "high": signs * p["high"][0]}
    return _with_row(p, [0, SPARE], **sides, multipliers=np.maximum(signs * p["multipliers"][0], 0))


def rescaled_rows(rng, name, p):
    if not _has(name, "rows", "hinge"):
        return None
    scales = 2.0 ** rng.integers(-10, 11, len(p["A"]))
    limits = {key: p[key] * scales for key in ("low", "high")}
    prices = {key: p[key] / scales for key in ("multipliers", "weights")}
    return p | limits | prices | {"A": scales[:, None] * p["A"]}


def rescaled_columns(rng, name, p):
    if _has(name, "simplex"):
        return None
    scales = 2.0 ** rng.integers(-10, 11, len(p["best"]))
    if FAMILIES[name].forms == ("intercept",):
        scales[-1] = 1
    points = "best", "lower", "upper", "start", "unit", "u", "derivative"
    slopes = {key: p[key] / scales for key in ("B", "A", "q", "dq", "l1")}
    return p | slopes | {key: p[key] * scales for key in points}


def far_start(rng, name, p):
    return p | {
        "start": single(10 ** rng.uniform(2, 5) * rng.uniform(-1, 2, len(p["unit"])) * p["unit"])
    }


def conflicting(rng, name, p):
    """The problem with two opposite rows, and an infeasible one in which they have crossed."""
    split = split_equation(rng, name, p)
    if split is None or p["kind"].startswith(("infeasible", "unbounded")):
        return None
    crossed = _with_row(split, SPARE, high=split["high"][SPARE] - 1)
    return split, crossed | {"kind": "infeasible"}


TRANSFORMATIONS = (
    to_the_origin,
    far_from_the_origin,
    constant_in_f,
    constant_in_the_costs,
    huge_bounds,
    repeated_row,
    split_equation,
    rescaled_rows,
    rescaled_columns,
    far_start,
)
