"""Records from a Parquet file, or from a folder of them whose subfolders name further columns."""

import io
import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import PurePath
from typing import Any
from urllib.parse import unquote

from elfs.base.formats import ReadOptions
from elfs.devices import Device, LocalDevice
from elfs.devices.stream import DeviceStream
from elfs.errors import FormatError, warn
from elfs.records.sources.base import Source
from filetypes.formats.arrow.files import naming_damage, parquet_table
from filetypes.formats.arrow.libraries import pyarrow
from filetypes.formats.arrow.tables import ASTROPY_NOTES, Made, Table, batch_of, with_notes
from filetypes.formats.text.columns import TextColumn, settle_all

_NULL = "__HIVE_DEFAULT_PARTITION__"


def parquet_source(device: Device, options: ReadOptions) -> Source:
    """One file. If the folders just above it are named as `night=3`, those are columns too."""
    with naming_damage(device):
        table = parquet_table(device, options)
        if b"astropy.time." in (table.schema.metadata or {}).get(ASTROPY_NOTES, b""):
            from filetypes.formats.astronomical import read_by_astropy

            return read_by_astropy(
                io.BufferedReader(DeviceStream(device)), "parquet", device.name, options
            )
        folders = PurePath(os.path.abspath(device.name)).parts[:-1]
        last = max(at for at, name in enumerate(folders) if "=" not in name[1:])
        (keys,) = _partitions([folders[last + 1 :]], device.name, options)
        return with_notes(table, device.name).extended(keys).source(device.name, options)


def folder_source(folder: str, paths: Sequence[str], options: ReadOptions) -> Source:
    """Some files in a folder. A column that one of them lacks is null there."""
    if os.path.isdir(os.path.join(folder, "_delta_log")):
        raise FormatError(
            f"{folder} is a Delta Lake table, whose files may hold rows that were deleted; "
            "convert a table that the deltalake package has read"
        )
    folders = [PurePath(os.path.relpath(path, folder)).parts[:-1] for path in paths]
    if plain := sorted({name for own in folders for name in own if "=" not in name[1:]}):
        warn(f"{folder}: the names of folders such as {plain[0]!r} are left out, unlike key=value")
    keys = _partitions(folders, folder, options)

    def tables() -> Iterator[Table]:
        """Each lasts until the next, as there may be more files than can be open."""
        for path, own in zip(paths, keys, strict=True):
            with LocalDevice.open(path) as device, naming_damage(device):
                yield with_notes(parquet_table(device, options), path).extended(own)

    schema, costs = pyarrow.schema([]), dict[str, int]()
    for path, table in zip(paths, tables(), strict=True):
        try:
            schema = pyarrow.unify_schemas([schema, table.schema], promote_options="permissive")
        except pyarrow.ArrowException as error:
            raise FormatError(f"{path} does not match the files before it: {error}") from None
        for name, cost in zip(table.schema.names, table.costs, strict=True):
            costs[name] = max(cost, costs.get(name, 0))

    def read(places: Sequence[int]) -> Iterator[Any]:
        for table in tables():
            yield from _conformed(table, [schema.field(at) for at in places])

    return Table(schema, [costs[name] for name in schema.names], read).source(folder, options)


def _conformed(table: Table, fields: Sequence[Any]) -> Iterator[Any]:
    wanted = {field.name for field in fields}
    places = [at for at, name in enumerate(table.schema.names) if name in wanted]
    for batch in table.read(places or [0]):
        found = dict(zip(batch.schema.names, batch.columns, strict=True))
        nulls = partial(pyarrow.nulls, len(batch))
        arrays = [found[f.name].cast(f.type) if f.name in found else nulls(f.type) for f in fields]
        yield batch_of(arrays, fields)


def _partitions(
    folders: Sequence[Sequence[str]], label: str, options: ReadOptions
) -> list[dict[str, Made]]:
    """The columns that each file's folders give. Their types are found as in a text table."""
    pairs = ((name.split("=", 1) for name in own if "=" in name[1:]) for own in folders)
    texts = [{unquote(k): "" if v == _NULL else unquote(v) for k, v in own} for own in pairs]
    columns = [TextColumn(key, options) for key in dict.fromkeys(k for own in texts for k in own)]
    cells = [pyarrow.array([own.get(one.name, "") for own in texts]) for one in columns]
    for column, own in zip(columns, cells, strict=True):
        column.observe(own)
    settle_all(columns, ",", label)
    values = {one.name: one.convert(own) for one, own in zip(columns, cells, strict=True)}
    for column, own in zip(columns, cells, strict=True):
        if len(values[column.name].unique()) < len(own.unique()):  # As with 1.1 and 1.10.
            values[column.name] = own
    return [
        {key: partial(_repeated, own[at]) for key, own in values.items()}
        for at in range(len(texts))
    ]


def _repeated(value: Any, start: int, count: int) -> Any:
    return pyarrow.repeat(value, count)
