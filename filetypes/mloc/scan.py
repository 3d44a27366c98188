"""A window on one variable, as records."""

from typing import TYPE_CHECKING

import numpy as np

from elfs import kernels
from elfs.arrays import Array, names_of, running_total
from elfs.dense.records import POSITION, put_positions
from elfs.geometry import Timer
from elfs.scan import Scan
from elfs.selection import Plan, Selection
from elfs.storage.pages import Tally

if TYPE_CHECKING:
    from filetypes.mloc.file import MLOCFile


class GroupScan(Scan):
    """Its units are groups, so consecutive tasks take as much of one bin as they can."""

    def __init__(self, file: "MLOCFile", name: str, selection: Selection, reuse: bool) -> None:
        self._name, self._dims, self._guard = name, file.dimensions, file.guard()
        self._precision = file.precision_of(name, selection)
        thinned = {*selection.conditions, *selection.strides}
        box = [
            file.kept_indices(dim, selection) if dim in thinned or selection.resolution else None
            for dim in file.dims
        ]
        self._search = search = file.search(name, box, False, selection.conditions.get(name), reuse)
        self.plan, self.before = Plan(search.groups, search.inside), running_total(search.counts)
        self.dtype = file.dtype_of(selection)
        self._wants_values = name in names_of(self.dtype)
        self.useful_bytes = (self._precision or file.variables[name].itemsize) * self._wants_values
        self.record_bytes, self.parts = 8, 1

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        most, count = int(self.before[span.stop] - self.before[span.start]), 0
        records = np.empty(most, self.dtype) if out is None else out
        is_bare = names_of(self.dtype) == (POSITION,)
        with self._search.store.reading(self._guard):
            for batch in self._search.batches(np.arange(span.start, span.stop)):
                room = records[count:].view(np.int64) if is_bare else None
                points = self._search.points(batch, tally, room=room)
                found = records[count : count + len(points.places)]
                if not is_bare:
                    put_positions(found, self._dims, points.places)
                if self._wants_values:
                    points.put_values(found[self._name], self._precision, is_scattered=False)
                count += len(found)
            if count < most and self.plan.inside[span].all():
                raise ValueError("a group has elements outside the array")
        is_wasteful = out is None and count < most // 4
        return kernels.take_rows(records[:count], None) if is_wasteful else records[:count]

    def count(self, span: slice, tally: Tally) -> int:
        search, inside = self._search, self.plan.inside[span]
        with search.store.reading(self._guard):
            edges = search.batches(span.start + np.flatnonzero(~inside))
            found = sum(len(search.points(batch, tally).places) for batch in edges)
        return found + int(search.counts[span][inside].sum())

    def predict(self, span: slice, timer: Timer) -> Tally:
        return self._search.predict(np.arange(span.start, span.stop), self.useful_bytes, timer)
