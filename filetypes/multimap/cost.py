"""The analytical cost of a box at a random place, after the appendix of the MultiMap report.

It is transfer plus positioning, in which a jump between basic cubes costs a seek and up to half a
revolution. Unlike the appendix, it works out the rotational delay of regular jumps, which is far
from half a revolution for many strides. Naive's requests are served in turn. MultiMap's are
queued, so the drive may skip along a chain of adjacent blocks, and come back for the rest.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elfs.geometry.disk import Disk
from elfs.geometry.firmware import wait
from elfs.support.ndarrays import running_total
from filetypes.multimap.cubes import Cube
from filetypes.multimap.mappings import CellMapping, MultiMap, goes_by_rows, margin

_SHORTEST_ROW, _THINNEST_CUBE = 32, 4


class Part(NamedTuple):
    """Some cells that lie on tracks of one length, in basic cubes or else row by row."""

    cells: int
    track_length: int
    cube: Cube | None


def parts_of(mapping: CellMapping, disk: Disk) -> list[Part]:
    """Of a MultiMap or a naive mapping."""
    if isinstance(mapping, MultiMap):
        layer = math.prod(mapping.shape) // mapping.slabs[-1].indices.stop
        return [Part(len(s.indices) * layer, s.track_length, s.cube) for s in mapping.slabs]
    parts = []
    for first, tracks, length in disk.get_zones():
        blocks = min(mapping.end, first + tracks * length) - max(mapping.start, first)
        parts += [Part(blocks // mapping.cell_blocks, length, None)] * (blocks > 0)
    return parts


def is_modelled(shape: Sequence[int], parts: Sequence[Part]) -> bool:
    """Not if rows are so short, or cubes so thin, that what lies beside them decides the cost."""
    cube = parts[0].cube
    return shape[0] >= _SHORTEST_ROW and (cube is None or cube.sides[-1] >= _THINNEST_CUBE)


def predict(
    disk: Disk, shape: Sequence[int], cell_blocks: int, parts: Sequence[Part], box: Sequence[int]
) -> float:
    """The mean seconds to read a box with these extents, from a head that is among the data."""
    tracks = sum(part.cells * cell_blocks / part.track_length for part in parts)
    costs = [
        _InCubes(disk, shape, cell_blocks, length, box).revolutions(cube)
        if cube
        else _InRows(disk, shape, cell_blocks, length, box).revolutions()
        for _, length, cube in parts
    ]
    # Parts follow one another along the last dimension, whose ends a box covers least often.
    places, ends = np.arange(shape[-1]), np.cumsum([0, *(part.cells for part in parts)])
    covered = (
        np.minimum(np.minimum(places, places[::-1]), min(box[-1] - 1, shape[-1] - box[-1])) + 1
    )
    before = np.interp(
        ends / ends[-1] * shape[-1], np.arange(shape[-1] + 1), running_total(covered)
    )
    mean = np.average(costs, weights=np.diff(before))
    if parts[0].cube and box[-1] > 1:  # The cubes of two zones lie about a zone apart.
        spanning = np.interp(ends[1:-1] / ends[-1] * shape[-1], places + 0.5, covered)
        mean += spanning.sum() / (shape[-1] - box[-1] + 1) * _seek(disk, tracks / len(parts))
    return float(_seek(disk, tracks / 3) + 0.5 + mean) * disk.period


def _seek(disk: Disk, tracks: Any) -> Any:
    cylinders = np.minimum(np.ceil(np.abs(tracks) / disk.surfaces), disk.cylinders - 1)
    seek = np.where(tracks == 0, 0, disk.seek_curve[cylinders.astype(int)])
    return np.maximum(seek, disk.command_time / disk.period)


class _Box:
    """A box on tracks of one length. Times are in revolutions."""

    def __init__(
        self, disk: Disk, shape: Sequence[int], cell_blocks: int, length: int, box: Sequence[int]
    ) -> None:
        self._disk, self._size, self._length = disk, cell_blocks, length
        self._shape, self._box = shape, box = [
            (*one, 1)[: max(2, len(one))] for one in (shape, box)
        ]
        by_track, by_cylinder = (
            math.ceil(degrees / 360 * length) / length
            for degrees in (disk.track_skew, disk.cylinder_skew)
        )
        self._skew = by_track + (by_cylinder - by_track) / disk.surfaces
        self._angle = disk.adjacency_angle(length) + margin(cell_blocks) / length
        self._row, self._rows = box[0] * cell_blocks, math.prod(box[1:])
        self._transfer = self._rows * self._row / length
        self._hops = {
            at: (box[at] - 1) * math.prod(box[at + 1 :]) for at in range(1, len(box)) if box[at] > 1
        }
        """How often it steps along each dimension."""


class _InRows(_Box):
    def revolutions(self) -> float:
        jumps = sum(count * self._hop(at) for at, count in self._hops.items())
        return self._transfer * (1 + self._skew) + jumps

    def _hop(self, at: int) -> float:
        """From the end of a row to the next along a dimension, over all places on a track."""
        disk = self._disk
        strides = [math.prod(self._shape[:n]) * self._size for n in range(at + 1)]
        distance = strides[at] - sum((self._box[n] - 1) * strides[n] for n in range(1, at))
        if distance == self._row:
            return 0
        starts = np.arange(self._length)
        tracks = (starts + distance) // self._length - (starts + self._row - 1) // self._length
        ahead = (distance - self._row) / self._length + tracks * self._skew
        seek = _seek(disk, tracks)
        delay = seek + wait(ahead - seek)
        if hits := disk.read_ahead // distance:  # Rows in the buffer share a missed revolution.
            shared = ahead + np.ceil((1 + hits) * seek) / (1 + hits)
            delay = np.where((tracks == 0) & (ahead < seek), shared, delay)
        elif disk.reads_on_arrival:
            # A row that is read from its middle leaves the head in time for the next.
            share = self._row / self._length
            delay -= (delay - seek > 1 - share) * max(0, 1 - share) / max(1, 2 - share)
        return float(np.mean(delay))


class _InCubes(_Box):
    def revolutions(self, cube: Cube) -> float:
        is_cut = cube.width % self._shape[0] != 0
        cuts = self._rows * (self._box[0] - 1) / cube.width * is_cut
        if not goes_by_rows("multimap", self._box, self._shape):
            return self._by_tracks(cube, cuts)
        jumps = sum(count * self._hop(at, cube) for at, count in self._hops.items())
        # The far pieces of cut rows wait in the queue, and are fetched together.
        together = min(self._rows, self._disk.queue_depth)
        each = (self._jump(cube, 0) + (together - 1) * self._angle) / together
        return float(self._transfer + jumps + cuts * each)

    def _crossings(self, at: int, cube: Cube) -> Any:
        """For each place of the box along a dimension, the faces of cubes that it crosses."""
        starts, side = np.arange(self._shape[at] - self._box[at] + 1), cube.sides[at]
        return (starts + self._box[at] - 1) // side - starts // side

    def _choices(self, waiting: float) -> int:
        """Among how many of some requests the drive chooses, while its queue holds others too."""
        return max(1, int(min(self._disk.queue_depth, waiting) // 2))

    def _jump(self, cube: Cube, at: int) -> float:
        """To the next cube along a dimension, and to whichever of its rows comes round first."""
        later = range(at + 1, len(self._shape)) if at else ()
        cubes = math.prod(-(-self._shape[n] // cube.sides[n]) for n in later)
        seek = _seek(self._disk, cube.tracks * max(1, cubes / cube.per_track))
        pieces = self._rows * 2 * math.ceil(self._box[0] / cube.width)
        return float(seek + 1 / (1 + self._choices(pieces)))

    def _along_chain(self, span: float, step: int, rows: float) -> float:
        """From the end of a span of one track to the best of the next rows, `step` tracks apart."""
        skips = np.arange(1, 1 + self._choices(rows))
        seek = _seek(self._disk, skips * step)
        return float(np.min(seek + wait(skips * self._angle - span - seek)))

    def _off_chain(self, step: int, least_wait: float = 0) -> float:
        """To whichever row in the queue comes round first. Those of one cube lie at few angles."""
        choices = self._choices(self._rows)
        return float(_seek(self._disk, step) + max(least_wait, 1.5 / (1 + choices)))

    def _hop(self, at: int, cube: Cube) -> float:
        """One step along a dimension, which returns to the start of all the earlier ones."""
        box, step = self._box, math.prod(cube.sides[1:at])
        leaves = self._crossings(at, cube).mean() / (box[at] - 1)
        for earlier in range(1, at):
            leaves = 1 - (1 - leaves) * np.mean(self._crossings(earlier, cube) == 0)
        # A queue that holds several passes along this dimension lets them share a jump.
        if math.prod(box[at + 1 :]) > 1:
            leaves /= max(1, self._disk.queue_depth / math.prod(box[1 : at + 1]))
        span = self._row / self._length + self._angle * sum(box[n] - 1 for n in range(1, at))
        within = self._along_chain(span, step, min(box[at], cube.sides[at]))
        within = min(within, self._off_chain(step, least_wait=self._angle * 2 / 3))
        hop = (1 - leaves) * within + leaves * self._jump(cube, at)
        if at == len(box) - 1 and math.prod(box[1:at]) == 1:  # The queue spans cubes side by side.
            sharing = self._sharing(cube, min(box[at], self._disk.queue_depth))
            beside = max(_seek(self._disk, 0), self._shape[0] * self._size / self._length)
            hop = min(hop, (hop + (sharing - 1) * beside) / sharing)
        return float(hop)

    def _sharing(self, cube: Cube, extent: float) -> float:
        """How many rows lie on a track, of those along so much of the last dimension."""
        cubes, per_track = max(1, extent / cube.sides[-1]), cube.width / self._shape[0]
        return max(1, cubes / (1 + (cubes - 1) / per_track))

    def _by_tracks(self, cube: Cube, cuts: float) -> float:
        """For long rows in ascending order, where cubes side by side share their tracks."""
        box, shape, rows = self._box, self._shape, self._rows
        pieces, sharing = rows + cuts, self._sharing(cube, box[-1])
        fewest, everything = (n * shape[0] / cube.width for n in (rows, math.prod(shape[1:])))
        is_through = box[-1] == shape[-1]
        tracks = max(1, min(pieces, everything, max(fewest, 0 if is_through else pieces / sharing)))
        gaps = (pieces - tracks) * (shape[0] - box[0]) * self._size / self._length
        span = min(1, (self._transfer + gaps) / tracks)
        if box[0] == shape[0] and span > 0.95:
            return tracks * (1 + self._skew)
        at = min(self._hops, default=1)
        step = math.prod(cube.sides[1:at])
        if sharing > 1:
            hop = self._off_chain(step)
        else:
            hop = self._along_chain(span, step, min(box[at], cube.sides[at]))
        if step == 1:  # No worse than streaming over the gaps.
            hop = min(hop, 1 + self._skew - span)
        cubes = math.prod(1 + self._crossings(n, cube).mean() for n in range(1, len(box)))
        jumps = min(tracks - 1, max(cubes / sharing - 1, cuts / rows))
        total = tracks * span + (tracks - 1 - jumps) * hop + jumps * self._jump(cube, at)
        commands = (tracks if box[0] == shape[0] else pieces) - 1
        return float(max(total, commands * _seek(self._disk, 0)))
