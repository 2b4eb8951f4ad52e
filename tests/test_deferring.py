"""A plain `fg.batch` compiles the steps behind pivoting only once a member needs them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.base.islands import island
from fgjax.batching.deferring import may_defer
from fgjax.batching.tiles import member_of

pytestmark = pytest.mark.usefixtures("unchecked_leaks")
FACTORS = itertools.count(1)


def defers(fn, *args):
    return may_defer(member_of(fn, 0, args, {})[0].closure)


def magnitude():
    """|x|, with a fallback for x < 0. Each is a new program, of which nothing is remembered."""
    factor = next(FACTORS)
    return lambda x: jnp.where(x < 0, island(lambda: -x, x * factor < 0, is_rare=True), x)


def under_vmap(fn):
    return jax.jit(lambda x: jax.vmap(fn)(x[None])[0])


@pytest.mark.parametrize("tile", [None, 2])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, under_vmap])
def test_a_fallback_is_added_when_one_member_needs_it(wrap, tile):
    fn, easy, hard = wrap(magnitude()), np.arange(5.0), np.arange(5.0) - 1
    np.testing.assert_array_equal(fg.batch(fn, tile=tile)(easy), easy)
    assert defers(fn, easy)
    np.testing.assert_array_equal(fg.batch(fn, tile=tile)(hard), abs(hard))
    assert not defers(fn, easy)


def test_a_fallback_in_a_loop_stays():
    inner, x = magnitude(), np.arange(5.0) - 3

    def fn(x):
        return inner(x - 1) + jax.lax.fori_loop(0, 2, lambda _, x: inner(x) - 9, x)

    for start in x + 5, x:  # from the first, only the loop needs its fallback
        np.testing.assert_array_equal(fg.batch(fn)(start), abs(start - 1) - abs(start))


@pytest.mark.parametrize("has_effect", [False, True])
def test_a_callback_sees_only_true_results(has_effect):
    inner, seen = magnitude(), []

    def note(value):
        seen.append(float(value))
        return value

    def fn(x):
        if has_effect:
            jax.debug.callback(note, inner(x))
            return x
        return jax.pure_callback(note, x, inner(x), vmap_method="sequential")

    jax.block_until_ready(fg.batch(fn)(np.array([1.0, -2.0])))
    jax.effects_barrier()
    assert sorted(seen) == [1, 2]


@pytest.mark.slow
def test_solutions_and_gradients_are_right_before_and_after_a_member_that_cannot_pivot():
    def total(target, curvatures):
        f = fg.objectives.Quadratic(jnp.diag(curvatures), -target)
        limits = fg.sets.Polyhedron(np.eye(3), -1.0, 1.0)
        x = fg.minimize(f, jnp.zeros(3), constraint=limits).x
        return x.sum(), x

    fn, targets = jax.jit(jax.grad(total, has_aux=True)), np.array([[0.5, -3, 2], [0.2, 1, -4]])
    for last in 1.0, 0.0:
        curvatures = np.array([[1, 2, 4], [2, 4, last]])
        slopes, x = fg.batch(fn)(targets, curvatures)
        np.testing.assert_allclose(x, [[0.5, -1, 0.5], [0.1, 0.25, -1]], atol=1e-6)
        np.testing.assert_allclose(slopes, [[1, 0, 0.25], [0.5, 0.25, 0]], atol=1e-6)
        assert defers(fn, targets, curvatures) == bool(last)
