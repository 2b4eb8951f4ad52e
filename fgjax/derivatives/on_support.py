"""The solves of `Linearised`, by the factors that pivoting has left.

Each is done twice: the second correction shows the first answer's relative error, and leaves its
square. A member whose answer is in doubt gets the general solve.
"""

from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.members import worst_member
from fgjax.base.vectors import inner, ratio, select, total, where
from fgjax.derivatives.system import Linearised, Vectors
from fgjax.linear.dual import ActiveRows
from fgjax.linear.pivoting import Support


def solve_by(
    factors: Any, system: Linearised, targets: Vectors, transposed: bool, is_needed: jax.Array
) -> Vectors:
    """`system.solve`, by `ActiveRows` for a coupled problem and otherwise by a `Support`."""
    is_coupled, slopes = bool(system.face.splitting.coupled), system.face.slopes
    direct: Any = _on_rows if is_coupled else _on_entries
    answer, is_accurate = direct(system, factors, *targets, transposed)
    if is_coupled:
        fits = jnp.all(factors.support.is_free == (slopes == 0)) & factors.whitened.is_sound
    else:
        size = len(factors.is_free)
        fits = jnp.all(factors.is_free == (slopes[:size] > 0)) & jnp.all(slopes[size:] == 0)
    # The columns of a Jacobian must share the flag, or each would factorise for itself.
    in_doubt = ~fits | worst_member(is_needed & fits & ~is_accurate)
    general = system.solve(targets, transposed, is_needed & in_doubt, is_rare=True)
    return select(in_doubt, general, answer)


def _on_entries(
    system: Linearised, support: Support, first: jax.Array, second: jax.Array, transposed: bool
) -> tuple[Vectors, jax.Array]:
    """For one separable term and perhaps a fixed sum. Fixed entries have their own equations."""
    size = len(first)
    slopes, own, has_sum = system.face.slopes[:size], second[:size], len(second) > size
    is_free, weights = slopes > 0, ratio(1, system.face.steps[:size] * slopes)
    ridge = weights * (1 - slopes)
    target = first + (ridge if transposed else weights) * own

    def corrected(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        if has_sum:
            x += is_free * ratio(second[size] - total(x), total(is_free))
        residual = target - system.hessian.product(x) - ridge * x
        step = support.solve(residual - support.mean(residual) if has_sum else residual)
        return x + step, inner(support.diagonal * step, step)

    x, change = corrected(corrected(where(is_free, 0, own))[0])
    curved = system.hessian.product(x)
    level = support.mean(target - curved - ridge * x) if has_sum else 0
    multipliers = first - curved - level
    on_face = weights * (x - own) if transposed else ridge * x - weights * own
    multipliers = where(is_free, on_face, multipliers)

    is_solved = change <= system.tol * inner(support.diagonal * x, x)
    answer = x, jnp.append(multipliers, level) if has_sum else multipliers
    return answer, is_solved & jnp.isfinite(change)


def _on_rows(
    system: Linearised, active: ActiveRows, first: jax.Array, second: jax.Array, transposed: bool
) -> tuple[Vectors, jax.Array]:
    """For blocks that are boxes. The rows inside their bounds have their own equations."""
    splitting, is_active = system.face.splitting, system.face.slopes == 0
    if not transposed:
        first += splitting.adjoint(where(is_active, 0, second / system.face.steps))
    x, multipliers = active.solve(first, second)
    left = first - system.hessian.product(x) - splitting.adjoint(multipliers)
    step, change = active.solve(left, second - splitting.linear(x))
    x, multipliers = x + step, multipliers + change

    def square(x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return inner(x, system.hessian.product(x)) + total(
            (multipliers @ active.whitened.rows) ** 2
        )

    error, size = square(step, change), square(x, multipliers)
    is_solved = (error <= system.tol * size) & jnp.isfinite(size)
    inside = (transposed * splitting.linear(x) - second) / system.face.steps
    if splitting.has_own:  # so that an entry at a bound stays exactly there
        x = where(is_active[: len(x)], second[: len(x)], x)
    answer = x, where(is_active, multipliers, inside)
    return answer, is_solved
