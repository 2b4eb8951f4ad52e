"""Turning what users pass in into arrays. A value is kept, or the user is told why it is not.

Every input goes through `_converted`. The public functions differ only in what they ask of it.
"""

import contextlib
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.labels import check_labels
from fgjax.base.limits import MAX_BYTES
from fgjax.base.unstable import Tracer, eval_context, sparse
from fgjax.base.vectors import PyTree
from fgjax.base.warning import warn

_ENABLE_X64 = 'call `jax.config.update("jax_enable_x64", True)`'
_CHEAP_TO_READ = 2**20  # entries on a device; reading more back would be felt beside a solve


class ComplexError(TypeError):
    """A complex number where only real ones are read. `minimize` then poses its problem anew."""


def is_complex(tree: PyTree) -> bool:
    """Whether any leaf, an array or a shape, is complex."""
    return any(map(np.iscomplexobj, jax.tree.leaves(tree)))


def is_sparse(value: Any) -> bool:
    """Whether it is one of JAX's sparse arrays."""
    return isinstance(value, sparse.JAXSparse)


def is_number_list(value: Any) -> bool:
    """Whether it is a list of numbers, or of such lists."""
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(x, numbers.Number | np.bool_) or is_number_list(x) for x in value)
    )


def _is_scipy(value: Any) -> bool:
    return hasattr(value, "tocoo")


def _is_boxed(value: Any) -> bool:
    return hasattr(type(value), "__jax_array__") and not isinstance(value, jax.Array)


def unboxed(value: Any) -> Any:
    """The array in a box such as Flax's `nnx.Param`; anything else as it is."""
    return value.__jax_array__() if _is_boxed(value) else value


def _converted(value: Any, name: str, floats: bool, allows_complex: bool = False) -> Any:
    """One array-like as a NumPy array, a JAX array or a BCOO; of floats if `floats`."""
    value = unboxed(value)
    if _is_scipy(value):
        return _from_scipy(value, name, allows_complex)
    if is_sparse(value):
        matrix = _as_bcoo(value)
        data = _converted(matrix.data, name, floats, allows_complex)
        return jax.tree.unflatten(jax.tree.structure(matrix), (data, matrix.indices))
    array = value if isinstance(value, jax.Array) else _on_host(value, name, floats)
    if not floats:
        _check_range(array, name)
        return array
    if jnp.issubdtype(array.dtype, jnp.complexfloating) and not allows_complex:
        raise ComplexError(
            f"`{name}` is complex, but must be real here. Take its `.real` or its `abs`. Complex "
            "variables are for `fg.minimize`, and complex data for `LeastSquares`, `Affine`, "
            "a ball's `center` and `.of(operator)`."
        )
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return array.astype(jnp.result_type(float))
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        raise _not_numbers(value, name)
    _check_range(array, name)
    return array


def _on_host(value: Any, name: str, floats: bool) -> np.ndarray:
    """A NumPy array of numbers, in a dtype that JAX has."""
    parts = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(
            f"`{name}` has masked entries, and JAX would read the values under the mask. "
            "Drop those rows, or replace the entries with `.filled(value)`."
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is a ragged list. Pass a tuple of arrays.") from error
    if floats or array.dtype == object:
        _refuse_missing(value, name)
    if array.dtype == object:  # as from a table whose columns differ in dtype
        kinds = set(map(type, array.flat))
        if not all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
            raise _not_numbers(value, name)
        return array.astype(_common_dtype(kinds, array, floats))
    if array.dtype.kind in "SUMm" or array.dtype.names:
        raise _not_numbers(value, name)
    if array.dtype == np.longdouble:
        return array.astype(float)
    if not array.dtype.isnative:
        return array.astype(array.dtype.newbyteorder("="))
    # JAX remembers its narrowed copy of an array object, even if the array has changed since.
    return array.view() if _is_narrowed(array) else array


def _common_dtype(kinds: set[type], array: np.ndarray, floats: bool) -> type:
    """The dtype for an array of Python objects of these kinds. Whole numbers may be indices."""
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        return complex
    if floats or not array.size:
        return float
    if kinds <= {bool, np.bool_}:
        return bool
    is_whole = all(issubclass(kind, numbers.Integral) and kind is not bool for kind in kinds)
    return int if is_whole and abs(array).max() <= np.iinfo(int).max else float


def _refuse_missing(value: Any, name: str) -> None:
    """Refuse pandas' NA, which only a column of one of its own dtypes, or of objects, can hold."""
    if not hasattr(value, "isna"):
        return
    dtypes = value.dtypes if np.ndim(value) == 2 else [value.dtype]
    is_plain = all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes)
    if not is_plain and np.asarray(value.isna()).any():
        raise ValueError(f"`{name}` has missing values. Use `.dropna()` or `.fillna(value)`.")


