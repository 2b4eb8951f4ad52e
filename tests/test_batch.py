"""`fg.batch` is `jax.vmap`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.batching.tiles import has_long_vectors, member_of, tile_for

RNG = np.random.default_rng(0)
A, TARGETS = RNG.normal(size=(6, 4)), RNG.normal(size=(11, 6))


def solve(b, weight=0.5):
    f = fg.objectives.LeastSquares(A, b)
    return fg.minimize(f, jnp.zeros(4), penalty=fg.penalties.L1(weight))


@pytest.mark.parametrize("size", [0, 1, 11])
@pytest.mark.slow
def test_solves_match_vmap_and_single_calls(size, x64):
    expected = jax.vmap(solve)(TARGETS[:size])
    for tile in (None, 4):
        found = fg.batch(solve, tile=tile)(TARGETS[:size])
        chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
        np.testing.assert_allclose(found.x, expected.x, atol=1e-8)
    for b, x in zip(TARGETS, found.x, strict=False):
        np.testing.assert_allclose(x, solve(b).x, atol=1e-8)


@pytest.mark.parametrize("tile", [None, 1, 3, 37, 100])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_axes_pytrees_keys_and_keywords(tile, transform):
    def fn(tree, shared, key, *, offset):
        noise = jax.random.normal(key)
        return {"sum": tree["a"] + tree["b"] * shared + noise + offset, "fixed": 1.0, "none": None}

    tree = {"a": RNG.normal(size=(2, 37)), "b": RNG.normal(size=2)}
    args = (tree, 3, jax.random.split(jax.random.key(0), 37))
    axes = ({"a": -1, "b": None}, None, 0)
    found = transform(fg.batch(fn, axes, tile=tile))(*args, offset=np.arange(37))
    chex.assert_trees_all_close(found, jax.vmap(fn, axes)(*args, offset=np.arange(37)), atol=1e-5)


@pytest.mark.slow
def test_gradients_pass_through_shared_mapped_and_closed_over_values(x64):
    def loss(mapper, targets, weight, scale):
        return jnp.sum(mapper(lambda b, w: solve(scale * b, w).x, (0, None))(targets, weight) ** 2)

    def tiled(fn, axes):
        return fg.batch(fn, axes, tile=4)

    found, expected = (jax.grad(loss, (1, 2, 3))(m, TARGETS, 0.5, 2.0) for m in (tiled, jax.vmap))
    chex.assert_trees_all_close(found, expected, atol=1e-7)


def test_batches_nest_and_take_runs():
    def run(b):
        f = fg.objectives.LeastSquares(A, b)
        return fg.play(
            f, jnp.zeros(4), method=fg.methods.nesterov(20.0), rounds=5, record=["value"]
        )

    grid = TARGETS[:10].reshape(2, 5, 6)
    found = fg.batch(fg.batch(run, tile=2), tile=1)(grid)
    chex.assert_trees_all_close(found.history, jax.vmap(jax.vmap(run))(grid).history, rtol=1e-5)


def test_members_may_have_their_own_limits():
    def limited(max_rounds):
        f, method = fg.objectives.LeastSquares(A, TARGETS[0]), fg.methods.nesterov(100.0)
        return fg.minimize(f, jnp.zeros(4), max_rounds=max_rounds, tol=0, method=method).rounds

    assert fg.batch(limited)(jnp.array([0, 3, 10])).tolist() == [0, 3, 10]


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_batch():
    def working_bytes(size):
        batched = jax.jit(fg.batch(lambda b: solve(b).x, tile=8))
        return batched.lower(jnp.zeros((size, 6))).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(80_000) <= 2 * working_bytes(80) + 80_000 * 4 * 4


def test_a_shared_integer_may_set_a_shape_or_the_rounds():
    def run(b, n):
        f = fg.objectives.LeastSquares(A[:n], b[:n])
        return fg.play(f, jnp.zeros(4), method=fg.methods.nesterov(20.0), rounds=n).x

    for n in 2, np.int64(3), 2:
        found, expected = (m(run, (0, None))(TARGETS, n) for m in (fg.batch, jax.vmap))
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_solves_hands_lapack_one_matrix_at_a_time():
    """jaxlib blocks a thread of its pool on a batch of them, and threads on every core deadlock."""

    def smallest(Q):
        f, ball = fg.objectives.Quadratic(Q, jnp.ones(4)), fg.sets.L2Ball(1.0)
        return fg.minimize(f, jnp.zeros(4), constraint=ball)

    def is_batched(function):
        text = jax.jit(jax.vmap(function)).lower(jnp.ones((3, 4, 4))).as_text()
        return any("@lapack_" in line and 'batch_dims = "1"' in line for line in text.split("\n"))

    assert is_batched(jnp.linalg.cholesky) and not is_batched(smallest)


def test_a_jitted_member_gets_the_same_tile():
    wide = RNG.normal(size=(6, 400))

    def code(b):
        return fg.minimize(fg.objectives.LeastSquares(wide, b), jnp.zeros(400)).value

    members = (member_of(fn, 0, (TARGETS,), {})[0] for fn in (code, jax.jit(code)))
    plain, jitted = (tile_for(member, 4096, "cpu") for member in members)
    assert plain == jitted < 64


def test_blocks_of_several_tiles_come_back_in_order():
    rows = np.arange(3 * 1001, dtype="f").reshape(1001, 3)
    np.testing.assert_array_equal(fg.batch(lambda row: 2 * row, tile=7)(rows), 2 * rows)


def test_a_members_own_batched_factorisations_do_not_deadlock():
    matrices = RNG.normal(size=(600, 24, 24)).astype("f") + 10 * np.eye(24, dtype="f")
    found = fg.batch(jnp.linalg.inv, tile=4)(matrices)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), atol=1e-5)


def test_only_a_solve_for_many_variables_asks_for_wide_registers():
    def slopes(matrix):
        f, start = lambda x, M: jnp.sum((M @ x - 1) ** 2), jnp.zeros(matrix.shape[1])
        return jax.grad(lambda M: fg.minimize(f, start, (M,)).x.sum())(matrix)

    members = (member_of(slopes, 0, (np.ones((2, 50, n), "f"),), {})[0] for n in (8, 48))
    assert list(map(has_long_vectors, members)) == [False, True]
