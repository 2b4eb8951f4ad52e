"""Rounds that read only the columns of a large matrix where a sparse solution may lie.

The loop evaluates f on every column, so a poor choice costs rounds and never accuracy. The idea is
that of Blitz (Johnson and Guestrin, 2015).
"""

import functools

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import worst_member
from fgjax.base.vectors import PyTree, Scalar, where
from fgjax.game.match import Match, MatchState
from fgjax.mirrors import Euclidean
from fgjax.penalties.joint import Term
from fgjax.solve.state import Incumbent

_FRACTIONS = (6, 2)  # a working set has one in so many columns; each size compiles one more round
_FULLEST = 0.95  # the rest is room for entries that are about to leave 0


class _Narrowed(Euclidean):
    """The Euclidean mirror, with steps that land on 0 outside the `support`."""

    support: PyTree

    def step(self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        move = super().step(term, loss, centre, inverse_step)
        return jax.tree.map(lambda inside, x: where(inside, x, 0), self.support, move)


def played(
    match: Match, game: MatchState, best: Incumbent, rounds: jax.Array, active: jax.Array
) -> MatchState:
    """The game after more rounds, on a working set that holds the incumbent, if one does."""
    at, term, step = best.point, match.problem.term, 1 / best.scales.curvature
    columns = match.problem.objective.columns(at.x)
    assert columns is not None

    def pulled(steps: int) -> jax.Array:
        return columns.scores(term.prox(optax.tree.scale(-steps * step, at.gradient), step))

    def on(match: Match) -> MatchState:
        return jax.lax.fori_loop(0, rounds, lambda _, game: match.round(game), game)

    def on_best(size: int) -> MatchState:
        chosen = jnp.sort(jax.lax.top_k(scores, size)[1])
        return on(
            match.in_mirror(_Narrowed(columns.mask(chosen))).against(columns.restricted(chosen))
        )

    def of_all(scores: jax.Array) -> jax.Array:
        """A batch shares one set, and so one copy of the columns."""
        return worst_member(where(active, scores, 0))

    scores = of_all(where(columns.scores(at.x) != 0, jnp.inf, pulled(2)))
    held = scores == jnp.inf
    wanted = held | (of_all(pulled(1)) != 0)
    sizes = [max(columns.width // fraction, 1) for fraction in _FRACTIONS]
    # Far from the solution most entries are pulled, so the largest set takes the strongest.
    needs = [wanted] * (len(sizes) - 1) + [held]
    too_small = sum(need.sum() > _FULLEST * size for need, size in zip(needs, sizes, strict=True))
    routes = [*(functools.partial(on_best, size) for size in sizes), functools.partial(on, match)]
    return jax.lax.switch(where(rounds == 0, len(sizes), too_small), routes)
