"""A program that XLA has scheduled, in which runs of instructions can be moved into calls.

The field numbers are those of XLA's `hlo.proto` and `xla_data.proto`, where they never change.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence

from fgjax.base.protobuf import Fields, Message, packed, written

# The fields of a module, of a computation, of an instruction, of a shape, and of a map's entry.
# Those of the smaller messages, which are each used once, stand as numbers.
_COMPUTATIONS, _ENTRY, _SCHEDULE = 3, 6, 7
_NAME, _INSTRUCTIONS, _SIGNATURE, _NUMBER, _ROOT = 1, 2, 4, 5, 6
_OPCODE, _SHAPE, _METADATA, _PARAMETER, _FUSION_KIND, _INDEX = 2, 3, 7, 9, 11, 13
_DOT_AXES, _ID, _OPERANDS, _AFTER, _CALLEES, _CONFIG, _ATTRIBUTES = 30, 35, 36, 37, 38, 43, 68
_DTYPE, _DIMENSIONS, _ELEMENTS = 2, 3, 4
_KEY, _VALUE = 1, 2

F32, F64, TUPLE = 11, 12, 13  # dtypes
_LOCAL_BITS = 32  # of an instruction's id; those above are its computation's number


class Instruction:
    """One operation. It comes `after` those that read what it overwrites."""

    def __init__(self, data: bytes) -> None:
        self.data, self.message = data, Message(data)
        self.opcode = self.message.one(_OPCODE).decode()
        self.id, self.callees = self.message.integer(_ID), self.message.integers(_CALLEES)

    operands = functools.cached_property(lambda self: self.message.integers(_OPERANDS))
    after = functools.cached_property(lambda self: self.message.integers(_AFTER))
    shape = property(lambda self: self.message.one(_SHAPE))  # with the dtype and the layout
    dtype = property(lambda self: Message(self.shape).integer(_DTYPE))
    dimensions = property(lambda self: Message(self.shape).integers(_DIMENSIONS))
    batch_axes = property(lambda self: Message(self.message.one(_DOT_AXES)).integers(3))
    metadata = property(lambda self: self.message.one(_METADATA))
    fusion_kind = property(lambda self: self.message.one(_FUSION_KIND))
    is_partitioned = property(lambda self: b'partitions":["' in self.message.one(_CONFIG))
    attributes = property(lambda self: self.message.one(_ATTRIBUTES))


class Module:
    """The computations, by number, and the order of each one's instructions."""

    def __init__(self, data: bytes) -> None:
        self._message = message = Message(data)
        self.entry = message.integer(_ENTRY)
        self._computations = {Message(x).integer(_NUMBER): x for x in message.each(_COMPUTATIONS)}
        entries = map(Message, Message(message.one(_SCHEDULE)).each(1))
        self.orders = {x.integer(_KEY): Message(x.one(_VALUE)).integers(1) for x in entries}
        self._numbers = itertools.count(max(self._computations) + 1)
        self._callees: dict[int, list[bytes]] = {}  # the new ones, by their caller

    def instructions(self, number: int) -> dict[int, Instruction]:
        """Those of a computation, by id."""
        found = map(Instruction, Message(self._computations[number]).each(_INSTRUCTIONS))
        return {each.id: each for each in found}

    def outline(
        self, number: int, steps: Sequence[Instruction | list[Instruction]], marks: dict[str, str]
    ) -> None:
        """Give a computation these steps. Each list among them becomes a call with these marks."""
        computation = Message(self._computations[number])
        runs = [step for step in steps if isinstance(step, list)]
        known = {x.id: x for step in steps for x in (step if isinstance(step, list) else [step])}
        owners = {n: n for n in known}  # an instruction's own id, or that of its call
        owners |= {x.id: call for call, run in enumerate(runs, max(known) + 1) for x in run}
        shared = {n for x in known.values() for n in x.operands if owners[n] != owners[x.id]}
        shared.add(computation.integer(_ROOT))
        entries = [written({_KEY: k.encode(), _VALUE: v.encode()}) for k, v in marks.items()]

        def after(run: list[Instruction]) -> bytes:
            return packed(sorted({owners[n] for x in run for n in x.after} - {owners[run[0].id]}))

        new = {}
        for step in steps:
            if not isinstance(step, list):
                changes = {_AFTER: after([step])}
                new[step.id] = step.message.written(changes) if step.after else step.data
                continue
            call, results = owners[step[0].id], [x for x in step if x.id in shared]
            given = dict.fromkeys(n for x in step for n in x.operands if owners[n] != call)
            callee = self._callee(number, [known[n] for n in given], step, results)
            more: Fields = {
                _CALLEES: packed([callee]),
                _AFTER: after(step),
                _ATTRIBUTES: written({1: entries}),
                _METADATA: step[-1].metadata,
            }
            new[call] = _made(call, b"call", _tuple_of(results), given, more)
            for at, x in enumerate(results):  # each keeps its id, so its readers do not change
                new[x.id] = _made(x.id, b"get-tuple-element", x.shape, [call], {_INDEX: at})
        self.orders[number] = list(new)
        self._computations[number] = computation.written({_INSTRUCTIONS: list(new.values())})

    def _callee(
        self,
        caller: int,
        given: list[Instruction],
        run: list[Instruction],
        results: list[Instruction],
    ) -> int:
        """The number of a new computation, from the given values to a tuple of the results."""
        number, shape, inside = next(self._numbers), _tuple_of(results), {x.id for x in run}
        ids = {x.id: number << _LOCAL_BITS | at for at, x in enumerate(given + run)}
        root = number << _LOCAL_BITS | len(ids)
        body = [
            _made(ids[x.id], b"parameter", x.shape, (), {_PARAMETER: at})
            for at, x in enumerate(given)
        ]
        for x in run:
            operands, after = (ids[n] for n in x.operands), (ids[n] for n in x.after if n in inside)
            body.append(
                x.message.written(
                    {_ID: ids[x.id], _OPERANDS: packed(operands), _AFTER: packed(after)}
                )
            )
        body.append(_made(root, b"tuple", shape, [ids[x.id] for x in results], {}))
        shapes, names = [x.shape for x in given], [_name(ids[x.id]) for x in given]
        fields: Fields = {
            _NAME: b"joined.%d" % number,
            _INSTRUCTIONS: body,
            _SIGNATURE: written({1: shapes, 2: shape, 3: names}),
            _NUMBER: number,
            _ROOT: root,
        }
        self._callees.setdefault(caller, []).append(written(fields))
        self.orders[number] = [*ids.values(), root]
        return number

    def __bytes__(self) -> bytes:
        computations: list[bytes] = []
        for number, data in self._computations.items():  # a callee comes before its caller
            computations += *self._callees.get(number, ()), data
        orders = self.orders.items()
        entries = [written({_KEY: n, _VALUE: written({1: packed(ids)})}) for n, ids in orders]
        return self._message.written(
            {_COMPUTATIONS: computations, _SCHEDULE: written({1: entries})}
        )


def _name(id: int) -> bytes:
    return b"joined_%x" % id


def _made(id: int, opcode: bytes, shape: bytes, operands: Iterable[int], more: Fields) -> bytes:
    fields: Fields = {_NAME: _name(id), _OPCODE: opcode, _SHAPE: shape, _ID: id}
    return written({**fields, _OPERANDS: packed(operands), **more})


def _tuple_of(instructions: list[Instruction]) -> bytes:
    return written({_DTYPE: TUPLE, _ELEMENTS: [each.shape for each in instructions]})
