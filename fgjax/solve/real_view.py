"""A problem with complex variables or images as a real one, and its solution back again."""

from collections.abc import Callable
from typing import Any

import jax

from fgjax.base.checks import like
from fgjax.base.convert import is_complex
from fgjax.base.pairing import Pairing
from fgjax.base.squares import with_smooth_squares
from fgjax.base.vectors import PyTree
from fgjax.objectives.base import is_redefined
from fgjax.penalties.couplings import Multipliers
from fgjax.penalties.joint import naming
from fgjax.solve.solution import Solution


def _each(function: Callable[..., Any], name: str, argument: Any, *others: Any) -> Any:
    """`function(term, *others)` for each term of an argument, arranged as that was."""
    if isinstance(argument, list | tuple):
        groups = enumerate(zip(argument, *others, strict=True))
        found = [_each(function, f"{name}[{place}]", *group) for place, group in groups]
        return found if isinstance(argument, list) else tuple(found)
    with naming(name):
        return function(argument, *others)


class RealView:
    """The arguments of `minimize`, with each complex leaf as a real one with a last axis of 2.

    Attributes:
        x0: the start.
        terms: the constraint and the penalty.
    """

    def __init__(self, x0: PyTree, constraint: Any, penalty: Any) -> None:
        def on_pairs(term: Any) -> Any:  # what is no term at all is refused later
            return term.on_pairs(x0) if _has_form(term) else term

        self._given, self._pairing = x0, Pairing.of(x0)
        self.x0 = self._pairing.real(x0)
        self.terms = _each(on_pairs, "constraint", constraint), _each(on_pairs, "penalty", penalty)

    def function(self, fun: Any, has_aux: bool) -> Any:
        """f of the real view."""
        if not (callable(fun) and is_complex(self._given)):
            return fun
        if _has_form(fun) and not (has_aux or is_redefined(fun)):
            return fun.on_pairs(self._given)

        def real(x: PyTree, *args: Any) -> Any:
            return with_smooth_squares(lambda z: fun(z, *args), self._pairing.complex(x))

        return real

    def warm_start(self, earlier: Any) -> Any:
        """An earlier solution in the real view. What does not fit is refused later."""
        if not hasattr(earlier, "multipliers"):
            return earlier
        x = self._pairing.real(like(earlier.x, self._given, "warm_start.x"))
        multipliers = jax.tree.map(lambda v: Pairing.of(v).real(v), earlier.multipliers)
        return earlier._replace(x=x, multipliers=multipliers)

    def solution(self, found: Solution) -> Solution:
        """The solution in the user's own variables."""

        def joined(term: Any, multiplier: PyTree) -> PyTree:
            if multiplier is None:
                return None
            maps = term.as_composition()[1]
            pairing = maps[-1].pairing if maps else self._pairing
            return multiplier if pairing is None else pairing.complex(multiplier)

        sides = zip(Multipliers._fields, self.terms, found.multipliers, strict=True)
        multipliers = Multipliers(*(_each(joined, *side) for side in sides))
        return found._replace(x=self._pairing.complex(found.x), multipliers=multipliers)


def _has_form(part: Any) -> bool:
    return hasattr(type(part), "on_pairs")
