"""The x-player that preconditions whole matrices, and gives the other leaves to Adam."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from fgjax.base.node import static
from fgjax.base.vectors import PyTree, Scalar, clip, root
from fgjax.optim.layouts import fitted, is_packed, packed, unpacked
from fgjax.optim.leaves import (
    Axes,
    Cut,
    are_tables,
    as_leaf,
    as_matrices,
    cuts_of_leaves,
    matrix_shape,
    squarest,
)
from fgjax.optim.orthogonal import frobenius
from fgjax.optim.players import STEPPING, Trainer
from fgjax.optim.preconditioners import Factors, Preconditioner, Shapes
from fgjax.optim.settings import narrowed
from fgjax.penalties.joint import Term
from fgjax.players import View

_MATRIX_STEP = 0.2  # the root mean square of a matrix's step over the rate, about that of Adam's
_ADAM_B1, _ADAM_B2 = 0.3, 0.99  # little momentum, since the averaging supplies the rest
_TABLE_GAIN = 3.0  # an embedding must outgrow what the layers add to it, so it takes longer steps
_MAX_GAIN = 8.0  # what a table of unit entries needs; larger entries are no sign of needing more


class MatrixPlayer(Trainer):
    """Steps of size `rate(t − 1)` against preconditioned momentum, with decoupled weight decay."""

    traits = STEPPING
    rate: optax.Schedule = static()
    decay: Callable[[Scalar], optax.GradientTransformation] = static()
    matrices: Any = static()
    preconditioner: Preconditioner
    momentum: Scalar
    adam_scale: Scalar
    momentum_dtype: Any = static()

    def init(self, start: PyTree) -> dict[str, Any]:
        """Momentum for every leaf, a second moment for Adam's, and a dict for each matrix."""
        leaves = jax.tree.leaves(start)
        structure: Any = jax.tree.structure(start)
        pairs = list(zip(leaves, cuts_of_leaves(start, self.matrices), strict=True))
        second = [optax.MaskedNode() if cut else jnp.zeros_like(x.real) for x, cut in pairs]
        matrices = [(x, cut) for x, cut in pairs if cut]
        tables = are_tables([(x.shape, cut.axes) for x, cut in matrices])
        own = [
            _initial(self.preconditioner, x, _TABLE_GAIN if is_table else 1.0, cut)
            for (x, cut), is_table in zip(matrices, tables, strict=True)
        ]
        return {
            "momentum": structure.unflatten(
                narrowed(jnp.zeros_like(x), self.momentum_dtype) for x in leaves
            ),
            "second_moment": structure.unflatten(second),
            # `optax.tree.map_params` probes with an empty tree, and needs a leaf to stand here.
            "matrices": own or jnp.zeros((), jnp.int32),
        }

    def step(self, term: Term, view: View, state: Any) -> tuple[PyTree, Any]:
        """The next move and state."""
        last, count = view.last_move, view.round - 1
        structure: Any = jax.tree.structure(last)
        parts = view.loss, optax.tree.cast_like(state["momentum"], last), state["second_moment"]
        rows = []
        own: list[Any] = []
        for cut, gradient, mean, square in zip(
            cuts_of_leaves(last, self.matrices), *map(structure.flatten_up_to, parts), strict=True
        ):
            if not isinstance(square, optax.MaskedNode):  # a saved run goes on as it began
                rows.append(self._adam(gradient, mean, square, view.round))
                continue
            mean = gradient + self.momentum * mean
            ahead = gradient + self.momentum * mean  # Nesterov's momentum
            direction, after = _preconditioned(
                self.preconditioner,
                ahead.astype(gradient.dtype),
                state["matrices"][len(own)],
                view.round,
                cut,
            )
            rows.append((direction, mean, square))
            own.append(after)
        directions, means, squares = map(structure.unflatten, zip(*rows, strict=True))
        decay = self.decay(count)
        directions, _ = decay.update(directions, decay.init(last), last)
        after = {"momentum": means, "second_moment": squares, "matrices": own or state["matrices"]}
        move = optax.tree.add_scale(last, -self.rate(count), directions)
        return move, optax.tree.cast_like(after, state)

    def _adam(self, gradient: Any, mean: Any, square: Any, round: jax.Array) -> tuple[Any, ...]:
        mean = optax.tree.update_moment(gradient, mean, _ADAM_B1, 1)
        square = optax.tree.update_moment_per_elem_norm(gradient, square, _ADAM_B2, 2)
        size = root(optax.tree.bias_correction(square, _ADAM_B2, round)) + self.preconditioner.eps
        direction = optax.tree.bias_correction(mean, _ADAM_B1, round) / size
        return self.adam_scale * direction, mean, square


