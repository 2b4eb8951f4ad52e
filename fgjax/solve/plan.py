"""Every static choice of a solve, made once from the shapes and the kinds of its parts."""

import dataclasses
import enum

import jax
import optax

from fgjax.base.affine import is_affine
from fgjax.base.vectors import PyTree
from fgjax.game.method import Method
from fgjax.linear.hessian import Smoothness
from fgjax.objectives.composed import may_hide_images
from fgjax.problem import Problem
from fgjax.solve import abilities
from fgjax.solve.costs import DENSE_ENTRIES, Costs, costs_of, dense_cost, has_factor
from fgjax.solve.termination import MOST_ROUNDS

_ROUTES = "auto", "rounds", "dense", "sparse"
_LEAST_PIVOTED = 8  # variables: with fewer, pivoting saves less than it costs to compile
_MOST_PIVOTED = 256, 1024  # variables and coupled rows: with more, the active ones rarely fit
_ROUNDS = 10_000, 50_000  # by default; and without a factor, as a large linear program needs
_NEWTON_STEPS = 8, 16  # that a solve typically takes, without and with coupled terms
_USUAL_ROUNDS = 400, 2000  # the same for rounds
_MOST_SHARED = 2**15  # entries of a sparse factor, of which a group's fit the cache
# Members take their Newton steps in groups if each is mostly starting kernels. Without a face to
# find they need about as many steps, so more can wait for each other.
_GROUP, _MOST_GROUPED = (32, 16), (32, 12)  # members and variables, without and with a face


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
    facts, objective, term = _Facts(problem, method, x, route), problem.objective, problem.term
    pivoting, net = facts.pivoting() if is_transformed else None, term.elastic(x)
    steps, budget = facts.steps(pivoting)
    is_direct, has_newton = steps == (Kind.NEWTON,), Kind.NEWTON in steps
    factorise = Factorise.ALWAYS if is_direct or facts.is_coupled else Factorise.WHEN_SLOW
    splits = has_newton and term.split(x) is not None
    has_l1 = net is not None and net.l1 is not None
    has_face = facts.is_coupled or net is None or term.constraint is not None or has_l1
    seeks_face = has_newton and has_face and (facts.is_coupled or facts.is_forced)
    narrows = facts.has_columns and has_l1 and net is not None and net.total is None
    stops_on_gap = Kind.APPROACH in steps and facts.is_large and not splits
    stops_on_gap = stops_on_gap and abilities.has_tight_gap(problem)
    # A user's players may read the pytree, and an objective's images belong to it.
    is_own_game = method.is_default and not facts.is_coupled
    return Plan(
        pivoting=pivoting,
        steps=steps,
        budget=budget,
        width=1 if pivoting else facts.width(has_face),
        has_face=has_face,
        has_barrier=seeks_face and facts.has_barriers and facts.may_factorise,
        smoothness=facts.smoothness,
        factorise=factorise if facts.may_factorise else Factorise.NEVER,
        reason=facts.reason(),
        splits=splits,
        flattens=is_own_game and len(jax.tree.leaves(x)) > 1 and not objective.keeps_images,
        inexact=facts.is_inexact,
        narrows=narrows,
        seeks_images=is_own_game and not (narrows or is_direct) and may_hide_images(objective),
        stops_on_gap=stops_on_gap,
        follows_gap=has_max_gap or stops_on_gap or not method.weights.searches,
    )


def usual_rounds(problem: Problem, x: PyTree, route: str) -> int:
    """The default of `max_rounds`."""
    return _ROUNDS[len(problem.couplings) > 0 and not has_factor(problem, x, route)]


