"""The face on which a prox point lies: its active constraints and its zeros.

The prox's Jacobian J is symmetric with 0 ≤ J ≤ I. On a polyhedron it projects on the face, and
N = I − J on the normals.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.vectors import clip, inner, where
from fgjax.linear.system import Part
from fgjax.numerics.operators import Map, signs
from fgjax.optimality.splitting import Block, Splitting


class Face:
    """J for each block, at the argument `v` of its prox.

    `slopes` is J's diagonal, or in a block that is not separable an estimate of its mean. At a kink
    the side is in doubt, so `is_fixed` may say for the separable blocks which slopes are 0.
    """

    def __init__(
        self, splitting: Splitting, v: jax.Array, steps: jax.Array, is_fixed: Any = None
    ) -> None:
        def linearised(block: Block, v: Any, steps: Any, *given: Any) -> tuple[Map, jax.Array]:
            prox = functools.partial(block.seat.prox, steps=steps)
            if block.term.is_separable:
                found = jax.jvp(prox, (v,), (jnp.ones_like(v),))[1]
                found = where(given[0], 0, where(found > 0, found, 1)) if given else found
                return functools.partial(jnp.multiply, found), found
            jacobian, probe = jax.linearize(prox, v)[1], signs(1, v)[0]
            return jacobian, jnp.full_like(v, clip(inner(probe, jacobian(probe)) / len(v), 0, 1))

        pairs = splitting.each(linearised, v, steps, *([] if is_fixed is None else [is_fixed]))
        self.splitting, self.steps = splitting, steps
        self.jacobians = [jacobian for jacobian, _ in pairs]
        self.slopes = splitting.joined([slopes for _, slopes in pairs])

    def tangent(self, u: jax.Array) -> jax.Array:
        """J·u."""
        pairs = zip(self.jacobians, self.splitting.parts(u), strict=True)
        return self.splitting.joined([jacobian(part) for jacobian, part in pairs])

    def normal(self, u: jax.Array) -> jax.Array:
        """N·u."""
        return u - self.tangent(u)

    def parts(self) -> list[Part]:
        """The curvature that the face adds to the Newton matrix, N over the steps."""

        def part(index: int, jacobian: Map, steps: jax.Array, slopes: jax.Array) -> Part:
            block = self.splitting.blocks[index]
            product = None if block.term.is_separable else lambda u: (u - jacobian(u)) / steps
            return Part(index, block.operator, (1 - slopes) / steps, product, block.group or 1)

        vectors = map(self.splitting.parts, (self.steps, self.slopes))
        return list(map(part, range(len(self.jacobians)), self.jacobians, *vectors))
