"""Adds, changes, deletes and restores the records of an open file."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from elfs import kernels
from elfs.records.access import RecordAccess
from elfs.records.changing.insertion import Insertion
from elfs.records.changing.page_editor import PageEditor
from elfs.records.loading.bucket_sorter import beside_tables
from elfs.records.placement import Placement, checked_buckets
from elfs.records.reading.page_reader import PageSource
from elfs.records.reading.projection import Projection
from elfs.records.reading.scan import RecordScan
from elfs.records.sources.base import Source, SpooledSource
from elfs.records.sources.spool import Spool
from elfs.records.sources.survey import Survey
from elfs.records.store import page_spans
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array, Cursor, DType, names_of, starts_of
from elfs.support.resources import Progress, no_progress

_FEWEST_SURVEYED = 16  # Pages of new records.
NO_BUCKETS = np.empty(0, np.int64)

Matches = tuple[RecordScan, Array]
"""A scan for a window's records, and the buckets that it covers."""


class Editor:
    """Keeps the pages, the placement and the lists of values in step. Serves as `StoredBuckets`."""

    def __init__(
        self, file: RecordAccess, writer: ContainerWriter, placement: Placement, split_policy: Any
    ) -> None:
        self.pages = PageEditor(file.store, writer, file.derived, file.resources)
        self.capacity, self.split_policy = file.store.page_capacity, split_policy
        self.writer, self.resources, self.axes = writer, file.resources, writer.state["axes"]
        self._dtype, self._placement = file.record_dtype, placement
        self._rules, self._listed = file.rules, file.listed.keys()
        self._folder = os.path.dirname(writer.device.path) or None
        self.pending = self.spool()
        """Records that have been added, but not yet placed."""

    def spool(self, batches: Iterable[Array] = (), dtype: DType | None = None) -> Spool:
        """Set records aside, which have the file's type unless another is given."""
        spool = Spool(dtype or self._dtype, self.resources, self._folder)
        for batch in batches:
            spool.append(batch)
        return spool

    def place_pending(self) -> None:
        """Store the records that have been added."""
        if len(self.pending):
            self.settle(self.add(self.pending), NO_BUCKETS)

    def is_many(self, count: int) -> bool:
        """Whether so many new records are worth a survey."""
        return count >= _FEWEST_SURVEYED * self.capacity

    def survey(self, source: Source, progress: Progress = no_progress) -> Survey:
        """Look at records that have the file's fields. This changes nothing."""
        return Survey(
            source, self.axes, self._rules, self.resources, folder=self._folder, progress=progress
        )

    def add(self, records: Spool) -> Array:
        """As `insert`, but the placement may prepare for many."""
        if not self.is_many(len(records)):
            return self.insert(records)
        with closing(SpooledSource(records)) as source:
            return self.load(self.survey(source))

    def load(self, survey: Survey, progress: Progress = no_progress) -> Array:
        """Store surveyed records in buckets made for them; return the buckets that grew."""
        for name, element in self.pages.store.layout.constants.items():
            if survey.constants.get(name) != element:
                self.pages.start_storing(name)
        for name, distribution in survey.listed.items():
            self._list(name, distribution.counted()[0])
        return self._pour(survey.source, self._placement.prepare_for(survey, self), progress)

    def _pour(self, source: Source, displaced: Array, progress: Progress) -> Array:
        self.pages.ensure_buckets(self._placement.bucket_count)
        pages = self.pages.detach(displaced)
        resources = beside_tables(self.resources, len(pages) + 2 * len(source) // self.capacity)
        insertion = Insertion(self.pages, self._placement, self.axes, resources, self._folder)
        grown = insertion.run(source, PageSource(self.pages, pages), progress)
        self.pages.discard(pages)
        return grown

    def settle(self, grown: Array, shrunk: Array) -> None:
        """Let the placement adapt to a change."""
        self._placement.rebalance(self, grown, shrunk)
        self.pages.ensure_buckets(self._placement.bucket_count)
        self.pages.release_retired()

    def sizes(self, buckets: Array) -> Array:
        """The records in each bucket."""
        self.pages.ensure_buckets(self._placement.bucket_count)
        return self.pages.sizes(buckets)

    def source(self, buckets: Array) -> Source:
        """The records of these buckets, which stay where they are."""
        self.pages.ensure_buckets(self._placement.bucket_count)
        return PageSource(self.pages, self.pages.chains(buckets)[0])

    def extract(self, buckets: Array) -> Spool:
        """Empty these buckets, and return their records."""
        self.pages.ensure_buckets(self._placement.bucket_count)
        spool = self.spool()
        for batch in self.pages.batches(self.pages.chains(buckets)[0]):
            self._placement.removed(batch)
            spool.append(batch)
        self.pages.clear(buckets)
        return spool

    def insert(self, records: Spool) -> Array:
        """Move records from a spool to their buckets; return the buckets that grew."""
        with closing(SpooledSource(records)) as source:
            if not len(records):
                return NO_BUCKETS
            if len(records) > self.pages.batch:
                for batch in records:
                    self._make_room_for(batch)
                return self._pour(source, NO_BUCKETS, no_progress)
            batch = records.read(0, len(records))
        buckets = self._placement.admit(batch)
        buckets = checked_buckets(self._placement, buckets, "admit", len(batch))
        self.pages.ensure_buckets(self._placement.bucket_count)
        self._make_room_for(batch)
        self.pages.append(buckets, batch)
        return np.unique(buckets)

    def _make_room_for(self, records: Array) -> None:
        self.pages.make_room_for(records)
        for name in self._listed & set(names_of(records.dtype)):
            self._list(name, records[name])

    def _list(self, name: str, values: Array) -> None:
        """Keep a list of distinct values complete."""
        known = self.writer.table(f"values of {name}", self._dtype[name]).read()
        values = np.union1d(known, values)
        if len(values) > len(known):
            self.writer.write_table(f"values of {name}", self._dtype[name], [values])

    def remove(self, matches: Matches, receive: Callable[[Array], object]) -> Array:
        """Take records out of their buckets; return the buckets that may have shrunk."""

        def leave(batch: Array) -> None:
            self._placement.removed(batch)
            receive(batch)

        return remove_matches(self.pages, matches, leave)

    def overwrite(
        self, matches: Matches, values: Spool, is_shared: bool, kept: Mapping[str, Sequence[Array]]
    ) -> None:
        """Set fields of the matches, none an axis, to each of `values` in turn or all to the one.

        `kept` has the indices of the elements that are set, for each field that is trimmed.
        """
        for batch in values:
            self._make_room_for(batch)
        layout, cursor = self.pages.store.layout, Cursor(values, values.dtype)
        projection = Projection(layout, {}, names_of(values.dtype), kept)
        step = max(
            1,
            self.resources.batch_bytes
            // max(1, *(layout.widths[g] for g in (0, *projection.groups)), values.dtype.itemsize),
        )
        for numbers, counts, mask in hit_pages(matches[0], step) if projection.groups else ():
            rows = mask.nonzero()[0]
            new = (
                np.broadcast_to(values.read(0, 1), len(rows))
                if is_shared
                else cursor.take(len(rows))
            )
            self.pages.patch(numbers, counts, rows, new, projection)
        self.pages.release_retired()
        values.close()


def hit_pages(scan: RecordScan, step: int) -> Iterator[tuple[Array, Array, Array]]:
    """The pages with a match, about `step` records at a time: numbers, counts, and which match."""
    for span in page_spans(scan.before, step):
        mask, counts = scan.matches(span), np.diff(scan.before[span.start : span.stop + 1])
        hit = np.logical_or.reduceat(mask, starts_of(counts))
        if hit.any():
            yield scan.plan.units[span][hit], counts[hit], mask[hit.repeat(counts)]


def matching_pages(
    pages: PageEditor, scan: RecordScan
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For pages with a match, a few at a time: numbers, counts, all records, and which match."""
    for numbers, counts, mask in hit_pages(scan, pages.batch):
        yield numbers, counts, pages.read(numbers), mask


def remove_matches(
    pages: PageEditor, matches: Matches, receive: Callable[[Array], object]
) -> Array:
    """Take the matches out of a store; return the buckets that may have shrunk."""
    scan, buckets = matches
    for numbers, counts, records, mask in matching_pages(pages, scan):
        receive(kernels.take_rows(records, mask.nonzero()[0]))
        left = np.add.reduceat(~mask, starts_of(counts), dtype=np.int64)
        pages.write(numbers, left, records, (~mask).nonzero()[0])
    pages.drop_empty_pages(buckets)
    pages.release_retired()
    return buckets
