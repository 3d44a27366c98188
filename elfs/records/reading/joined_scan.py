"""The scans of several sections, one after another, where their records come out alike."""

from collections.abc import Iterator, Sequence

import numpy as np

from elfs.base.scan import Scan
from elfs.geometry import Timer
from elfs.selecting.selection import Plan
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, running_total


class JoinedScan(Scan):
    """Its pages follow no sort key."""

    def __init__(self, scans: Sequence[Scan]) -> None:
        self._scans, self.dtype = scans, scans[0].dtype
        self._firsts = running_total(np.array([len(one.plan.units) for one in scans])).tolist()
        units = np.concatenate([scan.plan.units for scan in scans])
        self.plan = Plan(units, np.concatenate([scan.plan.inside for scan in scans]))
        self.before = running_total(np.concatenate([np.diff(scan.before) for scan in scans]))
        self.record_bytes = max(scan.record_bytes for scan in scans)
        self.useful_bytes = min(scan.useful_bytes for scan in scans)
        self.parts = max(scan.parts for scan in scans)

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        own = list(self._spans(span))
        if len(own) == 1:
            return own[0][0].read(own[0][1], tally, out)
        most, count = self.before[span.stop] - self.before[span.start], 0
        room = np.empty(most, self.dtype) if out is None else out
        for scan, pages in own:
            count += len(scan.read(pages, tally, room[count:]))
        return room[:count]

    def count(self, span: slice, tally: Tally) -> int:
        return sum(scan.count(pages, tally) for scan, pages in self._spans(span))

    def predict(self, span: slice, timer: Timer) -> Tally:
        tally = Tally()
        for scan, pages in self._spans(span):
            tally.add(scan.predict(pages, timer))
        return tally

    def _spans(self, span: slice) -> Iterator[tuple[Scan, slice]]:
        for scan, first, stop in zip(self._scans, self._firsts, self._firsts[1:], strict=False):
            if max(first, span.start) < min(stop, span.stop):
                yield scan, slice(max(first, span.start) - first, min(stop, span.stop) - first)
