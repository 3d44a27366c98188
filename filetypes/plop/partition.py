"""The placement of a PLOP file: fitting slices to data, admitting records, and planning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from elfs import kernels
from elfs.records.placement import Buckets, Placement, StoredBuckets
from elfs.selecting.selection import Plan, Selection
from elfs.storage.container import Container
from elfs.support.ndarrays import Array, DType, c_strides
from filetypes.plop import splitting
from filetypes.plop.slices import Slices
from filetypes.plop.split_tree import SplitTree, fair_slices, fit_limits, most_slices, slice_type

if TYPE_CHECKING:
    from elfs.records.layout import Layout
    from elfs.records.reads import Fitted, Wishes
    from elfs.records.sources.distribution import Distribution
    from elfs.records.sources.survey import Survey
    from elfs.storage.writer import ContainerWriter


class _Touched(NamedTuple):
    """The slices of one axis that a window touches, and which of that list are edges."""

    axis: str
    slices: Sequence[int]
    edges: list[int]


class Partition(Slices, Placement):
    """Keeps count of the records in each slice, and has crowded ones split."""

    goes_by_axes = fits_reads = True

    def __init__(self, trees: Mapping[str, SplitTree]) -> None:
        super().__init__(trees)
        self._axes = frozenset(trees)
        self._is_presplit = False
        """Whether records are on their way to slices that were made for them."""
        self._counted: set[str] = set()
        """The axes along which those records have been counted in already, from their survey."""

    @classmethod
    def fitted_to_reads(cls, survey: Survey, layout: Layout, wishes: Wishes) -> Fitted:
        from filetypes.plop.fitting import fitted

        counts = {axis: most_slices(found) for axis, found in survey.distributions.items()}
        return fitted(layout, counts, survey.count, wishes)

    @classmethod
    def fit(cls, survey: Survey, capacity: int, slices: Mapping[str, int] | None = None) -> Self:
        """`slices` has about how many each axis is to have, in the order of their nesting."""
        found = survey.distributions
        if slices:
            limits = {axis: fit_limits(found[axis], count) for axis, count in slices.items()}
            nesting = list(slices)
        else:
            limits = share_out(found, len(survey.source), capacity)
            # After the main axis, those with fewer slices come first, for longer reads.
            main, *others = found
            nesting = [main, *sorted(others, key=lambda axis: len(limits[axis]))]
        trees = {}
        for axis in nesting:
            rows = np.zeros(len(limits[axis]), slice_type(limits[axis].dtype, len(nesting)))
            rows["limits"], rows["strides"] = (
                limits[axis],
                c_strides([len(limits[a]) for a in nesting]),
            )
            trees[axis] = SplitTree(rows)
        return cls(trees)

    def loaded(self, sizes: Array) -> None:
        for axis, tree in self.trees.items():
            tree.rows["count"] = sizes.reshape(-1, len(tree), self._strides[axis]).sum(axis=(0, 2))

    def save(self, writer: ContainerWriter) -> None:
        writer.state["nesting"] = list(self.trees)
        for axis, tree in self.trees.items():
            writer.write_table(f"slices of {axis}", tree.rows.dtype, [tree.rows])

    @classmethod
    def load(cls, container: Container, dtype: DType) -> Self:
        nesting = container.state["nesting"]
        tables = {
            axis: container.table(f"slices of {axis}", slice_type(dtype[axis], len(nesting)))
            for axis in nesting
        }
        return cls({axis: SplitTree(table.read().copy()) for axis, table in tables.items()})

    def extent(self, axis: str) -> tuple[Any, Any] | None:
        tree = self.trees.get(axis)
        return (
            (tree.limits[0, 0], tree.limits[tree.ordered - 1, 1]) if tree and tree.ordered else None
        )

    def report_stats(self) -> dict[str, Any]:
        return super().report_stats() | {"slices": {a: len(tree) for a, tree in self.trees.items()}}

    def buckets_of(self, records: Array) -> Array:
        places = np.zeros(len(records), np.int64)
        for axis, tree in self.trees.items():
            kernels.locate(places, records[axis], tree.splits)
        return self._buckets_in(places)

    def reading_order(self, buckets: Array) -> Array:
        sizes, places = [len(tree) for tree in self.trees.values()], np.empty_like(buckets)
        for start in range(0, len(buckets), splitting.BUCKETS_AT_ONCE):
            some = slice(start, start + splitting.BUCKETS_AT_ONCE)
            places[some] = np.ravel_multi_index([*self.positions_of(buckets[some]).values()], sizes)
        return places

    def least_buckets(self, minima: Array) -> Array:
        return self.buckets_of(minima)

    def prepare_for(self, survey: Survey, buckets: StoredBuckets) -> Array:
        from filetypes.plop.presplitting import presplit

        displaced = presplit(self, survey, buckets)
        displaced = displaced[self.reading_order(displaced).argsort()]
        sizes = buckets.sizes(displaced)
        for axis, positions in self.positions_of(displaced).items():
            tree = self.trees[axis]
            np.subtract.at(tree.rows["count"], tree.numbers[positions], sizes)
        self._is_presplit = True
        for axis, found in survey.distributions.items():
            if found.is_complete and not found.missing and not sizes.any():
                self.trees[axis].admit(*found.counted(), keep_splits=True)
                self._counted.add(axis)
        return displaced

    def admit(self, records: Array) -> Array:
        places = np.zeros(len(records), np.int64)
        for axis, tree in self.trees.items():
            if axis in self._counted:
                kernels.locate(places, records[axis], tree.splits)
                continue
            if len(lacking := tree.lacks_slices_for(records[axis])):
                self.add_slices(axis, lacking)
            places *= len(tree)
            places += tree.admit(records[axis], keep_splits=self._is_presplit)
        return self._buckets_in(places)

    def removed(self, records: Array) -> None:
        for axis, tree in self.trees.items():
            tree.count(tree.positions_of(records[axis]), -1)

    def rebalance(self, buckets: Buckets, grown: Array, shrunk: Array) -> None:
        was_presplit, self._is_presplit = self._is_presplit, False
        self._counted.clear()
        splitting.split_while_crowded(self, buckets, grown, evenly=not was_presplit)

    def plan(self, selection: Selection) -> Plan:
        leading = selection.order[0] if selection.order else None
        if leading and leading.field not in self.trees:
            leading = None
        # An axis that is down to one slice adds only a constant, which keeps small plans cheap.
        corner, corner_inside, unsettled = 0, True, []
        touched: list[_Touched] = []
        for axis, tree in self.trees.items():
            allowed = selection.conditions.get(axis)
            slices, edges = (range(len(tree)), []) if allowed is None else tree.touched_by(allowed)
            if edges:
                unsettled.append(axis)
            if leading and axis == leading.field:
                touched.insert(0, _Touched(axis, slices, edges))
            elif len(slices) == 1 and not self._has_grown:
                corner += slices[0] * self._strides[axis]
                corner_inside = corner_inside and not edges
            else:
                touched.append(_Touched(axis, slices, edges))
        buckets, inside = self._cross(touched, corner, corner_inside)
        settled = self._axes.difference(unsettled)
        if leading is None or not buckets.size:
            return Plan(buckets.ravel(), inside.ravel(), self._axes, settled)
        tree = self.trees[leading.field]
        tied = tree.tied.take(_numbers(touched[0].slices))
        if leading.descending:
            backwards = np.arange(len(tied))
            ordered = min(len(tied), tree.ordered)  # NaN stays last.
            backwards[:ordered] = np.arange(ordered)[::-1]
            buckets, inside, tied = buckets[backwards], inside[backwards], tied[backwards]
        step = buckets.size // len(tied)
        ends = np.arange(step, buckets.size + 1, step)
        return Plan(buckets.ravel(), inside.ravel(), self._axes, settled, ends, tied)

    def _cross(
        self, touched: list[_Touched], corner: int, corner_inside: bool
    ) -> tuple[Array, Array]:
        """The bucket for each combination of slices, and whether none of them is an edge."""
        buckets = None
        for axis, slices, _ in () if self._has_grown else touched:
            offsets = _numbers(slices, self._strides[axis], corner if buckets is None else 0)
            buckets = offsets if buckets is None else buckets[..., None] + offsets
        if self._has_grown:
            grids = np.ix_(*(_numbers(along.slices) for along in touched))
            buckets = self.buckets_at(
                {s.axis: grid for s, grid in zip(touched, grids, strict=True)}
            )
        elif buckets is None:
            buckets = np.array([corner])
        inside = np.zeros(buckets.shape, bool)
        if corner_inside:
            inside.fill(True)
            for position, along in enumerate(touched):
                for edge in along.edges:
                    inside[(slice(None),) * position + (edge,)] = False
        return buckets, inside


def share_out(found: Mapping[str, Distribution], records: int, capacity: int) -> dict[str, Array]:
    """The limits of each axis's slices: an equal share of the splitting, fewest values first."""
    values = {axis: len(found[axis].counted()[0]) for axis in found}
    limits: dict[str, Array] = {}
    room = float(max(1, records // max(1, int(capacity * splitting.FILL))))
    for axis in sorted(found, key=values.__getitem__):
        slices = fair_slices(values[axis], found[axis].is_complete, room, len(found) - len(limits))
        limits[axis] = fit_limits(found[axis], slices)
        room /= len(limits[axis])
    return limits


def _numbers(slices: Sequence[int], stride: int = 1, first: int = 0) -> Array:
    if isinstance(slices, range):
        return np.arange(first + slices.start * stride, first + slices.stop * stride, stride)
    return np.array([first + number * stride for number in slices], np.int64)
