"""`minimize`: from the arguments to a plan, through the loop, to a differentiable Solution."""

import contextlib
import typing
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax import methods
from fgjax.base.checks import as_point, is_traced, like
from fgjax.base.compiling import is_plain_call, solver_jit
from fgjax.base.convert import ComplexError, is_complex, was_narrowed
from fgjax.base.joining import joining
from fgjax.base.labels import check_labels_between
from fgjax.base.node import is_valid
from fgjax.base.precision import at_full_precision
from fgjax.base.progress import Bar, check_progress
from fgjax.base.sharding import on_auto_axes
from fgjax.base.tiling import in_tiles
from fgjax.base.vectors import PyTree, Scalar, cast, largest, ravel, select, where, working_dtype
from fgjax.derivatives.implicit import Backward, Optimum, optimum_of, value_of
from fgjax.derivatives.system import Layout
from fgjax.game.method import Method, suited
from fgjax.game.multipliers import Pair
from fgjax.objectives.base import Function
from fgjax.optimality.duality import balanced
from fgjax.penalties.base import Penalty
from fgjax.problem import Problem, pose
from fgjax.sets.base import ConvexSet
from fgjax.solve import loop
from fgjax.solve.costs import with_sparsity
from fgjax.solve.feasibility import with_conflict_checked
from fgjax.solve.patterns import with_entries
from fgjax.solve.plan import Factorise, check_route, plan_for, usual_rounds
from fgjax.solve.real_view import RealView
from fgjax.solve.setting import Setting, Warm
from fgjax.solve.smoothing import Smoothing, smoothed_optimum_of, smoothing_for
from fgjax.solve.solution import ConvergenceWarning, Solution, Status
from fgjax.solve.state import Incumbent, State
from fgjax.solve.termination import Measurements, Stopping, status_of, stopping_for

_SMALL = 256, 2**12  # entries of x and of the data, up to which compiling takes all the time
_SMALL_COUPLED = 512, 2**18  # the same with multipliers, whose program is twice as long
_FEW_LEAVES = 8  # with more, the program grows with them, and these limits do too


@on_auto_axes
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    constraint: ConvexSet | Sequence[ConvexSet] | None = None,
    penalty: Penalty | Sequence[Penalty] | None = None,
    method: Method | None = None,
    tol: Scalar = None,
    max_gap: Scalar = None,
    max_rounds: int | None = None,
    lower_bound: Scalar = None,
    strong_convexity: Scalar = None,
    warm_start: Solution | None = None,
    has_aux: bool = False,
    progress: bool = False,
    backward_tol: Scalar = None,
    backward_max_steps: int = 10_000,
    route: str = "auto",
    backward_smoothing: Scalar = None,
) -> Solution:
    """Minimise f + ψ over a set, for a smooth convex f, and bound the error of the answer.

    `x`, `value`, `multipliers` and `aux` can be differentiated twice, in either mode, in `args`, in
    arrays that `fun` closes over, and in the numbers of the objective, the sets and the penalties.
    The derivative is NaN if the solve, or the linear solve behind the derivative, did not converge.

    Args:
        fun: f, called as `fun(x, *args)`, or one of `fg.objectives`.
        x0: the start, any pytree. It is moved into the set first. A leaf may be complex: f is
            still real, and norms take the modulus.
        args: further arguments of `fun`. New values do not compile again.
        constraint: one of `fg.sets`, or a list of them to intersect. `x` lies exactly in the first
            that has no operator, and `fun` is evaluated only there.
        penalty: ψ: one of `fg.penalties`, or a list of them to add.
        method: a recipe from `fg.methods`; by default `auto()`.
        tol: the error in the objective to reach, relative to the objective's size. The default is
            3e-5 in float32 and 1e-10 in float64. For a named method it bounds the first-order
            residual, relative to the one at the start. For one that only calls the linear oracle
            the default is 1e-3.
        max_gap: stop when `gap` is at most this, instead of on `tol`.
        max_rounds: the most rounds to play. A Newton step counts as a round. The default is 10,000,
            or 50,000 for a large problem with coupled terms, whose rounds are many and cheap.
        lower_bound: a number that f never goes below, 0 for most losses. It certifies penalised
            problems.
        strong_convexity: a modulus of strong convexity of f. It certifies any problem.
        warm_start: an earlier solution, whose point, multipliers and step size are reused. One
            that is infeasible, unbounded, invalid or not finite gives a cold start.
        has_aux: whether `fun` returns a pair (value, aux).
        progress: whether to show a progress bar.
        backward_tol: the relative accuracy of the derivative's linear solve. The default is 1e-5
            in float32 and 1e-10 in float64.
        backward_max_steps: the most conjugate-gradient steps, or refinements with a factor, in one
            pass of that solve.
        route: overrules the plan of the default method. `"rounds"` uses products alone, and
            `"dense"` and `"sparse"` factorise from the first step. A route that cannot serve the
            problem is refused.
        backward_smoothing: a number mu above 0, in f's units. `x` is still the exact solution, but
            its derivative, and that of `multipliers`, is taken at the point that minimises
            f + ψ − mu·Σ log(slack). A linear program then has a useful gradient in its costs.

    >>> def fit(target):
    ...     distance = lambda x: jnp.sum((x - target) ** 2) / 2
    ...     return fg.minimize(distance, jnp.zeros(2), constraint=fg.sets.Simplex()).x
    >>> fit(jnp.array([0.6, 0.2])).round(3)
    Array([0.7, 0.3], dtype=float32)
    >>> jax.jacobian(fit)(jnp.array([0.6, 0.2])).round(3)
    Array([[ 0.5, -0.5],
           [-0.5,  0.5]], dtype=float32)
    """
    check_labels_between(fun=fun, x0=x0, args=args, constraint=constraint, penalty=penalty)
    given = fun, x0, args
    x0, facts = as_point(x0, "x0", allows_complex=True), (lower_bound, strong_convexity)
    problem, view = _posed(fun, x0, args, (constraint, penalty), facts, has_aux)
    if view is not None:
        x0, warm_start = view.x0, view.warm_start(warm_start)
    dtype = working_dtype(x0)
    x = cast(x0, dtype)
    method = methods.auto() if method is None else method
    method = suited(method, problem.term, x, len(problem.couplings) > 0)
    _check_couplings(problem, method)
    problem = with_sparsity(problem, method, x, check_route(route))
    max_rounds = usual_rounds(problem, x, route) if max_rounds is None else max_rounds
    limits = tol, max_gap, max_rounds, backward_tol, backward_max_steps
    stopping = stopping_for(problem, method, dtype, *limits)
    warm = _warm(warm_start, problem, x)
    flags = bool(has_aux), check_progress(progress), not is_plain_call(), route
    smoothing = smoothing_for(backward_smoothing, problem, x, route)
    solution = _minimize(problem, method, x0, warm, stopping, *flags, smoothing)
    if not is_traced(solution) and int(solution.status) != Status.CONVERGED:
        warnings.warn(_report(solution, given), ConvergenceWarning, stacklevel=3)
    return solution if view is None else view.solution(solution)


