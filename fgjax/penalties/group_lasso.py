"""The group lasso."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.checks import every, is_traced, matching
from fgjax.base.convert import as_parameter
from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree, Scalar, ratio, ravel, root, total, where
from fgjax.numerics.cones import Limit, bounded_norm, kinked
from fgjax.numerics.scaling import unit_for
from fgjax.penalties.base import Norm, least_share, share_within
from fgjax.penalties.parameters import (
    may_be_positive,
    threshold_for,
    valid_weight,
    weighted,
)
from fgjax.sets.variables import is_scalar


class _Rows(NamedTuple):
    """Groups that are the slices of an array along its first axis."""

    weights: jax.Array

    def peak(self, v: jax.Array) -> jax.Array:
        return jnp.max(v, axis=tuple(range(1, v.ndim)), initial=0)

    def sum(self, v: jax.Array) -> jax.Array:
        return jnp.sum(v, axis=tuple(range(1, v.ndim)))

    def spread(self, values: jax.Array, v: jax.Array) -> jax.Array:
        return jnp.expand_dims(values, tuple(range(1, v.ndim)))


class _Labelled(NamedTuple):
    """Groups of a flat vector, by an index into `weights` for each entry."""

    weights: jax.Array
    labels: jax.Array

    def peak(self, v: jax.Array) -> jax.Array:
        return jnp.zeros_like(self.weights).at[self.labels].max(v)

    def sum(self, v: jax.Array) -> jax.Array:
        return jnp.zeros_like(self.weights).at[self.labels].add(v)

    def spread(self, values: jax.Array, v: jax.Array) -> jax.Array:
        return values[self.labels]


_Groups = _Rows | _Labelled


def _polar(v: jax.Array, groups: _Groups) -> tuple[jax.Array, jax.Array]:
    """Each group's norm, and `v` with unit groups. Each is scaled alone, so none underflows."""
    unit = unit_for(groups.peak(jnp.abs(jax.lax.stop_gradient(v))))
    scaled = v / groups.spread(unit, v)
    length = root(groups.sum(scaled * scaled))
    return unit * length, scaled * groups.spread(ratio(1.0, length), v)


def _is_index_list(value: Any) -> bool:
    return isinstance(value, list | range) and all(isinstance(i, int | np.integer) for i in value)


def _as_integers(labels: Any) -> Any:
    array = labels if isinstance(labels, jax.Array) else np.asarray(labels)
    if array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(
            f"GroupLasso: `groups` must hold integers. Found the dtype {array.dtype}. "
            "Number the groups 0, 1, 2, … and give each entry or row its group's number."
        )
    return array.astype(int if isinstance(array, np.ndarray) else array.dtype)


def _labels_of(members: list[Any]) -> np.ndarray:
    """The label of each row, from the rows of each group."""
    rows = np.concatenate([np.ravel(_as_integers(group)) for group in members])
    if not np.array_equal(np.sort(rows), np.arange(rows.size)):
        raise ValueError(
            "GroupLasso: lists of indices in `groups` must name each of 0, 1, …, n − 1 exactly "
            f"once. Found {rows}. Groups cannot overlap; give unpenalised entries a group of "
            "weight 0. If these are labels and not indices, pass them as an array."
        )
    return np.repeat(np.arange(len(members)), [np.size(g) for g in members])[np.argsort(rows)]


