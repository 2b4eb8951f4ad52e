"""min ½wᵀΣw − μᵀw on the simplex, each problem with its own Σ; and gradients through it."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import jaxopt
import moreau
import numpy as np
import qpax
import scipy.sparse
from cvxpylayers.jax import CvxpyLayer

import fgjax as fg
from bench.race import TOLERANCES, Entry, Workload
from bench.workloads.common import certified, jax_entries, our_entries
from bench.workloads.data import ASSETS, portfolio_data


def variance_less_return(w, risk, mean):
    return w @ risk @ w / 2 - mean @ w


def solution(risk, mean, tol=None):
    f = fg.objectives.Quadratic(risk, -mean)
    return fg.minimize(f, jnp.ones(ASSETS) / ASSETS, constraint=fg.sets.Simplex(), tol=tol)


def structured(risk, mean, tol):
    return solution(risk, mean, tol).x


def plain(risk, mean, tol):
    start, simplex = jnp.ones(ASSETS) / ASSETS, fg.sets.Simplex()
    return fg.minimize(variance_less_return, start, (risk, mean), constraint=simplex, tol=tol).x


def with_jaxopt(risk, mean, smoothness, tol, *, search):
    solver = jaxopt.ProjectedGradient(
        variance_less_return,
        jaxopt.projection.projection_simplex,
        stepsize=0.0 if search else lambda _: 1 / smoothness,
        tol=tol,
        maxiter=200,
        implicit_diff_solve=functools.partial(jaxopt.linear_solve.solve_normal_cg, maxiter=200),
    )
    return solver.run(jnp.ones(ASSETS) / ASSETS, 1.0, risk, mean).params


def qp_form(risk, mean):
    return risk, -mean, jnp.ones((1, ASSETS)), jnp.ones(1), -jnp.eye(ASSETS), jnp.zeros(ASSETS)


def with_qpax(risk, mean, tol):
    return qpax.solve_qp(*qp_form(risk, mean), solver_tol=tol)[0]


class Moreau:
    """Its structure is compiled once for each tolerance, outside the timed calls."""

    def __init__(self, risk, mean, method, gradients=False):
        self.risk, self.cost = np.array(risk, float).reshape(len(risk), -1), -np.array(mean, float)
        self.method, self.gradients, self.direct = method, gradients, method == "ipm"
        rows = [np.ones((1, ASSETS))] + ([] if self.direct else [-np.eye(ASSETS)])
        self.A = scipy.sparse.csr_array(np.vstack(rows))
        self.b = np.tile(np.eye(1, self.A.shape[0]), (len(risk), 1))
        self.solvers = {tol: self.compile(tol) for tol in TOLERANCES[3::3]}

    def compile(self, tol):
        bounds = {"num_nonneg_cones": ASSETS}
        if self.direct:
            bounds = {"dir_cones": [moreau.DirectConeSpec(kind="nonneg", indices=range(ASSETS))]}
        if self.method == "active_set":
            options = {"active_set_settings": moreau.ActiveSetSettings(primal_tol=tol)}
        else:
            limits = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
            options = {"ipm_settings": moreau.IPMSettings(**limits)}
        settings = moreau.Settings(
            solver=self.method, batch_size=len(self.b), enable_grad=self.gradients, **options
        )
        dense = scipy.sparse.csr_array(np.ones((ASSETS, ASSETS)))
        layout = (dense.indptr, dense.indices, self.A.indptr, self.A.indices)
        cones = moreau.Cones(num_zero_cones=1, **bounds)
        return moreau.CompiledSolver(ASSETS, self.A.shape[0], *layout, cones, settings)

    def solve(self, tol):
        self.solvers[tol].setup(self.risk, np.tile(self.A.data, (len(self.b), 1)))
        return self.solvers[tol].solve(self.cost, self.b).x

    def gradient(self, realised, tol):
        self.solve(tol)
        return -self.solvers[tol].backward(realised)["dq"]


def jaxopt_entries(wrap, risk, mean, *more):
    smoothness = jnp.asarray(np.linalg.eigvalsh(risk)[:, -1])  # given to it free
    return [
        entry
        for name, search in (("search", True), ("step 1/L", False))
        for entry in jax_entries(
            f"jaxopt, {name}",
            wrap(functools.partial(with_jaxopt, search=search)),
            *more,
            risk,
            mean,
            smoothness,
        )
    ]


def portfolios(factor_variance=0.1):
    risk, mean = portfolio_data(1024, factor_variance)
    best = certified(solution, risk, mean).value

    def error(w):
        w = np.asarray(jax.vmap(fg.sets.Simplex().project)(jnp.asarray(w, jnp.float32)), float)
        values = np.einsum("bi,bi->b", w, np.matvec(np.asarray(risk), w) / 2 - np.asarray(mean))
        return np.max((values - best) / abs(best))

    moreaus = [Moreau(risk, mean, method) for method in ("active_set", "ipm")]
    entries = [
        *our_entries(structured, plain, risk, mean),
        *(Entry(f"moreau, {each.method}", each.solve, list(each.solvers)) for each in moreaus),
        *jaxopt_entries(lambda solve: solve, risk, mean),
        *jax_entries("qpax", with_qpax, risk, mean, settings=TOLERANCES[5:18]),
    ]
    return Workload("1,024 portfolios", error, 1e-4, entries)


def stiff_portfolios():
    """The same with factors of variance 1, so that Σ's condition number is ten times larger."""
    workload = portfolios(factor_variance=1.0)
    workload.title = "1,024 stiffer portfolios"
    workload.entries = [e for e in workload.entries if e.name == "fgjax" or "active" in e.name]
    return workload


