"""Derivatives of a solution, from the fixed point x = prox(x − s∇f(x)) that it satisfies."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from fgjax.base.vectors import PyTree, Scalar, inner, norm, ratio, ravel
from fgjax.problem import Problem, at_full_precision
from fgjax.solve.flat import flattened
from fgjax.solve.linear import least_squares


class Backward(NamedTuple):
    """What the derivative needs to know of the forward solve, and its own settings."""

    converged: jax.Array
    curvature: jax.Array
    tol: Scalar
    max_steps: Scalar


def _is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _along(function: Callable[[Problem], Any], problem: Problem, tangent: Problem) -> Any:
    """The derivative of `function` along the problem's tangent, skipping the leaves that rest."""
    leaves, structure = jax.tree.flatten(problem)
    moved = {i: x for i, x in enumerate(jax.tree.leaves(tangent)) if _is_moved(x)}

    def of_moved(changed: dict[int, Any]) -> Any:
        return function(structure.unflatten(changed.get(i, x) for i, x in enumerate(leaves)))

    return jax.jvp(of_moved, ({i: leaves[i] for i in moved},), (moved,))[1]


def _moves(tangent: PyTree) -> bool:
    return any(map(_is_moved, jax.tree.leaves(tangent)))


def _trusted(converged: jax.Array, tangent: jax.Array) -> jax.Array:
    """The tangent, or NaN if the solve failed.

    As a linear solve it leaves a zero at zero in both modes, so a failed member of a batch that the
    loss masks out does not spoil the gradient of what the members share.
    """

    def poison(_: Any, x: jax.Array) -> jax.Array:
        return jnp.where(converged | jnp.all(x == 0), x, jnp.nan)

    return jax.lax.custom_linear_solve(lambda x: x, tangent, poison, symmetric=True)


def _step_size(hessian: Callable[..., jax.Array], x: jax.Array, gradient: jax.Array) -> jax.Array:
    """About 1/‖H‖, which balances the two parts of the system. Any step gives the same answer."""
    probe = jnp.cos(jnp.arange(x.size, dtype=x.dtype) ** 2)
    once = hessian(probe)
    curvature = norm(hessian(ratio(once, norm(once))))
    # With little curvature, a step longer than x would only lose digits in the projection.
    curvature = jnp.fmax(curvature, ratio(norm(gradient), 16 * norm(x)))
    return jax.lax.stop_gradient(ratio(1, curvature, 1.0))


def _refuse_without_prox(problem: Problem) -> None:
    if not problem.term.has_prox:
        raise TypeError(
            "`minimize` is differentiated through the projection, and this `constraint` has only a "
            "linear oracle. Give it a `project`, or differentiate `fg.play`, which unrolls."
        )


@jax.custom_jvp
def solution_of(problem: Problem, x: PyTree, backward: Backward) -> PyTree:
    """`x`, known to solve `problem`, as a differentiable function of it."""
    return x


@functools.partial(solution_of.defjvp, symbolic_zeros=True)
@at_full_precision
def _solution_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    """dx = c + Ju, where (J − JMJ)u = J(Mc + b).

    J is the prox's Jacobian and M = I − sH; b and c are the tangents of the gradient step and of
    the prox in their own parameters.
    """
    (problem, point, backward), tangent = primals, tangents[0]
    _refuse_without_prox(problem)
    point = solution_of(problem, point, backward)  # so that this rule has derivatives too
    x, unravel = ravel(point)

    def gradient_of(problem: Problem, x: jax.Array) -> jax.Array:
        return jax.grad(flattened(problem, unravel).objective)(x)

    def prox_of(problem: Problem, shifted: jax.Array) -> jax.Array:
        return flattened(problem, unravel).term.prox(shifted, step)

    gradient, hessian = jax.linearize(functools.partial(gradient_of, problem), x)
    step = _step_size(hessian, x, gradient)
    shifted = x - step * gradient
    _, jacobian = jax.linearize(functools.partial(prox_of, problem), shifted)

    pull, c = jnp.zeros_like(x), jnp.zeros_like(x)
    if _moves(tangent.objective):
        pull = -step * _along(lambda problem: gradient_of(problem, x), problem, tangent)
    if _moves(tangent.term):
        c = _along(lambda problem: prox_of(problem, shifted), problem, tangent)
        pull = pull + c - step * hessian(c)

    def system(u: jax.Array) -> jax.Array:
        inside = jacobian(u)
        return jacobian(u - inside + step * hessian(inside))

    def solve(apply: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
        return least_squares(apply, target, backward.tol, backward.max_steps)

    u = jax.lax.custom_linear_solve(system, jacobian(pull), solve, symmetric=True)
    return point, unravel(_trusted(backward.converged, c + jacobian(u)))


@jax.custom_jvp
def value_of(problem: Problem, x: PyTree, value: jax.Array, backward: Backward) -> jax.Array:
    """`value`, known to be the minimum and reached at `x`, as a differentiable function."""
    return value


@functools.partial(value_of.defjvp, symbolic_zeros=True)
@at_full_precision
def _value_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """At a minimum x's own motion is free, so only the problem's counts and nothing is solved."""
    (problem, point, value, backward), tangent = primals, tangents[0]
    x, unravel = ravel(point)
    set_moves = _moves(tangent.term.constraint)
    if set_moves:
        gradient = jax.grad(flattened(problem, unravel).objective)(x)
        step = jnp.minimum(1 / backward.curvature, ratio(norm(x), norm(gradient), jnp.inf))
        step = jax.lax.stop_gradient(jnp.where(step > 0, step, 1 / backward.curvature))

    def held(problem: Problem) -> jax.Array:
        flat = flattened(problem, unravel)
        if not set_moves:
            return flat.objective(x) + flat.term.value(x)
        # A moving set carries the solution along, as it does the fixed point's projection.
        carried = flat.term.prox(x - step * gradient, step)
        return flat.objective(x) + inner(gradient, carried) + flat.term.value(carried)

    change = _along(held, problem, tangent).astype(value.dtype)
    return value_of(problem, point, value, backward), _trusted(backward.converged, change)
