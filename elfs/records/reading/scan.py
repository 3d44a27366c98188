"""Reads, filters and assembles the records of planned pages.

For each span of pages, it loads the groups that hold the keys, and filters the *edge* pages: those
that the plan does not know to lie inside the window. It loads the other groups only for pages with
a match, and has the `Projection` copy the matching rows into the result. Where nothing needs
filtering or rearranging, the pages are read straight into the result.

What must hold:
- Rows number all the records of a span, whether their pages are loaded or not. Those of pages that
  were not loaded hold garbage, and are never among the matches.
- Pages lie in this thread's scratch memory, so no result may be a view of them.
- The store's version is checked after each read, so that nothing read during a change is returned.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.base.scan import Scan, changed_meanwhile
from elfs.errors import ArgumentError
from elfs.geometry import Timer
from elfs.records.layout import Layout
from elfs.records.reading.projection import Projection
from elfs.records.store import RecordStore
from elfs.selecting.domains import comparable, domain_of
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import Plan
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, scratch, subset

_BYTE = np.dtype(np.uint8)


class Filter(NamedTuple):
    """What a record must meet, in terms of stored fields."""

    conditions: Mapping[str, Intervals]
    tests: Sequence[tuple[Sequence[str], Callable[[Array], Array]]] = ()
    exclusions: Sequence["Filter"] = ()
    """Those that it must not meet. The plan's `inside` accounts for them."""


class Caching(NamedTuple):
    """Up to `room` bytes are cached: all that is read with `reuse`, and else only keys."""

    room: int = 0
    reuse: bool = False


class RecordScan(Scan):
    """Filters on the groups that hold the keys, then reads other groups only where needed."""

    def __init__(
        self,
        store: RecordStore,
        plan: Plan,
        projection: Projection,
        wanted: Filter,
        caching: Caching,
    ) -> None:
        self.store = store
        store.load_tables(plan.units, projection.groups)
        self.plan, self.before = plan, store.records_before(plan.units)
        self._version = store.version
        layout = store.layout
        self._sieve = sieve = _Sieve(layout, wanted, plan.settled)
        self._key_groups = list(sieve.groups)
        if wanted.tests or not plan.placed.issuperset(sieve.bounds):
            self.plan = self.plan._replace(inside=np.zeros(len(self.plan.units), bool))
        self._projection = projection
        self._cache_room, self._reuse = caching
        groups = {*projection.groups, *self._key_groups}
        self.dtype = projection.dtype
        self.useful_bytes = projection.useful_bytes
        self.parts = len(groups)
        self.record_bytes = sum([layout.widths[group] for group in groups])

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        try:
            return self._read(span, tally, out)
        finally:
            self.check_unchanged()

    def count(self, span: slice, tally: Tally) -> int:
        try:
            return self._count(span, tally)
        finally:
            self.check_unchanged()

    def matches(self, span: slice) -> Array:
        """A mask of the matching records among all those of the pages."""
        pages, edges = _Pages(self, span, Tally()), self._edges(span)
        for group in self._key_groups if len(edges) else ():
            pages.load(group, edges)
        return self._filter(pages, edges) if len(edges) else np.ones(pages.size, bool)

    def check_unchanged(self) -> None:
        """Raise if the store has changed since the scan was planned."""
        if self.store.version != self._version:
            raise changed_meanwhile() from None

    def _read(self, span: slice, tally: Tally, out: Array | None) -> Array:
        pages = _Pages(self, span, tally)
        tally.pages += len(pages.numbers)
        projection = self._projection
        edges = self._edges(span)
        rows = wanted = None
        if len(edges):
            for group in self._key_groups:
                pages.load(group, None if group in projection.groups else edges, is_key=True)
            mask = self._filter(pages, edges)
            rows = mask.nonzero()[0]
            if self.parts > len(self._key_groups):
                wanted = np.logical_or.reduceat(mask, pages.starts).nonzero()[0]
        count = pages.size if rows is None else len(rows)
        out = np.empty(count, self.dtype) if out is None else out[:count]
        if rows is None and projection.is_verbatim:
            pages.load(projection.groups[0], into=out)
            return out
        for group in projection.groups:
            if group not in pages.groups:
                pages.load(group, wanted)
        projection.assemble(pages.groups, pages.column, rows, out)
        return out

    def _count(self, span: slice, tally: Tally) -> int:
        pages = _Pages(self, span, tally)
        edges = self._edges(span)
        if not len(edges):
            return pages.size
        tally.pages += len(edges)
        for group in self._key_groups:
            pages.load(group, edges, is_key=True)
        return int(np.count_nonzero(self._filter(pages, edges)))

    def predict(self, span: slice, timer: Timer) -> Tally:
        numbers, counts = self.plan.units[span], np.diff(self.before[span.start : span.stop + 1])
        tally = Tally(pages=len(numbers))
        for group in {*self._projection.groups, *self._key_groups}:
            chosen = slice(None) if group in self._projection.groups else self._edges(span)
            tally.add(self.store.groups[group].predict(numbers[chosen], counts[chosen], timer))
        return tally

    def admit(self, size: int, is_key: bool) -> bool:
        """Whether to cache `size` more bytes. A window never evicts its own earlier pages."""
        if size > self._cache_room or not (self._reuse or is_key):
            return False
        self._cache_room -= size
        return True

    def _edges(self, span: slice) -> Array:
        return (~self.plan.inside[span]).nonzero()[0]

    def _filter(self, pages: "_Pages", edges: Array) -> Array:
        mask = np.empty(pages.size, bool)
        mask.fill(True)
        self._sieve.narrow(mask, pages, pages.starts.take(edges), pages.counts.take(edges))
        return mask


