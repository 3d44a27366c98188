"""Decides what the cells of a text column are, from all of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from elfs.base.formats import ReadOptions
from elfs.errors import ArgumentError, FormatError, warn
from elfs.support.csv_writing import GUARDED
from filetypes.formats.arrow.libraries import compute, pyarrow
from filetypes.formats.text.readings import (
    GROUP_MARKS,
    Dates,
    Floats,
    Integers,
    IsoTimes,
    Logicals,
    Reading,
    all_match,
    first_match,
    matches,
    without,
)
from filetypes.formats.text.spellings import NULLS

_NULLS = pyarrow.array(NULLS)
_MAY_BE_TEXT = {"NA", "None", "-", "\u2013", "\u2014"}
_DATES = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y"]
_DATES += ["%d %b %Y", "%b %d, %Y"]
_CLOCKS = ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p")
_ISO_TYPES = [pyarrow.date32()]
_ISO_TYPES += [
    pyarrow.timestamp(u, zone) for u in ("s", "ms", "us", "ns") for zone in (None, "UTC")
]
_KINDS = "int64", "uint64"

_SIGNS = {
    "mark": "[.,]",
    "comma": ",",
    "fraction": r"^[-+\x{2212}].*,|^0,|,0|,\d{4}|,.*[eE]|\d\.\d{3},",
    "bare exponent": r"^\d+[EdD]\d+$",
    "exponent": r"\de|[EdD][-+]",
}
"""What one cell can show of a column that reads as floats. A comma's "fraction" is no list."""

_GROUPED = rf"\d{{1,3}}([{GROUP_MARKS}.]\d{{3}}){{2,}}|\d{{1,3}}[{GROUP_MARKS}]\d{{3}}"


class Marks(NamedTuple):
    """The decimal marks that some column leaves in no doubt, and whether any number has a dot."""

    shown: set[str]
    has_dots: bool


