"""Sets that constrain blocks of the variable independently: its leaves, or its rows."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.convert import as_point
from fgjax.base.vectors import PyTree, ratio, ravel, where, working_dtype
from fgjax.sets.base import ConvexSet, Limits, LinearRows, Slack
from fgjax.sets.variables import by_leaf, free_slack, is_scalar

_MOST_ENTRIES = 2**22  # in the dense rows of `Rows.as_rows`, which grow as the square of its rows


class _Whole(ConvexSet):
    """No constraint: what `None` stands for."""

    has_exact_derivative = True

    def as_limits(self) -> Limits:
        return Limits()

    def project(self, x: PyTree) -> PyTree:
        return x

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        return free_slack(x, g)


def assembled(results: Sequence[PyTree], x: PyTree) -> PyTree:
    """The blocks' results as one pytree like `x`."""
    return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(results))


class Blocks(ConvexSet):
    """A Cartesian product. It has a projection, or an oracle, if each of its parts has one."""

    def parts(self) -> list[ConvexSet]:
        """The sets."""
        raise NotImplementedError

    def blocks(self, x: PyTree) -> list[PyTree]:
        """For each part, a block of `x` that it acts on."""
        raise NotImplementedError

    def shares(self, parameter: PyTree, x: PyTree) -> list[PyTree] | None:
        """A parameter by leaf or by entry, divided among the parts; None if it cannot be."""
        raise NotImplementedError

    def each(self, functions: Sequence[Callable[..., Any]], *points: PyTree) -> list[Any]:
        """Apply a function for each part to all of that part's blocks of the points."""
        raise NotImplementedError

    def __post_init__(self) -> None:
        name, (field,) = type(self).__name__, vars(self)
        for part in self.parts():
            if not isinstance(part, ConvexSet):
                raise TypeError(f"{name}: `{field}` must hold sets from `fg.sets`. Found {part!r}.")
            if part.as_composition()[1]:
                raise ValueError(
                    f"{name} cannot hold a set with an operator. Put the operator outside, and let "
                    'it pick its block, as in `set.of(lambda x: A @ x["w"])`.'
                )
        if not (self.has_projection or self.has_lmo):
            raise ValueError(
                f"{name}: the sets must all have a projection, or all have a linear oracle. Found "
                "a part with only an oracle beside one with none. Bound that one, as with a `Box`."
            )

    def as_blocks(self) -> Self:
        return self

    def _operation(self, name: str, argument: str) -> Callable[[PyTree], PyTree]:
        functions = [getattr(part, name) for part in self.parts()]  # or an AttributeError

        def operation(x: PyTree) -> PyTree:
            x = as_point(x, argument)
            return assembled(self.each(functions, x), x)

        return operation

    @property
    def project(self) -> Callable[[PyTree], PyTree]:
        """The nearest point of the set: each block's projection."""
        return self._operation("project", "x")

    @property
    def lmo(self) -> Callable[[PyTree], PyTree]:
        """A minimiser of ⟨g, ·⟩ over the set: each block's oracle."""
        return self._operation("lmo", "g")

    @property
    def has_exact_derivative(self) -> bool:
        return all(part.has_exact_derivative for part in self.parts())

    @property
    def has_projection_by_entry(self) -> bool:
        return all(part.has_projection_by_entry for part in self.parts())

    def project_by_entry(self, x: PyTree, steps: PyTree) -> PyTree:
        x = as_point(x)
        return assembled(self.each([part.project_by_entry for part in self.parts()], x, steps), x)

    def is_unbounded(self) -> bool:
        return any(part.is_unbounded() for part in self.parts())

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        slacks = self.each([part.slack for part in self.parts()], x, g)
        scales, amounts = (
            ravel([jnp.asarray(slack[i], working_dtype(x)) for slack in slacks])[0] for i in (0, 1)
        )
        scale = jnp.min(scales, initial=1)
        # A set's slack is proportional to the scale of g.
        return Slack(scale, jnp.sum(where(scale == 0, 0, amounts * ratio(scale, scales))))


def _is_part(node: Any) -> bool:
    return node is None or isinstance(node, ConvexSet)


def _collapsed(parameter: PyTree) -> PyTree:
    """The one scalar that `by_leaf` has repeated, or else the parameter as it is."""
    first, *others = jax.tree.leaves(parameter) or [0.0]
    return first if is_scalar(first) and all(leaf is first for leaf in others) else parameter