class _Facts:
    """What is known of a problem before it is solved, and the choices that follow from that."""

    def __init__(self, problem: Problem, method: Method, x: PyTree, route: str) -> None:
        self.problem, self.x, self.size, term = problem, x, optax.tree.size(x), problem.term
        self.is_coupled, self.is_forced = len(problem.couplings) > 0, route in ("dense", "sparse")
        has_choice = not (self.is_coupled or self.is_forced)
        # An exact face of a set with inexact steps would cost more than the whole solve.
        self.is_inexact = method.is_default and has_choice and term.inexact(x) is not None
        self.smoothness = Smoothness.NONE
        if self.size and term.has_prox:
            self.smoothness = abilities.lagrangian_smoothness(problem, x)
        self.obstacle = abilities.obstacle_to_newton(problem, method, x, self.smoothness)
        self._check(route)
        self.has_newton = self.obstacle is None and not self.is_inexact
        self.has_barriers = self.has_newton and abilities.has_barriers(problem, x)
        self.may_factorise = has_factor(problem, x, route)
        is_read = self.has_newton and has_choice
        self.has_columns = is_read and problem.objective.columns(x) is not None
        self.is_large = self.has_columns or not self.may_factorise
        self.costs: Costs = costs_of(problem, x)

    def _check(self, route: str) -> None:
        """Refuse a route or a constraint that needs what the problem does not offer."""
        problem, why = self.problem, self.obstacle
        if route == "sparse" and problem.couplings.are_curved:
            why = why or "a `Sublevel` has no fixed sparse matrix"
        if route == "sparse" and problem.sparsity is None:
            why = why or "its factor would not fit, or the indices of a matrix are traced"
        entries = self.size * (self.size + problem.couplings.rows)
        if route == "dense" and entries > DENSE_ENTRIES[1]:
            why = f"its matrices would have {entries:,} entries"
        if why is not None and self.is_forced and self.size:
            raise ValueError(f'`route="{route}"` cannot serve this problem: {why}. Use "auto".')
        if why is not None and problem.couplings.are_curved:
            raise ValueError(f"`Sublevel` is held by Newton steps, and there are none: {why}.")

    def pivoting(self) -> Kind | None:
        """The active-set method that suits a quadratic f with these terms, if any does."""
        problem, sparsity = self.problem, self.problem.sparsity
        is_quadratic = self.has_newton and self.smoothness is Smoothness.QUADRATIC
        is_definite = sparsity is None or sparsity.may_be_definite
        if not (is_quadratic and is_definite) or self.is_large or self.is_forced:
            return None
        if self.is_coupled:
            fits = self.size <= _MOST_PIVOTED[0] and 0 < problem.couplings.rows <= _MOST_PIVOTED[1]
            is_suited = fits and abilities.has_only_linear_limits(problem, self.x)
            is_suited = is_suited and not is_affine(problem.objective, self.x)
            return Kind.DUAL_ACTIVE_SET if is_suited else None
        net = problem.term.elastic(self.x)
        has_kinks = net is not None and any(p is not None for p in (net.l1, net.lower, net.upper))
        return Kind.ACTIVE_SET if has_kinks and self.size >= _LEAST_PIVOTED else None

    def steps(self, pivoting: Kind | None) -> tuple[tuple[Kind, ...], int]:
        """The steps, and the rounds to play before the first Newton step."""
        is_coupled = self.is_coupled
        if self.has_newton and (self.is_forced or self.problem.couplings.are_curved):
            return (Kind.NEWTON,), MOST_ROUNDS
        if not self.has_newton or (is_coupled and self.is_large):
            return (Kind.PRIMAL_DUAL if is_coupled else Kind.FIRST_ORDER,), MOST_ROUNDS
        budget = _NEWTON_STEPS[is_coupled] * self.costs.step // self.costs.round
        is_cheap = budget <= _USUAL_ROUNDS[is_coupled]
        is_cheap |= pivoting is not None and self.size <= _MOST_PIVOTED[0]
        # Without a barrier only a prox's derivative shows the face, so rounds stand behind it.
        if is_cheap and not self.is_large and (is_coupled or self.has_barriers):
            return (Kind.NEWTON,), MOST_ROUNDS
        if is_coupled:
            return (Kind.PRIMAL_DUAL, Kind.NEWTON), min(budget, _ROUNDS[0] // 2)
        return (Kind.APPROACH, Kind.NEWTON), min(self.size, _USUAL_ROUNDS[0])

    def width(self, has_face: bool) -> int:
        """How many members take their Newton steps together. Sparse ones share each index."""
        if (sparsity := self.problem.sparsity) is not None:
            return _GROUP[1] if sparsity.elimination.size <= _MOST_SHARED else 1
        return _GROUP[has_face] if self.size <= _MOST_GROUPED[has_face] else 1

    def reason(self) -> str:
        """The predicted costs behind the choice of a linear solver."""
        if self.obstacle is not None:
            return f"since {self.obstacle}"
        rounds, sparsity = self.costs.step // self.costs.round, self.problem.sparsity
        if sparsity is not None:
            dense = dense_cost(self.problem, self.x) // self.costs.round
            return (
                f"as a sparse matrix with {sparsity}; a step costs {rounds} rounds, and a dense "
                f"one would cost {dense}"
            )
        how = "as a dense matrix"
        how = how if self.may_factorise else "since no factor is small enough or allowed"
        return f"{how}; a dense step costs {rounds} rounds"
