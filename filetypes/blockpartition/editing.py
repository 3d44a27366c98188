"""Changes the blocks of one variable."""

from collections.abc import Sequence

import numpy as np

from elfs.arrays.boxes.cover import Cover
from elfs.storage.extents import POINTER
from elfs.storage.pages import Tally
from elfs.storage.writer import ContainerWriter
from elfs.support.ndarrays import Array
from filetypes.blockpartition.store import BlockStore, encode, table_names


class BlockEditor:
    """Holds changed blocks in memory, so that filling an array row by row writes each once."""

    def __init__(self, store: BlockStore, writer: ContainerWriter, memory: int) -> None:
        self._store, self._writer = store, writer
        pointers, summaries = table_names(store.name)
        self._pointers = writer.table(pointers, POINTER)
        self._summaries = writer.table(summaries, store.summaries.dtype)
        self.capacity = max(1, memory // store.block_bytes)
        self._held = np.empty((0, store.elements), store.dtype)
        self._rows: dict[int, int] = {}

    @property
    def is_dirty(self) -> bool:
        """Whether any changes have yet to be stored."""
        return bool(self._rows)

    def write(self, cover: Cover, values: Array) -> None:
        """Change the elements of a box, given as a contiguous array."""
        is_whole = cover.counts() == self._store.elements
        if not len(self._held):
            self._held = np.empty((self.capacity, self._store.elements), self._store.dtype)
        for first in range(0, len(cover.pages), self.capacity):
            chosen = np.arange(first, min(len(cover.pages), first + self.capacity))
            pages = cover.pages[chosen].tolist()
            if len(self._rows) + len(set(pages).difference(self._rows)) > self.capacity:
                self.flush()
            new = chosen[[page not in self._rows for page in pages]]
            partial, start = new[~is_whole[new]], len(self._rows)
            if len(partial):
                self._store.read(
                    cover.pages[partial], Tally(), False, self._held[start : start + len(partial)]
                )
            for page in cover.pages[np.concatenate([partial, new[is_whole[new]]])].tolist():
                self._rows[page] = len(self._rows)
            cover.copy_from(
                values, chosen, self._held, np.array([self._rows[page] for page in pages])
            )

    def flush(self) -> None:
        """Store the changed blocks in free space."""
        if not self._rows:
            return
        pages = np.array(list(self._rows))
        lengths = self._store.lengths(pages)
        self._writer.release(self._pointers.take(pages[lengths > 0]), lengths[lengths > 0])
        data, summaries = encode(self._held[: len(pages)], self._store.codec)
        self._pointers.put(pages, self._writer.store(data, summaries["length"].astype(np.int64)))
        self._summaries.put(pages, summaries)
        self._rows.clear()

    def renumber(self, old: Sequence[int], new: Sequence[int]) -> None:
        """Move from one grid of page numbers to a larger one."""
        if list(old[1:]) != list(new[1:]):
            self.flush()
        for table in (self._pointers, self._summaries):
            if list(old[1:]) == list(new[1:]):
                table.resize(int(np.prod(new)))
                continue
            rows = np.zeros(tuple(new), table.dtype)
            rows[tuple(map(slice, old))] = table.read().reshape(*old, *table.dtype.shape)
            table.assign(rows.ravel().view(np.uint8))
