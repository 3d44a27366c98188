"""Divides a lattice of skewed data into regions of even density, each with its own grid."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from elfs.geometry import Geometry
from elfs.support.ndarrays import Array, DType, running_total
from filetypes.multimap.mappings import CellMapping, map_cells

_MOST_TILES = 4096
_CELLS_IN_A_TILE = 64  # On average; enough that a tile's count shows its density, not chance.
_ALIKE = 2  # The ratio of densities that one grid serves.
_FEWEST_MAPPED = 8  # Tracks that a region must fill before MultiMap can pay.

_Box = tuple[slice, ...]


def region_type(ndim: int) -> DType:
    """A region's first and past-the-last places on the lattice, and its cells along each axis."""
    return np.dtype([(name, "<i8", (ndim,)) for name in ("low", "high", "cells")])


def share_out(extents: Sequence[int], lattice: Sequence[int], wanted: float) -> list[int]:
    """About `wanted` parts of a box, along each axis. They are cubes, taking the lattice as one, as
    far as its places allow.
    """
    parts, shares = [1] * len(extents), np.divide(extents, lattice)
    waiting = np.argsort(extents, kind="stable").tolist()
    while waiting:
        along = shares * (wanted / shares[waiting].prod()) ** (1 / len(waiting))
        # An axis that cannot have its share leaves more, or less, for the others.
        at = next((at for at in waiting if not 1 <= along[at] <= extents[at]), waiting[0])
        parts[at] = max(1, min(extents[at], round(along[at])))
        wanted /= parts[at]
        waiting.remove(at)
    return parts


def tiles_for(lattice: Sequence[int], cells: float) -> list[int]:
    """How many of the octree's leaves lie along each axis."""
    return share_out(lattice, lattice, min(_MOST_TILES, cells / _CELLS_IN_A_TILE))


def find_regions(counts: Array, lattice: Sequence[int], per_cell: float) -> Array:
    """Regions that cover the lattice, given the points in each tile.

    The fullest uniform subtrees of an octree grow first, over any free neighbours of like density.
    """
    edges = [
        -(-np.arange(n + 1) * size // n) for n, size in zip(counts.shape, lattice, strict=True)
    ]
    volumes = math.prod(np.ix_(*map(np.diff, edges)))
    density = np.maximum(counts, per_cell) / volumes
    is_free, rows = np.ones(counts.shape, bool), []
    waiting = list(_uniform(density, tuple(slice(0, length) for length in counts.shape)))
    waiting.sort(key=lambda box: counts[box].sum())
    while waiting:
        if is_free[box := waiting.pop()].all():
            box = _grown(box, density, is_free)
            is_free[box] = False
            low, high = np.array([e[[s.start, s.stop]] for e, s in zip(edges, box, strict=True)]).T
            cells = share_out((high - low).tolist(), lattice, counts[box].sum() / per_cell)
            rows.append((low, high, cells))
        elif is_free[box].any():
            waiting += _children(box)
    return np.array(rows, region_type(counts.ndim))


def _is_uniform(density: Array) -> bool:
    return bool(density.max() <= _ALIKE * density.min())


def _children(box: _Box) -> Iterator[_Box]:
    def halves(side: slice) -> list[slice]:
        middle = (side.start + side.stop) // 2
        return [slice(side.start, middle), slice(middle, side.stop)][middle == side.start :]

    return product(*map(halves, box))


def _uniform(density: Array, box: _Box) -> Iterator[_Box]:
    if _is_uniform(density[box]):
        yield box
    else:
        for child in _children(box):
            yield from _uniform(density, child)


def _grown(box: _Box, density: Array, is_free: Array) -> _Box:
    before = None
    while box != before:
        before = box
        for at, (down, up) in product(range(len(box)), [(1, 0), (0, 1)]):
            wider = (
                *box[:at],
                slice(max(0, box[at].start - down), box[at].stop + up),
                *box[at + 1 :],
            )
            is_within = wider[at].stop <= density.shape[at]
            if is_within and is_free[wider].all() and _is_uniform(density[wider]):
                box = wider
    return box


class Regions:
    """Cells are numbered region by region, with the first axis varying fastest."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        self.firsts = running_total(rows["cells"].prod(1))
        self._edges = [np.unique(lows) for lows in rows["low"].T]
        if math.prod(map(len, self._edges)) > 1 << 20:
            raise ValueError("the regions are impossible")
        self._owners = np.zeros([len(edges) for edges in self._edges], np.int64)
        for number, ends in enumerate(np.stack([rows["low"], rows["high"]], 2)):
            spans = (e.searchsorted(pair) for e, pair in zip(self._edges, ends, strict=True))
            self._owners[tuple(slice(*span) for span in spans)] = number

    def cells_at(self, places: Sequence[Array]) -> Array:
        """The cell at each of some places on the lattice."""
        tiles = (e.searchsorted(p, "right") - 1 for e, p in zip(self._edges, places, strict=True))
        owners = self._owners[tuple(tiles)]
        number = np.zeros(len(owners), np.int64)
        for at in reversed(range(len(places))):
            low, high, cells = (self.rows[name][:, at][owners] for name in ("low", "high", "cells"))
            number = number * cells + (places[at] - low) * cells // (high - low)
        return np.asarray(self.firsts[owners] + number)

    def cells_in(self, box: Sequence[Array]) -> Array:
        """The cells, ascending, that hold any combination of some ascending places."""
        ends = [
            places.searchsorted([self.rows["low"][:, at], self.rows["high"][:, at]])
            for at, places in enumerate(box)
        ]
        found = [np.arange(0)]
        for number in np.flatnonzero(
            np.all([starts < stops for starts, stops in ends], 0)
        ).tolist():
            low, high, cells = self.rows[number]
            along = [
                np.unique(
                    (places[slice(*own[:, number])] - low[at]) * cells[at] // (high - low)[at]
                )
                for at, (places, own) in enumerate(zip(box, ends, strict=True))
            ]
            flat = np.ravel_multi_index(np.ix_(*along[::-1]), cells[::-1])
            found.append(self.firsts[number] + flat.ravel())
        return np.concatenate(found)

    def mappings(self, geometry: Geometry, cell_blocks: int, start: int) -> list[CellMapping]:
        """Each region's. Small ones lie row by row, after the others."""
        shapes = self.rows["cells"].tolist()
        fewest = _FEWEST_MAPPED * geometry.get_zones()[0].track_length / cell_blocks
        is_small = [math.prod(shape) < fewest for shape in shapes]
        found = {}
        for number in np.argsort(is_small, kind="stable").tolist():
            name = "naive" if is_small[number] else "multimap"
            found[number] = map_cells(name, geometry, shapes[number], cell_blocks, start)
            start = found[number].end
        return [found[number] for number in range(len(shapes))]

    def lbns(self, geometry: Geometry, cell_blocks: int, start: int) -> tuple[Array, int]:
        """Each cell's first block, and how many regions got MultiMap."""
        mappings = self.mappings(geometry, cell_blocks, start)
        lbns = np.concatenate([one.all_lbns() for one in mappings])
        return lbns, sum(one.name == "multimap" for one in mappings)
