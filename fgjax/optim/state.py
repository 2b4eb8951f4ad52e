"""What an optimizer saves, and how to read the solution out of it.

Checkpoints hold this layout, so it is translated to and from the game's own state by name.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.vectors import PyTree, ravel
from fgjax.game.round import GameState, Move
from fgjax.optim.composition import states_in, warn_unless_last
from fgjax.optim.leaves import by_path
from fgjax.weights import Weight

# The key in `memory` of each part of the game's state. Saved keys must never change.
_KEYS = {
    "last_move": "move",
    "start": "start",
    "last_query": "query",
    "last_gradient": "gradient",
    "mean_gradient": "mean_gradient",
    "x_state": "x_player",
    "y_state": "y_player",
    "rule": "weights",
}


class OptimizerState(NamedTuple):
    """The state of the averaging optimizers in `fg.optim`. By default floats are at least float32.

    Attributes:
        rounds: t, the rounds played, as int32. Below 0 it counts the updates still to come before
            round 1, which move an infeasible start into the set or fetch a first hint.
        share: α_t/A_t.
        inverse_total: 1/A_t.
        average: the weighted average of the x-player's moves, shaped like the parameters.
        memory: only what the method needs, out of `"move"` (the x-player's last), `"start"`,
            `"query"`, `"gradient"` (the last), `"mean_gradient"`, and the own states of
            `"x_player"`, `"y_player"` and `"weights"`.
    """

    rounds: jax.Array
    share: jax.Array
    inverse_total: jax.Array
    average: PyTree
    memory: dict[str, Any]


class ConstrainedState(NamedTuple):
    """The state of `constrained`. Floats are at least float32.

    Attributes:
        inner_state: the state of the optimizer that trains the parameters.
        rounds: the updates so far, as int32.
        multipliers: those for the next gradient.
        memory: `"centre"`, the multipliers before they look ahead; `"hint"`, minus the mean of the
            latest constraint values; and `"gain"`, the share of `rate` that is in use.
    """

    inner_state: Any
    rounds: jax.Array
    multipliers: PyTree
    memory: dict[str, Any]


def packed(game: GameState) -> OptimizerState:
    """The game's state in the saved layout."""
    parts = game._replace(last_move=game.last_move and game.last_move.held)._asdict()
    memory = {key: parts[name] for name, key in _KEYS.items() if parts[name] is not None}
    share, inverse_total = game.weight
    return OptimizerState(game.rounds, share, inverse_total, game.average, memory)


def unpacked(state: OptimizerState) -> GameState:
    """The saved layout as the game's state."""
    parts: dict[str, Any] = {name: state.memory.get(key) for name, key in _KEYS.items()}
    if parts["last_move"] is not None:
        parts["last_move"] = Move(parts["last_move"], None)
    weight = Weight(state.share, state.inverse_total)
    return GameState(rounds=state.rounds, weight=weight, average=state.average, **parts)


def eval_params(state: optax.OptState, params: optax.Params) -> optax.Params:
    """The parameters to evaluate and to keep: the weighted average of the x-player's moves.

    They are feasible from the first step on, and have the structure and dtypes of `params`.
    It warns if the optimizer is not last in its chain, since the average is then not to be trusted.

    Args:
        state: the state of an `fg.optim` optimizer, inside any optax wrappers.
        params: the training parameters, or the Flax NNX model that holds them. Leaves that other
            optimizers own are taken from here, as all are if `constrained` wraps one of optax's.

    >>> params = {"w": jnp.array([3.0, 4.0]), "b": jnp.array(7.0)}
    >>> bounded = fg.optim.accelerated_sgd(0.1, constraint=fg.sets.L2Ball(1.0))
    >>> optimizer = optax.partition({"w": bounded, "b": optax.sgd(0.1)}, {"w": "w", "b": "b"})
    >>> fg.optim.eval_params(optimizer.init(params), params)
    {'b': Array(7., dtype=float32...), 'w': Array([0.6, 0.8], dtype=float32)}
    """
    averages = []
    for found, later in states_in(state, OptimizerState):
        warn_unless_last(found.average, later)
        averages.append(found.average)
    if not averages and not any(states_in(state, ConstrainedState)):
        raise ValueError(
            "`state` holds no `fg.optim` optimizer. Call `eval_params(state, params)` in that "
            "order, and restore a checkpoint into the structure that `init` returns."
        )
    leaves = by_path(params)
    size = sum(map(jnp.size, leaves.values()))
    for average in averages:
        if () not in leaves and getattr(average, "shape", None) == (size,):  # `optax.flatten`
            average = ravel(jax.tree.map(jnp.asarray, params))[1](average)
        for path, leaf in by_path(average).items():
            if path not in leaves or jnp.shape(leaves[path]) != leaf.shape:
                raise ValueError(
                    f"`state` has a parameter{jax.tree_util.keystr(path)} of shape {leaf.shape}, "
                    "but `params` does not. Pass the parameters that the optimizer trains; with "
                    "Flax NNX, the model or `nnx.state(model, nnx.Param)`."
                )
            # A copy, which outlives a step that donates the state.
            leaves[path] = jnp.array(leaf, jnp.result_type(leaves[path]))
    return jax.tree.unflatten(jax.tree.structure(params), leaves.values())
