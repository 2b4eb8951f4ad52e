"""The one round that every method plays, in two pure halves: `ask` and `tell`.

It is the protocol of Wang, Abernethy and Levy, "No-Regret Dynamics in the Fenchel Game".
Coupled terms seat a third player, whose multipliers λ add Mᵀλ to the x-player's loss.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.node import Node
from fgjax.base.vectors import PyTree, Scalar, cast, inner, mix, select, working_dtype
from fgjax.game.method import Method
from fgjax.game.multipliers import ThirdSeat, ThirdState
from fgjax.game.seats import GradientSeat, PointSeat, facing, negative
from fgjax.objectives.base import Located, Objective, point_of
from fgjax.penalties.joint import Term
from fgjax.players import Player, View, mirror_of, reads_of, updates
from fgjax.weights import Outcome, Weight


class Move(NamedTuple):
    """An x-move: as its mirror holds it, and its linear image if the objective keeps one."""

    held: PyTree
    image: PyTree


class GameState(NamedTuple):
    """Everything carried between rounds. A part that nobody reads is None.

    `average`, `start` and `last_query` are *located*: a point with its linear image, or just the
    point where the objective keeps none. Averaging located points averages their images.
    """

    rounds: jax.Array
    weight: Weight
    rule: Any
    average: PyTree
    start: PyTree
    last_move: Move | None
    last_query: PyTree
    last_gradient: PyTree
    mean_gradient: PyTree
    x_state: Any
    y_state: Any
    multipliers: ThirdState | None = None


class Question(NamedTuple):
    """The first half of a round: where the gradient is wanted, and what led there."""

    query: PyTree
    weight: Weight
    move: Move | None  # if the x-player has moved already


class Played(NamedTuple):
    """A finished round: x_t, y_t and the share that they were given."""

    x: PyTree
    y: PyTree
    share: Scalar


class Game(Node):
    """A method seated at a problem. Without an objective it plays on gradients alone.

    The method's multiplier player plays only if there is a `third` seat.
    """

    method: Method
    term: Term
    objective: Objective | None = None
    third: ThirdSeat | None = None

    @property
    def y_player(self) -> Player:
        """The method's y-player, as it plays against this objective."""
        return facing(self.method.y_player, self.objective)

    def init(self, start: PyTree, gradient: PyTree, curvature: Scalar = 1.0) -> GameState:
        """The state before round 1, from a feasible start and the gradient there."""
        method, one = self.method, jnp.ones((), working_dtype(start))
        x_reads, y_reads = reads_of(method.x_player), reads_of(self.y_player)
        held = mirror_of(method.x_player).hold(start)
        move = Move(held, self.image(start))
        located = self._with_image(start, move.image)
        adapts = method.weights.adapts
        keeps_start = "start" in x_reads + y_reads or method.strong_convexity is not None
        keeps_move = "last_move" in x_reads or "last_loss" in y_reads or adapts
        keeps_move |= self.third is not None
        return GameState(
            rounds=jnp.zeros((), jnp.int32),
            weight=Weight(one, one),
            rule=method.weights.init(one * curvature),
            average=located,
            start=located if keeps_start else None,
            last_move=move if keeps_move else None,
            last_query=located if "last_move" in y_reads else None,
            last_gradient=gradient if "last_loss" in x_reads else None,
            mean_gradient=gradient if "mean_loss" in x_reads else None,
            x_state=method.x_player.init(held),
            y_state=self.y_player.init(located),
            multipliers=None if self.third is None else self._first_multipliers(start),
        )

    def ask(self, state: GameState) -> Question:
        """Let the y-player move, after the x-player unless that one is prescient."""
        method, dtype = self.method, state.weight.share.dtype
        proposed = method.weights.propose(state.rounds.astype(dtype) + 1, state.weight, state.rule)
        weight = cast(proposed, dtype)
        move = None if method.x_player.prescient else self._x_move(state, weight, None)
        seen = self._located(move) if move is not None and self.y_player.prescient else None
        view = self._y_view(state, weight, seen)
        return Question(self.y_player.move(GradientSeat(), view, state.y_state), weight, move)

    def answered(self, state: GameState, question: Question, y: PyTree) -> Question:
        """The question with the x-move filled in: a prescient player now sees y_t and moves."""
        return question._replace(move=question.move or self._x_move(state, question.weight, y))

    def tell(
        self, state: GameState, question: Question, gradient: PyTree
    ) -> tuple[GameState, Played]:
        """Finish the round, given f's gradient at the query."""
        method, seat, (query, weight, move) = self.method, self.seat(state), question
        y = gradient
        if method.strong_convexity is not None:
            y = optax.tree.sub(gradient, jax.grad(seat.split_value)(point_of(query)))
        multipliers = self._known_multipliers(state, weight)
        move = move or self._x_move(state, weight, self._x_loss(y, multipliers))
        outcome = self._outcome(state, query, gradient, move)
        weight, rule, restart = method.weights.settle(weight, state.rule, outcome)
        weight = cast(weight, state.weight.share.dtype)
        x = self._located(move)
        third = self._third_told(state, weight, point_of(x), y, multipliers)
        if third is not None and not method.x_player.prescient:  # its next move meets these
            multipliers = third.last_move
        learns = updates(method.x_player)
        loss = self._x_loss(y, multipliers) if learns or state.mean_gradient is not None else None
        memory = state._replace(
            last_move=state.last_move and move,
            last_query=None if state.last_query is None else query,
            last_gradient=None if state.last_gradient is None else y,
            mean_gradient=None
            if state.mean_gradient is None
            else mix(state.mean_gradient, loss, weight.share),
            x_state=method.x_player.update(seat, self._x_view(state, weight, loss), state.x_state)
            if learns
            else state.x_state,
            y_state=self.y_player.update(
                GradientSeat(), self._y_view(state, weight, x), state.y_state
            )
            if updates(self.y_player)
            else state.y_state,
            average=mix(state.average, x, weight.share),
            multipliers=third,
        )
        if method.weights.searches:
            memory = select(weight.share > 0, memory, state)
            memory = self.restarted(memory, restart)
        state = memory._replace(rounds=state.rounds + 1, weight=weight, rule=rule)
        return state, Played(point_of(x), y, weight.share)

    def restarted(self, state: GameState, restart: Scalar) -> GameState:
        """The state with the x-player moved to the average, where `restart` is true."""
        point, image = state.average if self.keeps_images else (state.average, None)
        at_average = Move(mirror_of(self.method.x_player).hold(point), image)
        return state._replace(last_move=select(restart, at_average, state.last_move))

    def seat(self, state: GameState) -> PointSeat:
        """The x seat."""
        mirror, split = mirror_of(self.method.x_player), self.method.strong_convexity
        anchor = None if split is None else mirror.hold(point_of(state.start))
        return PointSeat(self.term, mirror, split, anchor)

    @property
    def keeps_images(self) -> bool:
        """Whether points are carried with their images under the objective's linear map."""
        return self.objective is not None and self.objective.keeps_images

    def image(self, point: PyTree) -> PyTree:
        """A point's image, or None if none are kept."""
        return self.objective.image(point) if self.objective and self.keeps_images else None

    def _with_image(self, point: PyTree, image: PyTree) -> PyTree:
        return Located(point, image) if self.keeps_images else point

    def _located(self, move: Move) -> PyTree:
        return self._with_image(mirror_of(self.method.x_player).point(move.held), move.image)

    def _x_move(self, state: GameState, weight: Weight, loss: PyTree) -> Move:
        player, seat = self.method.x_player, self.seat(state)
        held = player.move(seat, self._x_view(state, weight, loss), state.x_state)
        return Move(held, self.image(seat.mirror.point(held)))

    def _x_loss(self, y: PyTree, multipliers: jax.Array | None) -> PyTree:
        if self.third is None or y is None or multipliers is None:
            return y
        return optax.tree.add(y, self.third.adjoint(multipliers))

    def _x_view(self, state: GameState, weight: Weight, loss: PyTree) -> View:
        multipliers = None if state.multipliers is None else state.multipliers.last_move
        return View(
            state.rounds + 1,
            weight,
            state.weight,
            start=mirror_of(self.method.x_player).hold(point_of(_start(state))),
            last_move=state.last_move and state.last_move.held,
            last_loss=self._x_loss(state.last_gradient, multipliers),
            mean_loss=state.mean_gradient,
            loss=loss,
        )

    def _y_view(self, state: GameState, weight: Weight, x: PyTree) -> View:
        return View(
            state.rounds + 1,
            weight,
            state.weight,
            start=_start(state),
            last_move=state.last_query,
            last_loss=state.last_move and negative(self._located(state.last_move)),
            mean_loss=negative(state.average),
            loss=negative(x),
        )

    def _seated(self) -> tuple[Player, ThirdSeat]:
        assert self.method.multiplier_player is not None and self.third is not None
        return self.method.multiplier_player, self.third

    def _first_multipliers(self, x: PyTree) -> ThirdState:
        player, seat = self._seated()
        reads = [name in reads_of(player) for name in ("last_loss", "mean_loss")]
        loss = -seat.image(x) if any(reads) else None
        last_loss, mean_loss = (loss if is_read else None for is_read in reads)
        return ThirdState(seat.start, seat.start, last_loss, mean_loss, player.init(seat.start))

    def _third_view(self, state: GameState, weight: Weight, loss: jax.Array | None) -> View:
        assert self.third is not None and state.multipliers is not None
        _, last_move, last_loss, mean_loss, _ = state.multipliers
        memory = self.third.start, last_move, last_loss, mean_loss
        return View(state.rounds + 1, weight, state.weight, *memory, loss)

    def _known_multipliers(self, state: GameState, weight: Weight) -> jax.Array | None:
        """The latest multipliers before x moves: this round's, unless their player is prescient."""
        if state.multipliers is None:
            return None
        player, seat = self._seated()
        if player.prescient:
            return state.multipliers.last_move
        return player.move(seat, self._third_view(state, weight, None), state.multipliers.own)

    def _third_told(
        self, state: GameState, weight: Weight, x: PyTree, y: PyTree, move: Any
    ) -> ThirdState | None:
        """The multiplier player's memory after the round. A prescient one moves now."""
        if (last := state.multipliers) is None:
            return None
        player, seat = self._seated()
        # A move that is made now meets x's next one. Against this one it would circle for ever.
        loss = -seat.image(self._next_x(state, weight, x, y) if player.prescient else x)
        view = self._third_view(state, weight, loss)
        move = player.move(seat, view, last.own) if player.prescient else move
        return ThirdState(
            average=mix(last.average, move, weight.share),
            last_move=move,
            last_loss=None if last.last_loss is None else loss,
            mean_loss=None if last.mean_loss is None else view.mean_with(loss),
            own=player.update(seat, view, last.own),
        )

    def _next_x(self, state: GameState, weight: Weight, x: PyTree, y: PyTree) -> PyTree:
        """The x-player's guess at its next move."""
        player, last_y = self.method.x_player, state.last_gradient
        assert state.last_move is not None
        way = optax.tree.sub(x, mirror_of(player).point(state.last_move.held))
        change = None if last_y is None else optax.tree.sub(y, last_y)
        return optax.tree.add(x, player.next_way(state.rounds + 1, weight, way, change))

    def _outcome(self, state: GameState, query: PyTree, gradient: PyTree, move: Move) -> Outcome:
        """What the weight rule may look at. Its costly parts are computed only if it asks."""
        x = self._located(move)
        last = state.last_move and self._located(state.last_move)
        point, average = point_of(x), point_of(state.average)
        weighted = mirror_of(self.method.x_player).apply_metric

        def gain() -> jax.Array:
            linear = inner(gradient, optax.tree.sub(average, point))
            return linear + (self.term.value(average) - self.term.value(point))

        def curvature(share: Scalar, from_average: bool) -> tuple[jax.Array, jax.Array]:
            assert self.objective is not None and state.last_move is not None
            direction = optax.tree.sub(x, state.average if from_average else last)
            # The mirror's own measure of the move: D(x, last) + D(last, x).
            held = optax.tree.sub(move.held, average if from_average else state.last_move.held)
            trial = (query, gradient, mix(state.average, x, share), direction, share)
            objective, trial = jax.lax.stop_gradient((self.objective, trial))
            return objective.curvature(*trial), inner(weighted(held), point_of(direction))

        def agreement() -> jax.Array:
            step = optax.tree.sub(point, point_of(last))
            return inner(weighted(step), optax.tree.sub(point, average))

        moves = point, point_of(last), average, gradient
        return Outcome(state.rounds + 1, state.weight, *moves, gain, curvature, agreement)


def _start(state: GameState) -> PyTree:
    """The start. A player that does not read it needs it in round 1 only, as the average."""
    return state.average if state.start is None else state.start
