"""A cone program whose data are affine in some inputs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fgjax import sets
from fgjax.cvxpy.tensors import Matrix, Tensor, selection


class Cones(NamedTuple):
    """Cones of one kind and size: `reader @ (Ax + b)`, in `shape`, has each row in `cone`."""

    cone: sets.ConvexSet
    reader: Tensor
    shape: tuple[int, ...]
    is_exponential: bool = False


class ConeProgram(NamedTuple):
    """Minimise ½xᵀPx + qᵀx + d, where the rows of Ax + b are zero, non-negative or in cones.

    Its duals y make Px + q = Aᵀy. `sizes` has the number of entries of each input.
    """

    P: Matrix
    q: Tensor
    d: Tensor
    A: Matrix
    b: Tensor
    zero: np.ndarray
    non_negative: np.ndarray
    cones: Sequence[Cones]
    sizes: Sequence[int]


def second_order(starts: np.ndarray, sizes: np.ndarray, height: int) -> Iterator[Cones]:
    """Cones whose axis comes first. Each group lengthens the program, so near sizes are padded."""
    octaves = np.ceil(np.log2(sizes))
    for octave in np.unique(octaves):
        start, size = starts[octaves == octave, None], sizes[octaves == octave, None]
        places = np.roll(np.arange(size.max()), -1)
        rows = np.where(places < size, start + places, -1)
        yield Cones(sets.SecondOrderCone(), selection(rows, height), rows.shape)


def semidefinite(starts: np.ndarray, orders: np.ndarray, height: int) -> Iterator[Cones]:
    """Matrices given by the columns of their upper triangles, times √2 off the diagonal."""
    for order in np.unique(orders):
        low, high = np.sort(np.indices((order, order)), axis=0)
        rows = starts[orders == order, None, None] + high * (high + 1) // 2 + low
        reader = selection(rows, height, np.where(low == high, 1, 0.5**0.5))
        yield Cones(sets.PSDCone(), reader, rows.shape)


def triples(cone: sets.ConvexSet, starts: np.ndarray, height: int) -> Cones:
    """Cones of three rows each."""
    rows = starts[:, None] + np.arange(3)
    return Cones(cone, selection(rows, height), rows.shape)