def _posed(
    fun: Any, x0: PyTree, args: Any, terms: tuple[Any, Any], facts: tuple[Any, Any], has_aux: bool
) -> tuple[Problem, RealView | None]:
    """The problem, and its real view if it has complex variables or images."""

    def real(fun: Any, x0: PyTree, terms: tuple[Any, Any], bound: Scalar) -> Problem:
        x = cast(x0, working_dtype(x0))
        return pose(fun, x, args, *terms, bound, facts[1], has_aux, couples=True)

    # Only tracing an operator shows that its image is complex, and a real problem is traced once.
    if not is_complex(x0):
        with contextlib.suppress(ComplexError):
            return real(fun, x0, terms, facts[0]), None
    view = RealView(x0, *terms)
    bound = getattr(fun, "lower_bound", None) if facts[0] is None else facts[0]
    return real(view.function(fun, has_aux), view.x0, view.terms, bound), view


def _check_couplings(problem: Problem, method: Method) -> None:
    is_tuned = method.is_default or method.finds_steps
    if len(problem.couplings) and not (is_tuned and problem.term.has_prox):
        raise ValueError(
            f"`{problem.couplings.terms[0].name}` has no exact step together with the other terms, "
            "so it needs a multiplier. Only the default method and `primal_dual()` with no steps "
            "play one here, and they need a projection on every set. Leave `method` out, and give "
            "a `Custom` set a `project`. `fg.play` takes any method with a `multiplier_player`."
        )


def _warm(earlier: Solution | None, problem: Problem, x: PyTree) -> Warm | None:
    if earlier is None:
        return None
    if not isinstance(earlier, Solution):
        raise TypeError("`warm_start` must be an earlier `Solution`. Pass a point as `x0`.")
    multipliers = problem.couplings.listed(earlier.multipliers)
    scales = cast(earlier.scales, working_dtype(x))
    is_usable = jnp.asarray(earlier.status) <= Status.STALLED.value
    return Warm(like(earlier.x, x, "warm_start.x"), scales, multipliers, is_usable)


def _report(solution: Solution, given: Any) -> str:
    """The warning's text."""
    status = Status(int(solution.status))
    figures = f"residual {solution.residual:.2g}"
    figures += f", violation {solution.violation:.2g}" if solution.violation > 0 else ""
    report = f"minimize: {status.name} after {solution.rounds} rounds, {figures}. {status.message}"
    if status in (Status.STALLED, Status.MAX_ROUNDS) and was_narrowed(given):
        report += (
            " Your float64 data was rounded to float32, because JAX's 64-bit mode is off. Call "
            '`jax.config.update("jax_enable_x64", True)` to keep it.'
        )
    return report


def _is_small(problem: Problem, method: Method, x0: PyTree, *_: Any) -> bool:
    data = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(problem))
    most = _SMALL_COUPLED if len(problem.couplings) else _SMALL
    length = max(len(jax.tree.leaves(x0)) / _FEW_LEAVES, 1)
    is_eligible = method.is_default and problem.sparsity is None  # its loops need the optimiser
    return is_eligible and max(optax.tree.size(x0) / most[0], data / most[1]) <= length


