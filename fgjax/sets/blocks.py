"""Sets that constrain blocks of the variable independently: its leaves, or its rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.convert import as_point, is_complex
from fgjax.base.node import Condition, enforce, is_valid, static
from fgjax.base.pairing import through_pairs
from fgjax.base.vectors import PyTree, ratio, ravel, where, working_dtype
from fgjax.numerics.cones import Limit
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

    def on_pairs(self, x: PyTree) -> Self:
        return self

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        return free_slack(x, g)


def assembled(results: Sequence[PyTree], x: PyTree) -> PyTree:
    """The blocks' results as one pytree like `x`."""
    return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(results))


def methods_of(parts: Sequence[Any], name: str, **settings: Any) -> list[Callable[..., Any]]:
    """Each part's method as a pytree, so that `Rows` can map it over the part's numbers."""

    def call(part: Any, *points: PyTree) -> Any:
        return getattr(part, name)(*points, **settings)

    return [jax.tree_util.Partial(call, part) for part in parts]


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
        """Apply a function for each part, from `methods_of`, to its blocks of the points."""
        raise NotImplementedError

    def apply(self, name: str, *points: PyTree) -> list[Any]:
        """`each`, for the parts' own method of this name."""
        return self.each(methods_of(self.parts(), name), *points)

    def derived(self, build: Callable[[ConvexSet], PyTree], part: ConvexSet) -> PyTree:
        """What `build` makes of a part, in the form that `each` maps over."""
        return build(part)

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
        for part in self.parts():
            getattr(part, name)  # or an AttributeError

        def operation(x: PyTree) -> PyTree:
            x = as_point(x, argument, allows_complex=True)
            if is_complex(x):
                return through_pairs(getattr(self.on_pairs(x), name), x)
            return assembled(self.apply(name, x), x)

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
        return assembled(self.apply("project_by_entry", x, steps), x)

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        if (linear := super().barrier(x)) is not None:
            return linear
        pairs = zip(self.parts(), self.blocks(x), strict=True)
        if any(part.barrier_extras(block) for part, block in pairs):
            return None
        parts = self.apply("barrier", x)
        return None if None in parts else [limit for part in parts for limit in part]

    def is_unbounded(self) -> bool:
        return any(part.is_unbounded() for part in self.parts())

    def slack(self, x: PyTree, g: PyTree) -> Slack:
        slacks = self.apply("slack", x, g)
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

    def on_pairs(self, x: PyTree) -> Self:
        parts = self.each([part.on_pairs for part in self.parts()], x)
        return self._replace(sets=self._structure().unflatten(parts))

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
    `Rows(set).of(jnp.transpose)`. A parameter of `set` with one more leading axis has a value for
    each row, such as a vector of radii or a matrix of centres.

    >>> print(fg.sets.Rows(fg.sets.Simplex()).project([[2, 0], [1, 1]]))
    [[1.  0. ]
     [0.5 0.5]]
    >>> print(fg.sets.Rows(fg.sets.Simplex([1, 4])).project([[2, 0], [1, 1]]))
    [[1. 0.]
     [2. 2.]]
    """

    set: ConvexSet
    _is_stacked: bool = static(init=False, repr=False)  # whether every leaf of `set` is by row

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(_is_stacked=False)

    def conditions(self) -> Iterator[Condition]:
        if self._is_stacked:
            message = "the set of some row is empty. Correct that row's parameters."
            yield Condition(jax.vmap(is_valid)(self.set), message)

    def parameter_axes(self, axes: int) -> dict[str, int]:
        return {name: most + 1 for name, most in self.set.parameter_axes(axes - 1).items()}

    def _own_axes(self, x: PyTree) -> list[int | None]:
        """For each leaf of an unstacked `set`, 0 if it has a value for each row, or else None."""
        matrix = self._matrix(x)
        most = self.set.parameter_axes(matrix.ndim - 1)

        def axis(path: Any, leaf: Any) -> int | None:
            name = getattr(path[-1], "name", "")
            if name not in most or np.ndim(leaf) <= most[name]:
                return None
            if len(leaf) != len(matrix):
                raise ValueError(
                    f"Rows: `{name}` has the shape {leaf.shape}, but the variable has "
                    f"{len(matrix)} rows. Pass one value for all rows, or one for each."
                )
            return 0

        return [axis(*pair) for pair in jax.tree.leaves_with_path(self.set)]

    def _has_own(self, x: PyTree) -> bool:
        return not self._is_stacked and 0 in self._own_axes(x)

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
        matrices = list(map(self._matrix, points))
        if self._is_stacked:
            return [jax.vmap(lambda function, *rows: function(*rows))(functions[0], *matrices)]
        return [jax.vmap(functions[0])(*matrices)]

    def apply(self, name: str, *points: PyTree) -> list[Any]:
        if not self._has_own(points[0]):
            return super().apply(name, *points)
        if self.is_separable:
            return [getattr(self.set, name)(*map(self._matrix, points))]
        return self.bind(points[0]).apply(name, *points)

    def derived(self, build: Callable[[ConvexSet], PyTree], part: ConvexSet) -> PyTree:
        return jax.vmap(build)(part) if self._is_stacked else build(part)

    def bind(self, x: PyTree) -> Self:
        (row,) = self.blocks(x)
        if not self._has_own(x):
            return self if self._is_stacked else self._replace(set=self.set.bind(row))
        if self.is_separable:  # its bounds fit the whole matrix
            return self._replace(set=self.set.bind(self._matrix(x)))
        leaves, structure = jax.tree.flatten(self.set)

        def bound(*own: Any) -> ConvexSet:
            return jax.tree.unflatten(structure, own).bind(row)

        stack = jax.vmap(bound, tuple(self._own_axes(x)))(*map(jnp.asarray, leaves))
        rows = self._replace(set=stack, _is_stacked=True)
        for each in stack, rows:
            enforce("Rows", each.conditions())
        return rows

    def on_pairs(self, x: PyTree) -> Self:
        return self._replace(set=self.set.on_pairs(*self.blocks(x)))

    def as_limits(self) -> Limits | None:
        # The bounds of a row broadcast over the matrix.
        return self.set.as_limits() if self.set.is_separable else None

    def as_rows(self, x: PyTree) -> LinearRows | None:
        if self._has_own(x):
            return None if self.is_separable else self.bind(x).as_rows(x)
        count, axes = len(self._matrix(x)), self._matrix(x).ndim
        form = self.derived(lambda part: part.as_rows(*self.blocks(x)), self.set)
        if form is None:
            return None
        box, (height, width) = form.separable, form.rows.shape[-2:]
        if count**2 * height * width > _MOST_ENTRIES:
            return None
        if self._is_stacked:  # its bounds must broadcast over the matrix
            box = jax.tree.map(lambda v: jnp.expand_dims(v, range(1, 1 + axes - v.ndim)), box)
        rows = jnp.broadcast_to(form.rows, (count, height, width))[:, :, None]
        diagonal = rows * jnp.eye(count, dtype=rows.dtype)[:, None, :, None]
        return LinearRows(
            None if box is None else self._replace(set=box, _is_stacked=False),
            diagonal.reshape(count * height, count * width),
            *(jnp.broadcast_to(end, (count, height)).ravel() for end in (form.lower, form.upper)),
        )
