"""Sends some pages of a scan through the kernel that reads, filters and copies them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.kernels.passing import Condition, Part
from elfs.records.reading.projection import Projection
from elfs.records.store import RecordStore
from elfs.storage.pages import Tally
from elfs.support.ndarrays import Array


class Rows(NamedTuple):
    """Some pages, through which rows are numbered, as `pass_records` takes them."""

    pages: Array
    before: Array
    inside: Array
    mask: Array | None = None
    order: Array | None = None
    firsts: Array | None = None
    places: Array | None = None

    @property
    def has_edges(self) -> bool:
        """Whether any is not inside. NumPy would take longer to say."""
        return b"\0" in self.inside.tobytes()

    @property
    def size(self) -> int:
        """Their records, whether they match or not."""
        return self.before.item(-1) - self.before.item(0)  # type: ignore[no-any-return]


class Caching(NamedTuple):
    """Up to `room` bytes are cached: all that is read with `reuse`, and else only keys."""

    room: int = 0
    reuse: bool = False


class Passes:
    """Those of one scan."""

    def __init__(self, store: RecordStore, caching: Caching) -> None:
        self._store, self._widths = store, store.layout.widths
        self._cache_room, self._reuse = caching
        self.least_read = store.least_read

    def dealt(self, sizes: Sequence[int]) -> list["Passes"]:
        """One for each of some tasks of so many bytes, with the room in the cache given in turn.

        If threads raced for it, reading again could evict pages just before they were wanted.
        """
        if not self._reuse:
            return [self] * len(sizes)
        rooms = [size * self._admit(size, True) for size in sizes]
        return [Passes(self._store, Caching(room, True)) for room in rooms]

    def copy(
        self,
        rows: Rows,
        targets: tuple[Projection, Array, Array | None],
        tally: Tally,
        *,
        held: Mapping[int, Array],
        conditions: Mapping[int, tuple[Condition, ...]],
    ) -> int:
        """Fill a projection's result and its sources from the matches, and count those.

        The groups that are `held` in memory are not read again.
        """
        projection, out, sources = targets
        pages, size = self._in_use(rows)
        parts, widths, groups = projection.constants(out), self._widths, self._store.groups
        keys = (*held, *conditions)
        rest = tuple([g for g in projection.groups if g not in keys]) if keys else projection.groups
        for group in keys:
            copies = projection.copies_of(group, out, sources)
            if group in held:
                parts.append((held[group], widths[group], 0, (), copies))
            else:
                parts.append(self._part(group, pages, size, tally, (conditions[group], copies)))
        direct = None if self._reuse else self._store.direct_streams(rest, pages)
        for at, group in enumerate(rest):
            copies = projection.copies_of(group, out, sources)
            if direct:
                parts.append((direct[at], widths[group], groups[group].run, (), copies))
            else:
                parts.append(self._part(group, pages, size, tally, ((), copies), is_key=False))
        return self._run(parts, rows, tally)

    def judge(
        self, rows: Rows, conditions: Mapping[int, tuple[Condition, ...]], tally: Tally
    ) -> int:
        """Count the matches, reading only the keys of edge pages."""
        pages, size = self._in_use(rows)
        parts = [self._part(g, pages, size, tally, (own, ())) for g, own in conditions.items()]
        return self._run(parts, rows, tally)

    def hold(self, rows: Rows, group: int, into: Array, tally: Tally, is_key: bool) -> None:
        """Read a group to its rows in an array, whether they match or not."""
        (pages, size), copy = self._in_use(rows), (np.array([0, 0, into.itemsize]), into)
        part = self._part(group, pages, size, tally, ((), (copy,)), is_key=is_key)
        self._run([part], rows._replace(mask=None, firsts=rows.before - rows.before[0]), tally)

    def _in_use(self, rows: Rows) -> tuple[Array, int]:
        """The pages that may be read, and their records if those might be cached."""
        if rows.order is None:
            return rows.pages, self._cache_room and rows.size
        before, order = rows.before, rows.order
        records = int((before[order + 1] - before[order]).sum()) if self._cache_room else 0
        return rows.pages.take(order), records

    def _part(
        self,
        group: int,
        pages: Array,
        records: int,
        tally: Tally,
        work: tuple[tuple[Condition, ...], tuple[object, ...]],
        *,
        is_key: bool = True,
    ) -> Part:
        own, width = self._store.groups[group], self._widths[group]
        keep = self._admit(records * width, is_key)
        return own.streams(pages, tally, keep), width, own.run, *work

    def _admit(self, size: int, is_key: bool) -> bool:
        """Whether to cache `size` more bytes. A window never evicts its own earlier pages."""
        if not 0 < size <= self._cache_room or not (self._reuse or is_key):
            return False
        self._cache_room -= size
        return True

    def _run(self, parts: Sequence[Part], rows: Rows, tally: Tally) -> int:
        try:
            count, cost = kernels.passes().pass_records(tuple(parts), *rows)
        except Exception:
            with self._store.decoding():
                raise
        tally.pay(cost, with_pages=False)
        return count  # type: ignore[no-any-return]
