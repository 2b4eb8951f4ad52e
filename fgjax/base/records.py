"""The `record` argument: which figures a run keeps of each round."""

from collections.abc import Iterable, Mapping

from fgjax.base.limits import refuse_above, size_in_bytes
from fgjax.base.vectors import PyTree


def as_record(
    record: Iterable[str], rows: Mapping[str, PyTree], rounds: int, max_bytes: int
) -> tuple[str, ...]:
    """The keys asked for, checked against `rows`, which has an example of each figure."""
    if not isinstance(record, Iterable):
        raise TypeError(f"`record` must be a list of keys out of {tuple(rows)}. Found {record!r}.")
    record = (record,) if isinstance(record, str) else tuple(record)
    if unknown := [key for key in record if key not in rows]:
        raise ValueError(f"`record` has the unknown keys {unknown}. Choose from {tuple(rows)}.")
    needed = rounds * sum(size_in_bytes(rows[key]) for key in record)
    refuse_above(needed, max_bytes, "`record`", "Record less, play fewer rounds")
    return record
