"""One execution of a selection whose records are combined in groups, as by an average in time.

Each reduction's scan is read in the usual tasks, which also turn their records into parts. The
results come by reduction and then by group, unless the window is sorted.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from elfs import kernels
from elfs.base.file import File
from elfs.base.reducing import DUE, Reduces, Reduction, Step
from elfs.kernels.fields import keep_fields
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import Selection
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey
from elfs.support.ndarrays import Array, join, names_of, subset
from elfs.support.parallel import map_waves
from elfs.support.resources import Resources
from queries.grouping import Delivery, combined
from queries.run import Run, thinned
from queries.shares import KeyRange, Share
from queries.stats import Explanation, Stats, summed

Result = TypeVar("Result")


class Stretch(NamedTuple):
    """The share of a piece: for each reduction, a range of its results, or None."""

    ranges: tuple[KeyRange | None, ...]


class ReducedRun:
    """Offers what a window needs of a `Run`."""

    def __init__(
        self,
        file: File,
        selection: Selection,
        *,
        step: int = 1,
        limit: int | None = None,
        reuse: bool = False,
        share: Stretch | None = None,
        resources: Resources | None = None,
    ) -> None:
        self._file, self._selection, self._order = file, selection, selection.order
        self._step, self._limit, self._reuse, self._share = step, limit, reuse, share
        resources = resources or file.resources
        self._resources = resources if share is None else attrs.evolve(resources, threads=1)
        columns = selection.columns
        columns = names_of(file.internals.record_dtype) if columns is None else columns
        hidden = [key.field for key in self._order] or [DUE] * (share is not None or not columns)
        self._wanted = selection._replace(columns=tuple(dict.fromkeys([*columns, *hidden])))
        self.reductions = self._planned(self._wanted)
        self._ranges: Sequence[KeyRange | None] = (None,) * len(self.reductions)
        self._made = self.reductions[0].steps[-1].dtype
        if share:
            pairs = zip(self.reductions, share.ranges, strict=True)
            self.reductions = [self._near(whole, own) for whole, own in pairs if own]
            self._ranges = tuple(filter(None, share.ranges))
        self.dtype = subset(self._made, columns) if columns else self._made
        self._runs = [
            Run(file, selection, scan=one.scan, resources=self._part_of_budget(one))
            for one in self.reductions
        ]
        self.records, self.seconds = 0, 0.0

    def _planned(self, selection: Selection) -> Sequence[Reduction]:
        access = self._file.internals
        assert isinstance(access, Reduces)
        return access.reductions(selection, self._reuse)

    def _near(self, whole: Reduction, share: KeyRange) -> Reduction:
        """A range of the lead field needs only the records around it."""
        if share.key.field not in (DUE, whole.lead) or share.stop is None:
            return whole  # An open end takes the NaNs, which no condition does.
        reach = 2 * sum(step.reach for step in whole.steps)
        far = np.inf if share.key.descending else -np.inf
        low, high = sorted([far if share.start is None else float(share.start), float(share.stop)])
        near = whole.selection.narrowed(whole.lead, Intervals(((low - reach, high + reach),)))
        return self._planned(near)[0]

    def _part_of_budget(self, reduction: Reduction) -> Resources:
        memory = self._resources.memory // (len(reduction.steps) + bool(self._order))
        return attrs.evolve(self._resources, memory=memory)

    @property
    def most(self) -> int:
        """A bound on its records, as results are never more than what they are made of."""
        return sum(run.most for run in self._runs)

    def cancel(self) -> None:
        """Make every read that has not begun raise instead."""
        for run in self._runs:
            run.cancel()

    def affordable(self, depth: int) -> int:
        """How many batches, of so many, may wait."""
        return min([depth, *(run.affordable(depth) for run in self._runs)])

    def stats(self) -> Stats:
        """The work done so far."""
        total = summed([Stats(), *(run.stats() for run in self._runs)])
        return attrs.evolve(total, records=self.records, seconds=self.seconds)

    def explain(self) -> Explanation:
        """The work that reading would take."""
        total = summed([run.explain() for run in self._runs])
        return attrs.evolve(
            total, sort="in memory, or past that on disk" if self._order else "none"
        )

    def count(self) -> int:
        """How many records there are. This reads all their keys."""
        if self._selection.columns != ():
            keys = self._selection._replace(columns=())
            return ReducedRun(self._file, keys, share=self._share).count()
        return sum(map(len, thinned(self._results(), self._step, self._limit)))

    def read(self) -> Array:
        """All the records."""
        return join(list(self.batches()), self.dtype)

    def batches(self) -> Generator[Array, None, None]:
        """The records in non-empty batches, holding no more than the memory budget."""
        with closing(results := self._results()):
            batches: Iterator[Array] = results
            if self._order:
                resources = self._resources.less(self._resources.memory // 3)
                batches = Sorter(self._made, self._order, resources).sort(results, self.most)
            for batch in thinned(batches, self._step, self._limit):
                yield batch if batch.dtype == self.dtype else keep_fields(batch, self.dtype)

    def mapped(self, function: Callable[[Array], Result]) -> Iterator[Result]:
        """A function's result for each batch, on threads."""
        return map_waves(function, self.batches(), self._resources.threads)

    def results_of(self, number: int) -> Iterator[Array]:
        """Those of one reduction, with any hidden columns."""
        reduction, run, share = self.reductions[number], self._runs[number], self._ranges[number]
        first, *later = reduction.steps
        for step in reduction.steps:
            step.begin()
        deliveries = _deliveries(run, reduction)
        finals: list[Any] = [*(partial(_parts, one) for one in later), partial(_within, share)]
        for step, then in zip([first, *later], finals, strict=True):
            deliveries = combined(step, deliveries, then, run.most, self._part_of_budget(reduction))
        return (delivery.records for delivery in deliveries)

    def _results(self) -> Generator[Array, None, None]:
        yield from chain.from_iterable(map(self.results_of, range(len(self._runs))))


