"""Images and cubes from FITS."""

import io
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from elfs.arrays.keys import BY_COORDINATE
from elfs.arrays.sky import HEADER, WCS_TABLES, hdus_of, wcs_in
from elfs.arrays.sources import LONE_VARIABLE, ArraySource, RawArray
from elfs.devices import Device
from elfs.devices.stream import DeviceStream
from elfs.support.ndarrays import Array
from filetypes.fits_syntax.blocks import PRINTABLE, padded, quietly
from filetypes.fits_syntax.hdus import HDU
from filetypes.formats.naming import unique_names

_WCS_TABLES = "WCSDVARR", "D2IMARR"
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
OFFSETS = {"i1": -128, "u2": 2**15, "u4": 2**31, "u8": 2**63}
_PIXELS_AT_ONCE = 1 << 13


class _Scaled:
    """Applies BSCALE, BZERO and BLANK, giving the types that astropy does."""

    def __init__(
        self, stored: Any, hdu: HDU, shape: Sequence[int], raw: np.dtype[Any], blank: float | None
    ) -> None:
        self._stored, self._hdu, self.shape = stored, hdu, tuple(shape)
        self._scale, self._zero = hdu.number("BSCALE", 1.0), hdu.number("BZERO", 0.0)
        self._blank = None if raw.kind == "f" else blank
        shifted = [
            code
            for code, zero in OFFSETS.items()
            if (zero, int(code[1])) == (self._zero, raw.itemsize)
        ]
        if (
            raw.kind != "f"
            and self._scale == 1
            and self._blank is None
            and (shifted or not self._zero)
        ):
            self.dtype = np.dtype(shifted[0] if shifted else raw)
        else:
            self.dtype = raw if raw.kind == "f" else np.dtype("f4" if raw.itemsize <= 2 else "f8")

    def __getitem__(self, box: Sequence[slice]) -> Array:
        try:
            stored: Array = self._stored[tuple(box)]
        except Exception as error:
            if isinstance(self._stored, RawArray) or (isinstance(error, OSError) and error.errno):
                raise
            raise self._hdu.fault(f"a tile cannot be decompressed ({error})") from error
        values = stored.astype(self.dtype.newbyteorder("="))
        if self.dtype.kind != "f":
            return values ^ np.array(int(self._zero), self.dtype) if self._zero else values
        with np.errstate(all="ignore"):
            values = values if self._scale == 1 else values * self._scale
            values = values + self._zero if self._zero else values
        if self._blank is not None:
            values[stored == self._blank] = np.nan
        return values


def is_image(hdu: HDU) -> bool:
    """Whether an HDU holds an image, tile-compressed or not."""
    is_plain = hdu.text("XTENSION") in ("", "IMAGE") and hdu.data_size and hdu.shape[0]
    return bool(is_plain or hdu.values.get("ZIMAGE") is True)


