"""From cells to logical block numbers. Coordinates have the primary dimension first."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from elfs.errors import ArgumentError
from elfs.geometry import Geometry, Zone
from elfs.support.curves import curve_order
from elfs.support.ndarrays import Array
from filetypes.multimap.cubes import Cube, fit_cube, inner_sides

MAPPINGS = ("multimap", "naive", "z", "hilbert")


class CellMapping(ABC):
    """Cells of `cell_blocks` blocks each, placed from block `start` up to block `end`."""

    name: str
    end: int

    def __init__(self, shape: Sequence[int], cell_blocks: int, start: int) -> None:
        self.shape, self.cell_blocks, self.start = tuple(shape), cell_blocks, start

    @abstractmethod
    def lbns(self, cells: Sequence[Array]) -> Array:
        """The first block of each cell, given coordinates that broadcast together."""

    def all_lbns(self) -> Array:
        """Those of every cell, with the primary dimension varying fastest."""
        return self.lbns(np.indices(self.shape[::-1], sparse=True)[::-1]).ravel()

    @property
    def wasted(self) -> float:
        """The share of its blocks that hold no cell."""
        return 1 - math.prod(self.shape) * self.cell_blocks / max(1, self.end - self.start)


class Linear(CellMapping):
    """Cells end to end: row by row, or along a curve."""

    def __init__(self, name: str, shape: Sequence[int], cell_blocks: int, start: int) -> None:
        super().__init__(shape, cell_blocks, start)
        self.name, self.end, self._ranks = name, start + math.prod(shape) * cell_blocks, None
        if name != "naive":
            order = curve_order(self.shape[::-1], name)
            self._ranks = np.empty_like(order)
            self._ranks[order] = np.arange(len(order))

    def lbns(self, cells: Sequence[Array]) -> Array:
        flat = _flat(cells, self.shape)
        ranks: Array = flat if self._ranks is None else self._ranks[flat]
        return np.asarray(self.start + ranks * self.cell_blocks)


class Slab(NamedTuple):
    """The part of the last dimension that lies on tracks of one length."""

    indices: range
    cube: Cube
    track_length: int
    lows: Array
    """For each set of cubes side by side, and each of their rows: its track's first block."""

    turns: Array
    """Likewise, how many cells along the track the row starts."""


