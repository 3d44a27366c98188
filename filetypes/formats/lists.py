"""Columns of lists that vary in length, as padded arrays beside their lengths."""

from collections.abc import Collection
from typing import Any

import numpy as np

from elfs.errors import warn
from elfs.records.nulls import usual_null
from elfs.support.ndarrays import Array, DType

LONGEST = 4096
"""The characters of a text, or elements of a list, that every record may have to make room for."""

_MOST_WASTE = 4


class Unstorable(Exception):  # noqa: N818
    """Gives the reason why a column has no place in a record."""


class Lengths:
    """Those of a column's lists, over all its batches."""

    def __init__(self) -> None:
        self.shortest, self.longest, self._total, self._count = 2**63, 0, 0, 0

    def observe(self, lengths: Array) -> None:
        """A missing list has the length -1."""
        if len(lengths):
            self.shortest = min(self.shortest, int(lengths.min()))
            self.longest = max(self.longest, int(lengths.max()))
            self._total, self._count = self._total + int(lengths.sum()), self._count + len(lengths)

    @property
    def vary(self) -> bool:
        """Whether any list needs padding."""
        return self.shortest < max(1, self.longest)

    def check(self) -> None:
        """Refuse lists of which a few are far longer than the rest."""
        if self.longest > LONGEST and self.longest * self._count > _MOST_WASTE * self._total:
            raise Unstorable(f"a list is {self.longest:,} long, and every record would be as wide")


def length_field(name: str, taken: Collection[str], label: str, longest: int) -> str:
    """The name of the field for a column's lengths, which the user is told."""
    field = f"{name}_length"
    while field in taken:
        field += "_"
    warn(
        f"{label}: the lists of {name!r} are padded to {max(1, longest):,}; "
        f"{field!r} has their lengths"
    )
    return field


def blank_of(dtype: DType) -> Any:
    """What stands for a missing value."""
    if dtype.kind in "iu":
        return usual_null(dtype)
    return {"f": np.nan, "c": np.nan, "M": "NaT", "m": "NaT"}.get(dtype.kind, np.zeros((), dtype))


def with_room_for_null(dtype: DType) -> DType:
    """Small integers may well use all their values, so they become wider."""
    if dtype.kind == "b":
        return np.dtype("i1")
    is_small = dtype.kind in "iu" and dtype.itemsize < (8 if dtype.kind == "u" else 4)
    return np.dtype(f"i{2 * dtype.itemsize}") if is_small else dtype


def padded(flat: Array, lengths: Array, longest: int) -> Array:
    """A row for each list, given all their elements in a type that has room for a null."""
    rows = np.full(
        (len(lengths), max(1, longest), *flat.shape[1:]), blank_of(flat.dtype), flat.dtype
    )
    rows[np.arange(rows.shape[1]) < lengths[:, None]] = flat
    return rows
