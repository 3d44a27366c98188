"""Stable sorting within a memory budget: sorted runs are spilled to disk, then merged."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import chain

import attrs
import numpy as np

from elfs import kernels
from elfs.devices import Device, LocalDevice
from elfs.sorting.in_memory import SortKey, sorted_rows, sorting_overhead
from elfs.support.ndarrays import Array, DType, as_bytes, join, starts_of
from elfs.support.parallel import map_waves
from elfs.support.resources import Resources

MOST_RUNS_MERGED = 64


@attrs.define
class _Run:
    """Sorted records on the spill device, and the keys of every so-manyth one."""

    offset: int
    length: int
    fences: Array


class Sorter:
    """Sorts streams of records of one type, one stream at a time."""

    def __init__(
        self, dtype: DType, keys: Sequence[SortKey], resources: Resources, folder: str | None = None
    ) -> None:
        """`folder` takes the spilled runs; by default the system's temporary folder does."""
        self._dtype = dtype
        self._keys = keys
        self._threads = resources.threads
        self._folder = folder
        self._buffer = np.empty(0, dtype)
        """Kept from one sort to the next, as fresh memory costs more than filling it."""
        self._key_dtype = np.dtype([(key.field, dtype[key.field]) for key in keys])
        widest_key = max(dtype[key.field].itemsize for key in keys)
        # The rest of the budget is for tables, and for batches on their way in and out.
        self.capacity = max(
            4, resources.memory // 2 // (dtype.itemsize + sorting_overhead(widest_key))
        )
        self._batch = max(1, resources.batch_bytes // dtype.itemsize)
        # Each round of a merge holds its share of blocks, and up to two more from every run.
        self._round = max(1, self.capacity // (8 * self._threads))
        fence_bytes = 2 * self._key_dtype.itemsize + sorting_overhead(widest_key)
        self._most_fences = max(1, resources.memory // (4 * fence_bytes))

    def _fit_blocks(self, count: int) -> None:
        """Where few records fit the budget, the fences of many might not; so blocks grow."""
        needed = min(count // self._most_fences, self._round // 8)
        self._block = max(1, self._round // (2 * MOST_RUNS_MERGED), needed)
        affordable = self.capacity // (4 * self._threads * self._block)
        self._fan_in = min(MOST_RUNS_MERGED, max(4, affordable))

    def room(self, count: int) -> Array:
        """The sorter's buffer, where records can wait without being held twice."""
        if len(self._buffer) < count:
            self._buffer = np.empty(0, self._dtype)  # The old one goes first.
            self._buffer = np.empty(count, self._dtype)
        return self._buffer[:count]

    def sort(
        self, batches: Iterable[Array], most: int, held: int = 0
    ) -> Generator[Array, None, None]:
        """The records of contiguous `batches`, of which there are at most `most`, in order.

        The first `held` wait in a `room` instead, which must be long enough for a whole load.
        """
        loads = self._fill(batches, max(1, min(most, self.capacity)), held)
        load, more = next(loads)
        if not more:
            yield from self._in_order(load)
            return
        self._fit_blocks(most)
        spill = LocalDevice.temporary(self._folder)
        try:
            runs = [self._write_run(spill, self._in_order(load))]
            del load
            runs += [self._write_run(spill, self._in_order(load)) for load, _ in loads]
            self._buffer = np.empty(0, self._dtype)
            while len(runs) > self._fan_in:
                spill, runs = self._merge_into_longer_runs(spill, runs)
            yield from self._merge(spill, runs)
        finally:
            spill.close()

    def _fill(
        self, batches: Iterable[Array], capacity: int, held: int
    ) -> Iterator[tuple[Array, bool]]:
        """Fill one buffer again and again, saying each time whether more is to come."""
        buffer, used = self.room(capacity), min(held, capacity)
        for batch in chain([self._buffer[used:held]], batches):
            while len(batch):
                if used == capacity:
                    yield buffer, True
                    used = 0
                count = min(len(batch), capacity - used)
                as_bytes(buffer[used : used + count])[:] = as_bytes(batch[:count])
                batch, used = batch[count:], used + count
        yield buffer[:used], False

    def _in_order(self, records: Array) -> Iterator[Array]:
        rows = sorted_rows(records, self._keys)

        def batch_at(start: int) -> Array:
            if rows is None:
                return kernels.take_rows(records[start : start + self._batch], None)
            return kernels.take_rows(records, rows[start : start + self._batch])

        return map_waves(batch_at, range(0, len(records), self._batch), self._threads)

    def _write_run(self, spill: Device, batches: Iterable[Array]) -> _Run:
        offset, length, fences = spill.size(), 0, []
        for batch in batches:
            spill.write(offset + length * self._dtype.itemsize, as_bytes(batch))
            firsts = batch[-length % self._block :: self._block]
            fences.append(firsts[[key.field for key in self._keys]].astype(self._key_dtype))
            length += len(batch)
        return _Run(offset, length, join(fences, self._key_dtype))

    def _merge_into_longer_runs(
        self, spill: Device, runs: list[_Run]
    ) -> tuple[LocalDevice, list[_Run]]:
        target = LocalDevice.temporary(self._folder)
        with spill:
            return target, [
                self._write_run(target, self._merge(spill, runs[first : first + self._fan_in]))
                for first in range(0, len(runs), self._fan_in)
            ]

    def _merge(self, spill: Device, runs: list[_Run]) -> Iterator[Array]:
        """Merge in independent rounds, each from one fence up to a later one.

        Records are ordered by key, then run, then position, which keeps the sort stable. Sorting
        the fences in that order tells which blocks of each run a round can draw on.
        """
        blocks = np.array([len(run.fences) for run in runs])
        run_of = np.arange(len(runs)).repeat(blocks)
        order = sorted_rows(join([run.fences for run in runs], self._key_dtype), self._keys)
        if order is not None:
            run_of = run_of[order]
        offsets, lengths = np.array([(run.offset, run.length) for run in runs]).T
        size, step = self._dtype.itemsize, self._round // self._block

        def rounds() -> Iterator[tuple[int, Array, Array]]:
            passed = np.zeros(len(runs), np.int64)
            for first in range(0, len(run_of), step):
                reached = passed + np.bincount(run_of[first : first + step], minlength=len(runs))
                yield first, passed, reached
                passed = reached

        def merge_round(bounds: tuple[int, Array, Array]) -> Array:
            first, passed, reached = bounds
            starts = np.maximum(passed - 1, 0) * self._block
            # One record more than the blocks reached takes in the fence that ends the round.
            counts = np.minimum(reached * self._block + 1, lengths) - starts
            places = starts_of(counts)
            records = np.empty(counts.sum(), self._dtype)
            ranges = kernels.merge_ranges(offsets + starts * size, places * size, counts * size)
            spill.read_ranges(ranges, as_bytes(records))
            rows = sorted_rows(records, self._keys)

            def rank(fence: int, blocks_before: Array) -> int:
                if fence >= len(run_of):
                    return len(records)
                run = run_of[fence]
                row = int(places[run] + blocks_before[run] * self._block - starts[run])
                return row if rows is None else int((rows == row).argmax())

            wanted = slice(rank(first, passed), rank(first + step, reached))
            return records[wanted] if rows is None else kernels.take_rows(records, rows[wanted])

        return map_waves(merge_round, rounds(), self._threads)
