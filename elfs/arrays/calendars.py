"""Times as the CF conventions give them: numbers since an epoch, in one of several calendars.

NumPy has only the usual calendar. Dates of any other are kept as text, and compared as `ordinal`s.
"""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from elfs.support.extras import require
from elfs.support.ndarrays import Array

_STORED = re.compile(r"-?\d{4,}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?")
_GIVEN = re.compile(
    r"(-?\d{1,5})(?:-(\d\d?)(?:-(\d\d?)(?:[ T](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.(\d+))?)?)?)?)?)?"
)
_RANGES = range(1, 13), range(1, 32), range(24), range(60), range(60), range(10**6)


def is_date(text: Any) -> bool:
    """Whether a coordinate is one as they are stored."""
    return isinstance(text, str) and bool(_STORED.fullmatch(text))


def parts_of(date: str) -> list[int]:
    """From the year down to the microsecond. Those that it leaves out are the least."""
    if not (found := _GIVEN.fullmatch(date.strip())):
        raise ValueError("it takes dates such as 2000-01-31 or 2000-01-31T12:00")
    year, *rest, fraction = found.groups()
    rest.append(fraction and fraction[:6].ljust(6, "0"))
    parts = [int(one) if one else usual.start for one, usual in zip(rest, _RANGES, strict=True)]
    if not all(one in allowed for one, allowed in zip(parts, _RANGES, strict=True)):
        raise ValueError("no calendar has that date")
    return [int(year), *parts]


def ordinal(date: str) -> int:
    """A number that rises with the date in any calendar."""
    number, *parts = parts_of(date)
    for part, allowed in zip(parts, _RANGES, strict=True):
        number = number * len(allowed) + part - allowed.start
    return number


def ordinals(dates: Array) -> Array:
    """Those of stored coordinates. Any other text meets no condition."""
    least = np.iinfo(np.int64).min
    return np.array([ordinal(one) if is_date(one) else least for one in dates.tolist()], np.int64)


def decoded(variable: Any) -> Any:
    """An xarray Variable with its times decoded and loaded, or as it is if they cannot be."""
    if " since " in str(variable.attrs.get("units")):
        with warnings.catch_warnings(), suppress(ValueError, OverflowError, TypeError, ImportError):
            warnings.simplefilter("ignore")
            return require("xarray", "xarray").coders.CFDatetimeCoder().decode(variable).load()
    return variable


def as_dates(values: Array, encoding: Mapping[str, Any]) -> Array:
    """Stored coordinates as xarray has them: those of another calendar as cftime's objects."""
    if values.dtype.kind != "U" or "calendar" not in encoding or not all(map(is_date, values)):
        return values
    cftime = require("cftime", "xarray")
    kind = type(cftime.num2date(0, "days since 2000-01-01", encoding["calendar"]))
    return np.array([kind(*parts_of(one)) for one in values], object)
