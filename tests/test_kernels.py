"""A loop that is compiled as one kernel gives what NumPy does, whatever is in it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fgjax.base.kernels import in_one_kernel
from fgjax.base.members import worst_member

STEPS = {
    "product": (lambda A, x: (A @ x) @ A, True),
    "long sum": (lambda A, x: (A * x[None]).sum(axis=0), False),
    "long inner product": (lambda A, x: x * (A.ravel() @ A.ravel()), False),
    "sort": (lambda A, x: x[x.argsort()], False),
}


def iterated(step, A, x, count):
    def body(state):
        return jnp.where(state[1] < count, step(A, state[0]), state[0]), state[1] + 1

    return in_one_kernel(
        lambda: jax.lax.while_loop(lambda state: worst_member(state[1] < count), body, (x, 0))
    )


@pytest.mark.parametrize("name", STEPS)
def test_members_take_their_own_steps_unless_an_operation_needs_a_library(name):
    (step, is_inline), rng = STEPS[name], np.random.default_rng(0)
    A, x = rng.random((90, 70), "f") / 40, rng.random((2, 3, 70), "f")
    counts = np.arange(6).reshape(2, 3)
    run = jax.vmap(jax.vmap(lambda x, count: iterated(step, jnp.asarray(A), x, count)))
    found, turns = jax.jit(run)(x, counts)
    for index in np.ndindex(2, 3):
        expected = x[index]
        for _ in range(counts[index]):
            expected = step(A, expected)
        np.testing.assert_allclose(found[index], expected, rtol=1e-4)
    np.testing.assert_array_equal(turns, counts if is_inline else 5)


def test_operands_may_be_empty_or_unread_and_a_result_large():
    def outer(x, empty, unread):
        return in_one_kernel(
            lambda: x[:, None] * x[None] + empty.sum() + jnp.where(True, 0, unread)
        )

    x = np.arange(1000, dtype="f")
    np.testing.assert_array_equal(jax.jit(outer)(x, np.zeros(0, "f"), 1.0), np.outer(x, x))
    assert jax.vmap(outer, (0, None, None))(np.zeros((0, 2), "f"), x[:0], 1.0).shape == (0, 2, 2)
