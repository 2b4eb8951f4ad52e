"""DAQP, PIQP, Clarabel and OSQP, which solve one problem at a time, with a process for each core.

Starting the processes, handing them their problems and the analysis of the structure are not timed.
"""

import concurrent.futures
import functools
import itertools
import multiprocessing

import clarabel
import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse
from scipy.sparse.linalg import splu

from bench.machine import CORES
from bench.race import TOLERANCES, Entry

_keys = itertools.count()
_prepared = {}  # in each process, each entry's function of the tolerance


@functools.cache
def _pools():
    context = multiprocessing.get_context("spawn")
    return [concurrent.futures.ProcessPoolExecutor(1, context) for _ in range(CORES)]


def _begin(key, prepare, problems):
    _prepared[key] = prepare(problems)


def _solve(key, tol):
    return _prepared[key](tol)


def _entry(name, prepare, problems):
    if len(problems) == 1:  # another process would only add its delay
        return Entry(name, prepare(problems), TOLERANCES[3:])
    key, length = next(_keys), -(-len(problems) // CORES)
    parts = [problems[i : i + length] for i in range(0, len(problems), length)]
    pools = _pools()[: len(parts)]
    for pool, part in zip(pools, parts, strict=True):
        pool.submit(_begin, key, prepare, part).result()

    def run(tol):
        futures = [pool.submit(_solve, key, tol) for pool in pools]
        return np.concatenate([future.result() for future in futures])

    return Entry(name, run, TOLERANCES[3:])


def _members(**batches):
    batches = {key: batch for key, batch in batches.items() if batch is not None}
    return [dict(zip(batches, each, strict=True)) for each in zip(*batches.values(), strict=True)]


def _with_daqp(shared, problems):
    first = shared | problems[0]
    # Each problem starts with no inequality active. 5 marks an equation.
    sense = np.where(first["bupper"] == first["blower"], 5, 0).astype(np.intc)
    model = daqp.Model()
    model.setup(**first, sense=sense)

    def solve(problem):
        model.update(**problem, sense=sense)
        return model.solve()[0]

    def run(tol):
        model.settings = {"primal_tol": tol}
        return np.array(list(map(solve, problems)))

    def run_afresh(tol):
        return np.array([daqp.solve(**each, sense=sense, primal_tol=tol)[0] for each in problems])

    return run if shared else run_afresh


def daqp_entry(P, q, A, upper, lower):
    """Any extra bounds come first, and are x's. Shared matrices are factorised once, untimed."""
    matrices, vectors = {"H": P, "A": A}, {"f": q, "bupper": upper, "blower": lower}
    shared, own = (matrices, vectors) if P.ndim == 2 else ({}, matrices | vectors)
    return _entry("DAQP", functools.partial(_with_daqp, shared), _members(**own))


def _with_piqp(problems):
    problems = [{key: np.asfortranarray(value) for key, value in p.items()} for p in problems]
    solver = piqp.DenseSolver()
    solver.setup(**problems[0])

    def solve(**problem):
        solver.update(**problem)
        solver.solve()
        return solver.result.x.copy()

    return _piqp_run(solver, solve, problems)


def _with_sparse_piqp(back_end, shared, problems):
    solver = piqp.SparseSolver()
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, back_end)
    solver.setup(**shared, c=problems[0]["c"], b=problems[0]["b"])
    P, A, rows = shared["P"], shared["A"], np.zeros(shared["A"].shape[0])
    softened = -1e-10 * scipy.sparse.eye_array(len(rows))  # since rows may be dependent
    system = scipy.sparse.block_array([[P, A.T], [A, softened]], format="csc")

    def solve(c, b, pull=None):
        solver.update(c=c, b=b)
        solver.solve()
        at = solver.result
        if pull is None:
            return at.x.copy()
        # The optimality conditions on the face, where each multiplier is under its slack.
        is_free = (at.z_bl < at.x - shared["x_l"]) & (at.z_bu < shared["x_u"] - at.x)
        kept, gradient = np.flatnonzero(np.r_[is_free, rows == 0]), np.zeros(system.shape[0])
        gradient[kept] = splu(system[:, kept][kept]).solve(np.r_[-pull, rows][kept])
        return gradient[: len(c)]

    return _piqp_run(solver, solve, problems)


def _piqp_run(solver, solve, problems):
    def run(tol):
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        return np.array([solve(**problem) for problem in problems])

    return run


