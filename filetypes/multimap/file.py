"""MultiMapFile."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from elfs.arrays import Array
from elfs.dense.sources import ArraySource
from elfs.devices import Path
from elfs.errors import ArgumentError, ELFSWarning
from elfs.geometry import Geometry
from elfs.geometry.descriptions import describe, restore
from elfs.geometry.disk import Disk
from elfs.keys import Names
from elfs.resources import DEFAULT_MEMORY, Progress, Resources, Size, parse_size
from elfs.selection import Selection
from elfs.storage.container import Container
from elfs.storage.pages import Tally
from filetypes.blockpartition.file import BlockPartitionFile
from filetypes.blockpartition.shapes import UNITS_IN_A_BLOCK
from filetypes.blockpartition.store import BlockStore
from filetypes.multimap.cost import Part, parts_of, predict
from filetypes.multimap.cubes import Cube
from filetypes.multimap.mappings import goes_by_rows, map_cells

if TYPE_CHECKING:
    from elfs.devices.draft import Draft
    from elfs.storage.writer import ContainerWriter


class MultiMapFile(BlockPartitionFile):
    """An array in cells that stream along one dimension, and are a hop apart along the rest."""

    def __init__(self, container: Container, resources: Resources) -> None:
        super().__init__(container, resources)
        self._state = state = container.state["multimap"]
        self._axes = _primary_first(self.ndim, range(self.ndim)[state["primary"]])
        self.mapping = str(state.get("used", state["mapping"]))

    @classmethod
    def from_array(  # type: ignore[override]
        cls,
        path: Path,
        array: Any,
        dims: Sequence[str] | None = None,
        *,
        coords: Mapping[str, Any] | None = None,
        header: Mapping[str, Any] | None = None,
        geometry: Path | Geometry | None = None,
        mapping: str = "multimap",
        primary: str | None = None,
        page_size: Size | None = None,
        most_waste: float = 0.5,
        fill_value: Any = 0,
        memory: Size = DEFAULT_MEMORY,
        threads: int | None = None,
        overwrite: bool = False,
        progress: Progress | None = None,
    ) -> Self:
        """Write an array for a geometry, by default that of its folder; return the file open.

        `primary` is the dimension that streams, by default the last. `page_size` is a cell's.
        `mapping` is "multimap", "naive", "z" or "hilbert". MultiMap gives way to "naive" if more
        than `most_waste` of its space would be unused.
        """
        from elfs.devices.draft import Draft

        if not isinstance(most_waste, int | float) or not 0 <= most_waste <= 1:
            raise ArgumentError(f"most_waste is a share from 0 to 1, not {most_waste!r}")
        source = cls.source_for(array, dims, coords, header)
        shape, names, types, _ = source.checked()
        places = Names({dim: at for at, dim in enumerate(names)}, "dimension")
        state: dict[str, Any] = {"mapping": mapping, "primary": places[primary or names[-1]]}
        with Draft(path, overwrite) as draft:
            draft.geometry = found = draft.geometry if geometry is None else Geometry.load(geometry)
            usual = found.block_size if found.depth else UNITS_IN_A_BLOCK * found.page_unit
            size = usual if page_size is None else parse_size(page_size, "page_size")
            elements = size // max(dtype.itemsize for dtype in types.values())
            cell = _cell_shape(shape, _primary_first(len(shape), state["primary"]), elements)
            state["most_waste"], resources = most_waste, Resources.of(memory, threads)
            cls._fill(source, cell, fill_value, state, resources, progress, draft).commit(
                sync=False
            )
            draft.publish()
        return cls._open_created(path, memory, threads)

    @classmethod
    def _fill(
        cls,
        source: ArraySource,
        cell: Sequence[int],
        fill_value: Any,
        state: Mapping[str, Any],
        resources: Resources,
        progress: Progress | None,
        draft: "Draft",
    ) -> "ContainerWriter":
        from filetypes.blockpartition.creation import Recipe, fill

        recipe = Recipe(cell, (), None, "row-major", None, fill_value)
        own = {"multimap": dict(state), "geometry": describe(draft.geometry)}
        return fill(draft, cls, source, recipe, resources, progress, own)

    @classmethod
    def place_blocks(cls, writer: "ContainerWriter", ranks: Array, size: int) -> Array:
        state, geometry = writer.state["multimap"], writer.device.geometry
        grid = writer.state["blocks"]["room"]
        axes = _primary_first(len(grid), state["primary"])
        # Without tracks nothing needs aligning, so the unit of the mapping is the cell itself.
        unit = geometry.block_size if geometry.depth else size
        first, cell_blocks = -(-writer.used() // unit), -(-size // unit)
        place = partial(map_cells, geometry=geometry, cell_blocks=cell_blocks, start=first)
        mapping = place(state["mapping"], shape=[grid[at] for at in axes])
        if mapping.name == "multimap" and mapping.wasted > state["most_waste"]:
            message = f"MultiMap would waste {mapping.wasted:.0%} of its space"
            message += ", so rows lie end to end; see most_waste"
            warnings.warn(message, ELFSWarning, stacklevel=2)
            mapping = place("naive", shape=mapping.shape)
        state |= {"used": mapping.name, "wasted": mapping.wasted if len(ranks) else 0}
        state["cubes"] = [slab.cube.sides for slab in getattr(mapping, "slabs", ())]
        if isinstance(geometry, Disk) and mapping.name in ("multimap", "naive"):
            state |= {"cell_blocks": cell_blocks, "parts": parts_of(mapping, geometry)}
        writer.allocate(mapping.end * unit - writer.used())
        cells = np.indices(grid, sparse=True)
        return mapping.lbns([cells[at] for at in axes]).ravel() * unit

    def compact(self, *, progress: Progress | None = None) -> None:
        """Commit, by replacing the file with one in which every cell is mapped again."""

        def refill(draft: "Draft") -> "ContainerWriter":
            draft.geometry = restore(old.state["geometry"], old.device.geometry, self.path)
            return self._fill(
                source, self.block_shape, fills, state, self.resources, progress, draft
            )

        with self._lock:
            old = self.writer()
            self._store_changes()
            variables = {name: self.variable(name) for name in self.variables}
            attached = {name: old.chunks(name) for name in old.attachments()}
            source = ArraySource(variables, self.dims, self.coords, self.header, None, attached)
            fills = {name: store.fill[0] for name, store in self._stores.items()}
            state = {key: self._state[key] for key in ("mapping", "primary", "most_waste")}
            self.replace_with(refill)

    def request_order(self, store: BlockStore, pages: Array) -> Array:
        if self.mapping == "multimap" and self.container.device.geometry.depth and len(pages):
            found = np.unravel_index(pages, self._room)
            cells, grid = [found[at] for at in self._axes], [self._grid()[at] for at in self._axes]
            if goes_by_rows(self.mapping, [len(np.unique(one)) for one in cells], grid):
                return np.asarray(np.lexsort(cells))
        return super().request_order(store, pages)

    def modelled_cost(self, selection: Selection, tally: Tally) -> float:
        """The analytical model, for a box on the disk that the file was laid out for."""
        disk, parts = self.container.device.geometry, self._state.get("parts")
        cells = [
            np.unique(i // n) for i, n in zip(self.box_of(selection), self.block_shape, strict=True)
        ]
        box, grid = (
            [one[at] for at in self._axes] for one in (list(map(len, cells)), self._grid())
        )
        is_box = tally.pages and tally.pages % math.prod(box) == 0
        if not (isinstance(disk, Disk) and parts and is_box):
            return super().modelled_cost(selection, tally)
        if describe(disk) != self.container.state["geometry"]:
            return super().modelled_cost(selection, tally)
        with self.container.decoding("its mapping"):
            parts = [Part(count, length, cube and Cube(*cube)) for count, length, cube in parts]
            each = predict(disk, grid, self._state["cell_blocks"], parts, box)
        return each * (tally.pages // math.prod(box))

    def report_stats(self) -> dict[str, Any]:
        """Adds the mapping, each zone's basic cube (primary dimension first) and the waste."""
        stats = super().report_stats()
        del stats["order"], stats["codec"]
        with self.container.decoding("its mapping"):
            return stats | {
                "mapping": self.mapping,
                "primary": self.dims[self._axes[0]],
                "geometry": self.container.state["geometry"]["kind"],
                "basic_cubes": list(map(tuple, self._state.get("cubes", []))),
                "wasted": self._state.get("wasted", 0),
            }


def _primary_first(ndim: int, primary: int) -> list[int]:
    return [primary, *(at for at in reversed(range(ndim)) if at != primary)]


def _cell_shape(shape: Sequence[int], axes: Sequence[int], elements: int) -> list[int]:
    """Elements along the primary dimension, and along the next only once that is used up."""
    cell = [1] * len(shape)
    for at in axes:
        length = shape[at] or max(1, elements)
        cell[at] = -(-length // -(-length // max(1, elements)))
        elements //= length
    return cell
