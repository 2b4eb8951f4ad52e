"""Print the seconds that one first call takes.

`bench.overhead` and `bench.compile_times` run this in fresh processes. It imports nothing from
bench, so that PYTHONPATH can choose any checkout of fgjax.
"""

import functools
import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

WEIGHT = 0.1
RNG = np.random.default_rng(0)


def lasso():
    def misfit(x, data):
        return jnp.sum((data[0] @ x - data[1]) ** 2) / 2

    data = RNG.standard_normal((50, 20), "f"), RNG.standard_normal(50, "f")
    return misfit, np.zeros(20, "f"), data


def leaves():
    def misfit(x, targets):
        return sum(jnp.sum((x[name] - targets[name]) ** 2) for name in x) / 2

    targets = {f"leaf{i}": RNG.standard_normal(5, "f") for i in range(60)}
    return misfit, jax.tree.map(np.zeros_like, targets), targets


def with_fgjax(fg, fun, x0, data):
    return fg.minimize(fun, x0, (data,), penalty=fg.penalties.L1(WEIGHT)).x


def with_jaxopt(jaxopt, fun, x0, data):
    def prox(x, weight, step):
        return jax.tree.map(lambda leaf: jaxopt.prox.prox_lasso(leaf, weight, step), x)

    # Under `jit` it is one program, as a call of fgjax is.
    return jax.jit(jaxopt.ProximalGradient(fun, prox).run)(x0, WEIGHT, data).params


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


def _timed(function, *arguments):
    jax.block_until_ready(jnp.ones(3) + 1)  # JAX's own start-up
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def measure(module, library, problem):
    """The seconds, and a number that shows whether two answers agree."""
    if problem in PROGRAMS:
        function, arguments = PROGRAMS[problem](module)
        seconds, result = _timed(function, *arguments)
        return seconds, sum(np.sum(np.square(leaf)) for leaf in jax.tree.leaves(result))
    solve = functools.partial({"fgjax": with_fgjax, "jaxopt": with_jaxopt}[library], module)
    fun, x0, data = {"lasso": lasso, "leaves": leaves}[problem]()
    seconds, x = _timed(solve, fun, x0, data)
    return seconds, fun(x, data) + WEIGHT * sum(np.abs(leaf).sum() for leaf in jax.tree.leaves(x))


def main(library, problem):
    module = __import__(library)
    seconds, value = measure(module, library, problem)
    print(json.dumps({"seconds": seconds, "value": float(value), "file": module.__file__}))


if __name__ == "__main__":
    main(*sys.argv[1:])
