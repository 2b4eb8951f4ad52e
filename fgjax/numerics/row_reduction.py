"""Linear equations made orthonormal, with their redundant rows found and checked."""

import functools
from types import ModuleType
from typing import Any

import numpy as np

from fgjax.numerics.factors import in_turn
from fgjax.numerics.generic import generic_array

_NOISE = 4  # roundings, for each root of the size, below which a singular value is 0
_PROBES = 8  # random vectors that estimate how the rounding of some rows reaches the others


def reduce_rows(A: Any, b: Any, eps: float, xp: ModuleType) -> tuple[Any, Any]:
    """A matrix W that makes the rows of WA orthonormal or zero, and how far Ax = b is from holding.

    That mismatch is the worst row's, in units of what rounding explains in that row, so a large
    row cannot hide a contradiction between small ones. `xp` is NumPy or `jax.numpy`.
    """
    A, b = (xp.where(xp.isfinite(x), x, 0) for x in (A, b))
    sizes = xp.max(xp.abs(A), axis=1, initial=0)
    impossible = xp.any((sizes == 0) & (b != 0))
    sizes = xp.where(sizes == 0, 1, sizes)  # so that a small row is not taken for rounding
    A, b = A / sizes[:, None], b / sizes
    svd = functools.partial(xp.linalg.svd, full_matrices=False)
    U, singular, Vt = svd(A) if xp is np else in_turn(svd)(A)
    noise = _NOISE * eps * max(A.shape) ** 0.5
    kept = singular > noise * xp.max(singular, initial=0)
    whitening = (kept / xp.where(kept, singular, 1))[:, None] * U.T

    def unmet(values: Any) -> Any:
        """The part of the values that no x can give."""
        return values - (U * kept[None, :]) @ (U.T @ values)

    unit = xp.max(xp.abs(b), initial=np.finfo(b.dtype).tiny)
    b = b / unit
    x = (whitening @ b) @ Vt
    residual, terms = b - A @ x, xp.abs(A) @ xp.abs(x) + xp.abs(b)
    probes = terms[:, None] * generic_array((len(b), _PROBES)).astype(b.dtype)
    from_others = xp.sqrt(xp.mean(unmet(probes) ** 2, axis=1))
    # Data that was computed carries more than one rounding, and may hold noise in place of 0.
    allowed = max(_NOISE * noise, eps ** (2 / 3)) * (terms + from_others + xp.linalg.norm(residual))
    allowed += noise / xp.maximum(unit, 1) + np.finfo(b.dtype).tiny
    mismatch = xp.max(xp.abs(unmet(residual)) / allowed, initial=0)
    return whitening / sizes[None, :], xp.where(impossible, xp.inf, mismatch)
