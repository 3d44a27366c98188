"""Writes buckets of records as packed pages, with each column group in one stretch of the file."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.records.groups import LENGTH, group_table, stream_tables, tables_of
from elfs.records.layout import Layout
from elfs.records.store import BUCKET, COUNT, LIVE
from elfs.storage.extents import POINTER, scatter_extents, write_extents
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array, DType, as_bytes, running_total, scratch, starts_of
from elfs.support.resources import Progress, Resources

Take = Callable[[int], tuple[Array, Array | None]]
"""Gives the next so many records: an array, and which of its rows they are (None for all)."""


class Paging(NamedTuple):
    """How the records of a new file are to lie in pages."""

    layout: Layout
    page_size: int
    capacity: int
    """The most records in a page."""

    homes: Array | None
    """Where each bucket's primary page goes, if only extents are to be packed."""


class PageWriter:
    """Takes all the buckets of a new file, in order."""

    def __init__(
        self, writer: ContainerWriter, paging: Paging, total: int, resources: Resources
    ) -> None:
        layout, page_size, capacity, homes = paging
        self._homes = homes
        self._writer = writer
        self._layout = layout
        self._total = total
        self._page_size = page_size
        self._capacity = capacity
        self._step = max(1, resources.batch_bytes // sum(layout.widths))
        self._offsets = {
            group: writer.allocate_stretch(total * width)
            for group, width in enumerate(layout.widths)
            if homes is None and group not in layout.encodings
        }
        self._written = 0
        self._depths: list[Array] = []
        self._counts: list[Array] = []
        self._tables: dict[tuple[str, DType], bytearray] = {
            table: bytearray()
            for group in range(len(layout.groups))
            for table in tables_of(layout, LIVE, group)
        }
        """The rows of those that lead to the pages. An array a batch could be mostly overhead."""
        self._encoded_bytes = 0
        self._pieces: list[Array] = []

    def write(self, sizes: Array, take: Take, progress: Progress) -> None:
        """Write the next buckets, given how many records each holds."""
        depths, counts = paginate(sizes, self._capacity)
        homes = np.zeros(len(counts), np.int64)
        if self._homes is not None:
            own, self._homes = np.split(self._homes, [len(sizes)])
            homes[starts_of(depths)[depths > 0]] = own[depths > 0]
        self._depths.append(depths)
        self._counts.append(counts.astype(COUNT))
        before = running_total(counts)
        cuts = np.unique(before.searchsorted([*range(0, before[-1], self._step), before[-1]]))
        for first, last in pairwise(cuts.tolist()):
            records, rows = take(int(before[last] - before[first]))
            self._write_pages(records, rows, counts[first:last], homes[first:last])
            progress("Writing", self._written, self._total)

    def _write_pages(self, records: Array, rows: Array | None, counts: Array, homes: Array) -> None:
        layout, total = self._layout, len(records if rows is None else rows)
        if not self._pieces:
            self._pieces = [layout.pieces_from(records.dtype, n) for n in range(len(layout.groups))]
        for group, width in enumerate(layout.widths):
            packed = scratch("packed", total, np.dtype(f"V{width}"))
            kernels.copy_rows(records, packed, rows, self._pieces[group])
            data, lengths = as_bytes(packed), counts * width
            if group in layout.encodings:
                self._write_streams(group, data, counts)
                continue
            if self._homes is None:
                offset = self._offsets[group] + self._written * width
                pointers = write_extents(self._writer.device, offset, data, lengths)
            else:
                offsets = homes + self._capacity * sum(layout.widths[:group])
                extents = lengths[homes == 0]
                offsets[homes == 0] = self._writer.allocate(int(extents.sum())) + starts_of(extents)
                pointers = scatter_extents(self._writer.device, offsets, data, lengths)
            self._tables[group_table(LIVE, group), POINTER] += pointers.tobytes()
        self._written += total

    def _write_streams(self, group: int, data: Array, counts: Array) -> None:
        """Their sizes are not known beforehand, so they follow the stretches, batch by batch."""
        encoding, writer = self._layout.encodings[group], self._writer
        names = stream_tables(group_table(LIVE, group), encoding)
        for (stream, lengths), (name, lengths_name) in zip(
            encoding.encode(data, counts), names, strict=True
        ):
            pointers = np.zeros(len(counts), POINTER)
            if len(stream):
                offset, is_stored = writer.allocate(len(stream)), lengths > 0
                pointers[is_stored] = write_extents(
                    writer.device, offset, stream, lengths[is_stored]
                )
            self._tables[name, POINTER] += pointers.tobytes()
            self._tables[lengths_name, LENGTH] += lengths.astype(LENGTH).tobytes()
            self._encoded_bytes += len(stream)

    def finish(self) -> None:
        """Write the tables that lead to the pages."""
        writer, depths = self._writer, np.concatenate(self._depths)
        for (name, dtype), rows in self._tables.items():
            writer.write_table(name, dtype, [np.frombuffer(rows, np.uint8)])
        writer.write_table(f"{LIVE} counts", COUNT, self._counts)
        buckets = np.stack([starts_of(depths), depths, depths], axis=1)
        writer.write_table(f"{LIVE} buckets", BUCKET, [buckets.astype(BUCKET.base)])
        writer.state[LIVE] = {
            "layout": self._layout.to_state(),
            "count": self._total,
            "page_size": self._page_size,
            "page_capacity": self._capacity,
            "page_is_bucket": bool((depths == 1).all()),
        } | ({"encoded_bytes": self._encoded_bytes} if self._encoded_bytes else {})


def paginate(sizes: Array, capacity: int) -> tuple[Array, Array]:
    """The pages in each bucket, and the records in each page."""
    depths = -(-sizes // capacity)
    counts = np.full(depths.sum(), capacity)
    filled = depths > 0
    counts[depths.cumsum()[filled] - 1] = (sizes[filled] - 1) % capacity + 1
    return depths, counts
