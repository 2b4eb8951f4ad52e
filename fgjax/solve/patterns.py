"""Finding a problem's sparsity from its program and its concrete arrays, before it is compiled."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from fgjax.base.convert import is_sparse
from fgjax.base.dependence import Fact, fact_of, reads_of
from fgjax.base.node import Keyed
from fgjax.base.platforms import platform
from fgjax.base.vectors import PyTree, cast, ravel
from fgjax.linear.elimination import TooLarge
from fgjax.linear.hessian import Smoothness, hessian_at, smoothness_of
from fgjax.linear.sparsity import Sparsity
from fgjax.numerics.patterns import Pattern, SparseMatrix
from fgjax.optimality.splitting import Splitting
from fgjax.penalties.couplings import Coupling
from fgjax.problem import Problem

_REMEMBERED = 16  # analyses; each may hold hundreds of megabytes
_MOST_ENTRIES = 2**23  # of a matrix that has to be taken as full


class _Known(Keyed):
    """All that an analysis may read of a problem. Those that are alike in this share one."""

    def __init__(self, problem: Problem, x: PyTree) -> None:
        self.structure: Any = jax.tree.structure((problem, x))
        leaves = jax.tree.leaves((problem, x))
        self.kinds = tuple(jax.ShapeDtypeStruct(np.shape(v), jnp.result_type(v)) for v in leaves)
        maps = problem.objective, [each.maps for each in problem.couplings.terms]
        read = set(map(id, jax.tree.leaves(maps)))
        self.facts = [fact_of(v) if id(v) in read else Fact(np.shape(v)) for v in leaves]
        digest = hashlib.sha256()
        for fact in self.facts:
            for known in fact.value, fact.nonzero:
                digest.update(b"?" if known is None else b"=" + known.tobytes())
        self.key = self.structure, self.kinds, digest.digest()

    def traced(self, function: Callable[[Problem, PyTree], Any]) -> Any:
        """What a function finds out by tracing the problem."""
        found = []
        shapes = self.structure.unflatten(self.kinds)
        jax.eval_shape(lambda *args: found.append(function(*args)), *shapes)
        return found[0]

    def pattern(self, linear: Callable[..., jax.Array], shape: tuple[int, int]) -> Any:
        """That of `linear(problem, x, v)`; a full one if its program does not show it."""

        def function(v: jax.Array, *leaves: Any) -> jax.Array:
            return linear(*self.structure.unflatten(leaves), v)

        vector = jax.ShapeDtypeStruct(shape[1:], self.kinds[-1].dtype)
        reads = reads_of(function, vector, self.kinds, self.facts)
        return _full(*shape) if reads is None else reads


def _full(height: int, width: int) -> sparse.csr_array:
    if height * width > _MOST_ENTRIES:
        raise TooLarge
    return sparse.csr_array(np.ones((height, width), bool))


def sparsity_of(problem: Problem, x: PyTree) -> Sparsity | None:
    """The pattern of the Newton matrix; None if there is no such matrix, or no factor fits."""
    return _analysed(_Known(problem, x), platform() != "cpu")


@functools.lru_cache(_REMEMBERED)
def _analysed(known: _Known, is_shallow: bool) -> Sparsity | None:
    def blocks_of(problem: Problem, x: PyTree) -> Any:
        return Splitting(problem, x, True, False).blocks

    def outline(problem: Problem, x: PyTree) -> Any:
        blocks = [(b.operator.is_identity, b.operator.rows, b.group) for b in blocks_of(problem, x)]
        return ravel(x)[0].size, smoothness_of(problem.objective, x), blocks

    def operator(index: int, problem: Problem, x: PyTree, v: jax.Array) -> jax.Array:
        block = blocks_of(problem, x)[index]
        coupling = problem.couplings.terms[index - len(blocks)] if block.is_coupled else None
        return block.operator.apply(v) if coupling is None else _linear(coupling, x)(v)

    def hessian(problem: Problem, x: PyTree, v: jax.Array) -> jax.Array:
        return hessian_at(cast(problem.objective, v.dtype), x, smoothness).product(v)

    size, smoothness, blocks = known.traced(outline)
    if smoothness is Smoothness.NONE or not size:
        return None
    identity, operators, rows = sparse.eye_array(size, dtype=bool, format="csr"), [], []
    cones = sparse.csr_array((size, size), dtype=bool)
    try:
        for index, (is_identity, height, group) in enumerate(blocks):
            linear = functools.partial(operator, index)
            matrix = identity if is_identity else known.pattern(linear, (height, size))
            operators.append(None if is_identity else Pattern(matrix))
            if group is not None:
                cones += _cliques(matrix, group)
            elif not is_identity:
                rows.append(index)
        curved = known.pattern(hessian, (size, size))
        patterns = Pattern(curved + curved.T + identity), Pattern(cones), tuple(operators)
        return _sparsity(*patterns, tuple(rows), bool(curved.diagonal().all()), is_shallow)
    except TooLarge:
        return None


_sparsity = functools.lru_cache(_REMEMBERED)(Sparsity)


def _cliques(matrix: sparse.csr_array, group: int) -> sparse.csr_array:
    """The pattern of MᵀWM, if W has dense blocks of `group` consecutive rows."""
    entries = matrix.tocoo()
    shape = matrix.shape[0] // group, matrix.shape[1]
    read = sparse.csr_array((entries.data, (entries.row // group, entries.col)), shape)
    if np.sum(np.diff(read.indptr) ** 2.0) > _MOST_ENTRIES:
        raise TooLarge
    return read.T @ read


def _linear(coupling: Coupling, x: PyTree) -> Callable[[jax.Array], jax.Array]:
    return jax.linearize(coupling.on_vectors(x), jnp.zeros_like(ravel(x)[0]))[1]


def with_entries(problem: Problem, x: PyTree) -> Problem:
    """The problem with each operator's entries read out once, if it has a sparsity."""
    if problem.sparsity is None or not problem.couplings:
        return problem

    def stored(coupling: Coupling, pattern: Pattern | None) -> Coupling:
        if pattern is None:
            return coupling
        dtype, matrix = ravel(x)[0].dtype, coupling.matrix
        if is_sparse(matrix) and matrix.n_sparse == 2:
            return coupling._replace(stored=SparseMatrix.of_triplets(matrix, pattern))
        return coupling._replace(stored=SparseMatrix.of_map(_linear(coupling, x), pattern, dtype))

    patterns = problem.sparsity.operators[-len(problem.couplings) :]
    terms = tuple(map(stored, problem.couplings.terms, patterns))
    return problem._replace(couplings=problem.couplings._replace(terms=terms))
