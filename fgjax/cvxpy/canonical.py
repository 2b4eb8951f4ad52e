"""Every use of CVXPY's reductions, whose interface CVXPY does not promise to keep.

When a new release of CVXPY breaks the front end, this is the file to mend.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions import Dgp2Dcp
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind
from cvxpy.utilities.scopes import quad_form_dpp_scope

from fgjax import sets
from fgjax.cvxpy.program import ConeProgram, Cones, second_order, semidefinite, triples
from fgjax.cvxpy.tensors import Matrix, Tensor, constant_tensor, selection


class Outcome(NamedTuple):
    """What a solver hands back to CVXPY, with one of CVXPY's statuses."""

    status: str
    x: np.ndarray
    y: np.ndarray
    value: float = 0.0
    seconds: float = 0.0
    steps: int = 0
    details: Any = None


class Target(ConicSolver):
    """Tells CVXPY which cone programs to produce, and hands their answers back to it."""

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True
    REQUIRES_PARAM_TENSORS = True  # from CVXPY 1.10 on, some programs would come without them

    # CVXPY keeps a problem's canonical form for as long as the solvers compare equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        """The name in CVXPY's messages."""
        return "FGJAX"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        """A quadratic objective needs no cone."""
        return True

    def cite(self, data: Any) -> str:
        """There is no paper on the solver."""
        return ""

    def apply(self, problem: Any) -> Any:
        """CVXPY's data for a cone solver, with the counts of rows that its QP solvers get."""
        data, inverse = super().apply(problem)
        return data | {"n_eq": data[self.DIMS].zero, "n_ineq": data[self.DIMS].nonneg}, inverse

    def solve_via_data(self, *args: Any, **kwargs: Any) -> Outcome:
        """A layer only canonicalises."""
        raise cp.SolverError("Solve with `fgjax.cvxpy.Solver()`.")

    def invert(self, solution: Outcome, inverse_data: Any) -> Solution:
        """The outcome in CVXPY's form."""
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(solution.y, utilities.extract_dual_value, constraints)
        facts = {
            settings.SOLVE_TIME: solution.seconds,
            settings.NUM_ITERS: solution.steps,
            settings.EXTRA_STATS: solution.details,
        }
        if solution.status in settings.SOLUTION_PRESENT:
            variables = {inverse_data[self.VAR_ID]: solution.x}
            return Solution(solution.status, solution.value, variables, duals, facts)
        proof = duals if solution.status == cp.INFEASIBLE else {}
        return failure_solution(solution.status, facts, proof)


def source_of(data: dict[str, Any]) -> Any:
    """CVXPY's parametrised program. It stays one object while only parameters change."""
    return data[settings.PARAM_PROB]


def inputs_of(source: Any, values: dict[int, Any] | None = None) -> np.ndarray:
    """The values of a program's own parameters as one vector; by default, those that they have."""
    vector = np.zeros(source.total_param_size)
    for each in source.parameters:
        start, value = source.param_id_to_col[each.id], values[each.id] if values else each.value
        vector[start : start + each.size] = np.ravel(value, "F")
    return vector


def program_of(source: Any, reader: Tensor | None = None, sizes: Any = None) -> ConeProgram:
    """The cone program, whose one input is `inputs_of(source)`, or is read from others."""
    width, height, count = source.x.size, source.constr_size, source.total_param_size
    reader = selection(np.arange(count + 1), count + 1) if reader is None else reader
    both = _unfolded(source.A if height else None, (height, width + 1), reader)
    in_A = both.columns < width
    offsets = selection(both.rows[~in_A], height).T @ both.tensor[~in_A]
    bounded, signs, ends = _bounds(source)  # they become further rows
    added, total = height + np.arange(len(bounded)), height + len(bounded)
    entries = scipy.sparse.vstack([both.tensor[in_A], constant_tensor(signs, count + 1) @ reader])
    places = np.append(both.rows[in_A], added), np.append(both.columns[in_A], bounded)
    dims, costs = source.cone_dims, Tensor(source.q) @ reader
    return ConeProgram(
        P=_unfolded(source.P, (width, width), reader),
        q=costs[:-1],
        d=costs[[-1]],
        A=Matrix((total, width), *places, entries.tocsr()),
        b=scipy.sparse.vstack([offsets, ends @ reader], "csr"),
        zero=np.arange(dims.zero),
        non_negative=np.append(dims.zero + np.arange(dims.nonneg), added),
        cones=_cones(dims, total),
        sizes=[count] if sizes is None else sizes,
    )


