"""Operations on complex entries, given as pairs, that change only their moduli.

A convex function that ignores signs grows with each modulus. So its prox keeps the phases, and its
epigraph is that of the real function of bounds on the moduli.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.pairing import Pairing
from fgjax.base.vectors import PyTree, ratio, root, where
from fgjax.numerics.cones import Limit, bounded_norm
from fgjax.numerics.scaling import unit_for


def polar(pairs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The moduli, and the phases as unit pairs; both are 0 at 0. No square overflows."""
    sizes = abs(jax.lax.stop_gradient(pairs))
    unit = unit_for(jnp.maximum(sizes[..., 0], sizes[..., 1]))
    scaled = pairs / unit[..., None]
    length = root(scaled[..., 0] ** 2 + scaled[..., 1] ** 2)
    return unit * length, scaled * ratio(1.0, length)[..., None]


def moduli(pairing: Pairing, x: PyTree) -> PyTree:
    """The moduli of the complex leaves, and the real leaves as they are."""
    return pairing.each(lambda pairs: polar(pairs)[0], x)


def with_moduli(
    function: Callable[[PyTree], PyTree], pairing: Pairing, x: PyTree, is_linear: bool = True
) -> PyTree:
    """`x` with the moduli that `function` gives it.

    An entry 0 has no phase. If `function` `is_linear` near 0, as a prox is, a tiny modulus stands
    in for it and shows the slope, which the derivative needs.
    """

    def least(pairs: jax.Array) -> float:
        return float(jnp.finfo(pairs.dtype).tiny) ** 0.5 * is_linear

    def size(pairs: jax.Array) -> jax.Array:
        modulus = polar(pairs)[0]
        return where(modulus == 0, least(pairs), modulus)

    def resized(new: jax.Array, pairs: jax.Array) -> jax.Array:
        modulus, phase = polar(pairs)
        slope = where(modulus == 0, jax.lax.stop_gradient(ratio(new, least(pairs))), 0)
        return new[..., None] * phase + slope[..., None] * pairs

    return pairing.each(resized, function(pairing.each(size, x)), x)


def count_moduli(pairing: Pairing, x: PyTree) -> int:
    """The number of complex entries."""
    pairs = zip(pairing.flags, jax.tree.leaves(x), strict=True)
    return sum(math.prod(leaf.shape[:-1]) for flag, leaf in pairs if flag)


def bounded_moduli(
    barrier: Callable[..., Any], pairing: Pairing, x: PyTree, extras: jax.Array
) -> list[Limit] | None:
    """The real function's `barrier` of the first extras, and cones by which they bound moduli."""
    cones = []

    def bounds(pairs: jax.Array) -> jax.Array:
        nonlocal extras
        own, extras = jnp.split(extras, [pairs.size // 2])
        cones.append(bounded_norm(pairs.reshape(-1, 2), own))
        return own.reshape(pairs.shape[:-1])

    sizes = pairing.each(bounds, x)
    limits = barrier(sizes, extras)
    return None if limits is None else cones + limits
