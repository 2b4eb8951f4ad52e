"""The semidefinite relaxation of one maximum cut, with the matrix as the variable."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import fgjax as fg
from bench.race import Entry, Workload
from bench.workloads.common import our_single_entries
from bench.workloads.data import single


def relaxation(cost, tol):
    limits = [fg.sets.PSDCone(), fg.sets.Box(1.0, 1.0).of(jnp.diag)]
    return fg.minimize(
        lambda X: jnp.vdot(cost, X), jnp.eye(len(cost)), constraint=limits, tol=tol
    ).x


def feasible(X):
    """A correlation matrix near X, so that nobody gains by missing a constraint."""
    values, vectors = np.linalg.eigh((X + X.T) / 2)
    roots = vectors * np.maximum(values, 0) ** 0.5
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    return roots @ roots.T


def max_cut(nodes, seed):
    edges = np.triu(np.random.default_rng(seed).random((nodes, nodes)) < 0.5, 1) * 1.0
    edges += edges.T
    cost = (edges - np.diag(edges.sum(axis=1))) / 4
    X = cp.Variable((nodes, nodes), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, X))), [cp.diag(X) == 1])

    def with_scs(tol):
        problem.solve(cp.SCS, eps=tol, warm_start=False)
        return X.value

    def error(X):
        X = np.array(X, float).reshape(cost.shape)
        return 1 - np.vdot(cost, feasible(X)) / best if np.isfinite(X).all() else np.inf

    best = np.vdot(cost, feasible(with_scs(1e-9)))
    return Workload(
        f"{nodes} nodes",
        error,
        1e-4,
        [
            *our_single_entries(relaxation, None, *single(cost)),
            Entry("CVXPY with SCS", with_scs),
        ],
        least_flops=nodes**3 / 3,  # one Cholesky factorisation
        least_bytes=4 * cost.size,
    )
