"""Chooses basic cubes. Shapes here are in the papers' order, with the primary dimension first."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elfs.errors import ArgumentError

_WORTH_SPACE = 0.95  # A longer cube, or an uncut one, is worth a twentieth of the space.


class Cube(NamedTuple):
    """The most cells that can lie with all their neighbours sequential or adjacent."""

    sides: tuple[int, ...]
    per_track: float
    """How many lie side by side along the same tracks. The last may be cut."""

    @property
    def width(self) -> int:
        """The cells that they fill of each track."""
        return round(self.per_track * self.sides[0])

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


def used_width(row: int, track: int) -> int:
    """How many of a track's cells to fill with rows, side by side.

    Where whole rows would leave much of it empty, the last is cut and goes on in the next tracks.
    That costs a jump, so it is not done if only one row fits: most would then be cut.
    """
    is_whole = row <= track < 2 * row or track % row <= (1 - _WORTH_SPACE) * track
    return track - track % row if is_whole else track


def fit_cube(
    shape: Sequence[int], inner: Sequence[int], track: int, runs: Sequence[int]
) -> tuple[Cube, int]:
    """The cube for runs of so many tracks, and how much of the last dimension they then hold.

    A cube lies within one run (equation 2).
    """
    front, width = (min(shape[0], track), *inner), used_width(shape[0], track)
    layer = math.prod(inner)
    across = shape[0] * math.prod(-(-n // side) for n, side in zip(shape[1:], inner, strict=False))
    sides = np.arange(1, 1 + max(1, min(shape[-1], max(runs) // layer)))
    lengths, counts = np.unique(runs, return_counts=True)
    room = (counts * (lengths // (sides[:, None] * layer))).sum(1) * width
    held = np.minimum(shape[-1], room // across * sides)
    strip = -(-held // sides) * across
    density = held / np.maximum(1, -(-strip // width) * sides)
    is_roomy = held >= held.max() * (1 if held.max() == shape[-1] else _WORTH_SPACE)
    is_good = is_roomy & (density >= _WORTH_SPACE * density[is_roomy].max())
    best = np.flatnonzero(is_good)[-1]
    layers = max(1, -(-int(held[best]) // int(sides[best])))
    last = max(1, -(-int(held[best]) // layers))
    return Cube((*front, last), width / front[0]), int(held[best])
