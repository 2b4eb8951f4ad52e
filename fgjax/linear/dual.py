"""The dual of a strictly convex quadratic under linear limits, and solves on its active rows.

With x's best response put in, the multipliers minimise ½‖R(g + Mᵀλ)‖² − ⟨λ, Mx + b⟩ + h*(λ), for
RᵀR = H⁻¹. The conjugate of a box is linear on each side of 0, so that is a weighted lasso, and
pivoting on it is the dual active-set method (Goldfarb and Idnani, 1983).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import total
from fgjax.linear.pivoting import Kinks, Support
from fgjax.numerics.factors import cholesky, inverse_lower
from fgjax.optimality.splitting import Splitting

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
    (lower, upper), far = splitting.bounds(), jnp.asarray(jnp.inf, splitting.vector.dtype)
    return Kinks(lower, upper, -far, far)


class ActiveRows(NamedTuple):
    """The factors of the optimality conditions on the rows whose multipliers are free."""

    whitened: Whitened
    support: Support

    def solve(self, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        """dx and dλ with H·dx + Mᵀ·dλ = first, M·dx = second on these rows, and dλ = 0 off them."""
        (root, rows, _), support = self
        free = root @ first
        multipliers = support.solve(rows @ free - second)
        return (free - multipliers @ rows) @ root, multipliers
