"""The two-player game for any convex-concave payoff: two players, and the average of their moves.

The game is min over x, max over y, of payoff(x, y) + x_penalty(x) − y_penalty(y). Each player is
told the gradient of its own loss at the pair of moves. The duality gap of the averaged pair is at
most the sum of the two average regrets.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import as_args, as_point, as_rounds
from fgjax.base.joining import joining
from fgjax.base.limits import MAX_BYTES
from fgjax.base.node import Node, enforce
from fgjax.base.precision import at_full_precision
from fgjax.base.records import as_record
from fgjax.base.vectors import PyTree, where, widened, working_dtype
from fgjax.game.certificate import believable
from fgjax.game.learner import Learner, Memory, require_affine, seated
from fgjax.game.method import one_moves_first
from fgjax.game.round import Question
from fgjax.game.seats import negative
from fgjax.objectives.base import Function, traced_function
from fgjax.penalties.base import Penalty
from fgjax.players import Player
from fgjax.sets.base import ConvexSet
from fgjax.weights import WeightRule

__all__ = ["Run", "play"]

Pair = tuple[Any, Any]  # the x-player's, then the y-player's


class Run(Node):
    """The result of `play`, a pytree.

    Attributes:
        x: the weighted average of the minimising player's moves.
        y: the weighted average of the maximising player's moves.
        value: the payoff there, with the penalties. It is within `gap` of the game's value.
        gap: an upper bound on what the two players together could gain by leaving (x, y), if the
            payoff is convex-concave. It is finite if each player has a bounded set or a strongly
            convex penalty, and inf where nothing can be certified.
        history: for each key in `record`, an array whose row t − 1 is for round t.
    """

    x: PyTree
    y: PyTree
    value: jax.Array
    gap: jax.Array
    history: dict[str, PyTree]


def play(
    payoff: Callable[..., Any],
    x0: PyTree,
    y0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    x_player: Player,
    y_player: Player,
    rounds: int,
    weights: WeightRule | None = None,
    x_constraint: ConvexSet | None = None,
    y_constraint: ConvexSet | None = None,
    x_penalty: Penalty | None = None,
    y_penalty: Penalty | None = None,
    record: Iterable[str] = (),
    max_bytes: int = MAX_BYTES,
) -> Run:
    """Play exactly `rounds` rounds in one `lax.scan`, and return the averaged pair.

    If the payoff's gradient is L-Lipschitz, `optimistic_omd(1 / (2 * L))` in both seats gives a gap
    of O(1/T). One player may be prescient if the payoff is linear in its own move; it then moves
    second. An optimistic player's first guess is its gradient at the start. The run can be
    differentiated in both modes. An invalid traced parameter makes the results NaN.

    Args:
        payoff: `payoff(x, y, *args)`, a scalar that is convex in x and concave in y.
        x0: the minimising player's start, any pytree. It is projected into its set; where the set
            has only a linear oracle it must be feasible.
        y0: the maximising player's start.
        args: further arguments of `payoff`. New values do not compile again.
        x_player: one of `fg.players`, except `lazy_ftl`.
        y_player: likewise. Both players may have a mirror.
        rounds: how many rounds to play.
        weights: one of `fg.weights` that does not adapt; by default `uniform()`.
        x_constraint: one of `fg.sets`.
        y_constraint: likewise.
        x_penalty: one of `fg.penalties`, added to the payoff.
        y_penalty: one of `fg.penalties`, subtracted from it.
        record: what to keep of each round: "x", "y", "value" and "gap" of the averages so far, the
            average regrets "regret_x" and "regret_y", and the moves "move_x" and "move_y". The
            regrets are on the payoff's tangents, which bounds the true ones from above.
        max_bytes: the most memory that `record` may take.

    >>> A = jnp.array([[2.0, -1.0], [-1.0, 1.0]])
    >>> player, simplex = fg.players.optimistic_omd(0.15), fg.sets.Simplex()
    >>> run = fg.saddle.play(lambda x, y: x @ A @ y, [1, 0], [1, 0], rounds=2000, x_player=player,
    ...                      y_player=player, x_constraint=simplex, y_constraint=simplex)
    >>> print(run.x.round(2), f"{run.value:.2f}", run.gap < 0.01)
    [0.4 0.6] 0.20 True
    """
    starts, rounds = (as_point(x0, "x0"), as_point(y0, "y0")), as_rounds(rounds)
    x, y = widened(starts)
    learners = (
        seated("x_player", x_player, weights, x_constraint, x_penalty, x),
        seated("y_player", y_player, weights, y_constraint, y_penalty, y),
    )
    enforce("saddle.play", iter([one_moves_first(x_player, y_player)]))
    number = jax.ShapeDtypeStruct((), working_dtype(starts))
    rows = dict(zip(("x", "y", "move_x", "move_y"), 2 * starts, strict=True))
    rows |= dict.fromkeys(("value", "gap", "regret_x", "regret_y"), number)
    record = as_record(record, rows, rounds, max_bytes)
    return _play(_traced(payoff, x, y, as_args(args)), learners, starts, rounds, record)


@at_full_precision
def _traced(payoff: Callable[..., Any], x: PyTree, y: PyTree, args: tuple[Any, ...]) -> Function:
    """The payoff as a function of the pair, whose leaves are those of x and then those of y."""
    function = traced_function(payoff, x, (y, *args), "payoff")
    return function._replace(args=function.args[len(jax.tree.leaves(y)) :])


def _each(function: Callable[..., Any], *pairs: Pair) -> Pair:
    first, second = map(function, *pairs)
    return first, second


def _point_so_far(learner: Learner, memory: Memory, question: Question) -> PyTree:
    """This round's move, or the start for a prescient player, whose loss is the same anywhere."""
    return memory.game.start if question.move is None else learner.point(question.move)


