"""Linear programs on networks: shortest paths on a grid, and transport between two sets of points.

A linear program's solution has the gradient 0 in its costs almost everywhere. So the gradients are
taken with a ridge, as in decision-focused learning and in quadratically regularised transport.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import fgjax as fg
from bench.workloads.sparse_qps import SparseQP, gradients, rounded, solves


def cheapest(costs, rows, ridge, tol):
    def cost(x):
        return jnp.vdot(costs, x) + ridge / 2 * jnp.vdot(x, x) if ridge else jnp.vdot(costs, x)

    limits = [fg.sets.NonNegative(), *rows]
    return fg.minimize(cost, jnp.zeros_like(costs), constraint=limits, tol=tol).x


def flow_problem(costs, A, supplies, ridge):
    size = A.shape[1]
    P = sp.eye_array(size, format="csr") * ridge if ridge else sp.csr_array((size, size))
    supplies = np.tile(supplies, (len(costs), 1))
    return SparseQP(P, rounded(costs), A, supplies, np.zeros(size), np.full(size, np.inf))


def paths(side, count, seed, ridge):
    """One unit flows from a corner to the opposite one, along edges that go right or down."""
    line = sp.eye_array(side, side - 1) - sp.eye_array(side, side - 1, k=-1)
    incidence = sp.hstack([sp.kron(sp.eye_array(side), line), sp.kron(line, sp.eye_array(side))])
    incidence = incidence.tocsr()
    incidence.eliminate_zeros()
    supplies = np.r_[1, np.zeros(side**2 - 2), -1]
    costs = np.random.default_rng(seed).uniform(0.1, 1, (count, incidence.shape[1]))

    def solve(costs, _, tol):
        return cheapest(costs, [fg.sets.Polyhedron(incidence, supplies, supplies)], ridge, tol)

    size = f"{count:,} grids of {side} × {side} nodes"
    return size, flow_problem(costs, incidence, supplies, ridge), solve


def shortest_paths(**size):
    return solves(*paths(**size, ridge=0.0))


def path_gradients(**size):
    return gradients(*paths(**size, ridge=1.0))


def plans(sources, sinks, seed, ridge):
    """Points in the unit square, with masses of about 1 whose two totals are exactly equal."""
    rng = np.random.default_rng(seed)
    costs = ((rng.random((sources, 1, 2)) - rng.random((sinks, 2))) ** 2).sum(axis=2)
    masses = [rng.multinomial(64 * sources, np.full(n, 1 / n)) / 64 for n in (sources, sinks)]
    sums = sp.vstack(
        [
            sp.kron(sp.eye_array(sources), np.ones((1, sinks)), "csr"),
            sp.kron(np.ones((1, sources)), sp.eye_array(sinks), "csr"),
        ]
    )

    def solve(costs, masses, tol):
        supply, demand = masses[:sources], masses[sources:]
        rows = [
            fg.sets.Box(supply, supply).of(lambda plan: plan.sum(axis=1)),
            fg.sets.Box(demand, demand).of(lambda plan: plan.sum(axis=0)),
        ]
        return cheapest(costs.reshape(sources, sinks), rows, ridge, tol)

    problem = flow_problem(costs.reshape(1, -1), sums, np.concatenate(masses), ridge)
    return f"{sources} × {sinks}", problem, solve


def transport(**size):
    return solves(*plans(**size, ridge=0.0))


def transport_gradient(**size):
    return gradients(*plans(**size, ridge=0.1))
