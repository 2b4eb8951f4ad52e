"""A problem over a pytree, posed over one vector, so that it compiles as for a single leaf."""

from collections.abc import Callable
from typing import Any

import jax

from fgjax import penalties, sets
from fgjax.base.node import static
from fgjax.base.programs import isolated
from fgjax.base.vectors import PyTree, Scalar, ravel
from fgjax.objectives.base import Objective
from fgjax.penalties.joint import Term, join
from fgjax.problem import Problem
from fgjax.sets.base import Slack

Unravel = Callable[[jax.Array], PyTree]
MANY_LEAVES = 16  # from here on, a branch round f's gradient compiles faster than fusing it


class _FlatObjective(Objective):
    objective: Objective
    unravel: Unravel = static()
    leaves: int = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.objective(self.unravel(x))

    @property
    def lower_bound(self) -> Any:  # type: ignore[override]
        return self.objective.lower_bound

    @jax.jit  # so that many leaves are differentiated once, not at each use
    def evaluate(self, located: jax.Array) -> tuple[jax.Array, PyTree]:
        evaluate = jax.value_and_grad(self)
        return (
            evaluate(located) if self.leaves < MANY_LEAVES else isolated(jax.jit(evaluate), located)
        )


class _FlatTerm(Term):
    """A term that needs the pytree's structure, and is handed it at each call."""

    term: Any = None
    unravel: Any = static(default=None)

    def value(self, x: jax.Array) -> jax.Array:
        return self.term.value(self.unravel(x))

    def prox(self, x: jax.Array, step: Scalar) -> jax.Array:
        return ravel(self.term.prox(self.unravel(x), step))[0]

    def prox_by_entry(self, x: jax.Array, steps: jax.Array) -> jax.Array:
        return ravel(self.term.prox_by_entry(self.unravel(x), self.unravel(steps)))[0]

    def respond(self, g: jax.Array) -> jax.Array:
        return ravel(self.term.respond(self.unravel(g)))[0]

    def nearest(self, x: jax.Array) -> jax.Array:
        return ravel(self.term.nearest(self.unravel(x)))[0]

    def slack(self, x: jax.Array, g: jax.Array) -> Slack:
        return self.term.slack(self.unravel(x), self.unravel(g))

    def blind_direction(self, x: jax.Array) -> jax.Array | None:
        direction = self.term.blind_direction(self.unravel(x))
        return None if direction is None else ravel(direction)[0]

    def slack_across(self, x: jax.Array, g: jax.Array) -> Slack:
        return self.term.slack_across(self.unravel(x), self.unravel(g))


def flat_term(term: Term, x: PyTree) -> Term:
    """The same term over `ravel(x)`."""
    if isinstance(x, jax.Array) and x.ndim == 1:
        return term
    vector, unravel = ravel(x)
    facts = {name: getattr(term, name) for name in ("has_prox", "has_response", "certifies")}
    form = term.elastic(x) if len(jax.tree.leaves(x)) > 1 else None
    if form is None or form.total is not None:
        return _FlatTerm(term.constraint, term.penalty, **facts, term=term, unravel=unravel)
    # Parameters by entry serve the vector itself, with no work for each leaf.
    box = None if term.constraint is None else sets.Box(form.lower, form.upper)
    l1, l2 = (0.0 if weight is None else weight for weight in (form.l1, form.l2))
    net = None if term.penalty is None else penalties.ElasticNet(l1, l2)
    return join(box, net, vector)._replace(**facts)


def flattened(problem: Problem, x: PyTree) -> Problem:
    """The same f, set and penalty over `ravel(x)`."""
    objective = _FlatObjective(problem.objective, ravel(x)[1], len(jax.tree.leaves(x)))
    return problem._replace(objective=objective, term=flat_term(problem.term, x))