def image_source(device: Device, hdus: Sequence[HDU], hdu: HDU) -> ArraySource:
    """Dimensions are named after their CTYPE, in NumPy's order, which is the reverse of FITS's."""
    chunks, stored = None, None
    with quietly():
        if hdu.values.get("ZIMAGE"):
            try:
                opened = fits.open(
                    io.BufferedReader(DeviceStream(device, "rb")), do_not_scale_image_data=True
                )
                image = opened[hdus.index(hdu)]
                header, stored, shape, chunks = (
                    image.header,
                    image.section,
                    image.shape,
                    image.tile_shape,
                )
                raw = np.dtype(_TYPES[image.header["BITPIX"]])
            except Exception as error:  # astropy raises many kinds.
                raise hdu.fault(f"the compressed image cannot be read ({error!r})") from error
        else:
            header = fits.Header.fromstring(hdu.raw_header.translate(PRINTABLE))
            shape, raw = hdu.shape[::-1], np.dtype(_TYPES[int(hdu.number("BITPIX"))])
            if math.prod(shape) * raw.itemsize > hdu.data_size:
                raise hdu.fault("the image is larger than its data")
            stored = RawArray(device, hdu.data_start, shape, raw)
        text = header.tostring().encode() if chunks else hdu.raw_header
        kinds = [
            hdu.text(f"CTYPE{n}").partition("-")[0].lower() or hdu.text(f"CNAME{n}")
            for n in range(len(shape), 0, -1)
        ]
        dims = unique_names(
            [
                kind if kind not in ("", LONE_VARIABLE) else f"dim{at}"
                for at, kind in enumerate(kinds)
            ]
        )
        tables = _wcs_tables(device, hdus, hdu)
        coordinates, units = world_coordinates(hdus_of(text, tables), dims, shape)
    units |= {LONE_VARIABLE: hdu.text("BUNIT")}
    keywords = {key: value for key, value in hdu.values.items() if key in header}
    described = {"units": {name: unit for name, unit in units.items() if unit}, "fits": keywords}
    # astropy gives each tile's undefined pixels one value: ZBLANK, or what it makes BLANK.
    blanks = [
        hdu.number(key)
        for key in ["ZBLANK"] * bool(chunks) + ["BLANK"]
        if key in hdu.values and raw.kind != "f"
    ]
    variable = _Scaled(
        stored, hdu, shape, raw, next(iter(blanks), header.get("BLANK") if chunks else None)
    )
    attached = {HEADER: [text]} | ({WCS_TABLES: [tables]} if tables else {})
    return ArraySource({LONE_VARIABLE: variable}, dims, coordinates, described, chunks, attached)


def _wcs_tables(device: Device, hdus: Sequence[HDU], image: HDU) -> bytes:
    """The extensions with the image's distortions, or with coordinates that it looks up."""
    names = {image.text(key).upper() for key in image.values if re.fullmatch(r"PS\d+_0[A-Z]?", key)}
    if any(key.startswith(("CPDIS", "D2IMDIS", "AXISCORR")) for key in image.values):
        names.update(_WCS_TABLES)
    return b"".join(
        one.raw_header
        + device.read(one.data_start, one.data_size).ljust(padded(one.data_size), b"\0")
        for one in hdus[1:]
        if one.name and one.name.upper() in names
    )


def world_coordinates(
    hdus: Any, dims: Sequence[str], shape: Sequence[int]
) -> tuple[dict[str, Array], dict[str, str]]:
    """Those of each axis whose world coordinate does not depend on the other axes."""
    coordinates, units, header = {}, {}, hdus[0].header
    try:
        wcs = wcs_in(hdus, with_distortions=False)
        first = 2 * any(
            key in header for key in ("A_ORDER", "CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")
        )
        for at, dim in enumerate(dims):
            axis = len(shape) - 1 - at
            is_described = (
                first <= axis < wcs.naxis and f"CRVAL{axis + 1}" in header and shape[at] < 1 << 20
            )
            if is_described and (found := _along_axis(wcs, axis, shape)) is not None:
                coordinates[dim], units[dim + BY_COORDINATE] = found, str(wcs.wcs.cunit[axis])
    except Exception:  # A header whose WCS astropy rejects still has its image.
        return {}, {}
    return coordinates, units


def _along_axis(wcs: Any, axis: int, shape: Sequence[int]) -> Array | None:
    """The world coordinate of each pixel along a FITS axis, if it is the same all across."""
    values = np.empty(shape[-1 - axis])
    for start in range(0, len(values), _PIXELS_AT_ONCE):
        own = values[start : start + _PIXELS_AT_ONCE]
        for share in (0, 0.4, 1):
            lengths = np.array([*shape[::-1], *[1] * wcs.naxis][: wcs.naxis])
            pixels = np.tile((lengths - 1.0) * share, (len(own), 1))
            pixels[:, axis] = start + np.arange(len(own))
            found = wcs.all_pix2world(pixels, 0)[:, axis]
            if not share:
                own[:] = found
            if not np.allclose(found, own, rtol=1e-11, atol=1e-11):
                return None
    return values
