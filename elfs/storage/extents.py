"""The one path by which stored bytes are read and checked.

A pointer is an (offset, checksum) pair. It lives in the structure that refers to the bytes, not
beside them, so a misplaced or stale page fails its check as surely as a damaged one.
"""

from collections.abc import Callable, Iterator

import numpy as np

from elfs import kernels
from elfs.devices import Device
from elfs.errors import CorruptFileError
from elfs.support.ndarrays import Array, scratch, starts_of

POINTER = np.dtype(("<i8", (2,)))

_CHECKED_AT_ONCE = 8 << 20


def read_extents(
    device: Device,
    pointers: Array,
    lengths: Array,
    places: Array,
    target: Array,
    *,
    describe: Callable[[int], str],
    in_turn: bool = False,
) -> tuple[int, int]:
    """Read each extent to its place in `target`, and check it. Returns the requests and bytes.

    `describe(i)` names the ith extent in an error. If `in_turn`, each request waits for the last.
    """
    ranges = kernels.merge_ranges(pointers[:, 0], places, lengths)
    if in_turn:
        for request in runs_of_blocks(ranges, device.geometry.block_size):
            device.read_ranges(request, target)
    elif device.geometry.merge_gap and len(ranges) > 3 * device.geometry.queue_depth:
        ranges = _read_through_gaps(device, ranges.reshape(-1, 3), target)
    else:
        device.read_ranges(ranges, target)
    found = kernels.checksum_ranges(target, places, lengths)
    if found.tobytes() != pointers[:, 1].tobytes():
        device.check_unchanged()
        first = int(np.flatnonzero(found != pointers[:, 1])[0])
        raise CorruptFileError(
            f"{device.name} is damaged: {_place(describe, pointers, first)} fails its checksum"
        )
    return len(ranges) // 3, sum(ranges[2::3].tolist())


def runs_of_blocks(ranges: Array, block_size: int) -> list[Array]:
    """Ranges in groups that are each one request to a drive, as they skip none of its blocks."""
    firsts, lasts = ranges[::3] // block_size, (ranges[::3] + ranges[2::3] - 1) // block_size
    return np.split(ranges, 3 + 3 * np.flatnonzero(firsts[1:] != lasts[:-1] + 1))


def _read_through_gaps(device: Device, ranges: Array, target: Array) -> Array:
    """Merge the closest ranges until all can be under way at once; return the requests made.

    This at most triples the bytes read.
    """
    ordered: Array = ranges[ranges[:, 0].argsort()]
    starts, lengths = ordered[:, 0], ordered[:, 2]
    gaps = starts[1:] - (starts + lengths)[:-1]
    by_size = gaps.argsort()
    is_merged = (gaps >= 0) & (gaps <= device.geometry.merge_gap)
    is_merged[by_size[gaps[by_size].clip(0).cumsum() > 2 * lengths.sum()]] = False
    is_merged[by_size[len(ordered) - device.geometry.queue_depth :]] = False
    if not is_merged.any():
        device.read_ranges(ordered.ravel(), target)
        return ordered.ravel()
    places = starts_of(lengths + np.append(gaps * is_merged, 0))
    firsts = np.flatnonzero(np.append(True, ~is_merged))
    data = scratch("merged", int(places[-1] + lengths[-1]), target.dtype)
    sizes = np.diff(places[firsts], append=len(data))
    requests = np.stack([starts[firsts], places[firsts], sizes], 1).ravel()
    device.read_ranges(requests, data)
    kernels.copy_ranges(data, target, np.stack([places, ordered[:, 1], lengths], 1).ravel())
    return requests


def find_damage(
    device: Device, pointers: Array, lengths: Array, describe: Callable[[int], str]
) -> Iterator[str]:
    """Name every extent that fails its checksum, holding only a few at a time."""
    batch_of = starts_of(lengths) // _CHECKED_AT_ONCE
    for batch in np.split(np.arange(len(lengths)), np.flatnonzero(np.diff(batch_of)) + 1):
        sizes = lengths[batch]
        places, data = starts_of(sizes), np.empty(sizes.sum(), np.uint8)
        device.read_ranges(kernels.merge_ranges(pointers[batch, 0], places, sizes), data)
        failed = batch[kernels.checksum_ranges(data, places, sizes) != pointers[batch, 1]]
        yield from (_place(describe, pointers, index) for index in failed.tolist())


def write_extents(device: Device, offset: int, data: Array, lengths: Array) -> Array:
    """Write consecutive extents of a byte array at `offset`, and return their pointers."""
    starts = starts_of(lengths)
    device.write(offset, data)
    return np.stack([offset + starts, kernels.checksum_ranges(data, starts, lengths)], axis=1)


def write_at(device: Device, offsets: Array, data: Array, lengths: Array) -> None:
    """Write consecutive extents of a byte array, each at its own offset."""
    ranges = kernels.merge_ranges(offsets, starts_of(lengths), lengths)
    for offset, start, length in ranges.reshape(-1, 3).tolist():
        device.write(offset, data[start : start + length])


def scatter_extents(device: Device, offsets: Array, data: Array, lengths: Array) -> Array:
    """As `write_at`, and return the pointers."""
    write_at(device, offsets, data, lengths)
    return np.stack([offsets, kernels.checksum_ranges(data, starts_of(lengths), lengths)], axis=1)


def _place(describe: Callable[[int], str], pointers: Array, index: int) -> str:
    return f"{describe(index)} at byte {pointers[index, 0]:,}"
