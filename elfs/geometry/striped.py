"""Several like devices as one range of addresses."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from elfs.errors import ArgumentError
from elfs.geometry.base import Geometry, Timer, Zone, at_least
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, running_total, starts_of


class Stripes:
    """Each member in turn holds a unit of the first size, then of the next. The last repeats."""

    def __init__(self, members: int, sizes: Sequence[int]) -> None:
        self.members, self.sizes = members, np.array(sizes, np.int64)
        self._starts = starts_of(self.sizes)

    def locate(self, offsets: Any) -> tuple[Array, Array, Array]:
        """For each offset, its member, its offset there, and the bytes left in its unit."""
        row = self._starts.searchsorted(offsets // self.members, "right") - 1
        start, size = self._starts[row], self.sizes[row]
        unit, within = np.divmod(offsets - start * self.members, size)
        return unit % self.members, start + unit // self.members * size + within, size - within

    def share_of(self, member: int, size: int) -> int:
        """How many of a volume's first `size` bytes a member holds."""
        holder, offset, left = map(int, self.locate(size))
        if member == holder:
            return offset
        unit = int(self.sizes[self._starts.searchsorted(offset, "right") - 1])
        return offset + left - unit * (member > holder)

    def split(self, ranges: Array) -> list[Array]:
        """Rows of (offset, place, length) as such rows for each member, in their order."""
        ranges = np.column_stack([ranges, np.arange(len(ranges))])
        pieces = [np.empty((0, 5), np.int64)]
        while len(ranges := ranges[ranges[:, 2] > 0]):
            member, offset, left = self.locate(ranges[:, 0])
            taken = np.minimum(left, ranges[:, 2])
            pieces.append(np.stack([offset, ranges[:, 1], taken, ranges[:, 3], member], 1))
            ranges += taken[:, None] * [1, 1, -1, 0]
        rows = np.concatenate(pieces)
        rows = rows[rows[:, 3].argsort(kind="stable")]
        return [rows[rows[:, 4] == member, :3] for member in range(self.members)]


def _loaded(name: Any) -> Geometry:
    return Geometry.load(name)


@attrs.frozen(kw_only=True, slots=False)
class Striped(Geometry):
    """A logical volume. Disks are striped by whole tracks, so adjacency holds within each unit."""

    member: Geometry = attrs.field(converter=_loaded)
    members: int = attrs.field(validator=at_least(1, whole=True))
    unit_bytes: int = attrs.field(default=1 << 20, validator=at_least(512, whole=True))
    unit_tracks: int = attrs.field(default=2048, validator=at_least(1, whole=True))

    block_size: int = attrs.field(init=False)
    latency: float = attrs.field(init=False)
    bandwidth: float = attrs.field(init=False)
    queue_depth: int = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        for name in ("block_size", "latency", "bandwidth", "queue_depth"):
            scale = self.members if name in ("bandwidth", "queue_depth") else 1
            object.__setattr__(self, name, getattr(self.member, name) * scale)

    @property
    def _served_at_once(self) -> int:
        return self.members if self.member.depth else self.queue_depth

    @cached_property
    def _units(self) -> list[tuple[int, int]]:
        return [
            (min(self.unit_tracks, zone.tracks - first), zone.track_length)
            for zone in self.member.get_zones()
            for first in range(0, zone.tracks, self.unit_tracks)
        ]

    @cached_property
    def stripes(self) -> Stripes:
        """Which member holds which bytes."""
        sizes = [tracks * length * self.block_size for tracks, length in self._units]
        return Stripes(self.members, sizes or [self.unit_bytes])

    @property
    def depth(self) -> int:
        return min(self.member.depth, self.unit_tracks - 1)

    def get_zones(self) -> list[Zone]:
        units = [unit for unit in self._units for _ in range(self.members)]
        firsts = running_total(np.array([tracks * length for tracks, length in units], np.int64))
        return [Zone(first, *unit) for first, unit in zip(firsts.tolist(), units, strict=False)]

    def get_track_boundaries(self, lbn: Any) -> tuple[Any, Any]:
        own = self.stripes.locate(lbn * self.block_size)[1] // self.block_size
        low, high = self.member.get_track_boundaries(own)
        return lbn + low - own, lbn + high - own

    def get_adjacent(self, lbn: Any, step: int) -> Any:
        _, own, left = (
            one // self.block_size for one in self.stripes.locate(lbn * self.block_size)
        )
        distance = self.member.get_adjacent(own, step) - own
        if np.any(distance >= left):
            raise ArgumentError(f"{step} tracks on lies past the end of the stripe unit")
        return lbn + distance

    def timer(self) -> Timer:
        timers = [self.member.timer() for _ in range(self.members)]

        def slowest(offsets: Array, lengths: Array) -> float:
            shares = self.stripes.split(np.stack([offsets, offsets, lengths], 1))
            return max(one(s[:, 0], s[:, 2]) for one, s in zip(timers, shares, strict=True))

        return slowest
