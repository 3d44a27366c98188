"""Query results as a table, CSV, JSON or npy."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from elfs.arrays import Array, DType, as_bytes, names_of
from elfs.cli.terminal import print_table
from elfs.devices import Device

_CELLS_AT_ONCE = 1 << 17
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def print_json(value: Any) -> None:
    """Print one line of strict JSON."""
    print(json.dumps(_plain(value)))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "mM" else value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return _text(value) if isinstance(value, bytes) else value


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode(errors="backslashreplace")


def print_json_lines(batches: Iterable[Array]) -> None:
    """Print an object for each record."""
    for batch in batches:
        for record in batch:
            print_json({name: record[name] for name in names_of(batch.dtype)})


def print_records(records: Array) -> None:
    """Print a table, in which a long array shows only its first element."""
    names = names_of(records.dtype)
    print_table([names, *([_cell(record[name]) for name in names] for record in records)])


def _cell(value: Any) -> str:
    if np.ndim(value):
        more = f" (+{value.size - 1:,} more)" if value.size > 1 else ""
        return _cell(value.flat[0]) + more if value.size else "(none)"
    if value.dtype.kind == "c":
        return f"{value.real:.5g}{value.imag:+.5g}j"
    return _text(value) if value.dtype.kind in "SU" else str(value)


def csv_chunks(batches: Iterable[Array], dtype: DType) -> Iterator[bytes]:
    """UTF-8 CSV with a column for each element of an array, and each part of a complex number."""
    titles = [title for name in names_of(dtype) for title in _titles(name, dtype[name])]
    yield _csv([map(_defused, titles)])
    step = max(1, _CELLS_AT_ONCE // max(1, len(titles)))
    for batch in batches:
        for start in range(0, len(batch), step):
            records = batch[start : start + step]
            columns = [one for name in names_of(dtype) for one in _csv_columns(records[name])]
            yield _csv(zip(*columns, strict=True))


def _csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def _titles(name: str, field: DType) -> list[str]:
    places = ["".join(f"_{i}" for i in index) for index in np.ndindex(field.shape)]
    parts = ("_real", "_imag") if field.base.kind == "c" else ("",)
    return [name + (place if len(places) > 1 else "") + part for place in places for part in parts]


def _csv_columns(values: Array) -> list[list[Any]]:
    if values.dtype.kind == "c":
        values = np.stack([values.real, values.imag], axis=-1)
    columns = values.reshape(len(values), -1).T
    if values.dtype.kind in "SU":
        return [[_defused(_text(cell)) for cell in column] for column in columns.tolist()]
    if values.dtype.kind == "V":
        return [[cell.hex() for cell in column] for column in columns.tolist()]
    is_exact = values.dtype.kind in "iu" or values.dtype == np.float64
    return (columns if is_exact else columns.astype(str)).tolist()


def _defused(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def write_chunks(device: Device, chunks: Iterable[bytes]) -> None:
    """Append chunks to a device."""
    for chunk in chunks:
        device.write(device.size(), np.frombuffer(chunk, np.uint8))


def write_npy(device: Device, batches: Iterable[Array], dtype: DType) -> None:
    """Stream an npy file, whose header is written again once the length is known."""
    write_chunks(device, [_npy_header(dtype, 0)])
    count = 0
    for batch in batches:
        device.write(device.size(), as_bytes(batch))
        count += len(batch)
    device.write(0, np.frombuffer(_npy_header(dtype, count), np.uint8))


def _npy_header(dtype: DType, count: int) -> bytes:
    """Version 3.0, which allows any field name, padded to one size for every count."""
    text = f"{{'descr': {dtype.descr!r}, 'fortran_order': False, 'shape': ({count:20},)}}".encode()
    text += b" " * (-(len(text) + 13) % 64) + b"\n"
    return b"\x93NUMPY\x03\x00" + len(text).to_bytes(4, "little") + text
