"""The pytree algebra that `optax.tree` lacks. A pytree is one long vector."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.platforms import platform
from fgjax.base.programs import inlined, unnested

PyTree = Any
Scalar = Any  # a Python number or a zero-dimensional array, perhaps traced

ROUNDINGS = 4  # in a sum of products, in units of the machine epsilon times the size of its terms
_LANES = 32  # XLA splits any longer reduction into slow stages
_SHORT = 512
_LONG = 2**17  # entries, from which XLA's own sum is as fast, and stores no products
_FUSED_PARTS = 8  # of a concatenation; with more, XLA's CPU backend compiles a kernel for each

where, clip = unnested(jnp.where), unnested(jnp.clip)  # noqa: TID251


def working_dtype(tree: PyTree) -> Any:
    """The dtype of scalars that go with a pytree: that of its leaves, and at least float32."""
    return jnp.result_type(jnp.float32, *(jnp.result_type(x) for x in jax.tree.leaves(tree)))


def widened(tree: PyTree) -> PyTree:
    """Half-precision leaves as float32, in which small steps still add up."""
    return jax.tree.map(lambda x: jnp.asarray(x, working_dtype(x)), tree)


def _folded(vector: jax.Array, combine: Callable[..., jax.Array], neutral: float) -> jax.Array:
    """A short vector cut into lanes that are combined entry by entry."""
    whole, rest = divmod(vector.size, _LANES)
    lanes = [vector[i * _LANES : (i + 1) * _LANES] for i in range(whole)]
    if rest:  # the last lane overlaps, which compiles to one kernel where a shorter one takes two
        lanes.append(where(np.arange(_LANES) < _LANES - rest, neutral, vector[-_LANES:]))
    return functools.reduce(combine, lanes)


def _sum(x: jax.Array) -> jax.Array:
    """`jnp.sum`, in forms that XLA's CPU backend runs three to seven times faster."""
    is_slow = _LANES < jnp.size(x) < _LONG and platform() == "cpu"
    if not is_slow or any(jax.typeof(x).sharding.spec):
        return jnp.sum(x)
    if x.size <= _SHORT:
        return jnp.sum(_folded(x.ravel(), operator.add, 0))
    if x.ndim > 1 and _LANES <= x.shape[-1] <= 8 * _SHORT:
        return _sum(jnp.matmul(x, jnp.ones(x.shape[-1], x.dtype), precision="highest"))
    x, whole = x.ravel(), x.size - x.size % (_SHORT // 2)
    return _sum(x[:whole].reshape(-1, _SHORT // 2)) + _sum(x[whole:])


def peak(x: jax.Array, least: float = -jnp.inf) -> jax.Array:
    """The largest entry of an array, or `least`; folded for speed as a sum is."""
    is_short = _LANES < jnp.size(x) <= _SHORT
    initial = None if jnp.size(x) and least == -jnp.inf else least  # which costs an operation
    return jnp.max(_folded(x.ravel(), jnp.maximum, least) if is_short else x, initial=initial)


def total(tree: PyTree) -> jax.Array:
    """The sum of all entries, accumulated in at least float32."""
    dtype = working_dtype(tree)
    sums = [_sum(jnp.asarray(x, dtype)) for x in jax.tree.leaves(tree)]
    return functools.reduce(operator.add, sums) if sums else jnp.zeros((), dtype)


@inlined
def inner(a: PyTree, b: PyTree) -> jax.Array:
    """⟨a, b⟩ as a sum of products, which no device computes at reduced precision."""
    return total(jax.tree.map(operator.mul, widened(a), widened(b)))


@inlined
def norm_l1(tree: PyTree) -> jax.Array:
    """The sum of the absolute entries."""
    return total(jax.tree.map(jnp.abs, tree))


@inlined
def largest(tree: PyTree) -> jax.Array:
    """The largest absolute entry; 0 if there is none."""
    dtype = working_dtype(tree)
    peaks = [peak(jnp.abs(x)).astype(dtype) for x in jax.tree.leaves(tree) if jnp.size(x)]
    return functools.reduce(jnp.maximum, peaks) if peaks else jnp.zeros((), dtype)


@inlined
def ratio(numerator: Scalar, denominator: Scalar, otherwise: Scalar = 0.0) -> jax.Array:
    """A quotient that is `otherwise` at a zero denominator, with finite derivatives there."""
    zero = denominator == 0
    return where(zero, otherwise, numerator / where(zero, 1, denominator))


def root(square: Scalar) -> jax.Array:
    """A square root whose derivative at 0 is 0."""
    zero = square == 0
    return where(zero, 0, jnp.sqrt(where(zero, 1, square)))


@inlined
def norm(tree: PyTree) -> jax.Array:
    """The Euclidean norm, safe from overflow and underflow, with derivative 0 at 0."""
    limits = jnp.finfo(working_dtype(tree))
    top = jax.lax.stop_gradient(largest(tree))
    # XLA may multiply the unit into a divisor, so a tiny one for zeros would make 0/0.
    unit = where(top == 0, 1, clip(top, limits.tiny, 1 / limits.tiny))
    scaled = jax.tree.map(lambda x: x / unit, widened(tree))
    return unit * root(inner(scaled, scaled))


@inlined
def mix(a: PyTree, b: PyTree, share: Scalar) -> PyTree:
    """(1 − share)·a + share·b, in the dtypes of `a`; exactly `a` at 0 and exactly `b` at 1."""

    def blend(old: jax.Array, new: jax.Array) -> jax.Array:
        old = where(share == 1, new, old)
        return old + share * (new - old)

    return jax.tree.map(lambda old, new: blend(old, new).astype(old.dtype), a, b)


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """The floating leaves as arrays of `dtype`; the others as they are."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x,
        tree,
    )


def select(condition: Scalar, if_true: PyTree, if_false: PyTree) -> PyTree:
    """One of two pytrees, without work for the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


@inlined
def all_finite(tree: PyTree) -> jax.Array:
    """Whether no entry is NaN or infinite."""
    flags = (jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, flags, jnp.asarray(True))


def take(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """`array[index]`, for an index that is not negative."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """`jnp.diagonal(matrix)`, which would trace a branch for each platform."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def with_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    """`matrix + jnp.diag(diagonal)`, without the nested call that every solve would compile."""
    return where(jnp.eye(len(diagonal), dtype=bool), matrix + diagonal[None], matrix)


def row_major(matrix: jax.Array) -> jax.Array:
    """The same matrix, computed row by row whatever layout its users would like.

    A factorisation asks for columns. XLA passes that back to an FFT, which then fails on a CPU.
    """
    return jax.lax.optimization_barrier(matrix.ravel()).reshape(matrix.shape)


def _joined(parts: list[jax.Array]) -> jax.Array:
    """`concatenate`, in groups. The barrier stops XLA from merging them again."""
    if len(parts) > _FUSED_PARTS:
        return _joined(jax.lax.optimization_barrier([_joined(group) for group in _groups(parts)]))
    return jax.lax.concatenate(parts, 0)


def _split(vector: jax.Array, sizes: list[int]) -> list[jax.Array]:
    """`split`, in groups, since a gradient concatenates what this takes apart."""
    if len(sizes) <= _FUSED_PARTS:
        return list(jax.lax.split(vector, sizes)) if len(sizes) > 1 else [vector] * len(sizes)
    groups = _groups(sizes)
    wholes = jax.lax.optimization_barrier(_split(vector, list(map(sum, groups))))
    return [part for pair in zip(wholes, groups, strict=True) for part in _split(*pair)]


def _groups(items: list[Any]) -> list[list[Any]]:
    return [items[i : i + _FUSED_PARTS] for i in range(0, len(items), _FUSED_PARTS)]


def ravel(tree: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """One vector of at least float32, and the map back to the pytree's shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    dtype = working_dtype(tree)
    layout = [(x.shape, x.dtype) for x in leaves]
    sizes = [x.size for x in leaves]

    def unravel(vector: jax.Array) -> PyTree:
        pairs = zip(_split(vector, sizes), layout, strict=True)
        leaves = [x.reshape(shape).astype(kind) for x, (shape, kind) in pairs]
        return jax.tree.unflatten(structure, leaves)

    flat = [x.astype(dtype).ravel() for x in leaves]
    return _joined(flat) if flat else jnp.zeros(0, dtype), unravel