def _not_numbers(value: Any, name: str) -> TypeError:
    found = repr(value)
    if hasattr(value, "select_dtypes"):
        columns = list(value.select_dtypes(exclude=["number", "bool"]).columns)
        found, cure = f"the columns {columns}", "Drop them, or encode them with `pd.get_dummies`."
    elif callable(value) or isinstance(value, jax.Array):
        cure = "Split a module into its parameters and the rest (`nnx.split`, `eqx.partition`)."
    else:
        cure = "Encode text, dates and categories as numbers."
        found = f"the dtype {value.dtype}" if hasattr(value, "dtype") else found
    return TypeError(f"`{name}` must hold numbers or arrays of them. Found {found}. {cure}")


def _is_narrowed(array: Any) -> bool:
    """Whether it is on the host, in a dtype that JAX will make smaller."""
    return (
        isinstance(array, np.ndarray | np.generic)
        and array.dtype.kind in "iufc"
        and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
    )


def was_narrowed(tree: PyTree) -> bool:
    """Whether a leaf is float64 NumPy, SciPy or pandas data, and JAX's 64-bit mode is off."""

    def is_double(leaf: Any) -> bool:
        dtypes = leaf.dtypes if hasattr(leaf, "select_dtypes") else [getattr(leaf, "dtype", None)]
        return any(str(dtype).lower() == "float64" for dtype in dtypes)

    return not jax.enable_x64.value and any(map(is_double, jax.tree.leaves(tree)))


def _check_range(array: Any, name: str) -> None:
    """Refuse integers that JAX would wrap round, and warn of floats that would become inf or 0."""
    if not _is_narrowed(array) or array.size == 0 or array.dtype.kind == "c":
        return
    dtype, extremes = jax.dtypes.canonicalize_dtype(array.dtype), (array.min(), array.max())
    if dtype.kind != "f":
        for extreme in extremes:
            if not np.iinfo(dtype).min <= extreme <= np.iinfo(dtype).max:
                raise ValueError(
                    f"`{name}` holds the integer {extreme}, which does not fit JAX's {dtype}. "
                    f"Convert it with `.astype(float)`, or {_ENABLE_X64}."
                )
        return
    largest = float(np.max(np.abs(extremes)))
    if not math.isfinite(largest):
        largest = float(np.max(abs(array), where=np.isfinite(array), initial=0))
    # Tiny entries beside larger ones are only rounded; it is all of them that must not vanish.
    overflows = largest > float(np.finfo(dtype).max)
    if overflows or 0 < largest < float(np.finfo(dtype).tiny):
        effect = "overflows to inf" if overflows else "underflows to 0"
        warn(
            f"`{name}` holds {largest:.3g}, which {effect} in {dtype}. "
            f"Rescale it, or {_ENABLE_X64}."
        )


def _is_at_hand(array: Any) -> bool:
    return not isinstance(array, jax.Array) or not (
        isinstance(array, Tracer) or array.size > _CHEAP_TO_READ or not array.is_fully_addressable
    )


def warn_unless_finite(named: dict[str, Any], weights: Any = None) -> None:
    """Warn of NaN or ∞ in data that is at hand. Any other ends in the status NON_FINITE.

    Rows whose `weights` are 0 may hold anything.
    """
    for name, array in named.items():
        entries = array.data if is_sparse(array) else array
        if not all(map(_is_at_hand, jax.tree.leaves((array, weights)))):
            continue
        is_bad = ~np.isfinite(np.asarray(entries))
        if weights is not None and is_bad.any():
            if np.shape(weights) != array.shape[: np.ndim(weights)]:
                continue  # which rows count is known only once the stack is mapped
            counts = np.asarray(weights) != 0
            if is_sparse(array) and not array.n_batch:
                counts = counts.take(np.asarray(array.indices)[:, 0], mode="clip")
            is_bad = is_bad[counts]
        if count := is_bad.sum():
            warn(
                f"`{name}` has NaN or infinite entries ({count} of {entries.size}), so no result "
                "will be finite. Drop those rows, or fill in the entries."
            )


def _from_scipy(matrix: Any, name: str, allows_complex: bool) -> Any:
    """A BCOO of floats. They are made on the host, where the integers still fit."""
    entries = matrix.tocoo(copy=True)
    if entries.dtype.kind in "iu":
        entries.data = entries.data.astype(float)
    entries.sum_duplicates()
    data = _converted(entries.data, name, True, allows_complex)
    indices = np.column_stack(getattr(entries, "coords", None) or (entries.row, entries.col))
    _check_range(indices, name)
    with eval_context():  # so that the pattern stays known under `jit`
        return sparse.BCOO((jnp.array(data), jnp.array(indices)), shape=entries.shape)