class MultiMap(CellMapping):
    """Rows along tracks, and each other dimension along a chain of adjacent blocks."""

    name = "multimap"

    def __init__(
        self, geometry: Geometry, shape: Sequence[int], cell_blocks: int = 1, start: int = 0
    ) -> None:
        super().__init__(shape, cell_blocks, start)
        self._geometry, self.end = geometry, start
        self._padded = shape = (*shape, 1)[: max(2, len(shape))]
        self.slabs: list[Slab] = []
        inner, done = inner_sides(shape, geometry.depth), 0
        zones = [_rest_of(zone, start) for zone in geometry.get_zones()]
        if cell_blocks > (longest := max(zone.track_length for zone in zones)):
            raise ArgumentError(
                f"a cell of {cell_blocks} blocks exceeds a track of {longest} "
                "(MultiMap's equation 1)"
            )
        for length, alike in groupby(zones, lambda zone: zone.track_length):
            if done < shape[-1] and length >= cell_blocks:
                runs, left = list(alike), (*shape[:-1], shape[-1] - done)
                tracks = [run.tracks for run in runs]
                cube, held = fit_cube(left, inner, length // cell_blocks, tracks)
                if held:
                    self.slabs.append(self._slab(range(done, done := done + held), cube, runs))
        if done < shape[-1]:
            raise ArgumentError(
                f"the zones have tracks for {done:,} of the last dimension's {shape[-1]:,} cells "
                "(MultiMap's equation 2); use more disks, or a linear mapping"
            )

    def _grid(self, indices: range, cube: Cube) -> list[int]:
        """The cells in a row, and then the cubes along each other dimension, the last one first."""
        lengths, sides = (*self._padded[1:-1], len(indices)), cube.sides[1:]
        counts = [-(-length // side) for length, side in zip(lengths, sides, strict=True)]
        return [self._padded[0], *counts[::-1]]

    def _slab(self, indices: range, cube: Cube, runs: Sequence[Zone]) -> Slab:
        length, size = runs[0].track_length, self.cell_blocks
        places = [
            run.first + np.arange(run.tracks // cube.tracks) * cube.tracks * length for run in runs
        ]
        sets = -(-math.prod(self._grid(indices, cube)) // cube.width)
        rows = np.concatenate(places)[:sets, None]
        self.end = int(rows[-1, 0]) + cube.tracks * length
        for side in cube.sides[1:]:  # Figure 5's loop, for all the rows so far at once.
            chain, step = [rows], rows.shape[1]
            for _ in range(side - 1):
                chain.append(self._next_row(chain[-1], step, length))
            rows = np.hstack(chain)
        lows = self._geometry.get_track_boundaries(rows)[0]
        return Slab(indices, cube, length, lows, -(-(rows - lows) // size))

    def _next_row(self, rows: Array, step: int, length: int) -> Array:
        lows = self._geometry.get_track_boundaries(rows)[0]
        ends = lows + (rows - lows + margin(self.cell_blocks)) % length
        return np.asarray(self._geometry.get_adjacent(ends, step))

    def lbns(self, cells: Sequence[Array]) -> Array:
        cells = (*cells, np.array(0))[: len(self._padded)]
        found = np.zeros(np.broadcast_shapes(*map(np.shape, cells)), np.int64)
        for indices, cube, length, lows, turns in self.slabs:
            is_own = (cells[-1] >= indices.start) & (cells[-1] < indices.stop)
            if not is_own.any():
                continue
            own = (*cells[:-1], np.where(is_own, cells[-1] - indices.start, 0))
            outer, within = zip(*map(np.divmod, own[1:], cube.sides[1:]), strict=True)
            # The cubes lie end to end in one strip, which is cut to the width of a track. They are
            # thinnest along the last dimension, so a box that meets one mostly meets the next too.
            strip = _flat([own[0], *outer[::-1]], self._grid(indices, cube))
            together, beside = np.divmod(strip, cube.width)
            row = together * cube.tracks + _flat(within, cube.sides[1:])
            along = turns.take(row) + beside
            places = lows.take(row) + along % (length // self.cell_blocks) * self.cell_blocks
            np.copyto(found, places, where=is_own)
        return found


def margin(cell_blocks: int) -> int:
    """Blocks to allow for a cell's own length, its alignment, and the unused end of a track."""
    return 3 * (cell_blocks - 1)


def map_cells(
    name: str, geometry: Geometry, shape: Sequence[int], cell_blocks: int = 1, start: int = 0
) -> CellMapping:
    """The mapping of that name. Without tracks, MultiMap comes down to rows end to end."""
    if name not in MAPPINGS:
        raise ArgumentError(f"the mapping must be one of {', '.join(MAPPINGS)}, not {name!r}")
    if name == "multimap" and geometry.depth and math.prod(shape):
        return MultiMap(geometry, shape, cell_blocks, start)
    mapping = Linear("naive" if name == "multimap" else name, shape, cell_blocks, start)
    for last in geometry.get_zones()[-1:]:
        if mapping.end > (blocks := last.first + last.tracks * last.track_length):
            raise ArgumentError(f"the cells need {mapping.end:,} blocks; the disk has {blocks:,}")
    return mapping


def goes_by_rows(name: str, extents: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether to request a box row after row, as opposed to in ascending order.

    Short parts of rows are a hop apart. Longer ones outlast the hop or fill their tracks, and are
    best read with all else that those hold.
    """
    return name == "multimap" and 3 * extents[0] <= shape[0]


def is_queued(name: str) -> bool:
    """Whether requests go to a drive all at once. The papers' baselines send one at a time."""
    return name == "multimap"


def _flat(cells: Sequence[Array], shape: Sequence[int]) -> Array:
    flat = np.asarray(cells[-1])
    for own, length in zip(cells[-2::-1], shape[-2::-1], strict=True):
        flat = flat * length + own
    return flat


def _rest_of(zone: Zone, start: int) -> Zone:
    used = min(zone.tracks, max(0, -(-(start - zone.first) // zone.track_length)))
    return Zone(zone.first + used * zone.track_length, zone.tracks - used, zone.track_length)
