"""A window on any array file, as records, a tile at a time."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from elfs.arrays import Array, names_of, running_total
from elfs.dense.indexing import Box
from elfs.dense.records import put_indices, unravel
from elfs.dense.tiles import cube_of
from elfs.geometry import Timer
from elfs.scan import Scan
from elfs.selection import Plan, Selection
from elfs.storage.pages import Tally

if TYPE_CHECKING:
    from elfs.array_file import ArrayFile


class TileScan(Scan):
    """Needs only the file's `read_box`. A type that knows more overrides `places` and `values`."""

    def __init__(self, file: "ArrayFile", selection: Selection, reuse: bool) -> None:
        self.file, self.selection, self.reuse = file, selection, reuse
        self._check_unchanged = file.guard()
        self.dtype = file.dtype_of(selection)
        self.filters = {n: one for n, one in selection.conditions.items() if n in file.variables}
        self.wanted = [name for name in names_of(self.dtype) if name in file.variables]
        self.useful_bytes = sum(file.variables[name].itemsize for name in self.wanted)
        read = {*self.filters, *self.wanted}
        self.record_bytes = sum(file.variables[name].itemsize for name in read)
        self.parts = max(1, len(read))
        most = file.resources.memory // (3 * file.resources.threads * file.record_dtype.itemsize)
        self._box = file.box_of(selection)
        sides = cube_of(file.shape, file.unit_shape, min(most, 1 << 21))
        self._cuts = [
            np.flatnonzero(np.diff(indices // side, prepend=-1, append=-1))
            for indices, side in zip(self._box, sides, strict=True)
        ]
        sizes = np.ravel(math.prod(np.ix_(*map(np.diff, self._cuts))))
        if selection.among is not None:
            self._among, sizes = self._by_tile(selection.among)
        is_inside = not self.filters or selection.among is not None
        self.plan = Plan(np.arange(len(sizes)), np.full(len(sizes), is_inside))
        self.before = running_total(sizes)

    def places(self, box: Box, tally: Tally) -> Array:
        """The ascending C-order places in a box that pass the filters, of which there are some."""
        match = self.file.match_box
        masks = [match(n, box, allowed, tally, self.reuse) for n, allowed in self.filters.items()]
        return np.flatnonzero(np.logical_and.reduce(masks))

    def values(self, box: Box, places: Array, tally: Tally) -> Mapping[str, Array]:
        """The wanted variables at some places of a box."""
        read = self.file.read_selected
        return {
            n: read(n, box, self.selection, tally, self.reuse).take(places) for n in self.wanted
        }

    def _matches(self, span: slice, tally: Tally) -> Iterator[tuple[Box, Array]]:
        for tile, box in enumerate(self.boxes(span), span.start):
            if self.selection.among is not None:
                yield box, self._among[self.before[tile] : self.before[tile + 1]]
            else:
                yield (
                    box,
                    self.places(box, tally)
                    if self.filters
                    else np.arange(math.prod(map(len, box))),
                )

    def _by_tile(self, positions: Array) -> tuple[Array, Array]:
        """Positions in the array as places in their tiles, tile by tile; and each tile's count."""
        tiles, places = np.zeros((2, len(positions)), np.int64)
        for indices, cuts, along in zip(
            self._box, self._cuts, unravel(positions, self.file.shape), strict=True
        ):
            own = cuts.searchsorted(within := indices.searchsorted(along), "right") - 1
            tiles = tiles * (len(cuts) - 1) + own
            places = places * np.diff(cuts)[own] + within - cuts[own]
        count = math.prod(len(cuts[1:]) for cuts in self._cuts)
        return places[tiles.argsort(kind="stable")], np.bincount(tiles, minlength=count)

    def boxes(self, span: slice) -> list[Box]:
        """The part of the window in each tile."""
        corners = unravel(self.plan.units[span], [len(cuts) - 1 for cuts in self._cuts])
        return [
            [
                one[cuts[at] : cuts[at + 1]]
                for one, cuts, at in zip(self._box, self._cuts, corner, strict=True)
            ]
            for corner in zip(*corners, strict=True)
        ]

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        try:
            found = [
                (box, places, self.values(box, places, tally))
                for box, places in self._matches(span, tally)
                if len(places)
            ]
        finally:
            self._check_unchanged()
        ends = running_total(np.array([len(places) for _, places, _ in found]))
        records = np.empty(ends[-1], self.dtype) if out is None else out[: ends[-1]]
        for start, (box, places, values) in zip(ends, found, strict=False):
            own = records[start : start + len(places)]
            if len(self.wanted) < len(names_of(self.dtype)):
                along = unravel(places, [len(indices) for indices in box])
                put_indices(own, self.file.dimensions, list(map(np.take, box, along)))
            for name in self.wanted:
                own[name] = values[name]
        return records

    def count(self, span: slice, tally: Tally) -> int:
        if self.plan.inside[span].all():
            return int(self.before[span.stop] - self.before[span.start])
        try:
            return sum(len(places) for _, places in self._matches(span, tally))
        finally:
            self._check_unchanged()

    def predict(self, span: slice, timer: Timer) -> Tally:
        """Without knowing the pages: one request for each variable in a tile, and no waste."""
        reads = (span.stop - span.start) * self.parts * bool(self.record_bytes)
        size = int(self.before[span.stop] - self.before[span.start]) * self.record_bytes
        return Tally(
            reads, reads, size, 0, self.file.container.device.geometry.estimate(reads, size)
        )
