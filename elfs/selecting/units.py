"""Values with units: text such as "1.42GHz", and astropy Quantities."""

import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from elfs.errors import ArgumentError
from elfs.selecting.keys import Key
from elfs.support.ndarrays import DType

_MEASURE = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?+)\s*([^\d\s.:][^:]*?)\s*")


def number_and_unit(text: str) -> tuple[str, str] | None:
    """The two parts of a text such as "30s", if it has them."""
    match = _MEASURE.fullmatch(text)
    return (match[1], match[2]) if match else None


def scaled(number: str, factor: float) -> float:
    """In decimal, so that 1.42 GHz is exactly 1,420,000,000 Hz."""
    return float(Decimal(number) * Decimal(f"{factor:.15g}"))


def measured(value: Any, unit: str, factors: Mapping[str, float]) -> Any:
    """A text or a Quantity as a number of `unit`. Anything else stays as it is.

    `factors` are for the usual units, in lower case. They spare the import of astropy.
    """
    parts = number_and_unit(value) if isinstance(value, str) else None
    if parts and parts[1].lower() in factors:
        return scaled(parts[0], factors[parts[1].lower()])
    try:
        if parts:
            from astropy.units import Unit

            return scaled(parts[0], Unit(parts[1]).to(unit))
        return value.to_value(unit) if hasattr(value, "to_value") else value
    except (ValueError, TypeError) as error:
        raise ArgumentError(f"{value} cannot be given in {unit!r}") from error


class MeasuredKey(Key):
    """Takes values with units too, if its own have one. That is looked up only when needed."""

    def __init__(self, name: str, dtype: DType, unit: Callable[[str], str | None]) -> None:
        super().__init__(name, dtype)
        self._unit_of = unit

    def bound(self, value: Any) -> Any:
        has_unit = isinstance(value, str) or hasattr(value, "to_value")
        if not has_unit or self.dtype.kind not in "iuf" or not (unit := self._unit_of(self.name)):
            return value
        # The CF conventions add a direction, as in degrees_north, and have times in the plural.
        is_degrees = re.fullmatch("degrees?_?(north|east|N|E|)", unit, re.IGNORECASE)
        unit = re.sub(r"^(day|hour|minute|second)s$", r"\1", unit)
        return measured(value, "deg" if is_degrees else unit, {})
