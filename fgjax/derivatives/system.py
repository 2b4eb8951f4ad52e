"""The optimality conditions, linearised on the solution's face, and their solve in float64.

In x and the multipliers λ they read

    H·dx + Mᵀ·dλ = first,      N·M·dx − J·dλ/ρ = second,

for the prox's Jacobian J and N = I − J. A singular system gets the least-squares answer of least
norm, in which equations come before inequalities. One that cannot be resolved gets NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.islands import island, island_dtype, widened_for_island
from fgjax.base.members import is_live, worst_member
from fgjax.base.vectors import ROUNDINGS, PyTree, Scalar, cast, inner, largest, select, where
from fgjax.linear.face import Face
from fgjax.linear.hessian import Hessian, Smoothness, hessian_at
from fgjax.linear.solvers import Effort, least_shift, solver_for
from fgjax.linear.system import System, curvature_of
from fgjax.numerics.operators import signs
from fgjax.optimality.scaling import shortest_steps, steps_for
from fgjax.optimality.splitting import Splitting
from fgjax.problem import Problem

Vectors = tuple[jax.Array, jax.Array]  # like x, and like the multipliers

_PLAIN, _THOROUGH, _LARGE_RHO = range(3)  # attempts: for a regular K; a singular one; weak rows
_RHO = 1e4, 1e2, 1e8  # an inequality's ρ over the metric in each, if K is factorised
_PRIORITY = 100.0  # of an equation's ρ over an inequality's
_NULL = 16  # times the least shift: the curvature that counts as none
_LEVEL = 16  # entries of K's diagonal within this factor share one shift
_FILTERS = 6  # passes that each leave a few thousandths of a vector's part in the null space
_NOISE = 1e-3  # of the answer: the most that refinements which have stopped gaining may change it
_TURN = 8  # noise undoes more than 1/_TURN of the last refinement
MOST_REFINEMENTS = 50  # of one linear solve
_MOST_PASSES = 8  # over conflicting rows; each leaves 1/_PRIORITY of an equation's miss
_PLAIN_PRODUCTS = 50  # besides two for each variable, before a factorisation is the better buy


class Layout(NamedTuple):
    """The forward solve's static choices, which the derivative follows."""

    smoothness: Smoothness
    splits: bool
    dense: bool  # whether to factorise at once, with the operators formed as matrices
    may_factorise: bool
    width: int


class Linearised(NamedTuple):
    """The system at a solution.

    Attributes:
        hessian: f's.
        face: the prox's Jacobian, at steps 1/ρ by which the multipliers move its argument visibly.
        solution: the problem, x, the prox's argument and the metric, all as constants.
        layout: how to solve.
        tol: the relative accuracy to reach.
        max_steps: the most products with the matrix, or refinements with its factor, in one pass.
    """

    hessian: Hessian
    face: Face
    solution: tuple[Problem, PyTree, jax.Array, jax.Array]
    layout: Layout
    tol: Scalar
    max_steps: Scalar

    @property
    def factorises(self) -> bool:
        """Whether the first attempt already factorises."""
        return self.layout.dense or self.solution[0].sparsity is not None

    def apply(self, x: jax.Array, multipliers: jax.Array) -> Vectors:
        """The left-hand sides."""
        splitting, face = self.face.splitting, self.face
        first = self.hessian.product(x) + splitting.adjoint(multipliers)
        return first, face.normal(splitting.linear(x)) - face.tangent(multipliers * face.steps)

    def solve(
        self, targets: Vectors, transposed: bool, is_needed: jax.Array, is_rare: bool = False
    ) -> Vectors:
        """The solution of the system or of its transpose, or NaN; arbitrary unless `is_needed`."""
        dtype = targets[0].dtype
        last_level = _LARGE_RHO if self.layout.may_factorise else _THOROUGH

        def attempt(last: tuple[jax.Array, Vectors, jax.Array]) -> Any:
            level, answer, goes_on = last
            first, second = widened_for_island(targets, dtype)
            found, is_solved = _Solver(self, level, goes_on).solve(first, second, transposed)
            answer = select(goes_on & is_solved, cast(found, dtype), answer)
            return level + 1, answer, goes_on & ~is_solved & (level < last_level)

        def attempts() -> Vectors:
            # The first ρ for a factor magnifies rounding too much for a fine tolerance.
            rounding = _RHO[_PLAIN] * _PRIORITY * jnp.finfo(island_dtype(dtype)).eps
            is_fine = self.factorises and worst_member(_NOISE * self.tol < rounding)
            first = (
                jnp.int32(where(is_fine, _THOROUGH, _PLAIN)),
                jax.tree.map(lambda v: v * jnp.nan, targets),
                is_needed,
            )
            return jax.lax.while_loop(lambda last: worst_member(last[2]), attempt, first)[1]

        return island(attempts, is_needed, self.layout.width, is_rare)