class _Sieve:
    """A `Filter`, made ready for one layout."""

    def __init__(self, layout: Layout, wanted: Filter, settled: Collection[str] = ()) -> None:
        self._dtype, self._tests = layout.dtype, wanted.tests
        self.bounds = {
            name: allowed.bounds(domain_of(layout.dtype[name]).dtype)
            for name, allowed in wanted.conditions.items()
            if name not in settled
        }
        self.groups = {layout.stored[name][0][0] for name in self.bounds}
        """Those that it reads."""
        for name in (name for fields, _ in self._tests for name in fields):
            if name not in layout.constants:
                if name not in layout.stored or layout.dtype[name].shape:
                    raise ArgumentError(f"a test takes stored scalar fields, which {name!r} is not")
                self.groups.add(layout.stored[name][0][0])
        self._exclusions = [_Sieve(layout, one) for one in wanted.exclusions]
        self.groups.update(*(one.groups for one in self._exclusions))

    def narrow(self, mask: Array, pages: "_Pages", starts: Array, counts: Array) -> None:
        """Clear the mask where some spans of rows fail. Tests see every row that it still has."""
        for name, bounds in self.bounds.items():
            kernels.narrow(mask, comparable(pages.column(name)), bounds, starts, counts)
        for fields, test in self._tests:
            if len(rows := mask.nonzero()[0]):
                records = np.empty(len(rows), subset(self._dtype, fields))
                for name in fields:
                    records[name] = pages.column(name)[rows]
                mask[rows] = test(records)
        for exclusion in self._exclusions:
            met = np.zeros_like(mask)
            kernels.fill_ranges(met.view(np.uint8), np.ones_like(starts), starts, counts)
            met &= mask
            exclusion.narrow(met, pages, starts, counts)
            mask ^= met


class _Pages:
    """The pages of one span in this thread's scratch memory, where rows number all the records."""

    def __init__(self, scan: RecordScan, span: slice, tally: Tally) -> None:
        self._scan = scan
        self._layout = scan.store.layout
        self._tally = tally
        self.numbers = scan.plan.units[span]
        before = scan.before[span.start : span.stop + 1]
        if span.start:
            before = before - before[0]
        self.starts = before[:-1]
        self.counts = before[1:] - self.starts
        self.size: int = before.item(-1)
        self.groups: dict[int, Array] = {}
        self._free: Array | None = None

    def load(
        self,
        group: int,
        chosen: Array | None = None,
        is_key: bool = False,
        into: Array | None = None,
    ) -> None:
        """Read one group of the chosen pages, or of all. The rows of other pages hold garbage."""
        width = self._layout.widths[group]
        size = self.size * width
        if into is None:
            if self._free is None:
                self._free = scratch("pages", self.size * self._scan.record_bytes, _BYTE)
            into, self._free = self._free[:size], self._free[size:]
        self.groups[group] = np.ndarray(self.size, f"V{width}", into)
        numbers, counts, starts = self.numbers, self.counts, self.starts
        if chosen is not None and len(chosen) < len(numbers):
            numbers, counts, starts = numbers[chosen], counts[chosen], starts[chosen]
        self._scan.store.groups[group].read(
            numbers,
            counts,
            starts,
            np.ndarray(size, _BYTE, into),
            self._tally,
            keep=self._scan.admit(size, is_key),
        )

    def column(self, name: str) -> Array:
        """A scalar field of every row, whose group is loaded."""
        layout = self._layout
        if name in layout.stored:
            group, offset, _ = layout.stored[name][0]
            rows = self.groups[group]
            return np.ndarray(self.size, layout.dtype[name], rows, offset, rows.strides)
        return np.broadcast_to(layout.constant(name), self.size)
