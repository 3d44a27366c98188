"""Records from Arrow batches, and so from Parquet, pandas, text and any Arrow stream."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np

from elfs.base.formats import ReadOptions, unstorable
from elfs.devices import LocalDevice
from elfs.devices.stream import DeviceStream
from elfs.errors import FormatError
from elfs.records.sources.base import Source
from elfs.records.sources.joining import set_aside
from elfs.records.sources.side_by_side import SideBySide
from elfs.support.ndarrays import Array, table_of
from filetypes.formats.arrow.columns import Column, lengths_of, longest_text
from filetypes.formats.arrow.libraries import pyarrow
from filetypes.formats.arrow.meanings import description_of, is_list, plain_columns
from filetypes.formats.lists import LONGEST, Lengths, Unstorable, length_field
from filetypes.formats.naming import unique_names

_STRING_OBJECT = 128  # What a string takes on its way through Python, beyond its characters.

Pass = tuple[Sequence[int], Iterable[Any]]
"""The places of some columns in the schema, and batches of just those."""


def arrow_source(
    schema: Any,
    batches: Iterable[Any],
    label: str,
    options: ReadOptions,
    faults: Mapping[str, str] | None = None,
) -> Source:
    """Sets the batches aside, since the width of a string is known only once all are seen.

    `faults` has the reasons why other columns of the table cannot be stored.
    """
    conversion = _Conversion(schema, label, options)
    conversion.faults |= faults or {}
    return conversion.source([(range(len(schema)), batches)])


def source_in_passes(
    schema: Any, passes: Iterable[Pass], label: str, options: ReadOptions
) -> Source:
    """As `arrow_source`, for columns that are read a few at a time, in the schema's order."""
    return _Conversion(schema, label, options).source(passes)


def _empty(kind: Any) -> Any:
    """Of an extension, its storage: older versions of pyarrow make a broken array of the other."""
    return pyarrow.nulls(0, getattr(kind, "storage_type", kind))


class _Conversion:
    """It goes on past a column that cannot be stored, so that one error can name them all."""

    def __init__(self, schema: Any, label: str, options: ReadOptions) -> None:
        self._label, self._options = label, options
        self._names = unique_names(schema.names)
        self._fields = dict(zip(self._names, schema, strict=True))
        self._kept = set(options.kept(self._names))
        if not self._kept:
            raise FormatError(f"{label} has no columns to convert")
        self._columns: dict[str, Column] = {}
        self._owners: dict[str, str] = {}
        """For each plain column, the one of the schema that it came from."""
        self._length_fields: dict[str, str] = {}
        self.faults: dict[str, str] = {}

    def source(self, passes: Iterable[Pass]) -> Source:
        label, device, parts = self._label, LocalDevice.temporary(self._options.folder), []
        try:
            for places, batches in passes:
                records = self._converted([self._names[at] for at in places], batches)
                if (first := next(records, None)) is not None:
                    parts.append(set_aside(chain([first], records), label, device))
                pyarrow.default_memory_pool().release_unused()
        except pyarrow.ArrowException as error:
            raise FormatError(f"{label} cannot be read: {error}") from error
        if self.faults:
            raise unstorable(label, self.faults)
        if len(set(map(len, parts))) > 1:
            raise FormatError(f"{label} is damaged: its columns differ in length")
        source = parts[0] if len(parts) == 1 else SideBySide(parts)
        source.header = self._header()
        return source

    def _header(self) -> dict[str, Any]:
        def notes(key: bytes) -> dict[str, str]:
            found = {
                n: (self._fields[own].metadata or {}).get(key) for n, own in self._owners.items()
            }
            return {name: note.decode(errors="replace") for name, note in found.items() if note}

        nulls = {name: one.null for name, one in self._columns.items() if one.null is not None}
        for name, field in self._length_fields.items():
            is_missing = (lengths := self._columns[name].lengths) and lengths.shortest < 0
            nulls |= {field: -1} if is_missing else {}
        meant = {name: description_of(self._fields[own]) for name, own in self._owners.items()}
        described = {name: text for name, text in meant.items() if text} | notes(b"description")
        header = {"units": notes(b"unit"), "nulls": nulls}
        return header | {"descriptions": described} if described else header

    @contextmanager
    def _noting_faults(self, name: str) -> Iterator[None]:
        try:
            yield
        except Unstorable as reason:
            self.faults.setdefault(self._owners.get(name, name), str(reason))

    def _plain(self, names: Sequence[str], arrays: Sequence[Any]) -> dict[str, Any]:
        found = {}
        for name, array in zip(names, arrays, strict=True):
            if name in self._kept and name not in self.faults:
                with self._noting_faults(name):
                    for own, values in plain_columns(name, self._fields[name], array):
                        while own != name and (own in self._fields or own in found):
                            own += "_"
                        found[own], self._owners[own] = values, name
                        self._columns.setdefault(own, Column())
        return found

    def _converted(self, names: Sequence[str], batches: Iterable[Any]) -> Iterator[Array]:
        """At least one batch, and none once there is a fault."""
        empty = self._plain(names, [_empty(self._fields[name].type) for name in names])
        batch, batches = None, filter(len, batches)
        lists = [name for name, array in empty.items() if is_list(array.type)]
        for batch in self._measured(names, batches, lists) if lists else batches:
            arrays = self._plain(names, batch.columns)
            width = sum(4 * min(LONGEST, longest_text(array)) for array in arrays.values())
            width += _STRING_OBJECT * bool(width) + 1 + batch.nbytes // len(batch)
            measured = filter(None, (self._columns[name].lengths for name in arrays))
            width += sum(16 * one.longest for one in measured if one.vary)
            step = max(1, 2 * self._options.resources.batch_bytes // width)
            for start in range(0, len(batch), step):
                yield from self._records({n: one.slice(start, step) for n, one in arrays.items()})
        if batch is None:
            yield from self._records(empty)

    def _measured(
        self, names: Sequence[str], batches: Iterable[Any], lists: Sequence[str]
    ) -> Iterator[Any]:
        """The same batches, once all have been set aside and their lists measured."""
        measures, writer = {name: Lengths() for name in lists}, None
        with LocalDevice.temporary(self._options.folder) as device:
            for batch in batches:
                writer = writer or pyarrow.ipc.new_stream(DeviceStream(device), batch.schema)
                writer.write_batch(batch)
                arrays = self._plain(names, batch.columns)
                for name in arrays.keys() & measures.keys():
                    measures[name].observe(lengths_of(arrays[name]))
            for name, lengths in measures.items():
                with self._noting_faults(name):
                    lengths.check()
                self._columns[name].lengths = lengths
            if writer:
                writer.close()
                yield from pyarrow.ipc.open_stream(DeviceStream(device, "rb"))

    def _records(self, arrays: Mapping[str, Any]) -> Iterator[Array]:
        values = {}
        for name, array in arrays.items():
            column = self._columns[name]
            if self._owners[name] not in self.faults:
                with self._noting_faults(name):
                    values[name] = column.values(array)
            if column.lengths and column.lengths.vary and not self.faults:
                if name not in self._length_fields:
                    taken, longest = {*self._fields, *self._columns}, column.lengths.longest
                    self._length_fields[name] = length_field(name, taken, self._label, longest)
                values[self._length_fields[name]] = lengths_of(array).astype(np.int64)
        if not self.faults:
            yield table_of(values)
