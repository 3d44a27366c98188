"""The pages of one column group, which are stored as they are or through an encoding."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from elfs import kernels
from elfs.geometry import Timer
from elfs.kernels.passing import Stream
from elfs.records.encodings import Encoding, Packed
from elfs.records.layout import Layout
from elfs.storage.cache import PageCache
from elfs.storage.container import Container
from elfs.storage.extents import POINTER
from elfs.storage.pages import PageSet, Tally
from elfs.storage.supply import Lengths, Supply
from elfs.support.ndarrays import Array, DType, running_total

LENGTH = np.dtype("<u4")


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

    run = 0
    """As a `Part` has it."""

    def __init__(self, container: Container, name: str, width: int, cache: PageCache) -> None:
        self._container, self._name, self._width = container, name, width
        self.supplies = self._open(cache)
        """That of each stream."""

    def _open(self, cache: PageCache) -> list[Supply]:
        return [Supply(PageSet(self._container, self._name, cache))]

    def streams(self, pages: Array, tally: Tally, keep: bool) -> tuple[Stream, ...]:
        """The source of a `Part`, for a pass over these pages."""
        return tuple([supply.stream(pages, tally, keep) for supply in self.supplies])

    def read(self, pages: Array, counts: Array) -> Array:
        """The bytes of pages of so many records, with a row for each record."""
        before, width = running_total(counts), self._width
        rows = np.empty(before[-1], f"V{width}")
        copy = np.array([0, 0, width]), rows
        part = self.streams(pages, Tally(), False), width, self.run, (), (copy,)
        with self._container.decoding(f"a page of {self._name}"):
            inside = np.ones(len(pages), bool)
            kernels.passes().pass_records((part,), pages, before, inside, None, None, None, None)
        return rows

    def load_tables(self, pages: Array) -> object:
        """Fetch what leads to these pages."""
        return [supply.load_tables(pages) for supply in self.supplies]

    def predict(self, pages: Array, counts: Array, timer: Timer) -> Tally:
        """The I/O of reading them."""
        tally = Tally()
        for extents, own, lengths in self._extents(pages, counts):
            tally.add(extents.predict(own, lengths, timer))
        return tally

    def find_damage(self, pages: Array, counts: Array) -> Iterator[str]:
        """Name those of the pages that are damaged."""
        for extents, own, lengths in self._extents(pages, counts):
            yield from extents.find_damage(own, lengths)

    def _extents(self, pages: Array, counts: Array) -> Iterator[tuple[PageSet, Array, Array]]:
        """Of each stream: the pages that have bytes in it, and their lengths."""
        for supply in self.supplies:
            lengths = supply.lengths(pages, counts * self._width)
            yield supply.pages, pages[lengths > 0], lengths[lengths > 0]


class EncodedPages(GroupPages):
    """A page is an extent of each stream. The cache holds those."""

    def __init__(
        self, container: Container, name: str, width: int, cache: PageCache, encoding: Encoding
    ) -> None:
        self._encoding, self.run = encoding, encoding.run
        super().__init__(container, name, width, cache)

    def _open(self, cache: PageCache) -> list[Supply]:
        container, found = self._container, []
        impossible = partial(container.damaged, f"a page of {self._name} has an impossible length")
        for pointers, listed in stream_tables(self._name, self._encoding):
            pages, table = PageSet(container, pointers, cache), container.table(listed, LENGTH)
            found.append(Supply(pages, Lengths(table, None, impossible, is_ragged=True)))
        return found

    def stream(self, number: int, pages: Array, counts: Array) -> Packed:
        """One stream of some pages."""
        data, _, lengths = self.supplies[number].read(pages, counts * self._width, Tally(), False)
        return data, lengths
