"""Balls of norms of the singular values."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from fgjax.base.checks import is_traced
from fgjax.base.convert import is_complex
from fgjax.base.node import Condition
from fgjax.base.pairing import embedded, unembedded
from fgjax.base.precision import matmul
from fgjax.base.vectors import PyTree, Scalar, inner, root, where
from fgjax.numerics import lp
from fgjax.numerics.frames import scaled
from fgjax.numerics.lanczos import LARGE, gram_product, top_eigenvalue, top_eigenvector
from fgjax.numerics.scaling import infinities
from fgjax.numerics.singular_thresholding import shrink_inexactly, shrink_singular_values
from fgjax.numerics.spectral import map_singular_values, spectral_value
from fgjax.numerics.thresholds import project_l1_ball
from fgjax.sets.balls import Ball, GaugeBall
from fgjax.sets.base import ConvexSet, Slack
from fgjax.sets.variables import as_numbers, flatten, one_matrix


class MatrixBall(Ball):
    """A ball whose variable is one matrix."""

    def bind(self, x: PyTree) -> Self:
        one_matrix(x, type(self).__name__)
        return super().bind(x)

    def on_pairs(self, x: PyTree) -> ConvexSet:
        if not is_complex(x):
            return self
        unit = self._replace(radius=1.0, center=None)
        unit.bind(jax.tree.map(lambda z: jnp.zeros(z.shape), x))
        return _ComplexBall(unit)._replace(radius=self.radius, center=self.paired_center(x))

    def _shaped(self, v: jax.Array, like: PyTree) -> jax.Array:
        return v.reshape(one_matrix(like, type(self).__name__)[0].shape)


class _ComplexBall(Ball):
    """A matrix ball on pairs, through the real matrix that has each singular value twice."""

    unit: MatrixBall
    radius: Scalar = 1.0
    center: PyTree = None

    @property
    def _doubling(self) -> Scalar:
        """The real matrix's norm over that of the complex one."""
        return 2 ** (1 / getattr(self.unit, "p", 1))

    def _mapped(self, function: Callable[..., jax.Array], v: jax.Array, like: PyTree) -> jax.Array:
        matrix = embedded(v.reshape(jax.tree.leaves(like)[0].shape))
        return unembedded(function(matrix.ravel(), like=matrix).reshape(matrix.shape)).ravel()

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        project = functools.partial(self.unit.project_centred, radius=self._doubling * radius)
        return self._mapped(project, v, like)

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        return self._doubling * self._mapped(self.unit.unit_lmo, g, like)

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        v, restore = flatten(x)
        centred = restore(self.shifted(v, x, -1))
        ball = self.unit._replace(radius=self._doubling * self.radius)
        scale, amount = ball.slack(*(embedded(*jax.tree.leaves(each)) for each in (centred, g)))
        return Slack(scale, amount / 2)


def _finite_equivalent(matrix: jax.Array, radius: jax.Array, keeps_rest: Any = False) -> jax.Array:
    """A finite matrix whose projection is the limit, if just one entry is infinite.

    That entry takes the whole radius. Only the spectral norm leaves room for the other rows and
    columns. With more infinite entries the limit depends on their ratios, so they are left.
    """
    way = infinities(matrix)
    crossed = jnp.any(way, axis=0, keepdims=True) | jnp.any(way, axis=1, keepdims=True)
    rest = where((keeps_rest & ~crossed) | jnp.isnan(matrix), matrix, 0)
    limit = where(way == 0, rest, radius * way)
    return where(jnp.count_nonzero(way) == 1, limit, matrix)


def _nuclear_vertex(g: jax.Array) -> jax.Array:
    """−uvᵀ for the top singular pair; 0 at g = 0."""
    if g.shape[0] < g.shape[1]:
        return _nuclear_vertex(g.T).T
    g, unit = scaled(g)
    right = top_eigenvector(gram_product, g)
    vertex = jnp.outer(lp.l2_lmo(matmul(g, right)), right)
    return where(jnp.isnan(unit), unit, vertex)


