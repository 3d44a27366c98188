"""The order in which a MultiMapFile's cells are requested, and what that should cost."""

import math
from collections.abc import Sequence

import numpy as np

from elfs.arrays.reading import ArrayHost
from elfs.base.access import Gate
from elfs.geometry.descriptions import is_described_by
from elfs.geometry.disk import Disk
from elfs.selecting.runs import cuts_at
from elfs.selecting.selection import Selection
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array
from filetypes.blockpartition.access import BlockAccess, Blocks
from filetypes.blockpartition.file import BlockPartitionFile
from filetypes.blockpartition.store import BlockStore
from filetypes.multimap.cost import Part, is_modelled, predict
from filetypes.multimap.cubes import Cube
from filetypes.multimap.mappings import goes_by_rows, is_queued


class CellAccess(BlockAccess):
    """`axes` lists the dimensions as the mapping takes them, with the primary one first."""

    def __init__(self, file: ArrayHost, gate: Gate, blocks: Blocks, axes: Sequence[int]) -> None:
        super().__init__(file, gate, blocks, BlockPartitionFile.read_box)
        self._axes, self._state = axes, file.container.state["multimap"]
        self._mapping = self._state.get("used", self._state["mapping"])
        geometry = self.container.device.geometry
        has_queue = geometry.depth > 0 and geometry.queue_depth > 1
        for store in blocks.stores.values():
            store.pages.reads_in_turn = has_queue and not is_queued(self._mapping)

    def request_order(self, store: BlockStore, pages: Array, met: Sequence[int] = ()) -> Array:
        # A scan, which gives `met`, must have one order on every device.
        if (
            self._mapping == "multimap"
            and (met or self.container.device.geometry.depth)
            and len(pages)
        ):
            found = np.unravel_index(pages, self.blocks.room)
            met = met or [len(np.unique(one)) for one in found]
            counts, grid = (
                [one[at] for at in self._axes] for one in (met, self.blocks.grid(self.shape))
            )
            if goes_by_rows(self._mapping, counts, grid):
                return np.asarray(np.lexsort([found[at] for at in self._axes]))
        return super().request_order(store, pages)

    def modelled_cost(self, selection: Selection, tally: Tally) -> float:
        """The analytical model, for a box on the disk that the file was laid out for."""
        disk, parts = self.container.device.geometry, self._state.get("parts")
        if not (isinstance(disk, Disk) and parts and tally.pages):
            return super().modelled_cost(selection, tally)
        pairs = zip(self.box_of(selection), self.blocks.shape, strict=True)
        counts = [len(cuts_at(indices, side)) - 1 for indices, side in pairs]
        box, grid = (
            [one[at] for at in self._axes] for one in (counts, self.blocks.grid(self.shape))
        )
        boxes, rest = divmod(tally.pages, math.prod(box))
        with self.container.decoding("its mapping"):
            parts = [Part(count, length, cube and Cube(*cube)) for count, length, cube in parts]
            recorded = self.container.state["geometry"]
            if not rest and is_modelled(grid, parts) and is_described_by(disk, recorded):
                return boxes * predict(disk, grid, self._state["cell_blocks"], parts, box)
        return super().modelled_cost(selection, tally)
