"""One member of a batch as a traced program, and how many members fit in a tile."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.closures import Closure, is_array, trace
from fgjax.base.compiling import is_plain_call
from fgjax.base.fingerprints import is_own_call
from fgjax.base.limits import size_in_bytes
from fgjax.base.node import Node, static
from fgjax.base.programs import inner_programs
from fgjax.base.tiling import CACHE_BYTES, COPIES, WIDEST_CPU_TILE, width_for
from fgjax.base.unstable import JaxprEqn, Var
from fgjax.base.vectors import PyTree
from fgjax.batching.deferring import without_fallbacks
from fgjax.batching.memory import member_bytes
from fgjax.batching.sparse import packed, unpacked

ACCELERATOR_BYTES = 2**30  # of working memory for one tile
_HEADROOM = 2  # XLA also copies arrays, to change their layout and to hand them to loops
_SHORT_BYTES = 128  # two of the widest registers: a shorter loop would be mostly its remainder


class Member(Node):
    """The batched function, of one member's mapped arrays."""

    closure: Closure
    shared: list[Any]  # the program's inputs, with None where one is mapped
    axes: tuple[int, ...] = static()
    defers: bool = static(default=False)  # whether to give `without_fallbacks`' pair

    def __call__(self, mapped: list[Any]) -> PyTree:
        """Run one member."""
        own = iter(mapped)
        inputs = [next(own) if x is None else x for x in self.shared]
        return without_fallbacks(self.closure, inputs) if self.defers else self.closure(inputs)

    def size(self, mapped: list[Any]) -> int:
        """The length of the batch."""
        return mapped[0].shape[self.axes[0]]

    def leading(self, mapped: list[Any]) -> list[Any]:
        """The arrays with the batch as their first axis."""
        return [jnp.moveaxis(x, axis, 0) for x, axis in zip(mapped, self.axes, strict=True)]

    def with_leading_axes(self) -> "Member":
        """The member for arrays that `leading` has rearranged."""
        return self._replace(axes=(0,) * len(self.axes))


def member_of(
    fn: Callable[..., Any], in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Member, list[Any]]:
    """Trace `fn` for one member, and list the mapped arrays. Keywords map over their first axis."""
    args, kwargs = packed((args, kwargs))
    leaves, structure = jax.tree.flatten((args, kwargs))
    try:
        prefix = (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0)
        spread = jax.tree.broadcast(prefix, (args, kwargs), is_leaf=lambda axis: axis is None)
        axes: list[Any] = []
        jax.tree.map(lambda _, axis: axes.append(axis), (args, kwargs), spread)
    except ValueError as error:
        raise ValueError(
            f"`in_axes` must be an integer, or a tuple with an entry for each of the {len(args)} "
            f"positional arguments. Found {in_axes!r}. Keyword arguments are always mapped over "
            "axis 0, so pass a shared one by position."
        ) from error
    examples, shared, mapped = [], [], []
    for leaf, axis in zip(leaves, axes, strict=True):
        if axis is None:
            examples.append(leaf)
            shared += [leaf] if is_array(leaf) else []
            continue
        if not -np.ndim(leaf) <= axis < np.ndim(leaf):
            raise ValueError(
                f"`in_axes` maps axis {axis} of an argument of shape {np.shape(leaf)}. "
                "Convert a list of numbers to an array with `jnp.array`. For an argument that all "
                "members share, pass it by position and use None."
            )
        kind, axis = jax.typeof(leaf), axis % leaf.ndim
        shape = kind.shape[:axis] + kind.shape[axis + 1 :]
        examples.append(jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type))
        shared.append(None)
        mapped.append((leaf, axis))
    lengths = sorted({leaf.shape[axis] for leaf, axis in mapped})
    if len(lengths) != 1:
        raise ValueError(
            f"`in_axes` must map at least one argument, and all to one length. Found {lengths}."
        )

    def one_member(args: tuple[Any, ...], kwargs: dict[str, Any]) -> PyTree:
        return packed(fn(*unpacked(args), **unpacked(kwargs)))

    order = 0 if is_plain_call() else None  # nothing differentiates a plain call
    closure = trace(one_member, *jax.tree.unflatten(structure, examples), order=order)
    member = Member(closure, shared, tuple(axis for _, axis in mapped))
    return member, [leaf for leaf, _ in mapped]


def _variable_bytes(eqns: Iterable[JaxprEqn]) -> Iterator[int]:
    """The size of the variable of each solve or derivative, even within the user's `jit`."""
    for eqn in eqns:
        if is_own_call(eqn):
            yield from (size_in_bytes(x.aval) for x in eqn.outvars[:1])
            continue
        yield from _variable_bytes(each for jaxpr in inner_programs(eqn) for each in jaxpr.eqns)


def has_long_vectors(member: Member) -> bool:
    """Whether the member's first solve has enough variables to fill a CPU's widest registers."""
    return next(_variable_bytes(member.closure.program.jaxpr.eqns), 0) > _SHORT_BYTES


def _working_bytes(member: Member) -> int:
    """Roughly the memory that one member reads in a round: its largest array, and loop state."""
    jaxpr = member.closure.program.jaxpr
    inputs = jaxpr.invars[-len(member.shared) :]
    own = {x for x, shared in zip(inputs, member.shared, strict=True) if shared is None}
    state = 0
    for eqn in jaxpr.eqns:
        if any(isinstance(x, Var) and x in own for x in eqn.invars):
            own.update(eqn.outvars)
            state = max([state, *_variable_bytes([eqn])])
    return max(size_in_bytes(x.aval) for x in own) + COPIES * state


def tile_for(member: Member, size: int, platform: str) -> int:
    """The widest tile that fits a CPU's cache or an accelerator's budget, evened over `size`."""
    if platform == "cpu":
        return width_for(size, _working_bytes(member), CACHE_BYTES, 1, WIDEST_CPU_TILE)
    jaxpr, varies = member.closure.program.jaxpr, [x is None for x in member.shared]
    needed = member_bytes(jaxpr, [False] * (len(jaxpr.invars) - len(varies)) + varies)
    return width_for(size, _HEADROOM * needed, ACCELERATOR_BYTES, 1, np.inf)
