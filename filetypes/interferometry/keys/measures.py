"""Keys that take frequencies and lengths, with units or without."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from elfs.errors import ArgumentError
from elfs.selecting.keys import Key, Pairs
from elfs.selecting.units import measured, number_and_unit, scaled
from elfs.support.ndarrays import Array

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_METRES = {"m": 1.0, "km": 1e3}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_WAVELENGTHS = {p + unit: factor for p, factor in _PREFIXES.items() for unit in ("lambda", "λ")}


class FrequencyKey(Key):
    """Hertz, or a value with a unit."""

    def __init__(self, windows: Callable[[], Iterable[Any]]) -> None:
        super().__init__("frequency", np.dtype(np.float64))
        self._windows = windows

    def bound(self, value: Any) -> Any:
        try:
            return measured(value, "Hz", _HERTZ)
        except ArgumentError as error:
            raise ArgumentError(f"{value} is not a frequency") from error

    def point(self, value: Any) -> Pairs:
        """Text stands for each channel that holds it. A number must be a channel's, to rounding."""
        pairs = super().point(value)
        for window in self._windows() if pairs and isinstance(value, str) else ():
            apart = pairs[0][0] - window.frequencies
            holds = (-abs(window.widths) / 2 <= apart) & (apart < abs(window.widths) / 2)
            pairs += [(one, one) for one in window.frequencies[holds].tolist()]
        return [(low - abs(low) * 1e-12, high + abs(high) * 1e-12) for low, high in pairs]


class End(NamedTuple):
    """One end of a range of uv distances."""

    value: float
    is_in_wavelengths: bool
    is_closed: bool

    def admits(self, metres: Array, wavelengths: Array, is_low: bool) -> Array:
        """A mask of the distances that are on its inner side."""
        own = wavelengths if self.is_in_wavelengths else metres
        is_inside = own > self.value if is_low else own < self.value
        return np.asarray(is_inside | ((own == self.value) & self.is_closed))


class DistanceKey(Key):
    """Metres or wavelengths. A range reaches the selection as a pair of itself: two `End`s."""

    def __init__(self) -> None:
        super().__init__("uvdist", np.dtype(np.float64))

    def between(self, low: Any, high: Any, closed: tuple[bool, bool] = (True, True)) -> Pairs:
        ends = self._end(low, -math.inf, closed[0]), self._end(high, math.inf, closed[1])
        return [(ends, ends)]

    def _end(self, given: Any, otherwise: float, is_closed: bool) -> End:
        number, unit = (isinstance(given, str) and number_and_unit(given)) or ("", "")
        if unit.lower() in _WAVELENGTHS:
            return End(scaled(number, _WAVELENGTHS[unit.lower()]), True, is_closed)
        try:
            metres = otherwise if given is None else measured(given, "m", _METRES)
        except ArgumentError:
            metres = given
        if not isinstance(metres, int | float | np.integer | np.floating):
            raise ArgumentError(
                f"{given!r} is not a uv distance, such as 100, '2km' or '10klambda'"
            )
        return End(float(metres), False, is_closed or given is None)
