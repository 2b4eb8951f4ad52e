"""Ridge logistic regressions of one table, each with its rows drawn again with replacement."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import fgjax as fg
from bench.race import Workload
from bench.workloads.common import double, jax_entries, our_entries
from bench.workloads.data import bootstrap_data

RIDGE = 0.01


def structured(A, signs, shares, tol):
    f, ridge = fg.objectives.Logistic(A, signs, weights=shares), fg.penalties.SquaredL2(RIDGE)
    return fg.minimize(f, jnp.zeros(A.shape[1]), penalty=ridge, tol=tol).x


def plain(A, signs, shares, tol):
    def loss(x):
        return shares @ jax.nn.softplus(-signs * (A @ x)) + RIDGE / 2 * x @ x

    return fg.minimize(loss, jnp.zeros(A.shape[1]), tol=tol).x


def newton(A, signs, shares, steps):
    """Full steps, with no line search and no stopping test."""

    def step(_, x):
        misses = jax.nn.sigmoid(-signs * (A @ x))
        gradient = RIDGE * x - (shares * signs * misses) @ A
        hessian = A.T * (shares * misses * (1 - misses))[None] @ A + RIDGE * jnp.eye(len(x))
        return x - jax.scipy.linalg.solve(hessian, gradient, assume_a="pos")

    return jax.lax.fori_loop(0, steps, step, jnp.zeros(A.shape[1]))


def exact_fit(A, signs, shares):
    x = np.zeros(A.shape[1])
    for _ in range(50):
        misses = scipy.special.expit(-signs * (A @ x))
        gradient = RIDGE * x - (shares * signs * misses) @ A
        if np.linalg.norm(gradient) < 1e-10:
            return x
        hessian = A.T * (shares * misses * (1 - misses)) @ A + RIDGE * np.eye(len(x))
        x -= np.linalg.solve(hessian, gradient)
    raise RuntimeError("Newton's method found no reference solution")


def bootstrap(rows, columns, seed, count=512):
    data = bootstrap_data(count, rows, columns, seed)
    A, signs, shares = double(*data)

    def values(x):
        return np.vecdot(shares, np.logaddexp(0, -signs * (x @ A.T))) + RIDGE / 2 * np.vecdot(x, x)

    def by_hand(shares, steps):
        return newton(*data[:2], shares, steps)

    best = values(np.array([exact_fit(A, signs, each) for each in shares]))
    return Workload(
        f"{count:,} problems of {rows} × {columns}",
        lambda x: np.max(values(np.array(x, float)) / best - 1),
        1e-4,
        [
            *our_entries(structured, plain, data[2], shared=data[:2]),
            *jax_entries("Newton by hand", by_hand, data[2], settings=range(1, 13), under=["vmap"]),
        ],
        least_flops=4 * count * A.size,
        least_bytes=4 * (A.size + shares.size),
    )
