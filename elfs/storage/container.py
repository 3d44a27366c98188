"""A file as its type sees it: a catalog of JSON values, and named tables."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from elfs.arrays import Array, Cursor, DType, as_bytes
from elfs.devices import Device
from elfs.errors import ArgumentError, ClosedFileError, CorruptFileError
from elfs.storage.extents import POINTER, find_damage, read_extents, write_extents
from elfs.storage.slots import (
    DATA_START,
    FORMAT_VERSION,
    SLOT_BYTES,
    Slot,
    current_slot,
    read_slots,
)
from elfs.storage.table import Table, rows_per_leaf

BYTE = np.dtype(np.uint8)
LARGEST_HEADER = 64 << 20

_LEAVES_WRITTEN_AT_ONCE = 128


class Container:
    """Reads the state that a device held when it was opened."""

    def __init__(self, device: Device) -> None:
        self.device = device
        slot = current_slot(device)
        self.size = slot.file_size
        if not 0 < slot.catalog_length <= min(self.size, LARGEST_HEADER):
            raise self.damaged("its catalog has an impossible length")
        self._catalog_pointer = np.array([[slot.catalog_offset, slot.catalog_checksum]])
        self._catalog_length = np.array([slot.catalog_length])
        text = np.empty(slot.catalog_length, np.uint8)
        start = np.zeros(1, np.int64)
        read_extents(device, self._catalog_pointer, self._catalog_length, start, text, _catalog)
        with self.decoding("its catalog"):
            catalog = json.loads(text.tobytes())
            self.type_name = str(catalog["type"])
            self.state: dict[str, Any] = dict(catalog["state"])
            self._tables: dict[str, Any] = dict(catalog["tables"])

    def table(self, name: str, dtype: DType) -> Table:
        """A stored table, none of which is read yet."""
        table, row_bytes = self._open_table(name, dtype)
        if row_bytes != dtype.itemsize:
            raise self.damaged(f"table '{name}' has rows of the wrong size")
        return table

    def has_table(self, name: str) -> bool:
        """Whether a table of that name is stored."""
        return name in self._tables

    def blob(self, name: str) -> bytes:
        """All of a table of bytes."""
        return self.table(name, BYTE).read().tobytes()

    def find_damage(self) -> Iterator[str]:
        """Name the damaged slots, catalog and tables."""
        for number, slot in enumerate(read_slots(self.device)):
            if slot is None:
                yield f"header slot {number} at byte {number * SLOT_BYTES:,}"
        yield from find_damage(self.device, self._catalog_pointer, self._catalog_length, _catalog)
        for name in self._tables:
            yield from self._open_table(name)[0].find_damage()

    def damaged(self, fault: str) -> CorruptFileError:
        """The error for a structure that passes its checksum and yet makes no sense."""
        return CorruptFileError(f"{self.device.name} is damaged: {fault}")

    @contextmanager
    def decoding(self, what: str) -> Iterator[None]:
        """Report as damage any failure to make sense of stored values."""
        try:
            yield
        except (
            LookupError,
            TypeError,
            ValueError,
            ArithmeticError,
            AttributeError,
            RecursionError,
            SyntaxError,
        ) as error:
            if isinstance(error, CorruptFileError | ClosedFileError):
                raise
            raise self.damaged(f"{what} cannot be understood ({error!r})") from error

    def _open_table(self, name: str, dtype: DType | None = None) -> tuple[Table, int]:
        try:
            rows, row_bytes, offset, checksum = map(int, self._tables[name])
            root = np.array([[offset, checksum]], np.int64)
            dtype = np.dtype((np.void, row_bytes)) if dtype is None else dtype
        except (KeyError, TypeError, ValueError, OverflowError):
            raise self.damaged(f"its catalog does not describe table '{name}'") from None
        if row_bytes < 1 or not 0 <= rows * max(row_bytes, dtype.itemsize) <= self.size:
            raise self.damaged(f"table '{name}' is larger than the file")
        return Table(self.device, name, dtype, rows, root), row_bytes


def _catalog(index: int) -> str:
    return "the catalog"


class ContainerWriter:
    """Fills an empty device."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.state: dict[str, Any] = {}
        self._tables: dict[str, list[int]] = {}
        self._end = DATA_START

    def allocate(self, size: int) -> int:
        """Reserve `size` bytes, and return their offset."""
        self._end += size
        return self._end - size

    def allocate_stretch(self, size: int) -> int:
        """Reserve room for pages that may be read straight into a new array.

        Large arrays start 16 bytes into a memory page, and AMD processors copy several times
        slower when the target lies 1 to 31 bytes past the source, modulo 4 KiB.
        """
        self._end += (64 - self._end) % 128
        return self.allocate(size)

    def write_table(self, name: str, dtype: DType, batches: Iterable[Array]) -> None:
        """Store batches of rows as one table."""
        rows, root = self._write_leaves(dtype, batches)
        self._tables[name] = [rows, dtype.itemsize, *root]

    def write_blob(self, name: str, chunks: Iterable[bytes]) -> None:
        """Store chunks of bytes as one table."""
        self.write_table(name, BYTE, (np.frombuffer(chunk, BYTE) for chunk in chunks))

    def commit(self, type_name: str) -> None:
        """Write the catalog and both slots. The caller makes them durable."""
        catalog = {"type": type_name, "state": self.state, "tables": self._tables}
        text = np.frombuffer(encode_json(catalog, "the catalog"), BYTE)
        offset = self.allocate(len(text))
        checksum = int(write_extents(self.device, offset, text, np.array([len(text)]))[0, 1])
        slot = Slot(FORMAT_VERSION, 1, self._end, offset, len(text), checksum)
        self.device.write(0, np.frombuffer(slot.pack() * 2, BYTE))

    def _write_leaves(self, dtype: DType, batches: Iterable[Array]) -> tuple[int, list[int]]:
        leaf = rows_per_leaf(dtype) * dtype.itemsize
        cursor = Cursor((as_bytes(np.ascontiguousarray(batch)) for batch in batches), BYTE)
        size, written = 0, []
        while len(data := cursor.take(leaf * _LEAVES_WRITTEN_AT_ONCE)):
            lengths = np.minimum(leaf, len(data) - np.arange(0, len(data), leaf))
            written.append(write_extents(self.device, self.allocate(len(data)), data, lengths))
            size += len(data)
        if size > leaf:
            return size // dtype.itemsize, self._write_leaves(POINTER, written)[1]
        return size // dtype.itemsize, written[0][0].tolist() if written else [0, 0]


def encode_json(value: Any, what: str) -> bytes:
    """JSON for plain values, NumPy's included."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.generic | np.ndarray):
            return item.tolist()
        raise TypeError(f"a {type(item).__name__} is not a plain value")

    try:
        text = json.dumps(value, default=plain, separators=(",", ":")).encode()
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{what} cannot be stored as JSON: {error}") from None
    if len(text) > LARGEST_HEADER:
        raise ArgumentError(f"{what} takes {len(text):,} bytes, and the limit is 64 MiB")
    return text
