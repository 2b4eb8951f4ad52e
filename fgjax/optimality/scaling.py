"""The sizes that make a problem's entries and rows comparable, whatever their units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, clip, inner, largest, norm, peak, ratio, where
from fgjax.numerics.operators import signs
from fgjax.optimality.splitting import Block, Splitting

_RUIZ_PASSES = 8  # each halves the logarithm of the unevenness
_GEOMETRIC_PASSES = 16  # each carries a scale two entries further through the matrix
_POWER_STEPS = 80
_POWER_MARGIN = 1.1  # what is larger by this gains 2,000-fold in those steps


class Equilibration(NamedTuple):
    """Diagonals with which the rows and columns of diag(rows)·M·diag(columns) have norms near 1."""

    rows: jax.Array
    columns: jax.Array


def equilibrate(splitting: Splitting) -> Equilibration:
    """Ruiz's equilibration (2001) of the coupled operators. It reads nothing but the matrices."""
    counted = splitting.mask(lambda block: block.is_coupled and not block.operator.is_identity)
    ones, splitting = jnp.ones_like(splitting.vector), splitting.sharpened()

    def rows_for(columns: jax.Array) -> jax.Array:
        squares = splitting.pooled(splitting.squares(columns**2), jnp.mean)
        return jax.lax.rsqrt(where(squares > 0, squares, 1))

    def improve(_: int, scales: Equilibration) -> Equilibration:
        rows, columns = scales
        squares = splitting.adjoint_squares(where(counted, rows**2, 0))
        for_rows = jax.lax.rsqrt(where(squares > 0, squares, columns**-2))
        return Equilibration(jnp.sqrt(rows * rows_for(columns)), jnp.sqrt(columns * for_rows))

    columns = ones
    if counted.any():
        # Rows come first, because a user's choice of their scale means nothing.
        columns = _geometric(splitting)
        first = Equilibration(rows_for(columns), columns)
        columns = jax.lax.fori_loop(0, _RUIZ_PASSES, improve, first).columns
    return Equilibration(rows_for(columns), columns)


def _geometric(splitting: Splitting) -> jax.Array:
    """Column scales that bring the logarithms of nonzero entries near 0 (Curtis and Reid, 1972).

    Norms see only a row's largest entries, so in short rows Ruiz's passes cannot undo bad units.
    """
    zeros = jnp.zeros_like(splitting.vector)
    # For each matrix, its pattern of nonzeros, and the sums of its logarithms by row and by column.
    parts = []
    for operator in (block.operator for block in splitting.coupled):
        if operator.entrywise is not None:
            pattern = operator.entrywise(lambda v: (v != 0).astype(v.dtype))
            logs = operator.entrywise(lambda v: jnp.log(abs(v) + (v == 0)))
            ones = jnp.ones(operator.rows, zeros.dtype)
            counts = pattern[0](zeros + 1), pattern[1](ones)
            parts.append((pattern, *counts, logs[0](zeros + 1), logs[1](ones)))

    def improve(_: int, columns: jax.Array) -> jax.Array:
        sums = counts = zeros
        for (times, adjoint), in_row, in_column, by_row, by_column in parts:
            sums += by_column - adjoint(ratio(by_row + times(columns), in_row))
            counts += in_column
        return -ratio(sums, counts)

    return jnp.exp(jax.lax.fori_loop(0, _GEOMETRIC_PASSES, improve, zeros) if parts else zeros)


def contracting(splitting: Splitting, scales: Equilibration, slopes: jax.Array) -> Equilibration:
    """Scales under which the coupled operators together have a norm just below 1.

    The norm is found by power iteration. The columns are equal if the own term needs that.
    Otherwise an entry that no row reads is scaled by its slope, since nothing else tells its units.
    """
    (rows, columns), coupled = scales, splitting.without_own()
    if not splitting.own_term.is_separable:
        columns = jnp.full_like(columns, typical(columns))
        squares = splitting.pooled(splitting.sharpened().squares(columns**2), jnp.mean)
        rows = jax.lax.rsqrt(where(squares > 0, squares, 1))

    def multiply(_: int, v: jax.Array) -> jax.Array:
        image = splitting.of_coupled(rows) ** 2 * coupled.linear(columns * ratio(v, norm(v)))
        return columns * coupled.adjoint(image)

    first = signs(1, columns)[0] + signs(1, columns, 1)[0] / 3 + 1 / 5
    square = _POWER_MARGIN * norm(jax.lax.fori_loop(0, _POWER_STEPS, multiply, first))
    if splitting.own_term.is_separable:
        is_read = coupled.adjoint_squares(jnp.ones(coupled.size, columns.dtype)) > 0
        by_slope = ratio(typical(is_read * abs(slopes) * columns), abs(slopes))
        columns = where(is_read | ~(by_slope**2 > 0) | jnp.isinf(by_slope**2), columns, by_slope)
    return Equilibration(rows * jax.lax.rsqrt(where(square > 0, square, 1)), columns)


