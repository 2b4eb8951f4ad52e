"""Recipes: each method of the paper as two players and a weight rule, and one with three.

In the bounds, h_T is the error after T rounds, L the smoothness, R = ‖x0 − x*‖, D the squared
diameter of the set, and V the mirror's divergence from x0 to x* over its modulus (R²/2 by default).
"""

from fgjax.methods.accelerated import (
    accelerated_optimistic,
    accelerated_proximal,
    heavy_ball,
    nesterov,
    nesterov_infinite_memory,
    nesterov_strongly_convex,
)
from fgjax.methods.coupled import primal_dual
from fgjax.methods.default import auto
from fgjax.methods.descent import (
    averaged_gradient_descent,
    cumulative_gradient_descent,
    extragradient,
)
from fgjax.methods.projection_free import (
    adaptive_frank_wolfe,
    boundary_frank_wolfe,
    frank_wolfe,
    gauge_frank_wolfe,
    incremental_frank_wolfe,
)

__all__ = [
    "accelerated_optimistic",
    "accelerated_proximal",
    "adaptive_frank_wolfe",
    "auto",
    "averaged_gradient_descent",
    "boundary_frank_wolfe",
    "cumulative_gradient_descent",
    "extragradient",
    "frank_wolfe",
    "gauge_frank_wolfe",
    "heavy_ball",
    "incremental_frank_wolfe",
    "nesterov",
    "nesterov_infinite_memory",
    "nesterov_strongly_convex",
    "primal_dual",
]
