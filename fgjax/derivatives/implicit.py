"""Derivatives of a solution and its multipliers, from the optimality conditions that they meet."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp

from fgjax.base.pairing import Pairing
from fgjax.base.precision import at_full_precision
from fgjax.base.unstable import Primitive, SymbolicZero, ad, batching, mlir
from fgjax.base.vectors import (
    PyTree,
    Scalar,
    all_finite,
    clip,
    inner,
    largest,
    ratio,
    ravel,
    total,
    where,
)
from fgjax.derivatives.on_support import solve_by
from fgjax.derivatives.system import Layout, Linearised
from fgjax.derivatives.verification import has_right_derivative
from fgjax.game.multipliers import Pair
from fgjax.linear.face import Face
from fgjax.linear.hessian import hessian_at
from fgjax.linear.lagrangian import lagrangian
from fgjax.numerics.operators import Map
from fgjax.optimality.scaling import equilibrate, metric_for, reaching, steps_for, x_scale_for
from fgjax.optimality.splitting import Splitting
from fgjax.problem import Problem

_VISIBLE = 1e-2  # of a prox point: the least by which its multiplier is to move the prox's argument


class Backward(NamedTuple):
    """What the derivative needs to know of the forward solve, and its own settings."""

    converged: jax.Array
    images: jax.Array  # the points at which the multipliers are subgradients
    tol: Scalar
    max_steps: Scalar
    factors: Any = None  # that pivoting has left


class Optimum(NamedTuple):
    """A solution, with the multipliers of every block as `Splitting` lays them out."""

    x: PyTree
    multipliers: jax.Array


def moving_leaves(tangent: PyTree) -> dict[int, jax.Array]:
    """The leaves of a tangent that are not known to be zero, by position."""
    return {
        i: leaf
        for i, leaf in enumerate(jax.tree.leaves(tangent))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }


def along(function: Callable[[Any], Any], at: PyTree, tangent: PyTree) -> Any:
    """The derivative of `function` along a tangent, skipping the leaves that rest."""
    (leaves, structure), moving = jax.tree.flatten(at), moving_leaves(tangent)

    def of_moving(changed: dict[int, Any]) -> Any:
        merged = [changed.get(i, x) for i, x in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def solved_or_nan(
    operators: tuple[Map, ...], target: jax.Array, causes: PyTree, ok: jax.Array
) -> jax.Array:
    """A linear solve from (product, solve, transposed solve). It is NaN if it fails or not `ok`.

    `causes` are the tangents that the target came from. They ride along so that reverse mode hands
    them the NaN directly, where a prox with slope 0 would turn it into a quiet 0. A zero stays
    zero, so a failed member of a batch that the loss masks out does not spoil what all share.
    """
    # One vector, because JAX cannot differentiate a solve in which only some leaves move.
    joined, unravel = ravel((target, Pairing.of(causes).real(causes)))

    def extended(operator: Map, given: jax.Array) -> jax.Array:
        target, causes = unravel(given)
        return ravel((operator(target), causes))[0]

    def guarded(solve: Map, _: Map, given: jax.Array) -> jax.Array:
        answer = extended(solve, given)
        failure = where(jnp.all(given == 0), 0, jnp.nan)
        return where(ok & all_finite(answer), answer, failure)

    product = functools.partial(extended, operators[0])
    solves = (functools.partial(guarded, solve) for solve in operators[1:])
    return unravel(jax.lax.custom_linear_solve(product, joined, *solves))[0]


def _refuse(*_: Any) -> NoReturn:
    raise TypeError(
        "`minimize` is differentiated through the projection, and this `constraint` has only a "
        "linear oracle. Give it a `project`, or differentiate `fg.play`, which unrolls. Without "
        "one, only `jax.grad` of `value` works, and not in the set's parameters."
    )


_refused = Primitive("refused_tangent")
_refused.def_abstract_eval(lambda x: x)
_refused.def_impl(_refuse)
mlir.register_lowering(_refused, _refuse)
ad.deflinear2(_refused, _refuse)
batching.defvectorized(_refused)


def _refusal(like: jax.Array, tangent: Problem) -> jax.Array:
    """A tangent that raises only once it is used, so that `value` needs none from `x`."""
    return _refused.bind(jnp.full_like(like, total(moving_leaves(tangent))))


def _steps(
    splitting: Splitting, x: jax.Array, slopes: jax.Array, diagonal: jax.Array, pair: Pair
) -> tuple[jax.Array, jax.Array]:
    """A metric for x, and a prox step for each row. Any give the same answer, but for rounding."""
    x, slopes, diagonal, (multipliers, points) = jax.lax.stop_gradient(
        (x, slopes, abs(diagonal), pair)
    )
    # At a solution many slopes are only rounding, so the largest alone says how far f reaches.
    columns = equilibrate(splitting).columns
    # An entry with no curvature is given the greatest, or all that count might be rounding.
    curvatures = diagonal * columns**2
    reach = largest(ratio(slopes * columns, where(curvatures > 0, curvatures, largest(curvatures))))
    x_scale = x_scale_for(splitting, columns, reach * columns, x)
    slopes = abs(slopes) + splitting.adjoint_magnitude(
        splitting.mask(lambda block: block.term.penalty is not None) * multipliers
    )
    metric = metric_for(x, slopes, diagonal, reaching(x_scale, x), 0.0)
    steps = steps_for(splitting, metric)
    visible = _VISIBLE * ratio(*(splitting.pooled(abs(v), largest) for v in (points, multipliers)))
    return metric, clip(visible, steps, steps / jnp.finfo(x.dtype).eps)


def _into_kinks(
    splitting: Splitting, images: jax.Array, shift: jax.Array, steps: jax.Array
) -> jax.Array:
    """What to take from `shift` so that an entry which rests at the edge of a kink stays there."""
    images, half = jax.lax.stop_gradient((images, shift / 2))
    is_separable = splitting.mask(lambda block: block.term.is_separable)
    points, slopes = jax.jvp(
        lambda v: splitting.prox(v, steps), (images + half,), (jnp.ones_like(half),)
    )
    return where(is_separable & (slopes == 0) & (points == images), half, 0)


def _is_sound(
    layout: Layout, problem: Problem, x: PyTree, tangent: Problem, v: jax.Array, steps: jax.Array
) -> jax.Array:
    """Whether every prox has the right derivative at `v`, also in the parameters that move."""
    leaves, structure = jax.tree.flatten((problem.term, problem.couplings))
    moving = list(moving_leaves((tangent.term, tangent.couplings)))

    def splitting_with(parameters: list[jax.Array]) -> Splitting:
        changed = dict(zip(moving, parameters, strict=True))
        merged = [changed.get(i, p) for i, p in enumerate(leaves)]
        term, couplings = jax.tree.unflatten(structure, merged)
        return Splitting(problem._replace(term=term, couplings=couplings), x, layout.splits, False)

    return has_right_derivative(splitting_with, [jnp.asarray(leaves[i]) for i in moving], v, steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum_of(layout: Layout, problem: Problem, optimum: Optimum, backward: Backward) -> Optimum:
    """`optimum`, known to solve `problem`, as a differentiable function of it."""
    return optimum


@functools.partial(optimum_of.defjvp, symbolic_zeros=True)
@at_full_precision
def _optimum_jvp(layout: Layout, primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    """Differentiate ∇f(x) + Mᵀλ = 0 and z = prox(z + λ/ρ), for z = Mx + b."""
    (problem, optimum, backward), tangent = primals, tangents[0]
    # Calling the function again gives this rule derivatives too.
    optimum = optimum_of(layout, problem, optimum, backward)
    (x, unravel), multipliers = ravel(optimum.x), optimum.multipliers
    if not problem.term.has_prox:
        return optimum, Optimum(unravel(_refusal(x, tangent)), jnp.zeros_like(multipliers))
    if x.size == 0:
        return optimum, jax.tree.map(jnp.zeros_like, optimum)

    splitting = Splitting(problem, optimum.x, layout.splits, layout.dense)
    curved = problem._replace(objective=lagrangian(problem, optimum.x, multipliers))
    objective = curved.objective.prepared(x.dtype)
    hessian = hessian_at(objective, optimum.x, layout.smoothness)
    fixed, fixed_x, objective = jax.lax.stop_gradient((curved, optimum.x, objective))
    constant = Splitting(fixed, fixed_x, layout.splits, layout.dense)
    diagonal = hessian_at(objective, fixed_x, layout.smoothness).diagonal()
    slopes = hessian.gradient
    if splitting.curved:  # f's own
        slopes -= splitting.adjoint(splitting.mask(lambda block: bool(block.curve)) * multipliers)
    metric, steps = _steps(constant, x, slopes, diagonal, Pair(multipliers, backward.images))
    # x meets a coupled constraint only to the tolerance, so the face is read where λ was found.
    shift = jax.lax.stop_gradient(backward.images - splitting.image(x)) + multipliers * steps
    shift -= _into_kinks(constant, backward.images, multipliers * steps, steps)
    v = splitting.image(x) + shift

    def conditions(moved: Problem) -> tuple[jax.Array, jax.Array]:
        blocks = Splitting(moved, optimum.x, layout.splits, layout.dense)
        gradient, image = ravel(jax.grad(moved.objective)(optimum.x))[0], blocks.image(x)
        return gradient + blocks.adjoint(multipliers), image - blocks.prox(image + shift, steps)

    first, second = along(conditions, problem, tangent)
    ok = backward.converged & _is_sound(layout, fixed, fixed_x, tangent, v, steps)
    ok &= all_finite(steps)  # in extreme units they overflow, and would show the wrong face
    solution = fixed, fixed_x, jax.lax.stop_gradient(v), metric
    system = Linearised(
        hessian, Face(splitting, v, steps), solution, layout, backward.tol, backward.max_steps
    )
    solve: Any = system.solve
    if backward.factors is not None and splitting.blocks[0].term.is_separable:
        solve = functools.partial(solve_by, backward.factors, system)

    def solved(transposed: bool, both: jax.Array) -> jax.Array:
        return jnp.concatenate(solve((both[: len(x)], both[len(x) :]), transposed, ok))

    def product(both: jax.Array) -> jax.Array:
        return jnp.concatenate(system.apply(both[: len(x)], both[len(x) :]))

    operators = product, functools.partial(solved, False), functools.partial(solved, True)
    causes = first, moving_leaves((tangent.term, tangent.couplings))
    both = solved_or_nan(operators, -jnp.concatenate([first, second]), causes, ok)
    return optimum, Optimum(unravel(both[: len(x)]), both[len(x) :])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def value_of(
    layout: Layout, problem: Problem, optimum: Optimum, value: jax.Array, backward: Backward
) -> jax.Array:
    """`value`, known to be the minimum and reached at `optimum`, as a differentiable function."""
    return value


@functools.partial(value_of.defjvp, symbolic_zeros=True)
@at_full_precision
def _value_jvp(layout: Layout, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The Lagrangian is stationary, so only the problem's own motion counts. Nothing is solved."""
    (problem, optimum, value, backward), tangent = primals, tangents[0]
    value = value_of(layout, problem, optimum, value, backward)
    x, multipliers = ravel(optimum.x)[0], optimum.multipliers
    causes = moving_leaves((tangent.term, tangent.couplings))
    if moving_leaves(tangent.term) and not problem.term.has_prox:
        return value, _refusal(value, tangent)

    def held_value(moved: Problem) -> jax.Array:
        if not causes:
            return moved.objective(optimum.x)
        # A moving set or penalty carries its point along, as it does the prox of z + λ/ρ.
        blocks = Splitting(moved, optimum.x, layout.splits, layout.dense)
        carried = blocks.prox(images + multipliers * steps, steps)
        held = blocks.value(carried) + inner(multipliers, blocks.image(x) - carried)
        return moved.objective(optimum.x) + held

    ok = backward.converged
    if causes:
        splitting = Splitting(problem, optimum.x, layout.splits, layout.dense)
        images = splitting.image(x) + jax.lax.stop_gradient(backward.images - splitting.image(x))
        fixed, fixed_x = jax.lax.stop_gradient((problem, optimum.x))
        constant = Splitting(fixed, fixed_x, layout.splits, layout.dense)
        terms = constant.adjoint_magnitude(jax.lax.stop_gradient(multipliers))
        steps = _steps(constant, x, terms, jnp.zeros_like(x), Pair(multipliers, images))[1]
        ok &= _is_sound(layout, fixed, fixed_x, tangent, images + multipliers * steps, steps)
    change = along(held_value, problem, tangent).astype(value.dtype)
    return value, solved_or_nan((jnp.asarray,) * 3, change, causes, ok)
