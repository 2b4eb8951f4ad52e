"""The pattern of a problem's Newton matrix, analysed once. It is part of the compiled program."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from fgjax.base.node import Keyed
from fgjax.linear.elimination import UPDATE, elimination_for, shallowest
from fgjax.numerics.patterns import Pattern, added

_SWEEPS = 6  # over each stored entry in one step: the solves, and the products around them


class Sparsity(Keyed):
    """The blocks of the saddle system of `linear.sparse`, and the plan of its factorisation.

    Attributes:
        hessian: the pattern of f's, with the whole diagonal.
        cones: that of MᵀWM, over the terms whose W is not diagonal.
        operators: that of each block of the `Splitting`; None for the identity.
        rows: the blocks whose rows stay apart.
        may_be_definite: whether f may have curvature along every axis.
    """

    def __init__(
        self,
        hessian: Pattern,
        cones: Pattern,
        operators: tuple[Pattern | None, ...],
        rows: tuple[int, ...],
        may_be_definite: bool,
        is_shallow: bool,
    ) -> None:
        self.hessian, self.cones, self.operators, self.rows = hessian, cones, operators, rows
        self.may_be_definite = may_be_definite
        self.key = hessian, cones, operators, rows, may_be_definite, is_shallow
        self._apart = [pattern for i, pattern in enumerate(operators) if pattern and i in rows]
        size, matrix = hessian.shape[0], hessian.matrix + cones.matrix
        if rows:
            stacked = sparse.vstack([pattern.matrix for pattern in self._apart])
            matrix = sparse.block_array([[matrix, stacked.T], [stacked, None]])
        matrix = sparse.csr_array(matrix, dtype=float)
        plan = elimination_for(matrix, size)
        self.elimination = shallowest(matrix, size, plan) if is_shallow else plan

    def __repr__(self) -> str:
        plan = self.elimination
        return f"{plan.size:,} entries in the factor, of which {plan.tail}² are dense"

    @property
    def entries(self) -> int:
        """How many entries the Hessian and the operators have."""
        return sum(pattern.size for pattern in (self.hessian, *self.operators) if pattern)

    @property
    def cost(self) -> int:
        """That of one Newton step, in multiply-adds of a dense matrix product."""
        plan, probes = self.elimination, self.cones.symmetric_colouring.colours
        swept = _SWEEPS * (plan.entries + self.entries) + probes * len(plan.order)
        return int(plan.cost + UPDATE * swept)

    @functools.cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Each value's place in the factor, or the end if it is above the diagonal; and −I's."""
        plan, size = self.elimination, self.hessian.shape[0]
        diagonal = plan.places(*[np.arange(len(plan.order))] * 2)
        places, first = [diagonal[:size]], size
        for each in self.hessian, self.cones:
            found = plan.places(each.rows, each.columns)
            places.append(np.where(each.rows >= each.columns, found, plan.size))
        for each in self._apart:
            places.append(plan.places(first + each.rows, each.columns))
            first += each.shape[0]
        return np.concatenate([*places, diagonal[size:]]).astype(np.int32), diagonal[size:]

    def laid_out(self, values: Sequence[jax.Array]) -> jax.Array:
        """The matrix laid out as its factor, from a diagonal and the entries of each pattern."""
        (places, last), dtype = self._layout, values[0].dtype
        entries = jnp.concatenate([*values, -jnp.ones(len(last), dtype)])
        return added(jnp.zeros(self.elimination.size + 1, dtype), places, entries)[:-1]
