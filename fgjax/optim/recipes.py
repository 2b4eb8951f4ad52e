"""The optimizers for training: an x-player against FTL with adjustable optimism."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import optax

from fgjax import weights
from fgjax.base.checks import is_traced, positive
from fgjax.base.node import Condition
from fgjax.base.vectors import Scalar
from fgjax.game.method import Method
from fgjax.optim.composition import warn_of_line_search
from fgjax.optim.driver import optimizer_of, transform
from fgjax.optim.matrix_player import MatrixPlayer
from fgjax.optim.players import SGD, AdamW, DistanceOverGradients, OptaxPlayer, PartlyOptimisticFTL
from fgjax.optim.preconditioners import Muon, Shampoo
from fgjax.optim.settings import (
    below_one,
    block_side,
    fraction,
    number,
    schedule,
    step_sizes,
    storage,
)
from fgjax.penalties.base import Penalty
from fgjax.penalties.joint import Term
from fgjax.players import Player
from fgjax.sets.base import ConvexSet


class _Training(Method):
    """A method whose x-player projects."""

    def requirements(self, term: Term) -> Iterator[Condition]:
        yield Condition(
            term.has_prox,
            f"this optimizer projects, but this {type(term.constraint).__name__} has only a "
            "linear oracle. Use `fg.optim.transform(fg.methods.frank_wolfe(), constraint)`.",
        )


def _against_optimism(x_player: Player, optimism: optax.Schedule, weight_power: Any) -> Method:
    y_player = PartlyOptimisticFTL(lambda view: optimism(view.round - 1))
    return _Training(x_player, y_player, weights.polynomial(number(weight_power, "weight_power")))


def _optimism_from(b1: Any) -> optax.Schedule:
    momentum = schedule(b1, "b1", fraction)
    return lambda count: 1 - momentum(count)


def _for_matrices(
    player: MatrixPlayer, b1: Any, weight_power: Any
) -> optax.GradientTransformationExtraArgs:
    method = _against_optimism(player, _optimism_from(b1), weight_power)
    return optimizer_of(lambda extra_args: method, None, None, takes_complex=True)


def _decay(weight_decay: Any, mask: Any) -> Any:
    strength = schedule(weight_decay, "weight_decay")
    return lambda count: optax.add_decayed_weights(strength(count), mask)


def accelerate(
    inner: optax.GradientTransformation,
    optimism: optax.ScalarOrSchedule = 0.1,
    *,
    weight_power: Scalar = 1.0,
    constraint: ConvexSet | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Seat any optax optimizer as the x-player.

    With w the average, x the move that `inner` trains, and θ_t = α_t/A_t for α_t = t^weight_power:

        z = w + optimism·(x − w);  x = project(x + inner(∇f(z)));  w = w + θ_t·(x − w)

    The parameters are z and `eval_params` is w. For convex f and a constant optimism, the expected
    error of w is at most the weighted regret of the moves over A_T, where each move is charged the
    next gradient. That holds for noisy gradients too.

    Args:
        inner: the optimizer, with its learning rate and little or no momentum, which the
            averaging supplies. It sees x as its parameters, and receives any extra arguments.
            A line search needs `optimism=1`.
        optimism: a number in [0, 1], or a schedule. 1 is plain averaging of `inner`'s own run, 0
            takes gradients at the average, 0.1 with `weight_power=0` is schedule-free training,
            and `lambda count: 2 / (count + 2)` is Nesterov's choice.
        weight_power: higher powers forget the early moves sooner.
        constraint: a set to project each move on. That finds the constrained optimum if the set is
            a box or `inner` scales all entries alike; `accelerated_adamw` has no such limit.

    >>> optimizer = fg.optim.accelerate(optax.sgd(0.5))
    >>> params = jnp.array(0.0)
    >>> state = optimizer.init(params)
    >>> updates, state = optimizer.update(params - 3, state, params)
    >>> print(fg.optim.eval_params(state, optax.apply_updates(params, updates)))
    1.5
    """
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(f"`inner` must be an optimizer such as `optax.sgd(0.1)`. Found {inner!r}.")
    player = OptaxPlayer(optax.with_extra_args_support(inner), {})
    method = _against_optimism(player, schedule(optimism, "optimism", fraction), weight_power)

    def method_for(extra_args: dict[str, Any]) -> Method:
        return method._replace(x_player=player._replace(extra_args=extra_args))

    optimizer = optimizer_of(method_for, constraint, None)

    def init(params: optax.Params) -> optax.OptState:
        state = optimizer.init(params)
        if callable(optimism) or not (is_traced(optimism) or optimism == 1):
            warn_of_line_search(state)
        return state

    return optax.GradientTransformationExtraArgs(init, optimizer.update)


