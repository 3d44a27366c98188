"""Writes a whole array as blocks, in the order of a curve."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from elfs import kernels
from elfs.arrays.boxes.cover import Cover
from elfs.arrays.boxes.tiles import cuts_of, tiles, tiles_from
from elfs.arrays.sources import ArraySource
from elfs.devices import Device, LocalDevice
from elfs.selecting.runs import indices_in, listed, part_of
from elfs.storage.codecs import Codec
from elfs.storage.extents import POINTER, write_at
from elfs.storage.writer import ContainerWriter
from elfs.support.curves import curve_order
from elfs.support.ndarrays import Array, starts_of
from elfs.support.parallel import map_waves
from elfs.support.resources import Progress, Resources
from filetypes.blockpartition.store import encode, summary_type, table_names


class Loader:
    """Reads a source tile by tile, whatever the order in which its blocks are to lie."""

    def __init__(
        self,
        writer: ContainerWriter,
        source: ArraySource,
        codec: Codec | None,
        resources: Resources,
        progress: Progress,
    ) -> None:
        block_shape, order = writer.state["blocks"]["shape"], writer.state["blocks"]["order"]
        self._writer, self._source, self._block_shape = writer, source, block_shape
        self._codec, self._resources, self._progress = codec, resources, progress
        self._shape: list[int] = writer.state["array"]["shape"]
        self._grid = [
            -(-length // side) for length, side in zip(self._shape, block_shape, strict=True)
        ]
        self._order = curve_order(self._grid, order)
        self._ranks = self._order.argsort()

    def load(
        self,
        name: str,
        fill: Array,
        stored: Array,
        place: Callable[[ContainerWriter, Array, int], Array],
    ) -> None:
        """Store the marked blocks of a variable. Compressed ones wait until all sizes are known."""
        summaries = np.zeros(len(self._order), summary_type(fill.dtype))
        pointers = np.zeros(len(self._order), POINTER)
        size, done = math.prod(self._block_shape) * fill.itemsize, 0
        total = int(stored.sum())
        with ExitStack() as held:
            device = (
                held.enter_context(LocalDevice.temporary(self._writer.device.folder))
                if self._codec
                else self._writer.device
            )
            ranks = np.where(stored, stored[self._order].cumsum()[self._ranks] - 1, -1)
            homes = ranks if self._codec else place(self._writer, ranks, size)
            for pages, data, found, checksums in self._encoded(name, fill, stored):
                lengths = found["length"].astype(np.int64)
                offsets = device.size() + starts_of(lengths) if self._codec else homes[pages]
                write_at(device, offsets, data, lengths)
                summaries[pages], pointers[pages] = found, np.stack([offsets, checksums], axis=1)
                done += len(pages)
                self._progress(f"Converting {name}", done, total)
            if self._codec:
                self._arrange(device, pointers, summaries["length"].astype(np.int64), size)
        for table, rows, dtype in zip(
            table_names(name), (pointers, summaries), (POINTER, summaries.dtype), strict=True
        ):
            self._writer.write_sparse_table(table, dtype, rows)

    def _encoded(
        self, name: str, fill: Array, stored: Array
    ) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Pages, their bytes, summaries and checksums, a few at a time."""
        # A library may hold a tile in its stored type, scaled and masked, all at once.
        most = self._resources.memory // (6 * max(4, fill.itemsize))
        chunk = math.prod(self._source.chunks or ())
        if chunk * fill.itemsize * 4 <= self._resources.memory:
            most = max(most, chunk)
        longest = [self._resources.memory // 512] * len(self._shape)  # A cover lists its indices.
        for tile in tiles(self._shape, self._block_shape, most, self._source.chunks):
            sides = zip(tile, self._block_shape, strict=True)
            blocks = tuple(slice(cut.start // side, -(-cut.stop // side)) for cut, side in sides)
            if not stored.reshape(self._grid)[blocks].any():
                continue
            values = np.asarray(self._source.read(name, tile), fill.dtype)
            extent = [indices_in(range(cut.start, cut.stop)) for cut in tile]
            for part in tiles_from(cuts_of(extent, self._block_shape, values.size, longest)):
                cover = Cover(listed(part_of(extent, part)), self._block_shape, self._grid)
                yield from self._encode_tile(
                    cover, np.ascontiguousarray(values[part]), fill, stored
                )
            del values

    def _encode_tile(
        self, cover: Cover, values: Array, fill: Array, stored: Array
    ) -> Iterator[tuple[Array, Array, Array, Array]]:
        elements = math.prod(self._block_shape)
        is_cut = cover.counts() < elements

        def encode_some(chosen: Array) -> tuple[Array, Array, Array, Array]:
            blocks = np.empty((len(chosen), elements), fill.dtype)
            blocks[is_cut[chosen]] = fill
            cover.copy_from(values, chosen, blocks, np.arange(len(chosen)))
            data, summaries = encode(blocks, self._codec)
            for at in is_cut[chosen].nonzero()[0].tolist():  # Padding is no value of the array.
                sides = np.diff(cover.spans(chosen[at : at + 1]))[0, :, 0].tolist()
                real = blocks[at].reshape(self._block_shape)[tuple(map(slice, sides))]
                length, summaries[at] = (
                    summaries["length"][at],
                    encode(real.reshape(1, -1).copy(), None)[1][0],
                )
                summaries["length"][at] = length
            lengths = summaries["length"].astype(np.int64)
            return (
                cover.pages[chosen],
                data,
                summaries,
                kernels.checksum_ranges(data, starts_of(lengths), lengths),
            )

        order = self._ranks[cover.pages].argsort()
        order = order[stored[cover.pages[order]]]
        step = max(1, self._resources.batch_bytes // (2 * elements * fill.itemsize))
        batches = (order[first : first + step] for first in range(0, len(order), step))
        return map_waves(encode_some, batches, self._resources.threads)

    def _arrange(self, waiting: Device, pointers: Array, lengths: Array, size: int) -> None:
        step = max(1, self._resources.batch_bytes // size)
        order = self._order[lengths[self._order] > 0]
        for first in range(0, len(order), step):
            pages = order[first : first + step]
            places, data = starts_of(lengths[pages]), np.empty(lengths[pages].sum(), np.uint8)
            waiting.read_ranges(
                kernels.merge_ranges(pointers[pages, 0], places, lengths[pages]), data
            )
            offset = self._writer.allocate(len(data))
            self._writer.device.write(offset, data)
            pointers[pages, 0] = offset + places
