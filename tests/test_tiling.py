"""Tiles under a wide `vmap` give each member the result of a plain `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fgjax.base.kernels import in_one_kernel
from fgjax.base.members import worst_member
from fgjax.base.tiling import in_tiles

LARGE = np.zeros(2**16, "f")  # a variable for which tiles have the least width, 16


def scaled(place, own, shared):
    return in_tiles(lambda: {"x": own * shared, "last": worst_member(place)}, LARGE)


@pytest.mark.parametrize("size", [0, 1, 32, 48, 100])
def test_results_keep_their_order_and_a_tile_waits_only_for_its_own(size):
    own = np.random.default_rng(0).normal(size=(size, 3)).astype("f")

    def run(place, own):
        found = in_tiles(lambda: (own * jnp.arange(3.0), worst_member(place) - place), LARGE)
        return found, in_tiles(lambda: (own, jnp.ones(2)), LARGE)[1]

    (x, ahead), shared = jax.jit(jax.vmap(run, out_axes=(0, None)))(np.arange(size), own)
    np.testing.assert_array_equal(x, own * np.arange(3, dtype="f"))
    assert np.max(ahead, initial=-1) == {0: -1, 1: 0, 32: 31, 48: 15, 100: 14}[size]
    assert shared.shape == (2,)


def test_it_nests():
    own = np.arange(2 * 50 * 3, dtype="f").reshape(2, 50, 3)
    mapped = jax.vmap(jax.vmap(scaled, (None, 0, None)), (0, 0, None))
    np.testing.assert_array_equal(mapped(jnp.arange(2), own, 2.0)["x"], 2 * own)
    np.testing.assert_array_equal(scaled(jnp.int32(0), own, 2.0)["x"], 2 * own)


def test_a_function_may_sum_over_the_batch():
    def share(own):
        return in_tiles(lambda: own / jax.lax.psum(own, "members"), LARGE)

    np.testing.assert_allclose(jax.vmap(share, axis_name="members")(jnp.ones(100)), 0.01)


def test_the_size_of_an_exported_batch_may_be_left_open():
    def doubled(x):
        return in_tiles(lambda: in_one_kernel(lambda: 2 * x), LARGE)

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, 3"), "float32")
    exported = jax.export.export(jax.jit(jax.vmap(doubled)))(batch)
    np.testing.assert_array_equal(exported.call(np.ones((70, 3), "f")), 2)
