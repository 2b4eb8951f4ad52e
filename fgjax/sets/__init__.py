"""Convex sets, each with a projection `project(x)`, a linear oracle `lmo(g)` or both.

A set treats a whole pytree as one vector. Its numbers are leaves, so they can be traced, batched
and differentiated.
"""

from fgjax.sets.balls import L1Ball, L2Ball, LpBall
from fgjax.sets.box import Box, NonNegative
from fgjax.sets.simplex import Simplex

__all__ = [
    "Box",
    "L1Ball",
    "L2Ball",
    "LpBall",
    "NonNegative",
    "Simplex",
]
