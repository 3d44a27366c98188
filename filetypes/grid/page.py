"""One directory page: a small grid file of its own."""

import math
from typing import NamedTuple, Self

import numpy as np

from elfs import kernels
from elfs.kernels.reference_grids import MOST_CELLS
from elfs.kernels.reference_grids import SEATS as SEATS
from elfs.support.ndarrays import Array, DType
from filetypes.grid.ranks import TOP

_END = TOP + 1


def page_type(axes: int) -> DType:
    """A page as stored.

    `scales` holds the splits of each axis in turn, and `shape` the cells along each. `cells` gives
    the seat of each cell. `lows` and `highs` bound the keys that each seat has held.
    """
    return np.dtype(
        [
            ("lows", "u8", (axes, SEATS)),
            ("highs", "u8", (axes, SEATS)),
            ("scales", "u8", SEATS),
            ("shape", "i8", axes),
            ("cells", "u1", MOST_CELLS),
        ]
    )


class Region(NamedTuple):
    """A box of cells, as ranks from `starts` up to but not including `stops`."""

    starts: tuple[int, ...]
    stops: tuple[int, ...]

    def cut(self, axis: int, split: int) -> tuple["Region", "Region"]:
        """The parts below and above a split."""
        below = (*self.stops[:axis], split, *self.stops[axis + 1 :])
        above = (*self.starts[:axis], split, *self.starts[axis + 1 :])
        return Region(self.starts, below), Region(above, self.stops)

    def joined(self, other: "Region") -> "Region | None":
        """The box that two regions make up, if they make one."""
        spans = zip(self.starts, self.stops, other.starts, other.stops, strict=True)
        differing = [(a, b, c, d) for a, b, c, d in spans if (a, b) != (c, d)]
        if len(differing) != 1 or not {*differing[0][:2]} & {*differing[0][2:]}:
            return None
        return Region(min(self.starts, other.starts), max(self.stops, other.stops))


class PageFull(Exception):  # noqa: N818
    """A page has no room for another bucket, or for the cells that one would need."""


class Page:
    """A page while it is being changed: the region of each seat in use."""

    def __init__(self, regions: dict[int, Region]) -> None:
        self.regions = regions

    @classmethod
    def empty(cls, axes: int) -> Self:
        """One bucket for everything."""
        return cls({0: Region((0,) * axes, (_END,) * axes)})

    @classmethod
    def unpack(cls, row: Array) -> Self:
        """The page in a stored row."""
        shape = row["shape"].tolist()
        ends = np.cumsum([size - 1 for size in shape])
        edges = [[0, *scale.tolist(), _END] for scale in np.split(row["scales"], ends)[:-1]]
        cells = row["cells"][: math.prod(shape)]
        # A region is a box, so its first and last cells are its corners.
        seats, firsts = np.unique(cells, return_index=True)
        lasts = len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1]
        starts, stops = (
            zip(
                *(
                    [edge[at + shift] for at in along.tolist()]
                    for edge, along in zip(edges, np.unravel_index(corners, shape), strict=True)
                ),
                strict=True,
            )
            for corners, shift in ((firsts, 0), (lasts, 1))
        )
        return cls(dict(zip(seats.tolist(), map(Region, starts, stops), strict=True)))

    def pack(self, row: Array) -> None:
        """Store the scales and cells in a row, leaving its bounds as they are."""
        scales = self._scales()
        splits = [split for scale in scales for split in scale]
        row["scales"] = np.array(splits + [0] * (SEATS - len(splits)), np.uint64)
        row["shape"] = shape = [len(scale) + 1 for scale in scales]
        places = [{edge: at for at, edge in enumerate([0, *scale, _END])} for scale in scales]
        cells = row["cells"][: math.prod(shape)].reshape(shape)
        for seat, region in self.regions.items():
            box = zip(places, *region, strict=True)
            cells[tuple([slice(at[start], at[stop]) for at, start, stop in box])] = seat

    def divide(self, seat: int, keys: Array, most: int) -> None:
        """Split a bucket with these keys until each part has at most `most`, or only equal keys."""
        if keys.shape[1] <= most:
            return
        regions = self.regions
        cuts, has_room = kernels.divide_keys(keys, seat, most, self._scales(), regions)
        for old, new, axis, split in cuts:
            regions[old], regions[new] = regions[old].cut(axis, split)
        if not has_room:
            raise PageFull

    def _scales(self) -> list[list[int]]:
        starts = zip(*(region.starts for region in self.regions.values()), strict=True)
        return [sorted(set(along) - {0}) for along in starts]
