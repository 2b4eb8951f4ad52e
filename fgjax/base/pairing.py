"""Complex arrays as real ones with a last axis of 2, which the solver then treats as any other."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.vectors import PyTree


@dataclasses.dataclass(frozen=True)
class Pairing:
    """Which leaves of a pytree are complex."""

    flags: tuple[bool, ...]

    @staticmethod
    def of(tree: PyTree) -> "Pairing":
        """That of a pytree of arrays or shapes."""
        return Pairing(tuple(map(jnp.iscomplexobj, jax.tree.leaves(tree))))

    def each(self, function: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
        """`tree`, with `function` applied to the leaves that are, or stand for, complex ones."""
        leaves, structure = jax.tree.flatten(tree)
        groups = zip(self.flags, leaves, *map(jax.tree.leaves, others), strict=True)
        found = [function(*group) if flag else group[0] for flag, *group in groups]
        return jax.tree.unflatten(structure, found)

    def real(self, tree: PyTree) -> PyTree:
        """The real view."""
        return self.each(lambda z: jnp.stack([jnp.real(z), jnp.imag(z)], axis=-1), tree)

    def complex(self, tree: PyTree) -> PyTree:
        """The inverse of `real`."""
        return self.each(lambda pairs: jax.lax.complex(pairs[..., 0], pairs[..., 1]), tree)


def through_pairs(function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """A map of the real view, applied to a complex point."""
    pairing = Pairing.of(x)
    return pairing.complex(function(pairing.real(x)))


def embedded(pairs: jax.Array) -> jax.Array:
    """The real matrix that multiplies as this complex one does."""
    real, imaginary = pairs[..., 0], pairs[..., 1]
    return jnp.block([[real, -imaginary], [imaginary, real]])


def unembedded(matrix: jax.Array) -> jax.Array:
    """The pairs whose `embedded` is nearest to this matrix."""
    (a, b), (c, d) = (jnp.split(half, 2, axis=1) for half in jnp.split(matrix, 2))
    return jnp.stack([a + d, c - b], axis=-1) / 2
