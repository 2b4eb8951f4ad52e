"""The ways to move toward a solution. Each proposes points; `optimality` judges them."""
