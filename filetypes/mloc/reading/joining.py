"""The tiles of a file of several variables.

Each variable has bins of its own, so no order of packets suits them all. Records therefore come in
the order of tiles, whichever variables are read. Searches place their points directly by rank.
"""

import array
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from pyroaring import BitMap

from elfs import kernels
from elfs.arrays.boxes.zorder import Tiling
from elfs.arrays.records import EXACT
from elfs.arrays.scan import Found, Load, Request
from elfs.arrays.z_tiles import LARGEST_TILE, ZTiles
from elfs.geometry import Timer
from elfs.selecting.runs import Extent, Indices
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, running_total
from filetypes.mloc.reading.search import Search, Wanted
from filetypes.mloc.reading.searches import Searches

_FEW = 32  # Where one element in so many matches, the least box around the matches is sought.
_DENSE = 16  # Where one in so many may match, marking them is quicker than sorting them.
_LARGEST_SPARSE_TILE = 1 << 29


class JoinedTiles(ZTiles):
    """In each load: a region-only query for each condition, then the values where all hold."""

    def __init__(self, request: Request, searches: Searches) -> None:
        self._searches, self._check_open = searches, request.file.check_open
        super().__init__(request)

    def judge(self, extent: Extent, tally: Tally, with_values: bool) -> Load:
        if len(self.request.filters) == 1:
            return self._judge_one(extent, tally, with_values)
        searches = [self.search(name, extent) for name in self.request.filters]
        first, *others = sorted(searches, key=lambda one: one.counts.sum())  # The narrowest first.
        joined, marks = self._bitmap(first, tally), np.zeros(self.loading.size, bool)
        for search in others:
            joined &= self._bitmap(search, tally) if joined else joined
        with first.store.reading(self._check_open):
            marks[np.frombuffer(joined.to_array(), np.uint32)] = True
        return Load(marks, {})

    def _judge_one(self, extent: Extent, tally: Tally, with_values: bool) -> Load:
        """With no other condition to narrow them, its values are best taken as they are found."""
        (name,) = self.request.filters
        search, marks = self.search(name, extent), np.zeros(self.loading.size, bool)
        own = [one for one in self.request.wanted if one.removeprefix(EXACT) == name]
        values = {one: self.blank(search.store.dtype) for one in own if with_values}
        with search.store.reading(self._check_open):
            outputs = [(into, self._precision_of(column)) for column, into in values.items()]
            for places in search.all_places(tally, outputs):
                marks[places] = True
        return Load(marks, values)

    def _precision_of(self, column: str) -> int | None:
        return self._searches.precision_of(column, self.request.selection)

    def _bitmap(self, search: Search, tally: Tally) -> BitMap:
        bitmap = BitMap()
        with search.store.reading(self._check_open):
            for places in search.all_places(tally):
                # A bitmap takes them many times faster in order.
                ranks = self.loading.ascending(places).astype(np.uint32)
                bitmap |= BitMap(array.array("I", ranks.tobytes()), optimize=False)
        return bitmap

    def columns(
        self, names: Sequence[str], extent: Extent, marks: Array | None, tally: Tally
    ) -> dict[str, Array]:
        if marks is not None and np.count_nonzero(marks) * _FEW < len(marks):
            extent = self._narrowed(extent, np.flatnonzero(marks))
        found = {}
        for column in names:
            search = self.search(column.removeprefix(EXACT), extent)
            precision = self._precision_of(column)
            found[column] = values = self.blank(self.request.dtype[column])
            with search.store.reading(self._check_open):
                for batch in search.all_batches():
                    search.find(batch, tally, Wanted(None, [(values, precision)], True), marks)
        return found

    def _narrowed(self, extent: Extent, ranks: Array) -> Extent:
        """The least box that holds some ranks. A long side is only cut at its ends."""
        narrow: list[Indices] = []
        for at, (indices, side) in enumerate(zip(extent, self.loading.sides, strict=True)):
            used = self.loading.indices(at, ranks, 0)
            corner = int(indices[0]) // side * side
            if isinstance(indices, np.ndarray):
                narrow.append(corner + np.flatnonzero(np.bincount(used)))
            else:
                start, stop = indices.searchsorted(corner + np.array([used.min(), used.max() + 1]))
                narrow.append(indices[int(start) : int(stop)])
        return narrow

    def search(self, name: str, extent: Extent, tiling: Tiling | None = None) -> Search:
        """One variable's matches in a load, or in a tile of another tiling."""
        terms = (tiling or self.loading).term
        allowed, reuse = self.request.filters.get(name), self.request.reuse
        return self._searches.start(name, extent, terms, allowed, reuse)

    def predict(self, span: slice, timer: Timer) -> Tally:
        tally, filters = Tally(), self.request.filters
        reads = [(name, 0) for name in filters]
        for column in self.request.wanted:
            planes = self._precision_of(column) or self.request.dtype[column].itemsize
            reads.append((column.removeprefix(EXACT), planes))
        if len(filters) == 1 and reads[0][0] in dict(reads[1:]):  # It is judged as it is read.
            del reads[0]
        for extent in self.loads_begun(span):
            for name, planes in reads:
                search = self.search(name, extent)
                tally.add(search.predict(np.arange(len(search.packets)), planes, timer))
        return tally


