"""An order that makes the elimination tree of a long, narrow pattern shallow.

Minimum degree takes a chain of stages from its ends, so the tree is as deep as the chain is long.
The nodes at one distance from an end separate those before them from those after. Taking every
other such layer first, again and again, is cyclic reduction (Hockney, 1965). It does a few times
the arithmetic, in a number of levels that grows only with the logarithm of the length.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from fgjax.numerics.patterns import is_crowded


def _layers(matrix: sparse.csr_array) -> np.ndarray:
    """Each node's distance from a far end of its component."""
    components = connected_components(matrix, directed=False)[1]
    lasts, distances = np.cumsum(np.bincount(components)) - 1, np.zeros(len(components))
    for _ in range(2):  # the farthest node from any start is near an end
        ends = np.lexsort((distances, components))[lasts]
        distances = dijkstra(matrix, False, ends, unweighted=True, min_only=True)
    return distances.astype(np.int64)


def cyclic_reduction(matrix: sparse.csr_array, order: np.ndarray, depth: int) -> np.ndarray | None:
    """The new order, in which `order` breaks ties; None unless it promises fewer levels."""
    is_dense = is_crowded(matrix)[order]
    kept = order[~is_dense]
    if not kept.size:
        return None
    places = _layers(abs(matrix[kept][:, kept])) + 1
    if np.bincount(places).max() * np.log2(2 * places.max()) >= depth:
        return None
    lowest_bits = places & -places
    return np.r_[kept[np.argsort(lowest_bits, kind="stable")], order[is_dense]]
