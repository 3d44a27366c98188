"""Records from a text table, read twice: to learn the types of the columns, and to convert them."""

from collections.abc import Sequence
from typing import Any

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
from filetypes.formats.text.dialect import Dialect, sniff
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
        padded = _observe(device, dialect, options, columns, block)
    except FormatError:
        if block == usual:
            raise
        padded = _observe(device, dialect, options, columns, block := usual)
    settle_all(columns, dialect.separator, device.name)
    # A trailing delimiter makes a column with neither a name nor values.
    is_named = any(heading.names)
    kept = [
        at
        for at, one in enumerate(columns)
        if heading.names[at] or not one.is_empty or (not is_named and at < len(columns) - 1)
    ]
    texts = {at for at in kept if columns[at].is_text and not is_padded}
    verbatim = {at for at in texts if at in quoted or columns[at].name in options.text}
    for at in sorted(padded.keys() & (texts - verbatim)):
        name = columns[at].name
        warn(
            f"{device.name}: column {name!r} loses the spaces around {padded[at]!r}; "
            f"--text {name!r} keeps them"
        )

    def convert(cells: list[Any]) -> Any:
        arrays = [
            columns[at].convert(cells[at] if at in verbatim else _trimmed(cells[at])) for at in kept
        ]
        return pyarrow.record_batch(arrays, [columns[at].name for at in kept])

    schema = convert([pyarrow.array([], pyarrow.string())] * len(columns)).schema
    batches = map(convert, cells_of(device, dialect, options, "Reading", block))
    source = arrow_source(schema, batches, device.name, options)
    pairs = zip(columns, heading.units, strict=False)
    units = {one.name: unit for one, unit in pairs if unit.strip("-") and one.name in wanted}
    source.header = {**source.header, "units": units}
    source.header |= {"comments": dialect.above} if dialect.above else {}
    return source


def _trimmed(cells: Any) -> Any:
    return compute.utf8_trim(cells, BLANKS)


def _observe(
    device: Device,
    dialect: Dialect,
    options: ReadOptions,
    columns: Sequence[TextColumn],
    block: int,
) -> dict[int, str]:
    """Show the columns their cells. Gives a cell with blanks around it, of each that has any."""
    wanted, padded = set(options.kept([column.name for column in columns])), {}
    for cells in cells_of(device, dialect, options, "Finding types", block):
        for at, (column, some) in enumerate(zip(columns, cells, strict=True)):
            if column.name in wanted:
                column.observe(trimmed := _trimmed(some))
                if at not in padded and not trimmed.equals(some):
                    padded[at] = some.filter(compute.not_equal(trimmed, some))[0].as_py()
    return padded
