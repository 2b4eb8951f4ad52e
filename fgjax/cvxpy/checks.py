"""What a layer asks of its problem, and of the values that it is called with."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fgjax import Status, objectives
from fgjax.cvxpy.canonical import is_dpp

_SLACK = 1e-10  # by which a value may miss its parameter's sign or bounds, as in CVXPY


def check_layer(problem: Any, parameters: Any, variables: Any, gp: Any, solver: Any) -> None:
    """Refuse arguments from which no layer can be built."""
    if solver is not None or not isinstance(gp, bool):
        raise ValueError(
            "The layer's solver is fgjax. Remove the argument `solver`; the fourth argument is "
            f"`gp`, True or False. Found solver={solver!r} and gp={gp!r}."
        )
    if not isinstance(problem, cp.Problem) or not problem.variables():
        raise TypeError(f"`problem` must be a `cvxpy.Problem` with variables. Found {problem!r}.")
    for name, leaves, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not isinstance(leaves, list | tuple) or not all(isinstance(v, kind) for v in leaves):
            raise TypeError(
                f"`{name}` must be a list of `cvxpy.{kind.__name__}`. Found {leaves!r}."
            )
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        raise ValueError(
            "`problem` has integer or boolean variables, and fgjax solves only continuous "
            "problems. Relax them to bounds."
        )
    if not is_dpp(problem, gp):
        raise ValueError(f"`problem` is not DPP. {_cure(problem, gp)}")
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        raise ValueError(
            f"`parameters` must list each of the problem's once: {_names(problem.parameters())}. "
            f"Found {_names(parameters)}."
        )
    known = {v.id for v in problem.variables()}
    known |= {v.id for each in problem.constraints for v in each.dual_variables}
    if strangers := [v for v in variables if v.id not in known]:
        raise ValueError(
            f"`variables` has {_names(strangers)}, which the problem does not. Pass its variables, "
            "or the `dual_variables` of its constraints."
        )


def _names(leaves: Sequence[Any]) -> str:
    return f"[{', '.join(each.name() for each in leaves)}]"


def _cure(problem: cp.Problem, gp: bool) -> str:
    if problem.is_dgp() if gp else problem.is_dcp():
        return (
            "Its data must be affine in the parameters. Replace each product or function of "
            "parameters by a new parameter, and compute that in JAX."
        )
    if is_dpp(problem, not gp):
        return f"Pass `gp={not gp}`."
    return f"It does not follow CVXPY's {'DGP' if gp else 'DCP'} rules, so restate it."


def read_values(
    parameters: Sequence[cp.Parameter], given: Sequence[Any]
) -> tuple[tuple[jax.Array, ...], tuple[int | None, ...], Any]:
    """The values in one precision, the batch axis of each, and the real dtype."""
    if len(given) != len(parameters):
        raise ValueError(
            f"The layer takes one value for each of its parameters, {_names(parameters)}. Found "
            f"{len(given)} values."
        )
    values = list(map(_as_array, parameters, given))
    lengths = {}
    for each, value in zip(parameters, values, strict=True):
        if each.shape not in (value.shape, value.shape[1:]):
            raise ValueError(
                f"The value of `{each.name()}` has the shape {value.shape}. Pass the parameter's "
                f"shape, {each.shape}, or that with a leading batch axis."
            )
        if jnp.iscomplexobj(value) and not each.is_complex():
            raise ValueError(f"The value of `{each.name()}` is complex, but the parameter is real.")
        if value.ndim > each.ndim:
            lengths[each.id] = each.name(), len(value)
    if len({length for _, length in lengths.values()}) > 1:
        found = ", ".join(f"{length} for `{name}`" for name, length in lengths.values())
        raise ValueError(f"The values' batch axes must have one length. Found {found}.")
    dtype = jnp.promote_types(jnp.finfo(jnp.result_type(*values, float)).dtype, jnp.float32)
    wide = jnp.promote_types(dtype, jnp.complex64)
    arrays = tuple(v.astype(wide if jnp.iscomplexobj(v) else dtype) for v in values)
    return arrays, tuple(0 if each.id in lengths else None for each in parameters), dtype


def _as_array(parameter: cp.Parameter, value: Any) -> jax.Array:
    try:
        return jnp.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The value of `{parameter.name()}` must be an array of numbers. Found {value!r}."
        ) from error


def have_attributes(parameters: Sequence[cp.Parameter], values: Sequence[Any]) -> jax.Array:
    """Whether the values are what CVXPY took them for."""
    pairs = zip(parameters, jax.lax.stop_gradient(values), strict=True)
    holds = [jnp.all(each) for pair in pairs for each in _conditions(*pair)]
    return jnp.all(jnp.array(holds, bool))


def _conditions(parameter: cp.Parameter, value: jax.Array) -> Iterator[jax.Array]:
    attributes = parameter.attributes
    if attributes["nonneg"] or attributes["pos"]:
        yield value >= -_SLACK
    if attributes["nonpos"] or attributes["neg"]:
        yield value <= _SLACK
    for sign, bound in zip((1, -1), attributes["bounds"] or (), strict=False):
        if isinstance(bound, int | float | np.ndarray):
            yield sign * (value - np.broadcast_to(bound, value.shape)) >= -_SLACK
    if (attributes["PSD"] or attributes["NSD"]) and value.ndim == 2 and parameter.is_real():
        matrix = (jnp.triu(value) + jnp.triu(value, 1).T) * (1 if attributes["PSD"] else -1)
        yield objectives.Quadratic(matrix, jnp.zeros_like(matrix[0])).is_convex()


def concrete_status(code: jax.Array) -> Status | None:
    """The status, unless it is traced."""
    try:
        return Status(int(code))
    except jax.errors.JAXTypeError:
        return None


def advice(status: Status) -> str:
    """What a status means for a layer."""
    if status is Status.INVALID_INPUT:
        return "A value is not finite, or lacks an attribute of its parameter, such as `nonneg`."
    return status.message
