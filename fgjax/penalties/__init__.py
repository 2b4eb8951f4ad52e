"""Convex penalties, each with `value(x)` and `prox(x, step)`.

A penalty treats a whole pytree as one vector. Its numbers are leaves, so they can be traced,
batched and differentiated.
"""

from fgjax.penalties.custom import Custom
from fgjax.penalties.elastic import L1, ElasticNet, SquaredL2
from fgjax.penalties.entropy import Entropy
from fgjax.penalties.groups import GroupLasso
from fgjax.penalties.norms import LInf, Nuclear
from fgjax.penalties.variation import TotalVariation

__all__ = [
    "L1",
    "Custom",
    "ElasticNet",
    "Entropy",
    "GroupLasso",
    "LInf",
    "Nuclear",
    "SquaredL2",
    "TotalVariation",
]
