"""Keys that take dates, times of day and Modified Julian Dates."""

import datetime
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from elfs.errors import ArgumentError
from elfs.selecting.keys import Key, Pairs
from elfs.selecting.units import measured, number_and_unit
from elfs.support.ndarrays import DType
from filetypes.interferometry.keys.names import Header
from filetypes.interferometry.observation.sky import MJD_ZERO, SECOND, calendar_time

SECONDS = {"s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_CASA_DATE = re.compile(r"(\d{4})/(\d\d)/(\d\d)(/|$)")
_CLOCK = re.compile(r"\s*([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d(?:\.(\d*))?))?\s*")
_MJD = re.compile(r"\s*(?:mjd\s*(\d+\.?\d*)|(\d+\.?\d*)\s*mjd)\s*", re.IGNORECASE)
_DAY = datetime.timedelta(days=1)
_SAME_INSTANT = 0.006 * SECOND  # A float32 fraction of a day is only good to about 5 ms.
_LEAST_MJD = 30_000  # That is 1941.


class TimeKey(Key):
    """Days since the reference midnight, a calendar time, or a time of day."""

    def __init__(
        self, dtype: DType, header: Header, span: Callable[[], tuple[float, float]]
    ) -> None:
        """`span` finds the file's first and last time."""
        super().__init__("time", dtype)
        self._header, self._span = header, span

    def bound(self, value: Any) -> Any:
        if isinstance(value, str) and (mjd := _MJD.fullmatch(value)):
            return self._from_mjd(float(mjd[1] or mjd[2]))
        if isinstance(value, str) and (number_and_unit(value) or "  ")[1].lower() in SECONDS:
            return measured(value, "s", SECONDS) / 86400
        if _is_calendar(value):
            return self._from_calendar(value)
        if isinstance(value, int | float) and 2.4e6 < value < 2.5e6 and self._has_dates():
            raise ArgumentError(
                f"{value} looks like a Julian date, but times are days since "
                f"{self._reference()}; subtract f.header['reference_jd']"
            )
        return value

    def point(self, value: Any) -> Pairs:
        if clock := _clock(value):
            return self._daily(clock[0] - clock[1], clock[0] + clock[2], (True, False))
        if not _is_calendar(value):
            return super().point(value)
        is_whole_mjd = isinstance(value, str) and _MJD.fullmatch(value) and "." not in value
        days = self.bound(value)
        if (
            is_whole_mjd
            or type(value) is datetime.date
            or (isinstance(value, str) and _DATE.fullmatch(_iso(value)))
        ):
            return self.between(days, days + 1, (True, False))
        return self.between(days - _SAME_INSTANT, days + _SAME_INSTANT)

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        """Two times of day hold on every day. One takes its day from the other end."""
        first, last = _clock(low), _clock(high)
        if first and last:
            return self._daily(first[0], last[0] + (last[0] < first[0]), closed)
        if not (clock := first or last):
            return super().between(low, high, closed)
        if (other := high if first else low) is None:
            day = round(sum(self._span()) / 2 - clock[0])  # The nearest to the observation.
        elif _is_calendar(other):
            day = (math.floor if first else math.ceil)(self.bound(other) - clock[0])
        else:
            raise ArgumentError(f"one end is a time of day, so the other cannot be {other!r} days")
        low, high = (day + clock[0], high) if first else (low, day + clock[0])
        return super().between(low, high, closed)

    def doubt(self, *given: Any) -> str | None:
        numbers = [one for one in given if isinstance(one, int | float)]
        if (large := [one for one in numbers if _LEAST_MJD < one < 1e5]) and self._has_dates():
            return (
                f"{large[0]} is taken for days since the file's reference day; "
                "for a Modified Julian Date, use the key 'mjd'"
            )
        return super().doubt(*given)

    def doubt_of_text(self, text: str) -> str | None:
        if text.count(":") != 1 or not _clock(text):
            return None
        first, last = map(int, text.split(":"))
        return (
            f"time={text} is taken for days {first} to {last}; for a time of day write {text}:00, "
            f"and for a range of them such as {text}..{(first + 1) % 24:02}:{last:02}"
        )

    def _daily(self, first: float, last: float, closed: tuple[bool, bool]) -> Pairs:
        start, stop = self._span()
        days = range(math.floor(start) - 1, math.floor(stop) + 2)
        return [pair for day in days for pair in self.between(day + first, day + last, closed)]

    def _has_dates(self) -> bool:
        return "reference_jd" in self._header()

    def _reference(self) -> float:
        if not self._has_dates():
            raise ArgumentError("calendar times need a 'reference_jd' in the file's header")
        return float(self._header()["reference_jd"])

    def _from_mjd(self, mjd: float) -> float:
        return mjd - (self._reference() - MJD_ZERO)

    def _from_calendar(self, value: Any) -> float:
        if np.ndim(value):
            raise ArgumentError("an end of a range is one time, not several")
        reference, scale = self._reference(), self._header().get("time_scale", "utc")
        if isinstance(value, np.datetime64):
            value = str(value.astype("M8[us]"))
        if isinstance(value, str):
            try:
                value = datetime.datetime.fromisoformat(_iso(value))
            except ValueError:
                raise ArgumentError(
                    f"{value!r} is not a time; give days as a number, a time of day such as "
                    "'03:15:00', or a date such as '2017-04-11T03:15:00'"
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
        return float((value - calendar_time(reference, 0)) / _DAY)


class MJDKey(Key):
    """Modified Julian Dates, in the file's time scale. A selection holds them as `time` does."""

    def __init__(self, time: Key) -> None:
        super().__init__("mjd", time.dtype)
        self._time = time

    def bound(self, value: Any) -> Any:
        if not isinstance(value, int | float | np.number) or not math.isfinite(value):
            return value
        return self._time.bound("MJD 0") + float(value)

    def point(self, value: Any) -> Pairs:
        if isinstance(value, int | np.integer):
            return self.between(value, value + 1, (True, False))
        return [(low - _SAME_INSTANT, high + _SAME_INSTANT) for low, high in super().point(value)]


def _is_calendar(value: Any) -> bool:
    return isinstance(value, str | datetime.date | np.datetime64) or hasattr(value, "jd1")


def _iso(text: str) -> str:
    return _CASA_DATE.sub(lambda m: f"{m[1]}-{m[2]}-{m[3]}{'T' * bool(m[4])}", text.strip())


def _clock(value: Any) -> tuple[float, float, float] | None:
    """A time of day in days, and how far before and after that an instant may be to match it."""
    text = value.isoformat() if isinstance(value, datetime.time) else value
    if not isinstance(text, str) or not (match := _CLOCK.fullmatch(text)):
        return None
    days = (int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3] or 0)) / 86400
    half = max(_SAME_INSTANT, 0.5 * SECOND * 0.1 ** len(match[4] or ""))
    return (days, half, half) if match[3] else (days, _SAME_INSTANT, 60 * SECOND - _SAME_INSTANT)
