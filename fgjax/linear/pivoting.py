"""A quadratic with a kink at 0 in each entry, minimised in a box on a support that changes by one.

This is the primal active-set method (Nocedal and Wright, 2006, section 16.5), known for the lasso
as feature-sign search (Lee, Battle, Raina and Ng, 2007). Entries outside the support are fixed at a
bound or at 0. Each step adds one row to a `Tableau` of the Hessian.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.kernels import in_one_kernel
from fgjax.base.members import worst_member
from fgjax.base.platforms import by_platform
from fgjax.base.vectors import Scalar, clip, inner, largest, peak, ratio, total, where
from fgjax.linear.tableau import Tableau, take, unswept, with_sum

_LEAST_ROOM = 71  # steps in one tableau, which suits a sparse solution of any length
_SHORT = 160  # entries, up to which a tableau for a full support costs little to store
_ROWS_READ = 32  # by a typical member
_STEPS_PER_ENTRY = 3  # more mean a cycle

# An entry's role: fixed and never swept, fixed again, or in the support on one side of 0.
_UNSWEPT, _DROPPED, _ABOVE, _BELOW = range(4)

Row = Callable[[jax.Array], jax.Array]  # from an index


class Kinks(NamedTuple):
    """A function of each entry, linear on each side of 0. Each part is a scalar or a vector."""

    below: jax.Array  # the slope below 0
    above: jax.Array
    lower: jax.Array
    upper: jax.Array

    def at(self, index: jax.Array) -> "Kinks":
        """Those of one entry."""
        return Kinks(*(take(part, index) if part.ndim else part for part in self))

    def slopes(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The derivatives from the left and from the right."""
        left = where(x <= self.lower, -jnp.inf, where(x > 0, self.above, self.below))
        return left, where(x >= self.upper, jnp.inf, where(x < 0, self.below, self.above))

    def is_free(self, x: jax.Array) -> jax.Array:
        """Where x is at no kink, and so belongs in the support."""
        return (x > self.lower) & (x < self.upper) & ((x != 0) | (self.below == self.above))

    def piece(self, is_above: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The slope and the two ends of the piece above 0, or of the one below."""
        has_kink = self.below < self.above
        lower = where(is_above & has_kink, jnp.maximum(self.lower, 0), self.lower)
        upper = where(~is_above & has_kink, jnp.minimum(self.upper, 0), self.upper)
        return where(is_above, self.above, self.below), lower, upper

    def violation(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """How steeply each entry could descend; at most 0 where it is right to fix it."""
        left, right = self.slopes(x)
        return jnp.maximum(gradient + left, -(gradient + right))


class Quadratic(NamedTuple):
    """What is to be minimised, apart from its gradient at the start."""

    row: Row  # of the Hessian
    roots: jax.Array | None  # of its diagonal, if that is known
    kinks: Kinks
    has_sum: bool  # whether the sum of the entries must stay as it is
    least_pivot: Scalar  # the share of its curvature that a column must have alone
    noise: Scalar = 0.0  # in each entry of the gradient at the start
    rank: int | None = None  # of the Hessian, at most: a larger support only seems independent
    formed: tuple[jax.Array, Row] | None = None  # whether the matrix is formed, and its rows if so


class Support(NamedTuple):
    """The entries that are free to move, and the factors of their block of the Hessian."""

    is_free: jax.Array
    diagonal: jax.Array  # the Hessian's, on these entries
    tableau: Tableau

    def solve(self, target: jax.Array) -> jax.Array:
        """The move v with Hv = target on the support; or up to a constant, and with Σv = 0."""
        move = self.tableau.inverse_times(where(self.is_free, target, 0))
        return where(self.is_free, move, 0)

    def mean(self, vector: jax.Array) -> jax.Array:
        """The mean over the support."""
        return ratio(total(where(self.is_free, vector, 0)), total(self.is_free))


class Result(NamedTuple):
    """Where the steps ended. Nothing here claims that it is the minimum."""

    x: jax.Array
    support: Support
    slopes: jax.Array  # of the kinked term, on the support
    roots: jax.Array  # of the Hessian's diagonal, or off the support lower bounds on them
    inflation: jax.Array  # the largest factor by which the other free entries flatten one
    rounds: jax.Array
    is_finished: jax.Array
    has_failed: jax.Array  # on a dependent column or for want of rounds, so going on is no use


class _State(NamedTuple):
    tableau: Tableau
    x: jax.Array
    gradient: jax.Array  # with the sum's multiplier
    role: jax.Array
    way: jax.Array  # the combination of the tableau's columns that leads to the support's minimum
    left: jax.Array  # the share of that way which is still to go
    roots: jax.Array  # or lower bounds on them, which are exact for entries that have been free
    pivots: jax.Array | None  # the tableau's diagonal, if the Hessian's is known
    travel: jax.Array  # how far entries have moved, each times its root
    size: jax.Array  # of the support
    blocked: jax.Array  # the entry that the last step took to the end of its piece, or −1
    waiting: jax.Array  # free entries that are not yet in the support
    rounds: jax.Array
    is_running: jax.Array
    has_failed: jax.Array


class _Pivot(NamedTuple):
    """The entry that a step is about, and what is to happen to it."""

    entry: jax.Array
    row: jax.Array  # of the Hessian
    column: jax.Array  # of the tableau
    role: jax.Array  # if it is swept
    descent: jax.Array  # F's, along this entry on its new piece
    reach: jax.Array  # how far it may slide
    adds: jax.Array
    drops: jax.Array
    slides: jax.Array  # for a dependent column, until another entry makes way for it
    fails: jax.Array
    is_loading: jax.Array  # whether it was free already, so that adding it is no round


def formed_if_shared(
    form: Callable[[], jax.Array], like: jax.Array, members: jax.Array
) -> tuple[jax.Array, Row]:
    """Form a square matrix if the members that share it would read more rows than it has."""
    is_formed = len(like) <= _ROWS_READ * members
    matrix = jax.lax.cond(is_formed, form, lambda: jnp.zeros(2 * like.shape, like.dtype))
    return is_formed, functools.partial(take, matrix)


def no_support(x: jax.Array, has_sum: bool, rank: int | None = None) -> Support:
    """An empty support, in the shapes of a result's. Some entries will come and go again."""
    largest_support = min(len(x), len(x) if rank is None else rank)
    steps = max(_LEAST_ROOM, (largest_support <= _SHORT) * (largest_support + largest_support // 8))
    tableau = unswept(x, min(steps, _STEPS_PER_ENTRY * len(x) + 2), has_sum)
    return Support(jnp.zeros(len(x), bool), jnp.zeros_like(x), tableau)


def minimise(
    quadratic: Quadratic, x: jax.Array, gradient: jax.Array, limit: jax.Array, active: jax.Array
) -> Result:
    """Take at most `limit` steps from a feasible x. Sweeping in its free entries is no step."""
    if quadratic.formed is not None:
        is_formed, read = quadratic.formed
        ways = (quadratic._replace(row=row, formed=None) for row in (read, quadratic.row))
        branches = (functools.partial(minimise, way) for way in ways)
        return jax.lax.cond(is_formed, *branches, x, gradient, limit, active)

    def step(state: _State) -> _State:
        pivot = _chosen(quadratic, state, limit)
        return _moved(quadratic, _swept(quadratic, state, pivot), pivot)

    def run() -> Result:
        state = _start(quadratic, x, gradient)
        fits = state.waiting < state.tableau.room
        state = jax.lax.while_loop(
            lambda state: worst_member(state.is_running),
            step,
            state._replace(is_running=active & fits, has_failed=~fits),
        )
        return _result(quadratic, x, state)

    return in_one_kernel(run)


def _start(quadratic: Quadratic, x: jax.Array, gradient: jax.Array) -> _State:
    """An empty support; or with a fixed sum, one entry that settles the multiplier."""
    kinks, zeros = quadratic.kinks, jnp.zeros_like(x)
    tableau = no_support(x, quadratic.has_sum, quadratic.rank).tableau
    is_free, role = kinks.is_free(x), jnp.full(len(x), _UNSWEPT, x.dtype)
    roots = zeros if quadratic.roots is None else quadratic.roots
    if quadratic.has_sum:
        j = _argmax(where(is_free, 2, x > kinks.lower).astype(x.dtype))
        row, is_first = quadratic.row(j), jnp.arange(len(x)) == j
        tableau, roots = with_sum(tableau, j, row), _roots(quadratic, roots, row, j)
        gradient -= take(gradient, j) + kinks.at(j).above
        role, is_free = where(is_first, _ABOVE, role), is_free & ~is_first
    zero, no, size = jnp.int32(0), jnp.asarray(False), jnp.int32(quadratic.has_sum)
    counts = size, zero - 1, total(is_free).astype(jnp.int32), zero
    pivots = None if quadratic.roots is None else roots**2 - tableau.inverse_diagonal()
    vectors = x, gradient, role, zeros, zeros[0], roots, pivots
    return _State(tableau, *vectors, inner(roots, abs(x)), *counts, no, no)


def _roots(quadratic: Quadratic, roots: jax.Array, row: jax.Array, j: jax.Array) -> jax.Array:
    """The roots, with what row j shows of them by the Cauchy-Schwarz inequality."""
    if quadratic.roots is not None:
        return roots
    return jnp.maximum(roots, abs(row) * ratio(1, jnp.sqrt(abs(take(row, j)))))


def _most_promising(quadratic: Quadratic, state: _State) -> jax.Array:
    """A free entry; or else the one that would gain most, or failing that the steepest."""
    scores = quadratic.kinks.violation(state.x, state.gradient) - quadratic.noise
    if state.pivots is not None:
        least = quadratic.least_pivot * state.roots**2 + jnp.finfo(scores.dtype).tiny
        scores *= abs(scores) / where(state.pivots > least, state.pivots, least)
    scores = where(quadratic.kinks.is_free(state.x), jnp.inf, scores)
    return _argmax(where(state.role >= _ABOVE, 0, scores))


def _chosen(quadratic: Quadratic, state: _State, limit: jax.Array) -> _Pivot:
    """Choose to drop the blocked entry, or else to add one."""
    j = where(state.blocked < 0, _most_promising(quadratic, state), state.blocked)
    row, own = quadratic.row(j), quadratic.kinks.at(j)
    x, slope, role = (take(vector, j) for vector in (state.x, state.gradient, state.role))
    unswept_part = where((state.role == _UNSWEPT) & (role == _UNSWEPT), row, 0)
    column = state.tableau.column(j, unswept_part)
    pivot, curvature = take(column, j), abs(take(row, j))

    noise = jnp.finfo(x.dtype).eps * (abs(slope) + jnp.sqrt(curvature) * state.travel)
    noise += take(quadratic.noise, j) if jnp.ndim(quadratic.noise) else quadratic.noise
    is_loading, drops = state.waiting > 0, state.is_running & (state.blocked >= 0)
    wants = state.is_running & (role < _ABOVE) & (is_loading | (own.violation(x, slope) > noise))
    spread = inner(state.roots, where(state.role >= _ABOVE, abs(column), 0))
    is_independent = pivot > quadratic.least_pivot * (curvature + jnp.sqrt(curvature) * spread) / 2
    if quadratic.rank is not None:
        is_independent &= state.size < quadratic.rank
    is_late = (drops | (wants & ~is_loading)) & (state.rounds >= limit)
    fails = (wants & ~is_independent & is_loading) | is_late
    wants, drops = wants & ~fails, drops & ~fails

    is_above = where(drops, role == _ABOVE, (x > 0) | ((x == 0) & (slope + own.above < 0)))
    rate, lower, upper = own.piece(is_above)
    descent = -(slope + rate)
    reach = where(descent > 0, upper - x, x - lower)
    reach = jnp.minimum(reach, abs(descent) / jnp.maximum(pivot, 0))
    role = where(drops, _DROPPED, where(is_above, _ABOVE, _BELOW))
    flags = wants & is_independent, drops, wants & ~is_independent, fails, is_loading
    return _Pivot(j, row, column, role, descent, reach, *flags)


def _swept(quadratic: Quadratic, state: _State, chosen: _Pivot) -> _State:
    """Update the tableau, and with it the way to the support's minimum."""
    j, row, column, role, descent, reach, adds, drops, slides, fails, is_loading = chosen
    sweeps, pivot = adds | drops, take(column, j)
    is_own = jnp.arange(len(column)) == where(sweeps, j, -1)
    update = where(is_own, where(drops, 1, -1), column) / where(sweeps, pivot, 1)
    # So much of the column settles a new entry's gradient, or stops a dropped entry's move.
    amount = where(drops, 0, descent) - state.left * take(state.way, j)
    amount = where(sweeps, amount, slides * jnp.sign(descent))
    travel = where(adds, jnp.fmin(abs(amount) / pivot, reach), 0)
    weight, pivots = where(sweeps, pivot, 0), state.pivots
    return state._replace(
        tableau=state.tableau.updated(sweeps, j, update, weight),
        pivots=None if pivots is None else where(is_own, 0, pivots) - weight * update * update,
        role=where(is_own, role, state.role),
        way=where(is_own, drops * descent, state.left * state.way) + amount * update,
        roots=_roots(quadratic, state.roots, row, j),
        travel=state.travel + jnp.sqrt(abs(take(row, j))) * travel,
        size=state.size + adds - drops,
        waiting=state.waiting - (adds & is_loading),
        rounds=state.rounds + (drops | ((adds | slides) & ~is_loading)),
        is_running=sweeps | slides,
        has_failed=state.has_failed | fails,
    )


def _moved(quadratic: Quadratic, state: _State, pivot: _Pivot) -> _State:
    """Step toward the support's minimum, until an entry reaches the end of its piece."""
    x, is_free, entries = state.x, state.role >= _ABOVE, jnp.arange(len(state.x))
    slopes, lower, upper = quadratic.kinks.piece(state.role != _BELOW)
    way = state.way
    end = where(way < 0, upper, lower)
    speeds = where(is_free & (way != 0), abs(way) / abs(end - x), 0)
    first = _argmax(speeds)
    room = 1 / take(speeds, first)
    if quadratic.has_sum:  # the last entry stays, to settle the multiplier
        room = where((state.size > 1) | pivot.slides, room, jnp.inf)
    is_stuck = pivot.slides & ~(room < pivot.reach)
    moves = state.is_running & (state.waiting == 0) & ~is_stuck
    length = where(moves, where(pivot.slides, room, jnp.minimum(room, 1)), 0)
    blocked = where(moves & (room <= length), first, -1)

    is_futile = pivot.adds & ~pivot.is_loading & (blocked == pivot.entry) & (length == 0)

    share, sliding = where(pivot.slides, 0, length), where(pivot.slides, pivot.entry, -1)
    slide = where(entries == sliding, jnp.sign(pivot.descent), 0)
    x += length * where(is_free, -way, slide)
    change = where(is_free, -share * (state.gradient + slopes), length * way)
    return state._replace(
        x=where(entries == blocked, end, x),
        gradient=state.gradient + change,
        left=where(pivot.slides, 0, 1 - length),
        blocked=blocked,
        waiting=state.waiting + (pivot.slides & (length > 0)),
        is_running=state.is_running & ~is_futile & ~is_stuck & (state.tableau.room > 0),
        has_failed=state.has_failed | is_stuck,
    )


def _result(quadratic: Quadratic, start: jax.Array, state: _State) -> Result:
    x, is_free = state.x, state.role >= _ABOVE
    slopes, lower, upper = quadratic.kinks.piece(state.role != _BELOW)
    x = where(is_free, clip(x, lower, upper), x)
    if quadratic.has_sum:  # the entry with the most room gives back what rounding added
        roomiest = _argmax(where(is_free, jnp.minimum(x - lower, upper - x), 0))
        mended = clip(x - total(x - start), lower, upper)
        x = where(is_free & (jnp.arange(len(x)) == roomiest), mended, x)
    diagonal = where(is_free, state.roots**2, 0)
    return Result(
        x=x,
        support=Support(is_free, diagonal, state.tableau),
        slopes=where(is_free, slopes, 0),
        roots=state.roots,
        inflation=largest(diagonal * state.tableau.inverse_diagonal()),
        rounds=state.rounds,
        is_finished=~state.has_failed & (state.tableau.room > 0),
        has_failed=state.has_failed,
    )


def _argmax(scores: jax.Array) -> jax.Array:
    """The place of about the largest positive score.

    The place rides in the score's last bits, because a plain maximum is many times faster.
    """
    kind, scores = jnp.dtype(f"int{8 * scores.dtype.itemsize}"), where(scores > 0, scores, 0)
    mask = 2 ** (len(scores) - 1).bit_length() - 1

    def by_bits() -> jax.Array:
        bits = jax.lax.bitcast_convert_type(scores, kind) & ~mask
        return (peak(bits | jnp.arange(len(scores), dtype=kind), 0) & mask).astype(jnp.int32)

    if kind == jnp.int32:
        return by_bits()
    # A TPU's float64 is a pair of float32, and has no bits to read.
    return by_platform(by_bits, lambda: jax.lax.argmax(scores, 0, jnp.int32))
