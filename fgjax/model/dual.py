"""The dual of a strictly convex quadratic under linear limits, and solves on its active rows.

With x's best response put in, the multipliers minimise ½‖R(g + Mᵀλ)‖² − ⟨λ, Mx + b⟩ + h*(λ), for
RᵀR = H⁻¹. The conjugate of a box is linear on each side of 0, so that is a weighted lasso, and
pivoting on it is the dual active-set method (Goldfarb and Idnani, 1983).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import total
from fgjax.model.pivoting import Kinks, Support
from fgjax.model.splitting import Splitting
from fgjax.numerics.factors import cholesky, inverse_lower

_LEAST_DIGITS = 32  # roundings: a formed Hessian with a flatter direction says nothing of it


class Whitened(NamedTuple):
    """The problem in the coordinates in which f's Hessian is the identity."""

    root: jax.Array  # R
    rows: jax.Array  # MRᵀ
    is_sound: jax.Array  # whether the Hessian is definite beyond doubt


def whitened(splitting: Splitting, hessian: jax.Array) -> Whitened:
    """Factorise the Hessian. Members of a batch that share their matrices share this work."""
    scale = jax.lax.rsqrt(jnp.diagonal(hessian))
    inverse = inverse_lower(cholesky(scale[:, None] * hessian * scale[None]))
    is_sound = _LEAST_DIGITS * jnp.finfo(scale.dtype).eps * total(inverse**2) < 1
    root = inverse * scale[None]
    matrices = [block.operator.matrix for block in splitting.blocks]
    rows = jnp.concatenate([root.T if M is None else M @ root.T for M in matrices])
    return Whitened(root, rows, is_sound)


def conjugate(splitting: Splitting) -> Kinks:
    """h* of blocks that are boxes: its slopes are their bounds."""
    far = jnp.full(splitting.size, jnp.inf, splitting.vector.dtype)
    lower, upper = [], []
    for block, part in zip(splitting.blocks, splitting.parts(far), strict=True):
        box = block.term.elastic(part)
        assert box is not None
        lower.append(-part if box.lower is None else jnp.broadcast_to(box.lower, part.shape))
        upper.append(part if box.upper is None else jnp.broadcast_to(box.upper, part.shape))
    return Kinks(splitting.joined(lower), splitting.joined(upper), -far[0], far[0])


class ActiveRows(NamedTuple):
    """The factors of the optimality conditions on the rows whose multipliers are not held at 0."""

    whitened: Whitened
    support: Support

    def solve(self, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        """dx and dλ with H·dx + Mᵀ·dλ = first, M·dx = second on these rows, and dλ = 0 off them."""
        (root, rows, _), support = self
        free = root @ first
        multipliers = support.solve(rows @ free - second)
        return (free - multipliers @ rows) @ root, multipliers
