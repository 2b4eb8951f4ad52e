"""Finds the rows of a cone program that need no multiplier: bounds, definitions and entropies."""

from typing import NamedTuple

import numpy as np

from fgjax.cvxpy.program import ConeProgram
from fgjax.cvxpy.tensors import constants

# Variables: up to here a dense Hessian is cheap, so the fill-in of a substitution does no harm.
MOST_DENSE = 256


class Pivots(NamedTuple):
    """Entries of A that are constant, in distinct rows and distinct columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def _pivots(program: ConeProgram, is_chosen: np.ndarray) -> Pivots:
    """The first of the chosen entries in each row and in each column."""
    A, (entries,) = program.A, np.nonzero(is_chosen)
    for places in A.columns, A.rows:
        entries = entries[np.unique(places[entries], return_index=True)[1]]
    return Pivots(A.rows[entries], A.columns[entries], A.constants()[entries])


def bounds(program: ConeProgram) -> tuple[Pivots, Pivots]:
    """The inequalities that bound one variable from below, and those that do so from above."""
    A, values = program.A, program.A.constants()
    is_bound = (np.bincount(A.rows)[A.rows] == 1) & np.isin(A.rows, program.non_negative)
    return _pivots(program, is_bound & (values > 0)), _pivots(program, is_bound & (values < 0))


def definitions(program: ConeProgram) -> Pivots:
    """The equations that define a variable which only the objective's curvature reads.

    CVXPY writes `sum_squares(Ax - b)` as tᵀt with t = Ax − b. With t put back in, the problem is
    smaller, and strictly convex if the user's was.
    """
    P, A = program.P, program.A
    is_chosen = (np.bincount(A.columns)[A.columns] == 1) & np.isin(A.rows, program.zero)
    is_chosen &= np.isin(A.columns, P.columns) & (A.constants() != 0)
    found = _pivots(program, is_chosen)
    # P must join none of them to a variable that stays, so that it splits into two blocks.
    while len(joined := np.intersect1d(found.columns, P.rows[~np.isin(P.columns, found.columns)])):
        found = Pivots(*(each[~np.isin(found.columns, joined)] for each in found))
    is_worthwhile = 0 < A.shape[1] - len(found.columns) <= MOST_DENSE
    return found if is_worthwhile else Pivots(*(each[:0] for each in found))


class Entropies(NamedTuple):
    """Exponential cones that say s ≤ x·log(prior/x), for an s that only the objective reads."""

    rows: np.ndarray  # three for each x, in x's order
    columns: np.ndarray  # of s
    priors: np.ndarray


def entropies(program: ConeProgram, kept: np.ndarray) -> Entropies | None:
    """The program's cones, if they only put an entropy on each other variable that is `kept`.

    They are then one penalty, which halves the variables and resolves the tiniest entries.
    """
    A, cones = program.A, program.cones
    if len(cones) != 1 or not cones[0].is_exponential:
        return None
    rows = cones[0].reader.indices.reshape(-1, 3)
    counts, offsets = np.bincount(A.rows, minlength=A.shape[0]), constants(program.b, np.nan)[rows]
    unit_columns = np.full(A.shape[0], -1)
    unit_columns[A.rows] = np.where(A.constants() == 1, A.columns, -1)
    s, x = unit_columns[rows[:, :2]].T
    is_entropy = (
        np.all(counts[rows] == [1, 1, 0])
        and np.all(offsets[:, :2] == 0)
        and np.all(offsets[:, 2] > 0)
        and np.array_equal(np.sort([*s, *x]), kept)
        and np.all(np.bincount(A.columns)[s] == 1)
        and not np.isin(s, program.P.columns).any()
        and np.all(constants(program.q[s], -1) < 0)
    )
    order = np.argsort(x)
    return Entropies(rows[order], s[order], offsets[order, 2]) if is_entropy else None
