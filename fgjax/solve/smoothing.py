"""The smoothed derivative: the exact solution, with the tangent of the central point at μ.

That point minimises F − μ·Σ log(slack). Unlike a vertex, it moves smoothly with an LP's costs
(Mandi and Guns, "Interior point solving for LP-based prediction+optimisation", 2020).
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import as_scalar, every
from fgjax.base.islands import island, widened_for_island
from fgjax.base.node import Condition, Node
from fgjax.base.precision import at_full_precision
from fgjax.base.vectors import PyTree, Scalar, cast, inner, ravel
from fgjax.derivatives.implicit import Backward, Optimum, along, moving_leaves, solved_or_nan
from fgjax.derivatives.system import Layout
from fgjax.linear.hessian import Smoothness, hessian_at, smoothness_of
from fgjax.numerics.cones import Cone, Iterate
from fgjax.optimality.splitting import Block, Splitting
from fgjax.problem import Problem
from fgjax.solve.abilities import has_barrier
from fgjax.solve.costs import DENSE_ENTRIES
from fgjax.steps.barriers import extras_of, limits_of
from fgjax.steps.central_point import Centre, Centring, Unknowns, extras_in, newton_direction
from fgjax.steps.interior_point import PathPoint


class Smoothing(Node):
    """The barrier's weight."""

    mu: Scalar

    def conditions(self) -> Iterator[Condition]:
        """It is finite and above 0."""
        message = (
            "`backward_smoothing` must be finite and above 0, or None for the exact derivative."
        )
        yield Condition(every(lambda mu: (mu > 0) & (mu < jnp.inf), self.mu), message, self.mu)


def smoothing_for(mu: Scalar, problem: Problem, x: PyTree, route: str) -> Smoothing | None:
    """The argument `backward_smoothing`, checked; None if there is nothing to smooth."""
    if mu is None:
        return None
    smoothing, term = Smoothing(as_scalar(mu, "backward_smoothing")), problem.term
    named = [("constraint", term.constraint, x), ("penalty", term.penalty, x)]
    for each in problem.couplings.terms:
        part = each.term.constraint if each.is_constraint else each.term.penalty
        named.append((each.name, part, each.like))
    named = [entry for entry in named if entry[1] is not None]
    if not (named and optax.tree.size(x)):
        return None
    for name, part, like in named:
        if not has_barrier(part, like):
            raise ValueError(
                f"`backward_smoothing` needs a barrier for every term, and the "
                f"{type(part).__name__} in `{name}` has none. Write it with bounds, rows, norms or "
                "cones, move it into `fun` if it is smooth, or leave `backward_smoothing` out."
            )
    if route == "rounds":
        raise ValueError('`backward_smoothing` factorises, so it needs `route="auto"`.')
    extras = extras_in(problem, x)
    size = optax.tree.size(x) + extras
    entries = size * (size + problem.couplings.rows)
    if (extras or problem.sparsity is None) and entries > DENSE_ENTRIES[1]:
        raise ValueError(
            f"`backward_smoothing` would need dense matrices of {entries:,} entries. Write the "
            'problem with bounds and sparse rows, and pass `route="sparse"`.'
        )
    if smoothness_of(problem.objective, x) is Smoothness.NONE:
        raise ValueError("`backward_smoothing` needs a `fun` that JAX can differentiate twice.")
    return smoothing


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def smoothed_optimum_of(
    layout: Layout, problem: Problem, optimum: Optimum, backward: Backward, mu: jax.Array
) -> Optimum:
    """`optimum`, known to solve `problem`, with the derivative of the central point."""
    return optimum


