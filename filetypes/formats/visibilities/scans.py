"""Numbers the scans of rows that come in time order."""

from collections.abc import Mapping, Sequence

import numpy as np

from elfs.records.sources.distribution import kinds_of
from elfs.support.ndarrays import Array
from filetypes.interferometry.observation.description import Scan
from filetypes.interferometry.observation.sky import SECOND

_LONGEST_PAUSE = 300 * SECOND  # As CASA has it.
_ROUNDING = 2 * SECOND


class ScanCounter:
    """Scans are those that the source listed. Elsewhere a pause or another source ends one."""

    def __init__(self, listed: Sequence[Scan]) -> None:
        self._listed = listed
        self._count = 0
        self._latest: dict[int, tuple[float, int]] = {}
        """For each subarray, its last time, and how many distinct ones there have been."""
        self._open: dict[tuple[int, ...], tuple[float, int, int, int]] = {}
        """For each subarray, source and setup: the last time, its step, listed scan and scan."""

    def numbers(self, rows: Mapping[str, Array] | Array) -> Array:
        """Of the next rows, from 1. A row without a time has 0."""
        keys = [np.asarray(rows[name]) for name in ("time", "subarray", "source", "freqsel")]
        examples, kinds = kinds_of(*keys)
        times, *tunings = (one[examples] for one in keys)
        longest = np.fmax(_LONGEST_PAUSE, 2 * rows["inttim"][examples] * SECOND).tolist()
        listed, found = self._listed_scans(tunings[0], times).tolist(), np.zeros(len(times), int)
        for at in np.flatnonzero(np.isfinite(times)).tolist():
            time, key = float(times[at]), tuple(int(one[at]) for one in tunings)
            latest, step = self._latest.get(key[0], (-np.inf, 0))
            self._latest[key[0]] = _, step = time, step + (time != latest)
            before, then, within, number = self._open.get(key, (time, -2, 0, 0))
            is_pause = time - before > longest[at] and not within
            if is_pause or step - then > 1 or within != listed[at]:
                number = self._count = self._count + 1
            self._open[key], found[at] = (time, step, listed[at], number), number
        return found[kinds]

    def _listed_scans(self, subarrays: Array, times: Array) -> Array:
        """The number of the one that each time is in, or 0."""
        found = np.zeros(len(times), int)
        for subarray in set(subarrays.tolist()):
            own = {(one.start, one.stop) for one in self._listed if one.subarray in (subarray, 0)}
            if own:
                starts, stops = np.array(sorted(own)).T
                at = np.maximum.accumulate((stops[:-1] + starts[1:]) / 2).searchsorted(times)
                is_inside = (times >= starts[at] - _ROUNDING) & (times <= stops[at] + _ROUNDING)
                found = np.where(is_inside & (subarrays == subarray), at + 1, found)
        return found
