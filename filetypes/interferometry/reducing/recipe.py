"""What a window has been asked to make of its visibilities."""

import datetime
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import attrs
import numpy as np

from elfs.errors import ArgumentError
from elfs.selecting.units import measured
from filetypes.interferometry.keys.names import STOKES, STOKES_NAMES
from filetypes.interferometry.keys.times import SECONDS

ALL_CHANNELS = 1 << 40

Origins = Mapping[tuple[int, ...], tuple[float, float]]
"""For each scan that a window has records of, the time of its first and its last."""


@attrs.frozen
class Recipe:
    """Stokes parameters are formed first, whatever the order of the calls."""

    seconds: float | None = None
    """Infinite for whole scans."""
    channels: int = 1
    stokes: tuple[int, ...] = ()
    origins: Origins | None = attrs.field(default=None, hash=False)
    """Those of a whole window, where this is for a piece of it."""

    @property
    def is_grouped(self) -> bool:
        """Whether several records make one."""
        return self.seconds is not None or bool(self.stokes)

    def averaging(self, time: Any, channels: Any) -> Self:
        """With the arguments of `QueryWindow.average`."""
        return attrs.evolve(self, seconds=_seconds(time), channels=_channels(channels))

    def forming(self, *parameters: Any) -> Self:
        """With those of `QueryWindow.stokes`."""
        given = [
            one for own in parameters for one in (own if isinstance(own, list | tuple) else [own])
        ]
        letters = "".join(str(one) for one in given if one is not None).upper().replace(",", "")
        if not set(letters) <= set("IQUV"):
            raise ArgumentError(f"the Stokes parameters are I, Q, U and V, not {given!r}")
        return attrs.evolve(self, stokes=tuple(sorted({STOKES[letter] for letter in letters})))

    def __bool__(self) -> bool:
        return self.is_grouped or self.channels > 1

    def __str__(self) -> str:
        over = []
        if self.seconds is not None:
            over.append("each scan" if self.seconds == math.inf else f"{self.seconds:g} s")
        if self.channels > 1:
            over.append(f"{'all' if self.channels == ALL_CHANNELS else self.channels} channels")
        steps = [f"in Stokes {''.join(map(STOKES_NAMES.__getitem__, self.stokes))}"] * bool(
            self.stokes
        )
        return " and ".join(steps + [f"averaged over {' and '.join(over)}"] * bool(over))


def _seconds(time: Any) -> float | None:
    if time is None:
        return None
    if isinstance(time, str) and time.strip().lower() == "scan":
        return math.inf
    with suppress(TypeError, ValueError):
        if isinstance(time, datetime.timedelta | np.timedelta64):
            time = np.timedelta64(time) / np.timedelta64(1, "s")
        if not isinstance(time, bool) and (seconds := float(measured(time, "s", SECONDS))) >= 1e-6:
            return seconds
    raise ArgumentError(f"time must be seconds, such as 30 or '2min', or 'scan', not {time!r}")


def _channels(channels: Any) -> int:
    if channels is None or (isinstance(channels, str) and channels.strip().lower() == "all"):
        return 1 if channels is None else ALL_CHANNELS
    if isinstance(channels, bool) or not isinstance(channels, int | np.integer) or channels < 1:
        raise ArgumentError(f"channels must be a whole number from 1, or 'all', not {channels!r}")
    return min(int(channels), ALL_CHANNELS)
