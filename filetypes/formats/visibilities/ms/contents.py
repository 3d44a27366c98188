"""A pass over the keys of the main table: what its rows use, and where those of each kind lie."""

from collections.abc import Collection

import numpy as np

from elfs.records.sources.distribution import count_values, kinds_of
from elfs.support.ndarrays import Array, running_total
from elfs.support.resources import Progress
from filetypes.formats.visibilities.ms.tables import SourceTables, Table
from filetypes.interferometry.baselines import HIGHEST_ANTENNA

_BLOCK = 1 << 14
_LISTED_IN = {"ANTENNA1": "ANTENNA", "ANTENNA2": "ANTENNA", "FIELD_ID": "FIELD"}
_LISTED_IN["DATA_DESC_ID"] = "DATA_DESCRIPTION"


class Contents:
    """Checks that every row's numbers are in their tables."""

    def __init__(self, tables: SourceTables, sizes: dict[str, int], progress: Progress) -> None:
        """`sizes` are the rows of each subtable."""
        self._main, total = tables.main, tables.main.nrows()
        self._blocks: list[dict[int, int]] = []
        self.first_rows: dict[int, int] = {}
        """For each data description that is used."""
        self.scans: dict[tuple[int, ...], tuple[float, float]] = {}
        """First and last TIME, by field, array, scan number, state and observation."""
        keys = "FIELD_ID", "ARRAY_ID", "SCAN_NUMBER", "STATE_ID", "OBSERVATION_ID"
        names = {*keys, *_LISTED_IN, "TIME"}.intersection(self._main.colnames())
        for first in range(0, total, _BLOCK):
            block = {name: self._main.getcol(name, first, _BLOCK) for name in names}
            if fault := _fault(block, sizes, first):
                raise tables.inconsistent(fault)
            numbers, counts = count_values(block["DATA_DESC_ID"])
            self._blocks.append(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
            for number in self._blocks[-1].keys() - self.first_rows.keys():
                self.first_rows[number] = first + int((block["DATA_DESC_ID"] == number).argmax())
            absent = np.full(len(block["TIME"]), -1)
            self._add_scans([block.get(name, absent) for name in keys], block["TIME"])
            progress("Reading dates", min(total, first + _BLOCK), total)

    def rows_of(self, descriptions: Collection[int]) -> "RowIndex":
        """Those that have any of some data descriptions."""
        counts = [sum(block.get(one, 0) for one in descriptions) for block in self._blocks]
        return RowIndex(self._main, descriptions, running_total(np.array(counts, int)))

    def _add_scans(self, keys: list[Array], times: Array) -> None:
        examples, kinds = kinds_of(*keys)
        starts, stops = times[examples], times[examples]
        np.minimum.at(starts, kinds, times)
        np.maximum.at(stops, kinds, times)
        found = zip(*(one[examples].tolist() for one in keys), strict=True)
        for key, start, stop in zip(found, starts.tolist(), stops.tolist(), strict=True):
            known = self.scans.get(key, (start, stop))
            self.scans[key] = min(start, known[0]), max(stop, known[1])


def _fault(block: dict[str, Array], sizes: dict[str, int], first: int) -> str | None:
    for column, table in _LISTED_IN.items():
        values = block[column]
        for at in np.flatnonzero((values < 0) | (values >= sizes[table]))[:1]:
            return (
                f"row {first + at:,} has the {column} {values[at]}, "
                f"but the table {table} has {sizes[table]:,} rows"
            )
    limits = {"TIME": 1e13, **dict.fromkeys(["ARRAY_ID", "ANTENNA1", "ANTENNA2"], HIGHEST_ANTENNA)}
    for column, most in limits.items():
        for at in np.flatnonzero(~(abs(block[column]) < most))[:1]:
            return f"row {first + at:,} has the impossible {column} {block[column][at]}"
    return None


class RowIndex:
    """Finds some of the table's rows by their position among their like. It keeps only counts."""

    def __init__(self, main: Table, descriptions: Collection[int], before: Array) -> None:
        self._main, self._descriptions, self._before = main, list(descriptions), before
        self.count = int(before[-1])
        self._is_all = self.count == main.nrows()

    def rows(self, first: int, count: int) -> Array:
        """Their numbers in the table."""
        if self._is_all:
            return np.arange(first, first + count)
        low, high = self._before.searchsorted([first, first + count - 1], "right") - 1
        found = [
            at * _BLOCK + np.flatnonzero(np.isin(self._block(at), self._descriptions))
            for at in range(low, high + 1)
            if self._before[at + 1] > self._before[at]
        ]
        return np.concatenate(found)[first - self._before[low] :][:count]

    def _block(self, number: int) -> Array:
        return np.asarray(self._main.getcol("DATA_DESC_ID", number * _BLOCK, _BLOCK))
