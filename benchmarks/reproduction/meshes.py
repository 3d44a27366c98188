"""Where the cells of a box lie under each mapping, worked out without listing a set's cells.

Coordinates have the primary dimension first, and a cell is one block. Results are runs: the first
blocks and the lengths, in the order in which they are requested.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from elfs.geometry import Geometry
from elfs.support.curves import order_points
from elfs.support.ndarrays import Array
from filetypes.multimap.mappings import goes_by_rows
from filetypes.multimap.regions import Regions, find_regions, region_type

Runs = tuple[Array, Array]
Locate = Callable[[Sequence[Array]], Array]
"""From the indices of some cells in an area to their blocks."""


class Area(NamedTuple):
    """A box of a lattice that is filled with like cubes, as an octree's leaves of one level are."""

    low: Array
    high: Array
    side: int

    def met(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The indices of the first cell that a box meets, and those past the last."""
        first, stop = (np.clip(end, self.low, self.high) - self.low for end in (low, high))
        return first // self.side, np.where(stop > first, -(-stop // self.side), first // self.side)


class Mesh:
    """A data set. A grid has one area, whose cells are the places of the lattice."""

    def __init__(self, regions: Array) -> None:
        self.regions, self.shape = Regions(regions), tuple(regions["high"].max(0).tolist())
        self.areas = [Area(low, high, (high - low)[0] // cells[0]) for low, high, cells in regions]
        for area, cells in zip(self.areas, regions["cells"], strict=True):
            if (cells * area.side != area.high - area.low).any():
                raise ValueError("the cells of a region are not cubes")
        self._mapped: dict[Geometry, list[Locate]] = {}

    @classmethod
    def grid(cls, *shape: int) -> "Mesh":
        """Cells of one size."""
        return cls(np.array([([0] * len(shape), shape, shape)], region_type(len(shape))))

    @classmethod
    def octree(cls, sides: Array, tile: Sequence[int]) -> "Mesh":
        """From the side of the cells in each tile. The areas are those that ELFS finds in it."""
        lattice = np.multiply(sides.shape, tile).tolist()
        return cls(find_regions(math.prod(tile) // sides**3, lattice, 1))

    def runs(self, name: str, disk: Geometry, low: Array, high: Array) -> Runs:
        """Those of the cells that meet a box."""
        if name in ("z", "hilbert"):
            return _joined(*_ascending(*_together(self._along_curve(name, low, high))))
        if name == "naive":
            places: list[Locate] = [partial(self._rank_by_rows, area) for area in self.areas]
        elif not (places := self._mapped.setdefault(disk, [])):
            places += [mapping.lbns for mapping in self.regions.mappings(disk, 1, 0)]
        found = []
        for area, locate in zip(self.areas, places, strict=True):
            first, stop = area.met(low, high)
            if (stop > first).all():
                runs = _along_rows(locate, first, stop)
                box, shape = stop - first, (area.high - area.low) // area.side
                is_by_rows = goes_by_rows(name, box.tolist(), shape.tolist())
                found.append(runs if is_by_rows else _ascending(*runs))
        runs = _together(found)
        return _joined(*(_ascending(*runs) if name == "naive" else runs))

    def _rank_by_rows(self, own: Area, cells: Sequence[Array]) -> Array:
        """Counts the cells whose corners sort earlier, by the last dimension first."""
        corners = [low + index * own.side for low, index in zip(own.low, cells, strict=True)]
        ranks = np.zeros(len(corners[0]), np.int64)
        for area in self.areas:
            before, stride = 0, 1
            for corner, low, high in zip(corners, area.low, area.high, strict=True):
                is_level = (low <= corner) & (corner < high) & ((corner - low) % area.side == 0)
                earlier = -(-(corner.clip(low, high) - low) // area.side)
                before = before * is_level + earlier * stride
                stride *= (high - low) // area.side
            ranks += before
        return ranks

    def _count(self, lows: Array, highs: Array) -> Array:
        """How many cells each of some boxes meets."""
        spans = (area.met(lows, highs) for area in self.areas)
        return np.asarray(sum((stop - first).prod(-1) for first, stop in spans))

    def _along_curve(self, name: str, low: Array, high: Array) -> Iterator[Runs]:
        """Descends only into the octants that the box cuts, as a curve does each in one stretch."""
        ndim, bits = len(low), (max(self.shape) - 1).bit_length()
        corners, firsts = np.zeros((1, ndim), np.int64), np.zeros(1, np.int64)
        children = np.indices((2,) * ndim).reshape(ndim, -1).T
        for side in 1 << np.arange(bits)[::-1]:
            corners = (corners[:, None] + children * side).reshape(-1, ndim)
            corners = corners[order_points(corners.T[::-1].astype(np.uint32, "C"), name, bits)]
            counts = self._count(corners, corners + side)
            wanted = self._count(np.maximum(corners, low), np.minimum(corners + side, high))
            siblings = counts.reshape(len(firsts), -1)
            firsts = (firsts[:, None] + siblings.cumsum(1) - siblings).ravel()
            is_whole, is_cut = (wanted > 0) & (wanted == counts), (wanted > 0) & (wanted < counts)
            yield firsts[is_whole], counts[is_whole]
            corners, firsts = corners[is_cut], firsts[is_cut]
            if not len(firsts):
                return


def _along_rows(locate: Locate, first: Array, stop: Array) -> Runs:
    """Halves each row of a box until its pieces are unbroken."""
    sides = (stop - first)[::-1]
    starts = np.arange(0, sides.prod(), sides[-1])
    lengths, pieces = np.full(len(starts), sides[-1]), []

    def blocks(places: Array) -> Array:
        return locate(list(np.array(np.unravel_index(places, sides))[::-1] + first[:, None]))

    while len(starts):
        is_broken = blocks(starts + lengths - 1) != blocks(starts) + lengths - 1
        pieces.append((starts[~is_broken], lengths[~is_broken]))
        starts, halves, lengths = starts[is_broken], lengths[is_broken] // 2, lengths[is_broken]
        starts, lengths = np.append(starts, starts + halves), np.append(halves, lengths - halves)
    starts, lengths = _ascending(*_together(pieces))
    return blocks(starts), lengths


def _together(pieces: Iterable[Runs]) -> Runs:
    firsts, lengths = map(np.concatenate, zip(*pieces, strict=True))
    return firsts, lengths


def _ascending(firsts: Array, lengths: Array) -> Runs:
    order = firsts.argsort()
    return firsts[order], lengths[order]


def _joined(firsts: Array, lengths: Array) -> Runs:
    starts = np.flatnonzero(np.append(True, firsts[1:] != (firsts + lengths)[:-1]))
    return firsts[starts], np.add.reduceat(lengths, starts)
