"""Print the seconds that one first call takes.

`bench.compile_times` runs this in fresh processes. It imports nothing from bench, so that
PYTHONPATH can choose any checkout of fgjax.
"""

import functools
import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import fgjax

WEIGHT = 0.1


def _normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, "f")


def _curvatures(count, size):
    roots = _normal(count, size, size) / size**0.5
    return roots @ roots.mT + np.eye(size, dtype="f") / 10


def jitted_lasso(fg):
    def solve(A, b):
        f = fg.objectives.LeastSquares(A, b)
        return fg.minimize(f, jnp.zeros(20), penalty=fg.penalties.L1(WEIGHT)).x

    return jax.jit(solve), (_normal(50, 20), _normal(50))


def jitted_smooth_fit(fg):
    def loss(x, A, signs):
        return jax.nn.softplus(-signs * (A @ x)).mean() + WEIGHT * x @ x

    solve = jax.jit(lambda *data: fg.minimize(loss, jnp.zeros(20), data).x)
    return solve, (_normal(200, 20), np.sign(_normal(200)))


def batch_of_portfolios(fg):
    def solve(risk, mean):
        f = fg.objectives.Quadratic(risk, -mean)
        return fg.minimize(f, jnp.full(60, 1 / 60), constraint=fg.sets.Simplex()).x

    return fg.batch(solve), (_curvatures(64, 60), _normal(64, 60) / 4)


def _qp(fg, P, q, G, h):
    f, rows = fg.objectives.Quadratic(P, q), fg.sets.Polyhedron(G, upper=h)
    return fg.minimize(f, jnp.zeros_like(q), constraint=rows).x


def _qps(count):
    return (
        _curvatures(count, 30),
        _normal(count, 30),
        _normal(count, 40, 30),
        1 + abs(_normal(count, 40)),
    )


def batch_of_qps(fg):
    return fg.batch(functools.partial(_qp, fg)), _qps(64)


def jitted_gradient(fg):
    gradient = jax.grad(lambda *data: _qp(fg, *data) @ _normal(30), argnums=range(4))
    return jax.jit(gradient), tuple(array[0] for array in _qps(1))


# Each takes fgjax, and gives a function with its arguments.
PROGRAMS = {
    "jitted lasso": jitted_lasso,
    "jitted smooth fit": jitted_smooth_fit,
    "batch of portfolios": batch_of_portfolios,
    "batch of QPs": batch_of_qps,
    "jitted gradient of a QP layer": jitted_gradient,
}


def main(program):
    function, arguments = PROGRAMS[program](fgjax)
    jax.block_until_ready(jnp.ones(3) + 1)  # JAX's own start-up
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    seconds = time.perf_counter() - start
    value = sum(np.sum(np.square(leaf)) for leaf in jax.tree.leaves(result))  # to compare answers
    print(json.dumps({"seconds": seconds, "value": float(value), "file": fgjax.__file__}))


if __name__ == "__main__":
    main(sys.argv[-1])