class LoneSearchTiles(JoinedTiles):
    """A condition on the only variable that is read. Its matches are listed and sorted by rank.

    Memory then follows the matches, so a narrow search takes few, large tiles.
    """

    def __init__(self, request: Request, searches: Searches) -> None:
        self._counts: list[int] = []
        self._only: Search | None = None
        super().__init__(request, searches)
        if self._counts:
            self.before = running_total(np.array(self._counts))

    def tilings(self) -> tuple[Tiling, Tiling]:
        file, (name,) = self.file, self.request.filters
        room = file.resources.memory // (
            file.resources.threads * (3 * self.request.dtype.itemsize + 48)
        )
        most, size = min(LARGEST_TILE, room), _LARGEST_SPARSE_TILE
        while size > most:
            tiling = Tiling(file.shape, file.unit_shape, size)
            counts, corners = [], self.tiles_of(tiling)[0]
            for corner in corners:
                search = self.search(name, self.extent_at(corner, tiling), tiling)
                counts.append(int(search.counts.sum()))
                if counts[-1] > most:
                    break
            else:
                if sum(counts) * _DENSE > math.prod(file.shape):
                    break
                self._counts, self._only = counts, search if len(counts) == 1 else None
                return tiling, tiling
            size = min(size, tiling.size) >> max(1, math.ceil(math.log2(counts[-1] / most)))
        return super().tilings()

    def found(self, tiles: Array, tally: Tally, with_values: bool) -> Found:
        if not self._counts:
            return super().found(tiles, tally, with_values)
        (name,), (tile,), count = self.request.filters, tiles, 0
        search = self._only or self.search(name, self.extent_at(self.corners[tile], self.tiling))
        ranks = np.empty(self._counts[tile], np.uint32)
        values = {
            n: np.empty(len(ranks), self.request.dtype[n])
            for n in self.request.wanted
            if with_values
        }
        with search.store.reading(self._check_open):
            for batch in search.all_batches():
                outputs = [(into[count:], self._precision_of(n)) for n, into in values.items()]
                found = search.find(batch, tally, Wanted(places := search.room_for(batch), outputs))
                ranks[count : count + found], count = places[:found], count + found
            if ranks[:count].max(initial=0) >= self.tiling.size:
                raise ValueError("a packet has elements outside the array")
        if values:
            order = np.arange(count)
            kernels.sort_rows(order, ranks[:count], False, np.empty_like(order))
            ranks, values = ranks.take(order), {n: one.take(order) for n, one in values.items()}
        else:
            ranks = self.tiling.ascending(ranks[:count])
        return Found(count, values, partial(self.put_places, self.corners[tile], ranks))
