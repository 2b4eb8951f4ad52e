"""What rounds and Newton steps are predicted to cost, and so which matrices are worth a factor.

A cost is in multiply-adds of a matrix product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from fgjax.base.vectors import PyTree
from fgjax.game.method import Method
from fgjax.linear.elimination import UPDATE
from fgjax.problem import Problem
from fgjax.solve.patterns import sparsity_of

DENSE_ENTRIES = 2**24, 2**28  # in all the formed matrices: by choice, and if the user insists
_MOST_FACTORISED = 1024, 1536  # variables, without and with coupled terms; then rounds are faster
_READ = 8  # an entry from memory
_KERNELS = 150_000  # starting those of one round
_LEAST_ANALYSED = 200_000  # a cheaper dense step is not worth compiling anew for each pattern
_SPARSE_GAIN = 2  # that a sparse step must promise over a dense one, for the same reason
_MOST_STEP = 10**11  # a few seconds: rounds are likelier to finish than tens of dearer steps


class Costs(NamedTuple):
    """Of a round, and of a factorised Newton step."""

    round: int
    step: int


def costs_of(problem: Problem, x: PyTree) -> Costs:
    """The predicted costs, with the problem's sparse factor if it has one."""
    size, rows = optax.tree.size(x), problem.couplings.rows
    if problem.sparsity is not None:
        of_round = _KERNELS + UPDATE * (problem.sparsity.entries + size + rows)
        return Costs(of_round, _READ * _KERNELS + problem.sparsity.cost)
    data = sum(map(jnp.size, jax.tree.leaves(problem.objective)))
    maps = sum(map(jnp.size, jax.tree.leaves(problem.couplings)))
    of_round = _KERNELS + _READ * (data + maps + _READ * (size + rows))
    hessian = 0 if problem.objective.hessian_matrix(x) is not None else 2 * size * data
    return Costs(of_round, _READ * _KERNELS + hessian + dense_cost(problem, x))


def dense_cost(problem: Problem, x: PyTree) -> int:
    """The cost of forming and factorising a dense Newton matrix, once f's Hessian is at hand."""
    size = optax.tree.size(x)
    return size**2 * (size // 6 + problem.couplings.rows + _READ**2)


def has_factor(problem: Problem, x: PyTree, route: str) -> bool:
    """Whether the Newton matrix may be factorised."""
    if route in ("dense", "sparse") or problem.sparsity is not None:
        return True
    size = optax.tree.size(x)
    fits = size <= _MOST_FACTORISED[len(problem.couplings) > 0]
    return route != "rounds" and fits and problem.couplings.rows * size <= DENSE_ENTRIES[0]


def with_sparsity(problem: Problem, method: Method, x: PyTree, route: str) -> Problem:
    """The problem with its pattern, if a sparse factor is asked for or predicted to be cheapest."""
    dense = dense_cost(problem, x)
    is_worth_a_look = route == "auto" and problem.couplings and dense >= _LEAST_ANALYSED
    can_be_sparse = method.is_default and problem.term.has_prox and not problem.couplings.are_curved
    if not (can_be_sparse and (is_worth_a_look or route == "sparse")):
        return problem
    sparsity = sparsity_of(problem, x)
    if sparsity is None or route == "sparse":
        return problem._replace(sparsity=sparsity)
    is_cheapest = sparsity.cost <= min(dense // _SPARSE_GAIN, _MOST_STEP)
    return problem._replace(sparsity=sparsity) if is_cheapest else problem
