"""Mirror maps φ, which set the geometry of a player's step through the divergence D_φ."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from fgjax.base.checks import every, matching
from fgjax.base.node import Condition, Node
from fgjax.base.vectors import PyTree, Scalar, clip, inner, norm, ratio, ravel, total
from fgjax.penalties.joint import Term
from fgjax.sets.base import Limits
from fgjax.sets.subclassing import converted_fields

__all__ = ["Entropy", "Euclidean", "Mirror", "SquaredGauge"]


class Mirror(Node):
    """The base of mirror maps. Subclass it, declare numbers as fields, write `step`.

    A method that splits off strong convexity also needs `divergence`. A mirror may *hold* moves in
    other coordinates than the point's, such as the logarithms, by writing `hold` and `point`.
    `term` is the set and the penalty as one function h: it has `constraint`, `penalty`,
    `prox(x, step)` and, if `is_separable`, `prox_by_entry(x, steps)`.

    Attributes:
        anchored: whether it can only step from one fixed centre.
        is_euclidean: whether a step is a projection or a proximal map.

    >>> class Diagonal(fg.mirrors.Mirror):  # φ = ½ Σ weights·x², for weights of at least 1
    ...     weights: float
    ...     def step(self, term, loss, centre, inverse_step):
    ...         steps = 1 / (inverse_step * self.weights)
    ...         return term.prox_by_entry(centre - steps * loss, steps)
    >>> player = fg.players.omd(1.0, Diagonal([1, 4]))
    >>> print(fg.online.move(fg.online.play(player, jnp.zeros(2), jnp.ones((1, 2))).state))
    [-1.   -0.25]
    """

    anchored: ClassVar[bool] = False
    is_euclidean: ClassVar[bool] = False

    def normalised(self) -> dict[str, Any]:
        """The fields to rewrite on construction: by default, lists and tables as arrays."""
        return converted_fields(self)

    def hold(self, point: PyTree) -> PyTree:
        """A point as this mirror holds it."""
        return point

    def point(self, held: PyTree) -> PyTree:
        """The point that is held."""
        return held

    def step(self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        """The minimiser of ⟨loss, z⟩ + h(z) + inverse_step·D(z, centre), held."""
        raise NotImplementedError(f"{type(self).__name__} must define `step`.")

    def divergence(self, term: Term, point: PyTree, centre: PyTree) -> jax.Array:
        """D(point, centre), for a held centre."""
        raise NotImplementedError(f"{type(self).__name__} must define `divergence`.")

    def modulus(self, term: Term) -> Scalar:
        """How strongly convex φ is on the set, in the norm that goes with it."""
        return 1.0

    def start(self, term: Term, x: PyTree) -> PyTree:
        """Where a run asked to start at `x` does start."""
        return term.nearest(x)

    def requirements(self, term: Term, split: bool) -> Iterator[Condition]:
        """What the problem must be for a step to exist."""
        return iter(())

    def norm(self, offset: PyTree) -> jax.Array:
        """The size of a move, in the mirror's units."""
        return inner(offset, offset) ** 0.5

    def dual_norm(self, gradient: PyTree) -> jax.Array:
        """The size of a gradient, in the mirror's units."""
        return norm(gradient)

    def apply_metric(self, offset: PyTree) -> PyTree:
        """The change in ∇φ between two held points that differ by `offset`."""
        return offset


