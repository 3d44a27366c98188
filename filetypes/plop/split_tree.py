"""The slices of one axis."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from elfs import kernels
from elfs.records.sources.distribution import Distribution
from elfs.selecting.domains import comparable
from elfs.selecting.intervals import Intervals
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType

_FEW_VALUES = 16
_WORTH_A_SLICE_EACH = 4  # Times an axis's fair share. Slices of one value never need filtering.
_FEWEST_SAMPLES_PER_SLICE = 4


def slice_type(key: DType, axes: int) -> DType:
    """A slice as stored. `base` and `strides` say where the buckets that it added are numbered."""
    return np.dtype([("limits", key, 2), ("count", "i8"), ("base", "i8"), ("strides", "i8", axes)])


def fair_slices(values: int, is_complete: bool, room: float, axes: int) -> int:
    """The slices for an axis of so many values, if it is one of `axes` that make `room` buckets."""
    slices = max(1, round(room ** (1 / axes)))
    if not is_complete:
        return max(1, min(slices, values // _FEWEST_SAMPLES_PER_SLICE))
    if values <= min(max(_FEW_VALUES, _WORTH_A_SLICE_EACH * slices), 2 * room):
        return max(1, values)
    return slices


def most_slices(distribution: Distribution) -> int:
    """As many as there are values, or as a sample of them can place."""
    values = len(distribution.counted()[0])
    return max(1, values if distribution.is_complete else values // _FEWEST_SAMPLES_PER_SLICE)


def fit_limits(distribution: Distribution, slices: int) -> Array:
    """About so many slices with equal counts; a slice for each value if there are no more."""
    values, counts = distribution.counted()
    firsts = equal_cuts(counts, slices)
    limits = np.empty((len(firsts), 2), values.dtype)
    if len(values):
        limits[:, 0] = values[firsts]
        # A sample cannot tell what lies just below a split, so the split itself is the bound.
        limits[:-1, 1] = values[firsts[1:] - distribution.is_complete]
        limits[0, 0], limits[-1, 1] = distribution.extremes
    if distribution.missing:
        missing = np.full((1, 2), np.nan if values.dtype.kind == "f" else "NaT", values.dtype)
        limits = np.concatenate([limits, missing])
    return limits if len(limits) else np.zeros((1, 2), values.dtype)


class SplitTree:
    """Slices in key order, kept as a sorted array: a balanced tree that bisection walks.

    All the values of a slice lie within its two `limits`, of which the lower is its split. If any
    value is NaN or NaT, a last slice holds only those. A slice's *position* is its place in key
    order, and its *number* its place in `rows`, which never changes.
    """

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        self._arrange()

    def _arrange(self) -> None:
        self.numbers = self.rows["limits"][:, 0].argsort(kind="stable")
        self.limits = limits = self.rows["limits"][self.numbers]
        self.splits = np.ascontiguousarray(limits[1:, 0])
        self.ordered = int(np.count_nonzero(limits[:, 0] == limits[:, 0]))
        """How many slices hold values other than NaN."""
        self.tied = (limits[:, 0] == limits[:, 1]) | (np.arange(len(limits)) >= self.ordered)
        """For each slice, whether it holds just one value."""
        self.__dict__.pop("_bounds", None)

    @property
    def counts(self) -> Array:
        """The records in each slice."""
        return self.rows["count"].take(self.numbers)

    def add(self, rows: Array) -> None:
        """Add empty slices."""
        self.rows = np.concatenate([self.rows, rows])
        self._arrange()

    def start_at(self, value: Any) -> None:
        """Give the first slice this lower limit, so that slices can be added above that."""
        limits = self.rows["limits"][self.numbers[0]]
        if value < limits[0] or not self.counts[0]:
            limits[0] = value
            self._arrange()

    def lacks_slices_for(self, values: Array) -> Array:
        """A NaN if there is no slice for NaN, and a plain value if there is none for those."""
        lacking = [values[:0]]
        if len(self) == self.ordered and values.dtype.kind in "fmM":
            lacking.append(values[values != values][:1])
        if not self.ordered:
            lacking.append(values[values == values][:1])
        return np.concatenate(lacking)

    def positions_of(self, values: Array) -> Array:
        """The slice of each value."""
        positions = np.zeros(len(values), np.int64)
        kernels.locate(positions, values, self.splits)
        return positions

    def count(self, positions: Array, sign: int, repeats: Array | None = None) -> None:
        """Count records in or out of these slices."""
        self.rows["count"][self.numbers] += sign * np.bincount(
            positions, repeats, len(self)
        ).astype(int)

    def admit(self, values: Array, repeats: Array | None = None, *, keep_splits: bool) -> Array:
        """Count values in, once or with so many `repeats` each, and return their slices.

        Limits widen to hold them, and start afresh in an empty slice. To `keep_splits` is to leave
        its lower limit even so, for values that are still to come.
        """
        values = np.ascontiguousarray(values)
        positions, is_empty = self.positions_of(values), self.counts == 0
        outside = is_empty.take(positions) | (values > self.limits[:, 1].take(positions))
        outside |= values < self.limits[0, 0]
        if outside.any():
            self._widen(np.sort(values[outside]), is_empty, keep_splits)
        self.count(positions, 1, repeats)
        return positions

    def _widen(self, values: Array, is_empty: Array, keep_splits: bool) -> None:
        cuts = np.concatenate([[0], values.searchsorted(self.splits), [len(values)]])
        hit = np.flatnonzero(np.diff(cuts))
        old, new = self.limits[hit], values[np.stack([cuts[hit], cuts[hit + 1] - 1], axis=1)]
        wider = np.stack([new[:, 0] < old[:, 0], new[:, 1] > old[:, 1]], axis=1)
        wider[is_empty[hit], 1] = True
        wider[is_empty[hit] & ((hit == 0) | (not keep_splits)), 0] = True
        self.rows["limits"][self.numbers[hit]] = np.where(wider, new, old)
        self._arrange()

    @cached_property
    def _bounds(self) -> list[list[Any]]:
        """The lows and the highs as lists, which bisect far faster than arrays."""
        return comparable(self.limits[: self.ordered]).T.tolist()  # type: ignore[no-any-return]

    def __len__(self) -> int:
        return len(self.limits)

    def touched_by(self, allowed: Intervals) -> tuple[Sequence[int], list[int]]:
        """The slices that can hold an allowed value, and which of that list can hold others too."""
        slices: list[int] = []
        edges: list[int] = []
        lows, highs = self._bounds
        for low, high in allowed.pairs:
            first, stop = bisect_left(highs, low), bisect_right(lows, high)
            if slices and slices[-1] >= first:  # Already listed, and as an edge.
                first = slices[-1] + 1
            if first < stop:
                if lows[first] < low:
                    edges.append(len(slices))
                slices += range(first, stop)
                if highs[stop - 1] > high:
                    edges.append(len(slices) - 1)
        if slices and slices[-1] - slices[0] + 1 == len(slices):
            return range(slices[0], slices[-1] + 1), edges
        return slices, edges


def equal_cuts(counts: Array, slices: int) -> Array:
    """Where each slice starts. A value too common to share a slice counts as just one."""
    if slices >= len(counts):
        return np.arange(len(counts))
    heaviest = np.sort(counts)[::-1][: slices - 1]
    rest = counts.sum() - np.concatenate([[0], heaviest.cumsum()])
    share = (rest / np.arange(slices, 0, -1)).min()
    weights = np.minimum(counts, share)
    slice_of = (weights.cumsum() - weights / 2) // share
    return np.flatnonzero(np.diff(slice_of, prepend=-1))
