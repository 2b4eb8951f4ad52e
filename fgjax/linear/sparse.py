"""The Newton matrix as a sparse saddle system.

A separable term's MᵀWM would fill in, so its rows stay apart, with u = √W·M·dx as unknowns:

    [ H + bounds + cones    Mᵀ√W ]
    [ √W·M                  −I   ]
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from fgjax.base.vectors import Scalar, ratio
from fgjax.linear.ldl import factorised
from fgjax.linear.sparsity import Sparsity
from fgjax.linear.system import System
from fgjax.numerics.patterns import SparseMatrix, gather

_REFINEMENTS = 2  # a small pivot leaves M·dx with few digits, which a large W would magnify


class Saddle:
    """The factors of a `System` whose Hessian has a `Sparsity`."""

    def __init__(self, system: System, sparsity: Sparsity) -> None:
        self.system, dtype = system, system.shift.dtype
        self.rows = [[p for p in system.parts if p.block == block] for block in sparsity.rows]
        self.operators = [parts[0].operator for parts in self.rows]
        self.roots = [jnp.sqrt(sum(part.weights for part in parts)) for parts in self.rows]
        others = [part for part in system.parts if part.block not in sparsity.rows]
        self.upper = system._replace(parts=others)

        bounds = [part.weights for part in others if part.is_diagonal]
        cones = [part for part in others if not part.is_diagonal]
        values = [functools.reduce(jnp.add, bounds, system.shift), system.hessian.matrix.entries]
        if cones:

            def product(v: jax.Array) -> jax.Array:
                return functools.reduce(jnp.add, (part.product_with(v) for part in cones))

            formed = SparseMatrix.of_symmetric(jax.vmap(product), sparsity.cones, dtype)
        values.append(formed.entries if cones else jnp.zeros(sparsity.cones.size, dtype))
        for operator, roots in zip(self.operators, self.roots, strict=True):
            assert operator.stored is not None
            values.append(gather(roots, operator.stored.pattern.rows) * operator.stored.entries)
        self.inverse = factorised(sparsity.elimination, sparsity.laid_out(values))

    def _solved(self, first: jax.Array, seconds: Sequence[jax.Array]) -> list[jax.Array]:
        sizes = [len(each) for each in (first, *seconds)]
        return list(jax.lax.split(self.inverse(jnp.concatenate([first, *seconds])), sizes))

    def solve(self, target: jax.Array, is_refined: Scalar) -> jax.Array:
        """K⁻¹·target."""

        def refined(_: int, last: list[jax.Array]) -> list[jax.Array]:
            x, *us = last
            first, seconds = target - self.upper.product(x), []
            for operator, roots, u in zip(self.operators, self.roots, us, strict=True):
                first -= operator.adjoint(roots * u)
                seconds.append(u - roots * operator.apply(x))
            return list(map(jnp.add, last, self._solved(first, seconds)))

        start = [jnp.zeros_like(each) for each in (target, *self.roots)]
        count = 1 + _REFINEMENTS * (bool(self.rows) and is_refined)
        return jax.lax.fori_loop(0, count, refined, start)[0]

    def solve_primal_dual(
        self, target: jax.Array, multipliers: Sequence[jax.Array]
    ) -> tuple[jax.Array, list[jax.Array]]:
        """As `primal_dual_solver_for`. A row's image comes from its u, with no refinement."""
        pairs = list(zip(self.system.parts, multipliers, strict=True))
        blocks = [parts[0].block for parts in self.rows]
        for part, dual in pairs:
            target = target if part.block in blocks else target - part.operator.adjoint(dual)
        sums = [sum(dual for part, dual in pairs if part.block == block) for block in blocks]
        seconds = [-ratio(dual, roots) for dual, roots in zip(sums, self.roots, strict=True)]
        x, *us = self._solved(target, seconds)
        images = dict(zip(blocks, map(ratio, map(jnp.add, us, seconds), self.roots), strict=True))
        return x, [images[p.block] if p.block in images else p.operator.apply(x) for p, _ in pairs]
