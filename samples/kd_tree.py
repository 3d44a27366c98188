"""A wholly new file type: records in the leaves of a balanced k-d tree.

It says only where records go. RecordFile brings checksums, commits, windows, the command and Dask.
"""

import tempfile
from pathlib import Path
from typing import Self

import numpy as np

from elfs import QueryWindow, RecordFile
from elfs.extend import Array, Container, ContainerWriter, DType, Placement, Plan, Selection, Survey


class KDTree(Placement):
    """Node n has the children 2n + 1 and 2n + 2. Each level splits on the next axis.

    A node is the keys of a median record. Lesser values go left, and all others, NaN too, go right.
    """

    def __init__(self, nodes: Array, axes: tuple[str, ...]) -> None:
        self.nodes, self.bucket_count = nodes, len(nodes) + 1
        self.levels = [axes[level % len(axes)] for level in range(len(nodes).bit_length())]

    @classmethod
    def fit(cls, survey: Survey, capacity: int) -> Self:
        sample, nodes = survey.sample(1 << 20), []
        parts = [sample]
        for level in range((min(survey.count // capacity, len(sample) // 2)).bit_length()):
            axis = survey.axes[level % len(survey.axes)]
            parts = [part[part[axis].argsort()] for part in parts]
            nodes += [part[len(part) // 2] for part in parts]
            parts = [half for part in parts for half in np.split(part, [len(part) // 2])]
        return cls(np.array(nodes, sample.dtype), survey.axes)

    def buckets_of(self, records: Array) -> Array:
        node = np.zeros(len(records), np.int64)
        for axis in self.levels:
            node = 2 * node + 2 - (records[axis] < self.nodes[axis][node])
        return node - len(self.nodes)

    def plan(self, selection: Selection) -> Plan:
        reached: Array = np.zeros(1, np.int64)
        for axis in self.levels:
            goes = np.ones((len(reached), 2), bool)
            if axis in selection.conditions:
                least, greatest = selection.conditions[axis].hull(self.nodes.dtype[axis])
                splits = self.nodes[axis][reached]
                goes = np.stack([least < splits, ~(greatest < splits)], axis=1)
            reached = (2 * reached[:, None] + [1, 2])[goes]
        return Plan.of(reached - len(self.nodes))

    def save(self, writer: ContainerWriter) -> None:
        writer.write_table("nodes", self.nodes.dtype, [self.nodes])

    @classmethod
    def load(cls, container: Container, dtype: DType) -> Self:
        axes = tuple(container.state["axes"])
        keys = np.dtype([(axis, dtype[axis]) for axis in axes])
        return cls(container.table("nodes", keys).read(), axes)


class KDTreeFile(RecordFile):
    """Leaves grow chains of pages as records are added, until `compact` fits a new tree."""

    placement_type = KDTree
    converts_on_cluster = True


if __name__ == "__main__":
    points = np.random.default_rng(0).normal(size=(200_000, 3)).view([(k, "f8") for k in "xyz"])
    with (
        tempfile.TemporaryDirectory() as folder,
        KDTreeFile.from_records(Path(folder, "points.kd"), points, ["x", "y", "z"]) as file,
    ):
        window = QueryWindow(file).set("x", 0, 0.2).set("y", 0, 0.2).sort_by("z")
        print(f"{len(window.read())} of {len(file):,} points; {window.explain()}")
