"""BlockPartitionFile."""

import math
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from operator import lt
from typing import TYPE_CHECKING, Any

import numpy as np

from elfs.arrays.boxes.cover import Cover
from elfs.arrays.boxes.indexing import Box
from elfs.arrays.boxes.tiles import tiles
from elfs.arrays.file import ArrayFile, Layout
from elfs.arrays.sources import ArraySource
from elfs.base.handle import kept_internals
from elfs.base.scan import changed_meanwhile
from elfs.errors import ArgumentError, IndexingError
from elfs.selecting.runs import indices_in
from elfs.storage.codecs import stored_codec
from elfs.storage.container import Container
from elfs.storage.pages import Tally
from elfs.support.limits import LARGEST_RECORD
from elfs.support.ndarrays import Array
from elfs.support.resources import KIB, Progress, Resources, Size, whole_number
from filetypes.blockpartition.access import BlockAccess, Blocks
from filetypes.blockpartition.bands import LineCursor, ReadLines, lines
from filetypes.blockpartition.shapes import Pattern
from filetypes.blockpartition.store import BlockStore

if TYPE_CHECKING:
    from elfs.storage.writer import ContainerWriter
    from filetypes.blockpartition.editing import BlockEditor

_SWEPT_AT_ONCE = 32 * 1024 * KIB  # Along a curve, one band of blocks lies in many small pieces.


