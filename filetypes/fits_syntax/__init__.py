"""The syntax of FITS, which sources and the tables kept from them have in common."""
