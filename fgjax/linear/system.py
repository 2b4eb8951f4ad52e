"""The one matrix behind every Newton step and derivative: K = H + Σ MᵀWM + a diagonal shift.

W is each term's curvature. In an interior-point step it is that of the barrier. On a face it is
ρ(I − J), for the prox's Jacobian J (Li, Sun and Toh, 2018).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fgjax.base.vectors import diagonal_of, row_major, where, with_diagonal
from fgjax.linear.hessian import Hessian
from fgjax.linear.sparsity import Sparsity
from fgjax.numerics.operators import Map, Operator
from fgjax.numerics.patterns import SparseMatrix, added, gather


def either(flag: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`cond`, tracing only one branch for a Python flag."""
    if isinstance(flag, bool):
        return if_true() if flag else if_false()
    return jax.lax.cond(flag, if_true, if_false)


class Curvature(NamedTuple):
    """f's Hessian, in the forms that the linear solvers need."""

    product: Map
    diagonal: jax.Array
    matrix: Any  # zeros or None unless `is_formed`; a `SparseMatrix` if there is a `sparsity`
    is_formed: Any  # Python's flag, or one for a whole tile
    sparsity: Sparsity | None = None

    def plus(self, diagonal: jax.Array) -> "Curvature":
        """With a diagonal added."""
        matrix = self.matrix
        if self.sparsity is not None:
            matrix = matrix._replace(
                entries=added(matrix.entries, matrix.diagonal_places(), diagonal)
            )
        elif matrix is not None:
            matrix = with_diagonal(matrix, diagonal)
        return self._replace(
            product=lambda v: self.product(v) + diagonal * v,
            diagonal=self.diagonal + diagonal,
            matrix=matrix,
        )


def curvature_of(hessian: Hessian, is_formed: Any, sparsity: Sparsity | None = None) -> Curvature:
    """The Hessian, as a matrix too if that is to be factorised. What is not finite counts as 0."""

    def finite(values: jax.Array) -> jax.Array:
        return where(jnp.isfinite(values), values, 0)

    if is_formed is False:
        return Curvature(
            lambda v: finite(hessian.product(v)), finite(abs(hessian.diagonal())), None, False
        )
    size, dtype = len(hessian.gradient), hessian.gradient.dtype
    if sparsity is not None:
        stored = SparseMatrix.of_symmetric(hessian.products, sparsity.hessian, dtype)
        stored = stored._replace(entries=finite(stored.entries))
        diagonal = abs(gather(stored.entries, stored.diagonal_places()))
        return Curvature(stored.product(), diagonal, stored, True, sparsity)

    def formed() -> tuple[jax.Array, jax.Array]:
        matrix = finite(hessian.matrix())
        return diagonal_of(matrix), matrix

    diagonal, matrix = either(
        is_formed, formed, lambda: (finite(hessian.diagonal()), jnp.zeros((size, size), dtype))
    )

    def product(v: jax.Array) -> jax.Array:
        return matrix @ v if is_formed is True else finite(hessian.product(v))

    return Curvature(product, abs(diagonal), matrix, is_formed)


class Part(NamedTuple):
    """One term MᵀWM."""

    block: int  # its place in the `Splitting`
    operator: Operator
    weights: jax.Array  # W's diagonal, or an estimate of it if there is a `product`
    product: Map | None = None  # with a W that is not diagonal
    group: int = 1  # W has blocks of this size on its diagonal, and zeros elsewhere

    @property
    def is_diagonal(self) -> bool:
        """Whether MᵀWM is just the `weights`, as for bounds."""
        return self.operator.is_identity and self.product is None

    def weigh(self, image: jax.Array) -> jax.Array:
        """W·image."""
        return self.weights * image if self.product is None else self.product(image)

    def formed(self, like: jax.Array) -> jax.Array:
        """MᵀWM, for a formed operator on vectors like this one."""
        M, group, size = self.operator.matrix, self.group, len(like)
        if M is None:
            return row_major(jax.vmap(self.weigh)(jnp.eye(size, dtype=like.dtype)))
        if self.product is None or group >= size:
            return jax.vmap(self.weigh)(M.T) @ M
        # A few products show all of W's blocks.
        units = jnp.tile(jnp.eye(group, dtype=M.dtype), (len(M) // group, 1))
        blocks = jax.vmap(self.weigh, 1, 1)(units).reshape(-1, group, group)
        return row_major(M.T) @ (blocks @ M.reshape(-1, group, size)).reshape(M.shape)

    def product_with(self, v: jax.Array) -> jax.Array:
        """MᵀWM·v."""
        return self.operator.adjoint(self.weigh(self.operator.apply(v)))


class System(NamedTuple):
    """K."""

    hessian: Curvature
    parts: Sequence[Part]
    shift: jax.Array

    def product(self, v: jax.Array) -> jax.Array:
        """K·v."""
        terms = (part.product_with(v) for part in self.parts)
        return functools.reduce(jnp.add, terms, self.hessian.product(v) + self.shift * v)

    def diagonal(self) -> jax.Array:
        """K's diagonal."""
        terms = (part.operator.adjoint_squares(part.weights) for part in self.parts)
        return functools.reduce(jnp.add, terms, self.hessian.diagonal + self.shift)

    def matrix(self) -> jax.Array:
        """K, for a Hessian and operators that are formed."""
        matrix, diagonal = jnp.asarray(self.hessian.matrix), self.shift
        for part in self.parts:
            if part.is_diagonal:
                diagonal += part.weights
            else:
                matrix += part.formed(diagonal)
        return with_diagonal(matrix, diagonal)
