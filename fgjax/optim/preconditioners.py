"""Two ways to turn one matrix's momentum into a direction whose entries have a size near 1.

Muon: Jordan and others (2024), as `optax.contrib.scale_by_muon` computes it.
Shampoo: Gupta, Koren and Singer (2018), with each factor estimated from gradients that the other
has whitened, as in the flip-flop estimate of a Kronecker covariance (Dutilleul, 1999).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.node import Node, static
from fgjax.base.vectors import Scalar, ratio, root, where

_ASPECT = 4  # a block's longer side over its shorter, at most; this bounds the factors' memory
_DAMPING = 1e-3  # of the mean eigenvalue: far above float32's error in the eigenvalues
_EARLY_ROUNDS = 10  # the factors change fast at first, so their roots are refreshed every round
_REFRESH_EVERY = 5  # rounds after that, since a root costs several steps' worth of products


class Preconditioner(Node):
    """A rule for one matrix. `eps` is added to a norm that it divides by."""

    eps: Scalar

    def init(self, matrix: jax.Array) -> dict[str, jax.Array]:
        """The state for one matrix."""
        return {}

    def direction(
        self, momentum: jax.Array, gradient: jax.Array, state: Any, round: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The direction to step against, and the next state."""
        raise NotImplementedError

    def unit(self, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        """M/‖M‖, which is 0 at 0, and the factor ‖M‖/(‖M‖ + eps) that fades a vanishing step."""
        peak = jax.lax.stop_gradient(jnp.max(abs(matrix)))
        scaled = ratio(matrix, peak)  # so that the squares neither overflow nor underflow
        length = frobenius(scaled)
        fade = 1 - self.eps / (peak * length + self.eps)
        return ratio(scaled, length), fade.astype(matrix.dtype)


class Muon(Preconditioner):
    """Sets the singular values near 1, by Newton-Schulz iterations."""

    def direction(
        self, momentum: jax.Array, gradient: jax.Array, state: Any, round: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The orthogonalised momentum."""
        unit, fade = self.unit(momentum)
        unit = where(fade > 0, unit, 1)  # optax takes a norm, which has no derivative at 0
        muon = optax.contrib.scale_by_muon(beta=0.0, nesterov=False)
        orthogonal: Any = muon.update(unit, muon.init(unit))[0]
        return fade * math.sqrt(max(unit.shape)) * orthogonal, state


class Shampoo(Preconditioner):
    """Multiplies each block by L^−½ on the left and R^−½ on the right."""

    b2: Scalar
    block_size: int = static()

    def init(self, matrix: jax.Array) -> dict[str, jax.Array]:
        """L, R and their inverse roots, for each block."""
        *grid, rows, columns = jax.eval_shape(self._blocks, matrix).shape
        state: dict[str, jax.Array] = {}
        for side, size in ("left", rows), ("right", columns):
            identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), (*grid, size, size))
            state |= {side: jnp.zeros_like(identity), f"{side}_root": identity}
        return state

    def direction(
        self, momentum: jax.Array, gradient: jax.Array, state: Any, round: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The whitened momentum."""
        blocks, b2 = self._blocks(self.unit(gradient)[0]), self.b2
        by_right, by_left = blocks @ state["right_root"], state["left_root"] @ blocks
        left = (b2 * state["left"] + by_right @ by_right.mT).astype(blocks.dtype)
        right = (b2 * state["right"] + by_left.mT @ by_left).astype(blocks.dtype)
        left_root, right_root = jax.lax.cond(
            (round <= _EARLY_ROUNDS) | (round % _REFRESH_EVERY == 0),
            lambda: (_inverse_root(_damped(left)), _inverse_root(_damped(right))),
            lambda: (state["left_root"], state["right_root"]),
        )
        unit, fade = self.unit(momentum)
        whitened = _joined(left_root @ self._blocks(unit) @ right_root, unit.shape)
        state = {"left": left, "left_root": left_root, "right": right, "right_root": right_root}
        return whitened * ratio(fade * math.sqrt(unit.size), frobenius(whitened)), state

    def _blocks(self, matrix: jax.Array) -> jax.Array:
        """A grid of equal blocks, padded with zeros."""
        limit = min(self.block_size, _ASPECT * min(matrix.shape))
        down, across = (math.ceil(side / limit) for side in matrix.shape)
        padded = jnp.pad(matrix, [(0, -matrix.shape[0] % down), (0, -matrix.shape[1] % across)])
        return padded.reshape(down, len(padded) // down, across, -1).swapaxes(1, 2)


def frobenius(matrix: jax.Array) -> jax.Array:
    """The Frobenius norm, with derivative 0 at 0. It compiles faster than `vectors.norm`."""
    return root(jnp.sum(matrix**2))


def _joined(blocks: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    down, _, rows, _ = blocks.shape
    return blocks.swapaxes(1, 2).reshape(down * rows, -1)[: shape[0], : shape[1]]


def _damped(factors: jax.Array) -> jax.Array:
    """Each factor scaled to a mean eigenvalue of 1, plus the damping."""
    size = factors.shape[-1]
    mean = jnp.trace(factors, axis1=-2, axis2=-1)[..., None, None] / size
    floor = jnp.finfo(factors.dtype).eps ** 2  # the gradients have norm 1, so less is rounding
    identity = jnp.broadcast_to(jnp.eye(size, dtype=factors.dtype), factors.shape)
    return factors / (mean + floor) + _DAMPING * identity


@jax.custom_jvp
def _inverse_root(matrices: jax.Array) -> jax.Array:
    """A^−½ of damped symmetric matrices, with a derivative that is finite at equal eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrices)
    scales = jax.lax.rsqrt(jnp.maximum(values, _DAMPING))
    return (vectors * scales[..., None, :]) @ vectors.mT


@_inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """P = A^−½ has P·dP + dP·P = −P²·dA·P², which is diagonal in A's eigenvectors."""
    power = _inverse_root(*primals)
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(power))

    def solve(_: Any, right_side: jax.Array) -> jax.Array:
        rotated = vectors.mT @ right_side @ vectors
        return vectors @ (rotated / (values[..., None] + values[..., None, :])) @ vectors.mT

    inverse = power @ power
    return power, jax.lax.custom_linear_solve(
        lambda x: power @ x + x @ power, -inverse @ tangents[0] @ inverse, solve, symmetric=True
    )
