"""The x-player's best response to f's quadratic model, with every set and penalty.

The multiplier player takes OMD+ steps of size ρ, and between them the x-player minimises what is
left by semismooth Newton steps, damped by σ. That is the proximal augmented Lagrangian method
(Rockafellar, 1976; Hermans, Themelis and Patrinos, 2022). Only the model is evaluated, never f.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.members import is_live, worst_member
from fgjax.base.programs import once
from fgjax.base.vectors import Scalar, clip, inner, largest, ratio, select, where
from fgjax.game.multipliers import Landing
from fgjax.model.face import Face, System, preconditioner
from fgjax.model.line_search import Line, best_length
from fgjax.model.scaling import JOINED_ROUNDINGS, Penalties, prox_blur, row_blur, row_sizes
from fgjax.model.splitting import Splitting
from fgjax.numerics.conjugate_gradients import NULL_CURVATURE, Iterate, conjugate_gradients
from fgjax.numerics.operators import Map

FAR = 1e3  # lengths: after a longer move the scaling is out of date, and the model is made anew
NOISE_MARGIN = 4  # of the gradient's noise over a sample of it
_FORCING = 1e-3  # the residual's fall at which a direction that cannot be the last is good enough
_WELL_WITHIN = 0.1  # of the tolerance: what a response may leave if rounding allows no better
_EXACT_STEPS = 2  # in a row, since a released row shows only in the next step
_CLOSE_STEPS = 4  # that are within the tolerance and gain little, after which that will do
_SETTLED = 1 / 4  # Rockafellar's δ², below the 1 at which the method may diverge
_FALL, _GROWTH = 4, 10  # unless the residual falls by the first, penalties grow by up to the second
_MOST_STIFFNESS = 1e3  # over √eps: in float32 the curvature is then near the penalties' rounding
_SHORT_STEP = 0.1  # a step cut to less than this has run into a wrong face
_LONG_STEP = 0.6  # beyond this the face has mostly held, and less damping is tried
_SHORT_STEPS = 2  # after so many, the first penalties are judged too large
_STUCK = 0.9, 8  # a residual that keeps this share for so many updates will not close
_QUICK = 8  # conjugate-gradient steps, beyond which a factorisation's shift is lowered
_SHIFT_FACTORS = 1 / 4, 16  # down when the steps are many, and further up when Cholesky fails


class Model(NamedTuple):
    """f's quadratic model at x, and the sizes that go with it. F is multiplied by `unit`."""

    x: jax.Array
    image: jax.Array  # Mx + b
    unit: jax.Array
    value: jax.Array
    penalty: jax.Array
    gradient: jax.Array
    noise: jax.Array  # the gradient's, as measured
    hessian: Map
    matrix: jax.Array | None
    diagonal: jax.Array
    metric: jax.Array
    lengths: jax.Array
    penalties: Penalties
    mild: jax.Array  # the penalties that the slopes alone would call for


class Tuning(NamedTuple):
    """What one response hands to the next. All but the multipliers are free of units."""

    multipliers: jax.Array
    stiffness: jax.Array  # ρ over `Penalties.soft`
    needed: jax.Array  # the stiffness that has made up for f's concavity off the set; or 0
    damping: jax.Array  # σ over the metric
    shift: jax.Array  # of the factorisation
    has_softened: jax.Array
    wants_factor: jax.Array


class Goal(NamedTuple):
    """How exact a response must be, and what it may cost."""

    tol: Scalar
    relative: Scalar  # the share of its own gain that a large response may miss
    work: Scalar
    products: Scalar  # in one linear solve
    factorises: Any


class Response(NamedTuple):
    """A move in x, with its multipliers."""

    move: jax.Array
    curved: jax.Array  # H·move
    image_move: jax.Array  # M·move
    landing: Landing
    tuning: Tuning
    direction: jax.Array  # of the last step
    scale: jax.Array  # the size of F's terms in the entries that can move
    leftover: jax.Array  # an estimate of how far the model is above its minimum
    work: jax.Array  # steps, or products where nothing is factorised
    is_stuck: jax.Array  # whether the largest penalties do not close the rows

    def misses(self, model: Model) -> jax.Array:
        """Mx + b less the landing's point."""
        return (model.image - self.landing.point) + self.image_move


