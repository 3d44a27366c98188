"""Records from a text table, read twice: to learn the types of the columns, and to convert them."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, Self

from elfs.base.formats import ReadOptions
from elfs.devices import Device
from elfs.errors import FormatError, warn
from elfs.records.sources.base import Source
from elfs.support.resources import KIB, MIB
from filetypes.formats.arrow.libraries import compute, pyarrow
from filetypes.formats.arrow.source import arrow_source
from filetypes.formats.naming import unique_names
from filetypes.formats.text.cells import cells_of
from filetypes.formats.text.columns import TextColumn, settle_all
from filetypes.formats.text.dialect import sniff
from filetypes.formats.text.spellings import BLANKS


def csv_source(device: Device, options: ReadOptions) -> Source:
    """Each column gets the narrowest reading that loses nothing of any of its cells."""
    dialect = sniff(device, options)
    heading, quoted, is_padded = dialect.heading, dialect.quoted_columns(), dialect.is_padded
    columns = [TextColumn(name, options) for name in unique_names(heading.names)]
    for at in quoted.intersection(range(len(columns))):
        columns[at].note_quotes(may_be_dates=heading.has_quoted_names)
    wanted = options.kept([column.name for column in columns])
    # Arrow reads 32 blocks ahead, and no row may be longer than a block.
    usual = max(MIB, options.resources.batch_bytes // 2)
    block = min(usual, max(16 * KIB, options.resources.memory // 256))
    try:
        survey = _Survey(columns, wanted).of(
            cells_of(device, dialect, options, "Finding types", block)
        )
    except FormatError:
        if block == usual:
            raise
        block = usual
        survey = _Survey(columns, wanted).of(
            cells_of(device, dialect, options, "Finding types", block)
        )
    settle_all(columns, dialect.separator, device.name)
    # A trailing delimiter makes a column with neither a name nor values.
    is_named, first = any(heading.names), int(dialect.separator == "|")
    kept = [
        at
        for at, one in enumerate(columns)
        if heading.names[at]
        or not one.is_empty
        or (not is_named and first <= at < len(columns) - 1)
    ]
    texts = {at for at in kept if columns[at].is_text and not is_padded}
    verbatim = {at for at in texts if at in quoted or options.is_text(columns[at].name)}
    for at in sorted(survey.padded.keys() & (texts - verbatim)):
        name = columns[at].name
        warn(
            f"{device.name}: column {name!r} loses the spaces around {survey.padded[at]!r}; "
            f"--text {name!r} keeps them"
        )

    def convert(cells: list[Any]) -> Any:
        arrays = [
            columns[at].convert(cells[at] if at in verbatim else _trimmed(cells[at])) for at in kept
        ]
        return pyarrow.record_batch(arrays, [columns[at].name for at in kept])

    schema = convert([pyarrow.array([], pyarrow.string())] * len(columns)).schema
    batches = map(convert, cells_of(device, dialect, options, "Reading", block))
    source = arrow_source(
        schema, _first_rows(batches, survey.rows_of_data(device.name)), device.name, options
    )
    pairs = zip(columns, heading.units, strict=False)
    units = {one.name: unit for one, unit in pairs if unit.strip("-") and one.name in wanted}
    source.header = {**source.header, "units": units}
    source.header |= {"comments": dialect.above} if dialect.above else {}
    return source


def _trimmed(cells: Any) -> Any:
    return compute.utf8_trim(cells, BLANKS)


class _Survey:
    """The first reading, which shows the columns their cells."""

    def __init__(self, columns: Sequence[TextColumn], wanted: Collection[str]) -> None:
        self._columns, self._wanted = columns, wanted
        self.padded: dict[int, str] = {}
        """A cell with blanks around it, of each column that has any."""
        self._rows = self._filled_rows = 0
        self._filled = [0] * len(columns)

    def of(self, batches: Iterable[list[Any]]) -> Self:
        for cells in batches:
            for at, (column, some) in enumerate(zip(self._columns, cells, strict=True)):
                trimmed = _trimmed(some)
                filled = compute.indices_nonzero(compute.binary_length(trimmed))
                if len(filled):
                    self._filled[at] += len(filled)
                    self._filled_rows = max(self._filled_rows, self._rows + filled[-1].as_py() + 1)
                if column.name in self._wanted:
                    column.observe(trimmed)
                    if at not in self.padded and not trimmed.equals(some):
                        self.padded[at] = some.filter(compute.not_equal(trimmed, some))[0].as_py()
            self._rows += len(cells[0])
        return self

    def rows_of_data(self, label: str) -> int:
        """Spreadsheets leave empty rows at the end. Those lack the number that all others have."""
        pairs = zip(self._columns, self._filled, strict=True)
        is_numbered = any(one.is_whole and count == self._filled_rows for one, count in pairs)
        if (
            (left := self._rows - self._filled_rows) < 2
            or not is_numbered
            or len(self._columns) < 2
        ):
            return self._rows
        warn(f"{label}: the last {left:,} rows have only delimiters, and are left out")
        return self._filled_rows


def _first_rows(batches: Iterable[Any], count: int) -> Iterator[Any]:
    for batch in batches:
        yield batch.slice(0, count)
        count = max(0, count - len(batch))
