"""Radio interferometry: visibility records, and the PLOP files that hold them."""
