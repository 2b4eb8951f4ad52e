"""The speed benchmark's workloads at their first size, from NumPy and SciPy alone.

Digits and text would need scikit-learn, so random data of the same shapes stand in for them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import fgjax as fg
from bench.report import RESULTS
from bench.workloads import data

S, O = fg.sets, fg.objectives
DISTINCT = 256  # problems, which a longer batch repeats
CHECKED = 4  # of them, whose answers are stored
REFERENCES = RESULTS / "device_references.npz"
LIMITS = 1e-3, 1e-2  # on the relative error of a solution, and of a gradient
WEIGHT = 0.1  # of the L1 penalty on codes
RIDGE = 0.01


class Workload(NamedTuple):
    solve: Callable  # of the shared arrays and one problem's own; it gives a `Solution`
    own: tuple  # arrays with a row for each problem
    shared: tuple = ()
    qp: Callable | None = None  # of the same: P, q, A, b, G and h, for Ax = b and Gx ≤ h
    differentiated: int = 0  # own arrays with a gradient. The first is checked, and must be q

    @property
    def is_single(self):
        return len(self.own[0]) == 1

    @property
    def limit(self):
        return LIMITS[self.differentiated > 0]

    def arguments(self, count):
        rows = np.arange(count) % len(self.own[0])
        return tuple(map(jnp.asarray, self.shared)), tuple(jnp.asarray(x)[rows] for x in self.own)

    def shapes(self, count):
        return jax.eval_shape(lambda: self.arguments(count))

    def ours(self, *arrays):
        found = self.solve(*arrays)
        return jax.tree.leaves(found.x)[0], found.converged

    def member(self, solver, shared, own, *settings):
        """One problem's answers, and whether the solver claims them."""
        moving, fixed = own[: self.differentiated], own[self.differentiated :]

        def pulled(moving):
            x, converged = solver(*shared, *moving, *fixed, *settings)
            return jnp.sum(x * pull(x.shape)), (x, converged)

        if not moving:
            x, converged = pulled(moving)[1]
            return (x,), converged
        gradients, (_, converged) = jax.grad(pulled, has_aux=True)(moving)
        return gradients, converged

    def batched(self, solver, settings=0, over=fg.batch):
        member = functools.partial(self.member, solver)
        return jax.jit(over(member, (None, 0) + (None,) * settings))


def pull(shape):
    """The gradients are those of pull·x."""
    return np.random.default_rng(0).standard_normal(shape, "f")


