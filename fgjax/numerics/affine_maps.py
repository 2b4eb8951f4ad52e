"""Affine maps of a pytree, given as a matrix or as a function."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.affine import is_affine
from fgjax.base.checks import finite, is_traced, matching
from fgjax.base.closures import trace
from fgjax.base.convert import as_matrix, as_parameter, as_point, as_pytree, is_sparse, unboxed
from fgjax.base.node import Condition, Node, static
from fgjax.base.precision import matmul
from fgjax.base.unstable import eval_context
from fgjax.base.vectors import PyTree, cast, ravel, widened, working_dtype


def as_row_matrix(matrix: Any, name: str) -> Any:
    """Read a dense or sparse matrix. A vector is one row."""
    matrix = as_matrix(matrix, name)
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

    operator: Any
    offset: PyTree = 0.0
    is_matrix: bool = static(init=False, repr=False)

    def normalised(self) -> dict[str, Any]:
        operator = unboxed(self.operator)
        is_matrix = not callable(operator)
        operator = (as_row_matrix if is_matrix else as_pytree)(operator, "operator")
        offset = as_parameter(0.0 if self.offset is None else self.offset, "offset")
        return {"operator": operator, "offset": offset, "is_matrix": is_matrix}

    def conditions(self) -> Iterator[Condition]:
        if self.is_matrix:
            yield finite(stored_entries(self.operator), "operator")
        yield finite(self.offset, "offset")

    def bind(self, x: PyTree) -> Self:
        """Check the map against variables like `x`, and trace its function."""
        x = widened(x)
        operator = _cast(self.operator, working_dtype(x)) if self.is_matrix else self._traced(x)
        bound = self._replace(operator=operator)
        jax.eval_shape(type(self).__call__, bound, x)
        return bound

    def _traced(self, x: PyTree) -> Any:
        def image(x: PyTree) -> PyTree:
            return cast(as_point(self.operator(x), "operator(x)"), working_dtype(x))

        closure = trace(image, x)
        if not is_affine(closure, x):
            raise ValueError(
                "`operator` must be affine in x, but its derivative depends on x. Build it from "
                "sums, indexing and products with constants, and move the curved part into the "
                "set, the penalty or `fun`."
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
        return matmul(cast(self.operator, x.dtype), x)

    def __call__(self, x: PyTree) -> PyTree:
        """The image of `x`, in its working dtype."""
        x = widened(x)
        image = self._product(x) if self.is_matrix else self.operator(x)
        return jax.tree.map(jnp.add, image, matching(self.offset, image, "offset"))
