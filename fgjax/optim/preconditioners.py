"""Two ways to turn one matrix's momentum into a direction whose entries have a size near 1.

Muon: Jordan and others (2024), as `optax.contrib.scale_by_muon` computes it.
Shampoo: Gupta, Koren and Singer (2018), with each factor estimated from gradients that the other
has whitened, as in the flip-flop estimate of a Kronecker covariance (Dutilleul, 1999).
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.node import Node, static
from fgjax.base.precision import at_full_precision
from fgjax.base.vectors import Scalar, ratio, root, where
from fgjax.numerics.factors import in_turn

Factors = dict[str, jax.Array]
Shapes = dict[str, tuple[int, ...]]

_ASPECT = 4  # a block's longer side over its shorter, at most; this bounds the factors' memory
_DAMPING = 1e-3  # of the mean eigenvalue: far above float32's error in the eigenvalues
_MAGNIFICATION = 2**8  # of noise against the gradient, at most: bfloat16 rounds to 1 part in this
_EARLY_ROUNDS = 10  # the factors change fast at first, so their roots are refreshed every round
_REFRESH_EVERY = 5  # rounds after that, since a root costs several steps' worth of products


class Preconditioner(Node):
    """A rule for one matrix. `eps` is added to a norm that it divides by."""

    eps: Scalar

    def shapes(self, rows: int, columns: int) -> Shapes:
        """The shapes of the state for one matrix."""
        return {}

    def init(self, matrix: jax.Array) -> Factors:
        """The state for one matrix."""
        return {}

    def finer(self) -> "Preconditioner":
        """The same rule on smaller blocks."""
        raise NotImplementedError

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
        return ratio(scaled, length), fade.astype(length.dtype)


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

    def shapes(self, rows: int, columns: int) -> Shapes:
        """Those of L, R and their inverse roots, for each block."""
        down, across = self._grid(rows, columns)
        sides = {"left": math.ceil(rows / down), "right": math.ceil(columns / across)}
        sides |= {f"{name}_root": side for name, side in sides.items()}
        return {name: (down, across, side, side) for name, side in sides.items()}

    def init(self, matrix: jax.Array) -> Factors:
        """Factors of 0, and roots that change nothing."""
        shapes = self.shapes(*matrix.shape)
        state = {name: jnp.zeros(shape, matrix.dtype) for name, shape in shapes.items()}
        return state | {f"{side}_root": _identity(state[side]) for side in ("left", "right")}

    def finer(self) -> Preconditioner:
        """Shampoo with half the limit on a block's side."""
        return self._replace(block_size=self.block_size // 2)

    @at_full_precision
    def direction(
        self, momentum: jax.Array, gradient: jax.Array, state: Any, round: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The whitened momentum."""
        blocks, b2 = self._blocks(self.unit(gradient)[0]), self.b2
        by_right, by_left = blocks @ state["right_root"], state["left_root"] @ blocks
        left = (b2 * state["left"] + by_right @ adjoint(by_right)).astype(blocks.dtype)
        right = (b2 * state["right"] + adjoint(by_left) @ by_left).astype(blocks.dtype)
        left_root, right_root = jax.lax.cond(
            (round <= _EARLY_ROUNDS) | (round % _REFRESH_EVERY == 0),
            lambda: _inverse_roots(left, right),
            lambda: (state["left_root"], state["right_root"]),
        )
        unit, fade = self.unit(momentum)
        whitened = _joined(left_root @ self._blocks(unit) @ right_root, unit.shape)
        state = {"left": left, "left_root": left_root, "right": right, "right_root": right_root}
        return whitened * ratio(fade * math.sqrt(unit.size), frobenius(whitened)), state

    def _grid(self, rows: int, columns: int) -> tuple[int, int]:
        limit = min(self.block_size, _ASPECT * min(rows, columns))
        return math.ceil(rows / limit), math.ceil(columns / limit)

    def _blocks(self, matrix: jax.Array) -> jax.Array:
        """A grid of equal blocks, padded with zeros."""
        down, across = self._grid(*matrix.shape)
        padded = jnp.pad(matrix, [(0, -matrix.shape[0] % down), (0, -matrix.shape[1] % across)])
        return padded.reshape(down, len(padded) // down, across, -1).swapaxes(1, 2)


def frobenius(matrix: jax.Array) -> jax.Array:
    """The Frobenius norm, with derivative 0 at 0. It compiles faster than `vectors.norm`."""
    return root(jnp.sum((matrix * matrix.conj()).real))


def adjoint(matrices: jax.Array) -> jax.Array:
    """The conjugate transposes."""
    return matrices.mT.conj()


def _joined(blocks: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    down, _, rows, _ = blocks.shape
    return blocks.swapaxes(1, 2).reshape(down * rows, -1)[: shape[0], : shape[1]]


def _inverse_roots(left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """L^−½ and R^−½ of each block, once they are scaled and damped."""
    factors = _damped(left), _damped(right)
    spectra = [_spectrum(factor) for factor in factors]
    more = _damping(*(values - _DAMPING for values, _ in spectra)) - _DAMPING
    left, right = (
        _inverse_root(factor + more[..., None] * _identity(factor), values + more, vectors)
        for factor, (values, vectors) in zip(factors, spectra, strict=True)
    )
    return left, right


def _identity(factors: jax.Array) -> jax.Array:
    return jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)


def _damped(factors: jax.Array) -> jax.Array:
    """Each factor scaled to a mean eigenvalue of 1, plus the least damping."""
    mean = jnp.trace(factors, axis1=-2, axis2=-1).real[..., None, None] / factors.shape[-1]
    floor = jnp.finfo(factors.dtype).eps ** 2  # the gradients have norm 1, so less is rounding
    return factors / (mean + floor) + _DAMPING * _identity(factors)


def _spectrum(factors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues and eigenvectors of each factor, as constants."""
    stack = factors.reshape(-1, *factors.shape[-2:])
    values, vectors = jax.vmap(in_turn(jnp.linalg.eigh))(stack)
    return jnp.maximum(values, _DAMPING).reshape(factors.shape[:-1]), vectors.reshape(factors.shape)


def _damping(left: jax.Array, right: jax.Array) -> jax.Array:
    """What to add to a block's eigenvalues: `_DAMPING`, doubled while rounding could take over.

    Rounding is spread over all directions, and the roots lengthen most those that the gradients
    lack. A gradient's dtype does not tell how it was rounded, so the coarsest is assumed.
    """
    rank_one = math.sqrt(left.shape[-1] * right.shape[-1]) / _MAGNIFICATION  # needs the most
    count = max(math.ceil(math.log2(rank_one / _DAMPING)), 0) + 1
    levels = jnp.asarray(_DAMPING * 2.0 ** np.arange(count), left.dtype).reshape(-1, 1, 1, 1)

    def magnification(values: jax.Array) -> jax.Array:
        """How much more one root lengthens noise than gradients, squared, at each level."""
        weights = 1 / (values[None] + levels)
        return ratio(weights.sum(-1), (weights * values[None]).sum(-1), jnp.inf)

    too_low = magnification(left) * magnification(right) > _MAGNIFICATION**2
    return jnp.max(where(too_low[..., None], 2 * levels, _DAMPING), axis=0)


@jax.custom_jvp
@at_full_precision
def _inverse_root(matrices: jax.Array, values: jax.Array, vectors: jax.Array) -> jax.Array:
    """A^−½ from A's spectrum, with a derivative that is finite at equal eigenvalues."""
    return (vectors * jax.lax.rsqrt(values)[..., None, :]) @ adjoint(vectors)


@_inverse_root.defjvp
@at_full_precision
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """P = A^−½ has P·dP + dP·P = −P²·dA·P², which is diagonal in A's eigenvectors."""
    power, scales = _inverse_root(*primals), jax.lax.rsqrt(primals[1])

    def solve(vectors: jax.Array, _: Any, right_side: jax.Array) -> jax.Array:
        rotated = adjoint(vectors) @ right_side @ vectors
        return vectors @ (rotated / (scales[..., None] + scales[..., None, :])) @ adjoint(vectors)

    inverse = power @ power
    return power, jax.lax.custom_linear_solve(
        lambda x: power @ x + x @ power,
        -inverse @ tangents[0] @ inverse,
        functools.partial(solve, primals[2]),
        functools.partial(solve, primals[2].conj()),
    )
