"""The index table, `AIPS NX`: which rows make each scan."""

from collections.abc import Mapping, Sequence
from typing import BinaryIO

import numpy as np

from elfs.support.ndarrays import Array
from filetypes.formats.visibilities.uvfits.tables import write_aips_table
from filetypes.interferometry.observation.description import Scan
from filetypes.interferometry.observation.sky import SECOND

_LONGEST_PAUSE = 300 * SECOND  # As CASA has it.
_ROUNDING = 2 * SECOND
_RUN = np.dtype(
    [
        *((name, "i8") for name in ("subarray", "source", "freqsel", "listed", "row", "step")),
        *((name, "f8") for name in ("time", "inttim")),
    ]
)


class ScanIndex:
    """Scans are those that the source listed. Elsewhere a pause or another source ends one."""

    def __init__(self, listed: Sequence[Scan]) -> None:
        self._listed = listed
        self._rows = 0
        self._latest: dict[int, tuple[float, int]] = {}
        """For each subarray, its last time, and how many distinct ones there have been."""
        self._ends: list[Array] = []
        """The first and the last row of each run that lies within one batch."""

    def add(self, rows: Mapping[str, Array] | Array) -> None:
        """The next rows, in time order, with the fields that `_RUN` shares with records."""
        found = np.zeros(len(rows["time"]), _RUN)
        for name in ("subarray", "source", "freqsel", "time", "inttim"):
            found[name] = rows[name]
        found["row"] = np.arange(1, len(found) + 1) + self._rows
        self._rows += len(found)
        found = found[np.isfinite(found["time"])]
        for subarray in np.unique(found["subarray"]).tolist():
            own = found[found["subarray"] == subarray]
            time, steps = self._latest.get(subarray, (-np.inf, 0))
            own["step"] = steps + (np.diff(own["time"], prepend=time) != 0).cumsum()
            self._latest[subarray] = own["time"][-1], own["step"][-1]
            own["listed"] = self._listed_scans(subarray, own["time"])
            self._ends.append(_joined(own, own))

    def write(self, stream: BinaryIO) -> None:
        """Nothing, if there are no rows."""
        if not self._ends:
            return
        scans = _joined(*np.concatenate(self._ends).T)
        first, last = scans[scans["row"][:, 0].argsort()].T
        length = last["time"] - first["time"] + np.nan_to_num(last["inttim"]) * SECOND
        columns = {"TIME": (first["time"] + last["time"]) / 2, "TIME INTERVAL": length.astype("f4")}
        numbers = {"SOURCE ID": first["source"], "SUBARRAY": first["subarray"]}
        numbers |= {"START VIS": first["row"], "END VIS": last["row"], "FREQ ID": first["freqsel"]}
        columns |= {title: values.astype("i4") for title, values in numbers.items()}
        write_aips_table(stream, "NX", columns, {})

    def _listed_scans(self, subarray: int, times: Array) -> Array:
        """The number of the one that each time is in, or 0."""
        own = sorted((one.start, one.stop) for one in self._listed if one.subarray in (subarray, 0))
        if not own:
            return np.zeros(len(times), int)
        starts, stops = np.array(own).T
        at = np.maximum.accumulate((stops[:-1] + starts[1:]) / 2).searchsorted(times)
        is_inside = (times >= starts[at] - _ROUNDING) & (times <= stops[at] + _ROUNDING)
        return np.where(is_inside, at + 1, 0)


def _joined(firsts: Array, lasts: Array) -> Array:
    """Runs, given by their ends, with those made one that continue each other."""
    order = np.lexsort([firsts[name] for name in ("row", "freqsel", "source", "subarray")])
    firsts, lasts = firsts[order], lasts[order]
    before, after = lasts[:-1], firsts[1:]
    longest = np.fmax(_LONGEST_PAUSE, 2 * after["inttim"] * SECOND)
    is_break = (after["time"] - before["time"] > longest) & (after["listed"] == 0)
    is_break |= after["step"] - before["step"] > 1
    for name in ("subarray", "source", "freqsel", "listed"):
        is_break |= after[name] != before[name]
    return np.stack([firsts[np.r_[True, is_break]], lasts[np.r_[is_break, True]]], axis=1)
