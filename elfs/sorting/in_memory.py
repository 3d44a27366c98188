"""Stable sorting of records that fit in memory."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elfs import kernels
from elfs.support.ndarrays import Array, scratch
from elfs.support.parallel import map_all

_ROW = np.dtype(np.int64)
_LEAST_SHARE, _SAMPLED = 1 << 15, 1 << 9
_MOST_SHARES = 8  # Each looks at all the keys.


class SortKey(NamedTuple):
    """A field to sort by."""

    field: str
    descending: bool = False


def sorting_overhead(key_bytes: int) -> int:
    """The bytes that sorting needs for each record, beyond the record itself."""
    return 16 if kernels.is_native() and key_bytes <= 8 else 32 + 2 * key_bytes


def sorted_rows(records: Array, keys: Sequence[SortKey]) -> Array | None:
    """The row numbers of `records` in sorted order, or None if they are in order already."""
    rows = np.arange(len(records), dtype=_ROW)
    return rows if _sort(rows, records, keys) else None


def _sort(rows: Array, columns: Array | Mapping[str, Array], keys: Sequence[SortKey]) -> bool:
    """Sort some row numbers in place, and say whether any moved."""
    spare, moved = scratch("sort", len(rows), _ROW), False
    for field, descending in reversed(keys):
        moved |= kernels.sort_rows(rows, columns[field], descending, spare)
    return moved


def sorted_places(records: Array, keys: Sequence[SortKey]) -> Array | None:
    """The inverse: where each record goes."""
    places = np.empty(len(records), _ROW)
    if (moved := _place_few(records, keys, places)) is not None:
        return places if moved else None
    if (rows := sorted_rows(records, keys)) is None:
        return None
    places[rows] = np.arange(len(rows))
    return places


def sorted_copy(records: Array, keys: Sequence[SortKey], out: Array | None) -> Array:
    """The records in order, in `out` if that is given."""
    out = None if out is None else out[: len(records)]
    places = scratch("sort", len(records), _ROW)
    if (moved := _place_few(records, keys, places)) is None:
        return kernels.take_rows(records, sorted_rows(records, keys), out)
    return (
        kernels.put_rows(records, places, out) if moved else kernels.take_rows(records, None, out)
    )


def _place_few(records: Array, keys: Sequence[SortKey], places: Array) -> bool | None:
    """Times and baselines have few values, which are quicker counted than sorted."""
    if len(keys) != 1:
        return None
    return kernels.place_few(places, records[keys[0].field], keys[0].descending)


def sorted_shares(records: Array, keys: Sequence[SortKey], threads: int) -> list[Array] | None:
    """As `sorted_rows`, in parts. Each thread sorts the rows in one range of the first key."""
    field, descending = keys[0]
    count = min(threads, _MOST_SHARES, len(records) // _LEAST_SHARE)
    if count < 2 or records.dtype[field].kind not in "iuf":
        return None if (rows := sorted_rows(records, keys)) is None else [rows]
    key = kernels.take_rows(records[field], None)
    sample = np.sort(key[:: len(key) // _SAMPLED])
    sample = sample[sample == sample]
    splits = np.unique(
        sample[np.arange(1, count) * len(sample) // count] if len(sample) else sample
    )

    def share(number: int) -> Array:
        """NaN fails every comparison, and so falls to the last."""
        is_own = np.ones(len(key), bool)
        bounds, is_before = (splits[::-1], np.greater_equal) if descending else (splits, np.less)
        if number < len(splits):
            is_own &= is_before(key, bounds[number])
        if number:
            is_own &= ~is_before(key, bounds[number - 1])
        rows = is_own.nonzero()[0]
        _sort(rows, {name: records[name] for name, _ in keys} | {field: key}, keys)
        return rows

    return map_all(share, range(len(splits) + 1), threads)