def typical(values: jax.Array) -> jax.Array:
    """The geometric mean of the entries above 0, which one huge entry barely moves; or 0."""
    counted = values > 0
    logs, count = jnp.log(where(counted, values, 1)).sum(), counted.sum(dtype=values.dtype)
    return where(count > 0, jnp.exp(logs / count), 0)


def x_scale_for(
    splitting: Splitting, columns: jax.Array, minimiser: jax.Array | None, start: jax.Array
) -> jax.Array:
    """How large each entry of a solution may be expected to be, from the data alone.

    The solution is at least as far from the origin as the constraints are, and probably no further
    than their other boundaries or f's `minimiser` along each axis. A huge bound may stand for none,
    and a tiny one for 0, so between the two the length nearest to 1 is taken. Only where the data
    say nothing does the `start` count.
    """
    given = largest(start / columns)
    outside = inside = jnp.zeros_like(given)
    if splitting.size:
        outside, inside = _distances(splitting, columns)
    if minimiser is not None:
        to_minimiser = typical(abs(minimiser) / columns)
        inside = where(
            (inside == 0) | ((to_minimiser > 0) & (to_minimiser < inside)), to_minimiser, inside
        )
    length = where(inside > 0, inside, where(given > 0, given, 1))
    length = where(outside > 0, clip(1, outside, jnp.maximum(outside, inside)), length)
    # Below this, the minimiser is the rounding of the start's gradient.
    return columns * jnp.maximum(length, jnp.finfo(columns.dtype).eps * given)


def _distances(splitting: Splitting, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From the origin: to the furthest row that it misses, and to a typical one that it meets."""
    offsets, (lower, upper) = splitting.image(jnp.zeros_like(columns)), splitting.bounds()
    is_box = jnp.isfinite(lower) | jnp.isfinite(upper)
    outside = where(is_box, jnp.maximum(lower - offsets, offsets - upper), abs(offsets))
    inside = where(is_box, -outside, splitting.map(lambda b, part: part + _radius(b), 0 * offsets))
    rows = ratio(1, jnp.sqrt(splitting.squares(columns**2)))
    return peak(rows * outside, 0), typical(rows * inside)


def _radius(block: Block) -> Scalar:
    return 0.0 if block.term.constraint is None else block.term.constraint.length_scale


def reaching(x_scale: jax.Array, x: jax.Array) -> jax.Array:
    """The scales, enlarged together until they cover x."""
    return x_scale * jnp.maximum(largest(x / x_scale), 1)


def metric_for(
    x: jax.Array, slopes: jax.Array, diagonal: jax.Array, x_scale: jax.Array, penalty: Scalar
) -> jax.Array:
    """A positive curvature for each entry: f's own, plus what would stop a slope within a length.

    Each entry has its own slope and a share in the typical one. A slope that holds its entry at 0
    can be huge and mean nothing, so those count only where there are no others.
    """
    falls = abs(slopes) * x_scale
    usual = typical(where(largest(falls * (x != 0)) > 0, falls * (x != 0), falls))
    metric = diagonal + (falls + usual + abs(penalty) / len(x)) / x_scale / x_scale
    metric = where(jnp.isfinite(metric), metric, 0)
    least = -peak(where(metric > 0, -metric, -jnp.inf))
    return where(metric > 0, metric, where(least < jnp.inf, least, 1))


def steps_for(splitting: Splitting, metric: jax.Array) -> jax.Array:
    """For each row, the prox step that matches the metric: how far a unit multiplier moves it."""

    def of_block(block: Block, steps: jax.Array) -> jax.Array:
        steps = jnp.full_like(steps, jnp.mean(steps)) if block.seat.has_one_step else steps
        return where(steps > 0, steps, jnp.mean(1 / metric))

    return splitting.map(of_block, splitting.squares(1 / metric))


def longest_step(block: Block, x: jax.Array) -> Scalar:
    """The most that a coupled penalty's step needs to be: the size of its image over its slope.

    Where nearly equal columns cancel, x is huge and the metric tiny, but the image is neither.
    """
    if not block.is_coupled or block.term.penalty is None:
        return jnp.inf
    images = block.operator.image(x), block.operator.image(0 * x)
    steps = [ratio(inner(y, y), abs(block.term.value(y)), jnp.inf) for y in images]
    longest = jnp.maximum(*steps)
    return where(longest > 0, longest, jnp.inf)


def shortest_steps(splitting: Splitting, metric: jax.Array, diagonal: jax.Array) -> jax.Array:
    """The same for the entry with the largest `diagonal`, in a block that has one step for all."""

    def of_block(block: Block, steps: jax.Array) -> jax.Array:
        if not block.seat.has_one_step:
            return steps
        own = block.operator.squares(1 / (diagonal + jnp.min(metric)))
        return jnp.minimum(steps, jnp.min(where(own > 0, own, jnp.inf)))

    return splitting.map(of_block, steps_for(splitting, metric))
