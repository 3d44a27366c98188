"""The inner loops in NumPy: the definition of the C kernels, and their stand-in without a compiler.

Index arrays are int64. `ranges` and `pieces` are flat triples of source offset, target offset
and length, in bytes. `kind` is the key's `dtype.kind`, which the buffer protocol lacks.
"""

import math
from collections.abc import Sequence

import numpy as np
import xxhash

from elfs.kernels.reference_grids import divide_keys as divide_keys
from elfs.kernels.reference_grids import find_buckets as find_buckets
from elfs.kernels.reference_grids import find_leaves as find_leaves
from elfs.kernels.reference_grids import widen_buckets as widen_buckets
from elfs.kernels.reference_points import bin_numbers as bin_numbers
from elfs.kernels.reference_points import encode_gaps as encode_gaps
from elfs.kernels.reference_points import order_labels as order_labels
from elfs.kernels.reference_points import split_planes as split_planes
from elfs.kernels.reference_sums import add_moments as add_moments
from elfs.kernels.reference_sums import add_points as add_points
from elfs.kernels.reference_sums import add_rows as add_rows
from elfs.kernels.reference_sums import add_samples as add_samples
from elfs.kernels.reference_sums import bound_points as bound_points
from elfs.kernels.reference_sums import count_flags as count_flags
from elfs.kernels.reference_sums import take_means as take_means
from elfs.support.ndarrays import Array

SHORTEST_HASHED = 256


def checksum(data: bytes | memoryview) -> int:
    """XXH3-64 of `data`, zero-padded if short, as a signed integer."""
    if len(data) < SHORTEST_HASHED:
        data = bytes(data).ljust(SHORTEST_HASHED, b"\0")
    return int.from_bytes(xxhash.xxh3_64_digest(data), "big", signed=True)


def checksum_ranges(data: Array, starts: Array, lengths: Array, out: Array) -> None:
    """Put the checksum of each range of `data` in `out`."""
    view = data.data
    spans = zip(starts.tolist(), lengths.tolist(), strict=True)
    out[:] = [checksum(view[start : start + length]) for start, length in spans]


def merge_ranges(sources: Array, targets: Array, lengths: Array, out: Array) -> int:
    """Join ranges that follow on in both source and target; return how many are left in `out`."""
    if not len(sources):
        return 0
    apart = (np.diff(sources) != lengths[:-1]) | (np.diff(targets) != lengths[:-1])
    firsts = np.flatnonzero(np.concatenate([[True], apart]))
    merged = np.stack([sources[firsts], targets[firsts], np.add.reduceat(lengths, firsts)], axis=1)
    out[: merged.size] = merged.ravel()
    return len(merged)


def copy_ranges(source: Array, target: Array, ranges: Array) -> None:
    """Copy ranges between two byte buffers."""
    origin, into = source.data, target.data
    for start, place, length in ranges.reshape(-1, 3).tolist():
        into[place : place + length] = origin[start : start + length]


def all_marked(marks: Array, rows: Array, each: int) -> int:
    """Whether all the rows have a mark that is set, where one stands for `each` rows in turn."""
    own = rows // each
    return not len(own) or bool(own.min() >= 0 and own.max() < len(marks) and marks.take(own).all())


def total_rows(counts: Array, rows: Array, totals: Array) -> int:
    """Put the running total of some uint32 in `totals`, from 0. Return it, or -1 for a bad row."""
    if len(rows) and not 0 <= rows.min() <= rows.max() < len(counts):
        return -1
    totals[0], totals[1:] = 0, counts.take(rows)
    return int(np.add.accumulate(totals, out=totals)[-1])


def copy_rows(source: Array, target: Array, rows: Array | None, pieces: Array) -> None:
    """Copy pieces of the given source rows (or of all) to consecutive target rows."""
    for start, place, length in pieces.reshape(-1, 3).tolist():
        column = piece_of(source, start, length)
        piece_of(target, place, length)[:] = column if rows is None else column[rows]


def cover_box(
    box: tuple[Array | range, ...], sides: Sequence[int], grid: Sequence[int], size: int
) -> Array:
    """The blocks, of these sides in such a grid, that a box of ascending indices meets.

    It gives five lists of int64, end to end. The first has the indices of each dimension in turn.
    The next two have what each adds to the place of an element of `size` in its block, and in the
    box. The fourth has the blocks' numbers, in C order. The last has for each block its number, 0,
    and a start and a stop in the indices for each dimension.
    """
    indices, lengths = (
        np.concatenate([np.asarray(one, np.int64) for one in box]),
        list(map(len, box)),
    )
    in_block, in_box = np.empty((2, len(indices)), np.int64)
    rows, first = np.zeros((1, 2), np.int64), 0
    for at, length in enumerate(lengths):
        own = slice(first, first + length)
        blocks, within = np.divmod(indices[own], sides[at])
        in_block[own] = within * (size * math.prod(sides[at + 1 :]))
        in_box[own] = np.arange(length) * (size * math.prod(lengths[at + 1 :]))
        cuts = np.flatnonzero(np.diff(blocks, prepend=-1, append=-1))
        runs = np.tile(np.stack([cuts[:-1], cuts[1:]], 1), (len(rows), 1))
        rows = np.hstack([rows.repeat(max(0, len(cuts) - 1), 0), first + runs])
        rows[:, 0] = rows[:, 0] * grid[at] + blocks[runs[:, 0]]
        first += length
    return np.concatenate([indices, in_block, in_box, rows[:, 0], rows.ravel()])


