"""One response to f's quadratic model at the incumbent, and what it promises or proves.

What the response would gain is the Newton decrement, which estimates the error whatever the units
of x and f (Lee, Sun and Saunders, 2014).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import worst_member
from fgjax.base.vectors import clip, inner, largest, ratio, ravel, where
from fgjax.game.multipliers import Landing
from fgjax.model.duality import balanced, holds_a_proof, is_farkas, recession_slope, without_pull
from fgjax.model.face import dense_if
from fgjax.model.hessian import Smoothness, hessian_at
from fgjax.model.response import (
    FAR,
    NOISE_MARGIN,
    Goal,
    Model,
    Response,
    Tuning,
    best_response,
    noise_floor,
)
from fgjax.model.scaling import (
    lengths_at,
    metric_for,
    penalties_for,
    prox_blur,
    row_blur,
    row_sizes,
    typical,
)
from fgjax.model.splitting import Block
from fgjax.numerics.conjugate_gradients import NULL_CURVATURE
from fgjax.solve.plan import Factorise
from fgjax.solve.setting import Setting
from fgjax.solve.state import Incumbent, Point

ROUNDINGS = 4  # in a sum of products
NOISY_ROUNDINGS = 16  # of F's terms, within which a difference of values says nothing
_PLAIN_RANGE, _MOST_RESCALING = 30, 100  # in powers of 2: F's size is left alone, or brought to 1
_ENTRY_STIFFNESS = 100.0  # the first ρ over the softest curvature, where the rounds found the face
_JOINED_STIFFNESS = 10.0  # the same for coupled rows, and for a prox that joins entries
_COUPLED_DAMPING = 1e-2  # the first σ where rows may leave directions without curvature
_RELAXATION = 100  # two updates' growth, so that penalties which are needed soon come back
_ROUGH = 1e-2  # of its gain, that a response may miss when f is not its own model
_LEAST_STEPS = 50  # that a response may take, besides one for each variable
_CHECK_STEPS = 8  # that it may take beyond `max_rounds`, to show that a point is right
_FACTOR_COST = 1 / 8, 16  # in products: so many for each variable, and so many more
_FAINT = 1e3  # times eps²: a curvature within ten times what rounding gives a null direction


class Proposal(NamedTuple):
    """A response, and what it promises. Amounts of F are in multiples of 1/unit."""

    target: jax.Array
    landing: Landing
    unit: jax.Array
    curved: jax.Array  # H·(target − x)
    metric: jax.Array
    first_order: jax.Array  # the gain if f had no curvature
    gain: jax.Array  # the decrement
    leftover: jax.Array
    size: jax.Array  # that `tol` is relative to
    scale: jax.Array
    floor: jax.Array  # the error that rounding explains
    blur: jax.Array  # what the rounding of coupled rows may add to that
    near: jax.Array  # the share of the way over which the model's scaling holds
    is_faint: jax.Array  # whether its curvature is too slight for this precision to measure
    is_blurred: jax.Array  # whether its penalties were too large for a small error to be believed
    allowed: jax.Array  # the miss of each coupled row that counts as none
    work: jax.Array
    infeasible: jax.Array
    unbounded: jax.Array

    @property
    def error(self) -> jax.Array:
        """How far the incumbent is above the model's minimum."""
        return self.gain + self.leftover

    def tolerance(self, tol: jax.Array) -> jax.Array:
        """The error that `tol` allows."""
        return tol * self.size + self.floor


