"""Records from a FITS binary or ASCII table."""

import math
from collections.abc import Sequence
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
from filetypes.formats.naming import unique_names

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
        for name, column in self._columns.items():
            if column.letter in "PQ":
                raise unstorable(device.name, name, "its arrays vary in length")
        self._find_undefined()
        empty = self._rows(0, 0)
        decoded = {name: self._decode(name, empty) for name in self._columns}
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
        for name in self._columns:
            records[name] = self._decode(name, rows)
        return ArrayBatch(records)

    def save_extras(self, writer: ContainerWriter, observation: int = 0) -> None:
        headers = [self._primary.raw_header, self._hdu.raw_header]
        writer.write_blob(f"{ATTACHED}fits headers {observation}", headers)

    def _rows(self, start: int, stop: int) -> Array:
        rows = np.empty(stop - start, self._row_type)
        self._device.read_into(self._hdu.data_start + start * rows.itemsize, rows)
        return rows

    def _find_undefined(self) -> None:
        """Only the data can tell whether logicals and ASCII integers need a null value."""
        doubtful = {n: c for n, c in self._columns.items() if c.letter == "LI"[self._is_ascii]}
        for start in range(0, len(self) if doubtful else 0, self._step):
            rows = self._rows(start, min(len(self), start + self._step))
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
            values = np.select([values == ord("T"), values == ord("F")], [1, 0], NULL_FLAG).astype(
                "i1"
            )
        elif column.letter == "L":
            values = values == ord("T")
        else:
            values = self._scaled(name, column, values)
        shape = lengths[::-1] if lengths else [column.repeat]
        shape = [] if shape == [1] else shape
        return values[:, : math.prod(shape)].reshape(len(rows), *shape)

    def _scaled(self, name: str, column: Column, values: Array) -> Array:
        keyword = f"TNULL{column.number}"
        has_null = column.letter in _OFFSETS and keyword in self._hdu.values
        null = int(self._hdu.number(keyword)) if has_null else None
        offset, kind = _OFFSETS.get(column.letter, (0, ""))
        if column.scale == 1 and column.zero in (0, offset):
            if (
                null is not None
                and np.iinfo(values.dtype).min <= null <= np.iinfo(values.dtype).max
            ):
                self._nulls[name] = null + int(column.zero)
            return values.astype(kind) ^ np.array(offset, kind) if column.zero else values
        with np.errstate(all="ignore"):
            scaled: Array = (
                values.astype(np.result_type(values, float)) * column.scale + column.zero
            )
        if null is not None:
            scaled[values == null] = np.nan
        return scaled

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
            values: Array = np.char.replace(cells, b" ", b"").astype(
                "i8" if column.letter == "I" else "f8"
            )
        except (ValueError, OverflowError) as error:
            raise unstorable(
                self._device.name, name, f"a value is not a number ({error})"
            ) from None
        if column.letter == "I" and column[-2:] == (1, 0):
            return np.where(blank, -(2**63), values)
        implied = np.where(np.char.find(cells, b".") < 0, 10.0 ** min(column.repeat, 300), 1)
        return np.where(blank, np.nan, values / implied * column.scale + column.zero)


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
