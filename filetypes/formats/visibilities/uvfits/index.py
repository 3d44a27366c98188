"""The index table, `AIPS NX`: which rows make each scan."""

from collections.abc import Mapping, Sequence
from typing import BinaryIO

import numpy as np

from elfs.support.ndarrays import Array
from filetypes.formats.visibilities.scans import ScanCounter
from filetypes.formats.visibilities.uvfits.tables import write_aips_table
from filetypes.interferometry.observation.description import Scan
from filetypes.interferometry.observation.sky import SECOND

_FIELDS = "subarray", "source", "freqsel", "time", "inttim"


class ScanIndex:
    """Notes the first and the last row of each."""

    def __init__(self, listed: Sequence[Scan]) -> None:
        self._counter, self._rows = ScanCounter(listed), 0
        self._ends: dict[int, list[Array]] = {}

    def add(self, rows: Mapping[str, Array] | Array) -> None:
        """The next rows, in time order, with the `_FIELDS` of records."""
        scans = self._counter.numbers(rows)
        numbers, firsts = np.unique(scans, return_index=True)
        lasts = len(scans) - 1 - np.unique(scans[::-1], return_index=True)[1]
        for number, *ends in zip(numbers.tolist(), firsts, lasts, strict=True):
            first, last = ([self._rows + at + 1, *(rows[n][at] for n in _FIELDS)] for at in ends)
            if number:
                self._ends[number] = [self._ends.get(number, [np.array(first)])[0], np.array(last)]
        self._rows += len(scans)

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
