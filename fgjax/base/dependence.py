"""Which entries of its argument each entry of a linear function reads, found from its program.

No value is sampled, so an entry that is left out is zero for every value of the traced arrays.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from fgjax.base.unstable import Jaxpr, JaxprEqn, Literal, Tracer, dce_jaxpr, eval_context
from fgjax.base.widening import bind

_MOST_WORK = 2**24  # terms of one step of the search; a map that needs more is not worth it
_MOVES = frozenset(
    """bcoo_transpose broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad
    reshape rev scatter select_n slice split squeeze stack tile transpose unstack""".split()  # noqa: SIM905
)
_SUMS = {"add", "add_any", "sub", "neg", "convert_element_type", "copy", "select_n"}
_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_vmap_call"}


class _Unknown(Exception):
    """The function does something whose pattern is not found here."""


class Fact(NamedTuple):
    """What is known of an array."""

    shape: tuple[int, ...]
    value: np.ndarray | None = None  # only of integers and flags
    nonzero: np.ndarray | None = None  # where floats may be so; None for everywhere
    reads: sparse.csr_array | None = None  # a row for each entry; None if it reads nothing

    def mask(self, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Where it may be nonzero."""
        known = self.nonzero if self.value is None else self.value != 0
        return np.broadcast_to(True if known is None else known, shape or self.shape)


def fact_of(array: Any) -> Fact:
    """What a pattern may rest on: concrete indices, and the zeros of a matrix that is mostly zeros.

    Other zeros are taken to be chance, so that they compile nothing anew when they change.
    """
    shape = np.shape(array)
    if isinstance(array, Tracer):
        return Fact(shape)
    if not jnp.issubdtype(jnp.result_type(array), jnp.inexact):
        return Fact(shape, np.asarray(array)) if shape and _is_plain(array) else Fact(shape)
    nonzero = np.asarray(array) != 0 if len(shape) > 1 else None
    is_sparse = nonzero is not None and 2 * np.count_nonzero(nonzero) <= nonzero.size
    return Fact(shape, nonzero=nonzero if is_sparse else None)


def _is_plain(array: Any) -> bool:
    return not jnp.issubdtype(array.dtype, jax.dtypes.extended)


def _exactly(array: Any) -> Fact:
    """A constant of the program itself."""
    if isinstance(array, Tracer) or not _is_plain(jax.typeof(array)):
        return Fact(np.shape(array))
    array = np.asarray(array)
    is_float = jnp.issubdtype(array.dtype, jnp.inexact)
    return Fact(array.shape, nonzero=array != 0) if is_float else Fact(array.shape, array)


def reads_of(
    function: Callable[..., jax.Array], vector: Any, arrays: Sequence[Any], facts: Sequence[Fact]
) -> sparse.csr_array | None:
    """The pattern of `function(v, *arrays)`, which is linear in a vector v; None if unknown."""
    closed = jax.make_jaxpr(function)(vector, *arrays)
    own = Fact(vector.shape, reads=sparse.eye_array(vector.size, dtype=bool, format="csr"))
    try:
        with eval_context(), jax.disable_jit(False):
            (found,) = _of_program(closed, [own, *facts])
    except _Unknown:
        return None
    shape = math.prod(found.shape), vector.size
    return sparse.csr_array(shape, dtype=bool) if found.reads is None else found.reads


