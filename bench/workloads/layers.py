"""Value and gradient of a batch through three CVXPY layers, against cvxpylayers."""

import contextlib
import functools

import cvxpy as cp
import cvxpylayers.jax
import jax
import jax.numpy as jnp
import numpy as np

import fgjax as fg
from bench.machine import CORES
from bench.race import TOLERANCES, Entry, Workload
from bench.standings import BATCH, VMAP
from bench.workloads.common import DEFAULTS, double, gradient_error
from bench.workloads.data import single
from fgjax.cvxpy import CvxpyLayer

COUNT = 128


@contextlib.contextmanager
def in_float64():
    """`jax.enable_x64` does not reach the thread in which moreau's callback runs."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def through(layer, **options):
    """pull·x over the batch, and its gradient in every parameter."""
    return jax.value_and_grad(lambda values, pull: jnp.vdot(layer(*values, **options)[0], pull))


def with_moreau(model, method):
    @functools.cache
    def compiled(tol):
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        options = {"solver": method} | ({"ipm_settings": tolerances} if method == "ipm" else {})
        problem = cp.Problem(model[0].objective, model[0].constraints)  # with nothing cached
        layer = cvxpylayers.jax.CvxpyLayer(problem, *model[1:], "MOREAU", solver_args=options)
        return jax.jit(through(layer))

    return compiled


def with_diffcp(model, method, mode):
    layer = cvxpylayers.jax.CvxpyLayer(*model, "DIFFCP")

    def eager(tol):  # diffcp cannot be jitted
        names = ("eps",) if method == "SCS" else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        options = {"solve_method": method, "mode": mode, **dict.fromkeys(names, tol)}
        options |= {"n_jobs_forward": CORES, "n_jobs_backward": CORES}
        return through(layer, solver_args=options)

    return eager


def raced(size, model, values, pull, moreau_methods=("ipm",)):
    """`model` has the arguments of a layer. A value with a batch axis is each member's own."""
    *values, pull = single(*values, pull)
    axes = [0 if value.ndim > p.ndim else None for value, p in zip(values, model[1], strict=True)]
    with jax.enable_x64():
        wide = jax.tree.map(jnp.asarray, (double(*values), *double(pull)))

    def run(function, tol):
        with in_float64():
            return jax.block_until_ready(function(tol)(*wide))

    def by_member(gradients):
        """Each member's own gradients as one vector, since some may be 0; and the shared ones."""
        pairs = list(zip(double(*gradients), axes, strict=True))
        own = np.hstack([each.reshape(COUNT, -1) for each, axis in pairs if axis == 0])
        return [own, *(np.tile(each.ravel(), (COUNT, 1)) for each, axis in pairs if axis is None)]

    exact = by_member(run(with_diffcp(model, "Clarabel", "dense"), 1e-11)[1])
    ours = jax.jit(through(CvxpyLayer(*model)))

    def by_members(mapped, _):
        """With the gradient inside the map, a shared parameter gets one for each member."""
        totals, gradients = mapped(values, pull)
        pairs = zip(gradients, axes, strict=True)
        return totals.sum(), [each if axis == 0 else each.sum(0) for each, axis in pairs]

    maps = {BATCH: fg.batch(ours, (axes, 0)), VMAP: jax.jit(jax.vmap(ours, (axes, 0)))}
    peers = {f"moreau, {method}": with_moreau(model, method) for method in moreau_methods}
    for method, mode in ("SCS", "dense"), ("SCS", "lsqr"), ("Clarabel", "dense"):
        peers[f"diffcp, {method} and {mode}"] = with_diffcp(model, method, mode)
    return Workload(
        f"{COUNT} problems of {size}",
        lambda found: gradient_error(by_member(found[1]), exact),
        1e-2,
        [
            Entry("fgjax", lambda _: ours(values, pull), DEFAULTS, "ours"),
            Entry("fgjax, float64", functools.partial(run, lambda _: ours), DEFAULTS, "ours"),
            *(
                Entry(name, functools.partial(by_members, way), DEFAULTS, "ours")
                for name, way in maps.items()
            ),
            *(
                Entry(f"cvxpylayers with {name}", functools.partial(run, way), TOLERANCES[5::3])
                for name, way in peers.items()
            ),
        ],
        least_flops=4 * COUNT * sum(parameter.size for parameter in model[1]),
        least_bytes=2 * 4 * sum(value.size for value in values),
    )


def qp_layer(variables, rows, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(variables)
    shapes = (variables, variables), (variables,), (rows, variables), (rows,)
    R, q, G, h = parameters = list(map(cp.Parameter, shapes))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x), [G @ x <= h])
    values = (
        np.eye(variables) + rng.normal(size=(COUNT, *R.shape)) / (2 * variables**0.5),
        rng.normal(size=(COUNT, variables)),
        rng.normal(size=(COUNT, *G.shape)) / variables**0.5,
        rng.uniform(0.1, 1, (COUNT, rows)),
    )
    size, pull = f"{variables} variables and {rows} inequalities", rng.normal(size=values[1].shape)
    return raced(size, (problem, parameters, [x]), values, pull, ("ipm", "active_set"))


def cone_layer(assets, seed):
    rng, w = np.random.default_rng(seed), cp.Variable(assets)
    mean, R, risk = parameters = list(map(cp.Parameter, [(assets,), (assets, assets), ()]))
    problem = cp.Problem(cp.Maximize(mean @ w), [cp.norm(R @ w) <= risk, cp.sum(w) == 1, w >= 0])
    roots = np.eye(assets) + rng.normal(size=(COUNT, assets, assets)) / (2 * assets**0.5)
    risks = 1.5 * np.linalg.norm(roots.mean(axis=2), axis=1)
    means, pull = rng.normal(size=(2, COUNT, assets))
    return raced(f"{assets} assets", (problem, parameters, [w]), (means, roots, risks), pull)


def entropy_layer(variables, rows, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(variables)
    scores, G, h = parameters = list(map(cp.Parameter, [(variables,), (rows, variables), (rows,)]))
    objective = cp.Maximize(scores @ x + cp.sum(cp.entr(x)))
    problem = cp.Problem(objective, [cp.sum(x) == 1, G @ x <= h])
    matrix = rng.normal(size=G.shape)
    limits = matrix.mean(axis=1) + rng.uniform(0.01, 0.2, (COUNT, rows))
    logits, pull = rng.normal(size=(2, COUNT, variables))
    size = f"{variables} variables and {rows} inequalities"
    return raced(size, (problem, parameters, [x]), (logits, matrix, limits), pull)