class _Counts(NamedTuple):
    """Of steps in a row that were short, met the goal or came close, and of fruitless updates."""

    short: jax.Array
    exact: jax.Array
    close: jax.Array
    stuck: jax.Array


class _Carry(NamedTuple):
    response: Response
    lag: jax.Array  # the largest scaled residual, at the last update of the multipliers
    counts: _Counts
    done: jax.Array


class _Sizes(NamedTuple):
    scale: jax.Array  # of F's terms
    size: jax.Array  # that `tol` is relative to
    tolerance: jax.Array


class _Step(NamedTuple):
    """What a Newton step found."""

    solve: Iterate
    length: jax.Array
    is_cut: jax.Array  # whether nothing but FAR stopped it
    curvature: jax.Array  # along the direction, over the metric
    sizes: _Sizes
    failed: jax.Array  # whether the factorisation did
    is_concave: jax.Array
    settled: jax.Array  # whether x is close enough to its best for the multipliers to move


def best_response(splitting: Splitting, model: Model, tuning: Tuning, goal: Goal) -> Response:
    """Minimise the model plus every term."""
    zeros, rows, zero = (jnp.zeros_like(each) for each in (model.x, model.image, model.value))
    never, count, no = zero + jnp.inf, jnp.int32(0), jnp.asarray(False)
    landing = Landing(tuning.multipliers, model.image)
    first = Response(zeros, zeros, rows, landing, tuning, zeros, zero, never, count, no)

    def goes_on(carry: _Carry) -> jax.Array:
        return ~carry.done & (carry.response.work < goal.work)

    def advance(carry: _Carry) -> _Carry:
        response, step = _newton_step(splitting, model, goal, carry.response)
        now = _reviewed(splitting, model, goal, carry._replace(response=response), step)
        return select(is_live(goes_on(carry)), now, carry)

    start = _Carry(first, never, _Counts(count, count, count, count), no)
    if not splitting.size:
        return advance(start).response
    return jax.lax.while_loop(lambda carry: worst_member(goes_on(carry)), advance, start).response


def _newton_step(
    splitting: Splitting, model: Model, goal: Goal, last: Response
) -> tuple[Response, _Step]:
    """One damped Newton step on the augmented Lagrangian, with an exact line search."""
    tuning, eps = last.tuning, jnp.finfo(model.x.dtype).eps
    rho, centre = tuning.stiffness * model.penalties.soft, tuning.multipliers
    steps = 1 / rho
    before, slopes = splitting.land(model.image, centre, steps, last.image_move)
    face = Face(splitting, model.image + (last.image_move + centre / rho), steps, slopes)
    system = System(model.hessian, face, rho, tuning.damping * model.metric)
    gradient = model.gradient + last.curved + splitting.adjoint(before.multiplier)
    sizes = _sizes(splitting, model, goal, last._replace(landing=before), face)

    # What rounding does to the multipliers, and with them to the gradient.
    felt = eps * rho * (before.multiplier != 0)
    blur = eps * abs(before.multiplier) + felt * (1 - face.slopes) * abs(last.image_move)
    reach = (sizes.size + inner(model.diagonal * last.move, last.move)) ** 0.5
    noise = abs(model.gradient) + abs(last.curved) + jnp.sqrt(model.diagonal) * reach
    noise = jnp.maximum(eps * (noise + abs(gradient)), model.noise)
    noise += splitting.adjoint_magnitude(blur)
    # A prox that joins entries adds noise of ρ's making. That is no excuse for a residual.
    made = felt * splitting.shared_size(before.point, jnp.mean)
    excused, blur, noise = noise, blur + made, noise + splitting.adjoint_magnitude(made)
    solve, failed = _direction(system, model, tuning, goal, -gradient, excused, noise, sizes)

    # f need be convex only on the set, and then larger penalties make up for the rest.
    is_concave = (solve.flattest < -(eps**0.5)) & jnp.any(tuning.stiffness < _outweighing(model))
    direction, curved = (where(is_concave, 0, v) for v in (solve.solution, solve.tracked))
    image, slope = splitting.linear(direction), inner(gradient, direction)
    square = inner(model.metric * direction, direction)
    length, after, is_cut = jnp.ones_like(slope), before, jnp.asarray(False)
    if splitting.size:
        curvature = jnp.maximum(inner(direction, curved), 0) + tuning.damping * square
        longest = jnp.minimum(ratio(2 * FAR, largest(direction / model.lengths), 1), 1)
        line = Line(slope, curvature, before, image, inner(blur, abs(image)), longest)
        land = functools.partial(splitting.land_moving, model.image, centre, steps)
        length, after = best_length(line, lambda t: land(last.image_move + t * image, image))
        is_cut = (length == longest) & (longest < 1)
    response = last._replace(
        move=last.move + length * direction,
        curved=last.curved + length * curved,
        image_move=last.image_move + length * image,
        landing=after,
        direction=direction,
        scale=sizes.scale,
        work=last.work + where(goal.factorises, 1, jnp.maximum(solve.steps, 1)),
    )

    # x has settled if what is left of its gradient is small beside the whole step.
    left = gradient + length * (curved + system.damping * direction)
    left += splitting.adjoint(after.multiplier - before.multiplier)
    blur = eps * rho * (after.multiplier != 0) * splitting.magnitude(length * direction)
    # At worst, each entry of a prox that joins them has the rounding of the largest.
    blur += eps * rho * splitting.shared_size(after.point, largest)
    left = jnp.maximum(abs(left) - 2 * (noise + splitting.adjoint_magnitude(blur)), 0)
    misses = response.misses(model)
    whole = inner(rho * misses, misses) + length**2 * tuning.damping * square
    settled = inner(left / model.metric, left) <= _SETTLED * tuning.damping * whole
    settled = once((settled | (solve.gain <= eps**2 * sizes.scale)) & ~is_concave)
    steepness = ratio(-slope, square)
    return response, _Step(solve, length, is_cut, steepness, sizes, failed, is_concave, settled)


