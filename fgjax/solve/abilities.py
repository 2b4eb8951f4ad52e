"""What a problem's parts offer a solver. Each question is answered by tracing alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.programs import forward_derivative_varies
from fgjax.base.vectors import PyTree, ravel, working_dtype
from fgjax.game.method import Method
from fgjax.linear.hessian import Smoothness, smoothness_of
from fgjax.linear.lagrangian import lagrangian
from fgjax.optimality.flat import flat_term
from fgjax.penalties.joint import Term
from fgjax.problem import Problem


def _terms(problem: Problem, x: PyTree) -> list[tuple[Term, PyTree]]:
    """Each term, with the shapes of what it takes."""
    return [(problem.term, x), *((each.term, each.like) for each in problem.couplings.terms)]


def lagrangian_smoothness(problem: Problem, x: PyTree) -> Smoothness:
    """How f and each g can be differentiated. With a g, no quadratic is the whole problem."""
    if not problem.couplings.are_curved:
        return smoothness_of(problem.objective, x)
    vector = ravel(x)[0]
    for each in problem.couplings.terms:
        if forward_derivative_varies(each.on_vectors(x), vector) is None:
            return Smoothness.NONE
    found = smoothness_of(lagrangian(problem, x), x)
    return Smoothness.FORWARD if found is Smoothness.QUADRATIC else found


def obstacle_to_newton(
    problem: Problem, method: Method, x: PyTree, smoothness: Smoothness
) -> str | None:
    """Why there can be no Newton step; None if there can."""
    if not method.is_default:
        return "a named `method` plays its own rounds"
    if not problem.term.has_prox:
        return "the `constraint` has no projection"
    if smoothness is Smoothness.NONE:
        named = "`fun` and `g`" if problem.couplings.are_curved else "`fun`"
        return f"JAX cannot differentiate {named} twice"
    if not all(_has_face(*pair) for pair in _terms(problem, x)):
        return "JAX cannot differentiate a projection or prox"
    return None


def _has_face(term: Term, like: PyTree) -> bool:
    """Whether the prox can be linearised, which one that calls the host cannot."""
    if term.has_exact_derivative:
        return True
    vector, unravel = ravel(jax.tree.map(jnp.zeros_like, like))
    prox = functools.partial(flat_term(term, unravel(vector)).prox, step=1.0)
    return forward_derivative_varies(prox, vector) is not None


def has_barrier(part: Any, like: PyTree) -> bool:
    """Whether a set, a penalty or a term offers the cones of a barrier."""

    def images(x: PyTree) -> Any:
        limits = part.barrier(x, jnp.zeros(part.barrier_extras(x), working_dtype(x)))
        return limits and [image for _, image in limits]

    return jax.eval_shape(images, like) is not None


def has_barriers(problem: Problem, x: PyTree) -> bool:
    """Whether every term does. A sparse pattern has no place for the variables of an epigraph."""
    return all(
        not (problem.sparsity is not None and term.barrier_extras(like)) and has_barrier(term, like)
        for term, like in _terms(problem, x)
    )


def has_only_linear_limits(problem: Problem, x: PyTree) -> bool:
    """Whether every term is a box, on x or on its image."""

    def is_box(term: Term, like: PyTree) -> bool:
        form = term.elastic(jax.tree.map(jnp.zeros_like, like))
        return term.penalty is None and form is not None and form.total is None

    (own, _), *coupled = _terms(problem, x)
    split = own.split(x)
    return is_box(own if split is None else split.term, x) and all(is_box(*p) for p in coupled)


def has_tight_gap(problem: Problem) -> bool:
    """Whether there is a cheap gap that goes to 0 at the minimum."""
    term, bounds = problem.term, (problem.lower_bound, problem.objective.lower_bound)
    is_bounded_below = any(bound is not None for bound in bounds)
    return term.has_response or (term.penalty is not None and is_bounded_below)
