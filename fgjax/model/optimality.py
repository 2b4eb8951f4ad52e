"""How far a point and its multipliers are from the optimality conditions, by products alone.

If λ is a subgradient of each term h at a point z, and r = ∇f(x) + Mᵀλ, then F(x) − F(x*) is at most
Σ h(Mx + b) − h(z) − ⟨λ, Mx + b − z⟩, plus ⟨r, x − x*⟩. The first part is known. The second is small
if r is, as in the tests of PDLP (Applegate et al., 2021).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, inner, largest, norm, ratio, where
from fgjax.game.multipliers import Landing
from fgjax.model.duality import balanced
from fgjax.model.scaling import row_sizes
from fgjax.model.splitting import Splitting

_ROUNDINGS = 4  # in a sum of products
_MOST_CANCELLING = 16  # times the slopes of F, up to which multipliers count as its scale


class Errors(NamedTuple):
    """Relative errors, each on the scale of `tol`, with what rounding explains left out."""

    rows: jax.Array  # the largest miss of a coupled constraint, over the size of its row's terms
    slackness: jax.Array  # in F, from the terms that disagree with their multipliers
    balance: jax.Array  # of the gradient by the multipliers, or in F if that is larger


class Candidate(NamedTuple):
    """A point of the x-player's own set, as a vector, with what is known at it."""

    x: jax.Array
    gradient: jax.Array
    value: jax.Array  # F
    penalty: jax.Array
    misses: jax.Array
    curvature: jax.Array  # a bound on f's, for each entry
    lengths: jax.Array


def landed(
    splitting: Splitting, at: Candidate, multipliers: jax.Array, inverse_steps: jax.Array
) -> Landing:
    """Multipliers near these that are exact subgradients, with the own term's that balance them."""
    centre = balanced(splitting, at.x, at.gradient, multipliers)
    return splitting.land(splitting.image(at.x), centre, inverse_steps, 0 * centre)[0]


def _relative(error: Scalar, size: Scalar, floor: Scalar, tol: Scalar) -> jax.Array:
    """At most `tol` where the error is at most tol·size + floor."""
    return where(error == 0, 0, ratio(error, size + floor / tol, jnp.inf))


def _forces(
    splitting: Splitting, at: Candidate, landing: Landing, tol: Scalar
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """r, the size of the terms that it is judged by, and the lengths of the entries that are free.

    An entry that the own term holds still cannot be wrong, so its slope does not count as scale.
    """
    x, multipliers, slopes = at.x, landing.multiplier, abs(at.gradient)
    is_coupled = splitting.where(lambda block: block.is_coupled)
    residual = at.gradient + splitting.adjoint(multipliers)
    by_rows = splitting.adjoint_magnitude(is_coupled * multipliers)
    free = at.lengths
    if splitting.has_own and splitting.own_term.is_separable:
        own, pulls = abs(multipliers[: len(x)]), slopes + by_rows
        is_held = (landing.point[: len(x)] == x) & (own > tol**0.5 * pulls)
        is_rounding = abs(residual) <= _ROUNDINGS * jnp.finfo(x.dtype).eps * pulls
        residual = where(is_held & is_rounding, 0, residual)
        slopes, free = (where(is_held, 0, each) for each in (slopes, free))
    # Dependent rows can have huge multipliers that cancel, and those would excuse any residual.
    is_penalty = splitting.where(lambda block: block.term.penalty is not None)
    driving = abs(at.gradient) + splitting.adjoint_magnitude(is_penalty * multipliers)
    share = ratio(_MOST_CANCELLING * norm(driving * free), norm(by_rows * free), 1)
    return residual, slopes + jnp.minimum(share, 1) * by_rows, free


def errors_at(splitting: Splitting, at: Candidate, landing: Landing, tol: Scalar) -> Errors:
    """Measure the optimality conditions."""
    x, lengths, multipliers = at.x, at.lengths, landing.multiplier
    eps = _ROUNDINGS * jnp.finfo(x.dtype).eps
    tol, image = jnp.maximum(tol, eps), splitting.image(x)

    sizes = jnp.maximum(row_sizes(splitting, x, lengths), abs(image))
    reaches = splitting.magnitude(lengths)
    sizes = splitting.pooled(sizes, largest)
    sizes, reaches = map(splitting.of_coupled, (sizes, reaches))
    rows = largest(_relative(at.misses, sizes, eps * reaches, tol))

    residual, pulls, free = _forces(splitting, at, landing, tol)
    stiff = inner(at.curvature * x, x)
    terms = inner(pulls, abs(x)) + abs(at.penalty)
    size, floor = jnp.minimum(abs(at.value), terms + stiff), eps * (terms + eps * stiff)

    slack = at.penalty - splitting.value(landing.point) - inner(multipliers, image - landing.point)
    owed = inner(multipliers, image - splitting.nearest(image))
    slackness = jnp.maximum(abs(slack + owed), abs(owed))
    drift = abs(inner(residual, x)) + norm(residual * lengths)
    # Where every slope tends to 0, f's curvature sets the scale. A penalty's value sets none.
    by_value = ratio(jnp.minimum(size, stiff), norm(x / lengths))
    balance = _relative(
        norm(residual * lengths),
        norm(pulls * free) + by_value,
        eps * norm(at.curvature * x * free),
        tol,
    )
    slackness, drift = (_relative(error, size, floor, tol) for error in (slackness, drift))
    return Errors(rows, slackness, jnp.maximum(balance, drift))
