"""The best return μᵀw on the simplex with ‖Rw‖ ≤ r, each problem with its own R."""

import jax.numpy as jnp
import moreau
import numpy as np

import fgjax as fg
from bench.race import Workload
from bench.workloads.common import double, our_entries
from bench.workloads.data import portfolio_data, single
from bench.workloads.portfolios import even, on_simplex
from bench.workloads.qp_solvers import moreau_entry
from bench.workloads.workers import clarabel_entries, exact_cone_programs


def best_return(R, mean, limit, tol):
    limits = [fg.sets.Simplex(), fg.sets.L2Ball(limit).of(R)]
    return fg.minimize(lambda w: -jnp.vdot(mean, w), even(mean), constraint=limits, tol=tol).x


def with_sublevel(R, mean, limit, tol):
    limits = [fg.sets.Simplex(), fg.sets.Sublevel(lambda w: jnp.sum((R @ w) ** 2), limit**2)]
    return fg.minimize(lambda w: -jnp.vdot(mean, w), even(mean), constraint=limits, tol=tol).x


def quadratic_limits(assets, seed):
    return risk_limits(assets, seed, solve=with_sublevel)


def risk_limits(assets, seed, count=256, solve=best_return):
    risk, mean = double(*portfolio_data(count, assets=assets, seed=seed))
    R = np.linalg.cholesky(risk).mT
    data = single(R, mean, np.linalg.norm(R.mean(axis=2), axis=1))  # the risk of even shares
    R, mean, limit = double(*data)

    # The rows are Σw = 1, w ≥ 0, and the cone's r and Rw.
    shared = np.vstack([np.ones(assets), -np.eye(assets), np.zeros(assets)])
    A = np.hstack([np.tile(shared, (count, 1, 1)), -R])
    b, P, sizes = np.zeros(A.shape[:2]), np.zeros_like(R), (1, assets, assets + 1)
    b[:, 0], b[:, assets + 1] = 1, limit
    best = np.vecdot(mean, exact_cone_programs(P, -mean, A, b, sizes))

    def error(w):
        w = on_simplex(np.array(w, float))
        excess = np.linalg.norm(np.matvec(R, w), axis=1) / limit - 1
        return np.max([abs(np.vecdot(mean, w) / best - 1), excess])

    # moreau takes w ≥ 0 directly, without rows.
    direct = [moreau.DirectConeSpec(kind="nonneg", indices=range(assets))]
    cones = moreau.Cones(num_zero_cones=1, so_cone_dims=[assets + 1], dir_cones=direct)
    fewer = (np.delete(each, np.s_[1 : assets + 1], axis=1) for each in (A, b))
    return Workload(
        f"{count:,} problems of {assets} assets",
        error,
        1e-4,
        [
            *our_entries(solve, None, *data),
            moreau_entry("ipm", P, -mean, *fewer, cones),
            *clarabel_entries(P, -mean, A, b, sizes),
        ],
        least_flops=2 * np.count_nonzero(R),
        least_bytes=4 * np.count_nonzero(R),
    )
