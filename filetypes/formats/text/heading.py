"""Accounts for the first lines of a text table: as titles, comments, names, units or data.

The evidence is in the *typed* columns, whose cells are mostly values. A word above one is a name or
a unit, and a value is data. No row that could be data is passed over: in doubt, this asks.
"""

import re
from itertools import pairwise
from typing import NamedTuple

from elfs.base.formats import ReadOptions
from elfs.errors import FormatError, warn
from elfs.support.csv_writing import unguarded
from filetypes.formats.text.lines import GAPS, RUNS, Cut, Row
from filetypes.formats.text.spellings import is_null, is_unit, is_value, is_word

_PROSE = re.compile(r"\b(the|of|by|from|for|and|with|is|are|was|this)\b|[:.!]$|: ", re.IGNORECASE)
_ROWS = "--header-rows 0 if it is data, or 1 if it has the names"


class Heading(NamedTuple):
    """What stands above the data."""

    names: list[str]
    """Empty ones if there is no header."""
    units: list[str]
    above: list[Row]
    """The titles and the comments."""
    body: list[Row]
    start: int
    """Where the data may begin."""
    typed: list[bool]
    has_quoted_names: bool = False
    rule: Row | None = None
    """The one below the names. It may be drawn again further down."""


def heading_of(cut: Cut, label: str, options: ReadOptions) -> Heading:
    """Warns of each guess that the rows do not bear out."""
    return _Reading(cut, label, options).heading()


