"""The grid of slices, and the arithmetic that turns a place in it into a bucket number."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from elfs.arrays import Array, DType
from elfs.records.placement import Placement
from elfs.records.sources import Batch
from elfs.records.survey import Survey
from elfs.selection import Plan, Selection
from elfs.storage.container import Container, ContainerWriter
from filetypes.plop.split_tree import SplitTree

_FEW_VALUES = 16
_FEWEST_SAMPLES_PER_SLICE = 4


class Partition(Placement):
    """A split tree for each axis. Buckets are numbered with the first axis varying slowest."""

    def __init__(self, trees: Mapping[str, SplitTree]) -> None:
        self.trees = dict(trees)
        sizes = [len(tree) for tree in trees.values()]
        self.bucket_count = math.prod(sizes)
        self._strides = {axis: math.prod(sizes[at + 1 :]) for at, axis in enumerate(trees)}
        self._offsets = {
            axis: np.arange(len(tree)) * self._strides[axis] for axis, tree in trees.items()
        }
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
            elif values[axis] <= min(max(_FEW_VALUES, 1.5 * slices), 2 * room):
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

    def buckets_of(self, batch: Batch) -> Array:
        buckets = np.zeros(len(batch), np.int64)
        for axis, tree in self.trees.items():
            buckets *= len(tree)
            buckets += tree.slices_of(batch[axis])
        return buckets

    def plan(self, selection: Selection) -> Plan:
        leading = selection.order[0] if selection.order else None
        axes = list(self.trees)
        if leading and leading.field in self.trees:
            axes.sort(key=lambda axis: axis != leading.field)
        else:
            leading = None
        buckets, tied = None, None
        edges_by_axis = {}
        for position, axis in enumerate(axes):
            tree, offsets = self.trees[axis], self._offsets[axis]
            slices: Array | slice = slice(None)
            if axis in selection.conditions:
                touched, edges = tree.touched_by(selection.conditions[axis])
                slices = np.array(touched, np.int64)
                if edges:
                    edges_by_axis[axis] = (slice(None),) * position + (edges,)
            if buckets is None:
                buckets = offsets[slices]
                tied = tree.tied[slices] if leading else None
            else:
                buckets = buckets[..., None] + offsets[slices]
        assert buckets is not None
        inside = np.empty(buckets.shape, bool)
        inside.fill(True)
        for index in edges_by_axis.values():
            inside[index] = False
        settled = self._axes.difference(edges_by_axis)
        if leading is None or tied is None or not buckets.size:
            return Plan(buckets.ravel(), inside.ravel(), self._axes, settled)
        if leading.descending:
            backwards = np.arange(len(tied))
            ordered = min(len(tied), self.trees[leading.field].ordered)  # NaN stays last.
            backwards[:ordered] = np.arange(ordered)[::-1]
            buckets, inside, tied = buckets[backwards], inside[backwards], tied[backwards]
        step = buckets.size // len(tied)
        ends = np.arange(step, buckets.size + 1, step)
        return Plan(buckets.ravel(), inside.ravel(), self._axes, settled, ends, tied)


def _row_type(key: DType) -> DType:
    return np.dtype((key, (2,)))
