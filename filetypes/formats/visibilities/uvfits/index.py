"""The index table, `AIPS NX`: which rows make each scan."""

from collections.abc import Mapping, Sequence
from typing import BinaryIO

import numpy as np

from elfs.records.sources.distribution import kinds_of
from elfs.support.ndarrays import Array
from filetypes.formats.visibilities.uvfits.tables import write_aips_table
from filetypes.interferometry.observation.description import Scan
from filetypes.interferometry.observation.scans import ScanTable
from filetypes.interferometry.observation.sky import SECOND

_FIELDS = "subarray", "source", "freqsel", "time", "inttim"


class ScanIndex:
    """Notes the first and the last row of each stretch on one scan, source and setup."""

    def __init__(self, listed: Sequence[Scan]) -> None:
        self._scans, self._rows, self._count = ScanTable(listed), 0, 0
        self._latest: dict[int, tuple[float, int]] = {}
        """For each subarray, its last time, and how many distinct ones there have been."""
        self._open: dict[tuple[int, ...], tuple[int, int, int]] = {}
        """For each subarray, source and setup: its last time's step, its scan and its stretch."""
        self._ends: dict[int, list[Array]] = {}

    def add(self, rows: Mapping[str, Array] | Array) -> None:
        """The next rows, in time order, with the `_FIELDS` of records."""
        scans = self._stretches(rows)
        numbers, firsts = np.unique(scans, return_index=True)
        lasts = len(scans) - 1 - np.unique(scans[::-1], return_index=True)[1]
        for number, *ends in zip(numbers.tolist(), firsts, lasts, strict=True):
            first, last = ([self._rows + at + 1, *(rows[n][at] for n in _FIELDS)] for at in ends)
            if number:
                self._ends[number] = [self._ends.get(number, [np.array(first)])[0], np.array(last)]
        self._rows += len(scans)

    def _stretches(self, rows: Mapping[str, Array] | Array) -> Array:
        """That of each row, from 1. A row without a time has 0."""
        examples, kinds = kinds_of(*(np.asarray(rows[name]) for name in ("time", *_FIELDS[:3])))
        own = {name: rows[name][examples] for name in _FIELDS}
        scans, found = self._scans.numbers(own).tolist(), np.zeros(len(examples), int)
        for at in np.flatnonzero(np.isfinite(own["time"])).tolist():
            time, key = float(own["time"][at]), tuple(int(own[name][at]) for name in _FIELDS[:3])
            latest, step = self._latest.get(key[0], (-np.inf, 0))
            self._latest[key[0]] = _, step = time, step + (time != latest)
            then, scan, number = self._open.get(key, (-2, 0, 0))
            if step - then > 1 or scan != scans[at]:
                number = self._count = self._count + 1
            self._open[key], found[at] = (step, scans[at], number), number
        return found[kinds]

    def write(self, stream: BinaryIO) -> None:
        """Nothing, if there are no rows."""
        if not self._ends:
            return
        scans = np.array(sorted(self._ends.values(), key=lambda ends: ends[0][0]), float)
        first, last = (
            dict(zip(("row", *_FIELDS), one.T, strict=True)) for one in scans.swapaxes(0, 1)
        )
        length = last["time"] - first["time"] + np.nan_to_num(last["inttim"]) * SECOND
        columns = {"TIME": (first["time"] + last["time"]) / 2, "TIME INTERVAL": length.astype("f4")}
        numbers = {"SOURCE ID": first["source"], "SUBARRAY": first["subarray"]}
        numbers |= {"START VIS": first["row"], "END VIS": last["row"], "FREQ ID": first["freqsel"]}
        columns |= {title: values.astype("i4") for title, values in numbers.items()}
        write_aips_table(stream, "NX", columns, {})
