"""Chooses the slices, their nesting and the blocks of spectra together, for some typical reads.

A page is a box in the space of the keys, and is stored as a part for each block of the last
dimension. Whatever makes it thin along one side makes it long along another, or makes the parts so
small that requests cost more than bytes. So every shape whose sides are powers of two is priced for
each read, from memory and from a disk. The shape with the least product of those times wins: to
halve a short read is worth as much as to halve a long one. A read that is far from its best counts
for a little more, so that none is given up.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from elfs.errors import ArgumentError
from elfs.records.layout import Layout
from elfs.records.reads import Extent, Fitted, Read, Wishes
from elfs.support.ndarrays import Array
from elfs.support.resources import KIB, MIB
from filetypes.plop.splitting import FILL

MOST_AXES = 6

# Microseconds, as measured on two cores and a virtual disk. Only their proportions matter.
_QUERY, _GROUP, _PART, _RECORD = 350, 2, 0.04, 0.002
_WARM_REQUEST, _WARM_BYTE, _RESULT_BYTE = 1.5, 1e-4, 1e-4
_COLD_REQUEST, _COLD_BYTE, _STREAMED_BYTE = 9, 1e-3, 4e-4
_RAMP, _SHORT_GAP = 4 * MIB, 16 * KIB  # The system reads a run faster once past its ramp.

_MOST_SHAPES, _MOST_BLOCKS, _LARGEST_PART = 20_000, 256, 64 * KIB
_SORTED_IN_A_TASK, _SORTED_IN_MEMORY = 16 * MIB, 128 * MIB
_IMPLIED = 0.03  # The weight of a read of one value of an axis, which is why it is an axis.
_FAIRNESS = 0.15
_RULED_OUT = 100


class _Parts(NamedTuple):
    """The blocks that a read takes of the fields that have dimensions."""

    blocks: float
    width: float
    """The mean bytes of one, in a record."""
    useful: float
    """The bytes of a record that are wanted."""


def fitted(layout: Layout, counts: Mapping[str, int], records: int, wishes: Wishes) -> Fitted:
    """`counts` has the most slices that each axis can have, with the main one first."""
    if len(counts) > MOST_AXES:
        raise ArgumentError(f"a file can be fitted to reads along at most {MOST_AXES} axes")
    shapes, (main, *others) = _Shapes(counts, records, wishes), counts
    reads = [(read, 1.0) for read in wishes.reads]
    reads += [({axis: Extent(1)}, _IMPLIED) for axis in counts] + [({}, _IMPLIED * len(counts))]
    by_size = sorted(others, key=counts.__getitem__)
    nestings = [(main, *rest) for rest in (permutations(by_size) if len(others) < 4 else [by_size])]
    layouts = list(_layouts(layout, wishes))
    drawbacks = np.array([[shapes.drawbacks(own)] * len(nestings) for own in layouts])
    scores, is_sound = drawbacks.copy(), drawbacks <= drawbacks.min() + _RULED_OUT / 10
    for read, weight in reads:
        costs = np.array([shapes.costs(own, read, nestings) for own in layouts])
        regrets = (costs - costs[is_sound].min()).clip(0)
        scores += weight * (regrets + _FAIRNESS * regrets**2)
    chosen, nesting, shape = np.unravel_index(scores.argmin(), scores.shape)
    best = layouts[chosen]
    page_size = wishes.page_size or math.ceil(shapes.records[shape] / FILL) * _widest(best)
    slices = {axis: int(shapes.slices[axis][shape]) for axis in nestings[nesting]}
    return Fitted(best, page_size, {"slices": slices})


def _widest(layout: Layout) -> int:
    return max(layout.widths)


def _cut_fields(layout: Layout, wishes: Wishes) -> list[str]:
    """An encoded field is mostly far smaller than the others, and keeps its blocks."""
    return [
        name
        for name in wishes.dimensions
        if name in layout.stored
        and layout.stored[name][0][0] not in (0, *layout.encodings)
        and len(layout.dtype[name].shape) == len(wishes.dimensions[name])
    ]


def _layouts(layout: Layout, wishes: Wishes) -> Iterator[Layout]:
    """With blocks of 1, 2, 4 ... elements: up to whole fields, unless some read trims them."""
    fields = _cut_fields(layout, wishes)
    longest = max((math.prod(layout.dtype[name].shape) for name in fields), default=1)
    is_trimmed = any(
        dim in read for name in fields for dim in wishes.dimensions[name] for read in wishes.reads
    )
    for power in reversed(range((longest - 1).bit_length() + 1)):
        own = layout.cut(fields, 1 << power)
        if len(own.groups) > len(layout.groups) + _MOST_BLOCKS:
            return
        if len(own.groups) >= len(layout.groups) or not is_trimmed or not power:
            yield own


def _parts_of(layout: Layout, read: Read, wishes: Wishes) -> _Parts:
    count = size = useful = 0.0
    for name in _cut_fields(layout, wishes):
        field, blocks = layout.dtype[name], len(layout.stored[name])
        pairs = zip(wishes.dimensions[name], field.shape, strict=True)
        *outer, last = (min(n, read[dim].values) if dim in read else n for dim, n in pairs)
        rows, all_rows = math.prod(outer), math.prod(field.shape[:-1])
        if blocks >= all_rows:
            own = rows * float(_touched(Extent(last), field.shape[-1], blocks / all_rows))
        else:
            own = float(_touched(Extent(rows), all_rows, blocks))
        count, size = count + own, size + own * field.itemsize / blocks
        useful += rows * last * field.base.itemsize
    return _Parts(count, size / max(count, 1), useful)


def _touched(extent: Extent, values: int, slices: Array | float) -> Array:
    """How many of so many even slices an extent meets, over all the places where it can lie."""
    return np.minimum(slices, extent.runs + (extent.values - extent.runs) * slices / values)


class _Shapes:
    """The candidates for a page. Arrays have an item for each."""

    def __init__(self, counts: Mapping[str, int], records: int, wishes: Wishes) -> None:
        self._wishes, self._total, self._main = wishes, records, next(iter(counts))
        each = int(_MOST_SHAPES ** (1 / len(counts)))
        choices = []
        for count in counts.values():
            powers = np.arange((count - 1).bit_length() + 1)
            powers = np.unique(np.linspace(0, powers[-1], min(each, len(powers))).round())
            choices.append(np.ceil(count / 2**powers))
        grids = [grid.ravel() for grid in np.meshgrid(*choices, indexing="ij")]
        self.slices = dict(zip(counts, grids, strict=True))
        self._pages = np.prod(grids, axis=0)
        self.records = records / self._pages

    def drawbacks(self, layout: Layout) -> Array:
        """What counts against each, whatever is read."""
        wishes, fields = self._wishes, _cut_fields(layout, self._wishes)
        block = max((layout.stored[n][0][2].length for n in fields), default=_widest(layout))
        if wishes.page_size:
            fill = self.records * _widest(layout) / wishes.page_size
            excess = [fill / 0.75, 0.35 / fill]
        else:
            excess = [wishes.least_part / (self.records * block), 1 / self.records]
            excess.append(self.records * _widest(layout) / _LARGEST_PART)
        streams = len(layout.groups) + 1.5 * len(layout.encodings)
        excess.append(self._pages * streams / wishes.most_pointers)
        # Exports and averages go along the main axis, and must hold a slice of it to sort that.
        main = self.slices[self._main]
        slab = self._total * sum(layout.widths) / main * (main < wishes.sizes[self._main])
        slower = np.select(
            [slab > _SORTED_IN_MEMORY, slab > _SORTED_IN_A_TASK, slab > 0], [3, 1.5, 1.2], 1
        )
        weight = 2 * (len(wishes.reads) / 8)
        return np.asarray(
            _RULED_OUT * np.log(np.maximum(1, excess)).sum(0) + 2 * weight * np.log(slower)
        )

    def costs(self, layout: Layout, read: Read, nestings: Sequence[Sequence[str]]) -> list[Array]:
        """For each nesting, the logarithms of a read's times from memory and from a disk, added."""
        parts = _parts_of(layout, read, self._wishes)
        return [self._cost(layout, read, parts, nesting) for nesting in nestings]

    def _cost(self, layout: Layout, read: Read, parts: _Parts, nesting: Sequence[str]) -> Array:
        sizes, is_filtered = self._wishes.sizes, np.zeros(len(self.records), bool)
        runs, gap = np.ones_like(self.records), np.full_like(self.records, _SHORT_GAP)
        records, share = self.records, 1.0
        is_whole: Array = np.ones(len(self.records), bool)
        for axis in reversed(nesting):
            slices, extent = self.slices[axis], read.get(axis, Extent(sizes[axis]))
            met, share = _touched(extent, sizes[axis], slices), share * extent.values / sizes[axis]
            is_filtered |= (slices < sizes[axis]) & (extent.values < sizes[axis])
            breaks = is_whole & (met < slices)
            gap = np.where(breaks, records * (slices - met) / extent.runs, gap)
            runs = runs * np.where(breaks, np.minimum(met, extent.runs), np.where(is_whole, 1, met))
            records, is_whole = records * met, is_whole & ~breaks
        keys = layout.widths[0]
        warm, cold = _io(runs, records * keys, gap * keys) * (is_filtered | (not parts.blocks))
        blocks = parts.blocks * _io(runs, records * parts.width, gap * parts.width)
        work = _QUERY + _GROUP * parts.blocks + _RECORD * (1 + parts.blocks) * records
        work += _PART * (1 + parts.blocks) * records / self.records
        work += _RESULT_BYTE * share * self._total * (parts.useful or keys)
        return np.asarray(np.log(warm + blocks[0] + work) + np.log(cold + blocks[1] + work))


def _io(runs: Array | float, size: Array, gap: Array | float) -> Array:
    """The time of reading so many bytes in so many runs with such gaps, warm and then cold."""
    run = size / runs
    ramp = np.minimum(run, _RAMP)
    apart = _COLD_REQUEST + ramp * _COLD_BYTE + (run - ramp) * _STREAMED_BYTE
    through = np.where(gap < _SHORT_GAP, (run + gap) * _COLD_BYTE, np.inf)
    return np.stack([runs * _WARM_REQUEST + size * _WARM_BYTE, runs * np.minimum(apart, through)])
