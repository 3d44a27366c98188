"""Sets of key values."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from elfs import kernels
from elfs.selecting.domains import comparable, domain_of
from elfs.support.ndarrays import Array, DType


class Intervals(NamedTuple):
    """Closed (low, high) pairs of a key's values, ascending and disjoint."""

    pairs: tuple[tuple[Any, Any], ...]
    """Python numbers or text. Times are counts of their unit."""

    @classmethod
    def union(cls, pairs: Iterable[tuple[Any, Any]]) -> Self:
        """The values in any of the pairs."""
        merged: list[tuple[Any, Any]] = []
        for low, high in sorted(pairs):
            last = merged[-1][1] if merged else None
            if last is not None and low <= (last + 1 if type(last) is int else last):
                merged[-1] = (merged[-1][0], max(last, high))
            else:
                merged.append((low, high))
        return cls(tuple(merged))

    @classmethod
    def of_values(cls, values: Array) -> Self:
        """Exactly these values."""
        if values.dtype.kind != "i" or not len(values):
            return cls.union((value, value) for value in values.tolist())
        values = np.unique(values)
        ends = np.flatnonzero(values[1:] - 1 != values[:-1])
        lows, highs = values[np.append(0, ends + 1)], values[np.append(ends, -1)]
        return cls(tuple(zip(lows.tolist(), highs.tolist(), strict=True)))

    def __and__(self, other: "Intervals") -> "Intervals":
        common, mine, theirs = [], 0, 0
        while mine < len(self.pairs) and theirs < len(other.pairs):
            (low, high), (other_low, other_high) = self.pairs[mine], other.pairs[theirs]
            if max(low, other_low) <= min(high, other_high):
                common.append((max(low, other_low), min(high, other_high)))
            if high < other_high:
                mine += 1
            else:
                theirs += 1
        return Intervals(tuple(common))

    def complement(self, dtype: DType) -> "Intervals":
        """All other values of a numeric type, but NaN."""
        domain = domain_of(dtype)
        lows = [domain.least, *(domain.nearest(high, True, True) for _, high in self.pairs)]
        highs = [*(domain.nearest(low, False, True) for low, _ in self.pairs), domain.most]
        gaps = zip(lows, highs, strict=True)
        return Intervals(tuple(gap for gap in gaps if None not in gap and gap[0] <= gap[1]))

    def bounds(self, dtype: DType) -> Array:
        """Each low and high in turn, as the filter kernel takes them."""
        return np.array([bound for pair in self.pairs for bound in pair], dtype)

    def hull(self, dtype: DType) -> Array:
        """The least and the greatest value of a set that is not empty, in the key's own type."""
        plain = comparable(np.empty(0, dtype)).dtype
        ends = np.array(
            [self.pairs[0][0], self.pairs[-1][1]], None if dtype.kind in "SU" else plain
        )
        return ends if dtype.kind in "SU" else ends.view(dtype)

    def judge(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """Which of some ranges of values meet the set, and which lie wholly in it."""
        if not self.pairs:
            return np.zeros(len(lows), bool), np.zeros(len(lows), bool)
        starts, stops = self.bounds(lows.dtype).reshape(-1, 2).T
        nearest = stops[:-1].searchsorted(lows) if len(stops) > 1 else 0
        start, stop = starts[nearest], stops[nearest]
        with np.errstate(invalid="ignore"):
            return (lows <= stop) & (highs >= start), (lows >= start) & (highs <= stop)

    def contains(self, values: Array) -> Array:
        """A mask of the values that are in the set."""
        flat = comparable(values.ravel())
        mask = np.full(len(flat), bool(self.pairs))
        if self.pairs:
            span = np.array([0, len(flat)])
            kernels.narrow(mask, flat, self.bounds(flat.dtype), span[:1], span[1:])
        return mask.reshape(values.shape)
