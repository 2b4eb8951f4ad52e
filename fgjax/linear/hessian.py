"""f's Hessian at a point: as a product, as a diagonal and, where it is small, as a matrix."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.affine import has_jumps
from fgjax.base.members import worst_member
from fgjax.base.programs import forward_derivative_varies, has_reverse_derivative, isolated
from fgjax.base.vectors import PyTree, inner, largest, ratio, ravel, row_major, where, with_diagonal
from fgjax.numerics.operators import PROBES, Map, signs
from fgjax.objectives.base import Objective
from fgjax.optimality.flat import MANY_LEAVES

EVEN = 256  # curvatures within this factor are left one scale, at most 16 times the steps
_SWEEPS = 6  # each halves the logarithm of the unevenness, and float32 spans 2^±64 in its root
_COLUMNS_AT_ONCE = 64  # of the matrix, so that memory stays that of so many gradients


class Smoothness(enum.Enum):
    """What f's program shows of its second derivative."""

    QUADRATIC = "quadratic"
    FORWARD = "by forward mode"
    REVERSE = "by reverse mode only, as with `custom_vjp`"
    NONE = "none"


def _gradient(objective: Objective, x: PyTree) -> Map:
    unravel = ravel(x)[1]
    return lambda v: ravel(objective.evaluate(objective.locate(unravel(v)))[1])[0].astype(v.dtype)


def smoothness_of(objective: Objective, x: PyTree) -> Smoothness:
    """Find how f can be differentiated twice, by tracing it."""
    gradient, vector = _gradient(objective, x), ravel(x)[0]
    gradient = jax.jit(gradient)  # so that it is traced once
    varies = forward_derivative_varies(gradient, vector)
    if varies is None:
        return Smoothness.REVERSE if has_reverse_derivative(gradient, vector) else Smoothness.NONE
    return Smoothness.FORWARD if varies or has_jumps(gradient, vector) else Smoothness.QUADRATIC


class Hessian(NamedTuple):
    """f's value, gradient and Hessian, on vectors."""

    value: jax.Array
    gradient: jax.Array
    product: Map
    products: Map  # with each row of a matrix
    known_diagonal: Callable[[], jax.Array | None]
    known_matrix: Callable[[], jax.Array | None]

    def with_ridge(self, weights: jax.Array, x: jax.Array) -> "Hessian":
        """Those of f + Σ weights/2·x²."""
        weights = jnp.broadcast_to(weights, x.shape)
        return Hessian(
            self.value + inner(weights * x, x) / 2,
            self.gradient + weights * x,
            lambda v: self.product(v) + weights * v,
            lambda rows: self.products(rows) + weights[None] * rows,
            lambda: self.diagonal() + weights,
            lambda: with_diagonal(self.matrix(), weights),
        )

    def matrix(self) -> jax.Array:
        """The Hessian as f gives it, or else column by column."""
        if (known := self.known_matrix()) is not None:
            return known
        size = len(self.gradient)
        if size <= 2 * _COLUMNS_AT_ONCE:
            return row_major(self.products(jnp.eye(size, dtype=self.gradient.dtype)))
        starts = jnp.arange(0, size, _COLUMNS_AT_ONCE)

        def columns(start: jax.Array) -> jax.Array:
            chosen = start + jnp.arange(_COLUMNS_AT_ONCE)
            return self.products(jax.nn.one_hot(chosen, size, dtype=self.gradient.dtype))

        return jax.lax.map(columns, starts).reshape(-1, size)[:size]

    def diagonal(self) -> jax.Array:
        """The diagonal, or an estimate of it that is good to a small factor."""
        known = self.known_diagonal()
        return _equilibrated(self.products, self.gradient) if known is None else known


def hessian_at(objective: Objective, x: PyTree, smoothness: Smoothness) -> Hessian:
    """Linearise f's gradient at `x`."""
    vector, unravel = ravel(x)

    @jax.jit  # as in `smoothness_of`, so that f's second derivative is traced once for both
    def gradient(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slopes = objective.evaluate(objective.locate(unravel(v)))
        return ravel(slopes)[0].astype(v.dtype), value

    def known_diagonal() -> jax.Array | None:
        diagonal = objective.hessian_diagonal(x)
        return None if diagonal is None else ravel(diagonal)[0]

    linearise: Any = jax.vjp if smoothness is Smoothness.REVERSE else jax.linearize
    at_x, linear, value = linearise(gradient, vector, has_aux=True)

    def product(v: jax.Array) -> jax.Array:
        return jax.tree.leaves(linear(v))[0]

    maps: list[Map] = [product, jax.vmap(product)]
    if len(jax.tree.leaves(x)) >= MANY_LEAVES:
        maps = [functools.partial(isolated, jax.jit(each)) for each in maps]
    return Hessian(
        value, at_x, maps[0], maps[1], known_diagonal, lambda: objective.formed_hessian(x)
    )


def _equilibrated(products: Map, like: jax.Array) -> jax.Array:
    """The diagonal D for which the rows of D^-½·H·D^-½ have norm 1 (Ruiz, 2001), from probes."""

    def sweep(state: Any) -> Any:
        diagonal, count, goes_on = state
        roots = jnp.sqrt(where(diagonal > 0, diagonal, largest(diagonal)))
        images = products(signs(PROBES, like, count) / roots[None]) / roots[None]
        top = largest(images)
        rows = top * jnp.sqrt(jnp.mean(ratio(images, top) ** 2, axis=0))
        # A row's norm goes with the root of its curvature while a stiffer entry dominates it.
        is_even = jnp.min(where(rows > 0, rows, jnp.inf)) * EVEN**0.5 >= largest(rows)
        rows = where(is_even & (rows > 0), jnp.mean(rows), rows)
        diagonal = where(goes_on, diagonal * rows, diagonal)
        return diagonal, count + 1, goes_on & ~is_even

    first = jnp.ones_like(like), jnp.int32(0), jnp.asarray(True)
    return jax.lax.while_loop(lambda s: worst_member(s[2]) & (s[1] < _SWEEPS), sweep, first)[0]
