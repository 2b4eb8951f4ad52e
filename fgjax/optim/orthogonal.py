"""Evening out a matrix: the lengths of its rows and columns, and its singular values."""

import jax
import jax.numpy as jnp

from fgjax.base.vectors import clip, diagonal_of, ratio, root, where

Array = jax.Array

# Each (a, b, c) maps a singular value s to a·s + b·s³ + c·s⁵. It is the quintic nearest to 1 on the
# range that it is given. The first range is [0.015, 1.03], which rounding cannot escape, and which
# makes a matrix of rank one end at 1. All end within 0.64 of 1; a third would train no faster.
QUINTICS = (7.6838, -20.8307, 14.3572), (3.4089, -2.4608, 0.4763)

_FAINT_LINE = 0.03  # of the mean square: a fainter row or column is not lengthened in full
_OBLONG = 1.5  # the ratio of the sides beyond which the Gram matrix saves arithmetic


def frobenius(matrix: Array) -> Array:
    """The Frobenius norm, with derivative 0 at 0. It compiles faster than `vectors.norm`."""
    return root(jnp.sum(_squared(matrix)))


def _squared(entries: Array) -> Array:
    """The squared magnitude of each entry."""
    return (entries * entries.conj()).real


def adjoint(matrices: Array) -> Array:
    """The conjugate transposes."""
    return matrices.mT.conj()


def identity(matrices: Array) -> Array:
    """Identity matrices, in an array like this one."""
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def equilibrated(matrix: Array) -> Array:
    """Each long line, and then each short one, scaled to a root mean square near 1."""
    for axis in (0, 1) if matrix.shape[0] > matrix.shape[1] else (1, 0):
        squares = jnp.mean(_squared(matrix), axis, keepdims=True)
        squares += _FAINT_LINE * jnp.mean(squares)
        matrix = matrix * jax.lax.rsqrt(where(squares == 0, 1, squares))
    return matrix


def orthogonalised(matrix: Array) -> Array:
    """The matrix with its singular values brought to the order of 1, by two Newton-Schulz steps.

    Its entries must be of a size whose eighth power is a normal float.
    """
    rows, columns = matrix.shape
    if rows > columns:
        return orthogonalised(matrix.T).T
    gram = matrix @ adjoint(matrix)
    square = gram @ gram
    # The scale 1/(Σ s⁸)^⅛ bounds the largest singular value more tightly than the Frobenius norm.
    inverse = ratio(1.0, frobenius(square))
    scaled = root(inverse) * gram
    first = root(root(inverse)), _quintic(QUINTICS[0], scaled, inverse * square), scaled, matrix
    if columns <= _OBLONG * rows:
        found = _directly(*first)
    else:  # an accelerator's rounding would give the Gram matrix negative eigenvalues, which grow
        found = jax.lax.platform_dependent(*first, cpu=_through_gram, default=_directly)
    # Singular values that are alike all miss 1 on the same side. But their squares should add up to
    # the rank, which lies between (Σ s²)²/Σ s⁴ and the shorter side.
    least, size = ratio(_trace(gram) ** 2, _trace(square)), jnp.sum(_squared(found))
    return root(ratio(clip(size, least, rows), size)) * found


def _trace(matrix: Array) -> Array:
    return jnp.sum(diagonal_of(matrix).real)


def _quintic(weights: tuple[float, ...], gram: Array, square: Array) -> Array:
    """What one iteration multiplies X by, from XXᴴ and its square."""
    return weights[0] * identity(gram) + weights[1] * gram + weights[2] * square


def _directly(scale: Array, factor: Array, _: Array, matrix: Array) -> Array:
    """Both iterations, from X's scale and the first one's factor."""
    matrix = (scale * factor) @ matrix
    gram = matrix @ adjoint(matrix)
    return _quintic(QUINTICS[1], gram, gram @ gram) @ matrix


def _through_gram(scale: Array, factor: Array, gram: Array, matrix: Array) -> Array:
    """The same from the Gram matrix of the scaled X, with only one product along the long side."""
    gram = factor @ gram @ factor
    return (scale * _quintic(QUINTICS[1], gram, gram @ gram) @ factor) @ matrix