def run_of(
    file: File, selection: Selection, share: Share | Stretch | None = None, **manner: Any
) -> Run | ReducedRun:
    """The kind of run that a selection needs."""
    if not isinstance(share, Stretch) and not is_grouped(file, selection):
        return Run(file, selection, share=share, **manner)
    return ReducedRun(
        file, selection, share=share if isinstance(share, Stretch) else None, **manner
    )


def is_grouped(file: File, selection: Selection) -> bool:
    """Whether a selection's results are not one for each record."""
    access = file.internals if selection.reduction else None
    return isinstance(access, Reduces) and access.is_grouped(selection)


def stretches(file: File, selection: Selection, count: int) -> list[Stretch]:
    """Shares of about one size, of a selection that is pinned. This reads all its keys."""
    key = selection.order[0] if selection.order else SortKey(DUE)
    run = ReducedRun(file, selection._replace(columns=(key.field,), order=()))
    numbers, step = range(len(run.reductions)), run.most // (1 << 16) + 1
    sample = [
        (0 if selection.order else number, value)
        for number in numbers
        for batch in thinned(run.results_of(number), step, None)
        for value in batch[key.field].tolist()
        if value == value
    ]
    sample.sort(reverse=key.descending)
    inner = [sample[at * len(sample) // count] for at in range(1, count)] if sample else []
    cuts: list[Any] = [(0, None), *inner, (0 if selection.order else numbers[-1], None)]

    def own(number: int, first: Any, last: Any) -> KeyRange | None:
        number *= not selection.order
        start, stop = (cut[1] if cut[0] == number else None for cut in (first, last))
        return KeyRange(key, start, stop) if first[0] <= number <= last[0] else None

    found = [
        Stretch(tuple(own(n, *cuts[at : at + 2]) for n in numbers)) for at in range(len(inner) + 1)
    ]
    return found + [Stretch((None,) * len(numbers))] * (count - len(found))


def _deliveries(run: Run, reduction: Reduction) -> Iterator[Delivery]:
    def deliver(records: Array) -> tuple[Array, float, int]:
        latest = float(np.fmax.reduce(records[reduction.lead], initial=-np.inf))
        return _parts(reduction.steps[0], records), latest, len(records)

    passed = latest = -np.inf
    for (parts, own, count), ends_slice in run.by_slice(deliver):
        latest, run.records = max(latest, own), run.records + count
        passed = latest if ends_slice else passed
        yield Delivery(parts, passed)


def _parts(step: Step, records: Array) -> Array:
    return step.parts(records) if len(records) else np.empty(0, step.part_dtype)


def _within(share: KeyRange | None, results: Array) -> Array:
    return (
        results if share is None else kernels.take_rows(results, share.holds(results).nonzero()[0])
    )