def copy_boxes(
    source: Array,
    target: Array,
    boxes: Array,
    sources: Array,
    targets: Array,
    size: int,
    depth: int,
) -> None:
    """Copy boxes of elements of `size` bytes between two byte buffers.

    Each box is a source base, a target base, and for each of `depth` dimensions a start and a stop
    in the lists `sources` and `targets`. An element's offset is its base plus one entry of the list
    for each dimension. Within a dimension, entries ascend by multiples of `size`.
    """
    origin, into = (data[: len(data) // size * size].view(f"V{size}") for data in (source, target))
    for source_base, target_base, *ends in boxes.reshape(-1, 2 + 2 * depth).tolist():
        spans = [slice(*ends[2 * at : 2 * at + 2]) for at in range(depth)]
        places = [
            sum(np.ix_(*(offsets[span] // size for span in spans)), base // size)
            for offsets, base in ((sources, source_base), (targets, target_base))
        ]
        into[places[1]] = origin[places[0]]


def piece_of(records: Array, offset: int, length: int) -> Array:
    """Some bytes of each record, as a view."""
    layout = {"piece": (f"V{length}", offset), "whole": (f"V{records.itemsize}", 0)}
    return records.view(np.dtype(layout))["piece"]  # type: ignore[call-overload]


def narrow(
    mask: Array, key: Array, kind: str, bounds: Array, starts: Array, lengths: Array
) -> None:
    """Within the given spans of rows, clear `mask` where `key` is in no interval.

    `bounds` holds the low and high of each closed interval in turn, ascending.
    """
    spans = np.empty(3 * len(starts), np.int64)
    count = merge_ranges(starts, starts, lengths, spans)
    lows, highs = bounds[::2], bounds[1::2]
    for start, _, length in spans[: 3 * count].reshape(-1, 3).tolist():
        values = key[start : start + length]
        nearest = 0 if len(lows) == 1 else lows[1:].searchsorted(values, "right")
        with np.errstate(invalid="ignore"):
            mask[start : start + length] &= (values >= lows[nearest]) & (values <= highs[nearest])


def locate(cells: Array, key: Array, kind: str, splits: Array) -> None:
    """Append a digit to each cell number: how many of the ascending splits its key has reached."""
    cells *= len(splits) + 1
    cells += splits.searchsorted(key, "right")


def sort_rows(rows: Array, key: Array, kind: str, descending: bool, spare: Array) -> int:
    """Sort `rows` in place by `key[rows]`, stably and with NaN last; return whether any moved."""
    values = key[rows]
    if not descending:
        order = values.argsort(kind="stable")
    elif kind in "fiub":
        order = (-values if kind == "f" else ~values).argsort(kind="stable")
    else:
        order = len(values) - 1 - values[::-1].argsort(kind="stable")[::-1]
        if kind in "mM":
            order = np.roll(order, -np.count_nonzero(np.isnat(values)))
    rows[:] = rows[order]
    return bool((order[1:] < order[:-1]).any())


def place_few(places: Array, key: Array, kind: str, descending: bool) -> int:
    """Give each row its place in such a sort, and return whether any moved.

    In C it returns -1 instead where the key has more than 1,024 values, or equal ones that differ.
    """
    moved = sort_rows(rows := np.arange(len(key)), key, kind, descending, places)
    places[rows] = np.arange(len(key))
    return moved


def put_rows(source: Array, target: Array, places: Array) -> None:
    """Copy each source row to its place among the target's."""
    piece_of(target, 0, source.itemsize)[places] = piece_of(source, 0, source.itemsize)


def part_signs(data: Array, width: int, run: int, signs: Array, is_even: Array) -> None:
    """Move the sign bits of records of float32 to `signs`, lowest first and in whole bytes.

    A record is even if each of its runs then holds one value.
    """
    values = data.view(np.uint32).reshape(-1, width)
    signs[:] = np.packbits(values >= 1 << 31, axis=1, bitorder="little").ravel()
    values &= (1 << 31) - 1
    runs = values.reshape(len(values), width // run, run)
    is_even[:] = (runs == runs[..., :1]).all(axis=(1, 2))
