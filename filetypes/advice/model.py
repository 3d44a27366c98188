"""Predicts the share of a file that a window reads, from a sample."""

from collections.abc import Mapping, Sequence

import numpy as np

from elfs.records.sources.distribution import Distribution, count_values
from elfs.selecting.domains import comparable
from elfs.selecting.intervals import Intervals
from elfs.support.ndarrays import Array
from filetypes.advice.sample import Sample
from filetypes.plop.partition import share_out
from filetypes.plop.split_tree import fit_limits

Conditions = Mapping[str, Intervals]

_ENOUGH_HITS = 20
_LEAF = 64
_GRID_FILL = 0.7
_BINS = 16


class Model:
    """Works on each value's rank in the sample, so that no key's type or scale matters."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self.total = sample, sample.total
        self._sorted: dict[str, Array] = {}
        self._ranks: dict[str, Array] = {}
        self._distributions: dict[str, Distribution] = {}
        self._leaves: dict[tuple[str, ...], tuple[Array, Array]] = {}

    def ordered(self, key: str) -> Array:
        """The sample's values of a key, ascending."""
        if key not in self._sorted:
            self._sorted[key] = np.sort(comparable(self._sample.records[key]))
        return self._sorted[key]

    def ranks(self, key: str) -> Array:
        """For each sampled record, how many have a lower value."""
        if key not in self._ranks:
            self._ranks[key] = self.ordered(key).searchsorted(comparable(self._sample.records[key]))
        return self._ranks[key]

    def distinct(self, key: str) -> int:
        """The distinct values in the sample."""
        return len(np.unique(self.ranks(key)))

    def values(self, key: str) -> int:
        """About how many the whole source has."""
        return round(self._values_per_rank(key) * len(self._sample))

    def relatedness(self, first: str, second: str) -> float:
        """Mutual information, from 0 for independent keys to 1 if one follows from the other."""
        cells = [self.ranks(key) * _BINS // len(self._sample) for key in (first, second)]
        joint = np.bincount(cells[0] * _BINS + cells[1], minlength=_BINS**2).reshape(_BINS, _BINS)
        both, *each = (_entropy(counts) for counts in (joint, joint.sum(0), joint.sum(1)))
        chance = _BINS**2 / (2 * len(self._sample))  # What a small sample shows by luck.
        return max(0.0, sum(each) - both - chance) / max(min(each), 1e-9)

    def plop(
        self,
        axes: Sequence[str],
        capacity: int,
        queries: Sequence[Conditions],
        slices: Mapping[str, int] | None = None,
    ) -> list[float]:
        """The share of the records in the slices that each query touches."""
        for axis in set(axes) - set(self._distributions):
            self._distributions[axis] = Distribution(self._sample.dtype[axis])
            self._distributions[axis].add(*count_values(self._sample.records[axis]))
        found = {axis: self._distributions[axis] for axis in axes}
        limits = {axis: fit_limits(found[axis], count) for axis, count in (slices or {}).items()}
        limits = limits or share_out(found, self._sample.total, capacity)
        shares = []
        for conditions in queries:
            masks = []
            for axis in set(axes).intersection(conditions):
                starts = np.sort(self.ordered(axis).searchsorted(comparable(limits[axis][:, 0])))
                touched = np.zeros(len(starts), bool)
                for low, high in self._rank_spans(axis, conditions[axis]):
                    touched[
                        max(0, starts.searchsorted(low, "right") - 1) : starts.searchsorted(
                            high, "right"
                        )
                    ] = True
                widths = np.diff(starts, append=len(self._sample))
                masks.append(touched.repeat(widths)[np.maximum(0, self.ranks(axis) - starts[0])])
            shares.append(self._share(masks, capacity))
        return shares

    def grid(
        self, axes: Sequence[str], capacity: int, queries: Sequence[Conditions]
    ) -> list[float]:
        """The share of the records whose bucket meets each query.

        Buckets are too small to see in a sample. So it is cut into larger boxes the way a grid
        file cuts, and each box is taken to divide evenly into its buckets.
        """
        sides, values = self._boxes(tuple(sorted(axes)))
        buckets = self._sample.total / len(self._sample) * _LEAF * 0.75 / (_GRID_FILL * capacity)
        cuts = np.maximum(buckets, 1e-9) ** (1 / np.maximum(1, (sides > 0).sum(axis=0)))
        shares = []
        for conditions in queries:
            masks = []
            for at, axis in enumerate(sorted(axes)):
                if axis in conditions:
                    reach = np.where(values[at] > cuts, sides[at] / cuts / 2, 0)
                    lows, highs = self._rank_spans(axis, conditions[axis]).T
                    nearest = highs[:-1].searchsorted(self.ranks(axis) - reach)
                    meets = (
                        abs(self.ranks(axis) - (lows + highs)[nearest] / 2)
                        <= reach + (highs - lows)[nearest] / 2
                    )
                    masks.append(meets)
            shares.append(self._share(masks, capacity))
        return shares

    def _rank_spans(self, key: str, allowed: Intervals) -> Array:
        """The least and greatest rank that each interval holds, or the rank just below it."""
        ordered = self.ordered(key)
        if not allowed.pairs:
            return np.array([[-len(ordered)] * 2])
        lows, highs = allowed.bounds(ordered.dtype).reshape(-1, 2).T
        lasts = ordered.searchsorted(
            ordered[np.maximum(0, ordered.searchsorted(highs, "right") - 1)]
        )
        return np.stack([np.minimum(ordered.searchsorted(lows), lasts), lasts], axis=1)

    def _share(self, masks: list[Array], capacity: int) -> float:
        if not masks:
            return 1.0
        count = len(self._sample)
        hits = float(np.logical_and.reduce(masks).sum())
        if hits < _ENOUGH_HITS and count < self._sample.total:  # Too few to go by alone.
            independent = count * float(np.prod([mask.mean() for mask in masks]))
            hits = (hits + min(independent, hits + 1)) / 2
        return min(1.0, max(hits / count, capacity / 2 / self._sample.total))

    def _boxes(self, axes: tuple[str, ...]) -> tuple[Array, Array]:
        """For each axis and record, its box's side in ranks, and the values along it."""
        if axes not in self._leaves:
            ranks = np.stack([self.ranks(axis) for axis in axes])
            order, starts, depth = np.arange(ranks.shape[1]), np.zeros(1, np.int64), 0
            while True:
                sizes = np.diff(starts, append=len(order))
                box = np.arange(len(starts)).repeat(sizes)
                arranged = ranks[:, order]
                sides = np.maximum.reduceat(arranged, starts, 1) - np.minimum.reduceat(
                    arranged, starts, 1
                )
                divisible = (sizes > _LEAF) & sides.any(axis=0)
                if not divisible.any():
                    break
                along = (np.roll(sides > 0, -depth, axis=0).argmax(axis=0) + depth) % len(axes)
                keys = box * len(order) + arranged[along[box], np.arange(len(order))]
                order, keys = order[keys.argsort()], np.sort(keys)
                middles = keys[starts + sizes // 2]
                cuts = keys.searchsorted(middles)
                cuts = np.where(cuts > starts, cuts, keys.searchsorted(middles, "right"))
                starts, depth = np.union1d(starts, cuts[divisible]), depth + 1
            own = np.empty(ranks.shape)
            own[:, order] = sides[:, box]
            density = np.c_[[self._values_per_rank(axis) for axis in axes]]
            self._leaves = {axes: (own, own * density + 1)}
        return self._leaves[axes]

    def _values_per_rank(self, key: str) -> float:
        share = self.distinct(key) / len(self._sample)
        return share * (self._sample.total / len(self._sample) if share > 0.5 else 1)


def _entropy(counts: Array) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-(shares * np.log(shares)).sum())
