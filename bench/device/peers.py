"""The solvers that run on an accelerator too. Each takes a problem's arrays and a tolerance."""

import dataclasses
import functools
import importlib.util

import jax
import jax.numpy as jnp

from bench.device.workloads import WEIGHT

TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6  # loosest first
MOST_STEPS = 20_000  # of a first-order method


def _qp(workload, arrays):
    return [jnp.asarray(x, jnp.float32) for x in workload.qp(*arrays)]


def with_qpax(backend, workload, *arguments):
    import qpax

    *arrays, tol = arguments
    problem, options = _qp(workload, arrays), {"backend": backend, "solver_tol": tol}
    if workload.differentiated:
        return qpax.solve_qp_primal(*problem, target_kappa=tol, **options), True
    return qpax.solve_qp(*problem, **options)[0], True


def with_mpax(workload, *arguments):
    import mpax

    *arrays, tol = arguments
    P, q, A, b, G, h = _qp(workload, arrays)
    free = jnp.full_like(q, jnp.inf)
    problem = mpax.create_qp(P, q, A, b, -G, -h, -free, free, use_sparse_matrix=False)
    solver = mpax.raPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=MOST_STEPS)
    return solver.optimize(dataclasses.replace(problem, is_lp=False)).primal_solution, True


def portfolio_by_jaxopt(q, P, tol):
    import jaxopt

    step = 1 / jnp.linalg.norm(jax.lax.stop_gradient(P), jnp.inf)  # no search, which `vmap` slows
    solver = jaxopt.ProjectedGradient(
        lambda w, q, P: w @ (P @ w / 2 + q),
        jaxopt.projection.projection_simplex,
        stepsize=lambda _: step,
        tol=tol,
        maxiter=MOST_STEPS,
    )
    return solver.run(jnp.ones_like(q) / len(q), 1.0, q, P).params, True


def code_by_jaxopt(D, y, tol):
    import jaxopt

    step = 1 / jnp.linalg.norm(D, 2) ** 2
    solver = jaxopt.ProximalGradient(
        lambda x: jnp.sum((D @ x - y) ** 2) / 2,
        jaxopt.prox.prox_lasso,
        stepsize=lambda _: step,
        tol=tol,
        maxiter=MOST_STEPS,
    )
    return solver.run(jnp.zeros(D.shape[1]), WEIGHT).params, True


def logistic_by_jaxopt(A, signs, weight, tol):
    import jaxopt

    def loss(x):
        return jax.nn.softplus(-signs * (A @ x)).mean()

    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=tol, maxiter=MOST_STEPS)
    return solver.run(jnp.zeros(A.shape[1]), weight).params, True


BY_JAXOPT = {
    **dict.fromkeys(
        ("portfolios", "stiff_portfolios", "full_portfolios", "gradients"), portfolio_by_jaxopt
    ),
    **dict.fromkeys(("logistic", "sparse_logistic"), logistic_by_jaxopt),
    "codes": code_by_jaxopt,
}


def peers_for(name, workload):
    """Those that are installed and take this workload, by their names."""
    found = {"jaxopt": BY_JAXOPT[name]} if name in BY_JAXOPT else {}
    if workload.qp:
        found["qpax, implicit"] = functools.partial(with_qpax, "i", workload)
        if not workload.differentiated:
            found["qpax, explicit"] = functools.partial(with_qpax, "e", workload)
            found["MPAX"] = functools.partial(with_mpax, workload)
    modules = {peer: peer.partition(",")[0].lower() for peer in found}
    return {peer: found[peer] for peer in found if importlib.util.find_spec(modules[peer])}