def _unfolded(tensor: Any, shape: tuple[int, int], reader: Tensor) -> Matrix:
    """CVXPY's tensor has a row for every place of the matrix, column by column."""
    tensor = scipy.sparse.coo_array((0, reader.shape[0]) if tensor is None else tensor, copy=True)
    tensor.eliminate_zeros()
    places, entries = np.unique(tensor.row, return_inverse=True)
    columns, rows = np.divmod(places, max(shape[0], 1))
    compact = Tensor((tensor.data, (entries, tensor.col)), (len(places), reader.shape[0]))
    return Matrix(shape, rows, columns, compact @ reader)


def _bounds(source: Any) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """The variables' own finite bounds, as signs·x[columns] + ends ≥ 0."""
    width, sides = source.x.size, []
    pairs = (source.lb_tensor, source.lower_bounds), (source.ub_tensor, source.upper_bounds)
    for tensor, values in pairs:
        values = np.full(width, np.inf) if values is None else values
        constant = constant_tensor(values, source.total_param_size + 1)
        sides.append(constant if tensor is None else Tensor(tensor))
    ends = scipy.sparse.vstack([-sides[0], sides[1]], "csr")
    (finite,) = np.nonzero(np.isfinite(ends[:, [-1]].toarray()[:, 0]))
    return finite % width, np.where(finite < width, 1.0, -1.0), ends[finite]


