"""How a drive serves requests. It sees addresses alone, and counts time in revolutions.

A batch is issued at once, and the next only when it is done. Commands reach the drive one after
another, as its queue has room, and it takes whichever it can begin soonest. A request that
continues the one before streams on, as if the two were one.

A drive that reads ahead keeps what it last read of the track that it is on. It reads further ahead
after a second request to that track, as a lone one is little sign that more will follow.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from elfs.support.ndarrays import Array

SLACK = 1e-7  # Far less than a sector, and more than rounding.


class Place(NamedTuple):
    """Where some blocks are."""

    track: Array
    sector: Array
    track_length: Array
    phase: Array
    """When each would be read, streaming from block 0. Its fraction is the angle."""


class Drive(NamedTuple):
    """What the firmware knows of a `Disk`, whose own fields say more."""

    place: Callable[[Any], Place]
    seek_curve: Sequence[float]
    surfaces: int
    command_time: float
    queue_depth: int
    read_ahead: int
    least_read_ahead: int
    reads_on_arrival: bool


class _Request(NamedTuple):
    first: int
    track: int
    cylinder: int
    phase: float
    duration: float
    last: int
    last_track: int
    last_sector: int
    track_length: int
    """That of the last track."""


_Waiting = tuple[int, float, _Request]
"""A request in the queue, after its cylinder and the time at which its command is decoded."""


def wait(ahead: Any) -> Any:
    """The revolutions until something that is so far ahead next reaches the head."""
    return (ahead + SLACK) % 1 - SLACK


class Firmware:
    """Serves batches without pause, starting from the end of block 0."""

    def __init__(self, drive: Drive) -> None:
        self._drive, self._track, self._following = drive, 0, 1
        self._now = self._reads_until = 1 / int(drive.place(0).track_length)
        self._buffered, self._lag = range(0), 0.0
        """A buffered block passed the head at its phase plus `_lag`."""

    def serve(self, firsts: Array, lasts: Array) -> float:
        """The revolutions taken to read these runs of blocks."""
        # Whole revolutions are dropped, so that rounding does not grow with the drive's age.
        turns = math.floor(self._now)
        self._now, self._lag = self._now - turns, self._lag - turns
        self._reads_until -= turns
        began, decoded, drive = self._now, self._now, self._drive
        coming = self._requests(firsts, lasts)
        queue: list[_Waiting] = []
        while True:
            for request in islice(coming, drive.queue_depth - len(queue)):
                decoded = (decoded if decoded > self._now else self._now) + drive.command_time
                queue.append((request.cylinder, decoded, request))
            if not queue:
                return self._now - began
            queue.remove(chosen := self._soonest(queue) if len(queue) > 1 else queue[0])
            self._read(chosen[1], chosen[2])

    def _requests(self, firsts: Array, lasts: Array) -> Iterator[_Request]:
        is_apart = firsts[1:] != lasts[:-1] + 1
        firsts, lasts = firsts[np.append(True, is_apart)], lasts[np.append(is_apart, True)]
        start, end = self._drive.place(firsts), self._drive.place(lasts)
        duration = end.phase + 1 / end.track_length - start.phase
        columns = [firsts, start.track, start.track // self._drive.surfaces, start.phase, duration]
        columns += [lasts, end.track, end.sector, end.track_length]
        return map(_Request, *(column.tolist() for column in columns))

    def _soonest(self, queue: Sequence[_Waiting]) -> _Waiting:
        """Shortest positioning time first. This is the inner loop, so the usual case is inlined."""
        now, curve, least, best = self._now, self._drive.seek_curve, math.inf, queue[0]
        own_track, own_cylinder = self._track, self._track // self._drive.surfaces
        following = self._following
        for waiting in queue:
            distance = waiting[0] - own_cylinder
            seek = curve[distance if distance > 0 else -distance]
            if seek >= least and not 0 <= distance <= 1:  # Only those may need no seek.
                continue
            _, decoded, request = waiting
            if 0 <= distance <= 1 and (request.track == own_track or request.first == following):
                delay = max(self._start(decoded, request)) - now
            else:
                delay = seek if now + seek > decoded else decoded - now
                delay += (request.phase - now - delay + SLACK) % 1 - SLACK
            if delay < least:
                least, best = delay - SLACK, waiting  # In a tie, the earlier request wins.
        return best

    def _start(self, decoded: float, request: _Request) -> tuple[float, float]:
        """When its first block passes the head, which for a buffered one may be past; and when
        the drive is ready to read it.
        """
        if request.first == self._following:
            ready = self._now
        elif request.first in self._buffered and (
            request.last in self._buffered or decoded <= self._reads_until
        ):
            return request.phase + self._lag, max(decoded, self._now)
        elif request.track == self._track:
            ready = max(decoded, self._now)
        else:
            distance = abs(request.cylinder - self._track // self._drive.surfaces)
            ready = max(decoded, self._now + self._drive.seek_curve[distance])
        return ready + wait(request.phase - ready), ready

    def _read(self, decoded: float, request: _Request) -> None:
        drive, (start, ready) = self._drive, self._start(decoded, request)
        end = start + request.duration
        is_buffered = request.first in self._buffered and request.last in self._buffered
        if drive.reads_on_arrival and request.track == request.last_track and end > ready + 1:
            end, self._now = end - 1, ready + 1  # It met the middle, and read the tail first.
        else:
            self._now = max(end, ready)
        self._following = request.last + 1 if self._now == end else -1
        if drive.read_ahead and not is_buffered:
            left = request.track_length - 1 - request.last_sector
            is_lone = request.track != self._track
            ahead = min(drive.least_read_ahead if is_lone else drive.read_ahead, left)
            low = max(request.first, request.last - request.last_sector)
            self._buffered = range(low, request.last + 1 + ahead)
            self._lag = end - request.duration - request.phase
            self._reads_until = end + ahead / request.track_length
        self._track = request.last_track
