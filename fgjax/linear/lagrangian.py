"""What constraints g(x) ≤ upper add to a problem: curvature, and a question of convexity."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from fgjax.base.vectors import PyTree, inner, ravel, working_dtype
from fgjax.linear.hessian import Smoothness, hessian_at, smoothness_of
from fgjax.objectives.base import Objective
from fgjax.objectives.matrices import HESSIAN_LIMIT
from fgjax.objectives.quadratic import Quadratic
from fgjax.penalties.couplings import Coupling
from fgjax.problem import Problem


class _Lagrangian(Objective):
    """f + Σ ⟨λ, g(x)⟩."""

    objective: Objective | None
    curves: Sequence[Coupling]
    multipliers: Sequence[jax.Array]

    def normalised(self) -> dict[str, object]:
        return {}

    def __call__(self, x: PyTree) -> jax.Array:
        value = inner(list(self.multipliers), [curve(x) for curve in self.curves])
        return value if self.objective is None else value + self.objective(x)


def _with_curves(f: Objective | None, problem: Problem, x: PyTree, vector: jax.Array) -> Objective:
    pairs = zip(problem.couplings.terms, problem.couplings.shaped(vector, x), strict=True)
    return _Lagrangian(f, *zip(*(pair for pair in pairs if pair[0].is_curved), strict=True))


def lagrangian(problem: Problem, x: PyTree, multipliers: jax.Array | None = None) -> Objective:
    """The function whose Hessian Newton steps need: f, with each g times its multiplier, or 1."""
    if not problem.couplings.are_curved:
        return problem.objective
    if multipliers is None:
        multipliers = jnp.ones(problem.couplings.rows, working_dtype(x))
    return _with_curves(problem.objective, problem, x, multipliers)


def has_convex_curves(problem: Problem, x: PyTree, multipliers: jax.Array) -> jax.Array:
    """Whether Σ ⟨λ, g⟩ is proved to be convex, as only a quadratic can be from one point."""
    curves, vector = _with_curves(None, problem, x, multipliers), ravel(x)[0]
    if len(vector) > HESSIAN_LIMIT or smoothness_of(curves, x) is not Smoothness.QUADRATIC:
        return jnp.asarray(False)
    matrix = hessian_at(curves, x, Smoothness.QUADRATIC).matrix()
    return Quadratic(matrix, 0 * vector).is_convex()