@solver_jit(5, 6, 7, 8, is_small=_is_small)
@joining()
@at_full_precision
def _minimize(
    problem: Problem,
    method: Method,
    x0: PyTree,
    warm: Any,
    stopping: Stopping,
    has_aux: bool,
    progress: bool,
    is_transformed: bool,
    route: str,
    smoothing: Smoothing | None = None,
) -> Solution:
    dtype = working_dtype(x0)
    problem, stopping = with_entries(problem, cast(x0, dtype)), stopping.prepared(dtype)
    # The solve sees constants. Derivatives are attached to its result.
    fixed, method, x, warm, stopping, smoothing = jax.lax.stop_gradient(
        (problem, method, cast(x0, dtype), warm, stopping, cast(smoothing, dtype))
    )
    plan = plan_for(fixed, method, x, stopping.max_gap is not None, is_transformed, route)

    def solve() -> tuple[State, PyTree]:
        bar = Bar("minimize") if progress else None
        setting = Setting(fixed, method, plan, stopping, x, warm, bar)
        return _solved(setting, method, is_valid((fixed, method, stopping, smoothing)), x0)

    end, found = in_tiles(solve, x) if is_transformed else solve()
    best, status, at, pair = end.best, end.status, end.best.point, end.best.pair
    layout = Layout(
        plan.smoothness,
        plan.splits,
        dense=plan.factorise is Factorise.ALWAYS and problem.sparsity is None,
        may_factorise=plan.factorise is not Factorise.NEVER,
        width=plan.width,
    )
    settings = stopping.backward_tol, stopping.backward_max_steps
    backward = Backward(status == Status.CONVERGED.value, pair.point, *settings, end.factors)
    optimum = Optimum(found, pair.multiplier)
    if smoothing is None:
        optimum = optimum_of(layout, problem, optimum, backward)
    else:
        optimum = smoothed_optimum_of(layout, problem, optimum, backward, smoothing.mu)
    return Solution(
        x=optax.tree.cast_like(optimum.x, x0),
        value=value_of(layout, problem, optimum, at.value + at.penalty + end.remainder, backward),
        gap=best.gap,
        residual=best.residual,
        rounds=end.rounds,
        status=status,
        aux=typing.cast(Function, problem.objective).aux(optimum.x) if has_aux else None,
        scales=best.scales,
        multipliers=problem.couplings.arranged(problem.couplings.shaped(optimum.multipliers, x)),
        violation=largest(at.violations),
    )


def _solved(setting: Setting, method: Method, valid: jax.Array, x0: PyTree) -> tuple[State, PyTree]:
    """The last state, with its final status and multipliers, and its point as a pytree."""

    def solve_another(other: Problem, start: PyTree) -> tuple[State, PyTree]:
        limits = setting.stopping._replace(max_gap=None)
        own = Setting(other, method, plan_for(other, method, start), limits, start, None)
        end = loop.run(own, jnp.asarray(True))
        return end, own.restore(end.best.point.x)

    end = loop.run(setting, valid)
    best, status = end.best, end.status
    if setting.given.couplings.are_curved:
        status = with_conflict_checked(setting, end, solve_another)
    if setting.given.couplings:  # with no minimum, a small gap would pass for a good answer
        best = best._replace(gap=where(status == Status.INFEASIBLE.value, jnp.inf, best.gap))
    if any(leaf.dtype != working_dtype(x0) for leaf in jax.tree.leaves(x0)):
        best, status = _narrowed(setting, best, status, x0)
    best = best._replace(pair=_pair(setting, best))
    return end._replace(best=best, status=status), setting.restore(best.point.x)


def _pair(setting: Setting, best: Incumbent) -> Pair:
    """The incumbent's multipliers, or if it came with none, those that balance its gradient."""
    splitting, x, known = setting.splitting, ravel(best.point.x)[0], best.pair
    gradient = ravel(best.point.gradient)[0]
    multipliers = balanced(splitting, x, gradient, jnp.nan_to_num(known.multiplier))
    return select(jnp.isnan(known.point).any(), Pair(multipliers, splitting.image(x)), known)


def _narrowed(
    setting: Setting, best: Incumbent, status: jax.Array, x0: PyTree
) -> tuple[Incumbent, jax.Array]:
    """The incumbent in the start's narrower dtypes, with the value and the gap of that point."""
    x = setting.restore(best.point.x)
    x = optax.tree.cast_like(optax.tree.cast_like(x, x0), x)
    at = setting.evaluate(ravel(x)[0] if setting.plan.flattens else x)
    gap = jnp.fmin(best.gap + jnp.maximum(at.fall_to(best.point), 0), jnp.inf)
    if setting.stopping.max_gap is not None:
        again = status_of(Measurements(gap=gap, at_floor=True), 0, setting.stopping)
        status = where(status == Status.CONVERGED.value, again, status)
    return best._replace(point=at, gap=gap), status