def accelerated_sgd(
    learning_rate: optax.ScalarOrSchedule,
    b1: optax.ScalarOrSchedule = 0.9,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    warmup_steps: int | None = None,
    step_decay: Scalar = 0.0,
    weight_power: Scalar = 1.0,
    constraint: ConvexSet | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`accelerate` with proximal SGD as the x-player. The arguments are `accelerated_adamw`'s.

        x = prox(x − η_t·(∇f(z) + weight_decay·x), η_t)

    Take a convex f with no penalty or decay, gradients of mean square at most G², a start within R
    of an optimum, `weight_power=0` and a constant step η. The expected error is then at most
    R²/(2ηT) + ηG². Momentum does not lengthen the step here, so start at ten times the rate of
    `optax.sgd` with momentum 0.9.

    >>> optimizer = fg.optim.accelerated_sgd(0.5, penalty=fg.penalties.L1(1.0))
    >>> params = jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> updates, state = optimizer.update(jnp.array([-3.0, 0.5]), state, params)
    >>> print(fg.optim.eval_params(state, optax.apply_updates(params, updates)))
    [1. 0.]
    """
    player = SGD(step_sizes(learning_rate, warmup_steps, step_decay), _decay(weight_decay, mask))
    method = _against_optimism(player, _optimism_from(b1), weight_power)
    return transform(method, constraint, penalty)


def accelerated_adamw(
    learning_rate: optax.ScalarOrSchedule,
    b1: optax.ScalarOrSchedule = 0.75,
    b2: Scalar = 0.99,
    eps: Scalar = 1e-8,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    warmup_steps: int | None = 100,
    step_decay: Scalar = 0.25,
    weight_power: Scalar = 1.5,
    constraint: ConvexSet | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`accelerate` with AdamW as the x-player: for `optax.adamw` and its schedule.

    With v Adam's bias-corrected mean of squared gradients, and s = 1/(√v + eps):

        x = prox(x − η_t·(s·∇f(z) + weight_decay·x), η_t·s)

    Nothing depends on the length of the run, so `eval_params` is ready at any step. The error on
    a convex f is at most the x-player's average regret, for which Adam has no general bound.

    Args:
        learning_rate: a number or a schedule. Start at twice AdamW's peak rate.
        b1: the average's share in the parameters, 1 − optimism. It takes the place of momentum.
        b2: the decay rate of v.
        eps: added to the root of v.
        weight_decay: decoupled, and multiplied by the step as in `optax.adamw`.
        mask: a pytree of booleans, or a function of the parameters giving one: where to decay.
        warmup_steps: the rate rises linearly over this many steps. None or 0 for no warm-up.
        step_decay: η_t is the rate times (1 + count/100)^−step_decay. 0 keeps it constant.
        weight_power: round t has the weight t^weight_power in the average.
        constraint: a set with a projection.
        penalty: a term added to the loss through its proximal map. Unless it and the set act on
            each entry alone, v is averaged over the entries, which keeps the optimum in place.

    >>> orthant = fg.sets.NonNegative()
    >>> optimizer = fg.optim.accelerated_adamw(0.5, warmup_steps=5, constraint=orthant)
    >>> params = jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> updates, state = optimizer.update(jnp.array([-3.0, 0.5]), state, params)
    >>> print(fg.optim.eval_params(state, optax.apply_updates(params, updates)).round(3))
    [0.1 0. ]
    """
    player = AdamW(
        step_sizes(learning_rate, warmup_steps, step_decay),
        _decay(weight_decay, mask),
        number(b2, "b2", below_one),
        number(eps, "eps"),
    )
    method = _against_optimism(player, _optimism_from(b1), weight_power)
    return transform(method, constraint, penalty)


def parameter_free(
    *,
    optimism: Scalar = 0.1,
    initial_distance: Scalar = 1e-6,
    constraint: ConvexSet | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's game, with an x-player that sets its own step. There is nothing to tune.

    The weights are α_t = t. With r_t the farthest that x has been from the start, and y_t = ∇f(z):

        η_t = r_t·α_t/√(Σ α_s²‖y_s‖²);  x = prox(x − η_t·y_t, η_t)

    Scaling f (and the penalty) changes nothing. For convex f with bounded gradients, noisy or not,
    the expected error is O(1/√T) if the moves stay bounded, as a bounded `constraint` ensures.
    Where gradients vanish at the optimum the step grows as Nesterov's does, until the curvature
    stops it; that faster rate is observed, not proved.

    Args:
        optimism: the last move's share in the parameters is α_t/A_t, but never below this. At 0
            the y-player is optimistic FTL: far worse under noise, but faster in long runs on
            the hardest smooth problems.
        initial_distance: the length of the first step, over 1 + ‖params‖. It only has to be small.
        constraint: a set with a projection.
        penalty: a term added to the loss through its proximal map, such as `SquaredL2` for decay.

    >>> optimizer = fg.optim.parameter_free()
    >>> def step(carry, _):
    ...     params, state = carry
    ...     updates, state = optimizer.update(1e-9 * (params - 3), state, params)
    ...     return (optax.apply_updates(params, updates), state), None
    >>> params = jnp.zeros(())
    >>> (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=500)
    >>> print(fg.optim.eval_params(state, params).round(2))
    3.0
    """
    least = number(optimism, "optimism", fraction)
    x_player = DistanceOverGradients(number(initial_distance, "initial_distance", positive))
    y_player = PartlyOptimisticFTL(lambda view: jnp.maximum(view.weight.share, least))
    return transform(_Training(x_player, y_player, weights.linear()), constraint, penalty)


def accelerated_muon(
    learning_rate: optax.ScalarOrSchedule,
    b1: optax.ScalarOrSchedule = 0.6,
    momentum: Scalar = 0.8,
    eps: Scalar = 1e-8,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    matrices: Any = "auto",
    adam_scale: Scalar = 1.5,
    warmup_steps: int | None = 20,
    step_decay: Scalar = 0.5,
    weight_power: Scalar = 3.0,
    mu_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`accelerate` with Muon as the x-player: for neural networks, with no schedule to tune.

    Each matrix steps against its momentum. The rows and columns are scaled to like lengths, two
    Newton-Schulz iterations even out the singular values, and the entries are then scaled to a
    root mean square near 0.2. The other leaves take Adam's steps.
    `matrix_axes(params)` shows which are which. As for Adam, no general regret bound is known.

    Args:
        learning_rate: a number or a schedule. Start at 0.05.
        b1: the average's share in the parameters, 1 − optimism.
        momentum: the matrices' Nesterov momentum. It is below Muon's usual 0.95 because the
            averaging supplies the rest.
        eps: added to the size of a gradient before dividing by it.
        weight_decay: decoupled, and multiplied by the step as in `optax.adamw`. Start at 0.1.
        mask: a pytree of booleans, or a function of the parameters giving one: where to decay.
        matrices: which leaves are matrices, and along which axes. See `matrix_axes`.
        adam_scale: the other leaves' rate over `learning_rate`.
        warmup_steps: the rate rises linearly over this many steps. None or 0 for no warm-up.
        step_decay: η_t is the rate times (1 + count/100)^−step_decay. 0 keeps it constant.
        weight_power: round t has the weight t^weight_power in the average.
        mu_dtype: the dtype that the momentum is kept in, such as `jnp.bfloat16` to save memory.

    >>> optimizer = fg.optim.accelerated_muon(0.04, warmup_steps=0)
    >>> params, gradient = jnp.zeros((2, 2)), jnp.array([[100.0, 0.0], [0.0, -5.0]])
    >>> updates, state = optimizer.update(gradient, optimizer.init(params), params)
    >>> print(jnp.diag(updates).round(2))  # steps of one size, for gradients 20 times apart
    [-0.01  0.01]
    """
    player = MatrixPlayer(
        step_sizes(learning_rate, warmup_steps, step_decay),
        _decay(weight_decay, mask),
        matrices,
        Muon(number(eps, "eps", positive)),
        number(momentum, "momentum", below_one),
        number(adam_scale, "adam_scale"),
        storage(mu_dtype, "mu_dtype"),
    )
    return _for_matrices(player, b1, weight_power)


def accelerated_shampoo(
    learning_rate: optax.ScalarOrSchedule,
    b1: optax.ScalarOrSchedule = 0.6,
    momentum: Scalar = 0.8,
    eps: Scalar = 1e-8,
    *,
    b2: Scalar = 0.95,
    block_size: int | None = None,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    matrices: Any = "auto",
    adam_scale: Scalar = 1.5,
    warmup_steps: int | None = 20,
    step_decay: Scalar = 0.5,
    weight_power: Scalar = 3.0,
    mu_dtype: Any = None,
    root_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`accelerate` with Shampoo as the x-player. The other arguments are `accelerated_muon`'s.

    With N a matrix's Nesterov momentum, scaled to a norm of 1, it steps against D:

        D = L^−½·N·R^−½;  L = b2·L + N·R⁻¹·Nᵀ;  R = b2·R + Nᵀ·L⁻¹·N

    D's rows and columns are scaled to like lengths, and its entries to a root mean square of 0.2.
    Before it is inverted, each factor is scaled to a mean eigenvalue of 1, and 0.03 is added to
    its diagonal. That is doubled until D magnifies rounding at most 256 times more than it does
    the gradients, which matters where they have a low rank. The inverses are refreshed in the
    first ten steps, in every fifth up to step 50, and then in every 25th. L and R are updated in
    those steps and in the even ones.

    Args:
        b2: the decay rate of the factors.
        block_size: a matrix is cut into blocks with their own factors. No side of a block is
            longer than this, 128 for None, or than four times the matrix's shorter side.
        root_dtype: the dtype that L^−½ and R^−½ are kept in, such as `jnp.bfloat16`.

    >>> optimizer = fg.optim.accelerated_shampoo(0.05, warmup_steps=0)
    >>> params, gradient = jnp.zeros((2, 2)), jnp.array([[3.0, 4.0], [4.0, -3.0]])
    >>> updates, state = optimizer.update(gradient, optimizer.init(params), params)
    >>> print(f"{jnp.sqrt(jnp.mean(updates**2)):.2f}")  # 0.2 times the rate
    0.01
    """
    shampoo = Shampoo(
        number(eps, "eps", positive),
        number(b2, "b2", below_one),
        block_side(block_size),
        storage(root_dtype, "root_dtype"),
    )
    player = MatrixPlayer(
        step_sizes(learning_rate, warmup_steps, step_decay),
        _decay(weight_decay, mask),
        matrices,
        shampoo,
        number(momentum, "momentum", below_one),
        number(adam_scale, "adam_scale"),
        storage(mu_dtype, "mu_dtype"),
    )
    return _for_matrices(player, b1, weight_power)
