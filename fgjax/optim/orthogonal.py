"""Evening out a matrix: the lengths of its rows and columns, and its singular values."""

import jax
import jax.numpy as jnp

from fgjax.base.vectors import ratio, root, where

# Each (a, b, c) maps a singular value s to a·s + b·s³ + c·s⁵. It is the quintic nearest to 1 on the
# range that the one before leaves, widened by 2% at the top so that rounding cannot escape it.
QUINTICS = (  # together they take [0.02, 1] to within 0.11 of 1
    (7.5738, -20.8915, 14.7576),
    (3.1843, -2.3021, 0.4596),
    (2.2175, -1.5522, 0.3838),
)

_FAINT_LINE = 0.03  # of the mean square: a fainter row or column is not lengthened in full
_OBLONG = 1.5  # the ratio of the sides beyond which the Gram matrix saves arithmetic


def frobenius(matrix: jax.Array) -> jax.Array:
    """The Frobenius norm, with derivative 0 at 0. It compiles faster than `vectors.norm`."""
    return root(jnp.sum(_squared(matrix)))


def _squared(entries: jax.Array) -> jax.Array:
    """The squared magnitude of each entry."""
    return (entries * entries.conj()).real


def adjoint(matrices: jax.Array) -> jax.Array:
    """The conjugate transposes."""
    return matrices.mT.conj()


def identity(matrices: jax.Array) -> jax.Array:
    """Identity matrices, in an array like this one."""
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def equilibrated(matrix: jax.Array) -> jax.Array:
    """Each long line, and then each short one, scaled to a root mean square near 1."""
    for axis in (0, 1) if matrix.shape[0] > matrix.shape[1] else (1, 0):
        squares = jnp.mean(_squared(matrix), axis, keepdims=True)
        squares += _FAINT_LINE * jnp.mean(squares)
        matrix = matrix * jax.lax.rsqrt(where(squares == 0, 1, squares))
    return matrix


def orthogonalised(matrix: jax.Array) -> jax.Array:
    """The matrix with its singular values set near 1, by Newton-Schulz iterations.

    Its entries must be of a size whose eighth power is a normal float.
    """
    rows, columns = matrix.shape
    if rows > columns:
        return orthogonalised(matrix.T).T
    if columns <= _OBLONG * rows:
        return _directly(matrix)
    # An accelerator's rounded products would give the Gram matrix negative eigenvalues, which grow.
    return jax.lax.platform_dependent(matrix, cpu=_through_gram, default=_directly)


def _first_powers(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The scale 1/(Σ s⁸)^⅛, and XXᴴ and its square for the scaled X.

    That bounds the largest singular value more tightly than the Frobenius norm, at no cost.
    """
    gram = matrix @ adjoint(matrix)
    square = gram @ gram
    inverse = ratio(1.0, frobenius(square))
    return root(root(inverse)), root(inverse) * gram, inverse * square


def _directly(matrix: jax.Array) -> jax.Array:
    scale, gram, square = _first_powers(matrix)
    for count, (a, b, c) in enumerate(QUINTICS):
        if count:
            gram = matrix @ adjoint(matrix)
            scale, square = jnp.ones_like(scale), gram @ gram
        matrix = (scale * (a * identity(gram) + b * gram + c * square)) @ matrix
    return matrix


def _through_gram(matrix: jax.Array) -> jax.Array:
    """The same, with only two products that involve the long side."""
    scale, gram, square = _first_powers(matrix)
    (a, b, c), *later = QUINTICS
    product = factor = a * identity(gram) + b * gram + c * square
    for a, b, c in later:
        gram = factor @ gram @ factor
        factor = a * identity(gram) + b * gram + c * (gram @ gram)
        product = factor @ product
    return (scale * product) @ matrix