def _as_bcoo(matrix: Any) -> Any:
    """Any of JAX's sparse formats as the one that has every operation."""
    if isinstance(matrix, sparse.BCOO):
        return matrix
    if isinstance(matrix, sparse.BCSR):
        return matrix.to_bcoo()
    if isinstance(matrix, sparse.COO):
        indices = [matrix.row, matrix.col]
    else:
        compressed = jnp.searchsorted(matrix.indptr, jnp.arange(matrix.nse), side="right") - 1
        indices = [compressed, matrix.indices][:: -1 if isinstance(matrix, sparse.CSC) else 1]
    return sparse.BCOO((matrix.data, jnp.column_stack(indices)), shape=matrix.shape)


def as_dense(value: Any, name: str) -> Any:
    """A sparse array with its zeros written out; anything else as it is."""
    if not (_is_scipy(value) or is_sparse(value)):
        return value
    if (needed := math.prod(value.shape) * jnp.result_type(float).itemsize) > MAX_BYTES:
        raise ValueError(
            f"`{name}` is read as a dense array, which would take {needed / 2**30:.3g} GiB. "
            "Keep a large sparse matrix in `args`, in an objective or in `.of(operator)`."
        )
    return value.toarray() if _is_scipy(value) else value.todense()


def as_floats(tree: PyTree, name: str, allows_complex: bool = False) -> PyTree:
    """Dense floating leaves. A list of numbers is one array; a number stays weakly typed."""

    def convert(leaf: Any) -> Any:
        if type(leaf) in (int, float, bool):
            return float(leaf)
        return _converted(as_dense(leaf, name), name, True, allows_complex)

    return jax.tree.map(convert, tree, is_leaf=lambda x: is_number_list(x) or is_sparse(x))


def as_parameter(tree: PyTree, name: str, allows_complex: bool = False) -> PyTree:
    """`as_floats` without boxes. An array fits a leaf of x whether or not that one is boxed."""
    return as_floats(jax.tree.map(unboxed, tree, is_leaf=_is_boxed), name, allows_complex)


def as_point(tree: PyTree, name: str = "x", allows_complex: bool = False) -> PyTree:
    """A pytree of floating JAX arrays, none weakly typed."""

    def convert(leaf: Any) -> jax.Array:
        if isinstance(leaf, float):
            _check_range(np.float64(leaf), name)
        return jnp.asarray(leaf, jnp.result_type(leaf))

    with np.errstate(over="ignore"):  # already reported, by name
        return jax.tree.map(convert, as_floats(tree, name, allows_complex))


def as_matrix(matrix: Any, name: str, allows_complex: bool = False) -> Any:
    """One array of floats, dense or a BCOO. A list or tuple of rows is stacked."""
    if isinstance(matrix, list | tuple) and any(
        isinstance(part, jax.Array) for part in jax.tree.leaves(matrix)
    ):
        with contextlib.suppress(ValueError, TypeError):  # if ragged, it is refused below
            matrix = jnp.array(as_floats(matrix, name, allows_complex))
    return _converted(matrix, name, True, allows_complex)


def as_array(value: Any, name: str, allows_complex: bool = False) -> Any:
    """One dense array of floats."""
    return as_matrix(as_dense(value, name), name, allows_complex)


def as_data(tree: PyTree, name: str, stacks_lists: bool = False) -> PyTree:
    """Array-likes as arrays that keep their dtype, and SciPy's sparse ones as BCOO.

    Other leaves stay as they are. With `stacks_lists`, a list of numbers becomes one array.
    """

    def convert(leaf: Any) -> Any:
        if type(leaf) in (int, float):
            _check_range(np.asarray(leaf), name)
        elif isinstance(leaf, list) or _is_scipy(leaf) or hasattr(type(leaf), "__array__"):
            return _converted(leaf, name, floats=False)
        return leaf

    return jax.tree.map(convert, tree, is_leaf=is_number_list if stacks_lists else None)


def as_args(args: Any) -> tuple[Any, ...]:
    """A function's further arguments as data."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple. Found {type(args).__name__}. Write `(value,)`.")
    check_labels({"args": args})
    return as_data(tuple(args), "args")


def as_pytree(function: Any, name: str) -> Callable[..., Any]:
    """A callable that can be a node's field, and so can pass through `jax.jit`."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function. Found {function!r}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function
