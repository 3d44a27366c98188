"""Streams the cells of a text table's data through Arrow's reader."""

import functools
import io
import re
from collections.abc import Iterator
from typing import Any

from elfs.base.formats import ReadOptions
from elfs.devices import Device
from elfs.devices.stream import DeviceStream
from elfs.errors import FormatError
from elfs.support.extras import require
from elfs.support.resources import KIB, MIB
from filetypes.formats.arrow.libraries import compute, gathered, pyarrow
from filetypes.formats.text.dialect import Dialect
from filetypes.formats.text.kinds import wrong_encoding
from filetypes.formats.text.lines import LINE, RUNS, cells_at
from filetypes.formats.text.spellings import BLANKS

arrow_csv = require("pyarrow.csv", "arrow")

_FEW_COLUMNS = 8
_LAST = "\x04end"  # A row of our own, which only a quote that never closes would swallow.
_QUOTED_CELL = re.compile(r'(?<!\S)("(?:[^"]|"")*+")')


def _delimiter(dialect: Dialect) -> str:
    return "\t" if dialect.is_aligned else dialect.separator


class _Transcoded(io.RawIOBase):
    """The rows of data as UTF-8, with one character between cells, and then the `_LAST`."""

    def __init__(self, stream: DeviceStream, dialect: Dialect, label: str) -> None:
        self._label = label
        self._text = io.TextIOWrapper(io.BufferedReader(stream), dialect.encoding, newline="")
        self._text.read(dialect.heading.start)
        self._dialect, self._held = dialect, b""
        self._last = f"\n{_LAST}{_delimiter(dialect) * (len(dialect.heading.names) - 1)}\n"

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while len(self._held) < len(buffer) and self._last:
            if not (text := self._text.read(len(buffer))):
                text, self._last = self._last, ""
            elif self._dialect.is_aligned:
                text = self._with_tabs(text + self._text.readline())
            self._held += text.encode()
        data, self._held = self._held[: len(buffer)], self._held[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)

    def _with_tabs(self, lines: str) -> str:
        if self._dialect.spans:
            return "".join(self._by_places(line[1]) + "\n" for line in LINE.finditer(lines))
        if self._dialect.separator == RUNS and lines.isascii() and '"' not in lines:
            rows = lines.replace("\r", "\n").split("\n")
            return "\n".join(["\t".join(row.split()) for row in rows]) + "\n"
        if self._dialect.has_quotes and lines.count('"') % 2:
            lines += self._up_to_a_quote()
        pieces = (
            _QUOTED_CELL.split(f"\n{lines}\n") if self._dialect.has_quotes else [f"\n{lines}\n"]
        )
        for at in range(0, len(pieces), 2):
            piece = re.sub(self._dialect.separator, "\t", pieces[at])
            pieces[at] = re.sub(r"\t(?=[\r\n])|(?<=[\r\n])\t", "", piece)
        return "".join(pieces)

    def _by_places(self, line: str) -> str:
        if not line.strip(BLANKS) or line.lstrip().startswith("# "):
            return ""
        if (cells := cells_at(line, self._dialect.spans)) is None:
            raise FormatError(f"{self._label}: the line {line[:80]!r} is out of its columns")
        return "\t".join(cells)

    def _up_to_a_quote(self) -> str:
        """The rest of a cell that runs over several lines, if that is what it is."""
        lines: list[str] = []
        while len(lines) < KIB and (line := self._text.readline()):
            lines.append(line)
            if line.count('"') % 2:
                break
        return "".join(lines)


def cells_of(
    device: Device, dialect: Dialect, options: ReadOptions, stage: str, block: int
) -> Iterator[list[Any]]:
    """Text as it stands, column by column, without blank lines, comments or the header again."""
    width, faults, has_ended = len(dialect.heading.names), [], False
    names, delimiter = list(map(str, range(width))), _delimiter(dialect)

    def judge(row: Any) -> str:
        drawn = "-=+" * bool(dialect.heading.rule)
        is_comment = row.text.lstrip(BLANKS).startswith("#")
        if row.text.strip(BLANKS + delimiter + drawn) and not is_comment:
            faults.append(row)
        return "error" if faults else "skip"

    stream = DeviceStream(device)
    # Arrow reserves a block for each column. Its own allocator keeps more, but leaves that unused.
    pool = pyarrow.system_memory_pool() if width <= _FEW_COLUMNS else None
    try:
        reader = arrow_csv.open_csv(
            _Transcoded(stream, dialect, device.name),
            arrow_csv.ReadOptions(use_threads=False, block_size=block, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                quote_char='"' if dialect.has_quotes else False,
                newlines_in_values=True,
                invalid_row_handler=judge,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
            memory_pool=pool,
        )
        # The work is by column, so many columns need more than a small block to be quick.
        for batches in gathered(filter(len, reader), min(MIB, 4 * KIB * width)):
            cells = [one.combine_chunks() for one in pyarrow.Table.from_batches(batches).columns]
            has_ended = cells[0][-1].as_py() == _LAST
            is_data = compute.invert(_is_no_data(cells, dialect))
            yield [column.filter(is_data) for column in cells]
            options.progress(stage, stream.tell(), device.size())
    except UnicodeError:
        raise wrong_encoding(device.name, dialect.encoding) from None
    except pyarrow.ArrowException as error:
        if not faults:
            raise FormatError(f"{device.name} cannot be read as CSV: {error}") from error
        if _LAST not in (row := faults[0]).text:
            raise FormatError(
                f"{device.name}: data row {row.number} has {row.actual_columns} cells, "
                f"not {row.expected_columns}: {_as_written(row.text, dialect)[:80]!r}"
            ) from None
    if not has_ended:
        raise FormatError(f"{device.name} has a quote that never closes")


def _as_written(text: str, dialect: Dialect) -> str:
    return text.replace("\t", " ") if dialect.is_aligned else text


def _is_no_data(cells: list[Any], dialect: Dialect) -> Any:
    def all_equal(texts: list[str]) -> Any:
        is_same = compute.equal(first, texts[0])
        if not compute.any(is_same).as_py():
            return is_same
        trimmed = (compute.utf8_trim(column, BLANKS) for column in cells)
        return functools.reduce(compute.and_, map(compute.equal, trimmed, texts))

    heading, first = dialect.heading, compute.utf8_trim(cells[0], BLANKS)
    found = [compute.equal(first, _LAST)]
    if dialect.is_spaced_out and len(cells) > 1:
        found.append(all_equal([""] * len(cells)))
    if len(cells) == 1:  # Only `""` is an empty cell here.
        found.append(compute.and_(compute.equal(first, ""), compute.not_equal(cells[0], "")))
    if any(name and is_typed for name, is_typed in zip(heading.names, heading.typed, strict=True)):
        found.append(all_equal(heading.names))
    if heading.rule and len(heading.rule.cells) == len(cells):
        found.append(all_equal(heading.rule.cells))
    if dialect.has_full_comments:
        found.append(compute.match_substring_regex(first, r"^#+(\s|$)"))
    return functools.reduce(compute.or_, found)
