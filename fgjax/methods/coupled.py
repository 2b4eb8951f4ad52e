"""The method for three seats."""

from typing import Any, ClassVar

import jax

from fgjax import players
from fgjax.base.node import static
from fgjax.base.vectors import PyTree, Scalar
from fgjax.game.method import Method
from fgjax.methods.default import auto
from fgjax.penalties.joint import Term
from fgjax.players import STEPS, Seat, Stepper, Traits, View
from fgjax.weights.base import Weight, WeightRule, at_round


class _Descent(Stepper):
    """OMD that takes each step only when it moves, so that its state is just the last round."""

    traits = Traits(STEPS)
    reads: ClassVar[tuple[str, ...]] = ("last_move", "last_loss")

    def move(self, seat: Seat, view: View, state: None) -> PyTree:
        """Step from the last move against the last loss."""
        inverse_step = self._inverse(view.round, view.weight)
        return seat.step(view.last_loss, view.last_move, inverse_step)

    def next_way(self, round: jax.Array, weight: Weight, way: PyTree, change: PyTree) -> PyTree:
        """The last way, and the step against the change in f's gradient."""
        return self.mirror.step(Term(None, None), change, way, self._inverse(round, weight))

    def _inverse(self, round: jax.Array, weight: Weight) -> Scalar:
        return weight.inverse / at_round(self.step_size, round)


class _Recent(WeightRule):
    """α_t = t(t + 1), in units of the latest weight, so that the steps do not grow with it."""

    def propose(self, round: jax.Array, last: Weight, state: Any) -> Weight:
        """A_t/α_t = (t + 2)/3."""
        share = 3 / (round + 2)
        return Weight(share, share)


class _PrimalDual(Method):
    finds_steps: bool = static(default=False)  # type: ignore[misc]

    def suited_to(self, term: Term) -> Method:
        """With no coupled term and no step, the default method finds a better one."""
        return auto().suited_to(term) if self.finds_steps else self


def primal_dual(step_size: Scalar = None, multiplier_step_size: Scalar = None) -> Method:
    """The primal-dual method for f + ψ + h(Mx + b), which needs only products with M and Mᵀ.

        x ← prox(x − τ·(∇f(x) + Mᵀλ));  λ ← prox_{σh*}(λ + σ·(M·guess + b))

    The guess is x's next move if λ stayed: 2x − x_last − τ·(∇f(x) − ∇f(x_last)). This is PD3O
    (Yan, 2018), and for a linear f it is PDHG (Chambolle and Pock, 2011). Round t has the weight
    t(t + 1) in the averages.

    Let τ ≤ 1/L and τσ‖M‖² ≤ 1, and let G bound the norm of an optimal λ and h's slope. The error,
    plus G times the distance of Mx + b from h's set, is at most 3(R/√τ + 3G/√σ)²/(2(T + 2)).

    With no arguments it finds its own steps, and their rate is measured, not proven. It scales
    M's rows, takes back any round whose τ was too long for f, and from time to time balances τ
    against σ. If no term is coupled it then plays `auto()`.

    Args:
        step_size: τ, a number or an array of one a round.
        multiplier_step_size: σ, likewise. Give both steps or neither.

    >>> limits = [fg.sets.NonNegative(), fg.sets.Polyhedron([[1.0, 2.0]], upper=2.0)]
    >>> run = fg.play(lambda x: -x.sum(), jnp.zeros(2), method=fg.methods.primal_dual(),
    ...               rounds=200, constraint=limits)
    >>> print(run.x.round(2), run.multipliers.constraint[1].round(2))
    [2. 0.] [1.]
    """
    finds_steps = step_size is None
    if finds_steps != (multiplier_step_size is None):
        raise ValueError("Give both `step_size` and `multiplier_step_size`, or neither.")
    return _PrimalDual(
        x_player=_Descent(1.0 if finds_steps else step_size, None),
        y_player=players.best_response(),
        weights=_Recent(),
        multiplier_player=players.omd_plus(1.0 if finds_steps else multiplier_step_size),
        finds_steps=finds_steps,
    )
