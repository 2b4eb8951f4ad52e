"""The ways of running one solver over a batch."""

import jax
import numpy as np

import fgjax as fg
from bench.race import Entry


def our_entries(structured, plain, *batches):
    """`structured` and `plain` take one member's arrays, then the tolerance."""
    axes = (0,) * len(batches) + (None,)
    ways = {
        "fgjax": fg.batch(structured, axes),
        "fgjax, plain `fun`": fg.batch(plain, axes),
        "fgjax, `jax.vmap`": jax.jit(jax.vmap(structured, axes)),
    }
    return [Entry(name, lambda tol, way=way: way(*batches, tol)) for name, way in ways.items()]


def jax_entries(name, solve, *batches, **options):
    """A JAX peer under `vmap` and under `lax.map`."""
    axes = (0,) * len(batches) + (None,)
    ways = {
        "vmap": jax.jit(jax.vmap(solve, axes)),
        "lax.map": jax.jit(lambda *a: jax.lax.map(lambda each: solve(*each, a[-1]), a[:-1])),
    }
    return [
        Entry(f"{name}, {how}", lambda tol, way=way: way(*batches, tol), **options)
        for how, way in ways.items()
    ]


def certified(solve, *batches):
    """Float64 solutions, whose gaps prove their values to eight digits."""
    with jax.enable_x64():
        found = fg.batch(solve)(*(np.array(batch, float) for batch in batches))
        found = jax.tree.map(np.asarray, found)
    assert np.all(found.gap <= 1e-8 * abs(found.value)), found
    return found
