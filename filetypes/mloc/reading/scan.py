"""A window on one variable, as records in the order of its packets.

Unlike the scans of other arrays, it goes by value and not by place, so that a narrow range reads
only its bins. Records come packet by packet, as `Search` lists them, and within a packet as they
are stored. That order must not depend on how the packets are batched, nor on the window being cut
into pieces.
"""

import numpy as np

from elfs import kernels
from elfs.arrays.records import put_positions
from elfs.arrays.scan import Request
from elfs.base.capabilities import POSITION
from elfs.base.scan import Scan
from elfs.geometry import Timer
from elfs.selecting.selection import Plan
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array, names_of, running_total
from filetypes.mloc.reading.search import Wanted
from filetypes.mloc.reading.searches import Searches


class PacketScan(Scan):
    """Its units are packets, so consecutive tasks take as much of one bin as they can."""

    def __init__(self, request: Request, searches: Searches, name: str) -> None:
        file, selection = request.file, request.selection
        self._dims, self._guard = file.dimensions, file.guard()
        allowed = selection.conditions.get(name)
        whole = selection.conditions if selection.piece_of is None else selection.piece_of
        search = searches.start(
            name, request.extent, "in the array", whole.get(name), request.reuse
        )
        self._search = search
        if allowed is not None and allowed is not whole.get(name):
            search.keep_meeting(allowed)
        self.plan, self.before = Plan(search.packets, search.inside), running_total(search.counts)
        self.dtype = request.dtype
        self._wanted = {one: searches.precision_of(one, selection) for one in request.wanted}
        width = file.variables[name].itemsize
        self.useful_bytes = max((planes or width for planes in self._wanted.values()), default=0)
        self.record_bytes, self.parts = 8, 1

    def read(self, span: slice, tally: Tally, out: Array | None = None) -> Array:
        most, count = int(self.before[span.stop] - self.before[span.start]), 0
        records = np.empty(most, self.dtype) if out is None else out
        is_bare = names_of(self.dtype) == (POSITION,)
        with self._search.store.reading(self._guard):
            for batch in self._search.batches(np.arange(span.start, span.stop)):
                rest = records[count:]
                places = rest.view(np.int64) if is_bare else self._search.room_for(batch)
                values = [(rest[column], precision) for column, precision in self._wanted.items()]
                found = self._search.find(batch, tally, Wanted(places, values))
                if not is_bare:
                    put_positions(rest[:found], self._dims, places[:found])
                count += found
            if count < most and self.plan.inside[span].all():
                raise ValueError("a packet has elements outside the array")
        is_wasteful = out is None and count < most // 4
        return kernels.take_rows(records[:count], None) if is_wasteful else records[:count]

    def count(self, span: slice, tally: Tally) -> int:
        search, inside = self._search, self.plan.inside[span]
        with search.store.reading(self._guard):
            edges = search.batches(span.start + np.flatnonzero(~inside))
            found = sum(search.find(batch, tally, Wanted()) for batch in edges)
        return found + int(search.counts[span][inside].sum())

    def predict(self, span: slice, timer: Timer) -> Tally:
        return self._search.predict(np.arange(span.start, span.stop), self.useful_bytes, timer)
