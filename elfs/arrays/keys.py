"""The keys of a dimension: by index, and by coordinate value."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from elfs.arrays.calendars import ordinal
from elfs.arrays.coordinates import StoredCoordinates
from elfs.errors import ArgumentError
from elfs.selecting.keys import Key, Pairs
from elfs.selecting.units import MeasuredKey
from elfs.support.ndarrays import DType

BY_COORDINATE = ".coord"


_TIME_ROUNDING = {"float32": np.timedelta64(1, "h"), "float64": np.timedelta64(100, "us")}
_SKY = "ra", "dec", "glon", "glat", "elon", "elat", "lon", "lat"


class PixelKey(Key):
    """The index of a dimension without coordinates, which takes any number."""

    def __init__(self, name: str, length: int) -> None:
        super().__init__(name, np.dtype(np.int64))
        self._length = length

    def doubt(self, *given: Any) -> str | None:
        is_sky = self.name.lower() in _SKY
        for value in given if len(given) > 1 or self.is_single(given[0]) else ():
            is_float = isinstance(value, float | np.floating) and np.isfinite(value)
            is_outside = isinstance(value, int) and not 0 <= value <= self._length
            if (is_float and (is_sky or value % 1)) or (is_sky and is_outside):
                return (
                    f"{self.name!r} takes pixel indices from 0 to {self._length - 1}, so {value} "
                    f"is taken for one, and not for {'degrees' if is_sky else 'a coordinate'}"
                )
        return super().doubt(*given)


class IndexKey(Key):
    """The index of a dimension with coordinates. Refuses what is surely meant as one of them."""

    def __init__(self, name: str, length: int) -> None:
        super().__init__(name, np.dtype(np.int64))
        self._length = length

    def bound(self, value: Any) -> Any:
        if not isinstance(value, int | np.integer) or value < 0:
            raise self._not_an_index(value)
        return value

    def point(self, value: Any) -> Pairs:
        if self.bound(value) >= self._length:
            raise self._not_an_index(value)
        return super().point(value)

    def _not_an_index(self, value: Any) -> ArgumentError:
        return ArgumentError(
            f"{self.name!r} takes indices from 0 to {self._length - 1}, not {value!r}; "
            f"for coordinate values, set {self.name + BY_COORDINATE!r}"
        )


class CoordinateKey(MeasuredKey):
    """Refuses a reversed range, which is how xarray selects along descending coordinates."""

    _compared_as: DType | None = None

    def __init__(
        self,
        name: str,
        stored: StoredCoordinates,
        unit: Callable[[str], str | None],
        source_type: str,
    ) -> None:
        """`source_type` is that of the numbers which any dates were decoded from."""
        super().__init__(
            name, stored.dtype if self._compared_as is None else self._compared_as, unit
        )
        self._stored, self._source_type = stored, source_type

    def bound(self, value: Any) -> Any:
        """A WCS, a change of units and sums all round, so a value means what is that near."""
        value = super().bound(value)
        with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
            if self.dtype.kind == "f" and isinstance(value, int | float | np.floating):
                return self._number_near(float(value))
            if self.dtype.kind == "M" and (reach := _TIME_ROUNDING.get(self._source_type)):
                unit = np.diff(np.arange(2).view(self.dtype))[0]
                count = self._domain.nearest(value, True, False)
                near = self._stored.near(count, float(reach / unit))
                return value if near is None else np.array(near).view(self.dtype)[()]
        return value

    def _number_near(self, value: float) -> float:
        share = max(1e-12, 2 * float(np.finfo(self.dtype).eps))
        if not np.isfinite(value):
            return value
        if (near := self._stored.near(value, share * self._stored.largest)) is not None:
            return float(near)
        single = float(np.float32(value))  # The coordinates may have been widened from that.
        is_widened = single % 1 > 0 and self._stored.near(value, 2 * abs(single - value)) == single
        return single if is_widened else value

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        pairs = super().between(low, high, closed)
        if not pairs and not super().between(low, high) and super().between(high, low):
            raise ArgumentError(f"give the lesser end of {self.name!r} first, whatever its order")
        return pairs


class CalendarKey(CoordinateKey):
    """Dates of a calendar that NumPy lacks. Its values are their ordinals."""

    _compared_as = np.dtype(np.int64)

    def parse(self, text: str) -> Any:
        return text

    def bound(self, value: Any) -> Any:
        try:
            if isinstance(value, int | float | np.number):
                raise ValueError("it takes dates, not numbers")
            return ordinal(str(value))
        except ValueError as error:
            raise ArgumentError(f"key {self.name!r} cannot take {value!r}: {error}") from None
