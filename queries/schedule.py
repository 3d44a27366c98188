"""Divides a scan into tasks for threads, and decides where sorting happens.

A *task* is a span of the scan's pages, of about `target` records: enough to be worth waking a
thread, and little enough for all threads to keep within the budget. Tasks make up *stages*, whose
results follow one another. A small scan is one task, which does any sorting itself. Otherwise:

- No sort: one stage. If edge pages lie only at the ends, they are tasks apart from the rest.
- A sort that the pages do not follow: one stage, whose records are sorted `together`.
- A sort by whose first key the plan falls into *slices*: each task sorts whole slices by itself. A
  slice too large for that is a stage that is sorted together. A *tied* slice has just one value of
  that key, so without further keys it needs no sort.

What must hold: the tasks cover every page that has records once, in the plan's order, and a task
that sorts never takes part of a slice. Where the cuts fall then does not affect the result.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from elfs.base.scan import Scan
from elfs.support.ndarrays import Array
from elfs.support.resources import KIB, Resources

LEAST_SHARED = 2560 * KIB  # Less is done sooner than another thread wakes and is waited for.
_SMALLEST_TASK, _SMALLEST_PART = 768 * KIB, 256 * KIB


class Task(NamedTuple):
    """Pages that one thread reads at once."""

    span: slice
    most: int
    """The records in those pages."""

    sort: bool
    """Whether the task sorts its own records."""


class Stage(NamedTuple):
    """Tasks whose results follow one another, unless they must be sorted `together`."""

    tasks: list[Task]
    together: bool


def schedule(
    scan: Scan, sort_keys: int, resources: Resources, *, read_ahead: int, least: int
) -> list[Stage]:
    """The stages of a scan, in the order of its result.

    A task reads up to `read_ahead` bytes, but `least` if the budget allows.
    """
    pages = len(scan.plan.units)
    if not pages:
        return []
    width = max(scan.record_bytes, scan.dtype.itemsize, 1)
    before = scan.before
    total = before.item(-1)
    largest = min(
        max(read_ahead, least, scan.parts * _SMALLEST_PART),
        resources.memory // (16 * resources.threads),
    )
    # A little over an equal share, so that whole pages leave no small task over.
    share = max(_SMALLEST_TASK, least, total * width * 33 // (32 * resources.threads))
    target = max(1, min(largest, share) // width)
    if total <= target or total * width <= min(largest, LEAST_SHARED):
        return [Stage([Task(slice(0, pages), total, sort_keys > 0)], False)]
    ends, tied = scan.plan.slice_ends, scan.plan.slice_tied
    if not sort_keys or ends is None or tied is None:
        cuts = _edge_cuts(scan.plan.inside)
        tasks = [task for span in pairwise(cuts) for task in _split(before, *span, target)]
        return [Stage(tasks, sort_keys > 0)]
    most = max(
        target,
        min(total // resources.threads, resources.memory // (16 * resources.threads * width)),
    )
    return _by_slice(before, np.append(0, ends), tied & (sort_keys == 1), target, most)


def along_slices(scan: Scan, tasks: list[Task]) -> list[tuple[Task, bool]]:
    """Tasks no larger than these, cut where slices end, and whether each ends with a slice."""
    ends, before = scan.plan.slice_ends, scan.before
    if ends is None or not tasks:
        return [(task, False) for task in tasks]
    starts, target = np.append(0, ends), max(task.most for task in tasks)
    before_slice, first, found = before[starts], 0, []
    while first < len(ends):
        last = _reach(before_slice, first, target)
        own = _split(before, int(starts[first]), int(starts[last]), target)
        found += [(task, task is own[-1]) for task in own]
        first = last
    return found


def _edge_cuts(inside: Array) -> list[int]:
    """Set apart edge pages at either end, so that the rest can be read without a second copy."""
    changes = (inside[1:] != inside[:-1]).nonzero()[0] + 1
    return [0, *(changes.tolist() if len(changes) <= 2 else []), len(inside)]


def _split(before: Array, first: int, stop: int, target: int) -> list[Task]:
    """Some pages as tasks that do not sort."""
    tasks = []
    while first < stop:
        last = min(stop, _reach(before, first, target))
        tasks.append(Task(slice(first, last), int(before[last] - before[first]), False))
        first = last
    return tasks


def _reach(before: Array, first: int, target: int) -> int:
    """The furthest stop that keeps within `target` records, but at least one step on."""
    return max(first + 1, int(before.searchsorted(before[first] + target, "right")) - 1)


def _by_slice(before: Array, starts: Array, tied: Array, target: int, most: int) -> list[Stage]:
    """`starts` has each slice's first page. One task may sort up to `most` records."""
    stages = [Stage([], False)]
    before_slice = before[starts]
    first = 0
    while first < len(tied):
        last = _reach(before_slice, first, target)
        span = slice(int(starts[first]), int(starts[last]))
        records = int(before_slice[last] - before_slice[first])
        if tied[first:last].all():
            stages[-1].tasks.extend(_split(before, span.start, span.stop, target))
        elif records > most:
            stages += [Stage(_split(before, span.start, span.stop, target), True), Stage([], False)]
        elif records:
            stages[-1].tasks.append(Task(span, records, True))
        first = last
    return [stage for stage in stages if stage.tasks]
