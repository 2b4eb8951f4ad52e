"""f's curvature along each entry, read from its structure or felt by probes, and metrics to fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import unless, worst_member
from fgjax.base.vectors import PyTree, inner, largest, norm, ratio, ravel, select
from fgjax.game.match import Match
from fgjax.mirrors import Euclidean
from fgjax.objectives.base import Objective
from fgjax.solve.inspection import Candidate
from fgjax.solve.metric import Metric

UNEVEN = 256  # curvatures that differ by less than this factor are treated alike
_SWEEPS, _FIRST_PROBES, _PROBES = 7, 4, 16


def units_for(curvatures: jax.Array) -> jax.Array:
    """Units in which each entry has the largest curvature, or ones if they are about even."""
    shares = ratio(curvatures, largest(curvatures))
    shares = jnp.where(shares > 0, jnp.maximum(shares, jnp.finfo(shares.dtype).tiny ** 0.5), 1)
    return jnp.where(largest(1 / shares) > UNEVEN, jnp.sqrt(shares), 1)


def fitted(objective: Objective, x: jax.Array) -> Metric:
    """The metric for an objective with a known Hessian. A sample of its rows may settle it."""
    sample = objective._sample()
    if sample is None:
        return _fitted(objective, x)
    rough, unseen = _fitted(sample, x), jnp.any(sample._hessian_diagonal() == 0)
    is_plain = jnp.all(rough.units == 1) & (rough.breadth == 1) & ~unseen
    return unless(is_plain, rough, lambda: _fitted(objective, x))


def _fitted(objective: Objective, x: jax.Array) -> Metric:
    """H ≈ diagonal + uuᵀ. Features with a mean far from 0, or a common factor, make u large."""
    diagonal, size = objective._hessian_diagonal(), len(x)
    inverse = ratio(1, diagonal)

    def power_step(_: int, u: jax.Array) -> jax.Array:
        # For any v, uuᵀ with u = Hv/√(vᵀHv) lies below H.
        image = objective._hessian_product(u * inverse)
        return ratio(image, jnp.sqrt(inner(u * inverse, image)))

    u = jax.lax.fori_loop(0, 3, power_step, jnp.sqrt(diagonal))
    dominates = inner(u * inverse, u) > min(1 + 0.3 * max(size - 1, 1), 32)
    u = jnp.where(dominates, u, 0)
    # A step's rounding grows as the diagonal's share falls.
    least = min(max(100 * size * float(jnp.finfo(x.dtype).eps), 1e-5), 1)
    rest = jnp.maximum(diagonal - u**2, least * diagonal)
    units = units_for(rest)
    level = ratio(jnp.sum(rest / units**2), jnp.sum(rest > 0))
    stiff = jnp.where(dominates, u / jnp.sqrt(2 * level), 0)  # halved, since it need only be tamed
    shape = (size,) + (1,) * (x.ndim - 1)
    breadth = 1 + inner(stiff / units, stiff / units)
    return Metric(units.reshape(shape), stiff.reshape(shape), breadth)


class Felt(NamedTuple):
    """Curvatures by entry as a flat vector, and where the gradient answered a probe at all."""

    curvatures: jax.Array
    answered: jax.Array


class _Sweep(NamedTuple):
    felt: Felt
    stride: jax.Array  # the probes' length, relative to the point's
    count: jax.Array
    done: jax.Array


def felt(
    match: Match, at: Candidate, sizes: jax.Array, residual: jax.Array, needed: jax.Array
) -> Felt:
    """The curvatures near a point, to within a small factor, from gradients at feasible probes.

    This is Ruiz's equilibration: each sweep measures the rows of the Hessian in the units so far.
    The first is short, and is the last if the `residual` lies along evenly curved entries.
    """
    (x, unravel), gradient = ravel(at.x), ravel(at.gradient)[0]
    index, eps = jnp.arange(x.size, dtype=jnp.uint32), jnp.finfo(x.dtype).eps

    def sweep(last: _Sweep) -> _Sweep:
        before, is_first = last.felt.curvatures, last.count == 0
        units = jnp.sqrt(before / largest(before))
        length = last.stride * norm(units * sizes) / x.size**0.5 / units
        scale = length * before

        def probe(number: jax.Array, sums: tuple[jax.Array, jax.Array]) -> PyTree:
            moved = x + length * _signs(index, number + _PROBES * last.count)
            moved = Euclidean().start(match.problem.term, unravel(moved))
            value, slope = match.evaluate(moved)
            change = jnp.where(jnp.isfinite(value), (ravel(slope)[0] - gradient) / scale, jnp.nan)
            return optax.tree.add(sums, (change**2, ((ravel(moved)[0] - x) / length) ** 2))

        probes, zeros = jnp.where(is_first, _FIRST_PROBES, _PROBES), jnp.zeros_like(x)
        changes, moves = jax.lax.fori_loop(0, probes, probe, (zeros, zeros))
        rows, is_valid = jnp.sqrt(changes / probes), jnp.isfinite(largest(changes))
        top = largest(rows)
        # An entry that the set has held back only looks flat.
        rows = jnp.minimum(jnp.sqrt(ratio(changes, moves, jnp.inf)), jnp.maximum(rows, top / 4))
        after = before * jnp.maximum(rows, top / 1e3)
        now = Felt(jnp.maximum(after, largest(after) * eps**2), changes > 0)
        # With a stiff neighbour, a row is as short as the root of the entry's own curvature.
        flatness = ratio(top, jnp.maximum(rows, top / 1e3))
        is_even = norm(residual * flatness) <= UNEVEN**0.5 * norm(residual)
        done = (is_valid & is_first & is_even) | (top == 0)
        now = select(is_valid & (top > 0), now, last.felt)
        stride = jnp.where(is_valid, last.stride, last.stride / 16)
        return _Sweep(*select(last.done, last[:2], (now, stride)), last.count + 1, last.done | done)

    # Any level serves as a first guess, and this one keeps the squares in range.
    level = ratio(norm(gradient) + norm(residual) / eps**0.5, norm(sizes), 1.0)
    unknown = Felt(jnp.full_like(x, level), jnp.zeros(x.shape, bool))
    first = _Sweep(unknown, jnp.asarray(eps ** (1 / 3)), jnp.int32(0), ~needed | ~(sizes > 0).any())
    return jax.lax.while_loop(
        lambda last: worst_member(~last.done) & (last.count < _SWEEPS), sweep, first
    ).felt


def _signs(index: jax.Array, number: jax.Array) -> jax.Array:
    """Scrambled ±1. A multiplicative hash compiles far faster than `jax.random`."""
    bits = (index + 1) * jnp.uint32(0x9E3779B1) + number.astype(jnp.uint32) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0xC2B2AE35)
    return jnp.where(bits >> 31 == 0, 1, -1)