def piqp_entry(**batches):
    """The keywords are those of PIQP's dense solver, with a leading axis."""
    return _entry("PIQP", _with_piqp, _members(**batches))


def _for_piqp(P, q, A, b, lower, upper, pull):
    shared = {"P": P.tocsc(), "A": A.tocsc(), "x_l": lower, "x_u": upper}
    return shared, _members(c=q, b=b, pull=pull)


def exact_sparse_qps(*problem, pull=None):
    """x, or the gradient of pull·x in q, by PIQP in this process."""
    return _with_sparse_piqp("sparse_ldlt", *_for_piqp(*problem, pull))(1e-11)


def sparse_piqp_entry(back_end, *problem, pull=None):
    """The problem is a `SparseQP`. PIQP has no derivatives, so with `pull` SciPy finds one."""
    shared, members = _for_piqp(*problem, pull)
    name = f"PIQP, {back_end}" + ("" if pull is None else ", then SciPy's sparse LU")
    return _entry(name, functools.partial(_with_sparse_piqp, back_end, shared), members)


def _with_osqp(P, A, polishes, problems):
    solver = osqp.OSQP()
    # With a warm start, a repeated call would begin at its answer.
    settings = {"warm_starting": False, "polishing": polishes, "verbose": False, "max_iter": 20_000}
    solver.setup(P=P, A=A, **{key: problems[0][key] for key in "qlu"}, **settings)

    def solve(q, l, u, pull=None):
        solver.update(q=q, l=l, u=u)
        result = solver.solve(raise_error=False)
        if pull is None:
            return result.x
        if result.info.status != "solved":
            return np.full_like(q, np.nan)
        solver.adjoint_derivative_compute(dx=pull)
        return solver.adjoint_derivative_get_vec()[0]

    def run(tol):
        solver.update_settings(eps_abs=tol, eps_rel=tol)
        return np.array([solve(**problem) for problem in problems])

    return run


def osqp_entries(P, q, A, lower, upper, pull=None):
    """min ½xᵀPx + qᵀx with lower ≤ Ax ≤ upper, for shared sparse P and A.

    With `pull`, the gradient of pull·x in q.
    """
    P, A = scipy.sparse.csc_matrix(P), scipy.sparse.csc_matrix(A)
    members = _members(q=q, l=lower, u=upper, pull=pull)
    return [
        _entry(name, functools.partial(_with_osqp, P, A, polishes), members)
        for name, polishes in (("OSQP", False), ("OSQP, polished", True))
    ]


def _with_clarabel(sizes, refines, problems):
    kinds = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
    cones = [kind(size) for kind, size in zip(kinds, sizes[:3], strict=True) if size]
    cones += [clarabel.ExponentialConeT()] * sum(sizes[3:])
    shares_matrices, sparse = scipy.sparse.issparse(problems[0][0]), scipy.sparse.csc_matrix
    problems = [(sparse(scipy.sparse.triu(P)), q, sparse(A), b) for P, q, A, b in problems]
    # Its bindings read lists faster than arrays. Every problem has the same pattern of zeros.
    updates = [
        {"q": q.tolist(), "b": b.tolist()}
        | ({} if shares_matrices else {"P": P.data.tolist(), "A": A.data.tolist()})
        for P, q, A, b in problems
    ]

    @functools.cache
    def solver(tol):
        settings = clarabel.DefaultSettings()
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        settings.verbose, settings.max_threads = False, 1
        settings.iterative_refinement_enable = refines
        return clarabel.DefaultSolver(*problems[0], cones, settings)

    def solve(tol, update):
        solver(tol).update(**update)
        return solver(tol).solve().x

    return lambda tol: np.array([solve(tol, update) for update in updates])


def exact_cone_programs(P, q, A, b, sizes):
    """x, by Clarabel in this process."""
    return _with_clarabel(sizes, True, list(zip(P, q, A, b, strict=True)))(1e-10)


def clarabel_entries(P, q, A, b, sizes):
    """min ½xᵀPx + qᵀx, with b − Ax in a zero, a nonnegative and a second-order cone of `sizes`.

    A fourth size counts exponential cones. P and A are dense with a leading axis, or else sparse
    and shared.
    """
    if scipy.sparse.issparse(P):
        P, A = [P] * len(q), [A] * len(q)
    problems = list(zip(P, q, A, b, strict=True))
    return [
        _entry(name, functools.partial(_with_clarabel, sizes, refines), problems)
        for name, refines in (("Clarabel, no refinement", False), ("Clarabel", True))
    ]
