"""Averages and Stokes parameters, as the steps that a window runs."""