class BlockPartitionFile(ArrayFile):
    """Rectangular blocks, so that rows, columns, spectra and planes are all cheap to read."""

    def __init__(self, container: Container, resources: Resources) -> None:
        super().__init__(container, resources)
        state = container.state["blocks"]
        self.block_shape: tuple[int, ...] = tuple(whole_number(n, "a side") for n in state["shape"])
        """The sides of a block."""
        self._room = [whole_number(length, "a count", 0) for length in state["room"]]
        codec = stored_codec(state["codec"], self.path)
        self._stores = {}
        for name, dtype in self.variables.items():
            fill = np.frombuffer(bytes.fromhex(state["fills"][name]), dtype).reshape(1)
            self._stores[name] = store = BlockStore(
                container, self._cache, name, fill=fill, block_shape=self.block_shape, codec=codec
            )
            if len(store.summaries) != math.prod(self._room) or store.block_bytes > LARGEST_RECORD:
                raise ValueError("the blocks do not match their table")
        self._stored_blocks = Blocks(self._stores, self.block_shape, self._room)
        if any(
            blocks > room
            for blocks, room in zip(self._stored_blocks.grid(self.shape), self._room, strict=True)
        ):
            raise ValueError("the blocks do not cover the array")
        self._editors: dict[str, BlockEditor] = {}
        self._bands = LineCursor(), LineCursor()

    @kept_internals
    def internals(self) -> BlockAccess:
        return BlockAccess(
            self, self._reading_gate(), self._stored_blocks, BlockPartitionFile.read_box
        )

    @classmethod
    def lay_out(
        cls,
        writer: "ContainerWriter",
        source: ArraySource,
        resources: Resources,
        progress: Progress,
        *,
        block_shape: Sequence[int] | None = None,
        access: Sequence[Pattern] = (),
        page_size: Size | None = None,
        order: str = "hilbert",
        codec: str | None = None,
        fill_value: Any = 0,
    ) -> None:
        """`access` lists the extents of typical reads, such as `{"y": 1, "x": 1}` for a spectrum,
        to which the blocks are fitted. `order` is "hilbert", "z" or "row-major".
        """
        from filetypes.blockpartition.creation import Recipe, Wishes, fill

        wishes = Wishes(block_shape, access, page_size)
        recipe = Recipe(wishes, order, codec, fill_value, cls._place_blocks)
        fill(writer, source, recipe, resources, progress)

    @classmethod
    def _place_blocks(cls, writer: "ContainerWriter", ranks: Array, size: int) -> Array:
        """Allocate room for blocks with these ranks on the curve; give each one's offset.

        A block that is not to be stored has the rank -1.
        """
        room = size * int(np.count_nonzero(ranks >= 0))
        return np.asarray(writer.allocate_stretch(room) + ranks * size)

    def salvage_layout(self) -> Layout:
        state = self.container.state["blocks"]
        options = {
            "block_shape": self.block_shape,
            "order": state["order"],
            "codec": state["codec"],
        }
        return BlockPartitionFile.lay_out, options | {"fill_value": self._fills()}

    def _fills(self) -> dict[str, Any]:
        return {name: store.fill[0] for name, store in self._stores.items()}

    def compact(self, *, progress: Progress | None = None) -> None:
        """Commit, by replacing the file with one that has its blocks in order and no free space."""
        from filetypes.blockpartition.creation import compacted

        with self._lock:
            self.writer()
            self._settle_changes()
            self._replace_with(partial(compacted, self, self._stores, self._room, progress))

    def row(self, index: int) -> Array:
        """One row of a matrix. Its band of blocks stays in memory, for the rows beside it."""
        return self._line(0, index)

    def column(self, index: int) -> Array:
        """One column of a matrix. Its band of blocks stays in memory, for the columns beside it."""
        return self._line(1, index)

    def rows(
        self, start: int | None = None, stop: int | None = None, stride: int = 1
    ) -> Iterator[Array]:
        """The rows that a slice would give, reading each block once and one band ahead."""
        return self._lines(0, slice(start, stop, stride))

    def columns(
        self, start: int | None = None, stop: int | None = None, stride: int = 1
    ) -> Iterator[Array]:
        """The columns that a slice would give, reading each block once and one band ahead."""
        return self._lines(1, slice(start, stop, stride))

    def _line(self, axis: int, index: int) -> Array:
        read, side, most = self._line_reader(axis)
        count = self.shape[axis]
        if not hasattr(index, "__index__") or not -count <= index < count:
            raise IndexingError(f"{index!r} is not one of the {count} {('rows', 'columns')[axis]}")
        with self._lock:
            self.internals.gate.settle()  # Which also spares the thread that reads ahead the lock.
            return self._bands[axis].line(read, int(index) % count, count, side, most)

    def _lines(self, axis: int, chosen: slice) -> Iterator[Array]:
        read, side, most = self._line_reader(axis)
        if not all(end is None or hasattr(end, "__index__") for end in (chosen.start, chosen.stop)):
            raise IndexingError("the start and the stop must be whole numbers or None")
        whole_number(abs(chosen.step), "the size of the stride")
        with self._lock:
            self._settle_changes()
        line_bytes = max(1, self.shape[1 - axis]) * self.dtype.itemsize
        side *= max(1, min(most, _SWEPT_AT_ONCE // line_bytes, self.shape[axis] // 16) // side)
        shape = self.shape

        def read_on(indices: range) -> Array:
            """Unlike `read`, which the file itself holds, this keeps the file alive."""
            if any(map(lt, self.shape, shape)):  # An append has been rolled back.
                raise changed_meanwhile()
            return read(indices)

        return lines(read_on, range(shape[axis])[chosen], side, most)

    def _line_reader(self, axis: int) -> tuple[ReadLines, int, int]:
        self.check_open()
        if self.ndim != 2 or len(self.variables) != 1:
            raise ArgumentError(
                f"rows and columns need a matrix of one variable, not {self.summary()}"
            )
        (name,) = self.variables
        length, file = self.shape[1 - axis], weakref.proxy(self)
        longest, across = self.internals.most_in_a_tile(128), self.block_shape[1 - axis]
        step = max(1, longest // across) * across

        def read(indices: range) -> Array:
            values = np.empty((len(indices), length), file.dtype)
            for start in range(0, length, step):
                part = values[:, start : start + step]
                own = part if part.flags.c_contiguous else np.empty_like(part)
                box = [np.asarray(indices_in(indices)), np.arange(start, start + own.shape[1])]
                internals, out = file.internals, own.T if axis else own
                internals.gather(
                    name,
                    box[:: 1 - 2 * axis],
                    out,
                    Tally(),
                    reuse=False,
                    check_unchanged=internals.guard(),
                )
                if own is not part:
                    part[:] = own
            return values

        most = max(1, self.resources.memory // (4 * max(1, length) * self.dtype.itemsize))
        return read, self.block_shape[axis], min(most, longest)

    @property
    def unit_shape(self) -> tuple[int, ...]:
        return self.block_shape

    def read_box(self, name: str, box: Box, tally: Tally, reuse: bool) -> Array:
        with self._lock:
            check_unchanged = (internals := self.internals).begin(box)
        values = np.empty(tuple(map(len, box)), self.variables[name])
        internals.gather(name, box, values, tally, reuse=reuse, check_unchanged=check_unchanged)
        return values

    def write_box(self, name: str, box: Box, values: Array) -> None:
        most = self.resources.memory // (8 * values.itemsize)
        for tile in tiles(values.shape, self.block_shape, most):
            cover = Cover(
                [one[part] for one, part in zip(box, tile, strict=True)],
                self.block_shape,
                self._room,
            )
            self._editor(name).write(cover, np.ascontiguousarray(values[tile]))

    def grow(self) -> None:
        """Room along an inner dimension doubles, as each change to it renumbers every page."""
        grid = self._stored_blocks.grid(self.shape)
        room = [
            old if new <= old else max(new, 2 * old)
            for old, new in zip(self._room, grid, strict=True)
        ]
        room[0] = grid[0]
        for name in self.variables:
            self._editor(name).renumber(self._room, room)
        self._room[:] = self.container.state["blocks"]["room"] = room

    def _editor(self, name: str) -> "BlockEditor":
        from filetypes.blockpartition.editing import BlockEditor

        if name not in self._editors:
            memory = self.resources.memory // (4 * len(self.variables))
            self._editors[name] = BlockEditor(self._stores[name], self.writer(), memory)
        return self._editors[name]

    def _settle_changes(self) -> None:
        for editor in self._editors.values():
            if editor.is_dirty:
                self.run_change(editor.flush)

    def _end_scans(self) -> None:
        super()._end_scans()
        self._bands = LineCursor(), LineCursor()

    def _find_data_damage(self) -> Iterator[str]:
        for store in self._stores.values():
            yield from store.find_damage()

    def report_stats(self) -> dict[str, Any]:
        """The layout, with sizes in bytes."""
        with self._lock:
            self.check_open()
            self._settle_changes()
            state = self.container.state["blocks"]
            return {
                "block_shape": self.block_shape,
                "order": state.get("order"),
                "codec": state["codec"],
                "page_size": max(store.block_bytes for store in self._stores.values()),
                "blocks": math.prod(self._stored_blocks.grid(self.shape)) * len(self._stores),
                "blocks_written": sum(len(store.written()) for store in self._stores.values()),
            } | super().report_stats()
