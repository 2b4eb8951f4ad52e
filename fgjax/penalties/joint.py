"""Which constraints and penalties have an exact joint step."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fgjax.base.convert import as_point
from fgjax.base.vectors import PyTree
from fgjax.numerics.affine_maps import AffineMap
from fgjax.penalties import pairs
from fgjax.penalties.base import Penalty
from fgjax.penalties.terms import Term, pair_name
from fgjax.sets.base import ConvexSet, Limits
from fgjax.sets.blocks import Blocks
from fgjax.sets.variables import is_scalar

__all__ = ["Entry", "Term", "entries", "exact_pair", "join", "naming"]


_KINDS = {
    "constraint": (ConvexSet, "fg.sets.Simplex()"),
    "penalty": (Penalty, "fg.penalties.L1(weight)"),
}
_USE_MINIMIZE = "`fg.minimize` takes any list of sets and penalties, and so does `fg.play`."


def _is_one(parameter: PyTree) -> bool:
    """Whether a parameter is absent, or the same for every entry."""
    return parameter is None or is_scalar(parameter)


def _form(K: ConvexSet, psi: Penalty) -> type[Term] | None:
    """The table of exact pairs. The first row that fits is used."""
    limits = K.as_limits() or Limits()
    is_orthant = K.is_separable and limits.starts_at_zero and limits.upper is None
    is_cube = K.is_separable and _is_one(limits.lower) and _is_one(limits.upper)
    is_capped_simplex = limits.starts_at_zero and limits.total is not None
    is_simplex = is_capped_simplex and limits.upper is None
    is_entrywise, weights = psi.as_entrywise() is not None, psi.as_elastic()
    one_l1, one_l2 = (False, False) if weights is None else map(_is_one, weights)
    is_ridge = weights is not None and weights[0] is None and one_l2
    table: list[tuple[bool, bool, type[Term]]] = [
        (K.is_separable, is_entrywise, pairs.BetweenBounds),
        (K.is_separable, psi.is_separable, pairs.ProxThenClip),
        (K.as_blocks() is not None, is_entrywise, pairs.ByBlock),
        (K.has_projection, is_ridge, pairs.ProxThenProject),
        (is_capped_simplex, one_l2, pairs.OnSimplex),
        (is_simplex and K.has_lmo, is_scalar(psi.as_entropy()), pairs.EntropyOnSimplex),
        (K.ball_exponent == 1, one_l1 and one_l2, pairs.ProxThenProject),
        (K.ball_exponent == 2, one_l2 or psi.is_homogeneous, pairs.ProxThenProject),
        (is_cube, psi.commutes_with_clipping, pairs.ProxThenProject),
        (is_orthant, psi.ignores_signs, pairs.ProjectThenProx),
        (K.is_psd_cone, psi.as_trace() is not None, pairs.OnPSDCone),
        (K.is_psd_cone, psi.keeps_psd, pairs.PenaltyAlone),
    ]
    return next((form for set_fits, fits, form in table if set_fits and fits), None)


def _by_block(product: Blocks, penalty: Penalty, x: PyTree) -> Term | None:
    """A term for each part of the product, with that part's share of the weights."""
    shares: dict[str, Any] = {name: product.shares(w, x) for name, w in vars(penalty).items()}
    if any(share is None for share in shares.values()):
        return None
    parts = []
    for i, (part, block) in enumerate(zip(product.parts(), product.blocks(x), strict=True)):
        own = penalty._replace(**{name: shares[name][i] for name in shares})
        parts.append(product.derived(functools.partial(exact_pair, penalty=own, x=block), part))
    terms = tuple(part for part in parts if part is not None)
    return pairs.ByBlock(product, penalty, parts=terms) if len(terms) == len(parts) else None


def exact_pair(constraint: ConvexSet | None, penalty: Penalty | None, x: PyTree) -> Term | None:
    """A set and a penalty, both bound to `x`, as one term; None if they have no exact step."""
    if penalty is None:
        alone = pairs.Zero(None, None) if constraint is None else pairs.SetAlone(constraint, None)
        return alone.settled(x)
    if constraint is None:
        entrywise = penalty.as_entrywise()
        free = pairs.BetweenBounds(None, entrywise) if entrywise else None
        return (free or pairs.PenaltyAlone(None, penalty)).settled(x)
    form, product = _form(constraint, penalty), constraint.as_blocks()
    if form is pairs.ByBlock and product is not None:
        term = _by_block(product, penalty, x)
    else:
        term = None if form is None else form(constraint, penalty)
    return None if term is None else term.settled(x)


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the name of a term before any complaint about it."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if type(error) not in (ValueError, TypeError):  # JAX's own errors keep their class
            raise
        raise type(error)(f"`{name}`: {error}") from error


