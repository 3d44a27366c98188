"""Records from data frames and Arrow's streams."""

from typing import Any

import attrs

from elfs.base.formats import ReadOptions
from elfs.errors import warn
from elfs.records.sources.base import Source
from filetypes.formats.arrow.libraries import pyarrow
from filetypes.formats.arrow.source import arrow_source
from filetypes.formats.naming import unique_names

_MOST_ROWS = 2**32  # A larger index is no row number.


def stream_source(stream: Any, label: str, options: ReadOptions) -> Source:
    """Anything that offers an Arrow stream."""
    reader = pyarrow.RecordBatchReader.from_stream(stream)
    return arrow_source(reader.schema, reader, label, options)


def pandas_source(frame: Any, options: ReadOptions) -> Source:
    """A DataFrame. Its index is kept if it has a name."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif len(frame) and (frame.index.dtype.kind not in "iu" or frame.index.max() >= _MOST_ROWS):
        warn(
            "the DataFrame's index has no name, so it is left out; reset_index() makes it a column"
        )
    names, arrays, faults = unique_names([str(name) for name in frame.columns]), {}, {}
    for name in options.kept(names):
        column = frame.iloc[:, names.index(name)]
        if getattr(column.dtype, "byteorder", "=") == ">":
            column = column.astype(column.dtype.newbyteorder("="))
        try:
            if column.dtype.kind == "c":
                parts = [
                    pyarrow.array(part.copy()) for part in (column.values.real, column.values.imag)
                ]
                arrays[name] = pyarrow.StructArray.from_arrays(parts, ["real", "imag"])
            else:
                arrays[name] = pyarrow.array(column)
        except (pyarrow.ArrowException, OverflowError, TypeError) as error:
            faults[name] = f"its values are of no one plain type ({error})"
    table, options = pyarrow.table(arrays), attrs.evolve(options, exclude=())
    return arrow_source(table.schema, table.to_batches(), "the DataFrame", options, faults)
