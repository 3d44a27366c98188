"""Adds, changes, deletes and restores the records of an open file."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from elfs import kernels
from elfs.arrays import Array, Cursor, names_of, starts_of
from elfs.records.layout import field_pieces
from elfs.records.page_editor import PageEditor
from elfs.records.page_reader import page_spans
from elfs.records.placement import Placement, checked_buckets
from elfs.records.projection import Derived, keep_fields
from elfs.records.scan import RecordScan
from elfs.records.spool import Spool
from elfs.records.store import RecordStore
from elfs.resources import Resources
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey
from elfs.storage.writer import ContainerWriter

_BUCKET = "\0bucket"
NO_BUCKETS = np.empty(0, np.int64)

Matches = tuple[RecordScan, Array]
"""A scan for a window's records, and the buckets that it covers."""


class Editor:
    """Keeps the pages, the placement and the lists of values in step. Serves as `Buckets`."""

    def __init__(
        self,
        store: RecordStore,
        writer: ContainerWriter,
        placement: Placement,
        derived: Mapping[str, Derived],
        listed: Collection[str],
        split_policy: Any,
        resources: Resources,
        folder: str | None,
    ) -> None:
        self.pages = PageEditor(store, writer, derived, resources)
        self.capacity = store.page_capacity
        self.split_policy = split_policy
        self._dtype = store.layout.dtype
        self._writer = writer
        self._placement = placement
        self._listed = listed
        self._resources = resources
        self._folder = folder
        self.pending = self.spool()
        """Records that have been added, but not yet placed."""
        self.pages.ensure_buckets(placement.bucket_count)

    def spool(self, batches: Iterable[Array] = ()) -> Spool:
        """Set records aside."""
        spool = Spool(self._dtype, self._resources, self._folder)
        for batch in batches:
            spool.append(batch)
        return spool

    def place_pending(self) -> None:
        """Store the records that have been added."""
        if len(self.pending):
            self.settle(self.insert(self.pending), NO_BUCKETS)

    def settle(self, grown: Array, shrunk: Array) -> None:
        """Let the placement adapt to a change."""
        self._placement.rebalance(self, grown, shrunk)
        self.pages.ensure_buckets(self._placement.bucket_count)

    def sizes(self, buckets: Array) -> Array:
        """The records in each bucket."""
        self.pages.ensure_buckets(self._placement.bucket_count)
        return self.pages.sizes(buckets)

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
        grown = [NO_BUCKETS]
        for buckets, batch in self._by_bucket(records):
            self.pages.ensure_buckets(self._placement.bucket_count)
            self.pages.append(buckets, batch)
            self.list_values(batch)
            grown.append(np.unique(buckets))
        records.close()
        return np.unique(np.concatenate(grown))

    def _by_bucket(self, records: Spool) -> Iterator[tuple[Array, Array]]:
        """Many records are sorted first, or each batch would rewrite a page of every bucket."""
        if len(records) <= self.pages.batch:
            yield from ((self._admit(batch), batch) for batch in records)
            return
        names = names_of(self._dtype)
        dtype = np.dtype([*((name, self._dtype[name]) for name in names), (_BUCKET, "u4")])
        pieces = field_pieces(self._dtype, dtype, names)

        def labelled(batch: Array) -> Array:
            result = np.empty(len(batch), dtype)
            kernels.copy_rows(batch, result, None, pieces)
            result[_BUCKET] = self._admit(batch)
            return result

        sorter = Sorter(dtype, [SortKey(_BUCKET)], self._resources, self._folder)
        with closing(sorter.sort(map(labelled, records), len(records))) as ordered:
            cursor = Cursor(ordered, dtype)
            while len(batch := cursor.take(self.pages.batch)):
                yield batch[_BUCKET].astype(np.int64), keep_fields(batch, self._dtype)

    def _admit(self, records: Array) -> Array:
        return checked_buckets(
            self._placement, self._placement.admit(records), "admit", len(records)
        )

    def list_values(self, records: Array) -> None:
        """Keep the lists of distinct values complete."""
        for name in self._listed:
            known = self._writer.table(f"values of {name}", self._dtype[name]).read()
            values = np.union1d(known, records[name])
            if len(values) > len(known):
                self._writer.write_table(f"values of {name}", self._dtype[name], [values])

    def remove(self, matches: Matches, receive: Callable[[Array], object]) -> Array:
        """Take records out of their buckets; return the buckets that may have shrunk."""

        def leave(batch: Array) -> None:
            self._placement.removed(batch)
            receive(batch)

        return remove_matches(self.pages, matches, leave)

    def overwrite(self, matches: Matches, replacements: Spool, fields: Collection[str]) -> None:
        """Replace the matches, in order, with records that differ in no axis."""
        for batch in replacements:
            self.pages.make_room_for(batch)
            self.list_values(batch)
        cursor = Cursor(replacements, self._dtype)
        opaque = f"V{self._dtype.itemsize}"
        for numbers, counts, records, mask in matching_pages(self.pages, matches[0]):
            records.view(opaque)[mask] = cursor.take(int(mask.sum())).view(opaque)
            self.pages.write(numbers, counts, records, fields=fields)
        replacements.close()


def matching_pages(
    pages: PageEditor, scan: RecordScan
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For pages with a match, a few at a time: numbers, counts, all records, and which match."""
    for span in page_spans(scan.before, pages.batch):
        mask, counts = scan.matches(span), np.diff(scan.before[span.start : span.stop + 1])
        hit = np.logical_or.reduceat(mask, starts_of(counts))
        if hit.any():
            numbers = scan.plan.units[span][hit]
            yield numbers, counts[hit], pages.read(numbers), mask[hit.repeat(counts)]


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
    return buckets
