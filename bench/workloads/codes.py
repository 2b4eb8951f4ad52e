"""Sparse codes: min ½‖Dx − y‖² + 0.1‖x‖₁ for many digits y."""

import concurrent.futures
import functools

import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn.linear_model import Lasso

import fgjax as fg
from bench.race import Entry, Workload
from bench.workloads.common import certified, jax_entries, our_entries
from bench.workloads.data import digit_data

WEIGHT = 0.1


def codes():
    atoms, digits = digit_data()
    D, Y = np.array(atoms, float), np.array(digits, float)
    smoothness, gram = float(np.linalg.norm(D, 2) ** 2), D.T @ D

    def misfit(x, digit):
        return jnp.sum((atoms @ x - digit) ** 2) / 2

    def solution(digit, tol=None):
        f = fg.objectives.LeastSquares(atoms, digit)
        return fg.minimize(f, jnp.zeros(256), penalty=fg.penalties.L1(WEIGHT), tol=tol)

    def plain(digit, tol):
        penalty = fg.penalties.L1(WEIGHT)
        return fg.minimize(misfit, jnp.zeros(256), (digit,), penalty=penalty, tol=tol).x

    def with_jaxopt(digit, tol, *, step):
        prox = jaxopt.prox.prox_lasso
        solver = jaxopt.ProximalGradient(misfit, prox, stepsize=step, tol=tol, maxiter=4000)
        return solver.run(jnp.zeros(256), WEIGHT, digit).params

    def with_scikit_learn(tol, targets=Y, dtype=float):
        model = Lasso(WEIGHT / 64, fit_intercept=False, tol=tol, max_iter=100_000)
        model.set_params(precompute=gram.astype(dtype))
        return model.fit(np.asfortranarray(D, dtype), targets.T.astype(dtype)).coef_

    def on_two_threads(tol):
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            return np.vstack(list(pool.map(lambda y: with_scikit_learn(tol, y), np.split(Y, 8))))

    best = certified(functools.partial(solution, tol=1e-12), digits).value

    def error(x):
        x = np.asarray(x, float)
        values = np.sum((x @ D.T - Y) ** 2, axis=1) / 2 + WEIGHT * abs(x).sum(axis=1)
        return np.max(values / best - 1)

    entries = [
        *our_entries(lambda digit, tol: solution(digit, tol).x, plain, digits),
        Entry("scikit-learn, Gram", with_scikit_learn),
        Entry("scikit-learn, Gram, float32", functools.partial(with_scikit_learn, dtype="f")),
        Entry("scikit-learn, Gram, two threads", on_two_threads),
        *jax_entries("jaxopt, search", functools.partial(with_jaxopt, step=0.0), digits),
        *jax_entries(
            "jaxopt, step 1/L", functools.partial(with_jaxopt, step=1 / smoothness), digits
        ),
    ]
    return Workload("1,024 sparse codes", error, 1e-4, entries)
