"""New values reuse the compiled program, and never an old value."""

import contextlib
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgjax as fg
from fgjax.base import compiling


@pytest.fixture(autouse=True)
def caches_on():
    """The leak check turns JAX's caches off."""
    with jax.check_tracer_leaks(False):
        yield


@contextlib.contextmanager
def compilations():
    events = []

    def listen(name, seconds, **details):
        events.extend([details] * name.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def closing_over(target):
    return lambda x: distance(jax.nn.relu(x + 1), target + 1)


START = np.zeros(2, np.float32)
CALLS = {
    "args": lambda c: fg.minimize(distance, START, (c,)).x,
    "radius": lambda c: fg.minimize(distance, START, (9.0,), constraint=fg.sets.Box(0, c)).x,
    "weight": lambda c: fg.minimize(distance, START, (9.0,), penalty=fg.penalties.L1(9 - c)).x,
    "limits": lambda c: fg.minimize(distance, START, (c,), tol=1e-5 / c, max_rounds=99 * c).x,
    "data": lambda c: fg.minimize(fg.objectives.LeastSquares(np.eye(2), START + c), START).x,
    "closure": lambda c: fg.minimize(closing_over(START + c), START).x,
    "step": lambda c: (
        fg.play(distance, START, (c,), method=fg.methods.nesterov(1 + c / 9), rounds=900).x
    ),
    "shared integer": lambda c: fg.batch(jnp.add, (0, None))(START, c),
    "shared float": lambda c: fg.batch(lambda x, n, t: x[:n] + t, (0, None, None))(
        START[None], 1, float(c)
    ),
    "batch": lambda c: (
        fg.batch(lambda t: fg.minimize(distance, START, (t,)), tile=2)(np.full(5, c, np.float32)).x
    ),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_new_values_do_not_compile_again(name):
    jax.clear_caches()
    with compilations() as first:
        CALLS[name](1)
    with compilations() as later:
        results = [CALLS[name](c) for c in (2, 3, 4)]
    assert first and not later
    for c, x in zip((2, 3, 4), results, strict=True):
        np.testing.assert_allclose(x, c, rtol=1e-3)


def test_an_integer_in_args_may_set_a_shape_and_is_never_stale():
    def fun(x, n):
        return distance(x, 0) - jnp.sum(x[:n])

    for n in 1, 2, 1:
        run = fg.play(fun, START, (n,), method=fg.methods.nesterov(1.0), rounds=900)
        for x in fg.minimize(fun, START, (n,)).x, run.x:
            np.testing.assert_allclose(x, np.arange(2) < n, atol=1e-3)


def test_fun_is_traced_once_a_call():
    traces = 0

    def fun(x, target):
        nonlocal traces
        traces += 1
        return distance(x, target)

    for target in range(5):
        fg.minimize(fun, START, (target,))
    assert traces == 5


def test_a_value_that_fun_reads_is_never_stale():
    number, options, array = 0.0, {"offset": 0.0}, np.zeros(2)

    def inner(x):
        return distance(x, number + options["offset"] + 2 * array)

    fun = functools.partial(lambda x, scale: scale * inner(x), scale=2)
    answers = [fg.minimize(fun, START).x]
    number = 1.0
    answers.append(fg.minimize(fun, START).x)
    options["offset"] = 1.0
    answers.append(fg.minimize(fun, START).x)
    array += 0.5
    answers.append(fg.minimize(fun, START).x)
    np.testing.assert_allclose(np.array(answers)[:, 0], [0, 1, 2, 3], atol=1e-3)


def test_closed_over_data_is_not_kept_alive():
    target = jnp.ones(2)
    reference = weakref.ref(target)
    fg.minimize(functools.partial(distance, target=target), START)
    del target
    gc.collect()
    assert reference() is None


@pytest.mark.slow
def test_many_leaves_are_solved_and_differentiated_in_a_batch():
    def solve(target):
        def apart(x):
            return sum(distance(leaf, i * target) for i, leaf in enumerate(x))

        start = [jnp.zeros(1 + i % 3) for i in range(20)]
        found = fg.minimize(apart, start, penalty=fg.penalties.L1(0.5))
        return jnp.stack([leaf[-1] for leaf in found.x])

    targets = jnp.array([0.2, 1.0])
    x, slopes = jax.jvp(jax.vmap(solve), (targets,), (jnp.ones(2),))
    expected = np.maximum(np.outer(targets, np.arange(20)) - 0.5, 0)
    np.testing.assert_allclose(x, expected, atol=1e-3)
    np.testing.assert_allclose(slopes, (expected > 0) * np.arange(20), atol=1e-3)


def test_an_option_that_xla_has_dropped_does_not_cost_the_others(monkeypatch):
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"xla_cpu_no_such_option": True})
    assert compiling.plain_options.__wrapped__() == {}
    options = compiling.plain_options.__wrapped__(is_small=True)
    assert options["xla_backend_optimization_level"] == 0
    assert "xla_cpu_no_such_option" not in options
