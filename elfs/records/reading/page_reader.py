"""Reads whole pages, for work that goes by page and not by window."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from elfs.records.derived import Derived
from elfs.records.reading.passing import Caching
from elfs.records.reading.projection import Projection
from elfs.records.reading.scan import RecordScan
from elfs.records.reading.sieve import Filter
from elfs.records.sources.base import ArrayBatch, Batch, Source, Span
from elfs.records.store import RecordStore, page_spans
from elfs.selecting.selection import Plan
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, names_of, running_total, spread
from elfs.support.resources import Resources


class PageReader:
    """Gives records with all the file's fields."""

    def __init__(
        self, store: RecordStore, derived: Mapping[str, Derived], resources: Resources
    ) -> None:
        self.store = store
        self._derived = derived
        self.batch = max(1, resources.batch_bytes // store.layout.dtype.itemsize)
        """How many records to handle at a time."""
        self._project()

    def _project(self) -> None:
        layout = self.store.layout
        self._projection = Projection(layout, self._derived, names_of(layout.dtype), {})
        self.keys = frozenset(
            name
            for name in names_of(layout.dtype)
            if not layout.dtype[name].shape and not layout.stored.get(name, [[0]])[0][0]
        )
        """The scalar fields that need at most the first group, among which are the axes."""
        self._keys = Projection(layout, self._derived, sorted(self.keys), {})

    def chains(self, buckets: Array) -> tuple[Array, Array]:
        """The pages of these buckets in turn, and the depth of each bucket."""
        firsts, depths, _ = self.store.buckets.take(buckets).astype(np.int64).T
        return spread(firsts, depths), depths

    def sizes(self, buckets: Array) -> Array:
        """The records in each bucket."""
        pages, depths = self.chains(buckets)
        return np.diff(self.store.records_before(pages)[running_total(depths)])

    def read(self, pages: Array, only_keys: bool = False) -> Array:
        """All the records of these pages."""
        projection = self._keys if only_keys else self._projection
        if not len(pages):
            return np.empty(0, projection.dtype)
        scan = RecordScan(self.store, Plan.of(pages), projection, Filter({}), Caching())
        return scan.read(slice(0, len(pages)), Tally())

    def batches(self, pages: Array) -> Iterator[Array]:
        """The records of these pages, a few pages at a time."""
        for span in page_spans(self.store.records_before(pages), self.batch):
            yield self.read(pages[span])


class PageSource(Source):
    """The records of some pages, as the source of a new file."""

    def __init__(self, reader: PageReader, pages: Array) -> None:
        self.dtype = reader.store.layout.dtype
        self._reader = reader
        self._pages = pages
        self._before = reader.store.records_before(pages)

    def __len__(self) -> int:
        return int(self._before[-1])

    def spans(self, size: int) -> Iterator[Span]:
        """Whole pages, so that none is read twice."""
        most = max(size // self.dtype.itemsize, self._reader.store.page_capacity)
        for pages in page_spans(self._before, most):
            yield int(self._before[pages.start]), int(self._before[pages.stop])

    def batch(self, start: int, stop: int) -> Batch:
        first = int(self._before.searchsorted(start, "right")) - 1
        skipped = start - int(self._before[first])
        pages = self._pages[first : self._before.searchsorted(stop)]
        return _PageBatch(self._reader, pages, slice(skipped, skipped + stop - start))


class _PageBatch(Batch):
    """Reads the wide groups only if it must."""

    def __init__(self, reader: PageReader, pages: Array, rows: slice) -> None:
        self._reader, self._pages, self._rows = reader, pages, rows
        self._read: dict[bool, Batch] = {}

    def _holding(self, fields: Sequence[str]) -> Batch:
        only_keys = False not in self._read and self._reader.keys.issuperset(fields)
        if only_keys not in self._read:
            records = self._reader.read(self._pages, only_keys)
            self._read[only_keys] = ArrayBatch(records[self._rows])
        return self._read[only_keys]

    def values(self, field: str) -> tuple[Array, int]:
        return self._holding([field]).values(field)

    def fill(self, records: Array, fields: Sequence[str]) -> None:
        self._holding(fields).fill(records, fields)
