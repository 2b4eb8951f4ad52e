"""Python functions as pytrees: a traced program, and the arrays that it closes over as leaves.

This makes closed-over arrays differentiable, and lets equal programs share one compilation. Nothing
is remembered about a function: it is traced on every call, so it is always read as it is now.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fgjax.base.affine import is_affine
from fgjax.base.compiling import is_plain_call
from fgjax.base.detaching import Program, detached
from fgjax.base.node import Node, static
from fgjax.base.unstable import eval_context
from fgjax.base.vectors import PyTree

# How often a traced function can be differentiated through a hand-written rule. A solve takes
# second derivatives, and so does its derivative. Each further order of that takes one more.
PLAIN_ORDER = 2
TRANSFORMED_ORDER = 4


class Closure(Node):
    """A function of fixed argument shapes, whose captured arrays are pytree leaves."""

    program: Program = static()
    structure: Any = static()  # of the result
    captured: list[Any]

    def __call__(self, *args: Any) -> Any:
        """Run the program."""
        return self.structure.unflatten(self.program(self.captured, *jax.tree.leaves(args)))

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of the result."""
        kinds: list[Any] = [x.aval for x in self.program.jaxpr.outvars]
        return self.structure.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds)

    def is_affine(self, x: PyTree) -> bool:
        """Whether it is affine in its one argument. JAX remembers the answer for each program."""
        return bool(_one_item_if_affine.eval_shape(self, x))


@jax.jit
def _one_item_if_affine(function: Closure, x: PyTree) -> list[None]:
    return [None] * is_affine(function, x)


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

    While JAX's converted copy of a NumPy array lives, JAX reuses it, even after the array changes.
    """
    if not isinstance(constant, np.ndarray):
        return constant
    with eval_context():
        return jax.device_put(np.array(constant))


def _is_integer(leaf: Any) -> bool:
    """Whether it is one integer on the host, such as could set a shape."""
    return type(leaf) is int or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.ndim == 0 and leaf.dtype.kind in "iu"
    )


def trace(function: Callable[..., Any], /, *args: Any, order: int | None = None) -> Closure:
    """`function` as a `Closure` over the arrays and numbers in `args`; other leaves are fixed.

    Integers are fixed too if the function cannot be traced otherwise, as when one is the bound of a
    slice. `order` is the most derivatives that will be taken of the result.
    """
    if isinstance(function, Closure):
        return function
    if order is None:
        order = PLAIN_ORDER if is_plain_call() else TRANSFORMED_ORDER
    leaves, structure = jax.tree.flatten(args)

    def traced(fixed: dict[int, int]) -> Closure:
        def of_arrays(*arrays: Any) -> Any:  # a new function, which JAX has never traced
            supply = iter(arrays)
            inputs = [next(supply) if is_array(x) else x for x in leaves]
            # A fixed integer is still an input, so that callers need not know.
            inputs = [fixed.get(i, x) for i, x in enumerate(inputs)]
            return function(*jax.tree.unflatten(structure, inputs))

        closed, outputs = jax.make_jaxpr(of_arrays, return_shape=True)(*arrays_of(leaves))
        program, constants = detached(closed, order)
        return Closure(program, jax.tree.structure(outputs), list(map(_owned, constants)))

    integers = {i: int(leaf) for i, leaf in enumerate(leaves) if _is_integer(leaf)}
    if integers:
        # Code refuses a tracer with errors of many types. Any other fault is raised again below.
        with contextlib.suppress(Exception):
            return traced({})
    return traced(integers)
