"""Training under constraints: any optimizer in the x seat, against a multiplier player."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import as_point, every, like, positive
from fgjax.base.node import Condition, enforce, static
from fgjax.base.vectors import (
    PyTree,
    Scalar,
    all_finite,
    clip,
    mix,
    norm,
    ratio,
    select,
    where,
    widened,
)
from fgjax.game.learner import Absent
from fgjax.game.method import Method
from fgjax.game.round import Game
from fgjax.game.seats import negative
from fgjax.optim.composition import states_in
from fgjax.optim.settings import number, schedule
from fgjax.optim.state import ConstrainedState
from fgjax.penalties.joint import Term, join, naming
from fgjax.players import STEPS, Player, Seat, Traits, View
from fgjax.sets import ConvexSet, NonNegative
from fgjax.weights import uniform

_HINT_SHARE = 0.5  # of the latest values in the hint: it more than halves their jitter, a step late
_FIRST_GAIN = 0.01  # the first violation is the largest, and the model has had no time to answer it
_LEAST_GAIN = 1e-4  # from which the whole rate is back within a hundred calm steps
_GAIN_STEP = 0.1  # the logarithm of the gain's rise in a calm step
_MOST_FALL = 2  # in such rises, so that one outlier costs little
_NON_NEGATIVE = NonNegative()
_CALL = "`optimizer.update(grads, state, params, constraints=c)`"


class _Memory(NamedTuple):
    multipliers: PyTree
    centre: PyTree  # where plain ascent would be
    hint: PyTree  # the mean of the latest losses
    gain: jax.Array  # the share of the rate that is in use


class _Ascent(Player):
    """Optimistic OMD, whose hint counts many times, and whose step shrinks while its moves jump."""

    traits = Traits(STEPS)
    reads: ClassVar[tuple[str, ...]] = ()
    rate: Scalar
    optimism: Scalar
    jitter: Scalar
    is_separable: bool = static()

    def init(self, start: PyTree) -> _Memory:
        """No hint, and a cautious step."""
        gain = jnp.full_like(norm(start), 1 if self.jitter is None else _FIRST_GAIN)
        return _Memory(start, start, optax.tree.zeros_like(start), gain)

    def move(self, seat: Seat, view: View, state: _Memory) -> PyTree:
        """Play the multipliers that the last update reached."""
        return state.multipliers

    def update(self, seat: Seat, view: View, state: _Memory) -> _Memory:
        """Step against the losses that are finite, and then ahead against the hint."""
        is_known = jax.tree.map(jnp.isfinite, view.loss)
        loss = jax.tree.map(where, is_known, view.loss, state.hint)
        step, hint = self.rate * state.gain, mix(state.hint, loss, _HINT_SHARE)
        centre = seat.step(optax.tree.scale(step, loss), state.centre, 1.0)
        move = seat.step(optax.tree.scale(self.optimism * step, hint), centre, 1.0)
        if self.is_separable:  # other sets move all entries together, so there the hint stands in
            move = jax.tree.map(where, is_known, move, state.multipliers)
            centre = jax.tree.map(where, is_known, centre, state.centre)
        after = _Memory(move, centre, hint, self._gain(state, move))
        is_news = optax.tree.sum(is_known) > 0
        return select(is_news & all_finite(after), after, state)

    def _gain(self, state: _Memory, move: PyTree) -> jax.Array:
        if self.jitter is None:
            return jnp.ones_like(state.gain)
        size = jnp.maximum(norm(move), norm(state.multipliers))
        jump = ratio(norm(optax.tree.sub(move, state.multipliers)), size)
        change = _GAIN_STEP * jnp.maximum(1 - (jump / self.jitter) ** 2, -_MOST_FALL)
        return clip(state.gain * jnp.exp(change), _LEAST_GAIN, 1).astype(state.gain.dtype)


def constrained(
    optimizer: optax.GradientTransformation,
    first_multipliers: PyTree,
    rate: optax.ScalarOrSchedule,
    multiplier_set: ConvexSet | None = _NON_NEGATIVE,
    *,
    optimism: Scalar = 10.0,
    jitter: Scalar = 0.15,
) -> optax.GradientTransformationExtraArgs:
    """Train under the constraints c(params) ≤ 0, or for the worst of several losses.

    Differentiate `loss + multipliers @ c`, with the `multipliers(state)` of the moment, and call
    `update(grads, state, params, constraints=c)`. With Π the projection on `multiplier_set`:

        u = Π(u + η·c);  m = (m + c)/2;  multipliers = Π(u + optimism·η·m)

    The step η starts at a hundredth of `rate` and rises to it, but falls again while the
    multipliers jump. So too high a rate does little harm. An entry of c that is not finite is
    ignored.

    Args:
        optimizer: what trains the parameters: one of `fg.optim`, or any of optax's. It receives
            any further extra arguments.
        first_multipliers: a pytree shaped like c, usually of zeros. It is projected into the set.
        rate: the longest step η: a number or a schedule. Try 1 if the loss and c are of size 1.
        multiplier_set: `NonNegative()` for c ≤ 0; None for c = 0; a `Box` with lower bounds of 0
            and −inf for some of each; `Simplex()` to minimise the largest entry of c.
        optimism: how many steps the multipliers look ahead, which damps their oscillation.
        jitter: the share of their size by which the multipliers may change in a step before η
            falls. With None, η is `rate`; with `optimism=0` too, this is plain ascent.

    >>> optimizer = fg.optim.constrained(optax.sgd(0.1), 0.0, rate=0.1)
    >>> def step(carry, _):  # minimise x² for 1 − x ≤ 0
    ...     x, state = carry
    ...     gradient = 2 * x - fg.optim.multipliers(state)
    ...     updates, state = optimizer.update(gradient, state, x, constraints=1 - x)
    ...     return (x + updates, state), None
    >>> (x, state), _ = jax.lax.scan(step, (0.0, optimizer.init(0.0)), length=400)
    >>> print(x.round(3), fg.optim.multipliers(state).round(3))
    1.0 2.0
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be like `optax.adam(0.001)`. Found {optimizer!r}.")
    inner = optax.with_extra_args_support(optimizer)
    first = widened(as_point(first_multipliers, "first_multipliers"))
    term = _term(multiplier_set, first)
    rates, optimism = schedule(rate, "rate"), number(optimism, "optimism")
    jitter = None if jitter is None else number(jitter, "jitter", positive)

    def player(rounds: Scalar) -> _Ascent:
        return _Ascent(rates(rounds), optimism, jitter, term.is_separable)

    def init(params: optax.Params) -> ConstrainedState:
        # Copies: a buffer that appears twice cannot be donated.
        memory = jax.tree.map(jnp.copy, player(0).init(term.nearest(first)))
        return _packed(inner.init(params), jnp.zeros((), jnp.int32), memory)

    def update(
        updates: optax.Updates,
        state: ConstrainedState,
        params: optax.Params | None = None,
        *,
        constraints: PyTree = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ConstrainedState]:
        if not isinstance(state, ConstrainedState):
            raise TypeError(f"Found a {type(state).__name__} as `state`. Call {_CALL}.")
        values = _checked(constraints, state.multipliers)
        game = Game(Method(player(state.rounds), Absent(), uniform()), term)
        memory = _Memory(state.multipliers, **state.memory)
        before = game.init(state.multipliers, None)._replace(rounds=state.rounds, x_state=memory)
        after, _ = game.tell(before, game.ask(before), negative(values))
        updates, inner_state = inner.update(updates, state.inner_state, params, **extra_args)
        return updates, _packed(inner_state, after.rounds, after.x_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _packed(inner_state: Any, rounds: jax.Array, memory: _Memory) -> ConstrainedState:
    rest = {"centre": memory.centre, "hint": memory.hint, "gain": memory.gain}
    return ConstrainedState(inner_state, rounds, memory.multipliers, rest)


def _term(multiplier_set: Any, first: PyTree) -> Term:
    if not optax.tree.size(first):
        raise ValueError("`first_multipliers` is empty. Pass `jnp.zeros(k)` for k constraints.")
    is_finite = every(lambda x: abs(x) < jnp.inf, first)
    enforce("fg.optim", iter([Condition(is_finite, "`first_multipliers` must be finite.", first)]))
    if not (multiplier_set is None or isinstance(multiplier_set, ConvexSet)):
        raise TypeError(
            "`multiplier_set` must be a set such as `fg.sets.Simplex()`, or None for equations. "
            f"Found {multiplier_set!r}."
        )
    with naming("multiplier_set"):
        term = join(multiplier_set, None, first)
    if not term.has_prox:
        raise ValueError("`multiplier_set` has only a linear oracle. Give it a `project`.")
    return term


def _checked(constraints: PyTree, multipliers: PyTree) -> PyTree:
    cure = f"Call {_CALL}, where c holds the constraints' values at `params`."
    if constraints is None:
        raise ValueError(f"`constraints=` is missing. {cure}")
    try:
        return like(constraints, multipliers, "constraints", "first_multipliers")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{error} {cure}") from None


def multipliers(state: optax.OptState) -> PyTree:
    """The multipliers to use in the next gradient, shaped like `first_multipliers`.

    Args:
        state: the state of `constrained`, inside any optax wrappers. With Flax NNX it is
            `optimizer.opt_state`.

    >>> worst = fg.optim.constrained(optax.adam(0.01), jnp.zeros(4), 0.1, fg.sets.Simplex())
    >>> print(fg.optim.multipliers(worst.init(jnp.zeros(3))))
    [0.25 0.25 0.25 0.25]
    """
    found = [each for each, _ in states_in(state, ConstrainedState)]
    if len(found) != 1:
        raise ValueError(
            f"`state` must hold one `fg.optim.constrained` optimizer, but holds {len(found)}. Pass "
            "its state, or with Flax NNX `optimizer.opt_state`."
        )

    def is_box(node: Any) -> bool:  # Flax puts one around each array
        return hasattr(node, "__jax_array__")

    return jax.tree.map(lambda box: jax.tree.leaves(box)[0], found[0].multipliers, is_leaf=is_box)
