"""Writes Parquet."""

from typing import BinaryIO

from elfs.base.formats import Window
from elfs.support.extras import require
from elfs.support.resources import KIB, MIB, Progress
from filetypes.formats.arrow.libraries import gathered, pyarrow

_LEAST_CHUNK = 64 * KIB  # Of a column in a row group. Its entry in the footer takes 2 KiB to write.


def write_parquet(window: Window, stream: BinaryIO, progress: Progress) -> None:
    """Write a window's records. With many columns, batches are gathered into larger row groups."""
    reader, memory = pyarrow.RecordBatchReader.from_stream(window), window.file.resources.memory
    total, done = window.count_points(), 0
    page = min(MIB, max(_LEAST_CHUNK, memory // 512))
    with require("pyarrow.parquet", "arrow").ParquetWriter(
        stream,
        reader.schema,
        data_page_size=page,
        dictionary_pagesize_limit=page,
        memory_pool=pyarrow.system_memory_pool(),
    ) as writer:
        for batches in gathered(reader, min(memory // 6, _LEAST_CHUNK * len(reader.schema))):
            writer.write_table(pyarrow.Table.from_batches(batches))
            done += sum(map(len, batches))
            batches.clear()
            progress("Writing", done, total)
