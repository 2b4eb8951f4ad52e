"""Control QPs that share P and A: min ½uᵀPu + qᵀu with |u| ≤ 1 and lower ≤ Au ≤ upper."""

import jax.numpy as jnp
import moreau
import numpy as np

import fgjax as fg
from bench.race import Workload
from bench.workloads.common import double, our_entries
from bench.workloads.data import control_data
from bench.workloads.qp_solvers import exact_qp, moreau_entries
from bench.workloads.workers import daqp_entry


def limits(A, lower, upper):
    return [fg.sets.Box(-1.0, 1.0), fg.sets.Polyhedron(A, lower, upper)]


def structured(P, A, q, lower, upper, tol):
    f = fg.objectives.Quadratic(P, q)
    return fg.minimize(f, jnp.zeros_like(q), constraint=limits(A, lower, upper), tol=tol).x


def plain(P, A, q, lower, upper, tol):
    def cost(u):
        return u @ P @ u / 2 + q @ u

    return fg.minimize(cost, jnp.zeros_like(q), constraint=limits(A, lower, upper), tol=tol).x


def control(actuators, horizon, seed, count=1024):
    data = control_data(count, actuators, horizon, seed)
    P, A, q, lower, upper = double(*data)
    rows, inputs = A.shape
    lower, upper = np.hstack([-np.ones_like(q), lower]), np.hstack([np.ones_like(q), upper])
    exact = np.array([exact_qp(P, q[i], A, upper[i], lower[i])[0] for i in range(count)])

    one_sided = np.vstack([np.eye(inputs), A, -np.eye(inputs), -A])
    cones = moreau.Cones(num_nonneg_cones=len(one_sided))
    return Workload(
        f"{count:,} problems of {inputs} inputs and {rows} rows",
        lambda u: abs(np.asarray(u) - exact).max(),
        2e-3,
        [
            *our_entries(structured, plain, *data[2:], shared=data[:2]),
            daqp_entry(P, q, A, upper, lower),
            *moreau_entries(P, q, one_sided, np.hstack([upper, -lower]), cones),
        ],
        least_flops=2 * count * (P.size + np.count_nonzero(A)),
        least_bytes=4 * count * 2 * (inputs + rows),
    )
