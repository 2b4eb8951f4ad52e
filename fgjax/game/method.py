"""A method: two or three players and a weight rule."""

import inspect
from collections.abc import Iterator
from typing import Any, ClassVar

from fgjax import players
from fgjax.base.checks import as_scalar, every, positive
from fgjax.base.node import Condition, Node, enforce, static
from fgjax.base.vectors import PyTree, Scalar
from fgjax.game.multipliers import NEEDS_STEPS
from fgjax.game.seats import PointSeat, seat_calls
from fgjax.penalties.joint import Term, join
from fgjax.players import RESPONDS, Player, algorithm_of, mirror_of
from fgjax.weights import WeightRule, short_step_search
from fgjax.weights.adaptive import NESTEROV


class Method(Node):
    """An algorithm: who plays x, who plays y, and how the rounds are weighted.

    The prescient player, if there is one, moves second. The error of the weighted average of the
    x-moves is at most the sum of the two average regrets.

    Args:
        x_player: the learner that picks points.
        y_player: the learner that picks gradients.
        weights: the weight rule.
        strong_convexity: μ, to play the strongly convex split of the game: μ·D(x, x0), in the
            x-player's mirror, moves from f to the x-player's side. What is left must be convex.
        multiplier_player: the learner that picks the multipliers of coupled terms, as one vector.
            Any player that takes Euclidean steps will do. A prescient one moves last, and is shown
            the terms at the x-player's guess at its next move. With no such term it sits out.

    >>> method = fg.Method(x_player=fg.players.omd_plus(0.25),
    ...                    y_player=fg.players.optimistic_ftl(), weights=fg.weights.linear())
    >>> fg.play(lambda x: (x - 3) ** 2 / 2, 0.0, method=method, rounds=100).x.round()
    Array(3., dtype=float32)
    """

    x_player: Player
    y_player: Player
    weights: WeightRule
    strong_convexity: Scalar = None
    multiplier_player: Player | None = None
    finds_steps: ClassVar[bool] = False  # whether the driver is to choose the players' steps
    # The seat's methods that the x-player calls: as it declares, or as `suited` has seen.
    x_calls: tuple[str, ...] | None = static(init=False, repr=False)

    def normalised(self) -> dict[str, Any]:
        """Check the kinds of the parts."""
        check_kind(self.x_player, "x_player", Player)
        check_kind(self.y_player, "y_player", Player)
        check_kind(self.weights, "weights", WeightRule)
        if self.multiplier_player is not None:
            check_kind(self.multiplier_player, "multiplier_player", Player)
        fields: dict[str, Any] = {"x_calls": self.x_player.traits.calls}
        if self.strong_convexity is not None:
            fields["strong_convexity"] = as_scalar(self.strong_convexity, "strong_convexity")
        return fields

    def conditions(self) -> Iterator[Condition]:
        """What the parts must satisfy to play together."""
        yield one_moves_first(self.x_player, self.y_player)
        yield Condition(
            self.x_player.table_limit is None,
            "`lazy_ftl` refreshes gradients, so it can only be the `y_player`.",
        )
        yield Condition(
            mirror_of(self.y_player).is_euclidean,
            "the `y_player` steps in the geometry of f's conjugate. Leave its `mirror` out.",
        )
        if self.weights.derived_for is not None:
            for_x, for_y = self.weights.derived_for
            yield Condition(
                _may_play_as(self.x_player, for_x) and _may_play_as(self.y_player, for_y),
                f"these `weights` are derived from the moves of `{for_x}` against `{for_y}` with "
                "no hint, and would stall or mislead other players. Use those two, or a fixed "
                "rule such as `linear()`.",
            )
        if self.strong_convexity is not None:
            yield positive(self.strong_convexity, "strong_convexity")
            yield Condition(
                self.y_player.table_limit is None,
                "`lazy_ftl` cannot play the strongly convex split. Leave `strong_convexity` out.",
            )
        if (third := self.multiplier_player) is not None:
            steps = third.traits.calls != RESPONDS and mirror_of(third).is_euclidean
            yield Condition(steps, NEEDS_STEPS)
            if hasattr(third, "step_size"):
                yield positive(third.step_size, "multiplier_player.step_size")
            yield Condition(
                not self.weights.searches and self.weights.derived_for is None,
                "these `weights` are derived for two players, and would mislead the "
                "`multiplier_player`. Use a fixed rule such as `uniform()`.",
            )

    @property
    def is_default(self) -> bool:
        """Whether the parts are those of `auto()` with the Euclidean mirror.

        The step size is not looked at, since it may be traced.
        """
        return self._has_parts_of_auto and mirror_of(self.x_player).is_euclidean

    @property
    def is_projection_free(self) -> bool:
        """Whether the x-player calls only the linear oracle.

        Ask the method that `suited(method, term, x)` returns. On any other, a user's player is
        traced on a scalar problem to find out.
        """
        if mirror_of(self.x_player).anchored:
            return True
        if self.strong_convexity is not None:  # the split turns a response into a step
            return False
        if self.x_calls is None:
            return seat_calls(self.x_player, join(None, None, 0.0), 0.0) == RESPONDS
        return self.x_calls == RESPONDS

    @property
    def _has_parts_of_auto(self) -> bool:
        pair = algorithm_of(self.x_player), algorithm_of(self.y_player)
        backtracks = self.weights.searches and self.weights.derived_for == NESTEROV
        return backtracks and pair == NESTEROV and self.strong_convexity is None

    def suited_to(self, term: Term) -> "Method":
        """The method to play with this set and penalty.

        The parts of `auto()` give way to Frank-Wolfe where there is no projection.
        """
        if self._has_parts_of_auto and not term.has_prox:
            return Method(players.best_response(), players.ftl(), short_step_search())
        return self

    def requirements(self, term: Term) -> Iterator[Condition]:
        """What the problem must offer for the x-player to move."""
        seat = PointSeat(term, mirror_of(self.x_player), self.strong_convexity)
        return seat.requirements(self.x_calls or ())


