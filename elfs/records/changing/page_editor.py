"""Rewrites pages and lengthens chains. It knows nothing of keys."""

from collections.abc import Iterable, Mapping

import numpy as np

from elfs import kernels
from elfs.kernels.fields import field_pieces
from elfs.records.derived import Derived
from elfs.records.encodings import Packed
from elfs.records.groups import tables_of
from elfs.records.loading.page_writer import Take, paginate
from elfs.records.reading.page_reader import PageReader
from elfs.records.reading.projection import Projection
from elfs.records.sources.survey import is_constant
from elfs.records.store import BUCKET, COUNT, RecordStore, page_spans
from elfs.storage.extents import POINTER, write_extents
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import (
    Array,
    Cursor,
    DType,
    as_bytes,
    names_of,
    running_total,
    spread,
    starts_of,
)
from elfs.support.resources import Resources

_TOLERABLE_FREE = 1 / 8
_EXTENTS_AT_ONCE = 1 << 16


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
        self._reserved: dict[int, int] = {}
        """For each group, where its next page goes, while `reserve` holds."""
        self._reserved_records = 0
        self._retired: list[tuple[Array, Array]] = []
        self._retired_count = 0
        self._take_up_layout()

    def _take_up_layout(self) -> None:
        numbers = range(len(self.store.layout.groups))
        self._project()
        self._pieces: dict[DType, list[Array]] = {}
        tables = (tables_of(self.store.layout, self.store.name, group) for group in numbers)
        self._groups = [[self._writer.table(*table) for table in own] for own in tables]
        """For each, its pointers; or the pointers and lengths of each of its streams in turn."""
        self._page_tables = [table for own in self._groups for table in own]

    def ensure_buckets(self, count: int) -> None:
        """Add empty buckets until there are so many."""
        self.store.state["page_is_bucket"] = False
        self._buckets.resize(max(count, len(self._buckets)))

    def append(self, buckets: Array, records: Array) -> None:
        """Add each record to the end of its bucket, filling up the last page first."""
        touched, sizes = np.unique(buckets, return_counts=True)
        rows = Cursor([buckets.argsort(kind="stable")], np.dtype(np.intp))
        self.extend(touched, sizes, lambda count: (records, rows.take(count)))

    def reserve(self, buckets: Array, count: int) -> None:
        """Before `extend` adds so many records to these buckets, give each group one stretch.

        A file that has much free space fills that instead.
        """
        layout, used = self.store.layout, self._writer.used()
        if used - self.store.stored_bytes() <= used * _TOLERABLE_FREE:
            self._reserved_records = count = count + int(self.unfilled(buckets).sum())
            self._reserved = {
                group: self._writer.allocate(count * width)
                for group, width in enumerate(layout.widths)
                if group not in layout.encodings
            }

    def extend(self, buckets: Array, sizes: Array, take: Take) -> None:
        """Add so many records to each bucket in turn. They need only the stored fields."""
        for start in range(0, len(buckets), _EXTENTS_AT_ONCE // 8):
            some = slice(start, start + _EXTENTS_AT_ONCE // 8)
            self._extend(buckets[some], sizes[some], take)

    def _extend(self, buckets: Array, sizes: Array, take: Take) -> None:
        held = self.unfilled(buckets)
        kept = self._buckets.take(buckets)[:, 1].astype(np.int64) - (held > 0)
        added, counts = paginate(held + sizes, self.store.page_capacity)
        pages = spread(self._deepen(buckets, kept + added) + kept, added)
        for span in page_spans(running_total(counts), 2 * self.batch):
            old = self._counts.take(pages[span]).astype(np.int64)
            records, rows = take(int(counts[span].sum() - old.sum()))
            if old.any():
                records, rows = self._after_stored(pages[span], old, counts[span], records, rows)
            self.write(pages[span], counts[span], records, rows)

    def unfilled(self, buckets: Array) -> Array:
        """The records in each bucket's last page, if that has room for more."""
        firsts, depths, _ = self._buckets.take(buckets).astype(np.int64).T
        counts = np.zeros(len(buckets), np.int64)
        counts[depths > 0] = self._counts.take((firsts + depths - 1)[depths > 0])
        return counts * (counts < self.store.page_capacity)

    def _after_stored(
        self, pages: Array, old: Array, counts: Array, records: Array, rows: Array | None
    ) -> tuple[Array, Array]:
        """The stored records and the new, and their order when each page keeps its own first."""
        stored, both = self.read(pages[old > 0]), np.empty(counts.sum(), records.dtype)
        pieces = field_pieces(stored.dtype, both.dtype, list(self.store.layout.stored))
        kernels.copy_rows(stored, both[: len(stored)], None, pieces)
        kernels.take_rows(records, rows, both[len(stored) :])
        starts = np.stack([starts_of(old), len(stored) + starts_of(counts - old)], axis=1)
        return both, spread(starts.ravel(), np.stack([old, counts - old], axis=1).ravel())

    def write(self, pages: Array, counts: Array, records: Array, rows: Array | None = None) -> None:
        """Replace pages with so many of `records[rows]` each.

        Pages left empty must then go through `drop_empty_pages`.
        """
        layout, old = self.store.layout, self._counts.take(pages).astype(np.int64)
        self._retire_plain(range(len(layout.groups)), pages[old > 0], old[old > 0])
        filled, sizes = pages[counts > 0], counts[counts > 0]
        for group in range(len(layout.groups)) if len(filled) else ():
            self._store_group(group, filled, sizes, self._packed(group, sizes, records, rows))
        if len(emptied := pages[counts == 0]):
            nothing = np.empty(0, np.uint8), np.zeros(len(emptied), np.int64)
            for group, encoding in layout.encodings.items():
                for number in range(encoding.streams):
                    self.replace_stream(group, number, emptied, nothing)
        if self._reserved:
            self._reserved_records -= int(counts.sum())
            if not self._reserved_records:
                self._reserved = {}
        self._counts.put(pages, counts)
        self.store.state["count"] += int(counts.sum() - old.sum())

    def patch(
        self, pages: Array, counts: Array, rows: Array, values: Array, projection: Projection
    ) -> None:
        """Give some rows of these pages new values. Only the groups of those are touched."""
        for group, pieces in projection.copies.items():
            packed = self.store.groups[group].read(pages, counts)
            chosen = packed if len(rows) == len(packed) else kernels.take_rows(packed, rows)
            kernels.copy_rows(values, chosen, None, pieces.reshape(-1, 3)[:, [1, 0, 2]].ravel())
            if chosen is not packed:
                packed[rows] = chosen
            self.replace_group(group, pages, counts, as_bytes(packed))

    def replace_group(self, group: int, pages: Array, counts: Array, data: Array) -> None:
        """Give some pages new bytes in one group."""
        self._retire_plain([group], pages, counts)
        self._store_group(group, pages, counts, data)

    def _retire_plain(self, groups: Iterable[int], pages: Array, counts: Array) -> None:
        layout = self.store.layout
        if len(pages) and (plain := [group for group in groups if group not in layout.encodings]):
            pointers = np.concatenate([self._groups[group][0].take(pages) for group in plain])
            self._retire(pointers, np.outer([layout.widths[g] for g in plain], counts).ravel())

    def _retire(self, pointers: Array, lengths: Array) -> None:
        """Committed extents cannot be used again yet. They wait here, to merge with neighbours."""
        is_fresh = pointers[:, 0] >= self._writer.size
        if is_fresh.any():
            self._writer.release(pointers[is_fresh], lengths[is_fresh])
        if not is_fresh.all():
            self._retired.append((pointers[~is_fresh], lengths[~is_fresh]))
            self._retired_count += len(lengths)
        if self._retired_count > _EXTENTS_AT_ONCE:
            self.release_retired()

    def release_retired(self) -> None:
        """Give back the room of replaced pages. Every change must end with this."""
        if self._retired:
            self._writer.release(*map(np.concatenate, zip(*self._retired, strict=True)))
        self._retired, self._retired_count = [], 0

    def clear(self, buckets: Array) -> None:
        """Empty these buckets."""
        self.discard(self.chains(buckets)[0])
        self._buckets.edit(buckets)[buckets, 1] = 0

    def detach(self, buckets: Array) -> Array:
        """Empty these buckets, but leave their pages to be read, by any thread, until `discard`."""
        pages, depths = self.chains(buckets)
        for table in self._page_tables:
            table.view(pages)
        self._buckets.put(buckets[depths > 0], 0)
        return pages

    def discard(self, pages: Array) -> None:
        """Give up pages that are in no chain."""
        step, nothing = max(1, _EXTENTS_AT_ONCE // len(self._page_tables)), self.read(pages[:0])
        for start in range(0, len(pages), step):
            self.write(some := pages[start : start + step], np.zeros_like(some), nothing)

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
            is_given = name in names_of(records.dtype) and records[name].size
            if is_given and not is_constant(np.ascontiguousarray(records[name]), element):
                self.start_storing(name)

    def start_storing(self, name: str) -> None:
        """Write out a field that has been constant so far."""
        store, old = self.store, self.store.layout
        store.state["layout"] = old.storing(name).to_state()
        new_groups = range(len(old.groups), len(old.storing(name).groups))
        for group in new_groups:
            for table, dtype in tables_of(old.storing(name), store.name, group):
                self._writer.write_table(table, dtype, [])
                self._writer.write_table(table, dtype, [np.zeros(len(self._counts), dtype)])
        store.load_layout()
        self._take_up_layout()
        template = np.zeros(1, old.dtype)
        template[name] = old.constant(name)
        pages = np.flatnonzero(self._counts.read())
        before = store.records_before(pages)
        for span in page_spans(before, self.batch):
            counts = np.diff(before[span.start : span.stop + 1])
            rows = np.zeros(counts.sum(), np.int64)
            for group in new_groups:
                data = self._packed(group, counts, template, rows)
                self._store_group(group, pages[span], counts, data)

    def _packed(self, group: int, counts: Array, records: Array, rows: Array | None) -> Array:
        packed = np.empty(counts.sum(), f"V{self.store.layout.widths[group]}")
        kernels.copy_rows(records, packed, rows, self._pieces_from(records.dtype)[group])
        return as_bytes(packed)

    def _store_group(self, group: int, pages: Array, counts: Array, data: Array) -> None:
        layout = self.store.layout
        if group in layout.encodings:
            for number, stream in enumerate(layout.encodings[group].encode(data, counts)):
                self.replace_stream(group, number, pages, stream)
            return
        lengths = counts * layout.widths[group]
        if self._reserved:
            pointers = write_extents(self._writer.device, self._reserved[group], data, lengths)
            self._reserved[group] += len(data)
        else:
            pointers = self._writer.store(data, lengths)
        self._groups[group][0].put(pages, pointers)

    def replace_stream(self, group: int, number: int, pages: Array, stream: Packed) -> None:
        """In one stream of an encoded group, replace the extents that have changed."""
        (data, lengths), (pointers, stored) = stream, self._groups[group][2 * number :][:2]
        old, old_lengths = pointers.take(pages), stored.take(pages).astype(np.int64)
        checksums = kernels.checksum_ranges(data, starts_of(lengths), lengths)
        is_changed = (lengths != old_lengths) | ((checksums != old[:, 1]) & (lengths > 0))
        if not is_changed.any():
            return
        outdated, fresh = is_changed & (old_lengths > 0), is_changed & (lengths > 0)
        if outdated.any():
            self._retire(old[outdated], old_lengths[outdated])
        new, state = np.zeros(len(pages), POINTER), self.store.state
        data = data if is_changed.all() else data[is_changed.repeat(lengths)]
        new[fresh] = self._writer.store(data, lengths[fresh])
        pointers.put(pages[is_changed], new[is_changed])
        stored.put(pages[is_changed], lengths[is_changed])
        state["encoded_bytes"] = state.get("encoded_bytes", 0) + int((lengths - old_lengths).sum())

    def _pieces_from(self, dtype: DType) -> list[Array]:
        if dtype not in self._pieces:
            layout = self.store.layout
            self._pieces[dtype] = [layout.pieces_from(dtype, n) for n in range(len(layout.groups))]
        return self._pieces[dtype]

    def _deepen(self, buckets: Array, depths: Array) -> Array:
        """Set depths; return first pages. A chain that outgrows its numbers gets twice as many."""
        firsts, old, rooms = self._buckets.take(buckets).astype(np.int64).T
        moving = depths > rooms
        if moving.any():
            rooms[moving] = np.maximum(depths, 2 * rooms)[moving]
            starts = len(self._counts) + starts_of(rooms[moving])
            total = len(self._counts) + int(rooms[moving].sum())
            for table in (self._counts, *self._page_tables):
                table.resize(total)
            self._move(spread(firsts[moving], old[moving]), spread(starts, old[moving]))
            firsts[moving] = starts
        self._buckets.put(buckets, np.stack([firsts, depths, rooms], axis=1))
        return np.asarray(firsts)

    def _move(self, sources: Array, targets: Array) -> None:
        for table in (self._counts, *self._page_tables):
            rows = table.take(sources)
            table.put(sources, 0)
            table.put(targets, rows)
