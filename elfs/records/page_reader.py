"""Reads whole pages, for work that goes by page and not by window."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from elfs.arrays import Array, names_of, running_total, spread
from elfs.records.projection import Derived, Projection
from elfs.records.scan import RecordScan
from elfs.records.sources import ArrayBatch, Batch, Source
from elfs.records.store import RecordStore
from elfs.resources import Resources
from elfs.selection import Plan
from elfs.storage.pages import Tally


def page_spans(before: Array, most: int) -> list[slice]:
    """Runs of pages of about `most` records each, given the records before each page."""
    cuts = before.searchsorted(np.arange(0, before[-1], max(1, most)))
    return [slice(*span) for span in pairwise(np.unique([*cuts, len(before) - 1]).tolist())]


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

    def chains(self, buckets: Array) -> tuple[Array, Array]:
        """The pages of these buckets in turn, and the depth of each bucket."""
        firsts, depths, _ = self.store.buckets.take(buckets).astype(np.int64).T
        return spread(firsts, depths), depths

    def sizes(self, buckets: Array) -> Array:
        """The records in each bucket."""
        pages, depths = self.chains(buckets)
        return np.diff(self.store.records_before(pages)[running_total(depths)])

    def read(self, pages: Array) -> Array:
        """All the records of these pages."""
        if not len(pages):
            return np.empty(0, self.store.layout.dtype)
        scan = RecordScan(self.store, Plan.of(pages), {}, self._projection, 0, reuse=False)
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

    def batch(self, start: int, stop: int) -> Batch:
        first = int(self._before.searchsorted(start, "right")) - 1
        records = self._reader.read(self._pages[first : self._before.searchsorted(stop)])
        return ArrayBatch(records[start - self._before[first] :][: stop - start])
