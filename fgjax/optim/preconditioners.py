"""Two ways to turn one matrix's momentum into a direction whose entries have a size near 1.

Muon: Jordan and others (2024).
Shampoo: Gupta, Koren and Singer (2018), with each factor estimated from matrices that the other
has whitened, as in the flip-flop estimate of a Kronecker covariance (Dutilleul, 1999).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.node import Node, static
from fgjax.base.precision import at_full_precision
from fgjax.base.vectors import Scalar, ratio, where
from fgjax.optim.orthogonal import adjoint, equilibrated, frobenius, identity, orthogonalised
from fgjax.optim.roots import inverse_roots
from fgjax.optim.settings import narrowed

Factors = dict[str, jax.Array]
Shapes = dict[str, tuple[int, ...]]

_ROOTS = "left_root", "right_root"
_ASPECT = 4  # a block's longer side over its shorter, at most; this bounds the factors' memory
# An eigendecomposition costs several steps' worth of products, and the factors change fast only at
# first. So it is made in each of the first rounds, then in every fifth, and then seldom.
_EARLY_ROUNDS, _SETTLING_ROUNDS = 10, 50
_SETTLING_PERIOD, _LATE_PERIOD = 5, 25


class Preconditioner(Node):
    """A rule for one matrix. `eps` is added to a size that it divides by."""

    eps: Scalar

    def shapes(self, rows: int, columns: int) -> Shapes:
        """The shapes of the state for one matrix."""
        return {}

    def init(self, matrix: jax.Array) -> Factors:
        """The state for one matrix."""
        return {}

    def stored(self, state: Factors) -> Factors:
        """The first state in the dtypes that it is kept in."""
        return state

    def finer(self) -> "Preconditioner":
        """The same rule on smaller blocks."""
        raise NotImplementedError

    def direction(self, momentum: jax.Array, state: Any, round: jax.Array) -> tuple[jax.Array, Any]:
        """The direction to step against, and the next state.

        The round asks for the two apart, and the compiler would run twice a `cond` that both need.
        So the direction uses the roots of the round before.
        """
        raise NotImplementedError

    def fade(self, size: jax.Array) -> jax.Array:
        """The factor size/(size + eps), which shortens the step of a vanishing momentum."""
        return (1 - self.eps / (size + self.eps)).astype(size.dtype)


class Muon(Preconditioner):
    """Evens out the rows and columns, and then the singular values."""

    def direction(self, momentum: jax.Array, state: Any, round: jax.Array) -> tuple[jax.Array, Any]:
        """The orthogonalised momentum."""
        peak = _peak(momentum)
        orthogonal = orthogonalised(equilibrated(ratio(momentum, peak)))
        return self.fade(peak) * math.sqrt(max(momentum.shape)) * orthogonal, state


class Shampoo(Preconditioner):
    """Multiplies each block by L^−½ on the left and R^−½ on the right, kept in `root_dtype`."""

    b2: Scalar
    block_size: int = static()
    root_dtype: Any = static()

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
        return state | {name: identity(state[name]) for name in _ROOTS}

    def stored(self, state: Factors) -> Factors:
        """The factors stay wide, since they add up small terms."""
        return state | {name: narrowed(state[name], self.root_dtype) for name in _ROOTS}

    def finer(self) -> Preconditioner:
        """Shampoo with half the limit on a block's side."""
        return self._replace(block_size=self.block_size // 2)

    @at_full_precision
    def direction(self, momentum: jax.Array, state: Any, round: jax.Array) -> tuple[jax.Array, Any]:
        """The whitened momentum, with its rows and columns evened out."""
        peak = _peak(momentum)
        scaled = ratio(momentum, peak)
        length = frobenius(scaled)
        unit, fade = ratio(scaled, length), self.fade(peak * length)
        blocks, is_due = self._blocks(unit), _is_due(round)
        by_left = state["left_root"] @ blocks

        def learnt(state: Factors) -> Factors:
            by_right = blocks @ state["right_root"]
            news = {"left": by_right @ adjoint(by_right), "right": adjoint(by_left) @ by_left}
            factors = {k: (self.b2 * state[k] + x).astype(x.dtype) for k, x in news.items()}
            return _changed_if(is_due, _with_new_roots, state | factors)

        even = equilibrated(_joined(by_left @ state["right_root"], unit.shape))
        direction = even * ratio(fade * math.sqrt(even.size), frobenius(even))
        # The momenta of two rounds in a row are much alike, so one of them serves the factors.
        return direction, _changed_if(is_due | (round % 2 == 0), learnt, state)

    def _grid(self, rows: int, columns: int) -> tuple[int, int]:
        limit = min(self.block_size, _ASPECT * min(rows, columns))
        return math.ceil(rows / limit), math.ceil(columns / limit)

    def _blocks(self, matrix: jax.Array) -> jax.Array:
        """A grid of equal blocks, padded with zeros."""
        down, across = self._grid(*matrix.shape)
        padded = jnp.pad(matrix, [(0, -matrix.shape[0] % down), (0, -matrix.shape[1] % across)])
        return padded.reshape(down, len(padded) // down, across, -1).swapaxes(1, 2)


def _peak(matrix: jax.Array) -> jax.Array:
    """The largest entry's size. Over it, the squares of the others neither overflow nor vanish."""
    return jax.lax.stop_gradient(jnp.max(abs(matrix)))


def _with_new_roots(state: Factors) -> Factors:
    roots = zip(_ROOTS, inverse_roots(state["left"], state["right"]), strict=True)
    return state | {name: root.astype(state[name].dtype) for name, root in roots}


def _changed_if(is_due: jax.Array, change: Callable[[Factors], Factors], state: Factors) -> Factors:
    return jax.lax.cond(is_due, change, lambda same: same, state)


def _is_due(round: jax.Array) -> jax.Array:
    period = where(round <= _SETTLING_ROUNDS, _SETTLING_PERIOD, _LATE_PERIOD)
    return (round <= _EARLY_ROUNDS) | (round % period == 0)


def _joined(blocks: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    down, _, rows, _ = blocks.shape
    return blocks.swapaxes(1, 2).reshape(down * rows, -1)[: shape[0], : shape[1]]
