"""What to call the numbers in visibility records."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from elfs.base.access import Shown
from elfs.errors import ArgumentError
from elfs.support.ndarrays import Array
from filetypes.interferometry.baselines import first_antenna, second_antenna
from filetypes.interferometry.keys.names import STOKES_NAMES
from filetypes.interferometry.observation.description import Observation
from filetypes.interferometry.observation.sky import calendar_time


class Naming:
    """What has no name goes by its number."""

    def __init__(self, header: Mapping[str, Any], observations: Sequence[Observation]) -> None:
        self.header, self.scale = header, str(header.get("time_scale", "utc")).upper()
        self._antennas, self._sources = (
            {row.get("number"): str(row.get("name", "")) for row in header.get(kind, [])[::-1]}
            for kind in ("antennas", "sources")
        )
        setups = (one for own in observations[::-1] for one in own.setups)
        self._windows = {one.number: one.windows[0].name for one in setups}
        self.by_field: dict[str, Callable[[Any], str]] = {
            "baseline": self.baseline,
            "ant1": self.antenna,
            "ant2": self.antenna,
            "pol": self.pol,
            "source": self.source,
            "spw": self.window,
        }

    @property
    def has_dates(self) -> bool:
        """Whether the header says from which day times count, and that is in a calendar."""
        return "-" in self.time(0.0)

    def for_people(self, units: Mapping[str, str]) -> dict[str, Shown | None]:
        """The fields that a table should show first, and how if not as they are."""

        def named(field: str) -> Shown:
            return lambda values: (field, list(map(self.by_field[field], values.tolist())))

        def rounded(field: str) -> Shown:
            return lambda values: (f"{field} ({units[field]})", [f"{one:.2f}" for one in values])

        first: dict[str, Shown | None] = {"time": self._times if self.has_dates else None}
        first |= {field: named(field) for field in ("baseline", "pol")}
        first |= {"vis": None, "weight": None, "source": named("source"), "spw": None}
        first |= {one: rounded(one) for one in "uvw"}
        return first | {field: named(field) for field in ("ant1", "ant2")}

    def _times(self, days: Array) -> tuple[str, list[str]]:
        """A date that all have goes in the title."""
        times = list(map(self.time, days.tolist()))
        if len(dates := {one[:11] for one in times}) == 1 and " " in times[0]:
            return f"{dates.pop()}{self.scale}", [one[11:] for one in times]
        return f"time ({self.scale})", times

    def antenna(self, number: int) -> str:
        """Such as "ea03"."""
        return self._antennas.get(number) or str(number)

    def baseline(self, number: int) -> str:
        """Such as "ea03-ea09"."""
        ends = (int(end(np.array([number]))[0]) for end in (first_antenna, second_antenna))
        return "-".join(map(self.antenna, ends))

    def source(self, number: int) -> str:
        """Such as "3C286"."""
        return self._sources.get(number) or str(number)

    def window(self, number: int) -> str:
        """That of a setup's first spectral window, if it has one."""
        name = self._windows.get(number, "")
        return str(number) if name.lower() in ("", "none") else name

    def pol(self, code: int) -> str:
        """Such as "RR"."""
        return STOKES_NAMES.get(code, str(code))

    def time(self, days: float) -> str:
        """The date and the time to a tenth of a second; or else the days."""
        with suppress(ArgumentError, KeyError):
            moment = calendar_time(self.header["reference_jd"], float(days))
            return (moment + datetime.timedelta(seconds=0.05)).isoformat(" ", "milliseconds")[:-2]
        return f"{days:.6f}"
