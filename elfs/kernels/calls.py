"""Gives each kernel the arrays that it fills, and calls it in C or else in NumPy."""

import importlib
import math
import os
from collections.abc import Collection, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from elfs.kernels import reference
from elfs.kernels.reference_grids import SEATS
from elfs.support.ndarrays import Array, DType

_backend: ModuleType
try:
    _backend = importlib.import_module("elfs.kernels._native")
except ImportError:
    _backend = reference

_NATIVE_KEYS = frozenset(map(np.dtype, "i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905
_ONE_MARK = np.ones(1, bool)
_ZSTD_LIBRARIES = "libzstd.so.1", "libzstd.1.dylib"


def is_native() -> bool:
    """Whether the C extension is in use."""
    return _backend is not reference


def passes() -> Any:
    """The module with `pass_records`, `pass_blocks` and `pass_packets`."""
    if _backend is reference:
        return importlib.import_module("elfs.kernels.reference_passes")
    return _backend


def has_zstd() -> bool:
    """Whether the passes can decode zstd themselves, with the system's library or zstandard's."""
    return _backend is not reference and _link_zstd()


@cache
def _link_zstd() -> bool:
    import glob
    import importlib.util

    found = importlib.util.find_spec("zstandard")
    folders = (found and found.submodule_search_locations) or []
    own = [path for folder in folders for path in glob.glob(glob.escape(folder) + "/_cffi*.so")]
    return any(_backend.link_zstd(os.fsencode(name)) for name in (*own, *_ZSTD_LIBRARIES))


def can_narrow(dtype: DType) -> bool:
    """Whether a pass can judge keys of this type."""
    return dtype in _NATIVE_KEYS


def checksum_ranges(data: Array, starts: Array, lengths: Array) -> Array:
    """The checksum of each range of a byte buffer."""
    sums = np.empty(len(starts), np.int64)
    _backend.checksum_ranges(data, starts, lengths, sums)
    return sums


def merge_ranges(sources: Array, targets: Array, lengths: Array) -> Array:
    """Flat (source, target, length) triples in which neighbouring ranges are joined."""
    ranges = np.empty(3 * len(sources), np.int64)
    return ranges[: 3 * _backend.merge_ranges(sources, targets, lengths, ranges)]


def copy_ranges(source: Array, target: Array, ranges: Array) -> None:
    """Copy ranges between two byte buffers."""
    _backend.copy_ranges(source, target, ranges)


def all_marked(marks: Array, rows: Array, each: int) -> bool:
    """Whether all the rows have a mark that is set, where one stands for `each` rows in turn."""
    return bool(_backend.all_marked(marks, rows, each))


def all_below(numbers: Array, limit: int) -> bool:
    """Whether some int64 are all from 0 up to, but not including, a limit."""
    return all_marked(_ONE_MARK, numbers, int(limit)) if limit > 0 else not len(numbers)


def total_rows(counts: Array, rows: Array) -> tuple[Array, int]:
    """The running total of some rows of uint32, from 0; and its end, or -1 if a row is lacking."""
    totals = np.empty(len(rows) + 1, np.int64)
    return totals, _backend.total_rows(counts, rows, totals)


def read_ranges(descriptor: int, target: Array, ranges: Array) -> int:
    """In C only: read ranges of a file, and count those before one that passes its end."""
    return _backend.read_ranges(descriptor, target, ranges)  # type: ignore[no-any-return]


def copy_rows(source: Array, target: Array, rows: Array | None, pieces: Array) -> None:
    """Copy pieces of the given source rows (or of all) to consecutive target rows."""
    _backend.copy_rows(source, target, rows, pieces)


def cover_box(
    box: Sequence[Array | range], block_shape: Sequence[int], grid: Sequence[int], size: int
) -> tuple[Array, Array, Array, Array, Array]:
    """A box's indices, their offsets in a block and in the box, the blocks met, and their rows."""
    made = np.frombuffer(_backend.cover_box(tuple(box), block_shape, grid, size), np.int64)
    each = sum(map(len, box))
    rows = 3 * each + (len(made) - 3 * each) // (3 + 2 * len(box))
    return (
        made[:each],
        made[each : 2 * each],
        made[2 * each : 3 * each],
        made[3 * each : rows],
        made[rows:],
    )


def copy_boxes(
    source: Array, target: Array, boxes: Array, sources: Array, targets: Array, size: int
) -> None:
    """Copy boxes of elements between two byte buffers. `boxes` has a row for each."""
    _backend.copy_boxes(
        source, target, boxes.ravel(), sources, targets, size, boxes.shape[1] // 2 - 1
    )


def take_rows(source: Array, rows: Array | None, out: Array | None = None) -> Array:
    """`source[rows]`, or a copy of all, without NumPy's field-by-field handling of records."""
    if out is None:
        out = np.empty(len(source if rows is None else rows), source.dtype)
    _backend.copy_rows(source, out, rows, np.array([0, 0, source.itemsize]))
    return out


def narrow(mask: Array, key: Array, bounds: Array, starts: Array, lengths: Array) -> None:
    """Within the given spans of rows, clear `mask` where `key` is in no interval of `bounds`."""
    backend = _backend if key.dtype in _NATIVE_KEYS else reference
    backend.narrow(mask, key, key.dtype.kind, bounds, starts, lengths)


def locate(cells: Array, key: Array, splits: Array) -> None:
    """Append a digit to each cell number: how many of the ascending splits its key has reached."""
    backend = _backend if key.dtype in _NATIVE_KEYS and key.dtype == splits.dtype else reference
    backend.locate(cells, key, key.dtype.kind, splits)


def sort_rows(rows: Array, key: Array, descending: bool, spare: Array) -> bool:
    """Sort `rows` in place by `key[rows]`, stably and with NaN last; return whether any moved."""
    backend = _backend if key.dtype in _NATIVE_KEYS else reference
    return bool(backend.sort_rows(rows, key, key.dtype.kind, descending, spare))


def place_few(places: Array, key: Array, descending: bool) -> bool | None:
    """Give each row its place in such a sort, and say whether any moved; or decline, with None."""
    if key.dtype not in _NATIVE_KEYS:
        return None
    outcome = _backend.place_few(places, key, key.dtype.kind, descending)
    return None if outcome < 0 else bool(outcome)


def put_rows(source: Array, places: Array, out: Array | None = None) -> Array:
    """The inverse of `take_rows`, for places that are all different."""
    out = np.empty(len(source), source.dtype) if out is None else out
    _backend.put_rows(source, out, places)
    return out


def divide_keys(
    keys: Array, seat: int, most: int, scales: Sequence[Sequence[int]], taken: Collection[int]
) -> tuple[list[list[int]], bool]:
    """The cuts that part a seat's keys into buckets, and whether the page had room for all."""
    rows, is_taken = np.zeros((len(scales), SEATS), np.uint64), np.zeros(SEATS, bool)
    for row, scale in zip(rows, scales, strict=True):
        row[: len(scale)] = scale
    sizes, cuts = np.array(list(map(len, scales))), np.empty((SEATS, 4), np.uint64)
    is_taken[list(taken)] = True
    count = _backend.divide_keys(
        np.ascontiguousarray(keys), seat, most, rows, sizes, is_taken, cuts
    )
    return cuts[: max(count, -1 - count)].tolist(), count >= 0


def find_leaves(nodes: Array, keys: Array) -> Array:
    """The leaf of a k-d tree that each key leads to."""
    leaves = np.empty(keys.shape[1], np.int64)
    _backend.find_leaves(nodes, np.ascontiguousarray(keys), leaves)
    return leaves


def find_buckets(table: Array, keys: Array, pages: Array) -> Array:
    """The bucket of each key, given its row in a table of directory pages."""
    buckets = pages.astype(np.int64)
    _backend.find_buckets(table, np.ascontiguousarray(keys), buckets)
    return buckets


def widen_buckets(table: Array, keys: Array, buckets: Array) -> None:
    """Make the bounds of some buckets in such a table take in a key for each."""
    _backend.widen_buckets(table, np.ascontiguousarray(keys), np.ascontiguousarray(buckets))


def bin_numbers(keys: Array, edges: Array) -> Array:
    """How many of the ascending edges each unsigned key has reached."""
    labels = np.empty(len(keys), np.uint16)
    _backend.bin_numbers(keys, edges.astype(np.uint64), labels)
    return labels


def order_labels(rows: Array, absent: int) -> tuple[Array, Array, Array]:
    """Sort each row's flat indices by label. Also count each row's, and find the last's ends."""
    codes, counts, ends = (np.empty(size, np.int64) for size in (rows.size, len(rows), absent))
    return codes[: _backend.order_labels(rows.ravel(), codes, counts, ends)], counts, ends


def encode_gaps(codes: Array, counts: Array, bits: int) -> tuple[Array, Array]:
    """The index of each packet of codes, end to end, and their lengths."""
    out, lengths = np.empty(5 * len(codes), np.uint8), np.empty(len(counts), np.int64)
    return out[: _backend.encode_gaps(codes, counts, bits, out, lengths)], lengths


def split_planes(keys: Array) -> Array:
    """The bytes of unsigned integers, with a row for each significance, the highest first."""
    planes = np.empty((keys.itemsize, len(keys)), np.uint8)
    _backend.split_planes(keys, planes.ravel())
    return planes


def part_signs(data: Array, width: int, run: int) -> tuple[Array, Array]:
    """Take the sign bits out of records of `width` float32, and say whose runs are each even."""
    count = len(data) // (4 * width)
    signs, is_even = np.empty(count * -(-width // 8), np.uint8), np.empty(count, bool)
    _backend.part_signs(data, width, run, signs, is_even)
    return signs, is_even


def add_samples(values: Array, weights: Array, targets: Array, size: int, sums: Array) -> None:
    """Add weighted spectra, in bins of `size` along their last axis, to target rows of `sums`."""
    kind, run = np.result_type(values, weights, np.complex64), weights.shape[-1]
    pairs = _table(values.astype(kind, copy=False)).view(kind.char.lower())
    weights = _table(weights.astype(pairs.dtype, copy=False))
    _backend.add_samples(pairs, weights, targets, run, min(size, run), sums)


def add_rows(source: Array, rows: Array, targets: Array, sums: Array) -> None:
    """Add each of some rows of doubles to its target."""
    _backend.add_rows(source, rows, targets, sums)


def take_means(sums: Array, values: Array, weights: Array) -> None:
    """Fill complex values and their weights, of which each record's are contiguous."""
    pairs = values.reshape(len(values), -1).view(values.dtype.char.lower())
    _backend.take_means(sums, pairs, weights.reshape(len(weights), -1))


def count_flags(weights: Array, is_zero_a_flag: bool) -> Array:
    """The flagged samples of each record and IF."""
    counts = np.empty(weights.shape[:2], np.int64)
    table = _table(weights if weights.dtype.char in "fd" else weights.astype(float))
    _backend.count_flags(table, weights.shape[2], is_zero_a_flag, counts)
    return counts


def add_moments(values: Array, is_used: Array, labels: Array, count: int) -> Array:
    """For each of so many labels: a count, a first value, two sums about that, and the extremes."""
    moments = np.tile([0, 0, 0, 0, np.inf, -np.inf], (count, 1))
    _backend.add_moments(*_samples(values, is_used, labels), moments)
    return moments


def bound_points(xs: Array, ys: Array, is_used: Array) -> Array:
    """The least and the greatest x and y of the finite points, and their number."""
    bounds = np.array([np.inf, -np.inf, np.inf, -np.inf, 0])
    _backend.bound_points(*_samples(xs, ys, is_used), bounds)
    return bounds


def add_points(points: Sequence[Array], extent: Sequence[float], grid: Array) -> None:
    """Add to a grid by layer, x and y. Points are tables of x, y, use, layer and amount."""
    (left, right, bottom, top), shape = extent, grid.shape[1:]
    scales = left, shape[0] / (right - left), bottom, shape[1] / (top - bottom)
    _backend.add_points(*_samples(*points), scales, shape, grid.reshape(len(grid), -1))


def _table(values: Array) -> Array:
    table = values.reshape(len(values), math.prod(values.shape[1:]))
    is_packed = table.shape[1] == 1 or table.strides[1] == table.itemsize
    return table if is_packed else np.ascontiguousarray(table)


def _samples(*tables: Array) -> list[Array]:
    """Tables of one column become one row, as each row costs more than a sample."""
    is_narrow = all(one.shape[1] == 1 for one in tables)
    typed = (one if one.dtype.char in "fdlq?" else one.astype(float) for one in tables)
    return [_table(one.T if is_narrow else one) for one in typed]
