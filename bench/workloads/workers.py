"""PIQP and Clarabel, which solve one problem at a time, with a process for each core.

Starting the processes, handing them their problems and the analysis of the structure are not timed.
"""

import concurrent.futures
import functools
import multiprocessing

import clarabel
import numpy as np
import piqp
import scipy.sparse

from bench.machine import CORES
from bench.race import TOLERANCES, Entry

_worker = {}  # in each process, its function of the tolerance


def _begin(prepare, problems):
    _worker["solve"] = prepare(problems)


def _solve(tol):
    return _worker["solve"](tol)


def _entry(name, prepare, problems):
    length, context = -(-len(problems) // CORES), multiprocessing.get_context("spawn")
    pools = [
        concurrent.futures.ProcessPoolExecutor(
            1, context, _begin, (prepare, problems[i : i + length])
        )
        for i in range(0, len(problems), length)
    ]

    def run(tol):
        futures = [pool.submit(_solve, tol) for pool in pools]
        return np.concatenate([future.result() for future in futures])

    return Entry(name, run, TOLERANCES[3:])


def _with_piqp(problems):
    problems = [{key: np.asfortranarray(value) for key, value in p.items()} for p in problems]
    solver = piqp.DenseSolver()
    solver.setup(**problems[0])

    def solve(problem):
        solver.update(**problem)
        solver.solve()
        return solver.result.x.copy()

    def run(tol):
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        return np.array(list(map(solve, problems)))

    return run


def piqp_entry(**batches):
    """The keywords are those of PIQP's dense solver, with a leading axis."""
    problems = [
        dict(zip(batches, each, strict=True)) for each in zip(*batches.values(), strict=True)
    ]
    return _entry("PIQP", _with_piqp, problems)


def _with_clarabel(sizes, refines, problems):
    kinds = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
    cones = [kind(size) for kind, size in zip(kinds, sizes, strict=True) if size]
    sparse = scipy.sparse.csc_matrix
    problems = [(sparse(np.triu(P)), q, sparse(A), b) for P, q, A, b in problems]
    # Its bindings read lists faster than arrays. Every problem has the same pattern of zeros.
    updates = [
        {"P": P.data.tolist(), "q": q.tolist(), "A": A.data.tolist(), "b": b.tolist()}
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
    """min ½xᵀPx + qᵀx, with b − Ax in a zero, a nonnegative and a second-order cone of `sizes`."""
    problems = list(zip(P, q, A, b, strict=True))
    return [
        _entry(name, functools.partial(_with_clarabel, sizes, refines), problems)
        for name, refines in (("Clarabel, no refinement", False), ("Clarabel", True))
    ]
