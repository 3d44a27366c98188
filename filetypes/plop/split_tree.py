"""The slices of one axis."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from elfs.arrays import Array
from elfs.domains import comparable
from elfs.intervals import Intervals
from elfs.records.distribution import Distribution


class SplitTree:
    """Slices in key order, kept as a sorted array: a balanced tree that bisection walks.

    `limits` has a row for each slice, whose values all lie from its low to its high. The lows are
    the splits. If any value is NaN or NaT, a last slice holds only those.
    """

    def __init__(self, limits: Array) -> None:
        self.limits = limits
        self.splits = np.ascontiguousarray(limits[1:, 0])
        self.ordered = int(np.count_nonzero(limits[:, 0] == limits[:, 0]))
        """How many slices hold values other than NaN."""
        self.tied = (limits[:, 0] == limits[:, 1]) | (np.arange(len(limits)) >= self.ordered)
        """For each slice, whether it holds just one value."""

    @classmethod
    def fit(cls, distribution: Distribution, slices: int) -> Self:
        """About so many slices with equal counts; a slice for each value if there are no more."""
        values, counts = distribution.counted()
        firsts = np.arange(len(values)) if slices >= len(values) else _equal_cuts(counts, slices)
        limits = np.empty((len(firsts), 2), values.dtype)
        if len(values):
            limits[:, 0] = values[firsts]
            # A sample cannot tell what lies just below a split, so the split itself is the bound.
            limits[:-1, 1] = values[firsts[1:] - distribution.is_complete]
            limits[0, 0], limits[-1, 1] = distribution.extremes
        if distribution.missing:
            missing = np.full((1, 2), np.nan if values.dtype.kind == "f" else "NaT", values.dtype)
            limits = np.concatenate([limits, missing])
        return cls(limits if len(limits) else np.zeros((1, 2), values.dtype))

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


def _equal_cuts(counts: Array, slices: int) -> Array:
    """Where each slice starts. A value too common to share a slice counts as just one."""
    heaviest = np.sort(counts)[::-1][: slices - 1]
    rest = counts.sum() - np.concatenate([[0], heaviest.cumsum()])
    share = (rest / np.arange(slices, 0, -1)).min()
    weights = np.minimum(counts, share)
    slice_of = (weights.cumsum() - weights / 2) // share
    return np.flatnonzero(np.diff(slice_of, prepend=-1))