class GroupLasso(Norm):
    """Σ weight·‖group‖₂ over disjoint groups. Its prox is O(n), and zeroes whole groups exactly.

    By default the groups are the rows of each leaf (its slices along the first axis), and `weight`
    is a scalar, or a pytree with a number for each leaf or each row.

    Otherwise `groups` gives an integer label to each entry or each row, as an array or a pytree of
    them; a group may span leaves. For a single array it may be a list of lists of row indices.
    Then `weight` is a scalar or a vector, with `weight[k]` for label k. An infinite weight holds
    its group at 0.

    >>> print(fg.penalties.GroupLasso(2.5).prox([[3.0, 4.0], [1.0, 1.0]], step=1.0).round(3))
    [[1.5 2. ]
     [0.  0. ]]
    >>> print(fg.penalties.GroupLasso([1.0, 0.0], groups=[0, 1, 0]).value([3.0, 9.0, 4.0]))
    5.0
    """

    weight: PyTree
    groups: PyTree = None
    ignores_signs = True

    def normalised(self) -> dict[str, Any]:
        weight, groups = as_parameter(self.weight, "weight"), self.groups
        if groups is None:
            return {"weight": weight}
        if not is_scalar(weight) and getattr(weight, "ndim", None) != 1:
            raise ValueError(
                "GroupLasso: with `groups`, `weight` must be a scalar or a vector with a number "
                f"for each group. Found the shape {jax.tree.map(np.shape, weight)}."
            )
        if isinstance(groups, list) and groups and all(map(_is_index_list, groups)):
            groups = _labels_of(groups)
        groups = jax.tree.map(_as_integers, groups, is_leaf=_is_index_list)
        if is_scalar(weight) and not is_traced(groups) and jax.tree.leaves(groups):
            # Any integers will do as labels here, so renumber them from 0.
            names = np.unique(np.concatenate([np.ravel(g) for g in jax.tree.leaves(groups)]))
            groups = jax.tree.map(names.searchsorted, groups)
        return {"weight": weight, "groups": jax.tree.map(lambda g: g.astype("int32"), groups)}

    def _count(self) -> int:
        """A static bound on the number of labelled groups."""
        if is_scalar(self.weight):
            return sum(labels.size for labels in jax.tree.leaves(self.groups))
        return len(self.weight)

    def conditions(self) -> Iterator[Condition]:
        yield valid_weight(self.weight, "weight")
        if self.groups is not None:
            count = self._count()
            holds = every(lambda label: (label >= 0) & (label < count), self.groups)
            message = f"labels in `groups` must be from 0 to {count - 1}, each with its `weight`."
            yield Condition(holds, message, self.groups)

    def bind(self, x: PyTree) -> Self:
        jax.eval_shape(lambda: self._grouped(x)[1])
        return self

    def _labels(self, x: PyTree) -> jax.Array:
        """The label of each entry of the flattened variable."""

        def spread(labels: Any, leaf: jax.Array) -> jax.Array:
            if labels.shape != leaf.shape[: labels.ndim]:
                raise ValueError(f"{labels.shape} does not lead {leaf.shape}")
            labels = jnp.expand_dims(labels, tuple(range(labels.ndim, leaf.ndim)))
            return jnp.broadcast_to(labels, leaf.shape).ravel()

        try:
            parts = jax.tree.leaves(jax.tree.map(spread, self.groups, x))
        except (ValueError, AttributeError) as error:
            shapes = jax.tree.map(np.shape, (self.groups, x))
            raise ValueError(
                f"GroupLasso: `groups` has the shape {shapes[0]}, but the variable has "
                f"{shapes[1]}. Give a label to each entry, each row or each leaf."
            ) from error
        return jnp.concatenate([jnp.zeros(0, jnp.int32), *parts])

    def _grouped(self, x: PyTree) -> tuple[Any, Sequence[tuple[jax.Array, _Groups]]]:
        """The map back to a pytree like `x`, and its arrays with their groups."""
        if self.groups is None:
            leaves, structure = jax.tree.flatten(x)
            rows = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[:1], v.dtype), x)
            weights = jax.tree.leaves(matching(self.weight, rows, "weight"))
            parts = list(zip(leaves, map(_Rows, weights), strict=True))
            return lambda parts: jax.tree.unflatten(structure, parts), parts
        v, restore = ravel(x)
        weight = jnp.broadcast_to(jnp.asarray(self.weight, v.dtype), (self._count(),))
        return lambda parts: restore(*parts), [(v, _Labelled(weight, self._labels(x)))]

    def value(self, x: PyTree) -> jax.Array:
        return total([weighted(by.weights, _polar(v, by)[0]) for v, by in self._grouped(x)[1]])

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        def shrink(v: jax.Array, groups: _Groups) -> jax.Array:
            norms, direction = _polar(v, groups)
            levels = threshold_for(groups.weights, step)
            erased = norms < levels
            moved = v - groups.spread(where(erased, 0, levels), v) * direction
            return where(groups.spread(erased, v), 0, moved)

        restore, parts = self._grouped(x)
        return restore([shrink(*part) for part in parts])

    def barrier_extras(self, x: PyTree) -> int:
        return sum((*leaf.shape, 1)[0] for leaf in jax.tree.leaves(x))

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        if self.groups is not None:  # traced labels give cones no shape
            return None
        limits = []
        for leaf, rows in self._grouped(x)[1]:
            norms, extras = jnp.split(extras, [len(jnp.atleast_1d(leaf))])
            if leaf.size:
                cone = bounded_norm(leaf.reshape(len(norms), -1), norms)
                limits += [cone, kinked(norms, rows[0], rows[0])]
        return limits

    def certifies(self, x: PyTree) -> bool:
        return may_be_positive(self.weight)

    def dual_scale(self, g: PyTree) -> jax.Array:
        parts = self._grouped(g)[1]
        return least_share([share_within(_polar(v, by)[0], by.weights) for v, by in parts])
