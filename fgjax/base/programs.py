"""Which derivatives a traced function has, and how to make it quicker to compile."""

import dataclasses
import functools
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base.precision import Decorated
from fgjax.base.unstable import Jaxpr, JaxprEqn, Literal, dce_jaxpr, eval_jaxpr, jaxprs_in_params

Map = Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function, from the arrays that it closed over to the leaves of its result."""

    jaxpr: Jaxpr

    def __call__(self, *arrays: jax.Array) -> list[jax.Array]:
        """Run it."""
        return eval_jaxpr(self.jaxpr, [], *arrays)


def opened(function: Callable[[], Any]) -> tuple[Program, list[jax.Array], Callable[[Any], Any]]:
    """A function's program, its arrays, and the map from the leaves to its result.

    A batching rule sees only operands, so it needs this form.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    restore = functools.partial(jax.tree.unflatten, jax.tree.structure(shapes))
    # Traced again with the arrays as inputs, since newer JAX would keep them alive in the program.
    program = jax.make_jaxpr(lambda *arrays: eval_jaxpr(closed.jaxpr, arrays))(*closed.consts)
    return Program(program.jaxpr), list(closed.consts), restore


def equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a program, those of its loops and calls included."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def interpreted(
    program: Jaxpr, arrays: Sequence[Any], run: Callable[[JaxprEqn, list[Any]], list[Any]]
) -> list[Any]:
    """A program's results for its constants and inputs, where `run` evaluates each equation."""
    values = dict(zip([*program.constvars, *program.invars], arrays, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in program.eqns:
        with equation.ctx.manager:
            values.update(zip(equation.outvars, run(equation, read(equation.invars)), strict=True))
    return read(program.outvars)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """Those of an equation's loops, branches and calls, and of a detached derivative rule."""
    detached = (each.jaxpr for each in equation.params.get("programs", ()))
    return [*jaxprs_in_params(equation.params), *detached]


def _reads_point(function: Callable[..., Any], x: jax.Array) -> bool | None:
    try:
        program = jax.make_jaxpr(function)(x, x).jaxpr
    except (TypeError, ValueError, NotImplementedError):  # JAX's ways of saying "no rule"
        return None
    needed, reads = dce_jaxpr(program, [True] * len(program.outvars))
    # Forward mode through `custom_vjp` leaves this mark, and fails only when it is compiled.
    runs = all(equation.primitive.name != "custom_lin" for equation in equations(needed))
    return reads[0] if runs else None


def forward_derivative_varies(function: Map, x: jax.Array) -> bool | None:
    """Whether the linearisation of a map between vectors reads the point; None if it has none."""
    return _reads_point(lambda x, v: jax.linearize(function, x)[1](v), x)


def has_reverse_derivative(function: Map, x: jax.Array) -> bool:
    """Whether a map from vectors to vectors of the same length has a reverse-mode derivative."""
    return _reads_point(lambda x, v: jax.vjp(function, x)[1](v), x) is not None


def inlined(function: Decorated) -> Decorated:
    """A helper that a solve calls many times, traced once a shape and copied into each caller."""
    return typing.cast(Decorated, jax.jit(function, inline=True))


def unnested(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """A function of `jnp` without its nested call, of which a solve would compile hundreds."""

    def plain(*args: Any, **kwargs: Any) -> jax.Array:
        with jax.disable_jit():
            return function(*args, **kwargs)

    return inlined(plain)


def isolated(function: Callable[[Any], Any], x: Any, always: jax.Array | None = None) -> Any:
    """`function(x)` behind a branch that is always taken.

    That keeps XLA from fusing the caller's arithmetic into each of the function's many kernels.
    """
    always = jax.lax.optimization_barrier(jnp.asarray(True)) if always is None else always
    shapes = jax.eval_shape(function, x)
    return jax.lax.cond(always, function, lambda _: jax.tree.map(jnp.zeros_like, shapes), x)
