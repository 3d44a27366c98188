"""A box of an array file as FITS images, with a WCS that is true of the box."""

import math
import re
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from elfs.arrays.file import ArrayFile
from elfs.arrays.keys import BY_COORDINATE
from elfs.arrays.streaming import Conversion, write_dense
from elfs.errors import ArgumentError, warn
from elfs.selecting.runs import Extent, Indices, even_step
from elfs.selecting.selection import Selection
from elfs.support.ndarrays import Array, DType
from filetypes.fits_syntax.blocks import BLOCK, PRINTABLE, quietly
from filetypes.formats.fits.image import HEADER, OFFSETS, world_coordinates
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
            header.extend(
                [card for card in _cut_out(file, box).cards if card.keyword not in cards],
                strip=False,
                end=True,
            )
            stream.write(header.tostring().encode())
        stored = np.dtype(f">{code}")
        conversion = Conversion(stored, partial(_as_stored, stored))
        write_dense(file.internals, name, selection, stream, conversion)
        stream.write(bytes(-math.prod(map(len, box)) * stored.itemsize % BLOCK))


def _as_stored(stored: DType, values: Array) -> Array:
    """Values as FITS has them. This uses them up."""
    if (offset := OFFSETS.get(stored.str[1:])) is not None:
        values ^= np.array(offset, values.dtype)
    if values.itemsize != stored.itemsize:
        return values.astype(stored)
    return values if stored.isnative else values.byteswap(inplace=True)


def _cut_out(file: ArrayFile, box: Extent) -> Any:
    """The source's cards, with every WCS moved and stretched to the box."""
    if not file.container.has_table(HEADER):
        return fits.Header.fromstring(header_bytes(_linear_axes(file, box)))
    original = fits.Header.fromstring(file.container.blob(HEADER).translate(PRINTABLE))
    for dim, implied in world_coordinates(original, file.dims, file.shape)[0].items():
        if dim in file.internals.stored_coords and not _agree(
            file, dim, box[file.dims.index(dim)], implied
        ):
            raise ArgumentError(f"the appended coordinates of {dim!r} do not follow the FITS WCS")
    header = fits.Header(
        [card for card in original.cards if not _STRUCTURAL.fullmatch(card.keyword)]
    )
    versions = {
        found[1] for key in header if (found := re.fullmatch(r"(?:CRPIX|CRVAL)\d+([A-Z]?)", key))
    }
    for n, indices in enumerate(box[::-1], 1):
        step = even_step(indices)
        if versions and (step is None or (step != 1 and "A_ORDER" in header and n <= 2)):
            raise ArgumentError(
                "a WCS needs evenly spaced indices, and no step if it has distortions"
            )
        for version in versions if len(indices) else ():
            assert step is not None
            pixel = f"CRPIX{n}{version}"
            header[pixel] = (header.get(pixel, 0.0) - 1 - int(indices[0])) / step + 1
            if step == 1:
                continue
            if any(re.fullmatch(rf"PC\d+_\d+{version}", key) for key in header):
                header.setdefault(f"PC{n}_{n}{version}", 1.0)
            scaled = [key for key in header if re.fullmatch(rf"(PC|CD)\d+_{n}{version}", key)]
            if not any(key.startswith("PC") for key in scaled):
                scaled.append(f"CDELT{n}{version}")
            for key in scaled:
                header[key] = header.get(key, 1.0) * step
    return header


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
