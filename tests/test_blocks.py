"""Products and factors that a CPU takes in blocks, against NumPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fgjax.numerics.factors import inverse_lower, thin_qr
from fgjax.objectives import matrices


@pytest.mark.parametrize("height", [40, 1001, 9000])
def test_a_thin_qr_is_orthonormal_also_where_the_rank_is_low(height):
    rng = np.random.default_rng(0)
    tall = rng.standard_normal((height, 3), "f") @ rng.standard_normal((3, 32), "f")
    for matrix in tall, 0 * tall:
        basis, triangle = map(np.asarray, jax.jit(thin_qr)(matrix))
        assert_allclose(basis.T @ basis, np.eye(32), atol=1e-5)
        assert_allclose(basis @ np.triu(triangle), matrix, atol=1e-3)


@pytest.mark.parametrize("size", [1, 31, 101])
def test_the_inverse_of_a_triangle(size):
    factor = np.tril(np.random.default_rng(0).random((size, size), "f")) / size + np.eye(size)
    assert_allclose(jax.jit(inverse_lower)(factor), np.linalg.inv(factor), atol=1e-6)


@pytest.mark.parametrize("height", [30_000, 30_011])  # the second is prime
@pytest.mark.parametrize("outputs", [(), (2,)])
def test_adjoints_of_a_large_matrix(height, outputs):
    rng = np.random.default_rng(0)
    A, rows = rng.random((height, 80), "f"), rng.random((height, *outputs), "f")
    exact = A.astype(float).T
    assert_allclose(jax.jit(matrices.adjoint)(A, rows), exact @ rows, rtol=1e-4)
    assert_allclose(jax.jit(matrices.squared_adjoint)(A, rows), exact**2 @ rows, rtol=1e-4)
