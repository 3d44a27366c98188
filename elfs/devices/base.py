"""The interface that every device implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from elfs.errors import NoLocksError
from elfs.geometry import Geometry
from elfs.support.ndarrays import Array, as_bytes

VOLUME_MAGIC = b"ELFS volume 1\n"
"""Starts the small file that stands for a volume, in place of the bytes themselves."""


class Device(ABC):
    """A range of bytes that several threads may read and write at once."""

    name: str
    """What to call it in messages."""
    path = ""
    """Where the file is on this machine, if it is."""

    url = ""
    """Where the file is, if it is remote."""

    storage_options: Mapping[str, Any] | None = None
    """What fsspec needs to reach that URL."""

    folder: str | None = None
    """Where temporary files go while it is written, or None for the system's choice."""

    geometry: Geometry = Geometry()
    clock = 0.0
    """The modelled seconds that its requests have taken, if it is simulated."""

    is_serial = False
    """Whether queries should make their requests from one thread."""

    usual_threads: int | None = None
    """How many threads keep it busy, if not one for each core."""

    least_read = 0
    """The bytes that a thread should ask for at once, if latency makes less a waste."""

    lacks_lock = False
    """Whether it is being written although no lock keeps other writers out."""

    @abstractmethod
    def size(self) -> int:
        """The length in bytes."""

    @abstractmethod
    def read_ranges(self, ranges: Array, target: Array) -> None:
        """Fill parts of `target`, given flat (device offset, target offset, length) triples.

        Reads come in batches so that a device can overlap or reorder them. A range that passes
        the end raises CorruptFileError.
        """

    def descriptor(self) -> int:
        """One from which the kernels may read in place of `read_ranges`, or else -1."""
        return -1

    @abstractmethod
    def write(self, offset: int, data: Array) -> None:
        """Write all of a byte array."""

    @abstractmethod
    def sync(self) -> None:
        """Return once all writes would survive a loss of power."""

    @abstractmethod
    def truncate(self, size: int) -> None:
        """Drop the bytes from `size` on."""

    def check_unchanged(self) -> None:  # noqa: B027
        """After a checksum has failed, raise if that is because the file was replaced."""

    def beside(self, suffix: str) -> "Device | None":
        """The file whose name is this one's with a suffix, unless that is an ordinary local one."""
        return None

    def lock_for_writing(self) -> None:  # noqa: B027
        """Become the one writer, until closed, or raise LockedFileError."""

    def become_writer(self, is_sole: bool) -> None:
        """`lock_for_writing`. Where there are no locks, the word that it `is_sole` will do."""
        try:
            self.lock_for_writing()
        except NoLocksError:
            if not is_sole:
                raise
            self.lacks_lock = True

    def is_current(self) -> bool:
        """Whether the file is still the one at its path, if it has one."""
        return True

    def has_name(self) -> bool:
        """Whether anyone could still open the file, be it by another path."""
        return True

    def pin(self, generation: int) -> None:  # noqa: B027
        """Declare that this reader needs `generation` and later ones, and no earlier one."""

    def oldest_pinned(self, current: int) -> int:
        """The oldest generation that a reader may need. Without knowing, assume any."""
        return 0

    @abstractmethod
    def close(self) -> None:
        """Release the device. Closing twice is harmless."""

    def read_into(self, offset: int, target: Array) -> None:
        """Fill a contiguous array of any type."""
        self.read_ranges(np.array([offset, 0, target.nbytes]), as_bytes(target))

    def read(self, offset: int, length: int) -> bytes:
        """The bytes of one range."""
        target = np.empty(length, np.uint8)
        self.read_into(offset, target)
        return target.tobytes()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
