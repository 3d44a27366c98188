"""Which slots a box meets, and where in a result each of their elements goes.

Level k holds the elements whose indices are all multiples of 2**k, but not all of twice that; the
top level holds all the rest. Each level is cut into chunks along its own lattice.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elfs.arrays import Array, running_total
from elfs.dense.cover import c_strides
from filetypes.mloc.design import Design
from filetypes.mloc.tables import DEAD

_OUTSIDE = -(1 << 57)  # Any sum that includes it is negative, in up to 32 dimensions.

OpenBox = Sequence[Array | None]
"""Ascending indices along each dimension, or None for all."""


class Region(NamedTuple):
    """What the kernel `place_points` takes, and what is known of each slot."""

    bits: Array
    slot_rows: Array
    rows: Array
    maps: Array
    is_whole: Array
    """For each slot, whether all its elements are in the box."""

    def judge(self, firsts: Array, lasts: Array) -> tuple[Array, Array]:
        """Which ranges of slots meet the box, and which lie wholly in it."""
        if self.is_whole.all():
            return np.ones(len(firsts), bool), np.ones(len(firsts), bool)
        met, cut = running_total(self.slot_rows >= 0), running_total(~self.is_whole)
        return met[1:].take(lasts) > met.take(firsts), cut[1:].take(lasts) == cut.take(firsts)


class _Side(NamedTuple):
    """One dimension of a box. A segment is its part in one column of chunks at one level."""

    segment_of: Array
    map: Array
    has_odd: Array
    is_whole: Array


class Slots:
    """The slots of one variable."""

    def __init__(self, table: Array, design: Design, shape: Sequence[int]) -> None:
        self._design, self._shape = design, shape
        self._grid = [-(-n // side) for n, side in zip(shape, design.chunk_shape, strict=True)]
        self.alive = np.flatnonzero(table[:, 0] != DEAD)
        self.count = len(table)
        self.levels, *self.places = table.T.astype(np.int64, order="C")
        live = table[self.alive]
        if len(live) and (live.max(0) >= [design.levels + 1, *self._grid]).any():
            raise ValueError("a slot lies outside the array")
        if math.prod(shape) > len(live) * math.prod(design.chunk_shape):
            raise ValueError("the slots do not cover the array")
        self._everything: Region | None = None

    def region(self, box: OpenBox, is_dense: bool) -> Region:
        """Places count in C order through the box if `is_dense`, or else through the array."""
        pairs = zip(box, self._shape, strict=True)
        box = [None if indices is None or len(indices) == n else indices for indices, n in pairs]
        if any(indices is not None for indices in box):
            return self._region(box, is_dense)
        self._everything = self._everything or self._whole()
        return self._everything

    def _whole(self) -> Region:
        """The whole array needs only one map, with an entry for each element of a chunk."""
        design, strides = self._design, c_strides(self._shape)
        ramp = np.dot(strides, np.indices(design.chunk_shape).reshape(len(strides), -1))
        levels, slot_rows = self.levels[self.alive], np.full(self.count, -1)
        corners = np.dot(np.multiply(strides, design.chunk_shape), self.places)[self.alive]
        slot_rows[self.alive] = np.arange(len(self.alive))
        rows = np.stack([corners << levels, levels * len(ramp)], 1).ravel()
        bits, maps = design.side_bits.sum(keepdims=True), (ramp << self._all_levels()).ravel()
        return Region(bits, slot_rows, rows, maps, slot_rows >= 0)

    def _region(self, box: OpenBox, is_dense: bool) -> Region:
        design, pairs = self._design, zip(box, self._shape, strict=True)
        shape = [len(indices) if is_dense and indices is not None else n for indices, n in pairs]
        strides, chosen, sides = c_strides(shape), self.alive, {}
        for at, indices in enumerate(box):
            if indices is not None:
                places = np.arange(len(indices)) if is_dense else indices
                sides[at] = self._side(at, indices, places * strides[at])
                chosen = chosen[self._segments(at, sides[at], chosen) >= 0]
        levels, rows = self.levels[chosen], np.zeros((1 + len(box), len(chosen)), np.int64)
        has_own, is_whole = levels == design.levels, np.ones(len(chosen), bool)
        maps: list[Array] = []
        for at, side in enumerate(design.chunk_shape):
            rows[1 + at] = sum(map(len, maps))
            if at in sides:
                segments = self._segments(at, sides[at], chosen)
                has_own |= sides[at].has_odd[segments]
                is_whole &= sides[at].is_whole[segments]
                maps.append(sides[at].map)
            else:  # One ramp for each level serves all its chunks.
                segments = levels
                has_own |= self._shape[at] - 1 >> levels > 0
                rows[0] += self.places[at][chosen] * (side * strides[at]) << levels
                maps.append((np.arange(side) * strides[at] << self._all_levels()).ravel())
            rows[1 + at] += segments * side
        slot_rows, whole = np.full(self.count, -1), np.zeros(self.count, bool)
        slot_rows[chosen[has_own]], whole[chosen] = has_own.nonzero()[0], is_whole & has_own
        return Region(
            design.side_bits,
            slot_rows,
            rows.T.ravel(),
            np.concatenate(maps),
            whole,
        )

    def _all_levels(self) -> Array:
        return np.arange(self._design.levels + 1)[:, None]

    def _segments(self, at: int, side: _Side, slots: Array) -> Array:
        columns: Array = self.levels[slots] * self._grid[at] + self.places[at][slots]
        return side.segment_of.take(columns)

    def _side(self, at: int, indices: Array, offsets: Array) -> _Side:
        side, all_levels = self._design.chunk_shape[at], self._all_levels()
        levels, which = (indices & (1 << all_levels) - 1 == 0).nonzero()
        chunks, within = np.divmod(points := indices[which] >> levels, side)
        columns = levels * self._grid[at] + chunks
        is_first = np.ones(len(columns), bool)
        is_first[1:] = columns[1:] != columns[:-1]
        firsts, segments = is_first.nonzero()[0], is_first.cumsum() - 1
        segment_of = np.full(len(all_levels) * self._grid[at], -1)
        segment_of[columns[firsts]] = segments[firsts]
        entries = np.full(len(firsts) * side, _OUTSIDE)
        entries[segments * side + within] = offsets[which]
        room = -(-self._shape[at] >> levels[firsts]) - chunks[firsts] * side
        has_odd = np.bincount(segments, points & 1) > 0
        return _Side(segment_of, entries, has_odd, np.bincount(segments) == np.minimum(side, room))
