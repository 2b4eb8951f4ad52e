"""Traced programs that hold none of the user's arrays and none of the user's Python code.

A jaxpr hides both: arrays in the jitted functions that it calls, and code in its hand-written
derivative rules, which JAX traces only when it needs them. `detached` traces the rules at once and
lifts every array out, so that equal programs are the same function of their arrays.
"""

import copy
import dataclasses
import functools
import operator
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.fingerprints import contents, fingerprint, has_pure_rule, is_own_call, parameters
from fgjax.base.unstable import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    SymbolicZero,
    Var,
    eval_jaxpr,
)
from fgjax.base.widening import bind, bind_wide, is_wider, wider

Arrays = Any  # a list or tuple of them
_WIDE_ORDER = 2  # only Newton steps run a program in float64, and they need f's Hessian


class Program:
    """A function of (constants, *inputs), equal to any other that computes the same thing."""

    def __init__(self, jaxpr: Jaxpr, constvars: list[Var], is_rewritten: bool) -> None:
        self.jaxpr, self.is_rewritten = jaxpr, is_rewritten
        self.constvars = constvars  # which a jaxpr of newer JAX does not tell from its inputs
        self._key = fingerprint(jaxpr), len(constvars)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __call__(self, constants: Arrays, *inputs: Any) -> list[Any]:
        """Run the program. Given float64 in place of float32, it computes in float64."""
        names = [*self.constvars, *self.jaxpr.invars[len(self.jaxpr.invars) - len(inputs) :]]
        given = dict(zip(names, [*constants, *inputs], strict=True))
        if not any(is_wider(value, name.aval) for name, value in given.items()):
            return eval_jaxpr(self.jaxpr, constants, *inputs)

        def read(atom: Any) -> Any:
            is_literal = isinstance(atom, Literal)
            return wider(np.asarray(atom.val, atom.aval.dtype) if is_literal else given[atom])

        for eqn in self.jaxpr.eqns:
            given.update(zip(eqn.outvars, _run_wide(eqn, *map(read, eqn.invars)), strict=True))
        return list(map(read, self.jaxpr.outvars))


class _Step(Primitive):
    """An equation that runs Python code over inner programs. JAX sees only what that code does.

    Its operands are the constants of each program in turn, and then its own.
    """

    multiple_results = True

    def __init__(self, run: Callable[..., Arrays]) -> None:
        super().__init__(run.__name__)
        self.run = run

    def bind(self, *operands: Any, **params: Any) -> Any:  # type: ignore[override]
        return self.run(*operands, **params)


class _Rewrite(NamedTuple):
    """What takes the place of an equation."""

    step: _Step
    parts: list[tuple[Program, list[Any]]]  # each inner program with its constants
    settings: dict[str, Any]


def _split(programs: Sequence[Program], operands: Arrays) -> tuple[list[Any], list[Any]]:
    """Each program with its constants bound, and the operands that remain."""
    functions, start = [], 0
    for program in programs:
        end = start + len(program.constvars)
        functions.append(functools.partial(program, operands[start:end]))
        start = end
    return functions, list(operands[start:])


@_Step
def _call(*operands: Any, programs: Any) -> Arrays:
    (body,), inputs = _split(programs, operands)
    return body(*inputs)


@dataclasses.dataclass(frozen=True)
class _Kept:
    """An equation that cannot be taken apart. It is known by its inner programs and arrays."""

    eqn: JaxprEqn = dataclasses.field(compare=False)
    key: Hashable


@_Step
def _as_it_is(*operands: Any, programs: Any, kept: _Kept) -> Arrays:
    return bind(kept.eqn, *operands)


@_Step
def _checkpoint(*operands: Any, programs: Any, policy: Any) -> Arrays:
    (body,), inputs = _split(programs, operands)
    return jax.checkpoint(lambda *inputs: body(*inputs), policy=policy)(*inputs)


