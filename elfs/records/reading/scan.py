"""Reads, filters and assembles the records of planned pages.

A span of pages takes one pass. That filters the *edge* pages, which the plan does not know to lie
inside the window, and reads the groups without keys only for pages with a match. A filter that the
pass cannot judge, such as a test in Python, has the groups of its keys *held* in memory first.

What must hold:
- Rows number all the records of a span. Held rows of pages that were not needed are garbage, and
  are never among the matches.
- Held groups lie in this thread's scratch memory, so no result may be a view of them.
- The store's version is checked after each read, so that nothing read during a change is returned.
"""

from collections.abc import Sequence

import numpy as np

from elfs import kernels
from elfs.base.scan import Scan, changed_meanwhile
from elfs.geometry import Timer
from elfs.records.reading.passing import Caching, Passes, Rows
from elfs.records.reading.placing import Goal, Placing
from elfs.records.reading.projection import Projection
from elfs.records.reading.sieve import Filter, Sieve
from elfs.records.store import RecordStore
from elfs.selecting.selection import Plan
from elfs.sorting.in_memory import SortKey
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, DType, names_of, scratch
from elfs.support.resources import Resources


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
        self._sieve = sieve = Sieve(layout, wanted, plan.settled)
        if wanted.tests or not plan.placed.issuperset(sieve.bounds):
            self.plan = self.plan._replace(inside=np.zeros(len(self.plan.units), bool))
        self._projection, self._passes = projection, Passes(store, caching)
        groups = {*projection.groups, *sieve.groups}
        self.dtype = projection.dtype
        self.useful_bytes = projection.useful_bytes
        self.parts = len(groups)
        self.record_bytes = sum([layout.widths[group] for group in groups])

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        try:
            return self._read(self._rows(span), tally, out)
        finally:
            self.check_unchanged()

    def read_all(
        self, dtype: DType, order: Sequence[SortKey], resources: Resources, tally: Tally
    ) -> Array | None:
        rows, tied = self._rows(slice(0, len(self.plan.units))), self.plan.slice_tied
        if len(order) == 1 and tied is not None and tied.all():
            order = ()
        keys = self._projection.only(tuple(key.field for key in order))
        goal = Goal(self._projection.only(names_of(dtype)), self._sieve, keys, order)
        placing = Placing(rows, goal, self.store, self._passes, resources)
        try:
            return placing.read(tally) if placing.is_worth_while else None
        finally:
            self.check_unchanged()

    def count(self, span: slice, tally: Tally) -> int:
        try:
            rows = self._rows(span)
            tally.pages += (edges := len(rows.inside) - int(np.count_nonzero(rows.inside)))
            if not edges:
                return rows.size
            if self._sieve.is_plain:
                return self._passes.judge(rows, self._sieve.conditions, tally)
            return int(np.count_nonzero(self._sifted(self._passes, rows, (), tally)[1]))
        finally:
            self.check_unchanged()

    def matches(self, span: slice) -> Array:
        """A mask of the matching records among all those of the pages.

        Changes ask for this as they go, so it leaves nothing in the cache.
        """
        if not (rows := self._rows(span)).has_edges:
            return np.ones(rows.size, bool)
        return self._sifted(Passes(self.store, Caching()), rows, (), Tally())[1]

    def check_unchanged(self) -> None:
        """Raise if the store has changed since the scan was planned."""
        if self.store.version != self._version:
            raise changed_meanwhile() from None

    def predict(self, span: slice, timer: Timer) -> Tally:
        numbers, counts = self.plan.units[span], np.diff(self.before[span.start : span.stop + 1])
        tally = Tally(pages=len(numbers))
        for group in {*self._projection.groups, *self._sieve.groups}:
            chosen = slice(None) if group in self._projection.groups else ~self.plan.inside[span]
            tally.add(self.store.groups[group].predict(numbers[chosen], counts[chosen], timer))
        return tally

    def _rows(self, span: slice) -> Rows:
        before = self.before[span.start : span.stop + 1]
        return Rows(self.plan.units[span], before, self.plan.inside[span])

    def _read(self, rows: Rows, tally: Tally, out: Array | None) -> Array:
        tally.pages += len(rows.pages)
        projection, sieve, most = self._projection, self._sieve, rows.size
        held: dict[int, Array] = {}
        has_edges = rows.has_edges
        conditions = sieve.conditions if has_edges and sieve.is_plain else {}
        if has_edges and not sieve.is_plain and most:
            held, mask = self._sifted(self._passes, rows, projection.groups, tally)
            rows, most = rows._replace(mask=mask), int(np.count_nonzero(mask))
        records = np.empty(most, self.dtype) if out is None else out
        targets = projection, records, (sources := projection.sources_for(most))
        count = self._passes.copy(rows, targets, tally, held=held, conditions=conditions)
        if count < len(records):
            is_wasteful = out is None and count < most * 3 // 4
            records = kernels.take_rows(records[:count], None) if is_wasteful else records[:count]
        projection.derive(records, sources)
        return records

    def _sifted(
        self, passes: Passes, rows: Rows, wanted: Sequence[int], tally: Tally
    ) -> tuple[dict[int, Array], Array]:
        """The groups of the keys, which are whole only if they are `wanted`, and the matches."""
        widths, edges = self.store.layout.widths, rows._replace(order=(~rows.inside).nonzero()[0])
        held = {
            group: scratch(f"keys {at}", rows.size, np.dtype(f"V{widths[group]}"))
            for at, group in enumerate(self._sieve.groups)
        }
        for group, into in held.items():
            passes.hold(rows if group in wanted else edges, group, into, tally, is_key=True)
        return held, self._sieve.matches(held, rows.before, rows.inside)
