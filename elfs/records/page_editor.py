"""Rewrites pages and lengthens chains. It knows nothing of keys."""

from collections.abc import Iterable, Mapping

import numpy as np

from elfs import kernels
from elfs.arrays import Array, as_bytes, join, running_total, spread, starts_of
from elfs.records.layout import Layout
from elfs.records.page_reader import PageReader, page_spans
from elfs.records.page_writer import paginate
from elfs.records.projection import Derived
from elfs.records.store import BUCKET, COUNT, RecordStore, group_table
from elfs.records.survey import is_constant
from elfs.resources import Resources
from elfs.storage.extents import POINTER
from elfs.storage.writer import ContainerWriter


def create_store(writer: ContainerWriter, name: str, layout: Layout, like: RecordStore) -> None:
    """Add an empty store of one bucket to a container."""
    writer.write_table(f"{name} buckets", BUCKET, [np.zeros(1, BUCKET)])
    writer.write_table(f"{name} counts", COUNT, [])
    for number in range(len(layout.groups)):
        writer.write_table(group_table(name, number), POINTER, [])
    writer.state[name] = {"layout": layout.to_state(), "count": 0}
    writer.state[name] |= {"page_size": like.page_size, "page_capacity": like.page_capacity}


class PageEditor(PageReader):
    """Changes one store. Records pass in and out with all the file's fields."""

    def __init__(
        self,
        store: RecordStore,
        writer: ContainerWriter,
        derived: Mapping[str, Derived],
        resources: Resources,
    ) -> None:
        super().__init__(store, derived, resources)
        self._writer = writer
        self._buckets = writer.table(f"{store.name} buckets", BUCKET)
        self._counts = writer.table(f"{store.name} counts", COUNT)
        self._take_up_layout()

    def _take_up_layout(self) -> None:
        layout, numbers = self.store.layout, range(len(self.store.layout.groups))
        self._project()
        self._pieces = [layout.pieces_from(layout.dtype, group) for group in numbers]
        self._pointers = [
            self._writer.table(group_table(self.store.name, group), POINTER) for group in numbers
        ]

    def ensure_buckets(self, count: int) -> None:
        """Add empty buckets until there are so many."""
        self.store.state["page_is_bucket"] = False
        self._buckets.resize(max(count, len(self._buckets)))

    def append(self, buckets: Array, records: Array) -> None:
        """Add each record to the end of its bucket, filling up the last page first."""
        self.make_room_for(records)
        touched, places = np.unique(buckets, return_inverse=True)
        firsts, depths, _ = self._buckets.take(touched).astype(np.int64).T
        last_counts = np.zeros(len(touched), np.int64)
        last_counts[depths > 0] = self._counts.take((firsts + depths - 1)[depths > 0])
        last_counts[last_counts >= self.store.page_capacity] = 0
        kept = depths - (last_counts > 0)
        sizes = last_counts + np.bincount(places)
        added, counts = paginate(sizes, self.store.page_capacity)
        firsts = self._deepen(touched, kept + added)
        order = places.argsort(kind="stable")
        new_before, pages_before = running_total(sizes - last_counts), running_total(added)
        for span in page_spans(running_total(sizes), 2 * self.batch):
            ends = firsts[span] + kept[span]
            rows = order[new_before[span.start] : new_before[span.stop]]
            parts = [self.read(ends[last_counts[span] > 0]), kernels.take_rows(records, rows)]
            owners = [np.arange(span.start, span.stop).repeat(last_counts[span]), places[rows]]
            self.write(
                spread(ends, added[span]),
                counts[pages_before[span.start] : pages_before[span.stop]],
                join(parts, records.dtype),
                np.concatenate(owners).argsort(kind="stable"),
            )

    def write(
        self,
        pages: Array,
        counts: Array,
        records: Array,
        rows: Array | None = None,
        fields: Iterable[str] | None = None,
    ) -> None:
        """Replace pages with so many of `records[rows]` each. If only some `fields` have changed,
        only their groups are written. Pages left empty must then go through `drop_empty_pages`.
        """
        layout, old = self.store.layout, self._counts.take(pages).astype(np.int64)
        groups: Iterable[int] = range(len(layout.groups))
        if fields is not None:
            groups = {home[0] for name in fields for home in layout.stored.get(name, [])}
        for group in groups:
            width = layout.widths[group]
            self._writer.release(self._pointers[group].take(pages[old > 0]), old[old > 0] * width)
            self._store_group(group, pages[counts > 0], counts[counts > 0], records, rows)
        self._counts.put(pages, counts)
        self.store.state["count"] += int(counts.sum() - old.sum())

    def clear(self, buckets: Array) -> None:
        """Empty these buckets."""
        pages, _ = self.chains(buckets)
        self.write(pages, np.zeros_like(pages), self.read(pages[:0]))
        self._buckets.edit(buckets)[buckets, 1] = 0

    def drop_empty_pages(self, buckets: Array) -> None:
        """Close up the chains of these buckets."""
        pages, depths = self.chains(buckets)
        filled = self._counts.take(pages) > 0
        if not filled.all():
            depths = np.diff(running_total(filled)[running_total(depths)])
            table = self._buckets.edit(buckets)
            self._move(pages[filled], spread(table[buckets, 0].astype(np.int64), depths))
            table[buckets, 1] = depths

    def make_room_for(self, records: Array) -> None:
        """Start to store any constant field that these records would change."""
        for name, element in self.store.layout.constants.items():
            if not is_constant(np.ascontiguousarray(records[name]), element):
                self._start_storing(name)

    def _start_storing(self, name: str) -> None:
        store, old = self.store, self.store.layout
        store.state["layout"] = old.storing(name).to_state()
        new_groups = range(len(old.groups), len(old.storing(name).groups))
        for group in new_groups:
            empty = np.zeros(len(self._counts), POINTER)
            self._writer.write_table(group_table(store.name, group), POINTER, [])
            self._writer.write_table(group_table(store.name, group), POINTER, [empty])
        store.load_layout()
        self._take_up_layout()
        template = np.zeros(1, old.dtype)
        template[name] = old.constant(name)
        pages = np.flatnonzero(self._counts.read())
        before = store.records_before(pages)
        for span in page_spans(before, self.batch):
            counts = np.diff(before[span.start : span.stop + 1])
            for group in new_groups:
                self._store_group(
                    group, pages[span], counts, template, np.zeros(counts.sum(), np.int64)
                )

    def _store_group(
        self, group: int, pages: Array, counts: Array, records: Array, rows: Array | None
    ) -> None:
        width = self.store.layout.widths[group]
        packed = np.empty(counts.sum(), f"V{width}")
        kernels.copy_rows(records, packed, rows, self._pieces[group])
        self._pointers[group].put(pages, self._writer.store(as_bytes(packed), counts * width))

    def _deepen(self, buckets: Array, depths: Array) -> Array:
        """Set depths; return first pages. A chain that outgrows its numbers gets twice as many."""
        firsts, old, rooms = self._buckets.take(buckets).astype(np.int64).T
        moving = depths > rooms
        if moving.any():
            rooms[moving] = np.maximum(depths, 2 * rooms)[moving]
            starts = len(self._counts) + starts_of(rooms[moving])
            total = len(self._counts) + int(rooms[moving].sum())
            for table in (self._counts, *self._pointers):
                table.resize(total)
            self._move(spread(firsts[moving], old[moving]), spread(starts, old[moving]))
            firsts[moving] = starts
        self._buckets.put(buckets, np.stack([firsts, depths, rooms], axis=1))
        return np.asarray(firsts)

    def _move(self, sources: Array, targets: Array) -> None:
        for table in (self._counts, *self._pointers):
            rows = table.take(sources)
            table.put(sources, 0)
            table.put(targets, rows)