def _reviewed(splitting: Splitting, model: Model, goal: Goal, carry: _Carry, step: _Step) -> _Carry:
    """Measure what is left, move the multipliers if x has settled, and decide whether to go on."""
    response, counts, eps = carry.response, carry.counts, jnp.finfo(model.x.dtype).eps
    solve, (scale, size, tolerance), tuning = step.solve, step.sizes, response.tuning
    x, coupled = abs(model.x) + abs(response.move), splitting.where(lambda block: block.is_coupled)
    spread = x + largest(x) / JOINED_ROUNDINGS if splitting.joins_entries else x
    rounding = eps * splitting.pooled(splitting.magnitude(spread), jnp.mean)
    joined = splitting.where(lambda block: not block.term.is_separable)
    joined |= splitting.joins_entries
    rounding *= where(joined, JOINED_ROUNDINGS, 1)
    misses = response.misses(model)
    residual = missed = jnp.maximum(abs(misses) - rounding, 0)
    if splitting.has_own and splitting.coupled:  # it is the own term's point that will be returned
        missed += abs(splitting.linear((jnp.sign(misses) * residual)[: len(x)]))
    allowed = goal.tol / _GROWTH * row_sizes(splitting, x, model.lengths)
    is_feasible = jnp.all(~splitting.where(lambda block: block.can_be_missed) | (missed <= allowed))
    # Closing the own term's rows costs at most their curvature; a coupled row stays open.
    prices = model.penalties.stiff * residual + coupled * abs(response.landing.multiplier)
    leftover = solve.gain * (splitting.size > 0)
    if splitting.joins_entries:  # its rounding, through a mild penalty, looks like a gain
        mild = model.penalties.soft * jnp.minimum(tuning.stiffness, _GROWTH)
        leftover -= jnp.minimum(leftover, prox_blur(splitting, x, mild[: len(x)]))
    leftover += inner(prices, residual)

    is_undamped = tuning.damping <= NULL_CURVATURE * eps**2
    is_resolved = (solve.solved | solve.singular) & is_undamped & ~step.is_concave
    is_exact = is_feasible & (leftover <= goal.tol * tolerance + eps**2 * scale)
    is_close = is_exact | (is_feasible & (leftover <= _WELL_WITHIN * tolerance))
    # A large response cannot be the last, so it may be rough, less so as the end comes near.
    gain = abs(model.value + model.penalty - _value(splitting, model, response))
    is_enough = leftover <= jnp.minimum(goal.relative, ratio(gain, size, jnp.inf)) * gain
    is_enough &= step.settled & (gain > _GROWTH * tolerance)
    if splitting.has_own:  # a gain from leaving the set is none
        is_enough &= jnp.any(response.landing.point[: len(x)] != model.x)

    lags = residual * jnp.sqrt(model.penalties.soft)
    has_one_step = splitting.where(lambda block: block.seat.has_one_step)
    lags = where(has_one_step, splitting.pooled(lags, largest), lags)
    lag = largest(lags)
    is_open = (lag > _STUCK[0] * carry.lag) & ~is_feasible
    is_open &= jnp.any((lags == lag) & (tuning.stiffness >= _stiffest(model)))
    counts = _Counts(
        where(step.settled, 0, counts.short + ((step.length < _SHORT_STEP) & ~step.is_cut)),
        where(is_exact & is_resolved, counts.exact + 1, 0),
        where(is_close, counts.close + (is_resolved & (_FALL * leftover >= response.leftover)), 0),
        where(step.settled, where(is_open, counts.stuck + 1, 0), counts.stuck),
    )
    # Larger penalties magnify the rounding of a prox that joins entries, so those stop sooner.
    is_lagging = step.settled & (_FALL * lag > carry.lag) & ~where(joined, is_close, is_exact)
    growth = where(is_lagging, jnp.maximum(_GROWTH * ratio(lags, lag), 1), 1)
    gives_up = ~solve.solved & ~solve.singular & ~jnp.asarray(goal.factorises)
    tuning = _retuned(model, tuning, step, growth, counts.short >= _SHORT_STEPS, is_close)._replace(
        multipliers=where(step.settled, response.landing.multiplier, tuning.multipliers),
        wants_factor=tuning.wants_factor | gives_up,
    )
    response = response._replace(
        tuning=tuning,
        leftover=where(is_resolved, leftover, jnp.inf),
        is_stuck=counts.stuck >= _STUCK[1],
    )
    done = (counts.exact >= _EXACT_STEPS) | (counts.close >= _CLOSE_STEPS) | is_enough
    done |= response.is_stuck | (gives_up & (model.matrix is not None))
    done |= ~(largest(response.move / model.lengths) < FAR)
    return _Carry(response, where(step.settled, lag, carry.lag), counts, done)


