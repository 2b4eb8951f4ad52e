"""One equation of a float32 program, evaluated in float64."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.unstable import JaxprEqn, Primitive, jaxprs_in_params, primitives

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
# Another library's operation may have a kernel for one dtype only, and these two read the bits.
_ANY_DTYPE = (
    {each.name for each in vars(primitives).values() if isinstance(each, Primitive)}
    | {"split", "square", "stack", "tile", "unstack", "bcoo_dot_general", "bcoo_todense"}
) - {"bitcast_convert_type", "nextafter"}
_DTYPE_SETTINGS = "dtype", "new_dtype", "preferred_element_type"
_SCATTERS = {"scatter": jax.lax.scatter, "scatter-add": jax.lax.scatter_add}


def _dtype(x: Any) -> Any:
    return jax.typeof(x).dtype


def is_wider(value: Any, declared: Any) -> bool:
    """Whether a value has twice the precision that a program was traced for."""
    is_array = hasattr(value, "dtype")  # a Python number has no precision of its own
    return declared.dtype in _WIDER and is_array and _dtype(value) == _WIDER[declared.dtype]


def wider(value: Any) -> Any:
    """A float32 or complex64 value in double precision, and any other as it is."""
    return jnp.asarray(value, _WIDER[_dtype(value)]) if _dtype(value) in _WIDER else value


def bind(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """The results of an equation for other operands."""
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def bind_wide(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """The results for wide operands. What cannot be widened runs in its own precision."""
    name, params = eqn.primitive.name, eqn.params
    if name in _SCATTERS:  # traced anew, since it holds its addition as a float32 program
        options = {key: params[key] for key in ("indices_are_sorted", "unique_indices", "mode")}
        scatter: Any = _SCATTERS[name]
        return [scatter(*operands, params["dimension_numbers"], **options)]
    if name == "dot_general" and [np.ndim(x) for x in operands] == [2, 1]:
        # With the vector first, a Hessian's products have the layout that a CPU multiplies fastest.
        axes = tuple(pair[::-1] for pair in params["dimension_numbers"])
        operands, params = operands[::-1], {**params, "dimension_numbers": axes}
    if name in _ANY_DTYPE and not eqn.effects and not list(jaxprs_in_params(params)):
        given = {key: params[key] for key in _DTYPE_SETTINGS if params.get(key) is not None}
        dtypes = {key: _WIDER.get(dtype, dtype) for key, dtype in given.items()}
        return bind(eqn.replace(params={**params, **dtypes}), *operands)
    declared: list[Any] = [atom.aval for atom in eqn.invars]
    pairs = zip(operands, declared, strict=True)
    return bind(eqn, *(x.astype(kind.dtype) if is_wider(x, kind) else x for x, kind in pairs))
