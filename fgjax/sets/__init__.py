"""Convex sets, each with a projection `project(x)`, a linear oracle `lmo(g)` or both.

A set treats a whole pytree as one vector. Its numbers are leaves, so they can be traced, batched
and differentiated.
"""

from fgjax.sets.balls import L1Ball, L2Ball, LpBall
from fgjax.sets.base import ConvexSet, Limits, LinearRows, Slack
from fgjax.sets.birkhoff import Birkhoff
from fgjax.sets.blocks import Product, Rows
from fgjax.sets.box import Box, NonNegative
from fgjax.sets.capped import CappedSimplex
from fgjax.sets.cone import ExponentialCone, PowerCone, SecondOrderCone
from fgjax.sets.custom import Custom
from fgjax.sets.group_ball import GroupBall
from fgjax.sets.hull import ConvexHull
from fgjax.sets.hyperplanes import Affine, Halfspace
from fgjax.sets.matrix_balls import NuclearBall, SchattenBall
from fgjax.sets.polyhedron import Polyhedron
from fgjax.sets.semidefinite import PSDCone, Spectraplex
from fgjax.sets.simplex import Simplex
from fgjax.sets.sublevel import Sublevel

__all__ = [
    "Affine",
    "Birkhoff",
    "Box",
    "CappedSimplex",
    "ConvexHull",
    "ConvexSet",
    "Custom",
    "ExponentialCone",
    "GroupBall",
    "Halfspace",
    "L1Ball",
    "L2Ball",
    "Limits",
    "LinearRows",
    "LpBall",
    "NonNegative",
    "NuclearBall",
    "PSDCone",
    "Polyhedron",
    "PowerCone",
    "Product",
    "Rows",
    "SchattenBall",
    "SecondOrderCone",
    "Simplex",
    "Slack",
    "Spectraplex",
    "Sublevel",
]
