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
        parts = projection.constants(out)
        for group in sorted({*projection.groups, *conditions}) if conditions else projection.groups:
            copies = projection.copies_of(group, out, sources)
            if group in held:
                parts.append((held[group], self._widths[group], 0, (), copies))
            else:
                own = conditions.get(group, ())
                keep = self._admit(size * self._widths[group], bool(own))
                parts.append(self._part(group, pages, tally, keep, (own, copies)))
        return self._run(parts, rows, tally)

    def judge(
        self, rows: Rows, conditions: Mapping[int, tuple[Condition, ...]], tally: Tally
    ) -> int:
        """Count the matches, reading only the keys of edge pages."""
        pages, size = self._in_use(rows)
        parts = [
            self._part(
                group, pages, tally, self._admit(size * self._widths[group], True), (own, ())
            )
            for group, own in conditions.items()
        ]
        return self._run(parts, rows, tally)

    def hold(self, rows: Rows, groups: Mapping[int, Array], tally: Tally, are_keys: bool) -> None:
        """Read groups to their rows in some arrays, whether they match or not."""
        pages, size = self._in_use(rows)
        parts = []
        for group, into in groups.items():
            copy, keep = (
                (np.array([0, 0, into.itemsize]), into),
                self._admit(size * into.itemsize, are_keys),
            )
            parts.append(self._part(group, pages, tally, keep, ((), (copy,))))
        self._run(parts, rows._replace(mask=None, firsts=rows.before - rows.before[0]), tally)

    def _in_use(self, rows: Rows) -> tuple[Array, int]:
        """The pages that may be read, and their records if those might be cached."""
        if rows.order is None:
            return rows.pages, self._cache_room and rows.size
        before, order = rows.before, rows.order
        return rows.pages.take(order), self._cache_room and int(
            (before[order + 1] - before[order]).sum()
        )

    def _part(
        self,
        group: int,
        pages: Array,
        tally: Tally,
        keep: bool,
        work: tuple[tuple[Condition, ...], tuple[object, ...]],
    ) -> Part:
        own = self._store.groups[group]
        return own.streams(pages, tally, keep), self._widths[group], own.run, *work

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
