"""Supplies the passes with pages: from a local file straight, and from anything else by a feed.

A pass reads, checks and decodes what it can by itself. The feed serves other devices, the cache,
codecs other than zstd, and installs without a compiler. It also gets any page that gave the pass
trouble, so that all damage is named in one way.
"""

from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from elfs import kernels
from elfs.errors import CorruptFileError
from elfs.kernels.passing import EXACT, RAGGED, Stream
from elfs.storage.cache import PageCache
from elfs.storage.codecs.base import Codec
from elfs.storage.extents import POINTER
from elfs.storage.pages import PageSet, Tally
from elfs.storage.table import Table, rows_per_leaf
from elfs.support.ndarrays import Array, DType, scratch, starts_of

_BYTE = np.dtype(np.uint8)
_POINTERS_IN_A_LEAF = rows_per_leaf(POINTER)  # A leaf of lengths has just four times as many.


class Lengths(NamedTuple):
    """Where pages may be shorter than their size: their uint32 lengths, and what that means."""

    table: Table
    field: str | None
    impossible: Callable[[], CorruptFileError]
    codec: Codec | None = None
    element: DType = _BYTE
    """What the codec decodes."""
    is_ragged: bool = False
    """Whether a short page is handed on as it is."""

    def of(self, pages: Array) -> Array:
        """The whole column, in which these pages have their lengths."""
        rows = self.table.view(pages)
        return rows[self.field] if self.field else rows


class Supply:
    """That of one set of pages. A feed reads them as they lie if `sorts`, and else as listed."""

    def __init__(self, pages: PageSet, lengths: Lengths | None = None, sorts: bool = False) -> None:
        self.pages, self._lengths, self._sorts = pages, lengths, sorts
        self._packing = RAGGED if lengths and lengths.is_ragged else EXACT
        self._needs_zstd = self._needs_feed = False
        if lengths and lengths.codec:
            self._needs_zstd = _is_zstd(lengths.codec, lengths.element.itemsize)
            self._needs_feed = not self._needs_zstd
            self._packing = lengths.element.itemsize * self._needs_zstd

    def stream(self, pages: Array, tally: Tally, keep: bool) -> Stream:
        """For a pass that wants none but these pages. They are cached too, if `keep`."""
        feed = partial(self._feed, tally, keep)
        is_native = kernels.has_zstd() if self._needs_zstd else kernels.is_native()
        is_fed = keep or self._needs_feed or not is_native
        descriptor, pointers = (-1, None) if is_fed else self.pages.direct(pages)
        lengths = self._lengths.of(pages) if self._lengths and descriptor >= 0 else None
        return feed, descriptor, pointers, lengths, self._packing

    def load_tables(self, pages: Array) -> object:
        """Fetch what leads to these pages."""
        return self.pages.offsets(pages), self._lengths and self._lengths.of(pages)

    def _feed(self, tally: Tally, keep: bool, listed: Any) -> tuple[Array, Array, Array]:
        pages, sizes = np.frombuffer(listed, np.int64).reshape(2, -1)
        return self.read(pages, sizes, tally, keep)

    def lengths(self, pages: Array, sizes: Array) -> Array:
        """The stored bytes of pages that have these sizes."""
        if (own := self._lengths) is None:
            return sizes
        table = own.table
        lengths = table.take_field(own.field, pages) if own.field else table.take(pages)
        may_be_short = own.codec is not None or own.is_ragged
        if (lengths > sizes if may_be_short else (lengths != sizes) & (lengths > 0)).any():
            raise own.impossible()
        return lengths.astype(np.int64)

    def read(
        self, pages: Array, sizes: Array, tally: Tally, keep: bool
    ) -> tuple[Array, Array, Array]:
        """The bytes of some pages, checked and decoded, and each one's place and length."""
        lengths, places = self.lengths(pages, sizes), np.zeros(len(pages), np.int64)
        order = lengths.nonzero()[0]
        if self._sorts:
            order = order[self.pages.offsets(pages[order]).argsort(kind="stable")]
        has_codec = self._lengths is not None and self._lengths.codec is not None
        packed = order[lengths[order] < sizes[order]] if has_codec else order[:0]
        plain = int(sizes[packed].sum())
        data = np.empty(plain + lengths.sum(), np.uint8)
        places[order] = plain + starts_of(lengths[order])
        if len(order):
            self.pages.read(pages[order], lengths[order], places[order], data, tally, keep=keep)
        if len(packed):
            began = perf_counter()
            self._decode(data, places[packed], lengths[packed], sizes[packed])
            places[packed], lengths[packed] = starts_of(sizes[packed]), sizes[packed]
            tally.decompression_seconds += perf_counter() - began
        return data, places, lengths

    def _decode(self, data: Array, places: Array, lengths: Array, sizes: Array) -> None:
        """To the start of `data`."""
        assert self._lengths is not None
        assert self._lengths.codec is not None
        element, frames = self._lengths.element, scratch("frames", int(lengths.sum()), _BYTE)
        kernels.copy_ranges(data, frames, kernels.merge_ranges(places, starts_of(lengths), lengths))
        plain = data[: sizes.sum()].view(element)
        self._lengths.codec.decode_pages(frames, lengths, plain, sizes // element.itemsize)


def _is_zstd(codec: Codec, itemsize: int) -> bool:
    """Whether a page is one zstd frame of its elements' shuffled bytes."""
    name = vars(type(codec)).get("name")
    return name == "zstd" or (name == "isobar" and itemsize == 1)


class DirectStreams:
    """The streams of many supplies whose pages share their numbers, kept from pass to pass.

    Making them again would take longer than a small pass does.
    """

    def __init__(self, supplies: Sequence[Sequence[Supply]], cache: PageCache, pages: int) -> None:
        self._supplies, self._cache = supplies, cache
        self._sets = [supply.pages for own in supplies for supply in own]
        self._names = frozenset(one.name for one in self._sets)
        self._is_fixed = bool(self._sets) and all(one.is_fixed for one in self._sets)
        self._is_loaded = np.zeros(-(-pages // _POINTERS_IN_A_LEAF), bool)
        self._streams: list[tuple[Stream, ...]] | None = None

    def of(self, pages: Array) -> list[tuple[Stream, ...]] | None:
        """Those of each row of supplies, if a pass can read these pages of all for itself."""
        if not (self._is_fixed and kernels.is_native()) or self._sets[0].device.descriptor() < 0:
            return None
        if self._cache.holds_any_named(self._names):
            return None
        if self._streams and kernels.all_marked(self._is_loaded, pages, _POINTERS_IN_A_LEAF):
            return self._streams
        # Their feeds serve only pages that give trouble, and so need no real tally.
        streams = [
            tuple(one.stream(pages, Tally(), False) for one in own) for own in self._supplies
        ]
        if any(stream[1] < 0 for own in streams for stream in own):
            return None
        self._streams, self._is_loaded[pages // _POINTERS_IN_A_LEAF] = streams, True
        return streams
