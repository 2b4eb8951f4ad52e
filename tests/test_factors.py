"""The proof that a level is above a spectrum, against NumPy's eigenvalues in float64."""

import jax
import numpy as np
import pytest

from fgjax.numerics.lanczos import exceeds_spectrum


@pytest.mark.parametrize("size", [40, 64, 250])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("reach", [1.0, 1e-3], ids=["spread", "in the first rows"])
def test_a_level_is_proved_only_above_the_top_eigenvalue(size, dtype, reach):
    """A top eigenvector in the first rows makes the first block nearly singular."""
    root = np.random.default_rng(0).normal(size=(size, 2 * size)) / size
    root[:, :3] *= size
    root[30:, :3] *= reach
    matrix = (root @ root.T).astype(dtype)
    top = np.linalg.eigvalsh(matrix.astype(float))[-1]
    shares = np.array([-1e6, -1e3, -16, -4, 8, 16, 1e3, 1e6])
    levels = (top * (1 + shares * np.finfo(dtype).eps)).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        proved = jax.jit(jax.vmap(exceeds_spectrum, (0, None)))(levels, matrix)
    np.testing.assert_array_equal(proved, shares > 0)
