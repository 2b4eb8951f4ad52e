"""What a point and its multipliers show: their error, a gap, or that there is no solution."""
