"""The factors that pivoting leaves, against NumPy's solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fgjax.base.vectors import take
from fgjax.linear import pivoting

SIZE = 24


@pytest.mark.parametrize("has_sum", [False, True])
def test_the_tableau_inverts_the_final_block_after_entries_have_left(x64, has_sum):
    rng = np.random.default_rng(3)
    factors = rng.normal(size=(SIZE, 5))
    Q, c = factors @ factors.T + 0.02 * np.eye(SIZE), 0.3 * rng.normal(size=SIZE)
    kinks = pivoting.Kinks(*jnp.array([0, 0, 0, jnp.inf]))
    quadratic = pivoting.Quadratic(
        lambda j: take(jnp.asarray(Q), j), jnp.sqrt(jnp.diag(Q)), kinks, has_sum, 1e-8
    )
    start = np.eye(SIZE)[0] * has_sum
    run = jax.jit(lambda x: pivoting.minimise(quadratic, x, Q @ x + c, 100, jnp.asarray(True)))
    found = run(start)
    x, free = np.asarray(found.x), np.asarray(found.support.is_free)
    assert found.is_finished and found.rounds > free.sum() - has_sum  # so some were dropped

    gradient = Q @ x + c
    gradient -= has_sum * gradient[free].mean()
    assert np.all(x[free] > 0) and np.all(x[~free] == 0) and np.all(gradient[~free] > 0)
    np.testing.assert_allclose(gradient[free], 0, atol=1e-10)

    count, target = free.sum(), rng.normal(size=SIZE)
    sums = np.ones((int(has_sum), count))
    system = np.block([[Q[np.ix_(free, free)], sums.T], [sums, np.zeros((len(sums),) * 2)]])
    inverse = np.linalg.inv(system)[:count, :count]
    move = np.asarray(found.support.solve(jnp.asarray(target)))
    np.testing.assert_allclose(move[free], inverse @ target[free], atol=1e-9)
    assert np.all(move[~free] == 0)
    np.testing.assert_allclose(found.inflation, max(np.diag(inverse) * np.diag(Q)[free]))
