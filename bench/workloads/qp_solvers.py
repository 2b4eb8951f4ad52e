"""The solvers of quadratic programs that several workloads use: DAQP, moreau and qpax."""

import functools

import daqp
import jax
import jax.numpy as jnp
import moreau
import numpy as np
import qpax
import scipy.sparse

from bench.machine import CORES, POOL
from bench.race import TOLERANCES, Entry
from bench.workloads.common import double, jax_entries


def exact_qp(P, q, A, upper, lower=None):
    """x and the multipliers, by DAQP in float64. Any extra bounds come first, and are x's."""
    x, _, flag, info = daqp.solve(P, q, A, upper, lower, primal_tol=1e-10)
    if flag != 1:
        raise RuntimeError(f"DAQP found no reference solution: exit flag {flag}")
    return x, info["lam"]


def adjoint(P, active_rows, pull):
    """Solve the optimality conditions' linear system, for the gradient of pull·x."""
    zeros = np.zeros((len(active_rows),) * 2)
    system = np.block([[P, active_rows.T], [active_rows, zeros]])
    return np.split(np.linalg.solve(system, np.r_[pull, np.zeros(len(zeros))]), [len(P)])


def _sparse(matrix):
    """The layout and the values of one matrix, or of a batch that shares its zeros."""
    if matrix.ndim == 2:
        layout = scipy.sparse.csr_array(matrix)
        return layout, layout.data
    is_used = matrix.any(axis=0)
    return scipy.sparse.csr_array(is_used * 1.0), np.ascontiguousarray(matrix[:, is_used])


def moreau_entry(method, P, q, A, b, cones, *, threads=1, pull=None, wanted=("dq",)):
    """min ½xᵀPx + qᵀx with b − Ax in `cones`. With `pull`, the `wanted` gradients of pull·x.

    Its structure is compiled once for each tolerance, outside the timed calls. Its active-set
    solver uses one core but releases Python's lock, so `threads` gives each core a part.
    """
    (P_layout, P), (A_layout, A) = _sparse(P), _sparse(A)
    layouts = P_layout.indptr, P_layout.indices, A_layout.indptr, A_layout.indices
    if P.ndim > A.ndim:
        A = np.tile(A, (len(q), 1))
    length = -(-len(q) // threads)  # no more parts than that, since each call checks P in Python
    parts = [slice(start, start + length) for start in range(0, len(q), length)]

    def compiled(tol, part):
        if method == "active_set":
            options = {"active_set_settings": moreau.ActiveSetSettings(primal_tol=tol)}
        else:
            limits = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
            options = {"ipm_settings": moreau.IPMSettings(**limits)}
        settings = moreau.Settings(
            solver=method, batch_size=len(q[part]), enable_grad=pull is not None, **options
        )
        solver = moreau.CompiledSolver(*A_layout.shape[::-1], *layouts, cones, settings)
        if P.ndim == 1:
            solver.setup(P, A)  # shared matrices are set up once
        return solver

    def solve(solver, part):
        if P.ndim > 1:
            solver.setup(P[part], A[part])
        x = solver.solve(q[part], b[part]).x
        if pull is None:
            return [x]
        gradients = solver.backward(pull[part])
        return [gradients[name] for name in wanted]

    solvers = functools.cache(lambda tol: [compiled(tol, part) for part in parts])

    def run(tol):
        results = list((POOL.map if threads > 1 else map)(solve, solvers(tol), parts))
        joined = [np.concatenate(each) for each in zip(*results, strict=True)]
        return joined[0] if pull is None else joined

    name = {"active_set": "active set", "ipm": "interior point"}[method]
    name += f", {threads} threads" if threads > 1 else ""
    return Entry(f"moreau, {name}", run, TOLERANCES[3:])


def moreau_entries(*problem, for_interior_point=None, **options):
    """The interior-point solver has threads of its own, and may prefer another form."""
    threads = sorted({CORES, 1}, reverse=True)
    return [
        *(moreau_entry("active_set", *problem, threads=n, **options) for n in threads),
        moreau_entry("ipm", *(for_interior_point or problem), **options),
    ]


def _in_float64(entry):
    def run(tol):
        with jax.enable_x64():
            return entry.run(tol)

    return Entry(entry.name, run, entry.settings)


def _wide(*batches):
    with jax.enable_x64():
        return [jnp.asarray(batch) for batch in double(*batches)]


def qpax_entries(form, *batches):
    """`form` takes one member's arrays, and gives qpax's six."""

    def solver(backend):
        return lambda *a: qpax.solve_qp(*form(*a[:-1]), backend=backend, solver_tol=a[-1])[0]

    settings, one_way = {"settings": TOLERANCES[3:]}, {"under": ["lax.map"]}
    wide = jax_entries(
        "qpax, explicit, float64", solver("e"), *_wide(*batches), **settings, **one_way
    )
    return [
        _in_float64(*wide),
        *jax_entries("qpax, explicit", solver("e"), *batches, **settings),
        *jax_entries("qpax, implicit", solver("i"), *batches, **settings, **one_way),
    ]


def qpax_gradient_entries(gradient, *batches, under=("lax.map", "vmap")):
    """`gradient` takes one member's arrays and qpax's settings.

    Its implicit backend is accurate enough in float32, and its explicit one only in float64.
    In qpax 0.1.4, the explicit one's gradient in G is wrong at any precision.
    """

    def solver(backend):
        def solve(*arguments):
            *member, tol = arguments
            return gradient(*member, {"backend": backend, "solver_tol": tol, "target_kappa": tol})

        return solve

    options = {"settings": [10.0**-e for e in range(6, 12)], "under": under[:1]}
    explicit = jax_entries("qpax, explicit, float64", solver("e"), *_wide(*batches), **options)
    return [
        *jax_entries(
            "qpax, implicit", solver("i"), *batches, settings=TOLERANCES[6:21], under=under
        ),
        _in_float64(*explicit),
    ]
