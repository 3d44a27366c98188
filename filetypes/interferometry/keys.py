"""Keys that take what astronomers write: dates, names of antennas and sources, "RR"."""

import datetime
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.selecting.keys import Key, Pairs, suggest
from elfs.support.forks import cached_property
from elfs.support.ndarrays import Array, DType
from filetypes.interferometry.baselines import HIGHEST_ANTENNA, encode_pair
from filetypes.interferometry.observation.sky import calendar_time

Header = Callable[[], Mapping[str, Any]]
"""Fetches the file's header, which most queries never need."""

STOKES = {"I": 1, "Q": 2, "U": 3, "V": 4}
STOKES |= {"RR": -1, "LL": -2, "RL": -3, "LR": -4, "XX": -5, "YY": -6, "XY": -7, "YX": -8}
STOKES |= {"VV": -5, "HH": -6, "VH": -7, "HV": -8}

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DAY = datetime.timedelta(days=1)
_SAME_INSTANT = 0.006 / 86400  # A float32 fraction of a day is only good to about 5 ms.


class TimeKey(Key):
    """Days since the reference midnight, or a calendar time."""

    def __init__(self, dtype: DType, header: Header) -> None:
        super().__init__("time", dtype)
        self._header = header

    def bound(self, value: Any) -> Any:
        if not _is_calendar(value):
            if (
                isinstance(value, int | float)
                and 2.4e6 < value < 2.5e6
                and "reference_jd" in self._header()
            ):
                raise ArgumentError(
                    f"{value} looks like a Julian date, but times are days since "
                    f"{self._header()['reference_jd']}; subtract f.header['reference_jd']"
                )
            return value
        if np.ndim(value):
            raise ArgumentError("an end of a range is one time, not several")
        if "reference_jd" not in self._header():
            raise ArgumentError("calendar times need a 'reference_jd' in the file's header")
        reference, scale = self._header()["reference_jd"], self._header().get("time_scale", "utc")
        if isinstance(value, np.datetime64):
            value = str(value.astype("M8[us]"))
        if isinstance(value, str):
            try:
                value = datetime.datetime.fromisoformat(value.strip())
            except ValueError:
                raise ArgumentError(
                    f"{value!r} is not a time; give days as a number, or a date such as "
                    "'2017-04-11T03:15:00'"
                ) from None
        if getattr(value, "tzinfo", None):
            value = value.astimezone(datetime.UTC).replace(tzinfo=None)
            if scale != "utc":
                from astropy.time import Time

                value = Time(value, scale="utc")
        if hasattr(value, "jd1"):
            value = getattr(value, scale)
            return float(value.jd1 - reference + value.jd2)
        if not isinstance(value, datetime.datetime):
            value = datetime.datetime.combine(value, datetime.time())
        return (value - calendar_time(reference, 0)) / _DAY

    def point(self, value: Any) -> Pairs:
        if not _is_calendar(value):
            return super().point(value)
        days = self.bound(value)
        if type(value) is datetime.date or (isinstance(value, str) and _DATE.fullmatch(value)):
            return self.between(days, days + 1, (True, False))
        return self.between(days - _SAME_INSTANT, days + _SAME_INSTANT)


def _is_calendar(value: Any) -> bool:
    return isinstance(value, str | datetime.date | np.datetime64) or hasattr(value, "jd1")


class FrequencyKey(Key):
    """Hertz, or an astropy Quantity."""

    def __init__(self) -> None:
        super().__init__("frequency", np.dtype(np.float64))

    def bound(self, value: Any) -> Any:
        try:
            return value.to_value("Hz") if hasattr(value, "to_value") else value
        except ValueError as error:
            raise ArgumentError(f"{value} is not a frequency") from error

    def point(self, value: Any) -> Pairs:
        """Forgives the rounding in a frequency that was computed another way."""
        return [
            (low - abs(low) * 1e-12, high + abs(high) * 1e-12) for low, high in super().point(value)
        ]


class NamedKey(Key):
    """Numbers that also have names, whose letter case does not matter."""

    def __init__(self, name: str, dtype: DType, noun: str) -> None:
        super().__init__(name, dtype)
        self._noun = noun

    def names(self) -> Mapping[str, list[int]]:
        """The numbers that go by each name."""
        return {name: [code] for name, code in STOKES.items()}

    @cached_property
    def _known(self) -> Mapping[str, list[int]]:
        return self.names()

    def numbers(self, name: str) -> list[int]:
        """The numbers that go by this name."""
        known, folded = self._known, name.strip().casefold()
        found = known.get(name) or [n for k in known if k.casefold() == folded for n in known[k]]
        if not found and folded.isdecimal():
            return [int(folded)]
        if not found:
            raise ArgumentError(f"no {self._noun} is named {name!r}; {suggest(name, known)}")
        return found

    def bound(self, value: Any) -> Any:
        return self.numbers(value)[0] if isinstance(value, str) else value

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        """Names may come in either order, since Stokes codes from RR to LR descend."""
        if isinstance(low, str) and isinstance(high, str) and self.bound(low) > self.bound(high):
            low, high, closed = high, low, (closed[1], closed[0])
        return super().between(low, high, closed)

    def point(self, value: Any) -> Pairs:
        values = self.numbers(value) if isinstance(value, str) else [value]
        return [pair for one in values for pair in self.between(one, one)]


