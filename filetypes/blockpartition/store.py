"""The blocks of one variable."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from elfs import kernels
from elfs.arrays.boxes.cover import Boxes
from elfs.errors import UNREADABLE
from elfs.storage.cache import PageCache
from elfs.storage.codecs import Codec
from elfs.storage.container import Container
from elfs.storage.extents import POINTER
from elfs.storage.pages import PageSet, Tally
from elfs.storage.supply import Lengths, Supply
from elfs.storage.table import rows_per_leaf
from elfs.support.ndarrays import Array, DType, as_bytes, scratch


def summary_type(dtype: DType) -> DType:
    """What is known of a block without reading it. A length of 0 means it was never written."""
    return np.dtype([("length", "u4"), ("has_nan", "?"), ("low", dtype), ("high", dtype)])


def table_names(variable: str) -> tuple[str, str]:
    """The names of a variable's tables of pointers and of summaries."""
    return f"blocks of {variable}", f"summaries of {variable}"


def encode(blocks: Array, codec: Codec | None) -> tuple[Array, Array]:
    """The stored bytes of some blocks, end to end, and their summaries.

    A block that does not shrink is stored as it is, which its length then shows.
    """
    summaries = np.zeros(len(blocks), summary_type(blocks.dtype))
    summaries["length"] = size = blocks.shape[1] * blocks.itemsize
    if blocks.dtype.kind != "c":
        summaries["low"], summaries["high"] = blocks.min(axis=1), blocks.max(axis=1)
        summaries["has_nan"] = has_nan = summaries["low"] != summaries["low"]
        for at in has_nan.nonzero()[0]:  # fmin would not pass over a signalling NaN.
            if len(plain := blocks[at][blocks[at] == blocks[at]]):
                summaries["low"][at], summaries["high"][at] = plain.min(), plain.max()
    if codec is None:
        return as_bytes(blocks), summaries
    pages = [
        page if 0 < len(page := codec.encode(block)) < size else block.tobytes() for block in blocks
    ]
    summaries["length"] = list(map(len, pages))
    return np.frombuffer(b"".join(pages), np.uint8), summaries


class BlockStore:
    """Gives blocks as rows of a 2-D array."""

    def __init__(
        self,
        container: Container,
        cache: PageCache,
        name: str,
        *,
        fill: Array,
        block_shape: tuple[int, ...],
        codec: Codec | None,
    ) -> None:
        self.name, self.fill, self.codec, self.dtype = name, fill, codec, fill.dtype
        self.elements = math.prod(block_shape)
        self.block_bytes = self.elements * fill.itemsize
        self._container = container
        pointers, summaries = table_names(name)
        self.pages = PageSet(container, pointers, cache)
        self.summaries = container.table(summaries, summary_type(self.dtype))
        impossible = partial(container.damaged, f"a block of {name!r} has the wrong length")
        lengths = Lengths(self.summaries, "length", impossible, codec, self.dtype)
        self._supply = Supply(self.pages, lengths)

    def lengths(self, pages: Array) -> Array:
        """The stored bytes of each block."""
        return self.summaries.take_field("length", pages).astype(np.int64)

    def read(self, pages: Array, tally: Tally, keep: bool, out: Array | None = None) -> Array:
        """The blocks, in this thread's scratch memory unless `out` is given."""
        if out is None:
            out = scratch(f"blocks of {self.name}", len(pages) * self.elements, self.dtype)
        self.put(pages, np.arange(len(pages)), out, None, tally, keep=keep)
        return out.reshape(len(pages), self.elements)

    def put(
        self,
        pages: Array,
        chosen: Array | None,
        out: Array,
        boxes: Boxes | None,
        tally: Tally,
        *,
        keep: bool,
    ) -> None:
        """Put some of the blocks, or the parts that boxes take, in their places in `out`."""
        stream = self._supply.stream(pages if chosen is None else pages.take(chosen), tally, keep)
        try:
            _, cost = kernels.passes().pass_blocks(
                stream, pages, chosen, self.block_bytes, self.fill, out, boxes
            )
        except Exception:
            with self._container.decoding(f"a block of {self.name!r}"):
                raise
        tally.pay(cost, with_pages=True)

    def written(self) -> Array:
        """The pages of the blocks that have been written."""
        return np.flatnonzero(self.summaries.read()["length"])

    def may_be_written(self) -> Array:
        """Marks the written blocks, and those of which a damaged table leaves it unknown."""
        marks, step = np.ones(len(self.summaries), bool), rows_per_leaf(POINTER)
        for first in range(0, len(marks), step):
            with suppress(*UNREADABLE):
                pages = np.arange(first, min(len(marks), first + step))
                marks[pages] = self.pages.offsets(pages) != 0
        return marks

    def by_pointer_alone(self, page: int) -> Array | None:
        """An uncompressed block whose summary is damaged. Its checksum vouches for its length."""
        pages, block = np.array([page]), np.full(self.elements, self.fill[0])
        lengths, places = np.array([self.block_bytes]), np.array([0])
        try:
            if self.pages.offsets(pages).any():
                self.pages.read(pages, lengths, places, as_bytes(block), Tally(), keep=False)
        except UNREADABLE:
            return None
        return block

    def find_damage(self) -> Iterator[str]:
        """Name the damaged blocks."""
        pages = self.written()
        return self.pages.find_damage(pages, np.minimum(self.lengths(pages), self.block_bytes))
