"""The face that a prox has landed on, and the Newton matrix that goes with it.

The prox's Jacobian J is symmetric with 0 ≤ J ≤ I. On a polyhedron it projects on the face, and
N = I − J on the normals. The matrix is K = H + MᵀρNM + a diagonal damping (Li, Sun and Toh, 2018).
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, all_finite, clip, inner, where
from fgjax.model.splitting import Block, Splitting
from fgjax.numerics.factors import cholesky, solve_factorised
from fgjax.numerics.operators import Map, signs


class Face:
    """N for each block, at the argument `v` of its prox. A separable one has its `slopes`."""

    def __init__(
        self, splitting: Splitting, v: jax.Array, steps: jax.Array, slopes: jax.Array
    ) -> None:
        def linearised(block: Block, v: Any, steps: Any, slopes: Any) -> tuple[Map | None, Any]:
            if block.term.is_separable:
                return None, slopes
            jacobian = jax.linearize(lambda v: block.seat.prox(v, steps), v)[1]
            probe = signs(1, v)[0]
            return jacobian, jnp.full_like(v, inner(probe, jacobian(probe)) / len(v))

        pairs = splitting.each(linearised, v, steps, slopes)
        self.splitting, self.jacobians = splitting, [jacobian for jacobian, _ in pairs]
        # J's diagonal, or in a block that is not separable an estimate of its mean.
        self.slopes = clip(splitting.joined([slopes for _, slopes in pairs]), 0, 1)

    def with_slopes(self, slopes: jax.Array) -> "Face":
        """The face with other slopes in its separable blocks."""
        face = copy.copy(self)
        face.slopes = slopes
        return face

    def tangents(self) -> list[Map]:
        """J, block by block."""
        pairs = zip(self.jacobians, self.splitting.parts(self.slopes), strict=True)
        return [jacobian or functools.partial(jnp.multiply, slopes) for jacobian, slopes in pairs]

    def tangent(self, u: jax.Array) -> jax.Array:
        """J·u."""
        pairs = zip(self.tangents(), self.splitting.parts(u), strict=True)
        return self.splitting.joined([tangent(part) for tangent, part in pairs])

    def normal(self, u: jax.Array) -> jax.Array:
        """N·u."""
        return u - self.tangent(u)


class System(NamedTuple):
    """The Newton matrix K."""

    hessian: Map
    face: Face
    penalties: jax.Array  # ρ
    damping: jax.Array

    def product(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """K·v and H·v."""
        splitting, curved = self.face.splitting, self.hessian(v)
        held = splitting.adjoint(self.penalties * self.face.normal(splitting.linear(v)))
        return curved + held + self.damping * v, curved

    def diagonal(self, of_hessian: jax.Array) -> jax.Array:
        """K's diagonal, given H's."""
        held = self.face.splitting.adjoint_squares(self.penalties * (1 - self.face.slopes))
        return of_hessian + held + self.damping

    def matrix(self, of_hessian: jax.Array) -> jax.Array:
        """K, given H as a matrix."""
        splitting, matrix, diagonal = self.face.splitting, of_hessian, self.damping
        parts = map(splitting.parts, (self.penalties, self.face.slopes))
        for block, tangent, rho, slopes in zip(
            splitting.blocks, self.face.tangents(), *parts, strict=True
        ):
            M = block.operator.matrix
            if M is None and block.term.is_separable:
                diagonal += rho * (1 - slopes)
                continue
            columns = jnp.eye(len(diagonal), dtype=rho.dtype) if M is None else M
            held = rho[:, None] * (columns - jax.vmap(tangent, 1, 1)(columns))
            matrix += held if M is None else M.T @ held
        # `jnp.diag` would add a nested call to every solve.
        return where(jnp.eye(len(diagonal), dtype=bool), matrix + diagonal[None], matrix)


def _either(flag: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`cond`, tracing only one branch for a Python flag."""
    if isinstance(flag, bool):
        return if_true() if flag else if_false()
    return jax.lax.cond(flag, if_true, if_false)


def dense_if(factorises: Any, matrix: Callable[[], jax.Array], like: jax.Array) -> jax.Array | None:
    """`matrix()` where it is to be factorised. The flag is Python's, or one for a whole tile."""
    if factorises is False:
        return None
    return _either(factorises, matrix, lambda: jnp.zeros((len(like), len(like)), like.dtype))


def preconditioner(
    system: System, hessian: jax.Array | None, diagonal: jax.Array, shift: Scalar, factorises: Any
) -> tuple[Map, jax.Array]:
    """An approximation of K⁻¹, and whether a factorisation failed.

    It divides by `diagonal`, or with `factorises` uses the Cholesky factor of K + shift·diagonal.
    The shift hides what rounding has done to the formed matrix; conjugate gradients undo it.
    """
    if hessian is None:
        return lambda r: r / diagonal, jnp.asarray(False)
    scale, eye = jax.lax.rsqrt(diagonal), jnp.eye(len(diagonal), dtype=diagonal.dtype)

    def factorised() -> tuple[jax.Array, jax.Array]:
        scaled = scale[:, None] * system.matrix(hessian) * scale[None, :]
        factor = cholesky(scaled + shift * eye)
        failed = ~all_finite(factor)
        return where(failed, eye, factor), failed

    factor, failed = _either(factorises, factorised, lambda: (eye, jnp.asarray(False)))

    def precondition(r: jax.Array) -> jax.Array:
        def solved() -> jax.Array:
            return scale * solve_factorised(factor, scale * r)

        return _either(factorises, solved, lambda: r / diagonal)

    return precondition, failed
