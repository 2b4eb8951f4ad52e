"""The steps that `primal_dual()` finds for itself in `play`.

For operators scaled to norm 1, the weight is the multipliers' step, and x's is one over the weight
or over f's curvature, whichever is shorter. The weight evens out the ways that x and the
multipliers travel (Applegate and others, "Practical large-scale linear programming using
primal-dual hybrid gradient", 2021).

Every step is rounded to a grid, so that a run has exact derivatives almost everywhere.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.vectors import ROUNDINGS, PyTree, clip, norm, ratio, select, where
from fgjax.game.match import Match, MatchState
from fgjax.game.round import GameState
from fgjax.optimality.scaling import Equilibration, contracting
from fgjax.optimality.splitting import Splitting
from fgjax.weights.base import within_range

_GRID = 8  # steps to a doubling, so that rounding costs at most 4% of one
_EXCESS = 1.2  # of a secant over x's inverse step, that the rounds bear without diverging
_BLIND_INCREASE = 4  # of the curvature, after a round that left f's domain
_MOST_CHANGE = 16  # of either at once: a secant or a way holds only where it was measured
_PERIOD = 4, 1 / 4  # between two balances: so many rounds, and this share of all so far


class Pace(NamedTuple):
    """The weight and the curvature, and what has happened since they were last balanced."""

    weight: jax.Array
    curvature: jax.Array
    secants: jax.Array  # the least and the largest
    since: jax.Array  # the round
    x: PyTree  # the moves of that round
    multipliers: jax.Array


def row_scales(splitting: Splitting) -> jax.Array:
    """Scales that give the coupled rows equal norms, and all of them together a norm below 1."""
    ones = jnp.ones_like(splitting.vector)
    squares = splitting.pooled(splitting.sharpened().squares(ones), jnp.mean)
    even = Equilibration(jax.lax.rsqrt(where(squares > 0, squares, 1)), ones)
    rows = splitting.of_coupled(contracting(splitting, even, 0 * ones).rows)
    return _on_grid(rows * 2 ** (-0.5 / _GRID))


def first_pace(state: MatchState, curvature: jax.Array) -> Pace:
    """The pace before round 1, from a guess at f's curvature."""
    x, _, multipliers = _moves(state.game)
    weight = _on_grid(curvature)
    return Pace(weight, weight, _no_secants(weight), state.game.rounds, x, multipliers)


def paced_round(
    match: Match, rows: jax.Array, state: MatchState, pace: Pace
) -> tuple[MatchState, Pace]:
    """Play a round at this pace, and take it back if x's step was too long for f."""
    inverse_step = jnp.maximum(pace.weight, pace.curvature)
    after = match.with_steps(1 / inverse_step, pace.weight).round(state)
    rounds, secant = after.game.rounds, _secant(state.game, after.game, inverse_step)
    holds = secant <= _EXCESS * inverse_step
    after = select(holds, after, state._replace(game=state.game._replace(rounds=rounds)))
    secant = where(jnp.isfinite(secant), secant, _BLIND_INCREASE * inverse_step)
    secant = jnp.minimum(secant, _MOST_CHANGE * inverse_step)
    secants = jnp.stack(
        [jnp.minimum(pace.secants[0], secant), jnp.maximum(pace.secants[1], secant)]
    )
    pace = pace._replace(curvature=where(holds, pace.curvature, secant), secants=secants)
    is_due = holds & (rounds - pace.since >= _PERIOD[0] + _PERIOD[1] * rounds)
    pace = select(is_due, _balanced(pace, after.game, rows), pace)
    weight, curvature = (_on_grid(within_range(each)) for each in pace[:2])
    return after, pace._replace(weight=weight, curvature=curvature)


def _no_secants(like: jax.Array) -> jax.Array:
    return jnp.array([jnp.inf, 0], like.dtype)


def _moves(state: GameState) -> tuple[PyTree, PyTree, jax.Array]:
    assert state.last_move is not None and state.multipliers is not None
    moves = state.last_move.held, state.last_gradient, state.multipliers.last_move
    return jax.lax.stop_gradient(moves)


def _secant(before: GameState, after: GameState, inverse_step: jax.Array) -> jax.Array:
    """The change in f's gradient, beyond rounding, over the change in x."""
    (x, gradient, _), (last_x, last_gradient, _) = _moves(after), _moves(before)
    size = norm(last_gradient) + inverse_step * norm(last_x)
    noise = ROUNDINGS * jnp.finfo(size.dtype).eps * size
    change = jnp.maximum(norm(optax.tree.sub(gradient, last_gradient)) - noise, 0)
    return ratio(change, norm(optax.tree.sub(x, last_x)))


def _balanced(pace: Pace, state: GameState, rows: jax.Array) -> Pace:
    """The weight moved half way, in its logarithm, to the one that would make the ways equal."""
    x, _, multipliers = _moves(state)
    primal = pace.weight * norm(optax.tree.sub(x, pace.x))
    dual = norm((multipliers - pace.multipliers) / rows)
    # Rounding alone makes a player drift. Such a way says nothing.
    size = pace.weight * norm(x) + norm(multipliers / rows)
    drift = ROUNDINGS * jnp.finfo(size.dtype).eps * (state.rounds - pace.since) * size
    change = jnp.sqrt(ratio(jnp.maximum(dual, drift), jnp.maximum(primal, drift), 1.0))
    # A weight below all of f's curvature would shorten the multipliers' step and not lengthen x's.
    weight = jnp.maximum(
        pace.weight * clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE), pace.secants[0]
    )
    curvature = jnp.maximum(pace.secants[1], pace.curvature / _BLIND_INCREASE)
    return Pace(weight, curvature, _no_secants(weight), state.rounds, x, multipliers)


def _on_grid(values: jax.Array) -> jax.Array:
    return jnp.exp2(jnp.round(_GRID * jnp.log2(jax.lax.stop_gradient(values))) / _GRID)
