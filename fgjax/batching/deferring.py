"""A member without its fallbacks, which are compiled only once some member has needed one.

Pivoting settles most batches, yet the Newton steps behind it are most of the first call.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.closures import Closure
from fgjax.base.islands import is_rare_island
from fgjax.base.programs import equations, interpreted
from fgjax.base.unstable import Jaxpr, JaxprEqn
from fgjax.base.vectors import PyTree
from fgjax.base.widening import bind

_CALLS = "jit", "_call", "custom_vmap_call", "custom_linear_solve"
# By a program's hash, so that none is kept alive. A collision could only cost time.
_defers: dict[int, bool] = {}


def may_defer(closure: Closure) -> bool:
    """Whether the function has fallbacks that no member has needed yet."""
    key, jaxpr = hash(closure.program), closure.program.jaxpr
    if key not in _defers:
        _defers[key] = any(map(_holds_fallback, jaxpr.eqns)) and not _calls_back(jaxpr)
    # Nothing may see the arbitrary numbers of a member that needed its fallback.
    is_watched = jaxpr.effects or jax.debug_nans.value or jax.debug_infs.value
    return _defers[key] and not is_watched


def stop_deferring(closure: Closure) -> None:
    """Run the whole function from now on."""
    _defers[hash(closure.program)] = False


def without_fallbacks(closure: Closure, inputs: Sequence[Any]) -> tuple[PyTree, jax.Array]:
    """The function's result, and whether that is arbitrary because a fallback was needed."""
    needs = [jnp.asarray(False)]

    def run(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if is_rare_island(eqn):
            needs.append(operands[0])
            return [jnp.zeros_like(x.aval) for x in eqn.outvars]  # type: ignore[arg-type]
        if _holds_fallback(eqn):
            return interpreted(*_opened(eqn, operands), run)
        return bind(eqn, *operands)

    leaves = interpreted(closure.program.jaxpr, [*closure.captured, *inputs], run)
    return closure.structure.unflatten(leaves), jnp.stack(needs).any()


def _opened(eqn: JaxprEqn, operands: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """The program that one of `_CALLS` runs, and its operands."""
    params = eqn.params
    if "programs" in params:
        return params["programs"][0].jaxpr, list(operands)
    if "const_lengths" in params:  # those of a product and its transpose come before the solve's
        ends, closed = params["const_lengths"], params["jaxprs"].solve
        own = operands[ends.matvec + ends.vecmat :][: ends.solve]
        return closed.jaxpr, [*closed.consts, *own, *operands[sum(ends) :]]
    closed = params["call" if "call" in params else "jaxpr"]
    return closed.jaxpr, [*closed.consts, *operands]


def _holds_fallback(eqn: JaxprEqn) -> bool:
    """Whether it is one, or calls one outside every loop and branch."""
    if eqn.primitive.name in _CALLS:
        return any(map(_holds_fallback, _opened(eqn, ())[0].eqns))
    return is_rare_island(eqn)


def _calls_back(jaxpr: Jaxpr) -> bool:
    return any("callback" in eqn.primitive.name for eqn in equations(jaxpr))
