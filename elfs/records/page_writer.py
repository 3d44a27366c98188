"""Writes buckets of records as packed pages, with each column group in one stretch of the file."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from elfs import kernels
from elfs.arrays import Array, as_bytes, running_total, scratch, starts_of
from elfs.records.layout import Layout
from elfs.records.store import BUCKET, COUNT, LIVE, group_table
from elfs.resources import Progress, Resources
from elfs.storage.extents import POINTER, write_extents
from elfs.storage.writer import ContainerWriter

Take = Callable[[int], tuple[Array, Array | None]]
"""Gives the next so many records: an array, and which of its rows they are (None for all)."""


class PageWriter:
    """Takes all the buckets of a new file, in order."""

    def __init__(
        self,
        writer: ContainerWriter,
        layout: Layout,
        total: int,
        page_size: int,
        capacity: int,
        resources: Resources,
    ) -> None:
        self._writer = writer
        self._layout = layout
        self._total = total
        self._page_size = page_size
        self._capacity = capacity
        self._step = max(1, resources.batch_bytes // sum(layout.widths))
        self._offsets = [writer.allocate_stretch(total * width) for width in layout.widths]
        self._written = 0
        self._depths: list[Array] = []
        self._counts: list[Array] = []
        self._pointers: list[list[Array]] = [[] for _ in layout.groups]
        self._pieces: list[Array] = []

    def write(self, sizes: Array, take: Take, progress: Progress) -> None:
        """Write the next buckets, given how many records each holds."""
        depths, counts = paginate(sizes, self._capacity)
        self._depths.append(depths)
        self._counts.append(counts.astype(COUNT))
        before = running_total(counts)
        cuts = np.unique(before.searchsorted([*range(0, before[-1], self._step), before[-1]]))
        for first, last in pairwise(cuts.tolist()):
            self._write_pages(*take(int(before[last] - before[first])), counts[first:last])
            progress("Writing", self._written, self._total)

    def _write_pages(self, records: Array, rows: Array | None, counts: Array) -> None:
        layout, total = self._layout, len(records if rows is None else rows)
        if not self._pieces:
            self._pieces = [layout.pieces_from(records.dtype, n) for n in range(len(layout.groups))]
        for group, width in enumerate(layout.widths):
            packed = scratch("packed", total, np.dtype(f"V{width}"))
            kernels.copy_rows(records, packed, rows, self._pieces[group])
            offset = self._offsets[group] + self._written * width
            self._pointers[group].append(
                write_extents(self._writer.device, offset, as_bytes(packed), counts * width)
            )
        self._written += total

    def finish(self) -> None:
        """Write the tables that lead to the pages."""
        writer, depths = self._writer, np.concatenate(self._depths)
        for number, pointers in enumerate(self._pointers):
            writer.write_table(group_table(LIVE, number), POINTER, pointers)
        writer.write_table(f"{LIVE} counts", COUNT, self._counts)
        buckets = np.stack([starts_of(depths), depths, depths], axis=1)
        writer.write_table(f"{LIVE} buckets", BUCKET, [buckets.astype(BUCKET.base)])
        writer.state[LIVE] = {
            "layout": self._layout.to_state(),
            "count": self._total,
            "page_size": self._page_size,
            "page_capacity": self._capacity,
            "page_is_bucket": bool((depths == 1).all()),
        }


def paginate(sizes: Array, capacity: int) -> tuple[Array, Array]:
    """The pages in each bucket, and the records in each page."""
    depths = -(-sizes // capacity)
    counts = np.full(depths.sum(), capacity)
    filled = depths > 0
    counts[depths.cumsum()[filled] - 1] = (sizes[filled] - 1) % capacity + 1
    return depths, counts