class Euclidean(Mirror):
    """φ = ½‖x‖², the default: a step is a projection or a proximal map.

    >>> player = fg.players.omd(0.5, fg.mirrors.Euclidean())
    >>> print(fg.online.move(fg.online.play(player, 0.0, [4.0]).state))
    -2.0
    """

    is_euclidean: ClassVar[bool] = True

    def step(self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        """A proximal gradient step."""
        return self.forward_backward(term, loss, centre, inverse_step, exact=False)[0]

    def forward_backward(
        self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar, exact: bool = True
    ) -> tuple[PyTree, PyTree]:
        """The step, and a subgradient of h there. Unless `exact`, the set may take a shortcut."""
        step = 1 / inverse_step
        shifted = optax.tree.add_scale(centre, -step, loss)
        x = term.prox(shifted, step) if exact else term.prox_near(shifted, step, centre)
        return x, optax.tree.scale(inverse_step, optax.tree.sub(shifted, x))

    def divergence(self, term: Term, point: PyTree, centre: PyTree) -> jax.Array:
        """Half the squared distance."""
        offset = optax.tree.sub(point, centre)
        return inner(offset, offset) / 2

    def requirements(self, term: Term, split: bool) -> Iterator[Condition]:
        """A projection."""
        yield Condition(
            term.has_prox,
            f"its player projects, but this {type(term.constraint).__name__} has only a linear "
            "oracle. Use `fg.methods.frank_wolfe()` or `fg.methods.auto()`.",
        )


def _limits(term: Term) -> Limits:
    return (None if term.constraint is None else term.constraint.as_limits()) or Limits()


def _ball(term: Term) -> Any:
    """The set, which `requirements` has found to have a gauge."""
    return term.constraint


class Entropy(Mirror):
    """φ = Σ x log x on a `Simplex`: a step is a multiplicative update.

    It is 1/total-strongly convex in the l1 norm, so smoothness is measured from l1 to l∞. Moves
    are held as logarithms, and an entry that underflows can come back. Start inside the simplex:
    a zero entry is read as the smallest positive number. It takes `fg.penalties.Entropy` too.

    >>> method = fg.methods.nesterov(1.0, mirror=fg.mirrors.Entropy())
    >>> fg.play(lambda x: x[0], jnp.ones(2), method=method, rounds=500,
    ...         constraint=fg.sets.Simplex()).x.round(3)
    Array([0., 1.], dtype=float32)
    """

    def hold(self, point: PyTree) -> PyTree:
        """Logarithms."""
        return jax.tree.map(lambda x: jnp.log(jnp.maximum(x, 4 * jnp.finfo(x.dtype).tiny)), point)

    def point(self, held: PyTree) -> PyTree:
        """Exponentials."""
        return jax.tree.map(jnp.exp, held)

    def step(self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        """A softmax, in logarithms."""
        logs, unravel = ravel(centre)
        temperature = 0.0 if term.penalty is None else term.penalty.as_entropy()
        logs = logs - (ravel(loss)[0] + temperature * logs) / (inverse_step + temperature)
        log_total = self.hold(jnp.asarray(_limits(term).total, logs.dtype))
        return unravel(jax.nn.log_softmax(logs) + log_total)

    def divergence(self, term: Term, point: PyTree, centre: PyTree) -> jax.Array:
        """The Kullback-Leibler divergence."""
        log_ratio = optax.tree.sub(self.hold(point), centre)
        return inner(point, log_ratio) - total(point) + total(self.point(centre))

    def modulus(self, term: Term) -> Scalar:
        """Pinsker's constant."""
        return ratio(1.0, _limits(term).total, 1.0)

    def requirements(self, term: Term, split: bool) -> Iterator[Condition]:
        """A simplex."""
        limits = _limits(term)
        is_simplex = limits.starts_at_zero and limits.upper is None and limits.total is not None
        yield Condition(
            is_simplex and (term.penalty is None or term.penalty.as_entropy() is not None),
            "the entropy mirror needs `constraint=fg.sets.Simplex()` and no penalty but "
            "`fg.penalties.Entropy`. Leave `mirror` out for other problems.",
        )


class SquaredGauge(Mirror):
    """φ = gauge(x)² on a strongly convex ball: a step is one call to the linear oracle.

    Steps are taken from the ball's centre, so it serves the FTRL players, and a run starts at the
    centre whatever `x0` holds.

    >>> player = fg.players.ftrl(0.5, fg.mirrors.SquaredGauge())
    >>> run = fg.online.play(player, 0.0, [1.0], constraint=fg.sets.L2Ball(1))
    >>> print(fg.online.move(run.state))
    -0.25
    """

    anchored: ClassVar[bool] = True

    def step(self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        """The best point on the ray from the centre to the oracle's answer."""
        ray = optax.tree.sub(_ball(term).lmo(loss), centre)
        length = clip(ratio(-inner(loss, ray), 2 * inverse_step, 1.0), 0, 1)
        return optax.tree.add_scale(centre, length, ray)

    def divergence(self, term: Term, point: PyTree, centre: PyTree) -> jax.Array:
        """φ itself, which is 0 and flat at the centre."""
        return _ball(term).gauge(point) ** 2

    def modulus(self, term: Term) -> Scalar:
        """In the ball's own norm."""
        ball = _ball(term)
        return ratio(ball.gauge_convexity, ball.radius**2, 1.0)

    def start(self, term: Term, x: PyTree) -> PyTree:
        """The ball's centre."""
        centre = _ball(term).center
        return matching(0.0 if centre is None else centre, x, "center")

    def requirements(self, term: Term, split: bool) -> Iterator[Condition]:
        """A strongly convex ball."""
        yield Condition(
            term.constraint is not None and term.constraint.has_gauge and term.penalty is None,
            "the squared gauge needs an L2Ball, LpBall, SchattenBall or GroupBall as "
            "`constraint`, and no `penalty`.",
        )
        convexity = _ball(term).gauge_convexity
        yield Condition(
            every(lambda modulus: modulus > 0, convexity),
            "the squared gauge needs a strongly convex ball. Keep its exponents in (1, 2].",
        )
        if split:
            yield Condition(
                every(lambda modulus: modulus == 2, convexity),
                "no smooth function is strongly convex in the gauge of a ball with p < 2. "
                "Leave `strong_convexity` out.",
            )


class Normalised(Mirror):
    """A mirror divided by its modulus, so that it is 1-strongly convex as the bounds assume."""

    base: Mirror

    @property
    def anchored(self) -> bool:  # type: ignore[override]
        """As the base."""
        return self.base.anchored

    def hold(self, point: PyTree) -> PyTree:
        """As the base."""
        return self.base.hold(point)

    def point(self, held: PyTree) -> PyTree:
        """As the base."""
        return self.base.point(held)

    def step(self, term: Term, loss: PyTree, centre: PyTree, inverse_step: Scalar) -> PyTree:
        """The base's step, shortened by the modulus."""
        modulus = jnp.asarray(self.base.modulus(term), jnp.result_type(inverse_step))
        return self.base.step(term, loss, centre, inverse_step / modulus)

    def divergence(self, term: Term, point: PyTree, centre: PyTree) -> jax.Array:
        """The base's, over the modulus."""
        return self.base.divergence(term, point, centre) / self.base.modulus(term)

    def start(self, term: Term, x: PyTree) -> PyTree:
        """As the base."""
        return self.base.start(term, x)

    def requirements(self, term: Term, split: bool) -> Iterator[Condition]:
        """As the base."""
        return self.base.requirements(term, split)


def normalised(mirror: Mirror | None) -> Mirror | None:
    """`mirror` made 1-strongly convex; anything else is left for the player to refuse."""
    is_kept = isinstance(mirror, type) or getattr(mirror, "is_euclidean", True)
    return mirror if mirror is None or is_kept else Normalised(mirror)
