"""Each way in which a set and a penalty can have an exact joint step. `joint` picks among them."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fgjax.base.checks import every, matching
from fgjax.base.convert import as_point
from fgjax.base.node import Condition
from fgjax.base.vectors import (
    PyTree,
    Scalar,
    inner,
    largest,
    ratio,
    ravel,
    select,
    total,
    where,
    widened,
    working_dtype,
)
from fgjax.numerics.entropic import entropic_level, entropic_prox_with_sum, kl_terms
from fgjax.penalties.base import Penalty, above_zero, least_share
from fgjax.penalties.elastic import L1
from fgjax.penalties.entrywise import FREE, Bounds, Entrywise
from fgjax.penalties.parameters import finite_part, forbids, may_be_positive, threshold_for
from fgjax.penalties.terms import Term, pair_name
from fgjax.sets.base import ConvexSet, Limits, Slack
from fgjax.sets.blocks import Blocks, assembled, methods_of
from fgjax.sets.subclassing import in_dtypes_of
from fgjax.sets.variables import free_slack, one_matrix

_ROUNDING = 8  # units in the last place by which a scale of 1 may fall short
_HEADROOM = 16  # how far below the largest float a product is kept, so that sums of it are finite


def _negative(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.negative, tree)


def _limits(constraint: ConvexSet | None) -> Limits:
    return (None if constraint is None else constraint.as_limits()) or Limits()


class Zero(Term):
    """Neither a constraint nor a penalty."""

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        return free_slack(x, g)


class SetAlone(Term):
    """A constraint with no penalty."""

    constraint: ConvexSet

    def settled(self, x: PyTree) -> Self:
        bounded = not self.constraint.is_unbounded()
        has_prox = self.constraint.has_projection
        return self._replace(has_prox=has_prox, has_response=bounded, certifies=bounded)

    def prox_near(self, x: PyTree, step: Scalar, near: PyTree) -> PyTree:
        x = as_point(x)
        return in_dtypes_of(x, self.constraint.project_near(widened(x), widened(near)))

    def inexact(self, x: PyTree) -> Self | None:
        cheaper = self.constraint.inexact(x)
        return None if cheaper is None else self._replace(constraint=cheaper)

    def joint_response(self, g: PyTree) -> PyTree:
        return self.constraint.lmo(g)

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        return self.constraint.slack(x, g)


class ProxThenClip(Term):
    """A separable penalty in a box. In one dimension, clipping a minimiser is exact.

    The penalty's own slack is a bound, since a set can only raise the minimum.
    """

    penalty: Penalty

    def settled(self, x: PyTree) -> Self:
        return self._replace(certifies=self.penalty.certifies(x))

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        return self.penalty.slack(x, g)


class PenaltyAlone(ProxThenClip):
    """A penalty with no constraint, or with one that holds all of its domain."""

    def joint_prox(self, x: PyTree, step: jax.Array) -> PyTree:
        return self.penalty.prox(x, step)

    def joint_nearest(self, x: PyTree) -> PyTree:
        return self.penalty.nearest(x)


class BetweenBounds(Term):
    """An entrywise penalty, free or in a box, where its response and slack have closed forms."""

    penalty: Entrywise

    def _bounds(self) -> Bounds:
        lower, upper, _ = _limits(self.constraint)
        return FREE[0] if lower is None else lower, FREE[1] if upper is None else upper

    def conditions(self) -> Iterator[Condition]:
        floor, upper = self.penalty.floor, self._bounds()[1]
        if floor > -np.inf:
            message = f"`upper` must be at least {floor}, where the penalty's domain begins."
            yield Condition(every(lambda upper: upper >= floor, upper), message, upper)

    def settled(self, x: PyTree) -> Self:
        if not self.penalty.meets(x, self._bounds()):
            raise ValueError(
                f"{pair_name(self.constraint, self.penalty)}: an infinite weight forbids all that "
                "the bounds allow for its entry. Let the bounds include 0, or make it finite."
            )
        return self._replace(
            has_response=self.penalty.has_response(x, self._bounds()),
            certifies=self.penalty.certifies(x, self._bounds()),
        )

    def joint_response(self, g: PyTree) -> PyTree:
        return self.penalty.respond(g, self._bounds())

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        return self.penalty.slack(x, g, self._bounds())


class ProxThenProject(Term):
    """A norm plus l2/2·‖x‖², on a set whose projection keeps the norm's subgradients.

    Of a linear term g the norm absorbs what lies in its dual ball. The rest is left to the set
    and the square, where the minimiser is a projection. Any homogeneous penalty counts as a norm.
    """

    constraint: ConvexSet
    penalty: Penalty

    def _parts(self) -> tuple[Penalty, Scalar]:
        """The norm and l2."""
        if (weights := self.penalty.as_elastic()) is None:
            return self.penalty, 0.0
        l1, l2 = (0.0 if weight is None else weight for weight in weights)
        return L1(0.0)._replace(weight=l1), l2

    def _l2(self, x: PyTree) -> jax.Array:
        """l2. An infinite one is lowered, which can only add to the slack at x = 0."""
        l2 = jnp.asarray(self._parts()[1], working_dtype(x))
        return where(forbids(l2), jnp.finfo(l2.dtype).max ** 0.5, l2)

    def _unabsorbed(self, g: PyTree) -> PyTree:
        return _negative(self._parts()[0].prox(_negative(g), 1.0))

    def settled(self, x: PyTree) -> Self:
        held = not self.constraint.is_unbounded() or may_be_positive(self._parts()[1])
        return self._replace(has_response=held, certifies=held)

    def _target(self, rest: PyTree) -> tuple[jax.Array, PyTree]:
        """l2, and where ⟨rest, ·⟩ + l2/2·‖·‖² is least without the set; 0 if l2 is."""
        l2 = self._l2(rest)
        return l2, in_dtypes_of(rest, jax.tree.map(lambda leaf: ratio(-leaf, l2), rest))

    def joint_response(self, g: PyTree) -> PyTree:
        rest = self._unabsorbed(g)
        l2, target = self._target(rest)
        if not self.constraint.has_lmo:
            return self.constraint.project(target)
        return jax.lax.cond(
            (l2 > 0) | (largest(rest) == 0),
            lambda: self.constraint.project(target),
            lambda: self.constraint.lmo(rest),
        )

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        rest = self._unabsorbed(g)
        l2, target = self._target(rest)
        best = self.constraint.project(target)
        move = optax.tree.sub(x, best)
        normal = select(l2 > 0, optax.tree.scale(l2, optax.tree.sub(best, target)), rest)
        # The set's own slack holds even if its projection is inexact, so it comes first.
        scale, linear = self.constraint.slack(x, in_dtypes_of(x, normal))
        linear = where(scale == 1, linear, jnp.maximum(inner(normal, move), 0))
        absorbed = above_zero(self._parts()[0], x, optax.tree.sub(g, rest))
        amount = absorbed + linear + inner(optax.tree.scale(l2, move), move) / 2
        bounded = (scale == 1) | (l2 > 0)
        return Slack(bounded.astype(amount.dtype), where(bounded, amount, self.value(x)))


class OnSimplex(ProxThenProject):
    """An elastic net on non-negative entries with a fixed sum, where the l1 norm is linear."""

    def _parts(self) -> tuple[Penalty, Scalar]:
        return L1(0.0), super()._parts()[1]

    def _tilt(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """The finite l1 weights less the smallest, which could swamp `x`; and which are not."""
        l1: Any = super()._parts()[0]
        weights = ravel(matching(l1.weight, x, "weight"))[0]
        tilt = finite_part(weights) - jax.lax.stop_gradient(jnp.min(weights))
        return where(forbids(weights), 0, tilt), forbids(weights)

    def joint_prox(self, x: PyTree, step: jax.Array) -> PyTree:
        (v, restore), (tilt, is_forbidden) = ravel(x), self._tilt(x)
        shrink = 1 + step * self._l2(x)
        # An overflow would tie entries whose weights differ.
        steepest = jnp.maximum(largest(jax.lax.stop_gradient(tilt)), 1)
        most = jnp.finfo(step.dtype).max / _HEADROOM
        moved = v / shrink - jnp.minimum(step / shrink, most / steepest) * tilt
        return self.constraint.project(restore(where(is_forbidden, -2 * most, moved)))

    def joint_nearest(self, x: PyTree) -> PyTree:
        return self.joint_prox(x, jnp.zeros((), working_dtype(x)))

    def _tilted(self, g: PyTree) -> PyTree:
        """g plus the tilt. A forbidden entry gets a cost at which it is never worth any mass."""
        (costs, restore), (tilt, is_forbidden) = ravel(g), self._tilt(g)
        costs, limits = costs + tilt, jnp.finfo(costs.dtype)
        mass = jnp.asarray(_limits(self.constraint).total, costs.dtype)
        high = 2 * (largest(costs) + self._l2(g) * mass) + limits.tiny / limits.eps
        high = jax.lax.stop_gradient(jnp.minimum(high, limits.max))
        return restore(where(is_forbidden, high, costs))

    def joint_response(self, g: PyTree) -> PyTree:
        return super().joint_response(self._tilted(g))

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        return super().joint_slack(x, self._tilted(g))


class EntropyOnSimplex(Term):
    """Entropy with one weight, on the simplex."""

    constraint: ConvexSet
    penalty: Penalty

    def settled(self, x: PyTree) -> Self:
        return self._replace(has_response=True, certifies=True)

    def _numbers(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The weight and the total."""
        weight, mass = self.penalty.as_entropy(), _limits(self.constraint).total
        return jnp.asarray(weight, v.dtype), jnp.asarray(mass, v.dtype)

    def _scores(self, costs: jax.Array) -> jax.Array:
        return ratio(jnp.min(costs) - costs, self._numbers(costs)[0])

    def joint_prox(self, x: PyTree, step: jax.Array) -> PyTree:
        v, restore = ravel(x)
        weight, mass = self._numbers(v)
        return restore(entropic_prox_with_sum(v, entropic_level(step, weight), mass))

    def joint_nearest(self, x: PyTree) -> PyTree:
        return self.constraint.project(x)

    def joint_response(self, g: PyTree) -> PyTree:
        costs, restore = ravel(g)
        weight, mass = self._numbers(costs)
        smooth = restore(mass * jax.nn.softmax(self._scores(costs)))
        return select(weight > 0, smooth, self.constraint.lmo(g))

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        costs = ravel(g)[0]
        weight, mass = self._numbers(costs)
        log_best = jnp.log(mass) + jax.nn.log_softmax(self._scores(costs))
        divergence = weight * jnp.sum(kl_terms(ravel(x)[0], log_best))
        scale, linear = self.constraint.slack(x, g)
        return Slack(scale, where(weight > 0, divergence, linear))


