"""A box of an array file as FITS images, with a WCS that is true of the box."""

import io
import math
import re
import warnings
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from elfs.arrays.file import ArrayFile
from elfs.arrays.keys import BY_COORDINATE
from elfs.arrays.sky import HEADER, OF_LOOKUPS, drop_cards, hdus_of, stored_hdus
from elfs.arrays.streaming import Conversion, write_dense
from elfs.errors import ArgumentError, warn
from elfs.selecting.runs import Extent, Indices, even_step
from elfs.selecting.selection import Selection
from elfs.support.ndarrays import Array, DType
from filetypes.fits_syntax.blocks import BLOCK, quietly
from filetypes.formats.fits.image import OFFSETS, world_coordinates
from filetypes.formats.fits.regridding import (
    Side,
    check,
    has_wcs,
    lacks_lookups,
    regrid,
)
from filetypes.formats.fits.writer import header_bytes

_STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|B(SCALE|ZERO|LANK)|CHECKSUM|DATASUM|DATAM(IN|AX)"
)


def write_image(file: ArrayFile, selection: Selection, stream: BinaryIO) -> None:
    """The first variable as the primary image, and any others as extensions."""
    box = file.internals.box_of(selection)
    if not file.container.has_table(HEADER):
        for dim, indices in zip(file.dims, box, strict=True):
            if (
                dim in file.internals.stored_coords
                and len(indices)
                and not _linear(file, dim, indices)
            ):
                warn(f"the coordinates of {dim!r} are left out; FITS takes evenly spaced numbers")
    with warnings.catch_warnings():  # Unlike astropy's remarks, ours must be heard.
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        image, *tables = _cut_out(file, box)
        own = [card for card in image.header.cards if not _STRUCTURAL.fullmatch(card.keyword)]
    for number, name in enumerate(names := file.internals.variables_of(selection)):
        dtype = file.variables[name]
        if dtype.kind == "c":
            raise ArgumentError(f"a FITS image cannot hold complex numbers, as {name!r} has")
        code = {"b1": "u1", "f2": "f4"}.get(dtype.str[1:], dtype.str[1:])
        cards: dict[str, Any] = {"XTENSION": "IMAGE"} if number else {"SIMPLE": True}
        cards |= {"BITPIX": int(code[1]) * (-8 if code[0] == "f" else 8), "NAXIS": len(box)}
        cards |= {f"NAXIS{n}": len(indices) for n, indices in enumerate(box[::-1], 1)}
        cards |= {"PCOUNT": 0, "GCOUNT": 1} if number else {"EXTEND": True}
        cards |= {"BSCALE": 1, "BZERO": OFFSETS[code]} if code in OFFSETS else {}
        cards |= {"EXTNAME": name} if len(names) > 1 else {}
        cards |= {"BUNIT": file.units[name]} if name in file.units else {}
        with quietly():
            header = fits.Header.fromstring(header_bytes(cards))
            header.extend([one for one in own if one.keyword not in cards], strip=False, end=True)
            stream.write(header.tostring().encode())
        stored = np.dtype(f">{code}")
        conversion = Conversion(stored, partial(_as_stored, stored))
        write_dense(file.internals, name, selection, stream, conversion)
        stream.write(bytes(-math.prod(map(len, box)) * stored.itemsize % BLOCK))
    if tables:
        with quietly():
            fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(whole := io.BytesIO(), "ignore")
        stream.write(whole.getvalue()[BLOCK:])


def _as_stored(stored: DType, values: Array) -> Array:
    """Values as FITS has them. This uses them up."""
    if (offset := OFFSETS.get(stored.str[1:])) is not None:
        values ^= np.array(offset, values.dtype)
    if values.itemsize != stored.itemsize:
        return values.astype(stored)
    return values if stored.isnative else values.byteswap(inplace=True)


def _cut_out(file: ArrayFile, box: Extent) -> Any:
    """The source's cards and tables of distortions, with every WCS moved to the box."""
    if not file.container.has_table(HEADER):
        return hdus_of(header_bytes(_linear_axes(file, box)), b"")
    source, cut = stored_hdus(file.container), stored_hdus(file.container)
    for dim, implied in world_coordinates(source, file.dims, file.shape)[0].items():
        if dim in file.internals.stored_coords and not _agree(
            file, dim, box[file.dims.index(dim)], implied
        ):
            raise ArgumentError(f"the appended coordinates of {dim!r} do not follow the FITS WCS")
    if not has_wcs(source[0].header) or not all(map(len, box)):
        return cut
    if None in (steps := list(map(even_step, box))):
        raise ArgumentError("a WCS needs evenly spaced indices")
    if lacks_lookups(source):
        warn(
            "the tables of the image's distortions are not in the file, so its WCS goes out "
            "without them; convert the whole FITS file again to keep them"
        )
        drop_cards(source[0].header, OF_LOOKUPS)
        drop_cards(cut[0].header, OF_LOOKUPS)
    sides = [Side(int(one[0]), step or 1, len(one)) for one, step in zip(box, steps, strict=True)]
    try:
        regrid(cut, sides[::-1])
    except (TypeError, fits.VerifyError) as error:
        raise ArgumentError(f"a keyword of the image's WCS is not a number ({error})") from None
    check(source, cut, sides[::-1])
    return cut


def _agree(file: ArrayFile, dim: str, indices: Indices, implied: Array) -> bool:
    """Whether the stored coordinates at some indices are those that the WCS implies."""
    done = 0
    for piece in file.internals.stored_coords[dim].pieces(indices):
        own = np.asarray(indices[done : (done := done + len(piece))])
        if not np.allclose(piece, implied[own], 1e-9, 0):
            return False
    return True


def _linear_axes(file: ArrayFile, box: Extent) -> dict[str, Any]:
    cards: dict[str, Any] = {}
    for n, (dim, indices) in enumerate(zip(file.dims[::-1], box[::-1], strict=True), 1):
        cards[f"CNAME{n}"] = dim
        if line := _linear(file, dim, indices):
            cards |= {f"CRPIX{n}": 1.0, f"CRVAL{n}": line[0], f"CDELT{n}": line[1]}
            if unit := file.units.get(dim + BY_COORDINATE):
                cards[f"CUNIT{n}"] = unit
    return cards


def _linear(file: ArrayFile, dim: str, indices: Indices) -> tuple[float, float] | None:
    """The first coordinate and the step, if they are evenly spaced numbers. Indices stand in."""
    if not len(indices):
        return None
    if (stored := file.internals.stored_coords.get(dim)) is None:
        return None if (even := even_step(indices)) is None else (float(indices[0]), float(even))
    if stored.dtype.kind not in "iuf":
        return None
    (first, last), done = stored.ends(indices), 0
    step = (float(last) - float(first)) / max(1, len(indices) - 1) or 1.0
    for piece in stored.pieces(indices):
        due = first + step * np.arange(done, done := done + len(piece))
        if not np.allclose(piece, due, rtol=0, atol=abs(step) * 1e-4):
            return None
    return float(first), step
