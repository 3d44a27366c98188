"""Brings the records of a source into the order of their buckets."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial

import attrs
import numpy as np

from elfs import kernels
from elfs.records.layout import Layout
from elfs.records.loading.page_writer import Take
from elfs.records.placement import Placement, checked_buckets
from elfs.records.sources.base import Source, Span
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey, sorted_rows
from elfs.support.ndarrays import Array, Cursor, DType, names_of
from elfs.support.parallel import map_waves, prefetched
from elfs.support.resources import MIB, Progress, Resources, no_progress

BUCKET = "\0bucket"  # No user's field is likely to be called that.
ARRIVAL = "\0arrival"
"""If records have this field too, it orders those of one bucket."""

BY_BUCKET = [SortKey(BUCKET)]
_PER_BUCKET = 192  # Bytes in the tables, and in what is counted beside them.

Stage = tuple[Array, Take]
"""The sizes of the next buckets, and the way to their records."""


class BucketSorter:
    """Releases buckets as soon as no later record can fall in them.

    Input in the order of the main axis thus streams straight through. Once too much is waiting,
    all that remains goes to the external sorter instead.
    """

    def __init__(self, dtype: DType, resources: Resources, folder: str | None) -> None:
        """`dtype` has the field BUCKET."""
        self.dtype = dtype
        self._threads = resources.threads
        self._keys = [SortKey(name) for name in (BUCKET, ARRIVAL) if name in names_of(dtype)]
        # The survey, the tables and the records in waiting take the other half.
        half = attrs.evolve(resources, memory=resources.memory // 2)
        self._new_sorter = partial(Sorter, dtype, self._keys, half, folder)
        self.capacity = self._new_sorter().capacity
        """So many records are sorted without a spill, and as many can wait."""

    def sort(
        self,
        read: Callable[[Span], Array],
        spans: Sequence[Span],
        floors: Array,
        progress: Progress = no_progress,
    ) -> Generator[Stage, None, None]:
        """All the buckets in stages, each of which must be used up before the next is asked for.

        Several threads `read` the spans. After each, all buckets below its floor are complete.
        The last floor is the number of buckets, even if there are no spans.
        """
        sizes, total = np.zeros(floors[-1], np.int64), sum(stop - start for start, stop in spans)
        longest = max((stop - start for start, stop in spans), default=0)
        sorter = self._new_sorter()  # Its buffer goes with it when this sort ends.
        waiting = sorter.room(min(total, self.capacity + longest))
        released = held = 0
        with closing(self._counted(read, spans, sizes, total, progress)) as batches:
            for batch, floor in zip(batches, floors.tolist(), strict=False):
                kernels.take_rows(batch, None, waiting[held : (held := held + len(batch))])
                ready, is_full = int(sizes[released:floor].sum()), held > self.capacity
                # Sorting for less would sort the rest too many times.
                if (8 if is_full else 3) * ready >= held:
                    rows = sorted_rows(waiting[:held], self._keys)
                    rows = np.arange(held) if rows is None else rows
                    yield sizes[released:floor], _taking(waiting, rows[:ready])
                    _close_gaps(waiting[:held], rows[:ready])
                    released, held = floor, held - ready
                if held > self.capacity:
                    break
            del waiting  # A merge needs the memory.
            with closing(sorter.sort(batches, total, held)) as ordered:
                cursor = Cursor(ordered, self.dtype)
                cursor.wait()  # The sorter has now seen every record, so the sizes are final.
                yield sizes[released:], lambda count: (cursor.take(count), None)

    def _counted(
        self,
        read: Callable[[Span], Array],
        spans: Sequence[Span],
        sizes: Array,
        total: int,
        progress: Progress,
    ) -> Generator[Array, None, None]:
        """Decodes on other threads, while this one sorts and writes."""
        helpers, done = self._threads - 1, 0
        batches = map_waves(read, spans, max(1, helpers))
        with closing(prefetched(batches, 2 * helpers + 2) if helpers else batches) as placed:
            for records in placed:
                np.add.at(sizes, records[BUCKET].astype(np.intp), 1)
                done += len(records)
                progress("Partitioning", done, total)
                yield records


def _taking(records: Array, rows: Array) -> Take:
    left = [records, rows]

    def take(count: int) -> tuple[Array, Array]:
        records, rows = left
        left[:] = (records, rows[count:]) if count < len(rows) else ()  # Frees them when done.
        return records, rows[:count]

    return take


def _close_gaps(records: Array, gone: Array) -> None:
    """The others move to the front in their order, so none is overwritten before it has moved."""
    is_left = np.ones(len(records), bool)
    is_left[gone] = False
    rows, step = is_left.nonzero()[0], max(1, MIB // records.itemsize)
    for first in range(0, len(rows), step):
        some = kernels.take_rows(records, rows[first : first + step])
        kernels.take_rows(some, None, records[first : first + len(some)])


def beside_tables(resources: Resources, buckets: int) -> Resources:
    """What is left for sorting. A large budget has room for the tables in any case."""
    return resources.less(min(_PER_BUCKET * buckets, 32 * MIB))


def with_bucket(layout: Layout, *more: str) -> DType:
    """The stored fields, followed by the bucket and any `more` numbers."""
    numbers = [(name, "u4") for name in (BUCKET, *more)]
    return np.dtype([*((name, layout.dtype[name]) for name in layout.stored), *numbers])


def placed(source: Source, dtype: DType, placement: Placement, span: Span) -> Array:
    """The stored fields of some records, and last their buckets."""
    records = np.empty(span[1] - span[0], dtype)
    source.batch(*span).fill(records, names_of(dtype)[:-1])
    records[BUCKET] = checked_buckets(
        placement, placement.buckets_of(records), "buckets_of", len(records)
    )
    return records
