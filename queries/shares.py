"""The part of a scan that one piece takes."""

from typing import Any, NamedTuple, Self

import numpy as np

from elfs import kernels
from elfs.base.changed_scan import FilteredScan
from elfs.base.scan import Scan
from elfs.errors import StateError
from elfs.geometry import Timer
from elfs.selecting.selection import Plan
from elfs.sorting.in_memory import SortKey
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array


class PageRange(NamedTuple):
    """Some pages in a row. Each process plans for itself, and the checksum shows they agree."""

    start: int
    stop: int
    checksum: int

    @classmethod
    def of(cls, scan: Scan, start: int, stop: int) -> Self:
        """That range of a scan's pages."""
        units, before = scan.plan.units[start:stop], scan.before[start : stop + 1]
        return cls(start, stop, kernels.checksum(np.concatenate([units, before]).tobytes()))

    def cut(self, scan: Scan) -> Scan:
        """A scan of just these pages."""
        if self.of(scan, self.start, self.stop) != self:
            raise StateError("this process plans the window differently; is its ELFS the same?")
        return _Part(scan, self.start, self.stop)


class KeyRange(NamedTuple):
    """The records that sort from `start` up to `stop`. None is an open end, and NaN comes last."""

    key: SortKey
    start: Any
    stop: Any

    def cut(self, scan: Scan) -> Scan:
        """A scan of just these records."""
        return FilteredScan(scan, scan.dtype, self.holds)

    def holds(self, records: Array) -> Array:
        """A mask of the records in the range."""
        values, is_before = records[self.key.field], np.greater if self.key.descending else np.less
        with np.errstate(invalid="ignore"):
            mask = np.ones(len(values), bool) if self.stop is None else is_before(values, self.stop)
            return np.asarray(mask if self.start is None else mask & ~is_before(values, self.start))


Share = PageRange | KeyRange


class _Part(Scan):
    def __init__(self, scan: Scan, start: int, stop: int) -> None:
        self._scan, self._start, self.dtype, self.parts = scan, start, scan.dtype, scan.parts
        self.record_bytes, self.useful_bytes = scan.record_bytes, scan.useful_bytes
        self.before, plan = scan.before[start : stop + 1] - scan.before[start], scan.plan
        self.plan = Plan(plan.units[start:stop], plan.inside[start:stop])
        if plan.slice_ends is not None and plan.slice_tied is not None:
            own = (plan.slice_ends > start) & (plan.slice_ends <= stop)
            self.plan = self.plan._replace(
                slice_ends=plan.slice_ends[own] - start, slice_tied=plan.slice_tied[own]
            )

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        return self._scan.read(self._shifted(span), tally, out)

    def count(self, span: slice, tally: Tally) -> int:
        return self._scan.count(self._shifted(span), tally)

    def predict(self, span: slice, timer: Timer) -> Tally:
        return self._scan.predict(self._shifted(span), timer)

    def _shifted(self, span: slice) -> slice:
        return slice(span.start + self._start, span.stop + self._start)