def _cones(dims: Any, height: int) -> list[Cones]:
    """The cones, whose rows follow the linear ones in this order."""
    soc, psd = np.array(dims.soc, int), np.array(dims.psd, int)
    sizes = [soc, psd * (psd + 1) // 2, np.full(dims.exp, 3), np.full(len(dims.p3d), 3)]
    starts = np.cumsum(np.concatenate([[dims.zero + dims.nonneg], *sizes]))
    of_soc, of_psd, of_exp, of_power, _ = np.split(starts, np.cumsum([len(s) for s in sizes]))
    cones = [*second_order(of_soc, soc, height), *semidefinite(of_psd, psd, height)]
    if dims.exp:
        cones.append(triples(sets.ExponentialCone(), of_exp, height)._replace(is_exponential=True))
    if dims.p3d:
        cones.append(triples(sets.PowerCone(np.array(dims.p3d)), of_power, height))
    return cones


def is_dpp(problem: cp.Problem, gp: bool) -> bool:
    """Whether the cone program's data are affine in the parameters, or in their logarithms."""
    return problem.is_dpp("dgp" if gp else "dcp", quad_form_dpp="qp")


class Canonical:
    """A DPP problem as a cone program, and the maps between the two.

    Each parameter gives two inputs, both flattened: its real part, and then its logarithm in a
    geometric program or its imaginary part in any other.
    """

    def __init__(
        self, problem: cp.Problem, parameters: Sequence[cp.Parameter], gp: bool, **options: Any
    ) -> None:
        # A copy leaves alone what the user's problem has cached.
        self.problem, self.parameters = (
            cp.Problem(problem.objective, problem.constraints),
            parameters,
        )
        with quad_form_dpp_scope():
            data, self.chain, self.inverse = self.problem.get_problem_data(Target(), gp, **options)
        self.source = source_of(data)
        sizes = [each.size for each in parameters for _ in range(2)]
        ((real, _),) = _probed(lambda inputs: [self._lowered(inputs)], sum(sizes))
        reader = scipy.sparse.block_diag([real, Tensor(np.ones((1, 1)))], "csr")
        self.program = program_of(self.source, Tensor(reader), sizes)

    def _lowered(self, inputs: np.ndarray) -> np.ndarray:
        """CVXPY's vector of parameters, which has only a triangle of a symmetric matrix."""
        values, seconds = {}, {}
        ends = np.cumsum([2 * each.size for each in self.parameters], dtype=int)
        for each, own in zip(self.parameters, np.split(inputs, ends), strict=False):
            first, seconds[each.id] = own.reshape(2, *each.shape)
            values[each.id] = first + 1j * seconds[each.id] if each.is_complex() else first
        for reduction in self.chain.reductions:
            if isinstance(reduction, Dgp2Dcp):
                values |= {new: seconds[old] for old, (new,) in reduction.param_id_map.items()}
            else:
                values = reduction.param_forward(values)
        return inputs_of(self.source, values)

    def primal_readers(self, variables: Sequence[cp.Variable]) -> list[tuple[Tensor, Tensor]]:
        """The maps from x to the variables, or in a geometric program to their logarithms."""

        def recovered(x: np.ndarray) -> list[Any]:
            values = self.source.split_solution(x)
            for reduction in reversed(self.chain.reductions):
                if isinstance(reduction, Dgp2Dcp):
                    values = {old: values[new] for old, (new,) in reduction.var_id_map.items()}
                else:
                    values = reduction.var_forward(values)
            return [values[each.id] for each in variables]

        return _probed(recovered, self.program.A.shape[1])

    def dual_readers(self, variables: Sequence[cp.Variable]) -> list[tuple[Tensor, Tensor]]:
        """The maps from y to some of the constraints' `dual_variables`."""
        height, width = self.program.A.shape
        owners = {
            dual.id: (constraint, index)
            for constraint in self.problem.constraints
            for index, dual in enumerate(constraint.dual_variables)
        }

        def recovered(y: np.ndarray) -> list[Any]:
            outcome = Outcome(cp.OPTIMAL, np.zeros(width), y)
            duals, values = self.chain.invert(outcome, self.inverse).dual_vars, []
            for each in variables:
                constraint, index = owners[each.id]
                scratch = constraint.copy()  # so that the user's keeps its dual value
                if constraint.id in duals:
                    scratch.save_dual_value(duals[constraint.id])
                value = scratch.dual_variables[index].value
                if value is None or np.size(value) != each.size:
                    raise ValueError(f"`variables`: CVXPY gives no dual for {constraint}.")
                values.append(value)
            return values

        return _probed(recovered, height) if variables else []


def _probed(function: Callable[[np.ndarray], list[Any]], size: int) -> list[tuple[Tensor, Tensor]]:
    """The matrices of the real and imaginary parts of each result, flattened row by row.

    CVXPY's reductions only copy and scale entries, so two calls show where each one comes from.
    """

    def parts(vector: np.ndarray) -> list[np.ndarray]:
        results = [r.toarray() if scipy.sparse.issparse(r) else r for r in function(vector)]
        return [np.ravel(part(each)) for each in results for part in (np.real, np.imag)]

    matrices, check = [], np.random.default_rng(0).uniform(1, 2, size)
    probes = np.ones(size), np.arange(size) + 1.0, check
    for weights, numbered, wanted in zip(*map(parts, probes), strict=True):
        sources = np.rint(numbered / np.where(weights == 0, np.inf, weights)).astype(int) - 1
        matrices.append(selection(np.where(sources < size, sources, -1), size, weights))
        if not np.allclose(matrices[-1] @ check, wanted):
            raise ValueError(
                "CVXPY combines several entries into one of the `parameters` or `variables`, which "
                "a layer cannot follow. Write a complex constraint in real and imaginary parts."
            )
    return list(zip(matrices[::2], matrices[1::2], strict=True))
