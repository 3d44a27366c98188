"""Writes runs of dense values: a whole source, or what is appended to a file."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from elfs.arrays import Array, DType
from elfs.dense.sources import ArraySource
from elfs.dense.tiles import cube_of, tiles
from elfs.devices import LocalDevice, MemoryDevice
from elfs.parallel import map_waves
from elfs.resources import Progress, Resources, no_progress
from elfs.storage.subfiles import Subfiles
from elfs.storage.writer import ContainerWriter
from filetypes.mloc.bins import edges_of, sample_of
from filetypes.mloc.design import LARGEST_TILE, Design
from filetypes.mloc.encoding import Part, encode_tile
from filetypes.mloc.levels import along_curve
from filetypes.mloc.placing import Placer
from filetypes.mloc.tables import tables_of

if TYPE_CHECKING:
    from elfs.cluster import Cluster, Site

_BYTES_AT_WORK = 100
"""What a thread holds for each element of a tile, with its results in waiting."""

Tile = tuple[slice, ...]
Encode = Callable[[Sequence[int], Array], list[Part]]


class Loader:
    """Each run has bins of its own, so they stay even while a simulation drifts."""

    def __init__(
        self,
        writer: ContainerWriter,
        design: Design,
        subfiles: Subfiles | None,
        resources: Resources,
    ) -> None:
        self._writer, self._design, self._subfiles = writer, design, subfiles
        self._resources = resources
        self.most = min(LARGEST_TILE, resources.memory // (2 * _BYTES_AT_WORK))
        """The elements in a tile. This does not depend on the threads, so neither does the file."""

    def load(
        self,
        source: ArraySource,
        name: str,
        dtype: DType,
        corner: Sequence[int],
        progress: Progress = no_progress,
    ) -> None:
        """Store a variable of a source, whose first element is to lie at `corner`."""
        shape = source.variables[name].shape
        if not math.prod(shape):
            return
        edges, boxes = self.edges(source, name, dtype), self._tiles(shape, source.chunks)

        with self.placing(name, dtype, math.prod(shape), progress) as placer:
            encode = partial(encode_tile, self._design, edges)
            if source.cluster is None:
                encoded = self._on_threads(encode, source, name, dtype, corner, boxes, placer)
            else:
                encoded = _on_cluster(encode, source.cluster, name, dtype, boxes, placer)
            for done, parts in enumerate(encoded, 1):
                for part in parts:
                    placer.add(part)
                progress(f"Converting {name}", done, len(boxes))

    def _on_threads(
        self,
        encode: Encode,
        source: ArraySource,
        name: str,
        dtype: DType,
        corner: Sequence[int],
        boxes: list[Tile],
        placer: Placer,
    ) -> Iterator[list[Part]]:
        def work(read: tuple[Tile, Array]) -> list[Part]:
            starts = [start + cut.start for start, cut in zip(corner, read[0], strict=True)]
            return list(map(placer.set_aside, encode(starts, np.asarray(read[1], dtype))))

        most = self._resources.memory // (_BYTES_AT_WORK * self.most)
        read = ((tile, source.read(name, tile)) for tile in boxes)  # Few libraries allow threads.
        return map_waves(work, read, min(self._resources.threads, most))

    def edges(self, source: ArraySource, name: str, dtype: DType) -> Array:
        """The edges of bins that suit a variable."""
        sample = sample_of(source, name, dtype, self._design.error, self.most)
        return edges_of(sample, dtype, self._design.bins)

    @contextmanager
    def placing(
        self, name: str, dtype: DType, count: int, progress: Progress = no_progress
    ) -> Iterator[Placer]:
        """Surrounds a run of about `count` elements."""
        tables = tables_of(name, dtype, len(self._design.chunk_shape))
        is_small, folder = count <= self.most, self._writer.device.folder
        with MemoryDevice() if is_small else LocalDevice.temporary(folder) as waiting:
            yield (placer := Placer(self._writer, self._design, tables, self._subfiles, waiting))
            placer.finish(self._resources.batch_bytes, progress)

    def _tiles(self, shape: Sequence[int], stored: Sequence[int] | None) -> list[Tile]:
        """Cubes along the curve, unless they would cut up the pieces that the source is in."""
        unit = self._design.chunk_shape
        sides = cube_of(shape, unit, self.most)
        if "S" not in self._design.order or any(np.minimum(stored or 1, shape) > sides):
            return list(tiles(shape, unit, self.most, stored))
        grid = [-(-length // side) for length, side in zip(shape, sides, strict=True)]
        corners = np.indices(grid).reshape(len(grid), -1).T * sides
        corners = corners[along_curve(corners // unit, np.greater(shape, unit))]
        ends = np.minimum(corners + sides, shape)
        return [
            tuple(map(slice, *pair)) for pair in zip(corners.tolist(), ends.tolist(), strict=True)
        ]


def _on_cluster(
    encode: Encode, cluster: "Cluster", name: str, dtype: DType, boxes: list[Tile], placer: Placer
) -> Iterator[list[Part]]:
    for written in cluster.map(partial(_write_tile, encode, name, dtype), boxes):
        parts = []
        for part, path in written:
            parts.append(placer.set_aside(part._replace(data=np.fromfile(path, np.uint8))))
            os.unlink(path)
        yield parts


def _write_tile(
    encode: Encode, name: str, dtype: DType, site: "Site", tile: Tile
) -> list[tuple[Part, str]]:
    source = site.source
    with site.lock:
        values = np.asarray(source.read(name, tile), dtype)
    parts = encode([cut.start for cut in tile], values)
    return [(part._replace(data=np.empty(0)), site.write([part.data])) for part in parts]
