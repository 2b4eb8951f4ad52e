"""Every static choice of a solve, made once from the shapes and the kinds of its parts."""

import dataclasses
import enum
import functools

import jax
import jax.numpy as jnp
import optax

from fgjax.base.programs import forward_derivative_varies
from fgjax.base.vectors import PyTree, ravel
from fgjax.game.method import Method
from fgjax.model.flat import MANY_LEAVES, flat_term
from fgjax.model.hessian import Smoothness, smoothness_of
from fgjax.objectives.composed import may_hide_images
from fgjax.penalties.joint import Term
from fgjax.problem import Problem

_ALWAYS_FACTORISE = 128  # variables: a Cholesky factor then costs about as much as a few products
_MAY_FACTORISE = 1024  # variables: a factor takes 4 MB in float32, and some milliseconds
_MAY_FACTORISE_COUPLED = 1536  # the alternative is far slower and less exact, so the limit is later
_LEAST_PIVOTED = 8  # variables: with fewer, the opening saves less than it costs to compile
_MOST_PIVOTED = 256, 1024  # variables and coupled rows: with more, the active ones rarely fit
_ROUNDS, _PRIMAL_DUAL_ROUNDS = 10_000, 50_000  # a large linear program can need over 10,000
_DENSE_ENTRIES = 2**24  # in all the coupled operators, formed as matrices


class Step(enum.Enum):
    """The phases that a solve can have."""

    FIRST_ORDER = "the method's rounds, until a first-order residual is small"
    APPROACH = "the default method's rounds, until the face is near"
    NEWTON = "best responses to f's quadratic model"
    PRIMAL_DUAL = "rounds of three players, with products alone"
    ACTIVE_SET = "the fully corrective response on a small support"
    DUAL_ACTIVE_SET = "the multiplier player's fully corrective response on a few rows"


