"""The wire format of protocol buffers, in which XLA hands a program to a compiler pass."""

from collections.abc import Iterable, Mapping
from typing import Any

Fields = Mapping[int, int | bytes | list[bytes]]  # by number

_INTEGER, _BYTES = 0, 2  # wire types
_WIDTHS = {1: 8, 5: 4}  # of the other wire types


class Message:
    """A message, read one level deep. Fields that nobody asks for are written back as they were."""

    def __init__(self, data: bytes = b"") -> None:
        self.values: dict[int, list[Any]] = {}  # by tag, which is a field's number and wire type
        at, value = 0, 0
        while at < len(data):
            tag, at = _integer_at(data, at)
            value, at = (_WIDTHS[tag & 7], at) if tag & 7 in _WIDTHS else _integer_at(data, at)
            if tag & 7 == _INTEGER:
                self.values.setdefault(tag, []).append(value)
            else:
                self.values.setdefault(tag, []).append(data[at : at + value])
                at += value

    def integer(self, field: int) -> int:
        """An integer field."""
        return self.values.get(field << 3 | _INTEGER, [0])[-1]

    def each(self, field: int) -> list[bytes]:
        """A repeated field of strings or messages."""
        return self.values.get(field << 3 | _BYTES, [])

    def one(self, field: int) -> bytes:
        """A string or a message."""
        return b"".join(self.each(field))

    def integers(self, field: int) -> list[int]:
        """A repeated field of integers."""
        data, at, found = self.one(field), 0, []
        while at < len(data):
            value, at = _integer_at(data, at)
            found.append(value)
        return found

    def written(self, changes: Fields) -> bytes:
        """The message, with other values in some fields."""
        values, parts = dict(self.values), []
        for field, new in changes.items():
            tag = field << 3 | (_INTEGER if isinstance(new, int) else _BYTES)
            values[tag] = new if isinstance(new, list) else [new]
        for tag, repeated in values.items():
            for value in repeated:
                if tag & 7 == _INTEGER:
                    parts.append(packed((tag, value)))
                else:
                    parts += packed((tag, len(value)) if tag & 7 == _BYTES else (tag,)), value
        return b"".join(parts)


def written(fields: Fields) -> bytes:
    """A new message."""
    return Message().written(fields)


def packed(integers: Iterable[int]) -> bytes:
    """Integers, at seven bits to a byte."""
    data = bytearray()
    for value in integers:
        while value > 0x7F:
            data.append(value & 0x7F | 0x80)
            value >>= 7
        data.append(value)
    return bytes(data)


def _integer_at(data: bytes, at: int) -> tuple[int, int]:
    """The integer that starts there, and where it ends."""
    value = shift = 0
    while (byte := data[at]) > 0x7F:
        value, shift, at = value | (byte & 0x7F) << shift, shift + 7, at + 1
    return value | byte << shift, at + 1
