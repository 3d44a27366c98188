"""The one path by which stored bytes are read and checked.

A pointer is an (offset, checksum) pair. It lives in the structure that refers to the bytes, not
beside them, so a misplaced or stale page fails its check as surely as a damaged one.
"""

from collections.abc import Callable, Iterator

import numpy as np

from elfs import kernels
from elfs.arrays import Array, starts_of
from elfs.devices import Device
from elfs.errors import CorruptFileError

POINTER = np.dtype(("<i8", (2,)))

_CHECKED_AT_ONCE = 8 << 20


def read_extents(
    device: Device,
    pointers: Array,
    lengths: Array,
    places: Array,
    target: Array,
    describe: Callable[[int], str],
) -> tuple[int, int]:
    """Read each extent to its place in `target`, and check it. Returns the requests and bytes.

    `describe(i)` names the ith extent in an error.
    """
    ranges = kernels.merge_ranges(pointers[:, 0], places, lengths)
    device.read_ranges(ranges, target)
    found = kernels.checksum_ranges(target, places, lengths)
    if found.tobytes() != pointers[:, 1].tobytes():
        first = int(np.flatnonzero(found != pointers[:, 1])[0])
        raise CorruptFileError(
            f"{device.name} is damaged: {_place(describe, pointers, first)} fails its checksum"
        )
    return len(ranges) // 3, sum(ranges[2::3].tolist())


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


def _place(describe: Callable[[int], str], pointers: Array, index: int) -> str:
    return f"{describe(index)} at byte {pointers[index, 0]:,}"
