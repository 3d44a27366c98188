"""One execution of a selection.

A `Run` asks the file for a scan, has it scheduled, and performs the tasks on threads. `batches`
streams each task's records, through the sorter for a stage that is sorted together. `read` first
turns the stages into *slabs*: a count of records, and the call that puts them in place. Once all
the counts are known it allocates the result, and threads fill it. A task with no edge pages knows
its count beforehand. Unless the window is sorted or thinned, it reads straight into the result.

What must hold:
- `read` and `batches` give the same records in the same order, on any number of threads.
- Sort keys that the user did not ask for are read as hidden columns, and dropped at the end.
- `step` and `limit` count records after sorting.
- Each task has its own tally, which is added to the run's under a lock.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import attrs
import numpy as np

from elfs import kernels
from elfs.base.file import File
from elfs.base.scan import Scan
from elfs.kernels.fields import keep_fields
from elfs.selecting.selection import Selection
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import sorted_copy, sorted_shares
from elfs.storage.pages import Tally
from elfs.support.forks import cached_property, new_lock
from elfs.support.ndarrays import Array, scratch, subset
from elfs.support.parallel import map_all, map_waves
from elfs.support.resources import MIB, Resources
from queries.schedule import LEAST_SHARED, Stage, Task, along_slices, schedule
from queries.stats import Explanation, Stats

if TYPE_CHECKING:
    from queries.shares import Share

Result = TypeVar("Result")

_BESIDE_A_SORT = 8 * MIB  # For tables and batches. A large budget has that to spare anyway.
_LARGE_TASK = 14 * MIB  # For work that holds the GIL for each batch, or keeps a part from each.


class _Slab(NamedTuple):
    """Some records of the result."""

    size: int
    put: Callable[[Array], object]
    """Puts them in their place."""


class Cancelled(Exception):  # noqa: N818
    """Unwinds the threads of a run that nobody is waiting for."""


class Run:
    """Reads the records of a selection, as one array or as a stream."""

    def __init__(
        self,
        file: File,
        selection: Selection,
        *,
        step: int = 1,
        limit: int | None = None,
        reuse: bool = False,
        share: "Share | None" = None,
        resources: Resources | None = None,
        scan: Scan | None = None,
    ) -> None:
        """With a `share`, it reads only that, on one thread. A `scan` is read as it is planned."""
        selection = selection if scan is None else selection._replace(columns=None, order=())
        self._file, self._selection = file, selection
        resources = resources or file.resources
        self._resources = resources if share is None else attrs.evolve(resources, threads=1)
        self._order = selection.order
        self._step = step
        self._limit = limit
        columns = selection.columns
        hidden = [key.field for key in self._order if columns and key.field not in columns]
        if columns and hidden:
            selection = selection._replace(columns=(*columns, *hidden))
        scan = scan or file.internals.scan(selection, reuse)
        self.scan = scan = scan if share is None else share.cut(scan)
        self.dtype = subset(scan.dtype, columns) if columns and hidden else scan.dtype
        is_cached = reuse or (file.cache_policy.keep_keys and bool(selection.conditions))
        self._reserved = _BESIDE_A_SORT + is_cached * min(file.resources.cache, _BESIDE_A_SORT)
        self._tally = Tally()
        self._tallying = new_lock()
        self._useful_bytes = scan.useful_bytes
        self._cancelled = False
        self.records = 0
        self.seconds = 0.0

    @cached_property
    def _stages(self) -> list[Stage]:
        return self._scheduled(self._file.cache_policy.read_ahead)

    def _scheduled(self, read_ahead: int) -> list[Stage]:
        least, keys = self._file.container.device.least_read, len(self._order)
        return schedule(self.scan, keys, self._resources, read_ahead=read_ahead, least=least)

    def _large_tasks(self) -> list[Task]:
        stages = self._scheduled(max(self._file.cache_policy.read_ahead, _LARGE_TASK))
        return [task for stage in stages for task in stage.tasks]

    @property
    def most(self) -> int:
        """A bound on its records."""
        return int(self.scan.before[-1])

    def cancel(self) -> None:
        """Make every read that has not begun raise instead."""
        self._cancelled = True

    def affordable(self, depth: int) -> int:
        """How many batches, of so many, may wait within a quarter of the budget."""
        most = max((task.most for stage in self._stages for task in stage.tasks), default=1)
        size = max(1, most * self.dtype.itemsize)
        return min(depth, max(1, self._resources.memory // (4 * size)))

    def stats(self) -> Stats:
        """The work done so far."""
        return Stats.of(self.records, self._useful_bytes, self._tally, self.seconds)

    def explain(self) -> Explanation:
        """The work that reading would take."""
        tally, timer = Tally(), self._file.container.device.geometry.timer()
        tasks = [task for stage in self._stages for task in stage.tasks]
        for task in tasks:
            tally.add(self.scan.predict(task.span, timer))
        together = [_most(stage) for stage in self._stages if stage.together]
        if not self._order or not tasks:
            sort = "none"
        elif together and max(together) > self._sorter().capacity:
            sort = "spills to disk, unless the filter leaves few enough records"
        else:
            sort = "in memory" if self.scan.plan.slice_ends is None else "slice by slice"
        return Explanation(
            pages=tally.pages,
            filtered_pages=int(np.count_nonzero(~self.scan.plan.inside)),
            reads=tally.reads,
            bytes_read=tally.bytes_read,
            records=self._thinned(sum(task.most for task in tasks)),
            sort=sort,
            modelled_seconds=self._file.internals.modelled_cost(self._selection, tally),
        )

    def count(self) -> int:
        """How many records there are."""

        def count_task(task: Task) -> int:
            tally, started = Tally(), perf_counter()
            count = self.scan.count(task.span, tally)
            self._account(tally, started)
            return count

        tasks = [task for stage in self._stages for task in stage.tasks]
        self._useful_bytes = 0
        return self._thinned(sum(map_all(count_task, tasks, self._resources.threads)))

    def has_match(self) -> bool:
        """Whether there is any record. This reads keys up to the first."""
        tasks = (task for stage in self._stages for task in stage.tasks)
        return any(self.scan.count(task.span, Tally()) for task in tasks)

    def _thinned(self, count: int) -> int:
        count = -(-count // self._step)
        return count if self._limit is None else min(count, self._limit)

    def batches(self) -> Generator[Array, None, None]:
        """The records in non-empty batches, holding no more than the memory budget."""
        sorter = self._sorter() if any(stage.together for stage in self._stages) else None
        batches = (batch for stage in self._stages for batch in self._stream(stage, sorter))
        with closing(batches):
            for batch in thinned(batches, self._step, self._limit):
                yield batch if self.dtype is batch.dtype else keep_fields(batch, self.dtype)

    def mapped(self, function: Callable[[Array], Result]) -> Iterator[Result]:
        """A function's result for each non-empty batch, which it must not keep, on threads."""
        threads = self._resources.threads
        if self._order or self._step > 1 or self._limit is not None:
            return map_waves(function, self.batches(), threads)

        def perform(task: Task) -> list[Result]:
            return [function(records)] if len(records := self._lent(task)) else []

        return chain.from_iterable(map_waves(perform, self._large_tasks(), threads))

    def by_slice(self, function: Callable[[Array], Result]) -> Iterator[tuple[Result, bool]]:
        """Likewise for every task of an unsorted run, with whether a slice ends there."""
        tasks = along_slices(self.scan, self._large_tasks())
        return map_waves(
            lambda own: (function(self._lent(own[0])), own[1]), tasks, self._resources.threads
        )

    def _lent(self, task: Task) -> Array:
        return self._perform(task, scratch("lent", task.most, self.scan.dtype))

    def read(self) -> Array:
        """All the records. Where possible, threads read straight into the result."""
        scan, is_thinned = self.scan, self._step > 1 or self._limit is not None
        if not is_thinned and scan.before.item(-1) * scan.record_bytes > LEAST_SHARED:
            records = scan.read_all(self.dtype, self._order, self._resources, self._tally)
            if records is not None:
                return records
        stages = self._stages
        if is_thinned or self.dtype is not self.scan.dtype:
            slabs = [_slab_of(batch) for batch in self.batches()]
        elif len(stages) == 1 and len(stages[0].tasks) == 1 and not stages[0].together:
            return self._perform(stages[0].tasks[0])
        else:
            slabs = [slab for stage in stages for slab in self._slabs(stage)]
        return self._assemble(slabs)

    def _assemble(self, slabs: list[_Slab]) -> Array:
        result = np.empty(sum([count for count, _ in slabs]), self.dtype)
        places, start = [], 0
        for count, _ in slabs:
            places.append(result[start : start + count])
            start += count
        waiting = dict(enumerate(put for _, put in slabs))
        slabs.clear()  # Each slab is then freed once it is placed.
        map_all(lambda at: waiting.pop(at)(places[at]), range(len(places)), self._resources.threads)
        return result

    def _slabs(self, stage: Stage) -> list[_Slab]:
        if not stage.together:
            return self._sized(stage.tasks)
        if _most(stage) > self._sorter().capacity:
            return [_slab_of(batch) for batch in self._stream(stage, self._sorter())]
        records = self._assemble(self._sized(stage.tasks))
        shares = sorted_shares(records, self._order, threads := self._resources.threads)
        if shares is None:
            return [_slab_of(records)]
        each = max(1, 2 * threads // len(shares))
        portions = [some for rows in shares for some in np.array_split(rows, each)]
        return [_Slab(len(some), partial(kernels.take_rows, records, some)) for some in portions]

    def _sized(self, tasks: list[Task]) -> list[_Slab]:
        """Only tasks that filter must run before the size of the result is known."""
        inside = self.scan.plan.inside

        def size_up(task: Task) -> _Slab:
            return _slab_of(self._perform(task))

        whole = [bool(inside[task.span].all()) for task in tasks]
        filtering = [task for task, is_whole in zip(tasks, whole, strict=True) if not is_whole]
        filtered = iter(map_all(size_up, filtering, self._resources.threads))
        return [
            _Slab(task.most, partial(self._perform, task)) if is_whole else next(filtered)
            for task, is_whole in zip(tasks, whole, strict=True)
        ]

    def _stream(self, stage: Stage, sorter: Sorter | None) -> Iterator[Array]:
        batches = map_waves(self._perform, stage.tasks, self._resources.threads)
        return sorter.sort(batches, _most(stage)) if sorter and stage.together else batches

    def _perform(self, task: Task, out: Array | None = None) -> Array:
        if self._cancelled:
            raise Cancelled
        tally, started = Tally(), perf_counter()
        if task.sort:
            room = scratch("unsorted", task.most, self.scan.dtype)
            records = sorted_copy(self.scan.read(task.span, tally, room), self._order, out)
        else:
            records = self.scan.read(task.span, tally, out)
        self._account(tally, started)
        return records

    def _account(self, tally: Tally, started: float) -> None:
        tally.working_seconds = perf_counter() - started
        with self._tallying:
            self._tally.add(tally)

    def _sorter(self) -> Sorter:
        return Sorter(self.scan.dtype, self._order, self._resources.less(self._reserved))


def thinned(batches: Iterable[Array], step: int, left: int | None) -> Iterator[Array]:
    """Every `step`th record, while any are `left`, in batches that are not empty."""
    skip = 0
    for batch in batches:
        if step > 1:
            batch, skip = kernels.take_rows(batch[skip::step], None), (skip - len(batch)) % step
        if left is not None:
            batch, left = kernels.take_rows(batch[:left], None), max(0, left - len(batch))
        if len(batch):
            yield batch
        if left == 0:
            return


def _most(stage: Stage) -> int:
    return sum(task.most for task in stage.tasks)


def _slab_of(records: Array) -> _Slab:
    return _Slab(len(records), partial(kernels.take_rows, records, None))
