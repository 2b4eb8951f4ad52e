"""Weight rules: how much each round counts.

A rule never holds α_t or the total A_t, which can overflow, but the share α_t/A_t and 1/A_t.
"""

from fgjax.weights.adaptive import inverse_squared_distance, short_step_search, smoothness_search
from fgjax.weights.base import Outcome, Verdict, Weight, WeightRule
from fgjax.weights.fixed import geometric, linear, polynomial, sequence, uniform

__all__ = [
    "Outcome",
    "Verdict",
    "Weight",
    "WeightRule",
    "geometric",
    "inverse_squared_distance",
    "linear",
    "polynomial",
    "sequence",
    "short_step_search",
    "smoothness_search",
    "uniform",
]
