"""Optax optimizers that play the game. Train as usual, and evaluate at `eval_params`."""

from fgjax.optim.driver import transform
from fgjax.optim.recipes import accelerate, accelerated_adamw, accelerated_sgd, parameter_free
from fgjax.optim.state import OptimizerState, eval_params

__all__ = [
    "OptimizerState",
    "accelerate",
    "accelerated_adamw",
    "accelerated_sgd",
    "eval_params",
    "parameter_free",
    "transform",
]
