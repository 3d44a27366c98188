"""Records from a FITS binary or ASCII table."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from elfs.base.formats import ReadOptions, unstorable
from elfs.devices import Device
from elfs.records.layout import storable
from elfs.records.sources.base import ArrayBatch, Batch, Source
from elfs.storage.container import ATTACHED
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array
from filetypes.fits_syntax.columns import Column, dimensions, read_columns, row_type
from filetypes.fits_syntax.hdus import HDU, decode_text
from filetypes.formats.fits.heap import HeapColumn
from filetypes.formats.lists import Unstorable, blank_of, length_field, padded, with_room_for_null
from filetypes.formats.naming import unique_names

HEADERS = f"{ATTACHED}fits headers"
NULL_FLAG = -128
"""A logical column that has undefined values becomes int8: 0, 1 or this."""

_OFFSETS = {"B": (-128, "i1"), "I": (2**15, "u2"), "J": (2**31, "u4"), "K": (2**63, "u8")}


class FitsTableSource(Source):
    """Scaled columns become float64, with NaN for nulls. Other integers keep their null value."""

    def __init__(self, device: Device, hdus: Sequence[HDU], hdu: HDU, options: ReadOptions) -> None:
        self._device, self._hdu, self._primary = device, hdu, hdus[0]
        self._is_ascii = hdu.text("XTENSION") == "TABLE"
        columns = read_columns(hdu)
        named = dict(zip(unique_names([one.name for one in columns]), columns, strict=True))
        self._columns = {name: named[name] for name in options.kept(named)}
        self._row_type = row_type(columns, hdu.shape[0])
        self._nulls: dict[str, int] = {}
        self._step = max(1, options.resources.batch_bytes // hdu.shape[0])
        self._heaps: dict[str, HeapColumn] = {}
        self._length_fields: dict[str, str] = {}
        if faults := self._measure_heaps():
            raise unstorable(device.name, faults)
        self._find_undefined()
        decoded = self._decoded(self._rows(0, 0))
        self.dtype = storable(
            np.dtype([(n, one.dtype, one.shape[1:]) for n, one in decoded.items()])
        )
        units = {name: hdu.text(f"TUNIT{one.number}") for name, one in self._columns.items()}
        self.header = {
            "units": {name: unit for name, unit in units.items() if unit},
            "nulls": self._nulls,
            "fits": hdus[0].values | hdu.values,
        }

    def __len__(self) -> int:
        return self._hdu.shape[1]

    def batch(self, start: int, stop: int) -> Batch:
        rows, records = self._rows(start, stop), np.empty(stop - start, self.dtype)
        for name, values in self._decoded(rows).items():
            records[name] = values
        return ArrayBatch(records)

    def save_extras(self, writer: ContainerWriter, observation: int = 0) -> None:
        headers = [self._primary.raw_header, self._hdu.raw_header]
        writer.write_blob(f"{HEADERS} {observation}", headers)

    def _rows(self, start: int, stop: int) -> Array:
        rows = np.empty(stop - start, self._row_type)
        self._device.read_into(self._hdu.data_start + start * rows.itemsize, rows)
        return rows

    def _all_rows(self) -> Iterator[Array]:
        for start in range(0, len(self), self._step):
            yield self._rows(start, min(len(self), start + self._step))

    def _measure_heaps(self) -> dict[str, str]:
        """Find the longest array of each column that has them. Gives why any cannot be stored."""
        faults = {}
        for name, column in self._columns.items():
            try:
                if column.letter in "PQ":
                    self._heaps[name] = heap = HeapColumn(self._device, self._hdu, column)
                    for rows in self._all_rows():
                        heap.lengths.observe(heap.descriptors(rows)[0])
                    heap.lengths.check()
            except Unstorable as reason:
                faults[name] = str(reason)
        for name, heap in self._heaps.items() if not faults else ():
            if heap.lengths.vary and heap.element.letter != "A":
                label, longest = self._device.name, heap.lengths.longest
                self._length_fields[name] = length_field(name, self._columns, label, longest)
        return faults

    def _decoded(self, rows: Array) -> dict[str, Array]:
        fields = {}
        for name in self._columns:
            if name not in self._heaps:
                fields[name] = self._decode(name, rows)
                continue
            flat, lengths = self._heaps[name].read(rows)
            fields[name] = self._from_heap(name, flat, lengths)
            if name in self._length_fields:
                fields[self._length_fields[name]] = lengths
        return fields

    def _from_heap(self, name: str, flat: Array, lengths: Array) -> Array:
        element, measured = self._heaps[name].element, self._heaps[name].lengths
        if element.letter == "A":
            rows = padded(flat, lengths, measured.longest)
            return _text(rows.view(f"S{rows.shape[1]}")[:, 0], None)
        if element.letter == "L":
            self._nulls[name] = NULL_FLAG
            return padded(_logicals(flat), lengths, measured.longest)
        values, null = self._scaled(element, flat)
        if values.dtype.kind in "iu" and measured.vary:
            is_null, values = values == null, values.astype(with_room_for_null(values.dtype))
            if (values[~is_null] == (null := blank_of(values.dtype))).any():
                raise unstorable(self._device.name, {name: f"it needs {null} for its padding"})
            values[is_null] = null
        if null is not None:
            self._nulls[name] = null
        return padded(values, lengths, measured.longest)

    def _find_undefined(self) -> None:
        """Only the data can tell whether logicals and ASCII integers need a null value."""
        doubtful = {n: c for n, c in self._columns.items() if c.letter == "LI"[self._is_ascii]}
        for rows in self._all_rows() if doubtful else ():
            for name, column in doubtful.items():
                if not self._is_ascii and not np.isin(rows[column.key], list(b"TF")).all():
                    self._nulls[name] = NULL_FLAG
                elif (
                    self._is_ascii and column[-2:] == (1, 0) and self._is_blank(column, rows).any()
                ):
                    self._nulls[name] = -(2**63)

    def _decode(self, name: str, rows: Array) -> Array:
        column = self._columns[name]
        values, lengths = rows[column.key], dimensions(self._hdu, column)
        if column.letter == "A":
            return _text(values, None if self._is_ascii else lengths)
        if self._is_ascii:
            return self._parse(name, column, rows)
        if column.letter == "X":
            values = np.unpackbits(values, axis=1, count=column.repeat).view(bool)
        elif column.letter == "L" and name in self._nulls:
            values = _logicals(values)
        elif column.letter == "L":
            values = values == ord("T")
        else:
            values, null = self._scaled(column, values)
            if null is not None:
                self._nulls[name] = null
        shape = lengths[::-1] if lengths else [column.repeat]
        shape = [] if shape == [1] else shape
        return values[:, : math.prod(shape)].reshape(len(rows), *shape)

    def _scaled(self, column: Column, values: Array) -> tuple[Array, int | None]:
        """The physical values, and what stands for null if they are integers."""
        keyword = f"TNULL{column.number}"
        has_null = column.letter in _OFFSETS and keyword in self._hdu.values
        null = int(self._hdu.number(keyword)) if has_null else None
        offset, kind = _OFFSETS.get(column.letter, (0, ""))
        if column.scale == 1 and column.zero in (0, offset):
            is_possible = (
                null is not None
                and np.iinfo(values.dtype).min <= null <= np.iinfo(values.dtype).max
            )
            values = values.astype(kind) ^ np.array(offset, kind) if column.zero else values
            return values, null + int(column.zero) if null is not None and is_possible else None
        with np.errstate(all="ignore"):
            scaled: Array = (
                values.astype(np.result_type(values, float)) * column.scale + column.zero
            )
        if null is not None:
            scaled[values == null] = np.nan
        return scaled, None

    def _is_blank(self, column: Column, rows: Array) -> Array:
        cells = np.char.strip(rows[column.key])
        return np.asarray(
            (cells == b"") | (cells == self._hdu.text(f"TNULL{column.number}").encode())
        )

    def _parse(self, name: str, column: Column, rows: Array) -> Array:
        if not len(rows):
            return np.empty(0, "i8" if column.letter == "I" and column[-2:] == (1, 0) else "f8")
        blank = self._is_blank(column, rows)
        cells = np.where(blank, b"0", np.char.replace(np.char.upper(rows[column.key]), b"D", b"E"))
        try:
            values: Array = _numbers(np.char.replace(cells, b" ", b""), column.letter)
        except (ValueError, OverflowError) as error:
            raise unstorable(
                self._device.name, {name: f"a value is not a number ({error})"}
            ) from None
        if column.letter == "I" and column[-2:] == (1, 0):
            return np.where(blank, -(2**63), values)
        implied = np.where(np.char.find(cells, b".") < 0, 10.0 ** min(column.repeat, 300), 1)
        return np.where(blank, np.nan, values / implied * column.scale + column.zero)


def _logicals(codes: Array) -> Array:
    return np.select([codes == ord("T"), codes == ord("F")], [1, 0], NULL_FLAG).astype("i1")


def _numbers(cells: Array, letter: str) -> Array:
    """An exponent may start with its sign alone, as Fortran writes those of three digits."""
    if letter == "I":
        return cells.astype("i8")
    try:
        return cells.astype("f8")
    except ValueError:
        return np.array(
            [float(re.sub(rb"(?<=[\d.])(?=[-+])", b"E", cell)) for cell in cells.tolist()]
        )


def _text(values: Array, lengths: list[int] | None) -> Array:
    """Strings without their padding. A TDIM makes each cell an array of them."""
    width, *shape = lengths or [values.itemsize]
    codes: Any = np.ascontiguousarray(values).view(np.uint8).reshape(len(values), values.itemsize)
    codes = codes[:, : width * math.prod(shape)].reshape(-1, width)
    codes = codes * np.logical_and.accumulate(codes != 0, axis=1)
    if (codes < 128).all():
        text = np.char.rstrip(codes.astype("u4").view(f"U{width}"), " ")
    else:
        text = np.array([decode_text(cell.tobytes(), keep_indent=True) for cell in codes])
    return text.astype(f"U{width}").reshape(len(values), *shape[::-1])
