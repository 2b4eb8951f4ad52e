"""Each term's barrier, as cones that hold affine functions of x and of extra variables."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.vectors import ravel, where
from fgjax.linear.system import Part
from fgjax.numerics.cones import Cone, Iterate, Limit
from fgjax.numerics.operators import Operator, composed, matrix_operator
from fgjax.optimality.splitting import Block, Splitting


def limits_of(block: Block, image: jax.Array, extras: jax.Array) -> list[Limit] | None:
    """The cones of a block's barrier at this image; None if it has no barrier."""
    return block.shaped.barrier(ravel(block.like)[1](image), extras)


def extras_of(block: Block) -> int:
    """How many variables the block's barrier adds to x."""
    return block.shaped.barrier_extras(block.like)


def is_not_polyhedral(block: Block) -> bool:
    """Whether the block's barrier has a cone that is not a polyhedron."""

    def curved(image: jax.Array) -> list[jax.Array]:
        limits = limits_of(block, image, jnp.zeros(extras_of(block), image.dtype)) or ()
        return [part for cone, part in limits if cone.axes]

    return not block.term.is_separable and bool(jax.eval_shape(curved, ravel(block.like)[0]))


class ConeConstraint(NamedTuple):
    """A cone that holds an affine function of x and the extra variables."""

    cone: Cone
    operator: Operator
    shape: tuple[int, ...]
    block: int
    to_block: Callable[[jax.Array], jax.Array]  # its multiplier's share in the block's

    def image(self, x: jax.Array) -> jax.Array:
        """What the cone holds at x."""
        return self.operator.image(x).reshape(self.shape)

    def steps(self, metric: jax.Array, of_empty: float = 1.0) -> jax.Array:
        """How far a unit multiplier moves each entry; the same within one cone.

        A row of zeros gets the share `of_empty` of the least step of x.
        """
        steps = self.operator.squares(1 / metric).reshape(self.shape)
        steps = jnp.max(steps, axis=tuple(range(-self.cone.axes, 0)), keepdims=True)
        return jnp.broadcast_to(where(steps > 0, steps, of_empty / jnp.max(metric)), self.shape)


def cone_constraints(
    splitting: Splitting, x: jax.Array, size: int, dense: bool = True
) -> list[ConeConstraint]:
    """Every cone of every block, over `size` variables of which x comes first."""
    found, ends = [], len(x) + np.cumsum([0, *map(extras_of, splitting.blocks)])
    for index, block in enumerate(splitting.blocks):
        operator, extras = block.operator, slice(ends[index], ends[index + 1])
        offset, zeros = operator.image(jnp.zeros_like(x)), jnp.zeros(size, x.dtype)
        for place, (cone, image) in enumerate(limits_of(block, offset, zeros[extras]) or ()):
            if block.term.is_separable and size == len(x):  # so that bounds stay on the diagonal
                found.append(ConeConstraint(cone, operator, image.shape, index, jnp.asarray))
            elif image.size:
                of_cone = functools.partial(_cone_image, block, place)
                linear = jax.linearize(of_cone, offset, zeros[extras])[1]
                if dense:
                    # XLA would otherwise spend seconds on folding these constants.
                    units = jax.lax.optimization_barrier(jnp.eye(size, dtype=x.dtype))
                    columns = jax.vmap(operator.apply)(units[:, : len(x)]), units[:, extras]
                    whole = matrix_operator(jax.vmap(linear)(*columns).T, image.ravel(), True)
                else:
                    whole = composed(
                        functools.partial(of_cone, extras=zeros[extras]), offset, operator
                    )
                transpose = jax.linear_transpose(linear, offset, zeros[extras])
                to_block = functools.partial(_first_of, transpose)
                found.append(ConeConstraint(cone, whole, image.shape, index, to_block))
    return found


def _cone_image(block: Block, place: int, image: jax.Array, extras: jax.Array) -> jax.Array:
    """What one cone of the block's barrier holds."""
    return (limits_of(block, image, extras) or [])[place][1].ravel()


def _first_of(function: Callable[[jax.Array], Any], v: jax.Array) -> jax.Array:
    return function(v)[0]


def part_of(
    constraint: ConeConstraint, linear: Callable[[jax.Array], Iterate], like: jax.Array
) -> Part:
    """The cone's term of the Newton matrix, from the linear part of its direction."""

    def weigh(image: jax.Array) -> jax.Array:
        return constraint.cone.multiplier(linear(image.reshape(constraint.shape))).ravel()

    ones = jnp.ones(like.size, like.dtype)
    group = math.prod(like.shape[like.ndim - constraint.cone.axes :])
    product = weigh if constraint.cone.axes else None
    return Part(constraint.block, constraint.operator, abs(weigh(ones)), product, group)
