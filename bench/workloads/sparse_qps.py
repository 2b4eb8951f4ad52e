"""The race on sparse programs that differ only in their vectors, with or without a gradient."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moreau
import numpy as np
import scipy.sparse as sp

from bench.race import Entry, Workload
from bench.workloads.common import DEFAULTS, double, gradient_error, our_entries
from bench.workloads.data import single
from bench.workloads.qp_solvers import moreau_entry
from bench.workloads.workers import (
    clarabel_entries,
    exact_sparse_qps,
    osqp_entries,
    sparse_piqp_entry,
)

# Variables. The time of moreau's backward pass grows with their square, to 25 s at 30,000.
MOST_FOR_MOREAU = 10_000


class SparseQP(NamedTuple):
    """min ½xᵀPx + qᵀx with Ax = b and lower ≤ x ≤ upper. Only q and b have a row for each problem.

    Its numbers are float64, but float32 holds them exactly.
    """

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def rounded(array):
    return array.astype(np.float32).astype(float)


def _ours(solve, *arrays):
    """Both ways of batching; for one problem, a jitted call and a plain one."""
    arrays = single(*arrays)
    if len(arrays[0]) > 1:
        return our_entries(solve, None, *arrays)
    member = [array[0] for array in arrays]
    return [
        Entry(name, functools.partial(way, *member), DEFAULTS, "ours")
        for name, way in (("fgjax, `jax.jit`", jax.jit(solve)), ("fgjax, plain call", solve))
    ]


def _with_rows(qp, has_lower, has_upper):
    """A and b with these bounds below them, as rows whose b − Ax is not negative."""
    each = sp.eye_array(len(qp.lower), format="csr")
    bounds = np.tile(np.r_[-qp.lower[has_lower], qp.upper[has_upper]], (len(qp.b), 1))
    return sp.vstack([qp.A, -each[has_lower], each[has_upper]], "csr"), np.hstack([qp.b, bounds])


def _moreau_entry(qp, **options):
    is_direct = qp.lower == 0  # it takes x ≥ 0 without rows
    A, b = _with_rows(qp, np.isfinite(qp.lower) & ~is_direct, np.isfinite(qp.upper))
    direct = np.flatnonzero(is_direct).tolist()
    cones = moreau.Cones(
        num_zero_cones=qp.A.shape[0],
        num_nonneg_cones=A.shape[0] - qp.A.shape[0],
        dir_cones=[moreau.DirectConeSpec(kind="nonneg", indices=direct)] if direct else [],
    )
    return moreau_entry("ipm", qp.P, qp.q, A, b, cones, **options)


def _osqp_entries(qp, **options):
    is_bounded = np.isfinite(qp.lower) | np.isfinite(qp.upper)
    A = sp.vstack([qp.A, sp.eye_array(len(is_bounded), format="csr")[is_bounded]])
    lower, upper = (
        np.hstack([qp.b, np.tile(bound[is_bounded], (len(qp.b), 1))])
        for bound in (qp.lower, qp.upper)
    )
    return osqp_entries(qp.P, qp.q, A, lower, upper, **options)


def _least_work(qp, passes):
    vectors, entries = qp.q.size + qp.b.size, qp.P.nnz + qp.A.nnz
    return {"least_flops": passes * 2 * len(qp.q) * entries, "least_bytes": 4 * (vectors + entries)}


def solves(size, qp, solve, has_stages=False):
    """The race to x. `solve` is fgjax's function of one problem's q and b, and of `tol`."""

    def terms(x):
        return np.array([np.vecdot(x, x @ qp.P) / 2, np.vecdot(x, qp.q)])

    best = terms(exact_sparse_qps(*qp))

    def error(x):
        x = np.array(x, float).reshape(qp.q.shape)
        excess = abs((terms(x) - best).sum(axis=0) / best.sum(axis=0))
        misses = abs(x @ qp.A.T - qp.b), qp.lower - x, x - qp.upper
        return np.max([each.max() for each in (excess, *misses)])

    back_ends = ["sparse_multistage"] * has_stages + ["sparse_ldlt", "sparse_ldlt_eq_cond"]
    A, b = _with_rows(qp, np.isfinite(qp.lower), np.isfinite(qp.upper))
    cones = qp.A.shape[0], A.shape[0] - qp.A.shape[0], 0
    entries = [
        *_ours(solve, qp.q, qp.b),
        *(sparse_piqp_entry(back_end, *qp) for back_end in back_ends),
        *_osqp_entries(qp),
        _moreau_entry(qp),
        *clarabel_entries(qp.P, qp.q, A, b, cones),
    ]
    return Workload(size, error, 1e-4, entries, **_least_work(qp, 1))


def gradients(size, qp, solve, has_stages=False):
    """The race to the gradient in q of a linear function of x."""
    pull = rounded(np.random.default_rng(0).normal(size=qp.q.shape))
    exact = exact_sparse_qps(*qp, pull=pull)

    def gradient(pull, q, b, tol):
        return jax.grad(lambda q: jnp.vdot(pull, solve(q, b, tol)))(q)

    def error(found):
        return gradient_error([double(found)[0].reshape(exact.shape)], [exact])

    entries = [
        *_ours(gradient, pull, qp.q, qp.b),
        sparse_piqp_entry("sparse_multistage" if has_stages else "sparse_ldlt", *qp, pull=pull),
        *_osqp_entries(qp, pull=pull),
    ]
    if qp.q.shape[1] <= MOST_FOR_MOREAU:
        entries.append(_moreau_entry(qp, pull=pull))
    return Workload(size, error, 1e-2, entries, **_least_work(qp, 2))
