"""Piecewise linear order-preserving hashing: a grid of slices with computed bucket numbers."""
