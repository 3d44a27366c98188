"""Learns a disk's mechanics from the times of its reads alone.

The two ways to the depth follow Schlosser et al., "On multidimensional data and modern disks".

A buffer is kept out of the timings by reading far away before each, and by reading backwards within
a track. Noise is met by asking, where possible, only whether a revolution was missed; other
timings are repeated as often as their spread calls for.
"""

import math
from bisect import bisect_left
from statistics import fmean, pstdev
from typing import NamedTuple

import numpy as np

from elfs.errors import ArgumentError
from elfs.geometry.base import Timer, Zone

_SOURCES = 8  # Tracks to start from, so that one is on a cylinder's last surface.
_MOST_NOISE = 0.1
_PRECISION = 0.005  # The standard error of a repeated timing, as a share of it.
_SURE = 5  # Standard errors that a difference must exceed.


class Extracted(NamedTuple):
    """What the timings show. Times are in seconds, and good to a sector's time or to about 1%."""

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
    """Measure a disk of so many blocks. It may read ahead, and timings may vary by up to 10%."""
    probe = _Probe(timer, blocks, block_size)
    zones, first = [], 0
    while first < blocks:
        zones.append(zone := probe.zone_from(first))
        first += zone.tracks * zone.track_length
    length, farthest = zones[0].track_length, range(1, zones[0].tracks - _SOURCES)
    sector, sources = probe.period / length, range(0, _SOURCES * length, length)
    margin = 1 + _SURE * probe.error
    seeks = [probe.seek(source, 1, length) for source in sources]
    settle = fmean(seek for seek in seeks if seek <= min(seeks) * margin)
    allowed = max(settle * margin, settle + conservatism / 360 * probe.period)

    def jumps(step: int) -> bool:
        return any(probe.seek(at, step, length) > settle * margin + 1.5 * sector for at in sources)

    def misses(step: int) -> bool:
        return not all(probe.catches(at, step, length, allowed) for at in sources)

    depths = (bisect_left(farthest, True, key=test) for test in (jumps, misses))
    return Extracted(probe.period, zones, settle, *depths)


class _Probe:
    def __init__(self, timer: Timer, blocks: int, block_size: int) -> None:
        self._timer, self._blocks, self._block_size = timer, blocks, block_size
        samples = [self._once(1, 0) for _ in range(400)]
        self._step_back = fmean(samples)
        """A revolution less one sector."""
        noise = pstdev(samples) / self._step_back if self._step_back > 0 else 0
        if noise > _MOST_NOISE:
            raise ArgumentError(f"the timings vary by {noise:.0%}, which hides the mechanics")
        self._repeats = max(1, math.ceil((noise / _PRECISION) ** 2))
        self.error = noise / math.sqrt(self._repeats) if noise > 1e-6 else 0
        self.period = self._step_back / (1 - 1 / self._track_length(0, self._step_back))

    def _once(self, first: int, second: int) -> float:
        """The time from the end of one read to the end of the next."""
        size = np.array([self._block_size])
        for lbn in ((first + self._blocks // 2) % self._blocks, first):
            self._timer(lbn * size, size)
        return self._timer(second * size, size)

    def _between(self, first: int, second: int) -> float:
        return fmean(self._once(first, second) for _ in range(self._repeats))

    def _track_length(self, lbn: int, step_back: float) -> int:
        """Of the track that starts here. A block that lies n back comes round n sectors early."""
        back = 2
        while (later := self._between(lbn + back, lbn)) > 0.7 * step_back:
            if lbn + (back := back * 3 // 2) >= self._blocks:
                raise ArgumentError("the device shows no sign of rotating")
        guess = round(1 + step_back * (back - 1) / (step_back - later))
        if not self.error:
            return guess
        reach = math.ceil(guess * self.error * 4 * _SURE)
        for length in sorted(range(guess - reach, guess + reach + 1), key=lambda n: abs(n - guess)):
            if self._starts_a_track(lbn + length):
                return length
        raise ArgumentError(f"the noise hides the end of the track that starts at block {lbn:,}")

    def _starts_a_track(self, lbn: int) -> bool:
        """If so, the block before it comes round early by the skew, or a revolution after that."""
        if lbn >= self._blocks:
            return lbn == self._blocks
        change = abs(self._between(lbn, lbn - 1) / self._step_back - 1)
        return change > 2 * _SURE * self.error + 0.02

    def zone_from(self, first: int) -> Zone:
        length = self._track_length(first, self._between(first + 1, first))

        def is_past(lbn: int) -> bool:
            if self.error:
                return not (self._starts_a_track(lbn) and self._starts_a_track(lbn + length))
            return round(self.period / (self.period - self._once(lbn + 1, lbn))) != length

        starts = range(first, self._blocks - 1, length)
        return Zone(first, bisect_left(starts, True, 1, key=is_past), length)

    def _soonest(self, source: int, step: int, length: int) -> tuple[int, float]:
        """The sector of a track that can be reached first, and the time until it is read."""
        low, sector = source + step * length, self.period / length
        first = self._once(source, low)

        def is_missed(earlier: int) -> bool:
            expected = first - earlier * sector
            return self._once(source, low + -earlier % length) > expected + self.period / 2

        soonest = (1 - bisect_left(range(length), True, key=is_missed)) % length
        return soonest, self._between(source, low + soonest)

    def seek(self, source: int, step: int, length: int) -> float:
        """The least time to any block of a track, less the time to read it."""
        return self._soonest(source, step, length)[1] - self.period / length

    def catches(self, source: int, step: int, length: int, allowed: float) -> bool:
        """Whether the block of a track that arrives `allowed` seconds on is read at once."""
        (soonest, taken), sector = self._soonest(source, step, length), self.period / length
        ahead = math.ceil((allowed + sector - taken) / sector - 1e-3)
        target = source + step * length + (soonest + ahead) % length
        return self._once(source, target) < allowed + self.period / 2