class Product(Blocks):
    """A set, or `None` for no constraint, on each leaf or subtree of the variable.

    It has a projection if every part has, and an oracle if every part has; their costs add up.

    >>> both = fg.sets.Product({"weights": fg.sets.Simplex(), "bias": None})
    >>> both.project({"weights": [2, 0], "bias": -3})
    {'bias': Array(-3., dtype=float32), 'weights': Array([1., 0.], dtype=float32)}
    """

    sets: PyTree

    def _structure(self) -> Any:
        return jax.tree.structure(self.sets, is_leaf=_is_part)

    def parts(self) -> list[ConvexSet]:
        parts = jax.tree.leaves(self.sets, is_leaf=_is_part)
        return [_Whole() if part is None else part for part in parts]

    def blocks(self, x: PyTree) -> list[PyTree]:
        try:
            return self._structure().flatten_up_to(x)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"`sets` has the structure {self._structure()}, but the variable has "
                f"{jax.tree.structure(x)}. Give a set or None for each leaf or subtree."
            ) from error

    def shares(self, parameter: PyTree, x: PyTree) -> list[PyTree]:
        return list(map(_collapsed, self.blocks(by_leaf(parameter, x))))

    def each(self, functions: Sequence[Callable[..., Any]], *points: PyTree) -> list[Any]:
        groups = zip(functions, *map(self.blocks, points), strict=True)
        return [function(*blocks) for function, *blocks in groups]

    def bind(self, x: PyTree) -> Self:
        bound = self.each([part.bind for part in self.parts()], x)
        return self._replace(sets=self._structure().unflatten(bound))

    def as_limits(self) -> Limits | None:
        if not all(part.is_separable for part in self.parts()):
            return None
        limits: list[Any] = [part.as_limits() for part in self.parts()]

        def joined(bounds: list[PyTree], absent: float) -> PyTree:
            if all(bound is None for bound in bounds):
                return None
            return self._structure().unflatten([absent if b is None else b for b in bounds])

        lower, upper = ([each[side] for each in limits] for side in (0, 1))
        return Limits(joined(lower, -np.inf), joined(upper, np.inf))

    def as_rows(self, x: PyTree) -> LinearRows | None:
        none = jnp.zeros(0, working_dtype(x))
        forms: list[Any] = [
            LinearRows(part, none.reshape(0, optax.tree.size(block)), none, none)
            if part.is_separable
            else part.as_rows(block)
            for part, block in zip(self.parts(), self.blocks(x), strict=True)
        ]
        if self.is_separable or any(form is None for form in forms):
            return None
        parts, rows, lower, upper = zip(*forms, strict=True)
        separable = self._replace(sets=self._structure().unflatten(parts))
        matrix = jax.scipy.linalg.block_diag(*rows)
        return LinearRows(separable, matrix, jnp.concatenate(lower), jnp.concatenate(upper))


class Rows(Blocks):
    """The matrices whose rows each lie in `set`. It has the set's projection, oracle and gap.

    The rows of an array with more axes are its slices along the first. For the columns, use
    `Rows(set).of(jnp.transpose)`.

    >>> print(fg.sets.Rows(fg.sets.Simplex()).project([[2, 0], [1, 1]]))
    [[1.  0. ]
     [0.5 0.5]]
    """

    set: ConvexSet

    def parts(self) -> list[ConvexSet]:
        return [self.set]

    def _matrix(self, x: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(x)
        if len(leaves) != 1 or leaves[0].ndim < 2:
            raise ValueError(
                "Rows: the variable must be one array with at least two axes. Found the shapes "
                f"{[leaf.shape for leaf in leaves]}. For one leaf of several, use `Product`."
            )
        return leaves[0]

    def blocks(self, x: PyTree) -> list[PyTree]:
        matrix = self._matrix(x)
        return [jnp.zeros(matrix.shape[1:], matrix.dtype)]

    def shares(self, parameter: PyTree, x: PyTree) -> list[PyTree] | None:
        (value,) = jax.tree.leaves(by_leaf(parameter, x))
        is_same_in_each_row = np.ndim(value) < self._matrix(x).ndim
        return [value] if is_same_in_each_row else None

    def each(self, functions: Sequence[Callable[..., Any]], *points: PyTree) -> list[Any]:
        return [jax.vmap(functions[0])(*map(self._matrix, points))]

    def bind(self, x: PyTree) -> Self:
        return self._replace(set=self.set.bind(*self.blocks(x)))

    def as_limits(self) -> Limits | None:
        # The bounds of a row broadcast over the matrix.
        return self.set.as_limits() if self.set.is_separable else None

    def as_rows(self, x: PyTree) -> LinearRows | None:
        count, form = len(self._matrix(x)), self.set.as_rows(*self.blocks(x))
        if form is None or count**2 * form.rows.size > _MOST_ENTRIES:
            return None
        return LinearRows(
            None if form.separable is None else self._replace(set=form.separable),
            jnp.kron(jnp.eye(count, dtype=form.rows.dtype), form.rows),
            jnp.tile(form.lower, count),
            jnp.tile(form.upper, count),
        )
