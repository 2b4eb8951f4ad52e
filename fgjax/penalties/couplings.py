"""Terms h(Mx + b) that have no exact step in x, and so are held by a multiplier."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgjax.base.convert import as_point
from fgjax.base.node import Node, static
from fgjax.base.programs import Map
from fgjax.base.vectors import PyTree, cast, ravel, widened, working_dtype
from fgjax.numerics.affine_maps import AffineMap
from fgjax.numerics.patterns import SparseMatrix
from fgjax.penalties.joint import Entry, Term, entries, exact_pair, naming

_PRECEDENCE = {True: 0, None: 1, False: 2}  # by whether a penalty has a domain, or may have


class Multipliers(NamedTuple):
    """The multiplier of each term, shaped like the arguments: a list for a list.

    A multiplier is shaped like its term's `operator(x)`. It is None for the set and the penalty
    that the solver handles exactly.
    """

    constraint: Any
    penalty: Any


class Coupling(Node):
    """One term h(Mx + b). `term` is h, and calling the coupling gives Mx + b."""

    term: Term
    maps: tuple[AffineMap, ...]
    name: str = static()  # such as "constraint[1]"
    index: int = static()  # its place in its argument
    takes_vector: bool = static()
    image_structure: Any = static()
    image_leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    stored: SparseMatrix | None = None  # M, once a sparse solve has read out its entries

    def __call__(self, x: PyTree) -> PyTree:
        """The image of `x`, in its working dtype."""
        return _image(self.maps, x)

    def on_vectors(self, x: PyTree) -> Map:
        """The same function from `ravel(x)` to a flat image, for variables like `x`."""
        unravel = ravel(x)[1]
        return lambda v: ravel(self(unravel(v)))[0]

    @property
    def like(self) -> PyTree:
        """The image's shapes and dtypes."""
        return self.image_structure.unflatten(self.image_leaves)

    @property
    def matrix(self) -> Any:
        """M, dense or BCOO, if it was given as one matrix that multiplies ravel(x); else None."""
        is_one = self.takes_vector and len(self.maps) == 1
        return self.maps[0].operator if is_one else None

    @property
    def is_identity(self) -> bool:
        """Whether the term has no operator."""
        return not self.maps

    @property
    def is_curved(self) -> bool:
        """Whether the image is a convex function of x, and not an affine one."""
        return any(each.is_curved for each in self.maps)

    @property
    def is_constraint(self) -> bool:
        """Whether h is the indicator of a set."""
        return self.term.constraint is not None

    def as_multiplier(self, value: PyTree) -> PyTree | None:
        """`value` in the dtypes of the image; None unless it has the image's shapes."""
        leaves, structure = jax.tree.flatten(as_point(value, "warm_start"))
        shapes = [leaf.shape for leaf in self.image_leaves]
        if structure != self.image_structure or [leaf.shape for leaf in leaves] != shapes:
            return None
        pairs = zip(leaves, self.image_leaves, strict=True)
        return jax.tree.unflatten(structure, [leaf.astype(like.dtype) for leaf, like in pairs])


class _Layout(NamedTuple):
    """How an argument was given: as a list or a tuple of this length, or bare if `kind` is None."""

    kind: type | None
    length: int

    @staticmethod
    def of(argument: Any) -> "_Layout":
        if isinstance(argument, list | tuple):
            return _Layout(list if isinstance(argument, list) else tuple, len(argument))
        return _Layout(None, 1)


