"""A cone program as a call of `minimize`, and the way back to its variables and duals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fgjax import Solution, Status, minimize, objectives, penalties, sets
from fgjax.cvxpy import presolve
from fgjax.cvxpy.program import ConeProgram
from fgjax.cvxpy.tensors import Affine, Matrix, Storage, Tensor, constant_tensor, product, selection

_ROUNDINGS = 4  # by which two bounds that were meant to be equal may cross
_SPARSE_ENTRIES = 8  # for each variable: with more, a sparse factor fills in


class Data(NamedTuple):
    """The numbers of the problem in x, the variables that stay. The others are t = Tx + t₀.

    Minimise ½xᵀPx + qᵀx + ½tᵀRt + rᵀt + d + Σ weights·x·log x, with x between `bounds`, Ax between
    `limits`, and each Mx + m of `cones` in its cones. A matrix is the entries of its `Storage`.
    """

    P: Any
    q: Any
    R: Any
    r: Any
    d: Any
    weights: Any
    T: Any
    t0: Any
    bounds: tuple[Any, Any]
    A: Any
    limits: tuple[Any, Any]
    cones: list[tuple[Any, Any]]


class Answer(NamedTuple):
    """The cone program's variables, duals, value and status.

    If it is infeasible, the duals are the proof.
    """

    x: jax.Array
    y: jax.Array
    value: jax.Array
    status: jax.Array


class Formulation:
    """All that is static in the call. `data` holds the `Affine` function of each number.

    If it `is_traced`, as in a layer, it takes the forms that are fastest in a batch. If its
    derivative `is_smoothed`, entropies stay cones, which have a barrier.
    """

    def __init__(self, program: ConeProgram, is_traced: bool, is_smoothed: bool = False) -> None:
        (height, width), sizes = program.A.shape, program.sizes
        self.program, self.bounds = program, presolve.bounds(program)
        self.defined = defined = presolve.definitions(program)
        kept = np.setdiff1d(np.arange(width), defined.columns)
        seeks_entropies = is_traced and not is_smoothed
        self.entropies = presolve.entropies(program, kept) if seeks_entropies else None
        self.cones, q, weights = program.cones, program.q[kept], None
        if self.entropies:
            _, columns, priors = self.entropies
            self.cones, kept = [], np.setdiff1d(kept, columns)
            q = program.q[kept] + selection(columns, width, np.log(priors)) @ program.q
            weights = Affine(-program.q[columns], sizes)
        self.kept = kept
        solved = np.concatenate([each.rows for each in (*self.bounds, defined)])
        self.rows = np.setdiff1d(np.union1d(program.zero, program.non_negative), solved)

        P, R = (
            program.P.selected(selection(each, width), each) for each in (kept, defined.columns)
        )
        T = program.A.selected(self._solving(defined), kept)
        A = program.A.selected(selection(self.rows, height), kept)
        # A small, strictly convex quadratic program is solved by pivoting, on dense matrices.
        is_curved = len(np.union1d(P.columns, T.columns)) == len(kept)
        is_dense = is_curved and not program.cones and len(kept) <= presolve.MOST_DENSE
        stored = functools.partial(Storage, sizes=sizes, is_traced=is_traced)
        pivoted = functools.partial(stored, is_dense=is_dense and is_traced)
        self.P, self.R = _Curvature(P, sizes, pivoted), _Curvature(R, sizes, stored)
        self.T, self.A = pivoted(T), pivoted(A)
        self.M = [stored(program.A.selected(each.reader, kept)) for each in self.cones]
        # A step with many small cones is mostly overhead, which the sparse route shares in a batch.
        has_small_cones = {each.shape[1:] for each in self.cones} == {(3,)}
        is_small = is_traced and len(kept) <= presolve.MOST_DENSE  # a larger one is analysed anyway
        is_sparse = len(program.A.rows) + len(program.P.rows) <= _SPARSE_ENTRIES * len(kept)
        self.route = "sparse" if has_small_cones and is_small and is_sparse else "auto"
        self.data = self._data(q, weights)

    def _solving(self, pivots: presolve.Pivots) -> Tensor:
        return selection(pivots.rows, self.program.A.shape[0], -1 / pivots.values)

    def _data(self, q: Tensor, weights: Affine | None) -> Data:
        program, kept, defined = self.program, self.kept, self.defined
        height, sizes = program.A.shape[0], program.sizes

        def vector(tensor: Tensor, shape: Any = (-1,)) -> Affine:
            return Affine(tensor, sizes, shape)

        def bound(pivots: presolve.Pivots, absent: float) -> Affine:
            spread = selection(np.searchsorted(kept, pivots.columns), len(kept)).T
            others = constant_tensor(np.where(spread.sum(axis=1), 0, absent), program.b.shape[1])
            return vector((spread @ self._solving(pivots) @ program.b + others).tocsr())

        lower = -program.b[self.rows]
        above = np.where(np.isin(self.rows, program.zero), 0, np.inf)
        upper = selection(np.where(above, -1, self.rows), height, -1.0) @ program.b
        return Data(
            P=self.P.entries,
            q=vector(q),
            R=self.R.entries,
            r=vector(program.q[defined.columns]),
            d=vector(program.d, ()),
            weights=weights,
            T=self.T.entries,
            t0=vector(self._solving(defined) @ program.b),
            bounds=(bound(self.bounds[0], -np.inf), bound(self.bounds[1], np.inf)),
            A=self.A.entries,
            limits=(vector(lower), vector(upper + constant_tensor(above, lower.shape[1]))),
            cones=[
                (M.entries, vector(each.reader @ program.b))
                for M, each in zip(self.M, self.cones, strict=True)
            ],
        )

    def _definitions(self, data: Data, x: jax.Array) -> jax.Array:
        return _times(self.T(data.T), x) + data.t0

    def _objective(self, data: Data, x: jax.Array) -> jax.Array:
        value = jnp.sum(x * (self.P.product(data.P, x) / 2 + data.q))
        if len(self.defined.rows):
            t = self._definitions(data, x)
            value += jnp.sum(t * (self.R.product(data.R, t) / 2 + data.r))
        return value

    def solve(self, data: Data, **options: Any) -> Solution:
        """`minimize`, with these options."""
        limits: list[sets.ConvexSet] = []
        if any(len(each.rows) for each in self.bounds):
            lower, upper = data.bounds  # if they cross, `answer` says so
            limits.append(sets.Box(jnp.where(lower > upper, upper, lower), upper))
        if len(self.rows):
            limits.append(sets.Polyhedron(self.A(data.A), *data.limits))
        for M, (entries, offset), each in zip(self.M, data.cones, self.cones, strict=True):
            image = functools.partial(_image, M(entries), offset, each.shape)
            limits.append(sets.Rows(each.cone).of(image))
        f: Callable[..., Any] = functools.partial(self._objective, data)
        if not (len(self.defined.rows) or self.P.is_diagonal):
            f = objectives.Quadratic(self.P.storage(data.P), data.q)
        penalty = penalties.Entropy(data.weights) if self.entropies else None
        x0 = np.zeros(data.q.shape, data.q.dtype)
        return minimize(f, x0, constraint=limits, penalty=penalty, **options)

    def answer(self, data: Data, solution: Solution) -> Answer:
        """The answer to the cone program, from that of `solve`."""
        x, (height, width) = solution.x, self.program.A.shape
        is_crossed = crossed(*data.bounds)
        status = jnp.where(is_crossed.any(), Status.INFEASIBLE.value, solution.status)
        weight = (status != Status.INFEASIBLE.value).astype(x.dtype)  # a proof has no objective
        t = self._definitions(data, x)
        gradient = weight * jax.grad(self._objective, 1)(data, x)

        terms = [
            (M(entries), each.reader)
            for M, (entries, _), each in zip(self.M, data.cones, self.cones, strict=True)
        ]
        if len(self.rows):
            terms.insert(0, (self.A(data.A), selection(self.rows, height)))
        y = jnp.zeros(height, x.dtype)
        multipliers = [each for each in solution.multipliers.constraint or () if each is not None]
        for (matrix, reader), multiplier in zip(terms, multipliers, strict=True):
            multiplier = jnp.where(is_crossed.any(), 0, multiplier.ravel())
            gradient += _times(matrix.T, multiplier)
            y -= product(reader.T, multiplier)

        whole = jnp.zeros(width, x.dtype).at[self.kept].set(x).at[self.defined.columns].set(t)
        # The rows that had no multiplier take up what is left of the gradient.
        if self.entropies:
            rows, columns, priors = self.entropies
            logs = jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))
            gradient = jnp.where(x > 0, gradient + weight * data.weights * (logs + 1), 0)
            gains = np.log(priors).astype(x.dtype) - logs
            normals = jnp.stack([-jnp.ones_like(x), gains - 1, x / priors.astype(x.dtype)], 1)
            y = y.at[rows].set(weight * data.weights[:, None] * normals)
            whole = whole.at[columns].set(x * gains)
        slope = weight * (self.R.product(data.R, t) + data.r)
        y = y.at[self.defined.rows].set(slope / self.defined.values.astype(x.dtype))
        for pivots, bound, sign in zip(self.bounds, data.bounds, (1, -1), strict=True):
            # A slack below its dual marks a bound that holds, even if x is only very near it.
            is_active = sign * gradient > jnp.where(weight > 0, sign * (x - bound), 0)
            force = jnp.where(is_crossed, sign, jnp.where(is_active, gradient, 0))
            own = force[np.searchsorted(self.kept, pivots.columns)]
            y = y.at[pivots.rows].set(own / pivots.values.astype(x.dtype))
        return Answer(whole, y, solution.value + data.d, status)


class _Curvature:
    """A block of P. Most are diagonal, and then only the diagonal is kept."""

    def __init__(self, matrix: Matrix, sizes: Any, stored: Callable[[Matrix], Storage]) -> None:
        self.is_diagonal = bool(np.all(matrix.rows == matrix.columns))
        if self.is_diagonal:
            spread = selection(matrix.rows, matrix.shape[0]).T.tocsr()
            self.entries = Affine(spread @ matrix.tensor, sizes)
        else:
            self.storage = stored(matrix)
            self.entries = self.storage.entries

    def product(self, entries: jax.Array, x: jax.Array) -> jax.Array:
        return entries * x if self.is_diagonal else _times(self.storage(entries), x)


def _times(matrix: Any, x: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return matrix @ x


def _image(matrix: Any, offset: jax.Array, shape: tuple[int, ...], x: jax.Array) -> jax.Array:
    return (matrix @ x + offset).reshape(shape)


def crossed(lower: Any, upper: Any) -> Any:
    """Where the bounds contradict each other by more than rounding."""
    return lower > upper + _ROUNDINGS * jnp.finfo(upper.dtype).eps * abs(upper)