def exact_gradient(risk, support, realised):
    """From the optimality conditions on the support."""
    count = support.sum()
    system = np.block([[risk[np.ix_(support, support)], np.ones((count, 1))], [np.ones(count), 0]])
    gradient = np.zeros(ASSETS)
    gradient[support] = np.linalg.solve(system, np.r_[realised[support], 0])[:-1]
    return gradient


def of_return(solve):
    """The gradient of the realised return in μ."""

    def gradient(realised, risk, mean, *rest):
        return jax.grad(lambda mean: solve(risk, mean, *rest) @ realised)(mean)

    return gradient


def qpax_gradient(risk, mean, realised):
    @functools.partial(jax.jit, static_argnums=3)  # its tolerances are static
    def run(realised, risk, mean, tol):
        def solve(risk, mean):
            return qpax.solve_qp_primal(*qp_form(risk, mean), solver_tol=tol, target_kappa=tol)

        return jax.lax.map(lambda each: of_return(solve)(*each), (realised, risk, mean))

    def in_float64(tol):  # it cannot reach the accuracy in float32
        with jax.enable_x64():
            return np.asarray(run(*(np.array(x, float) for x in (realised, risk, mean)), tol))

    return in_float64


def cvxpylayers_gradient(risk, mean, realised):
    w, root, forecast = cp.Variable(ASSETS), cp.Parameter((ASSETS, ASSETS)), cp.Parameter(ASSETS)
    objective = cp.Minimize(cp.sum_squares(root @ w) / 2 - forecast @ w)
    problem = cp.Problem(objective, [w >= 0, cp.sum(w) == 1])
    layer = CvxpyLayer(problem, [root, forecast], [w], solver="DIFFCP")
    roots = np.linalg.cholesky(np.array(risk, float)).mT  # given to it free

    def gradient(tol):
        def earned(mean):
            return jnp.sum(layer(jnp.asarray(roots), mean, solver_args={"eps": tol})[0] * realised)

        with jax.enable_x64():
            return np.asarray(jax.grad(earned)(jnp.asarray(np.array(mean, float))))

    return gradient


def gradients():
    risk, mean = portfolio_data(256)
    realised = jnp.asarray(np.random.default_rng(1).normal(size=mean.shape), jnp.float32)
    held = certified(solution, risk, mean).x > 0
    exact = np.array(list(map(exact_gradient, np.array(risk, float), held, np.array(realised))))

    def error(found):
        """The 95th percentile: an asset on the verge of being held makes the gradient jump."""
        errors = np.linalg.norm(np.asarray(found) - exact, axis=1) / np.linalg.norm(exact, axis=1)
        return np.quantile(np.nan_to_num(errors, nan=np.inf), 0.95, method="higher")

    moreaus = [Moreau(risk, mean, method, gradients=True) for method in ("active_set", "ipm")]
    pulled = np.array(realised, float)
    entries = [
        *our_entries(of_return(structured), of_return(plain), realised, risk, mean),
        *(
            Entry(f"moreau, {m.method}", functools.partial(m.gradient, pulled), list(m.solvers))
            for m in moreaus
        ),
        *jaxopt_entries(of_return, risk, mean, realised),
        Entry("qpax, float64", qpax_gradient(risk, mean, realised), TOLERANCES[17::3] + [1e-11]),
        Entry("cvxpylayers", cvxpylayers_gradient(risk, mean, realised), TOLERANCES[8::3]),
    ]
    return Workload("Gradients through 256 portfolios", error, 1e-2, entries)
