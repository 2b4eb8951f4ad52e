"""Time and memory as jobs grow. Each runs in a process of its own, for a true peak.

python -m bench.scaling
"""

import concurrent.futures
import gc
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.linear_model import Lasso

import fgjax as fg
from bench.race import timed
from bench.report import save, table
from bench.workloads.data import correlated_data, portfolio_data
from fgjax.base.limits import size_in_bytes

RNG = np.random.default_rng(0)


def small_problems(count):
    A, targets = RNG.normal(size=(8, 8)), jnp.asarray(RNG.standard_normal((count, 8), "f"))

    def solve(b):
        f = fg.objectives.LeastSquares(A, b)
        return fg.minimize(f, jnp.zeros(8), constraint=fg.sets.Simplex())

    return lambda: fg.batch(solve)(targets)


def portfolios(count):
    data = portfolio_data(count)

    def solve(risk, mean):
        f = fg.objectives.Quadratic(risk, -mean)
        return fg.minimize(f, jnp.zeros(100), constraint=fg.sets.Simplex())

    return lambda: fg.batch(solve)(*data)


def logistic_rows(rows):
    f = fg.objectives.Logistic(*map(jnp.asarray, correlated_data(rows)))
    return lambda: fg.minimize(f, jnp.zeros(1000), penalty=fg.penalties.L1(0.004))


def recorded_rounds(rounds):
    settings = {"method": fg.methods.nesterov(1.0), "rounds": rounds, "record": ["x"]}
    return lambda: fg.play(lambda x: jnp.sum((x - 1) ** 2) / 2, jnp.zeros(1000), **settings)


def table_rows(rows):
    f = fg.objectives.FiniteSum(
        lambda x, row: (row @ x) ** 2, jnp.asarray(RNG.standard_normal((rows, 100), "f"))
    )
    settings = {"method": fg.methods.incremental_frank_wolfe(), "constraint": fg.sets.Simplex()}
    return lambda: fg.play(f, jnp.zeros(100), rounds=200_000, **settings)


def sparse_lasso(size):
    """Ten entries a column. At a million columns the dense matrix would take 3.6 TiB."""
    A = scipy.sparse.random_array((size, size), density=10 / size, dtype="f", rng=RNG, format="csc")
    A.data = RNG.standard_normal(A.nnz, "f")
    b = A @ (RNG.standard_normal(size, "f") * (RNG.random(size) < 0.01))
    b += RNG.standard_normal(size, "f") / 10
    reference = Lasso(1 / size, fit_intercept=False, tol=1e-7).fit(A.astype(float), b).coef_
    best = np.sum((A @ reference - b) ** 2) / 2 + abs(reference).sum()
    f = fg.objectives.LeastSquares(A, b)

    def solve():
        found = fg.minimize(f, jnp.zeros(size), penalty=fg.penalties.L1(1.0))
        assert abs(found.value / best - 1) < 1e-4, "it differs from scikit-learn's"
        return found

    return solve


JOBS = {
    small_problems: (10**3, 10**4, 10**5, 10**6),
    portfolios: (1024, 10_240),
    logistic_rows: (10**4, 10**5),
    recorded_rounds: (10**4, 10**5),
    table_rows: (10**4, 10**5),
    sparse_lasso: (10**5, 10**6),
}


def _megabytes(field):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def measure(job, size):
    run = job(size)
    jax.block_until_ready(jax.live_arrays())
    gc.collect()
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")  # Linux forgets the peak of making the data
    before = _megabytes("VmRSS")
    timed(run)
    seconds, result = timed(run)
    assert np.all(getattr(result, "converged", True))
    return {
        "job": job.__name__.replace("_", " "),
        "size": f"{size:,}",
        "seconds": seconds,
        "peak MiB above the data": round(_megabytes("VmHWM") - before),
        "of which the result": round(size_in_bytes(result) / 2**20),
    }


def main():
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    with concurrent.futures.ProcessPoolExecutor(1, **fresh) as pool:
        rows = [pool.submit(measure, job, n).result() for job in JOBS for n in JOBS[job]]
    print(table(rows))
    save("scaling", rows)


if __name__ == "__main__":
    main()