class SourceKey(NamedKey):
    """One name may stand for several sources, which differ in their qualifier."""

    def __init__(self, dtype: DType, header: Header) -> None:
        super().__init__("source", dtype, "source")
        self._header = header

    def names(self) -> Mapping[str, list[int]]:
        return _by_name(self._header().get("sources", []))

    def parse(self, text: str) -> Any:
        is_number = any(text == str(n) for numbers in self._known.values() for n in numbers)
        return text if text in self._known and not is_number else super().parse(text)


class AntennaKey(NamedKey):
    """The file's own antenna numbers, or the names in its antenna tables."""

    def __init__(self, name: str, dtype: DType, header: Header) -> None:
        super().__init__(name, dtype, "antenna")
        self._header = header

    def names(self) -> Mapping[str, list[int]]:
        return _by_name(self._header().get("antennas", []))

    def numbers(self, name: str) -> list[int]:
        numbers = super().numbers(name)
        rows = [row for row in self._header().get("antennas", []) if row["number"] in numbers]
        if not name.strip().isdecimal() and len({row["name"].casefold() for row in rows}) > 1:
            raise ArgumentError(
                f"the number of antenna {name!r} belongs to other antennas in other subarrays; "
                "set 'subarray', and give the antenna by number"
            )
        return numbers


def _by_name(rows: list[dict[str, Any]]) -> dict[str, list[int]]:
    numbers: dict[str, list[int]] = {}
    for row in rows:
        numbers.setdefault(row["name"], []).append(row["number"])
    return numbers


class BaselineKey(Key):
    """A baseline number, or a pair of antennas in either order: `(3, 9)` or `"3-9"`."""

    def __init__(self, dtype: DType, antennas: AntennaKey, present: Callable[[], Array]) -> None:
        super().__init__("baseline", dtype)
        self._antennas = antennas
        self._present = present

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        pairs = super().between(low, high, closed)
        if pairs and 0 < pairs[0][0] <= pairs[0][1] < 256 and not (self._present()[:1] < 256).any():
            raise ArgumentError(
                f"{low} is an antenna, not a baseline; give a pair as a tuple (3, 9) or as '3-9'"
            )
        return pairs

    def is_single(self, value: Any) -> bool:
        if isinstance(value, tuple) and len(value) == 2:
            return not any(isinstance(one, tuple | list) or self._is_pair(one) for one in value)
        return super().is_single(value)

    def point(self, value: Any) -> Pairs:
        if isinstance(value, str):
            firsts, seconds = self._split(value)
        elif isinstance(value, tuple | list | np.ndarray) and np.shape(value) == (2,):
            firsts, seconds = map(self._numbers, value)
        else:
            return super().point(value)
        pairs = [
            (a, b)
            for a in firsts
            for b in seconds
            if 0 <= min(a, b) <= max(a, b) <= HIGHEST_ANTENNA
        ]
        # A number that never occurs could still fall within a slice, and cost its pages.
        present = self._present()
        numbers = {encode_pair(*order) for pair in pairs for order in (pair, pair[::-1])}
        return [(n, n) for n in numbers if n in present[present.searchsorted(n) :][:1].tolist()]

    def _is_pair(self, value: Any) -> bool:
        with suppress(ArgumentError):
            return isinstance(value, str) and bool(self._split(value))
        return False

    def _numbers(self, antenna: Any) -> list[int]:
        return [number for number, _ in self._antennas.point(antenna)]

    def _split(self, text: str) -> tuple[list[int], list[int]]:
        failure = ArgumentError(f"{text!r} is not a baseline; write two antennas, as in '3-9'")
        for at in [at for at, mark in enumerate(text) if mark == "-"]:  # Names may hold dashes.
            halves = text[:at].strip(), text[at + 1 :].strip()
            try:
                first, second = (self._numbers(int(h) if h.isdecimal() else h) for h in halves)
            except ArgumentError as error:
                failure = error
            else:
                return first, second
        raise failure