class _Refined(NamedTuple):
    x: jax.Array
    multipliers: jax.Array
    step: jax.Array  # the last one in x
    excess: jax.Array  # of the targets of the rows, which dependent rows cannot meet
    rounding: jax.Array  # of the largest x so far, as a square in the metric
    steps: jax.Array
    has_turned: jax.Array  # whether a small step has undone part of the one before
    is_solved: jax.Array
    goes_on: jax.Array


class _Pass(NamedTuple):
    x: jax.Array
    multipliers: jax.Array
    targets: jax.Array
    is_solved: jax.Array
    conflicts: jax.Array
    passes: jax.Array


class _Solver:
    """One attempt. After the first, the matrix is factorised if it may be."""

    def __init__(self, system: Linearised, level: jax.Array, is_active: jax.Array) -> None:
        layout, narrow = system.layout, system.face.steps.dtype
        wide = widened_for_island((system.solution, system.face.steps), narrow)
        (problem, x, v, self.metric), self.given_steps = wide
        self.splitting = splitting = Splitting(problem, x, layout.splits, layout.dense)
        is_formed: Any = system.factorises or (layout.may_factorise and level > _PLAIN)
        linearised = hessian_at(problem.objective.prepared(v.dtype), x, layout.smoothness)
        hessian = curvature_of(linearised, is_formed, problem.sparsity)

        is_fixed, (lower, upper) = system.face.slopes == 0, splitting.bounds()
        self.is_inequality = splitting.mask(lambda block: block.term.is_separable) & (lower < upper)
        # A large ρ saves refinements, but it slows products and hides weak curvature.
        rho = jnp.asarray(_RHO, v.dtype)[where(is_formed, level, _THOROUGH)]
        self.steps = self._steps(is_fixed, hessian.diagonal) / rho
        pair = splitting.pair(v, 0 * v, self.given_steps)
        self.face = Face(splitting, pair.point + self.steps * pair.multiplier, self.steps, is_fixed)

        # Entries of like curvature share one scale, so that "least norm" is the Euclidean one.
        bare = System(hessian, self.face.parts(), 0 * self.metric)
        diagonal = where(bare.diagonal() > 0, bare.diagonal(), self.metric)
        self.shift = _NULL * least_shift(_levelled(diagonal))
        self.system, self.tol = bare._replace(shift=self.shift), system.tol
        self.inverse = solver_for(self.system)
        self.products = jnp.asarray(system.max_steps, jnp.int32)
        most = where(is_formed, self.products, MOST_REFINEMENTS)
        self.refinements = jnp.minimum(most, MOST_REFINEMENTS)
        if layout.may_factorise:
            self.products = jnp.minimum(self.products, 2 * len(diagonal) + _PLAIN_PRODUCTS)
        probe = signs(1, diagonal)[0] * (1 + signs(1, diagonal, 1)[0] / 3) * jnp.sqrt(self.shift)
        share = jnp.sqrt(self.shift) * self.inverse(probe, Effort(0)).solution
        is_singular = where(is_formed, largest(share) > _NOISE, True)
        self.filters = _FILTERS * worst_member(is_singular & (level == _THOROUGH))
        self.is_active = is_active & ~(is_singular & is_formed & (level == _PLAIN))
        self.is_refined: Scalar = True
        if problem.sparsity is not None:  # a factor with no small pivot needs no refinement
            rough = self.inverse(probe, Effort(0, is_refined=False)).solution
            miss = largest(jnp.sqrt(self.shift) * rough - share)
            self.is_refined = worst_member(
                is_active & ~(miss <= _NOISE * self.tol * largest(share))
            )

    def _steps(self, is_fixed: jax.Array, diagonal: jax.Array) -> jax.Array:
        """1/ρ where ρ is the metric. Free entries meet a row, and any one a non-separable prox."""
        splitting, metric = self.splitting, self.metric
        steps = steps_for(splitting, metric)
        if splitting.has_own:
            by_free = steps_for(splitting, metric * where(is_fixed[: len(metric)], _PRIORITY**2, 1))
            steps = where(splitting.mask(lambda block: block.is_row), by_free, steps)
        steps = jnp.minimum(steps, _PRIORITY * shortest_steps(splitting, metric, diagonal))
        return steps / where(self.is_inequality, 1, _PRIORITY)

    def solve(
        self, first: jax.Array, second: jax.Array, transposed: bool
    ) -> tuple[Vectors, jax.Array]:
        """The answer, and whether it was found.

        With w = dλ + ρ·second, the system is `_refined`'s symmetric one, whatever ρ was. Passing dx
        through the prox once more makes its zeros exact and its tiny entries accurate.
        """
        splitting, face, size = self.splitting, self.face, len(first) * self.splitting.has_own
        rest, pushed = (0, splitting.size - size), second / self.given_steps
        if not transposed:
            first += splitting.adjoint(pushed)
            x, w, targets, is_solved, *_ = self._with_equations_kept(first, second)
            through = targets + face.tangent(splitting.linear(x) - targets + self.steps * w)
            return (through[:size] if size else x, w - pushed), is_solved
        own = jnp.pad(first[:size], rest)
        through = face.tangent(own)
        first = through[:size] if size else first
        targets = second + self.steps * through
        x, w, _, is_solved, *_ = self._with_equations_first(first, targets, own - through)
        return (x, w + splitting.linear(x) / self.given_steps - pushed), is_solved

    def _is_large(self, excess: jax.Array, targets: jax.Array) -> jax.Array:
        """Whether rows that conflict are missed by more than `tol` of their targets."""
        allowed = self.tol**2 / _PRIORITY * inner(targets / self.steps, targets)
        return inner(excess / self.steps, excess) > allowed

    def _passes(self, again: Callable[[_Pass], _Pass], x: jax.Array, targets: jax.Array) -> _Pass:
        """Repeat a pass while rows conflict."""

        def one(last: _Pass) -> _Pass:
            now = again(last)
            goes_on = now.is_solved & now.conflicts & (last.passes < _MOST_PASSES)
            now = now._replace(conflicts=goes_on, passes=last.passes + 1)
            return select(is_live(last.conflicts), now, last)

        start = _Pass(x, targets, targets, jnp.asarray(False), self.is_active, jnp.int32(0))
        return jax.lax.while_loop(lambda last: worst_member(last.conflicts), one, start)

    def _with_equations_kept(self, first: jax.Array, targets: jax.Array) -> _Pass:
        """`_refined`, after the inequalities' targets have given way to the equations'."""

        def again(last: _Pass) -> _Pass:
            found = self._refined(first, last.targets, last.conflicts)
            excess = self.is_inequality * found.excess
            conflicts = self._is_large(excess, last.targets) & (last.passes < _MOST_PASSES)
            targets = last.targets - conflicts * excess
            return _Pass(*found[:2], targets, found.is_solved, conflicts, last.passes)

        return self._passes(again, first, targets)

    def _with_equations_first(self, first: jax.Array, targets: jax.Array, more: jax.Array) -> _Pass:
        """Its transpose: the multipliers, with `more`, move from inequalities to equations."""
        has_both = jnp.any(self.is_inequality) & ~jnp.all(self.is_inequality)

        def again(last: _Pass) -> _Pass:
            is_first, moved = last.passes == 0, self.is_inequality * last.multipliers * self.steps
            found = self._refined(is_first * first, where(is_first, targets, moved), last.conflicts)
            later = last.x, last.multipliers - found.excess / self.steps
            x, w = select(is_first, (found.x, found.multipliers + more), later)
            conflicts = where(is_first, has_both, self._is_large(found.excess, w * self.steps))
            return _Pass(x, w, targets, found.is_solved, conflicts, last.passes)

        return self._passes(again, first, targets)

    def _pseudoinverse(self, residual: jax.Array, effort: Effort) -> tuple[jax.Array, jax.Array]:
        """K⁺·residual. The shift over K is 1 on the null space and nearly 0 elsewhere."""
        goal = effort.residual * (self.filters == 0)
        effort = effort._replace(residual=goal, is_refined=self.is_refined)

        def one(index: jax.Array, last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            v, is_solved = last
            answer = self.inverse(v, effort)
            null = self.shift * answer.solution
            return where(index == self.filters, null, v - null), is_solved & answer.is_solved

        start = residual, jnp.asarray(True)
        v, is_solved = jax.lax.fori_loop(0, 2 * self.filters + 1, one, start)
        return v / self.shift, is_solved

    def _refined(self, first: jax.Array, targets: jax.Array, is_active: jax.Array) -> _Refined:
        """dx and w with H·dx + Mᵀw = first and N·(M·dx − targets) = J·w/ρ, by refinement."""
        splitting, normal, metric = self.splitting, self.face.normal, self.metric
        whole = first + splitting.adjoint(normal(targets) / self.steps)
        share = (_NOISE * self.tol) ** 2
        reach = inner(whole / self.system.diagonal(), whole)
        effort = Effort(where(is_active, self.products, 0), share * reach, share)

        def advance(at: _Refined) -> _Refined:
            pushes = normal((splitting.linear(at.x) - targets) / self.steps + at.multipliers)
            residual = first - self.system.hessian.product(at.x) - splitting.adjoint(pushes)
            step, is_found = self._pseudoinverse(residual, effort)
            x, multipliers = at.x + step, pushes + normal(splitting.linear(step)) / self.steps
            change, size = inner(metric * step, step), inner(metric * x, x)
            # Noise turns back and stays as large, where an approach keeps its way or shrinks.
            # One turn proves nothing: a slow approach may start against the last of a fast one.
            has_turned = inner(metric * step, at.step) < -inner(metric * at.step, at.step) / _TURN
            has_turned &= change <= _NOISE**2 * size
            is_noise = has_turned & at.has_turned
            # At a vertex the answer is 0, and only the rounding of the first steps is left of x.
            rounding = jnp.maximum(at.rounding, (ROUNDINGS * jnp.finfo(x.dtype).eps) ** 2 * size)
            is_solved = is_noise | (change <= share * (size + self.tol * reach) + rounding)
            is_solved &= is_found & (at.steps > 0)
            is_null = inner(self.shift * step, step) > inner(residual, step) / 2
            goes_on = is_found & ~is_solved & ~(is_null & (self.filters == 0))
            goes_on &= (at.steps + 1 < self.refinements) & jnp.isfinite(size)
            excess = (at.multipliers - multipliers) * self.steps
            progress = at.steps + 1, at.has_turned | has_turned, is_solved, goes_on
            now = _Refined(x, multipliers, step, excess, rounding, *progress)
            return select(is_live(at.goes_on), now, at)

        zeros, no = (0 * first, 0 * targets), jnp.asarray(False)
        start = _Refined(*zeros, *zeros, 0 * reach, jnp.int32(0), no, no, is_active)
        end = jax.lax.while_loop(lambda at: worst_member(at.goes_on), advance, start)
        # What conflicting rows cannot meet has been added to their multipliers at every step.
        return end._replace(multipliers=end.multipliers + end.steps * end.excess / self.steps)


def _levelled(diagonal: jax.Array) -> jax.Array:
    """Each entry rounded to the least one times a whole power of `_LEVEL`."""
    least = jnp.min(diagonal)
    return least * _LEVEL ** jnp.floor(jnp.log(diagonal / least) / jnp.log(_LEVEL) + 1 / 4)
