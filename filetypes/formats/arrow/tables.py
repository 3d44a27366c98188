"""A table that can be read a few columns at a time, and what its writer noted beside them."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from elfs.base.formats import ReadOptions
from elfs.errors import FormatError
from elfs.records.sources.base import Source
from filetypes.formats.arrow.libraries import compute, kinds, pyarrow
from filetypes.formats.arrow.source import Pass, source_in_passes
from filetypes.formats.naming import unique_names

ASTROPY_NOTES = b"table_meta_yaml"

Made = Callable[[int, int], Any]
"""Gives so many values of a column that is not stored, from some row on."""


class Table(NamedTuple):
    """`read` gives batches of the columns at some ascending places."""

    schema: Any
    costs: Sequence[int]
    """The bytes that reading each column takes."""
    read: Callable[[Sequence[int]], Iterable[Any]]

    def source(self, label: str, options: ReadOptions) -> Source:
        """Its records."""
        return source_in_passes(self.schema, self._passes(options), label, options)

    def _passes(self, options: ReadOptions) -> Iterator[Pass]:
        """The kept columns, as many at a time as the budget allows."""
        names = unique_names(self.schema.names)
        kept, held = set(options.kept(names)), 0
        places: list[int] = []
        for at in (at for at, name in enumerate(names) if name in kept):
            if places and held + self.costs[at] > options.resources.memory // 4:
                yield places, self.read(places)
                places, held = [], 0
            places.append(at)
            held += self.costs[at]
        yield places, self.read(places)

    def extended(self, columns: Mapping[str, Made]) -> "Table":
        """With further columns, unless it has their names already."""
        added = [(name, made) for name, made in columns.items() if name not in self.schema.names]
        fields = [*self.schema, *(pyarrow.field(name, made(0, 0).type) for name, made in added)]
        count = len(self.schema)

        def read(places: Sequence[int]) -> Iterator[Any]:
            stored, done = [at for at in places if at < count], 0
            for batch in self.read(stored or [0]):
                arrays = batch.columns[: len(stored)]
                arrays += [added[at - count][1](done, len(batch)) for at in places[len(stored) :]]
                done += len(batch)
                yield batch_of(arrays, [fields[at] for at in places])

        schema = pyarrow.schema(fields, self.schema.metadata)
        return Table(schema, [*self.costs, *[0] * len(added)], read) if added else self


def batch_of(arrays: Sequence[Any], fields: Sequence[Any]) -> Any:
    """A record batch, in which any column may have nulls."""
    return pyarrow.record_batch(arrays, pyarrow.schema([one.with_nullable(True) for one in fields]))


def with_notes(table: Table, label: str) -> Table:
    """As pandas or astropy meant it, if either wrote it."""
    notes = table.schema.metadata or {}
    if ASTROPY_NOTES in notes:
        return _as_astropy_meant(table, notes[ASTROPY_NOTES].decode(errors="replace"), label)
    with suppress(KeyError, TypeError, ValueError):
        (index,) = json.loads(notes[b"pandas"])["index_columns"]
        if index["kind"] == "range" and index["name"] is not None:
            first, step = int(index["start"]), int(index["step"])

            def made(start: int, count: int) -> Any:
                return pyarrow.array(first + step * np.arange(start, start + count))

            return table.extended({str(index["name"]): made})
    return table


def _as_astropy_meant(table: Table, yaml: str, label: str) -> Table:
    """With units, and with nulls in place of the columns that hold masks."""
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        described = {one["name"]: one for one in get_header_from_yaml(yaml.split("\n"))["datatype"]}
    except (YamlParseError, KeyError, TypeError) as error:
        raise FormatError(f"{label}: astropy cannot read its notes ({error!r})") from error
    names = table.schema.names
    masks = {at: names.index(f"{n}.mask") for at, n in enumerate(names) if f"{n}.mask" in names}
    kept, fields = [at for at in range(len(names)) if at not in masks.values()], []
    for at in kept:
        own = described.get(names[at], {})
        notes = {key: str(own[key]) for key in ("unit", "description") if own.get(key)}
        fields.append(table.schema.field(at).with_metadata(notes))

    def read(places: Sequence[int]) -> Iterator[Any]:
        wanted = [kept[at] for at in places]
        stored = sorted({*wanted, *(masks[at] for at in wanted if at in masks)})
        for batch in table.read(stored):
            found = dict(zip(stored, batch.columns, strict=True))
            arrays = [
                _masked(found[at], found[masks[at]]) if at in masks else found[at] for at in wanted
            ]
            yield batch_of(arrays, [fields[at] for at in places])

    return Table(pyarrow.schema(fields), [table.costs[at] for at in kept], read)


def _masked(values: Any, mask: Any) -> Any:
    if kinds.is_fixed_size_list(values.type):
        inner = _masked(values.flatten(), mask.flatten())
        return pyarrow.FixedSizeListArray.from_arrays(inner, type=values.type)
    return compute.if_else(mask, pyarrow.scalar(None, values.type), values)
