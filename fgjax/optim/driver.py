"""The game's round as an optax transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import as_floats
from fgjax.base.vectors import PyTree, norm, select, widened
from fgjax.game.method import Method, suited, uncalled
from fgjax.game.round import Game, GameState
from fgjax.optim.state import OptimizerState, packed, unpacked
from fgjax.penalties.base import Penalty
from fgjax.penalties.joint import join
from fgjax.players import mirror_of
from fgjax.sets.base import ConvexSet

_PROJECT_EVERY = 32  # rounds, in each of which the average strays by at most half a last digit
_PROJECTION_ULPS = 32  # how far a projection's sums may move a point that is already in the set


def transform(
    method: Method, constraint: ConvexSet | None = None, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """Any method that needs only gradients, as an optax optimizer.

    The parameters are the point where the y-player wants the next gradient. An update finishes
    the round with that gradient and returns the way to the next such point, so put it last in a
    chain. After T updates `eval_params` is `fg.play`'s `x` after T rounds, with its guarantee.

    Two things each cost one update before round 1. A start outside the set is first moved to
    where `fg.play` starts. An x-player that moves first on a hint, as in `extragradient` and
    `accelerated_optimistic`, takes its first hint from the gradient at the start.

    Args:
        method: a recipe from `fg.methods`, or an `fg.Method`.
        constraint: a set for the parameters. If it has only a linear oracle, start inside it.
        penalty: a term added to the loss through its proximal map. Leave it out of the gradient.

    >>> optimizer = fg.optim.transform(fg.methods.frank_wolfe(), fg.sets.Simplex())
    >>> params = jnp.array([0.5, 0.5])
    >>> updates, state = optimizer.update(jnp.array([1.0, 2.0]), optimizer.init(params), params)
    >>> fg.optim.eval_params(state, optax.apply_updates(params, updates))
    Array([1., 0.], dtype=float32)
    """
    if not isinstance(method, Method):
        found = (
            uncalled(method) or f"{method!r}. For an optax optimizer, use `fg.optim.accelerate`."
        )
        raise TypeError(f"`method` must be like `fg.methods.nesterov(smoothness)`. Found {found}")
    if method.multiplier_player is not None:
        raise ValueError(
            "`method` has a `multiplier_player`, and `transform` has no coupled term to give it. "
            "Use `fg.optim.constrained`, or `fg.play`."
        )
    if method.weights.searches:
        raise ValueError(
            "`method` searches for its step at trial points, and an optax optimizer sees only "
            "one gradient a step. Use `fg.optim.parameter_free()`, or `fg.minimize`."
        )
    if method.y_player.table_limit is not None:
        raise ValueError(
            "`method` needs the terms of a finite sum, and an optax optimizer sees only one "
            "gradient a step. Use `fg.methods.frank_wolfe()`, or `fg.play` on a `FiniteSum`."
        )
    return optimizer_of(lambda extra_args: method, constraint, penalty)


def optimizer_of(
    method_for: Callable[[dict[str, Any]], Method],
    constraint: ConvexSet | None,
    penalty: Penalty | None,
    takes_complex: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The optimizer that plays `method_for(extra_args)`."""

    def read(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(leaf)
        return leaf if takes_complex and jnp.iscomplexobj(leaf) else as_floats(leaf, "params")

    def seated(point: PyTree, extra_args: dict[str, Any]) -> Game:
        if not jax.tree.leaves(point):  # `optax.tree.map_params` probes with an empty tree
            return Game(method_for(extra_args), join(None, None, point))
        point = optax.tree.real(point)  # only its shapes matter, and terms refuse complex ones
        term = join(constraint, penalty, point)
        return Game(suited(method_for(extra_args), term, point), term)

    def init(params: optax.Params) -> OptimizerState:
        params = jax.tree.map(read, params)
        start = widened(params)
        game = seated(start, {})
        outside = jnp.asarray(False)
        if _has_term(game):
            start = mirror_of(game.method.x_player).start(game.term, start)
            outside = _differs(start, params)
        state = game.init(start, optax.tree.zeros_like(start))
        state = state._replace(weight=optax.tree.real(state.weight))
        waits = outside.astype(jnp.int32) + _waits_for_hint(game, state)
        # Copies: a buffer that appears twice cannot be donated.
        return jax.tree.map(jnp.copy, packed(state._replace(rounds=-waits)))

    def update(
        updates: optax.Updates,
        state: OptimizerState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, OptimizerState]:
        if params is None:
            raise ValueError(
                "An `fg.optim` optimizer needs the current `params`. "
                "Call `optimizer.update(grads, state, params)`."
            )
        if not isinstance(state, OptimizerState):
            raise TypeError(
                f"`state` must come from `init` or `update`. Found a {type(state).__name__}. "
                "Call `optimizer.update(grads, state, params)` in that order."
            )
        if not jax.tree.leaves(params):  # a group of `optax.partition` may be empty
            return updates, state
        game = seated(state.average, extra_args)
        updates = jax.tree.map(jnp.asarray, updates)
        gradient = optax.tree.cast_like(updates, state.average)
        after, query = _advanced(game, unpacked(state), gradient)
        return optax.tree.cast_like(optax.tree.sub(query, params), updates), packed(after)

    return optax.GradientTransformationExtraArgs(init, update)


def _advanced(game: Game, state: GameState, gradient: PyTree) -> tuple[GameState, PyTree]:
    """The state after one more gradient, and the next query."""
    if state.last_gradient is not None:
        # `init` had no gradient at the start to give to the game. This may be it.
        at_start = state.rounds <= -_waits_for_hint(game, state)
        state = state._replace(
            last_gradient=select(at_start, gradient, state.last_gradient),
            mean_gradient=None
            if state.mean_gradient is None
            else select(at_start, gradient, state.mean_gradient),
        )

    if not (_has_term(game) or _waits_for_hint(game, state)):
        after = _played(game, state, gradient)
        return after, game.ask(after).query

    def begun(state: GameState) -> GameState:
        return state._replace(rounds=jnp.maximum(state.rounds, 0))

    waited = state._replace(rounds=state.rounds + 1)
    after = select(state.rounds < 0, waited, _played(game, begun(state), gradient))
    return after, select(after.rounds < 0, after.average, game.ask(begun(after)).query)


def _played(game: Game, state: GameState, gradient: PyTree) -> GameState:
    """One round. Where the x-player projects anyway, so now and then does the average."""
    state, _ = game.tell(state, game.ask(state), gradient)
    constraint, method = game.term.constraint, game.method
    projects = hasattr(constraint, "project") and mirror_of(method.x_player).is_euclidean
    if not projects or method.is_projection_free:
        return state
    # Late in a run the small entries still move while the large ones round back, and that adds up.
    due = state.rounds % _PROJECT_EVERY == 0
    return state._replace(average=jax.lax.cond(due, _projected, _kept, constraint, state.average))


def _projected(constraint: ConvexSet, point: PyTree) -> PyTree:
    return constraint.project(point)


def _kept(constraint: ConvexSet, point: PyTree) -> PyTree:
    return point


def _has_term(game: Game) -> bool:
    return game.term.constraint is not None or game.term.penalty is not None


def _waits_for_hint(game: Game, state: GameState) -> int:
    """1 if round 1's query depends on the gradient at the start."""
    return int(state.last_gradient is not None and not game.method.x_player.prescient)


def _differs(start: PyTree, params: PyTree) -> jax.Array:
    """Whether the start is farther from the parameters than a projection's rounding explains."""
    pairs = zip(jax.tree.leaves(start), jax.tree.leaves(params), strict=True)
    rounding = max(
        max(_PROJECTION_ULPS * jnp.finfo(a.dtype).eps, jnp.finfo(b.dtype).eps) for a, b in pairs
    )
    return norm(optax.tree.sub(start, params)) > float(rounding) * norm(start)
