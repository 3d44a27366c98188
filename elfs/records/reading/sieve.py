"""Decides which records meet a filter."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.errors import ArgumentError
from elfs.kernels.passing import Condition
from elfs.records.layout import Layout
from elfs.selecting.domains import comparable, domain_of
from elfs.selecting.intervals import Intervals
from elfs.support.ndarrays import Array, subset


class Filter(NamedTuple):
    """What a record must meet, in terms of stored fields."""

    conditions: Mapping[str, Intervals]
    tests: Sequence[tuple[Sequence[str], Callable[[Array], Array]]] = ()
    exclusions: Sequence["Filter"] = ()
    """Those that it must not meet. The plan's `inside` accounts for them."""


class Sieve:
    """A `Filter`, made ready for one layout."""

    def __init__(self, layout: Layout, wanted: Filter, settled: Collection[str] = ()) -> None:
        self._layout, self._tests = layout, wanted.tests
        self.bounds: dict[str, Array] = {}
        self.conditions: dict[int, tuple[Condition, ...]] = {}
        """By group, as a pass takes them."""
        self.is_plain = not wanted.tests and not wanted.exclusions
        """Whether those are all, so that a pass can do the filtering."""
        for name, allowed in wanted.conditions.items():
            if name not in settled:
                self.bounds[name] = bounds = allowed.bounds(domain_of(layout.dtype[name]).dtype)
                group, offset, _ = layout.stored[name][0]
                own = self.conditions.get(group, ())
                self.conditions[group] = *own, (offset, bounds.dtype.kind, bounds)
                self.is_plain = self.is_plain and kernels.can_narrow(bounds.dtype)
        self.groups = set(self.conditions)
        """Those that it reads."""
        for name in (name for fields, _ in self._tests for name in fields):
            if name not in layout.constants:
                if name not in layout.stored or layout.dtype[name].shape:
                    raise ArgumentError(f"a test takes stored scalar fields, which {name!r} is not")
                self.groups.add(layout.stored[name][0][0])
        self._exclusions = [Sieve(layout, one) for one in wanted.exclusions]
        self.groups.update(*(one.groups for one in self._exclusions))

    def matches(self, groups: Mapping[int, Array], before: Array, inside: Array) -> Array:
        """A mask of the rows of some pages, given the groups of those that are not `inside`."""
        mask = np.ones(before[-1] - before[0], bool)
        self._narrow(mask, groups, before, inside)
        return mask

    def _narrow(
        self, mask: Array, groups: Mapping[int, Array], before: Array, inside: Array
    ) -> None:
        """Clear the mask where rows of edge pages fail. Tests see every row that it still has."""
        counts, is_edge = before[1:] - before[:-1], ~inside
        edges = (before[:-1] - before[0])[is_edge], counts[is_edge]
        for name, bounds in self.bounds.items():
            kernels.narrow(mask, comparable(self._column(name, groups, len(mask))), bounds, *edges)
        for fields, test in self._tests:
            if len(rows := mask.nonzero()[0]):
                records = np.empty(len(rows), subset(self._layout.dtype, fields))
                for name in fields:
                    records[name] = self._column(name, groups, len(mask))[rows]
                mask[rows] = test(records)
        for exclusion in self._exclusions:
            met = is_edge.repeat(counts) & mask
            exclusion._narrow(met, groups, before, inside)  # noqa: SLF001
            mask ^= met

    def _column(self, name: str, groups: Mapping[int, Array], count: int) -> Array:
        layout = self._layout
        if name not in layout.stored:
            return np.broadcast_to(layout.constant(name), count)
        group, offset, _ = layout.stored[name][0]
        return np.ndarray(count, layout.dtype[name], groups[group], offset, groups[group].strides)
