"""A key for a table that has only arrays, such as a spectrum in one row."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from elfs.records.sources.base import ArrayBatch, Batch, Source, Span
from elfs.selecting.domains import is_ordered
from elfs.support.ndarrays import names_of
from filetypes.formats.naming import unique_names

if TYPE_CHECKING:
    from elfs.storage.writer import ContainerWriter


def with_a_key(source: Source) -> Source:
    """The source; with the field `row` added, if it has none that can be an axis."""
    has_key = any(is_ordered(source.dtype[name]) for name in names_of(source.dtype))
    return source if has_key else _Numbered(source)


class _Numbered(Source):
    def __init__(self, source: Source) -> None:
        self._source, self._fields, self.header = (
            source,
            list(names_of(source.dtype)),
            source.header,
        )
        self._key = unique_names([*self._fields, "row"])[-1]
        self.dtype = np.dtype([*((n, source.dtype[n]) for n in self._fields), (self._key, "i8")])

    def __len__(self) -> int:
        return len(self._source)

    def spans(self, size: int) -> Iterator[Span]:
        return self._source.spans(size)

    def batch(self, start: int, stop: int) -> Batch:
        records = np.empty(stop - start, self.dtype)
        self._source.batch(start, stop).fill(records, self._fields)
        records[self._key] = np.arange(start, stop)
        return ArrayBatch(records)

    def save_extras(self, writer: "ContainerWriter", observation: int = 0) -> None:
        self._source.save_extras(writer, observation)
