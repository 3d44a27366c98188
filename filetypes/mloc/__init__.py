"""MLOC: one compressed copy that serves value, region and precision queries."""
