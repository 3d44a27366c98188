"""Brings the parts of a reduction together in whole groups, within a budget.

Parts wait until the scan has passed their group's `DUE`. Those of one group are merged meanwhile.
If they outgrow the budget all the same, as they do where the file is not laid out by the lead
field, they go through the sorter.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from elfs.base.reducing import DUE, Groups, Step
from elfs.sorting.external import Sorter
from elfs.sorting.groups import in_whole_groups
from elfs.sorting.in_memory import SortKey
from elfs.support.ndarrays import Array, join
from elfs.support.parallel import map_waves
from elfs.support.resources import Resources


class Delivery(NamedTuple):
    """A batch of a stream."""

    records: Array
    passed: float
    """No later batch has a record whose lead field is this, or less."""


def combined(
    step: Step,
    deliveries: Iterator[Delivery],
    then: Callable[[Array], Array],
    most: int,
    resources: Resources,
) -> Iterator[Delivery]:
    """The results of a stream of at most `most` parts, each batch through `then` on its thread."""

    def finish(groups: Groups) -> Delivery:
        # A later batch may have more groups that are due at the same moment.
        due = np.nextafter(groups.parts[DUE][groups.rows[-1]], -np.inf)
        return Delivery(then(step.finished(groups)), float(due))

    complete = _complete(step, deliveries, most, resources)
    return map_waves(finish, complete, resources.threads)


def _complete(
    step: Step, deliveries: Iterator[Delivery], most: int, resources: Resources
) -> Iterator[Groups]:
    least, limit = 2 * resources.batch_bytes, resources.memory // 16
    waiting: list[Array] = []
    size, enough = 0, least
    for parts, passed in deliveries:
        waiting.append(parts)
        if (size := size + parts.nbytes) < enough:
            continue
        groups = _gathered(step, waiting)
        count = int(groups.parts[DUE][groups.rows[groups.starts]].searchsorted(passed, "right"))
        yield from _in_batches(groups.some(0, count), resources)
        rest = groups.some(count, len(groups.starts))
        waiting = [step.merged(rest)] if len(rest.rows) else []
        del groups, rest
        if (size := sum(one.nbytes for one in waiting)) > limit:
            # Without any reach, all that has come is complete as soon as the scan moves on.
            own = _until_past(deliveries, passed) if not step.reach else (d[0] for d in deliveries)
            yield from _sorted(step, chain(_drained(waiting), own), most, resources)
            size = 0
        enough = max(least, 2 * size)
    if size:
        yield from _in_batches(_gathered(step, waiting), resources)


def _gathered(step: Step, waiting: list[Array]) -> Groups:
    parts = waiting[0] if len(waiting) == 1 else join(waiting, step.part_dtype)
    waiting.clear()
    return Groups.of(parts, step.keys, step.within)


def _drained(waiting: list[Array]) -> Iterator[Array]:
    while waiting:
        yield waiting.pop(0)


def _until_past(deliveries: Iterator[Delivery], passed: float) -> Iterator[Array]:
    for delivery in deliveries:
        yield delivery.records
        if delivery.passed > passed:
            return


def _in_batches(groups: Groups, resources: Resources) -> Iterator[Groups]:
    size, count = len(groups.rows) * groups.parts.itemsize, len(groups.starts)
    step = max(1, count * resources.batch_bytes // max(1, size))
    return (groups.some(first, min(count, first + step)) for first in range(0, count, step))


def _sorted(
    step: Step, batches: Iterable[Array], most: int, resources: Resources
) -> Iterator[Groups]:
    order = list(map(SortKey, [*step.keys, *step.within]))
    sorter = Sorter(step.part_dtype, order, resources.less(resources.memory))
    for parts in in_whole_groups(sorter.sort(batches, most), step.keys):
        yield Groups.of(parts, step.keys, step.within)
