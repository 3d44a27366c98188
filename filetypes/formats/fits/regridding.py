"""Moves every WCS of a header to a cut-out's pixels, and has astropy check the result.

Along an axis, the cut-out's pixel p is the source's `start + 1 + step * (p - 1)`, both from 1.
"""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from elfs.arrays.sky import wcs_in
from elfs.errors import ArgumentError, warn
from elfs.support.ndarrays import Array

_OF_A_WCS = re.compile(r"(?:C(?:TYPE|RPIX|RVAL|DELT)\d+|(?:PC|CD)\d+_\d+)([A-Z]?)")
_SIP = re.compile(r"([AB])P?_(\d+)_(\d+)")
_SPECTRAL = "FREQ", "VELO", "FELO", "VRAD", "VOPT"
_MOST_ERROR = 1e-3  # Of a pixel.


class Side(NamedTuple):
    """The pixels that a cut-out takes along a FITS axis, from 0."""

    start: int
    step: int
    length: int

    def moved(self, pixel: float) -> float:
        """Where one of the source's pixels now is."""
        return (pixel - 1 - self.start) / self.step + 1


def versions_in(header: Any) -> set[str]:
    """The letters of its WCSs, with none for the main one."""
    return {found[1] for key in header if (found := _OF_A_WCS.fullmatch(key))}


def has_wcs(header: Any) -> bool:
    """A plate solution counts."""
    return bool(versions_in(header)) or "CNPIX1" in header


def lacks_lookups(hdus: Any) -> bool:
    """Whether a header refers to tables of distortions that are not there."""
    header, needed = hdus[0].header, {"CPDIS": "WCSDVARR", "D2IMDIS": "D2IMARR"}
    return any(
        str(header.get(f"{key}{n}")).lower() == "lookup" and name not in hdus
        for (key, name), n in product(needed.items(), (1, 2))
    )


def regrid(hdus: Any, sides: Sequence[Side]) -> None:
    """Change an image's header, and the tables that follow it, in place."""
    header = hdus[0].header
    for version, (n, side) in product(versions_in(header), enumerate(sides, 1)):
        header[f"CRPIX{n}{version}"] = side.moved(header.get(f"CRPIX{n}{version}", 0.0))
        if side.step != 1:
            _stretch(header, n, version, side.step)
    for n, side in enumerate(sides, 1):
        _move_conventions(header, n, side)
    for key in header if len(sides) > 1 else ():
        if (found := _SIP.fullmatch(key)) and (sides[0].step, sides[1].step) != (1, 1):
            scale = sides[0].step ** int(found[2]) * sides[1].step ** int(found[3])
            header[key] *= scale / sides[found[1] == "B"].step
    _move_lookups(hdus, sides)


def _stretch(header: Any, n: int, version: str, step: int) -> None:
    pattern = re.compile(rf"(PC|CD)(?:(\d+)_(\d+)|(\d{{3}})(\d{{3}})){version}")
    found = filter(None, map(pattern.fullmatch, header))
    cells = {(one[1], int(one[2] or one[4]), int(one[3] or one[5])): one[0] for one in found}
    is_turned = any(
        m == "PC" and i != j and n in (i, j) and header[key] for (m, i, j), key in cells.items()
    )
    # A polynomial may act between the matrix and CDELT, and must then see what it saw before.
    is_polynomial = str(header.get(f"CTYPE{n}{version}"))[5:8] in ("TAN", "TPV")
    is_distorted = f"CQDIS{n}{version}" in header or (
        is_polynomial and f"PV{n}_1{version}" in header
    )
    is_turned |= is_distorted and not any(matrix == "CD" for matrix, _, _ in cells)
    scaled = [key for (m, _, j), key in cells.items() if j == n and (m == "CD" or is_turned)]
    if not is_turned:
        scaled.append(f"CDELT{n}{version}")
    elif ("PC", n, n) not in cells:
        scaled.append(f"PC{n}_{n}{version}")
    for key in scaled:
        header[key] = header.get(key, 1.0) * step


