"""The fastest growth: max mean(t) on the simplex, with exp(t) ≤ Rw in each scenario."""

import jax.numpy as jnp
import moreau
import numpy as np

import fgjax as fg
from bench.race import Workload
from bench.workloads.common import double, our_entries
from bench.workloads.data import single
from bench.workloads.portfolios import on_simplex
from bench.workloads.qp_solvers import moreau_entry
from bench.workloads.workers import clarabel_entries, exact_cone_programs


def fastest_growth(R, tol):
    scenarios, assets = R.shape
    start = jnp.full(assets, 1 / assets), jnp.zeros(scenarios)
    logarithms = fg.sets.Rows(fg.sets.ExponentialCone()).of(
        lambda x: jnp.stack([x[1], jnp.ones(scenarios), R @ x[0]], axis=1)
    )
    limits = [fg.sets.Product((fg.sets.Simplex(), None)), logarithms]
    return fg.minimize(lambda x: -x[1].mean(), start, constraint=limits, tol=tol).x[0]


def exponential(assets, scenarios, seed, count=256):
    rng, size = np.random.default_rng(seed), assets + scenarios
    data = single(rng.lognormal(0.05, 0.4, (count, scenarios, assets)))
    (R,) = double(*data)

    # The variables are w and t. The rows are Σw = 1, w ≥ 0, and (t, 1, Rw) for each scenario.
    shared = np.pad(np.vstack([np.ones(assets), -np.eye(assets)]), ((0, 0), (0, scenarios)))
    triples = np.zeros((count, scenarios, 3, size))
    triples[:, :, 0, assets:], triples[:, :, 2, :assets] = -np.eye(scenarios), -R
    A = np.hstack([np.tile(shared, (count, 1, 1)), triples.reshape(count, -1, size)])
    b = np.tile(np.r_[1, np.zeros(assets), np.tile([0, 1, 0], scenarios)], (count, 1))
    q = np.tile(np.r_[np.zeros(assets), np.full(scenarios, -1 / scenarios)], (count, 1))
    P, sizes = np.zeros((count, size, size)), (1, assets, 0, scenarios)

    def growth(x):
        return np.log(np.matvec(R, on_simplex(np.array(x, float)[:, :assets]))).mean(axis=1)

    best = growth(exact_cone_programs(P, q, A, b, sizes))

    # moreau takes w ≥ 0 directly, without rows.
    direct = [moreau.DirectConeSpec(kind="nonneg", indices=range(assets))]
    cones = moreau.Cones(num_zero_cones=1, num_exp_cones=scenarios, dir_cones=direct)
    fewer = (np.delete(each, np.s_[1 : assets + 1], axis=1) for each in (A, b))
    return Workload(
        f"{count:,} problems of {assets} assets and {scenarios} cones",
        lambda x: np.max(abs(growth(x) / best - 1)),
        1e-4,
        [
            *our_entries(fastest_growth, None, *data),
            moreau_entry("ipm", P, q, *fewer, cones),
            *clarabel_entries(P, q, A, b, sizes),
        ],
        least_flops=2 * R.size,
        least_bytes=4 * R.size,
    )
