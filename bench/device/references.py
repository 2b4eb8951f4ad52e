"""Store the answers that `bench.device` checks, as other solvers find them in float64.

python -m bench.device.references [workload ...]
"""

import sys

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse as sp
import scipy.special

from bench.device import workloads
from bench.device.workloads import CHECKED, REFERENCES, RIDGE, WEIGHT, WORKLOADS, pull, sample


def solved(x, cost, *constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"Clarabel found no reference solution: {problem.status}")
    return x.value


def qp(P, q, A, b, G, h, is_gradient):
    """x, or the gradient in q of pull·x from the optimality conditions on x's face."""
    x, (P, A, G) = cp.Variable(len(q)), map(sp.csr_array, (P, A, G))
    rows = [G @ x <= h, A @ x == b] if len(b) else [G @ x <= h]
    found = solved(x, cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x, *rows)
    if not is_gradient:
        return found
    face = sp.vstack([A, G[rows[0].dual_value > h - G @ found]])
    dependent = -1e-10 * sp.eye_array(face.shape[0])  # a network's rows are not independent
    system = sp.block_array([[P, face.T], [face, dependent]], format="csc")
    return -sp.linalg.spsolve(system, np.r_[pull(len(q)), np.zeros(face.shape[0])])[: len(q)]


def code(D, y):
    x = cp.Variable(D.shape[1])
    return solved(x, cp.sum_squares(D @ x - y) / 2 + WEIGHT * cp.norm1(x))


def ridge_logistic(A, signs, shares):
    x = cp.Variable(A.shape[1])
    losses = cp.logistic(cp.multiply(-signs, A @ x))
    return solved(x, shares @ losses + RIDGE / 2 * cp.sum_squares(x))


def l1_logistic(A, signs, weight):
    """By L-BFGS-B on the positive and the negative part."""

    def value_and_gradient(parts):
        margins = signs * (A @ np.subtract(*parts.reshape(2, -1)))
        slopes = -(signs * scipy.special.expit(-margins)) @ A / len(signs)
        value = np.logaddexp(0, -margins).mean() + weight * parts.sum()
        return value, np.r_[slopes, -slopes] + weight

    options = {"bounds": scipy.optimize.Bounds(0), "options": {"ftol": 0, "gtol": 1e-11}}
    found = scipy.optimize.minimize(
        value_and_gradient, np.zeros(2 * A.shape[1]), jac=True, method="L-BFGS-B", **options
    )
    return np.subtract(*found.x.reshape(2, -1))


def best_return(R, mean, risk):
    w = cp.Variable(len(mean))
    return solved(w, -mean @ w, w >= 0, cp.sum(w) == 1, cp.norm(R @ w) <= risk)


def fastest_growth(R):
    w = cp.Variable(R.shape[1])
    return solved(w, -cp.sum(cp.log(R @ w)), w >= 0, cp.sum(w) == 1)


def relaxation(cost):
    X = cp.Variable(cost.shape, PSD=True)
    return solved(X, cp.sum(cp.multiply(cost, X)), cp.diag(X) == 1)


MODELS = {
    "codes": code,
    "bootstrap": ridge_logistic,
    "named_method": ridge_logistic,
    "logistic": l1_logistic,
    "sparse_logistic": l1_logistic,
    "text_path": lambda *own: l1_logistic(workloads.text()[0].astype(float), *own),
    "completion": lambda truth, _: truth,  # enough of it is seen that nothing else fits
    "risk_limits": best_return,
    "quadratic_limits": best_return,
    "exponential": fastest_growth,
    "max_cut": relaxation,
}


def answers(name):
    workload = WORKLOADS[name]()
    for own in zip(*(x[:CHECKED] for x in workload.own), strict=True):
        given = workload.qp(*workload.shared, *own) if workload.qp else (*workload.shared, *own)
        arrays = [np.array(x, float) for x in given]
        yield qp(*arrays, workload.differentiated) if workload.qp else MODELS[name](*arrays)


def main(names):
    stored = dict(np.load(REFERENCES)) if names else {}
    stored |= {name: sample(list(answers(name))) for name in names or WORKLOADS}
    np.savez_compressed(REFERENCES, **stored)


if __name__ == "__main__":
    main(sys.argv[1:])
