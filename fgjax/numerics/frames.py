"""Eigen and singular value decompositions as moving frames, differentiable at repeated values.

In a frame, a change of the matrix has up to three *parts*, and entry (i, k) of each couples
value i with a partner. The symmetric part pairs it with value k. For singular values, the skew
part pairs it with minus value k, and the part outside the left vectors' span pairs it with 0.
An entry turns the frame at a rate of one over the gap between the two. Where they are tied the
frame stays still, and the entry is reported as a *leftover*.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.precision import matmul
from fgjax.base.vectors import all_finite, largest, where
from fgjax.numerics.custom_rules import keeping_rule
from fgjax.numerics.factors import in_turn
from fgjax.numerics.scaling import rescaled

Parts = tuple[jax.Array, ...]


def scaled(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A matrix of order 1 and its unit; zeros and NaN if not finite, as LAPACK can hang on that."""
    (small, unit), finite = rescaled(matrix), all_finite(matrix)
    return where(finite, small, 0), where(finite, unit, jnp.nan)


def partners(values: jax.Array, sign: int) -> jax.Array:
    """What the columns of a part pair each value with, as a row."""
    return sign * values[None, :] if sign else jnp.zeros((1, 1), values.dtype)


def off_diagonal(matrix: jax.Array) -> jax.Array:
    """A square matrix with its diagonal cleared."""
    return where(jnp.eye(len(matrix), dtype=bool), jnp.zeros_like(matrix), matrix)


class Frame(NamedTuple):
    """A matrix that is not wide as left·diag(values)·rightᵀ; `right` is None if it is symmetric."""

    left: jax.Array
    values: jax.Array
    right: jax.Array | None

    @property
    def signs(self) -> tuple[int, ...]:
        """For each part, the multiple of value k that is the partner in column k."""
        if self.right is None:
            return (1,)
        return (1, -1) if self.left.shape == self.right.shape else (1, -1, 0)

    def gaps(self) -> Parts:
        """Each value less its partners."""
        return tuple(self.values[:, None] - partners(self.values, sign) for sign in self.signs)

    def ties(self) -> Parts:
        """Where dividing by the gap would lose more digits than ignoring it."""
        eps, size = jnp.finfo(self.values.dtype).eps, jnp.abs(self.values)
        reach = eps**0.5 * size / 2 + eps ** (2 / 3) * largest(size)
        return tuple(
            jnp.abs(gap) <= reach[:, None] + (reach[None, :] if sign else reach[:, None])
            for sign, gap in zip(self.signs, self.gaps(), strict=True)
        )

    def split(self, change: jax.Array) -> Parts:
        """The parts of a change of the matrix."""
        turned = matmul(change, self.left if self.right is None else self.right)
        core = matmul(self.left.T, turned)
        parts = ((core + core.T) / 2, (core - core.T) / 2)[: len(self.signs)]
        return (*parts, (turned - matmul(self.left, core)).T) if 0 in self.signs else parts

    def join(self, parts: Parts) -> jax.Array:
        """The inverse of `split`."""
        turned = matmul(self.left, parts[0] if self.right is None else parts[0] + parts[1])
        return self._turn_back(turned + parts[2].T if 0 in self.signs else turned)

    def rebuild(self, values: jax.Array) -> jax.Array:
        """The matrix with the same vectors and other values."""
        return self._turn_back(self.left * values[None, :])

    def _turn_back(self, turned: jax.Array) -> jax.Array:
        if self.right is not None:
            return matmul(turned, self.right.T)
        half = matmul(turned, self.left.T) / 2
        return half + half.T


def decompose(matrix: jax.Array, symmetric: bool) -> Frame:
    """The frame of a matrix that is not wide, or of its symmetric part, as a constant."""
    matrix, unit = scaled(jax.lax.stop_gradient(matrix))
    if symmetric:
        values, vectors = in_turn(jnp.linalg.eigh)(matrix)
        return Frame(vectors, values * unit, None)
    left, values, right = in_turn(functools.partial(jnp.linalg.svd, full_matrices=False))(matrix)
    return Frame(left, values * unit, right.T)


@jax.custom_jvp
def follow(matrix: jax.Array, frame: Frame) -> tuple[Frame, Parts]:
    """The frame as a function of its matrix, and the leftovers: zero, but not their derivative."""
    return frame, tuple(map(jnp.zeros_like, jax.eval_shape(frame.split, matrix)))


@follow.defjvp
def _follow_jvp(primals: Any, tangents: Any) -> Any:
    frame, leftovers = keeping_rule(follow, *primals)
    parts = frame.split(tangents[0])
    stretch = jnp.diagonal(parts[0])
    parts, ties = (off_diagonal(parts[0]), *parts[1:]), frame.ties()
    rates = [
        part * where(tied, 0, 1 / where(tied, 1, gap))
        for part, gap, tied in zip(parts, frame.gaps(), ties, strict=True)
    ]
    if frame.right is None:
        motion = Frame(-matmul(frame.left, rates[0]), stretch, None)
    else:
        left = matmul(frame.left, rates[1] - rates[0])
        left = left + rates[2].T if 0 in frame.signs else left
        motion = Frame(left, stretch, -matmul(frame.right, rates[1] + rates[0]))
    kept = tuple(part * tied for part, tied in zip(parts, ties, strict=True))
    return (frame, leftovers), (motion, kept)