class _SaddleGame(Node):
    """The payoff and the two learners."""

    payoff: Function
    learners: Pair

    def losses(self, points: Pair) -> Pair:
        """Each player's loss vector at a pair of points."""
        for_x, for_y = jax.grad(self.payoff)(points)
        return for_x, negative(for_y)

    def init(self, starts: Pair) -> Pair:
        """The memories before round 1."""
        x, y = starts = _each(Learner.start, self.learners, starts)
        if self.learners[0].player.prescient:
            require_affine(lambda x: self.payoff((x, y)), x, "x_player", "payoff")
        if self.learners[1].player.prescient:
            require_affine(lambda y: self.payoff((x, y)), y, "y_player", "payoff")
        return _each(Learner.init, self.learners, starts, self.losses(starts))

    def round(self, memories: Pair) -> Pair:
        """Both players move, and then learn."""
        learners = self.learners
        questions = _each(Learner.ask, learners, memories)
        if any(learner.player.prescient for learner in learners):
            foreseen = self.losses(_each(_point_so_far, learners, memories, questions))
            questions = _each(Learner.foresee, learners, memories, questions, foreseen)
        losses = self.losses(_each(_point_so_far, learners, memories, questions))
        return _each(Learner.tell, learners, memories, questions, losses)

    def gap(self, memories: Pair, points: Pair) -> jax.Array:
        """The smaller of two bounds: from the tangents at `points`, and from the two regrets.

        The first is exact for a bilinear payoff. Only the second goes to 0 where there are kinks.
        """

        def tangent(learner: Learner, point: PyTree, loss: PyTree) -> jax.Array:
            scale, amount = learner.seat.term.slack(point, loss)
            return where(scale == 1, amount, jnp.inf)

        wide = widened(points)
        gap = jnp.add(*_each(tangent, self.learners, wide, self.losses(wide)))
        if any(leaf.dtype != working_dtype(leaf) for leaf in jax.tree.leaves(points)):
            return gap  # the regrets describe the averages, not their half-precision copies
        return jnp.minimum(gap, jnp.add(*_each(Learner.regret_bound, self.learners, memories)))

    def describe(self, memories: Pair, starts: Pair, keys: Iterable[str]) -> dict[str, PyTree]:
        """Figures of the run so far, with points in the dtypes of `starts`."""
        (x_learner, y_learner), (x_memory, y_memory) = self.learners, memories
        averages = x_memory.game.average, y_memory.game.average
        stored = optax.tree.cast_like(averages, starts)
        x, y = widened(stored)
        moves = _each(
            Learner.point, self.learners, (x_memory.game.last_move, y_memory.game.last_move)
        )
        moves = optax.tree.cast_like(moves, starts)
        value = self.payoff((x, y)) + x_learner.seat.value(x) - y_learner.seat.value(y)
        figures = {
            "x": lambda: stored[0],
            "y": lambda: stored[1],
            "move_x": lambda: moves[0],
            "move_y": lambda: moves[1],
            "value": lambda: value,
            "gap": lambda: believable(self.gap(memories, stored), jnp.isfinite(value)),
            "regret_x": lambda: x_learner.average_regret(x_memory),
            "regret_y": lambda: y_learner.average_regret(y_memory),
        }
        return {key: figures[key]() for key in keys}


@functools.partial(jax.jit, static_argnums=(3, 4))
@joining()
@at_full_precision
def _play(
    payoff: Function, learners: Pair, starts: Pair, rounds: int, record: tuple[str, ...]
) -> Run:
    game = _SaddleGame(payoff, _each(Learner.in_precision, learners, starts))

    def round(memories: Pair, _: None) -> tuple[Pair, dict[str, PyTree]]:
        memories = game.round(memories)
        return memories, game.describe(memories, starts, record)

    memories, history = jax.lax.scan(round, game.init(widened(starts)), length=rounds)
    return Run(**game.describe(memories, starts, ("x", "y", "value", "gap")), history=history)
