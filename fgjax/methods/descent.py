"""Methods in which the x-player leads with gradient steps, under uniform weights."""

from fgjax import players, weights
from fgjax.base.vectors import Scalar
from fgjax.game.method import Method
from fgjax.methods.constants import constant
from fgjax.mirrors import Mirror, normalised


def averaged_gradient_descent(step_size: Scalar, mirror: Mirror | None = None) -> Method:
    """Projected (sub)gradient descent, averaged: x ← Π(x − η∇f(x)).

    If ‖∇f‖ ≤ G, η = R/(G√T) gives h_T ≤ GR/√T at that T. If f is L-smooth and there is no
    constraint, η = 1/(2L) gives h_T ≤ LR²/T. The step is used as given, whatever the mirror.

    >>> method = fg.methods.averaged_gradient_descent(0.1)
    >>> bool(fg.play(jnp.abs, 1.0, method=method, rounds=100).value <= 0.1)
    True
    """
    return Method(
        x_player=players.omd(step_size, mirror),
        y_player=players.best_response(),
        weights=weights.uniform(),
    )


def cumulative_gradient_descent(step_size: Scalar, mirror: Mirror | None = None) -> Method:
    """Gradient descent with gradients taken at the average w: x ← Π(x − η∇f(w)).

    If ‖∇f‖ ≤ G, η = R/(G√T) gives h_T ≤ GR/√T at that T. The step is used as given.

    >>> method = fg.methods.cumulative_gradient_descent(0.1)
    >>> bool(fg.play(jnp.abs, 1.0, method=method, rounds=100).value <= 0.1)
    True
    """
    return Method(
        x_player=players.omd(step_size, mirror),
        y_player=players.ftl_plus(),
        weights=weights.uniform(),
    )


def extragradient(smoothness: Scalar, mirror: Mirror | None = None) -> Method:
    """Single-call extragradient: x = Π(u − γ·last gradient), then u ← Π(u − γ∇f(x)).

    With γ = 1/(2L), h_T ≤ 2LV/T for a smooth f on any set.

    >>> method = fg.methods.extragradient(2.0)
    >>> bool(fg.play(jnp.square, 1.0, method=method, rounds=100).value <= 0.02)
    True
    """
    return Method(
        x_player=players.optimistic_omd(1 / (2 * constant(smoothness)), normalised(mirror)),
        y_player=players.best_response(),
        weights=weights.uniform(),
    )
