"""A game played against an objective: ask, evaluate, tell, and keep the ledger."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.node import Node, static
from fgjax.base.vectors import PyTree, Scalar, cast, norm, ratio, select, where, working_dtype
from fgjax.game.certificate import Ledger
from fgjax.game.method import Method
from fgjax.game.multipliers import ThirdSeat
from fgjax.game.oracles import FullOracle, oracle_for, tangent
from fgjax.game.round import Game, GameState, Played
from fgjax.mirrors import Mirror
from fgjax.objectives.base import Objective
from fgjax.players import mirror_of
from fgjax.problem import Problem
from fgjax.weights.base import within_range

# Rounds between recomputations of the average's image, which drifts by one rounding a round. Each
# costs one product with the matrix, so it adds under 1% to the rounds' two each.
REFRESH_EVERY = 64


class MatchState(NamedTuple):
    """What a driver carries."""

    game: GameState
    oracle: Any
    ledger: Ledger | None


class Match(Node):
    """A game with the oracle that answers its queries: what `play` and `minimize` both repeat.

    Attributes:
        problem: the problem, prepared for the precision of `x`.
        game: the method, seated at that problem.
        oracle: what evaluates f in a round.
        keeps_ledger: whether the state holds the running means that bound the regrets.
    """

    problem: Problem
    game: Game
    oracle: FullOracle
    keeps_ledger: bool = static()

    def __init__(self, problem: Problem, method: Method, x: PyTree, keeps_ledger: bool) -> None:
        dtype = working_dtype(x)
        problem = problem.prepared(dtype)
        game = Game(cast(method, dtype), problem.term, problem.objective)
        oracle = oracle_for(method, problem.objective, x)
        vars(self).update(problem=problem, game=game, oracle=oracle, keeps_ledger=keeps_ledger)

    def in_mirror(self, mirror: Mirror) -> "Match":
        """A match for the same states, whose x-player steps in a mirror that holds moves alike."""
        method = self.game.method
        method = method._replace(x_player=method.x_player._replace(mirror=mirror))
        return self._replace(game=self.game._replace(method=method))

    def with_third(self, seat: ThirdSeat) -> "Match":
        """A match in which the method's multiplier player takes this seat."""
        return self._replace(game=self.game._replace(third=seat))

    def with_steps(self, x_step: Scalar, multiplier_step: Scalar) -> "Match":
        """A match for the same states, whose x-player and multiplier player take these steps."""
        method = self.game.method
        assert method.multiplier_player is not None
        method = method._replace(
            x_player=method.x_player._replace(step_size=x_step),
            multiplier_player=method.multiplier_player._replace(step_size=multiplier_step),
        )
        return self._replace(game=self.game._replace(method=method))

    def against(self, objective: Objective) -> "Match":
        """A match whose rounds evaluate a stand-in for f. `problem` and `evaluate` still use f."""
        game = self.game._replace(objective=objective)
        return self._replace(game=game, oracle=FullOracle(objective))

    def smoothness(self, state: MatchState) -> jax.Array | None:
        """The weight rule's estimate of the gradient's Lipschitz constant; None if it has none."""
        estimate = self.game.method.weights.smoothness  # in a user's rule, this may be a field
        return estimate(state.game.rule) if callable(estimate) else None

    def evaluate(self, x: PyTree) -> tuple[jax.Array, PyTree]:
        """f's value and gradient, from scratch."""
        objective = self.problem.objective
        return objective.evaluate(objective.locate(x))

    def at_average(self, state: MatchState) -> tuple[jax.Array, PyTree]:
        """f's value and gradient at the average, from its image if it has one."""
        return self.oracle.objective.evaluate(state.game.average)

    def guess_curvature(self, x: PyTree, gradient: PyTree) -> jax.Array:
        """A first Lipschitz estimate, whose step is about as long as `x` or the set."""
        constraint = self.problem.term.constraint
        radius = 0.0 if constraint is None else constraint.length_scale
        steepness = mirror_of(self.game.method.x_player).dual_norm(gradient)
        size = jnp.maximum(norm(x), jnp.asarray(radius, working_dtype(x)))
        size = where(size > 0, size, 1)
        guess = ratio(steepness + abs(self.problem.term.value(x)) / size, size)
        return where(guess > 0, within_range(guess), 1)

    def init(
        self, start: PyTree, value: jax.Array, gradient: PyTree, curvature: Scalar
    ) -> MatchState:
        """The state before round 1, from f's value and gradient at a feasible start."""
        game = self.game.init(start, gradient, curvature)
        reply, played = tangent(start, value, gradient), Played(start, gradient, 1.0)
        ledger = Ledger.of_round(self.game.seat(game), start, reply, played)
        return MatchState(game, self.oracle.init(start), ledger if self.keeps_ledger else None)

    def round(self, state: MatchState) -> MatchState:
        """Play one round: ask for the query, evaluate f there, and tell the game."""
        question = self.game.ask(state.game)
        oracle, reply = self.oracle.answer(state.oracle, state.game.rounds, question.query)
        game, played = self.game.tell(state.game, question, reply.gradient)
        if state.ledger is None:
            return MatchState(game, oracle, None)
        entries = Ledger.of_round(self.game.seat(game), question.query, reply, played)
        if self.game.method.weights.searches:
            entries = select(played.share > 0, entries, state.ledger)
        entries = optax.tree.cast_like(entries, state.ledger)
        return MatchState(game, oracle, state.ledger.including(entries, played.share))

    def refreshed(self, state: MatchState, due: jax.Array) -> MatchState:
        """The state with the average's image computed anew if `due`, free of gathered rounding."""
        objective, average = self.oracle.objective, state.game.average
        if objective.keeps_images:
            average = jax.lax.cond(due, lambda: objective.locate(average.point), lambda: average)
        return state._replace(game=state.game._replace(average=average))
