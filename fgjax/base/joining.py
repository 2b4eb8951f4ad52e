"""A compiler pass that joins the consecutive kernels of a solve on a CPU.

A Newton step is hundreds of kernels on short vectors, and XLA takes as long to start each as to run
it. It can compile a marked call as one kernel, as it does for its own small loops. The pass runs
once XLA has fused and scheduled a program, and moves each run of a solve's small instructions that
need no library into such a call. The instructions and their order stay the same.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from fgjax.base import hlo
from fgjax.base.platforms import platform
from fgjax.base.unstable import add_cpu_pass, remove_cpu_pass

_SCOPE = "fgjax_solve"  # in the name of every operation that may be joined
_STARTING = threading.Lock()
_MARK = "xla_cpu_small_call"
_LARGEST = 2**28  # bytes: a larger program is mostly constants, which the pass would copy
_MOST_ENTRIES = 2**13  # a longer kernel is worth its start, and XLA may give it several cores
_MOST_JOINED = 16  # kernels in one: LLVM's time grows faster than the loops in a function
_FREE = frozenset({"bitcast", "constant", "get-tuple-element", "parameter", "tuple"})  # no kernels
_CONTROL = frozenset({"call", "conditional", "while"})
# Any other opcode stays apart, so one that a new XLA adds does no harm.
ARITHMETIC = frozenset(
    """abs add and bitcast-convert broadcast ceil clamp compare concatenate convert copy cosine
    divide dynamic-slice dynamic-update-slice exponential exponential-minus-one floor gather iota
    is-finite log log-plus-one maximum minimum multiply negate not or pad power reduce
    reduce-precision reduce-window remainder reshape reverse round-nearest-even rsqrt select
    shift-left shift-right-arithmetic shift-right-logical sign sine slice sqrt subtract tanh
    transpose xor""".split()  # noqa: SIM905
)


@contextlib.contextmanager
def joining() -> Iterator[None]:
    """The operations that are traced in this context will be joined, if they run on a CPU."""
    if platform() != "cpu":
        yield
        return
    with _STARTING:
        _start()
    with jax.named_scope(_SCOPE):
        yield


@functools.cache
def _start() -> None:
    """Add the pass, unless the user has declined it or this XLA cannot compile what it writes."""
    if os.environ.get("FGJAX_JOIN_KERNELS") != "0" and add_cpu_pass(_SCOPE, joined):
        with ThreadPoolExecutor(1) as thread:  # which has none of the caller's meshes and modes
            if thread.submit(_compile_an_example).exception() is not None:
                remove_cpu_pass(_SCOPE)


def _compile_an_example() -> None:
    @jax.named_scope(_SCOPE)
    def example(matrix: jax.Array) -> jax.Array:
        return jax.lax.while_loop(lambda x: x[0] < 1, lambda x: jnp.exp(matrix @ x), matrix[0])

    with jax.disable_jit(False), jax.default_device("cpu"):
        jax.jit(example).lower(jax.ShapeDtypeStruct((64, 64), jnp.float32)).compile()


def joined(program: bytes) -> bytes | None:
    """A scheduled program with the kernels of its solves joined, or None if it has no solve."""
    if len(program) > _LARGEST or _SCOPE.encode() not in program:
        return None
    joiner = _Joiner(hlo.Module(program))
    joiner.join(joiner.module.entry, is_ours=False)
    return bytes(joiner.module)


class _Joiner:
    def __init__(self, module: hlo.Module) -> None:
        self.module, self.seen = module, set[int]()
        self.kernels_in = functools.cache(self._kernels_in)

    def _kernels_in(self, computation: int) -> float:
        known = self.module.instructions(computation)
        return sum(self._kernels(each, known) for each in known.values())

    def _kernels(self, each: hlo.Instruction, known: dict[int, hlo.Instruction]) -> float:
        """How many kernels it would add to a run, without copies; inf if it must stay apart."""
        if not self._may_join(each, known):
            return math.inf
        inner = sum(map(self.kernels_in, each.callees))
        if each.opcode in _CONTROL or inner == math.inf:
            return inner
        return each.opcode not in _FREE and each.opcode != "copy"

    def _may_join(self, each: hlo.Instruction, known: dict[int, hlo.Instruction]) -> bool:
        """Whether it is small, and needs no library."""
        if each.opcode in _FREE:
            return True
        arrays = [each, *(known[n] for n in each.operands)] if each.opcode == "dot" else [each]
        shapes = [x.dimensions for x in arrays]
        if max(map(math.prod, shapes)) > _MOST_ENTRIES or each.is_partitioned:
            return False
        if each.opcode == "dot":
            is_real = {x.dtype for x in arrays} in ({hlo.F32}, {hlo.F64})
            has_vector = len(shapes[0]) < 2 or 1 in shapes[0]
            return is_real and has_vector and max(map(len, shapes)) <= 2 and not each.batch_axes
        if each.opcode == "fusion":
            return each.fusion_kind != b"kCustom" and each.dtype != hlo.TUPLE
        return each.opcode in ARITHMETIC or each.opcode in _CONTROL

    def join(self, computation: int, is_ours: bool) -> None:
        """Join a computation's runs, and those in the loops and branches that stay apart."""
        if computation in self.seen:
            return
        self.seen.add(computation)
        known = self.module.instructions(computation)
        steps: list[Any] = []
        run: dict[int, hlo.Instruction] = {}
        counts: list[float] = []  # of the kernels of each instruction in the run

        def belongs(each: hlo.Instruction) -> bool:
            return is_ours or _SCOPE.encode() in each.metadata

        def end_run() -> None:
            kernels = [each for each in run.values() if each.opcode not in _FREE]
            gains = len(kernels) > 1 or any(each.opcode in _CONTROL for each in kernels)
            is_joined = gains and any(map(belongs, kernels))
            steps.extend([list(run.values())] if is_joined else run.values())
            run.clear()
            counts.clear()

        for each in (known[n] for n in self.module.orders[computation]):
            is_added_by_xla = each.opcode in _FREE or not each.metadata
            count = self._kernels(each, known) if is_added_by_xla or belongs(each) else math.inf
            if sum(counts) + count > _MOST_JOINED:
                end_run()
            if each.opcode in _FREE and run.keys().isdisjoint(each.operands + each.after):
                steps.append(each)  # ahead of the run, since XLA aborts on an unread operand
            elif count <= _MOST_JOINED:
                run[each.id] = each
                counts.append(count)
            else:
                steps.append(each)
                if each.opcode in _CONTROL and _MARK.encode() not in each.attributes:
                    for callee in each.callees:
                        self.join(callee, belongs(each))
        end_run()
        self.module.outline(computation, steps, {_MARK: "true"})