def _retuned(
    model: Model, tuning: Tuning, step: _Step, growth: jax.Array, is_slow: Any, is_close: Any
) -> Tuning:
    """The penalties, the damping and the shift for the next step."""
    eps = jnp.finfo(model.x.dtype).eps
    # The rounding of a large penalty can look concave too, so f's own curvature decides.
    way, curved = step.solve.solution, step.solve.tracked
    bends_down = inner(way, curved) < -(eps**0.5) * inner(model.metric * way, way)
    is_outweighed = step.is_concave & (tuning.stiffness < _outweighing(model))
    stiffness = tuning.stiffness * where(is_outweighed, _GROWTH, growth)
    # The first penalties suit a face that is right. A wrong one would change by a few rows a step.
    mild = where(
        is_slow & ~tuning.has_softened, _GROWTH * model.mild / model.penalties.soft, jnp.inf
    )
    damping = jnp.maximum(_GROWTH * tuning.damping, step.curvature)
    damping = where(step.length < _SHORT_STEP, damping, tuning.damping)
    is_long = step.settled | (step.length > _LONG_STEP)
    damping = where(is_long, tuning.damping / _GROWTH, damping)
    # Only an undamped step can show that nothing is left, or that there is no end.
    damping = where(is_close | step.is_cut, 0, damping)
    lower = jnp.maximum(_SHIFT_FACTORS[0] * tuning.shift, 2 * eps * len(model.x) ** 0.5)
    shift = where(step.solve.steps > _QUICK, lower, tuning.shift)
    return tuning._replace(
        stiffness=jnp.minimum(jnp.minimum(stiffness, mild), _stiffest(model)),
        needed=where(step.is_concave & bends_down, _outweighing(model), tuning.needed),
        damping=clip(damping, NULL_CURVATURE * eps**2, 1),
        shift=where(step.failed, jnp.minimum(_SHIFT_FACTORS[1] * tuning.shift, 1), shift),
        has_softened=tuning.has_softened | is_slow,
    )


