"""Writes FITS headers and binary tables."""

import io
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from elfs.support.ndarrays import Array, DType, as_bytes, names_of
from filetypes.fits_syntax.blocks import padded, quietly

_LETTERS = {"b1": "L", "i1": "B", "u1": "B", "i2": "I", "u2": "I", "i4": "J", "u4": "J", "i8": "K"}
_LETTERS |= {"u8": "K", "f2": "E", "f4": "E", "f8": "D", "c8": "C", "c16": "M"}
_ZEROS = {"i1": -128, "u2": 2**15, "u4": 2**31, "u8": 2**63}
_LONG_KEY = re.compile(r"(?=.{9}|.* )[ -<>-~]{1,48}")
_STRUCTURAL = re.compile(
    r"(SIMPLE|XTENSION|BITPIX|EXTEND|GROUPS|[PG]COUNT|B(SCALE|ZERO|LANK|LOCKED)|TFIELDS|THEAP|END"
    r"|EXT(NAME|VER)|CHECKSUM|DATASUM|NMATRIX|TABREV|[NM]AXIS\d*|\d*[TPC][A-Z]{3,4}\d+[A-Z]?)"
)


def descriptive(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that do not describe the structure of the HDU they came from."""
    return {key: value for key, value in keywords.items() if not _STRUCTURAL.fullmatch(key)}


def header_bytes(
    cards: Mapping[str, Any], history: Iterable[str] = (), has_long_keys: bool = False
) -> bytes:
    """A header. Text that FITS cannot hold is written with escapes."""
    header = fits.Header()
    for key, value in cards.items():
        if key in ("COMMENT", "HISTORY") and isinstance(value, list):
            header.extend([(key, _ascii(line)) for line in value], strip=False, end=True)
        elif isinstance(value, float) and not math.isfinite(value):
            continue
        elif re.fullmatch(r"[A-Z0-9_-]{1,8}", key):
            header.append(_card(key, value), end=True)
        elif has_long_keys and _LONG_KEY.fullmatch(key):
            header.append(
                fits.Card(f"HIERARCH {key}", _ascii(value) if isinstance(value, str) else value),
                end=True,
            )
    for line in history:
        header.add_history(_ascii(line))
    with quietly():
        return str(header.tostring()).encode()


def _card(key: str, value: Any) -> Any:
    if isinstance(value, float):  # astropy would drop digits to fit 20 columns.
        return fits.Card.fromstring(f"{key:8}= {repr(float(value)).upper():>20}")
    return fits.Card(key, _ascii(value) if isinstance(value, str) else value)


def _ascii(text: str) -> str:
    return "".join(char if " " <= char <= "~" else ascii(char)[1:-1] for char in text)


def pad(stream: BinaryIO) -> None:
    """Fill the stream's last block."""
    stream.write(bytes(padded(stream.tell()) - stream.tell()))


def text_width(values: Array) -> int:
    """The bytes that the longest of these strings or datetimes takes."""
    return int(np.char.str_len(_as_text(values)).max(initial=1)) if values.size else 1


def _as_text(values: Array) -> Array:
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), b"", values.astype("S"))
    return values if values.dtype.kind == "S" else np.char.encode(values.astype(str), "utf-8")


def write_table(
    stream: BinaryIO,
    batches: Iterable[Array],
    dtype: DType,
    widths: Mapping[str, int],
    keywords: Mapping[str, Any],
    *,
    units: Mapping[str, str] | None = None,
    nulls: Mapping[str, int] | None = None,
) -> None:
    """Stream a binary table. `widths` gives `text_width` for each field of text or datetimes."""
    cards: dict[str, Any] = {}
    fields, encoders = [], {}
    for n, name in enumerate(names_of(dtype), 1):
        letter, stored, zero, encoders[name] = _encoding(dtype[name].base, widths.get(name, 1))
        fields.append((name, stored, dtype[name].shape))
        shape = [stored.itemsize] * (stored.kind in "SV") + list(dtype[name].shape[::-1])
        cards |= {f"TTYPE{n}": name, f"TFORM{n}": f"{math.prod(shape)}{letter}"}
        unit = np.datetime_data(dtype[name].base)[0] if dtype[name].base.kind == "m" else None
        null = (nulls or {}).get(name, -(2**63) if unit else None)
        optional = {
            f"TDIM{n}": str(tuple(shape)).replace(" ", "")
            if len(shape) > 1 and all(shape)
            else None,
            f"TZERO{n}": zero or None,
            f"TUNIT{n}": (units or {}).get(name, unit),
            f"TNULL{n}": None if null is None else null - zero,
        }
        cards |= {key: value for key, value in optional.items() if value is not None}
    row = np.dtype(fields)

    def header(count: int) -> bytes:
        start = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": row.itemsize}
        start |= {"NAXIS2": count, "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(fields)}
        return header_bytes({**start, **cards, **keywords}, has_long_keys=True)

    start, count = stream.tell(), 0
    stream.write(header(0))
    for batch in batches:
        rows = np.empty(len(batch), row)
        for name, encode in encoders.items():
            rows[name] = encode(batch[name])
        stream.write(as_bytes(rows).data)
        count += len(rows)
    pad(stream)
    stream.seek(start)
    stream.write(header(count))
    stream.seek(0, io.SEEK_END)


def write_small_table(
    stream: BinaryIO, columns: Mapping[str, Array], keywords: Mapping[str, Any]
) -> None:
    """Write a table that is in memory. Strings keep their width."""
    dtype = np.dtype([(n, c.dtype.newbyteorder("="), c.shape[1:]) for n, c in columns.items()])
    records = np.empty(len(next(iter(columns.values()))), dtype)
    for name, column in columns.items():
        records[name] = column
    widths = {
        n: max(c.itemsize * (c.dtype.kind == "S"), text_width(c))
        for n, c in columns.items()
        if c.dtype.kind in "SU"
    }
    write_table(stream, [records], dtype, widths, keywords)


def _encoding(base: DType, width: int) -> tuple[str, DType, int, Callable[[Array], Array]]:
    """A type's letter, its stored type, its TZERO, and how its values are stored."""
    if base.kind in "SUM":
        return "A", np.dtype(f"S{width}"), 0, _as_text
    if base.kind == "V":
        return "B", base, 0, np.asarray
    code = "i8" if base.kind == "m" else base.str[1:]
    if code == "b1":
        return "L", np.dtype("u1"), 0, lambda values: np.where(values, ord("T"), ord("F"))
    stored, zero = np.dtype(">f4" if code == "f2" else f">{code}"), _ZEROS.get(code, 0)
    if zero:
        return _LETTERS[code], stored, zero, lambda values: values ^ np.array(zero, base)
    return _LETTERS[code], stored, 0, lambda values: values.astype(stored)