class Proposer:
    """Builds the model at an incumbent, and responds to it."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.plan = setting, setting.plan
        self.splitting = setting.splitting.by_entry()
        self.is_coupled = bool(setting.splitting.coupled)
        self.is_quadratic = setting.plan.smoothness is Smoothness.QUADRATIC

    def first_tuning(self) -> Tuning:
        """Penalties that are mild, and little damping unless there are coupled rows."""
        x = self.splitting.vector
        rows, eps = jnp.zeros(self.splitting.size, x.dtype), jnp.finfo(x.dtype).eps
        zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)

        def stiffness(block: Block, part: jax.Array) -> jax.Array:
            by_entry = block.term.is_separable and not block.is_coupled
            return part + (_ENTRY_STIFFNESS if by_entry else _JOINED_STIFFNESS)

        damping = zero + (_COUPLED_DAMPING if self.is_coupled else NULL_CURVATURE * eps**2)
        shift = zero + (ROUNDINGS * eps * len(x) ** 0.5 if self.is_coupled else eps**0.5)
        first = self.splitting.map(stiffness, rows)
        return Tuning(rows + jnp.nan, first, rows, damping, shift, no, no)

    def nothing(self) -> Proposal:
        """A proposal of the right shapes, to stand in until there is one."""
        x = jnp.zeros_like(self.splitting.vector)
        rows, zero = jnp.zeros(self.splitting.size, x.dtype), jnp.zeros((), x.dtype)
        flags = "is_faint", "is_blurred", "infeasible", "unbounded"
        zeros: list[Any] = [zero for _ in Proposal._fields]
        return Proposal(*zeros)._replace(
            **dict.fromkeys(flags, jnp.asarray(False)),
            **dict.fromkeys(("target", "curved", "metric"), x),
            landing=Landing(rows, rows),
            unit=zero + 1,
            allowed=self.splitting.of_coupled(rows),
            work=jnp.int32(0),
        )

    def respond(
        self, best: Incumbent, tuning: Tuning, rounds: jax.Array, active: jax.Array
    ) -> tuple[Tuning, Proposal]:
        """The proposal, and the tuning for the next one."""
        splitting, at, unit = self.splitting, best.point, _unit(best, self.setting.start.point)
        goal = self._goal(tuning, rounds, active)
        known = jnp.nan_to_num(best.landing.multiplier)
        model = self._model(at, known, unit, goal.factorises)

        first = unit * balanced(splitting, model.x, model.gradient / unit, known)
        if self.is_coupled and not self.setting.is_warm:
            first = unit * known
        multipliers = where(jnp.isnan(tuning.multipliers), first, tuning.multipliers * unit)
        tuning = tuning._replace(multipliers=multipliers)
        response = best_response(splitting.weighted(unit), model, tuning, goal)
        proposal = self._measured(at, model, response, goal.tol)
        stiffness, proposal = self._relaxed(tuning, response.tuning, proposal, goal.tol)
        multipliers = response.tuning.multipliers / unit
        return response.tuning._replace(multipliers=multipliers, stiffness=stiffness), proposal

    def _relaxed(
        self, before: Tuning, after: Tuning, proposal: Proposal, tol: jax.Array
    ) -> tuple[jax.Array, Proposal]:
        """The next penalties. Large ones blur a prox that joins entries, so they are earned anew.

        A response that began with them may have missed a weak pull, and cannot end the solve.
        """
        joined = self.splitting.where(lambda block: not block.term.is_separable)
        if not joined.any():
            return after.stiffness, proposal
        harmless = tol / (2 * NOISY_ROUNDINGS * jnp.finfo(proposal.unit.dtype).eps)
        harmless = jnp.maximum(jnp.maximum(harmless, _JOINED_STIFFNESS), after.needed)
        is_small = proposal.error <= proposal.tolerance(tol)
        least = where(is_small, 0, after.stiffness / _RELAXATION)
        stiffness = where(joined, clip(harmless, least, after.stiffness), after.stiffness)
        is_blurred = jnp.any(joined & (before.stiffness > harmless))
        return stiffness, proposal._replace(is_blurred=is_blurred)

    def _goal(self, tuning: Tuning, rounds: jax.Array, active: jax.Array) -> Goal:
        stopping, size = self.setting.stopping, len(self.splitting.vector)
        eps = jnp.finfo(self.splitting.vector.dtype).eps
        factorises: Any = self.plan.factorise is Factorise.ALWAYS
        if self.plan.factorise is Factorise.WHEN_SLOW:
            factorises = worst_member(tuning.wants_factor & active)
        steps = jnp.maximum(stopping.max_rounds - rounds, _CHECK_STEPS)
        products: Any = {
            Factorise.ALWAYS: 2 * size + _LEAST_STEPS,
            Factorise.WHEN_SLOW: int(_FACTOR_COST[0] * size) + _FACTOR_COST[1],
            Factorise.NEVER: jnp.maximum(steps, _LEAST_STEPS),
        }[self.plan.factorise]
        steps = where(factorises, jnp.minimum(steps, size + _LEAST_STEPS), steps)
        tol, relative = jnp.maximum(stopping.tol, eps), eps**0.5 if self.is_quadratic else _ROUGH
        return Goal(tol, relative, where(active, steps, 0), products, factorises)

    def _model(self, at: Point, known: jax.Array, unit: jax.Array, factorises: Any) -> Model:
        splitting, x = self.splitting, ravel(at.x)[0]
        hessian = hessian_at(
            self.setting.problem.objective, at.x, self.plan.smoothness, unit, self.plan.isolates
        )
        matrix = dense_if(factorises, hessian.matrix, x)
        if matrix is None:
            diagonal = hessian.diagonal()
        elif factorises is True:  # `jnp.diagonal` would trace a branch for each platform
            diagonal = jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(x) + 1,))
        else:
            diagonal = jax.lax.cond(factorises, matrix.diagonal, hessian.diagonal)
        diagonal = jnp.nan_to_num(abs(diagonal), posinf=0)
        # A single sample of the noise can be small by chance, so the entries pool theirs. The last
        # digits of a huge slope say nothing of the others.
        own = NOISY_ROUNDINGS * jnp.finfo(x.dtype).eps * abs(hessian.gradient)
        roots = jnp.sqrt(diagonal)
        shared = where(hessian.noise > own, ratio(hessian.noise, roots), 0)
        noise = jnp.maximum(hessian.noise, roots * typical(shared))
        lengths = lengths_at(x, hessian.gradient, diagonal, at.misses, self.setting.equilibration)
        by_rows = splitting.payoff_size(lambda block: block.is_coupled, known, x)
        rest = unit * (abs(at.penalty) + by_rows)
        metric = metric_for(hessian.gradient, diagonal, lengths, rest, self.is_coupled)
        of_slopes = metric_for(hessian.gradient, 0 * diagonal, lengths, rest, True)
        return Model(
            x=x,
            image=splitting.image(x),
            gradient=hessian.gradient,
            noise=NOISE_MARGIN * noise,
            hessian=hessian.product,
            matrix=matrix,
            diagonal=diagonal,
            metric=metric,
            lengths=lengths,
            penalties=penalties_for(splitting, metric),
            mild=penalties_for(splitting, of_slopes).soft,
            value=unit * at.value,
            penalty=unit * at.penalty,
            unit=unit,
        )

    def _measured(self, at: Point, model: Model, response: Response, tol: jax.Array) -> Proposal:
        splitting, x, unit, landing = self.splitting, model.x, model.unit, response.landing
        eps, target = jnp.finfo(x.dtype).eps, splitting.point(x + response.move, landing)
        move, curvature = target - x, jnp.maximum(inner(response.move, response.curved), 0)
        relief = model.penalty - unit * splitting.value(landing.point)
        first_order = relief - inner(model.gradient, move)
        # Where x misses a constraint, F is too low by up to the multiplier times the miss.
        owed = inner(abs(splitting.of_coupled(landing.multiplier)), at.misses)
        moved = where(move == 0, 0, abs(x))
        linear = inner(abs(model.gradient), moved) + abs(model.penalty)
        linear += splitting.payoff_size(lambda block: block.is_row, landing.multiplier, x)
        size = jnp.minimum(unit * abs(at.value + at.penalty), response.scale)
        floor = ROUNDINGS * (eps * linear + jnp.maximum(eps, tol**2) ** 2 * response.scale)
        floor += prox_blur(splitting, target, model.diagonal)
        return Proposal(
            target=target,
            landing=Landing(landing.multiplier / unit, landing.point),
            unit=unit,
            curved=response.curved,
            metric=model.metric,
            first_order=jnp.maximum(first_order + 2 * owed, self.is_coupled * curvature),
            gain=jnp.maximum(abs(first_order - curvature / 2), curvature / 2),
            leftover=response.leftover,
            size=size,
            scale=response.scale,
            floor=floor + noise_floor(model, moved, size),
            blur=row_blur(splitting, target, model.lengths, model.diagonal),
            near=ratio(FAR, largest(move / model.lengths), 1),
            is_faint=curvature < _FAINT * eps**2 * inner(model.diagonal * move, move),
            is_blurred=jnp.asarray(False),
            allowed=tol * splitting.of_coupled(row_sizes(splitting, target, model.lengths)),
            work=response.work,
            infeasible=self._is_infeasible(model, response),
            unbounded=self._is_unbounded(at, model, response),
        )

    def _is_infeasible(self, model: Model, response: Response) -> jax.Array:
        """Whether the multipliers keep growing along a Farkas direction."""
        if not self.is_coupled:
            return jnp.asarray(False)
        splitting, landing = self.splitting, response.landing
        growth = response.tuning.stiffness * model.penalties.soft * response.misses(model)
        x, sizes = model.x + response.move, abs(growth) * jax.lax.rsqrt(model.penalties.soft)
        test = functools.partial(is_farkas, splitting, x, model.lengths, landing, blur=0 * x)

        def proves(growth: jax.Array) -> jax.Array:
            polished = without_pull(splitting, growth, model.penalties.soft)
            return jax.lax.map(test, jnp.stack([growth, polished])).any()

        return _proved(proves, growth, splitting.pooled(sizes, largest), response.is_stuck)

    def _is_unbounded(self, at: Point, model: Model, response: Response) -> jax.Array:
        """Whether the last direction is a feasible ray along which a quadratic F falls for ever."""
        if not self.is_quadratic or self.setting.problem.objective.lower_bound is not None:
            return jnp.asarray(False)
        start, unit, eps = self.setting.start.point, model.unit, jnp.finfo(model.x.dtype).eps
        reach = inner(model.diagonal * model.x, model.x) ** 0.5
        noise = model.noise + eps * jnp.sqrt(model.diagonal) * reach

        def proves(ray: jax.Array) -> jax.Array:
            growth = unit * recession_slope(self.splitting, model.x, ray, model.lengths)
            fall = -inner(model.gradient, ray) - growth
            is_flat = inner(ray, model.hessian(ray)) <= eps * inner(model.diagonal * ray, ray)
            blur = inner(NOISY_ROUNDINGS * noise + eps**0.5 * abs(model.gradient), abs(ray))
            return is_flat & (fall > blur)

        # A fall that the curved directions could account for is no evidence.
        ray, slopes = response.direction, unit * ravel(start.gradient)[0]
        usual = unit * abs(start.value) + inner(ratio(slopes, model.diagonal), slopes)
        fall = unit * start.fall_to(at) - inner(model.gradient, ray)
        return _proved(proves, ray, abs(ray / model.lengths), fall > FAR * usual)


def _proved(proves: Any, direction: jax.Array, sizes: jax.Array, is_due: jax.Array) -> jax.Array:
    """Whether a direction is a proof. It is checked only if some member is due."""
    check = functools.partial(holds_a_proof, proves, direction, sizes)
    return is_due & jax.lax.cond(worst_member(is_due), check, lambda: False)


def _unit(best: Incumbent, start: Point) -> jax.Array:
    """A power of 2 that keeps the model of a tiny or a huge F within the range of its floats."""
    at = best.point
    slope, length = largest(at.gradient), largest(at.x)
    size = jnp.maximum(abs(at.value) + abs(at.penalty), slope * length)
    size = where(size > 0, size, slope * (slope / best.scales.curvature))
    size = where(size > 0, size, abs(start.value))  # at an exact fit, nothing else shows it
    exponent = clip(jnp.ceil(jnp.log2(size)), -_MOST_RESCALING, _MOST_RESCALING)
    return 2 ** where(abs(exponent) > _PLAIN_RANGE, -exponent, 0)
