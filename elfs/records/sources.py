"""Records on their way into a file, which bulk loading goes through twice."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from types import MappingProxyType
from typing import Any

import numpy as np

from elfs import kernels
from elfs.arrays import Array, DType, as_bytes, names_of
from elfs.devices import LocalDevice
from elfs.errors import ArgumentError
from elfs.records.layout import field_pieces, storable
from elfs.resources import Resources
from elfs.storage.container import ContainerWriter


class Batch(ABC):
    """Some records of a source. A reader may put off decoding a field until it is asked for."""

    @abstractmethod
    def values(self, field: str) -> tuple[Array, int]:
        """A field's values in any order, and how many records each of them stands for."""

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

    granule = 1
    """Batches start and stop at multiples of this."""

    header: Mapping[str, Any] = MappingProxyType({})
    """What the new file's header starts from."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def batch(self, start: int, stop: int) -> Batch:
        """The records from `start` up to `stop`."""

    def save_extras(self, writer: ContainerWriter) -> None:  # noqa: B027
        """Store whatever else the source holds, as tables."""

    def close(self) -> None:  # noqa: B027
        """Release whatever the source holds."""

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        """Starts and stops that cover the source in batches of about `size` bytes."""
        step = max(1, size // (self.dtype.itemsize * self.granule)) * self.granule
        return ((start, min(start + step, len(self))) for start in range(0, len(self), step))


class ArraySource(Source):
    """A structured array, which may be a memory map."""

    def __init__(self, records: Array) -> None:
        self._records = _plain(records)
        self.dtype = storable(self._records.dtype)

    def __len__(self) -> int:
        return len(self._records)

    def batch(self, start: int, stop: int) -> Batch:
        return ArrayBatch(self._records[start:stop])


class SpooledSource(Source):
    """A stream that can be read only once, copied to a temporary file."""

    def __init__(self, batches: Iterable[Any], folder: str, resources: Resources) -> None:
        remaining = map(_plain, batches)
        first = next(remaining, None)
        if first is None:
            raise ArgumentError("there are no batches of records; pass at least an empty array")
        self.dtype = storable(first.dtype)
        self._count = 0
        self._spool = LocalDevice.temporary(folder)
        step = max(1, resources.batch_bytes // self.dtype.itemsize)
        try:
            for number, batch in enumerate(chain([first], remaining)):
                if batch.dtype != first.dtype and storable(batch.dtype) != self.dtype:
                    raise ArgumentError(
                        f"batch {number} has type {batch.dtype}, but batch 0 has {first.dtype}"
                    )
                for start in range(0, len(batch), step):
                    self._append(np.ascontiguousarray(batch[start : start + step], self.dtype))
        except BaseException:
            self.close()
            raise

    def _append(self, records: Array) -> None:
        self._spool.write(self._count * self.dtype.itemsize, as_bytes(records))
        self._count += len(records)

    def __len__(self) -> int:
        return self._count

    def batch(self, start: int, stop: int) -> Batch:
        records = np.empty(stop - start, self.dtype)
        self._spool.read_into(start * self.dtype.itemsize, records)
        return ArrayBatch(records)

    def close(self) -> None:
        self._spool.close()


def source_of(records: Any, folder: str, resources: Resources) -> Source:
    """A source for a structured array or an iterable of them."""
    if isinstance(records, Source):
        return records
    if isinstance(records, np.ndarray):
        return ArraySource(records)
    if not isinstance(records, Iterable) or isinstance(records, str | bytes):
        raise _not_records(records)
    return SpooledSource(records, folder, resources)


def _plain(records: Any) -> Array:
    if not isinstance(records, np.ndarray | np.void) or not names_of(records.dtype):
        raise _not_records(records)
    if hasattr(records, "mask") and as_bytes(np.ascontiguousarray(records.mask)).any():
        raise ArgumentError("masked values cannot be stored; fill them first, with .filled()")
    if type(records).__name__ == "FITS_rec":  # Its buffer holds values before scaling.
        return np.rec.fromarrays(
            columns := [np.asarray(records[name]) for name in names_of(records.dtype)],
            [
                (name, column.dtype, column.shape[1:])
                for name, column in zip(names_of(records.dtype), columns, strict=True)
            ],
        )
    return np.asarray(records).reshape(-1)


def _not_records(given: Any) -> ArgumentError:
    kind = f"an array of {given.dtype}" if hasattr(given, "dtype") else f"a {type(given).__name__}"
    return ArgumentError(
        f"records must be a NumPy structured array or an iterable of them, but found {kind}"
    )
