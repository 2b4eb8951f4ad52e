"""One L1-penalised logistic regression, 10,000 × 1,000."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import skglm
from sklearn.linear_model import LogisticRegression

import fgjax as fg
from bench.race import Entry, Workload
from bench.workloads.data import correlated_data


def loss(x, A, signs):
    return jax.nn.softplus(-signs * (A @ x)).mean()


def logistic(fraction=0.02):
    """The weight is `fraction` of the least at which the solution is 0."""
    features, labels = correlated_data()
    A, signs, start = jnp.asarray(features), jnp.asarray(labels), np.zeros(1000, np.float32)
    exact, by_column = features.astype(float), np.asfortranarray(features, float)
    single = np.asfortranarray(features)
    weight = fraction * float(abs(labels @ features).max()) / 2 / len(labels)
    smoothness = float(np.linalg.eigvalsh(exact.T @ exact)[-1]) / 4 / len(labels)
    penalty = fg.penalties.L1(weight)
    with jax.enable_x64():
        found = fg.minimize(fg.objectives.Logistic(exact, labels), np.zeros(1000), penalty=penalty)
        best = float(found.value)
        assert found.gap < 1e-7 * best

    def error(x):
        x = np.asarray(x, float).ravel()
        return (np.logaddexp(0, -labels * (exact @ x)).mean() + weight * abs(x).sum()) / best - 1

    def structured(tol):
        return fg.minimize(fg.objectives.Logistic(A, signs), start, penalty=penalty, tol=tol).x

    def plain(tol):
        return fg.minimize(loss, start, (A, signs), penalty=penalty, tol=tol).x

    def with_jaxopt(step):
        @jax.jit
        def run(A, signs, tol):
            solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, stepsize=step, tol=tol)
            return solver.run(jnp.asarray(start), weight, A, signs).params

        return lambda tol: run(A, signs, tol)

    def with_skglm(tol):
        model = skglm.SparseLogisticRegression(weight, tol=tol, fit_intercept=False)
        return model.fit(by_column, labels).coef_

    def with_skglm_descent(tol):
        solver = skglm.solvers.AndersonCD(tol=tol, fit_intercept=False)
        parts = (skglm.datafits.Logistic(), skglm.penalties.L1(weight), solver)
        return skglm.GeneralizedLinearEstimator(*parts).fit(single, labels).coef_

    def with_liblinear(tol):
        settings = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "tol": tol}
        return LogisticRegression(C=1 / weight / len(labels), **settings).fit(exact, labels).coef_

    entries = [
        Entry("fgjax", structured),
        Entry("fgjax, plain `fun`", plain),
        Entry("skglm, ProxNewton", with_skglm),
        Entry("skglm, AndersonCD", with_skglm_descent),
        Entry("liblinear", with_liblinear),
        Entry("jaxopt, search", with_jaxopt(0.0)),
        Entry("jaxopt, step 1/L", with_jaxopt(1 / smoothness)),
    ]
    return Workload("L1 logistic regression, 10,000 × 1,000", error, 1e-4, entries)


def sparse_logistic():
    """The same with a heavy weight, which suits working sets."""
    workload = logistic(fraction=0.3)
    workload.title = "The same, with a heavy weight"
    workload.entries = [e for e in workload.entries if e.name == "fgjax" or "skglm" in e.name]
    return workload
