"""How a file's blocks are read: as boxes, and as the tiles of a scan."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elfs.arrays.access import ArrayAccess
from elfs.arrays.boxes.cover import Cover
from elfs.arrays.boxes.indexing import plain_box
from elfs.arrays.reading import ArrayHost
from elfs.arrays.sources import Written
from elfs.base.access import Gate
from elfs.selecting.selection import Selection
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array
from elfs.support.parallel import map_all
from elfs.support.resources import KIB
from filetypes.blockpartition.meeting import Meeting
from filetypes.blockpartition.store import BlockStore

if TYPE_CHECKING:  # Indexing needs no scan.
    from elfs.arrays.scan import Request, Tiles

_LEAST_TASK = 640 * KIB  # Less is done sooner than another thread wakes.


class Blocks(NamedTuple):
    """Where a file's blocks are."""

    stores: Mapping[str, BlockStore]
    shape: tuple[int, ...]
    """The sides of a block."""

    room: list[int]
    """How many blocks along each side have page numbers. Growing changes this list in place."""

    def grid(self, shape: Sequence[int]) -> list[int]:
        """How many blocks along each side cover an array."""
        return [-(-length // side) for length, side in zip(shape, self.shape, strict=True)]


class BlockAccess(ArrayAccess):
    """Reads blocks in the order in which they lie. `own_read_box` is BlockPartitionFile's."""

    reads_in_place = True

    def __init__(self, file: ArrayHost, gate: Gate, blocks: Blocks, own_read_box: object) -> None:
        super().__init__(file, gate)
        device = self.container.device
        self._has_own_reading = getattr(file.read_box, "__func__", None) is own_read_box
        self._is_local = device.descriptor() >= 0 and not device.geometry.depth
        self._longest_side = self.most_indices([np.empty(0)])[0]
        self._least_shared = min(2 * _LEAST_TASK, self.resources.batch_bytes)
        self.blocks, self._first_store = blocks, next(iter(blocks.stores.values()))

    def request_order(self, store: BlockStore, pages: Array, met: Sequence[int] = ()) -> Array:
        """The order in which to read some blocks of a box that meets `met` along each side."""
        return store.pages.offsets(pages).argsort(kind="stable")

    def tiles(self, request: "Request") -> "Tiles":
        from filetypes.blockpartition.tiles import BlockTiles

        met = Meeting(request.extent, self.blocks.shape, self.blocks.room)
        order = partial(self.request_order, self._first_store)
        return BlockTiles(request, self.blocks.stores, met, order)

    def get(self, names: Sequence[str], key: Any) -> Any:
        """Integers and plain slices need no `Index`, unless `read_box` is a subclass's."""
        plain = self._has_own_reading and len(names) == 1 and plain_box(key, self._file.shape)
        if not plain or max(map(len, plain[0])) > self._longest_side:
            return super().get(names, key)
        (box, shape), (name,) = plain, names
        with self.gate.lock:
            check_unchanged = self.begin(box)
        values = np.empty(shape, self.variables[name])
        self.gather(name, box, values, Tally(), reuse=False, check_unchanged=check_unchanged)
        return values if shape else values[()]

    def gather(
        self,
        name: str,
        box: Sequence[Array | range],
        out: Array,
        tally: Tally,
        *,
        reuse: bool,
        check_unchanged: Callable[[], None],
    ) -> None:
        """Copy a box out of a variable's blocks, on threads, given a `guard`.

        No changes may be waiting.
        """
        store = self.blocks.stores[name]
        if not out.size:
            return
        try:
            cover = Cover(box, self.blocks.shape, self.blocks.room, out.itemsize)
            out, boxes = (out, None) if cover.lies_end_to_end(out) else cover.boxes_for(out)
            size = len(cover.pages) * store.block_bytes
            if self._is_local and not reuse and size < self._least_shared:
                started = perf_counter()
                store.put(cover.pages, None, out, boxes, tally, keep=False)
                tally.working_seconds += perf_counter() - started
                return
            order, step = self.request_order(store, cover.pages), self._step(store, size)
            room = self.gate.cache.capacity * reuse // store.block_bytes

            def gather_some(first: int) -> Tally:
                chosen, own, started = order[first : first + step], Tally(), perf_counter()
                store.put(cover.pages, chosen, out, boxes, own, keep=first + len(chosen) <= room)
                own.working_seconds = perf_counter() - started
                return own

            for own in map_all(gather_some, range(0, len(order), step), self.resources.threads):
                tally.add(own)
        finally:
            check_unchanged()

    def _step(self, store: BlockStore, size: int) -> int:
        """The blocks of a task. Those that are read straight from a file take no memory."""
        resources, least = self.resources, max(_LEAST_TASK, self.container.device.least_read)
        largest = resources.batch_bytes * (4 if self._is_local else 1)
        tasks = -(-size // (largest * resources.threads)) * resources.threads
        if self._is_local and size > 4 * least * tasks:
            tasks *= 2  # So that a thread that wakes late leaves the others little to wait for.
        return max(1, -(-min(max(size // tasks, least), largest) // store.block_bytes))

    def written(self) -> Mapping[str, Written]:
        return {
            name: Written(self._on_the_grid(store.may_be_written()), self.blocks.shape, store.fill)
            for name, store in self.blocks.stores.items()
        }

    def _read_stored(self, name: str, box: Sequence[range]) -> Array:
        values = np.empty(tuple(map(len, box)), self.variables[name])
        self.gather(name, box, values, Tally(), reuse=False, check_unchanged=self.guard())
        return values

    def _rescue(self, name: str, box: Sequence[range], out: Array) -> bool:
        places, within = np.divmod([side[0] for side in box], self.blocks.shape)
        page = int(np.ravel_multi_index(tuple(places), self.blocks.room))
        if (block := self.blocks.stores[name].by_pointer_alone(page)) is not None:
            part = tuple(map(slice, within, within + out.shape))
            out[...] = block.reshape(self.blocks.shape)[part]
        return block is not None

    def page_offsets(self) -> Array:
        """Where in the file each block of the first variable lies, or 0 if it is unwritten."""
        with self.gate.lock:
            self.gate.settle()
            pages = np.arange(math.prod(self.blocks.room))
            return self._on_the_grid(self._first_store.pages.offsets(pages))

    def draw_layout(self, figure: Any, selection: Selection, x: str | None, y: str | None) -> None:
        from elfs.tools.plotting.images import BlockMap, draw_blocks

        is_read = np.zeros(math.prod(self.blocks.room), bool)
        is_read[self.scan(selection, False).plan.units] = True
        draw_blocks(figure, self, BlockMap(self.page_offsets(), self._on_the_grid(is_read)), x, y)

    def _on_the_grid(self, by_page: Array) -> Array:
        return by_page.reshape(self.blocks.room)[tuple(map(slice, self.blocks.grid(self.shape)))]