@_Step
def _cond(*operands: Any, programs: Any) -> Arrays:
    branches, (index, *inputs) = _split(programs, operands)
    return jax.lax.switch(index, branches, *inputs)


@_Step
def _while(*operands: Any, programs: Any, cond_nconsts: int, body_nconsts: int) -> Arrays:
    (goes_on, body), inputs = _split(programs, operands)
    fixed = cond_nconsts + body_nconsts
    return jax.lax.while_loop(
        lambda state: goes_on(*inputs[:cond_nconsts], *state)[0],
        lambda state: body(*inputs[cond_nconsts:fixed], *state),
        inputs[fixed:],
    )


@_Step
def _scan(*operands: Any, programs: Any, num_consts: int, num_carry: int, **options: Any) -> Arrays:
    (body,), inputs = _split(programs, operands)

    def step(carry: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
        results = body(*inputs[:num_consts], *carry, *row)
        return results[:num_carry], results[num_carry:]

    end = num_consts + num_carry
    carry, rows = jax.lax.scan(step, inputs[num_consts:end], inputs[end:], **options)
    return [*carry, *rows]


def _is_real_or_complex(x: Any) -> bool:
    return jnp.issubdtype(x.dtype if hasattr(x, "dtype") else type(x), jnp.inexact)


def _instantiated(tangent: Any) -> Any:
    return jnp.zeros(tangent.shape, tangent.dtype) if type(tangent) is SymbolicZero else tangent


def _varying(function: Callable[..., Any], values: Arrays, places: Sequence[int]) -> Any:
    """`function(*values)` as a function of the values at some places."""

    def of_some(*changed: Any) -> list[Any]:
        new = dict(zip(places, changed, strict=True))
        return function(*(new.get(i, value) for i, value in enumerate(values)))

    return of_some


def _captured(programs: Sequence[Program], closed_over: int) -> list[int]:
    """Which operands the body closes over: its constants, and the first of the step's own."""
    lifted = sum(len(program.constvars) for program in programs)
    return [*range(len(programs[0].constvars)), *range(lifted, lifted + closed_over)]


def _body(programs: Sequence[Program], *operands: Any) -> list[Any]:
    functions, inputs = _split(programs, operands)
    return functions[0](*inputs)


@_Step
def _custom_jvp(*operands: Any, programs: Any, closed_over: int, moving: Any) -> Arrays:
    """A body and its rule. The rule says nothing of what the body closes over, so the body does."""
    body = functools.partial(_body, programs)
    function = jax.custom_jvp(lambda *operands: body(*operands))

    def jvp(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        (_, rule), inputs = _split(programs, primals)
        own = tangents[len(primals) - len(inputs) :]
        results = rule(*inputs, *(_instantiated(own[i]) for i in moving))
        count = len(programs[0].jaxpr.outvars)
        outputs, slopes = results[:count], results[count:]
        hidden = _captured(programs, closed_over)
        if hidden := [i for i in hidden if type(tangents[i]) is not SymbolicZero]:
            at, along = ([each[i] for i in hidden] for each in (primals, tangents))
            more = jax.jvp(_varying(body, primals, hidden), at, along)[1]
            slopes = list(map(jnp.add, slopes, filter(_is_real_or_complex, more)))
        supply = iter(slopes)
        return outputs, [
            next(supply) if _is_real_or_complex(x) else np.zeros(x.shape, jax.dtypes.float0)
            for x in map(jax.typeof, outputs)
        ]

    function.defjvp(jvp, symbolic_zeros=True)
    return function(*operands)


@_Step
def _custom_vjp(*operands: Any, programs: Any, closed_over: int, moving: Any) -> Arrays:
    """A body with its forward and backward rules, and otherwise as `_custom_jvp`."""
    body, count = functools.partial(_body, programs), len(programs[0].jaxpr.outvars)
    function = jax.custom_vjp(lambda *operands: body(*operands))

    def forward(*primals: Any) -> tuple[Arrays, Any]:
        values = [primal.value for primal in primals]
        (_, rule, _), inputs = _split(programs, values)
        results = rule(*inputs)
        hidden = [i for i in _captured(programs, closed_over) if primals[i].perturbed]
        return results[:count], (values, results[count:], dict.fromkeys(hidden))

    def backward(saved: Any, cotangents: Arrays) -> tuple[Any, ...]:
        values, residuals, hidden = saved
        (_, _, rule), inputs = _split(programs, values)
        given = [_instantiated(x) for x in cotangents if _is_real_or_complex(x)]
        places = (len(values) - len(inputs) + i for i in moving)
        found = dict(zip(places, rule(*residuals, *given), strict=True))
        if hidden:
            of_hidden = _varying(lambda *x: _inexact(body(*x)), values, list(hidden))
            pullback = jax.vjp(of_hidden, *(values[i] for i in hidden))[1]
            found.update(zip(hidden, pullback(given), strict=True))
        return tuple(map(found.get, range(len(values))))

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function(*operands)


@_Step
def _last_order(*operands: Any, programs: Any) -> Arrays:
    """A body whose rule lies beyond the order that was traced."""
    function = jax.custom_jvp(lambda *operands: _body(programs, *operands))

    @function.defjvp
    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(
            "A function with a hand-written derivative rule (`jax.custom_jvp` or `custom_vjp`) was "
            "differentiated more often than fgjax traces such rules. Write it without the rule."
        )

    return function(*operands)


def _inexact(values: Arrays) -> list[Any]:
    return [x for x in values if _is_real_or_complex(x)]


def _rules(eqn: JaxprEqn, moving: Sequence[int]) -> list[Any]:
    """The jaxprs of an equation's hand-written rule: one for a JVP, two for a VJP."""
    inputs = [x.aval for x in eqn.invars]
    call = functools.partial(bind, eqn)

    def jvp(operands: Arrays, tangents: Arrays) -> Any:
        at = [operands[i] for i in moving]
        outputs, slopes = jax.jvp(_varying(call, operands, moving), at, tangents)
        return outputs, [slope for slope in slopes if _is_real_or_complex(slope)]

    def vjp(operands: Arrays) -> Any:
        def inexact_first(*operands: Any) -> Any:
            outputs = call(*operands)
            return _inexact(outputs), outputs

        of_moving = _varying(inexact_first, operands, moving)
        _, pullback, outputs = jax.vjp(of_moving, *(operands[i] for i in moving), has_aux=True)
        residuals, structure = jax.tree.flatten(pullback)
        structures.append(structure)
        return outputs, residuals

    if eqn.primitive.name == "custom_jvp_call":
        return [jax.make_jaxpr(jvp)(inputs, [inputs[i] for i in moving])]
    structures: list[Any] = []
    forward = jax.make_jaxpr(vjp)(inputs)
    results, count = list(forward.out_avals), len(eqn.outvars)
    backward = jax.make_jaxpr(lambda saved, given: structures[0].unflatten(saved)(given))
    return [forward, backward(results[count:], _inexact(results[:count]))]


def _with_rule(eqn: JaxprEqn, order: int, closed_over: int) -> _Rewrite | None:
    """A call with a hand-written rule, traced; None if the rule has to stay Python code."""
    body = detached(eqn.params["call_jaxpr"], order)
    if order == 0:
        return _Rewrite(_last_order, [body], {})
    operands = enumerate(eqn.invars)
    moving = tuple(i for i, x in operands if i >= closed_over and _is_real_or_complex(x.aval))
    if not moving:
        return _Rewrite(_call, [body], {})
    try:
        rules = _rules(eqn, moving)
    except Exception as error:  # JAX raises it again if the rule is ever needed
        # A call that JAX has staged twice no longer says how many of its operands are constants.
        hides_constant = type(error).__name__ == "CustomVJPException" and len(moving) > 1
        return _with_rule(eqn, order, moving[1]) if hides_constant else None
    step = _custom_jvp if len(rules) == 1 else _custom_vjp
    parts = [body, *(detached(rule, order - 1) for rule in rules)]
    return _Rewrite(step, parts, {"closed_over": closed_over, "moving": moving})


# For each of JAX's primitives that holds programs: its step, their names, and its other settings.
_NESTING = {
    "jit": (_call, ["jaxpr"], []),
    "closed_call": (_call, ["call_jaxpr"], []),
    "remat2": (_checkpoint, ["jaxpr"], ["policy"]),
    "cond": (_cond, ["branches"], []),
    "while": (_while, ["cond_jaxpr", "body_jaxpr"], ["cond_nconsts", "body_nconsts"]),
    "scan": (_scan, ["jaxpr"], ["num_consts", "num_carry", "length", "reverse", "unroll"]),
}


def _parameters(eqn: JaxprEqn) -> dict[str, Any]:
    """An equation's parameters. Newer JAX groups a scan's operands where the older counts them."""
    if eqn.primitive.name != "scan" or "ft_in" not in eqn.params:
        return eqn.params
    consts, carry, _ = eqn.params["ft_in"].unpack()
    return eqn.params | {"num_consts": len(consts), "num_carry": len(carry)}


def _rewrite(eqn: JaxprEqn, order: int) -> _Rewrite | None:
    """What replaces an equation that hides arrays or code; None if it can stay, or has to."""
    name, params = eqn.primitive.name, _parameters(eqn)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return None if has_pure_rule(eqn) else _with_rule(eqn, order, params["num_consts"])
    if is_own_call(eqn):
        return None
    if (nested := _taken_apart(eqn, order)) is None:
        return _kept(eqn, order)
    hides = any(program.is_rewritten or constants for program, constants in nested.parts)
    return nested if hides else None


def _taken_apart(eqn: JaxprEqn, order: int) -> _Rewrite | None:
    """A call, loop or branch as a step over its inner programs; None for any other equation."""
    params = _parameters(eqn)
    step, bodies, settings = _NESTING.get(eqn.primitive.name, (None, [], []))
    if step is None or params.get("branches_platforms") or {*bodies, *settings} - params.keys():
        return None
    parts = [_remembered(body, order) for body in jax.tree.leaves([params[key] for key in bodies])]
    return _Rewrite(step, parts, {key: params[key] for key in settings})


def _run_wide(eqn: JaxprEqn, *operands: Any) -> Arrays:
    """An equation's results in float64, through its inner programs if it has any."""
    if "programs" in eqn.params:
        kept = eqn.params.get("kept")
        return bind(eqn, *operands) if kept is None else bind_wide(kept.eqn, *operands)
    if has_pure_rule(eqn):
        nested = _with_rule(eqn, _WIDE_ORDER, eqn.params["num_consts"])
    else:
        nested = None if is_own_call(eqn) else _taken_apart(eqn, _WIDE_ORDER)
    if nested is None:
        return bind_wide(eqn, *operands)
    programs, constants = zip(*nested.parts, strict=True)
    lifted = [wider(value) for values in constants for value in values]
    return nested.step.bind(*lifted, *operands, programs=programs, **nested.settings)


def _kept(eqn: JaxprEqn, order: int) -> _Rewrite | None:
    """Any other equation, if it holds rules: these are traced only to compare it with others."""
    inner: list[Program] = []

    def described(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple(map(described, value))
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        program, constants = _remembered(value, order)
        inner.append(program)
        return program, tuple(map(contents, constants))

    params = {name: described(value) for name, value in eqn.params.items()}
    if not any(program.is_rewritten for program in inner):
        return None
    key = eqn.primitive, parameters(eqn.replace(params=params))
    return _Rewrite(_as_it_is, [], {"kept": _Kept(_all_at_set_precision(eqn), key)})


_of_jitted: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _remembered(closed: Any, order: int) -> tuple[Program, list[Any]]:
    """`detached` for an inner jaxpr, kept for as long as JAX keeps that jaxpr and its rules."""
    known, key = _of_jitted.setdefault(closed, {}), (order, jax.default_matmul_precision.value)
    if key not in known:
        known[key] = detached(closed, order)
    return known[key]


@functools.cache
def _precision(setting: str) -> Any:
    """What a product that is traced under this setting records as its precision."""
    with jax.default_matmul_precision(setting):
        vector = jax.ShapeDtypeStruct((2,), jnp.float32)
        return jax.make_jaxpr(jax.lax.dot)(vector, vector).eqns[0].params["precision"]


def _at_set_precision(eqn: JaxprEqn) -> JaxprEqn:
    """A product that was traced earlier, as by `jax.linearize`, at the precision now in force."""
    setting = jax.default_matmul_precision.value
    if setting is None or eqn.params.get("precision", setting) is not None:
        return eqn
    precision = _precision(setting)
    if eqn.primitive.name == "dot_general" or isinstance(precision, tuple):
        return eqn.replace(params={**eqn.params, "precision": precision})
    return eqn


def _all_at_set_precision(eqn: JaxprEqn) -> JaxprEqn:
    """The same for the products in an equation's inner programs, such as a linear solve's."""

    def precise(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            return value.replace(eqns=list(map(_all_at_set_precision, value.eqns)))
        return value.replace(jaxpr=precise(value.jaxpr))

    def within(value: Any) -> Any:
        parts = jax.tree.leaves(value) if isinstance(value, tuple | list) else [value]
        are_programs = parts and all(isinstance(part, Jaxpr | ClosedJaxpr) for part in parts)
        return jax.tree.map(precise, value) if are_programs else value

    params = {name: within(value) for name, value in eqn.params.items()}
    return _at_set_precision(eqn.replace(params=params))


def _with_own_scalars(eqn: JaxprEqn) -> JaxprEqn:
    """The equation with copies of its NumPy scalars, whose owner may change them in place."""

    def owned(atom: Any) -> Any:
        is_shared = isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
        return Literal(copy.deepcopy(atom.val), atom.aval) if is_shared else atom

    atoms = list(map(owned, eqn.invars))
    return eqn if all(map(operator.is_, atoms, eqn.invars)) else eqn.replace(invars=atoms)


def detached(closed: Any, order: int) -> tuple[Program, list[Any]]:
    """A jaxpr as a program that can be differentiated `order` times, and its constants."""
    jaxpr = getattr(closed, "jaxpr", closed)
    names, constants = list(jaxpr.constvars), list(getattr(closed, "consts", ()))
    places = {id(constant): name for constant, name in zip(constants, names, strict=True)}

    def lifted(constant: Any, inner: Var) -> Var:
        if id(constant) not in places:
            places[id(constant)] = Var(inner.aval)
            names.append(places[id(constant)])
            constants.append(constant)
        return places[id(constant)]

    def rewritten(eqn: JaxprEqn) -> JaxprEqn:
        rewrite = _rewrite(eqn, order)
        if rewrite is None:
            return _at_set_precision(eqn)
        extra = [
            lifted(*pair)
            for program, values in rewrite.parts
            for pair in zip(values, program.constvars, strict=True)
        ]
        params = {"programs": tuple(program for program, _ in rewrite.parts), **rewrite.settings}
        return eqn.replace(primitive=rewrite.step, invars=[*extra, *eqn.invars], params=params)

    eqns = list(map(rewritten, jaxpr.eqns))
    is_rewritten = any(new is not old for new, old in zip(eqns, jaxpr.eqns, strict=True))
    parts = names, jaxpr.invars, jaxpr.outvars, list(map(_with_own_scalars, eqns)), jaxpr.effects
    return Program(Jaxpr(*parts, debug_info=jaxpr.debug_info), names, is_rewritten), constants
