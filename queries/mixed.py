"""A stream of records in several shapes, in which each batch has one.

Each shape has a `Run` of its own, with a share of the budget. Sorted runs are merged, so that the
order is that of the window's scalar columns.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import TypeVar

import attrs
import numpy as np

from elfs.base.file import File
from elfs.kernels.fields import keep_fields
from elfs.selecting.selection import Selection
from elfs.sorting.external import Sorter
from elfs.sorting.in_memory import SortKey, sorted_rows
from elfs.support.ndarrays import Array, DType, join, names_of, running_total, subset
from elfs.support.resources import Resources
from queries.reduced_run import ReducedRun, run_of
from queries.run import Run, thinned
from queries.stats import Explanation, Stats, summed

Result = TypeVar("Result")


class MixedRun:
    """Offers what streaming and explaining need of a `Run`."""

    def __init__(
        self,
        file: File,
        selections: Sequence[Selection],
        *,
        step: int,
        limit: int | None,
        reuse: bool,
        resources: Resources | None,
    ) -> None:
        self._order, self._columns = selections[0].order, selections[0].columns
        keys = (key.field for key in self._order)
        columns = self._columns and tuple(dict.fromkeys([*self._columns, *keys]))
        resources = resources or file.resources
        memory = resources.memory // (len(selections) if self._order else 1)
        resources = attrs.evolve(resources, memory=memory)
        self._runs = [
            run_of(file, one._replace(columns=columns), reuse=reuse, resources=resources)
            for one in selections
        ]
        self._step, self._limit = step, limit
        self.records, self.seconds = 0, 0.0

    def cancel(self) -> None:
        """Make every read that has not begun raise instead."""
        for run in self._runs:
            run.cancel()

    def affordable(self, depth: int) -> int:
        """How many batches, of so many, may wait."""
        return min(run.affordable(depth) for run in self._runs)

    def stats(self) -> Stats:
        """The work done so far."""
        total = summed([run.stats() for run in self._runs])
        return attrs.evolve(total, records=self.records, seconds=self.seconds)

    def explain(self) -> Explanation:
        """The work that streaming would take."""
        return summed([run.explain() for run in self._runs])

    def mapped(self, function: Callable[[Array], Result]) -> Iterator[Result]:
        """As a `Run`'s."""
        if self._order or self._step > 1 or self._limit is not None:
            return map(function, self.batches())
        return chain.from_iterable(run.mapped(function) for run in self._runs)

    def batches(self) -> Generator[Array, None, None]:
        """The records in non-empty batches."""
        streams = list(map(_counted, self._runs))
        merged = _merged(streams, self._order) if self._order else chain(*streams)
        for batch in thinned(merged, self._step, self._limit):
            is_as_asked = self._columns in (None, names_of(batch.dtype))
            yield (
                batch
                if is_as_asked
                else keep_fields(batch, subset(batch.dtype, self._columns or ()))
            )


def sorted_afresh(
    batches: Iterable[Array], order: Sequence[SortKey], resources: Resources
) -> Iterator[Array]:
    """Batches of any shapes, which are gone through once, and once more for each shape."""
    counts: Counter[DType] = Counter()
    for batch in batches:
        counts[batch.dtype] += len(batch)
    share = attrs.evolve(resources, memory=resources.memory // max(1, len(counts)))

    def of_one_shape(dtype: DType) -> Iterator[Array]:
        own = (batch for batch in batches if batch.dtype == dtype)
        return filter(len, Sorter(dtype, order, share).sort(own, counts[dtype]))

    return _merged(list(map(of_one_shape, counts)), order)


def _counted(run: Run | ReducedRun) -> Iterator[Array]:
    for batch in run.batches():
        run.records += len(batch)
        yield batch


def _merged(streams: list[Iterator[Array]], order: Sequence[SortKey]) -> Iterator[Array]:
    """Whatever sorts no later than the end of some stream's batch is final."""
    held = {
        at: batch for at, stream in enumerate(streams) if (batch := next(stream, None)) is not None
    }
    while held:
        keys = subset(next(iter(held.values())).dtype, [key.field for key in order])
        bounds = running_total(np.array([len(batch) for batch in held.values()]))
        rows = sorted_rows(join([keep_fields(batch, keys) for batch in held.values()], keys), order)
        rows = np.arange(bounds[-1]) if rows is None else rows
        rows = rows[: np.isin(rows, bounds[1:] - 1).argmax() + 1]
        owners = np.array(list(held))[bounds.searchsorted(rows, "right") - 1]
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(owners)) + 1, len(owners)]):
            at = int(owners[start])
            batch, held[at] = np.split(held[at], [stop - start])
            yield batch
        if (batch := next(streams[at], None)) is None:
            del held[at]
        else:
            held[at] = batch
