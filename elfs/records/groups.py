"""The pages of one column group, which are stored as they are or through an encoding."""

from collections.abc import Iterator
from time import perf_counter

import numpy as np

from elfs.geometry import Timer
from elfs.records.encodings import Encoding, Stream
from elfs.records.layout import Layout
from elfs.storage.cache import PageCache
from elfs.storage.container import Container
from elfs.storage.extents import POINTER
from elfs.storage.pages import PageSet, Tally
from elfs.support.ndarrays import Array, DType, scratch, starts_of

LENGTH = np.dtype("<u4")

_BYTE = np.dtype(np.uint8)


def group_table(store: str, number: int) -> str:
    """The name of the table of pointers to one column group's pages."""
    return f"{store} group {number}"


def stream_tables(group: str, encoding: Encoding) -> list[tuple[str, str]]:
    """The names of the tables of pointers and of lengths, for each stream of an encoded group."""
    return [(f"{group}.{n}", f"{group}.{n} lengths") for n in range(encoding.streams)]


def tables_of(layout: Layout, store: str, group: int) -> list[tuple[str, DType]]:
    """The name and row type of each table that has a row for each page of a group."""
    name = group_table(store, group)
    if group not in layout.encodings:
        return [(name, POINTER)]
    pairs = stream_tables(name, layout.encodings[group])
    return [table for pair in pairs for table in zip(pair, (POINTER, LENGTH), strict=True)]


class GroupPages:
    """A page is its records' bytes."""

    def __init__(self, container: Container, name: str, width: int, cache: PageCache) -> None:
        self._pages, self._width = PageSet(container, name, cache), width

    def read(
        self, pages: Array, counts: Array, starts: Array, out: Array, tally: Tally, *, keep: bool
    ) -> None:
        """Fill the bytes of pages of so many records, which begin at these among all in `out`."""
        self._pages.read(pages, counts * self._width, starts * self._width, out, tally, keep=keep)

    def load_tables(self, pages: Array) -> object:
        """Fetch what leads to these pages."""
        return self._pages.offsets(pages)

    def predict(self, pages: Array, counts: Array, timer: Timer) -> Tally:
        """The I/O of `read`."""
        return self._pages.predict(pages, counts * self._width, timer)

    def find_damage(self, pages: Array, counts: Array) -> Iterator[str]:
        """Name those of the pages that are damaged."""
        return self._pages.find_damage(pages, counts * self._width)


class EncodedPages(GroupPages):
    """A page is an extent of each stream. The cache holds those."""

    def __init__(
        self, container: Container, name: str, width: int, cache: PageCache, encoding: Encoding
    ) -> None:
        self._container, self._name, self._width, self._encoding = container, name, width, encoding
        self._streams = [
            (PageSet(container, pointers, cache), container.table(lengths, LENGTH))
            for pointers, lengths in stream_tables(name, encoding)
        ]

    def read(
        self, pages: Array, counts: Array, starts: Array, out: Array, tally: Tally, *, keep: bool
    ) -> None:
        streams = [self.stream(n, pages, counts, tally, keep) for n in range(len(self._streams))]
        began = perf_counter()
        with self._container.decoding(f"a page of {self._name}"):
            self._encoding.decode(streams, counts, starts, out)
        tally.decompression_seconds += perf_counter() - began

    def stream(self, number: int, pages: Array, counts: Array, tally: Tally, keep: bool) -> Stream:
        """One stream of some pages, in this thread's scratch memory."""
        extents, own, lengths, all_lengths = self._extents(number, pages, counts)
        data = scratch(f"stream {number}", int(lengths.sum()), _BYTE)
        if len(own):
            extents.read(own, lengths, starts_of(lengths), data, tally, keep=keep)
        return data, all_lengths

    def load_tables(self, pages: Array) -> object:
        return [(extents.offsets(pages), lengths.take(pages)) for extents, lengths in self._streams]

    def predict(self, pages: Array, counts: Array, timer: Timer) -> Tally:
        tally = Tally()
        for number in range(len(self._streams)):
            extents, own, lengths, _ = self._extents(number, pages, counts)
            tally.add(extents.predict(own, lengths, timer))
        return tally

    def find_damage(self, pages: Array, counts: Array) -> Iterator[str]:
        for number in range(len(self._streams)):
            extents, own, lengths, _ = self._extents(number, pages, counts)
            yield from extents.find_damage(own, lengths)

    def _extents(
        self, number: int, pages: Array, counts: Array
    ) -> tuple[PageSet, Array, Array, Array]:
        """Of one stream: the pages that have bytes in it, their lengths, and those of all."""
        extents, table = self._streams[number]
        lengths = table.take(pages).astype(np.int64)
        if (lengths > counts * self._width).any():
            raise self._container.damaged(f"a page of {self._name} has an impossible length")
        is_stored = lengths > 0
        return extents, pages[is_stored], lengths[is_stored], lengths
