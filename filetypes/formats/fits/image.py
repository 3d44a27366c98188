"""Images and cubes from FITS."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from elfs.arrays.keys import BY_COORDINATE
from elfs.arrays.sources import LONE_VARIABLE, ArraySource, RawArray
from elfs.devices import Device
from elfs.devices.stream import DeviceStream
from elfs.storage.container import ATTACHED
from elfs.support.ndarrays import Array
from filetypes.fits_syntax.blocks import PRINTABLE, quietly
from filetypes.fits_syntax.hdus import HDU
from filetypes.formats.naming import unique_names

HEADER = f"{ATTACHED}fits image header"
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
OFFSETS = {"i1": -128, "u2": 2**15, "u4": 2**31, "u8": 2**63}
_PIXELS_AT_ONCE = 1 << 13


class _Scaled:
    """Applies BSCALE, BZERO and BLANK, giving the types that astropy does."""

    def __init__(self, stored: Any, hdu: HDU, shape: Sequence[int], raw: np.dtype[Any]) -> None:
        self._stored, self._hdu, self.shape = stored, hdu, tuple(shape)
        self._scale, self._zero = hdu.number("BSCALE", 1.0), hdu.number("BZERO", 0.0)
        self._blank = hdu.number("BLANK") if "BLANK" in hdu.values and raw.kind != "f" else None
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


def image_source(device: Device, hdu: HDU, number: int) -> ArraySource:
    """Dimensions are named after their CTYPE, in NumPy's order, which is the reverse of FITS's."""
    chunks, stored = None, None
    with quietly():
        if hdu.values.get("ZIMAGE"):
            try:
                opened = fits.open(
                    io.BufferedReader(DeviceStream(device, "rb")), do_not_scale_image_data=True
                )
                image = opened[number]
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
        coordinates, units = world_coordinates(header, dims, shape)
    units |= {LONE_VARIABLE: hdu.text("BUNIT")}
    keywords = {key: value for key, value in hdu.values.items() if key in header}
    described = {"units": {name: unit for name, unit in units.items() if unit}, "fits": keywords}
    variable = _Scaled(stored, hdu, shape, raw)
    return ArraySource(
        {LONE_VARIABLE: variable}, dims, coordinates, described, chunks, {HEADER: [text]}
    )


def world_coordinates(
    header: Any, dims: Sequence[str], shape: Sequence[int]
) -> tuple[dict[str, Array], dict[str, str]]:
    """Those of each axis whose world coordinate does not depend on the other axes."""
    from astropy.wcs import WCS

    coordinates, units = {}, {}
    try:
        wcs = WCS(header, naxis=len(shape))
        for at, dim in enumerate(dims):
            axis = len(shape) - 1 - at
            is_described = f"CRVAL{axis + 1}" in header and shape[at] < 1 << 20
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
            pixels = np.tile((np.array(shape[::-1]) - 1.0) * share, (len(own), 1))
            pixels[:, axis] = start + np.arange(len(own))
            found = wcs.wcs_pix2world(pixels, 0)[:, axis]
            if not share:
                own[:] = found
            if not np.allclose(found, own, rtol=1e-11, atol=1e-11):
                return None
    return values
