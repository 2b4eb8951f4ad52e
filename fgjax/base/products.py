"""A function cut in two at its products with large matrices, as read from its program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from fgjax.base.affine import is_affine
from fgjax.base.programs import interpreted
from fgjax.base.unstable import Jaxpr, JaxprEqn, Literal, Var, eval_jaxpr
from fgjax.base.vectors import PyTree, working_dtype
from fgjax.base.widening import bind

_PRODUCTS = ("dot_general", "bcoo_dot_general")


class Cut(NamedTuple):
    """A function of x as rest(x, products(x)), where `products` is affine."""

    products: Callable[[PyTree], list[jax.Array]]
    rest: Callable[[PyTree, list[jax.Array]], jax.Array]


def cut_at_products(function: Callable[[PyTree], jax.Array], x: PyTree, least: int) -> Cut | None:
    """Cut at each product that is affine in x, with a matrix of more than `least` entries."""
    nested = jax.make_jaxpr(function)(x)
    closed = jax.make_jaxpr(lambda *leaves: _flat(nested, leaves))(*jax.tree.leaves(x))
    whole = closed.jaxpr

    def run(eqns: list[JaxprEqn], given: list[Var], wanted: Any, *inputs: PyTree) -> Any:
        names = whole.constvars, [*whole.invars, *given], wanted
        program = Jaxpr(*names, eqns, debug_info=whole.debug_info.with_unknown_names())
        return eval_jaxpr(program, closed.consts, *jax.tree.leaves(inputs))

    def can_be_averaged(product: Any) -> bool:
        is_precise = product.aval.dtype == working_dtype(x)
        return is_precise and is_affine(functools.partial(run, whole.eqns, [], [product]), x)

    varying, cuts = set(whole.invars), []
    for eqn in whole.eqns:
        fixed: list[Any] = [atom for atom in eqn.invars if not _is_in(atom, varying)]
        if len(fixed) == len(eqn.invars):
            continue
        varying.update(eqn.outvars)
        is_large = eqn.primitive.name in _PRODUCTS and any(x.aval.size > least for x in fixed)
        if is_large and can_be_averaged(eqn.outvars[0]):
            cuts.append(eqn.outvars[0])
    if not cuts or whole.effects:  # an effect, such as printing, would happen in both parts
        return None
    others = [eqn for eqn in whole.eqns if not any(var in cuts for var in eqn.outvars)]
    return Cut(
        functools.partial(run, whole.eqns, [], cuts),
        lambda x, products: run(others, cuts, whole.outvars, x, products)[0],
    )


def _is_in(atom: Any, names: set[Var]) -> bool:
    return not isinstance(atom, Literal) and atom in names


def _flat(closed: Any, inputs: Any) -> list[jax.Array]:
    """Run a program, with the bodies of its jitted functions in place of their calls."""

    def run(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        is_call = eqn.primitive.name == "jit"
        return _flat(eqn.params["jaxpr"], operands) if is_call else bind(eqn, *operands)

    return interpreted(closed.jaxpr, [*closed.consts, *inputs], run)
