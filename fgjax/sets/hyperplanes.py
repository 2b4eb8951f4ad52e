"""Sets given by a linear inequality or by linear equations."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.checks import every, finite, is_traced
from fgjax.base.convert import ComplexError, as_array, as_parameter, is_complex, is_sparse
from fgjax.base.node import Condition
from fgjax.base.precision import at_full_precision, matmul
from fgjax.base.vectors import PyTree, Scalar, inner, norm, ratio, ravel, where, working_dtype
from fgjax.numerics.affine_maps import AffineMap, as_row_matrix, stored_entries
from fgjax.numerics.factors import differentiable_cholesky, solve_triangle
from fgjax.numerics.row_reduction import reduce_rows
from fgjax.numerics.scaling import infinities, rescaled
from fgjax.sets.base import ConvexSet, Limits, LinearRows, Preimage, Slack
from fgjax.sets.box import Box
from fgjax.sets.variables import as_numbers, flatten, free_slack, slack_where, spread

_MOST_DENSE = 2**22  # entries of a sparse `A` that are worth writing out and factorising
_ROUNDING = 4  # units in the last place below which a direction is normal to the plane
_ONE_INEQUALITY = "For several inequalities Gx ≤ h, use `Polyhedron(G, upper=h)`."


class Halfspace(ConvexSet):
    """The points with ⟨`normal`, x⟩ ≤ `offset`. The projection is O(n).

    `normal` is a scalar, or a pytree with a number for each leaf or each entry.

    >>> print(fg.sets.Halfspace([0, 2], 2).project([5, 3]))
    [5. 1.]
    """

    has_exact_derivative = True

    normal: PyTree
    offset: Scalar

    def normalised(self) -> dict[str, Any]:
        normal, offset = as_parameter(self.normal, "normal"), as_numbers(self.offset, "offset")
        return {"normal": normal, "offset": offset}

    def conditions(self) -> Iterator[Condition]:
        yield finite(self.normal, "normal")
        yield finite(self.offset, "offset")
        zero, negative = every(lambda a: a == 0, self.normal), every(lambda b: b < 0, self.offset)
        message = "`offset` must be at least 0 when `normal` is 0, or the set is empty."
        yield Condition((zero & negative) ^ True, message, self.offset)

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"normal": axes, "offset": 0}

    def bind(self, x: PyTree) -> Self:
        self._plane(x)
        return self

    def _plane(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """The normal and the offset, scaled to a normal of length 1 (or 0)."""
        if np.ndim(self.offset):
            raise ValueError(
                f"Halfspace: `offset` must be one number. Found the shape {self.offset.shape}. "
                f"{_ONE_INEQUALITY} For one on each row of a matrix, use `Rows`."
            )
        if (
            getattr(self.normal, "ndim", 0) == 2
            and getattr(x, "shape", ()) == self.normal.shape[1:]
        ):
            raise ValueError(
                f"Halfspace: `normal` must have the variable's shape, {x.shape}. "
                f"Found {self.normal.shape}. {_ONE_INEQUALITY}"
            )
        normal, unit = rescaled(spread(self.normal, x, "normal"))
        length = norm(normal)
        return ratio(normal, length), ratio(jnp.asarray(self.offset, unit.dtype) / unit, length)

    def as_rows(self, x: PyTree) -> LinearRows:
        normal, offset = self._plane(x)
        return LinearRows(None, normal[None], jnp.full(1, -jnp.inf, offset.dtype), offset[None])

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        (v, restore), (normal, offset) = flatten(x), self._plane(x)
        # v is near + ∞·way. Any part of the way that runs along the plane stays infinite.
        near, way = where(jnp.isinf(v), 0, v), infinities(v)
        height, climb = inner(normal, near), inner(normal, way)
        along = near - height * normal  # first, so that a great height does not swallow the offset
        onto = along + (offset - inner(normal, along)) * normal
        drift = way - climb * normal
        escapes = jnp.abs(drift) > _ROUNDING * jnp.finfo(v.dtype).eps * jnp.abs(way)
        onto = where(escapes, where(drift > 0, jnp.inf, -jnp.inf), onto)
        inside = where(climb == 0, height <= offset, (climb < 0) & ~jnp.isnan(height))
        return restore(where(inside, v, onto))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        costs, (normal, offset) = flatten(g, "g")[0], self._plane(x)
        price = -inner(normal, costs)
        bounded = (price >= 0) & jnp.all(costs == -price * normal)
        return slack_where(bounded, price * jnp.abs(offset - inner(normal, flatten(x)[0])))


class _Basis(NamedTuple):
    """The same equations with orthonormal rows, and zero rows for those that were redundant."""

    rows: jax.Array
    values: jax.Array
    mismatch: jax.Array


class Affine(ConvexSet):
    """The solutions of `A` x = `b`, with x read as one vector. Rows may be redundant.

    `A` is an m × n matrix, or one row. A solve factorises it once, in O(mn·min(m, n)), and each
    projection is then O(mn). Derivatives hold along changes that keep the rank of `A`. A sparse
    `A` with mn above 2²² is never factorised: the set is then `Polyhedron(A, b, b)`.

    >>> print(fg.sets.Affine([[1, 0], [2, 0]], [-1, -2]).project([1, 2]).round())
    [-1.  2.]
    """

    has_exact_derivative = True

    A: Any
    b: Any
    _basis: _Basis | None = dataclasses.field(init=False, repr=False)

    def normalised(self) -> dict[str, Any]:
        A = as_row_matrix(self.A, "A", allows_complex=True)
        b = (as_array if isinstance(self.b, list) else as_parameter)(self.b, "b", True)
        if is_sparse(A) and math.prod(A.shape) <= _MOST_DENSE:
            A = A.todense()
        if not jax.tree_util.all_leaves([b]) or np.shape(b)[-1:] not in ((), A.shape[:1]):
            raise ValueError(
                f"`b` has shape {jax.tree.map(np.shape, b)}, but `A` has {A.shape[0]} rows. "
                f"Pass a scalar or an array of shape {A.shape[:1]}."
            )
        return {"A": A, "b": b, "_basis": None}

    def _reduced(self, dtype: Any, xp: ModuleType) -> tuple[Any, Any]:
        """`reduce_rows` in this dtype, allowing for the rounding of data given in a coarser one."""
        data = (self.A, self.b)
        given = [x.dtype for x in data if hasattr(x, "dtype") and x.dtype.itemsize >= 4]
        eps = max(float(jnp.finfo(kind).eps) for kind in (dtype, *given))
        A, b = (xp.asarray(jax.lax.stop_gradient(x) if xp is jnp else x, dtype) for x in data)
        return at_full_precision(reduce_rows)(A, xp.broadcast_to(b, len(A)), eps, xp)

    def conditions(self) -> Iterator[Condition]:
        yield finite(stored_entries(self.A), "A")
        yield finite(self.b, "b")
        if is_sparse(self.A) or is_complex(self):  # the real equations are checked in `on_pairs`
            return
        if self._basis is None and np.ndim(self.b) > 1:
            return  # `Rows` checks each of its rows when it is bound
        if self._basis is None:
            mismatch = self._reduced(working_dtype(self), jnp if is_traced(self) else np)[1]
        else:
            mismatch = self._basis.mismatch
        message = "`A` x = `b` has no solution. Remove or correct the rows that contradict others."
        yield Condition(mismatch <= 1, message, f"`b` = {self.b} outside the range of `A`")

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {"b": 1}

    def as_limits(self) -> Limits | None:
        return None if self.A.shape[-2] else Limits()  # no equations, so no constraint

    def as_composition(self) -> tuple[ConvexSet, tuple[AffineMap, ...]]:
        return (Box(self.b, self.b), (AffineMap(self.A),)) if is_sparse(self.A) else (self, ())

    def on_pairs(self, x: PyTree) -> ConvexSet:
        if not is_complex((self, x)):
            return self
        self._check_fit(x)
        b = jnp.broadcast_to(self.b, (*np.shape(self.b)[:-1], self.A.shape[0]))
        b = jnp.stack([b.real, b.imag], axis=-1)
        if is_sparse(self.A):
            rows = AffineMap(lambda z: AffineMap(self.A)(ravel(z)[0] + 0j))
            return Preimage(Box(b, b), rows.on_pairs(x)[0])
        # An imaginary part meets i times its entry's column.
        A = jnp.stack([self.A, 1j * self.A], axis=-1)
        is_kept = [(True, jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x)]
        A = A[:, np.repeat(is_kept, [leaf.size for leaf in jax.tree.leaves(x)], axis=0)]
        A = jnp.stack([A.real, A.imag], axis=1)
        return Affine(A.reshape(-1, A.shape[-1]), b.reshape(*b.shape[:-2], -1))

    def _check_fit(self, x: PyTree) -> None:
        if self.A.shape[1] != (size := optax.tree.size(x)):
            raise ValueError(
                f"`A` has {self.A.shape[1]} columns, but the variable has {size} entries. "
                "Pass one column for each entry."
            )

    def bind(self, x: PyTree) -> Self:
        if is_sparse(self.A):
            raise ValueError("Affine: this sparse `A` is too large to project on. Use `minimize`.")
        if np.ndim(self.b) > 1:
            raise ValueError(
                f"`b` has shape {self.b.shape}. Pass a scalar or an array of shape "
                f"{self.A.shape[:1]}. For a `b` for each row of a matrix, use `Rows`."
            )
        if is_complex(self):
            raise ComplexError("Affine: with a complex `A` or `b`, pass a complex point.")
        v = flatten(x)[0]
        self._check_fit(v)
        if self._basis is not None and self._basis.rows.dtype == v.dtype:
            return self
        return self._replace(_basis=self._factorised(v.dtype))

    @functools.partial(jax.jit, static_argnums=1)
    def _factorised(self, dtype: Any) -> _Basis:
        # The singular vectors have no derivatives at equal singular values, so they are held
        # constant. Orthonormalising once more, by Cholesky, carries the derivatives instead.
        W, mismatch = self._reduced(dtype, jnp)
        rows = matmul(W, jnp.asarray(self.A, dtype))
        values = matmul(W, jnp.broadcast_to(jnp.asarray(self.b, dtype), len(self.A)))
        factor = differentiable_cholesky(matmul(rows, rows.T) + jnp.diag(jnp.all(W == 0, axis=1)))
        both = solve_triangle(factor, jnp.c_[rows, values], lower=True)
        return _Basis(both[:, :-1], both[:, -1], mismatch)

    def as_rows(self, x: PyTree) -> LinearRows:
        """The equations made orthonormal. A redundant one becomes 0 = 0."""
        basis = self.bind(x)._basis
        assert basis is not None
        return LinearRows(None, basis.rows, basis.values, basis.values)

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set."""
        (v, restore), basis = flatten(x), self.bind(x)._basis
        assert basis is not None
        # Two terms, so that a large v does not swallow the values. The second is a loop constant.
        along = v - matmul(matmul(basis.rows, v), basis.rows)
        return restore(along + matmul(basis.values, basis.rows))

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        return free_slack(x, g)
