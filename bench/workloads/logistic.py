"""L1-penalised logistic regressions: one on a dense table, and a path on sparse text."""

import functools

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.special
import skglm
from sklearn.linear_model import LogisticRegression

import fgjax as fg
from bench.machine import CORES, POOL
from bench.race import TOLERANCES, Entry, Workload
from bench.workloads.common import DEFAULTS, our_single_entries
from bench.workloads.data import correlated_data, single, text_data


def loss(x, A, signs):
    return jax.nn.softplus(-signs * (A @ x)).mean()


def structured(A, weight, signs, tol):
    f = fg.objectives.Logistic(A, signs)
    return fg.minimize(f, np.zeros(A.shape[1], "f"), penalty=fg.penalties.L1(weight), tol=tol).x


def plain(A, weight, signs, tol):
    start, penalty = np.zeros(A.shape[1], "f"), fg.penalties.L1(weight)
    return fg.minimize(loss, start, (A, signs), penalty=penalty, tol=tol).x


@functools.partial(jax.jit, static_argnums=0)
def with_jaxopt(step, A, weight, signs, tol):
    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, stepsize=step, tol=tol)
    return solver.run(jnp.zeros(A.shape[1]), weight, A, signs).params


def lower_bound(x, A, signs, weight):
    """On the minimum: the dual's value at x's residual, scaled to be feasible."""
    p = scipy.special.expit(-signs * (A @ x))
    p /= max(abs((p * signs) @ A).max() / len(signs) / weight, 1)
    return np.mean(scipy.special.entr(p) + scipy.special.entr(1 - p))


def by_liblinear(A, signs, weight, tol):
    settings = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "tol": tol}
    model = LogisticRegression(C=1 / weight / len(signs), random_state=0, **settings)
    return model.fit(A, signs).coef_


def logistic(rows, columns, seed, fraction=0.02):
    """The weight is `fraction` of the least at which the solution is 0."""
    features, labels = correlated_data(rows, columns, seed)
    A, signs = single(features, labels)
    by_row = features.astype(float)
    by_column = {dtype: np.asfortranarray(features, dtype) for dtype in ("float32", "float64")}
    weight = fraction * float(abs(labels @ features).max()) / 2 / rows
    smoothness = float(np.linalg.eigvalsh(features.T @ features)[-1]) / 4 / rows

    def value(x):
        x = np.asarray(x, float).ravel()
        return np.logaddexp(0, -labels * (by_row @ x)).mean() + weight * abs(x).sum()

    def with_skglm(tol):
        model = skglm.SparseLogisticRegression(weight, tol=tol, fit_intercept=False)
        return model.fit(by_column["float64"], labels).coef_

    def with_skglm_descent(tol):
        solver = skglm.solvers.AndersonCD(tol=tol, fit_intercept=False)
        parts = (skglm.datafits.Logistic(), skglm.penalties.L1(weight), solver)
        return skglm.GeneralizedLinearEstimator(*parts).fit(by_column["float32"], labels).coef_

    def with_liblinear(tol):
        return by_liblinear(by_row, labels, weight, tol)

    exact = with_skglm(1e-10).ravel()
    best = lower_bound(exact, by_row, labels, weight)
    assert value(exact) - best < 1e-7 * best, "the reference is not optimal"

    return Workload(
        f"{rows:,} × {columns:,}",
        lambda x: value(x) / best - 1,
        1e-4,
        [
            *our_single_entries(structured, plain, signs, shared=(A, weight)),
            Entry("skglm, ProxNewton", with_skglm),
            *(
                Entry(f"jaxopt, {name}", functools.partial(with_jaxopt, step, A, weight, signs))
                for name, step in (("search", 0.0), ("step 1/L", 1 / smoothness))
            ),
            Entry("liblinear", with_liblinear),
            Entry("skglm, AndersonCD", with_skglm_descent, TOLERANCES[3:]),
        ],
        least_flops=2 * features.size,
        least_bytes=features.nbytes,
    )


def sparse_logistic(**size):
    return logistic(**size, fraction=0.3)


def next_on_path(f, weight, last, tol):
    start, penalty = np.zeros(f.A.shape[1], "f"), fg.penalties.L1(weight)
    return fg.minimize(f, start, penalty=penalty, warm_start=last, tol=tol)


def text_path(documents, words, seed):
    """Eight weights, from a half to a two-hundredth of the least at which the solution is 0."""
    features, labels = text_data(documents, words, seed)
    by_row, by_column = features.astype(float), features.astype(float).tocsc()
    weights = abs(labels @ by_row).max() / 2 / documents * np.geomspace(0.5, 0.005, 8)

    def ours(solve, tol):
        f, solutions = fg.objectives.Logistic(features, labels), [None]
        for weight in weights:
            solutions.append(solve(f, weight, solutions[-1], tol))
        return [solution.x for solution in solutions[1:]]

    def with_liblinear(each, tol):  # it has no warm start
        return list(each(lambda weight: by_liblinear(by_row, labels, weight, tol), weights[::-1]))[
            ::-1
        ]

    def with_skglm(tol):
        model, path = (
            skglm.SparseLogisticRegression(tol=tol, fit_intercept=False, warm_start=True),
            [],
        )
        for weight in weights:
            path.append(model.set_params(alpha=weight).fit(by_column, labels).coef_.copy())
        return path

    def values(path):
        x = np.array(path, float).reshape(len(weights), words)
        return np.logaddexp(0, -labels * (x @ by_column.T)).mean(axis=1) + weights * abs(x).sum(
            axis=1
        )

    exact = with_liblinear(map, 1e-8)
    best = [lower_bound(x[0], by_row, labels, w) for x, w in zip(exact, weights, strict=True)]
    assert max(values(exact) / best - 1) < 1e-5, "the reference is not optimal"

    ways = {"fgjax": next_on_path, "fgjax, `jax.jit`": jax.jit(next_on_path)}
    return Workload(
        f"{documents:,} × {words:,} with {features.nnz:,} entries",
        lambda path: max(values(path) / best - 1),
        1e-4,
        [
            *(
                Entry(name, functools.partial(ours, way), DEFAULTS, "ours")
                for name, way in ways.items()
            ),
            Entry("liblinear", functools.partial(with_liblinear, map)),
            Entry("skglm, ProxNewton", with_skglm),
            Entry(
                f"liblinear, {CORES} weights at once",
                functools.partial(with_liblinear, POOL.map),
                role="listed",
            ),
        ],
        least_flops=2 * len(weights) * features.nnz,
        least_bytes=8 * features.nnz,
    )
