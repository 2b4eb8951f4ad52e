"""The nearest point in the convex hull of a matrix's rows, by Wolfe's active-set method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.precision import matmul
from fgjax.base.vectors import all_finite, largest, norm, ratio, where
from fgjax.numerics.custom_rules import keeping_rule
from fgjax.numerics.factors import qr, solve_triangle
from fgjax.numerics.scaling import rescaled

_USUAL_STEPS = 5  # for each slot
_STEPS_PER_SLOT = 50  # ten times the usual, after which the search is taken to have failed
_ROUNDING = 4  # units in the last place below which a gain or a distance is noise
_FACE_ROUNDING = 8  # the same for membership of a face, whose normal is itself rounded
_FAR = 8  # a point this many times the hull's size away would swallow digits of its offset


class _Corral(NamedTuple):
    """Affinely independent vertices in fixed slots, and a point's weights on them."""

    rows: jax.Array
    used: jax.Array
    weights: jax.Array

    def joined_by(self, row: jax.Array, wanted: jax.Array) -> "_Corral":
        slot = wanted & (jnp.arange(len(self.used)) == jnp.argmin(self.used))
        return self._replace(rows=where(slot, row, self.rows), used=self.used | slot)


class _Flat(NamedTuple):
    """The affine hull of a corral, and the weights of the point in it that is nearest to x."""

    origin: jax.Array
    basis: jax.Array
    weights: jax.Array

    def across(self, points: jax.Array) -> jax.Array:
        """The part of each point's offset that is orthogonal to the flat."""
        offsets = points - self.origin[None, :]
        for _ in range(2):  # the second pass leaves an error relative to the result
            offsets -= matmul(matmul(offsets, self.basis), self.basis.T)
        return offsets


def _flat(vertices: jax.Array, x: jax.Array, corral: _Corral, far: Any = False) -> _Flat:
    points, heaviest = vertices[corral.rows], jnp.argmax(corral.weights)
    origin, first = points[heaviest], jnp.arange(len(points)) == heaviest
    spanning = corral.used & ~first
    edges = where(spanning[:, None], points - origin[None, :], 0)
    # Idle slots get directions of their own, so the factorisation always has full rank.
    q, r = qr(jnp.vstack([edges.T, jnp.diag(~spanning).astype(x.dtype)]))
    basis = q[: len(x)] * spanning[None, :]
    # The basis is rounded, which a far x magnifies. The edges themselves keep its ties exact.
    small, unit = rescaled(edges)
    by_edges = solve_triangle(r.T / unit, matmul(small, x) - matmul(small, origin), lower=True)
    along = where(far, by_edges, matmul(x - origin, basis))
    weights = solve_triangle(r, along, lower=False) * spanning
    return _Flat(origin, basis, weights + first * (1 - jnp.sum(weights)))


def _gains(vertices: jax.Array, x: jax.Array, flat: _Flat) -> tuple[jax.Array, ...]:
    """How far each vertex is from the flat towards x, and from its origin; and how far x is."""
    normal = flat.across(x[None, :])[0]
    distance, edges = norm(normal), vertices - flat.origin[None, :]
    return matmul(edges, ratio(normal, distance)), jax.vmap(norm)(edges), distance


