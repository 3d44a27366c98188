"""The random parameters that precede each row's data, and the fields that they become."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from elfs.base.formats import ReadOptions, unstorable
from elfs.support.limits import MOST_FIELDS
from elfs.support.ndarrays import Array
from filetypes.fits_syntax.columns import Column
from filetypes.fits_syntax.hdus import HDU
from filetypes.interferometry import baselines
from filetypes.interferometry.observation.description import LIGHT_SPEED

_MIRIAD_OFFSET = 65536
_MIRIAD_FIRST_ANTENNA_1 = _MIRIAD_OFFSET + 2048
_COUNTERS = {"source": "SOURCE", "freqsel": "FREQSEL"}
_INTERPRETED = {"UU", "VV", "WW", "DATE", "BASELINE", "ANTENNA1", "ANTENNA2", "SUBARRAY", "INTTIM"}
_RESERVED = {"vis", "weight", "pol", "polarization", "antenna", "if", "channel", "frequency"}


class _Part(NamedTuple):
    """One value of a parameter. Those of the same name are summed."""

    column: Column
    element: int = 0

    def stored(self, rows: Array) -> Array:
        return rows[self.column.key][:, self.element].astype(np.float64)


class Parameters:
    """Decodes the parameters of rows as they are stored."""

    def __init__(
        self, hdu: HDU, columns: Sequence[Column], antennas: Collection[int], options: ReadOptions
    ) -> None:
        """`antennas` are the numbers in the antenna tables, which settle ambiguous baselines."""
        self._hdu = hdu
        self._antennas = np.array(sorted(antennas), np.int64)
        self._parts: dict[str, list[_Part]] = {}
        kept = options.kept([column.name for column in columns])
        for column in (column for column in columns if column.name in kept):
            if column.letter not in "BIJKED":
                raise unstorable(hdu.path, {column.name: "it is not a real number"})
            name = column.name.upper().lstrip("_") or f"PARAMETER{column.number}"
            name = name[:2] if re.fullmatch(r"(UU|VV|WW)(-.*)?", name) else name
            for at in range(min(column.repeat, MOST_FIELDS + 1)):
                own_name = f"{name}_{at + 1}" if column.repeat > 1 else name
                self._parts.setdefault(own_name, []).append(_Part(column, at))
        self._has_antennas = "ANTENNA1" in self._parts and "ANTENNA2" in self._parts
        for name in ("UU", "VV", "WW", "DATE", *([] if self._has_antennas else ["BASELINE"])):
            if name not in self._parts:
                raise hdu.fault(f"the random parameter {name} is missing")
        self.types: dict[str, str] = {"time": "f8", "baseline": "i4", "ant1": "i2", "ant2": "i2"}
        """The type of each field that comes from parameters."""
        self.types |= {"subarray": "i2", "source": "i2", "freqsel": "i2"}
        self.types["inttim"] = self._exact_type("INTTIM")
        for axis in "uvw":
            is_single = [part.column.stored.base for part in self._parts[2 * axis.upper()]] == [
                ">f4"
            ]
            self.types[axis] = "f4" if is_single else "f8"
        self._others: dict[str, str] = {}
        for name in self._parts:
            if name not in _INTERPRETED and name not in _COUNTERS.values():
                field = name.lower()
                while field in self.types or field in _RESERVED:
                    field += "_"
                self._others[field] = name
                self.types[field] = self._exact_type(name)

    def decode(self, rows: Array, field: str, reference_jd: float) -> dict[str, Array]:
        """One field of each row, with any others that fall out of the same work."""
        if field == "time":
            return {field: self.days_since(rows, reference_jd)}
        if field in ("baseline", "ant1", "ant2"):
            first, second = self._antenna_pairs(rows)
            return {"baseline": baselines.encode(first, second), "ant1": first, "ant2": second}
        if field == "subarray":
            return {field: self._subarrays(rows)}
        if field in _COUNTERS:
            return {field: self._whole(rows, _COUNTERS[field])}
        if field in ("u", "v", "w"):
            return {field: self._value(rows, 2 * field.upper()) * LIGHT_SPEED}
        return {field: self._value(rows, self._others.get(field, "INTTIM"))}

    def days_since(self, rows: Array, reference_jd: float) -> Array:
        """Sums days and fractions apart, as a float64 Julian date is good to only 40 us."""
        days, fractions = np.full(len(rows), -reference_jd), np.zeros(len(rows))
        for part in self._parts["DATE"]:
            values, zero = part.stored(rows) * part.column.scale, part.column.zero
            whole = np.floor(values)
            days += whole + zero // 1
            fractions += values - whole + zero % 1
        days += fractions
        return days

    def _exact_type(self, name: str) -> str:
        columns = [part.column for part in self._parts.get(name, [])]
        if len(columns) != 1 or (columns[0].scale, columns[0].zero) != (1, 0):
            return "f8" if columns else "f4"
        stored = columns[0].stored.base
        return (
            "f8"
            if stored.itemsize == 8 or (name == "INTTIM" and stored.kind != "f")
            else stored.str[1:]
        )

    def _value(self, rows: Array, name: str) -> Array:
        total = None
        for part in self._parts.get(name, []):
            values, (scale, zero) = part.stored(rows), part.column[-2:]
            if (scale, zero) != (1, 0):
                values = values * scale + zero
            total = values if total is None else total + values
        return np.zeros(len(rows)) if total is None else total

    def _whole(self, rows: Array, name: str) -> Array:
        if name not in self._parts:
            return np.ones(len(rows), np.int16)
        least = 0 if name.startswith("ANTENNA") else -32768
        return self._checked(np.rint(self._value(rows, name)), name, least, 32767).astype(np.int16)

    def _checked(self, values: Array, name: str, least: int, most: int) -> Array:
        if not (values.min() >= least and values.max() <= most):
            wrong = values[~((values >= least) & (values <= most))][0]
            raise self._hdu.fault(f"the parameter {name} has the impossible value {wrong:g}")
        return values

    def _hundredths(self, rows: Array) -> Array:
        """BASELINE in hundredths, rounded, since float32 may hold 258.01 as 258.00998."""
        values = self._checked(self._value(rows, "BASELINE"), "BASELINE", 0, 2**24)
        return np.rint(values * 100).astype(np.int32)  # type: ignore[no-any-return]

    def _subarrays(self, rows: Array) -> Array:
        if "SUBARRAY" in self._parts or self._has_antennas:
            return self._whole(rows, "SUBARRAY")
        return np.asarray(self._hundredths(rows) % 100 + 1)

    def _antenna_pairs(self, rows: Array) -> tuple[Array, Array]:
        if self._has_antennas:
            return self._whole(rows, "ANTENNA1"), self._whole(rows, "ANTENNA2")
        numbers = self._hundredths(rows) // 100
        first, second = numbers >> 8, numbers & 255
        if numbers.max() < _MIRIAD_OFFSET:
            return first, second
        # Writers mix both forms in one file. Between them lie antenna 0 in one form, and
        # antennas 256 to 263 in the other; the antenna table tells which is meant.
        wide_first, wide_second = np.divmod(numbers - _MIRIAD_OFFSET, 2048)
        is_known = np.isin(first, self._antennas) & np.isin(second, self._antennas)
        is_antenna_0 = (numbers >= _MIRIAD_OFFSET) & ~is_known & (0 in self._antennas)
        is_wide = (numbers >= _MIRIAD_FIRST_ANTENNA_1) | is_antenna_0
        return np.where(is_wide, wide_first, first), np.where(is_wide, wide_second, second)
