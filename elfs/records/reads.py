"""Typical reads, to which a new file's layout is fitted."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from elfs.errors import ArgumentError, UnknownKeyError
from elfs.records.layout import Layout
from elfs.selecting.keys import Names, suggest

Pattern = Mapping[str, float]
"""A read as a user states it: for some keys, how many of their values it takes, or what share."""


class Extent(NamedTuple):
    """How many values of a key a read takes, and in how many runs."""

    values: float
    runs: float = 1


Read = Mapping[str, Extent]
"""It takes all of any axis or dimension that it does not name."""


class Wishes(NamedTuple):
    """What a placement is to fit a file to."""

    reads: Sequence[Read]
    sizes: Mapping[str, int]
    """The distinct values of each axis, and the length of each dimension."""
    dimensions: Mapping[str, tuple[str, ...]]
    """Those of each field that has any."""
    page_size: int | None
    least_part: int
    """The bytes that a page should have at least, in a block of a field."""
    most_pointers: int


class Fitted(NamedTuple):
    """A layout, its page size, and keywords for the placement's `fit`."""

    layout: Layout
    page_size: int
    options: Mapping[str, Any]


def checked_patterns(access: Any, keys: Mapping[str, str]) -> list[dict[str, float]]:
    """Patterns as plain values, in the file's spelling of the `keys` that they may name."""
    given = [access] if isinstance(access, Mapping) else access
    if not isinstance(given, list | tuple) or not all(isinstance(one, Mapping) for one in given):
        raise ArgumentError(f'access must list reads such as {{"time": 1}}, not {access!r}')
    names = Names(dict(keys), "key")
    for key in (
        key for one in given for key in one if not isinstance(key, str) or key not in names
    ):
        raise UnknownKeyError(
            f"access names {key!r}, which is no axis or dimension; {suggest(str(key), keys)}"
            + " (a field must first be among the axes, and frequencies go by channel)"
        )
    return [{names[key]: _extent(key, value) for key, value in one.items()} for one in given if one]


def _extent(key: str, value: Any) -> float:
    if not isinstance(value, Real) or not (
        0 < float(value) < 1 or (float(value) >= 1 and float(value).is_integer())
    ):
        raise ArgumentError(
            f"access takes for {key!r} a number of values, or a share below 1, not {value!r}"
        )
    return float(value) if float(value) < 1 else int(float(value))


def read_of(pattern: Pattern, sizes: Mapping[str, int]) -> dict[str, Extent]:
    """A pattern's extents along those of its keys that have sizes."""
    return {
        key: Extent(min(sizes[key], max(1, extent * sizes[key] if extent < 1 else extent)))
        for key, extent in pattern.items()
        if key in sizes
    }