def _of_program(closed: Any, facts: Sequence[Fact]) -> list[Fact]:
    program: Jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(program.constvars, map(_exactly, getattr(closed, "consts", ())), strict=True))
    if not program.constvars:
        program = dce_jaxpr(program, [True] * len(program.outvars), instantiate=True)[0]
    known.update(zip(program.invars, facts, strict=True))

    def read(atom: Any) -> Fact:
        return _exactly(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in program.eqns:
        known.update(zip(eqn.outvars, _of_equation(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, program.outvars))


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def _of_equation(eqn: JaxprEqn, facts: list[Fact]) -> list[Fact]:
    name, shapes = eqn.primitive.name, [getattr(x.aval, "shape", ()) for x in eqn.outvars]
    is_read = any(fact.reads is not None for fact in facts)
    pairs = zip(facts, eqn.invars, strict=True)
    has_indices = all(fact.value is not None or _is_float(atom) for fact, atom in pairs)
    if name in _CALLS:
        return _of_program(eqn.params.get("jaxpr") or eqn.params["call"], facts)
    if name == "optimization_barrier":
        return facts
    if name == "cond":
        branches = eqn.params["branches"]
        if facts[0].value is not None:
            return _of_program(branches[int(facts[0].value)], facts[1:])
        ends = [_of_program(branch, facts[1:]) for branch in branches]
        return [_sum(each, shape) for *each, shape in zip(*ends, shapes, strict=True)]
    is_constant = all(fact.value is not None for fact in facts) and name != "platform_index"
    if is_constant and not eqn.effects:
        pairs = zip(facts, eqn.invars, strict=True)
        return list(map(_exactly, bind(eqn, *(_typed(fact, atom) for fact, atom in pairs))))
    has_zeros = any(fact.nonzero is not None and not fact.nonzero.all() for fact in facts)
    is_useful = is_read or has_zeros or name == "bcoo_transpose"
    try:
        if is_useful and name in _MOVES and has_indices:
            return _moved(eqn, facts)
        if is_useful and any(map(_is_float, eqn.outvars)):
            return [_of_arithmetic(eqn, facts, shapes[0])]
    except _Unknown:
        if is_read:
            raise
    return [Fact(shape) for shape in shapes]


def _typed(fact: Fact, atom: Any) -> np.ndarray:
    return np.asarray(fact.value, atom.aval.dtype)


def _labels(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _collected(fact: Fact, sources: Any, targets: Any, shape: tuple[int, ...]) -> Fact:
    """An array of this shape, whose entry `targets[k]` has a term in `fact`'s `sources[k]`."""
    sources, targets = (np.ravel(each) for each in np.broadcast_arrays(sources, targets))
    is_kept = fact.mask().ravel()[sources]
    sources, targets, size = sources[is_kept], targets[is_kept], math.prod(shape)
    nonzero = (np.bincount(targets, minlength=size) > 0).reshape(shape)
    if fact.reads is None:
        return Fact(shape, nonzero=nonzero)
    if np.diff(fact.reads.indptr)[sources].sum() > _MOST_WORK:
        raise _Unknown
    terms = np.ones(len(sources), bool), (targets, sources)
    reads = sparse.csr_array(terms, (size, fact.reads.shape[0])) @ fact.reads
    return Fact(shape, nonzero=nonzero, reads=reads)


def _sum(facts: Sequence[Fact], shape: tuple[int, ...], mask: Any = True) -> Fact:
    """The sum of arrays that broadcast to a shape, with zeros outside a mask."""
    nonzero = functools.reduce(np.logical_or, (fact.mask(shape) for fact in facts)) & mask
    reads: list[Any] = []
    for fact in (fact for fact in facts if fact.reads is not None):
        sources = np.broadcast_to(_labels(fact.shape), shape)[nonzero]
        reads.append(_collected(fact, sources, _labels(shape)[nonzero], shape).reads)
    return Fact(
        shape, nonzero=np.asarray(nonzero), reads=sum(reads[1:], reads[0]) if reads else None
    )


def _moved(eqn: JaxprEqn, facts: list[Fact]) -> list[Fact]:
    """An operation that only moves entries is run on their labels. 0 and 1 label constants."""
    operands, floats, first = [], [], 2
    for fact, atom in zip(facts, eqn.invars, strict=True):
        operands.append(first + _labels(fact.shape) if _is_float(atom) else _typed(fact, atom))
        if _is_float(atom):
            floats.append((fact, first))
            first += math.prod(fact.shape)
    if "fill_value" in eqn.params:
        eqn = eqn.replace(params={**eqn.params, "fill_value": int(eqn.params["fill_value"] != 0)})

    def of_labels(labels: np.ndarray) -> Fact:
        parts = [Fact(labels.shape, nonzero=labels == 1)]
        for fact, first in floats:
            targets = np.flatnonzero((labels >= first) & (labels < first + math.prod(fact.shape)))
            parts.append(_collected(fact, labels.ravel()[targets] - first, targets, labels.shape))
        return _sum(parts, labels.shape)

    results = zip(map(np.asarray, bind(eqn, *operands)), eqn.outvars, strict=True)
    return [of_labels(each) if _is_float(atom) else _exactly(each) for each, atom in results]


def _of_arithmetic(eqn: JaxprEqn, facts: list[Fact], shape: tuple[int, ...]) -> Fact:
    name, first = eqn.primitive.name, facts[0]
    if name in _SUMS:
        return _sum(facts[name == "select_n" :], shape)
    if name in ("mul", "div"):
        return _sum(facts, shape, first.mask(shape) & (name == "div" or facts[1].mask(shape)))
    if name == "reduce_sum":
        targets = np.expand_dims(_labels(shape), eqn.params["axes"])
        return _collected(first, _labels(first.shape), targets, shape)
    if name == "scatter-add" and facts[1].value is not None:
        return _sum([first, _scattered(eqn, facts[1], facts[2], shape)], shape)
    if name == "dot_general":
        return _of_dense_product(eqn, facts, shape)
    if name == "bcoo_dot_general" and facts[1].value is not None:
        return _of_sparse_product(eqn, facts, shape)
    raise _Unknown


def _scattered(eqn: JaxprEqn, indices: Fact, updates: Fact, shape: tuple[int, ...]) -> Fact:
    """The transpose of a scattered addition gathers, and so shows where each update goes."""
    if math.prod(shape) >= 2 ** jnp.finfo(jnp.float32).nmant:
        raise _Unknown

    def scatter(values: jax.Array) -> jax.Array:
        numbers, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
        places = _typed(indices, eqn.invars[1])
        return jax.lax.scatter_add(np.zeros(shape, np.float32), places, values, numbers, mode=mode)

    gather = jax.linear_transpose(scatter, jax.ShapeDtypeStruct(updates.shape, jnp.float32))
    targets = np.ravel(jax.jit(gather)(np.float32(_labels(shape) + 1))[0]).astype(np.int32) - 1
    return _collected(updates, np.flatnonzero(targets >= 0), targets[targets >= 0], shape)


def _arranged(array: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """A factor of a product with three axes: the batch, the summed and the free ones."""
    free = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
    sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, summed, free)]
    return array.transpose(*batch, *summed, *free).reshape(sizes)


def _times(
    fact: Fact, labels: np.ndarray, nonzeros: Any, targets: np.ndarray, shape: tuple[int, ...]
) -> Fact:
    """An arranged factor times the constant one with these nonzeros, whose free axis is first."""
    batch, summed, free = nonzeros
    if len(batch) * labels.shape[2] > _MOST_WORK:
        raise _Unknown
    return _collected(fact, labels[batch, summed], targets[batch, free], shape)


def _of_dense_product(eqn: JaxprEqn, facts: list[Fact], shape: tuple[int, ...]) -> Fact:
    (summed, batch), side = eqn.params["dimension_numbers"], int(facts[0].reads is None)
    if math.prod(facts[1 - side].shape) > _MOST_WORK and facts[1 - side].nonzero is None:
        raise _Unknown
    labels = _arranged(_labels(facts[side].shape), batch[side], summed[side])
    mask = _arranged(facts[1 - side].mask(), batch[1 - side], summed[1 - side])
    left, right = (mask, labels) if side else (labels, mask)
    targets = _labels(shape).reshape(len(mask), left.shape[2], right.shape[2])
    return _times(facts[side], labels, mask.nonzero(), targets if side else targets.mT, shape)


def _of_sparse_product(eqn: JaxprEqn, facts: list[Fact], shape: tuple[int, ...]) -> Fact:
    (data, indices, dense), (summed, batch) = facts, eqn.params["dimension_numbers"]
    sizes = eqn.params["lhs_spinfo"].shape
    if data.reads is not None or batch[0] or len(summed[0]) != 1 or indices.shape[1:] != (2,):
        raise _Unknown
    places, axis = np.asarray(indices.value), summed[0][0]
    places = places[(places < sizes).all(axis=1)]
    labels = _arranged(_labels(dense.shape), (), summed[1])
    targets = _labels(shape).reshape(1, sizes[1 - axis], labels.shape[2])
    nonzeros = np.zeros(len(places), int), places[:, axis], places[:, 1 - axis]
    return _times(dense, labels, nonzeros, targets, shape)
