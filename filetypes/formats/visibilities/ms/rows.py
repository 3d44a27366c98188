"""The rows of a Measurement Set that have one shape, as records."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from elfs.errors import warn
from elfs.support.ndarrays import Array, DType, scratch
from filetypes.formats.visibilities.ms.columns import BY_HAND, RENAMED, Columns
from filetypes.formats.visibilities.ms.contents import RowIndex
from filetypes.formats.visibilities.ms.tables import SourceTables, Table
from filetypes.formats.visibilities.row_source import RowBatch, RowSource, put_weights

_READ_AHEAD = 8192


class Description(NamedTuple):
    """What a DATA_DESC_ID stands for."""

    window: int
    polarizations: tuple[int, ...]


class Reading(NamedTuple):
    """What the rows of every shape share."""

    tables: SourceTables
    columns: Columns
    midnight: float
    """As a TIME."""


class SetRows(RowSource):
    """Those of some data descriptions."""

    def __init__(
        self, reading: Reading, own: Mapping[int, Description], index: RowIndex, dtype: DType
    ) -> None:
        self.numbers = np.array(sorted(own))
        self.windows = np.array([own[number].window for number in sorted(own)])
        self.polarizations = np.array([own[number].polarizations for number in sorted(own)])
        super().__init__(dtype, index.count, self.polarizations.shape[1])
        self.reading, self._index = reading, index
        self.has_warned = False
        self.read_ahead: dict[str, tuple[int, Any]] = {}
        """For scalar columns, whose batches are too short to be worth a call: a row, and more."""

    def rows(self, first: int, count: int) -> RowBatch:
        with self.reading.tables.reading("DATA_DESC_ID"):
            return _Batch(self, self._index.rows(first, count))


class _Batch(RowBatch):
    def __init__(self, source: SetRows, rows: Array) -> None:
        super().__init__(source, len(rows))
        self._source, self._rows = source, rows
        self._tables, self._columns, self._midnight = source.reading

    def read_scalars(self, field: str) -> dict[str, Array]:
        if field in ("u", "v", "w"):
            return dict(zip("uvw", self._arrays("UVW", (3,)).T.copy(), strict=True))
        if field in ("spw", "pol"):
            at = self._source.numbers.searchsorted(self._column("DATA_DESC_ID"))
            return {"spw": self._source.windows[at], "pol": self._source.polarizations[at]}
        if field in BY_HAND:
            return {field: self._arrays(BY_HAND[field], (self._hands,)).copy()}
        if field == "time":
            return {field: (self._column("TIME") - self._midnight) / 86400}
        if field == "subarray":
            return {field: self._column("ARRAY_ID") + 1}
        if field == "freqsel":
            return {field: np.ones(self.count, np.int16)}
        columns = {
            "inttim": "EXPOSURE",
            "flag_row": "FLAG_ROW",
            **RENAMED,
            **self._columns.by_field,
        }
        return {field: self._column(columns[field])}

    def read_spectra(self, field: str, out: Array) -> None:
        shape = out.shape[2], self._hands
        if field != "weight":
            column = self._columns.vis if field == "vis" else self._columns.by_field[field]
            default = None if field == "vis" else np.zeros(self.count)
            out[...] = self._arrays(column, shape, default).transpose(0, 2, 1)
            return
        weights = self.scalar("row_weight")[:, None]
        if self._columns.has_weight_spectrum:
            weights = self._arrays("WEIGHT_SPECTRUM", shape, weights)
        flags = self._arrays("FLAG", shape, np.zeros(self.count, bool))
        flags[self.scalar("flag_row")] = True
        is_odd = put_weights(weights.transpose(0, 2, 1), flags.transpose(0, 2, 1), out)
        if is_odd and not self._source.has_warned:
            self._source.has_warned = True
            warn(f"{self._tables.label} has negative weights without flags; they count as flagged")

    @contextmanager
    def _selected(self, column: str) -> Iterator[tuple[Table, int]]:
        """A table in which the rows follow each other, and the first of them."""
        main, rows = self._tables.main, self._rows
        with self._tables.reading(f"the column {column}"):
            if rows[-1] - rows[0] < len(rows):
                yield main, int(rows[0])
            else:
                with main.selectrows(rows) as selected:
                    yield selected, 0

    def _column(self, column: str) -> Array:
        low, high = int(self._rows[0]), int(self._rows[-1])
        if high - low < _READ_AHEAD:
            start, values = self._source.read_ahead.get(column, (0, ()))
            if not start <= low <= high < start + len(values):
                with self._tables.reading(f"the column {column}"):
                    start, values = low, self._tables.main.getcol(column, low, _READ_AHEAD)
                self._source.read_ahead[column] = start, values
            return np.asarray(values[self._rows - start])
        with self._selected(column) as (table, first):
            return np.asarray(table.getcol(column, first, self.count))

    def _arrays(self, column: str, shape: tuple[int, ...], default: Array | None = None) -> Array:
        """In scratch memory. `default` has a value for each row, for the cells that are empty."""
        with self._selected(column) as (table, first):
            kind = np.dtype(self._columns.type_of(column))
            size = self.count * int(np.prod(shape))
            out = scratch(f"cells of {kind}", size, kind).reshape(self.count, *shape)
            with suppress(RuntimeError):  # The cause shows when the cells are read one by one.
                table.getcolnp(column, out, first, self.count)
                return out
            for at in range(self.count):
                is_defined = table.iscelldefined(column, first + at)
                cell = table.getcell(column, first + at) if is_defined else np.empty(0)
                if cell.shape != shape and (cell.size or default is None):
                    found = f"the shape {cell.shape}" if cell.size else "nothing"
                    raise self._tables.inconsistent(
                        f"row {self._rows[at]:,} has {found} in {column}, where {shape} is due"
                    )
                out[at] = cell if cell.size or default is None else default[at]
            return out
