"""What multipliers prove: a lower bound on the minimum."""

import jax
import jax.numpy as jnp

from fgjax.base.vectors import ROUNDINGS, PyTree, inner, largest, norm, ratio, ravel, where
from fgjax.game.multipliers import Pair
from fgjax.optimality.splitting import Block, Splitting
from fgjax.problem import Problem


def balanced(
    splitting: Splitting, x: jax.Array, gradient: jax.Array, known: jax.Array
) -> jax.Array:
    """Multipliers for every block, with the own term's chosen to cancel the rest of the gradient.

    Of `known`, only the coupled blocks' entries are read.
    """
    coupled = where(splitting.mask(lambda block: block.is_coupled), known, 0)
    rest, own = -(gradient + splitting.adjoint(coupled)), []
    if splitting.is_split:
        # The rows' multipliers are fitted on the entries that no bound holds.
        rows, weights = splitting.blocks[splitting.has_own].operator, jnp.ones_like(x)
        target = rest - jax.grad(splitting.own_term.value)(x)
        if splitting.has_own:
            term, far = splitting.blocks[0].term, largest(x)
            weights = jnp.minimum(x - term.nearest(x - far), term.nearest(x + far) - x)
        own = [ratio(rows.apply(weights * where(weights > 0, target, 0)), rows.squares(weights))]
        rest -= rows.adjoint(own[0])
    return splitting.joined([rest] * splitting.has_own + own + [splitting.of_coupled(coupled)])


def _excess(block: Block, y: jax.Array, z: jax.Array, multiplier: jax.Array) -> jax.Array:
    """How far h lies above its tangent at z, and above its least value."""
    if not block.is_coupled:
        return jnp.zeros(2, y.dtype)
    inside = block.term.nearest(y)
    above = block.term.value(inside) - block.term.value(z) - inner(multiplier, y - z)
    if block.term.penalty is None:
        return jnp.stack([above, 0 * above])
    # A prox whose step is lost in rounding gives no subgradient. h's own bound shows that.
    scale, amount = block.term.slack(inside, -multiplier)
    amount -= inner(multiplier, y - inside)
    above = where(scale == 1, jnp.fmax(above, amount), above)
    scale, least = block.term.slack(inside, jnp.zeros_like(y))
    return jnp.stack([above, where(scale == 1, least, jnp.inf)])


def coupled_gap(
    problem: Problem,
    splitting: Splitting,
    x: PyTree,
    value: jax.Array,
    gradient: PyTree,
    pair: Pair,
) -> jax.Array:
    """F(x) less a lower bound on the Lagrangian at these multipliers, which lies below min F."""
    (vector, unravel), slope = ravel(x), ravel(gradient)[0]
    objective, eps = problem.objective, jnp.finfo(value.dtype).eps
    is_coupled = splitting.mask(lambda block: block.is_coupled)
    # One more prox step, at the ratio of their sizes, makes λ an exact subgradient at z.
    steps = ratio(largest(pair.point), largest(pair.multiplier))
    steps = jnp.full_like(pair.point, where(steps > 0, steps, 1))
    exact = splitting.pair(pair.point, pair.multiplier, steps)
    multipliers, image = where(is_coupled, exact.multiplier, 0), splitting.image(vector)

    offset, above = sum(splitting.each(_excess, image, exact.point, multipliers), jnp.zeros(2))
    sizes = abs(value) + inner(abs(slope), abs(vector))
    offset += ROUNDINGS * eps * (sizes + inner(abs(multipliers), splitting.magnitude(vector)))
    # Where the slope is outside the own term's dual domain, it is mixed with 0.
    bounds = [b for b in (problem.lower_bound, objective.lower_bound) if b is not None]
    least = jnp.max(jnp.array([-jnp.inf, *bounds], value.dtype))
    above += where(largest(slope) == 0, 0, value - least)
    slope += splitting.adjoint(multipliers)
    scale, amount = splitting.own_term.slack(vector, slope)
    gap = scale * offset + amount + where(scale == 1, 0, (1 - scale) * above)

    # Curvature bounds the Lagrangian too, from any subgradient of it.
    if splitting.has_own or splitting.is_split:
        step = steps[0] if splitting.size else 1.0
        shifted = vector - step * slope
        moved = splitting.own_term.prox(shifted, step)
        normal = (shifted - moved) / step
        own = splitting.own_term.value
        offset += own(vector) - own(moved) - inner(normal, vector - moved)
        slope += normal
    if problem.strong_convexity is not None:
        size = norm(slope)
        gap = jnp.fmin(gap, offset + size * ratio(size, 2 * problem.strong_convexity, jnp.inf))
    if objective.has_hessian_gap and not splitting.own_term.has_response:
        gap = jnp.fmin(gap, offset + objective.hessian_gap(x, unravel(slope)))
    return gap.astype(value.dtype)
