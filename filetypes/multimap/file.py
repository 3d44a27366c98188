"""MultiMapFile."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from elfs.arrays.file import ArrayFile, Layout
from elfs.arrays.sources import ArraySource
from elfs.base.handle import kept_internals
from elfs.devices import Path
from elfs.errors import ArgumentError, warn
from elfs.geometry import Geometry
from elfs.geometry.descriptions import describe, restore
from elfs.geometry.disk import Disk
from elfs.selecting.keys import Names
from elfs.storage.container import Container
from elfs.support.ndarrays import Array
from elfs.support.resources import Progress, Resources, Size, parse_size
from filetypes.blockpartition.file import BlockPartitionFile
from filetypes.blockpartition.shapes import UNITS_IN_A_BLOCK
from filetypes.multimap.access import CellAccess
from filetypes.multimap.cost import parts_of
from filetypes.multimap.mappings import map_cells

if TYPE_CHECKING:
    from elfs.storage.writer import ContainerWriter


class MultiMapFile(BlockPartitionFile):
    """An array in cells that stream along one dimension, and are a hop apart along the rest."""

    def __init__(self, container: Container, resources: Resources) -> None:
        super().__init__(container, resources)
        self._state = state = container.state["multimap"]
        self._axes = _primary_first(self.ndim, range(self.ndim)[state["primary"]])
        self.mapping = str(state.get("used", state["mapping"]))
        """The mapping that was used, which may not be the one asked for."""

    @kept_internals
    def internals(self) -> CellAccess:
        return CellAccess(self, self._reading_gate(), self._stored_blocks, self._axes)

    @classmethod
    def lay_out(  # type: ignore[override]
        cls,
        writer: "ContainerWriter",
        source: ArraySource,
        resources: Resources,
        progress: Progress,
        *,
        geometry: Path | Geometry | None = None,
        mapping: str = "multimap",
        primary: str | None = None,
        page_size: Size | None = None,
        most_waste: float = 0.5,
        fill_value: Any = 0,
    ) -> None:
        """Lay the array out for `geometry`, by default that of the file's folder.

        `mapping` is "multimap", "naive", "z" or "hilbert". `primary`, by default the last
        dimension, is the one that streams. MultiMap gives way to Naive, with a warning, if more
        than `most_waste` of its space would be unused.
        """
        if not isinstance(most_waste, int | float) or not 0 <= most_waste <= 1:
            raise ArgumentError(f"most_waste is a share from 0 to 1, not {most_waste!r}")
        shape, names, types, _ = source.checked()
        at = Names({dim: at for at, dim in enumerate(names)}, "dimension")[primary or names[-1]]
        found = writer.device.geometry = Geometry.load(geometry or writer.device.geometry)
        usual = found.block_size if found.depth else UNITS_IN_A_BLOCK * found.page_unit
        size = usual if page_size is None else parse_size(page_size, "page_size")
        elements = size // max(dtype.itemsize for dtype in types.values())
        writer.state["geometry"] = describe(found)
        writer.state["multimap"] = {"mapping": mapping, "primary": at, "most_waste": most_waste}
        writer.state["multimap"]["page_size"] = size
        cell = _cell_shape(shape, _primary_first(len(shape), at), elements)
        blocks: dict[str, Any] = {
            "block_shape": cell,
            "order": "row-major",
            "fill_value": fill_value,
        }
        super().lay_out(writer, source, resources, progress, **blocks)

    def layout(self) -> dict[str, Any]:
        return self._options(self._recorded_geometry())

    def salvage_layout(self) -> Layout:
        geometry = self.container.device.geometry
        with suppress(ArgumentError):  # An application's own class is not at hand.
            geometry = self._recorded_geometry()
        return MultiMapFile.lay_out, self._options(geometry)

    def _recorded_geometry(self) -> Geometry:
        return restore(self.container.state["geometry"], self.container.device.geometry, self.path)

    def _options(self, geometry: Geometry) -> dict[str, Any]:
        return {key: self._state[key] for key in ("mapping", "most_waste", "page_size")} | {
            "geometry": geometry,
            "primary": self.dims[self._axes[0]],
            "fill_value": self._fills(),
        }

    @classmethod
    def _place_blocks(cls, writer: "ContainerWriter", ranks: Array, size: int) -> Array:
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
            warn(message)
            mapping = place("naive", shape=mapping.shape)
        state |= {"used": mapping.name, "wasted": mapping.wasted if len(ranks) else 0}
        state["cubes"] = [slab.cube.sides for slab in getattr(mapping, "slabs", ())]
        if isinstance(geometry, Disk) and mapping.name in ("multimap", "naive"):
            state |= {"cell_blocks": cell_blocks, "parts": parts_of(mapping, geometry)}
        writer.allocate(mapping.end * unit - writer.used())
        cells = np.indices(grid, sparse=True)
        return mapping.lbns([cells[at] for at in axes]).ravel() * unit

    def compact(self, *, progress: Progress | None = None) -> None:
        """Commit, by replacing the file with one in which every written cell is mapped again."""
        ArrayFile.compact(self, progress=progress)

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