@functools.partial(jax.jit, static_argnames="cut")
def _initial(
    preconditioner: Preconditioner, leaf: jax.Array, least_gain: float, cut: Cut
) -> dict[str, jax.Array]:
    """A matrix leaf's state. Its `gain` lengthens the steps of a matrix that starts out large.

    A layer's entries start near 1/√width. Those of an embedding often start near 1, and steps of
    the same size would hardly move them.
    """
    stack = as_matrices(_gathered(leaf), cut.axes)
    gain = jax.vmap(frobenius)(stack) / math.sqrt(max(stack.shape[1:]))
    room = _shapes(preconditioner, leaf.shape, cut.saved)
    if room == _shapes(preconditioner, leaf.shape, cut.axes):
        factors = preconditioner.stored(jax.vmap(preconditioner.init)(stack))
    else:
        factors = packed(jax.vmap(fitted(preconditioner, stack.shape[1:], room).init)(stack), room)
    return {"gain": clip(gain, least_gain, _MAX_GAIN)} | factors


@functools.partial(jax.jit, static_argnames="cut")  # leaves of one shape are traced once
def _preconditioned(
    preconditioner: Preconditioner,
    momentum: jax.Array,
    state: dict[str, jax.Array],
    round: jax.Array,
    cut: Cut | None,
) -> tuple[jax.Array, dict[str, jax.Array]]:
    """One matrix leaf's direction and next state. Factors of the squarest cut keep that cut."""
    shape, saved = momentum.shape, {key: x for key, x in state.items() if key != "gain"}
    room = {key: x.shape for key, x in saved.items()}

    def along(axes: Axes, rule: Preconditioner, factors: Factors) -> tuple[jax.Array, Factors]:
        momenta = as_matrices(_gathered(momentum), axes)
        directions, after = jax.vmap(rule.direction, (0, 0, None))(momenta, factors, round)
        return as_leaf(_MATRIX_STEP * state["gain"][:, None, None] * directions, shape, axes), after

    def through_packing(axes: Axes) -> tuple[jax.Array, Factors]:
        rule = fitted(preconditioner, matrix_shape(shape, axes)[1:], room)
        direction, after = along(axes, rule, unpacked(saved, _shapes(rule, shape, axes)))
        return direction, packed(after, room)

    if cut is None or room != _shapes(preconditioner, shape, cut.saved):
        cut = Cut(squarest(shape), squarest(shape))
    if room != _shapes(preconditioner, shape, cut.saved):
        raise ValueError(
            f"`state` does not fit the parameter of shape {shape}. Build the optimizer with the "
            "`matrices` and `block_size` that the state was made with, or call `init` again."
        )
    if room == _shapes(preconditioner, shape, cut.axes):
        direction, after = along(cut.axes, preconditioner, saved)
    else:
        direction, after = jax.lax.cond(
            is_packed(saved),
            functools.partial(through_packing, cut.axes),
            functools.partial(along, cut.saved, preconditioner, saved),
        )
    sharding = jax.typeof(momentum).sharding
    if any(sharding.spec):
        direction = jax.sharding.reshard(direction, sharding)
    return direction, state | after


def _shapes(preconditioner: Preconditioner, shape: tuple[int, ...], axes: Axes) -> Shapes:
    """The shapes of a leaf's factors."""
    count, rows, columns = matrix_shape(shape, axes)
    return {key: (count, *own) for key, own in preconditioner.shapes(rows, columns).items()}


def _gathered(leaf: jax.Array) -> jax.Array:
    """A leaf whole on every device, if it is split over explicit mesh axes."""
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf
    return jax.sharding.reshard(leaf, jax.NamedSharding(sharding.mesh, jax.P()))
