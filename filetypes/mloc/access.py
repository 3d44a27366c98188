"""What an MLOCFile offers a window: searches by value, less detail, and joins."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from elfs.arrays.access import ArrayAccess, Loss
from elfs.arrays.boxes.tiles import largest_tile
from elfs.arrays.boxes.zorder import doubled
from elfs.arrays.reading import ArrayHost
from elfs.arrays.records import EXACT, dtype_of
from elfs.arrays.scan import Request, TileScan
from elfs.base.access import Gate
from elfs.base.capabilities import Detail, Joins
from elfs.base.scan import Scan
from elfs.errors import UNREADABLE, ArgumentError
from elfs.selecting.intervals import Intervals
from elfs.selecting.runs import Extent, indices_in, listed
from elfs.selecting.selection import EVERYTHING, Selection
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, names_of
from filetypes.mloc.design import LARGEST_TILE
from filetypes.mloc.reading.scan import PacketScan
from filetypes.mloc.reading.search import Search, Wanted
from filetypes.mloc.reading.searches import Searches
from filetypes.mloc.reading.store import Storage


class MLOCAccess(ArrayAccess, Detail, Joins):
    """`own_hooks` are MLOCFile's, which take runs of indices. A subclass's are promised arrays."""

    reads_in_place = True

    def __init__(
        self, file: ArrayHost, gate: Gate, storage: Storage, own_hooks: Sequence[object]
    ) -> None:
        super().__init__(file, gate)
        self.searches = Searches(file, gate, storage)
        self._design, self._own_hooks = storage.design, own_hooks

    def _takes_runs(self, hook: object) -> bool:
        return getattr(hook, "__func__", None) in self._own_hooks

    def most_indices(self, extent: Extent) -> Sequence[int]:
        most = sys.maxsize if self._takes_runs(self._file.read_box) else self.most_in_a_tile(8)
        return [most] * len(extent)

    def matching(self, selection: Selection, reuse: bool) -> Scan:
        """The order follows packets in a file of one variable, and tiles in a file of several."""
        used, is_a_count = self._variables_used(selection), selection.columns == ()
        request = Request(self, selection, reuse)
        if is_a_count and not used:
            return TileScan(request, self.tiles(request))
        if len(self.variables) == 1 or (is_a_count and len(used) == 1):
            return PacketScan(request, self.searches, next(iter(used or self.variables)))
        from filetypes.mloc.reading.joining import JoinedTiles, LoneSearchTiles

        is_lone = len(used) == 1 and used <= request.filters.keys() and selection.among is None
        kind = LoneSearchTiles if is_lone else JoinedTiles
        return TileScan(request, kind(request, self.searches))

    def _search_in(
        self, name: str, box: Extent, allowed: Intervals | None, reuse: bool
    ) -> tuple[Search, Callable[[], None]]:
        """A search whose places are in the box, and the guard for reading it."""
        with self.gate.lock:
            guard = self.begin(box)
            return self.searches.start(name, box, "in the box", allowed, reuse), guard

    def gather(
        self, name: str, box: Extent, tally: Tally, reuse: bool, precision: int | None
    ) -> Array:
        """A box of one variable, each value to so many bytes or else whole."""
        values = np.empty(tuple(map(len, box)), self.variables[name])
        search, guard = self._search_in(name, box, None, reuse)
        with search.store.reading(guard):
            search.scatter(values.reshape(-1), precision, tally)
        return values

    def read_intact(self, name: str, box: Sequence[range], out: Array) -> list[Loss]:
        """Goes by packets, as a damaged one takes only a few values from each of many chunks."""
        values, is_lost = np.empty(out.size, out.dtype), np.ones(out.shape, bool)
        waiting: list[Array] = []
        cause = "no packet holds them"
        try:
            search, guard = self._search_in(name, list(map(indices_in, box)), None, False)
            waiting = search.all_batches()
        except UNREADABLE as error:
            cause = str(error)
        while waiting:
            places = search.room_for(batch := waiting.pop())
            try:
                with search.store.reading(guard):
                    count = search.find(batch, Tally(), Wanted(places, [(values, None)], True))
                is_lost.reshape(-1)[places[:count]] = False
            except UNREADABLE as error:
                cause = str(error)
                waiting += np.array_split(batch, 2) * (len(batch) > 1)
        np.copyto(out, values.reshape(out.shape), where=~is_lost)
        if not is_lost.any():
            return []
        axes = set(range(out.ndim))
        met = [np.flatnonzero(is_lost.any(tuple(axes - {at}))) for at in range(out.ndim)]
        hull = [side[own[0] : own[-1] + 1] for side, own in zip(box, met, strict=True)]
        return [Loss(hull, int(is_lost.sum()), cause)]

    def read_tile(
        self, name: str, box: Extent, selection: Selection, tally: Tally, reuse: bool
    ) -> Array:
        read: Callable[..., Array] = self._file.read_box
        box = box if self._takes_runs(read) else listed(box)
        return read(name, box, tally, reuse, self.searches.precision_of(name, selection))

    def match_tile(
        self, name: str, box: Extent, allowed: Intervals, tally: Tally, reuse: bool
    ) -> Array:
        marks = np.zeros(tuple(map(len, box)), bool)
        search, guard = self._search_in(name, box, allowed, reuse)
        with search.store.reading(guard):
            for places in search.all_places(tally):
                marks.reshape(-1)[places] = True
        return marks

    def write_extent(self, name: str, extent: Extent, values: Array) -> None:
        """In one call if it can be, as each call writes a chunk of every coarser level again."""
        write: Callable[..., None] = self._file.write_box
        (write if self._takes_runs(write) else super().write_extent)(name, extent, values)

    def grain_shape(self, most: int) -> Sequence[int]:
        """A bin's packets, and the coarser levels, reach across the tile that they came from."""
        if "S" not in self._design.order:
            return largest_tile(self.shape, self.unit_shape, min(most, LARGEST_TILE))
        return doubled(self.shape, self.unit_shape, min(most, LARGEST_TILE))

    def sample_values(self, name: str, count: int) -> Array:
        with self.gate.lock:
            self.gate.settle()
            extent = self.box_of(EVERYTHING)
            search, guard = (
                self.searches.start(name, extent, "in the array", None, False),
                self.guard(),
            )
        with search.store.reading(guard):
            return search.sample(count)

    def prepared(self, selection: Selection) -> Selection:
        """A sort, like a condition, goes by the full values."""
        selection = super().prepared(selection)
        if not any(self.searches.precision_of(key.field, selection) for key in selection.order):
            return selection
        order = [
            key._replace(field=EXACT + key.field)
            if self.searches.precision_of(key.field, selection)
            else key
            for key in selection.order
        ]
        columns = selection.columns or names_of(self.record_dtype)
        return selection._replace(columns=columns, order=tuple(order))

    def check_detail(self, setting: str, value: int) -> None:
        if setting == "resolution" and value > 62:
            raise ArgumentError(f"the level must be at most 62, not {value}")
        if setting == "precision" and "M" not in self._design.order:
            order = self._design.order.letters
            raise ArgumentError(f"{self.path} has the order {order}; less precision needs level M")

    def error_bound(self, selection: Selection) -> float:
        bounds = [0.0]
        for name in self.variables.keys() & (selection.columns or self.variables):
            if (dtype := self.variables[name]).kind == "f":
                read = self.searches.precision_of(name, selection)
                cut = 2.0 ** (np.finfo(dtype).nexp - 8 * read) if read else 0
                bounds.append(cut + self._design.error + cut * self._design.error)
        return float(max(bounds))

    def joined_conditions(self, selection: Selection) -> list[str]:
        names = [name for name in self.variables if name in selection.conditions]
        return names if len(self._variables_used(selection)) > 1 else []

    def _variables_used(self, selection: Selection) -> set[str]:
        fields = [
            *names_of(dtype_of(self.record_dtype, selection)),
            *(key.field for key in selection.order),
        ]
        return self.variables.keys() & {
            *selection.conditions,
            *(n.removeprefix(EXACT) for n in fields),
        }

    def draw_layout(self, figure: Any, selection: Selection, x: str | None, y: str | None) -> None:
        from filetypes.mloc.reading.picture import draw_packets

        names = [name for name in self.variables if name in selection.conditions]
        name = (names or self.variables_of(selection))[0]
        with self.gate.lock:
            self.gate.settle()
            allowed = selection.conditions.get(name)
            search = self.searches.start(
                name, self.box_of(selection), "in the array", allowed, False
            )
        draw_packets(figure, search, f"{os.path.basename(self.path)}, {name}")
