"""Records on their way into a file, which bulk loading goes through twice."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from elfs import kernels
from elfs.errors import ArgumentError
from elfs.kernels.fields import field_pieces
from elfs.records.layout import storable
from elfs.records.sources.spool import Spool
from elfs.support.ndarrays import Array, DType, as_bytes, names_of
from elfs.support.resources import Resources

if TYPE_CHECKING:
    from elfs.base.cluster import Cluster
    from elfs.storage.writer import ContainerWriter

Span = tuple[int, int]
"""A start and a stop among the records of a source."""


class Batch(ABC):
    """Some records of a source. A reader may put off decoding a field until it is asked for."""

    @abstractmethod
    def values(self, field: str) -> tuple[Array, int]:
        """A field's values, and how many records each of them stands for.

        They are in the order of the records, except for the polarizations of visibilities.
        """

    @abstractmethod
    def fill(self, records: Array, fields: Sequence[str]) -> None:
        """Set these fields of `records`. Their other fields may be overwritten too."""


class ArrayBatch(Batch):
    """A structured array."""

    def __init__(self, records: Array) -> None:
        self._records = records

    def values(self, field: str) -> tuple[Array, int]:
        return self._records[field], 1

    def fill(self, records: Array, fields: Sequence[str]) -> None:
        given = self._records.dtype
        if all(given[name] == records.dtype[name] for name in fields):
            kernels.copy_rows(
                self._records, records, None, field_pieces(given, records.dtype, fields)
            )
        else:
            for name in fields:
                records[name] = self._records[name]


class Source(ABC):
    """Records that can be fetched by position, again and again, from several threads."""

    dtype: DType
    """The record type, as `storable` returns it."""

    header: Mapping[str, Any] = MappingProxyType({})
    """What the new file's header starts from."""

    cluster: "Cluster | None" = None
    """Workers that can open this source too, and are to share its conversion."""

    section = 0
    """Which of the `sections` of the workers' source this is."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def batch(self, start: int, stop: int) -> Batch:
        """The records from `start` up to `stop`, which come from `spans`."""

    def sections(self) -> Sequence["Source"]:
        """Sources of one shape each, which together have its records."""
        return [self]

    def read(self, start: int, stop: int) -> Array:
        """A batch with all its fields."""
        records = np.empty(stop - start, self.dtype)
        self.batch(start, stop).fill(records, names_of(self.dtype))
        return records

    def save_extras(self, writer: "ContainerWriter", observation: int = 0) -> None:  # noqa: B027
        """Store whatever else the source holds, as tables. Appended sources count up from 1."""

    def close(self) -> None:  # noqa: B027
        """Release whatever the source holds."""

    def spans(self, size: int) -> Iterator[Span]:
        """Starts and stops that cover the source in batches of about `size` bytes."""
        step = max(1, size // self.dtype.itemsize)
        return ((start, min(start + step, len(self))) for start in range(0, len(self), step))


class MemorySource(Source):
    """A structured array, which may be a memory map."""

    def __init__(self, records: Array) -> None:
        self._records = _plain(records)
        self.dtype = storable(self._records.dtype)

    def __len__(self) -> int:
        return len(self._records)

    def batch(self, start: int, stop: int) -> Batch:
        return ArrayBatch(self._records[start:stop])


class SpooledSource(Source):
    """Records that could be read only once, and were set aside."""

    def __init__(self, spool: Spool) -> None:
        self.dtype = spool.dtype
        self._spool = spool

    def __len__(self) -> int:
        return len(self._spool)

    def batch(self, start: int, stop: int) -> Batch:
        return ArrayBatch(self._spool.read(start, stop))

    def close(self) -> None:
        self._spool.close()


def structured_batches(records: Any) -> Iterator[Array]:
    """The batches of a structured array, or of an iterable of them."""
    if hasattr(records, "keys"):
        raise _not_records(records)
    if isinstance(records, np.ndarray | np.void):
        return iter([_plain(records)])
    if not isinstance(records, Iterable) or isinstance(records, str | bytes):
        raise _not_records(records)
    return map(_plain, records)


def source_of(records: Any, folder: str | None, resources: Resources) -> Source:
    """A source for a structured array or an iterable of them."""
    if isinstance(records, Source):
        return records
    if isinstance(records, np.ndarray):
        return MemorySource(records)
    remaining = structured_batches(records)
    first = next(remaining, None)
    if first is None:
        raise ArgumentError("there are no batches of records; pass at least an empty array")
    spool = Spool(storable(first.dtype), resources, folder)
    step = max(1, resources.batch_bytes // spool.dtype.itemsize)
    for number, batch in enumerate(chain([first], remaining)):
        if batch.dtype != first.dtype and storable(batch.dtype) != spool.dtype:
            raise ArgumentError(
                f"batch {number} has type {batch.dtype}, but batch 0 has {first.dtype}"
            )
        for start in range(0, len(batch), step):
            spool.append(np.ascontiguousarray(batch[start : start + step], spool.dtype))
    return SpooledSource(spool)


def _plain(records: Any) -> Array:
    if not isinstance(records, np.ndarray | np.void) or not names_of(records.dtype):
        raise _not_records(records)
    if hasattr(records, "mask") and as_bytes(np.ascontiguousarray(records.mask)).any():
        raise ArgumentError("masked values cannot be stored; fill them first, with .filled()")
    if any(kind.__name__ == "FITS_rec" for kind in type(records).__mro__):  # It scales on access.
        return np.rec.fromarrays(
            columns := [np.asarray(records[name]) for name in names_of(records.dtype)],
            [
                (name, column.dtype, column.shape[1:])
                for name, column in zip(names_of(records.dtype), columns, strict=True)
            ],
        )
    return np.asarray(records).reshape(-1)


def _not_records(given: Any) -> ArgumentError:
    kind = (
        f"an array of {given.dtype}"
        if isinstance(given, np.ndarray)
        else f"a {type(given).__name__}"
    )
    return ArgumentError(
        f"records must be a NumPy structured array or an iterable of them, but found {kind}"
    )