class ProjectThenProx(ProxThenClip):
    """A penalty on a cone, where its prox stays in the cone, as a norm's does in the orthant."""

    constraint: ConvexSet

    def joint_prox(self, x: PyTree, step: jax.Array) -> PyTree:
        return self.penalty.prox(self.constraint.project(x), step)

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        # The cone absorbs the part of g that is in its dual, and the penalty sees the rest.
        rest = _negative(self.constraint.project(_negative(g)))
        scale, amount = self.penalty.slack(x, rest)
        return Slack(scale, amount + scale * jnp.maximum(inner(optax.tree.sub(g, rest), x), 0))


class OnPSDCone(ProjectThenProx):
    """The nuclear norm where it is the trace, so that one decomposition is enough."""

    def joint_prox(self, x: PyTree, step: jax.Array) -> PyTree:
        matrix, restore = one_matrix(x, type(self.penalty).__name__)
        # Any larger shift gives 0 as well, and could overflow.
        enough = 2 * len(matrix) * jax.lax.stop_gradient(largest(matrix)) + 1
        shift = threshold_for(jnp.asarray(self.penalty.as_trace(), step.dtype), step)
        identity = jnp.eye(len(matrix), dtype=step.dtype)
        return self.constraint.project(restore(matrix - jnp.minimum(shift, enough) * identity))


