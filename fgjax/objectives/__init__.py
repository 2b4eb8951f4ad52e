"""Callables for `fun` that know their structure, which makes rounds cheaper and gaps tighter."""

from fgjax.objectives.composed import Composed
from fgjax.objectives.finite_sum import FiniteSum
from fgjax.objectives.linear_models import LeastSquares, Logistic
from fgjax.objectives.quadratic import Quadratic

__all__ = ["Composed", "FiniteSum", "LeastSquares", "Logistic", "Quadratic"]
