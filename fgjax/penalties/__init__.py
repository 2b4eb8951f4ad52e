"""Convex penalties, each with `value(x)` and `prox(x, step)`. A pytree is one long vector."""

from fgjax.penalties.base import Penalty
from fgjax.penalties.elastic import L1, ElasticNet, SquaredL2

__all__ = ["L1", "ElasticNet", "Penalty", "SquaredL2"]
