"""A CVXPY problem as a function of its parameters, in pure JAX."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fgjax import ConvergenceWarning, Solution, Status, batch
from fgjax.cvxpy import checks
from fgjax.cvxpy.canonical import Canonical
from fgjax.cvxpy.formulation import Formulation, crossed
from fgjax.cvxpy.options import translated
from fgjax.cvxpy.tensors import product

_BACKWARD_STEPS = 10_000  # the default of `minimize`


class Result(NamedTuple):
    """The result of `CvxpyLayer.solve`, a pytree. In a batch every field has a leading axis.

    Attributes:
        variables: the values of the layer's variables. Where the solve failed, its last point.
        value: the problem's objective there.
        status: why the solve stopped, as a `Status` code.
        solution: the `Solution` of the cone program, with its `rounds` and `residual`.
    """

    variables: tuple[jax.Array, ...]
    value: jax.Array
    status: jax.Array
    solution: Solution

    @property
    def converged(self) -> jax.Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


class CvxpyLayer:
    """The map from a CVXPY problem's parameters to its solution, as cvxpylayers' class.

    The problem is canonicalised once, here. A call is pure JAX, so it works under `jit`, `vmap`
    and `scan`, and in both modes of differentiation. It computes in the dtype of the values.

    Args:
        problem: a continuous problem that follows the rules of DPP.
        parameters: all its parameters, in the order in which a call gives their values.
        variables: those to return. One of a constraint's `dual_variables` gives that dual.
        gp: whether it is a geometric program.
        solver_args: options for every call: `tol`, `max_rounds`, `route`, `backward_smoothing`,
            `backward_tol` and `backward_max_steps`, as for `minimize`. `max_iters` and `eps` are
            understood too.
        canon_backend: CVXPY's way to canonicalise.
        verbose: whether CVXPY reports on that.
        solver: must be None, since the solver is fgjax.

    >>> import cvxpy as cp
    >>> from fgjax.cvxpy import CvxpyLayer
    >>> x, target = cp.Variable(2), cp.Parameter(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    >>> layer = CvxpyLayer(problem, [target], [x])
    >>> layer(jnp.array([1.0, -2.0]))
    (Array([1., 0.], dtype=float32),)
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        gp: bool = False,
        *,
        solver_args: Mapping[str, Any] | None = None,
        canon_backend: str | None = None,
        verbose: bool = False,
        solver: None = None,
    ) -> None:
        checks.check_layer(problem, parameters, variables, gp, solver)
        self.parameters, self.variables, self.gp = tuple(parameters), tuple(variables), gp
        self.solver_args = dict(solver_args or {})
        translated(self.solver_args, np.float64)  # so that a wrong option is refused at once
        canonical = Canonical(problem, parameters, gp, verbose=verbose, canon_backend=canon_backend)
        self._program = canonical.program
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        own = {each.id for each in problem.variables()}
        primal, dual = ([v for v in variables if (v.id in own) is kind] for kind in (True, False))
        self._primal = dict(
            zip([v.id for v in primal], canonical.primal_readers(primal), strict=True)
        )
        self._dual = dict(zip([v.id for v in dual], canonical.dual_readers(dual), strict=True))
        self._compiled = jax.jit(self._member, static_argnames=("route", "marks_failure"))

    def __call__(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: Result | None = None,
    ) -> tuple[jax.Array, ...]:
        """The variables' values at the solution; NaN for a member whose solve fails.

        Each value has its parameter's shape, or a leading batch axis besides.
        """
        return self._run(values, solver_args, warm_start, marks_failure=True).variables

    def solve(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: Result | None = None,
    ) -> Result:
        """As calling the layer, but it gives a `Result`, with each member's status.

        `solver_args` overrule the layer's. `warm_start` is an earlier `Result` of this layer.
        """
        return self._run(values, solver_args, warm_start, marks_failure=False)

    def _run(self, given: Any, solver_args: Any, warm_start: Any, marks_failure: bool) -> Result:
        values, axes, dtype = checks.read_values(self.parameters, given)
        options = translated(self.solver_args, dtype) | translated(solver_args or {}, dtype)
        options = {name: value for name, value in options.items() if value is not None}
        if (
            warm_start is not None
            and warm_start is not False
            and not isinstance(warm_start, Result)
        ):
            raise TypeError(
                "`warm_start` must be an earlier `Result`, since a layer remembers nothing. Write "
                "`last = layer.solve(*values)`, and then pass `warm_start=last`."
            )
        start = warm_start.solution if warm_start else None
        static = {"route": options.pop("route", None), "marks_failure": marks_failure}
        member = functools.partial(self._compiled, **static)
        if 0 in axes:
            start_axis = 0 if start is not None and start.status.ndim else None
            return batch(member, (axes, None, start_axis))(values, options, start)
        result = member(values, options, start)
        if (status := checks.concrete_status(result.status)) not in (None, Status.CONVERGED):
            report = f"CvxpyLayer: {status.name}. {checks.advice(status)}"
            warnings.warn(report, ConvergenceWarning, stacklevel=3)
        return result

    def _member(
        self,
        values: Sequence[jax.Array],
        options: dict[str, Any],
        start: Solution | None,
        route: str | None,
        marks_failure: bool,
    ) -> Result:
        dtype = jnp.finfo(jnp.result_type(*values, float)).dtype
        is_smoothed = "backward_smoothing" in options
        formulation = Formulation(self._program, is_traced=True, is_smoothed=is_smoothed)
        second = jnp.log if self.gp else jnp.imag
        inputs = [part(value).ravel() for value in values for part in (jnp.real, second)]
        data = jax.tree.map(lambda each: each(inputs, dtype), formulation.data)
        is_valid = checks.have_attributes(self.parameters, values)
        # A limit below 0 fails the solve, which makes the derivative NaN and leaves x finite.
        steps = options.get("backward_max_steps", _BACKWARD_STEPS)
        steps = jnp.where(is_valid & ~crossed(*data.bounds).any(), steps, -1)
        options = options | {"backward_max_steps": steps}
        route = route or formulation.route
        solution = formulation.solve(data, route=route, warm_start=start, **options)
        answer = formulation.answer(data, solution)
        status = jnp.where(is_valid, answer.status, Status.INVALID_INPUT.value)
        unlogged = jnp.exp if self.gp else jnp.asarray
        variables = [
            unlogged(_read(self._primal[each.id], answer.x, each))
            if each.id in self._primal
            else _read(self._dual[each.id], answer.y, each)
            for each in self.variables
        ]
        if marks_failure:
            mark = jnp.where(status == Status.CONVERGED.value, 0, jnp.nan).astype(dtype)
            variables = [each + mark for each in variables]
        value = unlogged(self._sign * answer.value)
        return Result(tuple(variables), value, status, solution)


def _read(readers: Sequence[scipy.sparse.csr_array], vector: jax.Array, like: cp.Variable) -> Any:
    real, imaginary = (product(each, vector).reshape(like.shape) for each in readers)
    return jax.lax.complex(real, imaginary) if readers[1].nnz or like.is_complex() else real
