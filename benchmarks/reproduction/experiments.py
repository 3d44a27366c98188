"""The papers' data sets and queries, and their modelled times."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, cast

import attrs
import numpy as np

from benchmarks.reproduction.meshes import Mesh, Runs
from elfs.geometry import Geometry
from elfs.geometry.disk import Disk
from elfs.support.ndarrays import Array
from filetypes.multimap.cost import parts_of, predict
from filetypes.multimap.mappings import is_queued, map_cells

DRIVES = {
    "Atlas": cast(Disk, Geometry.load("atlas10k3")),
    "Cheetah": cast(Disk, Geometry.load("cheetah36es")),
}
NAMES = {"naive": "Naive", "z": "Z-order", "hilbert": "Hilbert", "multimap": "MultiMap"}

Boxes = dict[str, tuple[int, ...]]


class DataSet(NamedTuple):
    """A mesh, and the extents of its queries."""

    mesh: Mesh
    boxes: Boxes


def beams(shape: Sequence[int]) -> Boxes:
    """A box along each dimension."""
    axes = range(len(shape))
    return {f"Dim{at}": tuple(shape[d] if d == at else 1 for d in axes) for at in axes}


def _cubes(side: int, *percentages: float) -> Boxes:
    return {f"{p:g}%": (round(side * (p / 100) ** (1 / 3)),) * 3 for p in percentages}


def _skewed(sides: Array, tile: Sequence[int]) -> DataSet:
    return DataSet(Mesh.octree(sides, tile), beams((1024,) * 3) | _cubes(1024, 0.001, 0.01, 0.1))


def _layers() -> DataSet:
    """As the papers describe theirs: four even areas, of which two hold over 60% of the cells."""
    sides = np.repeat([1, 2, 4, 8], [1, 3, 28, 96])
    return _skewed(sides.reshape(1, 1, -1), (1024, 1024, 8))


def _basin() -> DataSet:
    """A harder case: a fine basin leaves narrow areas around it."""
    sides = np.full((16, 16, 16), 16)
    sides[:, :, :8], sides[2:13, 3:12, :4] = 8, 4
    return _skewed(sides, (64,) * 3)


_CUBE, _QUAKE = (259, 259, 259), (530, 32, 32, 32)
RANGES = _cubes(259, 0.01, 0.1, 1, 10, 20, 40, 60, 80, 100)
_REPORTED = {f"{n}^3": (n,) * 3 for n in (10, 20, 30)}
_OLAP: Boxes = {"Q1": (591, 1, 1, 1), "Q2": (1, 1, 25, 1), "Q3": (183, 1, 1, 25)}
_OLAP |= {"Q4": (183, 1, 25, 25), "Q5": (10, 10, 10, 10)}
SETS = {
    "3-D": DataSet(Mesh.grid(*_CUBE), beams(_CUBE) | _REPORTED | RANGES),
    "4-D": DataSet(Mesh.grid(*_QUAKE), beams(_QUAKE) | {f"{n}^4": (n,) * 4 for n in (6, 10, 12)}),
    "Layers": _layers(),
    "Basin": _basin(),
    "OLAP": DataSet(Mesh.grid(591, 75, 25, 25), _OLAP),
}


@attrs.frozen
class Trials:
    """Queries on one drive, at random places that are the same for every mapping."""

    disk: Disk
    most_runs: int = 15
    most_cells: float = 40e6
    """A large query is run less often, but at least once."""
    queues_all: bool = False
    """Whether the linear mappings too issue their requests at once, unlike the papers'."""

    def ms(self, data: str, query: str, mapping: str) -> float:
        """Milliseconds for each cell."""
        return _milliseconds(self, data, query, mapping)

    def gain(self, data: str, query: str, mapping: str, over: str = "naive") -> float:
        """How many times as fast as another a mapping is."""
        return self.ms(data, query, over) / self.ms(data, query, mapping)

    def model_error(self, data: str, query: str, mapping: str) -> float:
        """The share by which the analytical model of a grid is above or below the simulation."""
        shape, box = SETS[data].mesh.shape, SETS[data].boxes[query]
        parts = parts_of(map_cells(mapping, self.disk, shape), self.disk)
        simulated = self.ms(data, query, mapping) * math.prod(box) / 1e3
        return predict(self.disk, shape, 1, parts, box) / simulated - 1


@cache
def _milliseconds(trials: Trials, data: str, query: str, mapping: str) -> float:
    disk, (mesh, boxes) = trials.disk, SETS[data]
    cells = math.prod(boxes[query]) * mesh.regions.firsts[-1] / math.prod(mesh.shape)
    runs = max(1, min(trials.most_runs, int(trials.most_cells // cells)))
    found = _runs(data, query, mapping, runs, disk if mapping == "multimap" else None)
    if not (trials.queues_all or is_queued(mapping)):
        disk = attrs.evolve(disk, queue_depth=1)
    timer, size = disk.timer(), disk.block_size
    seconds = sum(timer(firsts * size, lengths * size) for firsts, lengths in found)
    return 1e3 * seconds / sum(int(lengths.sum()) for _, lengths in found)


@cache
def _runs(data: str, query: str, mapping: str, runs: int, disk: Disk | None) -> list[Runs]:
    """Only MultiMap's depend on the drive."""
    mesh, box, random = SETS[data].mesh, SETS[data].boxes[query], np.random.default_rng(0)
    lows = (random.integers(0, np.subtract(mesh.shape, box) + 1) for _ in range(runs))
    return [mesh.runs(mapping, disk or Geometry(), low, low + box) for low in lows]
