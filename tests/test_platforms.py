"""A program takes the forms of the platform that it is lowered for, wherever it was traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fgjax.base.islands import island, widened_for_island
from fgjax.base.kernels import in_one_kernel
from fgjax.base.platforms import lazily_by_platform, platform, tracing_for
from fgjax.base.tiling import in_tiles
from fgjax.numerics.roots import decreasing_root

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
X = np.arange(600, dtype="f").reshape(2, 100, 3)
TAKE_TURNS = {
    "kernel": lambda x: in_one_kernel(lambda: 2 * x),
    "tiles": lambda x: in_tiles(lambda: 2 * x, np.zeros(2**16, "f")),
    "island": lambda x: island(
        lambda: (2 * widened_for_island(x, x.dtype)).astype(x.dtype), x[0] >= 0
    ),
}


@pytest.mark.parametrize("name", TAKE_TURNS)
def test_members_take_turns_only_in_a_program_for_a_cpu(name):
    function = jax.jit(jax.vmap(jax.vmap(TAKE_TURNS[name])))
    for target in "cpu", "cuda", "tpu":
        text = function.trace(X).lower(lowering_platforms=(target,)).as_text()
        assert ("stablehlo.while" in text) == (target == "cpu")
    with tracing_for("gpu"):
        assert "stablehlo.while" not in function.lower(X).as_text()
        np.testing.assert_array_equal(function(X), 2 * X)


def test_the_other_form_is_traced_only_if_it_is_lowered():
    shapes = []

    def elsewhere(x, shared):
        shapes.append(x.shape)
        return [jnp.sin(x) + shared]

    def function(x, shared):
        return lazily_by_platform(lambda x, shared: [jnp.cos(x) + shared], elsewhere, x, shared)[0]

    mapped = jax.jit(jax.vmap(function, (1, None)))
    np.testing.assert_allclose(mapped(X[0], 1.0), np.cos(X[0].T) + 1, atol=1e-6)
    assert not shapes
    text = jax.export.export(mapped, platforms=["cuda"])(X[0], 1.0).mlir_module()
    assert shapes == [(100,)] and "stablehlo.sine" in text and "stablehlo.cosine" not in text


def test_the_default_device_decides_before_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert platform() == "gpu"
    with jax.default_device(jax.devices("cpu")[0]):
        assert platform() == "cpu"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bisection_with_no_bitcast_ends_on_the_first_float_beyond_a_jump(dtype):
    limits = np.finfo(dtype)
    jumps = np.array([-limits.max / 3, -3.7, -1e-30, 0, 1e-30, 1, 1e30], dtype)

    def found(jump):
        def function(x):
            return jnp.where(x < jump, 1, -1).astype(dtype), jnp.zeros_like(x)

        return decreasing_root(function, *jnp.array([0.5, -limits.max, limits.max], dtype), 0.0)

    with jax.enable_x64(dtype == "float64"):
        lowered = jax.jit(jax.vmap(found)).lower(jumps)
        np.testing.assert_array_equal(lowered.compile()(jumps), jumps)
    assert "bitcast" not in lowered.as_text()
