"""Numbered pages of data, read through the cache."""

from collections.abc import Iterator
from time import perf_counter

import attrs

from elfs import kernels
from elfs.devices import Device
from elfs.geometry import Timer
from elfs.kernels.passing import Cost
from elfs.storage.cache import PageCache
from elfs.storage.container import Container
from elfs.storage.extents import POINTER, find_damage, read_extents, runs_of_blocks
from elfs.storage.table import Table
from elfs.support.ndarrays import Array, starts_of


@attrs.define
class Tally:
    """The I/O that some work has caused. Each thread keeps its own."""

    pages: int = 0
    """The pages used."""
    reads: int = 0
    """The requests made."""
    bytes_read: int = 0
    """The bytes that they fetched."""
    cache_hits: int = 0
    modelled_seconds: float = 0
    io_seconds: float = 0
    decompression_seconds: float = 0
    working_seconds: float = 0
    """All the time that threads spent on the work, the two above included."""

    def add(self, other: "Tally") -> None:
        """Count `other` in as well."""
        self.pages += other.pages
        self.reads += other.reads
        self.bytes_read += other.bytes_read
        self.cache_hits += other.cache_hits
        self.modelled_seconds += other.modelled_seconds
        self.io_seconds += other.io_seconds
        self.decompression_seconds += other.decompression_seconds
        self.working_seconds += other.working_seconds

    def pay(self, cost: Cost, *, with_pages: bool) -> None:
        """Count in what a pass has read for itself, and perhaps all the pages that it used."""
        pages, reads, size, reading, decoding = cost
        self.pages += pages * with_pages
        self.reads += reads
        self.bytes_read += size
        self.io_seconds += reading
        self.decompression_seconds += decoding


class PageSet:
    """Pages whose pointers fill one table. Their lengths are the caller's knowledge."""

    def __init__(
        self, container: Container, name: str, cache: PageCache, device: Device | None = None
    ) -> None:
        """The pages are on the container's device, unless another is given."""
        self.device = device or container.device
        self.name = container.full_name(name)
        self._pointers = container.table(name, POINTER)
        self._cache = cache
        self.is_fixed = type(self._pointers) is Table
        """Whether its pages can never change, as they can for a writer."""
        self.reads_in_turn = False
        """Whether to keep its requests out of the device's queue."""

    def read(
        self,
        pages: Array,
        lengths: Array,
        places: Array,
        target: Array,
        tally: Tally,
        *,
        keep: bool,
    ) -> None:
        """Put checked pages at their places in `target`, and in the cache too if `keep`."""
        owner, began = (self.name, self._cache.epoch), perf_counter()
        if self._cache.holds_any(owner):
            missed = ~self._cache.fetch(owner, pages, lengths, places, target)
            pages, lengths, places = pages[missed], lengths[missed], places[missed]
            tally.cache_hits += len(missed) - len(pages)
        pointers, started = self._pointers.take(pages), self.device.clock
        reads, size = read_extents(
            self.device,
            pointers,
            lengths,
            places,
            target,
            describe=lambda index: self._describe(pages[index]),
            in_turn=self.reads_in_turn,
        )
        tally.modelled_seconds += self.device.clock - started
        tally.io_seconds += perf_counter() - began
        tally.reads += reads
        tally.bytes_read += size
        if keep:
            self._cache.store(owner, len(self._pointers), pages, lengths, places, source=target)

    def direct(self, pages: Array) -> tuple[int, Array | None]:
        """A descriptor and pointers by which a pass can read these pages; or -1, if it cannot."""
        descriptor = self.device.descriptor()
        if descriptor < 0 or self._cache.holds_any((self.name, self._cache.epoch)):
            return -1, None
        return descriptor, self._pointers.view(pages)

    def offsets(self, pages: Array) -> Array:
        """Where each page lies."""
        return self._pointers.take(pages)[:, 0]

    def predict(self, pages: Array, lengths: Array, timer: Timer) -> Tally:
        """The requests, bytes and modelled time of reading these pages end to end."""
        ranges = kernels.merge_ranges(self.offsets(pages), starts_of(lengths), lengths)
        block_size = self.device.geometry.block_size
        batches = runs_of_blocks(ranges, block_size) if self.reads_in_turn else [ranges]
        seconds = sum(timer(batch[::3], batch[2::3]) for batch in batches)
        return Tally(0, len(ranges) // 3, int(lengths.sum()), 0, seconds)

    def find_damage(self, pages: Array, lengths: Array) -> Iterator[str]:
        """Name those of the pages that are damaged."""
        pointers = self._pointers.take(pages)
        return find_damage(self.device, pointers, lengths, lambda at: self._describe(pages[at]))

    def _describe(self, page: int) -> str:
        return f"page {page} of {self.name}"
