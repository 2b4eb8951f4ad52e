"""Optax optimizers that play the game. Train as usual, and evaluate at `eval_params`."""

from fgjax.optim.constraints import constrained, multipliers
from fgjax.optim.driver import transform
from fgjax.optim.leaves import matrix_axes
from fgjax.optim.recipes import (
    accelerate,
    accelerated_adamw,
    accelerated_muon,
    accelerated_sgd,
    accelerated_shampoo,
    parameter_free,
)
from fgjax.optim.state import ConstrainedState, OptimizerState, eval_params

__all__ = [
    "ConstrainedState",
    "OptimizerState",
    "accelerate",
    "accelerated_adamw",
    "accelerated_muon",
    "accelerated_sgd",
    "accelerated_shampoo",
    "constrained",
    "eval_params",
    "matrix_axes",
    "multipliers",
    "parameter_free",
    "transform",
]
