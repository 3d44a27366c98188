"""NumPy's own format."""

import io
from collections.abc import Sequence
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np

from elfs.arrays.file import ArrayFile
from elfs.arrays.sources import LONE_VARIABLE, ArraySource, RawArray
from elfs.arrays.streaming import write_dense
from elfs.base.formats import ReadOptions, Window, reported, unstorable
from elfs.devices import Device
from elfs.devices.seeking import can_seek
from elfs.errors import CorruptFileError, FormatError
from elfs.records.layout import storable
from elfs.records.sources.base import ArrayBatch, Batch, Source
from elfs.records.sources.joining import StoredSource
from elfs.selecting.selection import Selection
from elfs.storage.container import LARGEST_HEADER
from elfs.support.ndarrays import Array, DType, as_bytes, names_of
from elfs.support.resources import Progress

_READ_HEADER: Any = np.lib.format.read_array_header_2_0

MAGIC = b"\x93NUMPY"


class _Transposed:
    def __init__(self, array: RawArray) -> None:
        self._array, self.shape, self.dtype = array, array.shape[::-1], array.dtype

    def __getitem__(self, box: Sequence[slice]) -> Array:
        return self._array[box[::-1]].T


class _ColumnMajor(Source):
    def __init__(self, columns: RawArray, stored: DType, kept: list[str]) -> None:
        self.dtype, self._columns, self._stored = storable(stored[kept]), columns, stored

    def __len__(self) -> int:
        return self._columns.shape[1]

    def batch(self, start: int, stop: int) -> Batch:
        rows = self._columns[slice(0, self._columns.shape[0]), slice(start, stop)].T
        return ArrayBatch(np.ascontiguousarray(rows).view(self._stored).ravel())


def read_header(device: Device) -> tuple[tuple[int, ...], bool, DType, int]:
    """The shape, whether the order is Fortran's, the type, and where the data starts."""
    start = device.read(0, 12)
    width = 2 if start[6] == 1 else 4
    length = int.from_bytes(start[8 : 8 + width], "little")
    if length > min(device.size(), LARGEST_HEADER):
        raise CorruptFileError(f"{device.name} is cut short in its header")
    text = device.read(8 + width, length).decode("utf-8" if start[6] > 2 else "latin-1", "replace")
    # NumPy's public reader knows only Latin-1 headers, in which other letters can be escaped.
    escaped = text.encode("ascii", "backslashreplace")
    try:
        header = io.BytesIO(len(escaped).to_bytes(4, "little") + escaped)
        shape, is_fortran, dtype = _READ_HEADER(header, len(escaped))
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise FormatError(f"{device.name} has a broken npy header ({error})") from None
    if dtype.hasobject:
        raise FormatError(f"{device.name} holds pickled objects, which are never loaded")
    end = 8 + width + length + dtype.itemsize * int(np.prod(shape, dtype=object))
    if end > device.size() or min(shape, default=0) < 0:
        raise CorruptFileError(
            f"{device.name} is cut short: it ends at byte {device.size():,} of {end:,}"
        )
    return shape, is_fortran, dtype, 8 + width + length


def npy_source(device: Device, options: ReadOptions) -> Source | ArraySource:
    """Records or an array. Taken as records, a plain array's columns are col1, col2 and so on."""
    shape, is_fortran, dtype, offset = read_header(device)
    count, is_by_column = int(np.prod(shape)), False
    if not dtype.names and not options.wants_records:
        raw = RawArray(device, offset, shape[::-1] if is_fortran else shape, dtype)
        if is_fortran:
            return ArraySource(
                {LONE_VARIABLE: _Transposed(raw)},
                chunks=(min(shape[0], 4096), *[1] * (len(shape) - 1)),
            )
        return ArraySource({LONE_VARIABLE: raw})
    if not dtype.names:
        if len(shape) not in (1, 2):
            raise FormatError(f"{device.name} has {len(shape)} dimensions, so it is not a table")
        count, is_by_column = shape[0], is_fortran and len(shape) == 2
        dtype = np.dtype([(f"col{n + 1}", dtype) for n in range(shape[1] if shape[1:] else 1)])
    kept = options.kept(names_of(dtype))
    if odd := [name for name in kept if dtype[name].base.names or dtype[name].base.char in "gG"]:
        raise unstorable(device.name, {name: f"it is of type {dtype[name]}" for name in odd})
    if is_by_column:
        columns = RawArray(device, offset, shape[::-1], dtype[0])
        return _ColumnMajor(columns, dtype, kept)
    return StoredSource(device, offset, count, dtype[kept])


def write_box(file: ArrayFile, name: str, selection: Selection, stream: BinaryIO) -> None:
    """One variable's box, as an array of its shape."""
    stream.write(_header(file.variables[name], list(map(len, file.internals.box_of(selection)))))
    write_dense(file.internals, name, selection, stream)


def write_records(window: Window, stream: BinaryIO, progress: Progress) -> None:
    """The header is written again once the length is known, or else they are counted first."""
    dtype, start = window.dtype, stream.tell() if can_seek(stream) else None
    stream.write(_header(dtype, [window.count_points() if start is None else 0]))
    count = 0
    for batch in reported(window, progress):
        stream.write(as_bytes(batch).data)
        count += len(batch)
    if start is not None:
        end = stream.tell()
        stream.seek(start)
        stream.write(_header(dtype, [count]))
        stream.seek(end)


def _header(dtype: DType, shape: Sequence[int]) -> bytes:
    """Version 3.0, which allows any field name, padded to one size for every count."""
    lengths, kind = (
        "".join(f"{length:20}," for length in shape),
        dtype.descr if dtype.names else dtype.str,
    )
    text = f"{{'descr': {kind!r}, 'fortran_order': False, 'shape': ({lengths})}}".encode()
    text += b" " * (-(len(text) + 13) % 64) + b"\n"
    return MAGIC + b"\x03\x00" + len(text).to_bytes(4, "little") + text
