"""The ways to read a column of text as numbers, logicals or dates.

Each reading refuses cells of which it would lose anything: a digit, a sign or a day.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import Any

from filetypes.formats.arrow.libraries import compute, pyarrow
from filetypes.formats.text.spellings import NANS

GROUP_MARKS = " \u00a0\u202f\u2009'\u2019"

_NANS = pyarrow.array(NANS)
_SPECIAL = r"[-+]?(nan|NaN|NAN|inf|Inf|INF|infinity|Infinity)"
_CODE = r"^[-+]?0\d+$|^\+\d{9,}$|^[-+]?\d{19,}$"  # Their zeros, plus or digits mean something.
_LONG_WHOLE = r"^-?\d{16,}(\.0*)?$"
_LONG_FRACTION = r"^-?[0.]*[1-9](\.?\d){16,}\.?[1-9]"  # 18 digits, of which float64 keeps 17.
_MOST_EXAMINED = 256


def matches(cells: Any, pattern: str) -> Any:
    """A mask of the cells in which a pattern is found."""
    return compute.match_substring_regex(cells, pattern)


def first_match(cells: Any, pattern: str) -> str | None:
    """The first cell in which a pattern is found."""
    found = cells.filter(matches(cells, pattern))
    return found[0].as_py() if len(found) else None


def all_match(cells: Any, pattern: str) -> bool:
    """Whether every cell is just that."""
    return bool(compute.all(matches(cells, f"^({pattern})$"), min_count=0).as_py())


def without(cells: Any, words: Any) -> Any:
    """With nulls in place of some words."""
    return compute.if_else(compute.is_in(cells, words), None, cells)


def _with_minus(cells: Any) -> Any:
    return compute.utf8_ltrim(compute.replace_substring(cells, "\u2212", "-"), "+")


class Reading(ABC):
    """One way. It may learn from the cells that it is asked about."""

    def fits(self, cells: Any) -> bool:
        """Whether it reads all of some cells, which have no nulls."""
        with suppress(pyarrow.ArrowInvalid):
            return self._is_true_of(cells)
        return False

    def _is_true_of(self, cells: Any) -> bool:
        self.read(cells)
        return True

    @abstractmethod
    def read(self, cells: Any) -> Any:
        """Their values."""


class Integers(Reading):
    """A `lenient` one takes NaN and zeros after a point, for numbers that floats would round."""

    def __init__(self, kind: str, lenient: bool = False) -> None:
        self._kind, self._is_lenient = kind, lenient

    def _is_true_of(self, cells: Any) -> bool:
        whole = r"(\+?0|[-\x{2212}]?[1-9]\d*|\+[1-9]\d{0,7})"
        pattern = rf"{whole}(\.0*)?|{'|'.join(NANS)}" if self._is_lenient else whole
        return all_match(cells, pattern) and super()._is_true_of(cells)

    def read(self, cells: Any) -> Any:
        with suppress(pyarrow.ArrowInvalid):  # Most need no tidying, which takes far longer.
            return cells.cast(self._kind)
        cells = compute.replace_substring_regex(without(cells, _NANS), r"\.0*$", "")
        return _with_minus(cells).cast(self._kind)


class Floats(Reading):
    """With one decimal mark, and any separators of thousands. Whole numbers become integers."""

    def __init__(self, point: str, may_round: bool) -> None:
        self.point, self._may_round, self._is_whole = point, may_round, True
        self._must_be_whole = False
        self._marks = GROUP_MARKS + ".,".replace(point, "")
        self._plain = rf"-?(\d+(\{point}\d*)?|\{point}\d+)([eE][-+]?\d+)?|{_SPECIAL}"
        self._pattern = (
            rf"[-+\x{{2212}}]?(([1-9]\d{{0,2}}([{self._marks}]\d{{3}})+|\d+)(\{point}\d*)?"
            rf"|\{point}\d+)([eEdD][-+]?\d+)?|{_SPECIAL}"
        )
        self.rounded: str | None = None
        """A fraction for whose sake it refused."""

    def _is_true_of(self, cells: Any) -> bool:
        is_plain = all_match(cells, self._plain)
        if not (is_plain or all_match(cells, self._pattern)) or first_match(cells, _CODE):
            return False
        cells = cells if is_plain and self.point == "." else self._tidied(cells)
        self._is_whole = self._is_whole and all_match(cells, r"0|-?[1-9]\d{0,17}")
        values = cells.cast("float64")
        is_extreme = compute.or_(compute.is_inf(values), compute.equal(values, 0))
        if first_match(cells.filter(is_extreme), r"^[^eE]*[1-9]"):
            return False
        long = cells.filter(compute.greater(compute.binary_length(cells), 15))
        wholes = (Decimal(cell.as_py()) for cell in long.filter(matches(long, _LONG_WHOLE)))
        self._must_be_whole = self._must_be_whole or any(n != Decimal(float(n)) for n in wholes)
        fractions = long.filter(matches(long, _LONG_FRACTION))[:_MOST_EXAMINED].to_pylist()
        self.rounded = None if self._may_round else next(filter(_is_rounded, fractions), None)
        return self.rounded is None and (self._is_whole or not self._must_be_whole)

    def read(self, cells: Any) -> Any:
        kind = "int64" if self._is_whole else "float64"
        with suppress(pyarrow.ArrowInvalid):
            if self.point == ".":
                return cells.cast(kind)
        return self._tidied(cells).cast(kind)

    def _tidied(self, cells: Any) -> Any:
        cells = compute.replace_substring_regex(_with_minus(cells), f"[{self._marks}]", "")
        cells = compute.replace_substring_regex(cells, "[dD]", "e")  # As Fortran writes exponents.
        return compute.replace_substring(cells, self.point, ".")


def _is_rounded(cell: str) -> bool:
    """Whether it has more to it than a float that was printed with needless digits."""
    stated = Decimal(cell)
    last_digit = Decimal(1).scaleb(int(stated.normalize().as_tuple().exponent))
    return abs(stated - Decimal(float(cell))) > last_digit


class Logicals(Reading):
    """True and false, in any case."""

    def _is_true_of(self, cells: Any) -> bool:
        return all_match(without(cells, _NANS), "(?i:true|false)")

    def read(self, cells: Any) -> Any:
        return compute.equal(compute.utf8_lower(without(cells, _NANS)), "true")


class IsoTimes(Reading):
    """As ISO 8601 has them, in one of Arrow's types."""

    def __init__(self, kind: Any) -> None:
        self._kind = kind

    def _is_true_of(self, cells: Any) -> bool:
        years = r"(16[89]|1[789]\d|2[01]\d|22[0-5])\d.*"  # Nanoseconds wrap around beyond these.
        is_fine = getattr(self._kind, "unit", "") == "ns"
        return (not is_fine or all_match(without(cells, _NANS), years)) and super()._is_true_of(
            cells
        )

    def read(self, cells: Any) -> Any:
        return without(cells, _NANS).cast(self._kind)


class Dates(Reading):
    """In a form of `strptime`."""

    def __init__(self, form: str) -> None:
        self.form = form

    def _is_true_of(self, cells: Any) -> bool:
        cells = without(cells, _NANS).drop_null()
        if "%Y" in self.form and not all_match(cells, r".*\d{4}.*"):
            return False
        # Arrow carries a 31st of April, or a leap second, over into what follows.
        moments = compute.strptime(cells, self.form, "s")
        is_early = compute.less(compute.day(moments), 4)
        is_late = compute.and_(is_early, matches(cells, r"(^|[^\d:])(29|3[01])|\d{6}(29|3[01])"))
        try:
            for cell in cells.filter(is_late).unique().to_pylist():
                datetime.strptime(cell, self.form)
        except ValueError:
            return False
        return first_match(cells, r":6\d") is None

    def read(self, cells: Any) -> Any:
        moments = compute.strptime(without(cells, _NANS), self.form, "s")
        has_clock = any(mark in self.form for mark in ("%H", "%I", "%T", "%R", "%s"))
        return moments if has_clock else moments.cast(pyarrow.date32())
