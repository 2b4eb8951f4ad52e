"""The no-regret learners. Each is written once, for any seat.

A loss is a vector c, standing for ⟨c, z⟩ + h(z) with the seat's own h. The bounds below are on the
weighted regret against any fixed z*, for a constant step size and a 1-strongly convex mirror with
divergence D. Moves are measured in the mirror's norm, and losses in its dual.

The players and their names are those of Wang, Abernethy and Levy, "No-Regret Dynamics in the
Fenchel Game". The examples play them alone, with `fg.online`.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import jax

from fgjax.base.checks import as_count, as_floats, like, non_negative
from fgjax.base.limits import MAX_BYTES
from fgjax.base.node import Condition, Node, inherit_no_default, static
from fgjax.base.vectors import PyTree, Scalar, mix, select
from fgjax.mirrors import Euclidean, Mirror
from fgjax.weights.base import Weight, at_round

__all__ = [
    "Player",
    "Seat",
    "View",
    "best_response",
    "ftl",
    "ftl_plus",
    "ftrl",
    "ftrl_plus",
    "lazy_ftl",
    "omd",
    "omd_plus",
    "optimistic_ftl",
    "optimistic_ftrl",
    "optimistic_omd",
]


class Seat(Protocol):
    """A player's side of the game, which solves two kinds of subproblem for it."""

    def respond(self, loss: PyTree) -> PyTree:
        """The minimiser of ⟨loss, z⟩ + h(z)."""

    def step(self, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        """The minimiser of ⟨loss, z⟩ + h(z) + inverse_step·D(z, centre)."""


class View(NamedTuple):
    """What a player knows in a round. Losses and moves are pytrees, to be combined linearly.

    Attributes:
        round: t, from 1.
        weight: the weight of this round.
        last_weight: the weight of round t − 1.
        start: the move to start from.
        last_move: the player's own last move.
        last_loss: the loss of round t − 1; in round 1, the loss at the start.
        mean_loss: the weighted mean of the losses before this round.
        loss: this round's loss, if the player is prescient or is being updated.
    """

    round: jax.Array
    weight: Weight
    last_weight: Weight
    start: PyTree
    last_move: PyTree
    last_loss: PyTree
    mean_loss: PyTree
    loss: PyTree = None

    def mean_with(self, loss: PyTree) -> PyTree:
        """The mean loss, were `loss` this round's."""
        return mix(self.mean_loss, loss, self.weight.share)


Hint = Callable[[View], PyTree]


class Traits(NamedTuple):
    """What a player's class declares about its code. A player need declare nothing.

    Attributes:
        calls: which of the seat's methods, "respond" and "step", it calls. If None, fgjax finds
            out by tracing the player.
        algorithm: the function of `fg.players` whose moves it makes, such as "omd_plus", or None.
            The weight rules that adapt are each derived for one pair of these.
    """

    calls: tuple[str, ...] | None = None
    algorithm: str | None = None


RESPONDS, STEPS = ("respond",), ("step",)


class Player(Node):
    """The base of players. Subclass it, declare numbers as fields, and write `move`.

    A player that needs more memory than a `View` also writes `init` and `update`.

    Attributes:
        prescient: whether `move` sees this round's loss, so that the player moves second.
        reads: the parts of the view that are kept for it between rounds.
        mirror: the geometry of its steps; None is Euclidean. Declare it as a field to set it.
        hint: its guess at the next loss, as a function of the view. A player that declares it as
            a field also takes the hints given to `fg.online`.
        traits: its `Traits`. A subclass that rewrites `init`, `move` or `update` inherits none.

    >>> class HalfOptimistic(fg.players.Player):
    ...     def move(self, seat, view, state):
    ...         guess = optax.incremental_update(view.last_loss, view.mean_loss, 0.5)
    ...         return seat.respond(view.mean_with(guess))
    >>> run = fg.online.play(HalfOptimistic(), 0.0, [-4.0, 0.0], penalty=fg.penalties.SquaredL2(1))
    >>> print(fg.online.move(run.state).round(3))  # the mean of 4, 0 and the guess, 1
    1.667
    """

    prescient: ClassVar[bool] = False
    reads: ClassVar[tuple[str, ...]] = ("start", "last_move", "last_loss", "mean_loss")
    # Not annotated, since that would fix their place among a subclass's fields.
    mirror = cast(Any, None)
    hint = cast(Any, None)
    traits = Traits()

    def __init_subclass__(cls) -> None:
        inherit_no_default(cls, "mirror", "hint")
        # Traits describe code, so they count only from classes at or before the one that wrote it.
        for base in cls.__mro__:
            if vars(base).keys() & {"traits", "init", "move", "update"}:
                cls.traits = vars(base).get("traits", Traits())
                break
        super().__init_subclass__()

    @property
    def takes_hint(self) -> bool:
        """Whether `hint` is one of its fields."""
        return "hint" in vars(self)

    @property
    def table_limit(self) -> int | None:
        """The bytes allowed for a table of gradients, if it refreshes one term of a sum a round."""
        return None

    def init(self, start: PyTree) -> Any:
        """The player's own state."""
        return None

    def move(self, seat: Seat, view: View, state: Any) -> PyTree:
        """This round's move."""
        raise NotImplementedError

    def update(self, seat: Seat, view: View, state: Any) -> Any:
        """The state after seeing `view.loss`."""
        return state

    def next_way(self, round: jax.Array, weight: Weight, way: PyTree, change: PyTree) -> PyTree:
        """How far an x-player expects to move next, which a prescient multiplier player is told.

        It has just moved by `way`, and f's gradient has changed by `change`, or None unless the
        player reads its last loss. By default it expects to move as far again.
        """
        return way


class Leader(Player):
    """The base of the players that minimise a mean of losses."""

    reads: ClassVar[tuple[str, ...]] = ("mean_loss",)


class Stepper(Player):
    """The base of the players that take a step of a given size in a mirror."""

    step_size: Scalar
    mirror: Any

    def normalised(self) -> dict[str, Any]:
        """Check the step size's shape, and fill in the Euclidean mirror."""
        if callable(self.step_size):
            raise TypeError("`step_size` is a function. Pass a number, or an array of one a round.")
        step_size = as_floats(self.step_size, "step_size")
        shape = () if isinstance(step_size, float) else getattr(step_size, "shape", (0,))
        if len(shape) > 1 or shape == (0,):
            raise ValueError(
                f"`step_size` must be a number, or an array of one a round. Found {step_size!r}."
            )
        mirror = Euclidean() if self.mirror is None else self.mirror
        if not isinstance(mirror, Mirror):
            raise TypeError(f"`mirror` must be like `fg.mirrors.Entropy()`. Found {mirror!r}.")
        return {"step_size": step_size, "mirror": mirror}

    def conditions(self) -> Iterator[Condition]:
        """The step is not negative, and the mirror can take it."""
        yield non_negative(self.step_size, "step_size")
        yield Condition(
            not self.mirror.anchored or "start" in self.reads,
            "this `mirror` only steps from a fixed centre. Use an FTRL player.",
        )

    def _inverse_step(self, view: View, inverse_weight: Scalar) -> Scalar:
        return inverse_weight / at_round(self.step_size, view.round)


def _guess(hint: Hint | None, view: View) -> PyTree:
    if hint is None:
        return view.last_loss
    return like(hint(view), view.last_loss, "hint(view)", "view.last_loss")


def _checked(hint: Any) -> Hint | None:
    if hint is not None and not callable(hint):
        raise TypeError(
            f"`hint` must be a function of the view, such as `lambda view: view.mean_loss`. Found "
            f"{hint!r}. For one hint a round, write `lambda view: hints[view.round - 1]`."
        )
    return hint


class BestResponse(Leader):
    """argmin ℓ_t."""

    traits = Traits(RESPONDS, "best_response")
    prescient: ClassVar[bool] = True
    reads: ClassVar[tuple[str, ...]] = ()

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Minimise this round's loss."""
        return seat.respond(view.loss)


class FTL(Leader):
    """argmin Σ_{s<t} α_s ℓ_s."""

    traits = Traits(RESPONDS, "ftl")

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Minimise the mean of the past losses; in round 1, play the start."""
        return select(view.round == 1, view.start, seat.respond(view.mean_loss))


class LazyFTL(FTL):
    """FTL whose gradient is a table with one term refreshed a round."""

    traits = Traits(RESPONDS, "lazy_ftl")
    max_bytes: int = static(default=MAX_BYTES)

    @property
    def table_limit(self) -> int:
        """The bytes allowed for the table."""
        return self.max_bytes


class FTLPlus(Leader):
    """argmin Σ_{s≤t} α_s ℓ_s."""

    traits = Traits(RESPONDS, "ftl_plus")
    prescient: ClassVar[bool] = True

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Minimise the mean of the past losses and this round's."""
        return seat.respond(view.mean_with(view.loss))


class OptimisticFTL(Leader):
    """argmin α_t m_t + Σ_{s<t} α_s ℓ_s."""

    traits = Traits(RESPONDS, "optimistic_ftl")
    reads: ClassVar[tuple[str, ...]] = ("mean_loss", "last_loss")
    hint: Hint | None = static(default=None)

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Minimise the mean of the past losses and the hint."""
        return seat.respond(view.mean_with(_guess(self.hint, view)))


class FTRL(Stepper):
    """argmin Σ_{s<t} α_s ℓ_s + D(·, start)/η."""

    traits = Traits(STEPS, "ftrl")
    reads: ClassVar[tuple[str, ...]] = ("start", "mean_loss")

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Step from the start against the sum of the past losses."""
        inverse_step = self._inverse_step(view, view.last_weight.inverse_total)
        move = seat.step(view.mean_loss, view.start, inverse_step)
        return select(view.round == 1, view.start, move)


class FTRLPlus(Stepper):
    """argmin Σ_{s≤t} α_s ℓ_s + D(·, start)/η."""

    traits = Traits(STEPS, "ftrl_plus")
    prescient: ClassVar[bool] = True
    reads: ClassVar[tuple[str, ...]] = ("start", "mean_loss")

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Step from the start against the sum of the past losses and this round's."""
        inverse_step = self._inverse_step(view, view.weight.inverse_total)
        return seat.step(view.mean_with(view.loss), view.start, inverse_step)


class OptimisticFTRL(Stepper):
    """argmin α_t m_t + Σ_{s<t} α_s ℓ_s + D(·, start)/η."""

    traits = Traits(STEPS, "optimistic_ftrl")
    reads: ClassVar[tuple[str, ...]] = ("start", "mean_loss", "last_loss")
    hint: Hint | None = static(default=None)

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Step from the start against the sum of the past losses and the hint."""
        inverse_step = self._inverse_step(view, view.weight.inverse_total)
        return seat.step(view.mean_with(_guess(self.hint, view)), view.start, inverse_step)


class OMD(Stepper):
    """z_{t+1} = argmin α_t ℓ_t + D(·, z_t)/γ."""

    traits = Traits(STEPS, "omd")
    reads: ClassVar[tuple[str, ...]] = ()

    def init(self, start: PyTree) -> PyTree:
        """The state is the centre of the next step."""
        return start

    def move(self, seat: Seat, view: View, state: PyTree) -> PyTree:
        """Play the point that the last update reached."""
        return state

    def update(self, seat: Seat, view: View, state: PyTree) -> PyTree:
        """Take a mirror step against this round's loss."""
        return seat.step(view.loss, state, self._inverse_step(view, view.weight.inverse))


class OMDPlus(Stepper):
    """z_t = argmin α_t ℓ_t + D(·, z_{t−1})/γ."""

    traits = Traits(STEPS, "omd_plus")
    prescient: ClassVar[bool] = True
    reads: ClassVar[tuple[str, ...]] = ("last_move",)

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Take a mirror step from the last move against this round's loss."""
        return seat.step(view.loss, view.last_move, self._inverse_step(view, view.weight.inverse))


class OptimisticOMD(OMD):
    """OMD that plays one step ahead of its centre, against the hint."""

    traits = Traits(STEPS, "optimistic_omd")
    reads: ClassVar[tuple[str, ...]] = ("last_loss",)
    hint: Hint | None = static(default=None)

    def move(self, seat: Seat, view: View, state: PyTree) -> PyTree:
        """Take a mirror step from the centre against the hint."""
        return self.update(seat, view._replace(loss=_guess(self.hint, view)), state)


def mirror_of(player: Player) -> Mirror:
    """The mirror in which a player steps and holds its moves."""
    return player.mirror or Euclidean()


def algorithm_of(player: Player) -> str | None:
    """The player's declared algorithm, unless a hint of the user's changes its moves."""
    return player.traits.algorithm if player.hint is None else None


def updates(player: Player) -> bool:
    """Whether a player writes `update`."""
    return type(player).update is not Player.update


def reads_of(player: Player) -> tuple[str, ...]:
    """The parts of the view to keep for a player. A user's hint may read any."""
    return player.reads if player.hint is None else Player.reads


def best_response() -> Player:
    """See this round's loss and minimise it. Regret ≤ 0. The x seat needs a bounded set.

    >>> player = fg.players.best_response()
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], constraint=fg.sets.Box(-1, 1),
    ...                      record="move")
    >>> print(run.history["move"])  # the end of the interval that each loss favours
    [ 1. -1. -1.]
    """
    return BestResponse()


def ftl() -> Player:
    """Follow the leader: minimise the past losses.

    For μ-strongly convex losses with gradients δ_t, regret ≤ Σ α_t²‖δ_t‖²/(2μA_t). For linear
    losses up to G on a λ-strongly convex set, with uniform weights and a mean loss that is never
    shorter than ν, regret ≤ 2G²(1 + ½ ln T)/(λν).

    >>> player = fg.players.ftl()
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], penalty=fg.penalties.SquaredL2(1),
    ...                      record="move")
    >>> print(run.history["move"])  # minus the mean of the earlier losses
    [ 0.  2. -1.]
    """
    return FTL()


def ftl_plus() -> Player:
    """Be the leader: minimise the past losses and this round's. Regret ≤ 0.

    >>> player = fg.players.ftl_plus()
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], penalty=fg.penalties.SquaredL2(1),
    ...                      record="move")
    >>> print(run.history["move"])  # minus the mean of the losses so far
    [ 2. -1. -1.]
    """
    return FTLPlus()


def optimistic_ftl(hint: Hint | None = None) -> Player:
    """Follow the leader, counting a guess m_t at this round's loss.

    The guess is the last loss, or `hint(view)`. In the y seat, with the last loss and an L-smooth
    f, regret ≤ (L/2) Σ (α_t²/A_t)‖x_t − x_{t−1}‖².

    >>> player = fg.players.optimistic_ftl()
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], penalty=fg.penalties.SquaredL2(1),
    ...                      record="move")
    >>> print(run.history["move"][1:])  # as `ftl`, with the last loss counted twice
    [ 2. -2.]
    """
    return OptimisticFTL(_checked(hint))


def lazy_ftl(max_bytes: int = MAX_BYTES) -> Player:
    """Follow the leader in the y seat of a `FiniteSum`, refreshing one term's gradient a round.

    It keeps one gradient for each term, and refuses a table larger than `max_bytes`.

    >>> f = fg.objectives.FiniteSum(lambda x, row: (x - row) ** 2, jnp.arange(100.0))
    >>> method = fg.Method(fg.players.best_response(), fg.players.lazy_ftl(max_bytes=100),
    ...                    fg.weights.linear())
    >>> fg.play(f, 0.0, method=method, rounds=1, constraint=fg.sets.Box(0, 99))
    Traceback (most recent call last):
    ValueError: The table of one gradient for each row ...
    """
    return LazyFTL(as_count(max_bytes, "max_bytes"))


def ftrl(step_size: Scalar, mirror: Mirror | None = None) -> Player:
    """Follow the regularised leader. With no penalty, regret ≤ D(z*, start)/η + (η/2) Σ α_t²‖c_t‖².

    A penalty ψ adds Σ α_t(ψ(z_t) − ψ(z_{t+1})), since each move is made before its share of ψ.
    Here and in the other stepping players, `step_size` is a number or an array of one a round.

    >>> player = fg.players.ftrl(0.5)
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], record="move")
    >>> print(run.history["move"])  # −0.5 times the sum of the earlier losses
    [ 0.  1. -1.]
    """
    return FTRL(step_size, mirror)


def ftrl_plus(step_size: Scalar, mirror: Mirror | None = None) -> Player:
    """Be the regularised leader. Regret ≤ (D(z*, start) − ½ Σ ‖z_t − z_{t−1}‖²)/η.

    >>> player = fg.players.ftrl_plus(0.5)
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], record="move")
    >>> print(run.history["move"])  # −0.5 times the sum of the losses so far
    [ 1.  -1.  -1.5]
    """
    return FTRLPlus(step_size, mirror)


def optimistic_ftrl(
    step_size: Scalar, mirror: Mirror | None = None, hint: Hint | None = None
) -> Player:
    """FTRL that counts a guess m_t: the last loss, or `hint(view)`.

    Regret ≤ D(z*, start)/η + (η/2) Σ α_t²‖c_t − m_t‖².

    >>> player = fg.players.optimistic_ftrl(0.5)
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], record="move")
    >>> print(run.history["move"])  # as `ftrl`, with the last loss counted twice
    [ 0.  2. -3.]
    """
    return OptimisticFTRL(step_size, mirror, _checked(hint))


def omd(step_size: Scalar, mirror: Mirror | None = None) -> Player:
    """Online mirror descent. With no penalty, regret ≤ D(z*, start)/γ + (γ/2) Σ α_t²‖c_t‖².

    A penalty ψ adds Σ α_t(ψ(z_t) − ψ(z_{t+1})), as for `ftrl`.

    >>> player = fg.players.omd(1.0)
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], constraint=fg.sets.Box(-1, 1),
    ...                      record="move")
    >>> print(run.history["move"])  # projected gradient descent
    [ 0.  1. -1.]
    """
    return OMD(step_size, mirror)


def omd_plus(step_size: Scalar, mirror: Mirror | None = None) -> Player:
    """Mirror descent on this round's loss. Regret ≤ (D(z*, start) − ½ Σ ‖z_t − z_{t−1}‖²)/γ.

    >>> player = fg.players.omd_plus(1.0)
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], constraint=fg.sets.Box(-1, 1),
    ...                      record="move")
    >>> print(run.history["move"])  # the moves of `omd`, a round earlier
    [ 1. -1. -1.]
    """
    return OMDPlus(step_size, mirror)


def optimistic_omd(
    step_size: Scalar, mirror: Mirror | None = None, hint: Hint | None = None
) -> Player:
    """Mirror descent that steps ahead against a guess m_t: the last loss, or `hint(view)`.

    Regret ≤ D(z*, start)/γ + (γ/2) Σ α_t²‖c_t − m_t‖².

    >>> player = fg.players.optimistic_omd(0.5, hint=lambda view: view.mean_loss)
    >>> run = fg.online.play(player, 0.0, [-2.0, 4.0, 1.0], record="move")
    >>> print(run.history["move"])  # 0, 1 and −1, each less half of the mean loss
    [ 0.   2.  -1.5]
    """
    return OptimisticOMD(step_size, mirror, _checked(hint))
