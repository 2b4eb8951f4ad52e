"""A problem over a pytree, posed over one vector, so that rounds compile as for a single leaf."""

from collections.abc import Callable
from typing import Any

import jax

from fgjax.base.node import Node, static
from fgjax.base.vectors import PyTree, Scalar, ravel
from fgjax.objectives.base import Objective
from fgjax.problem import Problem
from fgjax.sets.base import Slack

Unravel = Callable[[jax.Array], PyTree]


class _FlatObjective(Objective):
    objective: Objective
    unravel: Unravel = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.objective(self.unravel(x))


class _Flat(Node):
    """A set or a term, seen through `unravel`."""

    inner: Any
    unravel: Unravel = static()

    def __getattr__(self, name: str) -> Any:
        found = getattr(vars(self)["inner"], name)
        if name == "constraint" and found is not None:
            return _Flat(found, self.unravel)
        if name in ("project", "prox", "respond"):
            return lambda x, *rest: ravel(found(self.unravel(x), *rest))[0]
        return found

    def prox_near(self, x: jax.Array, step: Scalar, near: jax.Array) -> jax.Array:
        return self.prox(x, step)

    def value(self, x: jax.Array) -> Scalar:
        return self.inner.value(self.unravel(x))

    def slack(self, x: jax.Array, g: jax.Array) -> Slack:
        return self.inner.slack(self.unravel(x), self.unravel(g))


def flattened(problem: Problem, unravel: Unravel) -> Problem:
    """The same problem, over the vectors that `unravel` takes."""
    objective = _FlatObjective(problem.objective, unravel)
    return problem._replace(objective=objective, term=_Flat(problem.term, unravel))
