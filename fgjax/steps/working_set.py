"""Rounds that read only the columns of a large matrix where a sparse solution may lie.

The loop evaluates f on every column, so a poor choice costs rounds and never accuracy. The idea is
that of Blitz (Johnson and Guestrin, 2015). Dense columns are copied, into a set of a fixed size.
Columns that offer `within`, as sparse ones do, are read where they lie.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import worst_member
from fgjax.base.vectors import PyTree, Scalar, where
from fgjax.game.match import Match, MatchState
from fgjax.mirrors import Euclidean, Mirror
from fgjax.objectives.base import Objective
from fgjax.penalties.joint import Term
from fgjax.players import mirror_of
from fgjax.problem import Problem
from fgjax.solve.state import Incumbent

_FRACTIONS = (6, 2)  # a working set has one in so many columns; each size compiles one more round
_FULLEST = 0.95  # the rest is room for entries that are about to leave 0
_NEARLY = 1.25  # times its slope would move a column off 0, so it enters a set of any size


class _Scaled(Euclidean):
    """φ = ½ Σ metric·x², for a separable term."""

    metric: PyTree

    def forward_backward(
        self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar, exact: bool = True
    ) -> tuple[PyTree, PyTree]:
        steps = jax.tree.map(lambda weights: 1 / (inverse_step * weights), self.metric)
        shifted = optax.tree.sub(centre, optax.tree.mul(steps, loss))
        x = term.prox_by_entry(shifted, steps)
        return x, optax.tree.div(optax.tree.sub(shifted, x), steps)

    def apply_metric(self, offset: PyTree) -> PyTree:
        return optax.tree.mul(self.metric, offset)


class _Narrowed(Mirror):
    """A mirror with steps that give 0 outside the `support`."""

    whole: Mirror
    support: PyTree

    def step(self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        move = self.whole.step(term, loss, centre, inverse_step)
        return jax.tree.map(lambda inside, x: where(inside, x, 0), self.support, move)

    def apply_metric(self, offset: PyTree) -> PyTree:
        return self.whole.apply_metric(offset)


def scaled_mirror(problem: Problem, x: PyTree) -> Euclidean | None:
    """A mirror for rounds on a working set, if f's columns offer a `metric`."""
    columns: Any = problem.objective.columns(x)
    scales = hasattr(columns, "metric") and problem.term.is_separable
    return _Scaled(columns.metric()) if scales else None


def played(
    match: Match, game: MatchState, best: Incumbent, rounds: jax.Array, active: jax.Array
) -> MatchState:
    """The game after more rounds, on a working set that holds the incumbent, if one does."""
    at, term, step = best.point, match.problem.term, 1 / best.scales.curvature
    columns: Any = match.problem.objective.columns(at.x)

    def stepped(steps: float) -> jax.Array:
        return columns.scores(term.prox(optax.tree.scale(-steps * step, at.gradient), step))

    def on(match: Match) -> MatchState:
        return jax.lax.fori_loop(0, rounds, lambda _, game: match.round(game), game)

    def on_part(objective: Objective, support: PyTree) -> MatchState:
        mirror = _Narrowed(mirror_of(match.game.method.x_player), support)
        return on(match.in_mirror(mirror).against(objective))

    if hasattr(columns, "within"):
        is_wanted = (columns.scores(at.x) != 0) | (stepped(_NEARLY) != 0)
        return on_part(*columns.within(is_wanted & active))

    def on_best(size: int) -> MatchState:
        chosen = jnp.sort(jax.lax.top_k(scores, size)[1])
        return on_part(columns.restricted(chosen), columns.mask(chosen))

    def of_all(scores: jax.Array) -> jax.Array:
        """A batch shares one set, and so one copy of the columns."""
        return worst_member(where(active, scores, 0))

    scores = of_all(where(columns.scores(at.x) != 0, jnp.inf, stepped(2)))
    nonzero = scores == jnp.inf
    wanted = nonzero | (of_all(stepped(1)) != 0)
    sizes = [max(columns.width // fraction, 1) for fraction in _FRACTIONS]
    # Far from the solution most entries would move, so the largest set takes the steepest.
    needs = [wanted] * (len(sizes) - 1) + [nonzero]
    too_small = sum(need.sum() > _FULLEST * size for need, size in zip(needs, sizes, strict=True))
    routes = [*(functools.partial(on_best, size) for size in sizes), functools.partial(on, match)]
    return jax.lax.switch(where(rounds == 0, len(sizes), too_small), routes)
