"""Every set and penalty of a problem as one list of terms h(Mx + b), over one vector x."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgjax import sets
from fgjax.base.vectors import PyTree, Scalar, inner, ravel, total
from fgjax.game.multipliers import Landing, MultiplierSeat
from fgjax.model.flat import flat_term
from fgjax.numerics.operators import Operator, function_operator, identity, matrix_operator
from fgjax.penalties.couplings import Coupling
from fgjax.penalties.joint import Term, join
from fgjax.problem import Problem


class Block(NamedTuple):
    """One term h(Mx + b)."""

    seat: MultiplierSeat
    operator: Operator
    is_coupled: bool  # or else it is part of the x-player's own term, which x meets exactly

    @property
    def term(self) -> Term:
        """h."""
        return self.seat.term

    @property
    def is_row(self) -> bool:
        """Whether it is coupled or is the rows of a split set, and so is met only to rounding."""
        return self.is_coupled or not self.operator.is_identity

    @property
    def can_be_missed(self) -> bool:
        """Whether it is a coupled term that is not finite everywhere."""
        return self.is_coupled and (self.term.constraint is not None or _has_domain(self.term))


def _has_domain(term: Term) -> bool:
    return term.penalty is not None and bool(term.penalty.has_domain)


def _coupled(coupling: Coupling, x: PyTree, dense: bool) -> Block:
    vector, unravel = ravel(x)
    zero_image = coupling(unravel(jnp.zeros_like(vector)))
    if coupling.is_identity:
        operator = identity(vector)
    elif coupling.matrix is not None:
        operator = matrix_operator(coupling.matrix, ravel(zero_image)[0], dense)
    else:
        operator = function_operator(lambda v: ravel(coupling(unravel(v)))[0], vector, dense)
    return Block(MultiplierSeat(flat_term(coupling.term, zero_image)), operator, True)


class Splitting:
    """The blocks, with their images and multipliers laid end to end in vectors.

    The x-player's own term comes first, if there is one. With `splits`, a set such as the simplex
    is given as bounds and a row, so that each entry can have a step of its own size. With `dense`,
    every operator is formed as a matrix.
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
        own = [Block(MultiplierSeat(flat_term(term, x)), identity(vector), False)] * self.has_own
        if split is not None:
            zeros = jnp.zeros(len(split.rows), vector.dtype)
            limits = MultiplierSeat(join(sets.Box(split.lower, split.upper), None, zeros))
            own.append(Block(limits, matrix_operator(split.rows, zeros, True), False))
        self.coupled = [_coupled(coupling, x, dense) for coupling in problem.couplings.terms]
        self.blocks = [block for block in own + self.coupled if block.operator.rows]
        self.sizes = [block.operator.rows for block in self.blocks]
        self.size = sum(self.sizes)
        self.own_size = self.size - sum(block.operator.rows for block in self.coupled)

    @property
    def joins_entries(self) -> bool:
        """Whether x comes from a prox that leaves each entry the rounding of the largest."""
        return self.has_own and not self.blocks[0].term.is_separable

    def weighted(self, weight: Scalar) -> "Splitting":
        """The same blocks, whose prox and multipliers are those of weight·h."""
        splitting = copy.copy(self)
        splitting.blocks = [b._replace(seat=b.seat._replace(weight=weight)) for b in self.blocks]
        return splitting

    def by_entry(self) -> "Splitting":
        """The same blocks, with a step for each entry of x if its own term allows that."""
        splitting = copy.copy(self)
        if self.joins_entries and self.blocks[0].term.has_prox_by_entry:
            own, *others = self.blocks
            splitting.blocks = [own._replace(seat=own.seat._replace(by_entry=True)), *others]
        return splitting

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
        splitting = copy.copy(self)
        splitting.blocks = [b._replace(operator=b.operator.sharpened()) for b in self.blocks]
        return splitting

    def parts(self, vector: jax.Array) -> Sequence[jax.Array]:
        """A long vector, block by block."""
        return jax.lax.split(vector, self.sizes) if len(self.sizes) > 1 else [vector][: self.size]

    def of_coupled(self, vector: jax.Array) -> jax.Array:
        """The end of a long vector, which belongs to the coupled blocks."""
        return vector[self.own_size :]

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

    def where(self, holds: Callable[[Block], bool]) -> np.ndarray:
        """The entries of the blocks for which something holds."""
        return np.repeat(np.array([holds(block) for block in self.blocks], bool), self.sizes)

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

    def shared_size(self, values: jax.Array, pool: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """The pooled size of `values` within each block that is not separable, and elsewhere 0."""

        def size(block: Block, part: jax.Array) -> jax.Array:
            return jnp.full_like(part, 0 if block.term.is_separable else pool(abs(part)))

        return self.map(size, values)

    def payoff_size(
        self, counts: Callable[[Block], bool], multipliers: jax.Array, x: jax.Array
    ) -> jax.Array:
        """The size of the terms of ⟨λ, Mx + b⟩, in the blocks that count."""
        pairs = zip(self.blocks, self.parts(multipliers), strict=True)
        sizes = [inner(abs(part), b.operator.magnitude(x)) for b, part in pairs if counts(b)]
        return sum(sizes, jnp.zeros((), x.dtype))

    def prox(self, v: jax.Array, steps: jax.Array) -> jax.Array:
        """Each block's prox."""
        return self.map(lambda block, *parts: block.seat.prox(*parts), v, steps)

    def land(
        self, image: jax.Array, centre: jax.Array, steps: jax.Array, change: jax.Array
    ) -> tuple[Landing, jax.Array]:
        """The multiplier player's step in each block, and the slopes of the separable ones."""
        return self._landed(MultiplierSeat.land, image, centre, steps, change)

    def land_moving(self, *vectors: jax.Array) -> tuple[Landing, jax.Array]:
        """`MultiplierSeat.land_moving` in each block."""
        return self._landed(MultiplierSeat.land_moving, *vectors)

    def _landed(self, land: Callable[..., Any], *vectors: jax.Array) -> tuple[Landing, jax.Array]:
        landings = self.each(lambda block, *parts: land(block.seat, *parts), *vectors)
        multipliers, points, rates = (
            self.joined([(*landing, rates)[i] for landing, rates in landings]) for i in range(3)
        )
        return Landing(multipliers, points), rates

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
        misses: list[jax.Array] = []
        for block in filter(lambda block: block.operator.rows, self.coupled):
            image = block.operator.image(x)
            inside = block.term.nearest(image)
            value, misses = value + block.term.value(inside), [*misses, abs(image - inside)]
        return value, self.joined(misses)

    def point(self, moved: jax.Array, landing: Landing) -> jax.Array:
        """The point of the x-player's own set that goes with a landing at x = `moved`."""
        size = len(moved) * self.has_own
        x = landing.point[:size] if self.has_own else moved
        if not self.is_split:
            return x
        # The projection closes the rows. Entries at a bound are pushed beyond it, to stay there.
        if self.has_own:
            far = jnp.max(abs(x))
            term = self.blocks[0].term
            at_lower, at_upper = term.nearest(x - far) == x, term.nearest(x + far) == x
            x = x + far * (at_upper.astype(x.dtype) - at_lower)
        return self.own_term.nearest(x)
