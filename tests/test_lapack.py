"""LAPACK gets one matrix at a time on a CPU, since batches of them can deadlock XLA's threads."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.numerics import factors
from fgjax.numerics.spectral import singular_values

pytestmark = pytest.mark.usefixtures("unchecked_leaks")


def batches(function, *shape):
    """Whether the program for a CPU hands LAPACK a batch. It must call LAPACK."""
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, jnp.float32))
    calls = re.findall(r"@lapack_.*", traced.lower(lowering_platforms=("cpu",)).as_text())
    assert calls
    return any('num_batch_dims = "0"' not in call for call in calls)


def test_a_batch_would_be_caught():
    assert batches(jax.vmap(jnp.linalg.eigh), 2, 3, 3) and not batches(jnp.linalg.eigh, 3, 3)


def shampoo_step(gradient):
    optimizer = fg.optim.accelerated_shampoo(0.05)
    _, state = optimizer.update(gradient, optimizer.init(gradient), gradient)
    return state.memory["x_player"]["matrices"][0]["left_root"]


def test_the_blocks_of_shampoo_go_in_turn():
    assert not batches(shampoo_step, 512, 512)


USES = {
    "shampoo": shampoo_step,
    "log det": lambda x: fg.penalties.LogDet().value(x),
    "nuclear norm": lambda x: fg.penalties.Nuclear(1.0).value(x),
    "affine": lambda x: fg.sets.Affine(x[:2], x[2, :2]).project(x[2]),
    "hull": lambda x: fg.sets.ConvexHull(x).project(x[0] + 1),
    "doubly stochastic": lambda x: fg.sets.Birkhoff().project(x),
}


@pytest.mark.parametrize("name", USES)
def test_a_batch_of_values_and_jacobians_goes_in_turn(name):
    use = USES[name]
    assert not batches(jax.vmap(lambda x: (use(x), jax.jacrev(use)(x))), 2, 3, 3)


def test_a_batch_of_large_matrices_goes_in_turn():
    ball = fg.sets.NuclearBall(1.0)
    assert not batches(jax.vmap(lambda x: (ball.project(x), ball.lmo(x))), 2, 300, 200)


@pytest.mark.parametrize("name", ["shampoo", "log det", "affine"])
def test_a_batch_may_be_split_over_an_explicit_mesh(name):
    matrices = np.float32(np.eye(3) + np.arange(1, 3)[:, None, None])
    expected = [jax.jit(USES[name])(matrix) for matrix in matrices]
    kinds = (jax.sharding.AxisType.Explicit,)
    with jax.set_mesh(jax.make_mesh((1,), ("batch",), kinds)):
        found = jax.jit(jax.vmap(USES[name]))(jax.device_put(matrices, jax.P("batch")))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_no_other_module_calls_lapack():
    names = r"cho\w+|eig\w*|svd\w*|qr|lu\w*|solve\w*|p?inv|lstsq|(slog)?det|matrix_rank"
    direct = re.compile(rf"\b(jnp|jax\.scipy|lax)\.linalg\.({names})\(|jax\.scipy\.linalg import")
    files = Path(fg.__file__).parent.rglob("*.py")
    assert [path.name for path in files if direct.search(path.read_text())] == ["factors.py"]


PAIRS = {
    "cholesky": (factors.differentiable_cholesky, jnp.linalg.cholesky),
    "qr": (
        lambda a: jnp.vstack(factors.qr(a[:, :2])),
        lambda a: jnp.vstack(jnp.linalg.qr(a[:, :2])),
    ),
    "triangle": (
        lambda a: factors.solve_triangle(a, a[0], lower=False),
        lambda a: jnp.linalg.solve(jnp.triu(a), a[0]),
    ),
    "definite": (
        lambda a: factors.solve_definite(a @ a.T, a[0]),
        lambda a: jnp.linalg.solve(a @ a.T, a[0]),
    ),
    "singular values": (singular_values, jnp.linalg.svdvals),
}


@pytest.mark.parametrize("name", PAIRS)
def test_two_derivatives_through_a_scan_are_those_of_jax(name, x64):
    matrix = np.random.default_rng(0).normal(size=(3, 3)) + 4 * np.eye(3)

    def derivatives(function):
        def total(a):
            return jnp.sum(jnp.sin(jax.lax.map(lambda s: function(s * a), jnp.array([1.0, 2.0]))))

        return jax.jit(lambda a: jax.jvp(jax.grad(total), (a,), (a @ a,)))(matrix)

    np.testing.assert_allclose(*map(derivatives, PAIRS[name]), atol=1e-9)
