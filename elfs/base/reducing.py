"""How a type has its records combined, such as by an average. `queries` runs the steps.

A step turns each task's records into *parts*, on that task's thread. Parts that agree in the step's
`keys` make a *group*, and give its results once no further part can come.

What must hold:
- Results depend on the records of a group, and not on how they were cut into tasks.
- A group's first key, `DUE`, is no less than the *lead* field of any of its records. So a scan in
  the order of that field completes the groups one after another.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elfs import kernels
from elfs.base.scan import Scan
from elfs.kernels.fields import keep_fields
from elfs.selecting.selection import Selection
from elfs.sorting.groups import group_starts
from elfs.sorting.in_memory import SortKey, sorted_rows
from elfs.support.ndarrays import Array, DType, subset

DUE = "\0due"
"""The column of a group's first key, which a reduction gives if it is asked for."""


class Groups(NamedTuple):
    """Some whole groups of parts."""

    parts: Array
    rows: Array
    """Those of the parts that belong to them, in order."""
    starts: Array
    """Where each begins among the rows."""

    @classmethod
    def of(cls, parts: Array, keys: Sequence[str], within: Sequence[str] = ()) -> "Groups":
        """All the parts, by their keys, and in each group by further fields."""
        names = list(dict.fromkeys([*keys, *within]))
        narrow = subset(parts.dtype, names)
        # Each key takes several passes, and in wide parts every value misses the CPU's cache.
        labels = keep_fields(parts, narrow) if parts.itemsize > narrow.itemsize + 64 else parts
        rows = sorted_rows(labels, list(map(SortKey, names)))
        starts = group_starts(labels, keys, rows).nonzero()[0]
        return cls(parts, np.arange(len(parts)) if rows is None else rows, starts)

    @property
    def numbers(self) -> Array:
        """For each of the rows, its group."""
        return np.arange(len(self.starts)).repeat(np.diff(self.starts, append=len(self.rows)))

    def some(self, first: int, stop: int) -> "Groups":
        """A range of the groups."""
        low, high = np.append(self.starts[first : stop + 1], len(self.rows))[[0, stop - first]]
        return Groups(self.parts, self.rows[low:high], self.starts[first:stop] - low)


class Step(ABC):
    """Its methods may be called on several threads at once, and are never given nothing."""

    part_dtype: DType
    dtype: DType
    """That of its results."""

    keys: Sequence[str]
    """The fields of a part that make a group, and order the results."""
    within: Sequence[str]
    """Those that order the parts of a group."""

    @property
    def reach(self) -> float:
        """How far `DUE` can be past the lead field of a record."""
        return 0.0

    def begin(self) -> None:  # noqa: B027
        """Read whatever the other methods need. This is put off, as it may take long."""

    @abstractmethod
    def parts(self, records: Array) -> Array:
        """New parts, of records that may be overwritten afterwards."""

    def merged(self, groups: Groups) -> Array:
        """Parts that can stand for those of some groups. The fewer, the better."""
        return kernels.take_rows(groups.parts, groups.rows)

    @abstractmethod
    def finished(self, groups: Groups) -> Array:
        """The results of groups that are complete."""


class Reduction(NamedTuple):
    """Steps, each of which takes the results of the one before."""

    scan: Scan
    """What the first takes, planned in the order of `lead`."""
    lead: str
    steps: Sequence[Step]
    selection: Selection
    """One that has just this reduction."""


class Reduces(ABC):
    """A window can have records combined. What it wants is a selection's `reduction`."""

    @abstractmethod
    def revised(self, reduction: Any, setter: str, *given: Any) -> Any:
        """A reduction after a call of "average" or "stokes". It can be pickled, and has a text."""

    @abstractmethod
    def is_grouped(self, selection: Selection) -> bool:
        """If not, each record gives one result, and the file's `scan` gives those."""

    @abstractmethod
    def reductions(self, selection: Selection, reuse: bool) -> Sequence[Reduction]:
        """Those whose results, end to end, are a grouped selection's. There is at least one."""

    @abstractmethod
    def pinned(self, selection: Selection) -> Selection:
        """The same, but its groups stay as they are when it is narrowed."""
