"""Momentum methods: weights that grow, against a y-player that follows the average w."""

from fgjax import players, weights
from fgjax.base.node import enforce
from fgjax.base.vectors import Scalar
from fgjax.game.method import Method, SmoothMethod, below_smoothness
from fgjax.methods.constants import constant
from fgjax.mirrors import Mirror, normalised


def heavy_ball(smoothness: Scalar, mirror: Mirror | None = None) -> Method:
    """Heavy ball: x ← Π(x − t/(8L)·∇f(w)).

    For a smooth f on a bounded set, h_T ≤ 8LR²/(T(T+1)) + 2LD/(T+1). No rate is known without one.

    >>> method = fg.methods.heavy_ball(2.0)
    >>> bool(fg.play(jnp.square, 1.0, method=method, rounds=100).value <= 1e-3)
    True
    """
    return Method(
        x_player=players.omd_plus(1 / (8 * constant(smoothness)), normalised(mirror)),
        y_player=players.ftl(),
        weights=weights.linear(),
    )


def nesterov(smoothness: Scalar, mirror: Mirror | None = None) -> Method:
    """Nesterov's method: z = w + 2/(t+1)·(x − w), then x ← Π(x − t/(4L)·∇f(z)).

    For a smooth f on any set, h_T ≤ 8LV/(T(T+1)). With no set it is his first method, and with
    one his one-memory method.

    >>> method = fg.methods.nesterov(2.0)
    >>> bool(fg.play(jnp.square, 1.0, method=method, rounds=100).value <= 8 / 100**2)
    True
    """
    return Method(
        x_player=players.omd_plus(1 / (4 * constant(smoothness)), normalised(mirror)),
        y_player=players.optimistic_ftl(),
        weights=weights.linear(),
    )


def accelerated_proximal(smoothness: Scalar, mirror: Mirror | None = None) -> Method:
    """The accelerated proximal method: x ← prox(x − t/(4L)·∇f(z)).

    For a smooth f and any penalty, the error in f + ψ is at most 8LV/(T(T+1)). It is the game of
    `nesterov`: the penalty belongs to the x seat, not to the player.

    >>> run = fg.play(lambda x: (x - 2) ** 2 / 2, 0.0, method=fg.methods.accelerated_proximal(1.0),
    ...               rounds=100, penalty=fg.penalties.L1(1.0))
    >>> run.x.round(2)
    Array(1., dtype=float32)
    """
    return nesterov(smoothness, mirror)


def nesterov_infinite_memory(smoothness: Scalar, mirror: Mirror | None = None) -> Method:
    """Nesterov's method by dual averaging: x = Π(x0 − Σ s/(4L)·∇f(z_s)).

    For a smooth f on any set, h_T ≤ 8LV/(T(T+1)).

    >>> method = fg.methods.nesterov_infinite_memory(2.0)
    >>> bool(fg.play(jnp.square, 1.0, method=method, rounds=100).value <= 8 / 100**2)
    True
    """
    return Method(
        x_player=players.ftrl_plus(1 / (4 * constant(smoothness)), normalised(mirror)),
        y_player=players.optimistic_ftl(),
        weights=weights.linear(),
    )


def nesterov_strongly_convex(
    smoothness: Scalar, strong_convexity: Scalar, mirror: Mirror | None = None
) -> Method:
    """The accelerated linear rate: dual averaging on the split game, with geometric weights.

    For an L-smooth, μ-strongly convex f, h_T ≤ 4LV(1 − β)^(T−1), where β = √(μ/(8L)).

    >>> method = fg.methods.nesterov_strongly_convex(2.0, 2.0)
    >>> bool(fg.play(jnp.square, 1.0, method=method, rounds=50).value <= 1e-8)
    True
    """
    L, mu = constant(smoothness), constant(strong_convexity, "strong_convexity")
    enforce("Method", iter([below_smoothness(mu, L)]))
    return SmoothMethod(
        x_player=players.ftrl_plus(1.0, normalised(mirror)),
        y_player=players.optimistic_ftl(),
        weights=weights.geometric((mu / (8 * L)) ** 0.5, first=1 / (4 * L)),
        strong_convexity=mu,
        smoothness=L,
    )


def accelerated_optimistic(smoothness: Scalar, mirror: Mirror | None = None) -> Method:
    """Acceleration with the optimism in the x seat, and gradients taken at the average itself.

    x = Π(u − t/(4L)·last gradient), then u ← Π(u − t/(4L)·∇f(w)). For a smooth f on any set,
    h_T ≤ 8LV/(T(T+1)).

    >>> method = fg.methods.accelerated_optimistic(2.0)
    >>> bool(fg.play(jnp.square, 1.0, method=method, rounds=100).value <= 8 / 100**2)
    True
    """
    return Method(
        x_player=players.optimistic_omd(1 / (4 * constant(smoothness)), normalised(mirror)),
        y_player=players.ftl_plus(),
        weights=weights.linear(),
    )
