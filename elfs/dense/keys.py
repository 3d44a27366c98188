"""The keys of a dimension: by index, and by coordinate value."""

from typing import Any

import numpy as np

from elfs.arrays import DType
from elfs.errors import ArgumentError
from elfs.keys import Key

BY_COORDINATE = ".coord"


class IndexKey(Key):
    """Refuses what is surely meant as a coordinate value."""

    def __init__(self, name: str, has_coordinates: bool) -> None:
        super().__init__(name, np.dtype(np.int64))
        self._has_coordinates = has_coordinates

    def bound(self, value: Any) -> Any:
        if self._has_coordinates and not isinstance(value, int | np.integer):
            raise ArgumentError(
                f"{self.name!r} takes indices, not {value!r}; "
                f"for coordinate values, set {self.name + BY_COORDINATE!r}"
            )
        return value


class CoordinateKey(Key):
    """Takes an astropy Quantity too, if the coordinates have a unit."""

    def __init__(self, dim: str, dtype: DType, unit: str | None) -> None:
        super().__init__(dim + BY_COORDINATE, dtype)
        self._unit = unit

    def bound(self, value: Any) -> Any:
        if not hasattr(value, "to_value") or not self._unit:
            return value
        try:
            return value.to_value(self._unit)
        except ValueError as error:
            raise ArgumentError(f"{value} cannot be given in {self._unit!r}") from error
