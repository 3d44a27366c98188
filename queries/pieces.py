"""A window in pieces, which threads, Dask and MPI all run."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import attrs
import numpy as np

from elfs.base.file import File
from elfs.base.reducing import Reduces
from elfs.base.scan import Scan
from elfs.base.snapshot import Snapshot
from elfs.devices import LocalDevice
from elfs.selecting.domains import comparable, domain_of
from elfs.selecting.intervals import Intervals
from elfs.selecting.selection import Selection
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, DType
from queries.reduced_run import ReducedRun, Stretch, is_grouped, run_of, stretches
from queries.run import Run
from queries.shares import KeyRange, PageRange, Share

_SAMPLED_PAGES, _SAMPLED_IN_A_PAGE = 256, 256


@attrs.frozen(eq=False)
class Piece:
    """Part of a window. It can be pickled, and opens the file for itself, on one thread."""

    _snapshot: Snapshot
    _selection: Selection = attrs.field(repr=False)
    _share: Share | Stretch
    dtype: DType = attrs.field(repr=False)
    """The type of its records."""

    _local: type[LocalDevice] = attrs.field(default=LocalDevice, repr=False)

    def read(self) -> Array:
        """Its records. Those of all the pieces, end to end, are the window's."""
        with self._running() as run:
            return run.read()

    def count_points(self) -> int:
        """How many records it has."""
        with self._running() as run:
            return run.count()

    def __iter__(self) -> Iterator[Array]:
        """Its records in batches, within the memory budget."""
        with self._running() as run:
            yield from run.batches()

    @contextmanager
    def _running(self) -> Iterator[Run | ReducedRun]:
        with self._snapshot.open(self._local) as file:
            yield run_of(file, self._selection, self._share)


def among(piece: Piece, positions: Array | None) -> Piece:
    """A piece with other `Selection.among`. This is no method, as those of a piece are public."""
    return attrs.evolve(piece, selection=piece._selection._replace(among=positions))  # noqa: SLF001


def partition(file: File, selection: Selection, count: int) -> list[Piece]:
    """Pieces with about as many records each, as far as that can be told without filtering."""
    snapshot = Snapshot.of(file)
    if is_grouped(file, selection) and isinstance(access := file.internals, Reduces):
        selection = access.pinned(selection)
        dtype, shares = ReducedRun(file, selection).dtype, stretches(file, selection, count)
        return [Piece(snapshot, selection, share, dtype) for share in shares]
    run = Run(file, selection)
    if selection.order and run.scan.plan.slice_ends is None:
        parts = list(_by_key(file, selection, run.scan, count))
    else:
        parts = [(selection, share) for share in _by_page(run.scan, bool(selection.order), count)]
    return [Piece(snapshot, *part, run.dtype) for part in parts]


def _by_page(scan: Scan, keeps_slices: bool, count: int) -> list[PageRange]:
    ends = scan.plan.slice_ends
    places = (
        np.append(0, ends) if keeps_slices and ends is not None else np.arange(len(scan.before))
    )
    before, goals = scan.before[places], np.arange(1, count) * (scan.before[-1] / count)
    cuts = places[((before[1:] + before[:-1]) / 2).searchsorted(goals)]
    return [
        PageRange.of(scan, *pair) for pair in pairwise([0, *cuts.tolist(), len(scan.plan.units)])
    ]


def _by_key(
    file: File, selection: Selection, scan: Scan, count: int
) -> Iterator[tuple[Selection, Share]]:
    """Pages do not follow the sort key, so each piece takes a range of it, judged by a sample."""
    key, pages = selection.order[0], len(scan.plan.units)
    found = [np.empty(0, scan.dtype[key.field])]
    for page in np.unique(np.arange(_SAMPLED_PAGES) * pages // _SAMPLED_PAGES)[
        : pages * (count > 1)
    ]:
        values = scan.read(slice(page, page + 1), Tally())[key.field]
        step = int(scan.before[-1]) // (pages * _SAMPLED_IN_A_PAGE) + 1
        found.append(values[values == values][::step])
    sample = np.sort(np.concatenate(found))[:: -1 if key.descending else 1]
    if not len(sample):
        yield selection, KeyRange(key, None, None)
        yield from [(selection, PageRange.of(scan, 0, 0))] * (count - 1)
        return
    for start, stop in pairwise([None, *sample[np.arange(1, count) * len(sample) // count], None]):
        share = KeyRange(key, start, stop)
        yield _narrowed(file, selection, share, sample.dtype), share


def _narrowed(file: File, selection: Selection, share: KeyRange, dtype: DType) -> Selection:
    """Let the file pass over pages, unless a condition would drop what belongs to the piece."""
    field = share.key.field
    takes_nan = share.stop is None and dtype.kind in "fmM" and field not in selection.conditions
    is_special = selection.precision or selection.among is not None or dtype.kind in "SU"
    is_special = is_special or (selection.reduction and field not in file.axes)
    if takes_nan or field in file.nulls or is_special:
        return selection
    ends: list[Any] = [share.start, share.stop][:: -1 if share.key.descending else 1]
    limits = domain_of(dtype).least, domain_of(dtype).most
    pair = [
        limit if end is None else comparable(np.array([end])).item()
        for end, limit in zip(ends, limits, strict=True)
    ]
    piece = selection._replace(piece_of=selection.conditions)
    return piece.narrowed(field, Intervals.union([(pair[0], pair[1])]))
