"""Control problems whose variables are each stage's inputs and the state that they lead to."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import fgjax as fg
from bench.workloads.data import springs_dynamics
from bench.workloads.sparse_qps import SparseQP, gradients, rounded, solves

HOLD = 10  # stages for which a target stays where it is


def tracking(actuators, horizon, count, seed):
    """Masses on springs follow moving targets. The inputs and the positions lie in [−1, 1]."""
    rng, masses = np.random.default_rng(seed), 2 * actuators
    step, push = map(rounded, springs_dynamics(actuators))
    own, before = np.hstack([-push, np.eye(2 * masses)]), np.hstack([0 * push, -step])
    dynamics = sp.kron(sp.eye_array(horizon), own, "csr")
    dynamics += sp.kron(sp.eye_array(horizon, k=-1), before, "csr")

    def staged(inputs, positions, velocities):
        stage = np.repeat([inputs, positions, velocities], [actuators, masses, masses])
        return rounded(np.tile(stage, horizon))

    coasting = [rng.normal(size=(count, 2 * masses))]
    for _ in range(horizon - 1):
        coasting.append(coasting[-1] @ step.T)
    reach = abs(np.array(coasting)[..., :masses]).max(axis=(0, 2))
    b = np.zeros((count, dynamics.shape[0]))
    b[:, : 2 * masses] = 0.95 * coasting[0] / reach[:, None]  # so that inputs of 0 are feasible

    targets = rng.uniform(-2, 2, (count, -(-horizon // HOLD), masses)).repeat(HOLD, axis=1)
    q = np.pad(-targets[:, :horizon], [(0, 0), (0, 0), (actuators, masses)]).reshape(count, -1)
    P, limits = sp.diags_array(staged(0.1, 1, 0.1), format="csr"), staged(1, 1, np.inf)

    def solve(q, b, tol):
        rows = [fg.sets.Box(-limits, limits), fg.sets.Polyhedron(dynamics, b, b)]
        cost = fg.objectives.Quadratic(P, q)
        return fg.minimize(cost, jnp.zeros_like(q), constraint=rows, tol=tol).x

    size = f"{2 * masses} states, {actuators} inputs and horizon {horizon:,}"
    size = f"{count:,} problems of {size}" if count > 1 else size
    return size, SparseQP(P, rounded(q), dynamics, rounded(b), -limits, limits), solve


def trajectories(**size):
    return solves(*tracking(**size), has_stages=True)


def trajectory_gradients(**size):
    return gradients(*tracking(**size), has_stages=True)


def long_trajectory(**size):
    return trajectories(**size, count=1)


def long_trajectory_gradient(**size):
    return trajectory_gradients(**size, count=1)
