"""The one measure of a point's error, on the scale of `tol`.

If λ is a subgradient of each term h at a point z, and r = ∇f(x) + Mᵀλ, then F(x) − F(x*) is at most
the slackness Σ h(Mx + b) − h(z) − ⟨λ, Mx + b − z⟩, plus ⟨r, x − x*⟩. The first part is known. A
step estimates the second as best it can: by a Newton decrement, a gap or the size of r.

Nothing that excuses an error grows with a bad point. Rounding in terms that cancel is an error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import ROUNDINGS, Scalar, inner, largest, ratio, where
from fgjax.game.multipliers import Pair
from fgjax.optimality.scaling import typical
from fgjax.optimality.splitting import Splitting

_MAGNIFIED = 64  # roundings of the data, that nearly dependent rows can make of one


class Sizes(NamedTuple):
    """What the error of F is relative to."""

    value: jax.Array  # F
    terms: jax.Array  # of F, as far as they depend on x: a constant in F counts only up to these
    floor: jax.Array  # the error that rounding explains

    @property
    def size(self) -> jax.Array:
        """The size of F."""
        return jnp.minimum(abs(self.value), self.terms)

    def tolerance(self, tol: Scalar) -> jax.Array:
        """The error that `tol` allows."""
        return tol * self.size + self.floor


def rounding_floor(linear: Scalar, curvature: jax.Array, eps: Scalar) -> jax.Array:
    """The error that rounding explains, for data and an answer whose machine epsilon is `eps`.

    Args:
        linear: the size of F's linear terms, which are added up in the precision of `curvature`.
        curvature: ⟨x, Hx⟩ itself. The size of its terms would be huge far out in a flat valley.
        eps: the machine epsilon of the data.
    """
    own = jnp.finfo(curvature.dtype).eps
    return ROUNDINGS * own * linear + jnp.maximum((2 * ROUNDINGS * eps) ** 2, own**1.5) * abs(
        curvature
    )


def residual_of(error: jax.Array, sizes: Sizes, tol: Scalar, eps: Scalar) -> jax.Array:
    """An error of F on the scale of `tol`. Unless it is exactly 0, eps of it is unknown."""
    room = sizes.size + sizes.floor / jnp.maximum(tol, eps)
    relative = ratio(jnp.maximum(error, eps * sizes.size), room, jnp.inf)
    return where(error == 0, 0, where(jnp.isfinite(room + error), relative, jnp.inf))


def slackness(splitting: Splitting, penalty: Scalar, image: jax.Array, pair: Pair) -> jax.Array:
    """The known part of the error, at a point with this image and this sum of penalties."""
    return penalty - splitting.value(pair.point) - inner(pair.multiplier, image - pair.point)


def row_sizes(splitting: Splitting, points: jax.Array, x_scale: jax.Array) -> jax.Array:
    """The size of each row's terms at this scale of x. A row of zeros has the typical one."""
    sizes = splitting.pooled(splitting.magnitude(x_scale) + abs(points), largest)
    is_empty = splitting.squares(jnp.ones_like(x_scale)) == 0
    return where(is_empty, typical(where(is_empty, 0, sizes)), sizes)


def row_error(
    splitting: Splitting,
    x: jax.Array,
    points: jax.Array,
    violations: jax.Array,
    x_scale: jax.Array,
    tol: Scalar,
    eps: Scalar,
) -> jax.Array:
    """The largest primal residual, on the scale of `tol`.

    A row is measured against the size of its terms, but no more than its data lead one to expect,
    which `x_scale` sets. The rounding of the data can make dependent rows disagree, so that much is
    always allowed, and so is that of the arithmetic.
    """
    own, reach = jnp.finfo(x.dtype).eps, largest(x / x_scale)
    terms = splitting.pooled(splitting.magnitude(x), largest)
    data = row_sizes(splitting, points, x_scale * jnp.minimum(reach, 1))
    # A diverging x must not hide a conflict behind its own rounding.
    noise = splitting.pooled(splitting.magnitude(x_scale), largest)
    noise *= jnp.maximum(jnp.minimum(reach, own**-0.5), _MAGNIFIED)
    if x.dtype == jnp.float32:  # which could hide a real conflict behind a huge x or coefficient
        data = row_sizes(splitting, points, x_scale * (x != 0) * jnp.minimum(reach, 1))
        noise = jnp.minimum(terms, data / own**0.5)
    room = jnp.minimum(terms, data) + ROUNDINGS * (eps * data + own * noise) / jnp.maximum(tol, own)
    return largest(where(violations == 0, 0, ratio(violations, room, jnp.inf)))