def _spectral_norm(g: jax.Array) -> jax.Array:
    g, unit = scaled(g)
    gram = matmul(g, g.T) if g.shape[0] <= g.shape[1] else matmul(g.T, g)
    return unit * root(top_eigenvalue(gram))


class NuclearBall(MatrixBall):
    """The matrices for which the singular values of x − center sum to at most `radius`.

    The oracle finds one singular pair by Lanczos iteration, at O(mn) a step. The projection costs
    at most about one SVD. From 200 rows and columns on it usually costs a third of that, and far
    less when the answer has low rank; its derivative always takes the SVD.

    >>> print(fg.sets.NuclearBall(2).project([[3, 0], [0, 2]]).round(3) + 0)
    [[1.5 0. ]
     [0.  0.5]]
    """

    radius: Scalar = 1.0
    center: PyTree = None

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        matrix = _finite_equivalent(self._shaped(v, like), radius)
        return shrink_singular_values(project_l1_ball, matrix, radius).ravel()

    def inexact(self, x: PyTree) -> ConvexSet | None:
        large = min(one_matrix(x, "NuclearBall")[0].shape) >= LARGE
        return _InexactNuclearBall(self.radius) if large and self.center is None else None

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        matrix = self._shaped(g, like)
        return _nuclear_vertex(matrix).ravel() if g.size else g

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        v, costs = self.shifted(flatten(x)[0], x, -1), flatten(g, "g")[0]
        dual = _spectral_norm(self._shaped(costs, x)) if v.size else 0
        amount = jnp.maximum(inner(costs, v) + jnp.asarray(self.radius, v.dtype) * dual, 0)
        return Slack(jnp.ones_like(amount), amount)


class _InexactNuclearBall(NuclearBall):
    def project_near(self, x: PyTree, near: PyTree) -> PyTree:
        (matrix, restore), near = one_matrix(x, "NuclearBall"), one_matrix(near, "NuclearBall")[0]
        radius = jnp.asarray(self.radius, matrix.dtype)
        return restore(shrink_inexactly(project_l1_ball, matrix, radius, near))


class SchattenBall(MatrixBall, GaugeBall):
    """The matrices for which the singular values of x − center have l_p norm at most `radius`.

    Any 1 ≤ p ≤ ∞ is allowed, and the set is strongly convex for 1 < p ≤ 2. Each operation costs
    one SVD, so prefer `NuclearBall` for p = 1 and `L2Ball` for p = 2.

    >>> print(fg.sets.SchattenBall(jnp.inf, radius=2).project([[3, 0], [0, 1]]).round(3) + 0)
    [[2. 0.]
     [0. 1.]]
    """

    p: Scalar
    radius: Scalar = 1.0
    center: PyTree = None

    def normalised(self) -> dict[str, Any]:
        return super().normalised() | {"p": as_numbers(self.p, "p")}

    def conditions(self) -> Iterator[Condition]:
        yield lp.exponent(self.p, "p")
        yield from super().conditions()

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return super().parameter_axes(axes) | {"p": 0}

    def _mapped(self, function: Callable[..., jax.Array], x: jax.Array, *rest: Any) -> jax.Array:
        if is_traced(self.p):
            return map_singular_values(function, x, self.p, *rest).ravel()
        # A concrete exponent stays so, and only its own case is compiled.
        return map_singular_values(lambda v, *rest: function(v, self.p, *rest), x, *rest).ravel()

    def project_centred(self, v: jax.Array, radius: jax.Array, like: PyTree) -> jax.Array:
        matrix = _finite_equivalent(self._shaped(v, like), radius, keeps_rest=self.p == jnp.inf)
        return self._mapped(lp.project_lp_ball, matrix, radius)

    def unit_lmo(self, g: jax.Array, like: PyTree) -> jax.Array:
        g, unit = scaled(self._shaped(g, like))
        return where(jnp.isnan(unit), unit, self._mapped(lp.lp_lmo, g))

    def own_norm(self, v: jax.Array, like: PyTree) -> jax.Array:
        x, unit = scaled(self._shaped(v, like))
        return unit * spectral_value(lp.lp_norm, x, jnp.asarray(self.p, v.dtype))

    def unit_modulus(self) -> jax.Array:
        return lp.modulus(self.p)