def _move_conventions(header: Any, n: int, side: Side) -> None:
    """Those of DSS plates, SDSS wavelengths, IRAF's physical pixels and AIPS's velocities."""
    if f"CNPIX{n}" in header and n <= 2:
        corner = 0.5 - side.moved(0.5 - header[f"CNPIX{n}"])
        header[f"CNPIX{n}"] = int(corner) if corner.is_integer() else corner
        if (size := f"{'XY'[n - 1]}PIXELSZ") in header:
            header[size] *= side.step
    if n == 1 and "COEFF0" in header and "COEFF1" in header:
        header["COEFF0"] += header["COEFF1"] * side.start
        header["COEFF1"] *= side.step
    if header.get("CTYPE1") == "MULTISPE" or any(key.startswith(("LTV", "LTM")) for key in header):
        header[f"LTV{n}"] = side.moved(header.get(f"LTV{n}", 0.0))
        for key in {f"LTM{n}_{n}", *(key for key in header if key.startswith(f"LTM{n}_"))}:
            header[key] = header.get(key, 1.0) / side.step
    if "ALTRPIX" in header and str(header.get(f"CTYPE{n}", "")).startswith(_SPECTRAL):
        header["ALTRPIX"] = side.moved(header["ALTRPIX"])


def _move_lookups(hdus: Any, sides: Sequence[Side]) -> None:
    """Each table has a shift, in pixels along one axis, at some pixels of the image."""
    header = hdus[0].header
    for name, key in ("WCSDVARR", "DP"), ("D2IMARR", "D2IM"):
        for table in (one for one in hdus[1:] if one.name == name):
            for n, side in enumerate(sides[:2], 1):
                table.header[f"CRVAL{n}"] = side.moved(table.header.get(f"CRVAL{n}", 0.0))
                table.header[f"CDELT{n}"] = table.header.get(f"CDELT{n}", 1.0) / side.step
                is_used = (
                    f"{key}{n}.NAXES" in header and header.get(f"{key}{n}.EXTVER", 1) == table.ver
                )
                if is_used and side.step != 1:
                    table.data = table.data / np.float32(side.step)
            table.header.remove("CHECKSUM", ignore_missing=True)
            table.header.remove("DATASUM", ignore_missing=True)


def check(source: Any, cut: Any, sides: Sequence[Side]) -> None:
    """Refuse a cut-out whose main WCS puts a pixel elsewhere, and warn of any other."""
    for version, is_distorted in product(
        sorted({"", *versions_in(source[0].header)}), (True, False)
    ):
        name = f"WCS {version}".strip()
        try:
            before = wcs_in(source, version, is_distorted)
            pixels = _sample(sides, before.naxis)
            expected, room = _expected(before, pixels, sides)
        except Exception as error:  # astropy raises many kinds.
            warn(
                f"astropy cannot read the source's {name}, so the cut-out's is unchecked: "
                f"{_last_line(error)}"
            )
            continue
        try:
            errors = _apart(wcs_in(cut, version, is_distorted).all_pix2world(pixels, 0), expected)
        except Exception:
            errors = np.full_like(expected, np.inf)
        if not (errors <= room).all():
            remedy = (
                "take every pixel, with no step"
                if any(one.step != 1 for one in sides)
                else "export to npy"
            )
            fault = (
                f"the {name} of this cut-out would put its pixels elsewhere than the source's does"
            )
            if not version:
                raise ArgumentError(f"{fault}; {remedy}")
            warn(fault)


def _last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [repr(error)])[-1]


def _sample(sides: Sequence[Side], axes: int) -> Array:
    """The first and the last pixel of a cut-out, and some at random."""
    lengths = [*(side.length for side in sides), *[1] * axes][:axes]
    random = np.random.default_rng(0).integers(0, lengths, (200, axes))
    return np.vstack([np.zeros(axes), np.subtract(lengths, 1), random])


def _expected(wcs: Any, pixels: Array, sides: Sequence[Side]) -> tuple[Array, Array]:
    """The source's world coordinates at a cut-out's pixels, and by how much each may differ."""
    starts, steps, _ = np.array([*sides, *[Side(0, 1, 1)] * wcs.naxis][: wcs.naxis]).T
    own = starts + steps * pixels
    world = wcs.all_pix2world(own, 0)
    nudged = (wcs.all_pix2world(own + _MOST_ERROR * along, 0) for along in np.eye(wcs.naxis))
    room = sum(np.nan_to_num(_apart(one, world), posinf=0) for one in nudged)
    return world, np.asarray(room + 1e-13 * np.nan_to_num(abs(world)) + 1e-300)


def _apart(first: Array, second: Array) -> Array:
    """Pixels that are off the sky in both agree, and so do the two ends of a circle."""
    errors = abs(first - second)
    errors = np.minimum(errors, abs(errors - 360))
    return np.where(
        np.isnan(errors), np.where(np.isnan(first) == np.isnan(second), 0, np.inf), errors
    )