class Couplings(Node):
    """The coupled terms of a problem, constraints first, and where each stood in its argument."""

    terms: tuple[Coupling, ...] = ()
    layouts: tuple[_Layout, _Layout] = static(default=(_Layout(None, 1), _Layout(None, 1)))
    empty: tuple[Coupling, ...] = ()  # those with no rows, which the solver never sees

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def are_curved(self) -> bool:
        """Whether any is."""
        return any(each.is_curved for each in self.terms)

    @property
    def rows(self) -> int:
        """How many entries the images have in all."""
        return sum(leaf.size for each in self.terms for leaf in each.image_leaves)

    def shaped(self, vector: jax.Array, x: PyTree) -> list[PyTree]:
        """The multipliers at the end of a long vector, each in the shape of its term's image."""
        images = [jax.eval_shape(coupling, x) for coupling in self.terms]
        zeros, unravel = ravel(jax.tree.map(jnp.zeros_like, images))
        return unravel(vector[len(vector) - len(zeros) :])

    def arranged(self, multipliers: Sequence[PyTree]) -> Multipliers:
        """One multiplier for each of `terms`, arranged as the user's arguments were."""
        slots: list[list[Any]] = [[None] * layout.length for layout in self.layouts]
        nothing = [
            each.image_structure.unflatten(jnp.zeros(v.shape, v.dtype) for v in each.image_leaves)
            for each in self.empty
        ]
        found = zip((*self.terms, *self.empty), (*multipliers, *nothing), strict=True)
        for coupling, multiplier in found:
            slots[0 if coupling.is_constraint else 1][coupling.index] = multiplier
        pairs = zip(self.layouts, slots, strict=True)
        return Multipliers(*(kind(slot) if kind else slot[0] for (kind, _), slot in pairs))

    def listed(self, multipliers: Multipliers) -> tuple[PyTree, ...]:
        """The inverse of `arranged`, checked, for a warm start."""

        def picked(coupling: Coupling) -> PyTree | None:
            side = 0 if coupling.is_constraint else 1
            (kind, length), given = self.layouts[side], multipliers[side]
            if kind is None:
                return coupling.as_multiplier(given)
            fits = isinstance(given, list | tuple) and len(given) == length
            return coupling.as_multiplier(given[coupling.index]) if fits else None

        found = tuple(map(picked, self.terms))
        for coupling, multiplier in zip(self.terms, found, strict=True):
            if multiplier is None:
                raise ValueError(
                    f"`warm_start` has no multiplier that fits `{coupling.name}`, which needs the "
                    f"shapes {[leaf.shape for leaf in coupling.image_leaves]}. Found "
                    f"{jax.tree.map(np.shape, multipliers)}. Pass the solution of a problem with "
                    "the same terms, or pass only its `x` as `x0`."
                )
        return found


def _image(maps: tuple[AffineMap, ...], x: PyTree) -> PyTree:
    x = cast(widened(x), working_dtype(x))
    for affine in maps:
        x = affine(x)
    return x


def _coupled(entry: Entry, x: PyTree) -> Coupling:
    maps: tuple[AffineMap, ...] = ()
    image = _image(maps, x)  # only its shapes and dtypes matter
    with naming(entry.name):
        for affine in entry.maps:
            maps += (affine.bind(image),)
            image = jax.tree.map(jnp.zeros_like, jax.eval_shape(_image, maps, x))
        term = entry.alone(image)
        if not term.has_prox:
            raise ValueError(
                f"this {type(entry.plain).__name__} has only a linear oracle, but a set with an "
                "operator, or after the first in a list, needs a projection. Give it one."
            )
    leaves, structure = jax.tree.flatten(image)
    layout = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    takes_vector = bool(maps) and maps[0].is_matrix and maps[0].operator.shape[1] == size
    return Coupling(term, maps, entry.name, entry.place, takes_vector, structure, layout)


def separate(constraint: Any, penalty: Any, x: PyTree) -> tuple[Term, Couplings]:
    """Divide sets and penalties into one term with an exact step in x, and the coupled rest.

    The term has the first set without an operator, and one penalty without an operator if the two
    have an exact step. A penalty with a domain is tried first, so that it is finite at x.

    >>> from fgjax.penalties.couplings import separate
    >>> limits = [fg.sets.Simplex(), fg.sets.Polyhedron([[1, 1, 0]], upper=0.5)]
    >>> term, couplings = separate(limits, fg.penalties.LInf(1.0), jnp.ones(3))
    >>> [coupling.name for coupling in couplings.terms]
    ['constraint[1]', 'penalty']
    """
    x = as_point(x)
    sets, penalties = entries(constraint, "constraint"), entries(penalty, "penalty")
    own_set = next((entry for entry in sets if not entry.maps), None)
    bound_set = None if own_set is None else own_set.bound(x)
    term, own_penalty = exact_pair(bound_set, None, x), None
    candidates = [entry for entry in penalties if not entry.maps]
    for entry in sorted(candidates, key=lambda entry: _PRECEDENCE[entry.plain.has_domain]):
        if (pair := exact_pair(bound_set, entry.bound(x), x)) is not None:
            term, own_penalty = pair, entry
            break
    assert term is not None  # a set alone always has its step
    rest = [e for e in sets + penalties if e is not own_set and e is not own_penalty]
    layouts = _Layout.of(constraint), _Layout.of(penalty)
    coupled = [_coupled(entry, x) for entry in rest]
    empty = tuple(each for each in coupled if not any(leaf.size for leaf in each.image_leaves))
    return term, Couplings(tuple(each for each in coupled if each not in empty), layouts, empty)
