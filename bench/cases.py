"""The speed benchmark's workloads and their sizes. It imports no solver, so pages can read it."""

from typing import NamedTuple


class Case(NamedTuple):
    title: str
    module: str  # in bench.workloads, with a function of the case's name
    sizes: tuple[dict, ...]
    description: str
    knob: str = "tol"  # the argument of fgjax that a race tunes, if it tunes any


# The kind of problem in each module of bench.workloads.
KINDS = {
    module: kind
    for kind, modules in {
        "batches of dense quadratic programs": "portfolios control qp_gradients dense_qps",
        "batches of cone programs": "risk_limits exponential",
        "penalised fits": "codes logistic bootstrap",
        "problems in one matrix": "completion max_cut",
        "sparse programs": "networks trajectories",
        "CVXPY layers": "layers",
    }.items()
    for module in modules.split()
}

ASSETS = {"assets": 60, "seed": 1}, {"assets": 100, "seed": 0}
FEATURES = (
    {"rows": 10_000, "columns": 1_000, "seed": 0},
    {"rows": 12_000, "columns": 800, "seed": 1},
)
RISKS = {"assets": 40, "seed": 0}, {"assets": 30, "seed": 1}
GRIDS = {"side": 6, "count": 512, "seed": 0}, {"side": 8, "count": 480, "seed": 1}
STAGES = (
    {"actuators": 3, "horizon": 40, "count": 32, "seed": 0},
    {"actuators": 4, "horizon": 30, "count": 28, "seed": 1},
)
HORIZONS = tuple({"actuators": 3, "horizon": horizon, "seed": 0} for horizon in (200, 2_000))
PLANS = {"sources": 36, "sinks": 36, "seed": 0}, {"sources": 30, "sinks": 44, "seed": 1}

