"""The first and second derivatives of a map that acts on a matrix's spectrum.

The first multiplies each entry of a change, seen in the frame, by a divided difference of the
map. The second comes from differentiating that, frame and all, except for what the frame's
leftovers contribute at tied values, which `_leftover_energy` supplies.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.precision import matmul
from fgjax.base.vectors import inner, largest, ratio, ravel, where
from fgjax.numerics.custom_rules import keeping_rule
from fgjax.numerics.frames import Frame, Parts, follow, off_diagonal, partners
from fgjax.numerics.generic import generic_vector

SpectrumMap = Callable[..., jax.Array]

_ROUNDING = 16  # units in the last place that a decomposition leaves in its values
_KINK = 1 / 4  # two slopes that differ by more than this share of their sum lie across a kink


def _slopes(function: SpectrumMap, frame: Frame, params: Any) -> Parts:
    """For each part, the divided differences of the map between values and their partners."""
    jacobian, mapped = jax.jacfwd(lambda v: (function(v, *params),) * 2, has_aux=True)(frame.values)
    own = jnp.diagonal(jacobian)[:, None]
    noise, scale = _ROUNDING * jnp.finfo(mapped.dtype).eps, largest(frame.values)

    def divided(sign: int, gap: jax.Array) -> jax.Array:
        rise = mapped[:, None] - partners(mapped, sign)
        limit = (own + own.T - sign * (jacobian + jacobian.T)) / 2 if sign else own
        # The limit is free of cancellation, so it wins wherever it explains the rise to rounding,
        # unless that is by chance, across a kink.
        fits = jnp.abs(limit * gap - rise) <= noise * (largest(mapped) + jnp.abs(limit) * scale)
        smooth = jnp.abs(own - own.T) <= (jnp.abs(own) + jnp.abs(own.T)) * _KINK if sign else True
        close = (fits & smooth) | (jnp.abs(gap) <= noise * scale / 4)
        return where(close, limit, rise / where(close, 1, gap))

    return tuple(map(divided, frame.signs, frame.gaps()))


def _leftover_energy(
    function: SpectrumMap, frame: Frame, params: Any, leftovers: Parts, change: Any
) -> jax.Array:
    """The term, linear in the leftovers, of the quadratic form whose gradient is the derivative.

    The map is the gradient of a potential. Besides the slopes' own motion, that potential's cubic
    term sums second divided differences f[i, j, k]·Bᵢⱼ·Hⱼₖ·Hₖᵢ, in which i is tied to j.
    """
    parts, params_change = change
    # Restating each part's symmetry gives the gradient that symmetry too.
    parts = [(p + s * p.T) / 2 if s else p for s, p in zip(frame.signs, parts, strict=True)]
    stretch, parts = jnp.diagonal(parts[0]), (off_diagonal(parts[0]), *parts[1:])
    slopes, vary = jax.linearize(
        lambda values, params: _slopes(function, frame._replace(values=values), params),
        frame.values,
        params,
    )
    energy = inner(vary(stretch, params_change), jax.tree.map(jnp.multiply, leftovers, parts))

    ties = frame.ties()
    pairs = [(off_diagonal(t) if s else t) for s, t in zip(frame.signs, ties, strict=True)]
    mates = jnp.hstack(pairs)
    mean = functools.partial(jnp.mean, axis=1, keepdims=True)
    slope = ratio(mean(where(mates, jnp.hstack(slopes), 0)), mean(mates.astype(stretch.dtype)))
    # Spreading tied values about their mean reveals the curvature that three of them share.
    marks = generic_vector(stretch.shape, stretch.dtype)
    spread = jnp.sum(pairs[0] * (marks[:, None] - marks[None, :]), axis=1)
    probe = pairs[0] * (spread[:, None] + spread[None, :])
    response = vary(spread, jax.tree.map(jnp.zeros_like, params))[0]
    curvature = ratio(mean(response * probe), mean(probe**2))
    bends = [
        where(tied, curvature * (sign == 1), ratio(slope - divided, gap))
        for sign, divided, gap, tied in zip(frame.signs, slopes, frame.gaps(), ties, strict=True)
    ]
    for sign, bend, part in zip(frame.signs, bends, parts, strict=True):
        energy += inner(bend * matmul(leftovers[0], part), part) / (1 if sign else 2)
    if frame.right is None:
        return energy
    core = parts[0] + parts[1]  # only zero singular values have leftovers in the other parts
    through = matmul(leftovers[1].T, core)
    through += matmul(leftovers[2], parts[2].T) if 0 in frame.signs else 0
    return energy + inner(bends[0] * through, core.T)


@jax.custom_jvp
def _no_further(frame: Frame) -> jax.Array:
    """One, with a derivative of NaN at ties, where third derivatives would be incomplete."""
    return jnp.ones((), frame.values.dtype)


@_no_further.defjvp
def _no_further_jvp(primals: Any, tangents: Any) -> Any:
    (frame,), (motion,) = primals, tangents
    tied = sum(map(jnp.sum, frame.ties())) > len(frame.values)
    return _no_further(frame), where(tied, jnp.nan, 0) * jnp.sum(motion.values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _less_leftover_term(
    function: SpectrumMap, frame: Frame, params: Any, leftovers: Parts, change: Any
) -> Any:
    """`change` less the energy's gradient, which is zero for as long as the leftovers are."""
    return change


@_less_leftover_term.defjvp
def _less_leftover_term_jvp(function: SpectrumMap, primals: Any, tangents: Any) -> Any:
    frame, params, _, change = primals
    fixed = jax.lax.stop_gradient((frame, params))
    term = jax.grad(functools.partial(_leftover_energy, function, *fixed, tangents[2]))(change)
    return change, jax.tree.map(lambda a, b: a - b * _no_further(frame), tangents[3], term)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def mapped(function: SpectrumMap, matrix: jax.Array, frame: Frame, params: Any) -> jax.Array:
    """`matrix`, whose frame is given, with `function` applied to its values."""
    return frame.rebuild(function(frame.values, *params))


@mapped.defjvp
def _mapped_jvp(function: SpectrumMap, primals: Any, tangents: Any) -> Any:
    matrix, frame, params = primals
    frame, leftovers = keeping_rule(follow, matrix, frame)
    parts = frame.split(tangents[0])
    _, stretch = jax.jvp(function, (frame.values, *params), (jnp.diagonal(parts[0]), *tangents[2]))
    first, *others = map(jnp.multiply, _slopes(function, frame, params), parts)
    direct = (off_diagonal(first) + jnp.diag(stretch), *others)
    # This solve is the identity at first order. Unlike a bare custom rule it survives
    # transposition, so a second derivative in any mode picks up the leftover term.
    # It takes one vector, because it cannot be transposed if one of several is a constant.
    change, unravel = ravel((parts, tangents[2]))

    def operator(change: jax.Array) -> jax.Array:
        return ravel(_less_leftover_term(function, frame, params, leftovers, unravel(change)))[0]

    solved, _ = unravel(
        jax.lax.custom_linear_solve(operator, change, lambda _, b: b, symmetric=True)
    )
    total = jax.tree.map(lambda a, b, c: a + (b - c), direct, solved, parts)
    return keeping_rule(functools.partial(mapped, function), *primals), frame.join(total)
