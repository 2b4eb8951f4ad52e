"""What one run of a compiled program does, from its optimised HLO and a profile of it."""

import collections
import math
import re
from typing import NamedTuple

import jax
from jaxlib._profiler import ProfilerSession

# A CPU would otherwise compile a short loop as one kernel, which a GPU does not.
OPTIONS = {
    "xla_disable_hlo_passes": "small-while-loop-hoisting,cpu-parallel-task-assigner",
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # one kernel at a time
}
LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(.*)")
ARRAY = re.compile(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
READS_A_PART = "dynamic-slice", "gather", "slice"
WRITES_A_PART = {"dynamic-update-slice": 1, "scatter": 2}  # which operand that part is
CUBIC = {"potrf": 1 / 3, "geqrf": 2, "orgqr": 2}  # flops over rows × columns²
SPECTRAL = 10  # the same for an eigenvalue or singular value decomposition


class Operation(NamedTuple):
    arrays: list  # of its result: the bytes of an entry, and the shape
    kind: str
    operands: list
    rest: str

    def callee(self, role):
        return re.search(rf"{role}=%([^\s,]+)", self.rest)[1]


class Kernel(NamedTuple):
    """Its bytes and flops are pairs: what the batch shares, and what each problem adds."""

    launches: int
    bytes: tuple
    flops: tuple
    is_double: bool


class Program:
    """A program for a batch of `count`, a prime that divides no other size in it."""

    def __init__(self, text, count):
        self.count, self.computations, self.operations = count, {}, {}
        for line in text.splitlines():
            if header := re.match(r"(?:ENTRY )?%(\S+) .*{$", line):
                names = self.computations[header[1]] = []
            elif found := LINE.match(line):
                name, result, kind, operands, rest = found.groups()
                arrays = [
                    (int(bits or 8) // 8, [int(n) for n in shape.split(",") if n])
                    for bits, shape in ARRAY.findall(result)
                ]
                operands = re.findall(r"%([^\s,]+)", operands)
                self.operations[name] = Operation(arrays, kind, operands, rest)
                names.append(name)

    def inside(self, operation, role):
        return {name: self.operations[name] for name in self.computations[operation.callee(role)]}

    def _moved(self, operation):
        """The arrays that it reads and writes. Taking or replacing a part moves only that part."""
        inner = self.inside(operation, "calls") if operation.kind == "fusion" else {"": operation}
        given = [name for name, each in inner.items() if each.kind == "parameter"]
        root = written = list(inner.values())[-1]
        if root.kind in WRITES_A_PART:
            written = self.operations[root.operands[WRITES_A_PART[root.kind]]]
        moved = list(written.arrays)
        for name in given or operation.operands:
            users = [each for each in inner.values() if name in each.operands]
            if all(each.kind in READS_A_PART and each.operands[0] == name for each in users):
                moved += [array for each in users for array in each.arrays]
            elif root is written or name != root.operands[0]:
                moved += self.operations[name].arrays
        return moved

    def _flops(self, operation):
        """Those of products and factorisations. Other arithmetic is far below the roofline."""
        if operation.kind == "fusion":
            return sum(map(self._flops, self.inside(operation, "calls").values()))
        routine = re.search(r'"lapack_\w(\w+?)_ffi', operation.rest)
        if not (routine or operation.kind == "dot"):
            return 0
        first, entries = self.operations[operation.operands[0]].arrays[0][1], operation.arrays[0][1]
        if routine:
            factor = 1 if routine[1] == "trsm" else CUBIC.get(routine[1], SPECTRAL)
            return factor * math.prod(entries) * min(first[-2:])
        axes = re.search(r"lhs_contracting_dims={(.*?)}", operation.rest)[1].split(",")
        return 2 * math.prod(entries) * math.prod(first[int(axis)] for axis in axes if axis)

    def _split(self, amount, is_own):
        return (0, amount / self.count) if is_own else (amount, 0)

    def kernel(self, operation, launches, members=1):
        """`members` calls of a library are one launch."""
        moved = self._moved(operation)
        sizes = [members * item * math.prod(shape) for item, shape in moved]
        own = sum(size for size in sizes if size % self.count == 0)
        flops = self._split(members * self._flops(operation), own > 0)
        is_double = any(item == 8 for item, _ in moved)
        return Kernel(launches // members, (sum(sizes) - own, own / self.count), flops, is_double)


def executions(compiled, *arguments):
    """The result, and how often each operation ran."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.enable_hlo_proto = 0, False
    session = ProfilerSession(options)  # `jax.profiler.trace` takes minutes to write its files
    result = jax.block_until_ready(compiled(*arguments))
    planes = jax.profiler.ProfileData.from_serialized_xspace(session.stop()).planes
    names = (event.name for plane in planes for line in plane.lines for event in line.events)
    return result, collections.Counter(names)


def counted(compiled, count, *arguments):
    """The result, the kernels, and the turns of loops and the branches that data decide."""
    program, (result, runs) = Program(compiled.as_text(), count), executions(compiled, *arguments)
    ran = {name: each for name, each in program.operations.items() if runs[name]}
    kernels, turns, in_turn = [], 0, {}
    for loop in (each for each in ran.values() if each.kind == "while"):
        body = program.inside(loop, "body")
        if "known_trip_count" not in loop.rest:
            turns += max(runs[name] for name in body)
        elif f'"n":"{count}"' in loop.rest:  # a CPU hands LAPACK one member at a time
            in_turn |= body
    for name, each in ran.items():
        if name in in_turn and "lapack" in each.rest:
            kernels.append(program.kernel(each, runs[name], count))
        elif name not in in_turn and each.kind not in ("while", "conditional", "call"):
            kernels.append(program.kernel(each, runs[name]))
    branches = sum(runs[name] for name, each in ran.items() if each.kind == "conditional")
    return result, kernels, turns, branches