class _Reading:
    def __init__(self, cut: Cut, label: str, options: ReadOptions) -> None:
        self._cut, self._label, self._options, self._width = cut, label, options, cut.width
        self._table, self._stated = cut.table, options.header_rows
        self._other_names: list[str] = []
        rows = (row for row in self._table if not row.is_empty and not row.is_rule)
        full = [row.cells for row in rows if len(row.cells) == self._width]
        self._columns = list(zip(*full[max(1, len(full) // 4) :] or full, strict=True))
        self._typed = [
            sum(map(is_value, cells)) >= max(1, sum(map(is_word, cells)))
            or (set(cells) != {""} and all(map(is_null, cells)))
            for cells in self._columns
        ] or [False] * self._width

    def heading(self) -> Heading:
        rows, unnamed = self._cut.rows, [""] * self._width
        if (first := self._first()) is None:
            names = self._commented(rows)[0] or unnamed
            return Heading(names, [], rows, [], rows[-1].end, self._typed)
        above = [row for row in rows if row.begin < first.begin]
        below = [row for row in rows if row.begin > first.begin]
        if self._has_names(first, above):
            names = self._names([*first.cells, *unnamed], first.quoted[0])[: self._width]
            units, used = self._units(below)
            last = [first, *below][used]
            return Heading(
                names,
                units,
                above,
                below[used:],
                last.end,
                self._typed,
                all(first.quoted),
                last if last.is_rule else None,
            )
        while above and above[-1].is_empty and len(above[-1].cells) == self._width:
            below, first = [first, *below], above.pop()
        names, units = ([], []) if self._stated == 0 else self._names_above(above)
        if not names and self._stated != 0:
            if self._stated:
                raise self._doubt(first, "follows no row of names", "--skip-lines")
            warn(
                f"{self._label} has no header row, so its columns are named col1, col2 and so on; "
                "--header-rows 1 takes its first row for one"
            )
        if self._other_names:
            warn(
                f"{self._label}: the names are taken from its first comment, and not from "
                f"the last, {' '.join(self._other_names)[:80]!r}; --skip-lines passes over comments"
            )
        return Heading(names or unnamed, units, above, [first, *below], first.begin, self._typed)

    def _doubt(self, row: Row, fault: str, remedy: str) -> FormatError:
        return FormatError(f"{self._label}: the line {row.text[:80]!r} {fault}; pass {remedy}")

    def _fits(self, row: Row) -> bool:
        """A delimiter at the end of the header, or of every other row, counts for nothing."""
        excess = len(row.cells) - self._width
        is_trailed = bool(self._columns) and not any(self._columns[-1])
        return not excess or (excess == 1 and not row.cells[-1]) or (excess == -1 and is_trailed)

    def _over_typed(self, row: Row) -> list[str]:
        return [cell for cell, is_typed in zip(row.cells, self._typed, strict=False) if is_typed]

    def _first(self) -> Row | None:
        """The row of names, or else the first of data."""
        rows = [row for row in self._table if not row.is_empty and not row.is_rule]
        may_guess = self._options.skip_lines is None
        for row, following in pairwise([*rows, None]):
            assert row is not None
            if self._fits(row):
                if not (may_guess and following and self._is_padded_title(row, following)):
                    return row
            elif len(row.cells) == self._width - 1 and following and self._fits(following):
                if self._could_be_data(row):
                    raise self._doubt(row, f"lacks one of {self._width} cells", "--skip-lines")
            elif not may_guess or self._could_be_data(row):
                fault = f"has {len(row.cells)} cells, where most have {self._width}"
                raise self._doubt(row, fault, "--skip-lines or --delimiter")
        return next((row for row in self._table if row.is_empty), None)

    def _could_be_data(self, row: Row) -> bool:
        return 2 * sum(map(is_value, row.cells)) >= len(row.cells) > 1

    def _is_padded_title(self, row: Row, following: Row) -> bool:
        """A spreadsheet gives a title as many cells as any row."""
        filled = sum(map(bool, row.cells))
        if 2 * filled > self._width or not is_word(row.cells[0]):
            return False
        if any(self._typed):
            later = (one for one in self._table if one.begin > row.begin and self._fits(one))
            fuller = next((one for one in later if sum(map(bool, one.cells)) > filled), None)
            return fuller is not None and self._is_named(fuller)
        if sum(map(bool, following.cells)) <= filled:
            return False
        if following.follows_blank or following.begin > row.end:
            return True
        raise self._doubt(row, "could be a title or the names", "--skip-lines 1 or --skip-lines 0")

    def _is_named(self, row: Row) -> bool:
        cells = self._over_typed(row)
        return sum(map(is_word, cells)) > sum(map(is_value, cells))

    def _has_names(self, row: Row, above: list[Row]) -> bool:
        """Whether this row has them, as opposed to a comment above it or none."""
        cells = self._over_typed(row)
        words, values = list(filter(is_word, cells)), list(filter(is_value, cells))
        if self._stated == 0 or (self._is_short_header(above) and (values or not words)):
            return False
        if row.is_comment or (words and not values) or self._is_quoted_alone(row):
            return True
        if self._commented(above)[0]:
            if not any(self._typed) and self._stated is None:
                self._warn_of_names(above[-1])
            return False
        if self._stated:
            return True
        if not any(self._typed):
            return self._heads_text(row)
        numbered = [str(number) for number in range(self._width)]
        is_indexed = not row.cells[0] and all(self._columns[0])
        if is_indexed and self._width > 1 and (not values or row.cells[1:] == numbered[:-1]):
            return True
        is_labelled = (
            self._typed[0] and is_word(row.cells[0]) and not any(map(is_word, self._columns[0]))
        )
        if is_labelled or self._are_years(values):
            self._warn_of_names(row)
            return True
        is_numbered = row.cells == numbered and all(
            "." in cell or not is_value(cell) for cells in self._columns for cell in cells
        )
        if words or is_numbered:
            raise self._doubt(row, "could be data or the names", _ROWS)
        return False

    def _is_quoted_alone(self, row: Row) -> bool:
        """Whether its values are in quotes, unlike those below."""
        last = self._table[-1]
        pairs = zip(last.cells, last.quoted, strict=True)
        return all(row.quoted) and any(is_value(cell) and not quoted for cell, quoted in pairs)

    def _are_years(self, values: list[str]) -> bool:
        def is_year(cell: str) -> bool:
            return bool(re.fullmatch(r"(1[89]|2[01])\d\d", cell))

        below = (cell for cells in self._columns for cell in cells if is_value(cell))
        is_rising = len(values) > 1 and all(a < b for a, b in pairwise(values))
        return is_rising and all(map(is_year, values)) and not all(map(is_year, below))

    def _heads_text(self, row: Row) -> bool:
        """Nothing tells names from text, so custom decides, unless a cell comes again below."""
        others = [one.cells for one in self._table if one.cells != row.cells]
        if any(a == b != "" for cells in others for a, b in zip(cells, row.cells, strict=False)):
            raise self._doubt(row, "could be data or the names", _ROWS)
        if others:
            self._warn_of_names(row)
        return True

    def _warn_of_names(self, row: Row) -> None:
        warn(
            f"{self._label}: the line {row.text[:80]!r} is taken to give the names; "
            "if it does not, pass --header-rows 0 or --skip-lines"
        )

    def _names(self, cells: list[str], is_quoted: bool = False) -> list[str]:
        first = cells[0] if is_quoted or cells[0] == "#" else cells[0].lstrip("#").lstrip()
        return [unguarded(cell) for cell in (first, *cells[1:])]

    def _is_short_header(self, above: list[Row]) -> bool:
        last = above[-1] if above else None
        return bool(last and not last.is_comment and len(last.cells) == self._width - 1)

    def _names_above(self, above: list[Row]) -> tuple[list[str], list[str]]:
        """From a comment; or, as R writes them, from a row that has none for the rows' labels."""
        last = above[-1] if above else None
        if last is None or last.is_comment or last.is_rule:
            if (
                last
                and re.match(r"#\S", last.text)
                and self._fits(last)
                and any(map(is_value, last.cells[1:]))
            ):
                raise self._doubt(last, "could be data or a comment", "--skip-lines")
            return self._commented(above)
        is_aligned = self._cut.separator in (RUNS, GAPS, " ")
        is_plain = any(self._typed) and (not is_aligned or last.text[0] in ' "')
        if self._is_short_header(above) and is_plain:
            warn(f"{self._label}: the header lacks a name, so the first column is named col1")
            return self._names(["", *above.pop().cells]), []
        if len(last.cells) > 1 or self._is_short_header(above):
            fault = f"could be a title, or names that do not match the {self._width} columns"
            raise self._doubt(last, fault, "--skip-lines or --delimiter")
        return [], []

    def _commented(self, above: list[Row]) -> tuple[list[str], list[str]]:
        """Names above units in the last two comments; or else names in the first, or the last."""
        comments = [self._cells_in(row) for row in above if row.is_comment]
        *_, before, last = [list[str]()] * 2 + comments
        if before and last and 2 * sum(is_unit(cell) for cell in last if cell) >= len(last):
            return before, [cell.strip("[]()") for cell in last]
        first = comments[0] if comments else []
        if first and last and first != last:
            self._other_names = last
        return first or last, []

    def _cells_in(self, comment: Row) -> list[str]:
        """Those of a comment, if it has one for each column, and they are not values or prose."""
        text = comment.text.strip().lstrip("#").strip()
        is_aligned = self._cut.separator in (RUNS, GAPS, " ")
        own = comment.cells[1:] if is_aligned and comment.cells[0] == "#" else comment.cells
        for cells in own, re.split(r"\s*,\s*", text), re.split(GAPS, text), text.split():
            is_prose = _PROSE.search(text) and (is_aligned or cells is not own or len(own) == 1)
            if len(cells) == self._width and any(cells) and not is_prose:
                names = self._names(list(cells))
                return [] if any(map(is_value, names)) else names
        return []

    def _units(self, below: list[Row]) -> tuple[list[str], int]:
        """Any that follow the names, and how many rows they and a rule take."""
        if not below or (below[0].is_rule and self._stated != 2):
            return [], len(below[:1])
        row, is_ruled = below[0], len(below) > 1 and below[1].is_rule
        is_ruled = is_ruled and not any(map(is_value, row.cells))
        units = [cell.strip("[]()") for cell in row.cells]
        if self._stated == 2 or (is_ruled and self._stated is None):
            return units, 1 + is_ruled
        is_named = self._fits(row) and any(map(is_word, self._over_typed(row)))
        if self._stated or not is_named or not all(is_unit(cell) for cell in row.cells if cell):
            return [], 0
        warn(
            f"{self._label}: the row below the header is taken to give units: "
            f"{', '.join(units)[:80]}; if it is data, pass --header-rows 1"
        )
        return units, 1
