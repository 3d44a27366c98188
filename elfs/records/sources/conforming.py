"""Records in the terms of the file that they are added to."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from elfs.errors import ArgumentError
from elfs.records.derived import Derived
from elfs.records.sources.base import ArrayBatch, Batch, Source, Span
from elfs.selecting.keys import Names
from elfs.support.casting import cast
from elfs.support.ndarrays import Array, DType, names_of
from elfs.support.resources import Progress


def has_fields_of(dtype: DType, other: DType) -> bool:
    """Whether two record types differ at most in the order of their fields."""
    names = names_of(dtype)
    return set(names) == set(names_of(other)) and all(dtype[n] == other[n] for n in names)


class ConvertedSource(Source):
    """Each batch of another source, as a function checks and converts it."""

    def __init__(self, source: Source, dtype: DType, convert: Callable[[Array], Array]) -> None:
        self.dtype, self._source, self._convert = dtype, source, convert

    def __len__(self) -> int:
        return len(self._source)

    def spans(self, size: int) -> Iterator[Span]:
        own = self._source.dtype.itemsize
        return self._source.spans(size * own // max(own, self.dtype.itemsize))

    def batch(self, start: int, stop: int) -> Batch:
        return ArrayBatch(self._convert(self._source.read(start, stop)))


@attrs.frozen
class Rereadable:
    """Batches for `add_records`, which sees through this to a source that it need not set aside.

    A subclass that extends `add_records` still gets the iterable that it expects.
    """

    source: Source
    batch_bytes: int
    progress: Progress
    has_any_shape: bool = False
    """Whether records of a shape that is new to the file are meant to be so."""

    def __iter__(self) -> Iterator[Array]:
        for section in self.source.sections():
            for start, stop in section.spans(self.batch_bytes):
                yield section.read(start, stop)
                self.progress("Appending", stop, len(section))


def conform(
    columns: Mapping[str, Any],
    count: int,
    dtype: DType,
    fields: Names[str],
    derived: Mapping[str, Derived],
) -> Array:
    """Records from columns, which may leave out derived fields but must not contradict them."""
    given = {fields[name]: values for name, values in columns.items()}
    if missing := [name for name in names_of(dtype) if name not in given and name not in derived]:
        raise ArgumentError(f"the records lack the fields {missing}")
    records = np.empty(count, dtype)
    for name, values in given.items():
        records[name] = cast(values, name, dtype[name], count)
    for name, (source, compute) in derived.items():
        due = compute(np.ascontiguousarray(records[source]))
        if name in given and not np.array_equal(records[name], due):
            raise ArgumentError(f"{name!r} follows from {source!r}, and these values do not agree")
        records[name] = due
    return records
