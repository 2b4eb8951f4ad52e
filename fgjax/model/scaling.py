"""The sizes that make a problem's entries and rows comparable, whatever their units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, inner, largest, norm, ratio, total, where
from fgjax.model.splitting import Block, Splitting
from fgjax.numerics.operators import signs

JOINED_ROUNDINGS = 8  # in a prox that sums over its entries, or decomposes them
_RUIZ_PASSES = 8  # each halves the logarithm of the unevenness
_GEOMETRIC_PASSES = 16  # each carries a scale two entries further through the matrix
_POWER_STEPS, _POWER_MARGIN = (
    80,
    1.1,
)  # what is larger by the margin gains 2,000-fold in these steps
_LEAST_SIZE = 1e-3  # of its length, that an entry counts as, so that rows which end at 0 can be met
_JOINED_SIZE = 1 / 8  # of the largest entry, whose rounding is then within float32's tolerance


class Equilibration(NamedTuple):
    """Diagonals with which the rows and columns of diag(rows)·M·diag(columns) have norms near 1."""

    rows: jax.Array
    columns: jax.Array


def equilibrate(splitting: Splitting) -> Equilibration:
    """Ruiz's equilibration (2001) of the coupled operators. It reads nothing but the matrices."""
    counted = splitting.where(lambda block: block.is_coupled and not block.operator.is_identity)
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
    """Column scales that bring the logarithms of sparse entries near 0 (Curtis and Reid, 1972).

    Norms see only a row's largest entries, so in short rows Ruiz's passes cannot undo bad units.
    """
    zeros = jnp.zeros_like(splitting.vector)
    operators = [block.operator for block in splitting.coupled]
    sparse = [(*each.entries, each.rows) for each in operators if each.entries is not None]

    def improve(_: int, logs: jax.Array) -> jax.Array:
        sums = counts = zeros
        for values, rows, columns, height in sparse:
            stored = ((values != 0) & (rows < height)).astype(values.dtype)
            sizes = jnp.log(where(values != 0, abs(values), 1)) + logs[columns]
            by_row = ratio(
                *(jax.ops.segment_sum(v, rows, height) for v in (stored * sizes, stored))
            )
            sums = sums.at[columns].add(stored * (sizes - by_row[rows]))
            counts = counts.at[columns].add(stored)
        return logs - ratio(sums, counts)

    return jnp.exp(jax.lax.fori_loop(0, _GEOMETRIC_PASSES, improve, zeros) if sparse else zeros)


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
    mean = ratio(total(jnp.log(where(counted, values, 1))), total(counted))
    return where(counted.any(), jnp.exp(mean), 0)


def lengths_at(
    x: jax.Array,
    gradient: jax.Array,
    diagonal: jax.Array,
    misses: jax.Array | None,
    scales: Equilibration,
) -> jax.Array:
    """How far each entry may be expected to move: about the size of x, or of what x misses."""
    length = largest(x / scales.columns)
    if misses is not None and misses.size:
        length = jnp.maximum(length, largest(scales.rows[-misses.size :] * misses))
    by_newton = largest(ratio(gradient, diagonal) / scales.columns)
    return scales.columns * where(length > 0, length, where(by_newton > 0, by_newton, 1))


def metric_for(
    gradient: jax.Array, diagonal: jax.Array, lengths: jax.Array, rest: Scalar, is_shared: bool
) -> jax.Array:
    """A positive curvature for each entry: f's own, plus what would stop its slope in its length.

    `rest` is the size of F's other terms. Where rows join the entries, each has a share in that
    and in the others' slopes. Elsewhere it sets the scale only if f sets none.
    """
    slopes = abs(gradient)
    share = rest / max(len(gradient), 1)
    if is_shared:
        slopes += (typical(slopes * lengths) + share) / lengths
    metric = diagonal + slopes / lengths
    metric = where(jnp.isfinite(metric), metric, 0)
    otherwise = where(share > 0, share / lengths / lengths, 1)
    least = jnp.min(where(metric > 0, metric, jnp.inf), initial=jnp.inf)
    return where(metric > 0, metric, where(least < jnp.inf, least, otherwise))


class Penalties(NamedTuple):
    """For each row, the penalty ρ that matches the softest and the stiffest way to move it."""

    soft: jax.Array
    stiff: jax.Array


def penalties_for(splitting: Splitting, metric: jax.Array) -> Penalties:
    """The harmonic and the arithmetic mean of the metric along each row."""

    def of_block(block: Block) -> tuple[jax.Array, jax.Array]:
        squares = block.operator.squares
        if block.operator.is_identity:
            give, stiff = 1 / metric, metric
        else:
            norms = squares(jnp.ones_like(metric))
            give, stiff = squares(1 / metric), ratio(ratio(squares(metric), norms), norms)
        if block.seat.has_one_step:
            give, stiff = jnp.full_like(give, jnp.mean(give)), jnp.full_like(give, jnp.max(stiff))
        soft = ratio(1, give, 1)
        return soft, jnp.maximum(soft, stiff)

    pairs = splitting.each(of_block)
    return Penalties(*(splitting.joined([pair[i] for pair in pairs]) for i in range(2)))


def row_blur(
    splitting: Splitting, x: jax.Array, lengths: jax.Array, diagonal: jax.Array
) -> jax.Array:
    """What the rounding of the coupled rows does to F, by moving the curved entries in them."""
    if not splitting.coupled:
        return jnp.zeros((), x.dtype)
    is_coupled = jnp.asarray(splitting.where(lambda block: block.is_coupled), x.dtype)
    levels = is_coupled * ratio(splitting.magnitude(abs(x)), splitting.magnitude(lengths))
    level = ratio(splitting.adjoint_magnitude(levels), splitting.adjoint_magnitude(is_coupled))
    moves = jnp.finfo(x.dtype).eps * level * lengths
    return inner(diagonal * moves, moves)


def prox_blur(splitting: Splitting, x: jax.Array, diagonal: jax.Array) -> jax.Array:
    """What a prox that joins entries does to F, by giving each the rounding of the largest."""
    if not splitting.joins_entries:
        return jnp.zeros((), x.dtype)
    move = JOINED_ROUNDINGS * jnp.finfo(x.dtype).eps * largest(x)
    return total(where(x == 0, 0, diagonal * move * move))


def row_sizes(splitting: Splitting, x: jax.Array, lengths: jax.Array) -> jax.Array:
    """What the violation of each row is measured against: the size of its terms."""
    least = _LEAST_SIZE * lengths + (_JOINED_SIZE * largest(x) if splitting.joins_entries else 0)
    sizes = splitting.magnitude(abs(x) + least)
    return where(sizes > 0, sizes, _LEAST_SIZE * largest(sizes))
