"""Python functions as pytrees: a traced program, and the arrays that it closes over as leaves.

This makes closed-over arrays differentiable, and lets equal programs share one compilation.
"""

import contextlib
import functools
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

from fgjax.base.checks import is_traced
from fgjax.base.node import Node, static

_DEPTH = 4  # how far to follow functions and objects in search of captured values
_fingerprints: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()
_traces: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


class _Same:
    """Compares by identity, and keeps the object alive so that the identity stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _key(value: Any) -> Any:
    """A hashable stand-in that is equal only where the values act alike in a program."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):  # one class in newer versions of JAX
        jaxpr: Any = getattr(value, "jaxpr", value)
        if jaxpr not in _fingerprints:
            _fingerprints[jaxpr] = _fingerprint(jaxpr)
        return _fingerprints[jaxpr], _key(getattr(value, "consts", ()))
    if isinstance(value, linear_util.WrappedFun):  # a derivative rule, wrapped anew in each trace
        return value.debug_info.func_src_info
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return _Same(value), zlib.crc32(value.ravel("K").view(np.uint8).data)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


def _fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, core.Literal)
            else (atom.aval, numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (eqn.primitive, names(eqn.invars), names(eqn.outvars), _key(list(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    return inputs, steps, names(jaxpr.outvars)


class Program:
    """A jaxpr that is equal to any other that computes the same thing."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: Any) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self._key = (_key(jaxpr), jax.tree.structure(outputs))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


class Closure(Node):
    """A function of fixed argument shapes, whose captured arrays are pytree leaves."""

    program: Program = static()
    captured: list[Any]

    def __call__(self, *args: Any) -> Any:
        """Run the program."""
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), results)


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _reachable(value: Any, depth: int = _DEPTH) -> Iterator[Any]:
    """The values that a function reads besides its arguments."""
    for leaf in jax.tree.leaves(value, is_leaf=lambda part: isinstance(part, functools.partial)):
        inside: list[Any]
        if isinstance(leaf, types.FunctionType):
            if (leaf.__module__ or "").partition(".")[0] in ("jax", "fgjax", "numpy"):
                continue
            scope = leaf.__globals__
            inside = [scope[name] for name in _global_names(leaf.__code__) if name in scope]
            for cell in leaf.__closure__ or ():
                try:
                    inside.append(cell.cell_contents)
                except ValueError:  # not assigned yet
                    continue
        elif isinstance(leaf, functools.partial):
            inside = [leaf.func, leaf.args, leaf.keywords]
        elif isinstance(leaf, types.MethodType):
            inside = [leaf.__func__, leaf.__self__]
        elif isinstance(leaf, types.ModuleType | type):
            continue
        elif isinstance(leaf, jax.Array | np.ndarray) or not hasattr(leaf, "__dict__"):
            yield leaf
            continue
        else:
            inside = list(vars(leaf).values())
        if depth:
            yield from _reachable(inside, depth - 1)


def is_array(leaf: Any) -> bool:
    """Whether `trace` takes this leaf as an input of the program."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct) or (
        isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)
    )


def arrays_of(tree: Any) -> list[Any]:
    """The leaves that `trace` takes as inputs of the program."""
    return [leaf for leaf in jax.tree.leaves(tree) if is_array(leaf)]


def _owned(constant: Any) -> Any:
    """A NumPy constant as a JAX array of its own.

    While JAX's converted copy of a NumPy array lives, JAX reuses it even in the other 64-bit mode.
    """
    if not isinstance(constant, np.ndarray):
        return constant
    with jax.core.eval_context():
        return jax.device_put(np.array(constant))


def _is_integer(leaf: Any) -> bool:
    """Whether it is one integer on the host, such as could set a shape."""
    return type(leaf) is int or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.ndim == 0 and leaf.dtype.kind in "iu"
    )


def _closure(function: Callable[..., Any], arrays: list[Any]) -> Closure:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*arrays)
    jaxpr = closed.jaxpr  # rebuilt, because newer versions of JAX keep the constants in it
    parts = jaxpr.constvars, jaxpr.invars, jaxpr.outvars, jaxpr.eqns, jaxpr.effects
    program = Program(core.Jaxpr(*parts, debug_info=jaxpr.debug_info), outputs)
    return Closure(program, [_owned(x) for x in closed.consts])


def trace(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Closure:
    """`function` as a `Closure` over the arrays and numbers in `args`; other leaves are fixed.

    A function is traced again only when the argument types, or a value that it reads from an
    enclosing scope, have changed. `jax.jit` would quietly keep the old value. Integers are fixed
    too if the function cannot be traced otherwise, as when one is the bound of a slice.
    """
    if isinstance(function, Closure):
        return function
    leaves, structure = jax.tree.flatten((args, kwargs))
    kinds = tuple(
        (leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf))
        if is_array(leaf)
        else _key(leaf)
        for leaf in leaves
    )
    settings = (jax.enable_x64.value, jax.default_matmul_precision.value)
    signature = (structure, kinds, settings)
    try:
        known = _traces.setdefault(function, {})
    except TypeError:  # unhashable, or not weakly referable
        known = {}
    integers = tuple((i, int(leaf)) for i, leaf in enumerate(leaves) if _is_integer(leaf))
    for key in (signature, ()), (signature, integers):
        if key in known and known[key][0] == _key(list(_reachable(function))):
            return known[key][1]

    def traced(fixed: tuple[tuple[int, int], ...]) -> Closure:
        def of_arrays(*arrays: Any) -> Any:
            supply = iter(arrays)
            inputs = [next(supply) if is_array(x) else x for x in leaves]
            for index, value in fixed:  # still an input, so that callers need not know
                inputs[index] = value
            args, kwargs = jax.tree.unflatten(structure, inputs)
            return function(*args, **kwargs)

        closure, read = _closure(of_arrays, arrays_of(leaves)), list(_reachable(function))
        if not is_traced((closure, read)):
            known[signature, fixed] = (_key(read), closure)
        return closure

    if integers:
        # Code refuses a tracer with errors of many types. Any other fault is raised again below.
        with contextlib.suppress(Exception):
            return traced(())
    return traced(integers)
