"""A file as its type sees it: a catalog of JSON values, and named tables."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from elfs.devices import Device
from elfs.errors import ClosedFileError, CorruptFileError, FormatError
from elfs.storage.extents import find_damage, read_extents
from elfs.storage.slots import (
    SLOT_BYTES,
    Slot,
    current_slot,
    read_slots,
)
from elfs.storage.table import Table
from elfs.support.ndarrays import DType

if TYPE_CHECKING:
    from elfs.storage.subfiles import Subfiles

BYTE = np.dtype(np.uint8)
LARGEST_HEADER = 64 << 20
CONFUSION = (
    LookupError,
    TypeError,
    ValueError,
    ArithmeticError,
    AttributeError,
    RecursionError,
    SyntaxError,
)
"""What Python and NumPy raise on stored values that make no sense."""

_LARGEST_SPARSE = 1 << 30
_CHUNK = 1 << 19
ATTACHED = "attached "


class Container:
    """Reads the state that a device held when it was opened."""

    is_writer = False
    _table_type = Table
    _subfiles: "Subfiles | None" = None

    def __init__(self, device: Device, slot: Slot | None = None) -> None:
        """With a `slot`, it reads that state, for as long as its pages have not been used again."""
        self.device = device
        if slot is not None:
            device.pin(slot.generation)
        self.slot = slot = slot or self._choose_slot()
        self.size = slot.file_size
        if not 0 < slot.catalog_length <= min(self.size, LARGEST_HEADER):
            raise self.damaged("its catalog has an impossible length")
        self._catalog_pointer = np.array([[slot.catalog_offset, slot.catalog_checksum]])
        self._catalog_length = np.array([slot.catalog_length])
        text = np.empty(slot.catalog_length, np.uint8)
        start = np.zeros(1, np.int64)
        read_extents(
            device, self._catalog_pointer, self._catalog_length, start, text, describe=_catalog
        )
        with self.decoding("its catalog"):
            catalog = json.loads(text.tobytes())
            self.type_name = str(catalog["type"])
            self.state: dict[str, Any] = dict(catalog["state"])
            """Small values that JSON can hold. A writer commits changes to them."""
            self._tables: dict[str, Any] = dict(catalog["tables"])
            self._free_events = list(catalog["free"])

    def _choose_slot(self) -> Slot:
        # Pinning everything first means that no commit can slip in before the pin is exact.
        self.device.pin(0)
        slot = current_slot(self.device)
        self.device.pin(slot.generation)
        return slot

    def table(self, name: str, dtype: DType) -> Table:
        """A stored table, none of which is read yet."""
        table, row_bytes = self._open_table(name, dtype)
        if row_bytes != dtype.itemsize:
            raise self.damaged(f"table '{name}' has rows of the wrong size")
        return table

    def used(self) -> int:
        """The size of the file."""
        return self.size

    def abandon(self) -> None:
        """Tidy up before the device is closed. A reader has nothing to do."""

    def subfiles(self) -> "Subfiles":
        """The files that hold its pages apart. They are kept until `release_subfiles`."""
        from elfs.storage.subfiles import Subfiles

        if self._subfiles is None:
            self._subfiles = Subfiles(self.device, str(self.state["subfiles"]))
        return self._subfiles

    def release_subfiles(self) -> None:
        """Let a writer remove them, once they are out of date."""
        if self._subfiles is not None:
            self._subfiles.close()

    def chunks(self, name: str) -> Iterator[bytes]:
        """A table of bytes, a piece at a time."""
        size = len(self._open_table(name)[0])
        for start in range(0, size, _CHUNK):
            rows = np.arange(start, min(size, start + _CHUNK))
            yield self._open_table(name)[0].take(rows).tobytes()

    def full_name(self, name: str) -> str:
        """What no other table of the file is called, in any section."""
        return name

    def has_table(self, name: str) -> bool:
        """Whether a table of that name is stored."""
        return name in self._tables

    def attachments(self) -> list[str]:
        """The names of the tables of bytes that outlive any rearranging of the data."""
        return [name for name in self._tables if name.startswith(ATTACHED)]

    def blob(self, name: str) -> bytes:
        """All of a table of bytes."""
        return self.table(name, BYTE).read().tobytes()

    def read_header(self) -> dict[str, Any]:
        """The data set's description, as it is stored."""
        with self.decoding("its header"):
            return dict(json.loads(self.blob("header")))

    def find_damage(self) -> Iterator[str]:
        """Name the damaged slots, catalog and tables."""
        for number, slot in enumerate(read_slots(self.device)):
            if slot is None:
                yield f"header slot {number} at byte {number * SLOT_BYTES:,}"
        yield from find_damage(self.device, self._catalog_pointer, self._catalog_length, _catalog)
        for name in list(self._tables):
            yield from self._open_table(name)[0].find_damage()

    def damaged(self, fault: str) -> CorruptFileError:
        """The error for a structure that passes its checksum and yet makes no sense."""
        return CorruptFileError(f"{self.device.name} is damaged: {fault}")

    @contextmanager
    def decoding(self, what: str) -> Iterator[None]:
        """Report as damage any failure to make sense of stored values."""
        try:
            yield
        except CONFUSION as error:
            if isinstance(error, CorruptFileError | ClosedFileError | FormatError):
                raise
            raise self.damaged(f"{what} cannot be understood ({error!r})") from error

    def _open_table(self, name: str, dtype: DType | None = None) -> tuple[Table, int]:
        try:
            rows, row_bytes, offset, checksum, sparse = map(int, self._tables[name])
            root = np.array([[offset, checksum]], np.int64)
            dtype = np.dtype((np.void, row_bytes)) if dtype is None else dtype
        except (KeyError, TypeError, ValueError, OverflowError):
            raise self.damaged(f"its catalog does not describe table '{name}'") from None
        if row_bytes < 1 or not 0 <= rows * max(row_bytes, dtype.itemsize) <= (
            _LARGEST_SPARSE if sparse else self.used()
        ):
            raise self.damaged(f"table '{name}' is larger than the file")
        return self._table_type(
            self.device, name, dtype, rows, root, sparse=bool(sparse)
        ), row_bytes


def _catalog(index: int) -> str:
    return "the catalog"
