"""What every step of one solve shares: the problem as the plan poses it, and its start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.members import worst_member
from fgjax.base.progress import Bar
from fgjax.base.vectors import PyTree, inner, largest, norm, norm_l1, ratio, ravel, select, where
from fgjax.game.certificate import believable, gap_at
from fgjax.game.match import Match
from fgjax.game.method import Method
from fgjax.game.multipliers import Pair
from fgjax.game.seats import negative
from fgjax.linear.lagrangian import has_convex_curves
from fgjax.numerics.operators import signs
from fgjax.objectives.composed import with_images
from fgjax.optimality.duality import coupled_gap
from fgjax.optimality.flat import flattened
from fgjax.optimality.splitting import Splitting
from fgjax.players import mirror_of
from fgjax.problem import Problem
from fgjax.solve.plan import Kind, Plan
from fgjax.solve.solution import Scales
from fgjax.solve.state import Incumbent, Point, State
from fgjax.solve.termination import Stopping

_CONVEXITY_ROUNDINGS = 256  # generous, since a false alarm would withdraw a good certificate
_MOST_CANCELLING = 1e3  # times the slopes of F: larger multipliers are those of another problem
_COLD = 1 / 4  # of its size: a start that far from a warm point counts as a cold one
_SHRUNK = {"cold": 1 / 2, "elsewhere": 1 / 16}  # a gradient's fall that shows f to have shrunk


class Warm(NamedTuple):
    """What an earlier solution hands on."""

    x: PyTree
    scales: Scales
    multipliers: tuple[PyTree, ...]
    is_usable: jax.Array  # False if its solve failed, so that its numbers mean nothing


class Setting:
    """One solve's constants. With `plan.flattens`, its points are vectors."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        plan: Plan,
        stopping: Stopping,
        x0: PyTree,
        warm: Warm | None,
        bar: Bar | None = None,
    ) -> None:
        self.given, self.x0, self.plan, self.stopping, self.bar = problem, x0, plan, stopping, bar
        self.is_warm: Any = warm is not None and warm.is_usable
        self.given_start = ravel(x0 if warm is None else select(self.is_warm, warm.x, x0))[0]
        inside = problem.term.nearest(x0) if problem.couplings.are_curved else x0
        self.splitting = Splitting(
            problem, inside, plan.splits, plan.pivoting is Kind.DUAL_ACTIVE_SET
        )
        self.restore = ravel(x0)[1] if plan.flattens else lambda x: x
        if plan.inexact:
            problem = problem._replace(term=problem.term.inexact(x0))
        if plan.flattens:
            problem, x0 = flattened(problem, x0), ravel(x0)[0]
            warm = warm and warm._replace(x=ravel(warm.x)[0])
        # A search's restarts leave it little use for the mean of all tangents.
        self.match = Match(problem, method, x0, keeps_ledger=not method.weights.searches)
        if plan.seeks_images and (stand_in := with_images(self.match.problem.objective, x0)):
            self.match = self.match.against(stand_in)
        self.problem, self.mirror = self.match.problem, mirror_of(method.x_player)
        self.start = self._start(x0, warm)

    def evaluate(self, x: PyTree) -> Point:
        """f, its gradient, the penalties and the coupled constraints at `x`."""
        coupled, violations = self.splitting.coupled_value(ravel(x)[0])
        return Point(x, *self.match.evaluate(x), self.problem.term.value(x) + coupled, violations)

    def unmeasured(self, point: Point, scales: Scales) -> Incumbent:
        """An incumbent of which only the point is known."""
        unknown = jnp.full(self.splitting.size, jnp.nan, point.violations.dtype)
        never = jnp.full_like(point.value, jnp.inf)
        subgradient = optax.tree.full_like(point.x, jnp.nan)
        return Incumbent(point, subgradient, Pair(unknown, unknown), never, never, scales)

    def gap(self, best: Incumbent, has_subgradient: bool = True) -> jax.Array:
        """The certificate, withdrawn if f has been seen not to be convex."""
        at, problem = best.point, self.problem
        if self.splitting.coupled:
            splitting = self.splitting.at(ravel(at.x)[0])
            gap = coupled_gap(problem, splitting, at.x, at.value, at.gradient, best.pair)
            if splitting.curved:  # the tangents enclose the set only if g is convex
                gap = where(has_convex_curves(problem, at.x, best.pair.multiplier), gap, jnp.inf)
        else:
            subgradient = best.subgradient if has_subgradient else None
            gap = gap_at(problem, at.x, at.value, at.gradient, subgradient)
        return believable(gap, self.looks_convex(at))

    def looks_convex(self, at: Point) -> jax.Array:
        """False if f knows that it is not convex, or this point and the start show it."""
        return self.problem.objective.is_convex() & _look_convex(self.start.point, at)

    def show(self, state: State, is_done: bool = False) -> None:
        """Update the progress bar, if there is one."""
        if self.bar is not None:
            best, total = state.best, state.rounds if is_done else self.stopping.max_rounds
            figure = (
                {"residual": best.residual} if self.stopping.max_gap is None else {"gap": best.gap}
            )
            count, total, figure = jax.tree.map(worst_member, (state.rounds, total, figure))
            self.bar.show(count, total, is_done, **figure)

    def _feasible(self, x: PyTree) -> PyTree:
        """The projection of `x`, or failing that a vertex."""
        term, mirror = self.problem.term, self.mirror
        projects = term.has_prox or mirror.anchored
        return mirror.start(term, x) if projects else term.respond(negative(x))

    def _start(self, x0: PyTree, warm: Warm | None) -> Incumbent:
        x = self._feasible(x0)
        if warm is not None:
            x = self.mirror.start(self.problem.term, select(self.is_warm, warm.x, x))
        at = self.evaluate(x)
        curvature = self.match.guess_curvature(x, at.gradient)
        scales = Scales(curvature, self.mirror.dual_norm(at.gradient), jnp.zeros_like(at.value))
        if warm is None:
            return self.unmeasured(at, scales)
        is_relative = Kind.FIRST_ORDER in self.plan.steps
        known = self._rescaled(warm.scales, x, x0) if is_relative else warm.scales
        best = self.unmeasured(at, select(self.is_warm, known, scales))
        return best._replace(pair=best.pair._replace(multiplier=self._multipliers(at, warm)))

    def _multipliers(self, at: Point, warm: Warm) -> jax.Array:
        """A warm start's multipliers, unless they are so large that they can only cancel."""
        splitting, gradient = self.splitting.at(ravel(at.x)[0]), ravel(at.gradient)[0]
        known = splitting.padded(ravel(warm.multipliers)[0].astype(gradient.dtype))
        of_penalties = splitting.mask(lambda block: block.term.penalty is not None) * known
        slopes = abs(gradient) + splitting.adjoint_magnitude(of_penalties)
        fits = norm(splitting.adjoint_magnitude(known)) <= _MOST_CANCELLING * norm(slopes)
        return where(self.is_warm & fits, known, 0)

    def _rescaled(self, scales: Scales, x: PyTree, x0: PyTree) -> Scales:
        """A warm start's scales, which would pass any point if f has become much smaller.

        The gradient at a cold `x0` shows that; failing one, so does that at some point as far away.
        """
        vector, unravel = ravel(x)
        offset: Any = signs(1, vector)[0]
        elsewhere = unravel(vector + norm(vector) * ratio(offset, norm(offset)))
        is_cold = norm(optax.tree.sub(self._feasible(x0), x)) > _COLD * norm(x)
        far = self._feasible(select(is_cold, x0, elsewhere))
        shrink = ratio(self.mirror.dual_norm(self.match.evaluate(far)[1]), scales.gradient, 1.0)
        limit = where(is_cold, _SHRUNK["cold"], _SHRUNK["elsewhere"])
        return optax.tree.scale(where((shrink > 0) & (shrink < limit), shrink, 1), scales)


def _look_convex(a: Point, b: Point) -> jax.Array:
    """False if the tangent at either point lies above f at the other, by more than noise."""
    way, rise = optax.tree.sub(b.x, a.x), b.value - a.value
    excess = jnp.maximum(inner(a.gradient, way) - rise, rise - inner(b.gradient, way))
    # Slopes in the max norm times x in the l1 norm bound the terms, with no squares to overflow.
    curvature = ratio(largest(optax.tree.sub(b.gradient, a.gradient)), largest(way))
    slope = largest(a.gradient) + curvature * (largest(a.x) + largest(b.x))
    values = abs(a.value) + abs(b.value) + slope * norm_l1((a.x, b.x))
    return ~(excess > _CONVEXITY_ROUNDINGS * jnp.finfo(rise.dtype).eps * values)
