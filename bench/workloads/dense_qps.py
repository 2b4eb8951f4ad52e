"""min ½xᵀPx + qᵀx with Ax = b and Gx ≤ h, each problem with its own dense matrices."""

import jax.numpy as jnp
import moreau
import numpy as np

import fgjax as fg
from bench.race import Workload
from bench.workloads.common import double, our_entries
from bench.workloads.data import dense_qp_data
from bench.workloads.qp_solvers import exact_qp, moreau_entries, qpax_entries
from bench.workloads.workers import clarabel_entries, daqp_entry, piqp_entry


def structured(P, q, A, b, G, h, tol):
    rows = [fg.sets.Polyhedron(A, b, b), fg.sets.Polyhedron(G, upper=h)]
    return fg.minimize(fg.objectives.Quadratic(P, q), jnp.zeros_like(q), constraint=rows, tol=tol).x


def dense_qps(variables, equations, inequalities, seed, count=64):
    data = dense_qp_data(count, variables, equations, inequalities, seed)
    P, q, A, b, G, h = double(*data)
    rows, upper, lower = (
        np.hstack([A, G]),
        np.hstack([b, h]),
        np.hstack([b, np.full_like(h, -1e30)]),
    )
    exact = np.array([exact_qp(*each)[0] for each in zip(P, q, rows, upper, lower, strict=True)])

    def values(x):
        return np.vecdot(x, np.matvec(P, x) / 2 + q)

    def error(x):
        x = np.array(x, float)
        images, best = np.matvec(rows, x), values(exact)
        sizes = np.vecdot(exact, np.matvec(P, exact)) / 2 + abs(np.vecdot(exact, q))
        return np.max(
            [(abs(values(x) - best) / sizes).max(), (images - upper).max(), (lower - images).max()]
        )

    cones = moreau.Cones(num_zero_cones=equations, num_nonneg_cones=inequalities)
    entries = P.size + rows.size
    return Workload(
        f"{count:,} problems of {variables} variables, {equations} equations and "
        f"{inequalities} inequalities",
        error,
        1e-4,
        [
            *our_entries(structured, None, *data),
            daqp_entry(P, q, rows, upper, lower),
            *moreau_entries(P, q, rows, upper, cones),
            piqp_entry(P=P, c=q, A=A, b=b, G=G, h_u=h),
            *qpax_entries(lambda *problem: problem, *data),
            *clarabel_entries(P, q, rows, upper, (equations, inequalities, 0)),
        ],
        least_flops=2 * entries,
        least_bytes=4 * entries,
    )
