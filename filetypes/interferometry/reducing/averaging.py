"""The step that averages visibilities in time, and with that in channels.

A part is a group's earliest record without its spectra, with sums for all that is averaged. Sums of
scalars are exact, so that the polarizations of a row come out with the very same time and uvw,
however the tasks fell.
"""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from elfs import kernels
from elfs.base.reducing import DUE, Groups, Step
from elfs.kernels.fields import field_pieces
from elfs.sorting.groups import group_starts
from elfs.support.ndarrays import Array, DType, names_of
from filetypes.interferometry.observation.sky import SECOND
from filetypes.interferometry.reducing.recipe import Origins
from filetypes.interferometry.reducing.spectra import SpectraMeans
from filetypes.interferometry.scan_list import ScanList

_SCAN, _SUMS = "\0scan", "\0sums"
_TOTALS = "inttim", "exposure", "interval"
_ANGLES = {"lst": True, "app_ra": True, "frame_pa": False}
"""In radians, and whether they are never negative."""
_LIMBS = 2.0**4, 2.0**36
_JITTER = 0.02  # Seconds. Times that were held in single precision are so far off.


class TimeBins:
    """They count from the first record of each scan that the window has."""

    def __init__(
        self, scans: ScanList, seconds: float, find_origins: Callable[[], Origins]
    ) -> None:
        self._scans, self._seconds, self._find_origins = scans, seconds, find_origins
        self._origins: dict[tuple[int, ...], tuple[float, float, float]] | None = None
        self.longest = seconds * SECOND

    def begin(self) -> None:
        """Find the origins, which may take a pass over the keys."""
        if self._origins is None:
            found = sorted(self._find_origins().items())
            self._origins = {key: (at, *ends) for at, (key, ends) in enumerate(found)}
            if self._seconds == math.inf:
                self.longest = max((last - first for _, (first, last) in found), default=0.0)

    def of(self, records: Array) -> tuple[Array, Array]:
        """A number for each record's scan, and when its bin ends."""
        starts = group_starts(records, dict.fromkeys(self._scans.identifying_fields)).nonzero()[0]
        if len(starts) > len(records) // 4:
            return self._of_each(records)
        sizes = np.diff(starts, append=len(records))
        numbers, ends = self._of_each(kernels.take_rows(records, starts))
        return numbers.repeat(sizes), ends.repeat(sizes)

    def _of_each(self, records: Array) -> tuple[Array, Array]:
        scans, kinds = self._scans.identities(records)
        origins = self._origins or {}
        numbers, firsts, lasts = np.array([origins.get(one, (-1, 0, 0)) for one in scans], float)[
            kinds
        ].T
        if self._seconds == math.inf:
            ends = lasts
        else:
            elapsed = (records["time"] - firsts) / SECOND + min(_JITTER, self._seconds / 100)
            ends = firsts + (np.floor(elapsed / self._seconds) + 1) * self._seconds * SECOND
        return numbers, np.where(np.isfinite(records["time"]), ends, np.nan)


class Averaging(Step):
    """Floats are averaged without weights, durations add up, and the rest is the earliest's."""

    within = ("time",)

    def __init__(
        self,
        given: DType,
        keys: Sequence[str],
        constants: Collection[str],
        bins: TimeBins,
        means: SpectraMeans,
    ) -> None:
        """`keys` are the fields that a bin never crosses, besides the scan."""
        self._bins, self._means, self.dtype = bins, means, means.dtype
        self.keys = DUE, _SCAN, *keys
        plain = [name for name in names_of(given) if name not in means.computed]
        copied = [name for name in names_of(self.dtype) if name in (*plain, DUE)]
        self._scalars = [
            name
            for name in copied
            if name in plain
            and (given[name].kind == "f" or name == "flag_row")
            and (name not in constants or name in _TOTALS)
        ]
        self._width = len(self._terms(np.empty(0, given)))
        fields = [(_SUMS, "f8", (self._width + means.width,)), (DUE, "f8"), (_SCAN, "i8")]
        fields += [(name, given[name]) for name in plain]  # type: ignore[misc]
        self.part_dtype = np.dtype(fields, align=True)
        self._into_parts = field_pieces(given, self.part_dtype, plain)
        self._out_of_parts = field_pieces(self.part_dtype, self.dtype, copied)

    @property
    def reach(self) -> float:
        self._bins.begin()
        return max(self._bins.longest, SECOND)

    def begin(self) -> None:
        self._bins.begin()

    def parts(self, records: Array) -> Array:
        names = [*self.keys[2:], *self.within]
        labels = np.empty(len(records), [(n, self.part_dtype[n]) for n in (*self.keys[:2], *names)])
        labels[_SCAN], labels[DUE] = self._bins.of(records)
        for name in names:
            labels[name] = records[name]
        groups = Groups.of(labels, self.keys, self.within)
        firsts, targets = groups.rows[groups.starts], np.empty(len(records), np.int64)
        targets[groups.rows] = groups.numbers
        parts = np.zeros(len(firsts), self.part_dtype)
        kernels.copy_rows(records, parts, firsts, self._into_parts)
        parts[_SCAN], parts[DUE] = labels[_SCAN][firsts], labels[DUE][firsts]
        terms, sums = np.stack(self._terms(records), axis=1), parts[_SUMS]
        kernels.add_rows(terms, np.arange(len(records)), targets, sums[:, : self._width])
        self._means.add(records, targets, sums[:, self._width :])
        return parts

    def merged(self, groups: Groups) -> Array:
        parts = kernels.take_rows(groups.parts, groups.rows[groups.starts])
        is_later = np.ones(len(groups.rows), bool)
        is_later[groups.starts] = False
        rows, targets = groups.rows[is_later], groups.numbers[is_later]
        kernels.add_rows(groups.parts[_SUMS], rows, targets, parts[_SUMS])
        return parts

    def finished(self, groups: Groups) -> Array:
        parts = self.merged(groups)
        out = np.empty(len(parts), self.dtype)
        kernels.copy_rows(parts, out, None, self._out_of_parts)
        self._means.put(parts[_SUMS][:, self._width :], out)
        columns = iter(parts[_SUMS][:, : self._width].T)
        count = next(columns)

        def total(is_double: bool) -> Array:
            return next(columns) + (next(columns) + next(columns)) if is_double else next(columns)  # type: ignore[no-any-return]

        for name in self._scalars:
            first = total(is_double := self.dtype[name].itemsize == 8)
            if name in _ANGLES:
                angles = np.arctan2(first, total(is_double))
                out[name] = angles % (2 * np.pi) if _ANGLES[name] else angles
            elif name == "flag_row":
                out[name] = first == count
            else:
                out[name] = first if name in _TOTALS else first / count
        return out

    def _terms(self, records: Array) -> list[Array]:
        """What each record adds to the sums of scalars."""
        terms: list[Array] = [np.ones(len(records))]
        with np.errstate(all="ignore"):
            for name in self._scalars:
                column = records[name].astype(float)
                for values in (np.sin(column), np.cos(column)) if name in _ANGLES else [column]:
                    terms += _limbs(values) if records.dtype[name].itemsize == 8 else [values]
        return terms


def _limbs(values: Array) -> list[Array]:
    """Three terms, each with so few digits that adding many of its kind rounds nothing."""
    limbs = []
    for scale in _LIMBS:
        limbs.append(np.rint(values * scale) / scale)
        values = values - limbs[-1]
    return [*limbs, values]
