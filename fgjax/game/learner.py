"""One player against losses from outside: the game's round with nobody in the y seat.

`fg.online` plays one such game and gives it the stream's losses. `fg.saddle` plays two, and gives
each the gradient of the payoff.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.affine import is_affine
from fgjax.base.node import Node, enforce, is_valid
from fgjax.base.vectors import PyTree, cast, inner, where, working_dtype
from fgjax.game.certificate import Ledger, mean_rounding
from fgjax.game.method import Method, check_kind
from fgjax.game.round import Game, GameState, Move, Question
from fgjax.game.seats import PointSeat, seat_calls
from fgjax.penalties.joint import join
from fgjax.players import Player, Seat, View, mirror_of
from fgjax.weights import WeightRule, uniform


class Absent(Player):
    """The y-player of a game whose losses come from outside."""

    reads: ClassVar[tuple[str, ...]] = ()

    def move(self, seat: Seat, view: View, state: None) -> None:
        """Ask for no gradient."""


class Memory(NamedTuple):
    """What a learner carries. The mean loss is in the ledger, and not again in the game's state."""

    game: GameState
    ledger: Ledger


class Learner(Node):
    """A game with an absent y-player, and the ledger of its regret. Made by `seated`."""

    game: Game

    @property
    def player(self) -> Player:
        """The player."""
        return self.game.method.x_player

    @property
    def seat(self) -> PointSeat:
        """The player's seat."""
        return PointSeat(self.game.term, mirror_of(self.player))

    def in_precision(self, z: PyTree) -> "Learner":
        """The learner with its own numbers in the precision of `z`."""
        return self._with_method(cast(self.game.method, working_dtype(z)))

    def with_hint(self, hint: PyTree) -> "Learner":
        """The learner with this guess at the next loss in place of its own, unless it is None."""
        if hint is None:
            return self
        player = self.player._replace(hint=lambda view: hint)
        return self._with_method(self.game.method._replace(x_player=player))

    def start(self, z: PyTree) -> PyTree:
        """Where a run asked to start at `z` does start."""
        return self.seat.mirror.start(self.game.term, z)

    def init(self, start: PyTree, loss: PyTree) -> Memory:
        """The memory before round 1, in which `loss` stands for the last loss."""
        # Whatever the player reads, the last move is reported and a hint may be given.
        kept = {"start": start, "last_move": Move(self.seat.mirror.hold(start), None)}
        state = self.game.init(start, loss)._replace(**kept, last_gradient=loss, mean_gradient=None)
        return Memory(state, self._entries(start, loss))

    def ask(self, memory: Memory) -> Question:
        """Begin a round: its weight, and the move unless the player is prescient."""
        return _in_dtypes(memory, self.game.ask(_game_state(memory)))

    def foresee(self, memory: Memory, question: Question, loss: PyTree) -> Question:
        """Let a prescient player see this round's loss and move."""
        return _in_dtypes(memory, self.game.answered(_game_state(memory), question, loss))

    def tell(self, memory: Memory, question: Question, loss: PyTree) -> Memory:
        """Finish the round in which the move met `loss`."""
        state, played = self.game.tell(_game_state(memory), question, loss)
        entries = self._entries(self._unless_invalid(played.x), loss)
        state = state._replace(average=self._unless_invalid(state.average), mean_gradient=None)
        return Memory(state, memory.ledger.including(entries, played.share))

    def point(self, move: Move | None) -> PyTree:
        """A move as a point; NaN if a traced parameter is invalid."""
        assert move is not None
        return self._unless_invalid(self.seat.mirror.point(move.held))

    def average_regret(self, memory: Memory, comparator: PyTree = None) -> jax.Array:
        """The average regret on the linear losses and the penalty; inf with no best fixed move."""
        return memory.ledger.regret_x(self.seat, memory.game.average, comparator)

    def regret_bound(self, memory: Memory) -> jax.Array:
        """The average regret, raised by the rounding that the ledger may have gathered."""
        ledger = memory.ledger
        size = inner(*jax.tree.map(jnp.abs, (ledger.y, memory.game.average)))
        size += abs(ledger.payoff) + abs(ledger.penalty)
        return self.average_regret(memory) + mean_rounding(memory.game.rounds, size)

    def _with_method(self, method: Method) -> "Learner":
        return Learner(self.game._replace(method=method))

    def _entries(self, point: PyTree, loss: PyTree) -> Ledger:
        paid = inner(point, loss)
        return Ledger(loss, jnp.zeros_like(paid), paid, self.seat.value(point).astype(paid.dtype))

    def _unless_invalid(self, point: PyTree) -> PyTree:
        valid = is_valid((self.player, self.game.method.weights, self.game.term))
        return jax.tree.map(lambda z: where(valid, z, jnp.nan), point)


def _game_state(memory: Memory) -> GameState:
    return memory.game._replace(mean_gradient=memory.ledger.y)


def _in_dtypes(memory: Memory, question: Question) -> Question:
    """The question with its move in the dtypes of the earlier moves."""
    if question.move is None:
        return question
    return question._replace(move=optax.tree.cast_like(question.move, memory.game.last_move))


def seated(
    name: str, player: Player, weights: WeightRule | None, constraint: Any, penalty: Any, z: PyTree
) -> Learner:
    """The user's player, checked against its set, its penalty and points like `z`."""
    weights = uniform() if weights is None else weights
    check_kind(player, name, Player)
    check_kind(weights, "weights", WeightRule)
    if player.table_limit is not None:
        raise ValueError(
            f"`{name}` is `lazy_ftl`, which only plays gradients of a `FiniteSum`. Use `ftl()`."
        )
    if weights.adapts:
        raise ValueError(
            "`weights` adapts to the function that `fg.play` minimises, and there is none here. "
            "Use a rule that is fixed in advance, such as `fg.weights.uniform()`."
        )
    seat = PointSeat(join(constraint, penalty, z), mirror_of(player))
    enforce(f"`{name}` does not fit its set", seat.requirements(seat_calls(player, seat.term, z)))
    return Learner(Game(Method(player, Absent(), weights), seat.term))


def require_affine(function: Callable[[PyTree], jax.Array], z: PyTree, who: str, what: str) -> None:
    """Refuse a prescient player whose loss vector would depend on its own move."""
    if not is_affine(function, z):
        raise ValueError(
            f"`{who}` is prescient, so it needs its loss vector before it moves, but the gradient "
            f"of `{what}` depends on that move. Keep `{what}` linear in the move and pass the "
            "curved part as its penalty, or use a player that is not prescient."
        )
