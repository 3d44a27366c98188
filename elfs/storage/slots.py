"""The two header slots at the start of a file, either of which leads to all the rest.

Invariants:
- A slot is written only after all that it leads to is on the device.
- A finished write leaves both slots alike, so that damage to one cannot bring back older data.
- The slots lie in different disk blocks, so that a torn write harms at most one.
"""

import struct
from typing import Self

import attrs

from elfs.devices import Device
from elfs.errors import CorruptFileError, FormatError
from elfs.kernels import checksum

MAGIC = b"\x89ELFS\r\n\x1a"
FORMAT_VERSION = 2
SLOT_BYTES = 4096
DATA_START = 2 * SLOT_BYTES

_FIELDS = struct.Struct("<8s6q")
_CHECKSUM = struct.Struct("<q")


@attrs.frozen
class Slot:
    """One committed state of a file."""

    version: int
    generation: int
    file_size: int
    catalog_offset: int
    catalog_length: int
    catalog_checksum: int

    def pack(self) -> bytes:
        """The slot as stored."""
        body = _FIELDS.pack(MAGIC, *attrs.astuple(self)).ljust(SLOT_BYTES - _CHECKSUM.size, b"\0")
        return body + _CHECKSUM.pack(checksum(body))

    @classmethod
    def unpack(cls, stored: bytes) -> Self | None:
        """The slot in `stored`, or None if it is damaged."""
        body, trailer = stored[: -_CHECKSUM.size], stored[-_CHECKSUM.size :]
        if len(stored) != SLOT_BYTES or _CHECKSUM.pack(checksum(body)) != trailer:
            return None
        magic, *fields = _FIELDS.unpack_from(body)
        return cls(*fields) if magic == MAGIC else None


def read_slots(device: Device) -> list[Slot | None]:
    """Both slots, with None for a damaged one."""
    start = device.read(0, min(DATA_START, device.size()))
    stored = [start[:SLOT_BYTES], start[SLOT_BYTES:]]
    if start.startswith(b"SIMPLE  ="):
        raise FormatError(f"{device.name} is a FITS file; convert it first, with `elfs convert`")
    if not any(slot.startswith(MAGIC) for slot in stored):
        raise FormatError(f"{device.name} is {'not an ELFS file' if start else 'empty'}")
    return [Slot.unpack(slot) for slot in stored]


def current_slot(device: Device) -> Slot:
    """The newest intact slot, checked against the size of the file."""
    intact = [slot for slot in read_slots(device) if slot]
    size = device.size()
    if not intact:
        fault = f"cut short at byte {size:,}, in" if size < DATA_START else "damaged in both of"
        raise CorruptFileError(f"{device.name} is {fault} its header slots")
    slot = max(intact, key=lambda slot: slot.generation)
    if not 1 <= slot.version <= FORMAT_VERSION:
        raise FormatError(
            f"{device.name} has format version {slot.version}, "
            f"and this release of ELFS reads up to version {FORMAT_VERSION}; upgrade ELFS"
        )
    if size < slot.file_size:
        raise CorruptFileError(
            f"{device.name} is cut short: it ends at byte {size:,} of {slot.file_size:,}"
        )
    return slot