class TextColumn:
    """Shown every batch of trimmed cells, it drops each reading that one of them rules out."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        if options.decimal not in (None, ".", ","):
            raise ArgumentError(f"the decimal mark must be '.' or ',', not {options.decimal!r}")
        self.name, self._is_told = name, options.decimal is not None
        forms = [options.date_format] if options.date_format else []
        self._floats = [Floats(point, self._is_told) for point in options.decimal or ".,"]
        self._readings: list[Reading] = [*map(Integers, _KINDS), *self._floats]
        self._readings += [*(Integers(kind, lenient=True) for kind in _KINDS), Logicals()]
        self._readings += [*map(IsoTimes, _ISO_TYPES)]
        self._readings += map(Dates, forms or [day + clock for day in _DATES for clock in _CLOCKS])
        self._signed = self._readings[0]
        self._is_guessed = not options.is_text(name)
        self._readings *= self._is_guessed
        self.null_words: set[str] = set()
        self._seen: dict[str, str] = {}
        """A cell for each of the `_SIGNS` that any shows."""
        self._is_all_grouped = True
        self._example: str | None = None
        self._stray: str | None = None
        self._numbers = self._cells = 0

    @property
    def is_text(self) -> bool:
        """Whether no reading is left."""
        return not self._readings

    @property
    def is_empty(self) -> bool:
        """Whether it has had no cell but nulls, and is not text."""
        return not self._cells and not self.is_text

    @property
    def is_whole(self) -> bool:
        """Whether it has integers."""
        return bool(self._cells and self._readings) and isinstance(self._readings[0], Integers)

    def note_quotes(self, may_be_dates: bool) -> None:
        """Its writer marks it as text, as some do dates too."""
        if not self._is_told:
            self._is_guessed = False
            self._readings = [
                one for one in self._readings if may_be_dates and isinstance(one, IsoTimes | Dates)
            ]

    def observe(self, cells: Any) -> None:
        """Take in one batch."""
        if len(values := without(cells, _NULLS).drop_null()) < len(cells):
            self.null_words.update(cells.filter(compute.is_in(cells, _NULLS)).unique().to_pylist())
        if not len(values):
            return
        self._example, self._cells = self._example or values[0].as_py(), self._cells + len(values)
        if self._has_taken_integers(values):
            return
        first = values[:1]
        self._readings = [one for one in self._readings if one.fits(first) and one.fits(values)]
        if self.points:
            self._is_all_grouped = self._is_all_grouped and all_match(values, _GROUPED)
            odd = values.filter(matches(values, r"[,EdD]|e")) if "mark" in self._seen else values
            for sign in _SIGNS.keys() - self._seen.keys():
                self._seen |= {sign: cell} if (cell := first_match(odd, _SIGNS[sign])) else {}
        if self._readings:
            self._numbers += len(values) * isinstance(self._readings[0], Integers | Floats)
        else:
            is_number = matches(values, r"^[-+]?[\d.,]+([eE][-+]?\d+)?$")
            self._numbers += compute.sum(is_number).as_py()
            self._stray = self._stray or first_match(values.filter(compute.invert(is_number)), "")

    def _has_taken_integers(self, values: Any) -> bool:
        """What reads the least of some integers reads all, if no float rounds them."""
        if (
            not self._readings
            or self._readings[0] is not self._signed
            or not self._signed.fits(values)
        ):
            return False
        ends = compute.min_max(self._signed.read(values)).as_py().values()
        if self.points and max(map(abs, ends)) > 2**53:
            return False
        least = values.slice(compute.index(self._signed.read(values), min(ends)).as_py(), 1)
        self._readings = [one for one in self._readings if one.fits(least)]
        self._numbers, self._is_all_grouped = self._numbers + len(values), False
        return True

    @property
    def points(self) -> list[str]:
        """The decimal marks with which it can be read."""
        return [one.point for one in self._floats if one in self._readings]

    @property
    def has_dots(self) -> bool:
        """Whether it has numbers with dots, whatever those mean."""
        return bool(self.points) and "mark" in self._seen and "comma" not in self._seen

    def shown_point(self) -> str | None:
        """Its decimal mark, if it leaves no doubt."""
        if len(self.points) != 1 or "mark" not in self._seen or self._is_all_grouped:
            return None
        is_sure = self.points == ["."] or "fraction" in self._seen
        return self.points[0] if is_sure else None

    def settle(self, marks: Marks, separator: str, label: str) -> None:
        """Choose a reading, given what all the table's columns have shown."""
        dates = [one.form for one in self._readings if isinstance(one, Dates)]
        if self._cells and self.points and not self._is_told:
            self._settle_floats(marks, separator, label)
        elif self._cells and len(dates) > 1 and isinstance(self._readings[0], Dates):
            raise FormatError(
                f"{label}: {self._example!r} in column {self.name!r} could be a date in the form "
                f"{dates[0]} or {dates[1]}; pass --date-format with one of them, or --text"
            )
        if not self.is_text or not self._is_guessed:
            return
        if rounded := next(filter(None, (one.rounded for one in self._floats)), None):
            fault = f"as float64 would round {rounded}; --decimal accepts that"
            warn(f"{label}: column {self.name!r} is kept as text, {fault}")
        elif self._stray and 2 * self._numbers > self._cells:
            message = f"column {self.name!r} is mostly numbers, but is kept as text because of"
            warn(f"{label}: {message} {self._stray!r}")

    def _settle_floats(self, marks: Marks, separator: str, label: str) -> None:
        seen, points, (shown, has_dots) = self._seen, self.points, marks
        is_code = "bare exponent" in seen and not seen.keys() & {"mark", "exponent"}
        is_list = points == [","] and "comma" in seen and not self.shown_point()
        if is_code or (self._is_all_grouped and "," not in shown) or (is_list and "." in shown):
            self._readings = []
        elif is_list and not shown and (separator == "," or has_dots):
            raise FormatError(
                f"{label}: {seen['comma']!r} in column {self.name!r} could be a number or a list; "
                f"pass --decimal , or --text {self.name!r}"
            )
        elif len(points) == 2 and "mark" in seen:
            if len(shown) != 1 and ("comma" in seen or separator == ";"):
                raise FormatError(
                    f"{label}: {seen.get('comma', seen['mark'])!r} in column {self.name!r} "
                    "could have a decimal mark or a thousands separator; "
                    "pass --decimal . or --decimal ,"
                )
            self._readings = [self._floats[shown == {","}]]

    def keep_words(self, nulls: set[str]) -> None:
        """Words such as NA are text, unless they stand among values here or in another column."""
        if self.is_empty and (self.null_words & _MAY_BE_TEXT) - nulls:
            self._readings = []

    def convert(self, cells: Any) -> Any:
        """One batch, as the chosen type."""
        if self.is_empty:
            return pyarrow.nulls(len(cells))
        if self._readings:
            return self._readings[0].read(without(cells, _NULLS))
        return compute.replace_substring_regex(cells, GUARDED, r"\1")


def settle_all(columns: Sequence[TextColumn], separator: str, label: str) -> None:
    """Once they have seen all their cells. What one leaves in doubt, others may show."""
    shown = set(filter(None, (one.shown_point() for one in columns)))
    marks = Marks(shown, any(one.has_dots for one in columns))
    for column in columns:
        column.settle(marks, separator, label)
    typed = [one for one in columns if not one.is_text and not one.is_empty]
    nulls = {word for one in typed for word in one.null_words}
    for column in columns:
        column.keep_words(nulls)
