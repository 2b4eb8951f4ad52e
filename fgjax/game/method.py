"""A method: two players and a weight rule."""

from collections.abc import Iterator
from typing import Any

from fgjax.base.checks import as_scalar, every, positive
from fgjax.base.node import Condition, Node, enforce
from fgjax.base.vectors import Scalar
from fgjax.mirrors import Euclidean
from fgjax.penalties.joint import Term
from fgjax.players import LazyFTL, Leader, Player, Stepper, mirror_of
from fgjax.weights import WeightRule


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

    >>> method = fg.Method(x_player=fg.players.omd_plus(0.25),
    ...                    y_player=fg.players.optimistic_ftl(), weights=fg.weights.linear())
    >>> fg.play(lambda x: (x - 3) ** 2 / 2, 0.0, method=method, rounds=100).x.round()
    Array(3., dtype=float32)
    """

    x_player: Player
    y_player: Player
    weights: WeightRule
    strong_convexity: Scalar = None

    def _normalised(self) -> dict[str, Any]:
        for name, kind, example in (
            ("x_player", Player, "fg.players.omd_plus(0.1)"),
            ("y_player", Player, "fg.players.ftl()"),
            ("weights", WeightRule, "fg.weights.linear()"),
        ):
            if not isinstance(found := getattr(self, name), kind):
                raise TypeError(f"`{name}` must be like `{example}`. Found {found!r}.")
        if self.strong_convexity is None:
            return {}
        return {"strong_convexity": as_scalar(self.strong_convexity, "strong_convexity")}

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(
            not (self.x_player.prescient and self.y_player.prescient),
            "both players are prescient, so each would have to move after the other. "
            "Give one seat a player that is not, such as `ftl()` or `omd(step_size)`.",
        )
        yield Condition(
            not isinstance(self.x_player, LazyFTL),
            "`lazy_ftl` refreshes gradients, so it can only be the `y_player`.",
        )
        yield Condition(
            isinstance(mirror_of(self.y_player), Euclidean),
            "the `y_player` steps in the geometry of f's conjugate. Leave its `mirror` out.",
        )
        if self.strong_convexity is not None:
            yield positive(self.strong_convexity, "strong_convexity")
            yield Condition(
                not isinstance(self.y_player, LazyFTL),
                "`lazy_ftl` cannot play the strongly convex split. Leave `strong_convexity` out.",
            )

    def _suited_to(self, term: Term) -> "Method":
        """The method that plays a problem with this set and penalty."""
        return self

    def _requirements(self, term: Term) -> Iterator[Condition]:
        """What the problem must offer for the x-player to move."""
        split = self.strong_convexity is not None
        if split or isinstance(self.x_player, Stepper):
            yield from mirror_of(self.x_player).requirements(term, split)
        elif isinstance(self.x_player, Leader):
            yield Condition(
                term.has_response,
                "its x-player minimises a linear loss, and needs a linear oracle for that. Give "
                "a bounded `constraint` (with no penalty), or use `fg.methods.auto()`.",
            )


class SmoothMethod(Method):
    """A method whose constants come from a smoothness L, which strong convexity cannot exceed."""

    smoothness: Scalar = None

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield below_smoothness(self.strong_convexity, self.smoothness)


def below_smoothness(strong_convexity: Scalar, smoothness: Scalar) -> Condition:
    """The condition μ ≤ L."""
    return Condition(
        every(lambda low, high: low <= high, strong_convexity, smoothness),
        "`strong_convexity` cannot exceed `smoothness`. Are they swapped?",
        (strong_convexity, smoothness),
    )


def suited(method: Any, term: Term) -> Method:
    """The user's `method`, checked against the problem's set and penalty."""
    from_user = "`method` must be like `fg.methods.nesterov(smoothness)` or `fg.Method(...)`."
    if not isinstance(method, Method):
        raise TypeError(f"{from_user} Found {method!r}.")
    method = method._suited_to(term)
    enforce("`method` does not fit the problem", method._requirements(term))
    return method
