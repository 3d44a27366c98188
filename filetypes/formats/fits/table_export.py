"""A window's records as a binary table, with what the source's header said of its columns."""

import copy
import re
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from elfs.base.file import File
from elfs.base.formats import Window, reported
from elfs.errors import ArgumentError, warn
from elfs.support.ndarrays import names_of
from elfs.support.resources import Progress
from filetypes.fits_syntax.blocks import BLOCK, PRINTABLE, quietly
from filetypes.formats.fits.table import HEADERS
from filetypes.formats.fits.writer import descriptive, header_bytes, text_width, write_table
from filetypes.formats.naming import unique_names

_MOST_COLUMNS = 999
_SIGNED = {"i1": "i2", "u2": "i4", "u4": "i8", "u8": "i8"}
"""astropy overlooks a null in a column with TZERO, which these types would need."""

_STORAGE = re.compile(r"T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DIM|BCOL|DMIN|DMAX)\d+")
_OF_AN_IMAGE = re.compile(r"C(TYPE|RVAL|RPIX|DELT|ROTA|UNIT)\d+[A-Z]?|(PC|CD)\d+_\d+[A-Z]?")
_OF_THE_HDU = re.compile(r"[A-Z]+|NAXIS\d+")
_OF_TWO_COLUMNS = re.compile(r"(TPC?|TCD?)(\d+)_(\d+)([A-Z]?)")
_OF_A_COLUMN = re.compile(
    r"(T(?:DISP|LMIN|LMAX|DBIN|COMM|UCD|UTYP|RPOS|RDIR|WCS|CTYP?|CUNI?|CRVL?|CDLT|CDE|CRPX?|CROT"
    r"|CNAM?|CRDE?|CSYE?|CZPH?|CPER?|P?[VS](?=\d+_))|\d\d?[A-Z]{1,5}"
    r"|WCS[NTX]|WCAX|LONP|LATP|EQUI|RADE|RFRQ|RWAV|SPEC|SOBS|SSRC|VSYS|ZSOU|VANG|MJDOB|MJDA|DOBS"
    r"|DAVG|OBSG[XYZLBH])(\d+)((?:_\d+|_X)?[A-Z]?)"
)


def write_records(window: Window, stream: BinaryIO, progress: Progress) -> None:
    """After an empty primary HDU. The stream must be able to seek."""
    dtype, file = window.dtype, window.file
    names = names_of(dtype)
    if len(names) > _MOST_COLUMNS:
        raise ArgumentError(f"a FITS table holds at most {_MOST_COLUMNS} columns")
    nulls = {name: null for name, null in file.nulls.items() if name in names}
    widths = {name: 1 for name in names if dtype[name].base.kind in "SUM"}
    signed = {
        name: _SIGNED[code] for name in nulls if (code := dtype[name].base.str[1:]) in _SIGNED
    }
    largest = [name for name in signed if dtype[name].base == np.uint64]
    for batch in copy.copy(window).columns(*widths, *largest) if widths or largest else ():
        widths = {name: max(width, text_width(batch[name])) for name, width in widths.items()}
        for name in signed.keys() & largest:
            if ((batch[name] >= 2**63) & (batch[name] != nulls[name])).any():
                warn(f"column {name!r} needs TZERO, beside which astropy overlooks its nulls")
                del signed[name]
    stored = np.dtype([(n, signed.get(n, dtype[n].base), dtype[n].shape) for n in names])
    nulls |= {
        name: int(np.array(nulls[name], dtype[name].base).astype(signed[name])) for name in signed
    }
    stream.write(header_bytes({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}))
    batches = (batch.astype(stored, copy=False) for batch in reported(window, progress))
    keywords = _keywords(file.header, names) | _commentary(file)
    write_table(stream, batches, stored, widths, keywords, units=file.units, nulls=nulls)


def _keywords(header: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Those of a column follow it to its new number, or go with it."""
    source, added = header.get("fits", {}), dict[str, Any]()
    if "reference_jd" in header:
        added["JDREF"] = header["reference_jd"]
    if "time_scale" in header:
        added["TIMESYS"] = str(header["time_scale"]).upper()
    for number, name in enumerate(names, 1):
        if text := header.get("descriptions", {}).get(name):
            added[f"TCOMM{number}"] = text
    if "TFIELDS" not in source or "convention" in header:
        meta = {k: v for k, v in header.get("meta", {}).items() if isinstance(v, str | int | float)}
        plain = {key: value for key, value in (meta | source).items() if not _of_columns(key)}
        return descriptive(plain) | added
    titles = [str(source.get(f"TTYPE{n + 1}", "")).strip() for n in range(int(source["TFIELDS"]))]
    numbers = {
        str(old): str(names.index(name) + 1)
        for old, name in enumerate(unique_names(titles), 1)
        if name in names
    }
    kept = {}
    for key, value in source.items():
        if new := _renumbered(key, numbers, len(titles)):
            kept[new] = value
    return kept | added


def _of_columns(key: str) -> bool:
    return any(one.fullmatch(key) for one in (_STORAGE, _OF_TWO_COLUMNS, _OF_A_COLUMN))


def _renumbered(key: str, numbers: Mapping[str, str], count: int) -> str | None:
    if found := _OF_TWO_COLUMNS.fullmatch(key):
        start, first, second, version = found.groups()
        is_kept = first in numbers and second in numbers
        return f"{start}{numbers[first]}_{numbers[second]}{version}" if is_kept else None
    if (found := _OF_A_COLUMN.fullmatch(key)) and 0 < int(found[2]) <= count:
        return f"{found[1]}{numbers[found[2]]}{found[3]}" if found[2] in numbers else None
    is_structural = _OF_THE_HDU.fullmatch(key) and not descriptive({key: None})
    is_lost = _STORAGE.fullmatch(key) or _OF_AN_IMAGE.fullmatch(key) or is_structural
    return None if is_lost and key not in ("EXTNAME", "EXTVER") else key


def _commentary(file: File) -> dict[str, list[str]]:
    """The COMMENT and HISTORY cards of a source's table."""
    if "convention" in file.header or not file.container.has_table(f"{HEADERS} 0"):
        return {}
    both = file.container.blob(f"{HEADERS} 0").translate(PRINTABLE)
    start = next((at for at in range(0, len(both), BLOCK) if both.startswith(b"XTENSION", at)), 0)
    with quietly():
        own = fits.Header.fromstring(both[start:])
        return {key: list(map(str, own[key])) for key in ("COMMENT", "HISTORY") if key in own}