def sample(answers):
    """The first problems' answers as rows, with a long one thinned out."""
    rows = np.asarray(answers[:CHECKED], float).reshape(min(len(answers), CHECKED), -1)
    return rows[:, :: 1 + rows.shape[1] // 4_000]


def error(name, answers):
    """The worst relative error against the stored answers in float64."""
    with np.load(REFERENCES) as stored:
        found, exact = sample(answers), stored[name][: len(answers)]
    errors = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
    return float(np.nan_to_num(errors.max(), nan=np.inf, posinf=np.inf))


def _even(like):
    return jnp.ones_like(like) / len(like)


def portfolios(assets=60, **options):
    def solve(q, P):
        return fg.minimize(O.Quadratic(P, q), _even(q), constraint=S.Simplex())

    def qp(q, P):
        return P, q, np.ones((1, assets)), np.ones(1), -np.eye(assets), np.zeros(assets)

    risk, mean = data.portfolio_data(DISTINCT, assets=assets, seed=1, **options)
    return Workload(solve, (-mean, risk), qp=qp)


def codes():
    def solve(D, y):
        return fg.minimize(O.LeastSquares(D, y), jnp.zeros(256), penalty=fg.penalties.L1(WEIGHT))

    pixels = np.random.default_rng(0).random((256 + DISTINCT, 64)) ** 3
    atoms = pixels[:256].T / np.linalg.norm(pixels[:256], axis=1)
    return Workload(solve, data.single(pixels[256:]), data.single(atoms))


def _logistic(A, signs, fraction):
    """The weight is `fraction` of the least at which the solution is 0."""

    def solve(*arrays):
        *dense, signs, weight = arrays
        f = O.Logistic(dense[0] if dense else A, signs)
        return fg.minimize(f, jnp.zeros(A.shape[1]), penalty=fg.penalties.L1(weight))

    weight = fraction * abs(signs @ A).max() / 2 / len(signs)
    return Workload(solve, data.single([signs], [weight]), () if sp.issparse(A) else (A,))


def logistic(fraction=0.02):
    return _logistic(*data.correlated_data(), fraction)


def text():
    rng = np.random.default_rng(0)
    places = np.arange(4_000).repeat(100), (16_000 ** rng.random(400_000)).astype(int)  # Zipf's
    A = sp.csr_array((rng.random(400_000, "f") / 6, places), (4_000, 16_000))
    scores = A @ rng.normal(size=16_000)
    return A, np.sign(scores - np.median(scores)).astype("f")


def completion():
    truth, mask, radius = data.low_rank_data(400, 300)

    def solve(truth, mask):
        def misfit(x):
            return jnp.sum((mask * (x - truth)) ** 2) / 2

        # At a minimum of 0, the error in x goes as the root of the tolerance.
        return fg.minimize(
            misfit, jnp.zeros_like(truth), constraint=S.NuclearBall(radius), tol=1e-6
        )

    return Workload(solve, data.single([truth], [mask]))


def control():
    def solve(P, A, q, lower, upper):
        limits = [S.Box(-1.0, 1.0), S.Polyhedron(A, lower, upper)]
        return fg.minimize(O.Quadratic(P, q), jnp.zeros_like(q), constraint=limits)

    def qp(P, A, q, lower, upper):
        each, ones = np.eye(len(q)), np.ones(2 * len(q))
        return P, q, A[:0], q[:0], jnp.vstack([each, -each, A, -A]), jnp.r_[ones, upper, -lower]

    P, A, *own = data.control_data(DISTINCT, seed=0)
    return Workload(solve, tuple(own), (P, A), qp)


def small_qps(**options):
    def solve(q, P, G, h):
        rows = S.Polyhedron(G, upper=h)
        return fg.minimize(O.Quadratic(P, q), jnp.zeros_like(q), constraint=rows, **options)

    P, q, G, h = data.qp_data(DISTINCT)
    return Workload(solve, (q, P, G, h), (), lambda q, P, G, h: (P, q, G[:0], h[:0], G, h))


def dense_qps():
    def solve(P, q, A, b, G, h):
        rows = [S.Polyhedron(A, b, b), S.Polyhedron(G, upper=h)]
        return fg.minimize(O.Quadratic(P, q), jnp.zeros_like(q), constraint=rows)

    return Workload(solve, data.dense_qp_data(DISTINCT, 100, 30, 150, 0), qp=lambda *arrays: arrays)


def _best_return(limited):
    def solve(R, mean, risk):
        limits = [S.Simplex(), limited(R, risk)]
        return fg.minimize(lambda w: -jnp.vdot(mean, w), _even(mean), constraint=limits)

    risk, mean = data.portfolio_data(DISTINCT, assets=40)
    R = np.linalg.cholesky(np.array(risk, float)).mT
    return Workload(solve, data.single(R, mean, np.linalg.norm(R.mean(axis=2), axis=1)))


def exponential():
    def solve(R):
        def triples(x):
            return jnp.stack([x[1], jnp.ones(len(R)), R @ x[0]], axis=1)

        limits = [S.Product((S.Simplex(), None)), S.Rows(S.ExponentialCone()).of(triples)]
        start = _even(R[0]), jnp.zeros(len(R))
        return fg.minimize(lambda x: -x[1].mean(), start, constraint=limits)

    returns = np.random.default_rng(0).lognormal(0.05, 0.4, (DISTINCT, 40, 20))
    return Workload(solve, data.single(returns))


def bootstrap(**options):
    def solve(A, signs, shares):
        f, ridge = O.Logistic(A, signs, weights=shares), fg.penalties.SquaredL2(RIDGE)
        return fg.minimize(f, jnp.zeros(A.shape[1]), penalty=ridge, **options)

    A, signs, shares = data.bootstrap_data(DISTINCT, 400, 25, 0)
    return Workload(solve, (shares,), (A, signs))


def max_cut():
    def solve(cost):
        limits = [S.PSDCone(), S.Box(1.0, 1.0).of(jnp.diag)]
        return fg.minimize(lambda X: jnp.vdot(cost, X), jnp.eye(len(cost)), constraint=limits)

    edges = np.triu(np.random.default_rng(0).random((30, 30)) < 0.5, 1) / 4
    return Workload(solve, data.single([edges + edges.T]))


def _sparse_qp(curvature, A, lower, upper, q, b):
    """min ½xᵀdiag(curvature)x + qᵀx with Ax = b between bounds. Only q and b vary."""
    A, curvature = sp.csr_array(A, dtype="f"), np.float32(curvature) * np.ones(A.shape[1], "f")
    A.eliminate_zeros()

    def solve(q, b):
        def cost(x):
            return jnp.vdot(x, curvature * x / 2 + q) if curvature.any() else jnp.vdot(x, q)

        limits = [S.Box(lower, upper), S.Polyhedron(A, b, b)]
        return fg.minimize(cost, jnp.zeros_like(q), constraint=limits)

    def qp(q, b):
        each, ones = np.eye(len(q), dtype="f"), np.ones(len(q))
        G, h = np.vstack([each, -each]), np.r_[upper * ones, -lower * ones]
        return np.diag(curvature), q, A.toarray(), b, G[np.isfinite(h)], h[np.isfinite(h)]

    return Workload(solve, data.single(q, np.broadcast_to(b, (len(q), A.shape[0]))), qp=qp)


def paths(ridge=0.0):
    line, each = sp.eye_array(6, 5) - sp.eye_array(6, 5, k=-1), sp.eye_array(6)
    incidence = sp.hstack([sp.kron(each, line), sp.kron(line, each)])
    costs = np.random.default_rng(0).uniform(0.1, 1, (DISTINCT, 60))
    return _sparse_qp(ridge, incidence, 0.0, np.inf, costs, np.r_[1, np.zeros(34), -1])


def transport(ridge=0.0):
    rng, each, ones = np.random.default_rng(0), sp.eye_array(36), np.ones((1, 36))
    costs = ((rng.random((36, 1, 2)) - rng.random((36, 2))) ** 2).sum(axis=2).reshape(1, -1)
    masses = rng.multinomial(64 * 36, np.full(36, 1 / 36), 2).ravel() / 64
    sums = sp.vstack([sp.kron(each, ones), sp.kron(ones, each)])
    return _sparse_qp(ridge, sums, 0.0, np.inf, costs, masses)


def trajectories(horizon=40, count=DISTINCT):
    """Each stage has 3 inputs, 6 positions and 6 velocities. A target is held for 10 stages."""
    rng, (step, push) = np.random.default_rng(0), data.springs_dynamics(3)
    dynamics = sp.kron(sp.eye_array(horizon), np.hstack([-push, np.eye(12)]))
    dynamics += sp.kron(sp.eye_array(horizon, k=-1), np.hstack([0 * push, -step]))
    b = np.pad(rng.uniform(-0.2, 0.2, (count, 12)), [(0, 0), (0, 12 * (horizon - 1))])
    targets = rng.uniform(-2, 2, (count, horizon // 10, 6)).repeat(10, axis=1)
    q = np.pad(-targets, [(0, 0), (0, 0), (3, 6)]).reshape(count, -1)
    weights, limits = np.tile(np.repeat([[0.1, 1, 0.1], [1, 1, np.inf]], [3, 6, 6], 1), horizon)
    return _sparse_qp(weights, dynamics, -limits, limits, q, b)


def _gradient(workload):
    return workload._replace(differentiated=1)


# One of each route comes first, since a slow machine may not reach the end.
WORKLOADS = {
    "portfolios": portfolios,
    "bootstrap": bootstrap,
    "dense_qps": dense_qps,
    "qp_gradients": lambda: small_qps()._replace(differentiated=4),
    "shortest_paths": paths,
    "named_method": lambda: bootstrap(method=fg.methods.nesterov(1.0), tol=1e-6),
    "primal_dual_rounds": lambda: small_qps(route="rounds"),
    "logistic": logistic,
    "completion": completion,
    "risk_limits": lambda: _best_return(lambda R, risk: S.L2Ball(risk).of(R)),
    "quadratic_limits": lambda: _best_return(
        lambda R, risk: S.Sublevel(lambda w: jnp.sum((R @ w) ** 2), risk**2)
    ),
    "exponential": exponential,
    "max_cut": max_cut,
    "text_path": lambda: _logistic(*text(), 0.05),
    "codes": codes,
    "control": control,
    "gradients": lambda: _gradient(portfolios()),
    "stiff_portfolios": lambda: portfolios(factor_variance=1.0),
    "full_portfolios": lambda: portfolios(120, deviation=3e-4),
    "sparse_logistic": lambda: logistic(0.3),
    "path_gradients": lambda: _gradient(paths(1.0)),
    "trajectories": trajectories,
    "trajectory_gradients": lambda: _gradient(trajectories()),
    "long_trajectory": lambda: trajectories(200, 1),
    "long_trajectory_gradient": lambda: _gradient(trajectories(200, 1)),
    "transport": transport,
    "transport_gradient": lambda: _gradient(transport(0.1)),
}
