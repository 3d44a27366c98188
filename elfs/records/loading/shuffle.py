"""Brings records into the order of their buckets on a cluster.

Each task sorts some of the source into a run. Each task of the second round merges one range of
buckets from all the runs. Both sorts are stable, so the result is that of a single process.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from elfs.devices import LocalDevice
from elfs.records.loading.bucket_sorter import BUCKET, BY_BUCKET, Stage, placed
from elfs.records.placement import Placement
from elfs.records.sources.base import Span
from elfs.records.sources.survey import Survey
from elfs.sorting.external import Sorter
from elfs.support.ndarrays import Array, Cursor, DType, running_total
from elfs.support.resources import Progress, Resources

if TYPE_CHECKING:
    from elfs.base.cluster import Cluster, Site

_CELLS = 1 << 12
"""Ranges of buckets end only at so many places, which keeps small what each run reports."""

Stretch = tuple[str, int, int]
"""The path of a part, and a start and a stop among its records."""


def shuffle(
    cluster: "Cluster", survey: Survey, dtype: DType, placement: Placement, progress: Progress
) -> Generator[Stage, None, None]:
    """As `BucketSorter.sort`. `dtype` is that of the stored fields and the bucket."""
    resources, tasks = Resources(survey.resources.memory, 1, 0), survey.tasks(cluster)
    cell, runs = -(-placement.bucket_count // _CELLS), []
    for run in cluster.map(
        partial(
            _write_run,
            dtype,
            placement,
            cell=cell,
            resources=resources,
            section=survey.source.section,
        ),
        tasks,
    ):
        runs.append(run)
        progress("Partitioning", len(runs), len(tasks))
    totals = sum((before for _, before in runs), np.zeros(_CELLS + 1, np.int64))
    goals = np.linspace(0, totals[-1], len(tasks) + 1)[1:-1]
    ranges = list(pairwise(np.unique([0, *totals.searchsorted(goals), _CELLS]).tolist()))
    work = [
        (
            range(placement.bucket_count)[first * cell : stop * cell],
            [(path, int(before[first]), int(before[stop])) for path, before in runs],
        )
        for first, stop in ranges
    ]
    for path, sizes in cluster.map(partial(_merge, dtype, resources), work):
        cursor = Cursor(_read([(path, 0, int(sizes.sum()))], dtype, resources), dtype)
        yield sizes, partial(_take, cursor)


def _take(cursor: Cursor, count: int) -> tuple[Array, None]:
    return cursor.take(count), None


def _write_run(
    dtype: DType,
    placement: Placement,
    site: "Site",
    spans: Sequence[Span],
    *,
    cell: int,
    resources: Resources,
    section: int,
) -> tuple[str, Array]:
    """A sorted part, and how many of its records come before each cell of buckets."""
    counts = np.zeros(_CELLS, np.int64)

    def batches() -> Iterator[Array]:
        for span in spans:
            records = placed(site.source.sections()[section], dtype, placement, span)
            counts[:] += np.bincount(records[BUCKET] // cell, minlength=_CELLS)
            yield records

    sorter = Sorter(dtype, BY_BUCKET, resources, site.folder)
    with closing(sorter.sort(batches(), spans[-1][1] - spans[0][0])) as ordered:
        return site.write(ordered), running_total(counts)


def _merge(
    dtype: DType, resources: Resources, site: "Site", work: tuple[range, list[Stretch]]
) -> tuple[str, Array]:
    """A sorted part with all the records of some buckets, and the size of each of those."""
    buckets, stretches = work
    sizes = np.zeros(len(buckets), np.int64)

    def batches() -> Iterator[Array]:
        for records in _read(stretches, dtype, resources):
            least = int(records[BUCKET][0])
            own = np.bincount(records[BUCKET] - least)
            sizes[least - buckets.start :][: len(own)] += own
            yield records

    most = sum(stop - start for _, start, stop in stretches)
    with closing(Sorter(dtype, BY_BUCKET, resources, site.folder).sort(batches(), most)) as ordered:
        return site.write(ordered), sizes


def _read(stretches: Sequence[Stretch], dtype: DType, resources: Resources) -> Iterator[Array]:
    step = max(1, resources.batch_bytes // dtype.itemsize)
    for path, start, stop in stretches:
        for first in range(start, stop, step):
            records = np.empty(min(step, stop - first), dtype)
            with LocalDevice.open(path) as part:
                part.read_into(first * dtype.itemsize, records)
            yield records
