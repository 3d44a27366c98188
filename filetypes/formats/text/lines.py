"""Cuts the start of a text table into rows and cells, to see how it is saved."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from filetypes.formats.text.spellings import BLANKS, is_word

RUNS, GAPS = r"[ \t]+", r"[ \t]{2,}|\t"
"""Beside single characters, the separators of columns that are aligned."""

LINE = re.compile(r"([^\r\n]*)(\r\n|\n|\r|\Z)")
Spans = Sequence[tuple[int, int]]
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
        cells = self.cells[1:-1] if self.text.startswith("|") else self.cells
        drawn = (re.fullmatch(r"[-=+: ]+", cell) for cell in cells)
        return bool(re.search("---|===", self.text)) and all(drawn)


class Cut(NamedTuple):
    """The rows, by one way to separate cells."""

    separator: str
    has_quotes: bool
    rows: list[Row]
    spans: Spans = ()
    """Where the columns stand, if only that tells a row's cells apart."""

    @property
    def table(self) -> list[Row]:
        """The rows that are surely no comments, or else those that may be none."""
        rows = [row for row in self.rows if not row.is_comment]
        return rows or [row for row in self.rows if not re.match(r"\s*#+(\s|$)", row.text)]

    @property
    def width(self) -> int:
        """The usual number of cells."""
        counts = Counter(len(row.cells) for row in self.table)
        if not counts and self.rows:
            return max(1, len(cells := self.rows[-1].cells) - (cells[0] == "#"))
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


def by_places(runs: Cut) -> Cut | None:
    """Aligned columns in which cells have spaces or are blank, if each stands below one name."""
    table = runs.table
    if len(table) < 2 or any("\t" in row.text or any(row.quoted) for row in table):
        return None
    used = {at for row in table for at, mark in enumerate(row.text) if mark != " "}
    marks = "".join(" x"[at in used] for at in range(max(used) + 1))
    spans = [found.span() for found in re.finditer("x+", marks)]
    names = next((row for row in table if not row.is_rule), table[0])
    if len(spans) < 2 or cells_at(names.text, spans) != names.cells:
        return None
    placed = {row.begin: cells_at(row.text, spans) or [] for row in table}
    moved = [row for row in table if placed[row.begin] != row.cells]
    if not moved or not any(row.text.startswith(" ") or "  " in row.text for row in table):
        return None
    # Where blanks give every row its number of cells too, places must explain the odd ones well.
    filled = [list(filter(None, placed[row.begin])) for row in moved]
    is_plain = all(
        len(cells) > 1 and is_word(max(cells, key=lambda cell: " " in cell).split()[0])
        for cells in filled
    )
    if not runs.irregular and (not is_plain or 2 * len(moved) > len(table)):
        return None
    rows = [
        row._replace(cells=placed[row.begin], quoted=[False] * len(spans))
        if row.begin in placed
        else row
        for row in runs.rows
    ]
    return Cut(RUNS, False, rows, spans)


def cells_at(line: str, spans: Spans) -> list[str] | None:
    """A line's cells, unless some word stands in no one column."""
    ends: dict[int, tuple[int, int]] = {}
    for word in re.finditer(r"\S+", line):
        met = [at for at, (a, b) in enumerate(spans) if a < word.end() and word.start() < b]
        if len(met) != 1:
            return None
        ends[met[0]] = ends.get(met[0], word.span())[0], word.end()
    return [line[slice(*ends[at])] if at in ends else "" for at in range(len(spans))]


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
