"""Float64 arithmetic inside a float32 program, with JAX's 64-bit mode off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.base.closures import trace
from fgjax.base.islands import island, widened_for_island

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
TINY = np.float32(2**-40)


def kept(x, is_needed=True, width=1):
    """x + 1 − 1, which is 0 in float32."""

    def wide():
        ahead = jax.lax.optimization_barrier(widened_for_island(x, x.dtype) + 1)
        return (jnp.cumsum(ahead[None])[0] - 1).astype(x.dtype)

    return island(wide, jnp.asarray(is_needed), width)


@pytest.mark.parametrize("width", [1, 2])
def test_the_members_that_need_it_get_float64_under_nested_maps(width):
    x = TINY * np.arange(1, 11, dtype="f").reshape(2, 5)
    is_needed = np.array([[1, 0, 1, 1, 0], [0, 0, 0, 0, 1]], bool)
    found = jax.jit(jax.vmap(jax.vmap(lambda *each: kept(*each, width))))(x, is_needed)
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, is_needed * x)


def scattered(x):
    return jnp.zeros(2).at[jnp.array([0, 0, 1])].add(x) @ jnp.array([1.0, 3.0])


PROGRAMS = {
    "rule": lambda x: jax.nn.softplus(x).sum(),
    "loop": lambda x: jax.lax.scan(lambda sum, each: (sum * each + 1, None), 0.5, x)[0],
    "branch": lambda x: jax.lax.cond(x[0] > 0, jnp.sum, jnp.prod, x),
    "scatter": scattered,
    "fourier": lambda x: (abs(jnp.fft.fft(x)) ** 3).sum(),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_float32_program_and_its_gradient_run_in_float64(name):
    closure, x = trace(PROGRAMS[name], jnp.zeros(3)), np.array([0.3, -1.1, 2.7])
    with jax.enable_x64():
        found, exact = (jax.value_and_grad(f)(jnp.asarray(x)) for f in (closure, PROGRAMS[name]))
        np.testing.assert_allclose(np.hstack(found), np.hstack(exact), rtol=1e-13)


def test_what_cannot_be_widened_keeps_its_precision():
    closure = trace(lambda x: jax.pure_callback(np.exp, x, x), jnp.zeros(3))
    with jax.enable_x64():
        np.testing.assert_allclose(closure(jnp.ones(3)), np.e, rtol=1e-6)


def test_a_blank_solution_starts_a_scan_cold():
    def nearest(target, earlier=None):
        limits = [fg.sets.NonNegative(), fg.sets.Polyhedron([[1, 1]], upper=1)]
        return fg.minimize(
            lambda x: ((x - target) ** 2).sum(), jnp.zeros(2), constraint=limits, warm_start=earlier
        )

    targets = jnp.array([[2.0, 1.5], [2.0, 1.75]])
    blank = fg.Solution.blank(nearest, targets[0])
    found = jax.lax.scan(lambda last, target: (nearest(target, last),) * 2, blank, targets)[1]
    assert found.converged.all() and not blank.converged
    np.testing.assert_allclose(found.x, [[0.75, 0.25], [0.625, 0.375]], atol=1e-5)
