"""Ways to cut an array into boxes of a bounded size."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from elfs.arrays import Array


def tiles(
    shape: Sequence[int], unit: Sequence[int], most: int, chunks: Sequence[int] | None = None
) -> Iterator[tuple[slice, ...]]:
    """Cover a shape, in C order, with boxes of whole units and at most `most` elements.

    They first grow to cover the source's chunks, so that each is decoded few times, and then along
    the last dimensions, so that reads are long.
    """
    tile = largest_tile(shape, unit, most, chunks)
    along = [
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for step, length in zip(tile, shape, strict=True)
    ]
    return product(*along)


def largest_tile(
    shape: Sequence[int], unit: Sequence[int], most: int, chunks: Sequence[int] | None = None
) -> list[int]:
    """The shape of `tiles`."""
    tile = [max(1, min(step, length)) for step, length in zip(unit, shape, strict=True)]
    for goal in (chunks or tile, shape):
        for at in reversed(range(len(shape))):
            room = most // (math.prod(tile) // tile[at]) // unit[at] * unit[at]
            wanted = -(-min(goal[at], shape[at]) // unit[at]) * unit[at]
            tile[at] = max(tile[at], min(wanted, room, shape[at]))
    return tile


def cube_of(shape: Sequence[int], unit: Sequence[int], most: int) -> list[int]:
    """A unit, doubled along all dimensions while at most `most` of its elements are in `shape`."""
    sides = list(unit)
    while any(side < length for side, length in zip(sides, shape, strict=True)):
        if math.prod(map(min, (2 * side for side in sides), shape)) > most:
            break
        sides = [2 * side for side in sides]
    return sides


def split_box(box: Sequence[Array], unit: Sequence[int], count: int) -> list[list[Array]]:
    """A box's indices along each dimension, cut at whole units into about `count` tiles."""
    spans = [int(np.ptp(indices)) + 1 if len(indices) else 1 for indices in box]
    sides = largest_tile(spans, unit, -(-math.prod(spans) // count))
    steps = [-(-side // own) * own for side, own in zip(sides, unit, strict=True)]
    return [
        np.split(indices, np.flatnonzero(np.diff(indices // step)) + 1 if side < span else [])
        for indices, step, side, span in zip(box, steps, sides, spans, strict=True)
    ]
