"""Every set and penalty of a problem as one list of terms h(Mx + b), over one vector x."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax import sets
from fgjax.base.vectors import PyTree, Scalar, ravel, total, where
from fgjax.game.multipliers import MultiplierSeat, Pair
from fgjax.numerics.operators import (
    Map,
    Operator,
    function_operator,
    identity,
    matrix_operator,
    stored_operator,
    tangent,
)
from fgjax.numerics.patterns import SparseMatrix
from fgjax.optimality.flat import flat_term
from fgjax.penalties.couplings import Coupling
from fgjax.penalties.joint import Term, join
from fgjax.problem import Problem


class Block(NamedTuple):
    """One term h(Mx + b)."""

    seat: MultiplierSeat
    operator: Operator
    is_coupled: bool  # or else it is part of the x-player's own term, which x meets exactly
    like: PyTree  # the image, in the shapes that the user's set or penalty takes
    shaped: Term  # h on those shapes
    curve: Map | None = None  # g, if the operator is only its tangent

    @property
    def term(self) -> Term:
        """h."""
        return self.seat.term

    @property
    def is_row(self) -> bool:
        """Whether it is coupled or is the rows of a split set, and so is met only to rounding."""
        return self.is_coupled or not self.operator.is_identity

    @property
    def group(self) -> int | None:
        """The size of the groups of consecutive entries that h acts on; None if it is separable."""
        if self.term.is_separable:
            return None
        product = (
            self.shaped.constraint
            and not self.shaped.penalty
            and self.shaped.constraint.as_blocks()
        )
        kinds = product.blocks(self.like) if product else []
        return optax.tree.size(kinds) if len(kinds) == 1 else self.operator.rows

    def bounds(self) -> jax.Array:
        """The least and the greatest value of each entry, if the block is separable; or else ∓∞."""
        ones = jnp.ones_like(ravel(self.like)[0])
        far = jnp.finfo(ones.dtype).max * jnp.stack([-ones, ones])
        is_box = self.term.is_separable and self.term.constraint is not None
        ends = jax.vmap(self.term.nearest)(far) if is_box else far
        return where(ends == far, far * jnp.inf, ends)


def _block(term: Term, like: PyTree, operator: Operator, is_coupled: bool = False) -> Block:
    seat = MultiplierSeat(flat_term(term, like))
    return Block(seat, operator, is_coupled, like, term)


def _has_domain(term: Term) -> bool:
    return term.penalty is not None and bool(term.penalty.has_domain)


def _coupled(coupling: Coupling, x: PyTree, dense: bool) -> Block:
    (vector, unravel), function = ravel(x), coupling.on_vectors(x)
    if coupling.is_curved:
        like = jnp.zeros_like(coupling.image_leaves[0], vector.dtype)
        block = _block(coupling.term, like, tangent(function, vector, dense), True)
        return block._replace(curve=function)
    zero_image = coupling(unravel(jnp.zeros_like(vector)))
    if coupling.is_identity:
        operator = identity(vector)
    elif coupling.stored is not None and not dense:
        operator = stored_operator(coupling.stored, ravel(zero_image)[0])
    elif coupling.matrix is not None:
        operator = matrix_operator(coupling.matrix, ravel(zero_image)[0], dense)
    else:
        operator = function_operator(function, vector, dense)
    return _block(coupling.term, zero_image, operator, True)


class Splitting:
    """The blocks, with their images and multipliers laid end to end in vectors.

    The x-player's own term comes first, if there is one. With `splits`, a set such as the simplex
    is given as bounds and a row, so that each entry can have a step of its own size. With `dense`,
    every operator is formed as a matrix. A curved constraint is replaced by its tangent at `x`.
    """

    def __init__(self, problem: Problem, x: PyTree, splits: bool, dense: bool) -> None:
        vector, term = ravel(x)[0], problem.term
        self.vector, self.own_term, self.unravel = vector, flat_term(term, x), ravel(x)[1]
        self.own_set = term.constraint
        # Closing the rows by a projection would wipe out the tiny entries of an entropy.
        split = term.split(x) if splits and not _has_domain(term) else None
        term = term if split is None else split.term
        self.is_split = split is not None
        self.has_own = term.constraint is not None or term.penalty is not None
        own = [_block(term, x, identity(vector))] * self.has_own
        if split is not None:
            zeros = jnp.zeros(len(split.rows), vector.dtype)
            limits = join(sets.Box(split.lower, split.upper), None, zeros)
            rows = matrix_operator(split.rows, zeros, True)
            if problem.sparsity is not None and len(zeros) and not dense:
                pattern: Any = problem.sparsity.operators[self.has_own]
                entries = jnp.asarray(split.rows, vector.dtype)[pattern.rows, pattern.columns]
                rows = stored_operator(SparseMatrix(entries, pattern), zeros)
            own.append(_block(limits, zeros, rows))
        self.coupled = [_coupled(coupling, x, dense) for coupling in problem.couplings.terms]
        self.blocks = [block for block in own + self.coupled if block.operator.rows]
        self.sizes = [block.operator.rows for block in self.blocks]
        self.size = sum(self.sizes)
        self.own_size = self.size - sum(block.operator.rows for block in self.coupled)

    @property
    def curved(self) -> list[Block]:
        """The blocks that are tangents."""
        return [block for block in self.blocks if block.curve is not None]

    def at(self, x: jax.Array) -> "Splitting":
        """The same blocks, with the tangents taken at x."""

        def moved(block: Block) -> Block:
            is_dense = block.operator.matrix is not None
            return (
                block._replace(operator=tangent(block.curve, x, is_dense)) if block.curve else block
            )

        return self._with(list(map(moved, self.blocks)))

    def with_limits_moved(self, excess: jax.Array) -> "Splitting":
        """The same blocks, with this long vector taken from the images of their matrices."""

        def less(block: Block, part: jax.Array) -> Block:
            if (offset := block.operator.offset) is None:
                return block
            return block._replace(operator=block.operator._replace(offset=offset - part))

        return self._with(self.each(less, excess))

    def _with(self, blocks: list[Block]) -> "Splitting":
        splitting = copy.copy(self)
        splitting.blocks, splitting.coupled = blocks, [each for each in blocks if each.is_coupled]
        return splitting

    def by_entry(self) -> "Splitting":
        """The same blocks, with a step for each entry of x if its own term allows that."""
        if not (self.has_own and self.blocks[0].term.has_prox_by_entry):
            return self
        own, *others = self.blocks
        return self._with([own._replace(seat=own.seat._replace(by_entry=True)), *others])

    def without_own(self) -> "Splitting":
        """The coupled blocks alone."""
        splitting = copy.copy(self)
        splitting.blocks = [block for block in self.blocks if block.is_coupled]
        splitting.sizes = [block.operator.rows for block in splitting.blocks]
        splitting.size, splitting.own_size = sum(splitting.sizes), 0
        splitting.has_own = splitting.is_split = False
        return splitting

    def sharpened(self) -> "Splitting":
        """The same blocks, with dearer and better estimates of the sizes of their entries."""
        return self._with([b._replace(operator=b.operator.sharpened()) for b in self.blocks])

    def parts(self, vector: jax.Array) -> Sequence[jax.Array]:
        """A long vector, block by block."""
        return jax.lax.split(vector, self.sizes) if len(self.sizes) > 1 else [vector][: self.size]

    def of_coupled(self, vector: jax.Array) -> jax.Array:
        """The end of a long vector, which belongs to the coupled blocks."""
        return vector[self.own_size :]

    def padded(self, coupled: jax.Array) -> jax.Array:
        """A long vector with this end, and zeros before it."""
        return jnp.pad(coupled, (self.own_size, 0))

    def each(self, function: Callable[..., Any], *vectors: jax.Array) -> list[Any]:
        """`function(block, *parts)` for every block."""
        parts = map(self.parts, vectors)
        return [function(*group) for group in zip(self.blocks, *parts, strict=True)]

    def joined(self, parts: Sequence[jax.Array]) -> jax.Array:
        """The inverse of `parts`."""
        return jnp.concatenate(parts) if parts else jnp.zeros(0, self.vector.dtype)

    def map(self, function: Callable[..., jax.Array], *vectors: jax.Array) -> jax.Array:
        """`each`, joined."""
        return self.joined(self.each(function, *vectors))

    def summed(self, function: Callable[..., jax.Array], *vectors: jax.Array) -> jax.Array:
        """`each`, added up to a vector like x."""
        return functools.reduce(jnp.add, self.each(function, *vectors), jnp.zeros_like(self.vector))

    def mask(self, holds: Callable[[Block], bool]) -> np.ndarray:
        """The entries of the blocks for which something holds."""
        return np.repeat(np.array([holds(block) for block in self.blocks], bool), self.sizes)

    def violations(self, image: jax.Array) -> jax.Array:
        """How far each row is from its set."""
        return self.map(lambda b, y: y - b.term.nearest(y) if b.is_row else 0 * y, image)

    def linear(self, x: jax.Array) -> jax.Array:
        """Mx."""
        return self.map(lambda block: block.operator.apply(x))

    def image(self, x: jax.Array) -> jax.Array:
        """Mx + b."""
        return self.map(lambda block: block.operator.image(x))

    def adjoint(self, multipliers: jax.Array) -> jax.Array:
        """Mᵀλ."""
        return self.summed(lambda block, part: block.operator.adjoint(part), multipliers)

    def squares(self, weights: jax.Array) -> jax.Array:
        """Σ_k M_jk²·weights_k for each row j."""
        return self.map(lambda block: block.operator.squares(weights))

    def adjoint_squares(self, weights: jax.Array) -> jax.Array:
        """Σ_j M_jk²·weights_j for each column k."""
        return self.summed(lambda block, part: block.operator.adjoint_squares(part), weights)

    def magnitude(self, x: jax.Array) -> jax.Array:
        """The size of the terms that add up to each entry of Mx + b, which sets its rounding."""
        return self.map(lambda block: block.operator.magnitude(x))

    def adjoint_magnitude(self, multipliers: jax.Array) -> jax.Array:
        """The same for Mᵀλ."""
        return self.summed(lambda block, part: block.operator.adjoint_magnitude(part), multipliers)

    def pooled(self, values: jax.Array, pool: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """`values`, made equal by `pool` within each block that is not separable."""

        def even(block: Block, part: jax.Array) -> jax.Array:
            return part if block.term.is_separable else jnp.full_like(part, pool(part))

        return self.map(even, values)

    def bounds(self) -> jax.Array:
        """`Block.bounds` of every block, as two rows."""
        none = jnp.zeros((2, 0), self.vector.dtype)
        return jnp.concatenate([none, *(block.bounds() for block in self.blocks)], axis=1)

    def prox(self, v: jax.Array, steps: jax.Array) -> jax.Array:
        """Each block's prox."""
        return self.map(lambda block, *parts: block.seat.prox(*parts), v, steps)

    def pair(self, image: jax.Array, centre: jax.Array, steps: jax.Array, *change: Any) -> Pair:
        """The multiplier player's step in each block."""
        pairs = self.each(lambda b, *parts: b.seat.pair(*parts), image, centre, steps, *change)
        return Pair(*(self.joined([pair[i] for pair in pairs]) for i in range(2)))

    def nearest(self, image: jax.Array) -> jax.Array:
        """The nearest image at which every term is finite."""
        return self.map(lambda block, part: block.term.nearest(part), image)

    def value(self, image: jax.Array) -> Scalar:
        """The sum of the penalties."""
        return total(self.each(lambda block, part: block.term.value(part), image))

    def coupled_value(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sum of the coupled penalties at x, and how far each coupled entry is out of bounds.

        A penalty with a domain is read at the nearest point of it.
        """
        value = jnp.zeros((), x.dtype)
        violations: list[jax.Array] = []
        for block in filter(lambda block: block.operator.rows, self.coupled):
            image = (block.curve or block.operator.image)(x)
            inside = block.term.nearest(image)
            value, violations = value + block.term.value(inside), [*violations, abs(image - inside)]
        return value, self.joined(violations)

    def own_point(self, moved: jax.Array, pair: Pair) -> jax.Array:
        """The own term's prox point in a pair that was found at x = `moved`, or failing one, x."""
        return pair.point[: len(moved)] if self.has_own else moved

    def closed(self, x: jax.Array) -> jax.Array:
        """A point of the own term's separable part, moved onto the rows of a split set."""
        if not self.is_split:
            return x
        # The projection closes the rows. Entries at a bound are pushed beyond it, to stay there.
        if self.has_own:
            far = jnp.max(abs(x))
            term = self.blocks[0].term
            at_lower, at_upper = term.nearest(x - far) == x, term.nearest(x + far) == x
            x = x + far * (at_upper.astype(x.dtype) - at_lower)
        return self.own_term.nearest(x)
