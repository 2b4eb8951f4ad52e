"""What multipliers prove: a lower bound on the minimum, or that there is no feasible point."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from fgjax.base.vectors import PyTree, inner, largest, norm, ratio, ravel, total, where
from fgjax.game.multipliers import Landing
from fgjax.model.splitting import Block, Splitting
from fgjax.numerics.factors import cholesky, solve_factorised
from fgjax.problem import Problem

_ROUNDINGS = 4  # in a sum of products
_REFINEMENTS = 4  # of a solve with a shifted factor, each of which gains several digits
_MARGIN = 64  # roundings by which a proof must hold
_SMALL_ENTRIES = 1, 3 / 4, 1 / 2, 1 / 4  # powers of eps: shares of a direction's largest entry


def balanced(
    splitting: Splitting, x: jax.Array, gradient: jax.Array, known: jax.Array
) -> jax.Array:
    """Multipliers for every block, with the own term's chosen to cancel the rest of the gradient.

    Of `known`, only the coupled blocks' entries are read.
    """
    coupled = where(splitting.where(lambda block: block.is_coupled), known, 0)
    rest, own = -(gradient + splitting.adjoint(coupled)), []
    if splitting.is_split:
        # The rows' multipliers are fitted on the entries that no bound holds.
        rows, weights = splitting.blocks[splitting.has_own].operator, jnp.ones_like(x)
        pull = rest - jax.grad(splitting.own_term.value)(x)
        if splitting.has_own:
            term, far = splitting.blocks[0].term, largest(x)
            weights = jnp.minimum(x - term.nearest(x - far), term.nearest(x + far) - x)
        own = [ratio(rows.apply(weights * where(weights > 0, pull, 0)), rows.squares(weights))]
        rest -= rows.adjoint(own[0])
    return splitting.joined([rest] * splitting.has_own + own + [splitting.of_coupled(coupled)])


def coupled_gap(
    problem: Problem,
    splitting: Splitting,
    x: PyTree,
    value: jax.Array,
    gradient: PyTree,
    landing: Landing,
) -> jax.Array:
    """F(x) less a lower bound on the Lagrangian at these multipliers, which lies below min F."""
    (vector, unravel), slope = ravel(x), ravel(gradient)[0]
    objective, eps = problem.objective, jnp.finfo(value.dtype).eps
    is_coupled = splitting.where(lambda block: block.is_coupled)
    # Landing once more, with a step that both can feel, makes λ an exact subgradient at z.
    steps = ratio(largest(landing.point), largest(landing.multiplier))
    steps = jnp.full_like(landing.point, where(steps > 0, steps, 1))
    exact = splitting.land(landing.point, landing.multiplier, steps, 0 * steps)[0]
    multipliers, image = where(is_coupled, exact.multiplier, 0), splitting.image(vector)

    def excess(block: Block, y: jax.Array, z: jax.Array, multiplier: jax.Array) -> jax.Array:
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

    offset, above = sum(splitting.each(excess, image, exact.point, multipliers), jnp.zeros(2))
    sizes = abs(value) + inner(abs(slope), abs(vector))
    offset += _ROUNDINGS * eps * (sizes + inner(abs(multipliers), splitting.magnitude(vector)))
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


def is_farkas(
    splitting: Splitting,
    x: jax.Array,
    lengths: jax.Array,
    landing: Landing,
    growth: jax.Array,
    blur: jax.Array,
) -> jax.Array:
    """Whether the multipliers' `growth` proves that no point meets every constraint.

    Normals δ of the sets with Mᵀδ = 0 add up to an inequality that no x changes (Banjac, Goulart,
    Stellato and Boyd, 2019). It must be violated by more than x could mend in very many `lengths`.
    `blur` is what rounding may have left of Mᵀ·growth.
    """
    eps, image = jnp.finfo(x.dtype).eps, splitting.image(x)
    lengths = lengths * (1 + largest(x / lengths))
    sizes = splitting.magnitude(lengths) + abs(landing.point)
    reach = ratio(splitting.pooled(sizes, largest), splitting.pooled(abs(growth), largest))
    # Projecting from far along the growth gives exact normals, whatever the growth was.
    outside = landing.point + reach * growth
    point = splitting.nearest(outside)
    normals = where(point == landing.point, growth, ratio(outside - point, reach))
    normals = where(point == outside, 0, normals)
    rounding = _ROUNDINGS * eps * splitting.adjoint_magnitude(normals) + blur
    imbalance = inner(jnp.maximum(abs(splitting.adjoint(normals)) - rounding, 0), lengths)
    margin = _MARGIN * eps * inner(abs(normals), sizes) + _MARGIN * inner(rounding, lengths)
    is_proved = inner(normals, image - point) > margin + imbalance / eps**0.75
    if splitting.own_set is None or splitting.own_set.is_unbounded():
        return is_proved
    # Within a bounded set the normals need not balance, since x can only mend so much.
    normals = where(splitting.where(lambda block: block.is_coupled), normals, 0)
    x, pull = splitting.own_term.nearest(x), splitting.adjoint(normals)
    scale, mended = splitting.own_set.slack(splitting.unravel(x), splitting.unravel(pull))
    margin = _MARGIN * eps * (inner(abs(normals), sizes) + mended)
    return is_proved | (
        (scale == 1) & (inner(normals, splitting.image(x) - point) > mended + margin)
    )


def holds_a_proof(
    proves: Callable[[jax.Array], jax.Array], direction: jax.Array, sizes: jax.Array
) -> jax.Array:
    """Whether a direction is a proof, once the entries of small `sizes` are dropped as noise."""

    def without_small(least: jax.Array) -> jax.Array:
        return proves(where(sizes >= least * largest(sizes), direction, 0))

    shares = jnp.finfo(sizes.dtype).eps ** jnp.array(_SMALL_ENTRIES, sizes.dtype)
    return jax.lax.map(without_small, shares).any()


def without_pull(splitting: Splitting, growth: jax.Array, weights: jax.Array) -> jax.Array:
    """The nearest δ to `growth` with Mᵀδ = 0 and no more nonzero rows. Operators must be dense."""
    weights, eps = where(growth == 0, 0, weights), jnp.finfo(growth.dtype).eps

    def gram(block: Block, part: jax.Array) -> jax.Array:
        M = block.operator.matrix
        return jnp.diag(part) if M is None else M.T @ (part[:, None] * M)

    matrix = functools.reduce(jnp.add, splitting.each(gram, weights))
    scale = ratio(1, jnp.sqrt(jnp.diagonal(matrix)))
    shift = eps**0.75 * jnp.eye(len(scale), dtype=scale.dtype)
    factor = cholesky(scale[:, None] * matrix * scale[None] + shift)

    def refined(_: int, growth: jax.Array) -> jax.Array:
        step = scale * solve_factorised(factor, scale * splitting.adjoint(growth))
        return growth - weights * splitting.linear(step)

    return jax.lax.fori_loop(0, _REFINEMENTS, refined, growth)


def recession_slope(
    splitting: Splitting, x: jax.Array, ray: jax.Array, lengths: jax.Array
) -> jax.Array:
    """How fast the penalties grow at the end of a ray from x; inf if it leaves any set."""
    eps, far = jnp.finfo(x.dtype).eps, jnp.finfo(x.dtype).max ** 0.75
    reach = ratio(far, largest(ray))
    # Only a projection shows where a set ends, so the ray is followed to beyond any finite bound.
    image = splitting.image(x) + splitting.linear(reach * ray)
    inside = splitting.nearest(image)
    sizes = splitting.magnitude(reach * largest(ray / lengths) * lengths)
    stays = jnp.all(abs(image - inside) <= eps**0.75 * splitting.pooled(sizes, largest))
    return where(stays, ratio(total(splitting.value(inside)), reach, jnp.inf), jnp.inf)
