"""min ½wᵀΣw − μᵀw on the simplex, each problem with its own Σ; and gradients through it."""

import functools

import jax
import jax.numpy as jnp
import jaxopt
import moreau
import numpy as np
import qpax

import fgjax as fg
from bench.race import TOLERANCES, Workload
from bench.workloads.common import double, gradient_error, jax_entries, our_entries
from bench.workloads.data import portfolio_data, single
from bench.workloads.qp_solvers import (
    adjoint,
    exact_qp,
    moreau_entries,
    qpax_entries,
    qpax_gradient_entries,
)
from bench.workloads.workers import clarabel_entries, daqp_entry, piqp_entry


def variance_less_return(w, risk, mean):
    return w @ risk @ w / 2 - mean @ w


def even(mean):
    return jnp.ones_like(mean) / len(mean)


def structured(risk, mean, tol):
    f = fg.objectives.Quadratic(risk, -mean)
    return fg.minimize(f, even(mean), constraint=fg.sets.Simplex(), tol=tol).x


def plain(risk, mean, tol):
    settings = {"constraint": fg.sets.Simplex(), "tol": tol}
    return fg.minimize(variance_less_return, even(mean), (risk, mean), **settings).x


def with_jaxopt(risk, mean, smoothness, tol, *, search):
    solver = jaxopt.ProjectedGradient(
        variance_less_return,
        jaxopt.projection.projection_simplex,
        stepsize=0.0 if search else lambda _: 1 / smoothness,
        tol=tol,
        maxiter=200,
        implicit_diff_solve=functools.partial(jaxopt.linear_solve.solve_normal_cg, maxiter=200),
    )
    return solver.run(even(mean), 1.0, risk, mean).params


SEARCH, FIXED_STEP = (functools.partial(with_jaxopt, search=each) for each in (True, False))


def jaxopt_entries(search, fixed_step, *batches):
    """The last batches are Σ and μ. A search under `vmap` has always been ten times too slow."""
    batches += single(np.linalg.eigvalsh(batches[-2])[:, -1])  # given to it free
    settings = TOLERANCES[3:]
    return [
        *jax_entries("jaxopt, search", search, *batches, settings=settings, under=["lax.map"]),
        *jax_entries("jaxopt, step 1/L", fixed_step, *batches, settings=settings),
    ]


def qp_form(risk, mean):
    ones = jnp.ones_like(mean)
    return risk, -mean, ones[None], ones[:1], -jnp.diag(ones), 0 * ones


def with_qpax(risk, mean, tol):
    return qpax.solve_qp(*qp_form(risk, mean), solver_tol=tol)[0]


def with_moreau(risk, mean, **options):
    """Its interior-point solver takes w ≥ 0 directly, and the active-set solver takes rows."""
    (count, assets), zero = mean.shape, {"num_zero_cones": 1}
    A, b = np.vstack([np.ones(assets), -np.eye(assets)]), np.tile(np.eye(1, assets + 1), (count, 1))
    as_rows = moreau.Cones(num_nonneg_cones=assets, **zero)
    direct = [moreau.DirectConeSpec(kind="nonneg", indices=range(assets))]
    interior = risk, -mean, A[:1], b[:, :1].copy(), moreau.Cones(dir_cones=direct, **zero)
    return moreau_entries(risk, -mean, A, b, as_rows, for_interior_point=interior, **options)


def with_daqp(risk, mean):
    ones, total = np.ones_like(mean), np.ones((len(mean), 1))
    upper, lower = np.hstack([1e30 * ones, total]), np.hstack([0 * ones, total])
    return daqp_entry(risk, -mean, ones[:, None], upper, lower)


def exact_portfolio(risk, mean):
    ones = np.ones((1, len(mean)))
    upper, lower = np.r_[2 * ones[0], 1], np.r_[0 * mean, 1]  # w ≤ 2 never binds
    w, multipliers = exact_qp(risk, -mean, ones, upper, lower)
    return np.where(multipliers[:-1] == 0, w, 0)


