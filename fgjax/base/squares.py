"""A function's squared moduli, written as sums of squares.

JAX gives `abs(z) ** 2` no curvature at z = 0, which is where the residual of an exact fit lies. The
sum of squares has the right one, and shows that the function is quadratic.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.unstable import JaxprEqn, Literal
from fgjax.base.vectors import PyTree
from fgjax.base.widening import bind


def with_smooth_squares(function: Callable[[PyTree], Any], x: PyTree) -> Any:
    """`function(x)`. The bodies of loops, branches and hand-written rules are left as they are."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    results = _run(closed, [(leaf, None) for leaf in jax.tree.leaves(x)])
    return jax.tree.unflatten(jax.tree.structure(shapes), [value for value, _ in results])


def _is_square(eqn: JaxprEqn) -> bool:
    name, last = eqn.primitive.name, eqn.invars[-1]
    if name == "pow":
        return isinstance(last, Literal) and last.aval.shape == () and last.val == 2  # type: ignore[attr-defined]
    is_product = name == "mul" and last is eqn.invars[0]
    return is_product or name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)


def _run(closed: Any, inputs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Each result, with the complex array whose modulus it is, or None."""
    jaxpr = closed.jaxpr
    known = {var: (value, None) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> tuple[Any, Any]:
        return (atom.val, None) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        given, name = list(map(read, eqn.invars)), eqn.primitive.name
        values = [value for value, _ in given]
        if name == "jit":
            results = _run(eqn.params["jaxpr"], given)
        elif given and (z := given[0][1]) is not None and _is_square(eqn):
            results = [(jnp.real(z) ** 2 + jnp.imag(z) ** 2, None)]
        else:
            source = values[0] if name == "abs" and jnp.iscomplexobj(values[0]) else None
            results = [(value, source) for value in bind(eqn, *values)]
        known |= zip(eqn.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))
