"""The symbolic half of a sparse LDLᵀ, done once on the host: an order, and a list of updates.

The last columns have filled in, so they are kept as a dense matrix, the tail. The updates of the
others are listed by their level in the elimination tree (Liu, 1990), within which any order does.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from fgjax.linear.dissection import cyclic_reduction
from fgjax.numerics.patterns import is_crowded, runs

# Costs are in multiply-adds of a dense matrix product.
UPDATE = 60  # one listed update, whose operands are found by their indices
_TAIL_ENTRY, _TAIL_START = 400, 10**6  # to copy and read an entry of the tail; and to start LAPACK
_MOST_BYTES = 2**29  # of the factor and its lists
_UPDATE_BYTES, _ENTRY_BYTES = 12, 24
_FIRST_PART = 2e4  # entries, whose order takes about a second, however they fill in
_GROWTH = 1.6  # of the parts. Where they fill in, each takes several times as long as the last
_FILLING = 800  # entries of a column that show this


class Schedule(NamedTuple):
    """Operations in an order that respects their levels."""

    operands: tuple[np.ndarray, ...]
    levels: np.ndarray  # where each starts, and the last ends


class TooLarge(Exception):
    """The factor would not fit."""


def _minimum_degree(matrix: sparse.csr_array) -> np.ndarray:
    """SuperLU's multiple minimum degree order (Liu, 1985), with the dense rows last."""
    is_dense = is_crowded(matrix)
    kept = np.flatnonzero(~is_dense)
    # SciPy gives the order only with a factor, so ask for one that drops every entry.
    dominant = matrix[kept][:, kept] + 10.0 * len(kept) * sparse.eye_array(len(kept))
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    places = (
        spilu(dominant.tocsc(), 1, 1, diag_pivot_thresh=0, **options).perm_c if kept.size else []
    )
    return np.r_[kept[np.argsort(places)], np.flatnonzero(is_dense)]


