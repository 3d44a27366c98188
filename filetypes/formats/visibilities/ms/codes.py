"""What casacore calls the things that a description has other names for."""

POLARIZATIONS = {5: -1, 6: -3, 7: -4, 8: -2, 9: -5, 10: -7, 11: -8, 12: -6}
"""FITS codes by CORR_TYPE. I, Q, U and V have the same in both, and so have those not in FITS."""

TIME_SCALES = {"IAT": "tai", "UT": "ut1", "TDT": "tt", "ET": "tt"}
"""Besides those that differ only in their case."""

DIRECTION_FRAMES = {
    "J2000": ("fk5", 2000.0),
    "ICRS": ("icrs", 2000.0),
    "B1950": ("fk4", 1950.0),
    "B1950_VLA": ("fk4", 1979.9),
    "APP": ("tete", 2000.0),
    **dict.fromkeys(["AZEL", "AZELNE", "AZELGEO", "AZELNEGEO"], ("altaz", 2000.0)),
}

FREQUENCY_FRAMES = ["SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC"]
FREQUENCY_FRAMES += ["LOCALGRP", "CMBDIPOL"]
"""By MEAS_FREQ_REF."""

MOUNTS = ["ALT-AZ", "EQUATORIAL", "ORBITING", "X-Y", "ALT-AZ+NASMYTH-R", "ALT-AZ+NASMYTH-L"]
MOUNTS += ["PHASED", "FIXED", "BIZARRE"]
"""By `Antenna.mount`."""

SPECTRA = {
    "DATA": "c8",
    "FLOAT_DATA": "f4",
    "CORRECTED_DATA": "c8",
    "MODEL_DATA": "c8",
    "SIGMA_SPECTRUM": "f4",
}
"""The columns that become fields with a value for each channel, and their types."""

NUMBERS = {"boolean": "?", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
NUMBERS |= {"int64": "i8", "float": "f4", "double": "f8", "complex": "c8", "dcomplex": "c16"}
"""NumPy's types by casacore's."""