def on_simplex(w):
    """Each row's projection, so that nobody gains by missing the constraint."""
    shifts = (np.cumsum(-np.sort(-w), axis=1) - 1) / np.arange(1, w.shape[1] + 1)
    return np.maximum(w - shifts.max(axis=1, keepdims=True), 0)


def least_work(exact):
    """To check an answer, read μ and the rows of Σ for the assets held."""
    entries = (np.count_nonzero(exact) + len(exact)) * exact.shape[1]
    return {"least_flops": 2 * entries, "least_bytes": 4 * entries}


def workload(risk, mean, entries):
    exact = np.array(list(map(exact_portfolio, risk, mean)))

    def values(w):
        return np.vecdot(w, np.matvec(risk, w) / 2 - mean)

    best = values(exact)
    return Workload(
        "{:,} problems of {} assets".format(*mean.shape),
        lambda w: np.max(abs(values(on_simplex(np.array(w, float))) / best - 1)),
        1e-4,
        entries,
        **least_work(exact),
    )


def portfolios(assets, seed, count=1024, factor_variance=0.1):
    data = portfolio_data(count, factor_variance, assets, seed)
    risk, mean = double(*data)
    entries = [
        *our_entries(structured, plain, *data),
        with_daqp(risk, mean),
        *with_moreau(risk, mean),
        *jaxopt_entries(SEARCH, FIXED_STEP, *data),
        *jax_entries("qpax", with_qpax, *data, settings=TOLERANCES[5:18]),
    ]
    return workload(risk, mean, entries)


def full_portfolios(assets, seed, count=128):
    data = portfolio_data(count, assets=assets, seed=seed, deviation=3e-4)
    risk, mean = double(*data)
    ones = np.ones((count, 1, assets))
    rows = np.hstack([ones, -ones.mT * np.eye(assets)])
    sides = np.tile(np.eye(1, assets + 1), (count, 1))
    entries = [
        *our_entries(structured, plain, *data),
        with_daqp(risk, mean),
        *with_moreau(risk, mean),
        piqp_entry(P=risk, c=-mean, A=ones, b=sides[:, :1], x_l=0 * mean),
        *qpax_entries(qp_form, *data),
        *clarabel_entries(risk, -mean, rows, sides, (1, assets, 0)),
    ]
    return workload(risk, mean, entries)


def stiff_portfolios(**size):
    return portfolios(**size, factor_variance=1.0)


def of_return(solve):
    """The gradient of the realised return in μ."""

    def gradient(realised, risk, mean, *rest):
        return [jax.grad(lambda mean: solve(risk, mean, *rest) @ realised)(mean)]

    return gradient


def exact_gradient(risk, w, realised):
    held, gradient = w > 0, np.zeros_like(w)
    gradient[held], _ = adjoint(risk[np.ix_(held, held)], np.ones((1, held.sum())), realised[held])
    return gradient


def gradients(assets, seed, count=256):
    data = portfolio_data(count, assets=assets, seed=seed)
    data = *single(np.random.default_rng([seed, 1]).normal(size=(count, assets))), *data
    realised, risk, mean = double(*data)
    optima = np.array(list(map(exact_portfolio, risk, mean)))
    exact = np.array(list(map(exact_gradient, risk, optima, realised)))

    def through_qpax(risk, mean, settings):
        return qpax.solve_qp_primal(*qp_form(risk, mean), **settings)

    return Workload(
        f"{count:,} problems of {assets} assets",
        lambda found: gradient_error(double(*found), [exact]),
        1e-2,
        [
            *our_entries(of_return(structured), of_return(plain), *data),
            *with_moreau(risk, mean, pull=-realised),  # since its q is −μ
            *jaxopt_entries(of_return(SEARCH), of_return(FIXED_STEP), *data),
            *qpax_gradient_entries(of_return(through_qpax), *data, under=["lax.map"]),
        ],
        **least_work(optima),
    )
