"""Parquet files, and Arrow's own files and streams.

They use the system's allocator, since Arrow's own keeps tens of MiB for later.
"""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

from elfs.base.formats import ReadOptions
from elfs.devices import Device
from elfs.devices.stream import DeviceStream
from elfs.errors import FormatError
from elfs.records.sources.base import Source
from elfs.support.extras import require
from elfs.support.resources import MIB
from filetypes.formats.arrow.libraries import compute, kinds, pyarrow
from filetypes.formats.arrow.source import arrow_source
from filetypes.formats.arrow.tables import Table, with_notes

_COLUMN_READER = 6 * MIB  # A dictionary and a page of the usual size, as stored and as decoded.
_MOST_MILLISECONDS = 2**63 // 10**6  # Of what nanoseconds can count.


def parquet_table(device: Device, options: ReadOptions, unit: str | None = None) -> Table:
    """Each column that is being read holds whole pages, so only a few are read at a time.

    `unit` is that of any INT96 times. By default it is the finest that reaches them all.
    """
    reader = require("pyarrow.parquet", "arrow").ParquetReader(pyarrow.system_memory_pool())
    reader.open(
        DeviceStream(device),
        buffer_size=1 << 16,
        pre_buffer=False,
        coerce_int96_timestamp_unit=unit,
    )
    schema, metadata = reader.schema_arrow, reader.metadata
    firsts = [0, *accumulate(map(_count_leaves, schema.types))]
    if firsts[-1] != metadata.num_columns:
        raise FormatError(f"{device.name} is damaged: its schema does not match its columns")
    spans = [range(*pair) for pair in pairwise(firsts)]
    is_int96 = [metadata.schema.column(leaf).physical_type == "INT96" for leaf in range(firsts[-1])]
    times = [at for at, leaves in enumerate(spans) if any(is_int96[leaf] for leaf in leaves)]
    if times and unit is None:
        coarse = parquet_table(device, options, "ms").read(times)
        if any(_is_far(column) for batch in coarse for column in batch.columns):
            return parquet_table(device, options, "us")
    totals, largest = [0] * firsts[-1], [0] * firsts[-1]
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for leaf in range(min(firsts[-1], group.num_columns)):
            chunk = group.column(leaf)
            totals[leaf] += max(chunk.total_uncompressed_size, 8 * chunk.num_values)
            largest[leaf] = max(largest[leaf], chunk.total_uncompressed_size)

    def read(places: Sequence[int]) -> Any:
        leaves = [leaf for at in places for leaf in spans[at]]
        width = sum(totals[leaf] for leaf in leaves) // max(1, metadata.num_rows)
        rows = max(1, options.resources.batch_bytes // max(width, 8 * len(leaves), 1))
        return reader.iter_batches(rows, range(metadata.num_row_groups), leaves, use_threads=False)

    costs = [sum(min(_COLUMN_READER, 4 * largest[leaf]) for leaf in leaves) for leaves in spans]
    return Table(schema, costs, read)


def _is_far(array: Any) -> bool:
    """Whether it has any time, in milliseconds, that nanoseconds do not reach."""
    if kinds.is_timestamp(array.type):
        ends = compute.min_max(array.cast(pyarrow.int64())).as_py().values()
        return any(abs(end or 0) >= _MOST_MILLISECONDS for end in ends)
    if kinds.is_struct(array.type):
        return any(map(_is_far, array.flatten()))
    return bool(array.type.num_fields) and _is_far(array.values)


def _count_leaves(kind: Any) -> int:
    """How many of Parquet's columns hold one of Arrow's."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_count_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1


def ipc_source(device: Device, options: ReadOptions) -> Source:
    """An Arrow stream is read a whole batch at a time, and a file (Feather) a few columns."""
    stream = io.BufferedReader(DeviceStream(device))
    with naming_damage(device):
        if device.read(0, 4) != b"ARRO":
            reader = pyarrow.ipc.open_stream(stream)
            return arrow_source(reader.schema, reader, device.name, options)
        reader = pyarrow.ipc.open_file(stream)
        schema, count = reader.schema, reader.num_record_batches

        def read(places: Sequence[int]) -> Any:
            chosen = pyarrow.ipc.IpcReadOptions(included_fields=list(places), use_threads=False)
            pool = pyarrow.system_memory_pool()
            some = pyarrow.ipc.open_file(stream, options=chosen, memory_pool=pool)
            return map(some.get_batch, range(count))

        # Each column of a batch is held as stored, as decoded, and while the next is read.
        costs = [4 * device.size() // max(1, count * len(schema))] * len(schema)
        return with_notes(Table(schema, costs, read), device.name).source(device.name, options)


@contextmanager
def naming_damage(device: Device) -> Iterator[None]:
    """Surrounds the reading of a file."""
    try:
        yield
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        if getattr(error, "errno", None):
            raise
        raise FormatError(f"{device.name} is cut short or damaged: {error}") from error