CASES = {
    "portfolios": Case(
        "Portfolios",
        "portfolios",
        ASSETS,
        "Each problem minimises ½wᵀΣw − μᵀw on the simplex. Its Σ is ten Gaussian factors of "
        "variance 0.1 plus a diagonal in [0.02, 0.2], and μ has deviation 0.05. The error is the "
        "worst problem's relative error in the objective, against DAQP in float64.",
    ),
    "stiff_portfolios": Case(
        "Portfolios with stiff covariances",
        "portfolios",
        ASSETS,
        "The same, with factors of variance 1, so that Σ's condition number is ten times larger.",
    ),
    "gradients": Case(
        "Gradients through portfolios",
        "portfolios",
        ASSETS,
        "The solve, and the gradient in μ of a realised return. The error is the gradient's "
        "relative error, against the optimality conditions at DAQP's solution. It is the 95th "
        "percentile over the problems, since an asset on the verge of being held makes the "
        "gradient jump.",
    ),
    "codes": Case(
        "Sparse codes of digits",
        "codes",
        ({"atoms": 256, "count": 1024, "seed": 0}, {"atoms": 400, "count": 1280, "seed": 1}),
        "Each problem minimises ½‖Dx − y‖² + 0.1‖x‖₁ for a digit y, where D's columns are other "
        "digits of unit norm. The error is the worst problem's relative error in the objective, "
        "against SPAMS in float64, checked by a duality gap. SPAMS's own OpenBLAS may not "
        "recognise a new processor, and then needs `OPENBLAS_CORETYPE` to pick fast kernels.",
    ),
    "logistic": Case(
        "One L1 logistic regression",
        "logistic",
        FEATURES,
        "Neighbouring features have correlation 0.7. The weight is 2% of the least that gives "
        "x = 0. The error is the relative error in the objective, against skglm in float64, "
        "checked by a duality gap.",
    ),
    "sparse_logistic": Case(
        "One L1 logistic regression with a heavy weight",
        "logistic",
        FEATURES,
        "The same, with the weight at 30%, so that few features are used.",
    ),
    "completion": Case(
        "Matrix completion",
        "completion",
        ({"rows": 1_000, "columns": 1_000, "seed": 0}, {"rows": 800, "columns": 600, "seed": 1}),
        "A matrix of rank 5 has 20% of its entries seen. It is fitted in a nuclear ball of the "
        "true radius, so the minimum is 0. The error is the misfit relative to the one at 0, and "
        "each solver's setting is its number of iterations, fgjax's too.",
        knob="max_rounds",
    ),
    "control": Case(
        "Control QPs that share their matrices",
        "control",
        ({"actuators": 3, "horizon": 18, "seed": 0}, {"actuators": 4, "horizon": 12, "seed": 1}),
        "Each quadratic program (QP) steers a row of masses on springs from its own state towards "
        "its own target. The inputs lie in [−1, 1], and two-sided rows limit the positions. The "
        "error is the largest in any input of any problem, against DAQP in float64.",
    ),
    "qp_gradients": Case(
        "Gradients through QPs with their own matrices",
        "qp_gradients",
        ({"variables": 30, "rows": 40, "seed": 0}, {"variables": 24, "rows": 48, "seed": 1}),
        "Each problem minimises ½xᵀPx + qᵀx subject to Gx ≤ h, with random dense data. The time "
        "covers the solve and the gradients in P, q, G and h of a linear function of x. The error "
        "is the 95th percentile over the problems of the worst relative error of the four, "
        "against the optimality conditions at DAQP's solution.",
    ),
    "dense_qps": Case(
        "Dense QPs with their own matrices",
        "dense_qps",
        (
            {"variables": 100, "equations": 30, "inequalities": 150, "seed": 0},
            {"variables": 80, "equations": 20, "inequalities": 130, "seed": 1},
        ),
        "Each problem minimises ½xᵀPx + qᵀx subject to Ax = b and Gx ≤ h, with random dense data "
        "and rows of about unit norm. The error is the worst of any row's miss and any objective's "
        "error relative to its two terms, against DAQP in float64. "
        "DAQP, PIQP and Clarabel compute in float64, with a process for each core.",
    ),
    "full_portfolios": Case(
        "Portfolios that hold most assets",
        "portfolios",
        ({"assets": 120, "seed": 0}, {"assets": 150, "seed": 1}),
        "As the first portfolios, but μ has deviation 0.0003, so that most assets are held.",
    ),
    "risk_limits": Case(
        "Best returns under a risk limit",
        "risk_limits",
        RISKS,
        "Each problem maximises μᵀw on the simplex subject to ‖Rw‖ ≤ r, where R is the Cholesky "
        "factor of its own Σ and r is the risk of even shares. The error is the worst relative "
        "error in any return or excess of any risk, against Clarabel at a tolerance of 1e-10. "
        "DAQP, qpax, PIQP and moreau's active-set solver take no cones.",
    ),
    "exponential": Case(
        "Fastest growth, by exponential cones",
        "exponential",
        ({"assets": 20, "scenarios": 40, "seed": 0}, {"assets": 12, "scenarios": 60, "seed": 1}),
        "Each problem maximises the mean of t over w on the simplex, subject to exp(t) ≤ Rw in "
        "each scenario, with its own lognormal R. Every solver gets this cone program. The error "
        "is the worst relative error in any growth rate, against Clarabel at a tolerance of 1e-10.",
    ),
    "quadratic_limits": Case(
        "Best returns under a risk limit, as a `Sublevel`",
        "risk_limits",
        RISKS,
        "The problems of the risk limits, for which fgjax is given ‖Rw‖² as a `Sublevel`.",
    ),
    "bootstrap": Case(
        "Bootstrapped ridge logistic regressions",
        "bootstrap",
        ({"rows": 400, "columns": 25, "seed": 0}, {"rows": 600, "columns": 16, "seed": 1}),
        "The problems share one table, and weight each row by how often their resample drew it. "
        "The ridge weight is 0.01. The peer is a Newton loop in JAX with no line search or "
        "stopping test, and its setting is its number of steps. The error is the worst relative "
        "error in the objective, against Newton's method in float64.",
    ),
    "max_cut": Case(
        "One max-cut relaxation",
        "max_cut",
        ({"nodes": 30, "seed": 0}, {"nodes": 24, "seed": 1}),
        "The variable is a positive semidefinite matrix with a unit diagonal, for a graph with "
        "half of the possible edges. The error is the relative error in the objective once the "
        "answer is made feasible, against SCS at a tolerance of 1e-9. CVXPY's compilation of the "
        "problem is not timed.",
    ),
    "shortest_paths": Case(
        "Shortest paths on a grid",
        "networks",
        GRIDS,
        "Each linear program sends one unit of flow across a grid at its own costs. The incidence "
        "matrix is a SciPy array. The error is the worst of any row's or bound's miss and any "
        "objective's relative error, against PIQP at a tolerance of 1e-11. "
        "The peers compute in float64, analyse the pattern once outside the timed "
        "calls, and use every core.",
    ),
    "path_gradients": Case(
        "Gradients through shortest paths",
        "networks",
        GRIDS,
        "The same with ½‖x‖² added, since a linear program's solution has the gradient 0. The time "
        "covers the solve and the gradient in the costs of a linear function of x. The error is "
        "the 95th percentile of its relative error, against the optimality conditions at PIQP's "
        "solution. PIQP has no derivatives, so SciPy solves those conditions for it.",
    ),
    "trajectories": Case(
        "Control QPs with states as variables",
        "trajectories",
        STAGES,
        "Masses on springs follow moving targets, with limits on the inputs and the positions. The "
        "dynamics are equations in a SciPy array. The error and the peers are those of the "
        "shortest paths, with PIQP's multistage back end too.",
    ),
    "trajectory_gradients": Case(
        "Gradients through control QPs with states as variables",
        "trajectories",
        STAGES,
        "The same with the gradient in the linear costs, measured as for the shortest paths.",
    ),
    "long_trajectory": Case(
        "One control QP with a long horizon",
        "trajectories",
        HORIZONS,
        "One such problem, at two horizons that show how the time grows.",
    ),
    "long_trajectory_gradient": Case(
        "The gradient through one control QP with a long horizon",
        "trajectories",
        HORIZONS,
        "The same with its gradient. moreau is left out at the longer horizon, where one of its "
        "backward passes takes longer than the rest of the race.",
    ),
    "transport": Case(
        "One transport problem",
        "networks",
        PLANS,
        "The costs are squared distances between random points with masses of about 1. fgjax is "
        "given the plan's row and column sums as functions, and the peers a sparse matrix. The "
        "error is that of the shortest paths.",
    ),
    "transport_gradient": Case(
        "The gradient through one transport problem",
        "networks",
        PLANS,
        "The same with 0.05‖x‖² added, and the gradient in the costs.",
    ),
    "qp_layer": Case(
        "A QP as a CVXPY layer",
        "layers",
        ({"variables": 30, "rows": 40, "seed": 0}, {"variables": 20, "rows": 24, "seed": 1}),
        "Each problem minimises ½‖Rx‖² + qᵀx subject to Gx ≤ h, with its own data. The time covers "
        "a linear function of the batch's solutions and its gradient in every parameter. The error "
        "is the 95th percentile over the problems of the worst relative error of the gradients, "
        "against diffcp with Clarabel at a tolerance of 1e-11. fgjax's "
        "first row is `jax.jit` of the same call as cvxpylayers', which computes in float64.",
    ),
    "cone_layer": Case(
        "A second-order cone program as a CVXPY layer",
        "layers",
        ({"assets": 30, "seed": 0}, {"assets": 20, "seed": 1}),
        "The same, for maximising μᵀw on the simplex subject to ‖Rw‖ ≤ r.",
    ),
    "entropy_layer": Case(
        "An entropy problem as a CVXPY layer",
        "layers",
        ({"variables": 30, "rows": 8, "seed": 0}, {"variables": 20, "rows": 5, "seed": 1}),
        "The same, for a softmax under the limits Gx ≤ h, where the problems share G.",
    ),
    "text_path": Case(
        "A path of L1 logistic regressions on sparse text",
        "logistic",
        (
            {"documents": 4_000, "words": 16_000, "seed": 0},
            {"documents": 3_000, "words": 24_000, "seed": 1},
        ),
        "The rows are tf-idf vectors of generated documents, whose words have Zipf's frequencies. "
        "Eight weights fall from a half to a two-hundredth of the least that gives x = 0. fgjax "
        "and skglm start each fit from the last, and liblinear has no warm start. The error is the "
        "worst relative error in the objective, against a dual bound at liblinear's solution. "
        "liblinear is also timed with a fit on each core, which is "
        "not counted, because a path's fits come one after another.",
    ),
}
