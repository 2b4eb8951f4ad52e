"""A check of a user's prox against finite differences.

JAX differentiates a search such as bisection without complaint, and wrongly: comparisons have no
derivative. A solution's derivative through such a prox must be NaN, and not that quiet error.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, largest, norm, where
from fgjax.numerics.operators import signs
from fgjax.optimality.splitting import Splitting

_LONGEST = 5e-4  # relative step: in float32 a longer one crosses kinks, and a shorter one drowns
_MISMATCH = 0.03  # above what a search that stops at a few roundings leaves in a difference
_ROUNDINGS = 8


def has_right_derivative(
    splitting_with: Callable[[list[jax.Array]], Splitting],
    parameters: list[jax.Array],
    v: jax.Array,
    steps: jax.Array,
) -> jax.Array:
    """Whether the prox's derivatives near `v`, in v and in `parameters`, match its differences.

    Only blocks that do not vouch for their derivative are judged.
    """
    parameters, v, steps = jax.lax.stop_gradient((parameters, v, steps))
    doubtful = splitting_with(parameters).mask(lambda block: not block.term.has_exact_derivative)
    if not doubtful.any():
        return jnp.asarray(True)
    eps = jnp.finfo(v.dtype).eps
    length = min(float(eps) ** (1 / 3), _LONGEST)

    def nudge(x: jax.Array, seed: int) -> jax.Array:
        size = largest(x)
        pattern = 1 + signs(1, x, seed)[0].reshape(x.shape) / 2  # mostly one way, to move sums too
        return (length * where((size > 0) & (size < jnp.inf), size, 1) * pattern).astype(x.dtype)

    def prox(t: Scalar, s: Scalar) -> jax.Array:
        moved = [p + (s * nudge(p, i + 1)).astype(p.dtype) for i, p in enumerate(parameters)]
        return doubtful * splitting_with(moved).prox(v + t * nudge(doubtful * v, 0), steps)

    def matches(way: jax.Array) -> jax.Array:
        # The base lies off `v`, which may be a kink. Another kink can spoil only one side of it.
        def along(t: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(prox, (2 + t * way[0], 2 * way[1] + t * way[1]), (way[0], way[1]))

        (before, here, after), (_, slope, _) = jax.vmap(along)(jnp.arange(-1, 2, dtype=v.dtype))
        miss = jnp.minimum(norm(after - here - slope), norm(here - before - slope))
        return miss <= _MISMATCH * norm(slope) + _ROUNDINGS * eps * norm((here, doubtful * v))

    return jnp.all(jax.vmap(matches)(jnp.eye(2, dtype=v.dtype)))
