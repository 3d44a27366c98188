"""What a window asks of a file, and the file's plan for answering."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elfs.errors import ArgumentError
from elfs.selecting.intervals import Intervals
from elfs.sorting.in_memory import SortKey
from elfs.support.ndarrays import Array, running_total


class Selection(NamedTuple):
    """A frozen window. All names are spelled as the file spells them."""

    conditions: Mapping[str, Intervals]
    """The values allowed for each key that is set."""

    columns: tuple[str, ...] | None
    """The fields wanted, or None for all."""

    order: tuple[SortKey, ...]
    """The sort keys, most significant first."""

    strides: Mapping[str, int]
    """For each thinned dimension, n to keep every nth index."""

    precision: int | None = None
    """How many of each value's leading bytes are wanted, or None for all."""

    resolution: int = 0
    """Only the indices that are multiples of two to this power are kept."""

    among: Array | None = None
    """The ascending positions in an array that meet all the conditions, if they are known."""

    tests: tuple[tuple[tuple[str, ...], Callable[[Array], Array]], ...] = ()
    """Further conditions on records, each with the fields that it looks at."""

    piece_of: Mapping[str, Intervals] | None = None
    """The conditions of a window, of which this selection is a piece that its reader will filter.

    A scan whose order follows its conditions must keep the order of these. It may then return more
    of the window than the piece.
    """

    sections: tuple[int, ...] | None = None
    """Where records differ in shape, the parts of the file to look in, or None for all."""

    excluded: Mapping[str, Intervals] | None = None
    """The values that are left out, for each key that has some. They are refined one by one."""

    exclusions: tuple["Selection", ...] = ()
    """What those have become. Whatever meets all the conditions and tests of one is left out."""

    reduction: Any = None
    """How records are to be combined, in the terms of a file that `Reduces`."""

    def tested(self, fields: Sequence[str], test: Callable[[Array], Array]) -> "Selection":
        """This selection, with only the records for which `test` is true.

        It takes a structured array of these stored scalar fields, and returns a mask.
        Only record files take tests.
        """
        return self._replace(tests=(*self.tests, (tuple(fields), test)))

    def narrowed(self, key: str, allowed: Intervals) -> "Selection":
        """This selection with one more condition."""
        if key in self.conditions:
            allowed &= self.conditions[key]
        return self._replace(conditions={**self.conditions, key: allowed})

    def without(self, *keys: str) -> "Selection":
        """This selection with no condition on these keys."""
        kept = {key: allowed for key, allowed in self.conditions.items() if key not in keys}
        return self._replace(conditions=kept)

    def excluding(self, unwanted: "Selection") -> "Selection":
        """This selection, less what a refined one selects."""
        return self._replace(exclusions=(*self.exclusions, unwanted))


EVERYTHING = Selection({}, None, (), {})


class Plan(NamedTuple):
    """Which units of a file (buckets, or the pages in them) can hold a match, in reading order."""

    units: Array

    inside: Array
    """For each unit, whether all its records meet every condition on a key in `placed`."""

    placed: frozenset[str] = frozenset()
    """The keys whose conditions `inside` accounts for."""

    settled: frozenset[str] = frozenset()
    """The keys whose conditions hold for every record of every unit listed."""

    slice_ends: Array | None = None
    """If the units fall into slices that follow the first sort key, where each slice ends."""

    slice_tied: Array | None = None
    """For each slice, whether it holds just one value of that key."""

    @classmethod
    def of(cls, buckets: Array | Sequence[int]) -> "Plan":
        """The plan that reads these buckets, each once, and leaves the filtering to ELFS."""
        units = np.asarray(buckets)
        if units.size and units.dtype.kind not in "iu":
            raise ArgumentError(f"a plan takes the numbers of buckets, not values of {units.dtype}")
        units = units.astype(np.int64).ravel()
        if (units[1:] <= units[:-1]).any():
            units = units[np.sort(np.unique(units, return_index=True)[1])]
        return cls(units, np.ones(len(units), bool))

    def only(self, is_kept: Array) -> "Plan":
        """The plan of some of the units."""
        plan = self._replace(units=self.units[is_kept], inside=self.inside[is_kept])
        if self.slice_ends is None or self.slice_tied is None:
            return plan
        ends = running_total(is_kept)[self.slice_ends]
        has_units = np.diff(ends, prepend=0) > 0
        return plan._replace(slice_ends=ends[has_units], slice_tied=self.slice_tied[has_units])