@functools.partial(smoothed_optimum_of.defjvp, symbolic_zeros=True)
@at_full_precision
def _smoothed_jvp(layout: Layout, primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    (problem, optimum, *_), tangent = primals, tangents[0]
    conditions = _Conditions(layout, _centre_of(layout, *primals), *primals)
    moved = conditions.tangent(tangent)
    x = ravel(optimum.x)[1](moved.point.x[: conditions.size])
    at = problem, conditions.centre.multipliers
    multipliers = along(conditions.of_blocks, at, (tangent, moved.multipliers))
    return smoothed_optimum_of(layout, *primals), Optimum(x, multipliers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _centre_of(
    layout: Layout, problem: Problem, optimum: Optimum, backward: Backward, mu: jax.Array
) -> Centre:
    """The central point. Its own derivative gives the rule above a second one."""

    def found() -> Centre:
        *given, tol = widened_for_island((problem, optimum.x, mu, backward.tol), mu.dtype)
        return cast(Centring(layout, *given).find(tol, backward.converged), mu.dtype)

    return island(found, backward.converged, layout.width)


@functools.partial(_centre_of.defjvp, symbolic_zeros=True)
@at_full_precision
def _centre_jvp(layout: Layout, primals: Any, tangents: Any) -> tuple[Centre, Centre]:
    centre = _centre_of(layout, *primals)
    conditions = _Conditions(layout, centre, *primals)
    if any(cone.axes > 1 for cone, _ in conditions.limits(primals[0], centre.point.x)):
        raise TypeError(  # the scaling of such a cone is computed without derivatives
            "With `backward_smoothing`, a semidefinite constraint can be differentiated only once."
        )
    return centre, conditions.tangent(tangents[0])


class _Conditions:
    """Those of a central point: the Lagrangian is stationary, and no cone has a step to take."""

    def __init__(
        self,
        layout: Layout,
        centre: Centre,
        problem: Problem,
        optimum: Optimum,
        backward: Backward,
        mu: jax.Array,
    ) -> None:
        self.layout, self.problem, self.backward, self.mu = layout, problem, backward, mu
        self.centre, self.solution = centre, jax.lax.stop_gradient(optimum.x)
        self.size = optax.tree.size(optimum.x)
        self.x = ravel(optimum.x)[1](centre.point.x[: self.size])

    def _splitting(self, problem: Problem) -> Splitting:
        return Splitting(problem, self.x, self.layout.splits, False)

    def _limits(self, splitting: Splitting, image: jax.Array, extras: jax.Array) -> list[Any]:
        """Every cone with what it holds, in the order of the interior-point method."""

        def of_block(block: Block, part: jax.Array) -> list[Any]:
            nonlocal extras
            own, extras = jnp.split(extras, [extras_of(block)])
            return [limit for limit in limits_of(block, part, own) or () if limit[1].size]

        return [limit for limits in splitting.each(of_block, image) for limit in limits]

    def limits(self, problem: Problem, v: jax.Array) -> list[Any]:
        """The same for x and the extra variables `v`."""
        splitting = self._splitting(problem)
        image = splitting.map(lambda block: (block.curve or block.operator.image)(v[: self.size]))
        return self._limits(splitting, image, v[self.size :])

    def of_blocks(self, given: tuple[Problem, list[jax.Array]]) -> jax.Array:
        """The multipliers of the blocks, from those of the cones."""
        splitting, v = self._splitting(given[0]), self.centre.point.x

        def weighed(image: jax.Array) -> jax.Array:
            return inner(given[1], [y for _, y in self._limits(splitting, image, v[self.size :])])

        return jax.grad(weighed)(splitting.image(v[: self.size]))

    def _adjoint(self, problem: Problem, v: jax.Array, multipliers: list[jax.Array]) -> jax.Array:
        return jax.grad(lambda v: inner(multipliers, [y for _, y in self.limits(problem, v)]))(v)

    def _padded(self, tree: PyTree) -> jax.Array:
        return jnp.pad(ravel(tree)[0], (0, len(self.centre.point.x) - self.size))

    def _stepped(self, limits: list[Any], cones: list[Cone]) -> list[Iterate]:
        """Where Newton's step takes each iterate, if its cone and image change to these."""

        def stepped(limit: Any, old: Cone, at: Iterate, delta: jax.Array) -> Iterate:
            cone, y = limit
            # Only the change counts, since a slack that is found by subtraction loses its digits.
            at = optax.tree.add(at, optax.tree.sub(cone.anchored(at), old.anchored(at)))
            return optax.tree.add(at, newton_direction(cone, at, y, self.mu, delta))

        return list(map(stepped, limits, cones, self.centre.point.cones, self.centre.deltas))

    def tangent(self, tangent: Problem) -> Centre:
        """How the central point moves with the problem."""
        (v, _), multipliers, deltas, prices = self.centre
        problem, limits = self.problem, self.limits(self.problem, v)
        cones = [cone for cone, _ in limits]

        def conditions(moved: Problem) -> tuple[jax.Array, list[Iterate]]:
            gradient = self._padded(jax.grad(moved.objective)(self.x))
            stepped = self._stepped(self.limits(moved, v), cones)
            return -gradient - self._adjoint(moved, v, multipliers), stepped

        def of_cones(iterates: list[Iterate]) -> list[jax.Array]:
            return [cone.multiplier(at) for cone, at in zip(cones, iterates, strict=True)]

        def carried(dv: jax.Array, changes: list[jax.Array]) -> list[Iterate]:
            """What the move adds to the iterates' tangents."""

            def stepped(v: jax.Array, changes: list[jax.Array]) -> list[Iterate]:
                found = zip(cones, self.limits(problem, v), deltas, changes, strict=True)
                return self._stepped([(c, y + d * w) for c, (_, y), d, w in found], cones)

            return jax.jvp(stepped, (v, optax.tree.zeros_like(changes)), (dv, changes))[1]

        first, direct = along(conditions, problem, tangent)
        target, unravel = ravel((first, of_cones(direct)))
        hessian = hessian_at(problem.objective.prepared(v.dtype), self.x, self.layout.smoothness)

        def product(both: jax.Array) -> jax.Array:
            dv, changes = unravel(both)
            adjoint = jax.jvp(
                functools.partial(self._adjoint, problem), (v, multipliers), (dv, changes)
            )
            first = self._padded(hessian.product(dv[: self.size])) + adjoint[1]
            return ravel((first, optax.tree.sub(changes, of_cones(carried(dv, changes)))))[0]

        ok = self.backward.converged & jnp.all(jnp.isfinite(v))
        solves = (functools.partial(self._solve, unravel, ok, each) for each in (False, True))
        causes = first, moving_leaves((tangent.term, tangent.couplings))
        dv, changes = unravel(solved_or_nan((product, *solves), target, causes, ok))
        iterates = optax.tree.add(direct, carried(dv, changes))
        return Centre(PathPoint(dv, iterates), changes, *optax.tree.zeros_like((deltas, prices)))

    def _solve(self, unravel: Any, ok: jax.Array, transposed: bool, both: jax.Array) -> jax.Array:
        first, second = unravel(both)
        targets: Unknowns = first, [part.ravel() for part in second]
        given = self.problem, self.solution, self.mu, self.centre, targets, self.backward.tol

        def solved() -> jax.Array:
            *posed, centre, targets, tol = widened_for_island(given, both.dtype)
            answer = Centring(self.layout, *posed).solve(centre, targets, transposed, tol)
            return ravel(answer)[0].astype(both.dtype)

        return island(solved, ok, self.layout.width)
