"""The solves of `Linearised`, by the factors that an active-set opening has left.

Each is done twice: the second correction shows the first answer's relative error, and leaves its
square. A tile falls back on the general solve if any member's answer is in doubt.
"""

from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.members import worst_member
from fgjax.base.vectors import inner, ratio, select, total, where
from fgjax.derivatives.system import Linearised, Pair
from fgjax.model.dual import ActiveRows
from fgjax.model.pivoting import Support


class Shortcut:
    """A system whose face is that of an opening's factors, for the members where it is.

    Args:
        system: the general form.
        factors: `ActiveRows` for a coupled problem, and otherwise a `Support`.
        is_wanted: False for a member whose answer will be thrown away.
    """

    def __init__(self, system: Linearised, factors: Any, is_wanted: jax.Array) -> None:
        self.system, self.factors, self.is_wanted = system, factors, is_wanted
        self.apply = system.apply

    def solve(self, first: jax.Array, second: jax.Array) -> Pair:
        """The solution, or NaN."""
        return self._solve(first, second, transposed=False)

    def solve_transposed(self, first: jax.Array, second: jax.Array) -> Pair:
        """The same for the transposed system."""
        return self._solve(first, second, transposed=True)

    def _solve(self, first: jax.Array, second: jax.Array, transposed: bool) -> Pair:
        system = self.system
        direct: Any = _on_rows if system.face.splitting.coupled else _on_entries
        answer, is_solved = direct(system, self.factors, first, second, transposed)
        general = system.solve_transposed if transposed else system.solve
        return jax.lax.cond(
            worst_member(self.is_wanted & ~is_solved),
            lambda: select(is_solved, answer, general(first, second)),
            lambda: answer,
        )


def _on_entries(
    system: Linearised, support: Support, first: jax.Array, second: jax.Array, transposed: bool
) -> tuple[Pair, jax.Array]:
    """For one separable term and perhaps a fixed sum. The held entries have their own equations."""
    size = len(first)
    slopes, own, has_sum = system.face.slopes[:size], second[:size], len(second) > size
    is_free, stiffness = slopes > 0, ratio(system.gentle[:size], slopes)
    ridge = stiffness * (1 - slopes)
    target = first + (ridge if transposed else stiffness) * own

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
    on_face = stiffness * (x - own) if transposed else ridge * x - stiffness * own
    multipliers = where(is_free, on_face, multipliers)

    is_solved = change <= system.tol * inner(support.diagonal * x, x)
    is_solved &= jnp.all(support.is_free == is_free) & jnp.all(system.face.slopes[size:] == 0)
    answer = x, jnp.append(multipliers, level) if has_sum else multipliers
    return answer, is_solved & jnp.isfinite(change)


def _on_rows(
    system: Linearised, active: ActiveRows, first: jax.Array, second: jax.Array, transposed: bool
) -> tuple[Pair, jax.Array]:
    """For blocks that are boxes. The rows inside their bounds have their own equations."""
    splitting, is_active = system.face.splitting, system.face.slopes == 0
    if not transposed:
        first += splitting.adjoint(where(is_active, 0, system.gentle * second))
    x, multipliers = active.solve(first, second)
    left = first - system.hessian.product(x) - splitting.adjoint(multipliers)
    step, change = active.solve(left, second - splitting.linear(x))
    x, multipliers = x + step, multipliers + change

    def square(x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return inner(x, system.hessian.product(x)) + total(
            (multipliers @ active.whitened.rows) ** 2
        )

    error, size = square(step, change), square(x, multipliers)
    is_solved = (error <= system.tol * size) & jnp.isfinite(size) & active.whitened.is_sound
    inside = system.gentle * (transposed * splitting.linear(x) - second)
    answer = x, where(is_active, multipliers, inside)
    return answer, is_solved & jnp.all(active.support.is_free == is_active)
