"""The memory that each member of a batch adds to a program, read from one member's trace."""

import weakref
from typing import Any, NamedTuple

from fgjax.base.limits import size_in_bytes
from fgjax.base.programs import inner_programs
from fgjax.base.unstable import Jaxpr, JaxprEqn, Var


class _Need(NamedTuple):
    peak: int  # bytes beside the inputs
    varies: tuple[bool, ...]  # for each result, whether every member has its own


# JAX keeps the jaxpr of a jitted function, so a repeated call does not read a solve again.
_known: weakref.WeakKeyDictionary[Jaxpr, dict[Any, _Need]] = weakref.WeakKeyDictionary()


def member_bytes(program: Jaxpr, varies: list[bool]) -> int:
    """The most bytes that are alive at once and depend on the inputs that vary, those included."""
    inputs = [x for x, flag in zip(program.invars, varies, strict=True) if flag]
    return sum(map(_bytes, inputs)) + _need(program, tuple(varies)).peak


def _bytes(x: Any) -> int:
    is_sized = hasattr(x.aval, "dtype") and all(isinstance(n, int) for n in x.aval.shape)
    return size_in_bytes(x.aval) if is_sized else 0


def _need(program: Jaxpr, varies: tuple[bool, ...]) -> _Need:
    known = _known.setdefault(program, {})
    if varies in known:
        return known[varies]
    own = {x for x, flag in zip(program.invars, varies, strict=True) if flag}
    readers = [*(eqn.invars for eqn in program.eqns), program.outvars]
    last = {x: i for i, atoms in enumerate(readers) for x in atoms if isinstance(x, Var)}
    alive: dict[Any, int] = {}
    peak = 0
    for index, eqn in enumerate(program.eqns):
        inner = _need_of(eqn, [isinstance(x, Var) and x in own for x in eqn.invars])
        made = {x: _bytes(x) for x, flag in zip(eqn.outvars, inner.varies, strict=True) if flag}
        own.update(made)
        peak = max(peak, sum(alive.values()) + max(inner.peak, sum(made.values())))
        alive = {x: size for x, size in (alive | made).items() if last.get(x, 0) > index}
    known[varies] = _Need(peak, tuple(isinstance(x, Var) and x in own for x in program.outvars))
    return known[varies]


def _need_of(eqn: JaxprEqn, varies: list[bool]) -> _Need:
    """That of an equation. Its inner programs run one at a time, and take its last operands."""
    everywhere = (any(varies),) * len(eqn.outvars)
    programs = inner_programs(eqn)
    if not (programs and any(varies)):
        return _Need(0, everywhere)
    carried = 0
    if eqn.primitive.name.endswith(("while", "scan")):  # its state may start out shared
        kinds = [(x.aval.shape, x.aval.dtype) for x in eqn.outvars]  # type: ignore[attr-defined]
        inputs: list[Any] = [x.aval for x in eqn.invars]
        varies = [f or (x.shape, x.dtype) in kinds for f, x in zip(varies, inputs, strict=True)]
        carried = sum(map(_bytes, eqn.outvars))
    needs = [
        _need(each, tuple(([True] * len(each.invars) + varies)[len(varies) :])) for each in programs
    ]
    is_call = eqn.primitive.name == "jit"
    return _Need(carried + max(n.peak for n in needs), needs[0].varies if is_call else everywhere)
