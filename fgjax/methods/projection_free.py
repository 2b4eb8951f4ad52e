"""The Frank-Wolfe family, whose rounds call only the set's linear oracle."""

from fgjax import players
from fgjax.base.limits import MAX_BYTES
from fgjax.base.vectors import Scalar
from fgjax.game.method import Method
from fgjax.methods.accelerated import nesterov_infinite_memory, nesterov_strongly_convex
from fgjax.mirrors import SquaredGauge
from fgjax.weights import WeightRule, linear, uniform
from fgjax.weights.adaptive import InverseSquaredDistance


def frank_wolfe() -> Method:
    """Frank-Wolfe: w ← w + 2/(t+1)·(lmo(∇f(w)) − w).

    For a smooth f on a bounded set, h_T ≤ 2LD/(T+2).

    >>> run = fg.play(lambda x: x @ x, [1, 0], method=fg.methods.frank_wolfe(), rounds=100,
    ...               constraint=fg.sets.Simplex())
    >>> run.x.round(1)
    Array([0.5, 0.5], dtype=float32)
    """
    return Method(x_player=players.best_response(), y_player=players.ftl(), weights=linear())


def adaptive_frank_wolfe() -> Method:
    """Frank-Wolfe with α_t = 1/‖x_t − w‖².

    For a smooth f with ‖∇f‖ ≥ B on a λ-strongly convex set, the rate is linear:
    h_T ≤ ½(L + λB)‖x_1 − x0‖²·exp(−λBT/(L + λB)).

    >>> run = fg.play(lambda x: jnp.sum((x - 3) ** 2), [0, 0], rounds=20,
    ...               method=fg.methods.adaptive_frank_wolfe(), constraint=fg.sets.L2Ball(1.0))
    >>> bool(run.gap < 1e-5)
    True
    """
    weights = InverseSquaredDistance(waits=True)
    return Method(x_player=players.best_response(), y_player=players.ftl(), weights=weights)


def incremental_frank_wolfe(
    weights: WeightRule | None = None, max_bytes: int = MAX_BYTES
) -> Method:
    """Frank-Wolfe on a `FiniteSum`, with one term's gradient refreshed a round.

    For n terms, each L-smooth, h_T ≤ 2nLD/(T+1); with `weights=fg.weights.uniform()`,
    h_T ≤ nLD(1 + ln T)/(2T). The table of n gradients may take up to `max_bytes`.

    >>> f = fg.objectives.FiniteSum(lambda x, row: (x - row) ** 2, jnp.array([0.2, 0.8]))
    >>> fg.play(f, 0.0, method=fg.methods.incremental_frank_wolfe(), rounds=500,
    ...         constraint=fg.sets.Box(0, 1)).x.round(1)
    Array(0.5, dtype=float32)
    """
    return Method(
        x_player=players.best_response(),
        y_player=players.lazy_ftl(max_bytes),
        weights=linear() if weights is None else weights,
    )


def boundary_frank_wolfe() -> Method:
    """Frank-Wolfe for a non-smooth f: x = lmo(the sum of past subgradients), averaged.

    On a λ-strongly convex set, with subgradients up to G whose running mean is never shorter than
    ν, h_T ≤ 2G²(1 + ½ ln T)/(λνT).

    >>> run = fg.play(lambda x: jnp.abs(x - 2).sum(), [0, 0], rounds=100,
    ...               method=fg.methods.boundary_frank_wolfe(), constraint=fg.sets.L2Ball(1.0))
    >>> run.x.round(1)
    Array([0.7, 0.7], dtype=float32)
    """
    return Method(x_player=players.ftl(), y_player=players.best_response(), weights=uniform())


def gauge_frank_wolfe(smoothness: Scalar, strong_convexity: Scalar = None) -> Method:
    """Nesterov's rates with one oracle call a round: his game in the ball's squared gauge.

    On a ball of radius r with exponent p in (1, 2], h_T ≤ 4Lr²·gauge(x*)²/((p − 1)T(T+1)). With
    `strong_convexity`, which needs p = 2, the rate is that of `nesterov_strongly_convex`. The
    constants are in the ball's own norm, where a Euclidean L is always valid. The run starts at the
    ball's centre, whatever `x0` holds.

    >>> run = fg.play(lambda x: jnp.sum((x - 0.3) ** 2), [0, 0], rounds=100,
    ...               method=fg.methods.gauge_frank_wolfe(2.0), constraint=fg.sets.LpBall(1.5, 1.0))
    >>> run.x.round(2)
    Array([0.3, 0.3], dtype=float32)
    """
    if strong_convexity is None:
        return nesterov_infinite_memory(smoothness, SquaredGauge())
    return nesterov_strongly_convex(smoothness, strong_convexity, SquaredGauge())
