"""Penalties that are a sum over entries, and so stay in closed form between bounds."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.checks import every, matching
from fgjax.base.convert import as_parameter
from fgjax.base.node import Condition
from fgjax.base.vectors import PyTree, Scalar, clip, ratio, ravel, total, where
from fgjax.numerics.cones import Limit, Ridge, kinked
from fgjax.numerics.thresholds import project_box, soft_threshold
from fgjax.penalties.base import Penalty, least_share, share_within
from fgjax.penalties.parameters import (
    assuming,
    check_fit,
    finite_part,
    forbids,
    threshold_for,
    valid_weight,
    weighted,
)
from fgjax.sets.base import Slack
from fgjax.sets.variables import by_leaf, is_scalar

Array = jax.Array
Bounds = tuple[PyTree, PyTree]
FREE = (-np.inf, np.inf)


class Coefficients(NamedTuple):
    """An entry's penalty, left·max(−x, 0) + right·max(x, 0) + curvature·φ(x).

    The slopes are None together if there are none, and so is an absent curvature.
    """

    left: Any = None
    right: Any = None
    curvature: Any = None


class Entrywise(Penalty):
    """A sum over entries of a kink at 0 and a curved part φ, which is ½x² by default.

    Each field is a scalar, or a pytree with a scalar or an array for each leaf. An infinite
    coefficient forbids the values that it would charge for. The `entry_` methods act on one leaf.
    """

    has_exact_derivative = True

    floor: ClassVar[float] = -np.inf  # where φ's domain begins
    accepts_zero_step = True
    has_domain = False

    def coefficients(self, *fields: Any) -> Coefficients:
        """The coefficients for one leaf, from the fields' values there, in NumPy or JAX."""
        raise NotImplementedError

    def entry_value(self, x: Array, c: Coefficients) -> Array:
        """Each entry's penalty."""
        if c.left is c.right:
            value = 0.0 if c.left is None else weighted(c.left, jnp.abs(x))
        else:
            value = weighted(c.left, jnp.maximum(-x, 0)) + weighted(c.right, jnp.maximum(x, 0))
        if c.curvature is None:
            return jnp.asarray(value)
        barred = where(forbids(c.curvature) & (x != 0), jnp.inf, 0)
        return value + (finite_part(c.curvature) * x) * x / 2 + barred

    def entry_prox(self, x: Array, step: Array, c: Coefficients) -> Array:
        """Each entry's prox."""
        if c.left is not None:
            right = threshold_for(c.right, step)
            x = soft_threshold(x, right, None if c.left is c.right else threshold_for(c.left, step))
        if c.curvature is not None:
            x = where(forbids(c.curvature), 0, x / (1 + step * finite_part(c.curvature)))
        return x

    def entry_response(self, g: Array, bounds: Bounds, c: Coefficients) -> Array:
        """The minimiser of g·u + ψ(u) within the bounds; infinite if there is none."""
        pull = soft_threshold(-g, c.right, c.left)
        endless = where(pull > 0, jnp.inf, where(pull < 0, -jnp.inf, pull))
        return project_box(ratio(pull, c.curvature, endless), *bounds)

    def entry_excess(self, x: Array, g: Array, bounds: Bounds, c: Coefficients) -> Array:
        """How far g·x + ψ(x) is above its minimum within the bounds, as three terms of one sign."""
        # Scaling can leave g a rounding error beyond what the slope holds.
        g = where(_entry_scale(g, bounds, c) < 1, where(g > 0, c.left, -c.right), g)
        best = Entrywise.entry_response(self, g, bounds, c)
        slope = where(best > 0, c.right, -c.left)
        subgradient = where(best == 0, clip(-g, -c.left, c.right), slope)
        at_bound = (best == bounds[0]) | (best == bounds[1])
        multiplier = where(at_bound, g + subgradient + c.curvature * best, 0)
        move = x - best
        kink = where(x > 0, c.right - subgradient, c.left + subgradient) * jnp.abs(x)
        excess = kink + jnp.abs(multiplier * move) + (c.curvature * move) * move / 2
        return where(jnp.isinf(best), jnp.inf, excess)

    def normalised(self) -> dict[str, Any]:
        return {name: as_parameter(field, name) for name, field in vars(self).items()}

    def conditions(self) -> Iterator[Condition]:
        for name, weight in vars(self).items():
            yield valid_weight(weight, name)

    def bind(self, x: PyTree) -> Self:
        for name, field in vars(self).items():
            check_fit(field, x, name)
        return self

    def as_entrywise(self) -> Self:
        return self

    def _map(self, function: Callable[..., Any], *trees: PyTree) -> PyTree:
        """`function(*leaves, coefficients)` on each leaf."""

        def apply(*leaves: Array) -> Array:
            return function(*leaves[: len(trees)], self.coefficients(*leaves[len(trees) :]))

        def spread(name: str, field: PyTree) -> PyTree:
            if not is_scalar(field):
                return matching(field, trees[0], name)
            # A scalar stays one, so that work on it is not repeated for each entry.
            return jax.tree.map(lambda leaf: jnp.asarray(field, leaf.dtype), trees[0])

        return jax.tree.map(apply, *trees, *(spread(*item) for item in vars(self).items()))

    def _map_between(self, function: Callable[..., Array], bounds: Bounds, *trees: PyTree) -> Any:
        """`function(*leaves, bounds, coefficients)`, with infinite coefficients made bounds."""

        def apply(*arguments: Any) -> Array:
            *leaves, lower, upper, given = arguments
            c = Coefficients(*(jnp.zeros_like(lower) if part is None else part for part in given))
            lower = where(forbids(c.left) | forbids(c.curvature), jnp.maximum(lower, 0), lower)
            upper = where(forbids(c.right) | forbids(c.curvature), jnp.minimum(upper, 0), upper)
            limits = jnp.maximum(lower, self.floor), upper
            return function(*leaves, limits, Coefficients(*map(finite_part, c)))

        return self._map(apply, *trees, *(matching(end, trees[0], "bound") for end in bounds))

    def value(self, x: PyTree) -> Array:
        return total(self._map(self.entry_value, x))

    def prox(self, x: PyTree, step: Scalar) -> PyTree:
        return self._map(lambda x, c: self.entry_prox(x, step.astype(x.dtype), c), x)

    def prox_by_entry(self, x: PyTree, steps: PyTree) -> PyTree:
        return self._map(self.entry_prox, x, steps)

    def barrier(self, x: PyTree, extras: Any = None) -> list[Limit] | None:
        if self.has_domain:
            return None

        def spread(name: str) -> Array:
            parts = self._map(lambda leaf, c: jnp.full_like(leaf, getattr(c, name)), x)
            return ravel(parts)[0]

        v, kinds = ravel(x)[0], self.coefficients(*(np.float64(0) for _ in vars(self)))
        kinks = [] if kinds.left is None else [kinked(v, -spread("left"), spread("right"))]
        return kinks + ([] if kinds.curvature is None else [(Ridge(spread("curvature")), v)])

    def nearest(self, x: PyTree) -> PyTree:
        return self._map_between(lambda x, bounds, c: _clipped(x, *bounds), FREE, x)

    def _always(self, test: Callable[..., Any], x: PyTree, bounds: Bounds) -> bool:
        """Whether `test(lower, upper, coefficients)` holds for each entry, as far as is known."""

        def holds(lower: Any, upper: Any, *fields: Any) -> Any:
            c = (np.float64(0) if part is None else part for part in self.coefficients(*fields))
            return test(np.maximum(lower, self.floor), upper, Coefficients(*c))

        # A traced bound is taken to be 0, and a traced field to be an ordinary one.
        known = (*assuming(0.0, tuple(bounds)), *assuming(0.5, tuple(vars(self).values())))
        return bool(every(holds, *(by_leaf(part, x) for part in known)))

    def certifies(self, x: PyTree, bounds: Bounds = FREE) -> bool:
        def is_held(lower: Any, upper: Any, c: Coefficients) -> Any:
            below, above = (lower > -np.inf) | (c.left > 0), (upper < np.inf) | (c.right > 0)
            return (below & above) | (c.curvature > 0)

        return self._always(is_held, x, bounds)

    def has_response(self, x: PyTree, bounds: Bounds) -> bool:
        """Whether every linear term has a minimiser, as far as is known before the run."""

        def is_held(lower: Any, upper: Any, c: Coefficients) -> Any:
            return ((lower > -np.inf) & (upper < np.inf)) | (c.curvature > 0)

        return self._always(is_held, x, bounds)

    def meets(self, x: PyTree, bounds: Bounds) -> bool:
        """False if an infinite coefficient is known to forbid all that the bounds allow."""

        def is_met(lower: Any, upper: Any, c: Coefficients) -> Any:
            below, above = (np.maximum(slope, c.curvature) == np.inf for slope in c[:2])
            return ~(below & (upper < 0)) & ~(above & (lower > 0))

        return self._always(is_met, x, bounds)

    def respond(self, g: PyTree, bounds: Bounds) -> PyTree:
        """A minimiser of ⟨g, ·⟩ + ψ within the bounds."""
        return self._map_between(self.entry_response, bounds, g)

    def slack(self, x: PyTree, g: PyTree, bounds: Bounds = FREE) -> Slack:
        scale = least_share(self._map_between(_entry_scale, bounds, g))
        excess = self._map_between(self.entry_excess, bounds, x, optax.tree.scale(scale, g))
        return Slack(scale, total(excess))

    def blind_direction(self, x: PyTree) -> PyTree:
        if self.has_domain:
            return None

        def is_free(leaf: Array, c: Coefficients) -> Array:
            return sum((part for part in c if part is not None), jnp.zeros_like(leaf)) == 0

        free = self._map(is_free, x)
        is_one = total(free) == 1
        return jax.tree.map(lambda free, x: (free & is_one).astype(x.dtype), free, x)

    def slack_across(self, x: PyTree, g: PyTree) -> Slack:
        return self.slack(x, jax.tree.map(lambda g, e: g - g * e, g, self.blind_direction(x)))


def _clipped(x: Array, lower: Array, upper: Array) -> Array:
    return where(x < lower, lower, where(x > upper, upper, x))


def _entry_scale(g: Array, bounds: Bounds, c: Coefficients) -> Array:
    """Only the slope can stop an entry with no curvature and no bound downhill."""
    is_open = (c.curvature == 0) & jnp.isinf(where(g > 0, *bounds))
    return share_within(where(is_open, jnp.abs(g), 0), where(g > 0, c.left, c.right))
