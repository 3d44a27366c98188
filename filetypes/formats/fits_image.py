"""Images and cubes from FITS, and back."""

import io
import math
import re
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from elfs.array_file import ArrayFile
from elfs.arrays import Array
from elfs.dense.keys import BY_COORDINATE
from elfs.dense.sources import LONE_VARIABLE, ArraySource, RawArray
from elfs.devices import Device
from elfs.devices.stream import DeviceStream
from elfs.errors import ArgumentError, warn
from elfs.selection import Selection
from elfs.storage.container import ATTACHED
from filetypes.formats.fits_hdus import HDU, PRINTABLE, quietly
from filetypes.formats.fits_writer import header_bytes, pad
from filetypes.formats.naming import unique_names

HEADER = f"{ATTACHED}fits image header"
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_OFFSETS = {"i1": -128, "u2": 2**15, "u4": 2**31, "u8": 2**63}
_STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|B(SCALE|ZERO|LANK)|CHECKSUM|DATASUM|DATAM(IN|AX)"
)


class _Scaled:
    """Applies BSCALE, BZERO and BLANK, giving the types that astropy does."""

    def __init__(self, stored: Any, hdu: HDU, shape: Sequence[int], raw: np.dtype[Any]) -> None:
        self._stored, self._hdu, self.shape = stored, hdu, tuple(shape)
        self._scale, self._zero = hdu.number("BSCALE", 1.0), hdu.number("BZERO", 0.0)
        self._blank = hdu.number("BLANK") if "BLANK" in hdu.values and raw.kind != "f" else None
        shifted = [
            code
            for code, zero in _OFFSETS.items()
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
        coordinates, units = _world_coordinates(header, dims, shape)
    units |= {LONE_VARIABLE: hdu.text("BUNIT")}
    keywords = {key: value for key, value in hdu.values.items() if key in header}
    described = {"units": {name: unit for name, unit in units.items() if unit}, "fits": keywords}
    variable = _Scaled(stored, hdu, shape, raw)
    return ArraySource(
        {LONE_VARIABLE: variable}, dims, coordinates, described, chunks, {HEADER: [text]}
    )


def _world_coordinates(
    header: Any, dims: Sequence[str], shape: Sequence[int]
) -> tuple[dict[str, Array], dict[str, str]]:
    """Those of each axis whose world coordinate does not depend on the other axes."""
    from astropy.wcs import WCS

    coordinates, units = {}, {}
    try:
        wcs = WCS(header, naxis=len(shape))
        for at, dim in enumerate(dims):
            axis, found = len(shape) - 1 - at, []
            for share in (
                (0, 0.4, 1) if f"CRVAL{axis + 1}" in header and shape[at] < 1 << 20 else ()
            ):
                pixels = np.tile((np.array(shape[::-1]) - 1.0) * share, (shape[at], 1))
                pixels[:, axis] = np.arange(shape[at])
                found.append(wcs.wcs_pix2world(pixels, 0)[:, axis])
            if found and np.allclose(found, found[0], rtol=1e-11, atol=1e-11):
                coordinates[dim], units[dim + BY_COORDINATE] = found[0], str(wcs.wcs.cunit[axis])
    except Exception:  # A header whose WCS astropy rejects still has its image.
        return {}, {}
    return coordinates, units


def write_image(file: ArrayFile, selection: Selection, stream: BinaryIO) -> None:
    """The first variable as the primary image, and any others as extensions."""
    box = file.box_of(selection)
    if not file.container.has_table(HEADER):
        for dim, indices in zip(file.dims, box, strict=True):
            if dim in file.coords and len(indices) and _spacing(file.coords[dim][indices]) is None:
                warn(f"the coordinates of {dim!r} are left out; FITS takes evenly spaced numbers")
    for number, name in enumerate(names := file.variables_of(selection)):
        dtype = file.variables[name]
        if dtype.kind == "c":
            raise ArgumentError(f"a FITS image cannot hold complex numbers, as {name!r} has")
        code = {"b1": "u1", "f2": "f4"}.get(dtype.str[1:], dtype.str[1:])
        cards: dict[str, Any] = {"XTENSION": "IMAGE"} if number else {"SIMPLE": True}
        cards |= {"BITPIX": int(code[1]) * (-8 if code[0] == "f" else 8), "NAXIS": len(box)}
        cards |= {f"NAXIS{n}": len(indices) for n, indices in enumerate(box[::-1], 1)}
        cards |= {"PCOUNT": 0, "GCOUNT": 1} if number else {"EXTEND": True}
        cards |= {"BSCALE": 1, "BZERO": _OFFSETS[code]} if code in _OFFSETS else {}
        cards |= {"EXTNAME": name} if len(names) > 1 else {}
        cards |= {"BUNIT": file.units[name]} if name in file.units else {}
        with quietly():
            header = fits.Header.fromstring(header_bytes(cards))
            header.extend(
                [card for card in _cut_out(file, box).cards if card.keyword not in cards],
                strip=False,
                end=True,
            )
            stream.write(header.tostring().encode())
        for slab in file.slabs(name, selection):
            shifted = slab ^ np.array(_OFFSETS[code], dtype) if code in _OFFSETS else slab
            stream.write(shifted.astype(f">{code}").tobytes())
        pad(stream)


def _cut_out(file: ArrayFile, box: Sequence[Array]) -> Any:
    """The source's cards, with every WCS moved and stretched to the box."""
    if not file.container.has_table(HEADER):
        return fits.Header.fromstring(header_bytes(_linear_axes(file, box)))
    original = fits.Header.fromstring(file.container.blob(HEADER).translate(PRINTABLE))
    for dim, implied in _world_coordinates(original, file.dims, file.shape)[0].items():
        indices = box[file.dims.index(dim)]
        if not np.allclose(file.coords.get(dim, implied)[indices], implied[indices], 1e-9, 0):
            raise ArgumentError(f"the appended coordinates of {dim!r} do not follow the FITS WCS")
    header = fits.Header(
        [card for card in original.cards if not _STRUCTURAL.fullmatch(card.keyword)]
    )
    versions = {
        found[1] for key in header if (found := re.fullmatch(r"(?:CRPIX|CRVAL)\d+([A-Z]?)", key))
    }
    for n, indices in enumerate(box[::-1], 1):
        steps = np.unique(np.diff(indices)).tolist() or [1]
        if versions and (len(steps) > 1 or (steps != [1] and "A_ORDER" in header and n <= 2)):
            raise ArgumentError(
                "a WCS needs evenly spaced indices, and no step if it has distortions"
            )
        for version in versions if len(indices) else ():
            pixel = f"CRPIX{n}{version}"
            header[pixel] = (header.get(pixel, 0.0) - 1 - int(indices[0])) / steps[0] + 1
            if steps == [1]:
                continue
            if any(re.fullmatch(rf"PC\d+_\d+{version}", key) for key in header):
                header.setdefault(f"PC{n}_{n}{version}", 1.0)
            scaled = [key for key in header if re.fullmatch(rf"(PC|CD)\d+_{n}{version}", key)]
            if not any(key.startswith("PC") for key in scaled):
                scaled.append(f"CDELT{n}{version}")
            for key in scaled:
                header[key] = header.get(key, 1.0) * steps[0]
    return header


def _linear_axes(file: ArrayFile, box: Sequence[Array]) -> dict[str, Any]:
    cards: dict[str, Any] = {}
    for n, (dim, indices) in enumerate(zip(file.dims[::-1], box[::-1], strict=True), 1):
        values = file.coords.get(dim, np.arange(file.dimensions[dim]))[indices]
        cards[f"CNAME{n}"] = dim
        if (step := _spacing(values)) is not None:
            cards |= {f"CRPIX{n}": 1.0, f"CRVAL{n}": float(values[0]), f"CDELT{n}": step}
            if unit := file.units.get(dim + BY_COORDINATE):
                cards[f"CUNIT{n}"] = unit
    return cards


def _spacing(values: Array) -> float | None:
    """The step between numbers, if it is even."""
    if not len(values) or values.dtype.kind not in "iuf":
        return None
    step = (float(values[-1]) - float(values[0])) / max(1, len(values) - 1) or 1.0
    even = values[0] + step * np.arange(len(values))
    return step if np.allclose(values, even, rtol=0, atol=abs(step) * 1e-4) else None
