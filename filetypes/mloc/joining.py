"""A window on several variables, which Roaring bitmaps of their places join."""

import array
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from pyroaring import BitMap

from elfs.arrays import Array
from elfs.dense.indexing import Box
from elfs.dense.records import unravel
from elfs.dense.scan import TileScan
from elfs.geometry import Timer
from elfs.storage.pages import Tally
from filetypes.mloc.search import Search

if TYPE_CHECKING:
    from filetypes.mloc.file import MLOCFile


class JoinedScan(TileScan):
    """In each tile: a region-only query for each condition, then the values where all hold."""

    file: "MLOCFile"

    def places(self, box: Box, tally: Tally) -> Array:
        searches = [self._search(name, box) for name in self.filters]
        joined = BitMap(range(math.prod(map(len, box))))
        for search in sorted(searches, key=lambda one: one.counts.sum()):  # The narrowest first.
            with search.store.reading(self.file.check_open):
                joined &= _bitmap(search, tally) if joined else joined
        return np.frombuffer(joined.to_array(), np.uint32).astype(np.int64)

    def values(self, box: Box, places: Array, tally: Tally) -> Mapping[str, Array]:
        if len(places) == math.prod(map(len, box)):
            return {name: self._marked(name, box, None, tally) for name in self.wanted}
        box, within = _narrowed(box, places)
        marks = np.zeros(math.prod(map(len, box)), bool)
        marks[within] = True
        return {name: self._marked(name, box, marks, tally).take(within) for name in self.wanted}

    def _search(self, name: str, box: Box) -> Search:
        return self.file.search(name, box, True, self.filters.get(name), self.reuse)

    def _marked(self, name: str, box: Box, marks: Array | None, tally: Tally) -> Array:
        """The box, in which only the marked places need mean anything."""
        search, precision = self._search(name, box), self.file.precision_of(name, self.selection)
        values = np.empty(math.prod(map(len, box)), self.file.variables[name])
        with search.store.reading(self.file.check_open):
            for points in search.all_points(tally, marks):
                points.put_values(values, precision, is_scattered=True)
        return values

    def predict(self, span: slice, timer: Timer) -> Tally:
        tally = Tally()
        for box in self.boxes(span):
            for name, wants_values in [
                *((n, False) for n in self.filters),
                *((n, True) for n in self.wanted),
            ]:
                search = self._search(name, box)
                planes = self.file.precision_of(name, self.selection) or search.store.dtype.itemsize
                tally.add(
                    search.predict(np.arange(len(search.groups)), planes * wants_values, timer)
                )
        return tally


def _bitmap(search: Search, tally: Tally) -> BitMap:
    found = [points.places.astype(np.uint32) for points in search.all_points(tally)]
    places = np.concatenate([np.empty(0, np.uint32), *found])
    places.sort()  # A bitmap takes them many times faster so.
    return BitMap(array.array("I", places.tobytes()), optimize=False)


def _narrowed(box: Box, places: Array) -> tuple[Box, Array]:
    """The least box that holds some places of a box, and their places in that one."""
    narrow, within = [], np.zeros(len(places), np.int64)
    for indices, along in zip(box, unravel(places, [len(one) for one in box]), strict=True):
        is_used = np.zeros(len(indices), bool)
        is_used[along] = True
        narrow.append(indices[is_used])
        within = within * len(narrow[-1]) + (is_used.cumsum() - 1).take(along)
    return narrow, within