class Factorise(enum.Enum):
    """When the Newton matrix is factorised, and not only multiplied with."""

    ALWAYS = "always"
    WHEN_SLOW = "once conjugate gradients prove slow"
    NEVER = "never"


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a solve will do.

    Attributes:
        opening: what is tried once before the phases, and may make them needless; or None.
        phases: the phases, in order. The last hands back to the one before it.
        starts_at: the place in `phases` of the first to run.
        smoothness: what is known of f's second derivative.
        factorise: when the Newton matrix is factorised.
        splits: whether a set such as the simplex is treated as bounds and a row.
        flattens: whether rounds are played on one vector in place of the pytree.
        isolates: whether f has so many leaves that its kernels are kept apart from the solver's.
        inexact: whether rounds take the set's cheap, inexact steps.
        narrows: whether rounds read only a working set of the objective's columns.
        seeks_images: whether f is searched for large products, which the rounds then carry along.
        stops_on_gap: whether a small certified gap ends the rounds with no Newton step.
        follows_gap: whether the gap is computed at every turn, and not only at the end.
    """

    opening: Step | None
    phases: tuple[Step, ...]
    starts_at: int
    smoothness: Smoothness
    factorise: Factorise
    splits: bool
    flattens: bool
    isolates: bool
    inexact: bool
    narrows: bool
    seeks_images: bool
    stops_on_gap: bool
    follows_gap: bool

    def __str__(self) -> str:
        steps = filter(None, (self.opening, *self.phases))
        lines = [f"{i + 1}. {step.value}" for i, step in enumerate(steps)]
        chosen = [name for name, value in vars(self).items() if value is True]
        return "\n".join(
            [
                *lines,
                f"second derivative: {self.smoothness.value}",
                f"factorise: {self.factorise.value}",
                f"options: {', '.join(chosen) or 'none'}",
            ]
        )


def plan_for(
    problem: Problem,
    method: Method,
    x: PyTree,
    is_warm: bool = False,
    has_max_gap: bool = False,
    is_transformed: bool = False,
) -> Plan:
    """Choose how to solve a problem in variables like `x`. It traces f, and compiles nothing.

    A solve that `is_transformed`, as by `jit` or `vmap`, is likely to run many times, and so is
    worth more compiling.
    """
    objective, term, size = problem.objective, problem.term, optax.tree.size(x)
    is_coupled = len(problem.couplings) > 0
    inexact = method.is_default and not is_coupled and term.inexact(x) is not None
    smoothness = smoothness_of(objective, x) if size and term.has_prox else Smoothness.NONE
    # An exact face of a set with inexact steps would cost more than the whole solve.
    has_newton = method.is_default and smoothness is not Smoothness.NONE and not inexact
    has_newton = has_newton and _has_faces(problem, x)
    factorise = _factorise(problem, x)
    columns = objective.columns(x) if has_newton and not is_coupled else None
    is_large = columns is not None or factorise is Factorise.NEVER

    phases: tuple[Step, ...]
    if is_coupled:
        is_direct = has_newton and factorise is Factorise.ALWAYS
        phases = (Step.NEWTON,) if is_direct else (Step.PRIMAL_DUAL,)
    else:
        phases = (Step.APPROACH, Step.NEWTON) if has_newton else (Step.FIRST_ORDER,)
    splits = Step.NEWTON in phases and term.split(x) is not None
    stops_on_gap = Step.APPROACH in phases and is_large and not splits and _has_tight_gap(problem)
    net = term.elastic(x)
    makes_zeros = net is not None and net.l1 is not None and net.total is None
    narrows = columns is not None and makes_zeros
    is_pytree = len(jax.tree.leaves(x)) > 1
    may_pivot = Step.NEWTON in phases and smoothness is Smoothness.QUADRATIC and not is_large
    return Plan(
        opening=_opening(problem, x) if may_pivot and is_transformed else None,
        phases=phases,
        starts_at=phases.index(Step.NEWTON) if is_warm and has_newton and not is_large else 0,
        smoothness=smoothness,
        factorise=factorise,
        splits=splits,
        # A user's players may read the pytree, and an objective's images belong to it.
        flattens=method.is_default and is_pytree and not (is_coupled or objective.keeps_images),
        isolates=len(jax.tree.leaves(x)) >= MANY_LEAVES,
        inexact=inexact,
        narrows=narrows,
        seeks_images=method.is_default
        and not (is_coupled or narrows)
        and may_hide_images(objective),
        stops_on_gap=stops_on_gap,
        follows_gap=has_max_gap or stops_on_gap or not method.weights.searches,
    )


def usual_rounds(problem: Problem, x: PyTree) -> int:
    """The default of `max_rounds`."""
    is_large = problem.couplings.terms and _factorise(problem, x) is Factorise.NEVER
    return _PRIMAL_DUAL_ROUNDS if is_large else _ROUNDS


def _opening(problem: Problem, x: PyTree) -> Step | None:
    """The active-set method that suits a quadratic f with these terms, if any does."""
    term, size, couplings = problem.term, optax.tree.size(x), problem.couplings.terms
    if not couplings:
        net = term.elastic(x)
        has_kinks = net is not None and any(p is not None for p in (net.l1, net.lower, net.upper))
        return Step.ACTIVE_SET if has_kinks and size >= _LEAST_PIVOTED else None

    def is_box(term: Term, like: PyTree) -> bool:
        form = term.elastic(jax.tree.map(jnp.zeros_like, like))
        return term.penalty is None and form is not None and form.total is None

    split, rows = term.split(x), _rows(problem)
    are_boxes = is_box(term if split is None else split.term, x)
    are_boxes &= all(is_box(each.term, jax.eval_shape(each, x)) for each in couplings)
    fits = size <= _MOST_PIVOTED[0] and 0 < rows <= _MOST_PIVOTED[1]
    return Step.DUAL_ACTIVE_SET if are_boxes and fits else None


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


def _factorise(problem: Problem, x: PyTree) -> Factorise:
    size = optax.tree.size(x)
    if problem.couplings.terms:
        is_small = size <= _MAY_FACTORISE_COUPLED and _rows(problem) * size <= _DENSE_ENTRIES
        return Factorise.ALWAYS if is_small else Factorise.NEVER
    if size <= _ALWAYS_FACTORISE:
        return Factorise.ALWAYS
    return Factorise.WHEN_SLOW if size <= _MAY_FACTORISE else Factorise.NEVER


def _has_tight_gap(problem: Problem) -> bool:
    """Whether there is a cheap gap that goes to 0 at the minimum."""
    term, bounds = problem.term, (problem.lower_bound, problem.objective.lower_bound)
    is_bounded_below = any(bound is not None for bound in bounds)
    return term.has_response or (term.penalty is not None and is_bounded_below)
