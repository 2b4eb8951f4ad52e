"""The central path of a problem with constraints g(x) ≤ upper, which Newton's search starts from.

Each interior-point step takes the tangents and the Lagrangian's Hessian at its own point. There is
no line search, so the end is only a candidate: the search takes it if it beats the given start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import all_finite, inner, largest, ratio
from fgjax.linear.system import curvature_of
from fgjax.optimality.scaling import x_scale_for
from fgjax.solve.state import Point
from fgjax.steps.interior_point import InteriorPoint
from fgjax.steps.model import Model
from fgjax.steps.wide import WideProblem

_MOST_STEPS = 60  # several times what a path takes that does not fail
_EXACT = 2  # times the multipliers: prices at which a violation cannot pay


class Candidate(NamedTuple):
    """The end of the path."""

    x: jax.Array
    multipliers: jax.Array
    steps: jax.Array
    is_better: jax.Array


def _inside(problem: WideProblem, x: jax.Array) -> jax.Array:
    """A point as far inside the own set as x is outside it, since g may be infinite on its edge."""
    nearest = problem.splitting.own_term.nearest(x)
    share = ratio(largest(x - nearest), largest(problem.start - nearest))
    return nearest + jnp.minimum(share, 1 / 2) * (problem.start - nearest)


def follow(
    problem: WideProblem, start: Point, guards: jax.Array, tol: jax.Array, limit: jax.Array
) -> Candidate:
    """Take at most `limit` steps from the start, where `guards` stand in for the multipliers."""
    x_scale = x_scale_for(problem.splitting, problem.columns, None, problem.start)

    def model_at(x: jax.Array, multipliers: jax.Array) -> Model:
        x = _inside(problem, x)
        at, splitting = problem.linearised(x)[0], problem.splitting.at(x)
        hessian = curvature_of(problem.with_curves(x, jnp.maximum(multipliers, 0)), True)
        facts = at.penalty, x_scale, problem.eps, False
        return Model(splitting, x, at.value, at.gradient, hessian, *facts)

    method = InteriorPoint(model_at(start.x, guards))
    end = method.run(jnp.minimum(limit, _MOST_STEPS), tol, model_at)
    assert end.gap is not None
    at = problem.linearised(_inside(problem, end.x))[0]
    prices = _EXACT * abs(problem.splitting.of_coupled(end.multipliers))
    gain = start.fall_to(at) + inner(prices, start.violations - at.violations)
    has_arrived = end.gap <= tol**0.5 * (abs(at.value) + inner(abs(at.gradient), x_scale))
    is_better = (end.steps > 0) & has_arrived & (gain >= -end.gap) & all_finite(at)
    return Candidate(at.x, end.multipliers, end.steps, is_better)
