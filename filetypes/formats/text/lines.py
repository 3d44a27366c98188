"""Cuts the start of a text table into rows and cells, to see how it is saved."""

import re
from collections import Counter
from typing import NamedTuple

from filetypes.formats.text.spellings import BLANKS

RUNS, GAPS = r"[ \t]+", r"[ \t]{2,}|\t"
"""Beside single characters, the separators of columns that are aligned."""

LINE = re.compile(r"([^\r\n]*)(\r\n|\n|\r|\Z)")
_MOST_ROWS = 2000
_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')


class Row(NamedTuple):
    """A line that is not blank, or several that quotes join."""

    text: str
    begin: int
    end: int
    cells: list[str]
    """Without the quotes, and without blanks around them."""
    quoted: list[bool]
    follows_blank: bool

    @property
    def is_comment(self) -> bool:
        """Whether it starts as one. It may yet be data, or hold the names."""
        return self.text.lstrip(BLANKS).startswith("#") and self.cells[0] != "#N/A"

    @property
    def is_empty(self) -> bool:
        """Whether it has separators alone."""
        return not any(self.cells)

    @property
    def is_rule(self) -> bool:
        """Whether it is a line drawn above or below the names. Two dashes are a null."""
        drawn = (re.fullmatch(r"[-=+: ]*", cell) for cell in self.cells)
        return bool(re.search("---|===", self.text)) and all(drawn)


class Cut(NamedTuple):
    """The rows, by one way to separate cells."""

    separator: str
    has_quotes: bool
    rows: list[Row]

    @property
    def table(self) -> list[Row]:
        """The rows that are surely no comments, or else those that may be none."""
        rows = [row for row in self.rows if not row.is_comment]
        return rows or [row for row in self.rows if not re.match(r"\s*#+(\s|$)", row.text)]

    @property
    def width(self) -> int:
        """The usual number of cells."""
        counts = Counter(len(row.cells) for row in self.table or self.rows[-1:])
        return max(counts, key=lambda width: (counts[width], width), default=0)

    @property
    def irregular(self) -> int:
        """How many rows have another."""
        width = self.width
        return sum(len(row.cells) != width for row in self.table)


def cut(text: str, start: int, separator: str, is_whole: bool) -> Cut:
    """Quotes count, unless one does not close at the end of its cell."""
    for has_quotes in (True, False):
        if (rows := _rows(text, start, separator, has_quotes, is_whole)) is not None:
            break
    return Cut(separator, has_quotes, rows or [])


def _rows(text: str, at: int, separator: str, has_quotes: bool, is_whole: bool) -> list[Row] | None:
    is_aligned = separator in (RUNS, GAPS)
    between = re.compile(separator if is_aligned else re.escape(separator))
    rows, follows_blank, counted = list[Row](), False, 0
    while at < len(text) and counted < _MOST_ROWS and (line := LINE.match(text, at)):
        body, end = line[1], line.end()
        cells = between.split(body.strip(BLANKS) if is_aligned else body)
        quoted = [False] * len(cells)
        if has_quotes and '"' in body and not body.startswith("# "):
            indent = (len(body) - len(body.lstrip(" \t"))) * is_aligned
            cells, quoted, end = _quoted_cells(text, at + indent, between, is_aligned)
            if not cells and (is_whole or end < len(text)) and not body.startswith("#"):
                return None
            if not cells and body.startswith("#"):
                cells, quoted, end = [body], [False], line.end()
        if end == len(text) and not is_whole:
            break
        if len(cells) > 1 or quoted[0] or cells[0].strip(BLANKS):
            cells = [c if q else c.strip(BLANKS) for c, q in zip(cells, quoted, strict=True)]
            rows.append(Row(text[at:end].rstrip("\r\n"), at, end, cells, quoted, follows_blank))
            counted += not rows[-1].is_comment
        follows_blank, at = not rows or rows[-1].end != end, end
    return rows


def _quoted_cells(
    text: str, at: int, between: re.Pattern[str], is_aligned: bool
) -> tuple[list[str], list[bool], int]:
    """A row's cells, which of them are quoted, and its end. It has none if a quote goes astray."""
    tail = r"[ \t]*" if is_aligned else "" if between.match(" ") else " *"
    stop = re.compile(rf"{tail}(\r\n|\n|\r|\Z)|{'' if is_aligned else tail}(?:{between.pattern})")
    cells, quoted = [], []
    while True:
        inside = _QUOTED.match(text, at)
        if not inside and text.startswith('"', at):
            return [], [], len(text)
        if not (found := stop.match(text, inside.end()) if inside else stop.search(text, at)):
            return [], [], at
        cells.append(inside[1].replace('""', '"') if inside else text[at : found.start()])
        quoted.append(inside is not None)
        at = found.end()
        if found[1] is not None:
            return cells, quoted, at
