"""Whether limits g(x) ≤ upper can be met, where tangents alone have not shown that they cannot.

The least shortfall is a convex problem of its own, so the solver is asked for it.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from fgjax.base.members import unless
from fgjax.base.vectors import PyTree, inner, largest, ravel, where
from fgjax.objectives.base import Objective
from fgjax.penalties.couplings import Coupling
from fgjax.penalties.joint import join
from fgjax.problem import Problem
from fgjax.solve.setting import Setting
from fgjax.solve.solution import Status
from fgjax.solve.state import State
from fgjax.solve.termination import Measurements, status_of

_CLEAR = 0.5  # a power of the precision: the share of a row's terms that rounding cannot explain


class Shortfall(Objective):
    """½ Σ (g(x) − upper)₊², each entry in its own unit. Its least value is 0 if they can be met."""

    curves: Sequence[Coupling]
    units: Sequence[jax.Array]
    lower_bound = 0.0

    def normalised(self) -> dict[str, object]:
        """The fields as they are."""
        return {}

    def violations(self, x: PyTree) -> list[jax.Array]:
        """How far each entry is above its limit. Unlike a `Point`'s, these have derivatives."""

        def excess(curve: Coupling) -> jax.Array:
            image = curve(x)
            limit = jax.lax.stop_gradient(curve.term.nearest(image))
            return where(image > limit, image - limit, 0)

        return list(map(excess, self.curves))

    def __call__(self, x: PyTree) -> jax.Array:
        """The sum of squares."""
        violations = list(map(jnp.divide, self.violations(x), self.units))
        return inner(violations, violations) / 2


def with_conflict_checked(
    setting: Setting, end: State, solve: Callable[[Problem, PyTree], tuple[State, PyTree]]
) -> jax.Array:
    """The status of a finished solve; INFEASIBLE if it gave up and the least shortfall is not 0."""
    problem, start = setting.given, setting.start.point.x

    def sizes(x: PyTree) -> list[jax.Array]:
        """Of the terms of each g's tangent at x, and of its limit."""
        vector, found = ravel(x)[0], []
        for block in setting.splitting.at(vector).curved:
            limit = block.term.nearest(block.operator.image(vector))
            found.append(block.operator.magnitude(vector) + abs(limit))
        return [v.reshape(c.image_leaves[0].shape) for v, c in zip(found, curves, strict=True)]

    def checked() -> jax.Array:
        shortfall = Shortfall(curves, [where(size > 0, size, 1) for size in sizes(start)])
        flat = tuple(
            each for each in problem.couplings.terms if each.is_constraint and not each.is_curved
        )
        term = join(problem.term.constraint, None, start)
        least, x = solve(Problem(shortfall, term, problem.couplings._replace(terms=flat)), start)
        share = jnp.finfo(end.best.residual.dtype).eps ** _CLEAR
        excess = [m > share * s for m, s in zip(shortfall.violations(x), sizes(x), strict=True)]
        is_proved = (least.status == Status.CONVERGED.value) & ravel(excess)[0].any()
        is_proved |= least.status == Status.INFEASIBLE.value
        return where(
            is_proved, status_of(Measurements(infeasible=True), 0, setting.stopping), end.status
        )

    curves = [each for each in problem.couplings.terms if each.is_curved]
    has_given_up = (end.status == Status.STALLED.value) | (end.status == Status.MAX_ROUNDS.value)
    return unless(~has_given_up | (largest(end.best.point.violations) == 0), end.status, checked)
