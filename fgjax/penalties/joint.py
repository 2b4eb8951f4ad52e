"""Which constraints and penalties have an exact joint step."""

from typing import Any

from fgjax import sets
from fgjax.base.checks import as_point
from fgjax.base.vectors import PyTree
from fgjax.penalties import terms
from fgjax.penalties.base import Norm, Penalty
from fgjax.penalties.elastic import Elastic, SquaredL2
from fgjax.penalties.entrywise import Entrywise
from fgjax.penalties.terms import Term
from fgjax.penalties.weights import is_scalar
from fgjax.sets.base import ConvexSet

__all__ = ["Term", "join"]


def _form(constraint: Any, penalty: Any) -> type[Term] | None:
    """The table of exact pairs. The first row that fits is used."""
    round_square = isinstance(penalty, Elastic) and is_scalar(penalty._weights()[1])
    match constraint, penalty:
        case None, None:
            return terms.Zero
        case _, None:
            return terms.SetAlone
        case None | sets.Box() | sets.NonNegative(), Entrywise():
            return terms.BetweenBounds
        case None, _:
            return terms.PenaltyAlone
        case _, SquaredL2() if round_square and hasattr(constraint, "project"):
            return terms.ProxThenProject
        case sets.Simplex(), Elastic() if round_square:
            return terms.OnSimplex
        case sets.L1Ball(center=None), Elastic() if round_square and is_scalar(
            penalty._weights()[0]
        ):
            return terms.ProxThenProject
        case sets.L2Ball(center=None), _ if round_square or isinstance(penalty, Norm):
            return terms.ProxThenProject
    return None


def _check_kind(value: Any, name: str, kind: type, example: str) -> None:
    if value is None or isinstance(value, kind):
        return
    found = f"a {type(value).__name__}"
    if isinstance(value, ConvexSet | Penalty):
        cure = f"Pass it as `{'penalty' if isinstance(value, Penalty) else 'constraint'}`."
    elif isinstance(value, type):
        found, cure = f"the class {value.__name__}", f"Call it: `{value.__name__}(...)`."
    elif callable(value):
        found, cure = "a function", f"Wrap it in `{example.rpartition('.')[0]}.Custom`."
    else:
        cure = "Pass one such object, or None."
    raise TypeError(f"`{name}` must be an object such as `{example}`. Found {found}. {cure}")


def join(constraint: ConvexSet | None, penalty: Penalty | None, x: PyTree) -> Term:
    """ψ plus the indicator of K, checked against variables like `x`.

    >>> from fgjax.penalties.joint import join
    >>> x = jnp.array([3.0, 0.5, -3.0])
    >>> print(join(fg.sets.NonNegative(), fg.penalties.L1(1.0), x).prox(x, 1.0))
    [2. 0. 0.]
    """
    _check_kind(constraint, "constraint", ConvexSet, "fg.sets.Simplex()")
    _check_kind(penalty, "penalty", Penalty, "fg.penalties.L1(weight)")
    x = as_point(x)
    constraint = None if constraint is None else constraint._bind(x)
    penalty = None if penalty is None else penalty._bind(x)
    form = _form(constraint, penalty)
    if form is None:
        raise ValueError(
            f"The constraint {type(constraint).__name__} and the penalty {type(penalty).__name__} "
            "have no exact joint step. Add a smooth penalty to the objective, or pass your own "
            "joint prox as `fg.penalties.Custom` with no constraint."
        )
    return form(constraint, penalty)._settled(x)
