"""Affine maps of a pytree, given as a matrix or as a function."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import finite, is_traced, matching
from fgjax.base.closures import trace
from fgjax.base.convert import (
    ComplexError,
    as_matrix,
    as_parameter,
    as_point,
    as_pytree,
    is_complex,
    is_sparse,
    unboxed,
)
from fgjax.base.node import Condition, Node, static
from fgjax.base.pairing import Pairing
from fgjax.base.precision import matmul
from fgjax.base.unstable import eval_context
from fgjax.base.vectors import PyTree, cast, ravel, widened, working_dtype


def as_row_matrix(matrix: Any, name: str, allows_complex: bool = False) -> Any:
    """Read a dense or sparse matrix. A vector is one row."""
    matrix = as_matrix(matrix, name, allows_complex)
    if getattr(matrix, "ndim", None) not in (1, 2):
        found = matrix.shape if hasattr(matrix, "shape") else jax.tree.map(np.shape, matrix)
        raise ValueError(
            f"`{name}` must be a matrix, or one row. Found {found} as its shape. "
            "Pass one column for each entry of the flattened variable."
        )
    return matrix if matrix.ndim == 2 else matrix.reshape(1, matrix.shape[0])


def stored_entries(matrix: Any) -> Any:
    """The numbers that a dense or sparse matrix holds."""
    return matrix.data if is_sparse(matrix) else matrix


def _cast(matrix: Any, dtype: Any) -> Any:
    """`cast`, leaving a concrete matrix concrete under `jit`, so that its zeros can be read."""
    if is_traced(matrix):
        return cast(matrix, dtype)
    with eval_context():
        return cast(matrix, dtype)


class AffineMap(Node):
    """The map x ↦ operator(x) + offset.

    A matrix multiplies a vector, or a 2-D array whose rows match its columns. It reads any other
    pytree as one vector.
    """

    is_curved: ClassVar[bool] = False
    operator: Any
    offset: PyTree = 0.0
    is_matrix: bool = static(init=False, repr=False)
    pairing: Pairing | None = static(init=False, repr=False)  # of an image that was complex

    def normalised(self) -> dict[str, Any]:
        operator = unboxed(self.operator)
        is_matrix = not callable(operator)
        read = functools.partial(as_row_matrix, allows_complex=True) if is_matrix else as_pytree
        operator = read(operator, "operator")
        offset = as_parameter(0.0 if self.offset is None else self.offset, "offset", True)
        return {"operator": operator, "offset": offset, "is_matrix": is_matrix, "pairing": None}

    def conditions(self) -> Iterator[Condition]:
        if self.is_matrix:
            yield finite(stored_entries(self.operator), "operator")
        yield finite(self.offset, "offset")

    def bind(self, x: PyTree) -> Self:
        """Check the map against variables like `x`, and trace its function."""
        x = widened(x)
        if self.is_matrix and is_complex(self.operator):
            raise ComplexError("`operator` is complex, which only `fg.minimize` takes.")
        operator = _cast(self.operator, working_dtype(x)) if self.is_matrix else self._traced(x)
        bound = self._replace(operator=operator)
        jax.eval_shape(type(self).__call__, bound, x)
        return bound

    def on_pairs(self, x: PyTree) -> tuple["AffineMap", PyTree]:
        """The map between the real views of variables like `x` and of its image; and that image."""

        def image_of(x: PyTree) -> PyTree:
            return as_point(self(x), "operator(x)", allows_complex=True)

        image = jax.eval_shape(image_of, x)
        if not is_complex((x, image)):
            return self, image
        before, after = Pairing.of(x), Pairing.of(image)
        real = AffineMap(lambda v: after.real(image_of(before.complex(v))))
        return real._replace(pairing=after), image

    def _traced(self, x: PyTree) -> Any:
        def image(x: PyTree) -> PyTree:
            return cast(as_point(self.operator(x), "operator(x)"), working_dtype(x))

        closure = trace(image, x)
        if not closure.is_affine(x):
            raise ValueError(
                "`operator` must be affine in x, but its derivative depends on x. Build it from "
                "sums, indexing and products with constants, and move the curved part into the "
                "set, the penalty or `fun`. For a limit on a convex g, use `fg.sets.Sublevel`."
            )
        held = [v for v in closure.captured if jnp.issubdtype(jnp.result_type(v), jnp.floating)]
        if not is_traced(closure.captured) and not finite(held, "operator").holds:
            # What is not finite may be masked out, so ask the function itself.
            values = closure(jax.tree.map(jnp.ones_like, x))
            if not is_traced(values) and not finite(values, "operator").holds:
                raise ValueError("`operator` returns NaN or ∞. Mend the arrays that it reads.")
        return closure

    def _product(self, x: PyTree) -> jax.Array:
        columns = self.operator.shape[1]
        if not (isinstance(x, jax.Array) and x.ndim == 2 and len(x) == columns):
            x = ravel(x)[0]
        if len(x) != columns:
            raise ValueError(
                f"the matrix has {columns} columns, but the variable has {x.size} entries. "
                "Pass one column for each entry."
            )
        if is_complex(self.operator):  # a sparse product has no gradient in a real factor
            x = x + 0j
        return matmul(cast(self.operator, x.dtype), x)

    def __call__(self, x: PyTree) -> PyTree:
        """The image of `x`, in its working dtype."""
        x = widened(x)
        image = self._product(x) if self.is_matrix else self.operator(x)
        return jax.tree.map(jnp.add, image, matching(self.offset, image, "offset"))
