"""The checked problem: minimise f + ψ over K."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp

from fgjax.base.checks import as_args, as_scalar, every, non_negative
from fgjax.base.node import Condition, Node, static
from fgjax.base.precision import at_full_precision, warn_if_rounded
from fgjax.base.vectors import PyTree, Scalar, cast, working_dtype
from fgjax.objectives.base import Objective, is_redefined, traced_function
from fgjax.penalties.couplings import Couplings, separate
from fgjax.penalties.joint import Term, join


class Problem(Node):
    """A pytree that holds every array on which the solution depends, and what is known of f."""

    objective: Objective
    term: Term
    couplings: Couplings = Couplings()
    lower_bound: Scalar = None
    strong_convexity: Scalar = None
    sparsity: Any = static(default=None)  # a `Sparsity`, if Newton steps are to use a sparse factor

    def conditions(self) -> Iterator[Condition]:
        """What is claimed of f makes sense."""
        if self.lower_bound is not None:
            is_bound = every(lambda bound: bound < jnp.inf, self.lower_bound)
            yield Condition(is_bound, "`lower_bound` must be a number.", self.lower_bound)
        if self.strong_convexity is not None:
            yield non_negative(self.strong_convexity, "strong_convexity")

    def prepared(self, dtype: Any) -> "Problem":
        """The problem as the rounds use it, in the precision of the start."""
        facts = cast((self.lower_bound, self.strong_convexity), dtype)
        return self._replace(
            objective=self.objective.prepared(dtype),
            lower_bound=facts[0],
            strong_convexity=facts[1],
        )


@at_full_precision
def pose(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any,
    constraint: Any,
    penalty: Any,
    lower_bound: Scalar = None,
    strong_convexity: Scalar = None,
    has_aux: bool = False,
    couples: bool = False,
) -> Problem:
    """Check what a user passed, once, against variables like `x`.

    With `couples`, terms that have no exact step in x are left to the multiplier player.
    """
    args = as_args(args)
    if couples:
        term, couplings = separate(constraint, penalty, x)
    else:
        term, couplings = join(constraint, penalty, x), Couplings()
    objective: Objective
    if isinstance(fun, Objective) and not (has_aux or is_redefined(fun)):
        warn_if_rounded(working_dtype(x))  # as `traced_function` does
        objective = fun.bind(x, args)
    else:
        objective = traced_function(fun, x, args, "fun", has_aux)
    facts = {"lower_bound": lower_bound, "strong_convexity": strong_convexity}
    known = {name: as_scalar(value, name) for name, value in facts.items() if value is not None}
    return Problem(objective, term, couplings, **known)
