"""Bulk loading: after a survey, records are sorted by bucket and written as packed pages."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from elfs import kernels
from elfs.arrays import Array, Cursor, as_bytes, starts_of
from elfs.errors import ArgumentError
from elfs.parallel import map_waves
from elfs.records.layout import Layout
from elfs.records.placement import Placement
from elfs.records.projection import Derived
from elfs.records.sources import Source
from elfs.records.store import BUCKET, COUNT
from elfs.records.survey import Survey
from elfs.resources import MIB, Progress, Resources
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey
from elfs.storage.container import ContainerWriter
from elfs.storage.extents import POINTER, write_extents

LARGEST_PAGE = 16 * MIB
_FEWEST_RECORDS = 16
_MOST_POINTERS = 1 << 21
_BUCKET_FIELD = "\0bucket"  # No user's field is likely to be called that.


def default_page_size(layout: Layout, records: int, block_size: int) -> int:
    """Two blocks, or more where pages would hold very few records or be very many.

    Bounding their number bounds the memory that tables and plans take.
    """
    fewest = max(_FEWEST_RECORDS, 2 * records * len(layout.groups) // _MOST_POINTERS)
    return min(LARGEST_PAGE, max(2 * block_size, fewest * max(layout.widths)))


def page_capacity(layout: Layout, page_size: int) -> int:
    """The most records in a page: `page_size` bounds the widest group's share of it."""
    return max(1, min(page_size // max(layout.widths), LARGEST_PAGE // sum(layout.widths)))


def bucket_target(records: int, capacity: int) -> int:
    """Aim for half-full pages. Packed, they waste nothing, and few buckets need an extent."""
    return max(1, records // max(1, capacity // 2))


def bulk_load(
    writer: ContainerWriter,
    source: Source,
    placement_type: type[Placement],
    axes: Sequence[str],
    derived: Mapping[str, Derived],
    page_size: int | None,
    folder: str,
    resources: Resources,
    progress: Progress,
) -> None:
    """Write the records of `source`, spilling to `folder` if they exceed the memory budget."""
    if page_size is not None and not 1 <= page_size <= LARGEST_PAGE:
        raise ArgumentError(f"page_size must be between 1 byte and 16 MiB, not {page_size:,}")
    survey = Survey(source, axes, derived, resources, progress)
    layout = Layout.choose(source.dtype, axes, survey.constants, survey.derived)
    block_size = writer.device.geometry.block_size
    page_size = page_size or default_page_size(layout, len(source), block_size)
    buckets = bucket_target(len(source), page_capacity(layout, page_size))
    placement = placement_type.fit(survey, buckets)
    _Loader(source, layout, placement, resources, progress).write(writer, page_size, folder)
    placement.save(writer)
    for name, distribution in survey.listed.items():
        writer.write_table(f"values of {name}", source.dtype[name], [distribution.counted()[0]])


class _Loader:
    """Writes all the records of a source, with each column group in one stretch of the file."""

    def __init__(
        self,
        source: Source,
        layout: Layout,
        placement: Placement,
        resources: Resources,
        progress: Progress,
    ) -> None:
        self._source = source
        self._layout = layout
        self._placement = placement
        self._resources = resources
        self._progress = progress
        fields = [(name, layout.dtype[name]) for name in layout.stored]
        self._dtype = np.dtype([*fields, (_BUCKET_FIELD, np.uint32)])
        self._bucket_sizes = np.zeros(placement.bucket_count, np.int64)

    def write(self, writer: ContainerWriter, page_size: int, folder: str) -> None:
        sorter = Sorter(self._dtype, [SortKey(_BUCKET_FIELD)], self._resources, folder)
        ordered = sorter.sort(self._placed(), len(self._source))
        try:
            cursor = Cursor(ordered, self._dtype)
            cursor.wait()  # The sorter has now seen every record, so the bucket sizes are known.
            capacity = page_capacity(self._layout, page_size)
            depths, counts = _paginate(self._bucket_sizes, capacity)
            pointers = self._write_pages(writer, cursor, counts)
        finally:
            ordered.close()
        for number, group in enumerate(pointers):
            writer.write_table(f"group {number}", POINTER, [group])
        writer.write_table("counts", COUNT, [counts.astype(COUNT)])
        buckets = np.stack([starts_of(depths), depths], axis=1)
        writer.write_table("buckets", BUCKET, [buckets.astype(BUCKET.base)])
        writer.state["records"] = {
            "layout": self._layout.to_state(),
            "count": len(self._source),
            "page_size": page_size,
            "page_capacity": capacity,
            "page_is_bucket": bool((depths == 1).all()),
        }

    def _placed(self) -> Iterator[Array]:
        spans = self._source.spans(self._resources.batch_bytes)
        done = 0
        for records, buckets in map_waves(self._place, spans, self._resources.threads):
            np.add.at(self._bucket_sizes, buckets, 1)
            done += len(records)
            self._progress("Partitioning", done, len(self._source))
            yield records

    def _place(self, span: tuple[int, int]) -> tuple[Array, Array]:
        batch = self._source.batch(*span)
        records = np.empty(len(batch), self._dtype)
        for name in self._layout.stored:
            records[name] = batch[name]
        records[_BUCKET_FIELD] = buckets = self._placement.buckets_of(records)
        return records, buckets

    def _write_pages(self, writer: ContainerWriter, cursor: Cursor, counts: Array) -> Array:
        widths, total = self._layout.widths, len(self._source)
        offsets = [writer.allocate(total * width) for width in widths]
        pieces = [self._layout.pieces_from(self._dtype, group) for group in range(len(widths))]
        pointers = np.empty((len(widths), len(counts)), POINTER)
        starts = np.append(starts_of(counts), total)
        step = max(1, self._resources.batch_bytes // self._dtype.itemsize)
        cuts = np.unique(starts.searchsorted([*range(0, total, step), total])).tolist()

        def write_span(work: tuple[slice, Array]) -> int:
            pages, records = work
            for group, width in enumerate(widths):
                packed = np.empty(len(records), f"V{width}")
                kernels.copy_rows(records, packed, None, pieces[group])
                offset = offsets[group] + int(starts[pages.start]) * width
                pointers[group, pages] = write_extents(
                    writer.device, offset, as_bytes(packed), counts[pages] * width
                )
            return int(starts[pages.stop])

        spans = (
            (slice(first, last), cursor.take(int(starts[last] - starts[first])))
            for first, last in pairwise(cuts)
        )
        for done in map_waves(write_span, spans, self._resources.threads):
            self._progress("Writing", done, total)
        return pointers


def _paginate(bucket_sizes: Array, capacity: int) -> tuple[Array, Array]:
    """The pages in each bucket, and the records in each page."""
    depths = -(-bucket_sizes // capacity)
    counts = np.full(depths.sum(), capacity)
    filled = depths > 0
    counts[depths.cumsum()[filled] - 1] = (bucket_sizes[filled] - 1) % capacity + 1
    return depths, counts
