"""Chooses basic cubes. Shapes here are in the papers' order, with the primary dimension first."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elfs.errors import ArgumentError

_WORTH_SPACE = 0.9  # A longer cube is worth a tenth of the space.


class Cube(NamedTuple):
    """The most cells that can lie with all their neighbours sequential or adjacent."""

    sides: tuple[int, ...]
    per_track: int
    """How many lie side by side along the same tracks."""

    @property
    def tracks(self) -> int:
        """How many it spans."""
        return math.prod(self.sides[1:])


def inner_sides(shape: Sequence[int], depth: int) -> list[int]:
    """K1 to K(N-2), as alike as equation 3 allows: their product is at most the depth."""
    lengths, most = shape[1:-1], 2 + int(math.log2(depth))
    if (count := sum(length > 1 for length in lengths) + 2) > most:
        raise ArgumentError(
            f"a depth of {depth} tracks allows {most} dimensions, not {count} "
            "(MultiMap's equation 5); choose a linear mapping"
        )
    sides = [1] * len(lengths)
    while growing := [
        at
        for at, side in enumerate(sides)
        if side < lengths[at] and math.prod(sides) // side * (side + 1) <= depth
    ]:
        sides[min(growing, key=sides.__getitem__)] += 1
    return [-(-n // -(-n // side)) for n, side in zip(lengths, sides, strict=True)]


def primary_side(length: int, track: int) -> int:
    """K0, at most a track (equation 1): all of a short dimension, or a part of a long one."""
    fewest = -(-length // track)
    sides = [-(-length // parts) for parts in range(fewest, fewest + (4 if fewest > 1 else 1))]
    usage = [length / -(-length // side) * (track // side) for side in sides]
    return next(
        s for s, used in zip(sides, usage, strict=True) if used >= _WORTH_SPACE * max(usage)
    )


def fit_cube(
    shape: Sequence[int], inner: Sequence[int], track: int, runs: Sequence[int]
) -> tuple[Cube, int]:
    """The cube for runs of so many tracks, and how much of the last dimension they then hold.

    A cube lies within one run (equation 2).
    """
    front = (primary_side(shape[0], track), *inner)
    layer, per_track = math.prod(inner), track // front[0]
    across = math.prod(-(-n // side) for n, side in zip(shape, front, strict=False))
    sides = np.arange(1, 1 + max(1, min(shape[-1], max(runs) // layer)))
    lengths, counts = np.unique(runs, return_counts=True)
    room = (counts * (lengths // (sides[:, None] * layer))).sum(1) * per_track
    held = np.minimum(shape[-1], room // across * sides)
    cubes = -(-held // sides) * across
    density = held / np.maximum(1, -(-cubes // per_track) * sides)
    is_roomy = held >= held.max() * (1 if held.max() == shape[-1] else _WORTH_SPACE)
    is_good = is_roomy & (density >= _WORTH_SPACE * density[is_roomy].max())
    best = np.flatnonzero(is_good)[-1]
    layers = max(1, -(-int(held[best]) // int(sides[best])))
    return Cube((*front, max(1, -(-int(held[best]) // layers))), per_track), int(held[best])
