"""Learns a disk's mechanics from the times of its reads alone.

The two ways to the depth follow Schlosser et al., "On multidimensional data and modern disks".
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from elfs.errors import ArgumentError
from elfs.geometry.base import Timer, Zone

_SOURCES = 8  # Tracks to start from, so that one is on a cylinder's last surface.


class Extracted(NamedTuple):
    """What the timings show. Times are in seconds, and good to the time of one sector."""

    period: float
    zones: list[Zone]
    settle_time: float
    depth_from_seeks: int
    """The tracks before the seek profile first jumps."""

    depth_from_adjacency: int
    """The tracks on which a block at the adjacency angle is caught without a revolution's delay."""


def extract_geometry(
    timer: Timer, blocks: int, block_size: int = 512, conservatism: float = 0
) -> Extracted:
    """Measure a disk of so many blocks. The timings must be free of noise and of caching."""
    probe = _Probe(timer, block_size)
    zones, first = [], 0
    while first < blocks:
        zones.append(zone := probe.zone_from(first, blocks))
        first += zone.tracks * zone.track_length
    length, farthest = zones[0].track_length, range(1, zones[0].tracks - _SOURCES)
    sector, sources = probe.period / length, range(0, _SOURCES * length, length)
    settle = min(probe.seek(source, 1, length) for source in sources)
    allowed = settle + conservatism / 360 * probe.period

    def jumps(step: int) -> bool:
        return any(probe.seek(at, step, length) > settle + 1.5 * sector for at in sources)

    def misses(step: int) -> bool:
        return not all(probe.catches(at, step, length, allowed) for at in sources)

    depths = (bisect_left(farthest, True, key=test) for test in (jumps, misses))
    return Extracted(probe.period, zones, settle, *depths)


class _Probe:
    def __init__(self, timer: Timer, block_size: int) -> None:
        self._timer, self._block_size = timer, block_size
        self.period = self.between(0, 0)
        if not self.period > 4 * min(self.between(0, 1), self.between(1, 2)):
            raise ArgumentError("the device shows no sign of rotating")

    def between(self, first: int, second: int) -> float:
        """The time from the end of one read to the end of the next."""
        size = np.array([self._block_size])
        self._timer(first * size, size)
        return self._timer(second * size, size)

    def track_length(self, lbn: int) -> int:
        """Of the two blocks after the first of a track, each takes one sector's time."""
        return round(self.period / self.between(lbn, lbn + 1))

    def zone_from(self, first: int, blocks: int) -> Zone:
        length = self.track_length(first)
        starts = range(first, blocks - 1, length)
        tracks = bisect_left(starts, True, key=lambda lbn: self.track_length(lbn) != length)
        return Zone(first, tracks, length)

    def seek(self, source: int, step: int, length: int) -> float:
        """The least time to any block of a track, less the time to read it."""
        low, sector = source + step * length, self.period / length
        first = self.between(source, low)

        def is_missed(earlier: int) -> bool:
            return self.between(source, low + -earlier % length) > first - (earlier - 0.5) * sector

        return first - bisect_left(range(length), True, key=is_missed) * sector

    def catches(self, source: int, step: int, length: int, allowed: float) -> bool:
        """Whether the block of a track that arrives `allowed` seconds on is read at once."""
        low, sector = source + step * length, self.period / length
        ahead = math.ceil((allowed + sector - self.between(source, low)) / sector - 1e-3)
        return self.between(source, low + ahead % length) < allowed + self.period / 2