def _search(vertices: jax.Array, x: jax.Array) -> _Corral:
    """The corral of the nearest point, with weights of NaN if it was not found."""
    slots, eps = min(len(vertices), len(x) + 1), jnp.finfo(x.dtype).eps
    far = largest(x - vertices[0]) > _FAR * largest(vertices - vertices[:1])

    def step(state: Any) -> Any:
        corral, _, steps = state
        flat = _flat(vertices, x, corral, far)
        # A newcomer always earns weight, unless its gain was rounding error.
        newcomer = corral.used & (corral.weights == 0)
        futile = jnp.any(newcomer) & (jnp.any(newcomer & (flat.weights <= 0)) | ~all_finite(flat))
        # Move towards the flat's nearest point, and drop the first vertex whose weight runs out.
        blocking = corral.used & (flat.weights <= 0)
        shares = where(blocking, ratio(corral.weights, corral.weights - flat.weights), jnp.inf)
        share, blocked = jnp.min(shares), jnp.any(blocking)
        partway = where(shares == share, 0, corral.weights * (1 - share) + share * flat.weights)
        weights = where(futile, corral.weights, where(blocked, partway, flat.weights))
        corral = _Corral(corral.rows, weights > 0, jnp.maximum(weights, 0))

        gains, lengths, distance = _gains(vertices, x, flat)
        members = jnp.zeros(len(vertices), bool).at[corral.rows].max(corral.used)
        # Seen from afar, real gains are below the margin for rounding. Without it the search can
        # cycle, so it is waived only for a while.
        point = matmul(corral.weights, vertices[corral.rows])
        edges = rescaled(vertices - flat.origin[None, :])[0]
        bare = matmul(edges, x) - matmul(edges, point)
        gains = where(far & (steps < _USUAL_STEPS * slots), bare, gains - _ROUNDING * eps * lengths)
        gains = where(members, 0, gains)
        reached = (distance <= _ROUNDING * eps * norm(x - flat.origin)) | jnp.all(corral.used)
        done = futile | (~blocked & (reached | ~(jnp.max(gains) > 0)))
        return corral.joined_by(jnp.argmax(gains), ~done & ~blocked), done, steps + 1

    def searching(state: Any) -> jax.Array:
        return ~state[1] & (state[2] < _STEPS_PER_SLOT * slots)

    finite, first = all_finite((vertices, x)), jnp.arange(slots) == 0
    nearest = jnp.argmin(jax.vmap(norm)(vertices - x[None, :]))
    start = _Corral(jnp.full(slots, nearest), first, first.astype(x.dtype))
    corral, done, _ = jax.lax.while_loop(searching, step, (start, ~finite, jnp.int32(0)))
    return corral._replace(weights=where(done & finite, corral.weights, jnp.nan))


def _spanning_face(vertices: jax.Array, x: jax.Array, corral: _Corral) -> _Corral:
    """The corral, widened to span its face: the centre of a square needs just two corners."""
    noise = _FACE_ROUNDING * jnp.finfo(x.dtype).eps
    flat = _flat(vertices, x, corral)
    gains, lengths, distance = _gains(vertices, x, flat)
    size = largest(jax.vmap(norm)(vertices[corral.rows]) * corral.used)
    tilt = ratio(norm(x) + size, distance, 1 / noise)  # of the normal, in roundings
    on_face = gains >= -noise * (size + lengths * (1 + tilt))

    def widen(state: Any) -> Any:
        corral, _ = state
        heights = jax.vmap(norm)(_flat(vertices, x, corral).across(vertices))
        heights = where(on_face, heights - _FACE_ROUNDING * noise * (size + lengths), 0)
        wanted = (jnp.max(heights) > 0) & ~jnp.all(corral.used)
        return corral.joined_by(jnp.argmax(heights), wanted), wanted

    return jax.lax.while_loop(lambda state: state[1], widen, (corral, jnp.asarray(True)))[0]


@jax.custom_jvp
def _point(vertices: jax.Array, x: jax.Array, corral: _Corral) -> jax.Array:
    return matmul(corral.weights, vertices[corral.rows])


@_point.defjvp
def _point_jvp(primals: Any, tangents: Any) -> Any:
    face = _spanning_face(*jax.lax.stop_gradient(primals))
    failure = 0 * jnp.sum(face.weights)  # NaN if the search failed

    def on_face(vertices: jax.Array, x: jax.Array) -> jax.Array:
        return (1 + failure) * (x - _flat(vertices, x, face).across(x[None, :])[0])

    point = keeping_rule(lambda vertices, x: _point(vertices, x, primals[2]), *primals[:2])
    return point, jax.jvp(on_face, primals[:2], tangents[:2])[1]


def project_hull(vertices: jax.Array, x: jax.Array) -> jax.Array:
    """The nearest point to `x` in the hull of the rows of `vertices`; NaN if the search fails."""
    return _point(vertices, x, _search(*jax.lax.stop_gradient((vertices, x))))
