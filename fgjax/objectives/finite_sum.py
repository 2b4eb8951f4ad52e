"""A sum over the rows of a data set."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.closures import Closure, arrays_of
from fgjax.base.convert import as_data, as_dense, as_pytree, is_sparse
from fgjax.base.node import Condition, static
from fgjax.base.vectors import PyTree, all_finite, where, working_dtype
from fgjax.objectives.base import Objective, traced_function
from fgjax.objectives.matrices import rows_with
from fgjax.objectives.rows import as_weights, is_missing, row_conditions, row_factors


class FiniteSum(Objective):
    """f(x, *args) = the mean (or sum) of term(x, row, *args) over the rows of `data`.

    `data` is an array, or a pytree of arrays with one length; a sparse matrix is made dense. With
    `weights`, one for each row, a mean divides by their sum, and a row of weight 0 may hold
    anything. Any method takes it; a round of `fg.methods.incremental_frank_wolfe` evaluates one
    term.

    >>> f = fg.objectives.FiniteSum(lambda x, row: (x - row) ** 2, jnp.array([1.0, 2.0, 6.0]))
    >>> fg.minimize(f, 0.0).x.round(3)
    Array(3., dtype=float32)
    """

    term: Any
    data: PyTree
    reduction: str = static(default="mean")
    weights: Any = dataclasses.field(default=None, kw_only=True)

    def normalised(self) -> dict[str, Any]:
        data = as_data(self.data, "data", stacks_lists=True)
        return {
            "term": as_pytree(self.term, "term"),
            "data": jax.tree.map(lambda leaf: as_dense(leaf, "data"), data, is_leaf=is_sparse),
            "weights": as_weights(self.weights),
        }

    def conditions(self) -> Iterator[Condition]:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(self.data)}
        yield Condition(
            len(lengths) == 1 and min(lengths) > (0,),
            "the arrays in `data` must have the same number of rows, and at least one.",
            [np.shape(leaf) for leaf in jax.tree.leaves(self.data)],
        )
        yield from row_conditions(self.reduction, self.weights, self._rows)

    def __call__(self, x: PyTree, *args: Any) -> jax.Array:
        """f(x)."""
        clean = self._cleaned()
        terms = jax.vmap(lambda row: self.term(x, row, *args))(clean.data)
        if self.weights is None:
            return self.row_weight * jnp.sum(terms)
        return jnp.sum(row_factors(self.reduction, clean.weights, self._rows) * terms)

    def _without(self, is_out: jax.Array) -> Self:
        """The same sum, with a row that counts in place of these rows of weight 0."""
        heaviest = jnp.argmax(self.weights)

        def replaced(leaf: Any) -> jax.Array:
            leaf = jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf
            return where(jnp.expand_dims(is_out, range(1, leaf.ndim)), leaf[heaviest][None], leaf)

        data = jax.tree.map(replaced, self.data)
        return self._replace(data=data, weights=where(is_out, 0, self.weights))

    def _cleaned(self) -> Self:
        """The same sum without the rows of weight 0, but for those that a derivative needs."""
        if self.weights is None:
            return self
        weights = jnp.asarray(self.weights)
        lacks = [rows_with(is_missing, leaf) for leaf in jax.tree.leaves(self.data)]
        return self._without((_idle(weights) > 0) | ((weights == 0) & jnp.stack(lacks).any(axis=0)))

    def bind(self, x: PyTree, args: tuple[Any, ...]) -> Objective:
        row = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), self.data
        )
        closure = traced_function(self.term, x, (row, *args), "term").closure
        bound = self._replace(term=jax.tree_util.Partial(_at_row, closure, arrays_of(args)))
        if self.weights is None:
            return bound
        return bound._without_codes(x)

    @jax.jit
    def _without_codes(self, x: PyTree) -> Self:
        """The same sum without the rows of weight 0 that the term cannot read at `x`."""
        fixed, x = jax.lax.stop_gradient((self, x))
        is_read = jax.vmap(lambda row: all_finite(jax.value_and_grad(fixed.term)(x, row)))(
            fixed.data
        )
        in_domain = is_read[jnp.argmax(self.weights)]  # or else x is at fault, and not the rows
        return self._without((self.weights == 0) & ~is_read & in_domain)

    def prepared(self, dtype: Any) -> "FiniteSum":
        """The same sum with each weight inside its row, so that a term can be evaluated alone."""
        if self.weights is None:
            return self
        clean = self._cleaned()
        factors = row_factors(self.reduction, jnp.asarray(clean.weights, dtype), self._rows)
        term = jax.tree_util.Partial(_weighted, self.term)
        return self._replace(term=term, data=(clean.data, factors), reduction="sum", weights=None)

    @property
    def _rows(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def row_weight(self) -> float:
        """What every term of the `prepared` sum is multiplied by."""
        return row_factors(self.reduction, None, self._rows)


@jax.custom_jvp
def _idle(weights: jax.Array) -> jax.Array:
    """1 for the rows that nothing reads: those of weight 0, unless the weights are moving."""
    return (weights == 0).astype(weights.dtype)


_idle.defjvp(lambda primals, _: (jnp.zeros_like(primals[0]),) * 2)


def _at_row(closure: Closure, args: list[Any], x: PyTree, row: PyTree) -> jax.Array:
    return jnp.asarray(closure(x, row, args), working_dtype(x))


def _weighted(term: Any, x: PyTree, row: PyTree) -> jax.Array:
    return row[1] * term(x, row[0])
