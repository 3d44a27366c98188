"""Reads a whole result in the order of the file, with each record put straight in its place.

The keys are read first, if the filter or the sort needs any. They tell which records match and
where each belongs, so that the rest of their bytes are copied only once. Where the pages alone tell
that, as in a sort by an axis whose slices each have one value, no keys are needed.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from time import perf_counter
from typing import NamedTuple

import numpy as np

from elfs.records.reading.passing import Passes, Rows
from elfs.records.reading.projection import Projection
from elfs.records.reading.sieve import Sieve
from elfs.records.store import RecordStore
from elfs.sorting.in_memory import SortKey, sorted_places
from elfs.storage.pages import Tally
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, running_total
from elfs.support.parallel import map_all
from elfs.support.resources import KIB, MIB, Resources

_LEAST_TASK, _LARGEST_TASK = 512 * KIB, 16 * MIB
_LEAST_FOR_A_GROUP = 512 * KIB  # The system reads ahead only in long stretches.
_PLACE_BYTES = 40  # What sorting a record and placing it take.
_PART_BYTES = 64  # What a pass keeps for each part of each page.
_DERIVED_AT_ONCE = 1 << 16
_WIDE = 3  # A record must be so many times its keys for holding them to save time.

Held = dict[int, Array]
"""The rows of some groups, by their numbers."""


class Goal(NamedTuple):
    """The fields wanted, of which records, and the keys that they are to be sorted by."""

    projection: Projection
    sieve: Sieve
    keys: Projection
    order: Sequence[SortKey]


class Placing:
    """One such read."""

    def __init__(
        self, rows: Rows, goal: Goal, store: RecordStore, passes: Passes, resources: Resources
    ) -> None:
        self._rows, self._goal, self._passes, self._resources = rows, goal, passes, resources
        self._widths, self._has_edges = store.layout.widths, rows.has_edges
        self._key_groups = {*goal.keys.groups, *(goal.sieve.groups if self._has_edges else ())}
        self._counts = rows.before[1:] - rows.before[:-1]

    @cached_property
    def _order(self) -> Array:
        """The pages by number, which is how a bulk load lays them."""
        return self._rows.pages.argsort(kind="stable")

    @property
    def is_worth_while(self) -> bool:
        """Whether any keys are a small part of each record, and all fit the budget."""
        if not self._has_edges and not self._goal.order:
            return True
        keys = self._width_of(self._key_groups)
        held = self._rows.size * (keys + 1 + _PLACE_BYTES * bool(self._goal.order))
        is_wide = _WIDE * keys <= self._width_of(self._goal.projection.groups)
        return is_wide and held <= self._resources.memory // 4

    def read(self, tally: Tally) -> Array:
        """All the matching records."""
        rows, (projection, sieve, _, order) = self._rows, self._goal
        tally.pages += len(rows.pages)
        held = {group: self._held(group, tally) for group in sorted(self._key_groups)}
        found = self._counts
        if self._has_edges and rows.size:
            mask = sieve.matches(held, rows.before, rows.inside)
            rows, found = rows._replace(mask=mask), np.zeros_like(found)
            filled = self._counts.nonzero()[0]
            found[filled] = np.add.reduceat(mask, rows.before[filled], dtype=np.int64)
        rows = rows._replace(firsts=(firsts := running_total(found)))
        count = firsts.item(-1)
        if order and count:
            rows = rows._replace(places=self._places(rows, held, count))
        records = np.empty(count, projection.dtype)
        pages = self._order[found[self._order] > 0]
        is_in_turn = rows.places is None and (pages[1:] > pages[:-1]).all()
        (self._fill if is_in_turn else self._scatter)(rows, held, records, pages, tally)
        return records

    def _fill(self, rows: Rows, held: Held, records: Array, pages: Array, tally: Tally) -> None:
        """Each task has a stretch of the result, which it can finish while that is in the cache."""
        projection, firsts = self._goal.projection, rows.firsts
        assert firsts is not None

        def fill(passes: Passes, some: Array, own: Tally) -> None:
            out = records[firsts[some[0]] : firsts[some[-1] + 1]]
            targets = projection, out, (sources := projection.sources_for(len(out)))
            chosen = rows._replace(order=some, firsts=None)
            passes.copy(chosen, targets, own, held=held, conditions={})
            projection.derive(out, sources)

        self._share_out(fill, pages, projection.groups, tally)

    def _scatter(self, rows: Rows, held: Held, records: Array, pages: Array, tally: Tally) -> None:
        projection = self._goal.projection
        targets = projection, records, (sources := projection.sources_for(len(records)))

        def copy(passes: Passes, some: Array, own: Tally) -> None:
            passes.copy(rows._replace(order=some), targets, own, held=held, conditions={})

        def derive(start: int) -> None:
            own = slice(start, start + _DERIVED_AT_ONCE)
            projection.derive(records[own], None if sources is None else sources[own])

        self._share_out(copy, pages, projection.groups, tally)
        if projection.is_deriving:
            map_all(derive, range(0, len(records), _DERIVED_AT_ONCE), self._resources.threads)

    def _width_of(self, groups: Sequence[int] | set[int]) -> int:
        return sum([self._widths[group] for group in groups])

    def _held(self, group: int, tally: Tally) -> Array:
        rows, goal = self._rows, self._goal
        into, is_key = np.empty(rows.size, f"V{self._widths[group]}"), group in goal.sieve.groups

        def hold(passes: Passes, some: Array, own: Tally) -> None:
            passes.hold(rows._replace(order=some), group, into, own, is_key and self._has_edges)

        is_whole = group in goal.projection.groups or group in goal.keys.groups
        pages = self._order if is_whole else self._order[~rows.inside[self._order]]
        self._share_out(hold, pages, [group], tally)
        return into

    def _places(self, rows: Rows, held: Held, count: int) -> Array | None:
        """Where each match goes, unless they are in order already."""
        projection = self._goal.keys
        keys, sources = np.empty(count, projection.dtype), projection.sources_for(count)
        self._passes.copy(rows, (projection, keys, sources), Tally(), held=held, conditions={})
        projection.derive(keys, sources)
        return sorted_places(keys, self._goal.order)

    def _share_out(
        self,
        work: Callable[[Passes, Array, Tally], None],
        pages: Array,
        groups: Sequence[int],
        tally: Tally,
    ) -> None:
        """Do some work on these of the pages, in equal tasks on threads."""
        resources, before = self._resources, running_total(self._counts[pages])
        size, threads = before.item(-1) * (width := self._width_of(groups)), resources.threads
        largest = min(_LARGEST_TASK, resources.memory // (16 * threads))
        least = max(_LEAST_TASK, self._passes.least_read)
        # Many tasks leave the threads little to wait for at the end, but each has its own cost.
        many = min(
            math.isqrt(4 * size // least), size // (max(1, len(groups)) * _LEAST_FOR_A_GROUP)
        )
        balanced = min(size // least, max(threads, many))
        held = max(size, len(pages) * (len(groups) + 1) * _PART_BYTES)
        count = max(-(-held // largest), balanced - balanced % threads or balanced, 1)
        cuts = before.searchsorted(np.arange(count) * before[-1] // count).tolist()

        def perform(task: tuple[Passes, Array]) -> Tally:
            own, started = Tally(), perf_counter()
            work(*task, own)
            own.working_seconds = perf_counter() - started
            return own

        spans = [(a, b) for a, b in pairwise([*cuts, len(pages)]) if b > a]
        passes = self._passes.dealt([(before.item(b) - before.item(a)) * width for a, b in spans])
        tasks = [(own, pages[a:b]) for own, (a, b) in zip(passes, spans, strict=True)]
        for own in map_all(perform, tasks, threads):
            tally.add(own)