class ByBlock(Term):
    """An entrywise penalty on a product of sets: one term for each part."""

    constraint: Blocks
    parts: tuple[Term, ...] = ()

    def settled(self, x: PyTree) -> Self:
        return self._replace(
            has_response=all(part.has_response for part in self.parts),
            certifies=all(part.certifies for part in self.parts),
        )

    def joint_prox(self, x: PyTree, step: jax.Array) -> PyTree:
        steps = methods_of(self.parts, "prox", step=step)
        return assembled(self.constraint.each(steps, x), x)

    def joint_nearest(self, x: PyTree) -> PyTree:
        return assembled(self.constraint.each(methods_of(self.parts, "nearest"), x), x)

    def joint_response(self, g: PyTree) -> PyTree:
        return assembled(self.constraint.each(methods_of(self.parts, "respond"), g), g)

    def joint_slack(self, x: PyTree, g: PyTree) -> Slack:
        functions = methods_of(self.parts, "slack")
        scale = least_share([slack.scale for slack in self.constraint.each(functions, x, g)])
        slacks = self.constraint.each(functions, x, optax.tree.scale(scale, g))
        # Each part now takes all of the scaled g, unless rounding has moved it out of a cone.
        least = least_share([slack.scale for slack in slacks])
        agreed = least > 1 - _ROUNDING * jnp.finfo(scale.dtype).eps
        return Slack(scale, where(agreed, total([slack.amount for slack in slacks]), jnp.inf))
