"""Tools that know nothing of optimization: pytree objects, their algebra, checks and closures."""
