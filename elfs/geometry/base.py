"""The adapter that file types consult, and its flat form."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import attrs
import numpy as np

from elfs.errors import ArgumentError
from elfs.support.ndarrays import Array

Timer = Callable[[Array, Array], float]
"""Given the byte offsets and lengths of a batch of requests, the modelled seconds that it takes."""

_LARGEST_UNIT = 256 << 10


class Zone(NamedTuple):
    """Consecutive tracks of one length. Positions and lengths are in blocks."""

    first: int
    tracks: int
    track_length: int


def at_least(least: float, whole: bool = False) -> Callable[[Any, Any, Any], None]:
    """A validator for a parameter."""

    def check(instance: Any, attribute: Any, value: Any) -> None:
        if not isinstance(value, int if whole else int | float) or not least <= value < math.inf:
            kind = "a whole number" if whole else "a number"
            raise ArgumentError(f"{attribute.name} must be {kind} from {least:g} up, not {value!r}")

    return check


@attrs.frozen(kw_only=True, slots=False)
class Geometry:
    """A device without tracks, in bytes and seconds. The defaults are nominal ones for an SSD.

    A subclass with tracks gives `depth`, `get_zones`, `get_track_boundaries` and `get_adjacent`.
    The last two take and return arrays of logical block numbers as well as single ones.
    """

    block_size: int = attrs.field(default=4096, validator=at_least(1, whole=True))
    latency: float = attrs.field(default=100e-6, validator=at_least(0))
    bandwidth: float = attrs.field(default=1e9, validator=at_least(1))
    queue_depth: int = attrs.field(default=8, validator=at_least(1, whole=True))
    merge_gap: int = attrs.field(default=0, validator=at_least(0, whole=True))
    """Requests this close together are issued as one, in ascending order."""

    @staticmethod
    def load(name: "str | os.PathLike[str] | Geometry") -> "Geometry":
        """A preset by its name, or the device that a TOML file describes."""
        from elfs.geometry.descriptions import load

        return name if isinstance(name, Geometry) else cast(Geometry, load(name))

    @property
    def _served_at_once(self) -> int:
        return self.queue_depth

    @property
    def page_unit(self) -> int:
        """The size of which pages are a small multiple: less than this is mostly latency."""
        worth = int(min(self.latency * self.bandwidth / self._served_at_once / 8, _LARGEST_UNIT))
        return max(self.block_size, 1 << max(0, worth.bit_length() - 1))

    @property
    def depth(self) -> int:
        """D: how many tracks hold a block that is adjacent to any given one."""
        return 0

    def get_zones(self) -> list[Zone]:
        """All the tracks, in ascending order."""
        return []

    def get_track_boundaries(self, lbn: Any) -> tuple[Any, Any]:
        """The first and the last block of a block's track."""
        raise ArgumentError("a flat geometry has no tracks")

    def get_adjacent(self, lbn: Any, step: int) -> Any:
        """The block `step` tracks on that can be read next without waiting for the disk to turn."""
        raise ArgumentError("a flat geometry has no adjacent blocks")

    def estimate(self, reads: int, size: int) -> float:
        """Modelled seconds for `reads` requests, at unknown places, of `size` bytes in all."""
        return -(-reads // self._served_at_once) * self.latency + size / self.bandwidth

    def timer(self) -> Timer:
        """Times one batch after another, remembering whatever state the device has."""
        return lambda offsets, lengths: self.estimate(len(offsets), int(lengths.sum()))

    def cost(self, offsets: Any, lengths: Any) -> float:
        """Modelled seconds for one batch of requests, issued in this order."""
        return self.timer()(*np.broadcast_arrays(np.atleast_1d(offsets), lengths))
