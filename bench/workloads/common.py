"""The ways of running one solver over a batch."""

import functools

import jax
import numpy as np

import fgjax as fg
from bench.race import TOLERANCES, Entry
from bench.standings import BATCH, PLAIN, VMAP

DEFAULTS = (None,)  # as the settings of fgjax: its default `tol` and no other


def vmapped(solve, axes):
    return jax.jit(jax.vmap(solve, axes))


def mapped(solve):
    return jax.jit(lambda *a: jax.lax.map(lambda each: solve(*each, a[-1]), a[:-1]))


def our_entries(structured, plain, *batches, shared=(), settings=DEFAULTS):
    """`structured` and `plain` take the shared arrays, one member's arrays, and the setting."""
    axes = (None,) * len(shared) + (0,) * len(batches) + (None,)
    ways = {BATCH: fg.batch(jax.jit(structured), axes), VMAP: vmapped(structured, axes)}
    if plain:
        ways[PLAIN] = fg.batch(jax.jit(plain), axes)
    return [
        Entry(name, functools.partial(way, *shared, *batches), settings, "ours")
        for name, way in ways.items()
    ]


def jax_entries(name, solve, *batches, settings=TOLERANCES, under=("lax.map", "vmap")):
    """A JAX peer under `lax.map` and under `vmap`."""
    ways = {"lax.map": mapped(solve), "vmap": vmapped(solve, (0,) * len(batches) + (None,))}
    return [
        Entry(f"{name}, {how}", functools.partial(ways[how], *batches), settings) for how in under
    ]


def double(*arrays):
    return tuple(np.array(array, float) for array in arrays)


def gradient_error(found, exact):
    """The 95th percentile over the problems, of the worst relative error among the arrays."""

    def norms(array):
        return np.linalg.norm(array.reshape(len(array), -1), axis=1)

    errors = np.max([norms(a - b) / norms(b) for a, b in zip(found, exact, strict=True)], axis=0)
    return np.quantile(np.where(np.isnan(errors), np.inf, errors), 0.95, method="higher")


def our_single_entries(structured, plain, *data, shared=(), settings=DEFAULTS):
    """For one problem: a direct call, and a batch of one in either way."""
    direct = {"fgjax": structured, PLAIN: plain} if plain else {PLAIN: structured}
    entries = [
        Entry(name, functools.partial(solve, *shared, *data), settings, "ours")
        for name, solve in direct.items()
    ]
    batches = (array[None] for array in data)
    return entries + our_entries(structured, None, *batches, shared=shared, settings=settings)