def _filled(lower: sparse.csc_array, most: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The rows of each column of L, and its level. A column hands its rows on to its parent."""
    columns = np.split(lower.indices, lower.indptr[1:-1])
    handed: list[list[np.ndarray]] = [[] for _ in columns]
    levels, entries = np.zeros(len(columns), np.int32), 0
    for j, own in enumerate(columns):
        rows = columns[j] = np.unique(np.concatenate([own, *handed[j]])) if handed[j] else own
        if (entries := entries + len(rows)) > most:
            raise TooLarge
        if len(rows):
            handed[rows[0]].append(rows[1:])
            levels[rows[0]] = max(levels[rows[0]], levels[j] + 1)
    return columns, levels


class Elimination:
    """The plan for a symmetric matrix whose first `positive` pivots are so, and the rest negative.

    The factor is one vector: the pivots of the listed columns, their entries, and then the tail.

    Attributes:
        order: the rows of the matrix, as they are eliminated.
        listed: how many columns are not in the tail.
        negative: how many of the tail's are negative. They come first in it.
        longest: the most entries in a column.
        size: the length of the factor.
        bytes: the least memory in which it could be held.
        cost: of one factorisation.
        depth: how many levels the listed columns have.
    """

    def __init__(self, matrix: sparse.csr_array, positive: int, order: Any = None) -> None:
        order = _minimum_degree(matrix) if order is None else order
        lower = sparse.tril(matrix[order][:, order], -1, "csc")
        lower.sort_indices()
        columns, levels = _filled(lower, _MOST_BYTES // _ENTRY_BYTES)
        counts = np.array(list(map(len, columns)))

        # The tail takes the columns that have a long one below them in the tree.
        longest = counts.copy()
        for j, rows in enumerate(columns):
            if len(rows):
                longest[rows[0]] = max(longest[rows[0]], longest[j])
        self.longest = int(longest.max(initial=0))
        ranked = np.argsort(longest, kind="stable")
        updates = np.r_[0, np.cumsum(counts[ranked] * (counts[ranked] + 1.0) / 2)]
        tails = np.arange(len(order), -1.0, -1)
        costs = UPDATE * updates + tails**3 / 6 + _TAIL_ENTRY * tails**2 + _TAIL_START * (tails > 0)
        sizes = _UPDATE_BYTES * updates + _ENTRY_BYTES * tails**2
        costs[sizes > _MOST_BYTES] = np.inf
        self.bytes = sizes.min()
        self.listed, self.cost = int(costs.argmin()), costs.min()
        if not np.isfinite(self.cost):
            raise TooLarge

        head, tail = np.split(ranked, [self.listed])
        head = head[np.argsort(levels[head], kind="stable")]
        tail = tail[np.argsort(order[tail] < positive, kind="stable")]
        self.order = order[np.r_[head, tail]].astype(np.int32)
        self.ranks = np.argsort(self.order).astype(np.int32)
        self.tail, self.negative = len(tail), int(np.sum(order[tail] >= positive))
        self.signs = np.where(self.order[: self.listed] < positive, 1, -1).astype(np.int8)

        self._counts, self._levels = counts[head], levels[head]
        self.depth = int(self._levels.max(initial=0)) + 1
        self._columns = runs(self._counts)[0]
        rows = self.ranks[order[np.concatenate([np.zeros(0, int), *(columns[j] for j in head)])]]
        self._keys = np.sort(self._columns * np.int64(len(order)) + rows)
        self._rows = (self._keys % len(order)).astype(np.int32)
        self.entries = len(rows)
        self.size = self.listed + self.entries + self.tail**2
        # For each entry of the listed columns, its pivot.
        self.pivots = _compact(np.r_[np.arange(self.listed), self._columns])

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries of the matrix stand in the factor."""
        ends = self.ranks[rows], self.ranks[columns]
        return self._places(np.maximum(*ends), np.minimum(*ends))

    def _places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        listed = self.listed
        places = listed + self.entries + (rows - listed) * self.tail + (columns - listed)
        places = np.where((rows == columns) & (columns < listed), columns, places)
        is_entry = (columns < listed) & (rows > columns)
        keys = columns[is_entry] * np.int64(len(self.order)) + rows[is_entry]
        places[is_entry] = listed + np.searchsorted(self._keys, keys)
        return places.astype(np.int32)

    def _schedule(self, operands: tuple[np.ndarray, ...], per_column: np.ndarray) -> Schedule:
        sizes = np.bincount(self._levels, per_column).astype(np.int64)
        return Schedule(tuple(map(_compact, operands)), np.r_[0, np.cumsum(sizes)])

    @functools.cached_property
    def updates(self) -> Schedule:
        """The places (t, a, b) of each update F[t] −= F[a]·F[b] / a's pivot."""
        right, offsets = runs(self._counts[self._columns] - runs(self._counts)[1])
        left = right + offsets
        targets = self._places(self._rows[left], self._rows[right])
        operands = targets, self.listed + left, self.listed + right
        return self._schedule(operands, self._counts * (self._counts + 1) // 2)

    @functools.cached_property
    def substitutions(self) -> Schedule:
        """The row and the column of each entry of the listed columns."""
        return self._schedule((self._rows, self._columns), self._counts)


def elimination_for(matrix: sparse.csr_array, positive: int) -> Elimination:
    """The plan for a matrix, after those for growing parts of it.

    Ordering is slow where the factor fills in, and a part that does not fit shows that sooner.
    """
    nearby = reverse_cuthill_mckee(matrix, symmetric_mode=True)[::-1]
    lower = sparse.tril(matrix[nearby][:, nearby], -1, "csr")
    entries, wanted = lower.indptr[1:], _FIRST_PART
    while wanted * _GROWTH**0.5 < entries[-1]:
        part, share = nearby[: np.searchsorted(entries, wanted)], wanted / entries[-1]
        plan = Elimination(matrix[part][:, part], 0)
        # Until its columns are long, a factor grows in proportion. After that it grows as a square.
        if plan.bytes > _MOST_BYTES * share ** (2 if plan.longest > _FILLING else 1):
            raise TooLarge
        wanted *= _GROWTH
    return Elimination(matrix, positive)


def shallowest(matrix: sparse.csr_array, positive: int, plan: Elimination) -> Elimination:
    """The plan for an accelerator, which starts kernels for each level.

    A small batch pays for the levels and a large one for the arithmetic. Its size is not known
    here, so cyclic reduction must save a larger factor of the one than it loses of the other.
    """
    plans, order = [plan], cyclic_reduction(matrix, plan.order, plan.depth)
    if order is not None:
        with contextlib.suppress(TooLarge):
            plans.append(Elimination(matrix, positive, order))
    return min(plans, key=lambda each: each.depth * each.cost)


def _compact(places: np.ndarray) -> np.ndarray:
    """Indices in as few bytes as serve, since reading them is much of the work."""
    return places.astype(np.uint16 if places.max(initial=0) < 2**15 else np.uint32)
