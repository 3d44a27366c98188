"""Changes a container, all or nothing.

Pages are written to free space as they change, while tables change in memory. `commit` then stores
the changed leaves of each table, the log of free space and a new catalog, and last the slots that
lead to them. Each commit is a *generation*. Until a slot is written, nothing leads to the new data.

What must hold:
- Nothing that the committed state uses is ever overwritten; changes go to free space.
- A commit syncs its data, writes one slot, syncs, and then copies that slot to the other.
- Space that a commit frees is used again only once no reader has an earlier generation open.
- From the first sync to the last slot, the file may be in either state. A writer that is stopped
  there truncates nothing, and its handle must not use it again. After an interrupt a new writer can
  take over, but after an I/O error even the system's word on the file's state cannot be trusted.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from elfs.devices import Device
from elfs.errors import DeviceError, StateError
from elfs.storage.container import BYTE, Container
from elfs.storage.editable_table import EditableTable
from elfs.storage.extents import POINTER, write_extents
from elfs.storage.free_space import EVENT, FreeSpace
from elfs.storage.headers import encode_header, encode_json
from elfs.storage.slots import (
    DATA_START,
    FORMAT_VERSION,
    SLOT_BYTES,
    Slot,
    current_slot,
    read_slots,
)
from elfs.storage.table import rows_per_leaf
from elfs.support.ndarrays import Array, Cursor, DType, as_bytes, join, running_total

_FREE_LOG = "free space"
_LEAVES_WRITTEN_AT_ONCE = 128


class ContainerWriter(Container):
    """A container and its changes since the last commit. The caller holds the writer's lock."""

    is_writer = True
    _table_type = EditableTable

    def __init__(
        self, device: Device, new_type: str | None = None, defined_in: str | None = None
    ) -> None:
        """With `new_type`, start an empty container of that type on an empty device.

        `defined_in` is the type's module, as a hint for those who lack it.
        """
        self._open_tables: dict[str, EditableTable] = {}
        self._space: FreeSpace | None = None
        self.failed = False
        """Whether a commit failed in such a way that the state on disk is unknown."""
        self._unsynced = self._is_in_doubt = False
        if new_type is None:
            super().__init__(device)
            return
        self.device, self.type_name, self.size = device, new_type, DATA_START
        self.slot = Slot(FORMAT_VERSION, 0, DATA_START, 0, 0, 0)
        self.state, self._tables, self._free_events = {}, {}, []
        if defined_in:
            self.state["defined_in"] = defined_in

    def _choose_slot(self) -> Slot:
        return current_slot(self.device)

    def used(self) -> int:
        return self._space.end if self._space else self.size

    def table(self, name: str, dtype: DType) -> EditableTable:
        """A table whose changes the next commit stores."""
        if name not in self._open_tables:
            table = super().table(name, dtype)
            assert isinstance(table, EditableTable)
            self._open_tables[name] = table
        return self._open_tables[name]

    def write_table(self, name: str, dtype: DType, batches: Iterable[Array]) -> None:
        """Store batches of rows as a table. Of one that exists, only changed leaves are written."""
        chunks = (as_bytes(np.ascontiguousarray(batch)) for batch in batches)
        if self.has_table(name):
            self.table(name, dtype).assign(join(list(chunks), BYTE))
        else:
            rows, root = self._write_leaves(dtype, chunks)
            self._tables[name] = [rows, dtype.itemsize, *root, 0]

    def write_sparse_table(self, name: str, dtype: DType, rows: Array) -> None:
        """Store a new table in which leaves of zeros take no space."""
        self._tables[name] = [0, dtype.itemsize, 0, 0, 1]
        self.write_table(name, dtype, [rows])

    def write_blob(self, name: str, chunks: Iterable[bytes]) -> None:
        """Store chunks of bytes as one table."""
        self.write_table(name, BYTE, (np.frombuffer(chunk, BYTE) for chunk in chunks))

    def drop_table(self, name: str, dtype: DType) -> None:
        """Remove a table, and free its room."""
        self.table(name, dtype).resize(0)
        self._flush(name)
        del self._open_tables[name], self._tables[name]

    def write_header(self, header: dict[str, Any]) -> None:
        """Store the data set's description."""
        self.write_blob("header", [encode_header(header)])
        self.state["nulls"] = {name: int(null) for name, null in header.get("nulls", {}).items()}

    def allocate(self, size: int) -> int:
        """Reserve room at the end, and return its offset."""
        return self._free_space().extend(size)

    def allocate_stretch(self, size: int) -> int:
        """Reserve room at the end, for pages that may be read straight into a new array.

        Large arrays start 16 bytes into a memory page, and AMD processors copy several times
        slower when the target lies 1 to 31 bytes past the source, modulo 4 KiB.
        """
        space = self._free_space()
        space.extend((64 - space.end) % 128)
        return space.extend(size)

    def store(self, data: Array, lengths: Array) -> Array:
        """Write consecutive extents, none empty, to free space, and return their pointers."""
        space, before = self._free_space(), running_total(lengths)
        pointers = np.empty(len(lengths), POINTER)
        first = 0
        while first < len(lengths):
            room = space.largest_hole()
            stop = int(before.searchsorted(before[first] + room, "right")) - 1
            stop = stop if stop > first else len(lengths)
            piece = data[before[first] : before[stop]]
            offset = space.take(len(piece))
            pointers[first:stop] = write_extents(self.device, offset, piece, lengths[first:stop])
            first = stop
        return pointers

    def release(self, pointers: Array, lengths: Array) -> None:
        """Give back extents that the new state does not use."""
        self._free_space().release(pointers[:, 0], lengths)

    def commit(self, sync: bool = True) -> None:
        """Make the changes durable. Only a file that nobody can yet open may skip `sync`."""
        space = self._free_space()
        for name in list(self._open_tables):
            self._flush(name)
        if self.slot.generation:
            self.release(self._catalog_pointer, self._catalog_length)
            if not self.has_table(_FREE_LOG):
                self.write_table(_FREE_LOG, EVENT, [])
            space.write_log(self.table(_FREE_LOG, EVENT))
            self._flush(_FREE_LOG)
        # Storing the log itself took and freed space. Those few events go in the catalog.
        catalog = {"type": self.type_name, "state": self.state, "tables": self._tables}
        text = np.frombuffer(encode_json(catalog | {"free": space.events}, "the catalog"), BYTE)
        self._catalog_length = np.array([len(text)])
        self._catalog_pointer = self.store(text, self._catalog_length)
        offset, checksum = self._catalog_pointer[0].tolist()
        # A file keeps its version while it needs no other, so that earlier releases still read it.
        version = FORMAT_VERSION if "sections" in self.state else self.slot.version
        slot = Slot(version, self.slot.generation + 1, space.end, offset, len(text), checksum)
        self.check_alone()
        self._write_slots((0, 1), slot, sync)
        space.begin(slot.generation + 1)

    def abandon(self) -> None:
        """Give back the room that uncommitted changes took, and make the second slot durable."""
        if self.failed:
            return
        is_known = not self._is_in_doubt and not self.device.lacks_lock
        if is_known and self._space and self.device.size() > self.size:
            with suppress(DeviceError):  # Bytes past the committed size are harmless.
                self.device.truncate(self.size)
        if self._unsynced:
            self.attempt(self.device.sync)
            self._unsynced = False

    def attempt(self, work: Callable[[], object]) -> None:
        """Do something after whose failure it is unknown what is on disk."""
        try:
            work()
        except OSError:
            self.failed = True
            raise

    def check_alone(self) -> None:
        """Without a lock, at least notice what another writer has already done."""
        device = self.device
        if device.lacks_lock and (not device.is_current() or current_slot(device) != self.slot):
            raise StateError(
                f"{device.name} has been changed, moved or replaced by another writer, "
                "which no lock kept out; close the file and open it again"
            )

    def remove_old_subfiles(self) -> None:
        """Remove those of the files that this one has replaced, unless a reader needs them."""
        from elfs.storage.subfiles import remove_unused

        remove_unused(self.device, self.state.get("subfiles"))

    def check_usable(self) -> None:
        """Raise if a commit has failed."""
        if self.failed:
            raise StateError(
                f"a commit to {self.device.name} failed, and may or may not have taken effect; "
                "close the file and open it again"
            )

    def _free_space(self) -> FreeSpace:
        self.check_usable()
        self.check_alone()
        if self._space is None:
            self._space = self._load_free_space()
        if not self._space.is_ripe:
            self._space.ripen(self.device.oldest_pinned(self.slot.generation))
        return self._space

    def _load_free_space(self) -> FreeSpace:
        space = FreeSpace(self.size, self.device.name)
        if self.slot.generation:
            self._repair_slots()
            with self.decoding("its free space"):
                has_log = self.has_table(_FREE_LOG)
                log = self.table(_FREE_LOG, EVENT).read().tolist() if has_log else []
                catalog = self.slot.catalog_offset, self.slot.catalog_length
                space.replay(log, self._free_events, catalog)
        space.begin(self.slot.generation + 1)
        return space

    def _repair_slots(self) -> None:
        """After a crash the slots may differ, and the newer one may not even be durable yet."""
        stale = [n for n, slot in enumerate(read_slots(self.device)) if slot != self.slot]
        if stale:
            self._write_slots(stale, self.slot, sync=True)

    def _write_slots(self, numbers: Iterable[int], slot: Slot, sync: bool) -> None:
        self._is_in_doubt, self._unsynced = True, sync
        stored = np.frombuffer(slot.pack(), BYTE)
        for number in numbers:
            if sync:
                self.attempt(self.device.sync)
            self.attempt(partial(self.device.write, number * SLOT_BYTES, stored))
        self.slot, self.size = slot, slot.file_size
        self._is_in_doubt = False

    def _flush(self, name: str) -> None:
        table = self._open_tables[name]
        root = table.flush(self.store, self.release)
        self._tables[name] = [
            len(table),
            table.dtype.itemsize,
            *root[0].tolist(),
            int(table.sparse),
        ]

    def _write_leaves(self, dtype: DType, chunks: Iterable[Array]) -> tuple[int, list[int]]:
        leaf = rows_per_leaf(dtype) * dtype.itemsize
        cursor = Cursor(chunks, BYTE)
        size, written = 0, []
        while len(data := cursor.take(leaf * _LEAVES_WRITTEN_AT_ONCE)):
            written.append(
                self.store(data, np.minimum(leaf, len(data) - np.arange(0, len(data), leaf)))
            )
            size += len(data)
        if size > leaf:
            return size // dtype.itemsize, self._write_leaves(POINTER, map(as_bytes, written))[1]
        return size // dtype.itemsize, written[0][0].tolist() if written else [0, 0]