class SmoothMethod(Method):
    """A method whose constants come from a smoothness L, which strong convexity cannot exceed."""

    smoothness: Scalar = None

    def conditions(self) -> Iterator[Condition]:
        """Those of any method, and μ ≤ L."""
        yield from super().conditions()
        yield below_smoothness(self.strong_convexity, self.smoothness)


def one_moves_first(x_player: Player, y_player: Player) -> Condition:
    """The condition that an order of play exists."""
    return Condition(
        not (x_player.prescient and y_player.prescient),
        "both players are prescient, so each would have to move after the other. "
        "Give one seat a player that is not, such as `ftl()` or `omd(step_size)`.",
    )


def _may_play_as(player: Player, algorithm: str) -> bool:
    """Whether a player plays this algorithm, or declares none and so is taken on trust."""
    return player.traits.algorithm is None or algorithm_of(player) == algorithm


def check_kind(found: Any, name: str, kind: type) -> None:
    """Refuse anything but a player, or anything but a weight rule."""
    if not isinstance(found, kind):
        example = "fg.players.omd(0.1)" if kind is Player else "fg.weights.linear()"
        raise TypeError(f"`{name}` must be like `{example}`. Found {found!r}.")


def below_smoothness(strong_convexity: Scalar, smoothness: Scalar) -> Condition:
    """The condition μ ≤ L."""
    return Condition(
        every(lambda low, high: low <= high, strong_convexity, smoothness),
        "`strong_convexity` cannot exceed `smoothness`. Are they swapped?",
        (strong_convexity, smoothness),
    )


def uncalled(found: Any) -> str | None:
    """What to say of a recipe that was passed without being called."""
    if inspect.isfunction(found) and inspect.get_annotations(found).get("return") is Method:
        return f"the recipe itself. Call it: `{found.__name__}(...)`."
    return None


def suited(method: Any, term: Term, x: PyTree = None, is_coupled: bool = False) -> Method:
    """The user's `method`, checked against the problem's set and penalty.

    Pass the variables as `x`, so that a user's x-player is traced on points like them to see what
    it asks of its seat. `is_projection_free` and the checks rest on that. `is_coupled` says that
    the problem has other terms, for a multiplier player.
    """
    from_user = "`method` must be like `fg.methods.nesterov(smoothness)` or `fg.Method(...)`."
    if not isinstance(method, Method):
        raise TypeError(f"{from_user} Found {uncalled(method) or f'{method!r}.'}")
    if not (is_coupled and method.finds_steps):
        method = method.suited_to(term)
    if method.x_calls is None and x is not None:
        method = method._replace(x_calls=seat_calls(method.x_player, term, x))
    enforce("`method` does not fit the problem", method.requirements(term))
    return method
