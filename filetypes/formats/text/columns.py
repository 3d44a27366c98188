"""Decides what the cells of a text column are, from all of them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError, FormatError, warn
from elfs.support.csv_writing import FORMULA
from filetypes.formats.arrow.source import compute, pyarrow

_MISSING = pyarrow.array(
    ["", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "-", "--", "\u2013", "\u2014"]
)
_SPACES = " \u00a0\u202f\u2009'\u2019"
_NUMBER = (
    r"^[-+]?(([1-9]\d{{0,2}}([{marks}]\d{{3}})+|\d+)(\{point}\d*)?|\{point}\d+)([ed][-+]?\d+)?$"
)
_SPECIAL = r"^[-+]?(nan|inf|infinity)$"
_NUMERIC = {"int64", "uint64", ".", ","}
_WHOLE = r"^-?\d+$"
_HUGE = r"^[-+]?\d{19,}$"  # An identifier, which a float would round.
_CODE = r"^0\d+$"  # Leading zeros mean something, so such a column stays text.
_DATES = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y"]
_DATES += ["%d %b %Y", "%b %d, %Y", "%d/%m/%y", "%m/%d/%y", "%d-%b-%y"]
_CLOCKS = ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p")
_TIMESTAMPS = {
    f"iso {unit}{zone or ''}": pyarrow.timestamp(unit, zone)
    for unit in ("s", "ms", "us", "ns")
    for zone in (None, "UTC")
}


def _matches(cells: Any, pattern: str) -> Any:
    return compute.match_substring_regex(cells, pattern, ignore_case=True)


def _first(cells: Any, mask: Any) -> str | None:
    found = cells.filter(mask)
    return found[0].as_py() if len(found) else None


class TextColumn:
    """Shown every batch of trimmed cells, it drops each reading that one of them rules out."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        self.name = name
        dates = (
            [options.date_format]
            if options.date_format
            else [d + c for d in _DATES for c in _CLOCKS]
        )
        self._dates = dates
        points = [options.decimal] if options.decimal else [".", ","]
        if options.decimal not in (None, ".", ","):
            raise ArgumentError(f"the decimal mark must be '.' or ',', not {options.decimal!r}")
        self.readings = ["int64", "uint64", *points, "bool", "date", *_TIMESTAMPS, *dates]
        if name in options.text:
            self.readings = []
        self.is_empty = name not in options.text
        self._is_guessed = name not in options.text
        self.marked: str | None = None
        """A cell with a point or a comma in it."""
        self._whole_without_marks = dict.fromkeys(points, True)
        self._example: str | None = None
        self._numbers = self._cells = 0
        self._stray: str | None = None

    def observe(self, cells: Any) -> None:
        """Take in one batch."""
        cells = _with_nulls(cells).drop_null()
        if not len(cells):
            return
        self.is_empty, self._example = False, self._example or cells[0].as_py()
        self.marked = self.marked or _first(cells, _matches(cells, "[.,]"))
        numeric = _NUMERIC.intersection(self.readings)
        if numeric and compute.any(_matches(cells, _CODE)).as_py():
            self.readings = [one for one in self.readings if one not in numeric]
        if "int64" in self.readings and self._fits("int64", cells):
            is_signed = compute.min(self._read("int64", cells)).as_py() < 0
            self.readings = [
                r for r in self.readings if r in numeric and (r, is_signed) != ("uint64", True)
            ]
        else:
            self.readings = [
                r for r in self.readings if self._fits(r, cells[:1]) and self._fits(r, cells)
            ]
            for point in {".", ","}.intersection(self.readings):
                if self._whole_without_marks[point]:
                    plain = _plain_number(cells, point)
                    self._whole_without_marks[point] = compute.all(_matches(plain, _WHOLE)).as_py()
        self._cells += len(cells)
        if self.readings:
            self._numbers += len(cells) * (self.readings[0] in _NUMERIC)
        else:
            is_number = _matches(cells, r"^[-+\d.,e]+$")
            self._numbers += compute.sum(is_number).as_py()
            self._stray = self._stray or _first(cells, compute.invert(is_number))

    def _fits(self, reading: str, cells: Any) -> bool:
        if reading in (".", ","):
            if compute.any(_matches(cells, _HUGE)).as_py():
                return False
            pattern = _NUMBER.format(point=reading, marks=_SPACES + ".,".replace(reading, ""))
            is_plain = reading == "." and _cast(cells, "float64") is not None
            return (
                is_plain
                or compute.all(_matches(_with_minus(cells), f"{pattern}|{_SPECIAL}")).as_py()
            )
        # Arrow would take 0x10 for an integer.
        if (
            reading in _NUMERIC
            and not compute.all(_matches(cells, r"^[-+\x{2212}(]?\d+[-)]?$")).as_py()
        ):
            return False
        if reading == "bool":
            return bool(compute.all(_matches(cells, "^(true|false)$")).as_py())
        if "%Y" in reading and not compute.all(_matches(cells, r"\d{4}")).as_py():
            return False
        with suppress(pyarrow.ArrowInvalid):
            self._read(reading, cells)
            return True
        return False

    def settle(self, point: str | None, delimiter: str, source: str) -> None:
        """Choose a reading. `point` is the decimal mark, if other columns leave no doubt."""
        numeric = [one for one in self.readings if one in (".", ",")]
        dates = [one for one in self.readings if one in self._dates]
        if len(numeric) == 2 and self.marked:
            if point is None and ("," in self.marked or delimiter == ";"):
                raise FormatError(
                    f"{source}: {self.marked!r} in column {self.name!r} could have a decimal mark "
                    "or a thousands separator; pass --decimal . or --decimal ,"
                )
            self.readings = [point or "."]
        elif len(dates) > 1 and dates[0] == self.readings[0]:
            raise FormatError(
                f"{source}: {self._example!r} in column {self.name!r} could be a date in the form "
                f"{dates[0]} or {dates[1]}; pass --date-format with one of them"
            )
        is_mostly_numbers = self._is_guessed and 2 * self._numbers > self._cells
        if not self.readings and self._stray and is_mostly_numbers:
            message = f"column {self.name!r} is mostly numbers, but is kept as text because of"
            warn(f"{source}: {message} {self._stray!r}")

    def convert(self, cells: Any) -> Any:
        """One batch, as the chosen type."""
        if self.is_empty:
            return pyarrow.nulls(len(cells))
        if self.readings:
            return self._read(self.readings[0], _with_nulls(cells))
        return compute.replace_substring_regex(cells, f"^'({FORMULA})", r"\1")

    def _read(self, reading: str, cells: Any) -> Any:
        kind = (
            "int64"
            if self._whole_without_marks.get(reading)
            else "float64"
            if reading in ".,"
            else reading
        )
        if reading in ("int64", "uint64", ".") and (plain := _cast(cells, kind)) is not None:
            return plain
        if reading in ("int64", "uint64"):
            return compute.utf8_ltrim(_with_minus(cells), "+").cast(reading)
        if reading in (".", ","):
            return _plain_number(cells, reading).cast(kind)
        if reading == "bool":
            return compute.equal(compute.utf8_lower(cells), "true")
        if reading == "date" or reading in _TIMESTAMPS:
            return cells.cast(_TIMESTAMPS.get(reading, pyarrow.date32()))
        moments = compute.strptime(cells, reading, "s")
        return (
            moments
            if any(mark in reading for mark in ("%H", "%I"))
            else moments.cast(pyarrow.date32())
        )


