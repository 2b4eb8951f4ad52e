"""The limit on memory that a request may ask for."""

import math

import jax

from fgjax.base.vectors import PyTree

MAX_BYTES = 4 * 2**30


def size_in_bytes(tree: PyTree) -> int:
    """The memory of arrays, or of their shapes and dtypes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def refuse_above(needed: int, limit: int, what: str, cure: str) -> None:
    """Raise before anything is allocated if `needed` bytes exceed the limit."""
    if needed > limit:
        raise ValueError(
            f"{what} would take {needed / 2**30:.3g} GiB, above the limit of "
            f"{limit / 2**30:.3g} GiB. {cure}, or raise `max_bytes`."
        )
