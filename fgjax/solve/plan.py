"""Every static choice of a solve, made once from the shapes and the kinds of its parts."""

import dataclasses
import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.programs import forward_derivative_varies
from fgjax.base.vectors import PyTree, ravel, working_dtype
from fgjax.game.method import Method
from fgjax.linear.elimination import UPDATE
from fgjax.linear.hessian import Smoothness, smoothness_of
from fgjax.linear.lagrangian import lagrangian
from fgjax.objectives.composed import may_hide_images
from fgjax.optimality.flat import flat_term
from fgjax.penalties.joint import Term
from fgjax.problem import Problem
from fgjax.solve.patterns import sparsity_of
from fgjax.solve.termination import MOST_ROUNDS

_ROUTES = "auto", "rounds", "dense", "sparse"
_MOST_FACTORISED = 1024, 1536  # variables, without and with coupled terms; then rounds are faster
DENSE_ENTRIES = 2**24, 2**28  # in all the formed matrices: by choice, and if the user insists
_LEAST_PIVOTED = 8  # variables: with fewer, pivoting saves less than it costs to compile
_MOST_PIVOTED = 256, 1024  # variables and coupled rows: with more, the active ones rarely fit
_ROUNDS = 10_000, 50_000  # by default; and without a factor, as a large linear program needs
# A cost is in multiply-adds of a matrix product. Reading an entry from memory takes as long as
# several, and starting the kernels of a round as long as many.
_READ, _KERNELS = 8, 150_000
_NEWTON_STEPS = 8, 16  # that a solve typically takes, without and with coupled terms
_USUAL_ROUNDS = 400, 2000  # the same for rounds
_LEAST_ANALYSED = 200_000  # a cheaper dense step is not worth compiling anew for each pattern
_SPARSE_GAIN = 2  # that a sparse step must promise over a dense one, for the same reason
_MOST_STEP = 10**11  # a few seconds: rounds are likelier to finish than tens of dearer steps
_MOST_SHARED = 2**15  # entries of a sparse factor, of which a group's fit the cache
_GROUP = 16  # members that take their Newton steps together, if each is mostly starting kernels
_MOST_GROUPED = 32, 12  # variables, without and with a face to find


class Kind(enum.Enum):
    """The steps that a solve can have."""

    ACTIVE_SET = "pivoting on a small support"
    DUAL_ACTIVE_SET = "pivoting on a few active rows"
    FIRST_ORDER = "the method's rounds, until a first-order residual is small"
    APPROACH = "the default method's rounds, until the face is near"
    PRIMAL_DUAL = "rounds of three players, with products alone"
    NEWTON = "Newton steps on f's quadratic model"


