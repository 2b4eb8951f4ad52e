"""Where a kernel's factors are kept, when it is not cut into its squarest matrix.

A checkpoint opens only into arrays of its own shapes, and every release gives a kernel the arrays
of its squarest cut. So the factors of another cut are packed into those. They are Hermitian, and
one triangle of each is enough. They are negated, which tells them from the squarest cut's own:
the first entry is on a factor's diagonal in both.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.optim.orthogonal import adjoint
from fgjax.optim.preconditioners import Factors, Preconditioner, Shapes


def fitted(preconditioner: Preconditioner, matrix: tuple[int, ...], room: Shapes) -> Preconditioner:
    """The preconditioner with the largest blocks whose factors can be packed into `room`."""
    space = sum(map(math.prod, room.values()))
    while sum(map(_packed_size, preconditioner.shapes(*matrix).values())) > space:
        preconditioner = preconditioner.finer()  # blocks of one entry always fit
    return preconditioner


def is_packed(saved: Factors) -> jax.Array:
    """Whether `packed` wrote these arrays."""
    return saved[min(saved)].real.ravel()[0] < 0


def packed(factors: Factors, room: Shapes) -> Factors:
    """The factors in arrays of the shapes `room`."""
    ordered = (factors[key] for key in _order(room))
    triangles = (factor[(..., *np.tril_indices(factor.shape[-1]))] for factor in ordered)
    vector = -jnp.concatenate([triangle.ravel() for triangle in triangles])
    sizes = [math.prod(room[key]) for key in sorted(room)]
    parts = jax.lax.split(jnp.pad(vector, (0, sum(sizes) - len(vector))), sizes)
    return {key: part.reshape(room[key]) for key, part in zip(sorted(room), parts, strict=True)}


def unpacked(saved: Factors, shapes: Shapes) -> Factors:
    """The factors of these shapes that `packed` was given."""
    vector, factors = -jnp.concatenate([saved[key].ravel() for key in sorted(saved)]), {}
    for key in _order(shapes):
        part, vector = jnp.split(vector, [_packed_size(shapes[key])])
        *grid, side, _ = shapes[key]
        places = np.zeros((side, side), np.int32)
        places[np.tril_indices(side)] = np.arange(side * (side + 1) // 2)
        lower = part.reshape(*grid, -1)[..., places]
        factors[key] = jnp.tril(lower) + adjoint(jnp.tril(lower, -1))
    return factors


def _order(shapes: Shapes) -> list[str]:
    """A root comes first, since its diagonal is never 0."""
    return sorted(shapes, reverse=True)


def _packed_size(shape: tuple[int, ...]) -> int:
    return math.prod(shape[:-1]) * (shape[-1] + 1) // 2
