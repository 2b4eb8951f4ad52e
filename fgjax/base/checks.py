"""Reading and checking what users pass in."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import sparse

from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(item, numbers.Number) or _is_number_list(item) for item in value)
    )


def as_floats(tree: PyTree, name: str) -> PyTree:
    """Real floating leaves. A list of numbers is one array; a Python number stays weakly typed."""

    def convert(leaf: Any) -> Any:
        if type(leaf) in (int, float, bool):
            return float(leaf)
        try:
            array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        except ValueError as error:
            raise ValueError(f"`{name}` is a ragged list. Pass a tuple of arrays.") from error
        if jnp.issubdtype(array.dtype, jnp.floating):
            return array
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise TypeError(
                f"`{name}` is complex, and fgjax works over the reals. "
                "Pass the real and imaginary parts as two real leaves."
            )
        if not (jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool):
            raise TypeError(f"`{name}` must hold numbers or arrays of them. Found {leaf!r}.")
        return array.astype(jnp.result_type(float))

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def as_point(tree: PyTree, name: str = "x") -> PyTree:
    """A pytree of real floating JAX arrays, none weakly typed."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), as_floats(tree, name)
    )


def like(tree: PyTree, x: PyTree, name: str, of: str = "x0") -> PyTree:
    """A point that must have the structure and shapes of `x`, in its dtypes."""
    tree = as_point(tree, name)
    found, wanted = (jax.tree.map(jnp.shape, each) for each in (tree, x))
    if found != wanted:
        raise ValueError(f"`{name}` must have the shapes of `{of}`, {wanted}. Found {found}.")
    return optax.tree.cast_like(tree, x)


def _check_integers(array: np.ndarray, name: str) -> None:
    """Refuse integers that JAX would wrap around as it narrows them to 32 bits."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else array.dtype
    if dtype == array.dtype or array.size == 0:
        return
    for extreme in array.min(), array.max():
        if not np.iinfo(dtype).min <= extreme <= np.iinfo(dtype).max:
            raise ValueError(
                f"`{name}` holds the integer {extreme}, which does not fit JAX's {dtype}. Convert "
                'it with `.astype(float)`, or call `jax.config.update("jax_enable_x64", True)`.'
            )


def as_data(tree: PyTree, name: str) -> PyTree:
    """Array-likes, such as pandas objects, as arrays of their own dtype; the rest as it is."""

    def convert(leaf: Any) -> Any:
        if hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
            _check_integers(leaf, name)
        return leaf

    return jax.tree.map(convert, tree)


def as_args(args: Any) -> tuple[Any, ...]:
    """A function's further arguments as data. A SciPy sparse matrix becomes a BCOO."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple. Found {type(args).__name__}. Write `(value,)`.")

    def convert(leaf: Any) -> Any:
        if not hasattr(leaf, "tocoo"):
            return leaf
        matrix = leaf.tocoo()
        _check_integers(matrix.data, "args")
        return sparse.BCOO.from_scipy_sparse(matrix)

    return jax.tree.map(convert, as_data(tuple(args), "args"))


def as_count(value: Any, name: str, least: int = 0) -> int:
    """A concrete whole number, such as one that sets a shape."""
    whole = isinstance(value, float) and value.is_integer()
    if isinstance(value, jax.core.Tracer) or not (whole or hasattr(value, "__index__")):
        raise TypeError(f"`{name}` must be a Python integer (static under jit). Found {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}. Found {value}.")
    return int(value)


def every(test: Callable[..., Any], *trees: PyTree) -> Any:
    """Whether `test`, written with operators alone, holds at every entry; concrete if they are."""
    if is_traced(trees):
        holds = jax.tree.map(lambda *x: jnp.all(test(*map(jnp.asarray, x))), *trees)
        return jnp.all(jnp.array(jax.tree.leaves(holds)))
    with np.errstate(all="ignore"):
        return jax.tree.all(jax.tree.map(lambda *x: np.all(test(*map(np.asarray, x))), *trees))


def non_negative(value: PyTree, name: str) -> Condition:
    """The condition 0 ≤ value < ∞."""
    holds = every(lambda x: (x >= 0) & (x < np.inf), value)
    return Condition(holds, f"`{name}` must be finite and at least 0.", value)


def positive(value: PyTree, name: str) -> Condition:
    """The condition 0 < value < ∞."""
    holds = every(lambda x: (x > 0) & (x < np.inf), value)
    return Condition(holds, f"`{name}` must be finite and above 0.", value)


def finite(value: PyTree, name: str) -> Condition:
    """The condition that no entry is NaN or infinite."""
    return Condition(every(lambda x: abs(x) < np.inf, value), f"`{name}` must be finite.", value)


def as_scalar(value: Any, name: str) -> Any:
    """One real number, which may be traced."""
    value = as_floats(value, name)
    if not isinstance(value, float) and getattr(value, "shape", None) != ():
        raise ValueError(
            f"`{name}` must be one number. Found {jax.tree.map(np.shape, value)} as its shape. "
            "To try many values, map over them with `fg.batch` or `jax.vmap`."
        )
    return value


def matching(parameter: PyTree, x: PyTree, name: str) -> PyTree:
    """A parameter given as a scalar, by leaf or by entry, in the shapes and dtypes of `x`."""

    def spread(value: Any, leaf: jax.Array) -> jax.Array:
        try:
            return jnp.broadcast_to(jnp.asarray(value, leaf.dtype), leaf.shape)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"`{name}` has shape {np.shape(value)}, which does not fit the shape "
                f"{leaf.shape} of the variable. Pass a scalar or an array of that shape."
            ) from error

    if isinstance(x, list) and getattr(parameter, "shape", None) == (len(x),):
        parameter = list(parameter)  # one number for each leaf, which was read as an array
    structure: Any = jax.tree.structure(parameter)
    try:
        parts = structure.flatten_up_to(x)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` has the structure {structure}, but the variable has "
            f"{jax.tree.structure(x)}. Pass a scalar or a pytree that matches."
        ) from error
    pairs = zip(jax.tree.leaves(parameter), parts, strict=True)
    leaves = [spread(value, leaf) for value, part in pairs for leaf in jax.tree.leaves(part)]
    return jax.tree.unflatten(jax.tree.structure(x), leaves)