class Factorise(enum.Enum):
    """When the Newton matrix is factorised, and not only multiplied with."""

    ALWAYS = "always"
    WHEN_SLOW = "once conjugate gradients prove slow"
    NEVER = "never"


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a solve will do.

    Attributes:
        pivoting: what is tried first, and may make the other steps needless; or None.
        steps: the other steps, in order.
        budget: the rounds to play before the first Newton step.
        width: how many members of a batch take their Newton steps together on a CPU.
        has_face: whether there is a set, or a penalty that is not just a ridge.
        has_barrier: whether Newton steps find the face by the interior-point method.
        smoothness: what is known of f's second derivative.
        factorise: when the Newton matrix is factorised.
        reason: why, and how.
        splits: whether a set such as the simplex is treated as bounds and a row.
        flattens: whether rounds are played on one vector in place of the pytree.
        inexact: whether rounds take the set's cheap, inexact steps.
        narrows: whether rounds read only a working set of the objective's columns.
        seeks_images: whether f is searched for large products, which the rounds then carry along.
        stops_on_gap: whether a small certified gap ends the rounds with no Newton step.
        follows_gap: whether the gap is computed at every turn, and not only at the end.
    """

    pivoting: Kind | None
    steps: tuple[Kind, ...]
    budget: int
    width: int
    has_face: bool
    has_barrier: bool
    smoothness: Smoothness
    factorise: Factorise
    reason: str
    splits: bool
    flattens: bool
    inexact: bool
    narrows: bool
    seeks_images: bool
    stops_on_gap: bool
    follows_gap: bool

    @property
    def alternates(self) -> bool:
        """Whether Newton steps that fail hand back to the rounds."""
        return Kind.APPROACH in self.steps

    def __str__(self) -> str:
        steps = filter(None, (self.pivoting, *self.steps))
        lines = [f"{i + 1}. {step.value}" for i, step in enumerate(steps)]
        chosen = [name for name, value in vars(self).items() if value is True]
        return "\n".join(
            [
                *lines,
                f"second derivative: {self.smoothness.value}",
                f"factorise: {self.factorise.value}, {self.reason}",
                f"options: {', '.join(chosen) or 'none'}",
            ]
        )


def check_route(route: str) -> str:
    """The argument `route`, checked."""
    if not isinstance(route, str) or route not in _ROUTES:
        raise ValueError(f'`route` must be "auto", "rounds", "dense" or "sparse". Found {route!r}.')
    return route


def with_sparsity(problem: Problem, method: Method, x: PyTree, route: str) -> Problem:
    """The problem with its pattern, if a sparse factor is asked for or predicted to be cheapest."""
    dense = _dense_arithmetic(problem, x)
    is_worth_a_look = route == "auto" and problem.couplings and dense >= _LEAST_ANALYSED
    if not (is_worth_a_look or route == "sparse") or not (
        method.is_default and problem.term.has_prox
    ):
        return problem
    sparsity = None if problem.couplings.are_curved else sparsity_of(problem, x)
    if sparsity is None or route == "sparse":
        return problem._replace(sparsity=sparsity)
    is_cheapest = sparsity.cost <= min(dense // _SPARSE_GAIN, _MOST_STEP)
    return problem._replace(sparsity=sparsity) if is_cheapest else problem


def plan_for(
    problem: Problem,
    method: Method,
    x: PyTree,
    has_max_gap: bool = False,
    is_transformed: bool = False,
    route: str = "auto",
) -> Plan:
    """Choose how to solve a problem in variables like `x`. It traces f, and compiles nothing.

    A solve that `is_transformed`, as by `jit` or `vmap`, is likely to run many times, and so is
    worth more compiling.
    """
    objective, term, size = problem.objective, problem.term, optax.tree.size(x)
    is_coupled, is_forced = len(problem.couplings) > 0, route in ("dense", "sparse")
    # An exact face of a set with inexact steps would cost more than the whole solve.
    inexact = method.is_default and not (is_coupled or is_forced) and term.inexact(x) is not None
    smoothness = _smoothness(problem, x) if size and term.has_prox else Smoothness.NONE
    obstacle = _obstacle(problem, method, x, smoothness)
    _check_servable(route, obstacle, problem, size)
    is_curved = problem.couplings.are_curved
    if is_curved and obstacle is not None:
        raise ValueError(f"`Sublevel` is held by Newton steps, and there are none: {obstacle}.")
    has_newton = obstacle is None and not inexact
    may_factorise = is_forced or _may_factorise(problem, size, route)
    columns = objective.columns(x) if has_newton and not (is_coupled or is_forced) else None
    is_large = columns is not None or not may_factorise
    may_pivot = has_newton and smoothness is Smoothness.QUADRATIC and not (is_large or is_forced)
    pivoting = _pivoting(problem, x) if may_pivot and is_transformed else None
    if problem.sparsity is not None and not problem.sparsity.is_curved:
        pivoting = None

    of_round, of_step = _costs(problem, x)
    budget = _NEWTON_STEPS[is_coupled] * of_step // of_round
    is_cheap = budget <= _USUAL_ROUNDS[is_coupled] or (pivoting and size <= _MOST_PIVOTED[0])
    # Without a barrier the face is known only from a prox's derivative, and rounds stand behind it.
    has_cones = has_newton and _has_cones(problem, x)
    is_direct = bool(is_cheap) and not is_large and (is_coupled or has_cones)
    is_direct = has_newton and (is_forced or is_direct or is_curved)
    steps: tuple[Kind, ...] = (Kind.NEWTON,)
    if not has_newton or (is_coupled and is_large and not is_curved):
        steps, budget = (Kind.PRIMAL_DUAL if is_coupled else Kind.FIRST_ORDER,), MOST_ROUNDS
    elif is_direct:
        budget = MOST_ROUNDS
    else:
        steps = Kind.PRIMAL_DUAL if is_coupled else Kind.APPROACH, Kind.NEWTON
        budget = min(budget, _ROUNDS[0] // 2) if is_coupled else min(size, _USUAL_ROUNDS[0])
    factorise = Factorise.WHEN_SLOW if may_factorise else Factorise.NEVER
    if may_factorise and (is_direct or is_coupled):
        factorise = Factorise.ALWAYS

    splits = Kind.NEWTON in steps and term.split(x) is not None
    stops_on_gap = Kind.APPROACH in steps and is_large and not splits and _has_tight_gap(problem)
    net = term.elastic(x)
    narrows = columns is not None and net is not None and net.l1 is not None and net.total is None
    has_face = is_coupled or net is None or term.constraint is not None or net.l1 is not None
    is_grouped = size <= _MOST_GROUPED[has_face]
    if problem.sparsity is not None:  # whose members also share each index
        is_grouped = problem.sparsity.elimination.size <= _MOST_SHARED
    is_pytree = len(jax.tree.leaves(x)) > 1
    return Plan(
        pivoting=pivoting,
        steps=steps,
        budget=budget,
        width=_GROUP if is_grouped and not pivoting else 1,
        has_face=has_face,
        has_barrier=Kind.NEWTON in steps
        and (is_coupled or is_forced)
        and has_cones
        and has_face
        and may_factorise,
        smoothness=smoothness,
        factorise=factorise,
        reason=_reason(problem, x, obstacle, may_factorise),
        splits=splits,
        # A user's players may read the pytree, and an objective's images belong to it.
        flattens=method.is_default and is_pytree and not (is_coupled or objective.keeps_images),
        inexact=inexact,
        narrows=narrows,
        seeks_images=method.is_default
        and not (is_coupled or narrows or is_direct)
        and may_hide_images(objective),
        stops_on_gap=stops_on_gap,
        follows_gap=has_max_gap or stops_on_gap or not method.weights.searches,
    )


def usual_rounds(problem: Problem, x: PyTree, route: str) -> int:
    """The default of `max_rounds`."""
    may_factorise = route == "dense" or _may_factorise(problem, optax.tree.size(x), route)
    return _ROUNDS[len(problem.couplings) > 0 and not may_factorise]


def _smoothness(problem: Problem, x: PyTree) -> Smoothness:
    """That of the Lagrangian. With a curved constraint, no one model is the whole problem."""
    if not problem.couplings.are_curved:
        return smoothness_of(problem.objective, x)
    (vector, unravel), terms = ravel(x), problem.couplings.terms
    if (
        forward_derivative_varies(lambda v: ravel([g(unravel(v)) for g in terms])[0], vector)
        is None
    ):
        return Smoothness.NONE
    found = smoothness_of(lagrangian(problem, x), x)
    return Smoothness.FORWARD if found is Smoothness.QUADRATIC else found


def _obstacle(problem: Problem, method: Method, x: PyTree, smoothness: Smoothness) -> str | None:
    """Why there can be no Newton step; None if there can."""
    if not method.is_default:
        return "a named `method` plays its own rounds"
    if not problem.term.has_prox:
        return "the `constraint` has no projection"
    if smoothness is Smoothness.NONE:
        named = "`fun` and `g`" if problem.couplings.are_curved else "`fun`"
        return f"JAX cannot differentiate {named} twice"
    return None if _has_faces(problem, x) else "JAX cannot differentiate a projection or prox"


def _reason(problem: Problem, x: PyTree, obstacle: str | None, may_factorise: bool) -> str:
    """The predicted costs behind the choice of a linear solver."""
    if obstacle is not None:
        return f"since {obstacle}"
    (of_round, of_step), dense = _costs(problem, x), _dense_arithmetic(problem, x)
    if problem.sparsity is not None:
        return (
            f"as a sparse matrix with {problem.sparsity}; a step costs {of_step // of_round} "
            f"rounds, and a dense one would cost {dense // of_round}"
        )
    how = "as a dense matrix" if may_factorise else "since no factor is small enough or allowed"
    return f"{how}; a dense step costs {of_step // of_round} rounds"


def _check_servable(route: str, obstacle: str | None, problem: Problem, size: int) -> None:
    if route not in ("dense", "sparse") or not size:
        return
    if route == "sparse":
        if problem.couplings.are_curved:
            obstacle = obstacle or "a `Sublevel` has no fixed sparse matrix"
        if problem.sparsity is None:
            obstacle = obstacle or "its factor would not fit, or the indices of a matrix are traced"
    elif (entries := size * (size + _rows(problem))) > DENSE_ENTRIES[1]:
        obstacle = f"its matrices would have {entries:,} entries"
    if obstacle is not None:
        raise ValueError(f'`route="{route}"` cannot serve this problem: {obstacle}. Use "auto".')


def _may_factorise(problem: Problem, size: int, route: str) -> bool:
    fits = size <= _MOST_FACTORISED[len(problem.couplings) > 0]
    fits &= _rows(problem) * size <= DENSE_ENTRIES[0]
    return problem.sparsity is not None or (route != "rounds" and fits)


def _dense_arithmetic(problem: Problem, x: PyTree) -> int:
    """The cost of forming and factorising a dense Newton matrix, once f's Hessian is at hand."""
    size = optax.tree.size(x)
    return size**2 * (size // 6 + _rows(problem) + _READ**2)


def _costs(problem: Problem, x: PyTree) -> tuple[int, int]:
    """The predicted costs of a round and of a factorised Newton step."""
    size, rows = optax.tree.size(x), _rows(problem)
    if problem.sparsity is not None:
        of_round = _KERNELS + UPDATE * (problem.sparsity.entries + size + rows)
        return of_round, _READ * _KERNELS + problem.sparsity.cost
    data = sum(map(jnp.size, jax.tree.leaves(problem.objective)))
    maps = sum(map(jnp.size, jax.tree.leaves(problem.couplings)))
    of_round = _KERNELS + _READ * (data + maps + _READ * (size + rows))
    hessian = 0 if problem.objective.hessian_matrix(x) is not None else 2 * size * data
    return of_round, _READ * _KERNELS + hessian + _dense_arithmetic(problem, x)


def _has_cones(problem: Problem, x: PyTree) -> bool:
    """Whether every term offers the cones of a barrier."""
    terms = [
        (problem.term, x),
        *((each.term, jax.eval_shape(each, x)) for each in problem.couplings.terms),
    ]

    def cones(term: Term, like: PyTree) -> Any:
        if problem.sparsity is not None and term.barrier_extras(like):
            return None  # the pattern has no place for the variables of an epigraph
        extras = jax.ShapeDtypeStruct((term.barrier_extras(like),), working_dtype(x))
        return jax.eval_shape(lambda *args: images(term.barrier(*args)), like, extras)

    def images(limits: Any) -> Any:
        return limits and [image for _, image in limits]

    return all(cones(*pair) is not None for pair in terms)


def _pivoting(problem: Problem, x: PyTree) -> Kind | None:
    """The active-set method that suits a quadratic f with these terms, if any does."""
    term, size, couplings = problem.term, optax.tree.size(x), problem.couplings.terms
    if not couplings:
        net = term.elastic(x)
        has_kinks = net is not None and any(p is not None for p in (net.l1, net.lower, net.upper))
        return Kind.ACTIVE_SET if has_kinks and size >= _LEAST_PIVOTED else None

    def is_box(term: Term, like: PyTree) -> bool:
        form = term.elastic(jax.tree.map(jnp.zeros_like, like))
        return term.penalty is None and form is not None and form.total is None

    split, rows = term.split(x), _rows(problem)
    are_boxes = is_box(term if split is None else split.term, x)
    are_boxes &= all(is_box(each.term, jax.eval_shape(each, x)) for each in couplings)
    fits = size <= _MOST_PIVOTED[0] and 0 < rows <= _MOST_PIVOTED[1]
    return Kind.DUAL_ACTIVE_SET if are_boxes and fits else None


def _rows(problem: Problem) -> int:
    return sum(leaf.size for coupling in problem.couplings.terms for leaf in coupling.image_leaves)


def _has_faces(problem: Problem, x: PyTree) -> bool:
    """Whether every prox can be linearised, which one that calls the host cannot."""

    def has_face(term: Term, like: PyTree) -> bool:
        if term.has_exact_derivative:
            return True
        vector, unravel = ravel(jax.tree.map(jnp.zeros_like, like))
        prox = functools.partial(flat_term(term, unravel(vector)).prox, step=1.0)
        return forward_derivative_varies(prox, vector) is not None

    couplings = problem.couplings.terms
    return has_face(problem.term, x) and all(
        has_face(c.term, jax.eval_shape(c, x)) for c in couplings
    )


def _has_tight_gap(problem: Problem) -> bool:
    """Whether there is a cheap gap that goes to 0 at the minimum."""
    term, bounds = problem.term, (problem.lower_bound, problem.objective.lower_bound)
    is_bounded_below = any(bound is not None for bound in bounds)
    return term.has_response or (term.penalty is not None and is_bounded_below)
