"""Brings the records of a source into the order of their buckets."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing

import attrs
import numpy as np

from elfs import kernels
from elfs.arrays import Array, Cursor, DType, join, names_of
from elfs.parallel import map_waves, prefetched
from elfs.records.layout import Layout
from elfs.records.page_writer import Take
from elfs.records.placement import Placement, checked_buckets
from elfs.records.sources import Source
from elfs.records.survey import Span, Survey
from elfs.resources import Progress, Resources
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey, sorted_rows

BUCKET = "\0bucket"  # No user's field is likely to be called that.
BY_BUCKET = [SortKey(BUCKET)]

Stage = tuple[Array, Take]
"""The sizes of the next buckets, and the way to their records."""


class BucketSorter:
    """Releases buckets as soon as the survey shows that no later record can fall in them.

    Input in the order of the main axis thus streams straight through. Once too much is waiting,
    all that remains goes to the external sorter instead.
    """

    def __init__(
        self, survey: Survey, layout: Layout, placement: Placement, resources: Resources
    ) -> None:
        self._survey = survey
        self._placement = placement
        self._resources = resources
        self._dtype = np.dtype([*((n, layout.dtype[n]) for n in layout.stored), (BUCKET, "u4")])
        self._sizes = np.zeros(placement.bucket_count, np.int64)

    def sort(self, folder: str, progress: Progress) -> Generator[Stage, None, None]:
        """All the buckets in stages, each of which must be used up before the next is asked for."""
        if (cluster := self._survey.source.cluster) is not None:
            from elfs.records.shuffle import shuffle

            yield from shuffle(cluster, self._survey, self._dtype, self._placement, progress)
            return
        # The survey, the tables and the records in waiting take the other half.
        half = attrs.evolve(self._resources, memory=self._resources.memory // 2)
        sorter = Sorter(self._dtype, BY_BUCKET, half, folder)
        least = self._placement.least_buckets(self._survey.minima)
        floors = np.minimum.accumulate(np.append(least, len(self._sizes))[:0:-1])[::-1].tolist()
        waiting: deque[Array] = deque()
        released = held = 0
        with closing(self._placed(progress)) as batches:
            for batch, floor in zip(batches, floors, strict=True):
                waiting.append(batch)
                held += len(batch)
                if held > sorter.capacity // 2:
                    break
                ready = int(self._sizes[released:floor].sum())
                if 3 * ready >= held:  # Sorting for less would sort the rest too many times.
                    yield self._sizes[released:floor], self._release(waiting, ready)
                    released, held = floor, held - ready

            def rest() -> Iterator[Array]:
                while waiting:
                    yield waiting.popleft()
                yield from batches

            with closing(sorter.sort(rest(), len(self._survey.source))) as ordered:
                cursor = Cursor(ordered, self._dtype)
                cursor.wait()  # The sorter has now seen every record, so the sizes are final.
                yield self._sizes[released:], lambda count: (cursor.take(count), None)

    def _release(self, waiting: deque[Array], count: int) -> Take:
        records = join(waiting, self._dtype)
        rows = sorted_rows(records, BY_BUCKET)
        rows = np.arange(len(records)) if rows is None else rows
        waiting.clear()
        waiting.append(kernels.take_rows(records, rows[count:]))
        cursor = Cursor([rows], rows.dtype)
        return lambda count: (records, cursor.take(count))

    def _placed(self, progress: Progress) -> Generator[Array, None, None]:
        """Decodes on other threads, while this one sorts and writes."""
        helpers = self._resources.threads - 1
        batches = map_waves(self._place, self._survey.spans, max(1, helpers))
        with closing(prefetched(batches, 2 * helpers + 2) if helpers else batches) as placed:
            for (records, least, sizes), (_, done) in zip(placed, self._survey.spans, strict=True):
                self._sizes[least : least + len(sizes)] += sizes
                progress("Partitioning", done, len(self._survey.source))
                yield records

    def _place(self, span: Span) -> tuple[Array, int, Array]:
        """A span's records, and how many fall in each bucket from its least one on."""
        records = placed(self._survey.source, span, self._dtype, self._placement)
        least = int(records[BUCKET].min())
        return records, least, np.bincount(records[BUCKET] - least)


def placed(source: Source, span: Span, dtype: DType, placement: Placement) -> Array:
    """The stored fields of some records, and last their buckets."""
    records = np.empty(span[1] - span[0], dtype)
    source.batch(*span).fill(records, names_of(dtype)[:-1])
    records[BUCKET] = checked_buckets(
        placement, placement.buckets_of(records), "buckets_of", len(records)
    )
    return records
