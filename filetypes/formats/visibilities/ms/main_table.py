"""The main table of a new Measurement Set."""

from collections.abc import Collection, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from elfs.support.ndarrays import Array, DType
from elfs.support.resources import MIB
from filetypes.formats.visibilities.ms import codes
from filetypes.formats.visibilities.ms.tables import Table, casacore, close_table

_RARELY_CHANGING = {"ARRAY_ID", "EXPOSURE", "FEED1", "FEED2", "FIELD_ID", "INTERVAL", "TIME"}
_RARELY_CHANGING |= {"OBSERVATION_ID", "PROCESSOR_ID", "SCAN_NUMBER", "STATE_ID", "TIME_CENTROID"}
_FIXED_SHAPE = 4
_TYPE_NAMES = {np.dtype(kind): name for name, kind in codes.NUMBERS.items()}


Cell = tuple[int, int]
"""The channels and polarizations of a row."""


def definition(kind: DType, dimensions: int = 0) -> dict[str, Any]:
    """That of a column of numbers."""
    found = {
        "valueType": _TYPE_NAMES[kind],
        "option": 0,
        "maxlen": 0,
        "comment": "",
        "keywords": {},
    }
    found |= dict.fromkeys(["dataManagerType", "dataManagerGroup"], "StandardStMan")
    return found | ({"ndim": dimensions, "_c_order": True} if dimensions else {})


def standard_columns() -> dict[str, Any]:
    """The definitions of those that every set has."""
    listed = casacore().required_ms_desc("MAIN")
    return {name: one for name, one in listed.items() if not name.startswith("_")}


class MainTable:
    """Takes rows in turn. Arrays lie in tiles of whole spectra, as CASA writes them."""

    def __init__(
        self, path: str, columns: Mapping[str, Any], cells: Collection[Cell], held: ExitStack
    ) -> None:
        """`cells` are all that its rows may have."""
        self._cell, self._is_uniform = max(cells), len(cells) == 1
        columns = {name: self._shaped(name, one) for name, one in columns.items()}
        self._latest: dict[str, bytes] = {}
        managers = [self._manager(name, one) for name, one in columns.items()]
        slow = [name for name in columns if name in _RARELY_CHANGING]
        managers.append({"TYPE": "IncrementalStMan", "NAME": "Slow", "SPEC": {}, "COLUMNS": slow})
        managers.append({"TYPE": "StandardStMan", "NAME": "Rest", "SPEC": {"BUCKETSIZE": 32768}})
        placed = {name for one in managers if one for name in one.get("COLUMNS", ())}
        managers[-1]["COLUMNS"] = [name for name in columns if name not in placed]
        listed = {f"*{n}": one for n, one in enumerate(filter(None, managers), 1)}
        self.table: Table = casacore().table(path, dict(columns), dminfo=listed, ack=False)
        held.callback(close_table, self.table)
        self.table.putinfo({"type": "Measurement Set", "subType": "", "readme": ""})
        self.table.putkeyword("MS_VERSION", 2.0)
        self._has_weight_spectrum = "WEIGHT_SPECTRUM" in columns
        self._runs: list[list[Any]] = []
        """While there is no WEIGHT_SPECTRUM: the first row, count and cell of rows of one shape."""

    def add(self, scalars: Mapping[str, Array], runs: list[tuple[int, dict[str, Array]]]) -> None:
        """Each run of one shape gives its first row, and the columns whose shapes may differ."""
        table, first = self.table, self.table.nrows()
        table.addrows(len(scalars["TIME"]))
        for column, values in scalars.items():
            if column in _RARELY_CHANGING:
                self._put_changes(column, values, first)
            else:
                table.putcol(column, values, first, len(values))
        for start, arrays in runs:
            if "WEIGHT_SPECTRUM" in arrays and not self._has_weight_spectrum:
                self._add_weight_spectrum()
            for column, values in arrays.items():
                table.putcol(column, values, first + start, len(values))
            if "WEIGHT_SPECTRUM" not in arrays:
                self._without_weight_spectrum(first + start, arrays["FLAG"].shape)

    def _put_changes(self, column: str, values: Array, first: int) -> None:
        """In the incremental storage manager, the last value holds for all later rows."""
        bits = values.view(f"u{values.itemsize}")
        changes = (np.flatnonzero(bits[1:] != bits[:-1]) + 1).tolist()
        if len(changes) > len(values) // 64 + 1:
            self.table.putcol(column, values, first, len(values))
        else:
            for at in [0] * (self._latest.get(column) != values[0].tobytes()) + changes:
                self.table.putcol(column, values[at : at + 1], first + at, 1)
        self._latest[column] = values[-1].tobytes()

    def _without_weight_spectrum(self, first: int, shape: tuple[int, ...]) -> None:
        count, *cell = shape
        if self._has_weight_spectrum:
            self._spread_weights(first, count, cell)
        elif self._runs and self._runs[-1][2] == cell:
            self._runs[-1][1] += count
        else:
            self._runs.append([first, count, cell])

    def _add_weight_spectrum(self) -> None:
        """Some weights have turned out to differ by channel."""
        own = self._shaped("WEIGHT_SPECTRUM", definition(np.dtype("f4"), 2))
        self.table.addcols({"WEIGHT_SPECTRUM": own}, self._manager("WEIGHT_SPECTRUM", own))
        self._has_weight_spectrum = True
        for run in self._runs:
            self._spread_weights(*run)

    def _spread_weights(self, first: int, count: int, cell: list[int]) -> None:
        for start in range(first, first + count, step := max(1, MIB // int(np.prod(cell)))):
            weights = self.table.getcol("WEIGHT", start, min(step, first + count - start))
            self.table.putcol(
                "WEIGHT_SPECTRUM", weights[:, None].repeat(cell[0], 1), start, len(weights)
            )

    def _shaped(self, name: str, column: dict[str, Any]) -> dict[str, Any]:
        """casacore writes cells of a fixed shape several times as fast."""
        shape = self._cell[1:] if name in ("WEIGHT", "SIGMA") else self._cell
        is_fixed = self._is_uniform and name != "UVW" and column.get("ndim") == len(shape)
        return column | {"shape": np.array(shape), "option": _FIXED_SHAPE} if is_fixed else column

    def _manager(self, name: str, column: Mapping[str, Any]) -> dict[str, Any]:
        channels, hands = self._cell
        if name == "UVW":
            kind, tile = "TiledColumnStMan", [3, 1024]
        elif name in ("WEIGHT", "SIGMA"):
            kind, tile = "TiledShapeStMan", [hands, 1024]
        elif column.get("ndim") == 2:
            rows = min(1024, max(1, (MIB // 8) // (channels * hands)))
            kind, tile = "TiledShapeStMan", [hands, channels, rows]
        else:
            return {}
        kind = "TiledColumnStMan" if "shape" in column else kind
        spec = {"DEFAULTTILESHAPE": np.array(tile, "i4")}
        return {"TYPE": kind, "NAME": f"Tiled{name}", "SPEC": spec, "COLUMNS": [name]}