def _stiffest(model: Model) -> jax.Array:
    most = _MOST_STIFFNESS / jnp.finfo(model.x.dtype).eps ** 0.5
    return most * (model.penalties.stiff / model.penalties.soft)


def _outweighing(model: Model) -> jax.Array:
    """The stiffness at which a row's penalty is well above any curvature of f."""
    return _GROWTH * (model.penalties.stiff / model.penalties.soft)


def _value(splitting: Splitting, model: Model, response: Response) -> jax.Array:
    """The model's F after a response."""
    smooth = model.value + inner(model.gradient + response.curved / 2, response.move)
    return smooth + model.unit * splitting.value(response.landing.point)


def _sizes(
    splitting: Splitting, model: Model, goal: Goal, response: Response, face: Face
) -> _Sizes:
    """What the error is measured against. A constant in F counts only up to the size of F's terms.

    Entries that rest at a bound cannot be wrong, so their terms are left out, however large.
    """
    count, landing, eps = len(model.x), response.landing, jnp.finfo(model.x.dtype).eps
    x = abs(model.x) + abs(response.move)
    is_free = x > 0
    if splitting.has_own and splitting.blocks[0].term.is_separable:
        is_held = face.slopes[:count] == 0
        x = where(is_held & (landing.point[:count] == model.x), 0, x)
        is_free &= ~is_held
    by_rows = splitting.payoff_size(lambda block: block.is_coupled, landing.multiplier, x)
    scale = inner(model.diagonal * x + abs(model.gradient), x) + by_rows
    # Where x is near 0, the gradient's noise still shows how large the terms that cancel in it are.
    cancelled = where(is_free, model.noise / (NOISE_MARGIN * eps), 0)
    scale += inner(ratio(cancelled, model.diagonal), cancelled)
    size = jnp.minimum(abs(_value(splitting, model, response)), scale)
    floor = eps**2 * scale + eps * by_rows + noise_floor(model, x, size)
    floor += row_blur(splitting, x, model.lengths, model.diagonal)
    return _Sizes(scale, size, goal.tol * size + floor)


def noise_floor(model: Model, x: jax.Array, size: jax.Array) -> jax.Array:
    """What the gradient's noise hides: all that it does to F over x, where F is no larger."""
    blur = inner(model.noise, abs(x)) / NOISE_MARGIN
    return blur * jnp.minimum(ratio(blur, size, 1), 1)


def _direction(
    system: System,
    model: Model,
    tuning: Tuning,
    goal: Goal,
    target: jax.Array,
    excused: jax.Array,
    noise: jax.Array,
    sizes: _Sizes,
) -> tuple[Iterate, jax.Array]:
    """The Newton direction. A small one is resolved to rounding, or it could hide a flat valley."""
    eps, metric = jnp.finfo(target.dtype).eps, model.metric
    diagonal = system.diagonal(metric)
    precondition, failed = preconditioner(
        system, model.matrix, diagonal, tuning.shift, goal.factorises
    )
    start = inner(target / diagonal, target)
    # A loose tolerance accepts the residual that a relative change of tol² in x would cause.
    enough = goal.tol**4 * sizes.size

    def is_solved(at: Iterate) -> jax.Array:
        excess = jnp.maximum(abs(at.residual) - excused, 0)
        is_rough = inner(at.residual / diagonal, at.residual) <= _FORCING**2 * start
        return (inner(excess / metric, excess) <= enough) | (is_rough & (at.gain > sizes.tolerance))

    solve = conjugate_gradients(
        system.product,
        precondition,
        target,
        metric=metric,
        is_solved=is_solved,
        flat=tuning.damping / 2 + NULL_CURVATURE * eps**2,
        noise=noise,
        limit=goal.products,
    )
    return solve, failed
