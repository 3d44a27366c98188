"""The mechanics of a rotating disk. Inside this module, time is in revolutions."""

import math
from typing import Any

import attrs
import numpy as np

from elfs.errors import ArgumentError
from elfs.geometry.base import Geometry, Timer, Zone, at_least
from elfs.geometry.firmware import SLACK, Drive, Firmware, Place
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, starts_of


def _zone_table(zones: Any) -> tuple[tuple[int, int], ...]:
    try:
        table = tuple((int(cylinders), int(sectors)) for cylinders, sectors in zones)
    except (TypeError, ValueError):
        table = ()
    if not table or min(map(min, table)) < 1 or sum(row[0] for row in table) > 1 << 22:
        raise ArgumentError("zones must list each zone's cylinders and the sectors in its tracks")
    return table


def _true_or_false(instance: Any, attribute: Any, value: Any) -> None:
    if not isinstance(value, bool):
        raise ArgumentError(f"{attribute.name} must be true or false, not {value!r}")


@attrs.frozen(kw_only=True, slots=False)
class Disk(Geometry):
    """Times are in seconds, angles in degrees and distances in cylinders.

    A seek takes `settle_time` up to `settle_cylinders`. It then jumps to a square-root curve, which
    passes through `short_seek` and reaches `average_seek` at a third of the stroke, and from there
    rises linearly to `full_seek`.
    """

    zones: tuple[tuple[int, int], ...] = attrs.field(converter=_zone_table)
    """From the outside in: cylinders, and sectors in a track."""

    rpm: float = attrs.field(validator=at_least(1))
    surfaces: int = attrs.field(validator=at_least(1, whole=True))
    track_skew: float = attrs.field(validator=at_least(0))
    cylinder_skew: float = attrs.field(validator=at_least(0))
    settle_time: float = attrs.field(validator=at_least(0))
    settle_cylinders: int = attrs.field(validator=at_least(1, whole=True))
    short_seek: float = attrs.field(validator=at_least(0))
    short_seek_cylinders: int = attrs.field(validator=at_least(1, whole=True))
    average_seek: float = attrs.field(validator=at_least(0))
    full_seek: float = attrs.field(validator=at_least(0))
    command_time: float = attrs.field(default=0, validator=at_least(0))
    """From room in the queue until the next command can be served. A seek overlaps it."""

    conservatism: float = attrs.field(default=0, validator=at_least(0))
    most_depth: int = attrs.field(default=1 << 20, validator=at_least(1, whole=True))
    block_size: int = attrs.field(default=512, validator=at_least(1, whole=True))
    queue_depth: int = attrs.field(default=1, validator=at_least(1, whole=True))
    """How many waiting requests the scheduler chooses among. With 1, they come one at a time."""

    read_ahead: int = attrs.field(default=0, validator=at_least(0, whole=True))
    """The sectors buffered past a request that follows another on its track. 0 means no buffer."""

    least_read_ahead: int = attrs.field(default=0, validator=at_least(0, whole=True))
    """The sectors buffered past any other request."""

    reads_on_arrival: bool = attrs.field(default=False, validator=_true_or_false)
    """Whether a request within one track is read in the order in which its sectors come round."""

    latency: float = attrs.field(init=False)
    bandwidth: float = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        if not self.settle_time <= self.short_seek <= self.average_seek <= self.full_seek:
            raise ArgumentError("the settle time and the short, average and full seeks must ascend")
        if 3 * self.short_seek_cylinders >= self.cylinders:
            raise ArgumentError("short_seek_cylinders must be under a third of all the cylinders")
        if self.least_read_ahead > self.read_ahead:
            raise ArgumentError("least_read_ahead must not exceed read_ahead")
        object.__setattr__(self, "latency", self.average_seek + self.period / 2)
        object.__setattr__(self, "bandwidth", self.zones[0][1] * self.block_size / self.period)

    @property
    def period(self) -> float:
        """The seconds in a revolution."""
        return 60 / self.rpm

    @property
    def _served_at_once(self) -> int:
        return 1  # A longer queue gives the one head more choice, not company.

    @property
    def cylinders(self) -> int:
        """How many there are in all."""
        return sum(cylinders for cylinders, _ in self.zones)

    @cached_property
    def seek_curve(self) -> Array:
        """The revolutions taken to reach another track, for each distance in cylinders."""
        distance, third = np.arange(self.cylinders), self.cylinders / 3
        near = math.sqrt(self.short_seek_cylinders)
        share = (np.sqrt(distance) - near) / (math.sqrt(third) - near)
        curved = self.short_seek + share * (self.average_seek - self.short_seek)
        straight = np.interp(distance, [third, 3 * third], [self.average_seek, self.full_seek])
        seconds = np.where(distance < third, curved, straight).clip(self.settle_time)
        seconds[: self.settle_cylinders + 1] = self.settle_time
        return np.asarray(seconds / self.period)

    @property
    def _allowance(self) -> float:
        return self.settle_time / self.period + self.conservatism / 360

    @cached_property
    def depth(self) -> int:
        reach = int(self.seek_curve.searchsorted(self._allowance + SLACK)) - 1
        return min(self.most_depth, reach * self.surfaces)

    def get_zones(self) -> list[Zone]:
        cylinders, lengths = np.array(self.zones).T
        tracks = cylinders * self.surfaces
        rows = np.stack([starts_of(tracks * lengths), tracks, lengths], 1)
        return [Zone(*row) for row in rows.tolist()]

    @cached_property
    def _tables(self) -> tuple[Array, ...]:
        firsts, tracks, lengths = np.array(self.get_zones()).T
        skews = [
            np.ceil(degrees / 360 * lengths - SLACK) / lengths
            for degrees in (self.track_skew, self.cylinder_skew)
        ]
        spans = tracks * (1 + skews[0]) + tracks // self.surfaces * (skews[1] - skews[0])
        ends = firsts + tracks * lengths
        return ends, firsts, starts_of(tracks), lengths, spans.cumsum() - spans, *skews

    def place(self, lbn: Any) -> Place:
        """The physical position of blocks."""
        ends, *tables = self._tables
        zone = ends.searchsorted(lbn, "right")
        if np.any(zone == len(ends)) or np.any(np.less(lbn, 0)):
            raise ArgumentError(f"the disk has only the blocks 0 to {ends[-1] - 1:,}")
        first, first_track, length, phase, by_track, by_cylinder = (one[zone] for one in tables)
        track, sector = np.divmod(lbn - first, length)
        skew = track * by_track + track // self.surfaces * (by_cylinder - by_track)
        return Place(first_track + track, sector, length, phase + track + skew + sector / length)

    def get_track_boundaries(self, lbn: Any) -> tuple[Any, Any]:
        place = self.place(lbn)
        return lbn - place.sector, lbn - place.sector + place.track_length - 1

    def adjacency_angle(self, track_length: Any) -> Any:
        """W, in revolutions: a block's own sector, and the time to settle in whole sectors."""
        return (1 + np.ceil(self._allowance * track_length - SLACK)) / track_length

    def get_adjacent(self, lbn: Any, step: int) -> Any:
        if not 1 <= step <= self.depth:
            raise ArgumentError(f"the step must be from 1 to the depth, {self.depth}, not {step}")
        start = self.place(lbn)
        low, high = self.get_track_boundaries(lbn + step * start.track_length)
        ahead = start.phase + self.adjacency_angle(start.track_length) - self.place(low).phase
        length = high - low + 1
        return low + np.ceil(ahead % 1 * length - 1e-3).astype(np.int64) % length

    @cached_property
    def _drive(self) -> Drive:
        return Drive(
            place=self.place,
            seek_curve=self.seek_curve.tolist(),
            surfaces=self.surfaces,
            command_time=self.command_time / self.period,
            queue_depth=self.queue_depth,
            read_ahead=self.read_ahead,
            least_read_ahead=self.least_read_ahead,
            reads_on_arrival=self.reads_on_arrival,
        )

    def timer(self) -> Timer:
        firmware = Firmware(self._drive)

        def seconds(offsets: Array, lengths: Array) -> float:
            offsets, lengths = offsets[lengths > 0], lengths[lengths > 0]
            blocks = offsets // self.block_size, (offsets + lengths - 1) // self.block_size
            return firmware.serve(*blocks) * self.period if len(offsets) else 0.0

        return seconds
