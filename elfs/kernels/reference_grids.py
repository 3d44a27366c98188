"""The NumPy definitions of the kernels for a grid file's directory.

Keys are uint64, with a row for each axis. A *table* has a row for each directory page, and *nodes*
make a k-d tree; filetypes/grid/ defines both. The bucket at seat s of page p is `SEATS * p + s`.
"""

import math

import numpy as np

from elfs.support.ndarrays import Array

SEATS, MOST_CELLS = 128, 2048
_UNEVEN = 0.2  # How far from the middle an existing split may lie, and still be used again.
_KEYS_AT_ONCE = 1 << 13  # Finding one takes some twenty numbers, which should stay in the cache.


def median_split(ordered: Array) -> int:
    """The value that best halves ascending keys, which are not all equal."""
    middle = ordered[len(ordered) // 2]
    first, after = ordered.searchsorted(middle), ordered.searchsorted(middle, "right")
    is_first_better = after == len(ordered) or (
        first and len(ordered) - 2 * first <= 2 * after - len(ordered)
    )
    return int(middle if is_first_better else ordered[after])


def divide_keys(
    keys: Array, seat: int, most: int, scales: Array, sizes: Array, is_taken: Array, cuts: Array
) -> int:
    """Cut a seat's keys until each part has at most `most`, or only equal keys.

    `scales` has a row of so many ascending splits for each axis, and gains any new ones. Each cut
    is listed as its seat, the new seat above it, its axis and its split. Returns how many there
    are; or, if the page then has no room for one more, -1 less that.
    """
    waiting, count = [(seat, keys)], 0
    while waiting:
        seat, keys = waiting.pop()
        if keys.shape[1] <= most or (keys == keys[:, :1]).all():
            continue
        regions = int(np.count_nonzero(is_taken))
        own = [scale[:size] for scale, size in zip(scales, sizes.tolist(), strict=True)]
        if regions == SEATS or (cut := _choose_cut(np.sort(keys, axis=1), own, regions)) is None:
            return -1 - count
        axis, split = cut[0], np.uint64(cut[1])
        scale = np.union1d(own[axis], split)
        scales[axis, : len(scale)], sizes[axis] = scale, len(scale)
        new = int(is_taken.argmin()) if is_taken[regions] else regions
        is_taken[new], cuts[count], count = True, (seat, new, axis, cut[1]), count + 1
        above = keys[axis] >= split
        waiting += [(new, keys.compress(above, 1)), (seat, keys.compress(~above, 1))]
    return count


def _choose_cut(ordered: Array, scales: list[Array], regions: int) -> tuple[int, int] | None:
    """An existing split if one is even enough, for it adds no cells; else a new one."""
    count = ordered.shape[1]
    margin = int(count * (0.5 - _UNEVEN))
    reusable = [
        (abs(2 * below - count), axis, split)
        for axis, scale in enumerate(scales)
        for below, split in zip(
            ordered[axis].searchsorted(scale).tolist(), scale.tolist(), strict=True
        )
        if margin < below < count - margin
    ]
    if reusable:
        return min(reusable)[1:]
    sizes = [len(scale) + 1 for scale in scales]
    varied = sorted((ordered[:, 0] != ordered[:, -1]).nonzero()[0].tolist(), key=sizes.__getitem__)
    # Related keys share no splits. Cutting every axis alike would then multiply the cells,
    # so once they are many, only the longest scale grows.
    cells = math.prod(sizes)
    axis = varied[0] if cells < 4 * regions + 16 else varied[-1]
    if cells + cells // sizes[axis] > MOST_CELLS or sum(sizes) - len(sizes) >= SEATS:
        return None
    return axis, median_split(ordered[axis])


def find_leaves(nodes: Array, keys: Array, leaves: Array) -> None:
    """Give each key the leaf that it leads to."""
    axes, splits, children = nodes["axis"], nodes["split"], nodes["children"]
    for start in range(0, len(leaves), _KEYS_AT_ONCE):
        moving = np.arange(start, min(len(leaves), start + _KEYS_AT_ONCE))
        at = np.zeros_like(moving)
        while len(moving):
            along = axes[at]
            if (along < 0).any():
                leaves[moving] = at
                moving, at, along = moving[along >= 0], at[along >= 0], along[along >= 0]
            at = children[at, (keys[along, moving] >= splits[at]).view(np.uint8)]


def find_buckets(table: Array, keys: Array, numbers: Array) -> None:
    """Turn each key's page into its bucket, by a bisection of each scale and then its cell."""
    for start in range(0, len(numbers), _KEYS_AT_ONCE):
        pages = numbers[start : start + _KEYS_AT_ONCE]
        scales, shapes = table["scales"], table["shape"][pages]
        cells, first = np.zeros((2, len(pages)), np.int64)
        for axis, own in enumerate(keys[:, start : start + _KEYS_AT_ONCE]):
            splits, passed = shapes[:, axis] - 1, np.zeros(len(pages), np.int64)
            for power in reversed(range(int(splits.max()).bit_length())):
                tried = np.minimum(passed + (1 << power), splits)
                passed = np.where(scales[pages, first + tried - 1] <= own, tried, passed)
            cells = cells * shapes[:, axis] + passed
            first += splits
        pages[:] = pages * SEATS + table["cells"][pages, cells]


def widen_buckets(table: Array, keys: Array, buckets: Array) -> None:
    """Make the lows and the highs of some buckets take in a key for each."""
    order = buckets.argsort()
    firsts = np.flatnonzero(np.diff(buckets[order], prepend=-1))
    pages, seats = np.divmod(buckets[order[firsts]], SEATS)
    for name, extreme in ("lows", np.minimum), ("highs", np.maximum):
        found = extreme.reduceat(keys.take(order, axis=1), firsts, axis=1).T
        table[name][pages, :, seats] = extreme(table[name][pages, :, seats], found)
