"""The grid of slices, and the arithmetic that turns a place in it into a bucket number."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from elfs import kernels
from elfs.arrays import Array, DType
from elfs.records.placement import Placement
from elfs.records.survey import Survey
from elfs.selection import Plan, Selection
from elfs.storage.container import Container, ContainerWriter
from filetypes.plop.split_tree import SplitTree

_FEW_VALUES = 16
_WORTH_A_SLICE_EACH = 4  # Times an axis's fair share. Slices of one value never need filtering.
_FEWEST_SAMPLES_PER_SLICE = 4


class _Span(NamedTuple):
    """The slices of one axis that a window touches, and which of that list are edges."""

    axis: str
    slices: Sequence[int]
    edges: list[int]


class Partition(Placement):
    """A split tree for each axis. Buckets are numbered with the first axis varying slowest."""

    def __init__(self, trees: Mapping[str, SplitTree]) -> None:
        self.trees = dict(trees)
        sizes = [len(tree) for tree in trees.values()]
        self.bucket_count = math.prod(sizes)
        self._strides = {axis: math.prod(sizes[at + 1 :]) for at, axis in enumerate(trees)}
        self._axes = frozenset(trees)

    @classmethod
    def fit(cls, survey: Survey, buckets: int) -> Self:
        """Give each axis an equal share of the splitting, starting with those of fewest values."""
        found = survey.distributions
        values = {axis: len(found[axis].counted()[0]) for axis in found}
        trees: dict[str, SplitTree] = {}
        room = float(buckets)
        for axis in sorted(found, key=values.__getitem__):
            slices = max(1, round(room ** (1 / (len(found) - len(trees)))))
            if not found[axis].is_complete:
                slices = min(slices, values[axis] // _FEWEST_SAMPLES_PER_SLICE)
            elif values[axis] <= min(max(_FEW_VALUES, _WORTH_A_SLICE_EACH * slices), 2 * room):
                slices = values[axis]
            trees[axis] = SplitTree.fit(found[axis], slices)
            room /= len(trees[axis])
        # After the main axis, those with fewer slices come first, which makes for longer reads.
        main, *others = found
        others.sort(key=lambda axis: len(trees[axis]))
        return cls({axis: trees[axis] for axis in [main, *others]})

    def save(self, writer: ContainerWriter) -> None:
        writer.state["nesting"] = list(self.trees)
        for axis, tree in self.trees.items():
            writer.write_table(f"slices of {axis}", _row_type(tree.limits.dtype), [tree.limits])

    @classmethod
    def load(cls, container: Container, dtype: DType) -> Self:
        tables = {
            axis: container.table(f"slices of {axis}", _row_type(dtype[axis]))
            for axis in container.state["nesting"]
        }
        return cls({axis: SplitTree(table.read()) for axis, table in tables.items()})

    def extent(self, axis: str) -> tuple[Any, Any] | None:
        tree = self.trees.get(axis)
        return (
            (tree.limits[0, 0], tree.limits[tree.ordered - 1, 1]) if tree and tree.ordered else None
        )

    def buckets_of(self, records: Array) -> Array:
        buckets = np.zeros(len(records), np.int64)
        for axis, tree in self.trees.items():
            kernels.locate(buckets, records[axis], tree.splits)
        return buckets

    def least_buckets(self, minima: Array) -> Array:
        return self.buckets_of(minima)

    def plan(self, selection: Selection) -> Plan:
        leading = selection.order[0] if selection.order else None
        if leading and leading.field not in self.trees:
            leading = None
        # An axis that is down to one slice adds only a constant, which keeps small plans cheap.
        corner, corner_inside, unsettled = 0, True, []
        spans: list[_Span] = []
        for axis, tree in self.trees.items():
            allowed = selection.conditions.get(axis)
            slices, edges = (range(len(tree)), []) if allowed is None else tree.touched_by(allowed)
            if edges:
                unsettled.append(axis)
            if leading and axis == leading.field:
                spans.insert(0, _Span(axis, slices, edges))
            elif len(slices) == 1:
                corner += slices[0] * self._strides[axis]
                corner_inside = corner_inside and not edges
            else:
                spans.append(_Span(axis, slices, edges))
        buckets, inside = self._cross(spans, corner, corner_inside)
        settled = self._axes.difference(unsettled)
        if leading is None or not buckets.size:
            return Plan(buckets.ravel(), inside.ravel(), self._axes, settled)
        tree = self.trees[leading.field]
        tied = tree.tied.take(_numbers(spans[0].slices))
        if leading.descending:
            backwards = np.arange(len(tied))
            ordered = min(len(tied), tree.ordered)  # NaN stays last.
            backwards[:ordered] = np.arange(ordered)[::-1]
            buckets, inside, tied = buckets[backwards], inside[backwards], tied[backwards]
        step = buckets.size // len(tied)
        ends = np.arange(step, buckets.size + 1, step)
        return Plan(buckets.ravel(), inside.ravel(), self._axes, settled, ends, tied)

    def _cross(self, spans: list[_Span], corner: int, corner_inside: bool) -> tuple[Array, Array]:
        """The bucket for each combination of slices, and whether none of them is an edge."""
        buckets = None
        for axis, slices, _ in spans:
            offsets = _numbers(slices, self._strides[axis], corner if buckets is None else 0)
            buckets = offsets if buckets is None else buckets[..., None] + offsets
        if buckets is None:
            buckets = np.array([corner])
        inside = np.zeros(buckets.shape, bool)
        if corner_inside:
            inside.fill(True)
            for position, span in enumerate(spans):
                for edge in span.edges:
                    inside[(slice(None),) * position + (edge,)] = False
        return buckets, inside


def _numbers(slices: Sequence[int], stride: int = 1, first: int = 0) -> Array:
    if isinstance(slices, range):
        return np.arange(first + slices.start * stride, first + slices.stop * stride, stride)
    return np.array([first + number * stride for number in slices], np.int64)


def _row_type(key: DType) -> DType:
    return np.dtype((key, (2,)))
