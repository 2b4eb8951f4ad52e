"""Drivers: they repeat the round, so many times or until accurate, alone or in batches."""
