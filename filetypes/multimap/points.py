"""MultiMapPointFile."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from elfs.devices import Path
from elfs.errors import ArgumentError
from elfs.geometry import Geometry
from elfs.records.file import RecordFile
from elfs.records.placement import Placement
from elfs.selecting.domains import comparable
from elfs.selecting.selection import Plan, Selection
from elfs.storage.container import Container
from elfs.support.ndarrays import Array, DType
from elfs.support.resources import DEFAULT_MEMORY, Progress, Resources, Size
from filetypes.multimap.regions import Regions, find_regions, region_type, tiles_for
from filetypes.plop.split_tree import equal_cuts

if TYPE_CHECKING:
    from elfs.records.sources.base import Source
    from elfs.records.sources.survey import Survey
    from elfs.storage.writer import ContainerWriter

_FINEST = 1 << 14  # Places along one axis of the lattice.


class Cells(Placement):
    """A bucket for each cell. Each axis's quantiles make a lattice, on which the regions lie."""

    goes_by_axes = True

    def __init__(self, splits: Mapping[str, Array], regions: Regions, mapped: int = 0) -> None:
        self._splits, self._regions, self._mapped = splits, regions, mapped
        self.bucket_count = int(regions.firsts[-1])

    @classmethod
    def fit(cls, survey: Survey, capacity: int, fill_factor: float = 1) -> Self:
        splits = {}
        for axis, distribution in survey.distributions.items():
            values, counts = distribution.counted()
            starts = slice(None) if len(values) <= _FINEST else equal_cuts(counts, _FINEST)
            splits[axis] = np.sort(comparable(values[starts]))[1:].view(values.dtype)
        lattice, per_cell = [len(one) + 1 for one in splits.values()], capacity * fill_factor
        per_cell, source = max(1, per_cell), survey.source
        counts = np.zeros(tiles_for(lattice, len(source) / per_cell), np.int64)
        for start, stop in survey.spans:
            records = np.empty(stop - start, [(axis, source.dtype[axis]) for axis in splits])
            source.batch(start, stop).fill(records, list(splits))
            sizes = zip(_places(splits, records), counts.shape, lattice, strict=True)
            tiles = np.ravel_multi_index([at * n // size for at, n, size in sizes], counts.shape)
            counts += np.bincount(tiles, minlength=counts.size).reshape(counts.shape)
        return cls(splits, Regions(find_regions(counts, lattice, per_cell)))

    def homes(self, writer: ContainerWriter, page_bytes: int) -> Array | None:
        geometry = writer.device.geometry
        if not geometry.depth:
            return None
        unit = geometry.block_size
        cell_blocks = -(-page_bytes // unit)
        lbns, self._mapped = self._regions.lbns(geometry, cell_blocks, -(-writer.used() // unit))
        writer.allocate((int(lbns.max()) + cell_blocks) * unit - writer.used())
        return lbns * unit

    def buckets_of(self, records: Array) -> Array:
        return self._regions.cells_at(_places(self._splits, records))

    def plan(self, selection: Selection) -> Plan:
        box = []
        for axis, splits in self._splits.items():
            is_met = np.ones(len(splits) + 1, bool)
            if (allowed := selection.conditions.get(axis)) is not None:
                splits, is_met = comparable(splits), ~is_met
                ends = splits.searchsorted(np.array(allowed.pairs, splits.dtype), "right")
                for first, last in ends.tolist():
                    is_met[first : last + 1] = True
            box.append(is_met.nonzero()[0])
        return Plan.of(self._regions.cells_in(box))

    def save(self, writer: ContainerWriter) -> None:
        writer.state["mapped_regions"] = self._mapped
        writer.write_table("regions", self._regions.rows.dtype, [self._regions.rows])
        for axis, splits in self._splits.items():
            writer.write_table(f"splits of {axis}", splits.dtype, [splits])

    @classmethod
    def load(cls, container: Container, dtype: DType) -> Self:
        axes = container.state["axes"]
        splits = {axis: container.table(f"splits of {axis}", dtype[axis]).read() for axis in axes}
        rows = container.table("regions", region_type(len(axes))).read()
        if (rows["cells"] < 1).any() or (rows["high"] - rows["low"] < rows["cells"]).any():
            raise ValueError("a region has more cells than places")
        if rows["cells"].astype(float).prod(1).sum() > container.used():
            raise ValueError("there are more cells than the file has room for")
        return cls(splits, Regions(rows), container.state["mapped_regions"])

    def report_stats(self) -> dict[str, Any]:
        regions = {"regions": len(self._regions.rows), "mapped_regions": self._mapped}
        return super().report_stats() | regions


def _places(splits: Mapping[str, Array], records: Array) -> list[Array]:
    return [comparable(s).searchsorted(comparable(records[a]), "right") for a, s in splits.items()]


class MultiMapPointFile(RecordFile):
    """Records in the cells of a grid that MultiMap places. The first axis is the one that streams.

    Cells never split: one that is full gets overflow pages, until the file is reorganised.
    """

    placement_type = Cells

    @classmethod
    def from_records(
        cls,
        path: Path,
        records: Array | Iterable[Array] | Source,
        axes: Sequence[str] | None = None,
        *,
        geometry: Path | Geometry | None = None,
        fill_factor: float = 0.7,
        header: Mapping[str, Any] | None = None,
        page_size: Size | None = None,
        memory: Size = DEFAULT_MEMORY,
        threads: int | None = None,
        overwrite: bool = False,
        progress: Progress | None = None,
        access: Sequence[Mapping[str, float]] | None = None,
    ) -> Self:
        """As for any record file, with cells made `fill_factor` full on average."""
        from elfs.records.loading.creation import Recipe

        if not isinstance(fill_factor, int | float) or not 0 < fill_factor <= 1:
            raise ArgumentError(f"fill_factor must be above 0 and at most 1, not {fill_factor!r}")
        recipe = Recipe(
            axes, header, page_size, Resources.of(memory, threads), progress, access=access
        )
        found = None if geometry is None else Geometry.load(geometry)
        recipe = recipe._replace(geometry=found, options={"fill_factor": fill_factor})
        return cls._from_recipe(path, records, recipe, overwrite)

    def reorganise(self, least_fill: float = 0.25, most_overflow: float = 0.25) -> bool:
        """Compact if the cells are on average emptier, or have more overflow pages, than this."""
        with self._lock:
            self.writer()
            count, depths = len(self), self._depths()
            fill = count / (len(depths) * self.store.page_capacity)
            is_due = fill < least_fill or np.maximum(depths - 1, 0).mean() > most_overflow
            if is_due:
                self.compact()
            return bool(is_due)

    def _depths(self) -> Array:
        self._settle_changes()
        return self.store.buckets.read()[:, 1].astype(np.int64)
