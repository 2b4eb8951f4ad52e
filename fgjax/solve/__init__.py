"""Drivers: they repeat the round, a fixed number of times or until accurate, alone or in batches."""
