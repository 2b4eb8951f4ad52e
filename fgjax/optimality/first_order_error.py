"""The error of a point and its multipliers where there is no Newton decrement, by products alone.

The dual residual r stands in for the distance to the solution, as in the tests of PDLP (Applegate
et al., 2021). That cannot tell a flat valley from a minimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import ROUNDINGS, Scalar, clip, inner, largest, norm, ratio, where
from fgjax.game.multipliers import Pair
from fgjax.optimality.error import Sizes, residual_of, row_error, slackness
from fgjax.optimality.scaling import reaching
from fgjax.optimality.splitting import Splitting

_MOST_CANCELLING = 16  # times the slopes of F, up to which multipliers count as its scale


class Errors(NamedTuple):
    """Relative errors, each on the scale of `tol`, with what rounding explains left out."""

    rows: jax.Array  # the worst violation of a coupled constraint, over its row's terms
    slackness: jax.Array  # in F, from the terms that disagree with their multipliers
    balance: jax.Array  # of the gradient by the multipliers, or in F if that is larger


class Candidate(NamedTuple):
    """A point of the x-player's own set, as a vector, with what is known at it."""

    x: jax.Array
    gradient: jax.Array
    value: jax.Array  # F
    penalty: jax.Array
    violations: jax.Array
    curvature: jax.Array  # a bound on f's, for each entry
    x_scale: jax.Array


def _forces(
    splitting: Splitting, at: Candidate, pair: Pair, tol: Scalar
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """r, the size of the terms that it is judged by, and the scales of the entries that are free.

    An entry that the own term fixes cannot be wrong, so its slope does not count as scale.
    """
    x, multipliers, slopes = at.x, pair.multiplier, abs(at.gradient)
    is_coupled = splitting.mask(lambda block: block.is_coupled)
    residual = at.gradient + splitting.adjoint(multipliers)
    by_rows = splitting.adjoint_magnitude(is_coupled * multipliers)
    free = reaching(at.x_scale, x)
    if splitting.has_own and splitting.own_term.is_separable:
        own, terms = abs(multipliers[: len(x)]), slopes + by_rows
        is_fixed = (pair.point[: len(x)] == x) & (own > tol**0.5 * terms)
        is_rounding = abs(residual) <= ROUNDINGS * jnp.finfo(x.dtype).eps * terms
        residual = where(is_fixed & is_rounding, 0, residual)
        slopes, free = (where(is_fixed, 0, each) for each in (slopes, free))
    # Dependent rows can have huge multipliers that cancel, and those would excuse any residual.
    is_penalty = splitting.mask(lambda block: block.term.penalty is not None)
    driving = abs(at.gradient) + splitting.adjoint_magnitude(is_penalty * multipliers)
    share = ratio(_MOST_CANCELLING * norm(driving * free), norm(by_rows * free), 1)
    return residual, slopes + jnp.minimum(share, 1) * by_rows, free


def rows_at(
    splitting: Splitting, at: Candidate, pair: Pair, tol: Scalar, rounded: jax.Array
) -> jax.Array:
    """The primal residual on the scale of `tol`, less one rounding of a vector like `rounded`.

    The scales follow x part of the way, since rounds cannot afford to meet a stricter test.
    """
    eps, violations = jnp.finfo(at.x.dtype).eps, splitting.padded(at.violations)
    violations = jnp.maximum(abs(violations) - eps * splitting.magnitude(rounded), 0)
    x_scale = at.x_scale * clip(largest(at.x / at.x_scale), 1, tol**-0.25)
    return row_error(splitting, at.x, pair.point, violations, x_scale, tol, eps)


def errors_at(splitting: Splitting, at: Candidate, pair: Pair, tol: Scalar) -> Errors:
    """Measure the optimality conditions."""
    x, x_scale, image = at.x, reaching(at.x_scale, at.x), splitting.image(at.x)
    eps = jnp.finfo(x.dtype).eps
    tol, rounding = jnp.maximum(tol, ROUNDINGS * eps), ROUNDINGS * eps
    # Rounds leave every entry uncertain by a rounding of its length, even one that should be 0.
    rows = rows_at(splitting, at, pair, tol, at.x_scale * clip(largest(x / at.x_scale), 0, 1))

    residual, terms, free = _forces(splitting, at, pair, tol)
    curvature, linear = inner(at.curvature * x, x), inner(terms, abs(x)) + abs(at.penalty)
    sizes = Sizes(at.value, linear + curvature, rounding * (linear + rounding * curvature))
    # Where x violates a constraint, F is too low by the multiplier times the violation.
    credit = inner(pair.multiplier, image - splitting.nearest(image))
    slack = jnp.maximum(abs(slackness(splitting, at.penalty, image, pair) + credit), abs(credit))
    imbalance = norm(residual * x_scale)
    drift = abs(inner(residual, x)) + imbalance
    # Where every slope tends to 0, f's curvature sets the scale. A penalty's value sets none.
    forces = norm(terms * free) + ratio(jnp.minimum(sizes.size, curvature), norm(x / x_scale))
    balance = residual_of(
        imbalance, Sizes(forces, forces, rounding * norm(at.curvature * x * free)), tol, eps
    )
    slack, drift = (residual_of(error, sizes, tol, eps) for error in (slack, drift))
    return Errors(rows, slack, jnp.maximum(balance, drift))