class Entry(NamedTuple):
    """One set or penalty of an argument, apart from its operators."""

    name: str
    place: int
    plain: Any
    maps: tuple[AffineMap, ...]
    is_set: bool

    def bound(self, x: PyTree) -> Any:
        """The set or penalty, checked against variables like `x`."""
        with naming(self.name):
            return self.plain.bind(x)

    def alone(self, x: PyTree) -> Term:
        """The set or penalty as a term of its own."""
        bound = self.plain.bind(x)
        term = exact_pair(bound, None, x) if self.is_set else exact_pair(None, bound, x)
        assert term is not None
        return term


def _check_kind(value: Any, name: str, argument: str) -> None:
    kind, example = _KINDS[argument]
    if isinstance(value, kind):
        return
    found = f"a {type(value).__name__}"
    if isinstance(value, ConvexSet | Penalty):
        cure = f"Pass it as `{'penalty' if isinstance(value, Penalty) else 'constraint'}`."
    elif isinstance(value, type):
        found, cure = f"the class {value.__name__}", f"Call it: `{value.__name__}(...)`."
    elif callable(value):
        found, cure = "a function", f"Wrap it in `{example.rpartition('.')[0]}.Custom`."
        if argument == "constraint":
            cure = f"For g(x) ≤ 0, write `fg.sets.Sublevel(g)`. Or is it a projection? {cure}"
    elif argument == "constraint" and getattr(value, "dtype", None) == np.bool_:
        found = "the result of a comparison"
        cure = "For Ax ≤ b, write `fg.sets.Polyhedron(A, upper=b)`."
    elif isinstance(value, dict):
        cure = 'To act on one leaf, use `.of(lambda x: x["w"])`, or `fg.sets.Product` for sets.'
    else:
        cure = "Pass one such object, a flat list of them, or None."
    raise TypeError(f"`{name}` must be an object such as `{example}`. Found {found}. {cure}")


def entries(value: Any, argument: str) -> list[Entry]:
    """Read the argument "constraint" or "penalty": None, one object, or a list of them."""
    is_list, found = isinstance(value, list | tuple), []
    for place, item in enumerate(value if is_list else [value]):
        if item is not None:
            name = f"{argument}[{place}]" if is_list else argument
            _check_kind(item, name, argument)
            plain, maps = item.as_composition()
            if argument == "constraint" and not (plain.has_projection or plain.has_lmo):
                raise TypeError(f"`{name}`: {type(plain).__name__} must define `project` or `lmo`.")
            found.append(Entry(name, place, plain, maps, argument == "constraint"))
    return found


def _only(value: Any, argument: str, x: PyTree) -> Any:
    """The one plain set or penalty of an argument, bound to `x`; or None."""
    found = entries(value, argument)
    if len(found) > 1:
        raise ValueError(f"`{argument}` has {len(found)} terms, but only one fits. {_USE_MINIMIZE}")
    if found and found[0].maps:
        raise ValueError(f"`{argument}` has an operator, and so no exact step. {_USE_MINIMIZE}")
    return found[0].bound(x) if found else None


def join(constraint: Any, penalty: Any, x: PyTree) -> Term:
    """ψ plus the indicator of K, checked against variables like `x`. They must have an exact step.

    >>> from fgjax.penalties.joint import join
    >>> x = jnp.array([3.0, 0.5, -3.0])
    >>> print(join(fg.sets.NonNegative(), fg.penalties.L1(1.0), x).prox(x, 1.0))
    [2. 0. 0.]
    """
    x = as_point(x)
    constraint, penalty = _only(constraint, "constraint", x), _only(penalty, "penalty", x)
    term = exact_pair(constraint, penalty, x)
    if term is None:
        raise ValueError(
            f"{pair_name(constraint, penalty)} has no exact joint step. {_USE_MINIMIZE} "
            "Elsewhere, add it to `fun` if the penalty is smooth, or pass your own prox of the "
            "two together as `fg.penalties.Custom`. The manual's catalogue lists the exact pairs."
        )
    return term
