"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), singular matrices included.

Curvature is always measured with the product itself. For a product such as Aᵀ(Av) that keeps the
accuracy of A, where a formed AᵀA has only that of its square.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import Scalar, inner, ratio, select, where

NULL_CURVATURE = 100  # times eps²: above the few eps² that a null direction of AᵀA shows
NOISY_CURVATURE = 8  # times eps: the same for a matrix that was formed, and so rounded
_FLAT_MARGIN = 4  # over the noise, for a slope to be followed with no curvature to stop it


class Iterate(NamedTuple):
    """Where the solve of K·solution = target stands."""

    solution: jax.Array
    residual: jax.Array
    tracked: jax.Array  # the product's second result, for `solution`
    gain: jax.Array  # how far ½⟨v, Kv⟩ − ⟨target, v⟩ has fallen
    flattest: jax.Array  # the least curvature along any direction so far, relative to the metric
    steps: jax.Array
    solved: jax.Array
    singular: jax.Array  # whether a direction without curvature ended the solve


class _Carry(NamedTuple):
    at: Iterate
    direction: jax.Array
    square: jax.Array  # of the last residual, in the preconditioner's norm


def conjugate_gradients(
    product: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    precondition: Callable[[jax.Array], jax.Array],
    target: jax.Array,
    *,
    metric: jax.Array,
    is_solved: Callable[[Iterate], jax.Array],
    flat: Scalar,
    noise: jax.Array,
    limit: Scalar,
) -> Iterate:
    """Solve K·v = target for a symmetric positive semidefinite K, from v = 0.

    Args:
        product: gives K·v and any other linear image of v, which is tracked for the solution.
        precondition: applies an approximation of K⁻¹.
        target: the right-hand side.
        metric: a positive diagonal, relative to which curvature is measured.
        is_solved: the test of an iterate.
        flat: the curvature at or below which a direction counts as having none. Such a direction
            is given this curvature, and is the last.
        noise: of each entry of the residual. A faintly curved direction whose slope it explains
            is not followed, and is the last.
        limit: the most steps.
    """

    eps = jnp.finfo(target.dtype).eps

    def goes_on(at: Iterate) -> jax.Array:
        return ~at.solved & ~at.singular & (at.steps < limit)

    def step(carry: _Carry) -> _Carry:
        at = carry.at
        preconditioned = precondition(at.residual)
        square = inner(at.residual, preconditioned)
        direction = preconditioned + ratio(square, carry.square) * carry.direction
        image, tracked = product(direction)
        size = inner(metric * direction, direction)
        curvature = ratio(inner(direction, image), size)
        is_flat = ~(curvature > flat)
        # Noise over a curvature that may itself be noise would make a long step to nowhere.
        margin = where(is_flat, _FLAT_MARGIN, curvature < NOISY_CURVATURE * eps)
        is_noise = ~(square > margin * inner(noise, abs(direction)))
        length = where(is_noise, 0, ratio(square, size) / where(is_flat, flat, curvature))
        singular = is_flat | is_noise
        now = Iterate(
            at.solution + length * direction,
            at.residual - length * image,
            at.tracked + length * tracked,
            at.gain + length * square / 2,
            jnp.minimum(at.flattest, curvature),
            at.steps + 1,
            at.solved,
            singular,
        )
        now = now._replace(solved=is_solved(now))
        return _Carry(select(is_live(goes_on(at)), now, at), direction, square)

    zeros, zero, no = jnp.zeros_like(target), jnp.zeros((), target.dtype), jnp.asarray(False)
    first = Iterate(zeros, target, zeros, zero, zero + jnp.inf, jnp.int32(0), no, no)
    start = _Carry(first._replace(solved=is_solved(first)), zeros, zero)
    return jax.lax.while_loop(lambda carry: worst_member(goes_on(carry.at)), step, start).at
