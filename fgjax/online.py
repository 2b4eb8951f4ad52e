"""The weighted online protocol: one player against a stream of losses.

In round t the player moves to z_t and pays α_t·(ℓ_t(z_t) + ψ(z_t)). A loss is a vector c_t, for
ℓ_t(z) = ⟨c_t, z⟩, or is `loss(z, data_t)`, of which the player is told the gradient at its move.
The penalty ψ is never linearised. So ½‖z − d‖² is best given as c = −d with `SquaredL2(1.0)`:
the players that follow the leader then need no bounded set, and have logarithmic regret.

`play` scans a whole stream. `init`, `move` and `step` go one round at a time; they are pure, and
work under `jax.jit`, `jax.vmap` and `jax.grad`.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.checks import as_data, as_point, like
from fgjax.base.closures import arrays_of
from fgjax.base.convert import as_pytree
from fgjax.base.joining import joining
from fgjax.base.limits import MAX_BYTES
from fgjax.base.node import Node
from fgjax.base.precision import at_full_precision
from fgjax.base.records import as_record
from fgjax.base.vectors import PyTree, mix, where, widened, working_dtype
from fgjax.game.learner import Learner, Memory, require_affine, seated
from fgjax.objectives.base import Function, traced_function
from fgjax.penalties.base import Penalty
from fgjax.players import Player
from fgjax.sets.base import ConvexSet
from fgjax.weights import WeightRule

__all__ = ["Run", "State", "init", "move", "play", "step"]


class State(Node):
    """A learner between rounds, a pytree. Read it through its properties."""

    _learner: Learner
    _loss: Any
    _z0: PyTree  # for its dtypes
    _comparator: PyTree
    _memory: Memory
    _excess: jax.Array  # the mean of loss(z_t) − loss(comparator), where both are given

    @property
    def rounds(self) -> jax.Array:
        """How many rounds have been played."""
        return self._memory.game.rounds

    @property
    def last_move(self) -> PyTree:
        """The move of the latest round; before any, the start."""
        return optax.tree.cast_like(self._learner.point(self._memory.game.last_move), self._z0)

    @property
    def average(self) -> PyTree:
        """The weighted average of the moves."""
        return optax.tree.cast_like(self._memory.game.average, self._z0)

    @property
    def average_regret(self) -> jax.Array:
        """`regret` divided by the total weight. Prefer it with geometric weights."""
        learner, memory, comparator = self._learner, self._memory, self._comparator
        if self._loss is None or comparator is None:
            regret = learner.average_regret(memory, comparator)
        else:
            regret = self._excess + (memory.ledger.penalty - learner.seat.value(comparator))
        return where(memory.game.rounds == 0, 0, regret)

    @property
    def regret(self) -> jax.Array:
        """All that the player has paid, less what the comparator would have.

        Without a comparator it is against the best fixed move, and inf if there is none. For a
        `loss` function that is the regret on its tangents, which bounds the true one from above.
        """
        return self.average_regret / self._memory.game.weight.inverse_total


class Run(Node):
    """The result of `play`, a pytree.

    Attributes:
        average: the weighted average of the moves.
        regret: the weighted regret; see `State.regret`.
        average_regret: that over the total weight.
        history: for each key in `record`, an array whose row t − 1 is for round t.
        state: the learner after the last round, to go on from with `move` and `step`.
    """

    average: PyTree
    regret: jax.Array
    average_regret: jax.Array
    history: dict[str, PyTree]
    state: State


def init(
    player: Player,
    z0: PyTree,
    *,
    loss: Callable[[PyTree, Any], Any] | None = None,
    weights: WeightRule | None = None,
    constraint: ConvexSet | None = None,
    penalty: Penalty | None = None,
    comparator: PyTree = None,
) -> State:
    """A learner that has seen no loss yet. An optimistic player's first guess is 0.

    Args:
        player: one of `fg.players`, except `lazy_ftl`.
        z0: the start, any pytree. It is projected into the set; where the set has only a linear
            oracle it must be feasible.
        loss: a convex function `loss(z, data)`. By default the data is itself the loss vector. A
            prescient player needs a `loss` that is linear in z.
        weights: one of `fg.weights` that does not adapt; by default `uniform()`.
        constraint: one of `fg.sets`.
        penalty: ψ, one of `fg.penalties`, paid in every round.
        comparator: the point that regret is measured against; by default the best fixed move.

    >>> state = fg.online.init(fg.players.omd(0.5), [3.0, 4.0], constraint=fg.sets.L2Ball(1.0))
    >>> print(state.average)
    [0.6 0.8]
    """
    z0 = as_point(z0, "z0")
    z = widened(z0)
    learner = seated("player", player, weights, constraint, penalty, z)
    loss = None if loss is None else as_pytree(loss, "loss")
    comparator = None if comparator is None else like(comparator, z, "comparator", "z0")
    learner, z0, memory = _init(learner, z0)
    return State(learner, loss, z0, comparator, memory, jnp.zeros((), working_dtype(z)))


def move(state: State, *, hint: PyTree = None) -> PyTree:
    """The move that the player makes in the next `step`, if that is given the same `hint`.

    >>> state = fg.online.init(fg.players.optimistic_omd(0.5), 0.0)
    >>> print(fg.online.move(state, hint=2.0))
    -1.0
    """
    if state._learner.player.prescient:
        raise ValueError(
            "A prescient player moves only after it has seen the loss. Call `step`, then read "
            "`state.last_move`."
        )
    hint = None if hint is None else _as_hint(state, hint, "hint")
    return optax.tree.cast_like(_move(state._learner, state._memory, hint), state._z0)


def step(state: State, data: Any, *, hint: PyTree = None) -> State:
    """Play one round: the player moves, and then pays and learns the loss.

    Args:
        state: from `init` or an earlier `step`.
        data: the loss vector, or the second argument of `loss`.
        hint: an optimistic player's guess at this round's loss vector, in place of its own.

    >>> state = fg.online.init(fg.players.ftl(), 0.0, penalty=fg.penalties.SquaredL2(1.0))
    >>> for target in [1.0, 2.0, 6.0]:  # the losses are (z − target)²/2
    ...     state = fg.online.step(state, -target)
    >>> print(fg.online.move(state))
    3.0
    """
    hint = None if hint is None else _as_hint(state, hint, "hint")
    if state._loss is None:
        return _step(state, like(data, state._memory.game.average, "data", "z0"), hint)
    data = _as_data(data)
    return _step(_traced(state, data), arrays_of(data), hint)._replace(_loss=state._loss)


def play(
    player: Player,
    z0: PyTree,
    data: Any,
    *,
    loss: Callable[[PyTree, Any], Any] | None = None,
    weights: WeightRule | None = None,
    constraint: ConvexSet | None = None,
    penalty: Penalty | None = None,
    comparator: PyTree = None,
    hints: PyTree = None,
    record: Iterable[str] = (),
    max_bytes: int = MAX_BYTES,
) -> Run:
    """Play one round for each row of `data`, in one `lax.scan`.

    The other arguments are those of `init`. An invalid traced parameter makes the results NaN.

    Args:
        data: the loss vectors, or the second arguments of `loss`, stacked along a first axis.
        hints: an optimistic player's guess at each loss vector, stacked likewise.
        record: what to keep of each round: any of "move", "average", "regret", "average_regret".
        max_bytes: the most memory that `record` may take.

    >>> losses = jnp.tile(jnp.array([[0.0, 1.0]]), (100, 1))  # the first expert is always right
    >>> hedge = fg.players.omd(1.0, fg.mirrors.Entropy())
    >>> run = fg.online.play(hedge, [0.5, 0.5], losses, constraint=fg.sets.Simplex())
    >>> print(f"{run.regret:.2f}", run.state.last_move.round(2))
    0.96 [1. 0.]
    """
    state = init(
        player, z0, loss=loss, weights=weights, constraint=constraint, penalty=penalty,
        comparator=comparator,
    )  # fmt: skip
    z, number, given = state._memory.game.average, state._excess, state._loss
    data = as_point(data, "data") if loss is None else _as_data(data)
    rounds = _length(data, "data")
    if loss is None:
        data = jax.vmap(lambda row: like(row, z, "data[t]", "z0"))(data)
    else:
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.typeof(x).dtype), data)
        state, data = _traced(state, row), arrays_of(data)
    if hints is not None:
        hints = as_point(hints, "hints")
        if (length := _length(hints, "hints")) != rounds:
            raise ValueError(f"`hints` has {length} rows, but `data` has {rounds}.")
        hints = jax.vmap(lambda row: _as_hint(state, row, "hints[t]"))(hints)
    rows = {"move": state._z0, "average": state._z0, "regret": number, "average_regret": number}
    run = _play(state, data, hints, as_record(record, rows, rounds, max_bytes))
    return run._replace(state=run.state._replace(_loss=given))


def _as_data(data: Any) -> Any:
    """A list of numbers as one array, in which integer labels stay integers."""
    is_listed = isinstance(data, list) and all(map(np.isscalar, jax.tree.leaves(data)))
    return as_data(np.asarray(data) if is_listed else data, "data")


def _length(stream: PyTree, name: str) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(stream)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            f"Every array in `{name}` must have one row a round. "
            f"Found the shapes {jax.tree.map(np.shape, stream)}."
        )
    return lengths.pop()[0]


def _as_hint(state: State, hint: PyTree, name: str) -> PyTree:
    if not state._learner.player.takes_hint:
        raise ValueError(
            f"`{name}` was given, but only an optimistic player takes a hint. "
            "Use `optimistic_ftl`, `optimistic_ftrl` or `optimistic_omd`."
        )
    return like(hint, state._memory.game.average, name, "z0")


@at_full_precision
def _traced(state: State, data: Any) -> State:
    """The state with `loss` as a program, so that an equal one does not compile again."""
    z = state._memory.game.average
    return state._replace(_loss=traced_function(state._loss, z, (data,), "loss").closure)


@jax.jit
@at_full_precision
def _init(learner: Learner, z0: PyTree) -> tuple[Learner, PyTree, Memory]:
    learner = learner.in_precision(z0)
    start = learner.start(widened(z0))
    return learner, optax.tree.zeros_like(z0), learner.init(start, optax.tree.zeros_like(start))


@jax.jit
@at_full_precision
def _move(learner: Learner, memory: Memory, hint: PyTree) -> PyTree:
    return learner.point(learner.with_hint(hint).ask(memory).move)


@jax.jit
@at_full_precision
def _step(state: State, data: Any, hint: PyTree) -> State:
    learner, memory = state._learner.with_hint(hint), state._memory
    question = learner.ask(memory)
    if state._loss is None:
        question = learner.foresee(memory, question, data)
        return state._replace(_memory=learner.tell(memory, question, data))
    loss = Function(state._loss, data)
    if learner.player.prescient:
        require_affine(loss, memory.game.average, "player", "loss")
        question = learner.foresee(memory, question, jax.grad(loss)(memory.game.average))
    paid, gradient = jax.value_and_grad(loss)(learner.point(question.move))
    state = state._replace(_memory=learner.tell(memory, question, gradient))
    if state._comparator is None:
        return state
    share = state._memory.game.weight.share
    return state._replace(_excess=mix(state._excess, paid - loss(state._comparator), share))


@functools.partial(jax.jit, static_argnums=3)
@joining()
@at_full_precision
def _play(state: State, data: Any, hints: PyTree, record: tuple[str, ...]) -> Run:
    def round(state: State, row: Any) -> tuple[State, dict[str, PyTree]]:
        state = _step(state, *row)
        return state, {key: getattr(state, "last_move" if key == "move" else key) for key in record}

    state, history = jax.lax.scan(round, state, (data, hints))
    return Run(state.average, state.regret, state.average_regret, history, state)
