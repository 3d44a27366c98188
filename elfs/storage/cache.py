"""The page cache, and the policy by which a file type steers it."""

from collections.abc import Container

import attrs
import numpy as np

from elfs import kernels
from elfs.support.forks import new_lock
from elfs.support.ndarrays import Array, starts_of

Owner = tuple[str, int]


@attrs.frozen
class CachePolicy:
    """What a file type keeps in memory, and how far it reads at a time."""

    keep_keys: bool = False
    """Keep the keys of every page that a filter reads, even without `reuse()`."""

    read_ahead: int = 2 << 20
    """The bytes that one thread reads at a time, which is also the size of a streamed batch."""

    prefetch: int = 0
    """The depth with which each window starts, as if given to `QueryWindow.prefetch`."""


class PageCache:
    """Checked pages in a ring buffer, where the newest overwrite the oldest.

    Pages are found and copied in batches, since handling small pages one by one in Python would
    cost more than reading them again. Each page's position counts all the bytes ever stored
    before it, so a page is present until the ring has advanced one whole turn past it.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._lock = new_lock()
        self.epoch = 0
        """Owners include this, so that a read begun before a `clear` cannot leave stale pages."""
        self.clear()

    def clear(self) -> None:
        """Forget every page, and give the memory back."""
        with self._lock:
            self.epoch += 1
            self._positions: dict[Owner, Array] = {}
            self._ring = np.empty(0, np.uint8)
            self._head = 2 * self.capacity  # So that position 0 means absent.

    def holds_any(self, owner: Owner) -> bool:
        """Whether a look-up for this set of pages could succeed."""
        return owner in self._positions

    def holds_any_named(self, names: Container[str]) -> bool:
        """Likewise, for several at once. An owner is a name and an epoch."""
        return any(name in names for name, _ in list(self._positions))

    def fetch(
        self, owner: Owner, pages: Array, lengths: Array, places: Array, target: Array
    ) -> Array:
        """Copy the pages that are present to their places in `target`; return a mask of them."""
        with self._lock:
            if owner not in self._positions:
                return np.zeros(len(pages), bool)
            positions = self._positions[owner].take(pages)
            hits: Array = positions >= self._head - self.capacity
            ranges = kernels.merge_ranges(
                positions[hits] % self.capacity, places[hits], lengths[hits]
            )
            kernels.copy_ranges(self._ring, target, ranges)
        return hits

    def store(
        self,
        owner: Owner,
        page_count: int,
        pages: Array,
        lengths: Array,
        places: Array,
        *,
        source: Array,
    ) -> None:
        """Keep pages that lie at `places` in `source`, out of the owner's `page_count`."""
        size = int(lengths.sum())
        if not 0 < size <= self.capacity:
            return
        with self._lock:
            if not len(self._ring):
                self._ring = np.empty(self.capacity, np.uint8)
            if owner not in self._positions:
                self._positions[owner] = np.zeros(page_count, np.int64)
            if self._head % self.capacity + size > self.capacity:
                self._head += -self._head % self.capacity  # A batch never wraps around.
            positions = self._head + starts_of(lengths)
            self._head += size
            ranges = kernels.merge_ranges(places, positions % self.capacity, lengths)
            kernels.copy_ranges(source, self._ring, ranges)
            self._positions[owner][pages] = positions
