"""Flags, which are the sign bits of the weights: setting them, and keeping versions of them."""
