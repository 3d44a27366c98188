"""What the headers and tables of UVFITS, AIPS UV tables and FITS-IDI say of an observation.

This lies below the formats, as a file without a description gets one from the tables it kept.
"""
