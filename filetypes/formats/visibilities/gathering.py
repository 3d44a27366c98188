"""Gathers a window's records into the rows of another format, in time order.

Records make one row if they agree in everything that the format has once in a row. They then differ
in their *lane*: the polarization, and the setup if a row holds several. A lane that occurs again
begins another row, so that no record is lost.
"""

import copy
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.kernels.fields import keep_fields
from elfs.records.sources.distribution import kinds_of
from elfs.sorting.groups import group_starts
from elfs.sorting.in_memory import SortKey, sorted_rows
from elfs.support.ndarrays import Array, DType, join, running_total, starts_of
from elfs.support.resources import MIB
from filetypes.formats.visibilities.excerpt import Excerpt

_LARGEST_BATCH = 8 * MIB  # Each costs a thousand calls of NumPy.
_BATCHES_HELD = 24  # At most, between here and the file, with the allocator's slack.
_MOST_PIECES = 4


class RowShape(NamedTuple):
    """What makes a row."""

    order: Sequence[str]
    """The fields by which rows are sorted."""
    shared: Sequence[str]
    """Others that a row has once."""
    lanes: Sequence[str]
    more: Sequence[str]
    """The other fields that are wanted, such as the spectra."""
    size: int
    """The most bytes in a row."""


class Lane(NamedTuple):
    """Records that go to the same place in different rows."""

    example: Array
    """The restated scalars of the first, as an array of one."""
    rows: Array
    records: Array


class Rows(NamedTuple):
    """Some whole rows."""

    leading: Array
    """The restated scalars of each."""
    scalars: Array
    """Those of each record."""
    row_of: Array
    pieces: list[tuple[Array, Array]]
    """Records of one shape, and their places among the scalars."""

    def lanes(self, *keys: Array) -> Iterator[Lane]:
        """The records, divided by values for each. Those of a regular table are not copied."""
        for records, places in self.pieces:
            examples, kinds = kinds_of(*(key[places] for key in keys))
            members = np.split(kinds.argsort(kind="stable"), np.bincount(kinds).cumsum()[:-1])
            for example, own in zip(places[examples].tolist(), members, strict=True):
                scalars = self.scalars[example : example + 1]
                yield Lane(scalars, self.row_of[places[own]], records[as_index(own)])


def as_index(numbers: Array) -> slice | Array:
    """A slice where one will do, as that copies nothing."""
    step = int(numbers[1] - numbers[0]) if len(numbers) > 1 else 1
    if step < 1 or (np.diff(numbers) != step).any():
        return numbers
    return slice(int(numbers[0]), int(numbers[-1]) + 1, step)


def gathered(excerpt: Excerpt, shape: RowShape) -> Generator[Rows, None, None]:
    """All the rows, a batch at a time."""
    dtype = excerpt.scalar_type([*shape.order, *shape.shared, *shape.lanes])
    window = copy.copy(excerpt.window).columns(*dtype.names or (), *shape.more)
    resources = excerpt.file.resources
    size = min(_LARGEST_BATCH, resources.memory // 64)
    batches = window.resorted([*shape.order, *shape.lanes], resources.less(_BATCHES_HELD * size))
    for pieces, scalars in _whole_groups(batches, dtype, shape.order, size):
        row_of, firsts = _numbered(scalars, shape)
        excerpt.restate(scalars)
        rows = Rows(kernels.take_rows(scalars, firsts), scalars, row_of, _by_shape(pieces))
        most = max(1, 2 * size // shape.size)
        for first in range(0, len(firsts), most):
            yield rows if len(firsts) <= most else _some(rows, first, first + most)


def _whole_groups(
    batches: Iterable[Array], dtype: DType, order: Sequence[str], size: int
) -> Iterator[tuple[list[Array], Array]]:
    """About `size` bytes of records and their scalars, never ending among equals in the order."""
    held: list[Array] = []
    held_bytes, enough = 0, 3 * size // 4
    steps = ((batch, max(1, size // batch.itemsize)) for batch in batches)
    for piece in (one[at : at + step] for one, step in steps for at in range(0, len(one), step)):
        held.append(piece)
        if (held_bytes := held_bytes + piece.nbytes) < enough:
            continue
        scalars = join([keep_fields(one, dtype) for one in held], dtype)
        last = int(group_starts(scalars, order).nonzero()[0][-1])
        cuts = np.maximum(0, last - starts_of(np.array(list(map(len, held))))).tolist()
        if last:
            yield [one[:cut] for one, cut in zip(held, cuts, strict=True) if cut], scalars[:last]
        held = [one[cut:] for one, cut in zip(held, cuts, strict=True) if cut < len(one)]
        held_bytes = sum(one.nbytes for one in held)
        enough = max(3 * size // 4, 2 * held_bytes)
    if held:
        yield held, join([keep_fields(one, dtype) for one in held], dtype)


def _numbered(scalars: Array, shape: RowShape) -> tuple[Array, Array]:
    """The row of each record, and a record for each row."""
    starts, order = group_starts(scalars, shape.order), np.arange(len(scalars))
    if (group_starts(scalars, shape.shared) & ~starts).any():
        keys = list(map(SortKey, [*shape.order, *shape.shared, *shape.lanes]))
        if (moved := sorted_rows(scalars, keys)) is not None:
            order, scalars = moved, kernels.take_rows(scalars, moved)
        starts = group_starts(scalars, [*shape.order, *shape.shared])
    index, firsts = np.arange(len(scalars)), starts.nonzero()[0]
    repeat = index - np.maximum.accumulate(index * (starts | group_starts(scalars, shape.lanes)))
    depths = np.maximum.reduceat(repeat, firsts) + 1
    row_of = np.empty(len(scalars), np.int64)
    row_of[order] = starts_of(depths)[starts.cumsum() - 1] + repeat
    return row_of, order[firsts].repeat(depths)


def _by_shape(pieces: list[Array]) -> list[tuple[Array, Array]]:
    """Many small pieces are joined, as each costs some calls for each lane."""
    bounds = running_total(np.array(list(map(len, pieces)))).tolist()
    placed = [(one, np.arange(*bounds[at : at + 2])) for at, one in enumerate(pieces)]
    if len(pieces) <= _MOST_PIECES:
        return placed
    shapes: dict[DType, list[tuple[Array, Array]]] = {}
    for piece in placed:
        shapes.setdefault(piece[0].dtype, []).append(piece)
    return [
        (join([one[0] for one in own], dtype), np.concatenate([one[1] for one in own]))
        for dtype, own in shapes.items()
    ]


def _some(rows: Rows, first: int, stop: int) -> Rows:
    is_kept = (rows.row_of >= first) & (rows.row_of < stop)
    places = is_kept.cumsum() - 1
    kept = ((records, old, is_kept[old].nonzero()[0]) for records, old in rows.pieces)
    pieces = [(records[as_index(at)], places[old[at]]) for records, old, at in kept if len(at)]
    return Rows(
        rows.leading[first:stop], rows.scalars[is_kept], rows.row_of[is_kept] - first, pieces
    )