def certain_point(columns: Sequence[TextColumn]) -> str | None:
    """The decimal mark of all the columns that can be read in only one way, if they agree."""
    marks = [{".", ","}.intersection(one.readings) for one in columns if one.marked]
    certain = {mark for found in marks if len(found) == 1 for mark in found}
    return certain.pop() if len(certain) == 1 else None


def _cast(cells: Any, kind: str) -> Any:
    """Numbers that need no tidying, which is most, take far less time this way."""
    with suppress(pyarrow.ArrowInvalid):
        return cells.cast(kind)
    return None


def _with_nulls(cells: Any) -> Any:
    return compute.if_else(compute.is_in(cells, _MISSING), None, cells)


def _with_minus(cells: Any) -> Any:
    """A typeset minus, and accountants' `5-` and `(5)`, become a plain leading one."""
    cells = compute.replace_substring(cells, "\u2212", "-")
    return compute.replace_substring_regex(cells, r"^(?:([\d.,]+)-|\(([\d.,]+)\))$", r"-\1\2")


def _plain_number(cells: Any, point: str) -> Any:
    cells = compute.replace_substring_regex(
        _with_minus(cells), f"^\\+|[{_SPACES}{'.,'.replace(point, '')}]", ""
    )
    cells = compute.replace_substring_regex(cells, "[dD]", "e")  # As Fortran writes exponents.
    return compute.replace_substring(cells, point, ".")
