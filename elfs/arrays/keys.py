"""The keys of a dimension: by index, and by coordinate value."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elfs.arrays.calendars import ordinal
from elfs.arrays.coordinates import StoredCoordinates
from elfs.errors import ArgumentError
from elfs.selecting.keys import Key, Pairs
from elfs.selecting.units import MeasuredKey
from elfs.support.ndarrays import DType

BY_COORDINATE = ".coord"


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
        self, name: str, stored: StoredCoordinates, unit: Callable[[str], str | None]
    ) -> None:
        super().__init__(
            name, stored.dtype if self._compared_as is None else self._compared_as, unit
        )
        self._stored = stored

    def bound(self, value: Any) -> Any:
        value = super().bound(value)
        is_number = isinstance(value, float | np.floating) or (
            type(value) is int and abs(value) < 2**53
        )
        return self._stored.snapped(float(value)) if is_number and self.dtype.kind == "f" else value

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
            return ordinal(str(value))
        except ValueError as error:
            raise ArgumentError(f"key {self.name!r} cannot take {value!r}: {error}") from None
