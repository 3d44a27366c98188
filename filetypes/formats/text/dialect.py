"""Works out how a text table is saved: its encoding, what separates its cells, and its heading."""

import re
from typing import NamedTuple

from elfs.base.formats import ReadOptions
from elfs.devices import Device
from elfs.errors import ArgumentError, FormatError
from elfs.support.resources import KIB, MIB, whole_number
from filetypes.formats.text.body import check_for_another_table, warn_of_comments
from filetypes.formats.text.heading import Heading, heading_of
from filetypes.formats.text.kinds import marked_encoding, wrong_encoding
from filetypes.formats.text.lines import GAPS, LINE, RUNS, Cut, Row, Spans, by_places, cut
from filetypes.formats.text.spellings import is_null, is_value

_DELIMITERS = "\t;|,"
_SNIFFED = 256 * KIB, 4 * MIB, 64 * MIB
_ENOUGH_ROWS = 8


class Dialect(NamedTuple):
    """How to read the rows."""

    encoding: str
    separator: str
    """A character, or `RUNS` or `GAPS`."""
    has_quotes: bool
    spans: Spans
    heading: Heading
    above: list[str]
    """The lines that are no part of the table: skipped ones, titles and comments."""

    @property
    def is_aligned(self) -> bool:
        """Whether blanks of any length separate the cells."""
        return self.separator in (RUNS, GAPS)

    @property
    def is_padded(self) -> bool:
        """Whether spaces around cells are a habit, and so no part of any."""
        beside = re.compile(rf"(^|{re.escape(self.separator)}) | ($|{re.escape(self.separator)})")
        rows = self.heading.body
        plain = [re.sub(r'"[^"]*"', '""', row.text) for row in rows]
        return self.is_aligned or 2 * sum(map(bool, map(beside.search, plain))) > len(rows) > 1

    @property
    def is_spaced_out(self) -> bool:
        """Whether it has blank lines, so that a row of separators is just another."""
        return any(row.follows_blank for row in self.heading.body[1:])

    @property
    def has_full_comments(self) -> bool:
        """Whether a row that starts with "# " is a comment, even with a cell for each column."""
        is_quoted = any(row.quoted[0] for row in self.heading.body)
        return (self.heading.typed[0] or self.is_aligned) and not is_quoted

    def quoted_columns(self) -> set[int]:
        """Those that needless quotes mark as text, in a table that leaves other cells bare."""
        rows = [row for row in self.heading.body if not row.is_comment]
        needs_them = re.compile(rf'["\r\n{re.escape(self.separator[:1])}]|\S\s+\S')
        quoted, has_bare = set(), len(self.heading.names) == 1 and not self.heading.has_quoted_names
        for row in rows:
            for at, (cell, is_quoted) in enumerate(zip(row.cells, row.quoted, strict=True)):
                has_bare |= not is_quoted and not is_null(cell)
                if is_quoted and cell and (cell != cell.strip() or not needs_them.search(cell)):
                    quoted.add(at)
        return quoted if has_bare else set()


def sniff(device: Device, options: ReadOptions) -> Dialect:
    """The dialect of a file, from its start."""
    if options.header_rows not in (None, 0, 1, 2):
        raise ArgumentError(f"header_rows is 0, 1, or 2 with units, not {options.header_rows!r}")
    for size in _SNIFFED:
        start, is_whole = device.read(0, min(size, device.size())), device.size() <= size
        encoding = marked_encoding(start) or options.encoding or "utf-8"
        try:
            text = start.decode(encoding, "replace")
        except LookupError:
            raise ArgumentError(f"{encoding!r} is not an encoding") from None
        delimiter, begin = _stated(text, options)
        found = _best_cut(text, begin, delimiter, is_whole)
        if is_whole or len(found.table) >= _ENOUGH_ROWS:
            break
    if not found.rows:
        raise FormatError(f"{device.name} has no rows")
    if any("\ufffd" in row.text for row in found.table):
        raise wrong_encoding(device.name, encoding)
    if found.width == 1 and delimiter is None:
        _check_single_column(found.table, device.name)
    heading = heading_of(found, device.name, options)
    check_for_another_table(heading, device.name)
    warn_of_comments(heading, device.name)
    above = [*text[:begin].splitlines(), *(row.text for row in heading.above if not row.is_empty)]
    return Dialect(encoding, found.separator, found.has_quotes, found.spans, heading, above)


def _stated(text: str, options: ReadOptions) -> tuple[str | None, int]:
    """The delimiter that the user or Excel's hint gives, and where the lines to read begin."""
    delimiter = {"\\t": "\t", "tab": "\t"}.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii()):
        raise ArgumentError(f"the delimiter must be one ASCII character, not {delimiter!r}")
    begin, skipped = 0, whole_number(options.skip_lines or 0, "skip_lines", least=0)
    for _, line in zip(range(skipped), LINE.finditer(text), strict=False):
        begin = line.end()
    if hint := re.compile(r'"?sep=(.)"?\s*?(\r\n|\n|\r)').match(text, begin):
        return delimiter or hint[1], hint.end()
    return delimiter, begin


def _best_cut(text: str, begin: int, delimiter: str | None, is_whole: bool) -> Cut:
    def by(separator: str) -> Cut:
        return cut(text, begin, separator, is_whole)

    def regularity(one: Cut) -> tuple[bool, int, bool]:
        return one.width > 1, -one.irregular, one.has_quotes

    if delimiter not in (None, " "):
        return by(delimiter)
    best = max(map(by, _DELIMITERS), key=regularity)
    if delimiter is None and best.width > 1 and not best.irregular:
        return best
    # Single spaces count only where nothing else is regular, as empty cells then lie between.
    runs, single = by(RUNS), by(" ")
    spaced = max(runs, by(GAPS), key=regularity)
    if (spaced.irregular or spaced.width < 2) and not single.irregular:
        spaced = max(spaced, single, key=regularity)
    elif (best.width < 2 or delimiter) and (placed := by_places(runs)) and _has_values(placed):
        return placed
    if delimiter is not None:
        return spaced
    if not spaced.table:
        return best if best.width > 1 else spaced
    last = spaced.table[-1].cells
    if spaced.width < 2 or any(re.search(r"^\||[,;]$", cell) for cell in last):
        return best
    has_values = _has_values(spaced)
    if best.width > 1:
        return spaced if has_values and not spaced.irregular else best
    is_one_name = len(spaced.table[0].cells) == 1 and spaced.irregular
    is_table = has_values or not spaced.irregular
    return (
        spaced
        if is_table and not is_one_name and 2 * spaced.irregular < len(spaced.table)
        else best
    )


def _has_values(found: Cut) -> bool:
    return any(is_value(cell) for row in found.table for cell in row.cells)


def _check_single_column(rows: list[Row], label: str) -> None:
    """Any text at all would pass for one."""
    bare = [row.text.split() for row in rows if not row.quoted[0]]
    if 2 * sum(sum(map(is_value, words)) > 1 for words in bare) >= len(rows) > 0:
        kind = "columns that are separated by spaces, or of fixed width, below a title or with gaps"
    elif rows and not rows[0].quoted[0] and len(rows[0].text.split()) > 3:
        kind = "prose, or a table with no delimiter"
    else:
        return
    raise FormatError(
        f"{label} looks like {kind}; pass --skip-lines or --delimiter ' ', "
        "or --delimiter , to take each line as one cell"
    )
